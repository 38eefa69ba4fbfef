"""What the layouts share, and the simplest of them: a row for each visit."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes.data import timescale
from msmbayes.data.dates import Calendar, Dates
from msmbayes.data.layouts.follow_up import Visits
from msmbayes.data.rows import encode_subjects, require_column
from msmbayes.data.spelling import as_list
from msmbayes.data.table import Table
from msmbayes.errors import DataError


@dataclass(frozen=True)
class Source:
    """A table, and the keywords that all layouts share."""

    table: Table
    subject: Any
    own: dict[str, Any]  # the columns given as birth=, death= and last_alive=
    calendar: Calendar
    missing: Any
    keywords: dict[str, Any]  # for Panel

    @classmethod
    def of(cls, frame: Any, subject: Any, keywords: dict[str, Any], **own: Any) -> "Source":
        """Take the keywords that the reshaping uses from those that go on to `Panel`."""
        if misplaced := [name for name in ("exit", "died") if name in keywords]:
            raise DataError(
                f"{misplaced[0]}= belongs to from_onset_bounds. Here, give the times of death in "
                "death=, and the end of follow-up in last_alive=."
            )
        given = {f.name: keywords.pop(f.name) for f in fields(Calendar) if f.name in keywords}
        missing = keywords.pop("missing", None)
        own = {role: name for role, name in own.items() if name is not None}
        return cls(Table.of(frame), subject, own, Calendar(**given), missing, keywords)

    @property
    def numeric(self) -> list[Any]:
        """The shared columns whose codes are never replaced by labels."""
        clocks = self.keywords.get("clocks")
        named = [self.keywords.get("weights"), self.keywords.get("known")]
        return [self.subject, *self.own.values(), *named, *as_list(clocks)]

    def clean(self, names: Sequence[Any], states: Sequence[Any]) -> None:
        """Match the names of columns, and blank the missing values."""
        groups = [self.keywords.get(key) for key in ("cluster", "strata")]
        self.table.match([*names, *self.numeric, *groups, self.keywords.get("scheme")])
        self.table.blank(
            self.missing, [self.subject, *groups], states, self.keywords.get("censored")
        )

    def column(self, name: Any, role: str) -> pd.Series:
        """Return a column that a keyword names."""
        return require_column(self.table.frame, name, f"{role}=")

    def read(
        self, columns: Sequence[pd.Series]
    ) -> tuple[timescale.Times, list[Dates], dict[str, tuple[Any, Dates]]]:
        """Read these columns of times, and the subjects' own, on one scale."""
        own = [self.column(name, role) for role, name in self.own.items()]
        times = timescale.read_times([*columns, *own], self.own.get("birth"), self.calendar)
        named = zip(self.own.items(), times.columns[len(columns) :], strict=True)
        return times, times.columns[: len(columns)], {r: (n, d) for (r, n), d in named}

    def one_row_each(self) -> Any:
        """Return the column of subjects, which is made if none was named."""
        frame = self.table.frame
        if self.subject is None:
            timescale.require_free(frame, "id", "subject")
            frame.insert(0, "id", np.arange(len(frame)))
            return "id"
        who, subjects = encode_subjects(self.column(self.subject, "subject"))
        if (again := np.bincount(who) > 1).any():
            raise DataError(
                f"This layout has one row for each subject, but column {quoted(self.subject)} "
                f"repeats {listed(subjects[again])}. Remove the extra rows; for a row for each "
                "visit, use Panel.from_visits."
            )
        return self.subject


def require_distinct(names: Sequence[Any]) -> None:
    """Refuse a column that is given two roles."""
    if again := [name for place, name in enumerate(names) if name in names[:place]]:
        raise DataError(f"Column {quoted(again[0])} is named twice. Give each role its own column.")


def from_visits(source: Source, time: Any, state: Any) -> Visits:
    """Read a table that has a row for each visit already."""
    source.clean([time, state], [state])
    for role, name in (
        {"subject": source.subject, "time": time, "state": state} | source.own
    ).items():
        source.column(name, role)
    require_distinct([source.subject, time, state, *source.own.values()])
    source.table.name_values([state], [time, *source.numeric])
    times, (at,), own = source.read([source.column(time, "time")])
    return Visits(source.table, source.subject, time, state, times, at, own)
