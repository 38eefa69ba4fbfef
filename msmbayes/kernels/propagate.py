"""State probabilities carried forward in time, with a draw of the coefficients in each lane."""

from msmbayes._types import Array
from msmbayes.kernels.jit import in_place, whole
from msmbayes.kernels.lanes import (
    blocks,
    copy,
    count_above,
    exponentiate,
    fill,
    load,
    store,
    where_above,
)
from msmbayes.kernels.magnus import mix
from msmbayes.kernels.piece import SERIES, advance, workspace

# A draw extrapolated far enough can have any rate; past this, a move is instant either way.
MAX_FLUX = 1e15
#: In a link, the coefficient that makes its column that of a curve, with a value for each draw.
CURVE = -2


@in_place
def propagate(
    edges: Array,
    wiring: Array,
    coefficients: Array,
    active: Array,
    floor: float,
    paired: bool,
    offsets: Array,
    design: Array,
    lengths: Array,
    records: Array,
    weights: Array,
    curves: Array,
    vectors: Array,
    out: Array,
) -> None:
    """Advance ``vectors`` (case, block, row, state, lane) in place through each case's pieces.

    After a piece, the vectors times its weight are added to the entry of ``out`` that ``records``
    names. A lane stands still once the ``active`` states hold no more than ``floor``.
    ``coefficients`` is (block, coefficient, lane), and ``curves`` (piece, curve, block, lane) from
    the first piece on. The rest is as for the likelihood.
    """
    n_cases, n_blocks, n_rows, n_states, _ = vectors.shape
    n_edges, slot, one = edges.shape[0], whole(0), whole(1)
    work = workspace(edges, n_states, one)
    rates, by_state = blocks(one, 2 * one, n_edges)[0], blocks(one, n_rows + 2, n_states)[0]
    reached, length = by_state[n_rows], by_state[n_rows + 1, 0]
    for case in range(n_cases):
        for block in range(n_blocks):
            for row in range(n_rows):
                copy(vectors[case, block, row], by_state[row])
            for piece in range(offsets[case], offsets[case + 1]):
                half = (piece - offsets[case]) % 2 if paired else 0
                if half == 0:
                    for node in range(2 if paired else 1):
                        fill(rates[node], 0.0)
                        for link in range(wiring.shape[0]):
                            total = rates[node, wiring[link, 0]]
                            column, i = wiring[link, 1], wiring[link, 2]
                            if i == CURVE:
                                own = curves[piece + node - offsets[0], column, block]
                                store(total, load(total) + load(own))
                            else:
                                value = design[piece + node, column]
                                store(total, load(total) + value * load(coefficients[block, i]))
                        highest = MAX_FLUX / max(lengths[piece], 1e-200)
                        for edge in range(n_edges):
                            exponentiate(rates[node, edge])
                            rate = load(rates[node, edge])
                            store(rates[node, edge], where_above(rate, highest, highest, rate))
                    if paired:
                        mix(rates[0], rates[1], rates[0], rates[1])
                for row in range(n_rows):
                    vector = by_state[row]
                    mass = load(vector[0]) * active[0]
                    for state in range(1, n_states):
                        mass += load(vector[state]) * active[state]
                    if count_above(mass, floor):
                        store(length, where_above(mass, floor, lengths[piece], 0.0))
                        advance(
                            work, slot, SERIES * one, edges, rates[half], length, vector, reached
                        )
                        copy(reached, vector)
                    if weights[piece] != 0.0:
                        for state in range(n_states):
                            total = out[records[piece], block, row, state]
                            store(total, load(total) + weights[piece] * load(vector[state]))
            for row in range(n_rows):
                copy(by_state[row], vectors[case, block, row])
