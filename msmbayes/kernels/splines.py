"""B-splines on evenly spaced knots, of which each point touches only a few."""

import numpy as np

from msmbayes._types import Array
from msmbayes.kernels.jit import entry


@entry
def even_splines(positions: Array, segments: Array, gaps: int, out: Array) -> None:
    """Add to ``out``, as (spline, point), the values at positions counted in gaps between knots.

    ``segments`` has the polynomials of the splines that cover one gap, as (spline, power). They
    continue as straight lines outside the range, and those past the last of ``out`` wrap round.
    """
    for point in range(len(positions)):
        position = positions[point]
        gap = np.int64(min(position, gaps - 1.0)) if position > 0.0 else 0
        within = 1.0 if position - gap > 1.0 else 0.0 if position < 0.0 else position - gap
        for j in range(segments.shape[0]):
            value = slope = 0.0
            for power in range(segments.shape[1] - 1, -1, -1):
                value, slope = value * within + segments[j, power], slope * within + value
            spline = gap + j if gap + j < out.shape[0] else gap + j - out.shape[0]
            out[spline, point] += value + slope * (position - gap - within)
