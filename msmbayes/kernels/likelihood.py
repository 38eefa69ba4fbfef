"""The log-likelihood of chains of observations and its derivative, in one pass each way.

A *chain* runs from one known state to the next. Each lane of a block carries one chain through the
block's *stages*. A stage has a row of the design matrix, whose product with the coefficients gives
log rates or log odds. A lane whose length is zero passes through a stage unchanged.

A stage ends by weighting each true state by the probability of what was seen. Its log is read from
``seen``, and the derivative by that is the state's probability given the whole chain. Two common
cases need no such array, and add to it if there is one: a code gives 0 or −∞, for a known or a
censored state, and a `REPORT` stage gives the log-probability of that code under misclassification.

Subjects may have coefficients of their own, and several sets of them, one for each *node*. The
kernel then also adds up each subject's value and score at each node.

In discrete time a length counts steps, the transitions are the cells of the one-step matrix, and
the design gives each state's log odds ratio.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.choices import choice_product, choice_shares, choice_slopes
from msmbayes.kernels.dated import jump, jump_slopes, stay, stay_slopes
from msmbayes.kernels.evidence import agreement, condition, refuse_raised, weigh
from msmbayes.kernels.jit import KNOWN, entry, inner, whole
from msmbayes.kernels.lanes import (
    LANES,
    blocks,
    borrow,
    count_above,
    exponentiate,
    fill,
    load,
    outlive,
    store,
    where_above,
)
from msmbayes.kernels.magnus import mix, mix_backward
from msmbayes.kernels.piece import advance, retreat, workspace
from msmbayes.kernels.steps import (
    ANY,
    DIAGONAL,
    OFF_DIAGONAL,
    one_step,
    one_step_backward,
    powers,
    raise_backward,
    raise_to,
)

#: Kinds of stage: constant rates; the two halves of a fourth-order step; no move at all; a dated
#: move; an observation that may be wrong; and the choice of the state at entry.
CONSTANT, FIRST_HALF, SECOND_HALF, STAY, JUMP, REPORT, ENTRY = range(7)
#: How much to compute: values only; the gradient too; each chain's score too; and the states too.
VALUES, GRADIENT, SCORES, STATES = range(4)

# Pieces whose series terms are kept for the backward pass; earlier ones are computed again.
_SLOTS = 8
# A running product this far from one could not take another such factor, so its log is taken.
_DRIFT = 1e15


class Chunk(NamedTuple):
    """The arguments of `forward_backward` that hold the model and the data.

    ``pairs`` lists the transitions, the same as they act between rows, the errors, and the choices
    at entry. ``wiring`` lists the links of the transitions, of the errors and of those choices.
    """

    method: int  # the kernel setting
    pairs: Array  # (pair, 2) source and target
    fixed: Array  # (pair,) a probability that is given, or zero
    wiring: Array  # (link, 3) a pair, counted within its group; a design column; a coefficient
    bounds: Array  # (2, 3) where the second to fourth groups start, in pairs and in wiring
    agree: Array  # (code, state) one where a state agrees with an observed code; code 0 is none
    offsets: Array  # (block + 1,) each block's first stage
    kinds: Array  # (stage,)
    design: Array  # (stage, column, lane)
    lengths: Array  # (stage, lane) one, for a stage that takes no time
    codes: Array  # (stage, lane)
    seen: Array  # (stage, state, lane) log-probabilities or log densities; or no stages at all
    first: Array  # (block, lane) the state at the start
    weights: Array  # (block, lane) zero pads a block
    subjects: Array  # (block, lane) counted within the chunk; −1 pads a block
    varying: Array = np.empty(0, np.int64)  # the coefficients of the design that differ by subject
    shifts: Array = np.empty((0, 1, 0))  # (subject, node, varying) what is added to them


@inner
def _exponentials(coefficients: Any, wiring: Array, design: Array, out: Array) -> None:
    """``coefficients`` holds the common ones, the place of any that varies, and those by lane."""
    common, places, own = coefficients
    fill(out, 0.0)
    for link in range(wiring.shape[0]):
        row, column, i = out[wiring[link, 0]], design[wiring[link, 1]], wiring[link, 2]
        if i == KNOWN:
            store(row, load(row) + load(column))
        elif places[i] < 0:
            store(row, load(row) + common[i] * load(column))
        else:
            store(row, load(row) + load(own[places[i]]) * load(column))
    for pair in range(out.shape[0]):
        exponentiate(out[pair])


@inner
def _add_links(wiring: Array, design: Array, slope: Array, scores: Array) -> None:
    """Add a stage's share of the scores, given the derivatives by its predictors."""
    for link in range(wiring.shape[0]):
        if wiring[link, 2] != KNOWN:
            row, column = scores[wiring[link, 2]], design[wiring[link, 1]]
            store(row, load(row) + load(slope[wiring[link, 0]]) * load(column))


@inner
def _add_scores(wiring: Array, design: Array, factors: Array, slope: Array, scores: Array) -> None:
    """Do the same where those derivatives are slope times factors."""
    for pair in range(factors.shape[0]):
        store(slope[pair], load(slope[pair]) * load(factors[pair]))
    _add_links(wiring, design, slope, scores)


@inner
def _part(kind: int) -> int:
    """Say which cells of the one-step matrix a stage may use."""
    return DIAGONAL if kind == STAY else OFF_DIAGONAL if kind == JUMP else ANY


@inner
def _take_logs(product: Array, values: Array) -> None:
    """Move the probabilities that have been multiplied up into the log-likelihoods."""
    for lane in range(LANES):
        values[lane] += math.log(product[lane]) if product[lane] > 0.0 else -math.inf
    store(product, 1.0)


@inner
def _weighted_sum(weights: Array, values: Array) -> float:
    total = 0.0
    for lane in range(LANES):
        if weights[lane] > 0.0:
            total += weights[lane] * values[lane]
    return total


@inner
def _shift(coefficients: Any, varying: Array, shifts: Array, node: int, subjects: Array) -> None:
    """Give each lane its subject's coefficients at a node."""
    common, _, own = coefficients
    for j in range(varying.shape[0]):
        for lane in range(LANES):
            own[j, lane] = common[varying[j]] + shifts[max(subjects[lane], 0), node, j]


@inner
def _add_by_subject(subjects: Array, values: Array, scores: Array, out: Array) -> None:
    for lane in range(LANES):
        if subjects[lane] >= 0:
            out[0, subjects[lane]] += values[lane]
            for i in range(scores.shape[0]):
                out[1 + i, subjects[lane]] += scores[i, lane]


def _recursion(name: str, discrete: bool) -> Callable[..., Any]:
    """Build the kernel for continuous or discrete time; numba drops the other's branches."""

    def kernel(
        coefficients: Array,
        detail: int,
        method: int,
        pairs: Array,
        fixed: Array,
        wiring: Array,
        bounds: Array,
        agree: Array,
        offsets: Array,
        kinds: Array,
        design: Array,
        lengths: Array,
        codes: Array,
        seen: Array,
        first: Array,
        weights: Array,
        subjects: Array,
        varying: Array,
        shifts: Array,
    ) -> tuple[float, Array, Array, Array, Array, Array]:
        """Return the total, its gradient, chains' values and scores, the states, and subjects'.

        The arguments after ``detail`` are the fields of a `Chunk`. The states are their
        probabilities after each stage, given the chain so far and given all of it; the second
        is the derivative of the chain's value by ``seen``. Where a chain's likelihood underflows,
        its value and the total are −∞ and the rest means nothing. The last result has the value
        and then the score, with no weight, as (node, 1 + coefficient, subject).
        """
        pairs, fixed, wiring, design, lengths, codes, seen, agree, weights = borrow(
            (pairs, fixed, wiring, design, lengths, codes, seen, agree, weights)
        )
        edges, flows = pairs[: bounds[0, 0]], pairs[bounds[0, 0] : bounds[0, 1]]
        n_states, n_edges, size = agree.shape[1], edges.shape[0], coefficients.shape[0]
        n_blocks, depth, zero, one = first.shape[0], 1, whole(0), whole(1)
        for block in range(n_blocks):
            depth = max(depth, offsets[block + 1] - offsets[block])
        if discrete:
            scratch: Any = powers(edges, n_states, coefficients)
        else:
            scratch = workspace(flows, n_states, min(depth, _SLOTS))
        buffers = (
            blocks(3 * one, depth, n_edges),
            blocks(one, depth + 1, pairs.shape[0] - bounds[0, 1]),
            blocks(6 * one, depth + 3, n_states),
            blocks(one, one, depth + 1),
            blocks(one, 3 * one, size),
        )
        work, (by_edge, choices, by_state, by_stage, by_coefficient) = borrow((scratch, buffers))
        hazards, mixed, slopes, by_choice = by_edge[0], by_edge[1], by_edge[2], choices[0]
        forward, reached, factors, stays = by_state[0], by_state[1], by_state[2], by_state[3]
        end, before, agreed, spare = by_state[4, 0], by_state[4, 1], by_state[4, 2], by_state[4, 3]
        densities, measured = by_state[5], seen.shape[0] > 0
        inverses, product = by_stage[0, 0], by_stage[0, 0, depth]
        block_scores, summed = by_coefficient[0, 0], by_coefficient[0, 1]
        values = blocks(one, one, n_blocks)[0, 0]
        scores = blocks(one, size, n_blocks if detail >= SCORES else 0)[0]
        states = blocks(2 * one, kinds.shape[0] if detail == STATES else 0, n_states)
        n_nodes, places = shifts.shape[1], np.empty(size, np.int64)
        by_subject = np.zeros((n_nodes, 1 + size, shifts.shape[0]))
        for i in range(size):
            places[i] = -1
        for j in range(varying.shape[0]):
            places[varying[j]] = j
        by_lane, sums, subjects, varying, shifts = borrow(
            ((coefficients, places, buffers[4][0, 2]), by_subject, subjects, varying, shifts)
        )
        fill(summed, 0.0)
        store(product, 1.0)
        # The pairs and links of a stage that reports a state, and of one that chooses it at entry.
        low, high = (bounds[0, 1], bounds[0, 2]), (bounds[0, 2], whole(pairs.shape[0]))
        links = (wiring[bounds[1, 1] : bounds[1, 2]], wiring[bounds[1, 2] :])
        hazard_links = wiring[: bounds[1, 1]]

        total = 0.0
        for turn in range(n_blocks * n_nodes):
            block, node = turn // n_nodes, turn % n_nodes
            base, count = offsets[block], offsets[block + 1] - offsets[block]
            pieces = raised = zero
            _shift(by_lane, varying, shifts, node, subjects[block])
            store(values[block], 0.0)
            fill(forward[0], 0.0)
            for lane in range(LANES):
                forward[0, first[block, lane], lane] = 1.0
            for k in range(count):
                if kinds[base + k] >= REPORT:
                    continue
                if discrete:  # ``stays`` takes each state's odds ratio, and ``hazards`` the cells
                    _exponentials(by_lane, hazard_links, design[base + k], stays[k])
                    one_step(work, edges, stays[k], hazards[k])
                else:
                    _exponentials(by_lane, hazard_links, design[base + k], hazards[k])
                    if kinds[base + k] == SECOND_HALF:
                        mix(hazards[k - 1], hazards[k], mixed[k - 1], mixed[k])
            for k in range(count):
                kind, length, start = kinds[base + k], lengths[base + k], forward[k]
                observed = agreement(
                    agree, codes[base + k], agreed if kind == REPORT else factors[k]
                )
                if kind >= REPORT:
                    group = kind - REPORT
                    own, given = pairs[low[group] : high[group]], fixed[low[group] : high[group]]
                    shares = by_choice[k][: own.shape[0]]
                    _exponentials(by_lane, links[group], design[base + k], shares)
                    choice_shares(own, given, shares, stays[k])
                    vector, out = (start, reached[k]) if kind == ENTRY else (agreed, factors[k])
                    choice_product(own, given, shares, stays[k], length, group, vector, out)
                elif discrete:
                    cells, part = flows if kind == CONSTANT else edges, _part(kind)
                    raise_to(work, cells, part, hazards[k], length, start, reached[k])
                elif kind < STAY:
                    rates = hazards[k] if kind == CONSTANT else mixed[k]
                    advance(work, pieces % _SLOTS, method, flows, rates, length, start, reached[k])
                    pieces += 1
                elif kind == STAY:
                    stay(edges, hazards[k], length, start, reached[k])
                else:
                    jump(edges, hazards[k], length, one, start, reached[k])
                arrived = start if kind == REPORT else reached[k]
                if measured:
                    raised += weigh(
                        seen[base + k], arrived, factors[k], densities[k], values[block]
                    )
                    observed = True
                condition(observed, arrived, factors[k], forward[k + 1], inverses[k], product)
                drifted = count_above(load(product), _DRIFT) + count_above(
                    1 / _DRIFT, load(product)
                )
                if drifted or k == count - 1:
                    _take_logs(product, values[block])
            if detail == VALUES and not raised:
                total += _weighted_sum(weights[block], values[block])
                continue

            kept = pieces - _SLOTS
            fill(before, 1.0)
            fill(block_scores, 0.0)
            for k in range(count - 1, -1, -1):
                kind, length, start = kinds[base + k], lengths[base + k], forward[k]
                slope = slopes[k]
                if raised:
                    refuse_raised(forward[k + 1], before, inverses[k], values[block])
                for state in range(n_states):
                    store(end[state], load(before[state]) * load(factors[k, state]))
                    if detail == STATES:
                        so_far = load(forward[k + 1, state])
                        store(states[0, base + k, state], so_far)
                        store(states[1, base + k, state], so_far * load(before[state]))
                if kind >= REPORT:
                    group = kind - REPORT
                    own, given = pairs[low[group] : high[group]], fixed[low[group] : high[group]]
                    shares, slope = by_choice[k][: own.shape[0]], by_choice[depth]
                    if kind == ENTRY:
                        choice_product(own, given, shares, stays[k], length, zero, end, before)
                        choice_slopes(own, given, shares, length, start, end, spare, slope)
                    else:
                        agreement(agree, codes[base + k], agreed)
                        for state in range(n_states):
                            weight = load(start[state]) * load(before[state]) * load(inverses[k])
                            if measured:
                                weight *= load(densities[k, state])
                            store(before[state], load(end[state]))
                            store(end[state], weight)
                        choice_slopes(own, given, shares, length, end, agreed, spare, slope)
                    _add_scores(links[group], design[base + k], shares, slope, block_scores)
                elif discrete:
                    cells, part = flows if kind == CONSTANT else edges, _part(kind)
                    bits = raise_to(work, cells, part, hazards[k], length, start, reached[k])
                    raise_backward(work, cells, part, bits, end, before, slope)
                elif kind < STAY:
                    pieces -= 1
                    rates, slot = hazards[k] if kind == CONSTANT else mixed[k], pieces % _SLOTS
                    if pieces < kept:
                        advance(work, slot, method, flows, rates, length, start, reached[k])
                    retreat(work, slot, flows, rates, length, start, reached[k], end, before, slope)
                    for edge in range(n_edges):
                        store(slope[edge], load(slope[edge]) * load(length))
                    if kind == FIRST_HALF:
                        mix_backward(hazards[k], hazards[k + 1], slope, slopes[k + 1])
                elif kind == STAY:
                    stay(edges, hazards[k], length, end, before)
                    stay_slopes(edges, length, reached[k], end, slope)
                else:
                    jump(edges, hazards[k], length, zero, end, before)
                    jump_slopes(edges, length, start, end, slope)
            for k in range(count):
                if kinds[base + k] >= REPORT:
                    continue
                if discrete:
                    one_step_backward(work, edges, hazards[k], slopes[k], stays[k], block_scores)
                    _add_links(hazard_links, design[base + k], stays[k], block_scores)
                else:
                    _add_scores(hazard_links, design[base + k], hazards[k], slopes[k], block_scores)
            total += _weighted_sum(weights[block], values[block])
            if shifts.shape[0]:
                _add_by_subject(subjects[block], values[block], block_scores, sums[node])
            for i in range(size):
                weight = load(weights[block])
                score = where_above(weight, 0.0, load(block_scores[i]), 0.0)
                store(summed[i], load(summed[i]) + weight * score)
                if detail >= SCORES:
                    store(scores[i, block], score)

        gradient = np.empty(size)
        for i in range(size):
            gradient[i] = 0.0
            for lane in range(LANES):
                gradient[i] += summed[i, lane]
            if not math.isfinite(coefficients[i] + gradient[i]):
                total = -math.inf
        outlive((scratch, buffers, places))
        return total, gradient, values, scores, states, by_subject

    kernel.__name__ = kernel.__qualname__ = name
    return entry(kernel)


forward_backward = _recursion("forward_backward", discrete=False)
discrete_forward_backward = _recursion("discrete_forward_backward", discrete=True)
