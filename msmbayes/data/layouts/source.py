"""What the layouts share."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data import timescale
from msmbayes.data.dates import Calendar, Dates
from msmbayes.data.rows import encode_subjects, require_column
from msmbayes.data.schemes import read_flag
from msmbayes.data.spelling import as_list, fold
from msmbayes.data.table import Table
from msmbayes.errors import DataError

_ANSWERS = dict.fromkeys(["yes", "true", "dead", "died", "death", "deceased"], 1)
_ANSWERS |= dict.fromkeys(["no", "false", "alive", "censored"], 0)


class Source:
    """A table in another layout. ``own`` names the columns of birth, death and last_alive."""

    def __init__(
        self, frame: Any, subject: Any, keywords: dict[str, Any], unit: Any, **own: Any
    ) -> None:
        if misplaced := [name for name in ("exit", "died") if name in keywords]:
            raise DataError(
                f"{misplaced[0]}= belongs to from_onset_bounds. Here, give the times of death in "
                "death=, and the end of follow-up in last_alive=."
            )
        self.table, self.subject = Table.of(frame), subject
        self.own = {role: name for role, name in own.items() if name is not None}
        given = {f.name: keywords.pop(f.name) for f in fields(Calendar) if f.name in keywords}
        self.calendar, self.missing = Calendar(unit, **given), keywords.pop("missing", None)
        self.keywords = keywords  # the rest go on to Panel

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

    def read(self, columns: Sequence[pd.Series]) -> list[Dates]:
        """Read these columns of times, and the subjects' own as ``dates``, on one scale."""
        own = [self.column(name, role) for role, name in self.own.items()]
        self.times = timescale.read_times([*columns, *own], self.own.get("birth"), self.calendar)
        self.dates = dict(zip(self.own, self.times.columns[len(columns) :], strict=True))
        return self.times.columns[: len(columns)]

    def require_one_row_each(self) -> None:
        """Refuse a subject who is repeated. If no column names subjects, number the rows."""
        frame = self.table.frame
        if self.subject is None:
            timescale.require_free(frame, "id", "subject")
            frame.insert(0, "id", np.arange(len(frame)))
            self.subject = "id"
        who, subjects = encode_subjects(self.column(self.subject, "subject"))
        if (again := np.bincount(who) > 1).any():
            raise DataError(
                f"This layout has one row for each subject, but column {quoted(self.subject)} "
                f"repeats {listed(subjects[again])}. Remove the extra rows; for a row for each "
                "visit, use Panel.from_visits."
            )

    def expand(self, people: Array, used: Sequence[Any], state_name: Any) -> None:
        """Repeat each subject's row for each of their visits, less the columns that were read."""
        rest = self.table.frame.drop(columns=[n for n in used if n not in (None, self.subject)])
        timescale.require_free(rest, state_name, "state_name")
        self.table.frame = rest.take(people)
        self.dates = {role: dates[people] for role, dates in self.dates.items()}


def require_distinct(names: Sequence[Any]) -> None:
    """Refuse a column that is given two roles."""
    if again := [name for place, name in enumerate(names) if name in names[:place]]:
        raise DataError(f"Column {quoted(again[0])} is named twice. Give each role its own column.")


def whom(subjects: pd.Series) -> str:
    """Name some subjects, with the rows that index them."""
    return f"subjects {listed(subjects)} (rows {listed(subjects.index)})"


def refuse(subjects: pd.Series, fault: str, remedy: str) -> None:
    """Stop if any subject has this fault."""
    if len(subjects):
        raise DataError(f"{fault}: {whom(subjects)}. {remedy}")


def flag(table: Table, name: Any) -> Array:
    """Read a flag by its value labels if they answer the question, and otherwise by its codes."""
    codes, labels = table.codes(name), table.labels.get(name)
    if not labels:
        return read_flag(codes)
    answers = codes.map({code: _ANSWERS.get(fold(label)) for code, label in labels.items()})
    answered = answers.count() == codes.count()
    yes = read_flag(answers if answered else codes)
    table.notes.append(
        f"In {quoted(name)}, {listed(labels.get(code, code) for code in codes[yes].unique())} "
        f"counts as yes, by its {'label' if answered else 'code'}. If not, recode the column."
    )
    return yes
