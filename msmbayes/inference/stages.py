"""Scoring a large study in stages, so that few passes see every subject.

A pilot fit gives a start, and a larger sample improves it. After each pass the likelihood is taken
to be quadratic, and λ and the next step are found on that, with no data.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from msmbayes._progress import counted_as, expect
from msmbayes._types import Array, Seed
from msmbayes.inference.objective import Objective, Penalty, definite
from msmbayes.inference.protocol import Evaluation, Likelihood, Problem, grid_of, halved, reimputed
from msmbayes.inference.refinement import discrepancy, measured_along
from msmbayes.inference.scoring import FLAT, Mode
from msmbayes.inference.search import FAR_BELOW, Search, climb
from msmbayes.terms.parameters import SPLINE

#: Subjects: the fewest that are fitted in stages, those of the pilot, and those of the sample.
LARGE, PILOT, SAMPLE = 50_000, 5_000, 100_000
# The sample's error is judged from this many batches of it. This is what it may be, in a variance.
_BATCHES, _ERROR = 10, 0.02
# The prior SD that keeps a sample's estimate finite, where it has too few of some group.
_REACH = 3.0
# Steps on the log scale: the longest, and one that ends near the maximum.
_LONGEST, _NEAR = 1.5, 0.1
# Steps in standard errors: one whose end the quadratic foresees, and one that needs no check.
_FORESEEN, _SETTLED = 3.0, 0.5
# The observed information is measured again after such a change in M, or such a move on the log
# scale, which changes the information of a rare event by the same share.
_DRIFT, _STALE = 0.1, 0.025
# What a grid may leave, in −2 log L and in standard errors: half of what is promised.
_DEVIANCE, _SHIFT = 0.25, 0.05
# At fourth order a halving leaves this share of what it changed. If the pilot shows under twice as
# much, that rest is added to the value, which is then taken to be this many times as close.
_LEFT, _CLOSER = 1 / 15, 6
_PASSES = 12


@dataclass(frozen=True)
class _Quadratic(Objective):
    """An objective as it looks from one point."""

    centre: Array = field(kw_only=True)
    at: Evaluation = field(kw_only=True)
    curvature: Array = field(kw_only=True)

    quick = True

    def evaluate(self, z: Array, information: bool = False) -> Evaluation:
        value, gradient, products = self.at
        fall = self.curvature @ (step := z - self.centre)
        own = products if information else None
        return Evaluation(value + (gradient - fall / 2) @ step, gradient - fall, own)

    def observed_information(self, z: Array, at: Evaluation) -> Array:
        return self.curvature

    def runaway(self, z: Array) -> list[str]:
        return []


class _Walk:
    """Newton's method, with one pass for each step."""

    def __init__(self, search: Search, mode: Mode) -> None:
        self._search, self.z, self.mode, self.passes = search, mode.z, mode, 0
        self._last: tuple[Objective, Array, float] | None = None
        size = len(mode.z)
        each, coordinates = np.eye(size), search.coordinates
        curves = [own.curve @ each[own.index] for own in coordinates.splines]
        # Steps are measured on curves, since a spline's outer coefficients barely touch it.
        self._felt = np.vstack([each[coordinates.kinds != SPLINE], *curves])
        self._reported = np.vstack([each, *(curve[curve.any(axis=1)] for curve in curves)])

    def look(self, objective: Objective) -> Evaluation | None:
        """Evaluate, having shortened the last step if it led downhill; None if that fails."""
        for _ in range(4):
            at, self.passes = objective.evaluate(self.z, True), self.passes + 1
            if self._last is None or self._last[0] is not objective:
                return at if np.isfinite(at.value) else None
            (_, before, value), penalty = self._last, self.mode.penalty
            if at.value - penalty(self.z)[0] > value - penalty(before)[0] - 0.05:
                return at
            self.z = (self.z + before) / 2
        return None

    def reach(self, step: Array) -> float:
        """Return the most that a step changes any effect or curve, on the log scale."""
        return float(np.abs(self._felt @ step).max())

    def step(self, objective: Objective, at: Evaluation, curvature: Array) -> tuple[float, float]:
        """Go to the quadratic's maximum; return how far, on the log scale and in SEs."""
        given = objective.likelihood, objective.coordinates, objective.prior
        model = _Quadratic(*given, centre=self.z, at=at, curvature=definite(curvature))
        self._last = objective, self.z, at.value
        self.mode = self._search.ascend(model, self.mode.smoothing, self.z, self.z)
        step = self.mode.z - self.z
        reach = self.reach(step)
        self.z = self.z + step * _LONGEST / max(reach, _LONGEST)
        return reach, float(np.sqrt(step @ (model.curvature + self.mode.penalty.matrix) @ step))

    def approach(self, objective: Objective, errors: float = 0.0) -> None:
        """Take steps by M, until one is short, or under this many standard errors."""
        for _ in range(_PASSES // 2):
            if (at := self.look(objective)) is None:
                return
            length, distance = self.step(objective, at, _products(at))
            if length < _NEAR or distance < errors:
                return

    def whitened(self, products: Array) -> tuple[Array, Array]:
        """Return a root of (M + J)⁻¹, and what is reported, in its units, as rows of length one."""
        values, vectors = np.linalg.eigh(products + self.mode.penalty.matrix)
        units = self._reported @ (root := vectors / np.sqrt(np.maximum(values, FLAT)))
        return root, units / np.linalg.norm(units, axis=1, keepdims=True)


def _products(at: Evaluation) -> Array:
    assert at.information is not None
    return at.information


def _sampled_information(
    walk: _Walk, objective: Objective, at: Evaluation, batches: list[Objective], share: float
) -> Array:
    """Scale up a sample's observed information, and measure it on everyone where that is rough."""
    expect(share * (len(walk.z) + 1) + 8)
    with counted_as(share / len(batches)):
        looks = [batch.evaluate(walk.z, True) for batch in batches]
        pairs = zip(batches, looks, strict=True)
        each = np.array([batch.observed_information(walk.z, own) for batch, own in pairs]) / share
    spread = (each - each.mean(axis=0)) * np.sqrt((1 - share) / (1 - 1 / len(batches)))
    # The batches agree on a group that all of them lack, but M, which is far noisier, shows it.
    lacking = (sum(map(_products, looks)) / share - _products(at)) / 5
    root, left = walk.whitened(_products(at))
    errors, axes = root.T @ np.array([*spread, lacking]) @ root, []
    while (variances := (((left @ errors) * left).sum(axis=2) ** 2).sum(axis=0)).max() > _ERROR**2:
        axes.append(axis := (worst := left[variances.argmax()]) / np.linalg.norm(worst))
        left = left - np.outer(left @ axis, axis)
    if not axes:
        return each.sum(axis=0)
    expect(len(axes) + 4)
    return measured_along(objective, walk.z, at, each.sum(axis=0), root, np.transpose(axes))


def _remainder(pilot: Likelihood, coefficients: Array) -> float:
    """Return the share of what a halving changes that is still left after it."""
    values = [halved(pilot, times).subject_values(coefficients) for times in range(3)]
    first, second = np.linalg.norm(np.diff(values, axis=0), axis=1)
    fall = np.clip(second / max(first, 1e-300), 1 / 16, 0.5)
    return float(fall / (1 - fall))


def _settle(walk: _Walk, objective: Objective, pilot: Likelihood, measure: Any) -> Mode | None:
    """Reach the maximum from nearby, on a grid that is fine enough; None if it is not regular."""
    excess, products, foreseen, rest, measured = None, None, None, 0.0, walk.z
    fine = grid_of(objective.likelihood).refined is None
    level = start = grid_of(objective.likelihood).level
    for _ in range(_PASSES):
        with counted_as(2.0 ** (level - start)):
            if (at := walk.look(objective)) is None:
                return None
            root, units = walk.whitened(_products(at))
            change = np.inf if products is None else root.T @ (_products(at) - products) @ root
            stale = excess is None or walk.reach(walk.z - measured) > _STALE
            if stale or np.abs((units @ change * units).sum(axis=1)).max() > _DRIFT:
                products, measured = _products(at), walk.z
                excess = measure(objective, at) - products
        if foreseen is not None:  # the grid has just been halved
            with counted_as(0):
                coefficients = objective.coordinates.coefficients(walk.z)
                left = _remainder(halved(pilot, level - 1), coefficients)
            deviance, shift = discrepancy(foreseen, at, walk.mode.curvature, 0.0)
            rest = (at.value - foreseen.value) * _LEFT * (regular := left < 2 * _LEFT)
            allowed, foreseen = _DEVIANCE * (_CLOSER if regular else 1), None
            fine = left * deviance <= allowed and left * shift <= _SHIFT
        length, distance = walk.step(objective, at, observed := _products(at) + excess)
        if not walk.mode.converged or walk.mode.curvature[0][0] < FLAT:
            return None
        if fine and walk.reach(walk.z - measured) <= _STALE and distance < _SETTLED:
            found = replace(walk.mode, objective=objective, iterations=walk.passes, rest=rest)
            found.observed = observed
            return found
        if not fine and length < _LONGEST and distance < _FORESEEN:
            finer = grid_of(objective.likelihood).refined
            if finer is None or level >= grid_of(finer).max_halvings:
                return None
            objective, foreseen = replace(objective, likelihood=finer), walk.mode.at
            level += 1
        expect(2.0 ** (level - start) * (1 if fine or foreseen else 3))
    return None


def climb_in_stages(
    search: Search, problem: Problem, starts: int, seed: Seed, covariance: str
) -> tuple[Mode | None, int, dict[str, str]]:
    """Return a large study's maximum, the starts that are still needed, and facts for a summary.

    There is no maximum for a small study, or where only an ordinary climb can be trusted. The
    search then starts from whatever was learned here.
    """
    whole, size = problem.likelihood, len(search.start)
    count, sample = len(whole.survey.weights), problem.sample
    if count < LARGE or sample is None or not size or search.limit < _PASSES * 2:
        return None, starts, {}
    coordinates, ridge = search.coordinates, Penalty(np.eye(size) / _REACH, search.start / _REACH)
    with counted_as(PILOT / count):
        if reimputed(few := sample(0.0, PILOT / count), coordinates.coefficients(search.start)):
            return None, starts, {}
        pilot, _, modes = climb(replace(search, prior=ridge), few, starts, seed)
    rivals = modes is not None and (np.diff(modes["minus2loglik"][:2]) < FAR_BELOW).any()
    if rivals or not pilot.converged:
        return None, starts, {}
    search.start = pilot.z
    if hasattr(whole, "adapted"):
        return None, 1, {}

    # The grid is halved at least once more, on the way.
    level, share = max(grid_of(pilot.objective.likelihood).level - 1, 0), min(SAMPLE / count, 1.0)

    def among(low: float, high: float, level: int) -> Objective:
        return Objective(halved(sample(low, high), level), coordinates)

    walk, objective = _Walk(search, pilot), Objective(halved(whole, level), coordinates)
    some = replace(among(0.0, share, level), prior=ridge) if share < 1 else objective
    expect(share * (size + 6) + 9)
    with counted_as(share):
        walk.approach(some, _FORESEEN if share < 1 else 0.0)
        spikes = some.missed_hazard(walk.z) / share
    if share < 1:
        walk.approach(objective)

    def measure(objective: Objective, at: Evaluation) -> Array:
        if share == 1:
            expect(size + 4)
            return objective.observed_information(walk.z, at)
        ends, own = pairwise(np.linspace(0, share, _BATCHES + 1)), grid_of(objective.likelihood)
        batches = [among(low, high, own.level) for low, high in ends]
        return _sampled_information(walk, objective, at, batches, share)

    ordinary = spikes > 0.01 or covariance == "observed"
    mode = None if ordinary else _settle(walk, objective, few, measure)
    if mode is None or objective.runaway(mode.z):
        search.start = walk.z if np.isfinite(objective.evaluate(walk.z).value) else pilot.z
        return None, 1, {}
    source = f", and partly from a sample of {SAMPLE:,} subjects" * (share < 1)
    return mode, 1, {"Information": f"from near the estimate{source}; SEs are good to about 1%"}
