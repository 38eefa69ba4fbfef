"""The Markov model's likelihood, worked through in chunks of subjects."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.kernels.likelihood import (
    GRADIENT,
    SCORES,
    VALUES,
    forward_backward,
    value_and_gradient,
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
        self._kept_bytes = 0

    def chunks(self) -> Iterator[Packed]:
        """Yield each chunk in turn."""
        for i, (first, stop) in enumerate(zip(self._bounds, self._bounds[1:], strict=False)):
            if i < len(self._kept):
                yield self._kept[i]
                continue
            packed = pack(self._data, self._graph, self.grid, self._method, first, stop)
            if i == len(self._kept) and self._kept_bytes < _CACHE_BYTES:
                self._kept.append(packed)
                self._kept_bytes += sum(array.nbytes for array in packed.chunk)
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
        return Compiled(value_and_gradient, [packed.chunk for packed in self.chunks()])

    @cached_property
    def refined(self) -> "MarkovLikelihood | None":
        """The likelihood with each step halved, if the grid is automatic."""
        if self.grid.kind != "auto":
            return None
        return MarkovLikelihood(self._data, self._graph, self.grid.refined(), self._method)

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return {"Grid": str(self.grid)}
