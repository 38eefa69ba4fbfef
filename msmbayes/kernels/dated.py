"""The stages of dated histories: a stay with no move at all, and a move at a known time."""

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.lanes import exponentiate, fill, load, store


@inner
def stay(edges: Array, rates: Array, length: Array, vector: Array, out: Array) -> None:
    """Multiply by the probability of not leaving each state."""
    fill(out, 0.0)
    for edge in range(edges.shape[0]):
        store(out[edges[edge, 0]], load(out[edges[edge, 0]]) - load(rates[edge]) * load(length))
    for state in range(out.shape[0]):
        exponentiate(out[state])
        store(out[state], load(out[state]) * load(vector[state]))


@inner
def stay_slopes(edges: Array, length: Array, reached: Array, end: Array, slope: Array) -> None:
    """Differentiate a stay by each rate."""
    for edge in range(edges.shape[0]):
        source = edges[edge, 0]
        store(slope[edge], 0.0 - load(length) * load(reached[source]) * load(end[source]))


@inner
def jump(edges: Array, rates: Array, flag: Array, side: int, vector: Array, out: Array) -> None:
    """Multiply the rates by ``vector``, on their right for side 0 and their left for side 1.

    Lanes whose ``flag`` is zero are left as they are.
    """
    for state in range(out.shape[0]):
        store(out[state], (1.0 - load(flag)) * load(vector[state]))
    for edge in range(edges.shape[0]):
        row = out[edges[edge, side]]
        store(row, load(row) + load(flag) * load(rates[edge]) * load(vector[edges[edge, 1 - side]]))


@inner
def jump_slopes(edges: Array, flag: Array, start: Array, end: Array, slope: Array) -> None:
    """Differentiate a jump by each rate."""
    for edge in range(edges.shape[0]):
        store(slope[edge], load(flag) * load(start[edges[edge, 0]]) * load(end[edges[edge, 1]]))
