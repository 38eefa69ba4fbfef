"""What a prediction assumes beyond the data, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionWarning, _warn
from msmbayes.prediction.protocol import Cases, Process, clocks_of
from msmbayes.terms.covariates import Variable
from msmbayes.terms.grid import count_steps
from msmbayes.terms.parameters import INTERCEPT

#: Past this share of extrapolation, a note becomes a warning.
MOSTLY_EXTRAPOLATED = 0.5


def observed_window(process: Process, cases: Cases) -> tuple[Array, Array]:
    """Return when, counted from its start, each case enters and leaves the range of the data."""
    variables, frame = process.design.variables, cases.periods[0]
    enters = [variables[name].low - frame[name].to_numpy() for name in clocks_of(process)]
    leaves = [variables[name].high - frame[name].to_numpy() for name in clocks_of(process)]
    return np.max(enters, axis=0), np.min(leaves, axis=0)


def describe_extrapolation(process: Process, share: float, what: str) -> list[str]:
    """Say how much of a result lies outside the times of the data."""
    if not share > 5e-4:
        return []
    variables = process.design.variables
    ranges = " and ".join(variables[name].describe(name) for name in process.design.advancing)
    return [f"Extrapolation: {share:.1%} of {what} lies outside the data's range of {ranges}."]


def check_range(
    variables: Mapping[str, Variable], frames: Sequence[pd.DataFrame]
) -> tuple[list[str], list[str]]:
    """Return notes on covariates outside the data, and those that lie far out, having warned."""
    notes, far = [], []
    for name, variable in variables.items():
        if variable.levels is not None:
            continue
        values = np.concatenate([frame[name] for frame in frames])
        beyond = np.nan_to_num(np.maximum(variable.low - values, values - variable.high))
        if beyond.max() <= 0:
            continue
        notes.append(
            f"Extrapolation: {quoted(values[beyond.argmax()])} lies outside the data's range of "
            f"{variable.describe(name)}."
        )
        if beyond.max() > variable.high - variable.low:
            far.append(name)
            notes[-1] += (
                " It is so far out that the result may be absurd. Check its unit, and that it is "
                "not a code for a missing value."
            )
            _warn(notes[-1], PredictionWarning)
    return notes, far


def describe_held(process: Process, cases: Cases) -> list[str]:
    """Say which covariates are held fixed though they varied."""
    design, first = process.design, cases.periods[0]
    held = [
        name
        for name, variable in design.variables.items()
        if variable.varies and all(frame[name].equals(first[name]) for frame in cases.periods)
    ]
    note = (
        f"{listed(held)} varied within subjects, but is held fixed here. Use changes= for a path."
    )
    return [note] * bool(held)


def describe_shift(process: Process, shift: Array) -> list[str]:
    """Say so if the population of groups has log rates well away from those of fit.params."""
    own = shift[np.flatnonzero(process.design.parameters.kinds == INTERCEPT)]
    if abs(most := own[np.abs(own).argmax()]) < 0.005:
        return []
    return [
        "fit.params go with the likeliest effects of the groups that were seen, and where groups "
        f"have few events that overstates the rates of a new group. So intercepts are moved here, "
        f"by up to {most:.2g}, to their posterior means."
    ]


def check_prevalence(process: Process, cases: Cases, present: Sequence[Any]) -> list[str]:
    """Warn if a regression of the starting state has only these states, but people reach more."""
    graph, design, frame = process.graph, process.design, cases.periods[0]
    entered = np.isin(graph.texts, [*map(as_text, present)])
    later = graph.living & ~entered & np.isfinite(graph.distances[entered]).any(axis=0)
    clocks = clocks_of(process)
    # At the very start of a study, such as a trial, the first rows are the population.
    if not later.any() or all((frame[n] == design.variables[n].low).all() for n in clocks):
        return []
    first = quoted(present[0])
    note = (
        f"Nobody is in {listed(graph.states[i] for i in np.flatnonzero(later))} in the rows behind "
        "start_states, though people get there later. Those rows say nothing of prevalence, and "
        "this result is for people who are not there at the start. For the model's own "
        f"prevalence, give prevalence_from= an earlier time at which all were in {first}. If this "
        "result is meant, give start_states as probabilities."
    )
    _warn(note, PredictionWarning)
    return [note]


def describe_whole_steps(process: Process, periods: Array) -> list[str]:
    """Say so if a discrete-time model has had to round a period."""
    if (step := process.step) is None:
        return []
    rounded = step * count_steps(periods, step)
    worst = np.abs(rounded - periods).argmax()
    if abs(rounded.flat[worst] - periods.flat[worst]) < 0.01 * step:
        return []
    return [
        f"Periods are rounded to whole steps of {step:.4g}, and to at least one: "
        f"{periods.flat[worst]:.4g} counts as {rounded.flat[worst]:.4g}."
    ]


def describe_constant_formula(process: Process, formula: str) -> list[str]:
    """Say that the formula "1" is not the state of that name."""
    if formula.strip() != "1" or "1" not in process.graph.texts:
        return []
    return [
        "start_states='1' is a formula: people start in each state as often as the subjects did. "
        "To start them all in state 1, write start_states={1: 1}."
    ]


def describe_prevalence(process: Process, since: float, outside: float) -> list[str]:
    """Say where the model's own prevalence comes from, and how much of the way is extrapolated."""
    first = quoted(process.graph.states[process.graph.initial])
    return [
        f"People start in each state as often as the survivors of a cohort that was all in {first} "
        f"at {process.time} {since:g}.",
        *describe_extrapolation(process, outside, "the period behind that prevalence"),
    ]
