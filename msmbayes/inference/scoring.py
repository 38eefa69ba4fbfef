"""Penalised Fisher scoring for given λ (Machado and van den Hout, section 3.4), made safe."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.objective import RIDGE, Objective, Penalty, definite, invert
from msmbayes.inference.protocol import Evaluation, Standing, free_coefficients, score_variance

#: Curvature below this, a standard error above 30 on the log scale, is no curvature.
FLAT = 1e-3
MAX_ITERATIONS = 500
# The paper's rule: stop when the coordinates move by less than this in all.
_TOLERANCE = 1e-6
# A parameter on its way to infinity never meets that rule, but soon gains less than this.
_NO_GAIN = 1e-9
# M is not the Hessian, so scoring converges only linearly; after these steps BFGS corrects it.
_PLAIN_STEPS = 5
_LONGEST_STEP = 3.0
# A short step that promises less than this, twice the gain, needs no check.
_NEAR = 20.0
# Rates that run off make each pass dear, so a climb ends when two looks this far apart find them.
_PATIENCE = 10


@dataclass
class Mode:
    """Where a search stopped."""

    objective: Objective
    smoothing: Array
    penalty: Penalty
    z: Array
    at: Evaluation  # with M, and without the penalty
    iterations: int
    converged: bool
    ran_off: bool = False  # whether it was given up, because rates were on their way to infinity
    rest: float = 0.0  # what ever finer grids would add to the value, where that is estimated

    @property
    def value(self) -> float:
        """The penalised log-likelihood."""
        return self.at.value - self.penalty(self.z)[0]

    @cached_property
    def information(self) -> Array:
        """M, with a ridge, so that a parameter the data do not touch still counts as one."""
        assert self.at.information is not None
        return self.at.information + RIDGE * np.eye(len(self.z))

    @cached_property
    def observed(self) -> Array:
        """The observed information, without the penalty."""
        return self.objective.observed_information(self.z, self.at)

    @cached_property
    def curvature(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the observed information plus J."""
        values, vectors = np.linalg.eigh(self.observed + self.penalty.matrix)
        return values, vectors

    @cached_property
    def inverted(self) -> tuple[Array, float]:
        """(M + J)⁻¹, and the log determinant of M + J."""
        return invert(self.information + self.penalty.matrix)

    @cached_property
    def score_variance(self) -> Array:
        """The variance of the score, from its spread over subjects, or over clusters."""
        coefficients = self.objective.coordinates.coefficients
        found = score_variance(self.objective.likelihood, coefficients(self.z))
        return (jacobian := coefficients.jacobian(self.z)) @ found @ jacobian.T

    def standing(self, observed: bool) -> Standing:
        """Describe the coefficients' spread, by the observed information or else by M."""
        jacobian = self.objective.coordinates.coefficients.jacobian(self.z)
        if observed:
            values, vectors = self.curvature
            inverse = (vectors / np.where(values < FLAT, np.inf, values)) @ vectors.T
        else:
            inverse = invert(self.information + self.penalty.matrix + FLAT * np.eye(len(self.z)))[0]
        return Standing(
            free_coefficients(self.objective.coordinates, self.z), jacobian.T @ inverse @ jacobian
        )

    @cached_property
    def edf(self) -> Array:
        """Each coordinate's share of tr[M (M + J)⁻¹]."""
        return self.penalty.edf(self.at.information)

    @property
    def penalised_aic(self) -> float:
        """The paper's AIC."""
        return -2 * self.value + 2 * float(self.edf.sum())


def _step(curvature: Array, gradient: Array, longest: float) -> tuple[Array, bool]:
    """Return the Newton step, and whether it had to be damped, flattest directions first."""
    _, step, failed = lapack.dposv(curvature, gradient)
    if not failed and step @ step <= longest**2:
        return step, False
    values, vectors = np.linalg.eigh(curvature)
    values, slopes = np.maximum(values, 0.0), gradient @ vectors
    damping = 1e-12
    while (length := np.linalg.norm(parts := slopes / (values + damping))) > 1.01 * longest:
        damping += (length / longest - 1) * length**2 / (parts**2 / (values + damping)).sum()
    return vectors @ parts, damping > 1e-12


def maximise(
    objective: Objective,
    smoothing: Array,
    z: Array,
    curvature: Array | None = None,
    limit: int = MAX_ITERATIONS,
    enough: float = 0.0,
    at: Evaluation | None = None,
) -> Mode:
    """Climb from ``z``. Given the likelihood's ``curvature`` nearby, skip the plain steps.

    A trial fit can stop early, once a step promises to gain less than ``enough``. A start that
    is another fit's end comes with the likelihood ``at`` it, M included.
    """
    penalty = objective.penalty(smoothing)
    penalty_matrix = penalty.matrix

    def look(z: Array, information: bool, known: Evaluation | None = None) -> Evaluation:
        value, gradient, products = known or objective.evaluate(z, information)
        cost, slope = penalty(z)
        return Evaluation(value - cost, gradient - slope, products)

    plain_steps = _PLAIN_STEPS if curvature is None else 0
    here = look(z, curvature is None, at)
    if not np.isfinite(here.value):
        raise ModelError(
            "The data have probability zero, to machine precision, at the starting values. Check "
            "init= and fixed=, which are on the scale of fit.params, and look for a mistyped time."
        )
    hessian = penalty_matrix + (here.information if curvature is None else curvature)
    converged, fresh, idle, iteration = not len(z), curvature is None, 0, 0
    running = ran_off = False
    while not converged and iteration < limit:
        if iteration and not iteration % _PATIENCE:
            before, running = running, bool(objective.runaway(z))
            if ran_off := before and running:
                break
        iteration += 1
        step, damped = _step(hessian, here.gradient, _LONGEST_STEP)
        gain = here.gradient @ step
        idle = idle + 1 if gain < _NO_GAIN else 0
        small = bool(not damped and (np.abs(step).sum() < _TOLERANCE or gain < enough))
        rounding, share = 1e-14 * abs(here.value) + 1e-13, 1.0
        while share > 1e-10:
            there = look(z + share * step, small or iteration < plain_steps)
            shortfall = share * gain - (there.value - here.value)
            if shortfall <= (1 - 1e-4) * share * gain + rounding:
                break
            share *= np.clip(0.5 * share * gain / shortfall, 0.1, 0.5)
        else:
            if fresh:  # not even M finds a way up
                converged = bool(gain < 1e3 * _NO_GAIN)
                break
            there, share = here, 0.0
        step, change = share * step, here.gradient - there.gradient
        z, here = z + step, there
        converged = small or idle > 3
        pushed = hessian @ step
        curved = bool(change @ step > 1e-3 * (pushed @ step) > 0)
        fresh = here.information is not None or not curved
        if fresh:
            here = here if here.information is not None else look(z, True)
            hessian = here.information + penalty_matrix
        else:
            hessian = hessian + np.outer(change, change / (change @ step))
            hessian -= np.outer(pushed, pushed / (pushed @ step))
    cost, slope = penalty(z)
    at = Evaluation(here.value + cost, here.gradient + slope, here.information)
    at = at if at.information is not None else objective.evaluate(z, True)
    return Mode(objective, smoothing, penalty, z, at, iteration, bool(converged), ran_off)


def approach(objective: Objective, smoothing: Array, z: Array) -> Mode:
    """Climb until the maximum is near, and take the last step unseen; M is that from before it."""
    penalty, at = objective.penalty(smoothing), objective.evaluate(z, True)
    if not len(z):
        return maximise(objective, smoothing, z, at=at)
    for _ in range(_PATIENCE):
        slope = at.gradient - penalty(z)[1]
        step, damped = _step(at.information + penalty.matrix, slope, _LONGEST_STEP)  # type: ignore[operator]
        if np.isfinite(at.value) and not damped and slope @ step < _NEAR and step @ step < 0.25:
            return Mode(objective, smoothing, penalty, z + step, at, 0, False)
        mode = maximise(objective, smoothing, z, limit=1, at=at)
        z, at = mode.z, mode.at
        if slope @ step < 1e-3:
            break
    return mode


def confirm(mode: Mode, start: Array, limit: int = MAX_ITERATIONS) -> Mode:
    """Check a stop against the observed information, and climb on if it is no maximum."""
    if not mode.converged or not len(mode.z):
        return mode
    iterations, retreated = mode.iterations, False
    for _ in range(5):
        values, vectors = mode.curvature
        slopes = (mode.at.gradient - mode.penalty(mode.z)[1]) @ vectors
        flat = vectors[:, np.abs(values) < FLAT]
        settled = values[0] > -FLAT and (slopes**2 / np.maximum(values, FLAT)).sum() < 1e-5
        if settled and (retreated or not flat.size):
            mode.iterations, mode.converged = iterations, True
            return mode
        if settled:
            # A rate near zero is flat whether or not the maximum lies there; come at it again.
            z, curvature, retreated = mode.z + flat @ ((start - mode.z) @ flat), None, True
        else:
            downhill = vectors[:, 0] * np.copysign(0.1, slopes[0]) * (values[0] <= -FLAT)
            z, curvature = mode.z + downhill, definite(mode.observed)
        if not np.isfinite(mode.objective.evaluate(z).value):
            continue
        other = maximise(mode.objective, mode.smoothing, z, curvature, limit)
        iterations += other.iterations
        if other.value > mode.value + (1e-6 if settled else -1e-9):
            mode = other
        if mode.ran_off:
            break
    mode.iterations, mode.converged = iterations, False
    return mode
