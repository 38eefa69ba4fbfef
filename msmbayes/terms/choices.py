"""Multinomial choices between states, such as which state is reported for a true one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.errors import DataError
from msmbayes.terms.covariates import Variable, read_people
from msmbayes.terms.design import Design


@dataclass(frozen=True)
class Choices:
    """Pairs (source, target), each with a fixed probability or a log odds against staying."""

    n_states: int
    pairs: Array
    fixed: Array  # zero for the pairs that the design predicts, in order
    design: Design | None
    offset: int  # where the design's coefficients start among the model's

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return 0 if self.design is None else len(self.design.parameters.names)

    @property
    def variables(self) -> dict[str, Variable]:
        """The columns that the design reads."""
        return {} if self.design is None else self.design.variables

    @property
    def wiring(self) -> Array:
        """Rows of (pair, column, coefficient)."""
        if self.design is None:
            return np.empty((0, 3), dtype=np.int64)
        predictor, column, coefficient = self.design.wiring.T
        return np.column_stack(
            [np.flatnonzero(self.fixed == 0)[predictor], column, coefficient + self.offset]
        )

    def matrix(self, frame: pd.DataFrame) -> Array:
        """Return the design matrix of these rows."""
        if self.design is None or not len(frame):
            return np.empty((len(frame), 0))
        if not self.variables:
            return np.ones((len(frame), 1))
        people = read_people(frame, self.variables, None)
        matrix = self.design.matrix(people, np.arange(len(frame)), 0.0, 0.0)
        if not np.isfinite(matrix).all():
            raise DataError("A formula for misclassification or entry is not finite for some rows.")
        return matrix

    def probabilities(self, coefficients: Array, frame: pd.DataFrame) -> Array:
        """Return (draw, row, source, target) for draws of all the model's coefficients."""
        return self.at(coefficients, self.matrix(frame))

    @property
    def _given(self) -> Array:
        given = np.zeros((self.n_states, self.n_states))
        given[self.pairs[:, 0], self.pairs[:, 1]] = self.fixed
        return given

    def scores(self, probabilities: Array, slopes: Array, matrix: Array) -> Array:
        """Return (row, own coefficient), given derivatives by the (row, source, target) chances."""
        if self.design is None or not len(matrix):
            return np.zeros((len(matrix), self.size))
        free = probabilities - self._given
        totals = np.maximum(free.sum(axis=2, keepdims=True), 1e-300)
        means = (free * slopes).sum(axis=2, keepdims=True) / totals
        by_odds = (free * (slopes - means))[:, *self.pairs[self.fixed == 0].T]
        predictor, column, coefficient = self.design.wiring.T
        return by_odds[:, predictor] * matrix[:, column] @ np.eye(self.size)[coefficient]

    def at(self, coefficients: Array, matrix: Array) -> Array:
        """Return the probabilities at rows of the design matrix."""
        shape, given = (len(coefficients), len(matrix), self.n_states, self.n_states), self._given
        odds = np.broadcast_to(np.eye(self.n_states), shape).copy()
        if self.design is not None and len(matrix):
            weights = self.design.weights(coefficients[:, self.offset :])
            logs = np.einsum("rc,cpd->drp", matrix, weights)
            source, target = self.pairs[self.fixed == 0].T
            odds[..., source, target] = np.exp(np.minimum(logs, 700))
        left = 1 - given.sum(axis=1, keepdims=True)
        return given + left * odds / odds.sum(axis=-1, keepdims=True)
