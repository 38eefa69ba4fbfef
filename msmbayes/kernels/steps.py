"""Whole steps of a discrete-time chain whose rows are proportional-odds models.

``cells`` lists the (source, target) entries of the one-step matrix that are not zero, the diagonal
included, in order. With π a row at the centre of the data, B and A its sums up to and after a
cell, and E the odds ratio against that centre, a cell holds π E / (D D'), where D = B + A E and
D' is that of the cell before. Powers come from squaring. Nothing is ever subtracted, so tiny
probabilities keep their digits, whether or not the matrix can be diagonalised.
"""

import math
from typing import NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import allocating, inner, whole
from msmbayes.kernels.lanes import LANES, blocks, copy, fill, load, store, where_above

#: Which cells a stage may use.
ANY, DIAGONAL, OFF_DIAGONAL = range(3)
#: A stage has fewer than two to this many steps.
MAX_BITS = 31
_SHARE, _BELOW, _ABOVE = range(3)


class Powers(NamedTuple):
    """Each row at the centre of the data, and scratch arrays."""

    centre: Array  # (3, cell) π, B and A
    squares: Array  # (bit, from, to, lane)
    vectors: Array  # (bit, state, lane) before each bit's square is applied
    bits: Array
    adjoints: Array


@allocating
def powers(cells: Array, n: int, coefficients: Array) -> Powers:
    """Set up; the first coefficients are each move's log odds against staying, at the centre."""
    count, one = cells.shape[0], whole(1)
    centre, totals, move = np.empty((1, 3, count))[0], np.empty((1, 1, n))[0, 0], 0
    for state in range(n):
        totals[state] = 0.0
    for cell in range(count):
        centre[_SHARE, cell] = 1.0
        if cells[cell, 0] != cells[cell, 1]:
            centre[_SHARE, cell] = math.exp(min(max(coefficients[move], -300.0), 300.0))
            move += 1
        totals[cells[cell, 0]] += centre[_SHARE, cell]
    for cell in range(count):
        centre[_SHARE, cell] /= totals[cells[cell, 0]]
    for cell in range(count):
        centre[_BELOW, cell] = centre[_ABOVE, cell] = 0.0
        for other in range(count):
            if cells[other, 0] == cells[cell, 0]:
                centre[_BELOW if other <= cell else _ABOVE, cell] += centre[_SHARE, other]
    return Powers(
        centre,
        blocks(MAX_BITS * one, n, n),
        blocks(one, (MAX_BITS + 1) * one, n)[0],
        blocks(one, one, MAX_BITS * one)[0, 0],
        blocks(2 * one, n, n),
    )


@inner
def one_step(work: Powers, cells: Array, ratios: Array, out: Array) -> None:
    """Turn each state's odds ratio into the probability of each cell."""
    centre, previous = work.centre, load(ratios[0])
    for cell in range(cells.shape[0]):
        ratio = load(ratios[cells[cell, 0]])
        if cell == 0 or cells[cell - 1, 0] != cells[cell, 0]:
            previous = ratio
        divisor = centre[_BELOW, cell] + centre[_ABOVE, cell] * ratio
        store(out[cell], ratio / previous * centre[_SHARE, cell] / divisor)
        previous = divisor


@inner
def one_step_backward(
    work: Powers, cells: Array, chances: Array, slope: Array, ratios: Array, scores: Array
) -> None:
    """Add the scores of the moves, and replace each odds ratio by the derivative by its log."""
    centre, first, move = work.centre, 0, 0
    for cell in range(cells.shape[0]):
        store(slope[cell], load(slope[cell]) * load(chances[cell]))
    for last in range(cells.shape[0]):
        state = cells[last, 0]
        if last + 1 < cells.shape[0] and cells[last + 1, 0] == state:
            continue
        ratio = load(ratios[state])
        by_ratio = common = ratio * 0.0
        for cell in range(first, last):
            # From here on, ``chances`` holds the derivative by each D.
            divisor = centre[_BELOW, cell] + centre[_ABOVE, cell] * ratio
            pull = (load(slope[cell]) + load(slope[cell + 1])) / divisor
            store(chances[cell], pull)
            by_ratio += load(slope[cell + 1]) - pull * ratio * centre[_ABOVE, cell]
            if cell > first:
                common += load(slope[cell])
        for cell in range(first, last + 1):
            if cells[cell, 1] != state:
                total = common
                for other in range(first, last):
                    pull = load(chances[other])
                    total -= pull * ratio if other < cell else pull
                total = load(slope[cell]) + total * centre[_SHARE, cell]
                store(scores[move], load(scores[move]) + total)
                move += 1
        store(ratios[state], by_ratio)
        first = last + 1


@inner
def _allowed(cells: Array, cell: int, part: int) -> bool:
    return part == ANY or (cells[cell, 0] == cells[cell, 1]) == (part == DIAGONAL)


@inner
def raise_to(
    work: Powers, cells: Array, part: int, chances: Array, counts: Array, start: Array, end: Array
) -> int:
    """Put ``start · Pⁿ`` in ``end``, with n from ``counts``; return how many bits that took."""
    n, squares, vectors, most = start.shape[0], work.squares, work.vectors, 0
    for lane in range(LANES):
        most |= int(counts[lane])
    for state in range(n):
        fill(squares[0, state], 0.0)
    copy(start, vectors[0])
    for cell in range(cells.shape[0]):
        if _allowed(cells, cell, part):
            entry = squares[0, cells[cell, 0], cells[cell, 1]]
            store(entry, load(entry) + load(chances[cell]))
    bit = 0
    while most >> bit:
        square, vector = squares[bit], vectors[bit]
        for lane in range(LANES):
            work.bits[bit, lane] = int(counts[lane]) >> bit & 1
        for j in range(n):
            total = load(vector[0]) * load(square[0, j])
            for i in range(1, n):
                total += load(vector[i]) * load(square[i, j])
            total = where_above(load(work.bits[bit]), 0.0, total, load(vector[j]))
            store(vectors[bit + 1, j], total)
        bit += 1
        for i in range(n if most >> bit else 0):
            for j in range(n):
                total = load(square[i, 0]) * load(square[0, j])
                for k in range(1, n):
                    total += load(square[i, k]) * load(square[k, j])
                store(squares[bit, i, j], total)
    copy(vectors[bit], end)
    return bit


@inner
def raise_backward(
    work: Powers, cells: Array, part: int, bits: int, end: Array, before: Array, slope: Array
) -> None:
    """Differentiate ``start · Pⁿ · end``, just after `raise_to`: by ``start``, and by each cell."""
    n, later, earlier = end.shape[0], work.adjoints[0], work.adjoints[1]
    for state in range(n):
        fill(later[state], 0.0)
    copy(end, before)
    for bit in range(bits - 1, -1, -1):
        square, vector, used = work.squares[bit], work.vectors[bit], work.bits[bit]
        for i in range(n):
            for j in range(n):
                total = load(used) * load(vector[i]) * load(before[j])
                for k in range(n if bit < bits - 1 else 0):
                    total += load(later[i, k]) * load(square[j, k])
                    total += load(square[k, i]) * load(later[k, j])
                store(earlier[i, j], total)
        for i in range(n):
            total = load(square[i, 0]) * load(before[0])
            for j in range(1, n):
                total += load(square[i, j]) * load(before[j])
            store(vector[i], where_above(load(used), 0.0, total, load(before[i])))
        copy(vector, before)
        later, earlier = earlier, later
    for cell in range(cells.shape[0]):
        used_cell = 1.0 if _allowed(cells, cell, part) else 0.0
        store(slope[cell], load(later[cells[cell, 0], cells[cell, 1]]) * used_cell)
