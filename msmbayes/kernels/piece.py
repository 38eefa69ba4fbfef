"""Carry a row vector through one piece of constant rates in each lane, and back.

This is where each lane is routed to the series, the eigendecomposition or squaring.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import complex128, float64, int64, types

from msmbayes._types import Array
from msmbayes.kernels.eigen import eigen_backward, eigen_forward
from msmbayes.kernels.jit import allocating, inner, whole
from msmbayes.kernels.lanes import (
    LANES,
    blocks,
    count_above,
    exponentiate,
    fill,
    load,
    store,
    where_above,
)
from msmbayes.kernels.linking import deferred
from msmbayes.kernels.schur import decompose
from msmbayes.kernels.series import MAX_EXTRA_TERMS, MAX_SHIFT, series_backward, series_forward
from msmbayes.kernels.squaring import MAX_STIFFNESS, STACK_EXTRA, squaring_backward, squaring_matrix

#: The settings of ``kernel=``, and the routes that a lane can take; all but the series go alone.
AUTO, SERIES, EIGEN, SQUARING, FAILED = range(5)
METHODS = {"auto": AUTO, "eigen": EIGEN, "series": SERIES}

# Rows of ``Workspace.notes``.
ROUTE, _SHIFT, _DECAY, _LAST_TERM = range(4)


class Workspace(NamedTuple):
    """Scratch arrays. The first group keeps, by slot, what `retreat` needs from `advance`."""

    notes: Array
    flux: Array
    stay: Array
    exits: Array
    terms: Array
    systems: Array

    links: Array  # out of each state, then into it, as the series wants them
    reach: Array
    vectors: Array
    complex_scratch: Array
    stack: Array
    lone: Array


_ROW, _BLOCK, _BLOCKS, _EDGES = float64[::1], float64[:, ::1], float64[:, :, ::1], int64[:, ::1]
_SYSTEMS = complex128[:, :, ::1]
_KEPT = _BLOCKS, _BLOCKS, _BLOCKS, _BLOCKS, float64[:, :, :, ::1], _SYSTEMS
_WORK = types.NamedTuple(
    (*_KEPT, int64[:, :, ::1], _BLOCK, _BLOCKS, _SYSTEMS, _BLOCKS, _BLOCK), Workspace
)


@allocating
def workspace(edges: Array, n: int, slots: int) -> Workspace:
    """Allocate scratch for ``slots`` pieces and n states; untouched pages cost nothing."""
    n_edges, one = edges.shape[0], whole(1)
    links = np.empty((2, n_edges + 1, 3), np.int64)
    for side in range(2):
        link = 0
        for state in range(n):
            for edge in range(n_edges):
                if edges[edge, side] == state:
                    row = links[side, link]
                    row[0], row[1], row[2] = state, edges[edge, 1 - side], edge
                    link += 1
        links[side, link, 0] = -1
    stack = np.empty((n + STACK_EXTRA + 1, n, n))
    reach = stack[0]
    for i in range(n):
        for j in range(n):
            reach[i, j] = i == j
    for _ in range(n):
        for edge in range(n_edges):
            for j in range(n):
                if reach[edges[edge, 1], j]:
                    reach[edges[edge, 0], j] = 1.0
    by_state = blocks(3 * one, slots + 1, n)
    return Workspace(
        blocks(one, slots, 4 * one)[0],
        blocks(one, slots, n_edges)[0],
        by_state[0],
        by_state[1],
        blocks(slots, n + MAX_EXTRA_TERMS, n),
        np.empty((slots * LANES, 2 * n + 1, n), np.complex128),
        links,
        reach,
        by_state[2],
        np.empty((4, n, n), np.complex128),
        stack[1:],
        np.empty((1, 6, max(n, n_edges)))[0],
    )


@inner
def _read_lane(block: Array, lane: int, vector: Array) -> None:
    for row in range(block.shape[0]):
        vector[row] = block[row, lane]


@inner
def _write_lane(block: Array, lane: int, vector: Array) -> None:
    for row in range(block.shape[0]):
        block[row, lane] = vector[row]


@deferred(_WORK, int64, int64, _EDGES, _BLOCK, _ROW, _BLOCK, _BLOCK)
def _advance_alone(
    work: Workspace,
    slot: int,
    method: int,
    edges: Array,
    rates: Array,
    lengths: Array,
    start: Array,
    end: Array,
) -> None:
    """Compute, one by one, the lanes too stiff for the series, or those the setting asks for."""
    n_states, route, shifts = start.shape[0], work.notes[slot, ROUTE], work.notes[slot, _SHIFT]
    lone, scratch, stack = work.lone, work.complex_scratch, work.stack
    lane_rates, lane_start, lane_end, lane_exits = lone[0], lone[1], lone[2], lone[3]
    decomposed, condition = -1, math.inf
    for lane in range(LANES):
        length, shift = lengths[lane], shifts[lane]
        if shift <= (0.0 if method == EIGEN else MAX_SHIFT):
            continue
        _read_lane(rates, lane, lane_rates)
        _read_lane(start, lane, lane_start)
        if not shift <= MAX_STIFFNESS:
            route[lane] = FAILED
            for state in range(n_states):
                lane_end[state] = math.nan
        elif method != SERIES:
            system = work.systems[slot * LANES + lane]
            same = decomposed >= 0
            for edge in range(edges.shape[0]):
                same = same and lane_rates[edge] == rates[edge, decomposed]
            if same:
                for i in range(2 * n_states + 1):
                    for j in range(n_states):
                        system[i, j] = work.systems[slot * LANES + decomposed, i, j]
            else:
                decomposed, condition = lane, decompose(edges, lane_rates, scratch, system)
            if eigen_forward(
                system, condition, length, shift, work.reach, lane_start, scratch[0], lane_end
            ):
                route[lane] = EIGEN
        if route[lane] == SERIES:
            if shift <= MAX_SHIFT:
                continue
            route[lane] = SQUARING
            _read_lane(work.exits[slot], lane, lane_exits)
            matrix = stack[squaring_matrix(edges, lane_rates, length, lane_exits, shift, stack)]
            for state in range(n_states):
                lane_end[state] = 0.0
                for origin in range(n_states):
                    lane_end[state] += lane_start[origin] * matrix[origin, state]
        _write_lane(end, lane, lane_end)


@inner
def advance(
    work: Workspace,
    slot: int,
    method: int,
    edges: Array,
    rates: Array,
    lengths: Array,
    start: Array,
    end: Array,
) -> None:
    """Put ``start · exp(hQ)`` in ``end``, lane by lane; NaN where the rates are beyond reach.

    Each lane of ``start`` is non-negative and sums to one.
    """
    notes, flux, stay, exits = work.notes[slot], work.flux[slot], work.stay[slot], work.exits[slot]
    n_states = start.shape[0]
    fill(exits, 0.0)
    for edge in range(edges.shape[0]):
        store(flux[edge], load(rates[edge]) * load(lengths))
        store(exits[edges[edge, 0]], load(exits[edges[edge, 0]]) + load(flux[edge]))
    shift = load(exits[0])
    for state in range(1, n_states):
        shift = where_above(load(exits[state]), shift, load(exits[state]), shift)
    store(notes[_SHIFT], shift)
    store(notes[ROUTE], SERIES)
    store(notes[_LAST_TERM], 0.0)
    store(notes[_DECAY], 0.0 - shift)
    exponentiate(notes[_DECAY])

    if method == EIGEN or count_above(shift, MAX_SHIFT):
        _advance_alone((work, slot, method, edges, rates, lengths, start, end))
    route = load(notes[ROUTE])
    if count_above(route, SERIES) == LANES:
        return
    for edge in range(edges.shape[0]):
        store(flux[edge], where_above(route, SERIES, 0.0, load(flux[edge])))
    for state in range(n_states):
        store(stay[state], where_above(route, SERIES, 0.0, shift - load(exits[state])))
    total = work.vectors[0]
    notes[_LAST_TERM, 0] = series_forward(work.links[1], flux, stay, start, work.terms[slot], total)
    for state in range(n_states):
        value = load(total[state]) * load(notes[_DECAY])
        store(end[state], where_above(load(notes[ROUTE]), SERIES, load(end[state]), value))


@inner
def retreat(
    work: Workspace,
    slot: int,
    edges: Array,
    rates: Array,
    lengths: Array,
    start: Array,
    reached: Array,
    end: Array,
    before: Array,
    slope: Array,
) -> None:
    """Differentiate ``start · exp(hQ) · end``, where `advance` has left ``reached``.

    The derivative by ``start`` goes to ``before``, and that by rate times length to ``slope``.
    """
    n_states, notes = start.shape[0], work.notes[slot]
    route, scaled, spare = notes[ROUTE], work.vectors[0], work.vectors[1]
    for state in range(n_states):
        store(scaled[state], load(end[state]) * load(notes[_DECAY]))
    flux, stay, terms = work.flux[slot], work.stay[slot], work.terms[slot]
    last = int(notes[_LAST_TERM, 0])
    series_backward(work.links[0], flux, stay, terms, last, scaled, spare, before, slope)
    if count_above(load(route), SERIES):
        _retreat_alone((work, slot, edges, rates, lengths, start, reached, end, before, slope))


@deferred(_WORK, int64, _EDGES, _BLOCK, _ROW, *[_BLOCK] * 5)
def _retreat_alone(
    work: Workspace,
    slot: int,
    edges: Array,
    rates: Array,
    lengths: Array,
    start: Array,
    reached: Array,
    end: Array,
    before: Array,
    slope: Array,
) -> None:
    """Do the same for the lanes that `_advance_alone` took."""
    n_states, notes, route = start.shape[0], work.notes[slot], work.notes[slot, ROUTE]
    lone, scratch, stack = work.lone, work.complex_scratch, work.stack
    lane_rates, lane_start, lane_end, lane_exits = lone[0], lone[1], lone[2], lone[3]
    lane_before, lane_slope = lone[4], lone[5]
    for lane in range(LANES):
        if route[lane] == SERIES:
            continue
        length, shift = lengths[lane], notes[_SHIFT, lane]
        _read_lane(start, lane, lane_start)
        _read_lane(end, lane, lane_end)
        if route[lane] == EIGEN:
            for state in range(n_states):
                # The weight of a state that cannot be reached would only add rounding error.
                lane_end[state] *= reached[state, lane] > 0.0
            system = work.systems[slot * LANES + lane]
            eigen_backward(
                edges, system, length, lane_start, lane_end, scratch, lane_before, lane_slope
            )
        elif route[lane] == SQUARING:
            _read_lane(rates, lane, lane_rates)
            _read_lane(work.exits[slot], lane, lane_exits)
            matrix = stack[squaring_matrix(edges, lane_rates, length, lane_exits, shift, stack)]
            for origin in range(n_states):
                lane_before[origin] = 0.0
                for state in range(n_states):
                    lane_before[origin] += matrix[origin, state] * lane_end[state]
            squaring_backward(
                edges,
                lane_rates,
                length,
                lane_exits,
                shift,
                stack,
                lane_start,
                lane_end,
                lane_slope,
            )
        else:
            for i in range(lone.shape[1]):
                lane_before[i] = lane_slope[i] = math.nan
        _write_lane(before, lane, lane_before)
        _write_lane(slope, lane, lane_slope)
