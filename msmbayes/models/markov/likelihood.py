"""The likelihood of a Markov chain, in continuous or discrete time, in chunks of subjects."""

import copy
import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any

import numpy as np

from msmbayes._runs import opens_run
from msmbayes._threads import spread
from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation, add_up
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import GRADIENT, SCORES, STATES, VALUES, Chunk, forward_backward
from msmbayes.models.markov.curvature import chunk_curvature
from msmbayes.models.markov.distinct import find_distinct
from msmbayes.models.markov.packing import Packed, Structure, merge, pack
from msmbayes.specs.chunks import Chunks, divide
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.graph import Graph

# A rate is past measuring if it would make this many moves in each of this share of the intervals.
_COUNTLESS, _SHARE = 1000, 0.1


class MarkovLikelihood:
    """Implements `inference.protocol.Likelihood` on one grid.

    Totals come from chunks that hold each kind of interval once, with the summed weight of its
    twins. What concerns single subjects comes from chunks that hold them all.
    """

    max_halvings = 6

    def __init__(self, data: Intervals, structure: Structure) -> None:
        self._data, self.subjects, self.survey = data, data.subjects, data.survey
        self._size = structure.observation.entry.offset + structure.observation.entry.size
        self._slots = np.flatnonzero(data.modelled).astype(np.int32)
        self._distinct = find_distinct(data, structure.grid, self._slots)
        self.weights: tuple[Array, Array] | None = None  # if reweighted: of all, and of totals
        self._shifts: tuple[Array, Array] | None = None
        self._seen: Array | None = None
        self.lay_out(structure)

    def lay_out(self, structure: Structure) -> None:
        """Divide the subjects into chunks on this structure's grid."""
        self._structure, self.grid, weights = structure, structure.grid, self._row_weights(None)
        self._all = self._totals = self._chunks(self._slots, weights)
        if self._distinct:
            self._totals = self._chunks(self._distinct.slots, self._summed(weights))

    def _copy(self, **changes: Any) -> "MarkovLikelihood":
        other = copy.copy(self)
        vars(other).pop("refined", None)
        vars(other).update(changes)
        return other

    def _row_weights(self, counts: Array | None) -> Array:
        """Return the weight of the interval that each row ends; a first row's is its subject's."""
        rows, weights = self._data.rows, self._data.weights
        if self.survey.columns:
            weights = np.where(rows.first, weights, np.roll(weights, 1))
        return weights if counts is None else weights * counts[rows.subject]

    def _summed(self, weights: Array) -> Array:
        if self._distinct is None:
            return weights
        return np.bincount(self._distinct.twin, weights[self._slots], len(weights))

    def _chunks(self, slots: Array, weights: Array) -> Chunks[Packed]:
        rows, width = self._data.rows, len(self.grid.design.labels)
        lengths = np.where(rows.first[slots], 0.0, rows.time[slots] - rows.time[slots - 1])
        costs = np.maximum(self.grid.size(lengths) * width, self._size)
        groups = divide(slots, costs, opens_run(rows.subject[slots]))
        # A grid that has been halved twice mostly serves only to check the one before.
        return Chunks(groups, partial(pack, self._data, self._structure, weights), self.level > 1)

    def _weighted(self, packed: Packed, totals: bool) -> Chunk:
        if self.weights is None:
            return packed.chunk
        weights = np.where(packed.opener < 0, 0.0, self.weights[totals][packed.opener])
        return packed.chunk._replace(weights=weights.reshape(-1, LANES))

    @property
    def row_subjects(self) -> Array:
        """The subject of each row."""
        return self._data.rows.subject

    @property
    def level(self) -> int:
        """How often it has been refined."""
        return self.grid.level

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        self._totals[0]

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""

        def part(packed: Packed) -> Evaluation:
            chunk, detail = self._weighted(packed, True), SCORES if information else GRADIENT
            total, slope, _, scores, *_ = self._structure.run(coefficients, detail, chunk)
            if not information or not math.isfinite(total):
                products = np.zeros((self._size,) * 2) if information else None
                return Evaluation(total, slope, products)
            scores = scores.reshape(self._size, -1)
            scores *= np.sqrt(chunk.weights.ravel())
            return Evaluation(total, slope, scores @ scores.T)

        return add_up(self._totals.map(part))

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients, in one pass through the data."""

        def part(packed: Packed) -> Array:
            run, chunk = self._structure.run, self._weighted(packed, True)
            return np.array([run(row, GRADIENT, chunk)[1] for row in coefficients])

        return reduce(np.add, self._totals.map(part, len(coefficients)))

    @property
    def has_curvature(self) -> bool:
        """Whether hazards are constant through every chain, and each has several coefficients."""
        data, structure = self._data, self._structure
        return bool(
            structure.steady
            and len(self.grid.design.links) == len(self.grid.design.wiring)
            and self._size >= 2 * len(structure.edges)
            and not len(structure.observation.errors.pairs) + len(structure.observation.entry.pairs)
            and (data.state[data.rows.starts] >= 0).all()
        )

    def curvature(self, coefficients: Array) -> Array:
        """Return minus the Hessian."""

        def part(packed: Packed) -> Array:
            return chunk_curvature(self._weighted(packed, True), coefficients)

        return reduce(np.add, self._totals.map(part, len(self._structure.edges) + 1))

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""

        def part(packed: Packed) -> Array:
            chunk = self._weighted(packed, False)
            real, subject = chunk.weights.ravel() > 0, self._data.rows.subject
            by_chain = self._structure.run(coefficients, VALUES, chunk)[2].ravel()[real]
            first, last = subject[packed.rows[[0, -1]]]
            weighted = by_chain * chunk.weights.ravel()[real]
            return np.bincount(subject[packed.opener[real]] - first, weighted, last + 1 - first)

        return np.concatenate(list(self._all.map(part)))

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows, a run of subjects at a time."""

        def part(packed: Packed) -> Array:
            chunk, real = self._weighted(packed, False), packed.opener >= 0
            subject = self._data.rows.subject[packed.opener[real]]
            scores = self._structure.run(coefficients, SCORES, chunk)[3]
            by_chain = (scores * chunk.weights).reshape(self._size, -1)[:, real]
            return np.column_stack([np.bincount(subject - subject.min(), row) for row in by_chain])

        return self._all.map(part)

    def by_subject(self, coefficients: Array, varying: Array, shifts: Array) -> Array:
        """Return (node, value and score, subject), at coefficients of each subject's own."""

        def part(packed: Packed) -> Array:
            chunk = self._own(packed, (varying, shifts))
            return self._structure.run(coefficients, GRADIENT, chunk)[5]

        parts = list(self._all.map(part, shifts.shape[1]))
        return np.concatenate(parts, axis=2) if parts[1:] else parts[0]

    def _own(self, packed: Packed, shifts: tuple[Array, Array] | None) -> Chunk:
        chunk = packed.chunk if self._seen is None else packed.seeing(self._seen)
        if shifts is None:
            return chunk
        first, last = self._data.rows.subject[packed.rows[[0, -1]]]
        own = np.array(shifts[1][first : last + 1], order="C")
        return chunk._replace(varying=shifts[0], shifts=own)

    def shifted(self, varying: Array, shifts: Array) -> "MarkovLikelihood":
        """Return a likelihood that decodes at coefficients of each subject's own, at one node."""
        return self._copy(_shifts=(varying, shifts))

    def seeing(self, logs: Array) -> "MarkovLikelihood":
        """Return one that decodes with log P(what else was seen | true state), as (row, state)."""
        return self._copy(_seen=logs)

    def with_states(self, coefficients: Array) -> tuple[Array, Array]:
        """Return each subject's value and score, if it is shifted, and `state_probabilities`."""
        found = np.stack([self._data.possible] * 2).astype(float)

        def part(packed: Packed) -> Array:
            chunk = self._own(packed, self._shifts)
            states, terms = self._structure.run(coefficients, STATES, chunk)[4:]
            found[:, packed.rows] = [packed.by_row(own)[:, : found.shape[2]] for own in states]
            return terms[0]

        return np.hstack(list(self._all.map(part))), found

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""
        return self.with_states(coefficients)[1]

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log P(true state, what is seen | the state before), as (row, from, to)."""
        data, n = self._data, self._data.members.shape[1]
        with np.errstate(divide="ignore"):
            logs = np.repeat(np.log(data.possible.astype(float))[:, None], n, axis=1)
            for slots, state in product(self._all.groups, range(n)):
                packed = pack(data, self._structure, data.weights, slots, restart=state)
                chunk = self._own(packed, self._shifts)
                values, _, states = self._structure.run(coefficients, STATES, chunk)[2:5]
                reached = packed.by_row(states[0])[:, :n]
                logs[slots, state] = np.log(reached) + values.ravel()[packed.place, None]
        return logs

    def compiled(self) -> Compiled:
        """Return the kernel and its arguments, as one call, so that any data share one graph."""
        if self.grid.design.curves:  # whose columns Python writes
            return Compiled(self.evaluate, [()])
        chunks = list(self._totals.map(lambda packed: self._weighted(packed, True)))
        return Compiled(self._structure.kernel, [(GRADIENT, *merge(chunks))])

    @cached_property
    def refined(self) -> "MarkovLikelihood | None":
        """The likelihood with each step halved, if the grid is automatic."""
        return self.finer() if self.grid.kind == "auto" else None

    def finer(self) -> "MarkovLikelihood | None":
        """Return the likelihood on the automatic grid, or the next finer; None if this is exact."""
        if (grid := self.grid.refined()) is None:
            return None
        other = self._copy()
        other.lay_out(replace(self._structure, grid=grid))
        return other

    def reweighted(self, counts: Array) -> "MarkovLikelihood":
        """Return the likelihood with each subject counted this many times, on the same chunks."""
        other, weights = self._copy(), self._row_weights(counts)
        other.weights = weights, self._summed(weights)
        return other

    def of(self, data: Intervals) -> "MarkovLikelihood":
        """Return the same likelihood for other intervals."""
        return MarkovLikelihood(data, self._structure)

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare."""
        return self.grid.signature

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the integral of any hazard that soars between an interval's end and a node.

        Two grids can both miss such a spike, and so agree, while a fit feeds on it.
        """
        if self.grid.kind != "auto":
            return 0.0
        groups = self._all.groups
        return float(sum(spread(lambda i: self._spikes(coefficients, groups[i]), len(groups))))

    def _spikes(self, coefficients: Array, slots: Array) -> float:
        data, design, (source, target) = self._data, self.grid.design, self._structure.graph.edges.T
        starts = slots[~data.rows.first[slots]] - 1
        frame = data.frame.take(starts)
        lengths = data.rows.time[starts + 1] - data.rows.time[starts]
        pieces, rows = self.grid.pieces(frame, lengths), np.arange(len(starts))
        firsts, lasts = np.searchsorted(pieces.row, [rows, rows + 1])
        outer = np.append(firsts, lasts - 1)
        nodes, ends = pieces.at[outer], np.append(0 * lengths, lengths)
        matrix = design.matrix(
            frame, np.tile(rows, 4), np.append(nodes, ends), np.tile(pieces.inside[outer], 2)
        )
        at_nodes, at_ends = np.split(
            design.log_rates(matrix, coefficients[None])[:, : len(source), 0], 2
        )
        before, after = (data.members[data.rows.code[row]] for row in (starts, starts + 1))
        entered = after[:, target] & data.rows.dated[starts + 1, None]
        felt = np.vstack([before[:, source], after[:, source] | entered])
        end, transition = np.nonzero(felt & (at_ends - at_nodes > 1))
        rise = (at_ends - at_nodes)[end, transition]
        height = np.minimum(at_ends[end, transition], 100)
        return (np.exp(height) * np.abs(ends - nodes)[end] / rise).sum()

    def runaway(self, coefficients: Array) -> list[str]:
        """Name the transitions that go round in a cycle far faster than the visits could tell."""
        rows, design, graph = self._data.rows, self.grid.design, self._structure.graph
        source, target = graph.edges.T
        # With one matrix to an interval the limit is soon reached, and reported as weak.
        harmless = self._structure.steady or self._structure.kernel is not forward_backward
        if harmless or np.isinf(graph.distances[target, source]).all():
            return []
        some = np.linspace(0, len(rows.starts) - 1, 200).astype(int)
        middle, frame = rows.lengths[some] / 2, self._data.frame.take(rows.starts[some])
        matrix = design.matrix(frame, np.arange(len(some)), middle, middle)
        logs = design.log_rates(matrix, coefficients[None])[:, : len(source), 0]
        moves = logs + np.log(2 * middle)[:, None]
        timed = self._data.possible[rows.dated].sum(axis=0) > 0  # dates can measure any short stay
        fast = ((moves > np.log(_COUNTLESS)).mean(axis=0) > _SHARE) & ~timed[source]
        returns = np.isfinite(Graph(graph.states, graph.edges[fast]).distances)[target, source]
        return [graph.names[i] for i in np.flatnonzero(fast & returns)]

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return {"Grid": str(self.grid)}
