"""Solving the Kolmogorov equations for many draws, to a tolerance or by a stated rule."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_STEPS
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.propagate import CURVE, MAX_FLUX, propagate
from msmbayes.models.markov.systems import System
from msmbayes.prediction.protocol import ENTRY_TIMES, NOTHING, TIME, Cases, Query
from msmbayes.terms.design import Design
from msmbayes.terms.grid import Pieces, Spans, coarsest_step, ranks, smooth_steps

# What halving the steps may still change: the estimate, and nine in ten of a pilot of draws.
_TOLERANCE, _DRAW_TOLERANCE = 1e-6, 1e-4
_MAX_HALVINGS = 8
# The horizon starts at half the data's time range, and doubles at most this many times.
_MAX_DOUBLINGS = 13
# Draws times starting states times transitions times pieces: about a fortieth of a second.
_WORK_AT_ONCE, _SECONDS_AT_ONCE = 8_000_000, 0.05


class _Plan(NamedTuple):
    """The arguments of `propagate` that say which pieces to go through."""

    paired: bool
    offsets: Array
    design: Array
    lengths: Array
    records: Array
    weights: Array


@dataclass
class Solver:
    """Carries some cases forward, in one stretch of time after another."""

    design: Design
    time: str
    system: System
    query: Query
    cases: Cases
    lanes: Array
    accurate: bool = field(default=True, init=False)

    def __post_init__(self) -> None:
        starts = np.eye(len(self.system.active))[list(self.query.origins), :, None]
        shape = (len(self.cases), len(self.lanes), *starts.shape[:2], LANES)
        self._vectors = np.broadcast_to(starts, shape).copy()
        self._starts = self.cases.periods[0][self.time].to_numpy()

    def until(self, ends: Array, begin: Array | float = 0.0) -> Array:
        """Go on to each of the sorted ``ends`` (case, end); return (case, end, block, …, lane)."""
        count, legs = ends.shape
        low = np.column_stack([np.full(count, begin), ends[:, :-1]])
        spans = Spans(np.arange(ends.size), low.ravel(), ends.ravel())
        if self.query.step is not None:
            plan = self._by_rule(spans, legs)
        elif self.design.smooth or self.query.measure == ENTRY_TIMES:
            plan = self._to_tolerance(spans, legs)
        else:
            spans, _ = self._cut(spans, spans.row // legs)
            plan = self._plan(Pieces.constant(spans, spans.middle), legs)
        first: Array | float = 0.0
        if self.query.step and self.system.summed and self.query.rule == "simpson":
            weight = np.minimum(ends[:, 0] - begin, self.query.step) / 6  # of the first point
            first = np.einsum("c,c...->c...", weight, self._vectors)[:, None]
        out = self._run(plan, self._vectors, legs) + first
        return out[..., self.system.outputs, :] * self.system.scale

    def for_ever(self) -> Array:
        """Go on until nobody is left; a result that is still growing at the horizon is ∞."""
        span = self.design.variables[self.time]
        first = (span.high - span.low) / 2
        if (step := self.query.step) is not None:
            first = step * np.ceil(first / step)
        begin, total = 0.0, np.zeros(1)
        for doubling in range(_MAX_DOUBLINGS + 1 + self.query.patience):
            end = first * 2**doubling
            found = self.until(np.full((len(self.cases), 1), end), begin)
            gain = found if self.system.summed else found - total
            begin, total = end, total + gain
            left = np.einsum("cbrsl,s->cbrl", self._vectors, self.system.active)
            if not (left > self.system.floor).any():
                return total
            if step is not None and 2 * end / step > MAX_PREDICTION_STEPS / 50 and doubling > 3:
                break
        return np.where(gain > _TOLERANCE * self._scale(total) + NOTHING, np.inf, total)

    def _scale(self, meters: Array) -> Array:
        """Return what a change in the meters (…, state, lane) is judged against."""
        return meters if self.query.apart else meters.sum(axis=-2, keepdims=True)

    def _cut(self, spans: Spans, case: Array) -> tuple[Spans, pd.DataFrame]:
        """Split where covariates change or hazards step; also return each span's starting row."""
        frame = self.cases.periods[0].take(case)
        if len(self.cases.changes):
            spans = spans.cut(frame[self.time].to_numpy(), self.cases.changes)
        return spans.cut_at_steps(self.design, frame), frame

    def _plan(self, pieces: Pieces, legs: int, weights: Array | None = None) -> _Plan:
        case = pieces.row // legs
        frame, rows = self.cases.rows(case, self._starts[case] + pieces.inside)
        matrix = self.design.matrix(frame, rows, pieces.at, pieces.inside)
        matrix = np.column_stack([matrix, np.log(np.maximum(pieces.at, 1e-200))])
        matrix[pieces.length == 0] = 0.0
        require_defined(self.design, matrix[:, :-1])
        if weights is None:
            weights = (np.diff(pieces.row, append=-1) != 0).astype(float)
        offsets = np.searchsorted(case, np.arange(len(self.cases) + 1))
        matrix = np.ascontiguousarray(matrix)
        return _Plan(pieces.paired, offsets, matrix, pieces.length, pieces.row, weights)

    def _run(self, plan: _Plan, vectors: Array, legs: int) -> Array:
        system = self.system
        out = np.zeros((len(self.cases) * legs, *vectors.shape[1:]))
        # Python sees Ctrl-C only between calls. Stiff pieces cost a hundred times more than others,
        # so the number in a call follows the clock; the results do not depend on it.
        work = vectors[0].size * system.edges.shape[0] // system.active.size
        most = max(_WORK_AT_ONCE // (2 * work * (1 + 8 * len(self.design.curves))), 1)
        first, pairs = 0, max(most // 64, 1)
        while first < len(plan.lengths):
            stop, began = first + 2 * pairs, time.monotonic()
            low, high = np.searchsorted(plan.offsets, [first + 1, stop])
            propagate(
                system.edges,
                system.wiring,
                self.lanes,
                system.active,
                system.floor,
                *plan._replace(offsets=np.clip(plan.offsets[low - 1 : high + 1], first, stop)),
                self._curves(plan.design[first:stop], vectors.shape[1]),
                vectors[low - 1 : high],
                out,
            )
            quick = time.monotonic() - began < _SECONDS_AT_ONCE
            first, pairs = stop, min(2 * pairs, most) if quick else max(pairs // 2, 1)
        return out.reshape(len(self.cases), legs, *out.shape[1:])

    def _curves(self, matrix: Array, blocks: int) -> Array:
        """Return the parametric log hazards, as (piece, curve, block, lane)."""
        found = np.empty((len(matrix), len(self.design.curves), blocks, LANES))
        draws = self.lanes[:blocks].transpose(0, 2, 1).reshape(blocks * LANES, -1)
        for j, curve in enumerate(self.design.curves):  # people often share their values
            own, place = np.unique(matrix[:, curve.columns], axis=0, return_inverse=True)
            found[:, j] = curve.values(own, draws)[place.ravel()].reshape(-1, blocks, LANES)
        return found

    def _to_tolerance(self, spans: Spans, legs: int) -> _Plan:
        """Halve fourth-order steps until the first block of draws stops changing."""
        spans, frame = self._cut(spans, spans.row // legs)
        step = np.maximum(coarsest_step(self.design, self.time), spans.high / 16)
        outputs, last = self.system.outputs, None
        matter = np.union1d(outputs, np.flatnonzero(self.system.active))
        # Under vast hazards a stay is over in an instant, whose length no grid can tell.
        least = 1e-6 * step.min() / self.system.scale if self.query.measure == TIME else 1e-300
        for level in range(_MAX_HALVINGS + 1):
            steps = smooth_steps(self.design, frame, spans, step, level)
            plan = self._plan(Pieces.halves(steps), legs)
            found = self._run(plan, self._vectors[:, :1].copy(), legs)
            if last is not None:
                change = np.abs(found - last)
                if self.system.scale != 1:  # meters are judged against their own total
                    change[..., outputs, :] /= self._scale(found[..., outputs, :]) + least
                # What the halving changed is about fifteen times the error that remains.
                error = change[..., matter, :].max(axis=(1, 2, 3, 4)) / 10
                error /= 1 if self.cases.slack is None else self.cases.slack[:, None]
                if _small(error * ~self._instant(plan)):
                    self.accurate &= _small(error)
                    return plan
            last = found
        self.accurate = False
        return plan

    def _instant(self, plan: _Plan) -> Array:
        """Mark (case, lane) that begin with a hazard beyond the kernel, which no halving cures."""
        first, (edge, column, coefficient) = plan.offsets[:-1], self.system.wiring.T
        terms = plan.design[first][:, column, None] * self.lanes[0, coefficient]
        bent = coefficient == CURVE
        terms[:, bent] = self._curves(plan.design[first], 1)[:, column[bent], 0]
        logs = np.add.reduceat(terms, np.flatnonzero(opens_run(edge)), axis=1).max(axis=1)
        return logs + np.log(plan.lengths[first, None] + 1e-300) > np.log(MAX_FLUX)

    def _by_rule(self, spans: Spans, legs: int) -> _Plan:
        """Take steps of the user's length. There is one leg for each case."""
        step, rule = self.query.step, self.query.rule
        assert step is not None and legs == 1
        counts = np.maximum(np.ceil((spans.high - spans.low) / step - 1e-9), 1)
        if counts.max() > MAX_PREDICTION_STEPS:
            raise PredictionError(
                f"step={step:g} needs more than {MAX_PREDICTION_STEPS:,} steps. Use a longer one, "
                "or leave it out for a converged result."
            )
        case, rank = ranks(counts.astype(np.int64))
        low = spans.low[case] + rank * step
        width = np.minimum(low + step, spans.high[case]) - low
        following = np.where(rank == counts[case] - 1, 0.0, np.roll(width, -1))
        if rule == "step" or not self.system.summed:
            marks, shares = width[:, None] * [0, 1], width[:, None]
        else:
            marks = width[:, None] * [0, 0.5, 1]
            shares = np.column_stack(
                [width, 0 * width]
                if rule == "midpoint"
                else [4 * width / 6, (width + following) / 6]
            )
        parts = shares.shape[1]
        marks += low[:, None]
        whole = Spans(np.arange(shares.size), marks[:, :-1].ravel(), marks[:, 1:].ravel())
        cut, _ = self._cut(whole, case.repeat(parts))
        part, cut = cut.row, Spans(case[cut.row // parts], cut.low, cut.high)
        ends_part = np.diff(part, append=-1) != 0
        weights = shares.ravel()[part] * ends_part
        if rule == "simpson":
            pieces, weights = Pieces.halves(cut), np.column_stack([0 * weights, weights]).ravel()
        else:
            at = low + width * (0.5 if rule == "midpoint" else 0.0)
            pieces = Pieces.constant(cut, at[part // parts])
        return self._plan(pieces, legs, weights if self.system.summed else None)


def _small(error: Array) -> bool:
    """Tell whether errors (case, lane) meet the tolerances."""
    worst = error.max(axis=0)
    return bool(worst[0] <= _TOLERANCE and np.quantile(worst, 0.9) <= _DRAW_TOLERANCE)


def require_defined(design: Design, matrix: Array) -> None:
    """Refuse a design matrix that is not finite."""
    if (label := design.undefined(matrix)) is None:
        return
    name = design.pole_of(label)
    raise PredictionError(
        f"{name} is defined only after its origin, where its hazard is zero or infinite. Begin "
        "a little later; rule='step' also evaluates hazards at the start."
        if name
        else f"The term {label!r} is not a finite number for these times and covariates."
    )
