"""Refitting until the approximation settles: an automatic grid, and any imputation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.inference.objective import Objective
from msmbayes.inference.protocol import Evaluation, Likelihood, grid_of, reimputed, tuned
from msmbayes.inference.scoring import FLAT, Mode

# A halving removes about 15/16 of the error, and no less than half of it at a Weibull's origin, so
# these are well inside the promised 0.5 in −2 log L and 0.1 standard errors.
_DEVIANCE, _SHIFT = 0.1, 0.03
_MAX_IMPUTATIONS = 100
# The subjects that make data large, and the farthest that a coordinate is carried over.
_LARGE, _NEAR = 5_000, 0.2
# A relative change in M that is slight, and a step in standard errors for taking a difference.
_SLIGHT, _NUDGE = 0.005, 1e-5
# A halving that divides the error by this much is working at fourth order, which gives 16.
_FALL = 10
# How much finer a grid is tried, once, after rates have run off.
_FRESH_HALVINGS = 3

#: Fits a likelihood, given any earlier fit to start from.
Fitter = Callable[[Likelihood, Mode | None], Mode]


def discrepancy(
    own: Evaluation, other: Evaluation, curvature: tuple[Array, Array], spikes: float
) -> tuple[float, float]:
    """Return how far a finer grid moves −2 log L, and a bound on how far any estimate, in SEs."""
    if not np.isfinite(other.value):
        return np.inf, np.inf
    values, vectors = curvature
    change = (other.gradient - own.gradient) @ vectors
    shift = np.sqrt((change**2 / np.maximum(np.abs(values), FLAT)).sum())
    return 2 * (abs(other.value - own.value) + spikes), float(shift)


def _observed_nearby(mode: Mode, near: Mode) -> Array:
    """Carry the observed information to a nearby fit, which spares a pass for each parameter.

    It moves much as M does, and is measured again in the directions where that is not slight.
    """
    (values, vectors), change = mode.curvature, near.information - mode.information
    root, guess = vectors / np.sqrt(np.maximum(values, FLAT)), mode.observed + change
    shares, axes = np.linalg.eigh(root.T @ change @ root)
    if not (moved := np.abs(shares) > _SLIGHT).any():
        return guess
    return measured_along(near.objective, near.z, near.at, guess, root, axes[:, moved])


def measured_along(
    objective: Objective, z: Array, at: Evaluation, guess: Array, root: Array, axes: Array
) -> Array:
    """Make a guess at the observed information exact along some axes, in a pass for each.

    They are orthonormal columns, in the units of a ``root`` of the covariance.
    """
    along, dual = root @ axes, np.linalg.solve(root.T, axes)
    errors = objective.bends(z, at, _NUDGE * along.T).T / _NUDGE - guess @ along
    correction = (errors - dual @ (along.T @ errors) / 2) @ dual.T
    return guess + correction + correction.T


def _carried_over(
    mode: Mode, finer: Objective, at: Evaluation, curvature: tuple[Array, Array]
) -> Mode | None:
    """Reach a finer grid's maximum by Newton steps, at the same λ, if it lies very near."""
    (values, vectors), z = curvature, mode.z
    if not mode.converged or values.min(initial=1.0) < FLAT:
        return None
    for _ in range(4):
        if not np.isfinite(at.value) or np.abs(z - mode.z).max(initial=0) > _NEAR:
            break
        slopes = (at.gradient - mode.penalty(z)[1]) @ vectors
        if at.information is not None and slopes @ (slopes / values) < 1e-5:
            near = replace(mode, objective=finer, z=z, at=at)
            if "observed" in vars(mode):
                near.observed = _observed_nearby(mode, near)
            return near
        z = z + vectors @ (slopes / values)
        at = finer.evaluate(z, True)
    return None


def fit_until_settled(
    fit: Fitter, likelihood: Likelihood, most: int | None = None, afresh: bool = False
) -> tuple[Mode, list[str]]:
    """Fit on finer and finer grids until that changes nothing; return the fit and any warning.

    On large data, where finer grids are dear, the search is not repeated unless ``afresh``.
    """
    mode, warnings = _refine(fit, likelihood, most, afresh)
    if mode.converged or not (names := mode.objective.runaway(mode.z)):
        return mode, warnings
    rare = (
        "If one of these moves is seen only a few times, check those rows, or drop it and allow "
        "errors with misclassification=."
    )
    # A grid's error grows with the rates, and a fit can feed on it; so start again on a finer one.
    finer = mode.objective.likelihood
    for _ in range(_FRESH_HALVINGS):
        finer = grid_of(finer).refined or finer
    if grid_of(mode.objective.likelihood).level < grid_of(finer).level <= _FRESH_HALVINGS + 1:
        other, warnings = _refine(fit, finer, 2, afresh)
        if other.converged and not other.objective.runaway(other.z):
            return other, [
                *warnings,
                f"The rates of {listed(names)} ran off to infinity until the grid was made finer. "
                "This fit is a maximum, but it has subjects going to and fro unseen between "
                f"visits, which the data barely tell from moves without end. {rare}",
            ]
    return mode, [
        f"The rates of {listed(names)} run off to infinity, as if subjects went to and fro without "
        f"end between visits. {rare} Otherwise hold its intercept with fixed=, or give it a prior "
        "with method='nuts'."
    ]


def _refine(
    fit: Fitter, likelihood: Likelihood, most: int | None, afresh: bool
) -> tuple[Mode, list[str]]:
    mode, warnings = _impute(fit, fit(likelihood, None))
    affordable = grid_of(likelihood).max_halvings
    halvings, most = 0, min(most or affordable, affordable)
    large, near, before = len(likelihood.survey.weights) >= _LARGE and not afresh, None, 0.0
    while not mode.ran_off and (finer := grid_of(mode.objective.likelihood).refined) is not None:
        if near is None:  # otherwise the coarser grid's serves as well
            curvature, spikes = mode.curvature, np.inf
        if spikes:  # a finer grid misses less
            spikes = mode.objective.missed_hazard(mode.z)
        objective = replace(mode.objective, likelihood=finer)
        deviance, shift = discrepancy(mode.at, at := objective.evaluate(mode.z), curvature, spikes)
        if deviance <= _DEVIANCE and shift <= _SHIFT:
            break
        # The error in −2 log L grows with the data faster than that of the estimates. If only it
        # is left, and halving is seen to shrink it at fourth order, the finer value is enough.
        if large and shift <= _SHIFT and deviance <= min(before / _FALL, _DEVIANCE * _FALL):
            settled = replace(
                mode, objective=objective, at=at._replace(information=mode.at.information)
            )
            settled.observed = mode.observed
            return settled, warnings
        if halvings and mode.objective.runaway(mode.z):  # no grid is fine enough for infinity
            mode.converged = False
            break
        # A climb that keeps failing is not worth ever dearer grids.
        if halvings == most or (halvings > 2 and not mode.converged):
            mode.converged = False
            return mode, [
                f"The automatic grid did not settle: halving it once more moves −2 log L by "
                f"{deviance:.3g} and estimates by up to {shift:.2g} standard errors. A hazard "
                "changes too abruptly. Write any jump in time with piecewise(), smooth a spline "
                "more or, in a Markov model, impose a grid."
            ]
        near = _carried_over(mode, objective, at, curvature) if large else None
        before = deviance
        (mode, warnings), halvings = _impute(fit, near or fit(finer, mode)), halvings + 1
    return mode, warnings


def _impute(fit: Fitter, mode: Mode) -> tuple[Mode, list[str]]:
    """Alternate imputing and fitting, until that settles or goes round in a cycle."""
    seen: list[Array] = []
    while mode.converged:
        coefficients = mode.objective.coordinates.coefficients(mode.z)
        if (other := reimputed(mode.objective.likelihood, coefficients)) is None:
            break
        repeats = [np.abs(z - mode.z).sum() < 1e-5 for z in seen]
        if any(repeats[:-1]) and not repeats[-1]:
            values, vectors = mode.curvature
            cycle = (np.array(seen[repeats.index(True) :]) - mode.z) @ vectors
            width = np.sqrt((cycle**2 @ np.abs(values)).max())
            return mode, [
                "The imputation went round in a cycle, and was stopped. Estimates within it "
                f"differ by at most {width:.2g} standard errors. left_censoring='integrate' has "
                "no such trouble."
            ]
        seen.append(mode.z)
        mode = fit(other, mode)
        mode.converged &= len(seen) < _MAX_IMPUTATIONS
    return mode, []


def settle(likelihood: Likelihood, coefficients: Array) -> tuple[Likelihood, Array, bool]:
    """Find the grid for given coefficients: it, each subject's value, and whether it settled."""
    likelihood = tuned(likelihood, coefficients)
    values = likelihood.subject_values(coefficients)
    for _ in range(grid_of(likelihood).max_halvings + 1):
        finer = (grid := grid_of(likelihood)).refined
        if finer is None or not np.isfinite(values).all():
            return likelihood, values, True
        finer_values = finer.subject_values(coefficients)
        change = abs(finer_values.sum() - values.sum()) + grid.missed_hazard(coefficients)
        if 2 * change <= _DEVIANCE:
            return likelihood, values, True
        likelihood, values = finer, finer_values
    return likelihood, values, False
