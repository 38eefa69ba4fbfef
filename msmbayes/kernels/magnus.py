"""A fourth-order step for rates that vary with time.

Over a step, the Kolmogorov equations are solved to fourth order by two constant pieces of half
its length, whose rates are m(1 ∓ r): m is the mean of the rates at the two Gauss nodes, and
r = 2u / √3, with u their difference over their sum (the commutator-free Magnus method). A term
in u⁵, too small to affect the order, keeps |r| ≤ 1, so that no rate is ever negative.
"""

import math

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.lanes import load, store, where_above

#: Where rates are evaluated, as shares of the step.
NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_SLOPE = 2 / math.sqrt(3)


@inner
def mix(early: Array, late: Array, first: Array, second: Array) -> None:
    """Turn the rates at the two nodes into those of the two halves."""
    for edge in range(early.shape[0]):
        a, b = load(early[edge]), load(late[edge])
        u = where_above(a + b, 0.0, (b - a) / (a + b), 0.0)
        r = u * (_SLOPE - (_SLOPE - 1.0) * (u * u) * (u * u))
        r = where_above(r, 1.0, 1.0, where_above(-1.0, r, -1.0, r))
        store(first[edge], 0.5 * (a + b) * (1.0 - r))
        store(second[edge], 0.5 * (a + b) * (1.0 + r))


@inner
def mix_backward(early: Array, late: Array, first: Array, second: Array) -> None:
    """Turn derivatives by the halves' rates, in place, into derivatives by the nodes' rates."""
    for edge in range(early.shape[0]):
        a, b = load(early[edge]), load(late[edge])
        u = (b - a) / (a + b)
        bend = (_SLOPE - 1.0) * (u * u) * (u * u)
        r, r_slope = u * (_SLOPE - bend), _SLOPE - 5.0 * bend
        mean = 0.5 * (load(first[edge]) + load(second[edge]))
        half_gap = 0.5 * (load(second[edge]) - load(first[edge]))
        store(first[edge], mean + half_gap * (r - r_slope * (1.0 + u)))
        store(second[edge], mean + half_gap * (r + r_slope * (1.0 - u)))
