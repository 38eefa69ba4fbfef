"""The log-likelihood of chains of observations and its derivative, in one pass each way.

A *chain* runs from one known state to the next. Each lane of a block carries one chain through the
block's *stages*. A stage has a row of the design matrix, whose product with the coefficients gives
the log rates, and may end with an observation, which keeps only the states that agree with it.
"""

import math
from typing import NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import entry, inner, whole
from msmbayes.kernels.lanes import LANES, blocks, exponentiate, fill, load, store, where_above
from msmbayes.kernels.magnus import mix, mix_backward
from msmbayes.kernels.piece import advance, retreat, workspace

#: Kinds of stage: constant rates, the two halves of a fourth-order step, and a dated move.
CONSTANT, FIRST_HALF, SECOND_HALF, JUMP = range(4)
#: How much to compute: values only, the gradient too, or each chain's score too.
VALUES, GRADIENT, SCORES = range(3)

# Stages whose series terms are kept for the backward pass; earlier ones are computed again.
_SLOTS = 8
# Below this, underflow has cost a probability its digits, and it counts as zero.
_SMALLEST = 1e-290


class Chunk(NamedTuple):
    """The arguments of `forward_backward` that hold the model and the data."""

    method: int  # the kernel setting
    edges: Array  # (transition, 2) source and target
    wiring: Array  # (link, 3) a transition, a design column and the coefficient that joins them
    agree: Array  # (code, state) one where a state agrees with an observed code; code 0 is none
    offsets: Array  # (block + 1,) each block's first stage
    kinds: Array  # (stage,)
    design: Array  # (stage, column, lane)
    lengths: Array  # (stage, lane) zero pads a chain that is shorter than its block
    codes: Array  # (stage, lane)
    first: Array  # (block, lane) the state at the start
    weights: Array  # (block, lane) zero pads a block


@inner
def _hazards(coefficients: Array, wiring: Array, design: Array, hazards: Array) -> None:
    fill(hazards, 0.0)
    for link in range(wiring.shape[0]):
        row, column = hazards[wiring[link, 0]], design[wiring[link, 1]]
        store(row, load(row) + coefficients[wiring[link, 2]] * load(column))
    for edge in range(hazards.shape[0]):
        exponentiate(hazards[edge])


@inner
def _add_scores(wiring: Array, design: Array, hazards: Array, slope: Array, scores: Array) -> None:
    """Add a stage's share of the scores, given the derivative by its hazards."""
    for edge in range(hazards.shape[0]):
        store(slope[edge], load(slope[edge]) * load(hazards[edge]))
    for link in range(wiring.shape[0]):
        row, column = scores[wiring[link, 2]], design[wiring[link, 1]]
        store(row, load(row) + load(slope[wiring[link, 0]]) * load(column))


@inner
def _jump(edges: Array, rates: Array, start: Array, end: Array) -> None:
    fill(end, 0.0)
    for edge in range(edges.shape[0]):
        source, target = edges[edge, 0], edges[edge, 1]
        store(end[target], load(end[target]) + load(start[source]) * load(rates[edge]))


@inner
def _jump_backward(
    edges: Array, rates: Array, start: Array, end: Array, before: Array, slope: Array
) -> None:
    fill(before, 0.0)
    for edge in range(edges.shape[0]):
        source, target = edges[edge, 0], edges[edge, 1]
        store(before[source], load(before[source]) + load(rates[edge]) * load(end[target]))
        store(slope[edge], load(start[source]) * load(end[target]))


@inner
def _observe(
    agree: Array, codes: Array, reached: Array, after: Array, factors: Array, values: Array
) -> None:
    """Condition on the observations, leaving in ``factors`` what each state was multiplied by."""
    n_states = reached.shape[0]
    observed = 0
    for lane in range(LANES):
        observed |= codes[lane]
    if observed:
        for lane in range(LANES):
            code, total = codes[lane], 0.0
            for state in range(n_states):
                total += agree[code, state] * reached[state, lane]
            possible = _SMALLEST < total < math.inf
            values[lane] += math.log(total) if possible else -math.inf
            inverse = 1.0 / total if possible else 0.0
            for state in range(n_states):
                factors[state, lane] = agree[code, state] * inverse
    else:
        fill(factors, 1.0)
    for state in range(n_states):
        # Zero for an empty state, whose backward weight could otherwise overflow.
        factor = where_above(load(reached[state]), 0.0, load(factors[state]), 0.0)
        store(factors[state], factor)
        store(after[state], load(reached[state]) * factor)


@entry
def forward_backward(
    coefficients: Array,
    detail: int,
    method: int,
    edges: Array,
    wiring: Array,
    agree: Array,
    offsets: Array,
    kinds: Array,
    design: Array,
    lengths: Array,
    codes: Array,
    first: Array,
    weights: Array,
) -> tuple[float, Array, Array, Array]:
    """Return the weighted total, its gradient, each chain's value and each chain's score.

    The arguments after ``detail`` are the fields of a `Chunk`. Where a chain's likelihood
    underflows, its value and the total are −∞ and the derivatives mean nothing.
    """
    n_states, n_edges, size = agree.shape[1], edges.shape[0], coefficients.shape[0]
    n_blocks, depth = first.shape[0], 1
    one = whole(1)
    for block in range(n_blocks):
        depth = max(depth, offsets[block + 1] - offsets[block])
    work = workspace(edges, n_states, min(depth, _SLOTS))
    by_edge = blocks(3 * one, depth, n_edges)
    hazards, mixed, slopes = by_edge[0], by_edge[1], by_edge[2]
    by_state = blocks(4 * one, depth + 1, n_states)
    forward, reached, factors, backward = by_state[0], by_state[1], by_state[2], by_state[3]
    by_coefficient = blocks(one, 2 * one, size)[0]
    block_scores, summed = by_coefficient[0], by_coefficient[1]
    values = blocks(one, one, n_blocks)[0, 0]
    scores = blocks(one, size, n_blocks if detail == SCORES else 0)[0]
    fill(values, 0.0)
    fill(summed, 0.0)

    total = 0.0
    for block in range(n_blocks):
        base, count = offsets[block], offsets[block + 1] - offsets[block]
        fill(forward[0], 0.0)
        for lane in range(LANES):
            forward[0, first[block, lane], lane] = 1.0
        for k in range(count):
            _hazards(coefficients, wiring, design[base + k], hazards[k])
            if kinds[base + k] == SECOND_HALF:
                mix(hazards[k - 1], hazards[k], mixed[k - 1], mixed[k])
        for k in range(count):
            kind = kinds[base + k]
            if kind == JUMP:
                _jump(edges, hazards[k], forward[k], reached[k])
            else:
                rates = hazards[k] if kind == CONSTANT else mixed[k]
                length = lengths[base + k]
                advance(work, k % _SLOTS, method, edges, rates, length, forward[k], reached[k])
            _observe(agree, codes[base + k], reached[k], forward[k + 1], factors[k], values[block])
        block_total = 0.0
        for lane in range(LANES):
            if weights[block, lane] > 0.0:
                block_total += weights[block, lane] * values[block, lane]
        total += block_total
        if detail == VALUES:
            continue

        end, before = backward[0], backward[1]
        fill(before, 1.0)
        fill(block_scores, 0.0)
        for k in range(count - 1, -1, -1):
            kind, slope = kinds[base + k], slopes[k]
            for state in range(n_states):
                store(end[state], load(before[state]) * load(factors[k, state]))
            if kind == JUMP:
                _jump_backward(edges, hazards[k], forward[k], end, before, slope)
                continue
            rates = hazards[k] if kind == CONSTANT else mixed[k]
            length, slot = lengths[base + k], k % _SLOTS
            if k + _SLOTS < count:
                advance(work, slot, method, edges, rates, length, forward[k], reached[k])
            retreat(work, slot, edges, rates, length, forward[k], reached[k], end, before, slope)
            for edge in range(n_edges):
                store(slope[edge], load(slope[edge]) * load(length))
            if kind == FIRST_HALF:
                mix_backward(hazards[k], hazards[k + 1], slope, slopes[k + 1])
        for k in range(count):
            _add_scores(wiring, design[base + k], hazards[k], slopes[k], block_scores)
        for i in range(size):
            weight = load(weights[block])
            score = where_above(weight, 0.0, load(block_scores[i]), 0.0)
            store(summed[i], load(summed[i]) + weight * score)
            if detail == SCORES:
                store(scores[i, block], score)

    gradient = np.empty(size)
    for i in range(size):
        gradient[i] = 0.0
        for lane in range(LANES):
            gradient[i] += summed[i, lane]
        if not math.isfinite(coefficients[i] + gradient[i]):
            total = -math.inf
    return total, gradient, values, scores
