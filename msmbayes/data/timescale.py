"""The time scale: from dates, durations or numbers to age or time since entry, in a unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.dates import DAY, EPOCHS, YEAR, Dates, digits_are_dates, holds_dates, read_dates
from msmbayes.data.rows import numbers
from msmbayes.data.table import Table
from msmbayes.errors import DataError

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
_LONGEST_LIFE = 150
SERIAL_ADVICE = (
    "If they are dates stored as day numbers, give date_format='excel', 'stata', 'sas' or 'r'. If "
    "they are times in another unit, name it, as in unit='days'."
)


@dataclass(frozen=True)
class Times:
    """Columns of times on one scale: days since 1970 if ``dated``, and otherwise as given."""

    columns: list[Dates]
    dated: bool
    unit: str | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    def elapsed(self, values: Array, origin: Array | float) -> Array:
        """Return the time since an origin, in the unit."""
        return (values - origin) / (DAYS_IN[str(self.unit)] if self.dated else 1.0)


def read_times(
    columns: Sequence[pd.Series],
    birth: Any,
    unit: Any,
    dayfirst: Any,
    date_format: Any,
) -> Times:
    """Read columns that must all be dates or all be numbers; ``birth`` names one of them."""
    if unit is not None:
        require_choice("unit", unit, DAYS_IN, DataError)
    if not (dayfirst is None or isinstance(dayfirst, bool)):
        raise DataError(f"dayfirst must be True or False, not {quoted(dayfirst)}.")
    if date_format is not None and not (
        isinstance(date_format, str) and (date_format in EPOCHS or "%y" in date_format.lower())
    ):
        raise DataError(
            f"date_format must be a pattern with a year, such as '%d/%m/%Y', or one of "
            f"{listed(EPOCHS)}, not {quoted(date_format)}."
        )
    dated = [column for column in columns if holds_dates(column)]
    if len(columns) > 1:  # one wave of months such as 200403 may be too short to tell by itself
        large = [c for c in columns if c.dtype.kind in "iuf" and c.count() and c.min() > 2200]
        pooled = [column.to_numpy(dtype=float, na_value=np.nan) for column in large]
        dated += large if large and digits_are_dates(np.concatenate(pooled)) else []
    if dated or date_format is not None:
        for column in columns if date_format is None else ():
            _require_years(column, dated)
        found = read_dates(columns, dayfirst, date_format, birth)
        notes = [
            f"In {listed(dict.fromkeys(names), 5)}, a year with no month is taken at its middle."
            for names in [
                [c.name for c, d in zip(columns, found, strict=True) if (d.precision == YEAR).any()]
            ]
            if names
        ]
        return Times(found, True, unit or "years", notes)
    if spans := [column.name for column in columns if _holds_durations(column)]:
        return _read_durations(columns, spans[0], unit)
    return Times([_plain(numbers(column)) for column in columns], False, unit, [])


def _plain(values: Array) -> Dates:
    return Dates(values, np.broadcast_to(np.int8(DAY), values.shape))


def _read_durations(columns: Sequence[pd.Series], name: Any, unit: str | None) -> Times:
    if plain := [c.name for c in columns if c.notna().any() and not _holds_durations(c)]:
        raise DataError(
            f"Column {quoted(name)} holds durations, but {quoted(plain[0])} does not. Give them "
            "all as durations, as dates, or as numbers in one unit."
        )
    day, unit = pd.Timedelta(days=1), unit or "years"
    days = [(pd.to_timedelta(c.astype(object)) / day).to_numpy(float) for c in columns]
    longest, warnings = np.nanmax(np.concatenate(days), initial=0.0), []
    if unit == "years" and longest < _LONGEST_LIFE:
        warnings.append(
            f"Column {quoted(name)} holds durations of at most {longest:.3g} days, which are "
            "turned into years. If they are years already, make them plain numbers: in R, "
            "(visit - birth) / 365.25 is marked as days until as.numeric(). If they are days, "
            "give unit='days'."
        )
    note = f"The durations in {quoted(name)} are turned into {unit}."
    return Times([_plain(d / DAYS_IN[unit]) for d in days], False, unit, [note], warnings)


def _holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (
        column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta"
    )


def _require_years(column: pd.Series, dated: list[pd.Series]) -> None:
    """Beside dates, a number can only be a calendar year."""
    if column.dtype.kind not in "iuf" or any(column is other for other in dated):
        return
    values = column.dropna()
    if len(odd := values[(values < 1700) | (values > 2200) | (values % 1 != 0)]):
        raise DataError(
            f"Column {quoted(dated[0].name)} holds dates, but {quoted(column.name)} holds numbers "
            f"such as {listed(odd.unique()[:3])} (rows {listed(odd.index[:3])}). Give both as "
            "dates or both as numbers, and declare codes for gaps in missing=. For a "
            "spreadsheet's day numbers, give date_format='excel'."
        )


def per_subject(values: Array, who: Array, subjects: pd.Index, name: Any) -> Array:
    """Return each subject's one value of a column, which may be on any or all of their rows."""
    low, high = np.full(len(subjects), np.nan), np.full(len(subjects), np.nan)
    np.fmin.at(low, who, values)
    np.fmax.at(high, who, values)
    if (differ := low < high).any():
        raise DataError(
            f"Column {quoted(name)} has more than one value for subjects "
            f"{listed(subjects[differ])}. Give each subject one."
        )
    return low


def measure(
    times: Times,
    time: Array,
    seen: Array,
    who: Array,
    subjects: pd.Index,
    birth: tuple[Any, Array] | None,
) -> tuple[Array, str | None]:
    """Return each row's time as a number, and its origin.

    ``seen`` marks the rows with a state. ``birth`` has a column's name and each subject's value.
    """
    if birth is not None:
        return _ages(times, time, birth[1], who, subjects, birth[0]), "birth"
    if not times.dated:
        return time, None
    first, fallback = np.full(len(subjects), np.nan), np.full(len(subjects), np.nan)
    np.fmin.at(first, who[seen], time[seen])
    np.fmin.at(fallback, who, time)
    return times.elapsed(time, np.where(np.isnan(first), fallback, first)[who]), "entry"


def _ages(
    times: Times, time: Array, born: Array, who: Array, subjects: pd.Index, name: Any
) -> Array:
    def refuse(marked: Array, fault: str, remedy: str) -> None:
        if marked.any():
            raise DataError(
                f"Column {quoted(name)} {fault} subjects "
                f"{listed(subjects[np.unique(who[marked])])}. {remedy}"
            )

    age = times.elapsed(time, born[who])
    refuse(
        np.isnan(born[who]) & ~np.isnan(time),
        "has no birth for",
        "Fill it in, remove them, or leave out birth= to use the time since entry.",
    )
    refuse(
        age < 0,
        "puts birth after an observation of",
        "Correct the dates. If the times are ages already, leave out birth=.",
    )
    refuse(
        age * DAYS_IN[times.unit or "years"] > _LONGEST_LIFE * DAYS_IN["years"],
        f"gives an age of over {_LONGEST_LIFE} years to",
        "Correct the dates, or declare codes for gaps in missing=."
        if times.dated
        else f"The columns hold plain numbers. {SERIAL_ADVICE}",
    )
    return age


def require_free(frame: pd.DataFrame, name: Any, keyword: str) -> None:
    """Refuse to give a new column the name of one that stays."""
    if not isinstance(name, str) or not name:
        raise DataError(f"{keyword} must be a name for a column, not {quoted(name)}.")
    if name in frame.columns:
        raise DataError(
            f"The panel needs a column {quoted(name)}, but the data already have one. Choose "
            f"another name with {keyword}=."
        )


def store_time(table: Table, time: Any, values: Array, origin: str | None, name: Any) -> Any:
    """Put the numeric times in the place of the column that they came from; return their name."""
    frame = table.frame
    table.origin = origin or table.origin
    if time is None:  # they came from several columns
        name = ("age" if origin == "birth" else "time") if name is None else name
        require_free(frame, name, "time_name")
        frame[name] = values
        return name
    if name is None:
        name = {"birth": "age", "entry": "time", None: time}[origin]
        name = time if name in frame.columns else name
    elif not (isinstance(name, str) and name == time):
        require_free(frame, name, "time_name")
    frame[time] = values
    table.rename({time: name})
    return name


def day_number_warnings(name: Any, values: Array, unit: str | None) -> list[str]:
    """Warn of plain numbers that seem to be dates, whose rates would silently be per day."""
    if unit == "years" and np.nanmax(values, initial=0) > 3000:
        raise DataError(
            f"Column {quoted(name)} holds numbers up to {np.nanmax(values):,.0f}, which cannot be "
            f"years: unit= converts dates, but only describes numbers. {SERIAL_ADVICE}"
        )
    if unit is None and 1800 < np.nanmin(values, initial=np.inf) < 2200:
        months = np.unique(np.round(values[~np.isnan(values)] % 1 * 100, 4))
        if len(months) > 3 and np.isin(months, range(1, 13)).all():
            return [
                f"Column {quoted(name)} is read as decimal years, but its decimals run from .01 to "
                ".12. If they are months, read it with date_format='%Y.%m'. If not, give "
                "unit='years'."
            ]
    words = str(name).lower()
    if unit is not None or "date" not in words or not np.nanmin(values, initial=np.inf) > 3000:
        return []
    return [
        f"Column {quoted(name)} holds plain numbers, so rates will be per unit of those. "
        + SERIAL_ADVICE
    ]


def describe_scale(time: Any, unit: str | None, origin: str | None) -> str:
    """Say what the time column measures."""
    if unit is None:
        return f"{quoted(time)}, in the data's own unit" + " since birth" * (origin == "birth")
    return f"{quoted(time)}, in {unit}" + (f" since {origin}" if origin else "")
