"""The time scale: from dates, durations or numbers to age or time since entry, in a unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data import dates
from msmbayes.data.dates import DAYS_IN, Calendar, Dates
from msmbayes.data.rows import numbers
from msmbayes.data.table import Table
from msmbayes.errors import DataError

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
    warnings: list[str]

    def elapsed(self, values: Array, origin: Array | float) -> Array:
        """Return the time since an origin, in the unit."""
        return (values - origin) / (DAYS_IN[str(self.unit)] if self.dated else 1.0)

    def start_of(self, records: Dates) -> Array:
        """Return the earliest time that each record could mean."""
        return records.start if self.dated else records.days


def read_times(columns: Sequence[pd.Series], birth: Any, calendar: Calendar) -> Times:
    """Read columns that must all be dates or all be numbers; ``birth`` names one of them."""
    form, unit = calendar.date_format, calendar.unit
    dated, notes, warnings = list[pd.Series](), list[str](), list[str]()
    if form is None:
        dated = [column for column in columns if dates.holds_dates(column)]
        others = [column for column in columns if not any(column is other for other in dated)]
        # One wave of months such as 200403 may be too short to tell by itself.
        digits = others if dates.digits_spell_dates(others) else []
        digits = digits or [column for column in others if dates.digits_spell_dates([column])]
        if digits and not dated:
            typed = any(column.dtype.kind in "iuf" and column.count() for column in digits)
            (warnings if typed else notes).append(
                f"The whole numbers in {listed(dict.fromkeys(c.name for c in digits), 5)} spell "
                "dates, and are read as such. Confirm that with a pattern, as in "
                "date_format='%Y%m%d'; or, if they are amounts of time, give date_format=False."
            )
        dated += digits
        for column in others if dated else ():
            _require_years(column, dated)
    if dated or form:
        found, assumed = dates.read_dates(columns, calendar, birth)
        return Times(found, True, unit or "years", notes + assumed, warnings)
    if spans := [column.name for column in columns if _holds_durations(column)]:
        return _read_durations(columns, spans[0], unit)
    values = [numbers(column) for column in columns]
    for column, own in zip(columns, values, strict=True) if form is None else ():
        warnings += _lookalikes(column.name, own, unit, birth is not None)
    return Times([_plain(own) for own in values], False, unit, [], warnings)


def _plain(values: Array) -> Dates:
    return Dates(values, np.broadcast_to(np.int8(dates.DAY), values.shape))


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
    note = f"The durations in {quoted(name)} are turned into {unit}; unit= chooses another."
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


def extreme(pick: np.ufunc, values: Array, who: Array, count: int) -> Array:
    """Return each subject's ``np.fmin`` or ``np.fmax`` of some values; NaN for one with none."""
    found = np.full(count, np.nan)
    pick.at(found, who, values)
    return found


def per_subject(values: Array, who: Array, subjects: pd.Index, name: Any) -> Array:
    """Return each subject's one value of a column, which may be on any or all of their rows."""
    low, high = (extreme(pick, values, who, len(subjects)) for pick in (np.fmin, np.fmax))
    if (differ := low < high).any():
        raise DataError(
            f"Column {quoted(name)} has more than one value for subjects "
            f"{listed(subjects[differ])}. Give each subject one."
        )
    return low


def since_entry(
    times: Times, time: Array, seen: Array, who: Array, count: int
) -> tuple[Array, str | None]:
    """Return each row's time as a number, and its origin. ``seen`` marks the rows with a state."""
    if not times.dated:
        return time, None
    first = extreme(np.fmin, time[seen], who[seen], count)
    first = np.where(np.isnan(first), extreme(np.fmin, time, who, count), first)
    return times.elapsed(time, first[who]), "entry"


def since_birth(
    times: Times, time: Array, born: Array, who: Array, subjects: pd.Index, name: Any
) -> tuple[Array, str | None]:
    """Return each row's age, and its origin. Each subject's birth comes from column ``name``."""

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
    return age, "birth"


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


def _lookalikes(name: Any, values: Array, unit: str | None, ages: bool) -> list[str]:
    """Warn of plain numbers that may be dates. With ``ages``, `since_birth` catches day numbers."""
    if not len(values := values[~np.isnan(values)]):
        return []
    low, high, name = values.min(), values.max(), quoted(name)
    if unit == "years" and high > 3000 and not ages:
        raise DataError(
            f"Column {name} holds numbers up to {high:,.0f}, which cannot be years: unit= converts "
            f"dates, but only describes numbers. {SERIAL_ADVICE}"
        )
    if 1 < low <= high < 13:
        years = np.round(values % 1 * 1e4, 4)
        if np.isin(years, range(1900, 2100)).all() and (years % 10).any():
            return [
                f"Column {name} is read as plain numbers, but its decimals look like years. If "
                "they are, give date_format='%m.%Y'. If not, give date_format=False."
            ]
    if unit is None and 1800 < low < 2200:
        months = np.unique(np.round(values % 1 * 100, 4))
        if len(months) > 3 and np.isin(months, range(1, 13)).all():
            return [
                f"Column {name} is read as decimal years, but its decimals run from .01 to .12. "
                "If they are months, read it with date_format='%Y.%m'. If not, give unit='years'."
            ]
    if unit is None and not ages and "date" in name.lower() and low > 3000:
        return [
            f"Column {name} holds plain numbers, so rates will be per unit of those. "
            + SERIAL_ADVICE
        ]
    return []
