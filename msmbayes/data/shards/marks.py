"""Marks: the subjects who show a column's extremes and its levels.

A sample that holds them too has the ranges and the levels of the whole panel.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.spelling import as_text

#: For each column and what it shows: a rank, of which the lowest counts, and a subject's key.
Marks = dict[tuple[Any, str], tuple[float, int]]

# With more different values than this, a column is a measurement or an identifier.
MOST_LEVELS, _MOST_DECIMALS = 500, 50
_LEVEL = "is "


def marks_of(name: Any, values: Any, keys: Array, most: int = MOST_LEVELS) -> Marks:
    """Mark a column, given the key of each value's subject."""
    values, found = pd.Series(values, copy=False), {}
    if values.dtype.kind in "iuf" and values.notna().any():
        figures = values.to_numpy(dtype=float, na_value=np.nan)
        for end, ranks in ("low", figures), ("high", -figures):
            found[name, end] = ranks[place := np.nanargmin(ranks)], keys[place]
        most = _MOST_DECIMALS if (np.floor(figures[:1000]) < figures[:1000]).any() else most
    try:
        if values.iloc[: 20 * most].nunique() > most:  # which spares most measurements the rest
            return found
        firsts = np.flatnonzero(~values.duplicated().to_numpy() & values.notna().to_numpy())
    except TypeError:  # cells that hold lists
        return found
    firsts = firsts if len(firsts) <= most else firsts[:0]
    levels = zip(values.iloc[firsts].tolist(), keys[firsts], strict=True)
    return found | {(name, _LEVEL + as_text(level)): (0.0, key) for level, key in levels}


def beyond(marks: Marks, known: Marks) -> Marks:
    """Return the marks that show more than is known. Levels count where some are known."""
    levelled = {name for name, shown in known if shown.startswith(_LEVEL)}
    return {
        (name, shown): mark
        for (name, shown), mark in marks.items()
        if mark[0] < known.get((name, shown), (np.inf,))[0]
        and (name in levelled or not shown.startswith(_LEVEL))
    }


def most_of(each: Iterable[Marks]) -> Marks:
    """Return the marks that show all that these do."""
    best: Marks = {}
    for marks in each:
        best |= {what: min(mark, best.get(what, mark)) for what, mark in marks.items()}
    return best


def keys_in(each: Iterable[Marks], most: float = np.inf) -> Array:
    """Return the subjects behind those, but for a column's levels if it has past the ``most``."""
    best = most_of(each)
    counts = Counter(name for name, shown in best if shown.startswith(_LEVEL))
    kept = (own for own in best if counts[own[0]] <= most or not own[1].startswith(_LEVEL))
    return np.unique(np.array([best[own][1] for own in kept], dtype=np.uint64))
