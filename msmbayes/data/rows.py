"""A panel's rows as arrays, sorted by subject and time."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data.numerals import is_numeral
from msmbayes.errors import DataError

# Past this a number is a code or a mistake, and its square would overflow.
_LARGEST = 1e100

SCHEMES = ("visit", "exact", "continuous")
VISIT, EXACT, CONTINUOUS = range(3)


@dataclass(frozen=True)
class Rows:
    """One entry for each row."""

    position: Array  # in the frame
    subject: Array
    time: Array
    code: Array  # of the state
    scheme: Array
    known: Array  # whether it is marked as free of error

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, which: Array) -> "Rows":
        if which.dtype == bool and which.all():  # usual, and large data cannot afford the copy
            return self
        return Rows(*(getattr(self, field.name)[which] for field in fields(self)))

    def sorted(self) -> "Rows":
        """Order the rows by subject, time and code."""
        step = np.diff(self.subject)
        if ((step > 0) | ((step == 0) & (np.diff(self.time) > 0))).all():
            return self
        return self[np.lexsort((self.code, self.time, self.subject))]

    @cached_property
    def first(self) -> Array:
        """Marks each subject's first row."""
        return opens_run(self.subject)

    @cached_property
    def last(self) -> Array:
        """Marks each subject's last row."""
        return np.roll(self.first, -1)

    @property
    def follow_up(self) -> Array:
        """Each subject's time from the first row to the last."""
        return self.time[self.last] - self.time[self.first]

    @cached_property
    def starts(self) -> Array:
        """The rows that start an interval; each interval ends at the next row."""
        return np.flatnonzero(~self.last)

    @cached_property
    def lengths(self) -> Array:
        """The length of each interval."""
        return self.time[self.starts + 1] - self.time[self.starts]

    @cached_property
    def changed(self) -> Array:
        """Marks the rows whose code differs from that of the subject's row before."""
        return ~self.first & opens_run(self.code)

    @cached_property
    def dated(self) -> Array:
        """Marks the rows that record a move at its own time."""
        return (self.scheme == EXACT) | ((self.scheme == CONTINUOUS) & self.changed)

    @property
    def waits(self) -> Array:
        """The time from each row to the subject's next; zero for a last row."""
        return np.where(self.last, 0.0, np.roll(self.time, -1) - self.time)

    def repeats(self, absorbing: Array) -> Array:
        """Mark rows that only say again that a subject is in an absorbing state."""
        return ~self.first & ~self.changed & absorbing[self.code]


def require_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return the one column of this name."""
    found = [isinstance(name, Hashable) and column == name for column in frame.columns.tolist()]
    if not any(found) and isinstance(name, str) and name in frame.index.names:
        raise DataError(
            f"{quoted(name)} is in the frame's index, but {role} needs a column. Pass "
            "frame.reset_index()."
        )
    if not any(found):
        raise DataError(
            f"There is no column {quoted(name)} for {role}.{suggestion(name, frame.columns)} The "
            f"columns are {listed(frame.columns, 30)}."
        )
    if sum(found) > 1:
        raise DataError(f"{sum(found)} columns are called {quoted(name)}. Rename or drop one.")
    return frame[name]


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's place among a column's different values, or −1 for a gap, and those."""
    try:
        return pd.factorize(column)
    except TypeError as error:
        raise DataError(
            f"Column {quoted(column.name)} has cells that hold lists or other collections. Give "
            "each cell one value."
        ) from error


def numbers(column: pd.Series) -> Array:
    """Read a column of numbers, with NaN for its gaps."""
    name = quoted(column.name)
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(
            f"Column {name} holds dates or durations. Turn them into numbers in a unit that you "
            "choose, such as years: (date - origin).dt.days / 365.25."
        )
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        bad = np.abs(values) > _LARGEST
    else:
        positions, found = factorize(column)
        raw = pd.Series([*found.tolist(), ""], dtype=object)
        parsed = pd.to_numeric(raw.mask(raw.map(type).isin([complex])), errors="coerce")
        values = parsed.to_numpy(dtype=float, na_value=np.nan)
        bad = ~(np.abs(values) <= _LARGEST) & (raw.astype(str).str.strip() != "").to_numpy()
        values, bad = values[positions], bad[positions]
    if bad.any():
        commas = any(
            isinstance(v, str) and "," in v and is_numeral(v) for v in column[bad].iloc[:5]
        )
        remedy = (
            "A comma can mark decimals or thousands: write all the numbers one way, and give "
            "read_panel decimal=',' or decimal='.'."
            if commas
            else "Correct them, or leave them empty or declare them in missing= if they mark gaps."
        )
        raise DataError(
            f"Column {name} must hold finite numbers, but has {listed(column[bad].unique(), 5)} "
            f"(rows {listed(column.index[bad])}). {remedy}"
        )
    return values


def encode_subjects(column: pd.Series) -> tuple[Array, pd.Index]:
    """Give each subject a number, in an order that does not depend on that of the rows."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # identifiers of kinds that do not compare
        factorize(column)  # refuses cells that are no identifiers at all
        codes, labels = pd.factorize(column.astype(str).where(column.notna()), sort=True)
    labels = pd.Index(np.asarray(labels))
    missing = codes < 0
    if labels.dtype.kind == "O":
        stripped = [label.strip() if isinstance(label, str) else label for label in labels.tolist()]
        if stripped != labels.tolist():  # a stray space would split a subject in two
            cells = np.array([*stripped, None], dtype=object)[codes]
            return encode_subjects(pd.Series(cells, column.index, name=column.name))
        missing |= np.append(labels.astype(str).str.strip() == "", False)[codes]
    if missing.any():
        raise DataError(
            f"Column {quoted(column.name)} names no subject in rows "
            f"{listed(column.index[missing])}. Fill these in, or remove the rows."
        )
    return codes, labels
