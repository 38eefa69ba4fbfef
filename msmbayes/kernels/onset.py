"""The illness–death likelihood as a sum over possible onsets, with its derivative.

Each subject has *terms*, one for each onset and perhaps one for staying well, in order of time.
Each term has *points*: rows of the design matrix, at which a hazard is either integrated, with a
weight, or is that of an event. Time spent well counts for its own term and all later ones.
"""

import math
from typing import NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import entry, inner

#: Kinds of point. The first three make up the probability of the state at entry too.
WELL, ONSET, ILL_BEFORE, ILL, ILL_DEATH, WELL_DEATH = range(6)
#: The transitions, in the order of ``links``.
TO_ILL, WELL_TO_DEAD, ILL_TO_DEAD = range(3)


class Terms(NamedTuple):
    """The arguments of `sum_over_onsets` that hold the model and the data."""

    wiring: Array  # (link, 2) a design column and its coefficient, by transition
    links: Array  # (4,) where each transition's links start
    terms: Array  # (subject + 1,) each subject's first term
    points: Array  # (term + 1,) each term's first point
    log_weights: Array  # (term,) of the quadrature over onset
    kinds: Array  # (point,)
    lengths: Array  # (point,) of the quadrature over time
    design: Array  # (point, column)
    conditional: Array  # (subject,) one to divide by the probability of being ill at entry
    weights: Array  # (subject,)
    varying: Array = np.empty(0, np.int64)  # the coefficients that differ by subject
    shifts: Array = np.empty((0, 1, 0))  # (subject, node, varying) what is added to them


@inner
def _log_rate(
    coefficients: Array, wiring: Array, links: Array, transition: int, row: Array
) -> float:
    total = 0.0
    for link in range(links[transition], links[transition + 1]):
        total += coefficients[wiring[link, 1]] * row[wiring[link, 0]]
    return total


@inner
def _add(
    wiring: Array, links: Array, transition: int, row: Array, amount: float, score: Array
) -> None:
    for link in range(links[transition], links[transition + 1]):
        score[wiring[link, 1]] += amount * row[wiring[link, 0]]


@inner
def _normalise(logs: Array) -> float:
    """Turn logarithms into shares of their total, in place; return the total's logarithm."""
    top, total = -math.inf, 0.0
    for i in range(len(logs)):
        top = max(top, logs[i])
    for i in range(len(logs)):
        logs[i] = math.exp(logs[i] - top)
        total += logs[i]
    for i in range(len(logs)):
        logs[i] /= total
    return top + math.log(total)


@entry
def sum_over_onsets(
    common: Array,
    wiring: Array,
    links: Array,
    terms: Array,
    points: Array,
    log_weights: Array,
    kinds: Array,
    lengths: Array,
    design: Array,
    conditional: Array,
    weights: Array,
    varying: Array,
    shifts: Array,
) -> tuple[float, Array, Array, Array]:
    """Return the weighted total, its gradient, and each subject's value and score at each node."""
    n, size, most_terms, most_points = len(weights), len(common), 1, 1
    n_nodes, coefficients = shifts.shape[1], common.copy()
    for i in range(n):
        most_terms = max(most_terms, terms[i + 1] - terms[i])
        most_points = max(most_points, points[terms[i + 1]] - points[terms[i]])
    values, scores, gradient = np.zeros(n * n_nodes), np.zeros((n * n_nodes, size)), np.zeros(size)
    logs, masses = np.zeros((2, most_terms)), np.zeros((most_points, 2))
    # Each kind's transition, not as a literal; the first also has the well's risk of death.
    transition_of = np.array([TO_ILL, TO_ILL, ILL_TO_DEAD, ILL_TO_DEAD, ILL_TO_DEAD, WELL_TO_DEAD])
    dying, total = transition_of[WELL_DEATH], 0.0
    for turn in range(n * n_nodes):
        i, score = turn // n_nodes, scores[turn]
        if weights[i] == 0.0 or terms[i] == terms[i + 1]:
            continue
        for j in range(len(varying)):
            coefficients[varying[j]] = common[varying[j]] + shifts[i, turn % n_nodes, j]
        first, base, count = terms[i], points[terms[i]], terms[i + 1] - terms[i]
        whole, at_entry, well = logs[0, :count], logs[1, :count], 0.0
        for k in range(count):
            before, after = log_weights[first + k], 0.0
            for p in range(points[first + k], points[first + k + 1]):
                kind = kinds[p]
                value = _log_rate(coefficients, wiring, links, transition_of[kind], design[p])
                if kind == ONSET:
                    before += value
                elif kind >= ILL_DEATH:
                    after += value
                else:
                    mass = masses[p - base, 0] = lengths[p] * math.exp(min(value, 300.0))
                    if kind == WELL:
                        value = _log_rate(coefficients, wiring, links, dying, design[p])
                        masses[p - base, 1] = lengths[p] * math.exp(min(value, 300.0))
                        well += mass + masses[p - base, 1]
                    elif kind == ILL_BEFORE:
                        before -= mass
                    else:
                        after -= mass
            at_entry[k], whole[k] = before - well, before - well + after
        # Far below this, the difference of the two sums would be all rounding error.
        entering = _normalise(at_entry) * conditional[i]
        values[turn] = _normalise(whole) - entering if entering > -1e8 else -math.inf
        later = 0.0
        for k in range(count - 1, -1, -1):
            net = whole[k] - conditional[i] * at_entry[k]
            later += net
            for p in range(points[first + k], points[first + k + 1]):
                kind = kinds[p]
                amount = later if kind == WELL else net if kind <= ILL_BEFORE else whole[k]
                if kind == WELL:
                    _add(wiring, links, dying, design[p], -amount * masses[p - base, 1], score)
                if kind != ONSET and kind < ILL_DEATH:
                    amount *= -masses[p - base, 0]
                _add(wiring, links, transition_of[kind], design[p], amount, score)
        total += weights[i] * values[turn]
        for j in range(size):
            gradient[j] += weights[i] * score[j]
    for j in range(size):
        if not math.isfinite(total + coefficients[j] + gradient[j]):
            total = -math.inf
    return total, gradient, values, scores
