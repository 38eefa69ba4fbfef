"""Runs of equal values, such as the rows of each subject in a sorted panel."""

import numpy as np

from msmbayes._types import Array


def opens_run(values: Array) -> Array:
    """Mark the first of each run of equal values."""
    opens = np.ones(len(values), dtype=bool)
    opens[1:] = values[1:] != values[:-1]
    return opens
