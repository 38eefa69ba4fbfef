"""When simulated subjects are seen, and what is then recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, quoted
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.data.rows import Rows
from msmbayes.errors import ModelError
from msmbayes.prediction.protocol import Paths
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import ranks

_MAX_ROWS = 100_000_000


def last_before(subject: Array, time: Array, query_subject: Array, query_time: Array) -> Array:
    """For each query, find the last entry of its subject at or before its time; −1 if none.

    The entries are sorted by subject and time.
    """
    asked = np.arange(len(subject) + len(query_subject)) >= len(subject)
    order = np.lexsort((asked, np.append(time, query_time), np.append(subject, query_subject)))
    found = np.empty(len(order), dtype=np.int64)
    found[order] = np.cumsum(~asked[order]) - 1
    found = found[asked]
    return np.where(np.append(subject, -1)[found] == query_subject, found, -1)


@dataclass(frozen=True)
class Schedule:
    """Planned visits, sorted by subject and time."""

    subject: Array
    time: Array
    source: Array  # the real row whose covariates hold from this visit on
    code: Array  # the code seen at the visit that this copies, or −1

    @classmethod
    def of(cls, rows: Rows, subject: Array, time: Array, code: Array) -> "Schedule":
        """Sort visits, and find each one's covariates among the real rows."""
        order = np.lexsort((time, subject))
        subject, time = subject[order], time[order]
        return cls(subject, time, last_before(rows.subject, rows.time, subject, time), code[order])


def regular_schedule(rows: Rows, visits: Any) -> Schedule:
    """See everyone at entry and at these times after it."""
    times = np.asarray(
        visits if np.ndim(visits) == 1 and all(map(is_number, visits)) else [], dtype=float
    )
    if not (times > 0).any() or (times < 0).any():
        raise ModelError(
            f"visits must list times since entry, such as [2, 4, 6], not {quoted(visits)}."
        )
    times, entry = np.union1d(times, 0.0), rows.time[rows.first]
    if len(times) * len(entry) > _MAX_ROWS:
        raise ModelError(f"That would be more than {_MAX_ROWS:,} rows. Give fewer visits.")
    subject = np.arange(len(entry)).repeat(len(times))
    return Schedule.of(rows, subject, (entry[:, None] + times).ravel(), np.full(len(subject), -1))


def study_schedule(
    rows: Rows, absorbing: Array, dated: Array, rng: np.random.Generator
) -> Schedule:
    """Copy the study's visits, and continue them for those who died.

    Each takes over the later visits, in time since entry, of a random subject who was followed for
    longer, and so on if that one died too. The end of follow-up is then a draw from its reverse
    Kaplan–Meier distribution, which allows for staggered entry and for dropout.
    """
    entry, died = rows.time[rows.first], absorbing[rows.code[rows.last]]
    since, follow_up = rows.time - entry[rows.subject], rows.time[rows.last] - entry
    visit, code = ~dated[rows.code], np.where(absorbing[rows.code], -1, rows.code)
    parts = [(rows.subject[visit], rows.time[visit], code[visit])]
    firsts, counts = np.flatnonzero(rows.first), np.bincount(rows.subject)
    by_length = np.argsort(follow_up, kind="stable")
    pending = donor = np.flatnonzero(died)
    while len(pending):
        reached = follow_up[donor]
        shortest = np.searchsorted(follow_up[by_length], reached * (1 + 1e-9), side="right")
        # Nobody was followed for longer, so the study ends here.
        ended = shortest == len(entry)
        closing = ended & dated[rows.code[rows.last]][donor]
        parts.append(
            (
                pending[closing],
                entry[pending[closing]] + reached[closing],
                np.full(closing.sum(), -1),
            )
        )
        pending, reached = pending[~ended], reached[~ended]
        donor = by_length[rng.integers(shortest[~ended], len(entry))]
        which, rank = ranks(counts[donor])
        row = firsts[donor][which] + rank
        later = visit[row] & (since[row] > reached[which] * (1 + 1e-9))
        taker, row = pending[which[later]], row[later]
        parts.append((taker, entry[taker] + since[row], code[row]))
        pending, donor = pending[died[donor]], donor[died[donor]]
    return Schedule.of(rows, *map(np.concatenate, zip(*parts, strict=True)))


def observe(
    panel: Panel, graph: Graph, rows: Rows, schedule: Schedule, first: Array, paths: Paths
) -> tuple[Rows, Array]:
    """Return the rows that a study would record, and the real row behind each one's covariates."""
    codes = panel._codes
    own_code = np.array([codes.states.index(state) for state in graph.states])
    move = last_before(paths.subject, paths.time, schedule.subject, schedule.time)
    state = np.where(move < 0, first[schedule.subject], np.append(paths.state, 0)[move])
    dead = ~graph.living[state]
    new_subject = np.diff(schedule.subject, prepend=-1) != 0
    keep = ~(dead & np.roll(dead, 1) & ~new_subject)
    # A visit that did not show the state hides the simulated one too, if the code allows it.
    hidden = (schedule.code >= len(codes.states)) & codes.members(graph.states)[
        schedule.code, state
    ]
    dated = panel._dated[own_code[state]]
    code = np.where(hidden & ~dated, schedule.code, own_code[state])
    time = np.where(dated, np.append(paths.time, 0.0)[move], schedule.time)[keep]
    subject = schedule.subject[keep]
    source = last_before(rows.subject, rows.time, subject, time)
    return Rows(np.arange(len(time)), subject, time, code[keep]), source


def to_panel(panel: Panel, rows: Rows, frame: pd.DataFrame, seen: Rows, source: Array) -> Panel:
    """Give simulated rows the columns of the real ones; ``frame`` holds the model's own."""
    table = panel._frame.take(rows.position[source]).reset_index(drop=True)
    for name in frame.columns:
        if table[name].isna().any():  # a last row needs no covariates, but a later visit does
            table[name] = frame[name].array[source]
    for clock in panel.clocks:
        start = frame[clock].to_numpy() if clock in frame else panel._numbers(clock)[rows.position]
        table[clock] = start[source] + (seen.time - rows.time[source])
    table[panel.time] = seen.time
    table[panel.state] = pd.Index(panel._codes.labels).take(seen.code)
    return panel._like(table)
