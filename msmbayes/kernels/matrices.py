"""Transition matrices themselves, for predictions and for users' own models."""

import math

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import entry, whole
from msmbayes.kernels.lanes import LANES, blocks
from msmbayes.kernels.piece import ROUTE, advance, retreat, workspace


@entry
def exponentials(
    method: int, edges: Array, rates: Array, lengths: Array, weights: Array, n_states: int
) -> tuple[Array, Array, Array]:
    """Return exp(hQ) for each row of ``rates``, a derivative, and the route of each matrix row.

    The derivative is that of each matrix's inner product with its ``weights``, by rate times
    length. It is skipped if ``weights`` is empty. A negative or infinite input gives NaN.
    """
    count, n_edges = rates.shape
    slot, one = whole(0), whole(1)
    work = workspace(edges, n_states, one)
    matrices = np.empty((count, n_states, n_states))
    slopes = np.empty((weights.shape[0], n_edges))
    routes = np.empty((count, n_states), np.int64)
    by_edge, by_state = blocks(one, 3 * one, n_edges)[0], blocks(one, 4 * one, n_states)[0]
    block_rates, slope, block_lengths = by_edge[0], by_edge[1], by_edge[2, 0]
    start, reached, end, before = by_state[0], by_state[1], by_state[2], by_state[3]
    for base in range(0, count, LANES):
        used = min(LANES, count - base)
        for lane in range(LANES):
            item = base + min(lane, used - 1)
            block_lengths[lane] = lengths[item] if lane < used else 0.0
            valid = 0.0 <= block_lengths[lane] < math.inf
            for edge in range(n_edges):
                block_rates[edge, lane] = rates[item, edge]
                valid = valid and 0.0 <= rates[item, edge] < math.inf
            if not valid:  # too stiff to compute, and so NaN, with no effect on its neighbours
                block_lengths[lane] = math.inf
                for edge in range(n_edges):
                    block_rates[edge, lane] = 1.0
        for row in range(n_states):
            for state in range(n_states):
                for lane in range(LANES):
                    start[state, lane] = state == row
            advance(work, slot, method, edges, block_rates, block_lengths, start, reached)
            for lane in range(used):
                routes[base + lane, row] = work.notes[slot, ROUTE, lane]
                for state in range(n_states):
                    matrices[base + lane, row, state] = reached[state, lane]
            if weights.shape[0] == 0:
                continue
            for lane in range(LANES):
                for state in range(n_states):
                    end[state, lane] = weights[base + min(lane, used - 1), row, state]
            retreat(
                work, slot, edges, block_rates, block_lengths, start, reached, end, before, slope
            )
            for lane in range(used):
                for edge in range(n_edges):
                    so_far = slopes[base + lane, edge] if row else 0.0
                    slopes[base + lane, edge] = so_far + slope[edge, lane]
    return matrices, slopes, routes
