"""The semi-Markov likelihood on any graph, extrapolated from lattices of two widths."""

import copy
import heapq
from collections.abc import Hashable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from msmbayes._limits import MAX_ALL_COHORT_CELLS
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.kernels.cohorts import SCORES, VALUES, Lattice, follow_cohorts
from msmbayes.latent.wrapper import counted_terms, finite
from msmbayes.models.semi_markov.course import Course
from msmbayes.models.semi_markov.evidence import Reports, scaled
from msmbayes.models.semi_markov.lattice import Plan
from msmbayes.models.semi_markov.process import SemiMarkovProcess, extrapolated_terms
from msmbayes.specs.chunks import Chunks, divide
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.observation import Observation

_NONE = np.empty(0, np.int64), np.empty((1, 1, 0))
# Slots that are worth a halving of the cells, for one subject and for all.
_AFFORDABLE = 2e6, 2e8
# Partial paths of one subject that the search for the likeliest may try.
_MOST_TRIES = 500


class Piece(NamedTuple):
    """A run of subjects, their rows of the course, and their coarser and finer lattices."""

    subjects: slice
    rows: slice
    lattices: tuple[Lattice, ...]


def _lay_out(plan: Plan, course: Course, levels: tuple[int, ...], who: Array) -> Piece:
    rows = slice(*np.searchsorted(course.subject, [who[0], who[-1] + 1]))
    lattices = tuple(plan.lay_out(course[rows], level) for level in levels)
    return Piece(slice(who[0], who[-1] + 1), rows, lattices)


class SemiMarkovLikelihood:
    """Implements `inference.protocol.Likelihood`. The independent unit is the subject."""

    def __init__(
        self, data: Intervals, process: SemiMarkovProcess, observation: Observation, level: int
    ) -> None:
        self.survey, self._weights, self.row_subjects = (
            data.survey,
            data.survey.weights,
            data.rows.subject,
        )
        self._plan, self._reports = process.plan, Reports(data, observation)
        self._course, self._shifts = process.course(data), _NONE
        self._seen: tuple[Array, Array] | None = None
        self._own = slice(
            observation.errors.offset, observation.entry.offset + observation.entry.size
        )
        _, arrives = self._course.passable(process.graph)
        self._exact = self._plan.closed_form and not arrives.any()
        self._lay_out(level)

    def _lay_out(self, level: int) -> None:
        plan, course, self.level = self._plan, self._course, level
        levels = (0,) if self._exact else (level + 1, level + 2)
        sizes = plan.sizes(course, levels[-1])
        if sizes.sum() > MAX_ALL_COHORT_CELLS * 4**level:
            raise ModelError(
                f"Following every time of entry into a state would take {sizes.sum():,.0f} pairs "
                f"of cells; the limit is {MAX_ALL_COHORT_CELLS:,}. They grow as the square of a "
                "subject's visits. Use fewer visits, or duration out of fewer states."
            )
        room = min(_AFFORDABLE[0] / sizes.max(), _AFFORDABLE[1] / sizes.sum())
        self.max_halvings = int(np.clip(np.log(room) / np.log(4) - 1, 0, 6))
        groups = divide(np.arange(len(sizes)), sizes * 2)
        self._chunks = Chunks(groups, partial(_lay_out, plan, course, levels), level > 0)

    def _but(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).pop("refined", None)
        vars(other).update(changes)
        return other

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        self._chunks[0]

    def _run(
        self,
        coefficients: Array,
        shifts: tuple[Array, Array],
        detail: int = SCORES,
        allowed: Array | None = None,
        wanted: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return (node, value and score, subject), and (node, row, filtered and smoothed state).

        ``allowed`` narrows the states that rows may be in.
        """
        course, coefficients = self._course, np.array(coefficients, dtype=float)
        real, seen = course.source >= 0, course.possible[None] * 1.0
        seen[:, real] = self._reports(coefficients[None]) * (True if allowed is None else allowed)
        if self._seen is not None:
            seen[:, real] *= self._seen[0]
        wanted = np.ones(len(self._weights), dtype=bool) if wanted is None else wanted

        def part(piece: Piece) -> list[Array]:
            own = np.array(
                shifts[1][piece.subjects] if len(shifts[0]) else shifts[1][:1], order="C"
            )
            given = coefficients, shifts[0], own, seen[:, piece.rows].copy(), wanted[piece.subjects]
            lattices = (
                self._plan.tangent(own, coefficients, detail == SCORES) for own in piece.lattices
            )
            found = [follow_cohorts(*given, detail, 0.0, *lattice)[:2] for lattice in lattices]
            return list(extrapolated_terms(found, course.subject[piece.rows]))

        terms, states = zip(*self._chunks.map(part, shifts[1].shape[1]), strict=True)
        found, by_row = np.concatenate(terms, axis=2), np.concatenate(states, axis=1)[:, real]
        found[:, 0] += 0.0 if self._seen is None else self._seen[1]
        found[:, 0][~np.isfinite(found[:, 0])] = -np.inf
        if detail == SCORES and self._own.stop > self._own.start:
            firsts = np.flatnonzero(opens_run(self.row_subjects))
            for own, smoothed in zip(found, by_row[..., seen.shape[2] :], strict=True):
                own[1:][self._own] = np.add.reduceat(
                    self._reports.scores(coefficients, smoothed), firsts
                ).T
        return found, by_row

    def by_subject(self, coefficients: Array, varying: Array, shifts: Array) -> Array:
        """Return (node, value and score, subject), at coefficients of each subject's own."""
        return self._run(coefficients, (varying, shifts))[0]

    def _terms(self, coefficients: Array, detail: int = SCORES) -> Array:
        found = self._run(coefficients, _NONE, detail, wanted=self._weights > 0)[0][0]
        return counted_terms(found, self._weights)

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        terms = self._terms(coefficients)
        with np.errstate(invalid="ignore", over="ignore"):
            totals = terms @ self._weights
            products = terms[1:] * self._weights @ terms[1:].T if information else None
        return finite(totals[0], totals[1:], products)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        return self._terms(coefficients, VALUES)[0] * self._weights

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows."""
        yield (self._terms(coefficients)[1:] * self._weights).T

    def reweighted(self, counts: Array) -> Self:
        """Return the likelihood with each subject counted this many times, on the same chunks."""
        return self._but(_weights=self.survey.weights * counts)

    def compiled(self) -> Compiled:
        """Return what the Op calls, which in turn calls the kernel."""
        return Compiled(self.evaluate, [()])

    def shifted(self, varying: Array, shifts: Array) -> Self:
        """Return a likelihood that decodes at coefficients of each subject's own, at one node."""
        return self._but(_shifts=(varying, shifts))

    def seeing(self, logs: Array) -> Self:
        """Return one with log P(what else was seen | true state), given as (row, state)."""
        return self._but(
            _seen=scaled(logs, self._course.possible[self._course.source >= 0], self.row_subjects)
        )

    def with_states(self, coefficients: Array) -> tuple[Array, Array]:
        """Return each subject's value and score, and the states as they are extrapolated."""
        (terms,), (by_row,) = self._run(coefficients, self._shifts)
        return terms, np.stack(np.split(by_row, 2, axis=1))

    def state_probabilities(self, coefficients: Array, **narrowed: Any) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""
        (by_row,) = self._run(coefficients, self._shifts, **narrowed)[1]
        found = np.maximum(np.stack(np.split(by_row, 2, axis=1)), 0.0)
        return found / np.maximum(found.sum(axis=2, keepdims=True), 1e-300)

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log matrices that allow only each subject's likeliest path.

        The state at one row does not screen off the past, so Viterbi's recursion would not find
        it. Paths are extended in order of their probability, which bounds that of any completion.
        """
        possible = self._course.possible[self._course.source >= 0]
        allowed, subject = possible.copy(), self.row_subjects
        unclear = np.flatnonzero(possible.sum(axis=1) > 1)
        who, places = np.unique(subject[unclear], return_index=True)
        rows = dict(zip(who.tolist(), np.split(unclear, places[1:]), strict=False))
        queues: dict[int, list[tuple[float, tuple[int, ...]]]] = {s: [(-1.0, ())] for s in rows}
        single, tries = np.eye(possible.shape[1], dtype=bool), 0
        while queues:
            tops, tries = {s: heapq.heappop(queue) for s, queue in queues.items()}, tries + 1
            for s, (_, path) in tops.items():
                allowed[rows[s]] = np.vstack([single[list(path)], possible[rows[s][len(path) :]]])
                if len(path) == len(rows[s]):
                    del queues[s]
            wanted = np.isin(np.arange(len(self._weights)), list(queues))
            chances = self.state_probabilities(coefficients, allowed=allowed, wanted=wanted)[1]
            for s, queue in queues.items():
                (mass, path), own = tops[s], chances[rows[s][len(tops[s][1])]]
                if tries > _MOST_TRIES:  # go on by the likeliest state at each row
                    queue.clear()
                for state in np.flatnonzero(own > 0).tolist() or [int(own.argmax())]:
                    heapq.heappush(queue, (mass * own[state], (*path, state)))
        return np.where(allowed[:, None].repeat(len(single), axis=1), 0.0, -np.inf)

    @cached_property
    def refined(self) -> Self | None:
        """The likelihood with each cell halved, unless it is exact."""
        return self.finer()

    def finer(self) -> Self | None:
        """Return the same."""
        if self._exact:
            return None
        other = self._but()
        other._lay_out(self.level + 1)  # noqa: SLF001
        return other

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare."""
        return None if self._exact else ("auto", 0.0)

    def missed_hazard(self, coefficients: Array) -> float:
        """Return zero: the two lattices would disagree about a spike, and so be refined."""
        return 0.0

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        width = self._plan.step / 2 ** (self.level + 2)
        return {
            "Grid": "none needed" if self._exact else f"automatic, cells of at most {width:.3g}"
        }
