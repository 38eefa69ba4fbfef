"""Simulating paths by thinning, which is exact for the log hazards that it is given."""

import math

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import entry, inner


@inner
def _controls(points: Array, edge: int) -> tuple[float, float, float, float]:
    return points[0, edge], points[1, edge], points[2, edge], points[3, edge]


@entry
def simulate_paths(
    edges: Array,
    offsets: Array,
    low: Array,
    high: Array,
    controls: Array,
    first: Array,
    rng: np.random.Generator,
    limit: int,
) -> tuple[Array, int]:
    """Return the moves, as rows of (subject, time, state), and their number.

    A subject's steps run from ``low`` to ``high``. Within one, each log hazard is the cubic with
    these Bézier ``controls`` (step, point, transition), the largest of which bounds it. The number
    is −1 if a subject needs more than ``limit`` proposals.
    """
    moves, count = np.empty((len(first) + 16, 3)), 0
    bounds = np.empty(edges.shape[0])
    for subject in range(len(first)):
        state, proposals = first[subject], 0
        for step in range(offsets[subject], offsets[subject + 1]):
            time, points = low[step], controls[step]
            while True:
                total = 0.0
                for edge in range(edges.shape[0]):
                    bounds[edge] = 0.0
                    if edges[edge, 0] == state:
                        bounds[edge] = math.exp(max(_controls(points, edge)))
                        total += bounds[edge]
                time -= math.log1p(-rng.random()) / total
                if not time < high[step]:
                    break
                proposals += 1
                if proposals > limit:
                    return moves, -1
                u = (time - low[step]) / (high[step] - low[step])
                v, chance = 1.0 - u, rng.random() * total
                for edge in range(edges.shape[0]):
                    if bounds[edge] > 0.0:
                        a, b, c, d = _controls(points, edge)
                        chance -= math.exp(
                            v * v * (v * a + 3 * u * b) + u * u * (3 * v * c + u * d)
                        )
                        if chance < 0.0:
                            state = edges[edge, 1]
                            if count == len(moves):
                                longer = np.empty((2 * count, 3))
                                for i in range(count):
                                    for j in range(3):
                                        longer[i, j] = moves[i, j]
                                moves = longer
                            moves[count, 0], moves[count, 1], moves[count, 2] = subject, time, state
                            count += 1
                            break
    return moves, count
