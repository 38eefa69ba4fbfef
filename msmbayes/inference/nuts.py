"""A whole fit by NUTS: sampling, the grid's check, and diagnostics."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, repeat
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import counted, listed
from msmbayes._threads import available_cores
from msmbayes._types import Array, Seed
from msmbayes.errors import ModelError
from msmbayes.inference.compat import arviz_defaults, az, group, inference_data
from msmbayes.inference.effects import GroupEffects
from msmbayes.inference.priors import Priors
from msmbayes.inference.protocol import Likelihood, Problem, grid_of, groups_of, tuned
from msmbayes.inference.pymc_model import Posterior
from msmbayes.inference.result import Maximum, NutsResult, label
from msmbayes.inference.samplers import Sampler
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.inference.weakness import describe_splines
from msmbayes.terms.penalties import by_block, smoothing_names

_MAX_STORED_VALUES = 100_000_000
_GRID_ATTEMPTS = 3

#: A result, and the likelihood on the grid that served.
Sampled: TypeAlias = tuple[NutsResult, Likelihood]


def fit_by_nuts(
    problem: Problem,
    *,
    priors: Any = None,
    sampler: str = "pymc",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    random_seed: Seed = None,
    progressbar: bool = True,
    log_likelihood: bool | None = None,
    init: Any = None,
    fixed: Any = None,
    equal: Any = None,
) -> Sampled:
    """Sample the posterior. The keywords are those of a model's ``fit``."""
    cores = available_cores() if cores is None else cores
    run = Sampler(sampler, draws, tune, chains, cores, target_accept, progressbar)
    posterior = Posterior.prepare(problem, priors, init, fixed, equal)
    rng = np.random.default_rng(random_seed)
    for attempt in range(1, _GRID_ATTEMPTS + 1):
        idata = run(posterior, rng)
        z, scales = posterior.draws(group(idata, "posterior"))
        error = posterior.grid_shift(z)
        if not error or attempt == _GRID_ATTEMPTS or z.shape[:2] != (chains, draws):
            break
        posterior = posterior.refined()
    effects, z = posterior.group_effects(group(idata, "posterior"), z), posterior.relabelled(z)
    labelled = _label(group(idata, "posterior"), posterior.priors, z, scales)
    if effects is not None:
        names = {"effect": list(problem.effects)}
        labelled["group_effects"] = xr.DataArray(effects, names, ("chain", "draw", "effect"))
    idata["posterior"] = labelled
    return _conclude(problem, posterior, idata, z, error, log_likelihood, run)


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
    for i, j in combinations(np.setdiff1d(np.arange(len(table.names)), held), 2):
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
    z = posterior.relabelled(z.reshape(*params.shape[:2], -1))
    if posterior.labels.maps:
        relabelled = params.copy(data=coordinates.parameters(z))
        groups["posterior"] = groups["posterior"].assign(params=relabelled)
    groups["posterior"] = groups["posterior"].isel(parameter=coordinates.free)
    idata, shift = inference_data(groups), posterior.grid_shift(z)
    return _conclude(problem, posterior, idata, z, shift, log_likelihood, None)


def _conclude(
    problem: Problem,
    posterior: Posterior,
    idata: Any,
    z: Array,
    grid_shift: float,
    log_likelihood: bool | None,
    run: Sampler | None,
) -> Sampled:
    """Add each subject's log-likelihood, and judge the draws. With no ``run``, a user made them."""
    coordinates, flat, warnings = posterior.priors.coordinates, z.reshape(-1, z.shape[-1]), []
    wanted, target_accept = (run.chains * run.draws, run.target_accept) if run else (len(flat), 0.8)
    subjects, coefficients, effects = problem.subjects, coordinates.coefficients(flat), None
    each: Iterable[Likelihood] = repeat(posterior.likelihood)
    if (groups := groups_of(posterior.likelihood)) is not None:
        sample = group(idata, "posterior")["group_effects"].transpose("chain", "draw", "effect")
        centre, drawn = coordinates.coefficients(flat.mean(axis=0)), np.concatenate(sample.values)
        effects, each = (
            GroupEffects.from_sample(centre, coefficients, drawn),
            map(groups.given, drawn),
        )
    if posterior.likelihood.survey.columns:
        warnings.append(
            "Under a survey design NUTS gives a pseudo-posterior: it uses the weights, but its "
            "spread ignores their variation, clusters and strata. For valid intervals use scoring, "
            "with its sandwich or its bootstrap."
        )
    if grid_shift:
        warnings.append(
            f"The automatic grid did not settle: a finer one could move posterior means by "
            f"{grid_shift:.2g} SDs. A hazard changes too abruptly. Write any jump in time with "
            "piecewise(), tighten the prior on a spline's scale, or impose a grid."
        )
    if log_likelihood is None and len(flat) * len(subjects) > _MAX_STORED_VALUES:
        warnings.append(
            f"Each subject's log-likelihood, which LOO needs, was left out of idata: it would take "
            f"{len(flat) * len(subjects) * 8e-9:.1f} GB. Set log_likelihood= to True or False."
        )
    elif log_likelihood or (log_likelihood is None and len(flat) == wanted):  # not after Ctrl-C
        values = np.array(
            [own.subject_values(c) for own, c in zip(each, coefficients, strict=False)]
        )
        labels = group(idata, "posterior")
        idata["log_likelihood"] = xr.Dataset(
            {"panel": (("chain", "draw", "subject"), values.reshape(*z.shape[:2], -1))},
            {"chain": labels["chain"], "draw": labels["draw"], "subject": subjects.to_numpy()},
        )

    diagnostics = _diagnose(group(idata, "posterior"), posterior.priors, problem.effects)
    divergences = int(group(idata, "sample_stats")["diverging"].sum())
    mixed = not (diagnostics["r_hat"] > 1.05).any() and divergences <= 0.01 * len(flat)
    converged = bool(not grid_shift and mixed and len(flat) == wanted)
    remedies = [
        f"Tighten its prior, as in priors={{{own[0].name!r}: pm.HalfNormal.dist(0.05)}}; or use a "
        "simpler hazard, such as a constant, or weibull() for a spike at the start."
        for _, own in by_block(coordinates.splines, posterior.priors.scales)
    ]
    warnings = [
        *["THE SAMPLER DID NOT CONVERGE, so its estimates must not be used."] * (not converged),
        *_describe_sampling(diagnostics, divergences, len(flat), wanted, target_accept),
        *warnings,
        *problem.describe(posterior.likelihood, coordinates, flat.mean(axis=0)),
        *describe_splines(coordinates, flat.mean(axis=0), np.atleast_2d(np.cov(flat.T)), remedies),
    ]
    priors, params = posterior.priors, coordinates.parameters(flat)
    centred, table = params - params[0], priors.table()
    spreads = zip(priors.components, (flat @ priors.transform.T).std(axis=0), strict=False)
    leaning = [prior.name for prior, sd in spreads if sd > 0.5 * prior.sd * prior.unit]
    if run is None:  # the priors of a user's own model are unknown
        table = pd.DataFrame({"prior": "as in your PyMC model", "on": ""}, pd.Index(["all"]))
    names = [prior.name for prior in priors.scales]
    scales = idata["posterior"]["spline_scale"].values if names else np.empty(0)
    result = NutsResult(
        coordinates,
        grid_of(posterior.likelihood).level,
        Maximum.of(posterior.mode),
        Uncertainty.from_sample(flat.mean(axis=0), flat),
        *label(coordinates, params[0] + centred.mean(axis=0), np.atleast_2d(np.cov(centred.T))),
        converged=converged,
        warnings=warnings,
        idata=idata,
        priors=table,
        diagnostics=diagnostics,
        divergences=divergences,
        leaning=leaning if run else [],
        chains=len(z),
        scales=pd.DataFrame(scales.reshape(len(flat), len(names)), columns=names),
        effects=effects,
    )
    return result, posterior.likelihood


def _label(raw: xr.Dataset, priors: Priors, z: Array, scales: Array) -> xr.Dataset:
    """Replace the sampler's variables with those that users know."""
    coordinates = priors.coordinates
    # Fixed parameters are left out, since ArviZ cannot diagnose a constant.
    params = coordinates.parameters(z)[..., coordinates.free]
    labelled = xr.Dataset(
        {"params": (("chain", "draw", "parameter"), params)},
        {"chain": raw["chain"], "draw": raw["draw"], "parameter": coordinates.names},
        raw.attrs,
    )
    if coordinates.splines:
        names = {"spline": smoothing_names(coordinates.splines)}
        labelled["spline_scale"] = xr.DataArray(scales, names, ("chain", "draw", "spline"))
    return labelled


@arviz_defaults()
def _diagnose(posterior: xr.Dataset, priors: Priors, effects: Sequence[str]) -> pd.DataFrame:
    """Return R-hat and the effective sample sizes of each parameter, scale and group effect."""
    kept = ["params", *["spline_scale"] * bool(priors.scales), *["group_effects"] * bool(effects)]
    posterior = posterior[kept]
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
        {
            name: np.concatenate([found[v].values for v in posterior.data_vars])
            for name, found in measures.items()
        },
        index=[*priors.coordinates.names, *(prior.name for prior in priors.scales), *effects],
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
    if len(unmixed := r_hat[r_hat > 1.01].sort_values(ascending=False)):
        warnings.append(
            f"R-hat is above 1.01, and as high as {unmixed.iloc[0]:.3f}, for "
            f"{listed(unmixed.index, 5)}: the chains disagree. Raise tune= and draws=; if that "
            "does not help, look for several modes with fit(starts=20)."
        )
    sizes = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1).sort_values()
    if len(short := sizes[sizes < 400]):
        warnings.append(
            "The effective sample size, of the bulk or the tails, is below 400, and as low as "
            f"{short.iloc[0]:.0f}, for {listed(short.index, 5)}, so intervals are imprecise. "
            "Raise draws=."
        )
    return warnings
