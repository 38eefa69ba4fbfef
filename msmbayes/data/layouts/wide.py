"""Tables with a row for each subject and columns for each wave."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, counted, is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data import timescale
from msmbayes.data.dates import Dates, holds_dates
from msmbayes.data.layouts.follow_up import FollowUp
from msmbayes.data.layouts.source import Source, require_distinct, whom
from msmbayes.data.spelling import WAVE, as_list, fold, is_pattern, plain, wave_of
from msmbayes.data.table import Table
from msmbayes.errors import DataError


def _matches(table: Table, pattern: Any, role: str) -> dict[int, Any]:
    """Return the columns that fit a pattern, by wave."""
    found: dict[int, Any] = {}
    for name in table.frame.columns:
        if (wave := wave_of(pattern, name)) and found.setdefault(int(wave), name) != name:
            raise DataError(
                f"Both {listed([found[int(wave)], name])} fit {quoted(pattern)} for wave {wave}. "
                f"Drop one, or give {role}= a list of columns."
            )
    if not found:
        raise DataError(
            f"No column fits {quoted(pattern)} for {role}=, with a number for {WAVE}. The columns "
            f"are {listed(table.frame.columns, 30)}."
        )
    return dict(sorted(found.items()))


def _by_wave(table: Table, given: Any, role: str, waves: list[int] | None) -> dict[int, Any]:
    """Return a keyword's entries by wave: a pattern's numbers, or the places in a list."""
    if is_pattern(given):
        return _matches(table, given, role)
    entries = [] if isinstance(given, str | Mapping) or is_number(given) else as_list(given)
    if not entries or given is None or (waves is not None and len(entries) != len(waves)):
        count = "each wave" if waves is None else f"each of the {counted(len(waves), 'wave')}"
        raise DataError(
            f"{role} must be a pattern such as 'r{WAVE}x', or a list with an entry for {count}, "
            f"not {quoted(given)}."
        )
    return dict(zip(waves or range(1, len(entries) + 1), entries, strict=True))


def _stack(source: Source, names: Sequence[Any], role: str) -> tuple[Any, dict[Any, str]]:
    """Join the waves of one variable end to end; return its values and their labels."""
    table, columns = source.table, []
    labels: dict[Any, str] = {}
    used: dict[Any, tuple[Any, str]] = {}
    for name in names:
        if name is None:
            columns.append(pd.Series(np.nan, range(len(table.frame))))
            continue
        source.column(name, role)
        columns.append(column := table.codes(name))
        own = table.labels.get(name, {})
        labels |= own
        for code in set(map(plain, column.dropna().unique())) & set(own) if own else ():
            first, label = used.setdefault(code, (name, own[code]))
            if fold(label) != fold(own[code]):
                raise DataError(
                    f"The code {quoted(code)} is {quoted(label)} in column {quoted(first)}, but "
                    f"{quoted(own[code])} in {quoted(name)}. Recode one, declare it in missing=, "
                    "or read the file with value_labels=False."
                )
    labels |= {code: label for code, (_, label) in used.items()}
    filled = [column for column in columns if column.notna().any()]
    if filled and all(isinstance(column.dtype, pd.CategoricalDtype) for column in filled):
        lists = [column.cat.categories.tolist() for column in filled]
        levels = list(dict.fromkeys(x for part in sorted(lists, key=len)[::-1] for x in part))
        agree = len(levels) == max(map(len, lists)) and all(
            column.cat.ordered and part == [x for x in levels if x in part]
            for column, part in zip(filled, lists, strict=True)
        )
        values = np.concatenate([column.to_numpy(dtype=object) for column in columns])
        return pd.Categorical(values, levels, ordered=agree), labels
    if all(column.dtype.kind in "iuf" for column in filled):
        parts = [c if c.dtype.kind in "iuf" else pd.Series(np.nan, c.index) for c in columns]
        return np.concatenate([c.to_numpy(dtype=float, na_value=np.nan) for c in parts]), labels
    values = pd.Series(np.concatenate([column.to_numpy(dtype=object) for column in columns]))
    return values.where(values.notna(), None).infer_objects().array, labels


def _is_time(entry: Any, frame: pd.DataFrame) -> bool:
    """Tell a wave's time itself from the name of a column of times."""
    if is_number(entry) or isinstance(entry, dt.date | np.datetime64 | pd.Period):
        return True
    return isinstance(entry, str) and entry not in frame and holds_dates(pd.Series([entry]))


def _out_of_order(times: Array) -> Array:
    """Mark the subjects (columns) who have two waves (rows) in the other order than most do."""
    odd = np.zeros(times.shape[1], dtype=bool)
    for wave, first in enumerate(times):
        forward, backward = times[wave + 1 :] > first, times[wave + 1 :] < first
        # It takes a few subjects to show that the waves are not numbered by time.
        usual = (backward.sum(axis=1) - forward.sum(axis=1) < 3)[:, None]
        odd |= np.where(usual, backward, forward).any(axis=0)
    return odd


def from_wide(
    cls: type,
    frame: Any,
    *,
    subject: str | None = None,
    time: str | Sequence[Any],
    state: str | Sequence[str],
    varying: Mapping[str, str | Sequence[str | None]] | None = None,
    birth: str | None = None,
    death: str | None = None,
    last_alive: str | None = None,
    dead: Any = None,
    unit: str | None = None,
    time_name: str | None = None,
    state_name: str = "state",
    **keywords: Any,
) -> Any:
    """Build a panel from a row for each subject, with columns for each wave.

    Deaths and missed waves are treated as in `from_visits`. Columns that no keyword names are
    the same on all of a subject's rows.

    Parameters
    ----------
    frame : pandas.DataFrame or polars.DataFrame
    subject : str, optional
        The column of identifiers. By default the rows are numbered, in a new column ``id``.
    time, state : str or list
        The columns of the waves: a pattern such as ``"r{wave}state"``, where ``{wave}`` is any
        number, or a list. ``time`` may instead list numbers or dates that hold for everyone.
    varying : mapping, optional
        New names for the covariates that have a column for each wave, each with a pattern or
        a list: ``{"bmi": "r{wave}bmi"}``. A list has ``None`` for a wave with no column.
    birth, death, last_alive, dead, unit
        As in `from_visits`.
    time_name : str, optional
        The name of the time scale: by default ``"age"`` if there is a ``birth`` or the names
        in ``time`` hold that word, and otherwise ``"time"``.
    state_name : str
        The name of the new column of states.
    **keywords
        The other keywords of `Panel`. ``exact`` is required only if there is no ``death``.

    Returns
    -------
    Panel
        Its rows keep the index label of the subject's row, and have a column ``wave``.

    Raises
    ------
    DataError
        If the waves do not line up, a death has no time, or the times contradict each other.
    """
    source = Source(frame, subject, keywords, unit, birth=birth, death=death, last_alive=last_alive)
    table = source.table
    if not isinstance(varying := {} if varying is None else varying, Mapping):
        raise DataError(
            f"varying must map new names to columns, as in {{'bmi': 'r{WAVE}bmi'}}, not "
            f"{quoted(varying)}."
        )
    given = [x for spec in (state, time, *varying.values()) for x in as_list(spec)]
    source.clean([x for x in given if isinstance(x, str) and not is_pattern(x)], as_list(state))
    states = _by_wave(table, state, "state", None)
    if not is_pattern(state) and is_pattern(time):
        states = _by_wave(table, state, "state", list(_matches(table, time, "time")))
    waves = list(states)
    moments = _by_wave(table, time, "time", waves)
    if odd := sorted(set(moments) ^ set(waves)):
        raise DataError(
            f"Waves {listed(odd)} have a column for only one of state={quoted(state)} and "
            f"time={quoted(time)}. Add the other, or give lists of columns."
        )
    others = {name: _by_wave(table, spec, "varying", waves) for name, spec in varying.items()}
    for name, columns in others.items():
        if odd := sorted(set(columns) - set(waves)):
            raise DataError(
                f"varying finds {quoted(name)} in waves {listed(odd)}, which are not among the "
                f"waves {listed(waves)}. Give it a list, with None for a wave that has no column."
            )
    source.require_one_row_each()
    scheduled = [_is_time(entry, table.frame) for entry in moments.values()]
    if any(scheduled) and not all(scheduled):
        raise DataError(f"time must list either columns or times, not both: {quoted(time)}.")
    timed = [] if all(scheduled) else [source.column(n, "time").name for n in moments.values()]
    stacked = [(state_name, _stack(source, list(states.values()), "state"))]
    stacked += [
        (n, _stack(source, [c.get(w) for w in waves], "varying")) for n, c in others.items()
    ]
    personal = [source.column(name, role).name for role, name in source.own.items()]
    require_distinct([source.subject, *personal, *timed, *filter(None, states.values())])
    for name in timed + personal:
        table.frame[name] = table.codes(name)
    count, index = len(table.frame), table.frame.index
    planned = (pd.Series([entry] * count, index, name="time") for entry in moments.values())
    parts = source.read([table.frame[name] for name in timed] or list(planned))

    seen = ~np.reshape(pd.isna(stacked[0][1][0]), (len(waves), count))
    if (odd_ones := _out_of_order(np.where(seen, [part.days for part in parts], np.nan))).any():
        table.warnings.append(
            f"The waves of {counted(int(odd_ones.sum()), 'subject')} run in another order than "
            "most people's, and are taken in the order of their times. Correct any time that is "
            f"mistyped.{concerning(whom(table.frame[source.subject][odd_ones]))}"
        )

    used = [*timed, *states.values(), *(n for columns in others.values() for n in columns.values())]
    source.expand(np.tile(np.arange(count), len(waves)), used, state_name)
    if state_name in others:
        raise DataError(f"varying cannot hold {quoted(state_name)}, which names the states.")
    for name in others:
        timescale.require_free(table.frame, name, "varying")
    for name, (values, labels) in stacked:
        table.frame[name], table.labels[name] = values, labels
    if "wave" not in table.frame:
        table.frame["wave"] = np.repeat(waves, count)
    table.name_values([state_name], source.numeric)
    ages = not source.times.dated and all("age" in fold(name) for name in as_list(time))
    follow_up = FollowUp(source, None, state_name, Dates.chain(parts), dead, bool(timed))
    return follow_up.panel(cls, "age" if ages and time_name is None else time_name)
