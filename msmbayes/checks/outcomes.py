"""Checks of measured outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmbayes._types import Seed
from msmbayes.checks.base import Check, require_fit
from msmbayes.data.panel import data_of
from msmbayes.outcomes.measure import Readings
from msmbayes.results.fit import Fit
from msmbayes.specs.decoding import decodable

# A value is judged by the other rows, but for those that lie a multiple of this many from it.
_FOLDS = 5


def residuals(fit: Fit, outcome: str | None = None, *, random_seed: Seed = 0) -> Check:
    """Compute pseudo-residuals, which are standard normal if the model of an outcome is right.

    Each is the normal quantile of a value's place in its distribution given the subject's other
    measurements, less every fifth of this outcome. That of a count, a category or a value beyond a
    limit of detection is drawn evenly from the range that it covers.

    Parameters
    ----------
    fit : Fit
    outcome : str, optional
        Its column, if the model has several.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Check
        Its table has each measured row's subject, time, state, value and ``residual``. Its plot
        sets them against normal quantiles, and against time.
    """
    fitted, rng = require_fit(fit), np.random.default_rng(random_seed)
    data, measure, coefficients = fitted.data, fitted.measure(outcome), fitted.result.coefficients
    own, name = Readings(measure, data.measured), measure.column
    states = np.empty((len(own.rows), len(measure.states)))
    for fold in range(min(_FOLDS, len(own.rows))):
        left_out = own.rows[fold::_FOLDS]
        values = data.measured[name].mask(np.isin(np.arange(len(data.rows)), left_out))
        likelihood = fitted.bind(replace(data, measured=data.measured.assign(**{name: values})))
        chances = decodable(likelihood).state_probabilities(coefficients)[1, left_out]
        states[fold::_FOLDS] = chances[:, fitted.spec.graph.living]
    low, high = (own.tails(coefficients) * states).sum(axis=2) / states.sum(axis=1)
    found = ndtri(np.clip(low + (high - low) * rng.random(len(low)), 1e-16, 1 - 1e-16))
    table = data_of(fitted.study.panel).shown(data.rows.position[own.rows])
    table = table.assign(**{name: data.measured[name].array[own.rows]}, residual=found)
    same = np.diff(data.rows.subject[own.rows]) == 0
    facts = {
        "Mean": float(found.mean()),
        "SD": float(found.std()),
        "Correlation with the subject's previous one": float(
            pd.Series(found[1:][same]).corr(pd.Series(found[:-1][same]))
        ),
    }
    notes = [
        "A correlation well above zero means that subjects differ in more than their states, or "
        "drift within one. The states then absorb some of that, and intervals are too narrow."
    ] * (facts["Correlation with the subject's previous one"] > max(0.2, 3 / np.sqrt(len(found))))
    return Check("residuals", f"Pseudo-residuals of {name}", table, facts, notes)
