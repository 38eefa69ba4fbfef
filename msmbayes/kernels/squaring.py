"""Scaling and squaring of the uniformised series, for one stiff piece.

Every term is non-negative, so tiny probabilities keep their relative accuracy, whether or not Q
can be diagonalised. ``stack`` holds the series' terms and then the successive squares.
"""

import math

from msmbayes._types import Array
from msmbayes.kernels.jit import inner

_MAX_SQUARINGS = 64
#: The largest exit rate times length that can be computed.
MAX_STIFFNESS = 2.0**_MAX_SQUARINGS
# The scaled shift is at most one, and 1 / 18! is below rounding.
_EXTRA_TERMS = 17
#: ``stack`` has this many matrices plus one for each state.
STACK_EXTRA = _EXTRA_TERMS + _MAX_SQUARINGS + 8


@inner
def _squarings(shift: float) -> int:
    count = 0
    while shift > 1.0:
        shift, count = 0.5 * shift, count + 1
    return count


@inner
def _normalise(matrix: Array) -> None:
    """Make rows sum to one, which stops rounding errors from doubling at each squaring."""
    for row in range(matrix.shape[0]):
        total = 0.0
        for column in range(matrix.shape[0]):
            total += matrix[row, column]
        for column in range(matrix.shape[0]):
            matrix[row, column] /= total


@inner
def squaring_matrix(
    edges: Array, rates: Array, length: float, exits: Array, shift: float, stack: Array
) -> int:
    """Compute exp(hQ), given each state's exit rate times h; return its place in ``stack``."""
    n = stack.shape[1]
    last = n + _EXTRA_TERMS
    squarings = _squarings(shift)
    scale = math.ldexp(1.0, -squarings)
    total = stack[last + 1]
    for row in range(n):
        for column in range(n):
            total[row, column] = stack[0, row, column] = 1.0 if row == column else 0.0
    for k in range(1, last + 1):
        share = scale / k
        for row in range(n):
            before, term = stack[k - 1, row], stack[k, row]
            for state in range(n):
                term[state] = before[state] * (shift - exits[state]) * share
            for edge in range(edges.shape[0]):
                term[edges[edge, 1]] += before[edges[edge, 0]] * rates[edge] * length * share
            for state in range(n):
                total[row, state] += term[state]
    _normalise(total)
    for level in range(last + 1, last + 1 + squarings):
        half, whole = stack[level], stack[level + 1]
        for row in range(n):
            for column in range(n):
                value = 0.0
                for middle in range(n):
                    value += half[row, middle] * half[middle, column]
                whole[row, column] = value
        _normalise(whole)
    return last + 1 + squarings


@inner
def squaring_backward(
    edges: Array,
    rates: Array,
    length: float,
    exits: Array,
    shift: float,
    stack: Array,
    start: Array,
    end: Array,
    slope: Array,
) -> None:
    """Differentiate ``start · exp(hQ) · end`` by each flux, after `squaring_matrix`."""
    n = stack.shape[1]
    last = n + _EXTRA_TERMS
    squarings = _squarings(shift)
    scale = math.ldexp(1.0, -squarings)
    outer, other = stack[-1], stack[-2]
    for row in range(n):
        for column in range(n):
            outer[row, column] = start[row] * end[column]
    for level in range(last + 1 + squarings, last, -1):
        # The derivative of normalising: it removes the part that would cancel at the end.
        for row in range(n):
            mean = 0.0
            for column in range(n):
                mean += outer[row, column] * stack[level, row, column]
            for column in range(n):
                outer[row, column] -= mean
        if level > last + 1:
            half = stack[level - 1]
            for row in range(n):
                for column in range(n):
                    value = 0.0
                    for middle in range(n):
                        value += outer[row, middle] * half[column, middle]
                        value += half[middle, row] * outer[middle, column]
                    other[row, column] = value
            outer, other = other, outer
    factor = scale * math.exp(-shift * scale)
    for edge in range(edges.shape[0]):
        slope[edge] = 0.0
    for row in range(n):
        later, earlier = other[row], stack[-3, row]
        for state in range(n):
            later[state] = outer[row, state]
        for k in range(last, 0, -1):
            share = scale / k
            for state in range(n):
                earlier[state] = outer[row, state] + (shift - exits[state]) * share * later[state]
            for edge in range(edges.shape[0]):
                source, target = edges[edge, 0], edges[edge, 1]
                earlier[source] += rates[edge] * length * share * later[target]
                change = later[target] - later[source]
                slope[edge] += stack[k - 1, row, source] * change * factor / k
            later, earlier = earlier, later
