"""Runs of equal indices, such as the rows of each subject in a sorted panel."""

import numpy as np

from msmbayes._types import Array


def opens_run(indices: Array) -> Array:
    """Mark the first of each run of equal, non-negative indices."""
    return np.diff(indices, prepend=-1) != 0
