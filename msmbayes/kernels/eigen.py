"""One piece by eigendecomposition, with the derivative of Kalbfleisch and Lawless (1985).

With Q = A diag(b) A⁻¹, the derivative of exp(hQ) is A V A⁻¹, where V is A⁻¹ dQ A times the
divided differences of exp(hb), entry by entry. It is applied here in reverse, so that one pass
serves every rate. ``system`` is as `decompose` leaves it.
"""

import cmath

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.schur import EPSILON, magnitude

#: The largest bound on the relative error of any probability that is accepted.
_TOLERANCE = 1e-10


@inner
def _to_eigenbasis(system: Array, length: float, start: Array, scratch: Array) -> None:
    """Put exp(hb) in ``scratch[0]`` and ``start · A`` in ``scratch[1]``."""
    n = system.shape[1]
    for j in range(n):
        scratch[0, j] = cmath.exp(system[2 * n, j] * length)
        total = 0j
        for i in range(n):
            total += start[i] * system[i, j]
        scratch[1, j] = total


@inner
def eigen_forward(
    system: Array,
    condition: float,
    length: float,
    shift: float,
    reach: Array,
    start: Array,
    scratch: Array,
    end: Array,
) -> bool:
    """Put ``start · exp(hQ)`` in ``end``; return whether every entry of it is accurate."""
    n = system.shape[1]
    # Errors here are absolute, so they must be small beside the smallest entry that is not zero.
    smallest = EPSILON * condition**2 * (1.0 + shift) / _TOLERANCE
    if not smallest < 1.0:
        return False
    _to_eigenbasis(system, length, start, scratch)
    for state in range(n):
        possible = False
        total = 0.0
        for j in range(n):
            possible |= reach[j, state] * start[j] > 0.0
            total += (scratch[0, j] * scratch[1, j] * system[n + j, state]).real
        if possible and not total > smallest:
            return False
        end[state] = total if possible else 0.0
    return True


@inner
def eigen_backward(
    edges: Array,
    system: Array,
    length: float,
    start: Array,
    end: Array,
    scratch: Array,
    before: Array,
    slope: Array,
) -> None:
    """Differentiate ``start · exp(hQ) · end``: by ``start`` into ``before``, and by each flux."""
    n = system.shape[1]
    vectors, weights, mixed = scratch[0], scratch[1], scratch[2]
    _to_eigenbasis(system, length, start, vectors)
    growth, left, right = vectors[0], vectors[1], scratch[3, 0]
    for j in range(n):
        total = 0j
        for state in range(n):
            total += system[n + j, state] * end[state]
        right[j] = total
    for i in range(n):
        for j in range(i + 1):
            gap = (system[2 * n, i] - system[2 * n, j]) * length
            if magnitude(gap) > 0.01:
                difference = (growth[i] - growth[j]) * gap.conjugate()
                difference *= 1.0 / (gap.real**2 + gap.imag**2)
            else:  # the limit for close eigenvalues: the mean times tanh(gap / 2) / (gap / 2)
                square = gap * gap
                difference = (growth[i] + growth[j]) * (
                    0.5 - square * (1 / 24 - square * (1 / 240))
                )
            weights[i, j] = left[i] * difference * right[j]
            weights[j, i] = left[j] * difference * right[i]
    for state in range(n):
        value = 0.0
        for j in range(n):
            value += (system[state, j] * growth[j] * right[j]).real
            total = 0j
            for i in range(n):
                total += system[n + i, state] * weights[i, j]
            mixed[state, j] = total
        before[state] = value
    for edge in range(edges.shape[0]):
        source, target = edges[edge, 0], edges[edge, 1]
        value = 0.0
        for j in range(n):
            value += (mixed[source, j] * (system[target, j] - system[source, j])).real
        slope[edge] = value
