"""Prior and posterior predictive simulations, in the form that ArviZ plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from msmbayes._messages import require_count
from msmbayes._progress import progress
from msmbayes._types import Array, Seed
from msmbayes.checks.base import require_fit, require_model, warn_of_bounds
from msmbayes.data.rows import Rows
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.prior_draws import prior_draws
from msmbayes.inference.priors import build_priors
from msmbayes.models.base import Model
from msmbayes.results.fit import Fit
from msmbayes.specs.study import Study


def prior_predictive(
    model: Model,
    priors: Mapping[str, Any] | None = None,
    *,
    n_draws: int = 200,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Simulate the study once for each of some draws from the prior.

    Parameters
    ----------
    model : MarkovModel or SemiMarkovModel
    priors : mapping, optional
        As for ``fit(method="nuts")``.
    n_draws : int
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups ``prior``, ``prior_predictive`` and ``observed_data``. The variables are
        those of `posterior_predictive`.
    """
    study = require_model(model, "prior_predictive")
    require_count("n_draws", n_draws, 1)
    chosen, rng = build_priors(study.problem, priors, {}), np.random.default_rng(random_seed)
    z = prior_draws(chosen, n_draws, rng)
    params, at = chosen.coordinates.parameters(z), chosen.coordinates.coefficients(z)
    return _simulate("prior", study, params, at, rng, progressbar)


def posterior_predictive(
    fit: Fit, *, n_draws: int = 200, random_seed: Seed = None, progressbar: bool = True
) -> Any:
    """Simulate the study once for each of some draws of a fit's parameters.

    Parameters
    ----------
    fit : Fit
        A scoring fit supplies normal draws.
    n_draws : int
        At most as many as the fit has.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups ``posterior``, ``posterior_predictive`` and ``observed_data``. For each
        subject they hold ``follow_up`` (its length), ``changes`` (of observed state) and
        ``last_state`` (its place among the panel's states and censored codes, from 1).
    """
    fitted, rng = require_fit(fit), np.random.default_rng(random_seed)
    warn_of_bounds(fitted.study)
    coordinates, z = fitted.result.coordinates, fitted.result.draws(n_draws, rng)
    at = fitted.result.marginal(coordinates.coefficients(z))
    return _simulate("posterior", fitted.study, coordinates.parameters(z), at, rng, progressbar)


def _describe(rows: Rows) -> dict[str, Array]:
    changed = rows.code[rows.starts] != rows.code[rows.starts + 1]
    return {
        "follow_up": rows.follow_up,
        "changes": np.bincount(rows.subject[rows.starts], changed).astype(int),
        "last_state": rows.code[rows.last] + 1,
    }


def _simulate(
    name: str,
    study: Study,
    values: Array,
    coefficients: Array,
    rng: np.random.Generator,
    progressbar: bool,
) -> Any:
    from msmbayes.inference.compat import inference_data  # ArviZ takes seconds to import

    studies, kept = [], []
    for i in progress(range(len(values)), "Simulating", progressbar):
        try:
            rows = study.simulator.study(coefficients[i], None, rng).rows
        except ModelError:
            continue
        studies.append(_describe(rows))
        kept.append(i)
    if len(kept) < len(values):
        message = (
            f"{len(values) - len(kept)} of {len(values)} draws were left out: their hazards are so "
            "high that a subject would move thousands of times. Tighter priors would exclude them."
        )
        if not kept:
            raise ModelError(message)
        _warn(message, FitWarning)
    observed, subjects = _describe(study.data.rows), {"subject": study.data.subjects.to_numpy()}
    draws = {"chain": [0], "draw": np.arange(len(kept))}
    params = (*draws, "parameter"), values[kept][None]
    simulated = {key: ((*draws, "subject"), [[one[key] for one in studies]]) for key in observed}
    real = {key: ("subject", values) for key, values in observed.items()}
    groups = {
        name: xr.Dataset({"params": params}, draws | {"parameter": study.spec.parameters.names}),
        f"{name}_predictive": xr.Dataset(simulated, draws | subjects),
        "observed_data": xr.Dataset(real, subjects),
    }
    return inference_data(groups)
