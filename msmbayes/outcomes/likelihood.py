"""The likelihood with measurements, which weight the true states at each row."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.latent.wrapper import Wrapper, counted_terms, finite
from msmbayes.outcomes.measure import Readings


class Measured(Wrapper):
    """Implements `inference.protocol.Likelihood`, given the model's own without measurements.

    ``known`` has each row's true state, or −1. The score of an outcome's coefficients is that of
    its regression in each state, times the state's probability given all the subject's rows.
    """

    def __init__(
        self, base: Any, readings: Sequence[Readings], known: Array, living: Array
    ) -> None:
        self.parts, self.survey, self.weights = [base], base.survey, base.survey.weights
        self.row_subjects, self.memory = base.row_subjects, {}
        self._readings, self._living, self._size = readings, living, readings[0].measure.offset
        self._certain = np.flatnonzero(known >= 0), known[known >= 0]
        self._unshifted = np.empty(0, np.int64), np.empty((len(self.weights), 1, 0))
        self._sums = [
            csr_array(
                (np.ones(n), (self.row_subjects[own.rows], np.arange(n))), (len(self.weights), n)
            )
            for own in readings
            for n in [len(own.rows)]
        ]

    def passed(self, coefficients: Array) -> list[Array]:
        """Return the coefficients of the model's own likelihood."""
        return [coefficients[: self._size].copy()]

    def _seeing(self, coefficients: Array) -> tuple[Any, Array, list[Array]]:
        """Return the model's likelihood with the evidence, what known states add, and slopes."""
        logs, slopes = np.zeros((len(self.row_subjects), len(self._living))), []
        for own in self._readings:
            found = np.full(
                (len(own.rows), len(self._living)), -np.inf
            )  # the dead are not measured
            found[:, self._living], slope = own.log_densities(coefficients)
            logs[own.rows] += found
            slopes.append(slope)
        rows, _ = self._certain
        given = np.bincount(self.row_subjects[rows], logs[self._certain], len(self.weights))
        logs[rows] = 0.0
        return self.parts[0].seeing(logs), given, slopes

    def by_subject(self, coefficients: Array, varying: Array, shifts: Array) -> Array:
        """Return (node, value and score, subject), at hazards' coefficients of each one's own."""
        (base, given, slopes), (passed,) = self._seeing(coefficients), self.passed(coefficients)
        found = []
        for node in range(shifts.shape[1]):
            terms, states = base.shifted(varying, shifts[:, node, None]).with_states(passed)
            smoothed = np.nan_to_num(states[1][:, self._living], posinf=0.0, neginf=0.0)
            each = zip(self._readings, self._sums, slopes, strict=True)
            scores = [
                (sums @ own.scores(slope * smoothed[own.rows])).T for own, sums, slope in each
            ]
            found.append(np.vstack([terms[0] + given, terms[1:], *scores]))
        return np.array(found)

    def _terms(self, coefficients: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return counted_terms(self.by_subject(coefficients, *self._unshifted)[0], self.weights)

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        terms = self._terms(coefficients)
        with np.errstate(invalid="ignore", over="ignore"):
            totals = terms @ self.weights
            products = terms[1:] * self.weights @ terms[1:].T if information else None
        return finite(totals[0], totals[1:], products)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        return (
            np.nan_to_num(self._terms(coefficients)[0], nan=-np.inf, neginf=-np.inf) * self.weights
        )

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows."""
        yield (self._terms(coefficients)[1:] * self.weights).T

    def reweighted(self, counts: Array) -> Self:
        """Return the likelihood with each subject counted this many times."""
        return self.but(weights=self.survey.weights * counts)

    def compiled(self) -> Compiled:
        """Return what the Op calls, which in turn calls the kernel."""
        return Compiled(self.evaluate, [()])

    def shifted(self, varying: Array, shifts: Array) -> Self:
        """Return a likelihood that decodes at coefficients of each subject's own, at one node."""
        return self.but(parts=[self.parts[0].shifted(varying, shifts)])

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""
        return self._seeing(coefficients)[0].state_probabilities(*self.passed(coefficients))

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log P(true state, what is seen | the state before), as (row, from, to)."""
        return self._seeing(coefficients)[0].row_matrices(*self.passed(coefficients))
