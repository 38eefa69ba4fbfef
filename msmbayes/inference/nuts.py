"""A whole fit by NUTS: sampling, the grid's check, and diagnostics."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.blocking import DictToArrayBijection

from msmbayes._messages import counted, is_number, listed, quoted, require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import ModelError
from msmbayes.inference.compat import group, numba_only
from msmbayes.inference.priors import Priors
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.inference.pymc_model import GRID_TOLERANCE, Posterior, grid_error
from msmbayes.inference.scoring import Mode
from msmbayes.inference.weakness import describe_splines

_MAX_STORED_VALUES = 100_000_000
_GRID_ATTEMPTS = 3


@dataclass(frozen=True)
class Sampled:
    """The outcome of sampling."""

    idata: Any
    z: Array  # (draw, coordinate), chain after chain
    likelihood: Likelihood
    priors: Priors
    mode: Mode
    diagnostics: pd.DataFrame
    divergences: int
    converged: bool
    warnings: list[str]


def fit_by_nuts(
    problem: Problem,
    *,
    priors: Any = None,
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
) -> Sampled:
    """Sample the posterior. The keywords are those of a model's ``fit``."""
    cores = os.cpu_count() or 1 if cores is None else cores
    for name, value, least in (
        ("draws", draws, 4),
        ("tune", tune, 0),
        ("chains", chains, 1),
        ("cores", cores, 1),
    ):
        require_count(name, value, least)
    if not is_number(target_accept) or not 0 < target_accept < 1:
        raise ModelError(f"target_accept must lie between 0 and 1, not {quoted(target_accept)}.")
    posterior = Posterior.prepare(problem, priors, init, fixed)
    coordinates, rng, warnings = (
        posterior.priors.coordinates,
        np.random.default_rng(random_seed),
        [],
    )
    if problem.likelihood.survey.columns:
        warnings.append(
            "Under a survey design NUTS gives a pseudo-posterior: it uses the weights, but its "
            "spread ignores their variation, clusters and strata. For valid intervals use scoring, "
            "with its sandwich or its bootstrap."
        )
    settings = {"draws": draws, "tune": tune, "chains": chains, "cores": min(cores, chains)}

    for attempt in range(1, _GRID_ATTEMPTS + 1):
        idata = _sample(posterior, rng, target_accept, progressbar, settings)
        z, scales = posterior.draws(group(idata, "posterior"))
        flat = z.reshape(-1, len(coordinates))
        coefficients = coordinates.coefficients(flat)
        errors = grid_error(posterior.likelihood, coefficients[:: max(len(flat) // 50, 1)])
        settled = errors.std() <= GRID_TOLERANCE and abs(errors.mean()) <= 0.25
        if settled or attempt == _GRID_ATTEMPTS:
            break
        if progressbar:
            logging.getLogger("pymc").info(
                "The grid was too coarse; sampling again on a finer one."
            )
        posterior = posterior.refined()
    if not settled:
        warnings.append(
            f"The automatic grid did not settle: a finer one could move posterior means by "
            f"{errors.std():.2g} SDs. A hazard changes too abruptly. Write any jump in time with "
            "piecewise(), tighten the prior on a spline's scale, or impose a grid."
        )

    idata["posterior"] = _label(group(idata, "posterior"), posterior.priors, z, scales)
    subjects = posterior.likelihood.subjects
    if log_likelihood is None and len(flat) * len(subjects) > _MAX_STORED_VALUES:
        warnings.append(
            f"Each subject's log-likelihood, which LOO needs, was left out of idata: it would take "
            f"{len(flat) * len(subjects) * 8e-9:.1f} GB. Set log_likelihood= to True or False."
        )
    elif log_likelihood is None or log_likelihood:
        values = np.array([posterior.likelihood.subject_values(c) for c in coefficients])
        idata["log_likelihood"] = xr.Dataset(
            {"panel": (("chain", "draw", "subject"), values.reshape(*z.shape[:2], -1))},
            {
                "chain": np.arange(z.shape[0]),
                "draw": np.arange(z.shape[1]),
                "subject": subjects.to_numpy(),
            },
        )

    diagnostics = _diagnose(group(idata, "posterior"), posterior.priors)
    divergences = int(group(idata, "sample_stats")["diverging"].sum())
    mixed = not (diagnostics["r_hat"] > 1.05).any() and divergences <= 0.01 * len(flat)
    converged = bool(settled and mixed and z.shape[:2] == (chains, draws))
    remedies = [
        f"Tighten its prior, as in priors={{{prior.name!r}: pm.HalfNormal.dist(0.05)}}; or use a "
        "simpler hazard, such as a constant, or weibull() for a spike at the start."
        for prior in posterior.priors.scales
    ]
    warnings = [
        *["THE SAMPLER DID NOT CONVERGE, so its estimates must not be used."] * (not converged),
        *_describe_sampling(diagnostics, divergences, len(flat), chains * draws, target_accept),
        *warnings,
        *describe_splines(coordinates, flat.mean(axis=0), np.atleast_2d(np.cov(flat.T)), remedies),
    ]
    return Sampled(
        idata,
        flat,
        posterior.likelihood,
        posterior.priors,
        posterior.mode,
        diagnostics,
        divergences,
        converged,
        warnings,
    )


@contextmanager
def _quiet(wanted: bool) -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR if wanted else level)
    try:
        yield
    finally:
        logger.setLevel(level)


def _sample(
    posterior: Posterior,
    rng: np.random.Generator,
    target_accept: float,
    progressbar: bool,
    settings: dict[str, int],
) -> Any:
    # Only the gradient is worth compiling; everything else runs once a draw at most.
    with (
        numba_only(),
        _quiet(not progressbar),
        posterior.model() as model,
    ):
        gradient = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
        gradient.set_extra_values({})
        gradient(
            DictToArrayBijection.map(model.initial_point())
        )  # compiles once, not in each chain
        step = pm.NUTS(target_accept=target_accept, logp_dlogp_func=gradient)
        return pm.sample(
            **settings,
            step=step,
            nuts_sampler="pymc",
            initvals=[_finite_start(posterior, rng) for _ in range(settings["chains"])],
            var_names=[variable.name for variable in model.free_RVs],
            random_seed=int(rng.integers(2**31)),
            progressbar=progressbar,
            compute_convergence_checks=False,
        )


def _finite_start(posterior: Posterior, rng: np.random.Generator) -> dict[str, Array]:
    """Scatter a chain's start about the mode, but not onto a cliff that the normal overlooks."""
    mode = posterior.mode
    for _ in range(20):
        point = posterior.start(rng)
        if (
            mode.objective.evaluate(posterior.draws(point)[0]).value
            > mode.at.value - 2 * len(mode.z) - 10
        ):
            return point
    return posterior.start()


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
        labelled["spline_scale"] = xr.DataArray(
            scales,
            {"spline": [spline.name for spline in coordinates.splines]},
            ("chain", "draw", "spline"),
        )
    return labelled


def _diagnose(posterior: xr.Dataset, priors: Priors) -> pd.DataFrame:
    """Return R-hat and the effective sample sizes of each parameter and scale."""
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
            "ess_tail": az.ess(posterior, method="tail"),
        }
    table = pd.DataFrame(
        {
            name: np.concatenate([found[v].values for v in posterior.data_vars])
            for name, found in measures.items()
        },
        index=[*priors.coordinates.names, *(prior.name for prior in priors.scales)],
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
    if len(
        unmixed := diagnostics["r_hat"][diagnostics["r_hat"] > 1.01].sort_values(ascending=False)
    ):
        warnings.append(
            f"R-hat is above 1.01, and as high as {unmixed.iloc[0]:.3f}, for "
            f"{listed(unmixed.index, 5)}: the chains disagree. Raise tune= and draws=; if that "
            "does not help, look for several modes with fit(starts=20)."
        )
    sizes = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1).sort_values()
    if len(short := sizes[sizes < 400]):
        warnings.append(
            f"The effective sample size is below 400, and as low as {short.iloc[0]:.0f}, for "
            f"{listed(short.index, 5)}, so intervals are imprecise. Raise draws=."
        )
    return warnings
