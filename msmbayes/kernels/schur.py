"""Eigenvalues and eigenvectors of a small generator, through its complex Schur form.

LAPACK's set-up costs more than the arithmetic at these sizes. Zeros are skipped, so a triangular
Q needs no iteration, a tridiagonal one no reduction, and absorbing states deflate at once.
"""

import cmath
import math

from msmbayes._types import Array
from msmbayes.kernels.jit import inner

EPSILON = 2.0**-52
_SWEEPS_PER_STATE = 30


@inner
def magnitude(z: complex) -> float:
    """Return a cheap stand-in for the modulus, at most √2 times larger."""
    return abs(z.real) + abs(z.imag)


@inner
def _rotate(form: Array, basis: Array, row: int, first: int, a: complex, b: complex) -> None:
    """Apply, as a similarity on ``row`` and the next, the rotation that takes (a, b) to (r, 0)."""
    inverse = 1.0 / math.sqrt(a.real**2 + a.imag**2 + b.real**2 + b.imag**2)
    c, s = a * inverse, b * inverse
    cc, sc = c.conjugate(), s.conjugate()
    for column in range(first, form.shape[0]):
        x, y = form[row, column], form[row + 1, column]
        form[row, column], form[row + 1, column] = cc * x + sc * y, c * y - s * x
    for i in range(form.shape[0]):
        x, y = form[i, row], form[i, row + 1]
        form[i, row], form[i, row + 1] = x * c + y * s, y * cc - x * sc
        x, y = basis[i, row], basis[i, row + 1]
        basis[i, row], basis[i, row + 1] = x * c + y * s, y * cc - x * sc


@inner
def _triangularise(form: Array, basis: Array) -> bool:
    """Reduce ``form``, of norm near one, by shifted QR; return whether that converged."""
    n = form.shape[0]
    for column in range(n - 2):
        for row in range(n - 2, column, -1):
            if magnitude(form[row + 1, column]) > EPSILON**2:
                _rotate(form, basis, row, column, form[row, column], form[row + 1, column])
            form[row + 1, column] = 0.0
    high = n - 1
    for sweep in range(_SWEEPS_PER_STATE * n):
        while high > 0 and magnitude(form[high, high - 1]) <= EPSILON:
            form[high, high - 1] = 0.0
            high -= 1
        if high == 0:
            return True
        low = high - 1
        while low > 0 and magnitude(form[low, low - 1]) > EPSILON:
            low -= 1
        # Wilkinson's shift, nudged now and then because a cycle of equal rates stalls it.
        gap = 0.5 * (form[high - 1, high - 1] - form[high, high])
        root = cmath.sqrt(gap * gap + form[high - 1, high] * form[high, high - 1])
        if (gap * root.conjugate()).real < 0.0:
            root = -root
        shift = form[high, high] + gap - root
        if sweep % 10 == 9:
            shift += complex(0.4, 0.6) * magnitude(form[high, high - 1])
        _rotate(form, basis, low, low, form[low, low] - shift, form[low + 1, low])
        for row in range(low + 1, high):
            if magnitude(form[row + 1, row - 1]) > EPSILON**2:
                _rotate(form, basis, row, row - 1, form[row, row - 1], form[row + 1, row - 1])
            form[row + 1, row - 1] = 0.0
    return False


@inner
def decompose(edges: Array, rates: Array, scratch: Array, system: Array) -> float:
    """Write Q = A diag(b) A⁻¹ into ``system`` as the rows of A, those of A⁻¹, then b.

    Returns the condition number of the worst eigenvalue, infinite for a defective Q.
    """
    n = system.shape[1]
    form, basis, right, left = scratch[0], scratch[1], scratch[2], scratch[3]
    norm = 1e-300
    for edge in range(edges.shape[0]):
        norm = max(norm, rates[edge])
    for i in range(n):
        for j in range(n):
            form[i, j] = 0.0
            basis[i, j] = right[i, j] = left[i, j] = 1.0 if i == j else 0.0
    for edge in range(edges.shape[0]):
        form[edges[edge, 0], edges[edge, 1]] += rates[edge] / norm
        form[edges[edge, 0], edges[edge, 0]] -= rates[edge] / norm
    if not _triangularise(form, basis):
        return math.inf

    for j in range(n):
        for i in range(j - 1, -1, -1):
            total = 0j
            for k in range(i + 1, j + 1):
                total += form[i, k] * right[k, j]
            gap = form[j, j] - form[i, i]
            if magnitude(gap) > 8 * EPSILON:
                right[i, j] = total * gap.conjugate() * (1.0 / (gap.real**2 + gap.imag**2))
            elif magnitude(total) > 8 * EPSILON:  # else merely repeated, as with two deaths
                return math.inf
        for i in range(j):
            for k in range(i, j):
                left[i, j] -= left[i, k] * right[k, j]

    condition = 1.0
    for j in range(n):
        right_norm = left_norm = 0.0
        for i in range(n):
            right_norm += right[i, j].real ** 2 + right[i, j].imag ** 2
            left_norm += left[j, i].real ** 2 + left[j, i].imag ** 2
            column = row = 0j
            for k in range(j + 1):
                column += basis[i, k] * right[k, j]
            for k in range(j, n):
                row += left[j, k] * basis[i, k].conjugate()
            system[i, j], system[n + j, i] = column, row
        system[2 * n, j] = form[j, j] * norm
        condition = max(condition, math.sqrt(right_norm * left_norm))
    return condition
