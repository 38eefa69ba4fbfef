"""Clocks on the rows that a layout makes.

Those rows keep pace with time by construction, so a clock's unit is checked on the user's own.
"""

import re
from typing import Any

import numpy as np

from msmbayes._messages import quoted
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data.diagnostics import require_running
from msmbayes.data.rows import numbers, require_column
from msmbayes.data.table import Table

_AGE = re.compile(r"(?<![a-z])age|age0|baseage", re.IGNORECASE)
_ADULT, _OLDEST = 18, 120


def read_clock(
    table: Table, name: Any, who: Array, time: Array, end: Array, unit: str | None
) -> Array:
    """Return a clock at each visit. If it never changes within subjects, it is the value at entry.

    ``time`` has each visit's, and ``end`` the last of each subject's follow-up, both in the unit.
    """
    values = numbers(require_column(table.frame, name, "clocks="))
    rows = np.flatnonzero(~np.isnan(values + time))
    rows = rows[np.lexsort((time[rows], who[rows]))]
    later = ~opens_run(who[rows])
    rise, lengths = (np.diff(v[rows], prepend=0.0)[later] for v in (values, time))
    if rise.any():
        require_running(name, rise.sum() / lengths.sum() if lengths.any() else np.nan, "time")
        return values
    first, entry = rows[~later], np.full(len(end), np.nan)
    entry[who[first]] = time[first]
    table.notes.append(
        f"The clock {quoted(name)} has one value for each subject, which is taken as that at "
        "entry, and advanced with time. To hold it there, leave it out of clocks=."
    )
    if len(first):
        # No second visit confirms the clock, so see whether it seems to be in a longer unit.
        start = values[first]
        highest, reached = start.max(), (start + np.fmax(end - entry, 0)[who[first]]).max()
        in_years = _AGE.search(str(name)) and np.median(start) >= _ADULT and highest <= _OLDEST
        unlikely_age = reached > _OLDEST or unit not in (None, "years")
        if unlikely_age if in_years else reached > 20 * highest > 0:
            table.warnings.append(
                f"The clock {quoted(name)} is at most {highest:.4g} at entry, and advances to "
                f"{reached:.4g}, by one for each unit of time. If it is in another unit than time, "
                "such as years beside days, its effects will be wrong: put both in the same unit."
            )
    return values + (time - entry[who])
