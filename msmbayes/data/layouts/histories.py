"""What the layouts of dated moves share: moves at one time, and the rows of a panel."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, is_number, listed, quoted
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data import timescale
from msmbayes.data.layouts.clocks import read_clock
from msmbayes.data.layouts.source import Source
from msmbayes.data.spelling import as_list
from msmbayes.errors import DataError

# Numbers this close, relative to their size, differ only by rounding in single precision.
_ROUNDING = 2e-7


def slack_of(source: Source, *times: Array) -> float:
    """Return how far apart two records of one time may be."""
    largest = max(np.nanmax(np.abs(own), initial=0.0) for own in times)
    return 0.0 if source.times.dated else _ROUNDING * largest


@dataclass
class Histories:
    """Rows in order: each subject's entry, moves, changes of covariates, and end."""

    source: Source
    subjects: pd.Index
    who: Array  # the subject of each of the table's rows
    began: Array  # when each of the table's rows holds
    row: Array  # the row of the table that each takes its covariates from
    time: Array  # in days, if the times are dates
    state: Array
    columns: dict[str, Array] = field(default_factory=dict)

    def _parted(self, gap: Any, order: str) -> Array:
        """Return the times, with a subject's moves at one time put a little apart."""
        times, who, time = self.source.times, self.who[self.row], self.time
        if gap is not None and not (is_number(gap) and gap > 0):
            raise DataError(f"tie_gap must be a positive length of time, not {quoted(gap)}.")
        slack, first = slack_of(self.source, time), opens_run(who)
        if not (tied := ~first & (np.diff(time, prepend=0) <= slack)).any():
            return time
        steps, unit = np.diff(np.unique(time)), float(times.elapsed(np.ones(1), 0.0)[0])
        steps = steps[steps > 10 * slack]
        gap = gap / unit if gap is not None else steps.min() / 2 if len(steps) else 0.5
        run, opens = np.cumsum(~tied) - 1, np.flatnonzero(~tied)
        size, entering, at = np.bincount(run), first[opens], time[opens]
        # The last move keeps its time, as a death's is usually the surest; but so must the entry.
        before = np.diff(at, prepend=0)
        after = np.where(np.append(entering[1:], True), np.inf, np.roll(before, -1))
        reach = np.where(entering, np.minimum(gap, after / 2.5), np.minimum(gap, before / 2))
        rank = np.arange(len(time)) - opens[run] - (size[run] - 1) * ~entering[run]
        affected = self.subjects[np.unique(who[tied])]
        self.source.table.notes.append(
            f"{counted(int(tied.sum()), 'move')} at the time of another, or of entry, taken "
            f"{order}. The two are put up to {gap * unit:.3g} apart; tie_gap= sets that. This "
            f"concerns subjects {listed(affected)}."
        )
        return at[run] + reach[run] * rank / np.maximum(size[run] - 1, 1)

    def panel(
        self, build: type, used: list[Any], names: tuple[Any, Any], gap: Any, order: str
    ) -> Any:
        """Hand the rows to the class of panels, without the columns that were ``used``."""
        source, table, times = self.source, self.source.table, self.source.times
        (time_name, state_name), keywords, who = names, source.keywords, self.who[self.row]
        time = self._parted(gap, order)
        kept = [source.subject, *source.own.values(), *as_list(keywords.get("clocks"))]
        frame = table.frame.drop(columns=[n for n in used if n not in kept]).take(self.row)
        timescale.require_free(frame, state_name, "state_name")
        frame[state_name] = pd.Series(self.state, dtype=object).infer_objects().array
        began, now = times.elapsed(self.began, 0.0), times.elapsed(time, 0.0)
        for name in () if keywords.get("clocks") is None else as_list(keywords["clocks"]):
            end = timescale.extreme(np.fmax, now, who, len(self.subjects))
            values = read_clock(table, name, self.who, began, end, times.unit)
            frame[name] = values[self.row] + now - began[self.row]
        for role, values in self.columns.items():
            keywords[role] = name = role + "_" * sum(str(n).startswith(role) for n in frame)
            frame[name] = values
        table.frame, table.labels = frame, {}
        table.notes += times.notes
        table.warnings += times.warnings
        if (birth := source.own.get("birth")) is not None:
            born = timescale.per_subject(source.dates["birth"].days, self.who, self.subjects, birth)
            time, origin = timescale.since_birth(times, time, born, who, self.subjects, birth)
        else:
            time, origin = timescale.since_entry(times, time, who >= 0, who, len(self.subjects))
        declared = {
            "subject": source.subject,
            "time": timescale.store_time(table, None, time, origin, time_name),
            "state": state_name,
            "exact": "all",
            "unit": times.unit,
            "date_format": False,
        }
        return build(table, **keywords | declared)


def require_watched(keywords: dict[str, Any], *others: str) -> None:
    """Refuse the keywords of a panel that these layouts set themselves."""
    exact = keywords.pop("exact", "all")
    given = ["exact"] * (not isinstance(exact, str) or exact != "all")
    if given := given + [n for n in ("time", "scheme", "known", *others) if n in keywords]:
        raise DataError(
            f"In this layout every move is dated, so it takes no {given[0]}=. For states that are "
            "seen only at visits, use Panel or Panel.from_visits."
        )
