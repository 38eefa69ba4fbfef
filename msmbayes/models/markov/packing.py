"""Laying out a run of intervals as the kernel wants them: chains side by side in blocks."""

from dataclasses import dataclass

import numpy as np

from msmbayes._messages import quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import CONSTANT, FIRST_HALF, JUMP, Chunk
from msmbayes.models.intervals import Intervals
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Grid, ranks


@dataclass(frozen=True)
class Packed:
    """A chunk, with the subject of each of its lanes; a padding lane has weight zero."""

    chunk: Chunk
    subject: Array


def pack(data: Intervals, graph: Graph, grid: Grid, method: int, first: int, stop: int) -> Packed:
    """Pack the intervals from ``first`` up to ``stop``, which hold whole subjects."""
    starts, lengths = data.rows.starts[first:stop], data.rows.lengths[first:stop]
    frame, end_codes = data.frame.take(starts), data.rows.code[starts + 1]
    pieces = grid.pieces(frame, lengths)
    last_piece = np.cumsum(np.bincount(pieces.row)) - 1

    opens = data.state[starts] >= 0
    chain = np.cumsum(opens) - 1
    closes = np.flatnonzero(np.append(opens[1:], True))
    jumps, sizes = data.dated[end_codes[closes]], np.bincount(chain[pieces.row])

    # A block costs as much as its worst lane, so like goes with like.
    order = np.lexsort((np.bincount(chain, lengths), sizes, jumps))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    place[jumps] += -np.count_nonzero(~jumps) % LANES
    block, lane = np.divmod(place, LANES)
    depths = np.zeros(block.max() + 1, dtype=np.int64)
    np.maximum.at(depths, block, sizes + jumps)
    offsets = np.append(0, np.cumsum(depths))

    # Chains end together, so that most stages have no observation.
    final = offsets[block + 1] - 1
    piece_chain, rank = ranks(sizes)
    stage, piece_lane = (final - jumps - sizes + 1)[piece_chain] + rank, lane[piece_chain]
    kinds = np.full(offsets[-1], CONSTANT, dtype=np.int64)
    if pieces.paired:
        kinds[stage] = FIRST_HALF + rank % 2
    kinds[final[jumps]] = JUMP

    dated = closes[jumps]
    at_jump = lengths[dated] if pieces.paired else pieces.at[last_piece[dated]]
    matrix = grid.design.matrix(
        frame,
        np.append(pieces.row, dated),
        np.append(pieces.at, at_jump),
        np.append(pieces.inside, pieces.inside[last_piece[dated]]),
    )
    _require_finite(matrix, grid)
    design = np.zeros((len(kinds), matrix.shape[1], LANES))
    design[np.append(stage, final[jumps]), :, np.append(piece_lane, lane[jumps])] = matrix
    stage_lengths = np.zeros((len(kinds), LANES))
    stage_lengths[stage, piece_lane] = pieces.length
    seen_at = stage[last_piece]
    seen_at[dated] += 1
    codes = np.zeros((len(kinds), LANES), dtype=np.int32)
    codes[seen_at, lane[chain]] = end_codes + 1

    def by_lane(values: Array | float, dtype: type) -> Array:
        spread: Array = np.zeros((len(depths), LANES), dtype=dtype)
        spread[block, lane] = values
        return spread

    chunk = Chunk(
        method=method,
        edges=graph.edges,
        wiring=grid.design.wiring,
        agree=np.vstack([np.ones(len(graph.states)), data.members]),
        offsets=offsets,
        kinds=kinds,
        design=design,
        lengths=stage_lengths,
        codes=codes,
        first=by_lane(data.state[starts[opens]], np.int32),
        weights=by_lane(1.0, float),
    )
    return Packed(chunk, by_lane(data.rows.subject[starts[opens]], np.int64).ravel())


def _require_finite(matrix: Array, grid: Grid) -> None:
    finite = np.isfinite(matrix).all(axis=0)
    if finite.all():
        return
    label = grid.design.labels[finite.argmin()]
    if label == "log_shape":
        raise ModelError(
            "This grid evaluates weibull() at its origin, where the hazard is zero or infinite, "
            "or before it. Use grid='auto' or evaluate='midpoint', or give weibull() an earlier "
            "origin=."
        )
    raise ModelError(
        f"The term {quoted(label)} is not a finite number at some times of the grid. Change the "
        "formula, or use grid='visits'."
    )
