"""The semi-Markov model without its data, on any graph: predictions and simulated paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_SEMI_MARKOV_MOVES
from msmbayes._messages import listed
from msmbayes._runs import opens_run
from msmbayes._threads import spread
from msmbayes._types import Array
from msmbayes.errors import ModelError, PredictionError
from msmbayes.kernels.cohorts import ENTER, METERS, OBSERVE, PASS, follow_cohorts
from msmbayes.models.markov.process import MarkovProcess
from msmbayes.models.semi_markov.course import Course, HealthyAt, later
from msmbayes.models.semi_markov.evidence import Reports
from msmbayes.models.semi_markov.lattice import Plan, has_pole
from msmbayes.prediction.protocol import (
    DURATION,
    ENTRIES,
    OUTFLOW,
    PERSON,
    PROBABILITY,
    TIME,
    Cases,
    Paths,
    Query,
    Spells,
)
from msmbayes.specs.chunks import divide
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import ranks

# What a halving may change: in the estimate; in one that can afford no more; and in the draws,
# which are then scaled as the estimate is.
_TOLERANCE, _LAST_TOLERANCE, _DRAW_TOLERANCE = 1e-4, 2e-3, 1e-2
_MOST_SLOTS, _MAX_HALVINGS, _MAX_DOUBLINGS = 1_000_000, 9, 5
_BATCH_SIZE = 2_000_000
_TRUSTED_GAP = 0.25  # between a subject's log-likelihoods on two lattices


def extrapolated(results: Sequence[Array]) -> Array:
    """Remove the error of second order, given results on one lattice or on two."""
    with np.errstate(invalid="ignore"):
        return results[-1] + (results[-1] - results[0]) / 3 if results[1:] else results[0]


def extrapolated_terms(results: Sequence[Sequence[Array]], subject: Array) -> Sequence[Array]:
    """Do the same for (node, value and score, subject) and (node, row, state).

    Where a subject's two values are far apart the correction fades out, or a fit would feed on it.
    """
    if not results[1:]:
        return results[0]
    (rough, rough_states), (terms, states) = results
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.abs(terms[:, 0] - rough[:, 0])
        over = np.maximum(gap - _TRUSTED_GAP, 0) / _TRUSTED_GAP
        kept = np.exp(-(over**2)) / 3
        slope = kept * (1 - 2 * over * gap / _TRUSTED_GAP)
        found = terms + (terms - rough) * slope[:, None]
        found[:, 0] = terms[:, 0] + (terms[:, 0] - rough[:, 0]) * kept
        return found, states + (states - rough_states) * slope[:, subject - subject[0], None]


class Past(NamedTuple):
    """People's histories, which say how long they may have been in their states."""

    course: Course
    reports: Reports
    latent: Sequence[str]  # the columns that a case sets for the whole of a history


@dataclass
class SemiMarkovProcess(MarkovProcess):
    """Implements `prediction.protocol.Process`. A duration of NaN means the model's own spread."""

    healthy_at: HealthyAt | None = None
    entry_duration: float = np.nan  # the subjects' mean, if it was given
    past: Past | None = field(default=None, kw_only=True)

    @cached_property
    def plan(self) -> Plan:
        """What lays out its lattices."""
        return Plan(self.graph, self.design, self.time)

    @property
    def reads_duration(self) -> bool:
        """Whether any hazard depends on the time since its state was entered."""
        return DURATION in self.design.advancing

    def course(self, data: Intervals) -> Course:
        """Describe a model's rows, and any unseen past."""
        return self._with_past(Course.of(data))

    def clocked(self, data: Intervals, poles: bool = False) -> Intervals | None:
        """Return the rows with the duration as one more clock, if it is always known.

        The Markov likelihood then serves, and is quicker, but converges slowly at ``poles``.
        """
        course = self.course(data)
        unseen = course.passable(self.graph)[1] @ self.plan.remembers | (course.source < 0)
        if unseen.any() or (has_pole(self.design.assignments) and not poles):
            return None
        first = opens_run(course.subject)
        since = np.maximum.accumulate(np.arange(len(first)) * (first | course.dated))
        spent = course.time - (course.time - course.spent * first)[since]
        return replace(data, frame=data.frame.assign(**{DURATION: spent}))

    def _with_past(self, course: Course) -> Course:
        clocks = self.design.advancing
        return course.with_past(self.graph, self.plan.remembers, clocks, self.healthy_at)

    def _future(
        self, cases: Cases, origins: Array, query: Query, ends: Array
    ) -> tuple[Course, Array]:
        """Lay out cases, each from one origin; also return the row of each end."""
        frame, n = cases.periods[0], len(self.graph.states)
        starts = frame[self.time].to_numpy()
        spent = frame[DURATION].to_numpy() if DURATION in frame else np.full(len(cases), np.nan)
        unknown = np.isnan(spent) & self.plan.remembers[origins] & (self.past is None)
        back = self._since_healthy(frame, origins, unknown)
        changes = cases.changes - starts[:, None]
        changes = changes * (
            (changes < ends.max(axis=1, keepdims=True)) & (changes > -back[:, None])
        )
        marks = np.column_stack([ends, changes, -back, 0 * back])
        pairs = np.column_stack([np.arange(len(cases)).repeat(marks.shape[1]), marks.ravel() + 0.0])
        pairs, place = np.unique(pairs, axis=0, return_inverse=True)
        subject, time = pairs[:, 0].astype(np.int64), pairs[:, 1]
        periods, rows = cases.rows(
            subject, starts[subject] + time + 1e-13 * np.abs(starts[subject])
        )
        reached = np.isfinite(self.graph.distances)
        first, own = opens_run(subject), origins[subject]
        earlier = np.where(
            first[:, None], np.eye(n, dtype=bool)[self.graph.initial], reached[self.graph.initial]
        )
        possible = np.where((time < 0)[:, None], earlier, reached[own])
        possible[time == 0] = np.eye(n, dtype=bool)[origins]
        barred = query.one_move | (np.arange(n) == query.stop_at)
        course = Course(
            subject,
            time,
            later(periods.take(rows), self.design.advancing, time),
            possible,
            barred & (time > 0)[:, None],
            np.zeros(len(time), dtype=bool),
            np.where(time > 0, PASS, np.where(first | (time == 0), ENTER, OBSERVE)),
            np.nan_to_num(spent)[subject],
            np.ones(len(time), dtype=bool),
            np.full(len(time), -1),
        )
        if self.past is not None:
            course = self._after_histories(course, frame)
        future = np.flatnonzero(course.time >= 0)
        place = place.reshape(marks.shape)[:, : ends.shape[1]]
        return course, future[np.cumsum(time >= 0)[place] - 1]

    def _since_healthy(self, frame: pd.DataFrame, origins: Array, unknown: Array) -> Array:
        """Return how far back each case must be followed, to know its duration."""
        if not unknown.any():
            return np.zeros(len(frame))
        if self.healthy_at is not None:
            back = self.healthy_at.elapsed(frame) * unknown
            if ((back > 0) | ~unknown | ((back == 0) & (origins == self.graph.initial))).all():
                return back
        states = [self.graph.states[i] for i in np.unique(origins[unknown])]
        raise PredictionError(
            f"To average over the time already spent in {listed(states)}, the model needs a "
            "healthy_at= before the start. Or give duration=."
        )

    def _after_histories(self, future: Course, frame: pd.DataFrame) -> Course:
        """Put each case's history before its start, which takes the place of the closing row."""
        assert self.past is not None
        whole, person = self.past.course, frame[PERSON].to_numpy()
        counts = np.bincount(whole.subject)
        last = (np.cumsum(counts) - 1)[person]
        case, rank = ranks(counts[person] - 1)
        rows = whole[(last - counts[person] + 1)[case] + rank]
        given = {name: frame[name].array[case] for name in self.past.latent if name in frame}
        # The group effects that a case leaves out have their coefficients instead.
        frame = rows.frame.assign(**given).reindex(columns=future.frame.columns)
        rows = replace(rows, subject=case, time=rows.time - whole.time[last][case], frame=frame)
        barred, starting = future.barred.copy(), future.time == 0
        barred[starting] = whole.barred[last]
        return rows.followed_by(replace(future, barred=barred, distant=~starting))

    def _on_lattice(self, coefficients: Array, course: Course, query: Query, level: int) -> Array:
        """Return (draw, row, state), or by transitions for their outflow, on one lattice."""
        n, (_, target) = len(self.graph.states), self.graph.edges.T
        lattice = self.plan.lay_out(course, level, query.measure == OUTFLOW)
        size, wanted = (
            len(self.design.parameters.names),
            np.ones(len(lattice.cells) - 1, dtype=bool),
        )
        batch = max(
            min(_BATCH_SIZE // len(lattice.onward), _BATCH_SIZE // (8 * n * len(course.time))), 1
        )
        batch = 1 if self.design.curves else batch  # each draw has a tangent of its own
        real, first = course.source >= 0, np.flatnonzero(opens_run(course.subject))

        def part(i: int) -> Array:
            draws, seen = coefficients[i * batch : (i + 1) * batch], course.possible[None] * 1.0
            if self.past is not None:
                reports = self.past.reports.with_outcomes(draws, self.graph.living)[
                    :, course.source
                ]
                seen = np.ascontiguousarray(np.where(real[:, None], reports, seen))
            shifts = np.zeros(size), np.arange(size), np.array(draws[None, :, :size], order="C")
            laid = self.plan.tangent(lattice, draws[0], slopes=False)
            found = follow_cohorts(*shifts, seen, wanted, METERS, float(query.discount), *laid)[1]
            states, times, *flows = np.split(found, [n, 2 * n, 2 * n + len(lattice.edges)], axis=2)
            moves, timing = (self.design.folded(f[..., np.argsort(self.plan.order)]) for f in flows)
            if query.measure in (PROBABILITY, OUTFLOW):
                return states if query.measure == PROBABILITY else moves
            own = (
                times
                if query.measure == TIME
                else (moves if query.measure == ENTRIES else timing) @ np.eye(n)[target]
            )
            own = own * (course.time > 0)[:, None]
            # Each subject's own running total, since one could swamp the next.
            return np.hstack([piece.cumsum(axis=1) for piece in np.split(own, first[1:], axis=1)])

        return np.concatenate(list(spread(part, -(-len(coefficients) // batch))))

    def _settled(
        self, coefficients: Array, course: Course, query: Query, rows: Array, slack: Array
    ) -> tuple[Array, bool]:
        """Halve the cells until the estimate settles; return (draw, subject, end, state)."""

        def run(draws: Array, level: int) -> Array:
            return self._on_lattice(draws, course, query, level)[:, rows][..., list(query.states)]

        def error(rough: Array) -> float:
            others = (1e-6 if query.apart else 0.05) * np.abs(best).sum(axis=-1, keepdims=True)
            return np.max(np.abs(best - rough) / (np.abs(best) + others + 1e-9) / slack)

        plain = [run(coefficients[:1], level) for level in range(3)]
        while True:
            best = extrapolated(plain[-2:])
            left = error(extrapolated(plain[-3:-1]))
            if not left > _TOLERANCE or len(plain) > _MAX_HALVINGS:
                break
            if self.plan.sizes(course, len(plain)).max() > _MOST_SLOTS:
                break
            plain.append(run(coefficients[:1], len(plain)))
        found = [best]
        if len(coefficients) > 1:
            choices = [(0,), *pairwise(range(len(plain) - 1))]
            for levels in choices:
                if error(rough := extrapolated([plain[i] for i in levels])) < _DRAW_TOLERANCE:
                    break
            ratios = np.divide(best, rough, out=np.ones_like(best), where=rough > 0)
            draws = extrapolated([run(coefficients[1:], level) for level in levels])
            found.append(draws * np.clip(ratios, 0.5, 2))
        return np.maximum(np.concatenate(found), 0.0), left <= _LAST_TOLERANCE

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, state), and whether it met its tolerance."""
        if not self.reads_duration:
            return super().follow(coefficients, cases, query, ends)
        if query.step is not None:
            raise PredictionError("Semi-Markov predictions are always converged. Leave out step=.")
        if ends is None:
            return self._for_ever(coefficients, cases, query)
        case, place = np.divmod(np.arange(len(cases) * len(query.origins)), len(query.origins))
        origins, own = np.array(query.origins)[place], query
        if query.measure in (PROBABILITY, TIME):
            own = replace(query, states=tuple(range(len(self.graph.states))))
        # A rate at the very start is that of a moment later, since a probe needs a row of its own.
        times = np.maximum(ends, 1e-9 * self.plan.step * (query.measure == OUTFLOW))
        course, rows = self._future(cases.take(case), origins, own, times[case])
        parts, accurate = list[Array](), True
        slack = np.broadcast_to(1.0 if cases.slack is None else cases.slack, len(cases))[
            case, None, None
        ]
        for who in divide(np.arange(len(case)), 16 * self.plan.sizes(course, 1)):
            part = slice(*np.searchsorted(course.subject, [who[0], who[-1] + 1]))
            values, met = self._settled(
                coefficients, course[part], own, rows[who] - part.start, slack[who]
            )
            parts, accurate = [*parts, values], accurate and met
        found = np.concatenate(parts, axis=1) * (origins != query.stop_at)[:, None, None]
        if own is not query:
            found = found if query.one_move else _adding_up(found, query, ends[case])
            found = found[..., list(query.states)]
        return found.reshape(len(found), len(cases), -1, *found.shape[2:]).swapaxes(2, 3), accurate

    def _for_ever(self, coefficients: Array, cases: Cases, query: Query) -> tuple[Array, bool]:
        """Double the horizon for the draws that are still changing; ∞ for those that never stop."""
        span, most = self.design.variables[self.time], _MAX_DOUBLINGS + query.patience
        ends = (span.high - span.low) * np.tile([1.0, 2.0], (len(cases), 1))
        # The estimate goes first, so that no draw is tried on a horizon that is too short for it.
        total, open_draws, doubling = np.empty(0), np.arange(1), 1
        while True:
            both, met = self.follow(coefficients[open_draws], cases, query, ends * 2**doubling)
            earlier, later = both[:, :, :1], both[:, :, 1:]
            growing = (
                np.abs(later - earlier) > 1e-3 * np.abs(later).sum(axis=-1, keepdims=True) + 1e-9
            )
            unsettled = growing.reshape(len(later), -1).any(axis=1) & (doubling < most)
            if not total.size and unsettled[0]:
                doubling += 1
            elif not total.size:
                total, accurate = np.where(growing, np.inf, later).repeat(len(coefficients), 0), met
                open_draws = np.arange(len(coefficients))
                if len(coefficients) == 1:
                    return total, accurate
            else:
                total[open_draws[1:]] = np.where(growing, np.inf, later)[1:]
                open_draws = np.append(0, open_draws[1:][unsettled[1:]])
                if len(open_draws) == 1:
                    return total, accurate
                doubling = min(doubling + 2, most)

    def _draw_durations(
        self, coefficients: Array, frame: pd.DataFrame, states: Array, rng: np.random.Generator
    ) -> Array:
        """Return the time spent in the first states; where that is not given, draw it."""
        spent = frame[DURATION].to_numpy(copy=True) if DURATION in frame else np.nan * states
        who = np.flatnonzero(np.isnan(spent) & self.plan.remembers[states])
        size, query = len(self.design.parameters.names), Query(PROBABILITY, (), ())
        for own in np.array_split(who, len(who) // 50 + 1) if len(who) else ():
            cases = Cases([frame.take(own)], np.empty(0))
            course, _ = self._future(cases, states[own], query, np.zeros((len(own), 1)))
            lattice, cells = self.plan.lay_out(course, 3), self.plan.cells(course, 3)
            given = coefficients[:size], np.empty(0, np.int64), np.empty((1, 1, 0))
            seen, wanted = course.possible[None] * 1.0, np.ones(len(own), dtype=bool)
            lattice = self.plan.tangent(lattice, coefficients, slopes=False)
            masses = follow_cohorts(*given, seen, wanted, METERS, 0.0, *lattice)[2]
            cell, _, _, born, within = self.plan.births(
                course, cells, self.plan.cohorts(course, cells)
            )
            last = np.flatnonzero(np.isin(cell, lattice.cells[1:] - 1))
            keys = pd.Series(masses[last] / rng.exponential(size=len(last)), last)
            chosen = keys.groupby(cell[last]).idxmax().to_numpy()
            spent[own] = np.maximum(-born[chosen] - within[chosen] * rng.random(len(own)), 0)
        return np.nan_to_num(spent)

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate everyone's next move, with the duration as a clock, until nobody moves."""
        if not self.reads_duration:
            return super().simulate(coefficients, spells, rng)
        (frame, subject, lengths, states), n = spells, len(self.graph.states)
        starts, states, opens = frame[self.time].to_numpy(), states.copy(), opens_run(subject)
        who, entered = subject[opens], np.zeros(len(states))
        entered[who] = starts[opens] - self._draw_durations(
            coefficients, frame[opens], states[who], rng
        )
        # In this graph every move leads to a state that cannot be left.
        once = MarkovProcess(
            Graph(self.graph.states * 2, self.graph.edges + np.array([0, n])),
            self.design,
            self.time,
        )
        moves, now = [Paths(who[:0], entered[:0], who[:0])], np.full(len(states), -np.inf)
        for _ in range(MAX_SEMI_MARKOV_MOVES):
            begins = np.maximum(starts, now[subject])
            active = np.isin(subject, who[self.graph.living[states[who]]])
            if not len(rows := np.flatnonzero(active & (begins < starts + lengths))):
                merged = [np.concatenate(parts) for parts in zip(*moves, strict=True)]
                return Paths(*(array[np.argsort(merged[0], kind="stable")] for array in merged))
            waited = (begins - starts)[rows]
            own = later(frame.take(rows), self.design.advancing, waited)
            own = own.assign(**{DURATION: np.maximum(begins - entered[subject], 0)[rows]})
            who, numbered = np.unique(subject[rows], return_inverse=True)
            found = once.simulate(
                coefficients, Spells(own, numbered, lengths[rows] - waited, states[who]), rng
            )
            who = who[found.subject]
            # A move at once, from a hazard's pole, must still come later.
            now[who] = entered[who] = np.maximum(found.time, np.nextafter(now[who], np.inf))
            states[who] = found.state - n
            moves.append(Paths(who, now[who], states[who]))
        raise ModelError(
            f"These hazards are too high to simulate: a subject would move more than "
            f"{MAX_SEMI_MARKOV_MOVES:,} times. Check that params are log hazards, on the scale of "
            "fit.params."
        )


def _adding_up(values: Array, query: Query, ends: Array) -> Array:
    """Scale the states' probabilities to sum to one, or their times to the period."""
    whole = -np.expm1(-query.discount * ends) / query.discount if query.discount else ends
    totals = values.sum(axis=-1, keepdims=True)
    return (
        values * (whole[..., None] if query.measure == TIME else 1.0) / np.maximum(totals, 1e-300)
    )
