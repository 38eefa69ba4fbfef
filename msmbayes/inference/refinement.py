"""Checking an automatic grid by halving its steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.protocol import Likelihood
from msmbayes.inference.scoring import FLAT, Mode

#: The most times that the steps are halved.
MAX_HALVINGS = 6
# A halving removes about 15/16 of the error, and no less than half of it at a Weibull's origin, so
# these are well inside the promised 0.5 in −2 log L and 0.1 standard errors.
_DEVIANCE, _SHIFT = 0.1, 0.03


def discrepancy(mode: Mode, finer: Likelihood) -> tuple[float, float]:
    """Return how far a finer grid moves −2 log L, and a bound on how far any estimate, in SEs."""
    other = replace(mode.objective, likelihood=finer).evaluate(mode.z)
    if not np.isfinite(other.value):
        return np.inf, np.inf
    values, vectors = mode.curvature
    change = (other.gradient - mode.at.gradient) @ vectors
    shift = np.sqrt((change**2 / np.maximum(np.abs(values), FLAT)).sum())
    spikes = mode.objective.likelihood.overlooked(mode.objective.coordinates.coefficients(mode.z))
    return 2 * (abs(other.value - mode.at.value) + spikes), float(shift)


def fit_until_settled(
    fit: Callable[[Likelihood, Mode | None], Mode], likelihood: Likelihood, most: int = MAX_HALVINGS
) -> tuple[Mode, list[str]]:
    """Fit on finer and finer grids until that changes nothing; return the fit and any warning."""
    mode = fit(likelihood, None)
    halvings = 0
    while (finer := mode.objective.likelihood.refined) is not None:
        deviance, shift = discrepancy(mode, finer)
        if deviance <= _DEVIANCE and shift <= _SHIFT:
            break
        # A climb that keeps failing is not worth ever dearer grids.
        if halvings == most or (halvings > 2 and not mode.converged):
            mode.converged = False
            return mode, [
                f"The automatic grid did not settle: halving it once more moves −2 log L by "
                f"{deviance:.3g} and estimates by up to {shift:.2g} standard errors. A hazard "
                "changes too abruptly. Write any jump in time with piecewise(), smooth a spline "
                "more, or impose a grid."
            ]
        mode, halvings = fit(finer, mode), halvings + 1
    return mode, []


def settle(likelihood: Likelihood, coefficients: Array) -> tuple[Likelihood, Array, bool]:
    """Find the grid for given coefficients: it, each subject's value, and whether it settled."""
    values = likelihood.subject_values(coefficients)
    for _ in range(MAX_HALVINGS + 1):
        finer = likelihood.refined
        if finer is None or not np.isfinite(values).all():
            return likelihood, values, True
        finer_values = finer.subject_values(coefficients)
        change = abs(finer_values.sum() - values.sum()) + likelihood.overlooked(coefficients)
        if 2 * change <= _DEVIANCE:
            return likelihood, values, True
        likelihood, values = finer, finer_values
    return likelihood, values, False
