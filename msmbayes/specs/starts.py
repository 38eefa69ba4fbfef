"""Crude rates, from which a fit starts."""

import numpy as np

from msmbayes._types import Array
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.graph import Graph


def seen_pairs(data: Intervals, graph: Graph) -> tuple[Array, Array]:
    """Return the states in which each interval seems to start and end."""
    starts = data.rows.starts
    seen = np.where(data.members.sum(axis=1) == 1, data.members.argmax(axis=1), -1)[data.rows.code]
    before = np.where(seen < 0, data.members.argmax(axis=1)[data.rows.code], seen)[starts]
    after = seen[starts + 1]
    # A change that cannot be real is an error of classification, and counts as none.
    return before, np.where((after < 0) | np.isinf(graph.distances[before, after]), before, after)


def crude_log_rates(data: Intervals, graph: Graph) -> tuple[Array, Array]:
    """Return each transition's crude log rate, and the pooled one repeated.

    Every observed change is taken to have gone by a shortest path, with the time spread along it.
    """
    n, (before, after) = len(graph.states), seen_pairs(data, graph)
    known = graph.living[before]
    pairs = before[known] * n + after[known]
    counts = np.bincount(pairs, None, n * n).reshape(n, n)
    times = np.bincount(pairs, data.rows.lengths[known], n * n).reshape(n, n)
    source, target = graph.edges.T
    distances, moves, exposure = graph.distances, np.zeros(len(source)), np.zeros(n)
    for a, b in zip(*np.nonzero(counts), strict=True):
        on_path = distances[a, source] + 1 + distances[target, b] == distances[a, b]
        moves += counts[a, b] * distances[a, b] * on_path / max(on_path.sum(), 1)
        visited = (distances[a] + distances[:, b] == distances[a, b]) & graph.living
        exposure += times[a, b] * visited / max(visited.sum(), 1)
    pooled = (moves.sum() + 0.5) / exposure[source].sum()
    own = np.log((moves + 0.5) / (exposure[source] + 0.5 / pooled))
    return own, np.full(len(source), np.log(pooled))
