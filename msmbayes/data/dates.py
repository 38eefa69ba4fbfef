"""Reading columns of dates, however they are spelled."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.numerals import GAPS, WEAK_GAPS
from msmbayes.data.rows import factorize
from msmbayes.errors import DataError

DAY, MONTH, YEAR = range(3)  # how closely a date is recorded
# Day zero of the numbers in which programs store dates.
EPOCHS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01", "r": "1970-01-01"}
_FIRST_YEAR, _LAST_YEAR = 1700, 2200

_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
_MONTHS += ["september", "october", "november", "december"]
_CLOCK = re.compile(
    r"(?:,? |t|(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)?$"
)
_MARK = r" ?[-/. ] ?"
_NAME, _DAY = r"(?P<m>[a-z]{3,9})\.?", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<y>\d{{4}}){_MARK}(?P<m>\d\d?|[a-z]{{3,9}}){_MARK}(?P<d>\d\d?)\.?",
        rf"(?P<a>\d\d?){_MARK}(?P<b>\d\d?){_MARK}(?P<y>\d{{4}}|\d\d)\.?",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*(?P<y>\d{{4}}|\d\d)",
        rf"{_NAME}[-/ ]*{_DAY}[-/, ]+(?P<y>\d{{4}}|\d\d)",
        r"(?P<y>\d{4})年(?P<m>\d\d?)月(?:(?P<d>\d\d?)日)?",
        r"(?P<y>\d{4})[-/m](?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<m>0?[1-9]|1[0-2])\.(?P<y>(?:19|20)\d\d)",
        rf"{_NAME}[-/, ]*(?P<y>\d{{4}}|\d\d)",
    )
]
# These are dates only in a column that is known to hold dates.
_DIGITS = re.compile(r"(?P<y>\d{4})(?:(?P<m>\d\d)(?P<d>\d\d)?)?(?:\.0)?")
_YEAR_LAST = re.compile(r"(?P<a>\d\d?)(?P<b>\d\d)(?P<y>(?:19|20)\d\d)(?:\.0)?")
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"


@dataclass(frozen=True)
class Dates:
    """Days since 1970, with NaN for gaps. A month or a year stands for its middle."""

    days: Array
    precision: Array

    def __getitem__(self, which: Array) -> "Dates":
        return Dates(self.days[which], self.precision[which])

    @classmethod
    def chain(cls, parts: Sequence["Dates"]) -> "Dates":
        """Join columns end to end."""
        days, precision = [p.days for p in parts], [p.precision for p in parts]
        return cls(np.concatenate(days), np.concatenate(precision))


def period(days: Array, precision: Array) -> tuple[Array, Array]:
    """Return the start and the end of the day, month or year that each date lies in."""
    start = np.floor(days)
    end = start + 1
    for level, unit in (MONTH, "M"), (YEAR, "Y"):
        which = (precision == level) & ~np.isnan(days)
        first = start[which].astype(np.int64).astype("M8[D]").astype(f"M8[{unit}]")
        start[which] = first.astype("M8[D]").astype(float)
        end[which] = (first + np.ones(1, f"m8[{unit}]")).astype("M8[D]").astype(float)
    return start, end


def _split(text: str) -> tuple[dict[str, Any], float] | None:
    """Return the fields of a written date, and its time as a fraction of a day."""
    text, hours = " ".join(unicodedata.normalize("NFKC", text).lower().split()), 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, ahead, more = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        hours += int(minute) / 60 + float(second or 0) / 3600
        if sign:
            hours -= int(sign + "1") * (int(ahead) + int(more or 0) / 60)
        text = text[: clock.start()]
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            fields: dict[str, Any] = match.groupdict()
            if fields.get("m", "0").isalpha():
                named = [n for n, name in enumerate(_MONTHS, 1) if name.startswith(fields["m"])]
                if not named:
                    return None
                fields["m"] = named[0]
            return fields, hours / 24
    return None


def day_named(value: Any) -> tuple[int, ...] | None:
    """Return the year, month and day of a date, however it is spelled; None if in doubt."""
    if isinstance(value, dt.date | np.datetime64):
        value = str(value)[:10]
    fields = ((isinstance(value, str) and _split(value)) or ({}, 0.0))[0]
    parts = {key: int(part) for key, part in fields.items() if part is not None}
    if "a" in parts and (parts["a"] == parts["b"] or max(parts["a"], parts["b"]) > 12):
        parts["m"], parts["d"] = sorted([parts["a"], parts["b"]])
    return (parts["y"], parts["m"], parts["d"]) if "d" in parts else None


def digits_are_dates(values: Array) -> bool:
    """Recognise numbers such as 20240131, 31012024, 202401 and 1.2024, which are no amounts.

    Most of them are enough, so that a mistyped one is refused by name.
    """

    def within(part: Array, low: int, high: int) -> Array:
        return (part >= low) & (part <= high)

    def dotted(values: Array) -> Array:
        year = values % 1 * 1e4
        return within(values, 1, 13) & within(year, 1900, 2100) & (abs(year - year.round()) < 0.01)

    values = values[np.isfinite(values)]
    if not ((values[:50] >= 180001).any() or dotted(values[:50]).any()):
        return False
    values = pd.unique(values)
    whole = values[values % 1 == 0].clip(0, 1e9).astype(np.int64)
    first, second, third = whole // 10**6, whole // 10**4 % 100, whole // 100 % 100
    spellings = (
        within(whole // 10**4, 1800, 2100) & within(third, 1, 12) & within(whole % 100, 1, 31),
        within(whole % 10**4, 1900, 2099)
        & within(np.minimum(first, second), 1, 12)
        & within(np.maximum(first, second), 1, 31),
    )
    months = whole[within(whole // 100, 1800, 2100) & within(whole % 100, 1, 12)]
    counts = [
        *(int(marked.sum()) for marked in spellings),
        len(months) * (len(set(months // 100)) > 1),
    ]
    return bool(2 * max(counts) > len(values) or (len(values) > 2 and dotted(values).all()))


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column is one of dates, and not of numbers."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "iuf":
        return digits_are_dates(column.to_numpy(dtype=float, na_value=np.nan))
    some = [v for v in column.dropna().iloc[:1000].tolist() if str(v).strip() not in GAPS][:100]
    dated = sum(
        isinstance(v, dt.date | pd.Period | np.datetime64)
        or (isinstance(v, str) and _split(v) is not None)
        for v in some
    )
    if dated or not any(re.fullmatch(r"\d{6,8}", str(v).strip()) for v in some):
        return 2 * dated > len(some)
    return digits_are_dates(pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float))


def _days(stamps: Any) -> Array:
    stamps = pd.DatetimeIndex(stamps)
    if stamps.tz is not None:
        local = stamps.tz_localize(None)  # plain dates keep their day, whatever the zone
        plain = (local.dropna() == local.dropna().normalize()).all()
        stamps = local if plain else stamps.tz_convert(None)
    return (stamps.to_numpy().astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


class _Column:
    """One column's different values, read but for the order of day and month."""

    def __init__(self, column: pd.Series, date_format: str | None, births: bool) -> None:
        self.column, self.date_format, self.births = column, date_format, births
        self.positions, self.values = factorize(column)
        self.days = np.full(len(self.values) + 1, np.nan)
        self.precision = np.full(len(self.values) + 1, DAY, dtype=np.int8)
        self.open: dict[int, tuple[int, int, int, float]] = {}  # year, two numbers, time of day
        self.bad: list[int] = []
        years = self.values.dtype.kind in "iuf" and self.values.isin(range(1800, 2100)).all()
        if births and years:  # and not day numbers, whatever the other columns hold
            self.date_format = None
        if column.dtype.kind == "M":
            self.days[:-1] = _days(self.values)
        elif not self._read_iso():
            for place, value in enumerate(self.values.tolist()):
                try:
                    self._read(place, value)
                except DataError:
                    raise
                except (ValueError, OverflowError):
                    self.bad.append(place)

    def _read_iso(self) -> bool:
        """Take the quick way, which matters when millions of values differ in their seconds."""
        if self.date_format or pd.api.types.infer_dtype(self.values) != "string":
            return False
        if not self.values.str.fullmatch(_ISO).all():
            return False
        self.days[:-1] = _days(pd.to_datetime(self.values, format="ISO8601", errors="coerce"))
        return not np.isnan(self.days[:-1]).any()

    def _read(self, place: int, value: Any) -> None:
        if isinstance(value, pd.Period):
            level = {"M": MONTH, "Y": YEAR, "A": YEAR}.get(value.freqstr.partition("-")[0])
            if level is None and value.freqstr != "D":
                raise ValueError
            return self._set(place, *(value.year, value.month, value.day)[: 3 - (level or DAY)])
        if isinstance(value, dt.date | np.datetime64):
            self.days[place] = _days([value])[0] if getattr(value, "tzinfo", None) else _one(value)
            return None
        if isinstance(value, float) and value % 1 and "." in (self.date_format or ""):
            raise ValueError  # as a number, 2004.10 is 2004.1
        month = isinstance(value, float) and 1 < value < 13 and not self.date_format
        text = f"{value:.4f}" if month else str(value).strip()
        if text in GAPS or text.lower() in WEAK_GAPS:
            return None
        if self.date_format in EPOCHS and re.fullmatch(r"-?\d+(\.\d*)?", text):
            self.days[place] = float(text) + _one(np.datetime64(EPOCHS[self.date_format]))
            return None
        if self.date_format and "%" in self.date_format and self._by_format(place, text):
            return None
        digits = _YEAR_LAST.fullmatch(text) or _DIGITS.fullmatch(text)
        parts = (digits.groupdict(), 0.0) if digits else _split(text)
        if parts is None:
            raise ValueError
        fields, fraction = parts
        if len(fields["y"]) == 2:
            raise self._short_year(place)
        if "a" in fields:
            if self.date_format and "%" in self.date_format:  # it contradicts the format
                raise ValueError
            self.open[place] = (int(fields["y"]), int(fields["a"]), int(fields["b"]), fraction)
            return None
        given = [int(fields[key]) for key in "ymd" if fields.get(key) is not None]
        return self._set(place, *given, fraction=fraction)

    def _by_format(self, place: int, text: str) -> bool:
        form = str(self.date_format)
        text = text if "." in form else text.removesuffix(".0")
        if re.fullmatch("(?:%[dmyY])+", form):  # read as a number, it lost any leading zero
            width = len(form) + 2 * form.count("Y")
            if len(text := text.zfill(width) if len(text) == width - 1 else text) != width:
                return False
        try:
            stamp = dt.datetime.strptime(text, form)
        except ValueError:
            return False
        except re.error as error:
            raise DataError(f"date_format={quoted(form)} cannot be read: {error}.") from error
        if "%y" in form:
            if self.births:
                raise self._short_year(place)
            # Python would read 65 as 2065.
            future = stamp.year > dt.date.today().year + 1
            stamp = stamp.replace(year=stamp.year - 100 * future)
        if re.search("%[djcx]", form):
            self.days[place] = _days([stamp])[0] if stamp.tzinfo else _one(stamp)
        else:
            self._set(place, stamp.year, stamp.month if re.search("%[mbB]", form) else None)
        return True

    def _set(
        self,
        place: int,
        year: int,
        month: int | None = None,
        day: int | None = None,
        *,
        fraction: float = 0.0,
    ) -> None:
        date = dt.date(year, 1 if month is None else month, 1 if day is None else day)
        self.days[place] = _one(date) + fraction
        self.precision[place] = YEAR if month is None else MONTH if day is None else DAY

    def _show(self, places: Sequence[int]) -> str:
        places = list(places)[:3]
        rows = self.column.index[[int(np.argmax(self.positions == place)) for place in places]]
        values = [v if isinstance(v, int | float) else str(v) for v in self.values[places].tolist()]
        return f"{listed(values)} (row{'s' * (len(rows) > 1)} {listed(rows)})"

    def _short_year(self, place: int) -> DataError:
        remedy = (
            "The century of a birth cannot be guessed: write its year with four digits."
            if self.births
            else "Write the years with four digits, or give the order, as in "
            "date_format='%d/%m/%y'."
        )
        return DataError(
            f"Column {quoted(self.column.name)} has a two-digit year in {self._show([place])}. "
            + remedy
        )

    @property
    def proofs(self) -> dict[bool, int]:
        """For each answer to "is the day first?", a value that allows no other."""
        return {
            a > 12: place
            for place, (_, a, b, _) in reversed(self.open.items())
            if min(a, b) <= 12 < max(a, b)
        }

    def finish(self, dayfirst: bool | None, elsewhere: set[bool]) -> Dates:
        """Settle the order of day and month, by this column if it can, or else by the others."""
        name, proofs = quoted(self.column.name), self.proofs
        if len(proofs) > 1:
            raise DataError(
                f"Column {name} has dates with the day first and with the month first: "
                f"{self._show([proofs[True], proofs[False]])}. Write them all one way."
            )
        unclear = [place for place, (_, a, b, _) in self.open.items() if a != b and max(a, b) <= 12]
        if dayfirst is None:
            self._refuse_half_converted(bool(proofs) and not unclear)
            answers = set(proofs) or elsewhere
            if unclear and len(answers) != 1:
                raise DataError(
                    f"In column {name}, the day and the month cannot be told apart: "
                    f"{self._show(unclear)}. Give dayfirst=True if 01/02 is the first of "
                    "February, or dayfirst=False if it is the second of January."
                )
            dayfirst = True in answers
        for place, (year, a, b, fraction) in self.open.items():
            try:
                self._set(place, year, *((b, a) if dayfirst else (a, b)), fraction=fraction)
            except ValueError:
                self.bad.append(place)
        low, high = (_one(dt.date(year, 1, 1)) for year in (_FIRST_YEAR, _LAST_YEAR))
        if bad := sorted({*self.bad, *np.flatnonzero((self.days < low) | (self.days > high))}):
            raise DataError(
                f"Column {name} must hold dates from {_FIRST_YEAR} to {_LAST_YEAR}, but has "
                f"{self._show(bad)}. Correct them, declare codes for gaps in missing=, or check "
                "dayfirst= and date_format=. For a spreadsheet's day numbers, give "
                "date_format='excel'."
            )
        days, precision = self.days, self.precision
        days = np.where(precision > DAY, np.mean(period(days, precision), axis=0), days)
        # Studies hide the day by giving every date the 1st or the 15th.
        known = days[~np.isnan(days)]
        if len(known) >= 3 and set(np.unique(day_of_month(known))) in ({1.0}, {15.0}):
            precision = np.maximum(precision, MONTH)
        return Dates(days[self.positions], precision[self.positions])

    def _refuse_half_converted(self, only_late_days_are_text: bool) -> None:
        """Catch a spreadsheet that swapped the dates it could, and left the others as text."""
        if not only_late_days_are_text:
            return
        cells = [p for p, value in enumerate(self.values) if isinstance(value, dt.date)]
        if len(cells) >= 3 and (day_of_month(self.days[cells]) < 13).all():
            raise DataError(
                f"Column {quoted(self.column.name)} has text for days after the 12th, as in "
                f"{self._show(list(self.open)[:1])}, and dates for the others, so a spreadsheet "
                "has probably swapped their days and months. Import the source again as text. If "
                "the dates are right, give dayfirst= for the text."
            )


def day_of_month(days: Array) -> Array:
    """Return the day of the month, counted from 1, with any fraction of a day."""
    return days + 1 - period(days, np.full(len(days), MONTH))[0]


def _one(date: Any) -> float:
    date = date.to_datetime64() if isinstance(date, pd.Timestamp) else date
    return float((np.datetime64(date, "us") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))


def read_dates(
    columns: Sequence[pd.Series], dayfirst: bool | None, date_format: str | None, birth: Any = None
) -> list[Dates]:
    """Read columns that belong to one study; ``birth`` names the one of births."""
    read = [
        _Column(column, date_format, birth is not None and column.name == birth)
        for column in columns
    ]
    proven = {answer for column in read for answer in column.proofs}
    return [column.finish(dayfirst, proven) for column in read]
