"""The time that subjects had spent in their first states, and the durations that rows allow."""

from dataclasses import replace
from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import numbers, require_column
from msmbayes.errors import DataError, ModelError
from msmbayes.models.semi_markov.course import Course, HealthyAt
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.covariates import Variable
from msmbayes.terms.graph import Graph


def read_duration_at_entry(given: Any, panel: PanelData) -> float | str | None:
    """Check a number of zero or more, or the name of a column."""
    if isinstance(given, str):
        require_column(panel.frame, name := panel.spellings.get(given, given), "duration_at_entry=")
        return name
    if given is not None and not (is_number(given) and given >= 0):
        raise ModelError(
            "duration_at_entry must be a time of zero or more, or name a column; not "
            f"{quoted(given)}."
        )
    return None if given is None else float(given)


def with_entry_durations(
    panel: PanelData,
    data: Intervals,
    graph: Graph,
    remembers: Array,
    given: float | str | None,
    healthy_at: HealthyAt | None,
) -> Intervals:
    """Give every row its subject's duration at entry: NaN where an unseen past must supply it."""
    rows, first = data.rows, data.rows[data.rows.first]
    possible = data.possible[rows.first]
    matters = possible @ remembers
    states = "state " + listed(
        s for s, m in zip(graph.states, possible.any(axis=0) & remembers, strict=True) if m
    )

    def refuse(marked: Array, message: str, error: type[Exception] = DataError) -> None:
        if (marked := marked & matters).any():
            raise error(f"Subjects {listed(data.subjects[marked], 5)} {message}")

    spent = np.full(len(first), np.nan)
    if given is not None:
        whole = panel.rows.position[panel.rows.first]
        refuse(
            ~np.isin(first.position, whole),
            "have lost their first rows to missing values, so duration_at_entry does not hold for "
            "them. Fill in the gaps, or remove those rows and give the durations at the next.",
        )
        column = (
            require_column(panel.frame, given, "duration_at_entry=")
            if isinstance(given, str)
            else None
        )
        spent[:] = given if column is None else numbers(column.iloc[first.position])
        refuse(
            ~(spent >= 0),
            f"need a time of zero or more in column {quoted(given)} at their first rows: how long "
            f"they had been in {states}.",
        )
        spent = np.where(matters, spent, 0.0)
    elif healthy_at is None:
        refuse(
            matters,
            f"are in {states} at entry, where hazards depend on a duration that is not known. Give "
            "duration_at_entry=: 0 if follow-up begins on entering the state, or a column of the "
            "time already spent there. Or give healthy_at=, a time at which everyone was in "
            f"{quoted(graph.states[graph.initial])}, to integrate over the unseen past.",
            ModelError,
        )
    else:
        past = healthy_at.elapsed(data.frame)[rows.first]
        scale = "It is on the scale of the time column; for a clock, write healthy_at={'age': 40}."
        others = np.delete(possible & remembers, graph.initial, axis=1).any(axis=1)
        refuse(
            (past < 0) | ((past == 0) & others),
            f"are in {states} at entry no later than healthy_at ({healthy_at}). Give an earlier "
            f"one. {scale}",
        )
        refuse(
            past > 20 * np.ptp(rows.time),
            f"enter implausibly long after healthy_at ({healthy_at}). {scale}",
        )
        refuse(
            (possible & np.isinf(graph.distances[graph.initial])).any(axis=1),
            "may enter in a state that cannot be reached from "
            f"{quoted(graph.states[graph.initial])}, where healthy_at puts everyone. Give "
            "duration_at_entry= instead.",
        )
    return replace(data, frame=data.frame.assign(**{DURATION: spent[rows.subject]}))


def plausible_durations(course: Course, graph: Graph, remembers: Array) -> Array:
    """Return times in the states that remember them, led by zero and the longest possible."""
    longest = course.longest_stays(graph)[:, remembers]
    pooled = np.outer(longest[longest > 0], np.linspace(0.05, 0.95, 7))
    if not pooled.size:
        return np.zeros(1)
    # As np.quantile, whose time grows as the square of so many quantiles.
    places = np.linspace(0, pooled.size - 1, max(len(longest), 2))
    spread = np.interp(places, np.arange(pooled.size), np.sort(pooled, axis=None))
    spread[[0, -1]] = min(spread[0], 1e-3 * longest.max()), longest.max()
    # Shuffled, so as not to go with any column of the rows that they are given to.
    return np.append([0.0, longest.max()], np.random.default_rng(0).permutation(spread))


def with_plausible_durations(data: Intervals, durations: Array) -> Intervals:
    """Put plausible durations in the place of the unknown ones, to centre and scale terms."""
    if not durations.any():
        raise DataError("Nobody can have been in a state whose hazards depend on duration.")
    typical = np.resize(durations[2:][durations[2:] > 0], len(data.frame))
    return replace(
        data,
        frame=data.frame.assign(**{DURATION: typical}),
        variables=data.variables | {DURATION: Variable(None, 0.0, durations[1], False)},
        advancing=[*data.advancing, DURATION],
        ranges={**data.ranges, DURATION: durations},
    )


def describe_unseen_returns(course: Course, graph: Graph, remembers: Array) -> list[str]:
    """Warn of states whose clocks can start again between two visits that find a subject there."""
    _, arrives = course.passable(graph)
    source, target = graph.edges.T
    cyclic = np.isin(
        np.arange(len(remembers)), source[np.isfinite(graph.distances[target, source])]
    )
    stayed = np.roll(course.possible, 1, axis=0) & course.possible
    again = (arrives & stayed).any(axis=0) & remembers & cyclic
    return [
        f"Subjects can leave {listed(s for s, a in zip(graph.states, again, strict=True) if a)} "
        "and return between visits, which starts the duration again unseen. Such data say little "
        "about duration: its effects rest on the form of the model, and look much like differences "
        "between subjects or misclassification. Prefer few terms, and compare with those models."
    ] * bool(again.any())
