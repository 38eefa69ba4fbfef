"""Dates as Stata, SPSS and SAS store them: numbers, which a display format says how to read."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

_SAS_DAYS = (
    r"DATE(?![TA])|DDMMYY|MMDDYY|YYM[MO]|MONYY|MMYY|YYQ|YYWEEK|WEEK[UVW]|WORDDAT|WEEKDAT|JULIAN"
    r"|(?:[EB]|IS)8601DA|EURDF(?!DT)|NLDATE|MINGUO|NENGO"
    r"|H(?:EB)?DATE|(?:YEAR|MONTH|MONNAME|QTRR?|DOWNAME|WEEKDAY)[\d.]*$"
)
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[EB]|IS)8601(?:D[NTXZ]|LX)"
    r"|EURDFDT|NLDATM"
)
_DAY, _YEAR = 86400.0, 365.25 * 86400


@dataclass(frozen=True)
class StoredDates:
    """What the numbers of a column count."""

    unit: float | None  # in seconds; None for months
    origin: str | None = "1960-01-01"  # None for a time of day, or a length of time
    shift: float = 0.0  # a period stands for its middle

    def __call__(self, numbers: pd.Series) -> pd.Series:
        """Convert a column. A number that can be no date stays, for a panel to name it."""
        seconds = (numbers + self.shift) * (self.unit or _YEAR / 12)
        if self.origin is None:
            spans = pd.to_timedelta(seconds.where(seconds.abs() < 200 * _YEAR), unit="s")
            within_a_day = seconds.dropna().between(0, _DAY, "left").all()
            dates = (pd.Timestamp(0) + spans).dt.time if within_a_day else spans
        elif self.unit is None:
            months = numbers.where(seconds.abs() < 900 * _YEAR).dropna().astype(np.int64) - 120
            dates = pd.Series(pd.PeriodIndex.from_ordinals(months, freq="M"), months.index)
        else:
            ticks = (seconds.where(seconds.abs() < 900 * _YEAR) * 1000).round()
            since = ticks.to_numpy(float, na_value=np.nan).astype("m8[ms]")
            dates = pd.Series(np.datetime64(self.origin) + since, numbers.index)
        dates = dates.reindex(numbers.index)
        codes = dates.isna() & numbers.notna()
        return dates.astype(object).mask(codes, numbers) if codes.any() else dates


_FORMATS = {
    "Stata": {
        r"%-?t[cC][Hh]+:MM(?::SS)?$": StoredDates(1e-3, None),
        r"%-?t[cC]": StoredDates(1e-3),
        r"%-?t?d": StoredDates(_DAY),
        r"%-?tw": StoredDates(_YEAR / 52, shift=0.5),
        r"%-?tm": StoredDates(None),
        r"%-?tq": StoredDates(_YEAR / 4, shift=0.5),
        r"%-?th": StoredDates(_YEAR / 2, shift=0.5),
    },
    "SPSS": {
        r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": StoredDates(1.0, "1582-10-14"),
        r"[DM]?TIME": StoredDates(1.0, None),
    },
    "SAS": {
        _SAS_SECONDS: StoredDates(1.0),
        _SAS_DAYS: StoredDates(_DAY),
        r"(?:TIME|TIMEAMPM|HHMM|TOD|(?:[EB]|IS)8601TM)[\d.]*$": StoredDates(1.0, None),
    },
}


def stored_dates(program: str, form: str) -> StoredDates | None:
    """Return how a program's display format reads numbers, if it is one of dates or times."""
    return next((v for pattern, v in _FORMATS[program].items() if re.match(pattern, form)), None)
