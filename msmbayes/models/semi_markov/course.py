"""Subjects' rows as the cohorts' recursion sees them, with any unseen past before them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data.rows import CONTINUOUS
from msmbayes.kernels.cohorts import ENTER, OBSERVE
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.graph import Graph


@dataclass(frozen=True)
class HealthyAt:
    """The value of the time column, or of a clock, at which everyone entered the first state."""

    column: str
    value: float

    def elapsed(self, frame: pd.DataFrame) -> Array:
        """Return how long ago that was, at each row."""
        values = frame[self.column].to_numpy()
        return np.where(
            np.isclose(values, self.value, rtol=1e-12, atol=1e-12), 0, values - self.value
        )

    def __str__(self) -> str:
        return f"{self.column} = {self.value:g}"


def later(frame: pd.DataFrame, clocks: Sequence[str], by: Array) -> pd.DataFrame:
    """Move the time and the clocks on; the duration stays as it is."""
    names = [name for name in clocks if name in frame and name != DURATION]
    return frame.assign(**{name: frame[name].to_numpy() + by for name in names})


@dataclass(frozen=True)
class Course:
    """One entry for each row, sorted. Most say something of the interval that the row ends."""

    subject: Array
    time: Array  # since the subject's entry, or a prediction's start
    frame: pd.DataFrame  # the covariates from here on
    possible: Array  # (row, state)
    barred: Array  # (row, state) the states that cannot be entered unseen
    dated: Array
    action: Array
    spent: Array  # at a first row, the time already spent in its state
    distant: Array  # whether cells may grow with their distance from time zero
    source: Array  # the row of the data that it is, or −1

    def __getitem__(self, which: Any) -> Self:
        parts = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(p.iloc[which] if p is self.frame else p[which] for p in parts))

    def followed_by(self, other: Self) -> Self:
        """Put another's rows after those of the same subjects."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        joined = type(self)(
            *((pd.concat if a is self.frame else np.concatenate)([a, b]) for a, b in pairs)
        )
        return joined[np.argsort(joined.subject, kind="stable")]

    @classmethod
    def of(cls, data: Intervals) -> Self:
        """Describe a model's rows, each subject's from their entry."""
        rows = data.rows
        spent = data.frame[DURATION].to_numpy() if DURATION in data.frame else 0 * rows.time
        return cls(
            rows.subject,
            rows.time - rows.time[rows.first][rows.subject],
            data.frame,
            data.possible,
            data.barred | (rows.scheme == CONTINUOUS)[:, None],
            rows.dated & ~rows.first,
            np.where(rows.first, ENTER, OBSERVE),
            spent,
            np.zeros(len(rows), dtype=bool),
            np.arange(len(rows)),
        )

    def with_past(
        self, graph: Graph, remembers: Array, clocks: Sequence[str], healthy_at: HealthyAt | None
    ) -> Self:
        """Begin in the first state at ``healthy_at``, where a duration is wanted but NaN."""
        first = opens_run(self.subject)
        unknown = first & np.isnan(self.spent) & (self.possible @ remembers)
        known = replace(self, spent=np.nan_to_num(self.spent))
        if healthy_at is None or not unknown.any():
            return known
        past, initial = (
            healthy_at.elapsed(self.frame),
            np.eye(len(remembers), dtype=bool)[graph.initial],
        )
        # Where there is no way back, someone in the first state has been there throughout.
        stayed = (self.possible == initial).all(axis=1) & (graph.initial not in graph.edges[:, 1])
        spent = np.where(unknown, past, known.spent)
        unknown &= ~stayed & (past > 0)
        entries, count = self[unknown], int(unknown.sum())
        origins = replace(
            entries,
            time=entries.time - past[unknown],
            frame=later(entries.frame, clocks, -past[unknown]),
            possible=np.tile(initial, (count, 1)),
            spent=np.zeros(count),
            source=np.full(count, -1),
        )
        barred = self.barred & ~first[:, None]
        return origins.followed_by(
            replace(self, spent=spent, barred=barred, distant=self.distant | unknown)
        )

    def passable(self, graph: Graph) -> tuple[Array, Array]:
        """Mark, by (row, state), where a subject can be before the row, and can arrive unseen."""
        moves = graph.distances == 1
        closure, first = np.isfinite(graph.distances), opens_run(self.subject)
        before = np.roll(self.possible, 1, axis=0) & ~first[:, None]
        after = np.where(self.dated[:, None], self.possible @ moves.T, self.possible)
        watched = self.barred.all(axis=1, keepdims=True)
        during = np.where(watched, before & after, (before @ closure) & (after @ closure.T))
        return during, during & (during @ moves) & ~self.barred

    def longest_stays(self, graph: Graph) -> Array:
        """Return (row, state): how long a subject can have been in each state before the row."""
        during, _ = self.passable(graph)
        first = opens_run(self.subject)[:, None]
        broken = first | ~self.possible | self.dated[:, None]
        since = np.maximum.accumulate(np.where(broken, np.arange(len(first))[:, None], 0))
        began = self.time[:, None] - self.spent[:, None] * (first & self.possible)
        return during * (self.time[:, None] - np.roll(np.take_along_axis(began, since, 0), 1, 0))
