"""Prior and posterior predictive simulations, in the form that ArviZ plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from msmbayes._messages import require_count
from msmbayes._types import Array, Seed
from msmbayes.checks.base import require_fit, require_model, warn_of_bounds
from msmbayes.inference.variables import dataset
from msmbayes.models.base import Model
from msmbayes.results import bayesian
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
    rng = np.random.default_rng(random_seed)
    draws, at = bayesian.prior(study, {"priors": priors}, n_draws, rng)
    return _bundle("prior", study, draws, at, rng, progressbar)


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
    draws = dataset(
        1, {"params": (coordinates.parameters(z), {"parameter": list(fit.params.index)})}
    )
    return _bundle("posterior", fitted.study, draws, at, rng, progressbar)


def _bundle(
    name: str,
    study: Study,
    draws: xr.Dataset,
    coefficients: Array,
    rng: np.random.Generator,
    progressbar: bool,
) -> Any:
    from msmbayes.inference.compat import inference_data  # ArviZ takes seconds to import

    studies, kept = bayesian.simulated(study, coefficients, rng, progressbar)
    groups = {
        name: draws.isel(draw=kept).assign_coords(draw=studies["draw"]),
        f"{name}_predictive": studies,
        "observed_data": bayesian.observed(study),
    }
    return inference_data(groups)
