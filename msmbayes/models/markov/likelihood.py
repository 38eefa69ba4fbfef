"""The Markov model's likelihood, worked through in chunks of subjects."""

import copy
from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import (
    GRADIENT,
    SCORES,
    VALUES,
    forward_backward,
)
from msmbayes.models.intervals import Intervals
from msmbayes.models.markov.packing import Packed, pack
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Grid

# Numbers in one chunk's design matrix or scores.
_CHUNK_SIZE = 2_000_000
# Chunks past this many bytes are packed afresh on every pass.
_CACHE_BYTES = 1 << 30


class MarkovLikelihood:
    """Implements `inference.protocol.Likelihood` on one grid."""

    def __init__(self, data: Intervals, graph: Graph, grid: Grid, method: int) -> None:
        self._data, self._graph, self.grid, self._method = data, graph, grid, method
        self.subjects = data.subjects
        self._size = len(grid.design.parameters.names)
        rows = data.rows
        cost = np.cumsum(np.maximum(grid.size(rows.lengths) * len(grid.design.labels), self._size))
        openings = np.flatnonzero(rows.first[rows.starts])
        _, chosen = np.unique(cost[openings] // _CHUNK_SIZE, return_index=True)
        self._bounds = np.append(openings[chosen], len(rows.starts))
        self._kept: list[Packed] = []
        self._counts: Array | None = None

    def chunks(self) -> Iterator[Packed]:
        """Yield each chunk in turn."""
        for packed in self._unweighted_chunks():
            if self._counts is not None:
                weights = packed.chunk.weights * self._counts[packed.subject].reshape(-1, LANES)
                packed = Packed(packed.chunk._replace(weights=weights), packed.subject)
            yield packed

    def _unweighted_chunks(self) -> Iterator[Packed]:
        for i, (first, stop) in enumerate(pairwise(self._bounds)):
            if i < len(self._kept):
                yield self._kept[i]
                continue
            packed = pack(self._data, self._graph, self.grid, self._method, first, stop)
            held = sum(np.asarray(array).nbytes for kept in self._kept for array in kept.chunk)
            if i == len(self._kept) and held < _CACHE_BYTES:
                self._kept.append(packed)
            yield packed

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        value, gradient = 0.0, np.zeros(self._size)
        products = np.zeros((self._size, self._size)) if information else None
        for packed in self.chunks():
            total, slope, _, scores = forward_backward(
                coefficients, SCORES if information else GRADIENT, *packed.chunk
            )
            if not np.isfinite(total):
                return Evaluation(-np.inf, gradient, products)
            value, gradient = value + total, gradient + slope
            if products is not None:
                scores = scores.reshape(self._size, -1)
                if self._counts is not None:
                    scores = scores * np.sqrt(packed.chunk.weights.ravel())
                products += scores @ scores.T
        return Evaluation(value, gradient, products)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's log-likelihood."""
        values = np.zeros(len(self.subjects))
        for packed in self.chunks():
            real = packed.chunk.weights.ravel() > 0
            by_chain = forward_backward(coefficients, VALUES, *packed.chunk)[2].ravel()
            np.add.at(values, packed.subject[real], by_chain[real])
        return values

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's score, as rows, a run of subjects at a time."""
        for packed in self.chunks():
            real = packed.chunk.weights.ravel() > 0
            subject = packed.subject[real] - packed.subject[real].min()
            scores = forward_backward(coefficients, SCORES, *packed.chunk)[3]
            by_chain = scores.reshape(self._size, -1)[:, real]
            yield np.column_stack([np.bincount(subject, row) for row in by_chain])

    def compiled(self) -> Compiled:
        """Return the kernel and its arguments, for the Op."""
        return Compiled(forward_backward, [(GRADIENT, *packed.chunk) for packed in self.chunks()])

    @cached_property
    def refined(self) -> "MarkovLikelihood | None":
        """The likelihood with each step halved, if the grid is automatic."""
        return self.smoother() if self.grid.kind == "auto" else None

    def smoother(self) -> "MarkovLikelihood | None":
        """Return the likelihood on the automatic grid, or the next finer; None if this is exact."""
        if self.grid.kind == "exact":
            return None
        other = MarkovLikelihood(self._data, self._graph, self.grid.refined(), self._method)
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
        return MarkovLikelihood(data, self._graph, self.grid, self._method)

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare."""
        return self.grid.signature

    def overlooked(self, coefficients: Array) -> float:
        """Estimate the integral of any hazard that soars between an interval's end and a node.

        Two grids can both miss such a spike, and so agree, while a fit feeds on it.
        """
        data, design, total = self._data, self.grid.design, 0.0
        weights, (source, target) = design.weights(coefficients[None])[..., 0], self._graph.edges.T
        for first, stop in pairwise(self._bounds):
            starts, lengths = data.rows.starts[first:stop], data.rows.lengths[first:stop]
            frame, before, after = (
                data.frame.take(starts),
                data.rows.code[starts],
                data.rows.code[starts + 1],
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
            entered = data.members[after][:, target] & data.dated[after, None]
            felt = np.vstack(
                [data.members[before][:, source], data.members[after][:, source] | entered]
            )
            end, transition = np.nonzero(felt & (at_ends - at_nodes > 1))
            rise = (at_ends - at_nodes)[end, transition]
            total += (
                np.exp(np.minimum(at_ends[end, transition], 100)) * np.abs(ends - nodes)[end] / rise
            ).sum()
        return float(total)

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return {"Grid": str(self.grid)}
