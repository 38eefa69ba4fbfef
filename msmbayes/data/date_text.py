"""Dates as people and programs write them, and what tells them from numbers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.numerals import GAPS
from msmbayes.data.rows import factorize
from msmbayes.data.spelling import as_text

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


def by_format(texts: pd.Series, form: str) -> Array:
    """Return the days of the texts that fit a format, and NaN for the others."""
    return as_days(pd.to_datetime(texts, format=form, errors="coerce", utc=True))


def precision_of(form: str) -> int:
    """Tell how closely a format records a date."""
    return DAY if re.search("%[djcx]", form) else MONTH if re.search("%[mbB]", form) else YEAR


def parse_dates(texts: pd.Series) -> pd.DataFrame:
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
        fraction = by_format("1970-01-01 " + clock.str.upper(), "mixed")
    days, precision = np.full(len(texts), np.nan), np.full(len(texts), DAY, np.int8)
    for form in _UNAMBIGUOUS:
        found = by_format(date.where(np.isnan(days)), form)
        days, precision[~np.isnan(found)] = np.fmin(days, found), precision_of(form)
    rest = date.where(np.isnan(days))
    return pd.DataFrame(
        {
            "day_first": np.fmin(days, by_format(rest, "%d %m %Y")) + fraction,
            "month_first": np.fmin(days, by_format(rest, "%m %d %Y")) + fraction,
            "by_order": np.isnan(days),
            "precision": precision,
            "short": np.isfinite([by_format(rest, form) for form in _SHORT_YEARS]).any(axis=0),
        }
    )


def as_texts(values: Any) -> pd.Series:
    """Write values as text, with dates in ISO form."""
    return pd.Series([as_text(value) for value in values], dtype=object)


def days_named(values: Any) -> Array:
    """Return the day that each value names, in any spelling; NaN if it is none, or in doubt."""
    texts = as_texts(values)
    found = parse_dates(texts.where(~texts.str.fullmatch(_NUMERAL), ""))
    first, second = found["day_first"], found["month_first"]
    clear = (found["precision"] == DAY) & ~(abs(first - second) > 0)
    return np.floor(first.fillna(second).where(clear)).to_numpy()


def _share_of_dates(texts: pd.Series, amounts: Any = False) -> float:
    found = parse_dates(texts)
    days = found["day_first"].fillna(found["month_first"])
    return float(((days.between(*BOUNDS) | found["short"]) & ~np.asarray(amounts)).mean())


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column has the type of dates, or is mostly text that no number could be."""
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    texts = as_texts(column.dropna().iloc[:1000])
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
    values = pd.to_numeric(as_texts(found), errors="coerce").dropna().drop_duplicates()
    if not (digits := values.between(180_001, 99_999_999) & (values % 1 == 0)).any():
        return False
    one_year = (values < 1e6).all() and (values // 100).nunique() == 1  # could be a count
    return not one_year and _share_of_dates(as_texts(values), ~digits) > 0.5


def settled(days: Array, precision: int = DAY) -> pd.DataFrame:
    """Describe dates as `parse_dates` does, when nothing about them is in doubt."""
    columns = {"by_order": False, "precision": np.int8(precision), "short": False}
    return pd.DataFrame({"day_first": days, "month_first": days} | columns)
