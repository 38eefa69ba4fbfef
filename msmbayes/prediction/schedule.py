"""When simulated subjects are seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msmbayes._messages import is_number, quoted
from msmbayes._types import Array
from msmbayes.data.rows import CONTINUOUS, Rows
from msmbayes.errors import ModelError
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
    model: Array  # the real row that this visit copies, or −1
    watched: Array  # whether every move since the visit before is seen

    @property
    def last(self) -> Array:
        """Marks each subject's last visit."""
        return np.diff(self.subject, append=-1) != 0

    def last_before(self, subject: Array, time: Array) -> Array:
        """Find each of these subjects' last visit at or before a time."""
        return last_before(self.subject, self.time, subject, time)

    def through(self, rows: Rows) -> "Schedule":
        """Return a visit at each of these rows that comes before the last visit, and that one."""
        rows = rows[rows.time < self.time[self.last][rows.subject]]
        subject = np.append(rows.subject, self.subject[self.last])
        time = np.append(rows.time, self.time[self.last])[np.argsort(subject, kind="stable")]
        return Schedule(np.sort(subject), time, np.full(len(time), -1), np.ones(len(time), bool))


def regular_schedule(rows: Rows, visits: Any, watched: bool) -> Schedule:
    """See everyone at entry and at these times after it."""
    times = np.asarray(
        visits if np.ndim(visits) == 1 and all(map(is_number, visits)) else [], dtype=float
    )
    if not (times > 0).any() or (times < 0).any():
        raise ModelError(
            f"visits must list times since entry, such as [2, 4, 6], not {quoted(visits)}."
        )
    times, firsts = np.union1d(times, 0.0), np.flatnonzero(rows.first)
    if len(times) * len(firsts) > _MAX_ROWS:
        raise ModelError(f"That would be more than {_MAX_ROWS:,} rows. Give fewer visits.")
    model = np.where(times == 0, firsts[:, None], -1).ravel()
    subject = np.arange(len(firsts)).repeat(len(times))
    return Schedule(
        subject, (rows.time[firsts, None] + times).ravel(), model, (model < 0) & watched
    )


def study_schedule(rows: Rows, absorbing: Array, rng: np.random.Generator) -> Schedule:
    """Copy the study's visits, and continue them for those who died.

    Someone who died a time g after their j-th visit takes over the later gaps between visits of a
    random subject who waited at least g after their own j-th, and so on if that one died too.
    That keeps the distributions of the gaps and of follow-up, with deaths as censoring.
    """
    dead, watched = absorbing[rows.code], rows.scheme == CONTINUOUS
    # A dated move is no visit, unless follow-up, or a spell of continuous watch, ends with it.
    visit = ~rows.dated | (~dead & (rows.last | (watched & ~np.roll(watched, -1))))
    real = np.flatnonzero(visit | dead)
    marks, visit, dead, watched = rows[real], visit[real], dead[real], watched[real]
    number, final = ranks(np.bincount(marks.subject))[1], np.flatnonzero(marks.last)[marks.subject]
    # A death takes the place of a visit at the same time, so of tied waits it is the shorter.
    keys = number + 0.5 * marks.waits / marks.waits.max() - 2e-9 * ~np.append(visit[1:], True)
    donors = np.flatnonzero(~dead)[np.argsort(keys[~dead], kind="stable")]

    parts = [(marks.subject[visit], marks.time[visit], np.flatnonzero(visit))]
    death = np.flatnonzero(dead)
    taker, shift = marks.subject[death], np.zeros(len(death))
    while len(death):
        # Carry on from the last visit: the one before a dated death, or the one that found it.
        since = death - ~visit[death]
        low = np.searchsorted(keys[donors], keys[since] + np.where(visit[death], -1e-9, 1e-9))
        high = np.searchsorted(keys[donors], number[since] + 0.75)
        closing = (low == high) & ~visit[death]  # nobody waited so long, so the study ends here
        parts.append((taker[closing], (marks.time[death] + shift)[closing], death[closing]))
        going = low < high
        donor = donors[rng.integers(low[going], high[going])]
        taker, shift = taker[going], (shift + marks.time[since])[going] - marks.time[donor]
        which, rank = ranks(final[donor] - donor)
        later = donor[which] + 1 + rank
        which, later = which[visit[later]], later[visit[later]]
        parts.append((taker[which], marks.time[later] + shift[which], later))
        again = dead[final[donor]]
        taker, shift, death = taker[again], shift[again], final[donor][again]
    subject, time, model = map(np.concatenate, zip(*parts, strict=True))
    order, entry = np.lexsort((time, subject)), rows.time[rows.first]
    # One donor after another could carry a subject past the end of the study.
    order = order[(time - entry[subject])[order] <= (1 + 1e-9) * rows.follow_up.max()]
    model = model[order]
    return Schedule(
        subject[order], time[order], np.where(dead[model], -1, real[model]), watched[model]
    )
