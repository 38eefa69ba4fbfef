"""A whole fit by NUTS: sampling, going on where that falls short, and diagnostics."""

import itertools
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import counted, listed
from msmbayes._threads import available_cores
from msmbayes._types import Seed
from msmbayes.errors import ModelError
from msmbayes.inference.compat import arviz_defaults, az, group
from msmbayes.inference.conclusion import conclude, groups_for
from msmbayes.inference.posterior import Context, Posterior
from msmbayes.inference.protocol import Likelihood, Problem, tuned
from msmbayes.inference.result import NutsResult
from msmbayes.inference.samplers import Chains, Compiled, Sampler
from msmbayes.inference.standard import Unknowns
from msmbayes.inference.variables import labelled

_GRID_ATTEMPTS = 3
_DRAWS, _TUNE = 1000, 150
# The targets that are tried in turn, until no draw diverges.
_ACCEPTANCE = (0.8, 0.95, 0.99)
# How often the draws may double, and an R-hat at which more of them would be no use.
_DOUBLINGS, _HOPELESS = 3, 1.2
_R_HAT, _SIZE = 1.01, 400

#: A result, and the likelihood on the grid that served.
Sampled: TypeAlias = tuple[NutsResult, Likelihood]


def fit_by_nuts(
    problem: Problem,
    context: Context,
    *,
    priors: Any = None,
    evidence: Any = None,
    sampler: str = "pymc",
    draws: int | None = None,
    tune: int = _TUNE,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    log_likelihood: bool | None = None,
    init: Any = None,
    fixed: Any = None,
    equal: Any = None,
) -> Sampled:
    """Sample the posterior. The keywords are those of a model's ``fit``."""
    cores = available_cores() if cores is None else cores
    first, *cautious = _ACCEPTANCE if target_accept is None else [target_accept]
    count = _DRAWS if draws is None else draws
    run = Sampler(sampler, count, tune, chains, cores, first, progressbar)
    posterior = Posterior.prepare(problem, priors, init, fixed, equal, evidence, context.targets)
    rng = np.random.default_rng(random_seed)
    for attempt in itertools.count(1):
        drawn, ran = _sample(Compiled(posterior), run, cautious, draws is None, rng)
        error = posterior.grid_shift((found := posterior.unknowns(drawn.draws)).z)
        better = posterior.improved(found.z, bool(error) and attempt < _GRID_ATTEMPTS)
        if better is None or len(found.z) < ran.chains * ran.draws:  # as after Ctrl-C
            break
        posterior = better
    groups = groups_for(posterior, context, found, len(drawn.draws))
    groups["sample_stats"] = drawn.statistics.assign_attrs(target_accept=ran.target_accept)
    return _judge(
        problem, posterior, groups, found, error, log_likelihood, ran
    ), posterior.likelihood


def _sample(
    compiled: Compiled, run: Sampler, cautious: list[float], more: bool, rng: np.random.Generator
) -> tuple[Chains, Sampler]:
    """Start again with shorter steps after a divergence, and draw ``more`` while too few."""
    posterior, drawn, doublings = compiled.posterior, run(compiled, rng), _DOUBLINGS * more
    while drawn.draws.shape[:2] == (run.chains, run.draws):
        if cautious and drawn.statistics["diverging"].any():
            run, cautious = replace(run, target_accept=cautious[0]), cautious[1:]
            drawn = run(compiled, rng, "Sampling again, with shorter steps")
            continue
        if not doublings:
            break
        found = posterior.unknowns(drawn.draws)
        table = _diagnose(
            labelled(posterior.priors, None, found, run.chains, posterior.effects), posterior
        )
        r_hat, size = table["r_hat"].max(), table[["ess_bulk", "ess_tail"]].min(axis=None)
        if r_hat > _HOPELESS or (r_hat <= _R_HAT and size >= _SIZE):
            break
        try:
            further = run(compiled, rng, "Sampling further")
        except KeyboardInterrupt:
            break
        if further.draws.shape != drawn.draws.shape:  # Ctrl-C again: the first run stands
            break
        drawn, doublings = drawn.followed_by(further), doublings - 1
        run = replace(run, draws=2 * run.draws)
    return drawn, run


def adopt_draws(problem: Problem, idata: Any, log_likelihood: bool | None) -> Sampled:
    """Take the draws of a user's own extension of the PyMC model."""
    table = problem.parameters
    try:
        groups = {name: group(idata, name) for name in idata}
        params = groups["posterior"]["params"].transpose("chain", "draw", "parameter")
        if problem.effects:
            groups["posterior"]["group_effects"].transpose("chain", "draw", "effect")
        divergences_known = "diverging" in groups["sample_stats"]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(
            "from_pymc takes what pm.sample returned for a model from to_pymc(), with its variable "
            "'params', any 'group_effects', and its sample_stats."
        ) from error
    if params["parameter"].values.tolist() != table.names or not divergences_known:
        raise ModelError(
            f"These are not NUTS draws of this model's parameters, {listed(table.names)}. Call "
            "from_pymc on the model whose to_pymc() was sampled."
        )
    values = params.values.reshape(-1, len(table.names))
    held = np.flatnonzero(np.ptp(values, axis=0) == 0)
    fixed, equal = {table.names[i]: values[0, i] for i in held}, []
    for i, j in itertools.combinations(np.setdiff1d(np.arange(len(table.names)), held), 2):
        if np.allclose(values[:50, i], values[:50, j], rtol=1e-12, atol=0):
            equal.append([table.names[i], table.names[j]])
    posterior = Posterior.prepare(problem, fixed=fixed, equal=equal)
    coordinates = posterior.priors.coordinates
    if "grid_level" in groups.get("constant_data", ()):
        at = coordinates.coefficients(posterior.mode.z)
        posterior = replace(posterior, likelihood=tuned(problem.likelihood, at))
        for _ in range(int(groups["constant_data"]["grid_level"].item())):
            posterior = posterior.refined()
    z = np.array([coordinates.start(problem.starts, dict(enumerate(draw))) for draw in values])
    z = posterior.relabelled(z)
    if posterior.labels.maps:
        relabelled = params.copy(data=coordinates.parameters(z).reshape(params.shape))
        groups["posterior"] = groups["posterior"].assign(params=relabelled)
    own = groups["posterior"] = groups["posterior"].isel(parameter=coordinates.free)

    def rows(name: str, present: Any) -> Any:
        return np.concatenate(own[name].transpose("chain", "draw", ...).values) if present else None

    scales = rows("spline_scale", coordinates.splines)
    effects = rows("group_effects", problem.effects)
    found = Unknowns(z, z[:, :0] if scales is None else scales, z[:, :0], effects, None)
    result = _judge(
        problem, posterior, groups, found, posterior.grid_shift(z), log_likelihood, None
    )
    # The priors of a user's own model are unknown.
    result.priors = pd.DataFrame({"prior": "as in your PyMC model", "on": ""}, pd.Index(["all"]))
    result.leaning = []
    return result, posterior.likelihood


def _judge(
    problem: Problem,
    posterior: Posterior,
    groups: dict[str, xr.Dataset],
    found: Unknowns,
    grid_shift: float,
    log_likelihood: bool | None,
    run: Sampler | None,
) -> NutsResult:
    """Diagnose the draws. With no ``run``, a user made them."""
    total = len(found.z)
    wanted, target_accept = (run.chains * run.draws, run.target_accept) if run else (total, 0.8)
    diagnostics = _diagnose(groups["posterior"], posterior)
    divergences = int(groups["sample_stats"]["diverging"].sum())
    mixed = not (diagnostics["r_hat"] > 1.05).any() and divergences <= 0.01 * total
    converged = bool(not grid_shift and mixed and total == wanted)
    warnings = [
        *["THE SAMPLER DID NOT CONVERGE, so its estimates must not be used."] * (not converged),
        *_describe_sampling(diagnostics, divergences, total, wanted, target_accept),
    ]
    if total < wanted:  # whoever pressed Ctrl-C does not want to wait
        log_likelihood = bool(log_likelihood)
    fields = conclude(problem, posterior, groups, found, grid_shift, warnings, log_likelihood)
    return NutsResult(
        **fields, converged=converged, diagnostics=diagnostics, divergences=divergences
    )


@arviz_defaults()
def _diagnose(posterior: xr.Dataset, source: Posterior) -> pd.DataFrame:
    """Return R-hat and the effective sample sizes of each parameter, scale and group effect."""
    names = {
        "params": source.priors.coordinates.names,
        "spline_scale": [prior.name for prior in source.priors.scales],
        "shrinkage_scale": list(source.priors.horseshoes),
        "group_effects": source.effects,
    }
    posterior = posterior[kept := [name for name, labels in names.items() if len(labels)]]
    if posterior.sizes["chain"] == 1:  # ArviZ wants two chains for R-hat, so compare the halves
        half = posterior.sizes["draw"] // 2
        halves = [
            posterior.isel(draw=slice(i * half, (i + 1) * half)).drop_vars(["chain", "draw"])
            for i in (0, 1)
        ]
        posterior = xr.concat(halves, "chain").assign_coords(chain=[0, 1], draw=np.arange(half))
    with np.errstate(all="ignore"):
        measures = {
            "r_hat": az.rhat(posterior),
            "ess_bulk": az.ess(posterior, method="bulk"),
            "ess_tail": az.ess(posterior, method="tail", prob=(0.05, 0.95)),
        }
    table = pd.DataFrame(
        {name: np.concatenate([found[v].values for v in kept]) for name, found in measures.items()},
        index=[label for name in kept for label in names[name]],
    )
    return table.fillna({"r_hat": np.inf})  # a chain that never moved


def _describe_sampling(
    diagnostics: pd.DataFrame, divergences: int, total: int, wanted: int, target_accept: float
) -> list[str]:
    warnings = []
    if total < wanted:
        warnings.append(f"Sampling was interrupted after {total:,} of {wanted:,} draws.")
    if divergences:
        warnings.append(
            f"{counted(divergences, 'divergence')} in {total:,} draws: part of the posterior may "
            f"be missed. Raise target_accept= from {target_accept:g} to "
            f"{1 - (1 - target_accept) / 10:g}, or tighten the priors on weak parameters and on "
            "splines' scales."
        )
    r_hat = diagnostics["r_hat"]
    if len(unmixed := r_hat[r_hat > _R_HAT].sort_values(ascending=False)):
        warnings.append(
            f"R-hat is above 1.01, and as high as {unmixed.iloc[0]:.3f}, for "
            f"{listed(unmixed.index, 5)}: the chains disagree. Raise tune= and draws=; if that "
            "does not help, look for several modes with fit(starts=20)."
        )
    sizes = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1).sort_values()
    if len(short := sizes[sizes < _SIZE]):
        warnings.append(
            "The effective sample size, of the bulk or the tails, is below 400, and as low as "
            f"{short.iloc[0]:.0f}, for {listed(short.index, 5)}, so intervals are imprecise. "
            "Raise draws=."
        )
    return warnings
