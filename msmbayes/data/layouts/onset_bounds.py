"""Tables with a row for each subject that holds the bounds of an onset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data import timescale
from msmbayes.data.dates import Dates, period
from msmbayes.data.labels import fully_observed
from msmbayes.data.layouts.follow_up import Visits
from msmbayes.data.layouts.source import Source
from msmbayes.data.schemes import read_flag
from msmbayes.data.spelling import as_list, fold
from msmbayes.data.table import Table
from msmbayes.errors import DataError

_ANSWERS = dict.fromkeys(["yes", "true", "dead", "died", "death", "deceased"], 1)
_ANSWERS |= dict.fromkeys(["no", "false", "alive", "censored"], 0)


def _flag(table: Table, name: Any) -> Array:
    """Read a flag by its value labels if they answer the question, and otherwise by its codes."""
    codes, labels = table.codes(name), table.labels.get(name, {})
    if labels:
        answers = codes.map({code: _ANSWERS.get(fold(label)) for code, label in labels.items()})
        answered = answers.count() == codes.count()
        yes = read_flag(answers if answered else codes)
        table.notes.append(
            f"In {quoted(name)}, {listed(labels.get(code, code) for code in codes[yes].unique())} "
            f"counts as yes, by its {'label' if answered else 'code'}. If not, recode the column."
        )
        return yes
    return read_flag(codes)


def _in_order(first: Dates, second: Dates) -> tuple[Dates, Dates]:
    """Where the middle of a month or a year is on the wrong side of a day in it, take that day."""
    opens, closes = period(first.days, first.precision)[0], period(second.days, second.precision)[1]
    clash, vaguer = (
        (first.days > second.days) & (opens < closes),
        first.precision - second.precision,
    )
    return (
        Dates(np.where(clash & (vaguer > 0), second.days, first.days), first.precision),
        Dates(np.where(clash & (vaguer < 0), first.days, second.days), second.precision),
    )


def _register_warnings(keywords: Mapping[str, Any], ill: Any) -> list[str]:
    """Word the warning for data in which only the ill were ever seen after entry."""
    exact = keywords.get("exact")
    decided = (
        fold(ill) in map(fold, as_list(exact)) and keywords.get("every_entry_dated") is not None
    )
    if fully_observed(exact) or decided:
        return []
    return [
        "Onsets are dated, but nobody else is seen well after entry, so any of them may have "
        "fallen ill unseen, and incidence can be many times too high. If every onset is recorded, "
        "as in a register, give exact='all'. Otherwise fill in last_well for those never ill."
    ]


def from_onset_bounds(
    source: Source, columns: Mapping[str, Any], states: Any, state_name: Any
) -> Visits:
    """Read a table with a row for each subject, holding the bounds of an onset."""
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
    flags = {role: _flag(table, given[role]) for role in ("ill", "died") if role in given}
    table.name_values([], [*given.values(), *source.numeric])
    subject, frame = source.one_row_each(), table.frame

    upper = frame[given["first_ill"]]
    upper = upper.mask(upper == np.inf) if upper.dtype.kind == "f" else upper
    bounds = [frame[given["last_well"]], upper.where(flags["ill"]) if "ill" in flags else upper]
    first = frame[given["entry"]] if start is None else pd.Series(start, frame.index, name="entry")
    ends = [frame[given["exit"]]] if "exit" in given else []
    times, (entry, low, high, *end), own = source.read([first, *bounds, *ends])

    def refuse(marked: Array, fault: str, remedy: str) -> None:
        if marked.any():
            raise DataError(
                f"{fault}: subjects {listed(frame[subject][marked])} (rows "
                f"{listed(frame.index[marked])}). {remedy}"
            )

    name = {role: quoted(column) for role, column in columns.items()}
    ill = ~np.isnan(high.days)
    refuse(np.isnan(entry.days), f"Column {name['entry']} is empty", "Fill it in.")
    if "ill" in flags:
        refuse(flags["ill"] & ~ill, f"An onset has no time in {name['first_ill']}", "Fill it in.")
    elif given["last_well"] != given["first_ill"] or ill.all():  # R fills in the end of follow-up
        refuse(
            low.days == high.days,
            f"Columns {name['last_well']} and {name['first_ill']} are equal, which could mean a "
            "dated onset or none",
            "Name the column that says who fell ill in ill=.",
        )
    entry, low = _in_order(entry, low)
    low, high = _in_order(low, high)
    prevalent = high.days <= entry.days
    refuse(
        (low.days > high.days) | ((low.days < entry.days) & ~prevalent),
        f"The times are not in the order {name['entry']}, {name['last_well']}, {name['first_ill']}",
        "Check that all are on one scale, and not an age beside lengths of follow-up; otherwise "
        "correct them.",
    )
    if end:
        latest = np.fmax.reduce([period(d.days, d.precision)[0] for d in (entry, low, high)])
        early = (
            period(end[0].days, end[0].precision)[1] <= latest
            if times.dated
            else end[0].days < np.fmax.reduce([entry.days, low.days, high.days])
        )
        refuse(
            ~flags["died"] & early,
            f"Column {name['exit']} is before a visit",
            "Correct the times.",
        )
        for role, which in ("death", flags["died"]), ("last_alive", ~flags["died"]):
            own[role] = given["exit"], Dates(np.where(which, end[0].days, np.nan), end[0].precision)
    death, died = own["death"]
    if "died" in flags:
        refuse(
            flags["died"] != ~np.isnan(died.days),
            f"Columns {name['died']} and {quoted(death)} disagree on whether there was a death",
            "Leaving deaths out would make life look longer: give each a time, or an estimate.",
        )

    # Equal bounds date the move, as they do in SmoothHazard.
    later = (low.days > entry.days) & ~prevalent
    sharp = later & (low.days == high.days)
    if sharp.any() and not (later & ~sharp).any() and not ill.all():
        table.warnings += _register_warnings(source.keywords, states[1])
    direct = later & ~ill & (low.days == died.days) & (not times.dated)
    own["death"] = death, Dates(np.where(direct, np.nan, died.days), died.precision)
    rows = [np.ones(len(frame), dtype=bool), later & ~sharp, ill & ~prevalent]
    kept = np.flatnonzero(np.concatenate(rows))
    code = np.concatenate([prevalent, 2 * direct, np.ones(len(frame), dtype=int)])[kept]
    watched = np.concatenate([~rows[0], direct, sharp])[kept]
    people = kept % len(frame)
    rest = frame.drop(columns=[n for n in given.values() if n != subject])
    timescale.require_free(rest, state_name, "state_name")
    table.frame = rest.take(people)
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
    own = {role: (column, dates[people]) for role, (column, dates) in own.items()}
    at = Dates.chain([entry, low, high])[kept]
    return Visits(table, subject, None, state_name, times, at, own)
