"""Tables with a row for each subject, and a time and a status for each event."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, is_number, listed, quoted
from msmbayes._runs import opens_run
from msmbayes.data.layouts.histories import Histories, require_watched, slack_of
from msmbayes.data.layouts.source import Source, flag, refuse
from msmbayes.errors import DataError


def from_events(
    cls: type,
    frame: Any,
    *,
    events: Mapping[Any, Sequence[str]],
    initial: Any,
    subject: str | None = None,
    entry: str | float = 0,
    tie_gap: float | None = None,
    birth: str | None = None,
    unit: str | None = None,
    time_name: str | None = None,
    state_name: str = "state",
    **keywords: Any,
) -> Any:
    """Build a panel of dated moves from a time and a status for each event, as in R's ``mgus2``.

    A subject is in the state of their latest event, and is followed to the last of their times.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
    events : mapping
        From each state to two columns, as in ``{"ill": ("ptime", "pstat"), "dead": ("futime",
        "death")}``: the time of the event, or the last time without it, and whether it happened.
        Events at one time come in this order.
    initial : label
        The state before any event.
    subject : str, optional
        The column of identifiers. By default the rows are numbered, in a new column ``id``.
    entry : str or number
        The column of times of entry, or one time for everyone. An earlier event sets the state.
    tie_gap, birth, unit, time_name, state_name
        As in `from_intervals`.
    **keywords
        The other keywords of `Panel`.

    Returns
    -------
    Panel
        With ``exact="all"``. Its rows keep the index label of the subject's row.

    Raises
    ------
    DataError
        If an event has no time, or follow-up ends before entry.
    """
    require_watched(keywords, "censored")
    pairs = list(events.values()) if isinstance(events, Mapping) else []
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise DataError(
            "events must map each state to its columns of time and status, as in "
            "{'dead': ('futime', 'death')}."
        )
    if initial is None or not pd.api.types.is_scalar(initial) or initial in events:
        raise DataError(f"initial must name a state that is not an event, not {quoted(initial)}.")
    source, states = Source(frame, subject, keywords, unit, birth=birth), [initial, *events]
    used = list(
        dict.fromkeys([n for pair in pairs for n in pair] + [entry] * (not is_number(entry)))
    )
    table = source.table
    source.clean(used, [])
    for name in used:
        source.column(name, "entry" if name == entry else "events")
    happened = np.column_stack([flag(table, status) for _, status in pairs])
    table.name_values([], [*used, *source.numeric])
    source.require_one_row_each()
    frame, people = table.frame, table.frame[source.subject]
    first = pd.Series(float(entry), frame.index, name="entry") if is_number(entry) else frame[entry]
    began, *each = (own.days for own in source.read([first, *(frame[time] for time, _ in pairs)]))
    times, slack = np.column_stack(each), slack_of(source, began, *each)
    end = np.fmax.reduce(times, axis=1)
    refuse(people[np.isnan(began + end)], "There is no entry, or no other time", "Fill them in.")
    for (name, status), undated in zip(pairs, (happened & np.isnan(times)).T, strict=True):
        refuse(people[undated], f"{quoted(status)} has no time in {quoted(name)}", "Fill it in.")
    refuse(
        people[end < began - slack],
        "Follow-up ends before entry",
        "Put all the times on one scale, and not an age beside lengths of follow-up.",
    )

    # Watch for an event may stop early. At another event's time, that is only a competing risk.
    competing = ((np.abs(times[:, :, None] - times[:, None]) <= slack) & happened[:, None]).any(
        axis=2
    )
    lapsed = ~happened & ~competing & (times < end[:, None] - slack)
    watched = np.maximum(np.where(lapsed, times, np.inf).min(axis=1), began)
    prevalent = happened & (times < began[:, None] - slack)
    latest = len(pairs) - np.where(prevalent, times, -np.inf)[:, ::-1].argmax(axis=1)
    closed = (happened & (times >= end[:, None] - slack)).any(axis=1) | (end <= began + slack)
    later = np.isfinite(watched) & (watched > began + slack)
    at = np.column_stack([began, np.maximum(times, began[:, None]), watched, end])
    person, column = np.nonzero(
        np.column_stack([began == began, happened & ~prevalent, later, ~closed])
    )
    order = np.lexsort((column, at[person, column], person))
    person, column = person[order], column[order]
    time = at[person, column]
    code = np.where(opens_run(person), (latest * prevalent.any(axis=1))[person], column)
    code = pd.Series(code).where(code <= len(pairs)).ffill().to_numpy(dtype=int)
    state, unseen = np.array(states, dtype=object)[code], time > watched[person] + slack
    keywords["censored"] = censored = {}
    for row in np.flatnonzero(unseen & (column == len(pairs) + 2)):
        possible = [
            states[i] for i in sorted({code[row], *(1 + np.flatnonzero(lapsed[person[row]]))})
        ]
        censored[label := " or ".join(map(str, possible))] = possible
        state[row] = label
    histories = Histories(
        source, pd.Index(people), np.arange(len(frame)), began, person, time, state
    )
    if unseen.any():
        histories.columns["scheme"] = np.where(unseen & (column <= len(pairs)), "exact", "")
        names = [time for (time, _), some in zip(pairs, lapsed.any(axis=0), strict=True) if some]
        table.notes.append(
            f"For {counted(int(lapsed.any(axis=1).sum()), 'subject')}, {listed(names)} ends with "
            "no event before their other follow-up does. After that, it may have come unseen."
        )
    if prevalent.any():
        count = counted(int(prevalent.any(axis=1).sum()), "subject")
        table.notes.append(f"{count} had an event before entry, and start in its state.")
    keywords.setdefault("states", states)
    rule = f"in the order {listed(events)}"
    return histories.panel(cls, used, (time_name, state_name), tie_gap, rule)
