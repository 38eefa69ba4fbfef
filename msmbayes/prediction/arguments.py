"""Checking single arguments of a prediction: times, states, weights and changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import MsmBayesError, PredictionError
from msmbayes.terms.covariates import Variable, one_spelling, read_people


def read_times(given: Any, name: str) -> Array:
    """Check a time or a sequence of times."""
    if isinstance(given, range) and len(given) > MAX_PREDICTION_CELLS // 10:
        raise PredictionError(f"{name} has more than {MAX_PREDICTION_CELLS // 10:,} entries.")
    try:
        times = np.asarray(given)
    except ValueError:
        times = np.empty(0)
    if (
        times.dtype.kind not in "iuf"
        or times.ndim > 1
        or not times.size
        or not np.isfinite(times).all()
    ):
        raise PredictionError(
            f"{name} must be a finite number or a list of them, not {quoted(given)}."
        )
    return times.astype(float)


def read_by_state(
    given: Any, states: Sequence[Any], keyword: str, error: type[MsmBayesError] = PredictionError
) -> Array:
    """Check a mapping from states to numbers; a state that it leaves out gets NaN."""
    if not isinstance(given, Mapping | pd.Series):
        raise error(f"{keyword} must map states to numbers, as in {{{quoted(states[0])}: 1.0}}.")
    texts, values = [as_text(state) for state in states], np.full(len(states), np.nan)
    for state, value in given.items():
        if as_text(state) not in texts:
            raise error(f"{keyword} names {quoted(state)}, which is not among {listed(states)}.")
        if not is_number(value):
            raise error(f"{keyword} gives {quoted(state)} {quoted(value)}, not a finite number.")
        values[texts.index(as_text(state))] = value
    return values


def read_own_times(given: Any, people: Any, name: str) -> Array:
    """Check times, which may be given as the name of a column of the people."""
    if not isinstance(given, str):
        return read_times(given, name)
    if not isinstance(people, pd.DataFrame) or given not in people:
        raise PredictionError(
            f"{name}={quoted(given)} must be a number, or name a column of a covariates frame."
        )
    if len(gaps := people.index[people[given].isna()]):
        raise PredictionError(
            f"{quoted(given)} is missing in rows {listed(gaps)}. Fill them in, or leave them out."
        )
    return read_times(people[given], f"{name}, the column {quoted(given)},")


def read_shares(average: Any, given: Any, column: str | None) -> Array | None:
    """Return each person's share of an average, if there is to be one."""
    if average is False or average is None:
        return None
    if not isinstance(given, pd.DataFrame):
        raise PredictionError(
            "average= needs covariates= as a DataFrame, with a row for each person."
        )
    if average is True and column is not None:
        if column not in given:
            raise PredictionError(
                f"The panel has survey weights, but covariates has no column {quoted(column)}. Add "
                "it, or give average= a weight for each person."
            )
        average = column
    if isinstance(average, pd.Series) and not average.index.equals(given.index):
        raise PredictionError("The weights in average= must have the same index as covariates.")
    if isinstance(average, str) and average not in given:
        raise PredictionError(f"average={average!r} is not a column of covariates.")
    chosen = given[average] if isinstance(average, str) else average
    weights = read_times(
        np.ones(len(given)) if chosen is True else chosen, "The weights of average"
    )
    if weights.shape != (len(given),) or (weights < 0).any() or not weights.any():
        raise PredictionError(
            "average= needs a weight for each person, none negative and not all zero."
        )
    return weights / weights.sum()


def read_changes(
    settable: Mapping[str, Variable],
    changes: Any,
    people: pd.DataFrame,
    spellings: Mapping[str, str],
) -> tuple[Array, list[pd.DataFrame]]:
    """Return the times of changes, and the people before the first and after each."""
    periods = [people]
    if changes is None:
        return np.empty(0), periods
    if not isinstance(changes, Mapping) or not all(
        is_number(t) and isinstance(v, Mapping) for t, v in changes.items()
    ):
        raise PredictionError("changes must map times to new values, as in {70: {'smoker': 0}}.")
    for _, given in sorted(changes.items()):
        values = one_spelling(given, settable, spellings)
        if unknown := [name for name in values if name not in settable]:
            raise PredictionError(
                f"changes names {listed(unknown)}. The covariates that can change are "
                f"{listed(settable)}."
            )
        new = read_people(values, {name: settable[name] for name in values}, None)
        new = new.take(np.zeros(len(people), dtype=int))
        periods.append(periods[-1].assign(**{name: new[name].array for name in values}))
    return np.array(sorted(changes), dtype=float), periods
