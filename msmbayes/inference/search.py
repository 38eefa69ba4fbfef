"""Finding the highest penalised mode: its starts, its λ and its grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from msmbayes._types import Array, Seed
from msmbayes.inference.labels import Labels
from msmbayes.inference.objective import Objective, Penalty
from msmbayes.inference.protocol import (
    MAX_ADAPTATIONS,
    Adaptive,
    Likelihood,
    Problem,
    Standing,
    adapted,
    free_coefficients,
)
from msmbayes.inference.refinement import fit_until_settled
from msmbayes.inference.scoring import FLAT, MAX_ITERATIONS, Mode, approach, confirm, maximise
from msmbayes.inference.smoothing import (
    FIRST_GUESS,
    HIGHEST,
    LOWEST,
    Criterion,
    optimise,
    search_grid,
)
from msmbayes.terms.parameters import INTERCEPT, Coordinates
from msmbayes.terms.penalties import smoothing_names

# The starts for a model that is prone to several maxima, and how far below the highest, in
# −2 log L, another must lie to go unmentioned unless the user asked to look.
_MANY_STARTS, _CLASS_STARTS, FAR_BELOW = 20, 10, 10.0
# What a step may still promise when a climb is near enough to tell which maximum it is on.
_NEARLY = 0.05
# Labellings this close, such as the two signs of an SD of zero, are one maximum.
_ALIKE = 0.01


@dataclass
class Search:
    """Finds the penalised mode on a grid, and remembers how."""

    coordinates: Coordinates
    start: Array
    smoothing: Criterion | list[list[float]]
    limit: int = MAX_ITERATIONS
    prior: Penalty | None = None
    labels: Labels = field(default_factory=Labels)
    scattered: Sequence[int] = ()  # the parameters of any classes
    problem: Problem | None = None  # for its other starts, and its order of the states
    candidates: pd.DataFrame | None = field(default=None, init=False)
    settled: bool = field(default=True, init=False)

    def __call__(self, likelihood: Likelihood, earlier: Mode | None) -> Mode:
        """Fit, from an earlier fit if that still looks better than the start."""
        objective, z = Objective(likelihood, self.coordinates, self.prior), self.start
        smoothing = np.full(len(smoothing_names(self.coordinates.splines)), FIRST_GUESS)
        if earlier:
            spikes = objective.missed_hazard(earlier.z)
            if objective.evaluate(earlier.z).value - spikes > objective.evaluate(z).value:
                z, smoothing = earlier.z, earlier.smoothing
        if not hasattr(likelihood, "adapted"):
            return self.ascend(objective, smoothing, z, self.start)
        if isinstance(self.smoothing, list):
            smoothing = np.array([values[-1] for values in self.smoothing])
        mode = None
        for attempt in range(MAX_ADAPTATIONS // 3):
            objective, z = self._tune(objective, smoothing, z, mode)
            if mode is not None and objective is mode.objective and z is mode.z:
                return mode
            if len(z) and cast(Adaptive, objective.likelihood).stranded:
                return replace(
                    maximise(objective, smoothing, z, limit=1), converged=False, ran_off=True
                )
            mode = self.ascend(objective, smoothing, z, z)
            if not mode.converged:
                return mode
            smoothing, z = mode.smoothing, self.labels.ordered(self.coordinates, mode.z)
            if np.abs(z - mode.z).max(initial=0) < _ALIKE:
                mode.z = z
            z = z if attempt < 3 else mode.z
        assert mode is not None
        mode.converged = False
        return mode

    def _tune(
        self, objective: Objective, smoothing: Array, z: Array, full: Mode | None
    ) -> tuple[Objective, Array]:
        """Tune the likelihood, and climb roughly, in turn, until it is ready for a full climb."""
        coefficients = self.coordinates.coefficients
        standing = Standing(free_coefficients(self.coordinates, z), None)
        standing = standing if full is None else full.standing(observed=True)
        for attempt in range(MAX_ADAPTATIONS):
            with np.errstate(over="ignore", invalid="ignore"):
                other = adapted(objective.likelihood, coefficients(z), standing)
            objective = objective if other is None else replace(objective, likelihood=other)
            if other is None or not other.rough or (other.stranded and attempt > 1):
                break
            rough = approach(objective, smoothing, z)
            z, standing = rough.z, rough.standing(observed=False) if full is None else standing
        return objective, z

    def leads_to(self, likelihood: Likelihood, smoothing: Array, modes: list[Mode]) -> int | None:
        """Climb roughly, and go on from there later; return any of these modes that is reached."""
        objective = Objective(likelihood, self.coordinates, self.prior)
        objective, z = self._tune(objective, smoothing, self.start, None)
        for _ in range(self.limit // 20):
            rough = maximise(objective, smoothing, z, limit=20, enough=_NEARLY)
            self.start = self.labels.ordered(self.coordinates, z := rough.z)
            for place, mode in enumerate(modes):
                values, vectors = mode.curvature
                if ((self.start - mode.z) @ vectors) ** 2 @ np.abs(values) < 1:
                    return place
            if rough.converged:
                break
        return None

    def ascend(self, objective: Objective, smoothing: Array, z: Array, start: Array) -> Mode:
        """Choose λ and climb, on an objective that needs no tuning."""
        if isinstance(self.smoothing, Criterion):
            mode = maximise(objective, smoothing, z, limit=self.limit)
            mode, self.settled = optimise(self.smoothing, mode, self.limit)
        elif all(len(values) == 1 for values in self.smoothing):
            mode = maximise(objective, np.ravel(self.smoothing), z, limit=self.limit)
        else:
            mode, self.candidates = search_grid(objective, self.smoothing, start, self.limit)
        return confirm(mode, self.start, self.limit)


def default_starts(problem: Problem, coordinates: Coordinates, init: Any) -> int:
    """Return how many starts to try when the user has not said."""
    if init is not None:
        return 1
    own = _MANY_STARTS if coordinates.multimodal else _CLASS_STARTS if problem.scattered else 1
    return own + len(problem.alternatives)


def climb(
    search: Search, likelihood: Likelihood, starts: int, seed: Seed = 0, afresh: bool = False
) -> tuple[Mode, list[str], pd.DataFrame | None]:
    """Return the highest maximum, any warning of its grid and, with several starts, all maxima."""
    mode, warnings = fit_until_settled(search, likelihood, afresh=afresh)
    best, modes = (mode, None) if starts == 1 else _try_starts(mode, search, starts, seed)
    best = _in_order(best, search) if starts > 1 or _stated(search) else best
    if best is not mode:
        search.start = best.z
        mode, warnings = fit_until_settled(search, best.objective.likelihood)
    return mode, warnings, modes


def _stated(search: Search) -> bool:
    return bool(search.problem and search.problem.order and search.problem.order.stated)


def _ordered(mode: Mode, search: Search) -> bool:
    order = search.problem and search.problem.order
    return not order or order.holds(search.coordinates.coefficients(mode.z))


def _in_order(mode: Mode, search: Search) -> Mode:
    """Climb again with the states renamed, if they are out of order; keep that if it is as good."""
    problem, coordinates = search.problem, search.coordinates
    if problem is None or problem.order is None or _ordered(mode, search):
        return mode
    given = problem.order.rearranged(
        coordinates.coefficients(mode.z), coordinates.parameters(mode.z)
    )
    start = problem.start(coordinates, {i: v for i, v in given.items() if i in coordinates.free})
    if not np.isfinite(mode.objective.evaluate(start).value):
        return mode
    again = replace(
        search,
        start=start,
        smoothing=mode.smoothing[:, None].tolist(),
        limit=min(search.limit, 200),
    )
    other, _ = fit_until_settled(again, mode.objective.likelihood, most=4)
    good = _stated(search) or other.value > mode.value - 0.01
    return other if other.converged and good and _ordered(other, search) else mode


def profile_smoothing(mode: Mode, spline: int) -> pd.Series:
    """Return the penalised AIC along one λ, each fit on the grid that its own curve needs."""
    found, z, smoothing = {}, mode.z, mode.smoothing[:, None].tolist()
    for value in sorted({*np.geomspace(LOWEST, HIGHEST, 11), mode.smoothing[spline]})[::-1]:
        smoothing[spline] = [value]
        search = Search(mode.objective.coordinates, z, smoothing)
        other, _ = fit_until_settled(search, mode.objective.likelihood, most=4)
        if other.converged:
            found[value], z = other.penalised_aic, other.z
    return pd.Series(found, dtype=float).sort_index()


def _same_mode(a: Mode, b: Mode) -> bool:
    """Tell whether two maxima are one, allowing for different grids and for flat directions."""
    values, vectors = a.curvature
    distance = ((b.z - a.z) @ vectors) ** 2 @ np.where(values < FLAT, 0.0, values)
    return bool(abs(a.value - b.value) < (0.2 if distance < 0.25 else 1e-4))


def _try_starts(mode: Mode, first: Search, count: int, seed: Seed) -> tuple[Mode, pd.DataFrame]:
    """Climb from random starts, at the same λ; return the best mode and a table of all."""
    rng, coordinates = np.random.default_rng(seed), mode.objective.coordinates
    found, hits = ([mode], [1]) if mode.converged else ([], [])
    start, limit, likelihood = first.start, min(first.limit, 200), mode.objective.likelihood
    for attempt in range(count - 1):
        # Other modes often lie far out in one or two effects, so the tails are heavy.
        spread = np.where(coordinates.kinds == INTERCEPT, 1.0, 2.0)
        jump = spread * np.clip(rng.standard_t(2, len(start)), -8, 8)
        for spline in coordinates.splines:
            ramp = np.linspace(0, 2, len(spline.index) + 1)[1:]
            jump[spline.index] = jump[spline.index[0]] * ramp
        centre = mode.z if attempt % 2 else start
        if (own := np.isin(coordinates.free, first.scattered)).any():  # divide subjects afresh
            centre, jump = mode.z * ~own, np.where(own, 1.5 * np.tanh(jump), np.tanh(jump) / 10)
        if planned := first.problem and attempt < len(first.problem.alternatives):
            centre, jump = (
                first.problem.start(coordinates, {}, first.problem.alternatives[attempt]),
                0 * jump,
            )
        if not np.isfinite(mode.objective.evaluate(centre).value):
            continue
        while not np.isfinite(mode.objective.evaluate(centre + jump).value):
            jump /= 2
        smoothing = mode.smoothing[:, None].tolist()
        search = replace(first, start=centre + jump, smoothing=smoothing, limit=limit)
        if (planned or own.any()) and (
            place := search.leads_to(likelihood, mode.smoothing, found)
        ) is not None:
            hits[place] += 1
            continue
        other, _ = fit_until_settled(search, likelihood, most=4)
        if not other.converged:
            continue
        same = [_same_mode(known, other) for known in found]
        if any(same):
            hits[same.index(True)] += 1
        else:
            found, hits = [*found, other], [*hits, 1]
    table = pd.DataFrame(
        [[-2 * m.value, n, *coordinates.parameters(m.z)] for m, n in zip(found, hits, strict=True)],
        columns=["minus2loglik", "starts", *coordinates.table.names],
    )
    best = max(found, key=lambda m: (_stated(first) and _ordered(m, first), m.value), default=mode)
    return best, table.sort_values("minus2loglik", ignore_index=True)
