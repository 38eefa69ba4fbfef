"""What a prediction assumes beyond the data, in words."""

import numpy as np

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.prediction.protocol import Cases, Process
from msmbayes.terms.grid import count_steps

#: Past this share of extrapolation, a note becomes a warning.
MOSTLY_EXTRAPOLATED = 0.5


def observed_window(process: Process, cases: Cases) -> tuple[Array, Array]:
    """Return when, counted from its start, each case enters and leaves the range of the data."""
    design, frame = process.design, cases.periods[0]
    bounds = [
        np.array([[design.variables[name].low], [design.variables[name].high]])
        - frame[name].to_numpy()
        for name in design.advancing
        if not (process.reads_duration and name == "duration")
    ]
    return np.max(bounds, axis=0)[0], np.min(bounds, axis=0)[1]


def describe_extrapolation(process: Process, share: float, what: str) -> list[str]:
    """Say how much of a result lies outside the times of the data."""
    if not share > 5e-4:
        return []
    variables = process.design.variables
    ranges = " and ".join(variables[name].describe(name) for name in process.design.advancing)
    return [f"Extrapolation: {share:.1%} of {what} lies outside the data's range of {ranges}."]


def describe_covariates(process: Process, cases: Cases) -> list[str]:
    """Say which covariates are held fixed though they varied, and which lie outside the data."""
    design, notes = process.design, []
    first, last = cases.periods[0], cases.periods[-1]
    held = [
        name
        for name, variable in design.variables.items()
        if variable.varies and all(frame[name].equals(first[name]) for frame in cases.periods)
    ]
    if held:
        notes.append(
            f"{listed(held)} varied within subjects, but is held fixed here. Use changes= for a "
            "path."
        )
    for name, variable in design.variables.items():
        given = name not in design.advancing or (process.reads_duration and name == "duration")
        if variable.levels is None and given:
            values = np.append(first[name], last[name])
            if len(outside := values[(values < variable.low) | (values > variable.high)]):
                notes.append(
                    f"Extrapolation: {quoted(outside[0])} lies outside the data's range of "
                    f"{variable.describe(name)}."
                )
    return notes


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
    if formula.strip() != "1" or "1" not in map(as_text, process.graph.states):
        return []
    return [
        "start_states='1' is a formula: people start in each state as often as the subjects did. "
        "To start them all in state 1, write start_states={1: 1}."
    ]
