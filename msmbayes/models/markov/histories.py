"""The likelihood of fully observed histories, which needs only each stay's cumulative hazards.

A log hazard is a *steady* part, which is constant within a stay, plus a *moving* part. Stays that
share a moving part, such as one spline in time, share one running integral of it. So the cost
follows the number of distinct times, and not that times the number of subjects.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation, add_up
from msmbayes.kernels.jit import KNOWN
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.markov.packing import Structure, require_finite
from msmbayes.specs.chunks import Chunks, divide
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.design import Design
from msmbayes.terms.grid import Grid, Spans, coarsest_step, gauss_nodes, smooth_steps

_MANY = 300


class Part(NamedTuple):
    """Some of one hazard's links, with their columns at some points."""

    matrix: Array
    columns: Array
    coefficients: Array


class Hazard(NamedTuple):
    """One transition, over the stays in its source. Each runs from node ``low`` to ``high``."""

    stays: Array  # counted within the chunk
    steady: Part  # at the stays
    moving: Part  # at the nodes
    weights: Array  # of the nodes
    low: Array
    high: Array
    moved: Array  # the stays that end with it, among its own
    at_moves: Part
    gaps: Array  # from the last node to each move
    background: tuple[Array, Array] | None = None  # its integral in stays, and its log at moves


class Stays(NamedTuple):
    """A run of subjects."""

    ends: Array  # the row that ends each stay
    hazards: tuple[Hazard, ...]


def _running(values: Array) -> Array:
    totals = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[1:])
    return totals


def _panels(frame: pd.DataFrame, lengths: Array, clocks: list[str], others: list[str]) -> tuple:
    """Cut time at every start and end, for each set of stays with the same moving part.

    Return the spans, counted from the start of a stay in their set, and each stay's first and last.
    """
    starts = frame[clocks[0]].to_numpy() if clocks else np.zeros(len(frame))
    keys = [frame[name].to_numpy() - starts for name in clocks[1:]]
    keys += [pd.factorize(frame[name])[0] for name in others]
    kind = np.zeros(len(frame), dtype=np.int64)
    for key in keys:
        kind = pd.factorize(kind * len(frame) + pd.factorize(key)[0])[0]
    times, kinds = np.append(starts, starts + lengths), np.tile(kind, 2)
    order = np.lexsort((times, kinds))
    new = opens_run(kinds[order]) | opens_run(times[order])
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.cumsum(new) - 1
    (low, high), points = np.split(place, 2), order[new]
    occupied = (np.bincount(low, None, len(points)) - np.bincount(high, None, len(points))).cumsum()
    used = np.flatnonzero(occupied)
    first = order[opens_run(kinds[order])][kinds[points[used]]]
    spans = Spans(
        first, times[points[used]] - starts[first], times[points[used + 1]] - starts[first]
    )
    return spans, np.searchsorted(used, low), np.searchsorted(used, high)


def _hazard(
    grid: Grid, predictor: int, frame: pd.DataFrame, lengths: Array, moved: Array
) -> Hazard:
    """Lay out one predictor on stays that start at these rows."""
    design, (_, column, coefficient) = (
        grid.design,
        grid.design.links[grid.design.links[:, 0] == predictor].T,
    )
    moving = np.isin(column, design.columns_using(*design.advancing))
    names = design.variables_of(column[moving])
    clocks = [name for name in design.advancing if name in names]
    spans, low, high = _panels(frame, lengths, clocks, sorted(names - {*clocks}))
    # Each span gets a row of its own, so that its steps can be told from the next one's.
    own, steps = frame.take(spans.row), Spans(np.arange(len(spans.row)), spans.low, spans.high)
    if clocks:
        steps, step = steps.cut_at_steps(design, own), coarsest_step(design, grid.time)
        steps = smooth_steps(design, own, steps, step, grid.level)
    # Where stays' own ends cut time finely, fewer nodes serve.
    fine = clocks and len(steps.row) > _MANY * len(np.unique(spans.row))
    at, weights = gauss_nodes(design, own, steps, 2 if fine else 3 if clocks else 1)
    low, high = (at.shape[1] * np.searchsorted(steps.row, ends) for ends in (low, high))

    def part(
        which: Array, rows: pd.DataFrame, elapsed: Array | float, inside: Array | float
    ) -> Part:
        columns, place = np.unique(column[which], return_inverse=True)
        matrix = design.matrix(rows, None, elapsed, inside, columns.tolist())
        require_finite(matrix, grid, columns)
        return Part(matrix[:, place], column[which], coefficient[which])

    count, just = at.shape[1], lengths[moved] * (1 - 1e-9)
    return Hazard(
        np.empty(0),
        part(~moving, frame, 0.0, 0.0),
        part(moving, own.take(steps.row.repeat(count)), at.ravel(), steps.middle.repeat(count)),
        weights.ravel(),
        low,
        high,
        moved,
        part(moving, frame.take(moved), lengths[moved], just),
        (steps.high[:, None] - at).ravel()[high[moved] - 1],
    )


class _At:
    """A hazard at given coefficients."""

    def __init__(self, hazard: Hazard, design: Design, coefficients: Array) -> None:
        self.hazard, self._design, self._coefficients = hazard, design, coefficients
        steady, self.steady = self._linear(hazard.steady)
        self.logs, self.moving = self._linear(hazard.moving)
        self.at_moves, moving = self._linear(hazard.at_moves)
        self.factors, self.amounts = np.exp(steady), hazard.weights * np.exp(self.logs)
        totals = _running(self.amounts)
        self.integrals = self.factors * (totals[hazard.high] - totals[hazard.low])
        self.values, logs = -self.integrals, steady[hazard.moved] + self.at_moves
        self.shares = np.ones(len(logs))  # of the modelled hazard, at each move
        if hazard.background is not None:
            whole = np.logaddexp(logs, hazard.background[1])
            self.values, self.shares, logs = (
                self.values - hazard.background[0],
                np.exp(logs - whole),
                whole,
            )
        self.values[hazard.moved] += logs
        self.moves = np.hstack([self.steady[hazard.moved], moving])
        self.coefficients = np.append(hazard.steady.coefficients, hazard.moving.coefficients)

    def _linear(self, part: Part) -> tuple[Array, Array]:
        """Return a part's log hazards, and their derivatives by its links."""
        matrix = self._design.tangent(part.matrix, self._coefficients, part.columns)
        own = np.where(part.coefficients == KNOWN, 1.0, self._coefficients[part.coefficients])
        return matrix @ own, matrix

    def _at_risk(self, weights: Array) -> Array:
        """Return each node's amount, summed over the stays that hold it."""
        low, high, size = self.hazard.low, self.hazard.high, len(self.amounts) + 1
        each = weights * self.factors
        return (np.bincount(low, each, size) - np.bincount(high, each, size)).cumsum()[
            :-1
        ] * self.amounts

    def _moments(self) -> Array:
        """Return (stay, link): the integral of the hazard times each column."""
        totals = _running(self.moving * self.amounts[:, None])
        moving = (totals[self.hazard.high] - totals[self.hazard.low]) * self.factors[:, None]
        return np.hstack([self.steady * self.integrals[:, None], moving])

    def gradient(self, weights: Array) -> Array:
        """Return that of the weighted total, by link."""
        lost = (weights * self.integrals) @ self.steady, self._at_risk(weights) @ self.moving
        return (weights[self.hazard.moved] * self.shares) @ self.moves - np.append(*lost)

    def scores(self) -> Array:
        """Return (stay, link)."""
        found = -self._moments()
        found[self.hazard.moved] += self.moves * self.shares[:, None]
        return found

    def curvature(self, weights: Array) -> Array:
        """Return minus the Hessian by links, if the log hazard is linear in them."""
        top, count = self.steady.T * weights @ self._moments(), self.steady.shape[1]
        corner = self.moving.T * self._at_risk(weights) @ self.moving
        bends = weights[self.hazard.moved] * self.shares * (1 - self.shares)
        whole = np.vstack([top, np.hstack([top[:, count:].T, corner])])
        return whole - self.moves.T * bends @ self.moves

    def serves(self) -> Array:
        """Return (link, coefficient), which adds links up."""
        return (self.coefficients[:, None] == np.arange(len(self._coefficients))) * 1.0

    def spikes(self) -> float:
        """Estimate the integral of a hazard that soars between the last node and a move."""
        rise = self.at_moves - self.logs[self.hazard.high[self.hazard.moved] - 1]
        heights = self.factors[self.hazard.moved] * np.exp(np.minimum(self.at_moves, 100))
        return float((heights * self.hazard.gaps / np.maximum(rise, 1)) @ (rise > 1))


def _lay_out(data: Intervals, structure: Structure, ends: Array) -> Stays:
    """Lay out the stays that end at these rows."""
    grid, found = structure.grid, []
    before, after = data.state[ends - 1], data.state[ends]
    lengths = data.rows.time[ends] - data.rows.time[ends - 1]
    for predictor, (source, target) in enumerate(structure.graph.edges):
        if not len(stays := np.flatnonzero(before == source)):
            continue
        given = (
            data.frame.take(ends[stays] - 1),
            lengths[stays],
            np.flatnonzero(after[stays] == target),
        )
        hazard = _hazard(grid, predictor, *given)._replace(stays=stays)
        for other in np.flatnonzero(grid.design.owners == predictor)[1:]:
            known = _At(_hazard(grid, int(other), *given), grid.design, np.zeros(1))
            hazard = hazard._replace(background=(known.integrals, known.at_moves))
        found.append(hazard)
    return Stays(ends, tuple(found))


class HistoryLikelihood(MarkovLikelihood):
    """Computes totals and scores without the kernel, which still serves for decoding."""

    def lay_out(self, structure: Structure) -> None:
        """Divide the subjects into chunks on this structure's grid."""
        super().lay_out(structure)
        rows, design = self._data.rows, structure.grid.design
        timed = design.variables_of(design.columns_using(*design.advancing))
        shared = len(timed) == 1
        panels = np.full(len(rows.starts), 2.0) if shared else self.grid.size(rows.lengths) / 2
        costs = np.maximum(panels * len(design.labels), self._size)
        groups = divide(rows.starts + 1, costs, rows.first[rows.starts])
        self._stays = Chunks(groups, partial(_lay_out, self._data, structure), self.level > 1)
        self._own_weights = self._row_weights(None)

    def _each(self, stays: Stays, coefficients: Array) -> tuple[Array, list[_At]]:
        """Return the stays' weights, and each hazard at these coefficients."""
        weights = (self._own_weights if self.weights is None else self.weights[0])[stays.ends]
        return weights, [_At(hazard, self.grid.design, coefficients) for hazard in stays.hazards]

    def _scores(self, count: int, hazards: list[_At]) -> Array:
        scores = np.zeros((count, self._size))
        for own in hazards:
            serves = own.serves()
            used = np.flatnonzero(serves.any(axis=0))
            scores[np.ix_(own.hazard.stays, used)] += own.scores() @ serves[:, used]
        return scores

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        self._stays[0]

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""

        @np.errstate(all="ignore")
        def part(stays: Stays) -> Evaluation:
            (weights, hazards), products = self._each(stays, coefficients), None
            value = sum(weights[own.hazard.stays] @ own.values for own in hazards)
            gradient = sum(
                own.gradient(weights[own.hazard.stays]) @ own.serves() for own in hazards
            )
            if not np.isfinite(value + np.sum(gradient)):
                return Evaluation(-np.inf, 0 * coefficients, np.diag(0 * coefficients))
            if information:
                scores = self._scores(len(weights), hazards) * np.sqrt(weights)[:, None]
                products = scores.T @ scores
            return Evaluation(float(value), np.asarray(gradient), products)

        found = add_up(self._stays.map(part))
        return found if information else found._replace(information=None)

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients."""
        return np.array([self.evaluate(row).gradient for row in coefficients])

    @property
    def has_curvature(self) -> bool:
        """Whether every log hazard is linear in the coefficients."""
        return not self.grid.design.curves

    def curvature(self, coefficients: Array) -> Array:
        """Return minus the Hessian."""

        @np.errstate(all="ignore")
        def part(stays: Stays) -> Array:
            weights, hazards = self._each(stays, coefficients)
            each = ((own.serves(), own.curvature(weights[own.hazard.stays])) for own in hazards)
            return reduce(np.add, (serves.T @ by_links @ serves for serves, by_links in each))

        return reduce(np.add, self._stays.map(part))

    def _by_subjects(self, coefficients: Array, scores: bool) -> Iterator[Array]:
        @np.errstate(all="ignore")
        def part(stays: Stays) -> Array:
            weights, hazards = self._each(stays, coefficients)
            if scores:
                found = self._scores(len(weights), hazards)
            else:
                found = np.zeros((len(weights), 1))
                for own in hazards:
                    found[own.hazard.stays, 0] += np.where(
                        np.isnan(own.values), -np.inf, own.values
                    )
            found = np.where(weights[:, None] > 0, found * weights[:, None], 0.0)
            return np.add.reduceat(found, np.flatnonzero(self._data.rows.first[stays.ends - 1]))

        return self._stays.map(part)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        return np.concatenate(list(self._by_subjects(coefficients, False)))[:, 0]

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows, a run of subjects at a time."""
        return self._by_subjects(coefficients, True)

    def compiled(self) -> Compiled:
        """Return what the Op calls."""
        return Compiled(self.evaluate, [()])

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""

        @np.errstate(all="ignore")
        def part(stays: Stays) -> float:
            return sum(own.spikes() for own in self._each(stays, coefficients)[1])

        return sum(self._stays.map(part))

    def runaway(self, coefficients: Array) -> list[str]:
        """Name nothing, since dates can measure any short stay."""
        return []

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return {"Grid": "automatic, Gauss rules for the cumulative hazards"}
