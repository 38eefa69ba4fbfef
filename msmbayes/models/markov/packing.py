"""Laying out subjects as the kernel wants them: chains side by side in blocks.

Each modelled row has a *slot*: the stages that lead from the row before to it. Slots that lie
beside each other in a block share a *cell*, which has as many stages of each kind as any needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from msmbayes._messages import quoted
from msmbayes._types import Array
from msmbayes.data.rows import CONTINUOUS
from msmbayes.errors import ModelError
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import (
    CONSTANT,
    ENTRY,
    FIRST_HALF,
    JUMP,
    REPORT,
    STAY,
    VALUES,
    Chunk,
    forward_backward,
)
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.observation import Observation
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Grid, ranks

# The kinds of stage in a slot, in order.
_KINDS = np.array([ENTRY, CONSTANT, STAY, JUMP, REPORT])
_ENTRY, _FLOW, _STAY, _JUMP, _REPORT = range(5)


@dataclass(frozen=True)
class Structure:
    """What the kernel needs of a model, besides its data."""

    graph: Graph
    grid: Grid
    observation: Observation
    method: int

    kernel = staticmethod(forward_backward)

    @property
    def edges(self) -> Array:
        """The transitions, as the kernel wants them: one with a background comes twice."""
        return self.graph.edges[self.grid.design.owners]

    @property
    def wiring(self) -> Array:
        """The links from the design's columns to the kernel's predictors."""
        return self.grid.design.links

    @property
    def steady(self) -> bool:
        """Whether each transition has one log rate from a row to the next."""
        cut = any(basis.steps for basis in self.grid.design.bases)
        return self.kernel is forward_backward and self.grid.kind in ("exact", "visits") and not cut

    def run(self, coefficients: Array, detail: int, chunk: Chunk) -> Any:
        """Call the kernel, with the tangent of any parametric hazard in its place."""
        if (design := self.grid.design).curves:
            stage, lane = np.nonzero((chunk.lengths > 0) & (chunk.kinds < REPORT)[:, None])
            own = np.concatenate([curve.columns for curve in design.curves])
            at, rewritten = (stage[:, None], own, lane[:, None]), chunk.design.copy()
            rewritten[at] = design.tangent(rewritten[at], coefficients, own, None, detail > VALUES)
            chunk = chunk._replace(design=rewritten)
        return self.kernel(coefficients, detail, *chunk)

    def before_jumps(self, lengths: Array, last: Array) -> Array:
        """Return the pieces' lengths, when those listed in ``last`` end with a dated move."""
        return lengths


class Packed(NamedTuple):
    """A chunk, and where its chains and rows lie in it. A padding lane has weight zero."""

    chunk: Chunk
    opener: Array  # the first modelled row in each lane of each block; −1 for padding
    rows: Array  # the modelled rows
    place: Array  # each one's lane, counted through the blocks
    stage: Array  # and the stage that ends with its observation

    def seeing(self, logs: Array) -> Chunk:
        """Return the chunk with log P(what else was seen | true state), given as (row, state)."""
        seen = np.zeros((len(self.chunk.kinds), self.chunk.agree.shape[1], LANES))
        seen[self.stage, : logs.shape[1], self.place % LANES] = logs[self.rows]
        return self.chunk._replace(seen=seen)

    def by_row(self, states: Array) -> Array:
        """Turn the kernel's (stage, state, lane) into (modelled row, state)."""
        return states[self.stage, :, self.place % LANES]


@dataclass(frozen=True)
class _Layout:
    place: Array  # of each slot
    begins: Array  # (slot, kind): the first stage of that kind in its cell
    ends: Array  # the last stage of each slot's cell
    kinds: Array
    offsets: Array


def _lay_out(needs: Array, opens: Array, lengths: Array) -> _Layout:
    """Place slots that need this many stages of each kind; ``opens`` marks the first of a chain."""
    chain, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    sizes, totals = np.diff(firsts, append=len(opens)), np.add.reduceat(needs, firsts)
    # A block costs as much as its worst lane, so like goes with like.
    keys = np.bincount(chain, lengths), totals[:, _FLOW], totals[:, _JUMP], totals[:, _STAY], sizes
    place = np.empty(len(firsts), dtype=np.int64)
    place[np.lexsort(keys)] = np.arange(len(firsts))
    block = place // LANES
    n_cells = np.zeros(block.max() + 1, dtype=np.int64)
    np.maximum.at(n_cells, block, sizes)
    cell = (np.cumsum(n_cells) - n_cells)[block][chain] + np.arange(len(opens)) - firsts[chain]
    widths = np.zeros((len(_KINDS), n_cells.sum()), dtype=np.int64)
    for kind in np.flatnonzero(needs.any(axis=0)):
        np.maximum.at(widths[kind], cell, needs[:, kind])
    stops = np.cumsum(widths.T).reshape(-1, len(_KINDS))
    kinds = np.tile(_KINDS, len(stops)).repeat(widths.T.ravel())
    offsets = np.append(0, stops[np.cumsum(n_cells) - 1, -1])
    return _Layout(place[chain], (stops - widths.T)[cell], stops[cell, -1] - 1, kinds, offsets)


def pack(
    data: Intervals, structure: Structure, weights: Array, slots: Array, restart: int | None = None
) -> Packed:
    """Pack these modelled rows, which hold whole chains, each with the weight of its first row.

    Given a state to ``restart`` from, every interval begins in it, as a chain of its own.
    """
    grid, observation, rows = structure.grid, structure.observation, data.rows
    errors, entry, entering = observation.errors, observation.entry, rows.first[slots]
    later = np.flatnonzero(~entering)  # the slots that are intervals
    frame = data.frame.take(slots[later] - 1)
    lengths = np.where(entering, 0.0, rows.time[slots] - rows.time[slots - 1])
    pieces = grid.pieces(frame, lengths[later])
    counts = np.bincount(pieces.row)
    needs = np.zeros((len(slots), len(_KINDS)), dtype=np.int64)
    moving = np.where(rows.scheme[slots[later]] == CONTINUOUS, _STAY, _FLOW)
    needs[later, moving] = counts
    needs[:, _ENTRY], needs[:, _JUMP] = entering, rows.dated[slots]
    needs[:, _REPORT] = data.prone[slots]
    before = data.state[slots - 1] if restart is None else np.full(len(slots), restart)
    opens = entering | (before >= 0)
    layout = _lay_out(needs, opens, lengths)
    kinds, lane = layout.kinds, layout.place % LANES

    piece_slot, rank = later[pieces.row], ranks(counts)[1]
    piece_stage = layout.begins[piece_slot, moving[pieces.row]] + rank
    if pieces.paired:
        flowing = moving[pieces.row] == _FLOW
        kinds[piece_stage[flowing]] = FIRST_HALF + rank[flowing] % 2
    dated = np.flatnonzero(needs[later, _JUMP])
    last_piece = (np.cumsum(counts) - 1)[dated]
    at_jump = lengths[later[dated]] if pieces.paired else pieces.at[last_piece]
    hazards = grid.design.matrix(
        frame,
        np.append(pieces.row, dated),
        np.append(pieces.at, at_jump),
        np.append(pieces.inside, pieces.inside[last_piece]),
    )
    require_finite(hazards, grid)
    at_pieces, at_jumps = np.split(hazards, [len(rank)])
    parts = [
        (piece_stage, piece_slot, at_pieces, structure.before_jumps(pieces.length, last_piece))
    ]
    for kind, choices in (_JUMP, None), (_REPORT, errors), (_ENTRY, entry):
        if len(own := np.flatnonzero(needs[:, kind])):
            matrix = at_jumps if choices is None else choices.matrix(data.own.take(slots[own]))
            parts.append((layout.begins[own, kind], own, matrix, np.ones(len(own))))
    design = np.zeros((len(kinds), max(part[2].shape[1] for part in parts), LANES))
    stage_lengths, codes = np.zeros((len(kinds), LANES)), np.zeros((len(kinds), LANES), np.int32)
    for stage, slot, matrix, length in parts:
        stage_lengths[stage, lane[slot]] = length
        places = stage * design[0].size + lane[slot]
        for j, column in enumerate(matrix.T):  # quicker than indexing all at once
            design.reshape(-1)[j * LANES :][places] = column
    codes[layout.ends, lane] = rows.code[slots] + 1

    def by_lane(values: Array, dtype: type) -> Array:
        spread: Array = np.zeros((len(layout.offsets) - 1) * LANES, dtype=dtype)
        spread[layout.place[opens]] = values[opens]
        return spread.reshape(-1, LANES)

    # Between rows, a move into a barred state leads to an extra one that agrees with nothing.
    source, target = structure.edges.T
    barred, n = data.barred[target] & (source != target), len(structure.graph.states)
    flows = np.column_stack([source, np.where(barred, n, target)])
    pairs = [structure.edges, flows, errors.pairs, entry.pairs]
    wiring = [structure.wiring, np.empty((0, 3), np.int64), errors.wiring, entry.wiring]
    agree = np.pad(data.members.astype(float), ((0, 0), (0, int(barred.any()))))
    chunk = Chunk(
        method=structure.method,
        pairs=np.vstack(pairs),
        fixed=np.concatenate([np.zeros(2 * len(flows)), errors.fixed, entry.fixed]),
        wiring=np.vstack(wiring),
        bounds=np.cumsum([[len(part) for part in parts[:3]] for parts in (pairs, wiring)], axis=1),
        agree=np.vstack([np.ones(agree.shape[1]), agree]),
        offsets=layout.offsets,
        kinds=kinds,
        design=design,
        lengths=stage_lengths,
        codes=codes,
        seen=np.empty((0, agree.shape[1], LANES)),
        first=by_lane(np.where(entering, observation.reference, before), np.int32),
        weights=by_lane(weights[slots], float),
        subjects=by_lane(rows.subject[slots] - rows.subject[slots[0]] + 1, np.int32) - 1,
    )
    opener = by_lane(slots + 1, np.int32).ravel() - 1
    return Packed(chunk, opener, slots, layout.place.astype(np.int32), layout.ends.astype(np.int32))


def merge(chunks: Sequence[Chunk]) -> Chunk:
    """Join chunks of one model into one."""
    width = max(chunk.design.shape[1] for chunk in chunks)
    stops = np.cumsum([len(chunk.kinds) for chunk in chunks])
    design, offsets = np.zeros((stops[-1], width, LANES)), [chunks[0].offsets[:1]]
    for chunk, stop in zip(chunks, stops, strict=True):
        design[stop - len(chunk.kinds) : stop, : chunk.design.shape[1]] = chunk.design
        offsets.append(chunk.offsets[1:] + stop - len(chunk.kinds))
    joined = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in ("kinds", "lengths", "codes", "seen", "first", "weights", "subjects")
    }
    return chunks[0]._replace(offsets=np.concatenate(offsets), design=design, **joined)  # type: ignore[arg-type]


def require_finite(matrix: Array, grid: Grid, columns: Any = slice(None)) -> None:
    """Refuse these columns of the design if they cannot be evaluated."""
    if (label := grid.design.undefined(matrix, columns)) is None:
        return
    if name := grid.design.pole_of(label):
        raise ModelError(
            f"This grid evaluates {name} at its origin, where the hazard is zero or infinite, or "
            "before it. Use grid='auto' or evaluate='midpoint', or give it an earlier origin=."
        )
    raise ModelError(
        f"The term {quoted(label)} is not a finite number at some times of the grid. Change the "
        "formula, or use grid='visits'."
    )
