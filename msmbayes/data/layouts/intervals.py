"""Tables with a row for each spell: its start, its stop, and the event that ended it."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, listed, quoted
from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.data.layouts.histories import Histories, require_watched, slack_of
from msmbayes.data.layouts.source import Source, flag, refuse, require_distinct
from msmbayes.data.rows import encode_subjects, factorize
from msmbayes.data.spelling import as_list, fold, plain
from msmbayes.errors import DataError

_NO_EVENT = {"0", "censor", "censored", "(censored)", "cens", "none", "no event", "false"}


def from_intervals(
    cls: type,
    frame: Any,
    *,
    subject: str,
    start: str,
    stop: str,
    event: str,
    state: str | None = None,
    initial: Any = None,
    status: str | None = None,
    no_event: Any = None,
    tie_gap: float | None = None,
    birth: str | None = None,
    unit: str | None = None,
    time_name: str | None = None,
    state_name: str = "state",
    **keywords: Any,
) -> Any:
    """Build a panel of dated moves from start–stop rows, as in R's survival and mstate.

    A subject enters at their first start. A row's covariates hold from its start to its stop.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
    subject, start, stop : str
        The columns of identifiers, and of each spell's times: numbers or dates.
    event : str
        The column of the state that is entered at the stop.
    state : str, optional
        The column of the state during the spell, as survival's ``istate`` or mstate's ``from``.
    initial : label, optional
        In its place, the state in which everyone enters.
    status : str, optional
        A column that is true if the event happened. A spell may then have a row for each event
        that could have, as in mstate.
    no_event : label or list, optional
        What ``event`` holds if there was none. By default 0, ``"censor"``, ``"censored"`` or
        ``"none"``. A blank, or the state that the subject is in already, always means that.
    tie_gap : float, optional
        How far apart to put two moves that are recorded at one time. By default, half the smallest
        step between any two times. They come in the order that ``state`` shows, or else the rows'.
    birth, unit, time_name
        As in `from_visits`. The time scale is called ``"age"`` with ``birth``, and else ``"time"``.
    state_name : str
        The name of the new column of states.
    **keywords
        The other keywords of `Panel`.

    Returns
    -------
    Panel
        With ``exact="all"``. Its rows keep the index labels of the spells.

    Raises
    ------
    DataError
        If a subject's spells have gaps, overlap, or disagree on the state.
    """
    require_watched(keywords)
    if (state is None) == (initial is None):
        raise DataError(
            "Say which state a spell is spent in, in one of two ways: state= names a column of "
            "that, and initial= is the state in which everyone enters."
        )
    source = Source(frame, subject, keywords, unit, birth=birth)
    roles = {"start": start, "stop": stop, "event": event, "state": state, "status": status}
    roles = {role: name for role, name in roles.items() if name is not None}
    labelled, table = [name for name in (event, state) if name is not None], source.table
    source.clean(list(roles.values()), labelled)
    require_distinct(
        [source.column(n, role).name for role, n in {"subject": subject, **roles}.items()]
    )
    happened = None if status is None else flag(table, status)
    table.name_values(labelled, [start, stop, status, *source.numeric])
    given = {"states": keywords.get("states"), "initial": initial, "no_event": no_event}
    named = table.name_states(labelled, given)
    keywords["states"] = named["states"]
    began, ended = (own.days for own in source.read([table.frame[start], table.frame[stop]]))
    people, (who, subjects) = table.frame[subject], encode_subjects(table.frame[subject])
    refuse(people[np.isnan(began + ended)], "A spell has no start or no stop", "Fill it in.")
    slack = slack_of(source, began, ended)
    refuse(people[ended < began - slack], "A spell stops before it starts", "Correct the times.")

    before = None if state is None else _labels(table.frame[state])
    if before is not None:
        refuse(people[pd.isna(before)], f"Column {quoted(state)} is empty", "Fill it in.")
    after = _events(source, event, happened, before, named)
    rows, used = np.arange(len(who)), list(roles.values())
    if happened is not None:
        rows, more = _one_row_each(source, (who, began, ended, before), after, used)
        used += more
    rows = rows[np.lexsort((ended[rows], began[rows], who[rows]))]
    first, instant = opens_run(who[rows]), (ended - began <= slack)[rows]
    _require_joined(people.iloc[rows], began[rows], ended[rows], first, slack)
    if before is not None:
        rows = _chained(rows, first, instant, before, after)

    entered = pd.Series(after[rows], dtype=object)
    entry = np.full(len(rows), named["initial"], dtype=object) if before is None else before[rows]
    during = entered.shift().mask(first, entry).ffill().to_numpy()
    if before is not None:
        refuse(
            people.iloc[rows][_folded(during) != _folded(entry)],
            f"A spell's {quoted(state)} is not where the spell before it left the subject",
            f"Record every move in {quoted(event)}, on the spell that it ends.",
        )
    moved = entered.notna().to_numpy() & (_folded(after[rows]) != _folded(during))
    if count := int((instant & ~moved).sum()):
        table.notes.append(f"{counted(count, 'spell')} with no length and no move add nothing.")
    if "time" in table.frame and "time" not in used and time_name in (None, "time"):
        lengths = pd.to_numeric(table.frame["time"], errors="coerce").to_numpy(dtype=float)
        used += ["time"] * np.allclose(lengths, ended - began, rtol=1e-6, atol=2 * slack)

    # A spell gives a row at its start, which is also the move that ended the one before.
    kept = ~instant | moved
    kept |= first & (np.bincount(who[rows], kept)[who[rows]] == 0)
    rows, during, moved, instant = rows[kept], during[kept], moved[kept], instant[kept]
    closes = np.roll(opens_run(who[rows]), -1) & (moved | ~instant)
    order = np.argsort(np.append(np.arange(len(rows)), np.flatnonzero(closes)), kind="stable")
    parts = (
        (rows, rows[closes]),
        (began[rows], ended[rows][closes]),
        (during, np.where(moved, after[rows], during)[closes]),
    )
    row, time, states = (np.append(*part)[order] for part in parts)
    histories = Histories(source, subjects, who, began, row, time, states)
    rule = "in the order of their rows" if state is None else f"in the order of {quoted(state)}"
    return histories.panel(cls, used, (time_name, state_name), tie_gap, rule)


def _labels(column: pd.Series) -> Array:
    """Return a column as plain labels, with None for a blank."""
    positions, values = factorize(column)
    labels = [plain(value) if fold(value) else None for value in values]
    return np.array([*labels, None], dtype=object)[positions]


def _folded(labels: Array) -> Array:
    positions, values = pd.factorize(labels)
    return np.array([*map(fold, values), ""], dtype=object)[positions]


def _events(source: Source, event: Any, happened: Any, before: Any, named: dict[str, Any]) -> Array:
    """Return the state that each row enters, or None."""
    table = source.table
    after = _labels(table.frame[event])
    if happened is not None:
        people = table.frame[source.subject][happened & pd.isna(after)]
        refuse(people, f"An event happened, but {quoted(event)} is empty", "Fill it in.")
        return np.where(happened, after, np.array(None))
    texts, nothing = _folded(after), named["no_event"]
    if nothing is None:
        states = [named["initial"]] if before is None else pd.unique(before)
        own = {*map(fold, states), *map(fold, named["states"] or ())}
        if both := sorted(
            _NO_EVENT & own & set(texts) if len(states) > 1 or before is None else ()
        ):
            raise DataError(
                f"In {quoted(event)}, {quoted(both[0])} could mean no event, or a move to the "
                f"state of that name. Give no_event={both[0]!r} for the first, or no_event=[] for "
                "the second."
            )
        nothing = sorted(_NO_EVENT & set(texts))
        if nothing:
            table.notes.append(f"In {quoted(event)}, {listed(nothing)} means that there was none.")
    elif absent := [label for label in as_list(nothing) if fold(label) not in set(texts)]:
        raise DataError(
            f"no_event names {listed(absent)}, but {quoted(event)} holds "
            f"{listed(pd.unique(after))}."
        )
    return np.where(
        np.isin(texts, [fold(label) for label in as_list(nothing)]), np.array(None), after
    )


def _one_row_each(
    source: Source, keys: tuple[Any, ...], after: Array, used: list[Any]
) -> tuple[Array, list[Any]]:
    """Keep one of each spell's rows; also name the columns that go by the possible event."""
    table, moved = source.table, pd.notna(after)
    spells = pd.DataFrame({j: key for j, key in enumerate(keys) if key is not None})
    spell = spells.groupby(list(spells), sort=False).ngroup().to_numpy()
    refuse(
        table.frame[source.subject][moved & (np.bincount(spell, moved)[spell] > 1)],
        "Two events end one spell",
        "Keep the first, and give the second a spell of its own, which may have no length.",
    )
    order = np.lexsort((~moved, spell))
    rows, differ = order[opens_run(spell[order])], []
    for name, column in table.columns():
        codes = factorize(column)[0]
        differ += [name] * bool(name not in used and (codes != codes[rows][spell]).any())
    if differ:
        table.notes.append(
            f"{listed(differ)} differ between the rows of one spell, so they are left out. A "
            "formula gives each transition its own coefficients."
        )
    return np.sort(rows), differ


def _require_joined(
    people: pd.Series, began: Array, ended: Array, first: Array, slack: float
) -> None:
    gaps = np.where(first, 0.0, began - np.roll(ended, 1))
    refuse(
        people[gaps < -slack],
        "Spells overlap",
        "Each must start when the one before stops. If a spell has a row for each possible event, "
        "as in mstate, name the column that says which happened in status=.",
    )
    refuse(
        people[gaps > slack],
        "There is a gap before a spell",
        "Each must start when the one before stops, and not a day later. Fill the gap; or, if the "
        "subject was not watched then, give the later spells another identifier.",
    )


def _chained(rows: Array, first: Array, instant: Array, before: Array, after: Array) -> Array:
    """Order each run of spells with no length so that one begins where the last left off."""
    rows, later = rows.copy(), instant & np.roll(instant, 1) & ~first
    for low in np.flatnonzero(~later & np.roll(later, -1)):
        high = low + 1 + int(np.append(later[low + 1 : low + 1000], False).argmin())
        left = rows[low:high].tolist()
        now = before[rows[low - 1]] if after[rows[low - 1]] is None else after[rows[low - 1]]
        if first[low]:
            reached = [after[row] for row in left]
            now = next((before[row] for row in left if before[row] not in reached), before[left[0]])
        for place in range(low, high):
            rows[place] = row = min(left, key=lambda r: (before[r] != now, after[r] is not None))
            left.remove(row)
            now = now if after[row] is None else after[row]
    return rows
