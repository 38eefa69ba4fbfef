"""The forward and backward recursions when hazards depend on the time spent in a state.

Time is cut into *cells*. Those who enter a state during one form a *cohort*, which counts as born
at its middle, and may move on before its end. A cohort has a *slot* in each cell that it lives
through; a state that ignores duration merges its cohorts into one. A slot's cumulative hazards are
sums over its *points*, of which there are several only where a hazard steps. A hazard that is a
power of the duration is integrated exactly. The error is of second order in the cells' widths.

A move at a known time is a cell of no width, and so is the start.
"""

import math
from typing import NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import KNOWN, entry, inner

#: Kinds of cell: time passes; everyone moves; the rates of moving are only measured; the start.
FLOW, JUMP, PROBE, START = range(4)
#: What happens at a row: nothing; states are weighted by what was seen; or the same, once each has
#: been scaled to one, which keeps only what the past says of durations.
PASS, OBSERVE, ENTER = range(3)
#: What to compute: values and filtered states; scores and smoothed states too; or the meters.
VALUES, SCORES, METERS = range(3)

_SMALLEST, _NOBODY = 1e-290, 1e-14
# Over durations that differ by less than this share, a series gives the mean of a power.
_NARROW = 0.05


class Lattice(NamedTuple):
    """The arguments of `follow_cohorts` that hold the model and the data."""

    edges: Array  # (transition, 2), sorted; one may come twice
    exits: Array  # (state + 1,) each state's first transition
    links: Array  # (link, 2) a column and its coefficient
    bounds: Array  # (2 × transition + 1,) where each one's links by cell, then by point, start
    poles: Array  # (transition,) whether it has any of ``powers``
    cells: Array  # (subject + 1,) each subject's first cell
    kinds: Array  # (cell,)
    rows: Array  # (cell,) the row that it leads to
    actions: Array  # (row,)
    times: Array  # (cell, 2) its width, and its middle
    by_cell: Array  # (cell, column) the design
    powers: Array  # (cell, column in duration) its multiple of log(duration) near zero
    slots: Array  # (cell × state + 1,) the first slot of each state in each cell
    born: Array  # (cell, state) whether the last of those is a new cohort
    onward: Array  # (slot,) that of the same people in the next cell, or −1
    points: Array  # (slot + 1,) each slot's first point
    spans: Array  # (point, 2) its weight, and the width of its durations over their middle
    by_point: Array  # (point, column in duration) the design


@inner
def _power_mean(power: float, width: float) -> tuple[float, float]:
    """Return log mean xᵖ over an interval of this width about one, and its derivative by p."""
    if width < _NARROW:
        return power * (power - 1.0) * width**2 / 24, (2 * power - 1.0) * width**2 / 24
    shape, high = power + 1.0, math.log1p(width / 2)
    if width > 2.0 - 1e-12:  # from zero
        if shape <= 0.0:
            return math.inf, 0.0
        return shape * high - math.log(shape * width), high - 1.0 / shape
    gap = math.log1p(-width / 2) - high
    if abs(shape) < 1e-7:
        return shape * (high + gap / 2) + math.log(-gap / width), high + gap / 2
    lost = math.expm1(shape * gap)
    value = shape * high + math.log(-lost / (shape * width))
    return value, high + gap * (1.0 + lost) / lost - 1.0 / shape


@inner
def _dot(
    coefficients: Array, links: Array, first: int, stop: int, design: Array, row: int
) -> float:
    total = 0.0
    for link in range(first, stop):
        i = links[link, 1]
        total += (1.0 if i == KNOWN else coefficients[i]) * design[row, links[link, 0]]
    return total


@inner
def _add(
    scores: Array, links: Array, first: int, stop: int, design: Array, row: int, amount: float
) -> None:
    for link in range(first, stop):
        if links[link, 1] != KNOWN:
            scores[links[link, 1]] += amount * design[row, links[link, 0]]


@inner
def _leaving(total: float) -> tuple[float, float, float]:
    """Return the chance of staying, that of leaving per unit of hazard, and the slope of that."""
    if total < 1e-4:
        share = 1.0 - total * (0.5 - total / 6)
        return 1.0 - total * share, share, total * (1 / 3 - total / 8) - 0.5
    stay = math.exp(-total)
    share = (1.0 - stay) / total
    return stay, share, (stay - share) / total


@inner
def _solve(moves: Array, work: Array, vector: Array, forward: bool) -> None:
    """Add to new entrants, in place, all who move on within the cell; or go the other way."""
    n = len(vector)
    for i in range(n):
        for j in range(n):
            work[i, j] = moves[j, i] if forward else moves[i, j]
    for i in range(n):  # pivots apart, nothing is subtracted
        work[i, i] = 1.0 / (1.0 - work[i, i])
        for j in range(i + 1, n):
            if work[j, i] != 0.0:
                factor = work[j, i] * work[i, i]
                vector[j] += factor * vector[i]
                for k in range(i + 1, n):
                    work[j, k] += factor * work[i, k]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            vector[i] += work[i, k] * vector[k]
        vector[i] *= work[i, i]


@entry
def follow_cohorts(
    common: Array,
    varying: Array,
    shifts: Array,
    seen: Array,
    wanted: Array,
    detail: int,
    discount: float,
    edges: Array,
    exits: Array,
    links: Array,
    bounds: Array,
    poles: Array,
    cells: Array,
    kinds: Array,
    rows: Array,
    actions: Array,
    times: Array,
    by_cell: Array,
    powers: Array,
    slots: Array,
    born: Array,
    onward: Array,
    points: Array,
    spans: Array,
    by_point: Array,
) -> tuple[Array, Array, Array]:
    """Follow the ``wanted`` subjects, at each node of ``shifts`` (subject or 1, node, varying).

    ``seen`` (node or 1, row, state) is the probability of what was seen. The results are:

    - each subject's value and score, as (node, 1 + coefficient, subject);
    - (node, row, …) the probability of each state given the rows so far, and then either that
      given all the rows, or the meters since the row before: the time in each state, the moves
      along each transition, and the sum of their times. A probe puts rates in the place of moves;
    - for the meters, each slot's probability at the end of its cell, at the last node.
    """
    n, n_edges, size, n_nodes = born.shape[1], len(edges), len(common), shifts.shape[1]
    n_subjects, most_cells, most_slots, most_points, degree = len(cells) - 1, 1, 1, 1, 1
    for i in range(n_subjects):
        low, high = slots[cells[i] * n], slots[cells[i + 1] * n]
        most_cells, most_slots = (
            max(most_cells, cells[i + 1] - cells[i]),
            max(most_slots, high - low),
        )
        most_points = max(most_points, points[high] - points[low])
    for j in range(n):
        degree = max(degree, exits[j + 1] - exits[j])
    metered, floor = detail == METERS, _NOBODY * (detail == METERS)
    results = np.zeros((n_nodes, 1 + size, n_subjects))
    by_row = np.zeros((n_nodes, len(actions), 2 * n + 2 * n_edges * metered))
    masses = np.zeros((1, 1, len(onward) * metered))[0, 0]
    by_slot = np.zeros((1, 6 + degree, most_slots))[0]
    before, after, value, stays, shares = by_slot[0], by_slot[1], by_slot[2], by_slot[3], by_slot[4]
    bends, sums = by_slot[5], by_slot[6:]
    hazards, moves = np.zeros((2, most_points, degree)), np.zeros((most_cells + 1, n, n))
    factors, work = np.zeros((1, most_cells, n))[0], moves[most_cells]
    small = np.zeros((1, 7, max(n, n_edges, size)))[0]
    logs, exponents, slopes, rates = small[0], small[1], small[2], small[6]
    inflow, coefficients, scores = small[3, :n], small[4, :size], small[5, :size]

    for turn in range(n_subjects * n_nodes):
        subject, node = turn // n_nodes, turn % n_nodes
        if not wanted[subject]:
            continue
        for i in range(size):
            coefficients[i], scores[i] = common[i], 0.0
        for i in range(len(varying)):
            coefficients[varying[i]] += shifts[min(subject, len(shifts) - 1), node, i]
        first, stop = cells[subject], cells[subject + 1]
        base, total = slots[first * n], 0.0
        origin = points[base]
        for slot in range(slots[stop * n] - base):
            before[slot] = 0.0

        for cell in range(first, stop):
            kind, row, within = kinds[cell], rows[cell], moves[cell - first]
            meters, width = by_row[node, row], times[cell, 0]
            fading = discount * width * (actions[row] == PASS)
            if kind == PROBE:
                for edge in range(n_edges):
                    meters[2 * n + edge] = 0.0
            for j in range(n):
                inflow[j] = kind == START
                for k in range(n):
                    within[j, k] = 0.0
            for j in range(n):
                low, high = slots[cell * n + j] - base, slots[cell * n + j + 1] - base
                out, count = exits[j], exits[j + 1] - exits[j]
                for e in range(out, out + count * (high > low)):
                    logs[e] = _dot(
                        coefficients, links, bounds[2 * e], bounds[2 * e + 1], by_cell, cell
                    )
                    rates[e] = math.exp(min(logs[e], 200.0))
                    if poles[e]:
                        exponents[e] = _dot(
                            coefficients, links, bounds[2 * e + 1], bounds[2 * e + 2], powers, cell
                        )
                for slot in range(low, high):
                    new = slot == high - 1 and born[cell, j]
                    if not new and before[slot] <= floor:
                        before[slot] = stays[slot] = shares[slot] = 0.0
                        continue
                    whole = fading / 2 if new else fading
                    for r in range(count):
                        e, summed = out + r, 0.0
                        for p in range(points[base + slot], points[base + slot + 1]):
                            amount, slope = spans[p, 0] * rates[e], 0.0
                            if bounds[2 * e + 1] < bounds[2 * e + 2]:
                                log = _dot(
                                    coefficients,
                                    links,
                                    bounds[2 * e + 1],
                                    bounds[2 * e + 2],
                                    by_point,
                                    p,
                                )
                                if poles[e]:
                                    mean, slope = _power_mean(exponents[e], spans[p, 1])
                                    log += mean
                                amount = spans[p, 0] * math.exp(min(logs[e] + log, 200.0))
                            hazards[0, p - origin, r], hazards[1, p - origin, r] = amount, slope
                            summed += amount
                        sums[r, slot] = summed
                        whole += summed
                    if kind == FLOW or new:
                        stays[slot], shares[slot], bends[slot] = _leaving(whole)
                    else:
                        stays[slot], shares[slot], bends[slot] = 1.0 * (kind == PROBE), 1.0, 0.0
                    for r in range(count):
                        target = edges[out + r, 1]
                        if born[cell, target] and new:
                            within[j, target] += sums[r, slot] * shares[slot]
                        elif born[cell, target]:
                            inflow[target] += before[slot] * sums[r, slot] * shares[slot]
            _solve(within, work, inflow, True)
            closes = cell == stop - 1 or rows[cell + 1] != row
            weight = 0.0
            for j in range(n):
                low, high, held = slots[cell * n + j] - base, slots[cell * n + j + 1] - base, 0.0
                if born[cell, j]:
                    before[high - 1] = inflow[j]
                for slot in range(low, high):
                    after[slot] = before[slot] * stays[slot]
                    held += after[slot]
                    if metered and before[slot] > 0.0:
                        passing = before[slot] * shares[slot]
                        half = slot == high - 1 and born[cell, j]
                        meters[n + j] += passing * (width / 2 if half else width)
                        for e in range(exits[j], exits[j + 1]):
                            moved = passing * sums[e - exits[j], slot]
                            meters[2 * n + e] += moved
                            meters[2 * n + n_edges + e] += moved * times[cell, 1]
                factor = 1.0
                if closes and actions[row] != PASS:
                    factor = seen[min(node, len(seen) - 1), row, j]
                    if actions[row] == ENTER:
                        factor = factor / held if held > _SMALLEST else 0.0
                factors[cell - first, j], meters[j] = factor, held * factor
                weight += held * factor
            scale = 1.0
            if closes and actions[row] != PASS:
                possible = _SMALLEST < weight < math.inf
                total += math.log(weight) if possible else -math.inf
                scale = 1.0 / weight if possible else 0.0
            for j in range(n):
                factors[cell - first, j] *= scale
                meters[j] *= scale
                for slot in range(slots[cell * n + j] - base, slots[cell * n + j + 1] - base):
                    after[slot] *= factors[cell - first, j]
                    if metered:
                        masses[base + slot] = after[slot]
                    if onward[base + slot] >= 0:
                        before[onward[base + slot] - base] += after[slot]
        results[node, 0, subject] = total
        if detail != SCORES or not total > -math.inf:
            continue

        # ``value`` is the derivative by a slot's probability: after its cell, and then before.
        for cell in range(stop - 1, first - 1, -1):
            row = rows[cell]
            closes = cell == stop - 1 or rows[cell + 1] != row
            for j in range(n):
                low, high = slots[cell * n + j] - base, slots[cell * n + j + 1] - base
                smoothed, held = 0.0, 0.0
                for slot in range(low, high):
                    later = onward[base + slot]
                    value[slot] = value[later - base] if later >= 0 else 1.0 * (cell == stop - 1)
                    smoothed, held = smoothed + after[slot] * value[slot], held + after[slot]
                if closes:
                    by_row[node, row, n + j] = smoothed
                mean = smoothed / held if closes and actions[row] == ENTER and held > 0.0 else 0.0
                for slot in range(low, high):
                    value[slot] = (value[slot] - mean) * factors[cell - first, j]
                inflow[j] = stays[high - 1] * value[high - 1] if born[cell, j] else 0.0
            _solve(moves[cell - first], work, inflow, False)
            for j in range(n):
                low, high = slots[cell * n + j] - base, slots[cell * n + j + 1] - base
                out, count = exits[j], exits[j + 1] - exits[j]
                for r in range(count):
                    logs[r] = slopes[r] = 0.0
                for slot in range(low, high):
                    if not before[slot] > 0.0:
                        value[slot] = 0.0
                        continue
                    kept, onwards = stays[slot] * value[slot], 0.0
                    for r in range(count):
                        onwards += sums[r, slot] * inflow[edges[out + r, 1]]
                    value[slot] = kept + shares[slot] * onwards
                    for r in range(count):
                        e = out + r
                        slope = shares[slot] * inflow[edges[e, 1]] + bends[slot] * onwards - kept
                        for p in range(points[base + slot], points[base + slot + 1]):
                            amount = before[slot] * slope * hazards[0, p - origin, r]
                            logs[r] += amount
                            slopes[r] += amount * hazards[1, p - origin, r]
                            _add(
                                scores,
                                links,
                                bounds[2 * e + 1],
                                bounds[2 * e + 2],
                                by_point,
                                p,
                                amount,
                            )
                for e in range(out, out + count * (high > low)):
                    _add(
                        scores,
                        links,
                        bounds[2 * e],
                        bounds[2 * e + 1],
                        by_cell,
                        cell,
                        logs[e - out],
                    )
                    if poles[e]:
                        _add(
                            scores,
                            links,
                            bounds[2 * e + 1],
                            bounds[2 * e + 2],
                            powers,
                            cell,
                            slopes[e - out],
                        )
        for i in range(size):
            results[node, 1 + i, subject] = scores[i]
    return results, by_row, masses
