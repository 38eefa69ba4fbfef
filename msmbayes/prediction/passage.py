"""First arrivals under constant hazards, in all states at once and with no subtraction."""

import numpy as np
from scipy.special import gammainc

from msmbayes._types import Array
from msmbayes.terms.graph import Graph

_BATCH_SIZE = 100_000
# A rate of dropping out that changes nothing, but gives every state a way out.
_LOSS = 1e-150
_MOST_JUMPS = 100_000


def first_arrivals(graph: Graph, hazards: Array, ends: Array | None, timed: bool) -> Array | None:
    """Return the probability of a first arrival by each end, as (draw, case, end, from, to).

    ``hazards`` is (draw, case, transition). If ``timed``, each arrival counts by its time. The
    result is None if moves are too frequent to follow one by one.
    """
    n, flat = len(graph.states), np.minimum(hazards.reshape(-1, hazards.shape[-1]), 1e100)
    exits = flat @ np.eye(n)[graph.edges[:, 0]]
    if ends is not None and exits.max() * ends.max() > _MOST_JUMPS:
        return None
    legs = 1 if ends is None else ends.shape[1]
    found, batch = np.empty((len(flat), legs, graph.living.sum(), n)), _BATCH_SIZE // n**2 + 1
    for rows in np.array_split(np.arange(len(flat)), -(-len(flat) // batch)):
        rates = np.zeros((len(rows), n, n))
        rates[:, graph.edges[:, 0], graph.edges[:, 1]] = flat[rows]
        own = _ever(rates, timed) if ends is None else _by(rates, ends[rows % len(ends)], timed)
        found[rows] = (own * (1 - np.eye(n)))[:, :, graph.living]
    return found.reshape(*hazards.shape[:2], *found.shape[1:])


def _by(rates: Array, ends: Array, timed: bool) -> Array:
    """Uniformise, and go back one jump at a time from each first arrival."""
    n, exits = rates.shape[1], rates.sum(axis=2)
    pace = exits.max(axis=1, keepdims=True) + _LOSS
    jump = (rates + (pace - exits)[:, None] * np.eye(n)) / pace[:, None]
    arriving, found = np.eye(n) + 0 * jump, np.zeros((*ends.shape, n, n))
    expected = pace * ends
    last = (expected + 8 * np.sqrt(expected)).max(axis=1) + n + 10
    rows = np.arange(len(rates))
    for count in range(1, int(last.max())):
        if not (going := count < last[rows]).all():  # so a stiff draw holds up no other
            rows, jump, arriving = rows[going], jump[going], arriving[going]
        arriving = jump @ arriving
        arriving[:, range(n), range(n)] = 0.0
        weights = gammainc(count + timed, expected[rows]) * (count / pace[rows]) ** timed
        found[rows] += weights[:, :, None, None] * arriving[:, None]
    return found


def _ever(rates: Array, timed: bool) -> Array:
    """Eliminate states. The time is the derivative by the rate of loss, so that is imaginary."""
    loss = np.full((1, *rates.T.shape[1:]), -1j * _LOSS if timed else _LOSS)
    reached = _reach(np.concatenate([rates.T, loss]), list(range(rates.shape[1]))).T[:, None]
    return reached.imag / _LOSS if timed else reached


def _reach(moves: Array, targets: list[int]) -> Array:
    """Given moves as (to, from, …), into the targets and then out, return each target's own.

    Each half of the targets is solved with the other half bypassed, so the cost is cubic.
    """
    if len(targets) == 1:
        return moves[:1]
    parts, half = [], len(targets) // 2
    for shift, count in (half, len(targets) - half), (0, half):  # put those to bypass first
        order = np.roll(np.arange(len(targets)), -shift)
        own, states = moves[[*order, -1]], [targets[i] for i in order]
        for state in states[:count]:
            into, own = own[0], own[1:]
            onward = own[:, state] / own[:, state].sum(axis=0)
            own += onward[:, None] * into
            own[:, state] = onward
        parts.append(_reach(own, states[count:]))
    return np.concatenate(parts)
