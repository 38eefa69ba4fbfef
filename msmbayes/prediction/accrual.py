"""Discounted moves, and time in states, by the time since the start or since the last move.

It asks a process only for probabilities, hazards and single stays, so it serves every model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msmbayes._limits import MAX_PREDICTION_STEPS
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.prediction.protocol import (
    DURATION,
    ENTRIES,
    OUTFLOW,
    PROBABILITY,
    ROUNDING,
    TIME,
    Cases,
    Process,
    Query,
    clocks_of,
    remembering,
)
from msmbayes.terms.grid import Spans, ranks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# What halving a panel may change, as a share of the total; with durations, their own error shows.
_TOLERANCE, _DURATION_TOLERANCE = 1e-6, 1e-4
_MAX_SPLITS, _MAX_DOUBLINGS, _BATCH_SIZE = 14, 13, 3_000_000
# A lifetime ends when this share is left: in a pilot of the first draws, and in all.
_PILOT, _DIED_OUT, _NEARLY = 16, 1e-9, 1e-6


@dataclass(frozen=True)
class _Panels(Spans):
    """Spans of cases' futures, each with how many times the usual error it may have."""

    slack: Array


@dataclass
class Accrual:
    """Integrals over the future of some cases, from a query's origins and at its discount."""

    process: Process
    query: Query
    accurate: bool = field(default=True, init=False)

    def follow(self, coefficients: Array, cases: Cases, query: Query, ends: Array | None) -> Array:
        """Ask the process, and remember if it missed its tolerance."""
        values, met = self.process.follow(coefficients, cases, query, ends)
        self.accurate &= met
        return values

    def _left(self, coefficients: Array, cases: Cases, ends: Array) -> Array:
        """Return (case, end): roughly, the largest discounted share that is still alive."""
        living = tuple(np.flatnonzero(self.process.graph.living).tolist())
        query = Query(PROBABILITY, self.query.origins, living)
        rough = replace(cases, slack=np.full(len(cases), 1e3))
        alive = self.process.follow(coefficients, rough, query, ends)[0].sum(axis=-1)
        return alive.max(axis=(0, 3)) * np.exp(-self.query.discount * ends)

    def horizon(self, coefficients: Array, cases: Cases) -> tuple[Array, bool]:
        """Return (case, 1) times by which nobody is left, and whether there are such."""
        process, span = self.process, self.process.design.variables[self.process.time]
        most = 6 if process.step else 10 if process.reads_duration else _MAX_DOUBLINGS
        ends = np.full((len(cases), 1), (span.high - span.low) / 2)
        last, pilot = ends * 2.0 ** (most + self.query.patience), coefficients[:_PILOT]

        def extended(rows: Array, ends: Array, floor: float) -> tuple[Array, Array]:
            while ((left := self._left(rows, cases, ends) > floor) & (ends < last)).any():
                ends = np.minimum(ends * (1 + left), last)
            return ends, left

        # Hazards long after the last death are the dearest, so the horizon is trimmed.
        tried = extended(pilot, ends, _DIED_OUT)[0] * np.linspace(0.5, 1, 6)[1:]
        needed = (self._left(pilot, cases, tried[:, :-1]) > _DIED_OUT).sum(axis=1, keepdims=True)
        ends, left = extended(coefficients, np.take_along_axis(tried, needed, 1), _NEARLY)
        return ends, not left.any()

    def _rule(self, spans: Spans) -> tuple[Array, Array, Array]:
        """Return (span, node): when rates are taken, when their moves happen, and weights."""
        low, length = spans.low[:, None], (spans.high - spans.low)[:, None]
        if self.process.step is not None:
            return low, low + length, length
        # Crowding the first nodes towards the start removes any pole that a hazard has there.
        poles = any(basis.pole is not None for basis in self.process.design.bases)
        power = np.where((low == 0) & bool(poles or self.process.reads_duration), 4, 1)
        times = low + length * _NODES**power
        return times, times, length * _WEIGHTS * power * _NODES ** (power - 1)

    def _flows(self, coefficients: Array, cases: Cases, spans: _Panels, edges: Array) -> Array:
        """Return (draw, span, node, origin, edge): the discounted moves that each node counts."""
        process, (at, dated, weights) = self.process, self._rule(spans)
        if process.reads_duration:
            # Its cost is quadratic in the times, and far tails would set the accuracy of all.
            cases = replace(cases.take(spans.row), slack=spans.slack)
            spans = replace(spans, row=np.arange(len(at)))
        counts = np.bincount(spans.row, minlength=len(cases))
        rank, times = ranks(counts)[1], np.full((len(cases), counts.max(), at.shape[1]), at.max())
        times[spans.row, rank] = at
        times = times.reshape(len(cases), -1)
        timed, sources = remembering(process)[edges], process.graph.edges[edges, 0]
        found = np.empty((len(coefficients), *times.shape, len(self.query.origins), len(edges)))
        if not timed.all():
            states, place = np.unique(sources[~timed], return_inverse=True)
            query = Query(PROBABILITY, self.query.origins, tuple(states.tolist()))
            shares = self.follow(coefficients, cases, query, times)[..., place]
            plain = cases.assign(**{DURATION: 1.0}) if process.reads_duration else cases
            hazards = process.hazards(coefficients, plain, times + ROUNDING * (process.step or 0))
            # Long after the last death, a hazard can overflow.
            found[..., ~timed] = shares * np.minimum(hazards[..., None, edges[~timed]], 1e100)
        if timed.any():
            query = Query(OUTFLOW, self.query.origins, tuple(edges[timed].tolist()))
            found[..., timed] = self.follow(coefficients, cases, query, times)
        found = found.reshape(len(found), len(cases), -1, at.shape[1], *found.shape[3:])
        worth = weights * np.exp(-self.query.discount * dated)
        return found[:, spans.row, rank] * worth[..., None, None]

    def panels(self, estimate: Array, cases: Cases, marks: Array, edges: Array) -> _Panels:
        """Cut each case's future at its marks and where hazards jump, and then as needed."""
        process, frame, ends = self.process, cases.periods[0], marks.max(axis=1)
        if (step := process.step) is not None:
            if ends.max() / step > MAX_PREDICTION_STEPS / 100:
                raise PredictionError(
                    f"Amounts at moves or by duration take at most {MAX_PREDICTION_STEPS // 100:,} "
                    f"steps, and this needs {ends.max() / step:,.0f}. Give an earlier end."
                )
            case, rank = ranks(np.maximum(np.floor(ends / step + ROUNDING), 1).astype(np.int64))
            return _Panels(case, rank * step, (rank + 1) * step, np.ones(len(case)))
        span = process.design.variables[process.time]
        whole, marks = span.high - span.low, np.sort(np.column_stack([0 * ends, marks]), axis=1)
        marks[:, -1] = np.maximum(ends, 1e-9 * whole)
        case, place = np.nonzero(np.diff(marks, axis=1) > 0)
        spans = Spans(case, marks[case, place], marks[case, place + 1])
        spans = spans.cut(0 * ends, whole / 2 * 2.0 ** np.arange(60))
        spans = spans.cut_at_steps(process.design, frame)
        if len(cases.changes):
            spans = spans.cut(frame[process.time].to_numpy(), cases.changes)
        tolerance = _DURATION_TOLERANCE if process.reads_duration else _TOLERANCE
        slack = np.ones(len(cases)) if cases.slack is None else cases.slack
        for split in range(_MAX_SPLITS + 1):
            middle = np.where(spans.low == 0, spans.high / 4, spans.middle)
            bounds = np.column_stack([spans.low, middle, spans.high])
            halves = Spans(spans.row.repeat(2), bounds[:, :2].ravel(), bounds[:, 1:].ravel())
            low, high = (np.column_stack([bounds[:, i], bounds[:, i : i + 2]]) for i in (0, 1))
            high[:, 0] = spans.high
            both = _Panels(spans.row.repeat(3), low.ravel(), high.ravel(), np.full(low.size, 1e6))
            found = self._flows(estimate, cases, both, edges)[0].sum(axis=1)
            found = found.reshape(len(bounds), 3, -1)
            fine = found[:, 1:].sum(axis=1)
            totals = np.add.reduceat(fine, np.searchsorted(spans.row, np.arange(len(cases))))
            allowed = (tolerance * slack[:, None] * totals + 1e-12)[spans.row]
            rough = (np.abs(found[:, 0] - fine) > allowed).any(axis=1)
            if not rough.any() or split == _MAX_SPLITS:
                break
            kept = np.column_stack([np.ones(len(rough), dtype=bool), rough]).ravel()
            highs = np.where(rough.repeat(2), halves.high, spans.high.repeat(2))
            spans = Spans(halves.row[kept], halves.low[kept], highs[kept])
        self.accurate &= not rough.any()
        shares = (fine / (totals[spans.row] + 1e-12)).max(axis=1)
        return _Panels(spans.row, spans.low, spans.high, slack[spans.row] / (shares + 1e-7))

    def _batches(self, draws: int, spans: _Panels, width: int) -> Iterator[tuple[Array, _Panels]]:
        """Divide the cases, each with its spans, so that a batch holds few enough numbers."""
        counts = np.bincount(spans.row)
        size = draws * int(counts.max()) * len(_NODES) * len(self.query.origins) * width
        for first in range(0, len(counts), batch := max(_BATCH_SIZE // size, 1)):
            own = (spans.row >= first) & (spans.row < first + batch)
            part = spans.row[own] - first, spans.low[own], spans.high[own], spans.slack[own]
            yield np.arange(first, min(first + batch, len(counts))), _Panels(*part)

    def moves(self, coefficients: Array, cases: Cases, edges: Array, marks: Array) -> Array:
        """Return (draw, case, mark, origin, edge): the discounted moves up to each mark."""
        spans, parts = self.panels(coefficients[:1], cases, marks, edges), []
        for which, own in self._batches(len(coefficients), spans, len(self.process.graph.edges)):
            found = self._flows(coefficients, cases.take(which), own, edges).sum(axis=2)
            slack = 1e-9 * (own.high - own.low) + ROUNDING * (self.process.step or 0)
            before = (own.high - slack)[:, None] <= marks[which][own.row]
            mine = (own.row[:, None] == np.arange(len(which)))[..., None] & before[:, None]
            parts.append(np.moveaxis(np.tensordot(found, 1.0 * mine, (1, 0)), (3, 4), (1, 2)))
        return np.concatenate(parts, axis=1)

    def _stay(
        self, coefficients: Array, cases: Cases, state: int, target: int | None, lengths: Array
    ) -> Array:
        """Return (draw, case, length): one stay's discounted time, or its move to a target."""
        rate, step = self.query.discount, self.process.step
        query = Query(TIME, (state,), (state,), one_move=True, discount=rate)
        if target is None:
            return self.follow(coefficients, cases, query, lengths)[..., 0, 0]
        query = replace(query, measure=ENTRIES, states=(target,))
        if step is not None:  # a move is dated at the end of its step
            whole = step * np.floor(lengths / step + ROUNDING)
            return self.follow(coefficients, cases, query, whole)[..., 0, 0] * np.exp(-rate * step)
        # By parts, since not every process discounts its moves.
        shares = np.append(_NODES**2, 1) if rate else np.ones(1)
        times = lengths[..., None] * shares
        moved = self.follow(
            coefficients, cases, replace(query, discount=0.0), times.reshape(len(cases), -1)
        ).reshape(len(coefficients), *times.shape) * np.exp(-rate * times)
        earlier = moved[..., :-1] @ (2 * _NODES * _WEIGHTS) if rate else 0.0
        return moved[..., -1] + rate * lengths * earlier

    def early_in_stay(
        self,
        coefficients: Array,
        cases: Cases,
        state: int,
        target: int | None,
        cuts: Sequence[float],
        ends: Array,
        spent: Array,
    ) -> Array:
        """Return (draw, case, end, cut, origin): what accrues before a stay has lasted each cut.

        That is its time, or its moves to a target. Each entry opens a new stay, and whoever starts
        in the state has ``spent`` some of theirs.
        """
        process, origins = self.process, self.query.origins
        found = np.zeros((len(coefficients), *ends.shape, len(cuts), len(origins)))
        if state in origins:
            lengths = np.clip(cuts - spent[:, None, None], 0, ends[..., None])
            first = self._stay(coefficients, cases, state, target, lengths.reshape(len(cases), -1))
            found[..., origins.index(state)] = first.reshape(found.shape[:-1])
        if not len(edges := np.flatnonzero(process.graph.edges[:, 1] == state)):
            return found
        marks = np.maximum(ends[..., None] - np.append(0, cuts), 0).reshape(len(cases), -1)
        spans = self.panels(coefficients[:1], cases, marks, edges)
        for which, own in self._batches(len(coefficients), spans, 7 * found[0, 0].size):
            entries = self._flows(coefficients, cases.take(which), own, edges).sum(axis=-1)
            when = self._rule(own)[1]
            case, when = which[own.row].repeat(when.shape[1]), when.ravel()
            entries = entries.reshape(len(entries), len(when), -1)
            # Entries that nobody lives to make are most of a long horizon.
            used = np.flatnonzero(entries.max(axis=(0, 2)) > 1e-11)
            if not len(used):
                continue
            case, when = case[used], when[used]
            later = cases.take(case).moved(clocks_of(process), when)
            later = later.assign(**{DURATION: 0.0}) if process.reads_duration else later
            lengths = np.clip((ends[case] - when[:, None])[..., None], 0, cuts)
            distinct, place = np.unique(lengths.reshape(len(case), -1), axis=1, return_inverse=True)
            stays = self._stay(coefficients, later, state, target, distinct)[..., place.ravel()]
            for one in np.unique(case):
                mine = case == one
                total = stays[:, mine].swapaxes(1, 2) @ entries[:, used[mine]]
                found[:, one] += total.reshape(found[:, one].shape)
        return found
