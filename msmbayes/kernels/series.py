"""Uniformisation of one row vector in each lane.

With ``shift`` at least the largest exit rate times the length, B = hQ + shift I has no negative
entry, and v exp(hQ) = exp(-shift) Σ v Bᵏ / k! is a sum without cancellation. ``flux`` holds the
off-diagonal entries of B (rate times length, by transition) and ``stay`` its diagonal. ``links``
lists (state, neighbour, transition) in the order of the states, and ends with a row of −1.
"""

from msmbayes._types import Array
from msmbayes.kernels.jit import inner
from msmbayes.kernels.lanes import copy, count_above, fill, load, store

#: The largest shift that the series is given.
MAX_SHIFT = 32.0
#: MAX_SHIFTᵐ / m! is negligible here, so no entry needs more terms than this and its path's length.
MAX_EXTRA_TERMS = 122
# Once term k is below this share of the sum *in every entry*, the tail is below k + 1 times it.
_TOLERANCE = 4e-15


@inner
def series_forward(
    links: Array, flux: Array, stay: Array, start: Array, terms: Array, total: Array
) -> int:
    """Fill ``terms[k]`` with v Bᵏ / k! and ``total`` with their sum; return the last k."""
    n_states = start.shape[0]
    copy(start, terms[0])
    copy(start, total)
    for k in range(1, terms.shape[0]):
        before, share = terms[k - 1], 1.0 / k
        link = unsettled = 0
        for state in range(n_states):
            term = load(before[state]) * load(stay[state])
            while links[link, 0] == state:
                term += load(before[links[link, 1]]) * load(flux[links[link, 2]])
                link += 1
            term *= share
            summed = load(total[state]) + term
            store(terms[k, state], term)
            store(total[state], summed)
            if unsettled == 0:
                unsettled = count_above(term, _TOLERANCE * summed)
        # A derivative at a zero rate follows paths that the value never takes.
        if unsettled == 0 and k >= n_states:
            return k
    return terms.shape[0] - 1


@inner
def series_backward(
    links: Array,
    flux: Array,
    stay: Array,
    terms: Array,
    last: int,
    end: Array,
    spare: Array,
    start: Array,
    slope: Array,
) -> None:
    """Differentiate ``total · end``: by the start vector into ``start``, by flux into ``slope``."""
    n_states = end.shape[0]
    # Horner's rule swaps two buffers; begin so that the last write lands in ``start``.
    later, earlier = (start, spare) if last % 2 == 0 else (spare, start)
    for state in range(n_states):
        store(later[state], load(end[state]) * (1.0 / max(last, 1)))
    fill(slope, 0.0)
    for k in range(last - 1, -1, -1):
        share, link = 1.0 / max(k, 1), 0
        for state in range(n_states):
            here, term = load(later[state]), load(terms[k, state])
            value = load(end[state]) + load(stay[state]) * here
            while links[link, 0] == state:
                there, edge = load(later[links[link, 1]]), links[link, 2]
                value += load(flux[edge]) * there
                store(slope[edge], load(slope[edge]) + term * (there - here))
                link += 1
            store(earlier[state], value * share)
        later, earlier = earlier, later
