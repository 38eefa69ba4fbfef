"""Multinomial choices between states: a misreported state, or the state at entry.

Each of ``pairs`` (source, target) has a ``fixed`` probability or, where that is zero, a log odds
against staying at the source. The choice is made only in lanes whose ``flag`` is one.
"""

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.lanes import fill, load, store


@inner
def choice_shares(pairs: Array, fixed: Array, odds: Array, totals: Array) -> None:
    """Turn odds into shares, in place, of what the fixed probabilities leave."""
    fill(totals, 1.0)
    for pair in range(pairs.shape[0]):
        if fixed[pair] > 0.0:
            store(odds[pair], 0.0)
        store(totals[pairs[pair, 0]], load(totals[pairs[pair, 0]]) + load(odds[pair]))
    for pair in range(pairs.shape[0]):
        store(odds[pair], load(odds[pair]) / load(totals[pairs[pair, 0]]))
    for state in range(totals.shape[0]):
        store(totals[state], 1.0 / load(totals[state]))


@inner
def _left(pairs: Array, fixed: Array, state: int) -> float:
    left = 1.0
    for pair in range(pairs.shape[0]):
        if pairs[pair, 0] == state:
            left -= fixed[pair]
    return max(left, 0.0)


@inner
def choice_product(
    pairs: Array,
    fixed: Array,
    shares: Array,
    stays: Array,
    flag: Array,
    side: int,
    vector: Array,
    out: Array,
) -> None:
    """Multiply the matrix of choices by ``vector``: on the right for side 0, else the left."""
    for state in range(out.shape[0]):
        stay = 1.0 - load(flag) + load(flag) * _left(pairs, fixed, state) * load(stays[state])
        store(out[state], stay * load(vector[state]))
    for pair in range(pairs.shape[0]):
        chance = load(flag) * (
            fixed[pair] + _left(pairs, fixed, pairs[pair, 0]) * load(shares[pair])
        )
        row = out[pairs[pair, side]]
        store(row, load(row) + chance * load(vector[pairs[pair, 1 - side]]))


@inner
def choice_slopes(
    pairs: Array,
    fixed: Array,
    shares: Array,
    flag: Array,
    left: Array,
    right: Array,
    spare: Array,
    slope: Array,
) -> None:
    """Differentiate left · matrix · right by each log odds, but for a factor of its share."""
    fill(spare, 0.0)
    for pair in range(pairs.shape[0]):
        source, target = pairs[pair, 0], pairs[pair, 1]
        gain = load(left[source]) * (load(right[target]) - load(right[source]))
        store(slope[pair], gain * load(flag) * _left(pairs, fixed, source))
        store(spare[source], load(spare[source]) + load(shares[pair]) * load(slope[pair]))
    for pair in range(pairs.shape[0]):
        store(slope[pair], load(slope[pair]) - load(spare[pairs[pair, 0]]))
