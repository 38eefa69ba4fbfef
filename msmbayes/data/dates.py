"""Reading columns of dates, and saying what had to be assumed about them."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.date_text import (
    BOUNDS,
    DAY,
    MONTH,
    YEAR,
    YEARS,
    as_days,
    as_texts,
    by_format,
    parse_dates,
    precision_of,
    settled,
)
from msmbayes.data.numerals import GAPS, WEAK_GAPS
from msmbayes.data.rows import factorize
from msmbayes.data.spelling import as_list
from msmbayes.errors import DataError

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
# Day zero of the numbers in which programs store dates.
EPOCHS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01", "r": "1970-01-01"}
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"


@dataclass(frozen=True)
class Calendar:
    """A panel's keywords about dates."""

    unit: Any = None
    dayfirst: Any = None
    date_format: Any = None
    placeholder_days: Any = (1, 15)

    def __post_init__(self) -> None:
        if self.unit is not None:
            require_choice("unit", self.unit, DAYS_IN, DataError)
        if not (self.dayfirst is None or isinstance(self.dayfirst, bool)):
            raise DataError(f"dayfirst must be True or False, not {quoted(self.dayfirst)}.")
        form = self.date_format
        named = isinstance(form, str) and (form in EPOCHS or "%y" in form.lower())
        if not (named or form is None or form is False):
            raise DataError(
                "date_format must be a pattern with a year, such as '%d/%m/%Y'; one of "
                f"{listed(EPOCHS)}; or False for plain numbers. It is {quoted(form)}."
            )
        if not all(type(day) is int and 0 < day < 32 for day in as_list(self.placeholder_days)):
            raise DataError(
                "placeholder_days must list days of the month, as in [1, 15], or be [], not "
                f"{quoted(self.placeholder_days)}."
            )


@dataclass(frozen=True)
class Dates:
    """Days since 1970, with NaN for gaps. A month or a year stands for its middle."""

    days: Array
    precision: Array

    def __getitem__(self, which: Array) -> "Dates":
        return Dates(self.days[which], self.precision[which])

    def where(self, kept: Array) -> "Dates":
        """Make gaps of all but these."""
        return Dates(np.where(kept, self.days, np.nan), self.precision)

    @property
    def start(self) -> Array:
        """The start of the day, month or year that each date lies in."""
        return self._edge(0)

    @property
    def end(self) -> Array:
        """The start of the next."""
        return self._edge(1)

    def _edge(self, later: int) -> Array:
        edge = np.floor(self.days) + later
        for level, unit in (MONTH, "M"), (YEAR, "Y"):
            which = (self.precision == level) & ~np.isnan(self.days)
            own = np.floor(self.days[which]).astype(np.int64).astype("M8[D]").astype(f"M8[{unit}]")
            edge[which] = (own + np.full(1, later, f"m8[{unit}]")).astype("M8[D]").astype(float)
        return edge

    @classmethod
    def chain(cls, parts: Sequence["Dates"]) -> "Dates":
        """Join columns end to end."""
        days, precision = [p.days for p in parts], [p.precision for p in parts]
        return cls(np.concatenate(days), np.concatenate(precision))


def day_of_month(days: Array) -> Array:
    """Return the day of the month, counted from 1, with any fraction of a day."""
    return days + 1 - Dates(days, np.full(len(days), MONTH)).start


class _Column:
    """One column's different values, read but for the order of day and month."""

    def __init__(self, column: pd.Series, date_format: str | None, births: bool) -> None:
        self.column, self.name, self.notes = column, quoted(column.name), list[str]()
        self.positions, self.values = factorize(column)
        self.gap = np.zeros(len(self.values), dtype=bool)
        if births and self.values.dtype.kind in "iuf" and self.values.isin(range(1800, 2100)).all():
            if date_format in EPOCHS:
                self.notes.append(
                    f"The births in {self.name} are taken as years, unlike the other day numbers. "
                    "If they are day numbers too, turn them into dates first."
                )
            date_format = None
        self.read = self._read(date_format, births)
        if (short := self.read["short"]).any():
            remedy = (
                "The century of a birth cannot be guessed: write its year with four digits."
                if births
                else "Write the years with four digits, or give the order, as in "
                "date_format='%d/%m/%y'."
            )
            shown = self.show(short, 1)
            raise DataError(f"Column {self.name} has a two-digit year in {shown}. {remedy}")

    def _read(self, form: str | None, births: bool) -> pd.DataFrame:
        values = self.values
        if values.dtype.kind == "M":
            return settled(as_days(values))
        # The quick way matters when millions of values differ in their seconds.
        if not form and values.inferred_type == "string" and values.str.fullmatch(_ISO).all():
            return settled(by_format(values.to_series(), "ISO8601"))
        texts = as_texts(values)
        self.gap = (texts.isin(GAPS) | texts.str.lower().isin(WEAK_GAPS)).to_numpy()
        if form not in EPOCHS:  # as numbers, 3.2000 is 3.2, and 2004.10 is no different from 2004.1
            for place, value in enumerate(values.tolist()):
                if isinstance(value, float) and value % 1:
                    texts[place] = f"{value:.4f}" if form == "%m.%Y" else ""
        if form is None:
            return parse_dates(texts)
        if form in EPOCHS:
            days = pd.to_numeric(texts, errors="coerce").to_numpy(float) + as_days([EPOCHS[form]])
        else:
            days = self._by_pattern(texts, form)
        given = settled(days, DAY if form in EPOCHS else precision_of(form))
        others = parse_dates(texts.where(np.isnan(days), ""))
        if form not in EPOCHS:  # they contradict the pattern
            others.loc[others["by_order"], ["day_first", "month_first"]] = np.nan
            given["short"] = births and "%y" in form
        return pd.DataFrame({n: given[n].where(~np.isnan(days), others[n]) for n in given})

    def _by_pattern(self, texts: pd.Series, form: str) -> Array:
        if re.fullmatch("(?:%[dmyY])+", form):  # read as a number, it lost any leading zero
            width = len(form) + 2 * form.count("Y")
            texts = texts.str.zfill(width).where(texts.str.len().isin([width - 1, width]))
        try:
            stamps = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise DataError(f"date_format={quoted(form)} cannot be read: {error}.") from error
        if "%y" in form:  # Python would read 65 as 2065
            latest = dt.date.today().year + 1
            stamps = stamps.mask(stamps.dt.year > latest, stamps - pd.DateOffset(years=100))
            self.notes.append(
                f"The two-digit years in {self.name} are taken as no later than {latest}. For "
                "other centuries, write four digits and give date_format= with %Y."
            )
        return as_days(stamps)

    def show(self, marked: Any, most: int = 3) -> str:
        """Quote the first of the marked values, with their rows."""
        places = np.flatnonzero(marked)[:most]
        rows = self.column.index[[int(np.argmax(self.positions == place)) for place in places]]
        values = [v if isinstance(v, int | float) else str(v) for v in self.values[places].tolist()]
        return f"{listed(values)} (row{'s' * (len(rows) > 1)} {listed(rows)})"

    @property
    def proofs(self) -> dict[bool, str]:
        """For each answer to "is the day first?", a value that allows no other."""
        day, month = self.read["day_first"].notna(), self.read["month_first"].notna()
        proven = {True: day & ~month, False: month & ~day}
        return {
            first: f"{self.show(marked, 1)} of {self.name}"
            for first, marked in proven.items()
            if marked.any()
        }

    def _choose_order(self, elsewhere: dict[bool, str]) -> bool:
        """Settle the order of day and month, by this column if it can, or else by the others."""
        unclear = abs(self.read["day_first"] - self.read["month_first"]) > 0
        proofs = self.proofs or elsewhere
        if not unclear.any():
            self._refuse_half_converted()
        elif len(proofs) != 1:
            raise DataError(
                f"In column {self.name}, the day and the month cannot be told apart: "
                f"{self.show(unclear)}. Give dayfirst=True if 01/02 is the first of February, or "
                "dayfirst=False if it is the second of January."
            )
        else:
            ((first, proof),) = proofs.items()
            self.notes.append(
                f"In {self.name}, dates such as {self.show(unclear, 1)} are read with the "
                f"{'day' if first else 'month'} first, like {proof}. dayfirst= overrides that."
            )
        return True in proofs

    def _refuse_half_converted(self) -> None:
        """Catch a spreadsheet that swapped the dates it could, and left the others as text."""
        cells = np.array([isinstance(v, dt.date) for v in self.values] if self.proofs else [], bool)
        if cells.sum() >= 3 and (day_of_month(self.read["day_first"].to_numpy()[cells]) < 13).all():
            raise DataError(
                f"Column {self.name} has text for days after the 12th, as in "
                f"{self.show(self.read['by_order'] & ~self.gap, 1)}, and dates for the others, so "
                "a spreadsheet has probably swapped their days and months. Import the source again "
                "as text. If the dates are right, give dayfirst= for the text."
            )

    def finish(self, calendar: Calendar, elsewhere: dict[bool, str]) -> Dates:
        """Return the date of each row."""
        if len(proofs := self.proofs) > 1:
            raise DataError(
                f"Column {self.name} has dates with the day first and with the month first: "
                f"{proofs[True]}, and {proofs[False]}. Write them all one way."
            )
        first = self._choose_order(elsewhere) if calendar.dayfirst is None else calendar.dayfirst
        days = self.read["day_first" if first else "month_first"]
        if (bad := ~days.between(*BOUNDS) & ~self.gap).any():
            raise DataError(
                f"Column {self.name} must hold dates from {YEARS[0]} to {YEARS[1]}, but has "
                f"{self.show(bad)}. Correct them, declare codes for gaps in missing=, or check "
                "dayfirst= and date_format=. For a spreadsheet's day numbers, give "
                "date_format='excel'; and if no column holds dates, date_format=False."
            )
        days = np.append(days, np.nan)
        precision = np.append(self.read["precision"], DAY).astype(np.int8)
        period = Dates(days, precision)
        days = np.where(precision > DAY, (period.start + period.end) / 2, days)
        for level, text in (YEAR, "a year with no month"), (MONTH, "a month with no day"):
            if (precision == level).any():
                self.notes.append(f"In {self.name}, {text} is taken at its middle.")
        # Studies hide the day by giving every date the 1st or the 15th.
        on = day_of_month(days[~np.isnan(days) & (precision == DAY)])
        if len(on) >= 3 and np.ptp(on) == 0 and on[0] in as_list(calendar.placeholder_days):
            precision = np.maximum(precision, MONTH)
            self.notes.append(
                f"Every date in {self.name} is on day {on[0]:g} of its month, so the real day is "
                "taken as unknown, which matters where a visit and a death share a month. If the "
                "days are real, give placeholder_days=[]."
            )
        return Dates(days[self.positions], precision[self.positions])


def read_dates(
    columns: Sequence[pd.Series], calendar: Calendar, birth: Any = None
) -> tuple[list[Dates], list[str]]:
    """Read columns of one study, with notes on what was assumed; ``birth`` names that of births."""
    read = [
        _Column(column, calendar.date_format, birth is not None and column.name == birth)
        for column in columns
    ]
    proofs = {first: proof for column in read for first, proof in column.proofs.items()}
    dates = [column.finish(calendar, proofs) for column in read]
    return dates, list(dict.fromkeys(note for column in read for note in column.notes))
