"""Laying out a course for the cohorts' kernel: its cells, their cohorts, and the design at each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msmbayes._limits import MAX_COHORT_CELLS
from msmbayes._messages import quoted
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.kernels.cohorts import FLOW, JUMP, PASS, PROBE, START, Lattice
from msmbayes.models.semi_markov.course import Course, later
from msmbayes.prediction.protocol import DURATION
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Spans, coarsest_step, ranks, smooth_steps

# Cells shrink to these shares of a step next to a known entry or a dated move, if hazards have a
# pole. Far from time zero they may be this share of their distance.
_GRADES, _GROWTH = 0.25 ** np.arange(3, 0, -1), 1 / 6
_TINY = 1e-100


def has_pole(assignments: Sequence[Assignment]) -> bool:
    """Tell whether any term may be a power of the duration, which is not smooth at zero."""
    factors = (
        expr for a in assignments for expr, names in a.syntax.uses.items() if DURATION in names
    )
    curves = {expr for a in assignments for expr in a.syntax.parametric}
    return any(expr in curves or re.search(r"weibull\(|log\w*\(", expr) for expr in factors)


class Cells(NamedTuple):
    """Cells in order, each leading up to a row of the course."""

    row: Array
    kind: Array
    low: Array  # since the row before
    high: Array
    alive: Array  # (cell, state) whether those who are there go on through it
    born: Array  # (cell, state)


class Cohorts(NamedTuple):
    """For each cell and state, the cohorts that come into it, numbered within the state."""

    first: Array
    stop: Array
    counts: Array  # of its slots


@dataclass(frozen=True)
class Plan:
    """What the lattices of one model share."""

    graph: Graph
    design: Design
    time: str

    @cached_property
    def _timed(self) -> Array:
        """Marks the links whose columns read the duration."""
        return np.isin(self.design.links[:, 1], self.design.columns_using(DURATION))

    @cached_property
    def transitions(self) -> Array:
        """Those whose hazards depend on the duration."""
        return np.unique(self.design.links[self._timed, 0])

    @cached_property
    def remembers(self) -> Array:
        """Marks the states that they leave."""
        return np.isin(np.arange(len(self.graph.states)), self.graph.edges[self.transitions, 0])

    @cached_property
    def _columns(self) -> Array:
        return np.unique(self.design.links[self._timed, 1])

    @cached_property
    def order(self) -> Array:
        """The design's predictors as the kernel wants them: by their source, backgrounds too."""
        return np.argsort(self.design.owners, kind="stable")

    @cached_property
    def _breaks(self) -> Array:
        """The durations between which a hazard changes much faster than between others."""
        own = (basis.breaks for basis in self.design.bases if basis.variable == DURATION)
        return np.unique(np.concatenate([np.empty(0), *own]))

    def tangent(self, lattice: Lattice, coefficients: Array, slopes: bool = True) -> Lattice:
        """Put the tangents of any parametric hazards in their place, integrated over each slot."""
        if not (design := self.design).curves:
            return lattice
        by_cell, by_point, widths = lattice.by_cell, lattice.by_point, lattice.spans[:, 1]
        if any(curve.basis.variable != DURATION for curve in design.curves):
            by_cell = design.tangent(by_cell, coefficients, None, None, slopes)
        by_point = design.tangent(by_point, coefficients, self._columns, widths, slopes)
        return lattice._replace(by_cell=by_cell, by_point=by_point)

    @property
    def step(self) -> float:
        """The longest cell before any halving."""
        return coarsest_step(self.design, self.time)

    @cached_property
    def _has_pole(self) -> bool:
        return has_pole(self.design.assignments)

    @cached_property
    def closed_form(self) -> bool:
        """Whether one cell integrates every hazard exactly: each is steps, or a Weibull's power."""
        bases = self.design.bases
        powers = all(
            b.steps or (b.variable == DURATION and b.pole == 0 and not b.knots) for b in bases
        )
        return powers and not self.design.plain_in_time and not self.design.curves

    def cells(self, course: Course, level: int, probe: bool = False) -> Cells:
        """Cut each interval into cells, each of which is halved ``level`` times."""
        design, step, first = self.design, self.step, opens_run(course.subject)
        during, arrives = course.passable(self.graph)
        probed = (course.action == PASS) & probe
        rows = np.flatnonzero(~first & (np.diff(course.time, prepend=0) > 0))
        starts, lengths = course.time[rows - 1], course.time[rows] - course.time[rows - 1]
        # Steps and poles in the duration fall elsewhere for each cohort, so they cut no cell.
        frame = course.frame.iloc[rows - 1].assign(**{DURATION: 1e30})
        spans = Spans(np.arange(len(rows)), 0 * lengths, lengths).cut_at_steps(design, frame)
        busy, distant = arrives[rows].any(axis=1), course.distant[rows]
        never = 1e300
        marks = step / _GROWTH * 2.0 ** np.arange(60)
        spans = spans.cut(np.where(distant, starts, never), np.append(-marks[::-1], marks))
        predicted = course.action[rows] == PASS
        fresh = (
            (course.dated | (first & (course.spent < step / 4)))[rows - 1] & busy & self._has_pole
        )
        spans = spans.cut(np.where(predicted, starts, np.where(fresh, 0, never)), step * _GRADES)
        if len(self._breaks):  # where the time of entry is known
            began = np.maximum.accumulate(np.arange(len(first)) * (first | course.dated))[rows - 1]
            spent = starts - course.time[began] + course.spent[began] * first[began]
            spans = spans.cut(spent, self._breaks)
        ending = (course.dated | probed)[rows] & (arrives[rows] @ self.remembers) & self._has_pole
        spans = spans.cut(np.where(ending, -lengths, never), -step * _GRADES[::-1])
        nearest = np.minimum(*(np.abs(starts[spans.row] + end) for end in (spans.low, spans.high)))
        longest = np.maximum(step, nearest * _GROWTH * distant[spans.row])
        simple = (~busy & ~predicted & self.closed_form)[spans.row]
        kept = Spans(spans.row[simple], spans.low[simple], spans.high[simple])
        rest = Spans(spans.row[~simple], spans.low[~simple], spans.high[~simple])
        rest = smooth_steps(design, frame, rest, longest[~simple], level)

        special = np.flatnonzero(first | course.dated | probed)
        row = np.concatenate([rows[kept.row], rows[rest.row], special])
        at = np.where(first, 0.0, np.diff(course.time, prepend=0))[special]
        low, high = (
            np.concatenate([kept_end, end, at])
            for kept_end, end in ((kept.low, rest.low), (kept.high, rest.high))
        )
        kind = np.where(first, START, np.where(course.dated, JUMP, PROBE))[special]
        kind = np.append(np.full(len(row) - len(kind), FLOW), kind)
        order = np.lexsort((low, kind != FLOW, row))
        row, kind = row[order], kind[order, None]
        landing = course.possible & (first[:, None] | during @ (self.graph.distances == 1))
        born = np.where(kind == FLOW, arrives[row], landing[row] & (kind != PROBE))
        return Cells(row, kind[:, 0], low[order], high[order], during[row], born)

    def cohorts(self, course: Course, cells: Cells) -> Cohorts:
        """Find the cohorts that each cell holds."""
        stop = np.cumsum(cells.born, axis=0) - cells.born
        closes = np.append(cells.row[1:] != cells.row[:-1], True)[:, None]
        excluded = np.roll(closes & ~course.possible[cells.row], 1, axis=0) | ~cells.alive
        emptied = np.roll(~cells.alive | (cells.kind == JUMP)[:, None], 1, axis=0)
        first = np.maximum.accumulate(np.where(excluded, stop, np.roll(stop, 1, axis=0) * emptied))
        counts = np.where(self.remembers, stop - first, stop > first) + cells.born
        return Cohorts(first, stop, counts)

    def sizes(self, course: Course, level: int) -> Array:
        """Count each subject's slots."""
        cells = self.cells(course, level)
        subject = course.subject[cells.row] - course.subject[0]
        return np.bincount(subject, self.cohorts(course, cells).counts.sum(axis=1))

    def births(self, course: Course, cells: Cells, cohorts: Cohorts) -> tuple[Array, ...]:
        """Return each slot's cell, state and cohort, and the times between which it was born."""
        place, rank = ranks(cohorts.counts.ravel())
        cell, state = np.divmod(place, cells.born.shape[1])
        cohort = (cohorts.stop + cells.born - cohorts.counts).ravel()[place] + rank
        totals = cells.born.sum(axis=0)
        birth = np.nonzero(cells.born.T)[1][(np.cumsum(totals) - totals)[state] + cohort]
        begins = np.where(
            cells.kind == START,
            course.time[cells.row] - course.spent[cells.row],
            course.time[cells.row - 1],
        )
        return cell, state, cohort, (begins + cells.low)[birth], (cells.high - cells.low)[birth]

    def lay_out(self, course: Course, level: int, probe: bool = False) -> Lattice:
        """Build the kernel's arguments, with rows and subjects counted from the course's first."""
        cells = self.cells(course, level, probe)
        cohorts = self.cohorts(course, cells)
        if (size := cohorts.counts.sum()) > MAX_COHORT_CELLS:
            raise ModelError(
                f"Following every time of entry into a state would take {size:,} pairs of cells "
                f"for one subject; the limit is {MAX_COHORT_CELLS:,}. They grow as the square of "
                "the visits, or of the times asked for. Use fewer of those."
            )
        cell, state, cohort, born_at, born_within = self.births(course, cells, cohorts)
        slots = np.append(0, np.cumsum(cohorts.counts))
        following = np.minimum(cell + 1, len(cells.row) - 1) * len(self.remembers) + state
        rank = cohort - cohorts.first.ravel()[following]
        onward = np.where(
            (rank >= 0) & (cell < len(cells.row) - 1),
            slots[following] + rank * self.remembers[state],
            -1,
        )

        widths, begins = cells.high - cells.low, course.time[cells.row - 1] + cells.low
        flowing, new = (cells.kind == FLOW)[cell], cohort == cohorts.stop[cell, state]
        weights = np.where(flowing, widths[cell] / (1 + new), 1.0 * ~new)
        # The durations in a slot: those of its middle birth or, at a move, of all its births.
        lowest = np.maximum(begins[cell] - born_at - born_within / (1 + flowing), 0) * ~new
        ranges = np.where(flowing, weights, born_within)
        idle = ~self.remembers[state] | (weights == 0)
        lowest[idle], ranges[idle] = self.step, 0.0
        points = Spans(np.arange(len(cell)), 0 * ranges, ranges)
        for basis in self.design.bases:
            if basis.variable == DURATION and basis.steps:
                points = points.cut(lowest, basis.steps)
        if count := len(self._breaks):  # halved with the cells, or their error would go unseen
            places = np.linspace(0, count - 1, ((count - 1) << level) + 1)
            points = points.cut(lowest, np.interp(places, np.arange(count), self._breaks))
        slot, lengths = points.row, points.high - points.low
        middles = lowest[slot] + points.middle
        shares = np.divide(lengths, ranges[slot], out=np.ones(len(slot)), where=ranges[slot] > 0)
        spans = np.column_stack([weights[slot] * shares, lengths / np.maximum(middles, 1e-300)])
        by_cell, powers, by_point = self._designs(
            course, cells, cell[slot], middles, spans[:, 0] > 0
        )

        wiring, count = self.design.links.copy(), len(self.order)
        wiring[:, 0], edges = (
            np.argsort(self.order)[wiring[:, 0]],
            self.graph.edges[self.design.owners[self.order]],
        )
        columns = np.where(self._timed, np.searchsorted(self._columns, wiring[:, 1]), wiring[:, 1])
        keys = 2 * wiring[:, 0] + self._timed
        poled = wiring[self._timed, 0][powers[:, columns[self._timed]].any(axis=0)]
        return Lattice(
            edges=edges,
            exits=np.searchsorted(edges[:, 0], np.arange(len(self.remembers) + 1)),
            links=np.column_stack([columns, wiring[:, 2]])[np.argsort(keys, kind="stable")],
            bounds=np.searchsorted(np.sort(keys), np.arange(2 * count + 1)),
            poles=np.isin(np.arange(count), poled),
            cells=np.append(np.flatnonzero(cells.kind == START), len(cells.row)),
            kinds=cells.kind,
            rows=cells.row,
            actions=np.array(course.action, dtype=np.int64),
            times=np.column_stack([widths, begins + widths / 2]),
            by_cell=by_cell,
            powers=powers,
            slots=slots,
            born=np.ascontiguousarray(cells.born),
            onward=onward.astype(np.int32),
            points=np.searchsorted(slot, np.arange(len(cell) + 1)).astype(np.int32),
            spans=spans,
            by_point=by_point,
        )

    def _designs(
        self, course: Course, cells: Cells, cell: Array, durations: Array, used: Array
    ) -> tuple[Array, Array, Array]:
        """Return the design at each cell, its powers of duration, and its part at each point."""
        design, start = self.design, cells.kind == START
        rows = np.where(start, cells.row, cells.row - 1)
        frame = later(course.frame.iloc[rows], design.advancing, (cells.low + cells.high) / 2)
        # A dated move that falls on a step has the hazard from before it.
        just = -1e-12 * (self.step + np.abs(frame[self.time].to_numpy())) * (cells.kind == JUMP)

        def matrix(at: Array, duration: Array | float, only: Any = self._columns) -> Array:
            own = frame.iloc[at].assign(**{DURATION: duration})
            with np.errstate(all="ignore"):
                return design.matrix(own, None, 0.0, just[at], only)

        every = np.arange(len(rows))
        by_cell, by_point = matrix(every, self.step, None), matrix(cell, durations)
        by_cell[start], by_point[~used] = 0.0, 0.0
        powers = np.zeros((len(rows), len(self._columns)))
        if self._has_pole:
            powers = (matrix(every, _TINY) - matrix(every, _TINY**2)) / -np.log(_TINY)
            powers[start[:, None] | (np.abs(powers) < 1e-12)] = 0.0
            for curve in design.curves:  # which `tangent` integrates
                powers[:, np.isin(self._columns, curve.columns)] = 0.0
        labels = np.array(design.labels)
        for names, found in (
            (labels, by_cell),
            (labels[self._columns], powers),
            (labels[self._columns], by_point),
        ):
            if not (finite := np.isfinite(found).all(axis=0)).all():
                raise ModelError(
                    f"The term {quoted(names[finite.argmin()])} is not finite at some times or "
                    "durations that are needed. The origin of a weibull() or its kin, and the "
                    "first age of a life table, must come no later than healthy_at."
                )
        return tuple(map(np.ascontiguousarray, (by_cell, powers, by_point)))  # type: ignore[return-value]
