"""The probability of what was seen at each row, given each true state, and its derivative."""

import numpy as np

from msmbayes._types import Array
from msmbayes.outcomes.measure import Readings
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.observation import Observation


def scaled(logs: Array, possible: Array, subject: Array) -> tuple[Array, Array]:
    """Return densities (row, state) over each row's largest, and each subject's log scale."""
    logs = np.where(possible, logs, -np.inf)
    tops = np.nan_to_num(logs.max(axis=1, keepdims=True), neginf=0.0)
    return np.exp(logs - tops), np.bincount(subject, tops[:, 0])


class Reports:
    """A model's errors and its distribution at entry, at the rows to which they apply."""

    def __init__(self, data: Intervals, observation: Observation) -> None:
        self._observation, self._possible = observation, data.possible
        self._prone = np.flatnonzero(data.prone)
        self._entering = np.flatnonzero(data.rows.first & data.modelled)
        self._readings = [Readings(own, data.measured) for own in observation.measures]
        self._agree = data.members[data.rows.code[self._prone]] * 1.0
        self._errors = observation.errors.matrix(data.own.iloc[self._prone])
        self._entry = observation.entry.matrix(data.own.iloc[self._entering])

    def __call__(self, coefficients: Array) -> Array:
        """Return (draw or 1, row, true state), for rows of coefficients."""
        errors, entry = self._observation.errors, self._observation.entry
        draws = coefficients if errors.size or entry.size else coefficients[:1]
        seen = np.repeat(self._possible[None] * 1.0, len(draws), axis=0)
        if len(self._prone):
            seen[:, self._prone] = np.einsum(
                "drso,ro->drs", errors.at(draws, self._errors), self._agree
            )
        if len(self._entering):
            seen[:, self._entering] *= entry.at(draws, self._entry)[
                :, :, self._observation.reference
            ]
        return seen

    def with_outcomes(self, coefficients: Array, living: Array) -> Array:
        """Return the same, in proportion, with each row's measurements too."""
        seen = self(coefficients)
        if not self._readings:
            return seen
        seen = np.array(np.broadcast_to(seen, (len(coefficients), *seen.shape[1:])))
        for draw, weights in zip(coefficients, seen, strict=True):
            logs = np.zeros(weights.shape)
            for own in self._readings:
                logs[np.ix_(own.rows, living)] += own.log_densities(draw)[0]
                logs[np.ix_(own.rows, ~living)] = -np.inf
            weights *= scaled(logs, self._possible, np.zeros(len(logs), dtype=int))[0]
        return seen

    def scores(self, coefficients: Array, states: Array) -> Array:
        """Return (row, coefficient), for these coefficients alone, given each row's true state."""
        errors, entry = self._observation.errors, self._observation.entry
        found = np.zeros((len(states), errors.size + entry.size))
        if errors.size:
            (chances,) = errors.at(coefficients[None], self._errors)
            seen = np.maximum(np.einsum("rso,ro->rs", chances, self._agree), 1e-300)
            slopes = (states[self._prone] / seen)[..., None] * self._agree[:, None]
            found[self._prone, : errors.size] = errors.scores(chances, slopes, self._errors)
        if entry.size:
            (chances,), first = (
                entry.at(coefficients[None], self._entry),
                self._observation.reference,
            )
            slopes = np.zeros_like(chances)
            slopes[:, first] = states[self._entering] / np.maximum(chances[:, first], 1e-300)
            found[self._entering, errors.size :] = entry.scores(chances, slopes, self._entry)
        return found
