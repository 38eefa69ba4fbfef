"""Weighting each true state by the probability of what was seen at a row."""

import math

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.lanes import LANES, count_above, exponentiate, fill, load, store, where_above

# Below this, underflow has cost a probability its digits, and it counts as zero.
_SMALLEST, _LARGEST = 1e-290, 1e290
# Densities can differ by more than floating point holds, and a later row can favour the loser. So
# a state keeps this much weight, and the result stands only if that much is negligible in the end.
_FLOOR, _NEGLIGIBLE = 1e-250, 1e-12


@inner
def agreement(agree: Array, codes: Array, out: Array) -> bool:
    """Look up which states agree with each lane's code; return whether anything was observed."""
    observed = 0
    for lane in range(LANES):
        observed |= codes[lane]
    if not observed:
        fill(out, 1.0)
        return False
    for lane in range(LANES):
        for state in range(out.shape[0]):
            out[state, lane] = agree[codes[lane], state]
    return True


@inner
def weigh(seen: Array, reached: Array, factors: Array, weights: Array, values: Array) -> int:
    """Multiply ``factors`` by ``weights``, which become exp(seen) over its largest possible entry.

    The log of that entry is added to ``values``. Return how many weights were raised to the floor.
    """
    top, raised = load(reached[0]) * 0.0 - math.inf, 0
    for state in range(seen.shape[0]):
        log = load(seen[state])
        log = where_above(load(reached[state]) * load(factors[state]), 0.0, log, -math.inf)
        store(weights[state], log)
        top = where_above(log, top, log, top)
    # If that is +∞ the weights are NaN, and the value is −∞.
    store(values, load(values) + where_above(math.inf, top, top, 0.0))
    for state in range(seen.shape[0]):
        log, row = load(weights[state]), weights[state]
        store(row, log - top)
        exponentiate(row)
        least = _FLOOR / (load(reached[state]) * load(factors[state]))
        least = where_above(log, -math.inf, least, 0.0)
        raised += count_above(least, load(row))
        weight = where_above(least, load(row), least, load(row))
        store(row, where_above(-_LARGEST, log, 0.0, weight))
        store(factors[state], load(factors[state]) * load(row))
    return raised


@inner
def refuse_raised(so_far: Array, later: Array, inverse: Array, values: Array) -> None:
    """Set ``values`` to −∞ where a state on the floor has weight, given the whole chain."""
    for state in range(so_far.shape[0]):
        smoothed = load(so_far[state]) * load(later[state])
        invented = where_above(2 * _FLOOR * load(inverse), load(so_far[state]), smoothed, 0.0)
        store(values, where_above(invented, _NEGLIGIBLE, -math.inf, load(values)))


@inner
def condition(
    observed: bool, reached: Array, factors: Array, after: Array, inverse: Array, product: Array
) -> None:
    """Weight the states by ``factors``, which are then rescaled so that the result sums to one."""
    store(inverse, 1.0)
    if observed:
        total = load(reached[0]) * load(factors[0])
        for state in range(1, reached.shape[0]):
            total += load(reached[state]) * load(factors[state])
        total = where_above(total, _SMALLEST, where_above(_LARGEST, total, total, 0.0), 0.0)
        store(product, load(product) * total)
        store(inverse, where_above(total, 0.0, 1.0 / total, 0.0))
    for state in range(reached.shape[0]):
        # Zero for an empty state, whose backward weight could otherwise overflow.
        factor = where_above(load(reached[state]), 0.0, load(factors[state]) * load(inverse), 0.0)
        store(factors[state], factor)
        store(after[state], load(reached[state]) * factor)
