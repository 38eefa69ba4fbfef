"""What a `Panel` holds: how it was declared, and its rows. The other folders read these."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, joined, listed, quoted
from msmbayes._types import Array
from msmbayes.data.labels import StateCodes
from msmbayes.data.rows import Rows, numbers
from msmbayes.errors import DataError

ROLES = ("known", "scheme", "weights", "cluster", "strata")
#: Subjects drawn at random, and those of some files, who may be nothing like the rest.
SAMPLE, SHARD = "sample", "shard"


@dataclass(frozen=True, eq=False)
class Declaration:
    """What a panel's columns mean. It holds no row."""

    subject: Any
    time: Any
    state: Any
    codes: StateCodes
    clocks: tuple[Any, ...]
    every_entry_dated: bool | None
    unit: str | None
    origin: str | None  # of the time scale, if the package set it
    roles: dict[str, Any]  # the column of each of ROLES that was given
    columns: list[Any]
    spellings: dict[str, str]  # the columns that were renamed, by the data's own names

    @property
    def survey_columns(self) -> dict[str, Any]:
        """The keywords of the survey design that were given."""
        return {role: name for role, name in self.roles.items() if role in ROLES[2:]}


@dataclass(frozen=True, eq=False)
class PanelData(Declaration):
    """A declaration with its rows, sorted by subject and time."""

    frame: pd.DataFrame
    subjects: pd.Index
    rows: Rows  # those with a time and a state, each once
    incomplete: Rows  # the others
    twins: Array  # (2, pair): the positions of rows that repeat a time and a state
    final: Array  # marks the codes that look absorbing; only a model knows which are
    warnings: list[str]
    notes: list[str]
    portion: str = ""  # SAMPLE or SHARD, if these are only some of a panel's subjects

    @property
    def declaration(self) -> Declaration:
        """The same, without the rows."""
        return Declaration(*(getattr(self, field.name) for field in fields(Declaration)))

    @property
    def described(self) -> Rows:
        """The rows, less those that only repeat a death."""
        return self.rows[~self.rows.repeats(self.final)]

    def numbers(self, name: Any) -> Array:
        """Return a column as floats."""
        return numbers(self.frame[name])

    def ages(self, rows: Rows) -> dict[Any, Array]:
        """Return the time column and each clock at these rows."""
        return {name: self.numbers(name)[rows.position] for name in (self.time, *self.clocks)}

    def shown(self, positions: Any) -> pd.DataFrame:
        """Return the subject, the time and the state at these positions of the frame."""
        return self.frame[[self.subject, self.time, self.state]].take(positions)

    def where(self, positions: Array, most: int = 20) -> str:
        """Name the subjects and rows at these positions of the frame."""
        subjects = self.frame[self.subject].iloc[positions]
        shown = subjects.unique()[:most]
        texts = []
        for label in shown:
            rows = subjects.index[(subjects == label).to_numpy()]
            texts.append(f"{quoted(label)} (row{'s' * (len(rows) > 1)} {listed(rows, 6)})")
        rest = subjects.nunique() - len(shown)
        text = joined(texts, most) + (f" and {rest:,} more" if rest else "")
        return f"subject{'s' * (len(shown) > 1)} {text}"

    def require_dated_deaths(self, absorbing: Array) -> None:
        """Refuse rows with one of these codes and no time."""
        undated = self.incomplete[np.append(absorbing, False)[self.incomplete.code]]
        if not len(undated):
            return
        undated = undated[~np.isin(undated.subject, self.rows.subject[absorbing[self.rows.code]])]
        if len(undated):
            raise DataError(
                f"{counted(len(undated), 'death')} with no time in column {quoted(self.time)}: "
                f"{self.where(undated.position)}. Leaving deaths out would make life look longer. "
                "Fill in the dates, or a best estimate such as the middle of the period in which "
                "each fell. Or give the time by which each was known, and mark those rows 'visit' "
                "in a scheme= column."
            )
