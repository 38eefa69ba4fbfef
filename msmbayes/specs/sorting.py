"""Sorting rows into states by their outcomes: starts, the order of the states, and warnings."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.inference.protocol import Problem, tuned
from msmbayes.outcomes.measure import Measure, Readings
from msmbayes.specs.decoding import decodable
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import Spec
from msmbayes.terms.graph import Graph
from msmbayes.terms.parameters import INTERCEPT

# How many arrangements of the states are tried, and the most states for which all are ranked.
_SORTINGS, _MAX_ARRANGED = 8, 7
# A state has too few rows below this many, and has collapsed on this many values or fewer.
_EMPTY, _FEW_VALUES = 3.0, 3


def _severity(readings: Sequence[Readings], data: Intervals) -> Array:
    """Return one score for each row, which rises with the first outcome; NaN if it has none."""
    scores = np.full((len(data.rows), len(readings)), np.nan)
    for column, own in zip(scores.T, readings, strict=True):
        shares = pd.Series((own.values / own.trials)[:, 0])
        column[own.rows] = ndtri((shares.rank() - 0.5) / len(shares))
    filled = np.nan_to_num(scores)
    axis = np.linalg.eigh(filled.T @ filled)[1][:, -1]
    axis = np.where(axis * np.copysign(1, axis[0]) < 0, -1, 1)
    own = pd.DataFrame(scores * axis).mean(axis=1).to_numpy()
    # A state lasts, so the neighbouring rows say something too.
    before = np.where(data.rows.first, np.nan, np.roll(own, 1))
    after = np.where(data.rows.last, np.nan, np.roll(own, -1))
    return pd.DataFrame({"a": own, "b": own, "c": before, "d": after}).mean(axis=1).to_numpy()


def _arrangements(ranks: Array, data: Intervals, graph: Graph) -> Array:
    """Return ways to give equal bands of the rows to the states, those needing few moves first."""
    count, starts = len(graph.transient), data.rows.starts
    bands, moves = np.minimum(ranks * count, count - 1).astype(int), np.zeros((count, count))
    starts = starts[(data.possible @ graph.living)[starts + 1]]
    np.add.at(moves, (bands[starts], bands[starts + 1]), 1)
    steps = np.minimum(graph.distances[np.ix_(graph.living, graph.living)], count)
    ways = np.array(list(permutations(range(count))))
    costs = (steps[ways[:, :, None], ways[:, None]] * moves).sum(axis=(1, 2))
    return ways[np.argsort(costs, kind="stable")[:_SORTINGS]]


def _sortings(readings: Sequence[Readings], data: Intervals, graph: Graph) -> Iterator[Array]:
    """Yield a living state for each row, by the severity's quantiles; the likeliest way first."""
    living = np.flatnonzero(graph.living)
    severity, rows, count = _severity(readings, data), data.rows, len(living)
    ranks = pd.Series(severity).rank(pct=True, method="first").fillna(0.5).to_numpy()
    seen = np.where(data.members.sum(axis=1) == 1, data.members.argmax(axis=1), -1)[rows.code]
    # The states mostly run from better to worse, and so do people.
    rising = np.nansum(np.diff(severity)[rows.starts]) >= 0
    rising = {"increasing": True, "decreasing": False}.get(readings[0].measure.order or "", rising)
    order, rng = np.arange(count)[:: 1 if rising else -1], np.random.default_rng(0)
    if all((seen == state).sum() >= 5 for state in living):
        order = np.argsort([ranks[seen == state].mean() for state in living])
    ways = [order, order[::-1]][:count]
    # The means need not run with the states, so others are tried: with three states, all.
    others: Any = _arrangements(ranks, data, graph) if 2 < count <= _MAX_ARRANGED else []
    even = [*ways, *(way for way in others if not any((way == own).all() for own in ways))]
    even = even[:_SORTINGS]
    for attempt, own in enumerate([*even, *ways * (count > 1), *[order] * (count == 2)]):
        shares = np.full(count, 1 / count)
        shares = shares if attempt < len(even) else rng.dirichlet(np.full(count, 4))
        guessed = living[own][np.searchsorted(np.cumsum(shares)[:-1], ranks)]
        yield np.where(seen >= 0, seen, guessed)


def _guess(own: Readings, chosen: Array) -> Array:
    """Return the family's crude parameters for some rows, drawn towards those for all."""
    family, y, n = own.measure.family, own.values[:, 0], own.trials[:, 0]
    pooled = np.array(family.guess(y, n))
    if chosen.sum() < 3:
        return pooled
    found = np.array(family.guess(y[chosen], n[chosen]))
    reach = np.where(np.arange(len(found)) < own.measure.width, 4 * own.measure.spread, 2.0)
    return np.clip(found, pooled - reach, pooled + reach)


def with_measures(problem: Problem, spec: Spec, data: Intervals) -> Problem:
    """Add to a problem what its outcomes need: starts, an order of the states, and warnings."""
    measures, living = spec.observation.measures, np.flatnonzero(spec.graph.living)
    readings, starts, centres = [Readings(own, data.measured) for own in measures], [], None
    codes = np.array([data.code_of(state) for state in range(len(spec.graph.states))])
    vague = (data.members.sum(axis=1) > 1)[data.rows.code] & (data.possible @ spec.graph.living)
    for states in _sortings(readings, data, spec.graph):
        code = np.where(vague, codes[states], data.rows.code)
        own, pooled = spec.intercepts(replace(data, rows=replace(data.rows, code=code)))
        guesses = [
            r.measure.starts(np.array([_guess(r, states[r.rows] == s) for s in living]))
            for r in readings
        ]
        starts.append(np.concatenate([own, spec.observation.starts, *guesses]))
        centres = pooled if centres is None else centres
    whole = [r.measure.starts(np.tile(_guess(r, r.rows >= 0), (len(living), 1))) for r in readings]
    assert centres is not None
    return replace(
        problem,
        starts=starts[0],
        alternatives=starts[1:],
        prior_centres=np.concatenate([centres, spec.observation.prior_centres, *whole]),
        order=StateOrder(measures, spec.graph, problem.parameters.names),
        doubts=[*problem.doubts, partial(_doubts, spec, readings, problem.likelihood)],
    )


@dataclass(frozen=True)
class StateOrder:
    """Implements `inference.protocol.Order`, by the outcomes' means at mean covariates."""

    measures: Sequence[Measure]
    graph: Graph
    names: list[str]

    @property
    def stated(self) -> bool:
        """Whether the user gave it."""
        return any(measure.order for measure in self.measures)

    def _rising(self, coefficients: Array) -> list[Array]:
        """Return, for each outcome that has an order, what should rise through the states."""
        found = []
        for measure in [own for own in self.measures if own.order] or self.measures[:1]:
            means = (
                measure.means(coefficients[None], np.eye(1, len(measure.design.labels)))[0, 0]
                if measure.levels
                else None
            )
            own = coefficients[measure.offset :][: len(measure.design.parameters.names)]
            own = own[measure.design.parameters.kinds == INTERCEPT]
            own = own if means is None else means @ np.arange(means.shape[1])
            found.append(-own if measure.order == "decreasing" else own)
        return found

    def holds(self, coefficients: Array) -> bool:
        """Tell whether the states are in order, or, if none was stated, could not be renamed."""
        rising, names = self._rising(coefficients), np.arange(len(self.graph.states))
        names[self.graph.living] = names[self.graph.living][np.argsort(rising[0])]
        edges = self.graph.edges
        if not self.stated and set(map(tuple, names[edges])) != set(map(tuple, edges)):
            return True
        return all((np.diff(own) >= 0).all() for own in rising)

    def rearranged(self, coefficients: Array, params: Array) -> dict[int, float]:
        """Return the outcomes' parameters, and what hazards it can, with the states renamed."""
        states = self.measures[0].states
        old = dict(
            zip(states, np.array(states)[np.argsort(self._rising(coefficients)[0])], strict=True)
        )
        keys = {f"{a}->{b}": f"{old.get(a, a)}->{old.get(b, b)}" for a, b in self.graph.moves}
        for measure in self.measures:
            heads = {measure.column, *(own.key for own in measure.design.assignments)}
            keys |= {f"{head} in {s}": f"{head} in {old[s]}" for head in heads for s in states}
            keys |= {head: head for head in heads if head not in keys}
        found = {}
        for i, name in enumerate(self.names):
            key = next((key for key in keys if name.startswith(f"{key}: ")), None)
            if key is not None and (source := keys[key] + name[len(key) :]) in self.names:
                found[i] = params[self.names.index(source)]
        return found


def _doubts(
    spec: Spec, readings: Sequence[Readings], likelihood: Any, params: Array, free: Collection[str]
) -> list[str]:
    """Warn of states that hold almost no rows or almost no values, or are out of order."""
    coefficients, found = spec.parameters.coefficients(params), []
    likelihood = tuned(likelihood, coefficients)
    likelihood = (
        likelihood.conditional(coefficients) if hasattr(likelihood, "inner") else likelihood
    )
    states = np.nan_to_num(decodable(likelihood).state_probabilities(coefficients)[1])
    states, labels = states[:, spec.graph.living], spec.graph.transient
    measured = np.unique(np.concatenate([own.rows for own in readings]))
    empty = states[measured].sum(axis=0) < _EMPTY
    if empty.any():
        found.append(
            f"Fewer than {_EMPTY:g} measured rows are in {listed(np.array(labels)[empty])}, so the "
            "data show no such state, or it has taken over a few outliers. Do not report this "
            "fit. Use fewer states, or a family with heavier tails."
        )
    for own in (
        own for own in readings if own.measure.family.extras and not own.measure.family.discrete
    ):
        values = own.values[~(own.below | own.above), 0]
        held = states[own.rows[~(own.below | own.above)]].T > 0.5
        few = [0 < len(np.unique(values[rows])) <= _FEW_VALUES for rows in held] & ~empty
        few &= [
            any(f"{own.measure.column} in {s}: {e}" in free for e in own.measure.family.extras)
            for s in own.measure.states
        ]
        if few.any():
            found.append(
                f"The spread of {quoted(own.measure.column)} has collapsed on a few values in "
                f"{listed(np.array(labels)[few])}, where the likelihood has no maximum. If values "
                "heap at a floor or a ceiling, give detection=. Otherwise tie the states' spreads "
                "with equal=, or use fewer states."
            )
    order = StateOrder(spec.observation.measures, spec.graph, spec.parameters.names)
    if order.stated and not order.holds(coefficients):
        found.append(
            "No maximum was found in which the states have the outcomes' order=, and this fit "
            "does not have it. Check the order of the states, or use fewer."
        )
    return found
