"""Predictions for a panel's subjects as they were at entry; for shards, their average."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, listed
from msmbayes._workers import Held, Shared
from msmbayes.data.panel import data_of, shards_of
from msmbayes.data.panel_data import Declaration, PanelData
from msmbayes.data.rows import numbers, require_column
from msmbayes.data.shards.panel import Reader
from msmbayes.data.spelling import as_list
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.inference.uncertainty import read_seed
from msmbayes.latent.structure import Latent
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.regression import Regression


def at_entry(panel: PanelData, needed: Collection[str]) -> pd.DataFrame:
    """Return the first row of each subject who is followed up, under their identifier."""
    first = panel.rows[panel.rows.first & ~panel.rows.last]
    people = panel.frame.take(first.position).set_axis(panel.subjects[first.subject])
    gaps = people[[name for name in people if name in needed]].isna()
    if (lacking := gaps.any(axis=1)).any():
        _warn(
            f"Left out {counted(lacking.sum(), 'subject')} of {len(people):,} whose first rows "
            f"lack {listed(gaps.columns[gaps.any()])}.",
            PredictionWarning,
        )
    return people[~lacking]


@dataclass(frozen=True)
class _WithoutRows:
    """As much of `request.Subjects` as a worker needs."""

    declaration: Declaration
    latent: Latent | None
    regression: Regression | None

    def start_distribution(self, formula: str) -> Regression | None:
        return self.regression


def _predict(held: Held, given: tuple[Reader, Callable[..., Estimate], Any, Any, Any]) -> Any:
    reader, predict, options, column, needed = given
    people = at_entry(reader.of(held), needed)
    weights = np.ones(len(people))
    weights = weights if column is None else numbers(require_column(people, column, "average="))
    return (weights.sum(), predict(options | {"covariates": people})) if weights.any() else None


def over_panel(
    predictor: Any, name: str, arguments: tuple[Any, ...], options: Any, adds: bool = True
) -> Estimate:
    """Call a method of a predictor, whose result for a mean may be one that ``adds`` up."""
    panel, average = options["covariates"], options.get("average")
    subjects, formula = predictor.subjects, options.get("start_states")
    regression = subjects.start_distribution(formula) if isinstance(formula, str) else None
    needed = {*predictor.process.design.variables, *(regression.variables if regression else ())}
    needed |= {*subjects.latent.membership_variables} if subjects.latent else set()
    needed -= {*as_list(options.get("over") or ())}
    if (shards := shards_of(panel)) is None:
        people = at_entry(data_of(panel), needed)
        return getattr(predictor, name)(*arguments, options | {"covariates": people})
    plain = average is True or isinstance(average, str)
    if not (adds and plain) or options.get("history") is not None:
        raise PredictionError(
            "A panel in shards gives only means: give average=True, or a column of weights. For "
            "a quantile, a hazard among those at risk or single subjects, use panel.sample(n)."
        )
    alone = replace(
        predictor, subjects=_WithoutRows(subjects.declaration, subjects.latent, regression)
    )
    # Every shard has the same draws of the parameters.
    options = options | {"covariates": None, "random_seed": read_seed(options.get("random_seed"))}
    column = subjects.declaration.roles.get("weights") if average is True else average
    given = (
        shards.reader,
        lambda own: getattr(alone, name)(*arguments, own),
        options,
        column,
        needed,
    )
    found = list(shards.on().map(_predict, Shared(given), doing="Predicting"))
    if not (parts := [own for own, _ in found if own]):
        raise PredictionError("average= needs weights that are not all zero.")
    total, first = sum(weight for weight, _ in parts), parts[0][1]
    point: Any = sum(weight / total * own.point for weight, own in parts)
    draws: Any = sum(weight / total * own.draws for weight, own in parts)
    for message in shards.on().summarised([messages for _, messages in found]):
        _warn(message, PredictionWarning)
    notes = shards.on().summarised([own[1].notes if own else () for own, _ in found])
    return Estimate(point, draws, first.name, notes, origin_of(first))
