"""Reading dates as people and programs write them, and saying what had to be assumed about them."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.numerals import GAPS, WEAK_GAPS
from msmbayes.data.rows import factorize
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import DataError

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
# Day zero of the numbers in which programs store dates.
EPOCHS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01", "r": "1970-01-01"}
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"

DAY, MONTH, YEAR = range(3)  # how closely a date is recorded
YEARS = (1700, 2200)  # outside these, a date is a code or a mistake
BOUNDS = np.array([f"{year}-01-01" for year in YEARS], "M8[D]").astype(float)

# These turn a date's punctuation into single spaces, so that a few formats cover every spelling.
_TIDYING = {
    r"(?<=\d)(?:st|nd|rd|th)\b": "",
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}": r" \1 ",
    r"^(\d\d?)(\d\d)((?:19|20)\d\d)$": r"\1 \2 \3",
    r"^(\d{4})(\d\d)(\d\d)?$": r"\1 \2 \3",
    r"^(\d{4})[.,](\d+)$": r"\1?\2",  # a decimal year is no month
    r"[-/., 年月日]+|(?<=\d)m(?=\d)": " ",
}
_UNAMBIGUOUS = ["%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%Y %m", "%m %Y", "%b %Y", "%Y"]
_SHORT_YEARS = ["%d %m %y", "%m %d %y", "%d %b %y", "%b %d %y", "%b %y"]
_CLOCK = r"^(?s:(.*?))(?:(?:,? |t|(?<=\d{4}):)(\d\d?:\d\d.*))?$"
_NUMERAL = r"-?(?:0|[1-9]\d*)(?:[.,]\d*)?"


def as_days(stamps: Any) -> Array:
    """Return days since 1970."""
    stamps = pd.DatetimeIndex(stamps)
    if stamps.tz is not None:
        local = stamps.tz_localize(None)  # plain dates keep their day, whatever the zone
        plain = (local.dropna() == local.dropna().normalize()).all()
        stamps = local if plain else stamps.tz_convert(None)
    return (stamps.to_numpy().astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _by_format(texts: pd.Series, form: str) -> Array:
    """Return the days of the texts that fit a format, and NaN for the others."""
    return as_days(pd.to_datetime(texts, format=form, errors="coerce", utc=True))


def _precision_of(form: str) -> int:
    """Tell how closely a format records a date."""
    return DAY if re.search("%[djcx]", form) else MONTH if re.search("%[mbB]", form) else YEAR


def _parse_dates(texts: pd.Series) -> pd.DataFrame:
    """Read dates in any spelling: with the ``day_first``, and with the ``month_first``.

    The two differ only for the likes of 01/02/2024. ``by_order`` marks the spellings for which
    the order can matter, and ``short`` the years of two digits.
    """
    texts = texts.astype(object).str.normalize("NFKC").str.lower().str.split().str.join(" ")
    date, clock = (part for _, part in texts.str.extract(_CLOCK).items())
    for pattern, replacement in _TIDYING.items():
        date = date.str.replace(pattern, replacement, regex=True)
    date = date.str.strip().mask(texts.str.startswith("-"), "")
    clock, fraction = clock.astype(object).fillna("00:00"), np.zeros(len(texts))
    if not clock.str.fullmatch(r"00:00(?::00)?(?:[-+][\d:]+)?").all():  # as in `as_days`
        fraction = _by_format("1970-01-01 " + clock.str.upper(), "mixed")
    days, precision = np.full(len(texts), np.nan), np.full(len(texts), DAY, np.int8)
    for form in _UNAMBIGUOUS:
        found = _by_format(date.where(np.isnan(days)), form)
        days, precision[~np.isnan(found)] = np.fmin(days, found), _precision_of(form)
    rest = date.where(np.isnan(days))
    return pd.DataFrame(
        {
            "day_first": np.fmin(days, _by_format(rest, "%d %m %Y")) + fraction,
            "month_first": np.fmin(days, _by_format(rest, "%m %d %Y")) + fraction,
            "by_order": np.isnan(days),
            "precision": precision,
            "short": np.isfinite([_by_format(rest, form) for form in _SHORT_YEARS]).any(axis=0),
        }
    )


def _as_texts(values: Any) -> pd.Series:
    """Write values as text, with dates in ISO form."""
    return pd.Series([as_text(value) for value in values], dtype=object)


def days_named(values: Any) -> Array:
    """Return the day that each value names, in any spelling; NaN if it is none, or in doubt."""
    texts = _as_texts(values)
    found = _parse_dates(texts.where(~texts.str.fullmatch(_NUMERAL), ""))
    first, second = found["day_first"], found["month_first"]
    clear = (found["precision"] == DAY) & ~(abs(first - second) > 0)
    return np.floor(first.fillna(second).where(clear)).to_numpy()


def _share_of_dates(texts: pd.Series, amounts: Any = False) -> float:
    found = _parse_dates(texts)
    days = found["day_first"].fillna(found["month_first"])
    return float(((days.between(*BOUNDS) | found["short"]) & ~np.asarray(amounts)).mean())


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column has the type of dates, or is mostly text that no number could be."""
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    texts = _as_texts(column.dropna().iloc[:1000])
    texts = texts[~texts.isin(GAPS)].iloc[:100]
    if (amounts := texts.str.fullmatch(_NUMERAL)).all():
        return False
    # 10.2004 is a month beside 03.2004, whose leading zero no number has.
    padded = texts.str.fullmatch(r"0[1-9]\.\d{4}").any()
    return _share_of_dates(texts, amounts & (not padded)) > 0.5


def digits_spell_dates(columns: Sequence[pd.Series]) -> bool:
    """Recognise whole numbers such as 20240131, 31012024 and 202401.

    Most of them are enough, so that a mistyped one is refused by name.
    """
    some = [c.dropna().iloc[:20_000] for c in columns if c.dtype.kind in "iufO"]
    if not any(c.dtype.kind == "O" or (c > 180_000).any() for c in some):
        return False
    found = np.concatenate([[], *(factorize(column)[1][:2000].astype(object) for column in some)])
    values = pd.to_numeric(_as_texts(found), errors="coerce").dropna().drop_duplicates()
    if not (digits := values.between(180_001, 99_999_999) & (values % 1 == 0)).any():
        return False
    one_year = (values < 1e6).all() and (values // 100).nunique() == 1  # could be a count
    return not one_year and _share_of_dates(_as_texts(values), ~digits) > 0.5


def _settled(days: Array, precision: int = DAY) -> pd.DataFrame:
    """Describe dates as `_parse_dates` does, when nothing about them is in doubt."""
    columns = {"by_order": False, "precision": np.int8(precision), "short": False}
    return pd.DataFrame({"day_first": days, "month_first": days} | columns)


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
            return _settled(as_days(values))
        # The quick way matters when millions of values differ in their seconds.
        if not form and values.inferred_type == "string" and values.str.fullmatch(_ISO).all():
            return _settled(_by_format(values.to_series(), "ISO8601"))
        texts = _as_texts(values)
        self.gap = (texts.isin(GAPS) | texts.str.lower().isin(WEAK_GAPS)).to_numpy()
        if form not in EPOCHS:  # as numbers, 3.2000 is 3.2, and 2004.10 is no different from 2004.1
            for place, value in enumerate(values.tolist()):
                if isinstance(value, float) and value % 1:
                    texts[place] = f"{value:.4f}" if form == "%m.%Y" else ""
        if form is None:
            return _parse_dates(texts)
        if form in EPOCHS:
            days = pd.to_numeric(texts, errors="coerce").to_numpy(float) + as_days([EPOCHS[form]])
        else:
            days = self._by_pattern(texts, form)
        given = _settled(days, DAY if form in EPOCHS else _precision_of(form))
        others = _parse_dates(texts.where(np.isnan(days), ""))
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
