"""The expected onset of those who are ill at entry (Kapetanakis et al., equations 8 to 12)."""

import numpy as np
from scipy.special import exprel

from msmbayes._types import Array
from msmbayes.models.semi_markov.illness_death.covariate_paths import CovariatePaths
from msmbayes.models.semi_markov.illness_death.histories import Roles
from msmbayes.prediction.protocol import DURATION


def expected_onsets(
    paths: CovariatePaths,
    roles: Roles,
    coefficients: Array,
    who: Array,
    healthy: Array,
    entry: Array,
    step: float,
) -> Array:
    """Return each of these subjects' onset, from hazards held in pieces of this length."""
    design, onsets = paths.design, np.empty(len(who))
    weights = design.weights(coefficients[None])[:, roles.transitions, 0]
    frame = paths.rows(who, healthy, healthy)
    # Subjects with the same covariates share their pieces' hazards.
    for members in frame.groupby(list(frame.columns), observed=True).indices.values():
        spans = (entry - healthy)[members]
        count = int(np.ceil(spans.max() / step))
        onset, piece = np.triu_indices(count)
        rows = frame.iloc[members[:1].repeat(count)].assign(**{DURATION: -step * np.arange(count)})
        # A Weibull hazard has no value at its origin, so each piece is entered by a hair.
        at = step * (piece + 1e-3)
        rates = np.exp(np.minimum(design.matrix(rows, onset, at, at) @ weights, 100))
        falling_ill, dying_well, _ = rates[onset == piece].T
        dying_ill = np.zeros((count, count))
        dying_ill[onset, piece] = rates[:, 2]

        lengths = np.clip(spans[:, None] - step * np.arange(count), 0, step)
        leaving, own = falling_ill + dying_well, dying_ill.diagonal()
        well_before = np.cumsum(leaving * lengths, axis=1) - leaving * lengths
        ill_after = lengths @ np.triu(dying_ill, 1).T
        moving = falling_ill * lengths * exprel(-np.abs(leaving - own) * lengths)
        with np.errstate(divide="ignore"):
            logs = np.log(moving) - np.minimum(leaving, own) * lengths - well_before - ill_after
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chosen = np.floor(chances @ np.arange(count) / chances.sum(axis=1)).astype(int)
        length = lengths[np.arange(len(members)), chosen]
        x = np.clip(leaving[chosen] * length, 1e-6, 500)
        onsets[members] = healthy[members] + step * chosen + length * (1 / x - 1 / np.expm1(x))
    return onsets
