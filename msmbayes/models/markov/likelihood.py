"""The likelihood of a Markov chain, in continuous or discrete time, in chunks of subjects."""

import copy
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import GRADIENT, SCORES, STATES, VALUES
from msmbayes.models.intervals import Intervals
from msmbayes.models.markov.packing import Packed, Structure, pack

# Numbers in one chunk's design matrix or scores.
_CHUNK_SIZE = 2_000_000
# Chunks past this many bytes are packed afresh on every pass.
_CACHE_BYTES = 1 << 30


class MarkovLikelihood:
    """Implements `inference.protocol.Likelihood` on one grid."""

    max_halvings = 6

    def __init__(self, data: Intervals, structure: Structure) -> None:
        self._data, self._structure, self.grid = data, structure, structure.grid
        self.subjects, self.survey = data.subjects, data.survey
        entry, design = structure.observation.entry, self.grid.design
        self._size = entry.offset + entry.size
        cost = np.cumsum(
            np.maximum(self.grid.size(data.rows.waits) * len(design.labels), self._size)
        )
        openings = np.flatnonzero(data.rows.first)
        _, chosen = np.unique(cost[openings] // _CHUNK_SIZE, return_index=True)
        self._bounds = np.append(openings[chosen], len(data.rows))
        self._kept: list[Packed] = []
        self._counts: Array | None = None

    @property
    def level(self) -> int:
        """How often it has been refined."""
        return self.grid.level

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        next(self.chunks())

    def chunks(self) -> Iterator[Packed]:
        """Yield each chunk in turn."""
        for i, (first, stop) in enumerate(pairwise(self._bounds)):
            if i < len(self._kept):
                packed = self._kept[i]
            else:
                packed = pack(self._data, self._structure, first, stop)
                held = sum(np.asarray(array).nbytes for kept in self._kept for array in kept.chunk)
                if i == len(self._kept) and held < _CACHE_BYTES:
                    self._kept.append(packed)
            if self._counts is not None:
                weights = packed.chunk.weights * self._counts[packed.subject].reshape(-1, LANES)
                packed = replace(packed, chunk=packed.chunk._replace(weights=weights))
            yield packed

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        value, gradient = 0.0, np.zeros(self._size)
        products = np.zeros((self._size, self._size)) if information else None
        for packed in self.chunks():
            total, slope, _, scores, _ = self._structure.kernel(
                coefficients, SCORES if information else GRADIENT, *packed.chunk
            )
            if not np.isfinite(total):
                return Evaluation(-np.inf, gradient, products)
            value, gradient = value + total, gradient + slope
            if products is not None:
                scores = scores.reshape(self._size, -1)
                scores *= np.sqrt(packed.chunk.weights.ravel())
                products += scores @ scores.T
        return Evaluation(value, gradient, products)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        values = np.zeros(len(self.subjects))
        for packed in self.chunks():
            weights = packed.chunk.weights.ravel()
            by_chain = self._structure.kernel(coefficients, VALUES, *packed.chunk)[2].ravel()
            real = weights > 0
            np.add.at(values, packed.subject[real], weights[real] * by_chain[real])
        return values

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows, a run of subjects at a time."""
        for packed in self.chunks():
            real = np.unique(packed.place)
            subject = packed.subject[real] - packed.subject[real].min()
            scores = self._structure.kernel(coefficients, SCORES, *packed.chunk)[3]
            by_chain = (scores * packed.chunk.weights).reshape(self._size, -1)[:, real]
            yield np.column_stack([np.bincount(subject, row) for row in by_chain])

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""
        found = np.stack([self._data.possible] * 2).astype(float)
        for packed in self.chunks():
            states = self._structure.kernel(coefficients, STATES, *packed.chunk)[4]
            found[:, packed.rows] = states[
                :, packed.stage, : found.shape[2], packed.place % LANES
            ].swapaxes(0, 1)
        return found

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log P(true state, what is seen | the state before), as (row, from, to)."""
        data, n = self._data, self._data.members.shape[1]
        with np.errstate(divide="ignore"):
            logs = np.repeat(np.log(data.possible.astype(float))[:, None], n, axis=1)
            for first, stop in pairwise(self._bounds):
                for state in range(n):
                    packed = pack(data, self._structure, first, stop, restart=state)
                    _, _, values, _, states = self._structure.kernel(
                        coefficients, STATES, *packed.chunk
                    )
                    reached = states[0, packed.stage, :n, packed.place % LANES]
                    logs[packed.rows, state] = np.log(reached) + values.ravel()[packed.place, None]
        return logs

    def compiled(self) -> Compiled:
        """Return the kernel and its arguments, for the Op."""
        return Compiled(
            self._structure.kernel, [(GRADIENT, *packed.chunk) for packed in self.chunks()]
        )

    @cached_property
    def refined(self) -> "MarkovLikelihood | None":
        """The likelihood with each step halved, if the grid is automatic."""
        return self.smoother() if self.grid.kind == "auto" else None

    def updated(self, coefficients: Array) -> None:
        """Impute nothing."""

    def smoother(self) -> "MarkovLikelihood | None":
        """Return the likelihood on the automatic grid, or the next finer; None if this is exact."""
        if (grid := self.grid.refined()) is None:
            return None
        other = MarkovLikelihood(self._data, replace(self._structure, grid=grid))
        other._counts = self._counts
        return other

    def reweighted(self, counts: Array) -> "MarkovLikelihood":
        """Return the likelihood with each subject counted this many times, on the same chunks."""
        other = copy.copy(self)
        other._counts = counts
        vars(other).pop("refined", None)
        return other

    def of(self, data: Intervals) -> "MarkovLikelihood":
        """Return the same likelihood for other intervals."""
        return MarkovLikelihood(data, self._structure)

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare."""
        return self.grid.signature

    def overlooked(self, coefficients: Array) -> float:
        """Estimate the integral of any hazard that soars between an interval's end and a node.

        Two grids can both miss such a spike, and so agree, while a fit feeds on it.
        """
        data, design, total = self._data, self.grid.design, 0.0
        if self.grid.kind != "auto":
            return total
        weights, (source, target) = (
            design.weights(coefficients[None])[..., 0],
            self._structure.graph.edges.T,
        )
        for first, stop in pairwise(self._bounds):
            starts = first + np.flatnonzero(~data.rows.last[first:stop])
            frame, lengths = (
                data.frame.take(starts),
                data.rows.time[starts + 1] - data.rows.time[starts],
            )
            pieces, rows = self.grid.pieces(frame, lengths), np.arange(len(starts))
            outer = np.append(
                np.searchsorted(pieces.row, rows), np.searchsorted(pieces.row, rows, "right") - 1
            )
            nodes, ends = pieces.at[outer], np.append(0 * lengths, lengths)
            matrix = design.matrix(
                frame, np.tile(rows, 4), np.append(nodes, ends), np.tile(pieces.inside[outer], 2)
            )
            at_nodes, at_ends = np.split(matrix @ weights, 2)
            before, after = (data.members[data.rows.code[row]] for row in (starts, starts + 1))
            entered = after[:, target] & data.rows.dated[starts + 1, None]
            felt = np.vstack([before[:, source], after[:, source] | entered])
            end, transition = np.nonzero(felt & (at_ends - at_nodes > 1))
            rise, height = (
                (at_ends - at_nodes)[end, transition],
                np.minimum(at_ends[end, transition], 100),
            )
            total += (np.exp(height) * np.abs(ends - nodes)[end] / rise).sum()
        return float(total)

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return {"Grid": str(self.grid)}
