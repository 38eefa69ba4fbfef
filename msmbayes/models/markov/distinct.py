"""Finding intervals that are alike in all that the likelihood sees, to compute each kind once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.grid import Grid

# Past this share of distinct intervals, the saving would not pay for a second layout.
_WORTHWHILE = 0.9
_GLANCE = 50_000


class Distinct(NamedTuple):
    """For each modelled row, the first of its kind; and those first ones."""

    twin: Array
    slots: Array


def find_distinct(data: Intervals, grid: Grid, slots: Array) -> Distinct | None:
    """Match the intervals that run from one known state to another; None if few are alike."""
    rows, design = data.rows, grid.design
    whole = ~rows.first[slots] & (data.state[slots - 1] >= 0) & ~data.prone[slots]
    ends = slots[whole & ((data.state[slots] >= 0) | rows.last[slots])]
    used = {name for assignment in design.assignments for name in assignment.syntax.variables}

    extents = grid.extent(rows.time[ends] - rows.time[ends - 1])
    # Twins show in a part of large data too, if more rarely, and that spares hashing them all.
    if len(extents) > _GLANCE and pd.Series(extents[:_GLANCE]).duplicated().sum() < 3:
        return None

    def columns() -> Iterator[Array]:
        yield extents
        for name in sorted(used | ({grid.time} if grid.points is not None else set())):
            values = data.frame[name].array
            yield np.asarray(getattr(values, "codes", values))[ends - 1]
        yield (data.state[ends - 1] * len(data.members) + rows.code[ends]) * 3 + rows.scheme[ends]

    kind, count = np.zeros(len(ends), dtype=np.int64), 0
    for column in columns():
        codes, values = pd.factorize(column)
        kind, kinds = pd.factorize(kind * len(values) + codes)
        if len(ends) - (count := len(kinds)) < (1 - _WORTHWHILE) * len(slots):
            return None
    first = np.empty(count, dtype=np.int64)
    first[kind[::-1]] = ends[::-1]
    twin = np.arange(len(rows))
    twin[ends] = first[kind]
    return Distinct(twin[slots], slots[twin[slots] == slots])
