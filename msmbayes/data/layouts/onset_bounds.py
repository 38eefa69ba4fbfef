"""Tables with a row for each subject that holds the bounds of an onset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, is_number, quoted
from msmbayes.data.dates import Dates
from msmbayes.data.labels import fully_observed
from msmbayes.data.layouts.follow_up import FollowUp
from msmbayes.data.layouts.source import Source, flag, refuse
from msmbayes.data.spelling import as_list, fold
from msmbayes.errors import DataError


def _in_order(first: Dates, second: Dates) -> tuple[Dates, Dates]:
    """Where the middle of a month or a year is on the wrong side of a day in it, take that day."""
    clash = (first.days > second.days) & (first.start < second.end)
    vaguer = first.precision - second.precision
    return (
        Dates(np.where(clash & (vaguer > 0), second.days, first.days), first.precision),
        Dates(np.where(clash & (vaguer < 0), first.days, second.days), second.precision),
    )


def _warn_of_register(source: Source, ill: Any) -> None:
    """Warn of data in which only the ill were ever seen after entry, unless that is declared."""
    exact, every = source.keywords.get("exact"), source.keywords.get("every_entry_dated")
    if not (
        fully_observed(exact) or (fold(ill) in map(fold, as_list(exact)) and every is not None)
    ):
        source.table.warnings.append(
            "Onsets are dated, but nobody else is seen well after entry, so any of them may have "
            "fallen ill unseen, and incidence can be many times too high. If every onset is "
            "recorded, as in a register, give exact='all'. Otherwise fill in last_well for those "
            "never ill."
        )


def from_onset_bounds(
    cls: type,
    frame: Any,
    *,
    subject: str | None = None,
    entry: str | float,
    last_well: str,
    first_ill: str,
    ill: str | None = None,
    exit: str | None = None,
    died: str | None = None,
    birth: str | None = None,
    death: str | None = None,
    last_alive: str | None = None,
    states: Sequence[Any] = ("well", "ill", "dead"),
    unit: str | None = None,
    time_name: str | None = None,
    state_name: str = "state",
    **keywords: Any,
) -> Any:
    """Build an illness–death panel from a row for each subject, as in R's SmoothHazard.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
    subject : str, optional
        The column of identifiers. By default the rows are numbered, in a new column ``id``.
    entry : str or number
        The column of times of entry, or one time for everyone.
    last_well, first_ill : str
        The columns of the last time seen well, empty if that was entry, and of the first time
        seen ill. Equal times date the onset. Someone ill by entry starts ill. For a register
        that dates every onset, give its column as both, with ``exact="all"``.
    ill : str, optional
        A column that is true for those seen ill. By default they are those with a
        ``first_ill``.
    exit, died : str, optional
        The columns of the end of follow-up, and of whether that was a death.
    birth, death, last_alive : str, optional
        As in `from_visits`. ``death`` and ``last_alive`` take the place of ``exit``.
    states : sequence of three labels
        What to call the well, the ill and the dead.
    unit : {"years", "months", "weeks", "days", "hours"}, optional
        As in `from_visits`.
    time_name : str, optional
        The name of the time scale: by default ``"age"`` with ``birth``, and else ``"time"``.
    state_name : str
        The name of the new column of states.
    **keywords
        The other keywords of `Panel`.

    Returns
    -------
    Panel
        Its rows keep the index label of the subject's row.

    Raises
    ------
    DataError
        If an onset or a death has no time, or the times are out of order.
    """
    source = Source(frame, subject, keywords, unit, birth=birth, death=death, last_alive=last_alive)
    columns: dict[str, Any] = {"entry": entry, "last_well": last_well, "first_ill": first_ill}
    columns |= {"ill": ill, "exit": exit, "died": died}
    at = _visits(source, columns, states, state_name)
    return FollowUp(source, None, state_name, at, source.keywords["states"][2]).panel(
        cls, time_name
    )


def _visits(source: Source, columns: Mapping[str, Any], states: Any, state_name: Any) -> Dates:
    """Give the table a row for entry and for each bound; return their times."""
    table = source.table
    if len(states := as_list(states)) != 3 or not all(map(pd.api.types.is_scalar, states)):
        raise DataError(f"states must name the well, the ill and the dead, not {quoted(states)}.")
    if "dead" in source.keywords:
        raise DataError("In this layout the last of states= names death. Remove dead=.")
    given = {role: name for role, name in columns.items() if name is not None}
    if ("exit" in given) == ("death" in source.own) or (
        "exit" in given and ("died" not in given or "last_alive" in source.own)
    ):
        raise DataError(
            "Say how follow-up ends in one of two ways: exit= with died=, or death= with "
            "last_alive=."
        )
    start = given.pop("entry") if is_number(given.get("entry")) else None
    source.clean(list(given.values()), [])
    for role in [*given, "last_well", "first_ill", *["entry"] * (start is None)]:
        source.column(columns[role], role)
    flags = {role: flag(table, given[role]) for role in ("ill", "died") if role in given}
    table.name_values([], [*given.values(), *source.numeric])
    source.require_one_row_each()
    frame, subjects = table.frame, table.frame[source.subject]

    upper = frame[given["first_ill"]]
    upper = upper.mask(upper == np.inf) if upper.dtype.kind == "f" else upper
    bounds = [frame[given["last_well"]], upper.where(flags["ill"]) if "ill" in flags else upper]
    first = frame[given["entry"]] if start is None else pd.Series(start, frame.index, name="entry")
    ends = [frame[given["exit"]]] if "exit" in given else []
    entry, low, high, *end = source.read([first, *bounds, *ends])

    name = {role: quoted(column) for role, column in columns.items()}
    ill = ~np.isnan(high.days)
    refuse(subjects[np.isnan(entry.days)], f"Column {name['entry']} is empty", "Fill it in.")
    if "ill" in flags:
        refuse(
            subjects[flags["ill"] & ~ill],
            f"An onset has no time in {name['first_ill']}",
            "Fill it in.",
        )
    elif given["last_well"] != given["first_ill"] or ill.all():  # R fills in the end of follow-up
        refuse(
            subjects[low.days == high.days],
            f"Columns {name['last_well']} and {name['first_ill']} are equal, which could mean a "
            "dated onset or none",
            "Name the column that says who fell ill in ill=.",
        )
    entry, low = _in_order(entry, low)
    low, high = _in_order(low, high)
    prevalent = high.days <= entry.days
    refuse(
        subjects[(low.days > high.days) | ((low.days < entry.days) & ~prevalent)],
        f"The times are not in the order {name['entry']}, {name['last_well']}, {name['first_ill']}",
        "Check that all are on one scale, and not an age beside lengths of follow-up; otherwise "
        "correct them.",
    )
    if end:
        latest = np.fmax.reduce([source.times.start_of(seen) for seen in (entry, low, high)])
        early = end[0].end <= latest if source.times.dated else end[0].days < latest
        refuse(
            subjects[~flags["died"] & early],
            f"Column {name['exit']} is before a visit",
            "Correct the times.",
        )
        for role, which in ("death", flags["died"]), ("last_alive", ~flags["died"]):
            source.own[role], source.dates[role] = given["exit"], end[0].where(which)
    death, died = source.own["death"], source.dates["death"]
    if "died" in flags:
        refuse(
            subjects[flags["died"] != ~np.isnan(died.days)],
            f"Columns {name['died']} and {quoted(death)} disagree on whether there was a death",
            "Leaving deaths out would make life look longer: give each a time, or an estimate.",
        )

    # Equal bounds date the move, as they do in SmoothHazard.
    later = (low.days > entry.days) & ~prevalent
    sharp = later & (low.days == high.days)
    if sharp.any() and not (later & ~sharp).any() and not ill.all():
        _warn_of_register(source, states[1])
    direct = later & ~ill & (low.days == died.days) & (not source.times.dated)
    source.dates["death"] = died.where(~direct)
    rows = [np.ones(len(frame), dtype=bool), later & ~sharp, ill & ~prevalent]
    kept = np.flatnonzero(np.concatenate(rows))
    code = np.concatenate([prevalent, 2 * direct, np.ones(len(frame), dtype=int)])[kept]
    watched = np.concatenate([~rows[0], direct, sharp])[kept]
    source.expand(kept % len(frame), list(given.values()), state_name)
    table.frame[state_name] = pd.Series(states, dtype=object).take(code).array
    if watched.any():
        scheme = "scheme"
        while scheme in table.frame:
            scheme += "_"
        table.frame[scheme] = np.array([None, "continuous"])[watched.astype(int)]
        source.keywords["scheme"] = scheme
    for marked, text in (
        (prevalent, "ill at entry"),
        (sharp, f"with a dated onset, as {name['last_well']} equals {name['first_ill']}"),
        (direct, f"well until death, as that is the time in {name['last_well']}"),
    ):
        if marked.any():
            table.notes.append(f"{counted(int(marked.sum()), 'subject')} {text}.")
    source.keywords["states"] = states
    return Dates.chain([entry, low, high])[kept]
