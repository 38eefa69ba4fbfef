"""How each row came to be recorded: at a visit, as a dated entry, or under continuous watch."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.labels import StateCodes
from msmbayes.data.rows import CONTINUOUS, EXACT, SCHEMES, VISIT, Rows, factorize
from msmbayes.data.spelling import as_text
from msmbayes.errors import DataError

_TRUE, _FALSE = ("1", "true", "yes"), ("0", "false", "no")


def _match(column: pd.Series, options: tuple[str, ...], expected: str) -> Array:
    """Return each row's place among the options, or −1 where it is empty."""
    positions, values = factorize(column)
    texts = [as_text(value).lower() for value in values]
    if unknown := [value for value in values if as_text(value).lower() not in ("", *options)]:
        raise DataError(
            f"Column {quoted(column.name)} must hold {expected}, but has {listed(unknown, 5)} "
            f"(rows {listed(column.index[column.isin(unknown)])}). Correct or recode them."
        )
    return np.array([*(options.index(text) if text else -1 for text in texts), -1])[positions]


def read_flag(column: pd.Series, empty_is_no: bool = False) -> Array:
    """Read a column that says yes or no."""
    found = _match(column, _TRUE + _FALSE, "true or false, or 1 or 0")
    if (found < 0).any() and not empty_is_no:
        raise DataError(
            f"Column {quoted(column.name)} is empty in rows {listed(column.index[found < 0])}. "
            "Fill in true or false."
        )
    return (found >= 0) & (found < len(_TRUE))


def read_scheme(column: pd.Series) -> Array:
    """Read each row's scheme, or −1 where the panel's ``exact`` is to decide."""
    return _match(column, SCHEMES, listed(SCHEMES)).astype(np.int8)


def resolve_schemes(rows: Rows, codes: StateCodes) -> Rows:
    """Give a scheme to each of these sorted rows that has none."""
    single = np.arange(len(codes.labels)) < len(codes.states)
    if codes.all_exact:
        default = np.where(single[rows.code], CONTINUOUS, VISIT)
    else:  # a row that repeats a dated state is a later visit, and not another entry
        default = np.where(codes.only(codes.exact)[rows.code] & rows.changed, EXACT, VISIT)
    scheme = np.where(rows.first, VISIT, np.where(rows.scheme < 0, default, rows.scheme))
    known = rows.known | (rows.first & (default == CONTINUOUS))  # the start of a full history
    return replace(rows, scheme=scheme.astype(np.int8), known=known)


def bridge(rows: Rows, kept: Array) -> Rows:
    """Keep some rows. The time before one that follows a gap was not all spent in one state."""
    if kept.all():
        return rows
    broken = ~np.roll(kept, 1) & (rows.scheme == CONTINUOUS)
    scheme = np.where(broken, np.where(rows.changed, EXACT, VISIT), rows.scheme)
    left = replace(rows, scheme=scheme)[kept]
    return replace(left, scheme=np.where(left.first, VISIT, left.scheme))
