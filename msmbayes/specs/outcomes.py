"""Reading a model's ``outcomes``, and their columns in a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import numbers, require_column
from msmbayes.data.spelling import as_text
from msmbayes.errors import DataError, DataWarning, ModelError, _warn
from msmbayes.outcomes.declaration import Outcome
from msmbayes.outcomes.families import FAMILIES
from msmbayes.outcomes.measure import Measure, Readings
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.observation import Observation
from msmbayes.terms.covariates import Variable, read_covariate, read_formula, without_unused_levels
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph

_MAX_LEVELS = 50


def with_outcomes(
    observation: Observation, given: Any, panel: PanelData, data: Intervals, graph: Graph
) -> Observation:
    """Add to an observation model the regressions of the outcomes, learned from these rows."""
    if given is None:
        return observation
    if not isinstance(given, Mapping) or not all(isinstance(o, Outcome) for o in given.values()):
        raise ModelError(
            "outcomes must map columns to mb.Outcome(...), as in {'fev': mb.Outcome('normal')}; "
            f"not {quoted(given)}."
        )
    names: list[Any] = [panel.spellings.get(name, name) for name in given]
    for name, outcome in zip(names, given.values(), strict=True):
        measure = _learn(name, outcome, panel, data, graph, observation.stop)
        if used := [n for n in (*measure.columns, *data.variables, *data.own) if n in names]:
            raise ModelError(
                f"{listed(used[:1])} is an outcome, so no formula can use it too: it would then "
                "explain itself. Use an earlier value, as a column of its own."
            )
        observation = replace(observation, measures=(*observation.measures, measure))
    return observation


def _values(panel: PanelData, name: str, categorical: bool) -> Any:
    """Return an outcome's column, at every row of the panel."""
    column = require_column(panel.frame, name, "outcomes=")
    if name in (panel.state, panel.time, panel.subject):
        raise ModelError(f"{quoted(name)} has another role in the panel, so it is no outcome.")
    values = read_covariate(column, groups=True) if categorical else numbers(column)
    a, b = (values[side] for side in panel.twins)
    if (differ := np.asarray(a != b) & ~(pd.isna(a) & pd.isna(b))).any():
        where = panel.where(panel.twins[:, differ].ravel())
        raise DataError(
            f"Rows at one time differ in {quoted(name)}: {where}. "
            "Keep one value, or give the second a column and an Outcome of its own."
        )
    blank = panel.incomplete[
        (panel.incomplete.code < 0) & ~np.isnan(panel.incomplete.time)
    ].position
    if len(lost := blank[~pd.isna(values[blank])]):
        raise DataError(
            f"Column {quoted(name)} has values where the state is blank: {panel.where(lost, 5)}. "
            "Say which states a blank can be, as in the panel's censored={None: ['well', 'ill']}."
        )
    return values


def _frame(
    panel: PanelData, data: Intervals, living: Array, name: str, values: Any, others: Sequence[str]
) -> pd.DataFrame:
    """Return an outcome at a model's rows, with the other columns that it reads."""
    positions = data.rows.position
    columns = {
        n: read_covariate(require_column(panel.frame, n, "an Outcome"))[positions] for n in others
    }
    frame = pd.DataFrame({name: values[positions]} | columns, index=data.frame.index)
    frame[name] = frame[name].where(data.possible @ living)
    measured = frame[name].notna().to_numpy()
    for other in others:
        if (gaps := measured & frame[other].isna().to_numpy()).any():
            raise DataError(
                f"Column {quoted(other)} is missing where {quoted(name)} has a value: "
                f"{panel.where(positions[gaps], 5)}. Fill it in, or blank those values."
            )
    return frame


def _learn(
    name: str, outcome: Outcome, panel: PanelData, data: Intervals, graph: Graph, offset: int
) -> Measure:
    family, states = FAMILIES[outcome.family], [as_text(state) for state in graph.transient]
    own = read_formula(outcome.formula, panel.frame, panel.spellings, offsets=True)
    common = "1" if outcome.shared is None else outcome.shared
    shared = read_formula(common, panel.frame, panel.spellings, offsets=True)
    if not own.has_intercept:
        raise ModelError(f"The formula {quoted(own.text)} must keep its intercept.")
    used = list(dict.fromkeys([*own.variables, *shared.variables]))
    values = _values(panel, name, categorical := outcome.family == "categorical")
    frame = _frame(panel, data, graph.living, name, values, [n for n in used if n != name])
    if (ignored := ~pd.isna(values[data.rows.position]) & frame[name].isna().to_numpy()).any():
        data.warnings.append(
            f"Column {quoted(name)} has values in {ignored.sum():,} rows of absorbing states. Only "
            "living states have outcomes, so those are ignored."
        )
        _warn(data.warnings[-1], DataWarning)
    frame = without_unused_levels(frame[frame[name].notna()])
    if not 2 <= frame[name].nunique() <= (_MAX_LEVELS if categorical else np.inf):
        raise DataError(
            f"Column {quoted(name)} takes {frame[name].nunique():,} values in the rows that the "
            "model uses. An outcome needs two or more, and a categorical one at most "
            f"{_MAX_LEVELS}."
        )
    levels = frame[name].cat.categories.tolist() if categorical else None
    heads = [name] if levels is None else [f"{name} is {as_text(level)}" for level in levels[1:]]
    predictors = [f"{head} in {state}" for state in states for head in heads]
    assignments = [Assignment(key, (i,), own) for i, key in enumerate(predictors)]
    assignments += [
        Assignment(head, tuple(range(j, len(predictors), len(heads))), shared)
        for j, head in enumerate(heads)
    ]
    design = Design(
        predictors, assignments, frame[used], {n: Variable.learn(frame[n], False) for n in used}
    )

    def setting(given: Any, default: float) -> Any:
        return (
            default
            if given is None
            else panel.spellings.get(given, given)
            if isinstance(given, str)
            else float(given)
        )

    trials = len(heads) if categorical else setting(outcome.trials, 1.0)
    detection = list(map(setting, outcome.detection or (None, None), (-np.inf, np.inf)))
    spread = float(frame[name].std()) if family.in_units else 1.0
    settings = trials, detection, _bounds(outcome.truncated, states), outcome.order, spread
    return Measure(name, outcome.family, design, offset, states, levels, *settings)


def _bounds(given: Any, states: list[str]) -> Array:
    pairs = (
        {as_text(s): p for s, p in given.items()}
        if isinstance(given, Mapping)
        else dict.fromkeys(states, given)
    )
    if unknown := [state for state in pairs if state not in states]:
        raise ModelError(
            f"truncated names {listed(unknown)}, but the living states are {listed(states)}."
        )
    found = np.array([pairs.get(state) or (None, None) for state in states], dtype=float).T
    return np.where(np.isnan(found), [[-np.inf], [np.inf]], found)


def attach_outcomes(
    measures: Sequence[Measure], panel: PanelData, data: Intervals, living: Array
) -> Intervals:
    """Give rows their outcomes, and refuse any value that its family cannot have."""
    columns: dict[str, Any] = {}
    for measure in measures:
        name, values = measure.column, _values(panel, measure.column, measure.levels is not None)
        frame = _frame(panel, data, living, name, values, measure.columns)

        def refuse(marked: Array, message: str, name: str = name) -> None:
            if len(marked):
                where = panel.where(data.rows.position[marked], 5)
                raise DataError(f"Column {quoted(name)} {message}: {where}.")

        if measure.levels is not None:
            texts = [as_text(level) for level in frame[name].cat.categories]
            codes = np.append(pd.Index(map(as_text, measure.levels)).get_indexer(texts), -1)
            codes = codes[frame[name].cat.codes]
            new = np.flatnonzero((codes < 0) & frame[name].notna())
            refuse(new, f"has other levels than the model's {listed(measure.levels)}")
            frame[name] = pd.Categorical.from_codes(codes, measure.levels)
        for other in (n for n in (measure.trials, *measure.detection) if isinstance(n, str)):
            frame[other] = numbers(panel.frame[other])[data.rows.position]
        own = Readings(measure, frame)
        y, n, family = own.values[:, 0], own.trials[:, 0], measure.family
        refuse(own.rows[(n < 1) | (n % 1 != 0)], "needs a whole number of trials, one or more, for")
        refuse(
            own.rows[(own.lowest >= own.highest)[:, 0]], "needs a lower limit under the upper for"
        )
        support = (
            "values within truncated=" if np.isfinite(measure.bounds).any() else family.support
        )
        refuse(
            own.rows[~family.allows(y, n)],
            f"is {measure.kind}, which takes {support}. Correct these rows, declare a code for "
            "no value in the panel's missing=, give detection=, or choose another family",
        )
        if not family.discrete:  # the limit must leave some of the support beyond it
            beyond = np.nextafter(y, np.where(own.below, -np.inf, np.inf))
            refuse(
                own.rows[(own.below | own.above) & ~family.allows(beyond, n)],
                "has a limit of detection beyond which its family has no values. Move that limit",
            )
        columns |= {column: frame[column].array for column in frame}
    return replace(data, measured=pd.DataFrame(columns, index=data.frame.index))
