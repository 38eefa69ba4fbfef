"""Signs that the data were collected or declared in a way that would bias a model."""

from typing import Any

import numpy as np

from msmbayes._messages import concerning, counted, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import SHARD, PanelData
from msmbayes.data.rows import CONTINUOUS, VISIT, Rows
from msmbayes.errors import DataError

# Fewer cases than this show nothing either way.
_ENOUGH = 10
# And more than this show nothing new.
_SAMPLE = 50_000


def check_panel(panel: PanelData) -> list[str]:
    """Refuse rows that no model could use, and word the warnings about the rest."""
    rows, incomplete = panel.described, panel.incomplete
    if not len(rows.starts) and panel.portion != SHARD:
        raise DataError(
            "No subject has two rows with a time and a state, so there is nothing to model. "
            f"Check that column {quoted(panel.subject)} identifies subjects, with a row per visit."
            + " To keep rows whose state is blank, say what it can be: censored={None: [...]}."
            * bool((incomplete.code < 0).any())
        )
    panel.require_dated_deaths(panel.final)
    watched = panel.rows.subject[panel.rows.scheme == CONTINUOUS]
    if len(gaps := incomplete[np.isin(incomplete.subject, watched)]):
        raise DataError(
            "A continuously observed history has a row with no time or no state: "
            f"{panel.where(gaps.position)}. Fill it in; or remove it, and give the next row "
            "the scheme 'exact' or 'visit' in a scheme= column."
        )
    for clock in panel.clocks:
        slope, _ = pace(panel.rows, panel.numbers(clock)[panel.rows.position])
        require_running(clock, slope, quoted(panel.time))
    warnings = dated_moves(rows, len(panel.codes.states)) + unseen_survivors(rows, panel.final)
    warnings *= panel.portion != SHARD
    if len(far := rows.position[outlying_follow_up(rows)]):
        warnings.append(
            f"The follow-up of {counted(len(far), 'subject')} is over four times as long as "
            "anyone else's. Look for a mistyped time, or for a code such as 999 or 1900-01-01 "
            f"to declare in missing=.{concerning(panel.where(far, 5))}"
        )
    return warnings


def dated_moves(rows: Rows, n_states: int) -> list[str]:
    """Warn if rows that are declared as visits seem to record changes of state."""
    ends = rows.starts + 1
    seen, changed = (rows.scheme[ends] == VISIT) & (rows.code[ends] < n_states), rows.changed[ends]
    # A history of dated moves closes with a row that repeats the state, so last rows say little.
    inner = seen & ~rows.last[ends]
    # Nor does a death after rows whose state was never seen.
    judged = inner if inner.sum() >= _ENOUGH else seen & (rows.code[rows.starts] < n_states)
    if judged.sum() < _ENOUGH or changed[judged].mean() < 0.9:
        return []
    return [
        f"Nearly every row is a change of state ({changed[judged].sum():,} of {judged.sum():,}). "
        "If rows record the exact times of moves and not visits, the rates will be far too high: "
        "declare exact='all', or mark such rows in a scheme= column."
    ]


def unseen_survivors(rows: Rows, absorbing: Array) -> list[str]:
    """Warn if survivors, or the time that they lived, seem to be missing."""
    ends = rows.starts + 1
    died = absorbing[rows.code[ends]]
    final = died[rows.last[ends]]
    if len(final) >= _ENOUGH and final.all():
        return [
            f"Everyone dies: all {len(final):,} subjects end in an absorbing state. If survivors "
            "were left out, death rates will be too high and life expectancy too low. Include "
            "them, with a last row at the time they were last known to be alive."
        ]
    if died.all() or not died.any():
        return []
    longest = np.quantile(rows.lengths[~died], 0.99)
    late = rows.lengths[died] > 1.5 * longest
    if late.sum() < _ENOUGH / 2 or late.mean() < 0.1:
        return []
    return [
        f"{counted(late.sum(), 'death')} of {len(late):,} came much longer after the last visit "
        f"than survivors are ever followed (up to {rows.lengths[died].max():.3g}, against "
        f"{longest:.3g}). If deaths come from a registry, survivors need a last row at the time "
        "they were last known to be alive, with a code declared in censored=. Without it, death "
        "rates will be too high."
    ]


def outlying_follow_up(rows: Rows) -> Array:
    """Return the first rows of the few subjects, if any, who are followed four times as long."""
    firsts, spans = np.flatnonzero(rows.first), rows.follow_up
    longest = np.sort(spans[spans > 0])[::-1]
    longest = longest[: len(longest) // 30 + 1]
    gaps = np.flatnonzero(longest[:-1] > 4 * longest[1:])
    return firsts[spans >= longest[gaps[-1]]] if len(gaps) else firsts[:0]


def only_bounds(rows: Rows, living: Array) -> bool:
    """Tell whether the visits between those that bound a move seem to have been left out.

    ``living`` marks the codes of living states. Two like visits then never have a third.
    """
    seen = ~rows.first & living[rows.code] & (rows.scheme == VISIT)
    third = seen[1:] & (seen & ~rows.changed)[:-1]
    return bool(third.sum() >= 2 * _ENOUGH and rows.changed[1:][third].mean() > 0.98)


def follows_time(rows: Rows, values: Array, clock: Array) -> bool:
    """Tell whether a column is a function of a clock, alone or times something of the subject's."""
    starts = rows.starts[:_SAMPLE]
    starts = starts[np.isfinite(sum(a[starts + i] for a in (values, clock) for i in (0, 1)))]
    before, after = values[starts], values[starts + 1]
    # Changes at a few common times are exact at the visits, and do no harm.
    if len(np.unique(clock[starts + 1][before != after])) < _ENOUGH:
        return False
    if np.allclose(before * clock[starts + 1], after * clock[starts], rtol=1e-6, atol=0):
        return True
    ordered = before[np.argsort(clock[starts], kind="stable")]
    for curve in ordered, ordered[ordered != 0]:  # the second is that of one group
        steps = np.sign(np.diff(curve))
        turns = np.count_nonzero(np.diff(steps[steps != 0]))
        if steps.any() and turns < 3:
            return True
    return False


def pace(rows: Rows, values: Array) -> tuple[float, bool]:
    """Return a column's rise per unit of time, and whether it keeps to that within subjects."""
    rise = values[rows.starts + 1] - values[rows.starts]
    known = np.isfinite(rise)
    rise, lengths = rise[known], rows.lengths[known]
    if not lengths.sum() > 0:
        return np.nan, False
    slope = rise.sum() / lengths.sum()
    misfit = np.abs(rise - slope * lengths)
    # An age in whole years keeps step only to within one.
    rounded = np.all(rise == np.round(rise)) and abs(slope - 1) < 0.2 and misfit.max() < 1.2
    return slope, slope > 0 and (rounded or misfit.sum() < 0.3 * rise.sum())


def require_running(clock: Any, slope: float, time: str) -> None:
    """Refuse a clock that rises by this much for each unit of time, unless that is about one."""
    if abs(slope - 1) > 0.25:
        raise DataError(
            f"The clock {quoted(clock)} rises by {slope:.3g} for each unit of {time}, not by 1. "
            "Put both in the same unit. If it is a value at entry, such as age at baseline, add "
            "the time since entry to it, or leave it out of clocks=."
        )
