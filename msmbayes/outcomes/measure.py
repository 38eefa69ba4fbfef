"""One outcome's regression on the state: without rows, and at the rows that have a value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.errors import DataError
from msmbayes.outcomes.families import FAMILIES, Family, Levels
from msmbayes.terms.covariates import read_people
from msmbayes.terms.design import Design
from msmbayes.terms.parameters import HAZARDS, INTERCEPT, Parameters

_IMAGINARY, _STEP = 1e-30, 1e-3


@dataclass(frozen=True, eq=False)
class Measure:
    """The design has a predictor for each living state, or for each later level in each."""

    column: str
    kind: str  # the family's name
    design: Design
    offset: int  # where its coefficients start among the model's
    states: Sequence[str]  # the living ones
    levels: Sequence[Any] | None  # of a categorical
    trials: str | float
    detection: Sequence[str | float]
    bounds: Array
    order: str | None
    spread: float  # of the values, if the predictor has their unit

    @cached_property
    def family(self) -> Family:
        """Its distribution."""
        return FAMILIES[self.kind](self.bounds)

    @property
    def width(self) -> int:
        """The number of predictors for each state."""
        return len(self.design.predictors) // len(self.states)

    @property
    def columns(self) -> list[str]:
        """What it reads beside the values."""
        named = (name for name in (self.trials, *self.detection) if isinstance(name, str))
        return list(dict.fromkeys([*self.design.variables, *named]))

    @cached_property
    def parameters(self) -> Parameters:
        """The design's, on the scale of the values' spread, and then the family's own."""
        own, extras = self.design.parameters, self.family.extras
        names = [f"{self.column} in {state}: {extra}" for extra in extras for state in self.states]
        size, terms = len(names), [extra for extra in extras for _ in self.states]
        none, parts = np.zeros((size, size)), np.full(size, HAZARDS)
        more = Parameters(
            names, terms, np.full(size, INTERCEPT), np.ones(size), none, none, [], parts
        )
        joined = replace(own, units=own.units / self.spread).joined(more, "")
        return replace(joined, terms=own.terms + terms)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """Return the design matrix of these rows."""
        if not self.design.variables or not len(frame):
            return np.ones((len(frame), len(self.design.labels)))
        matrix = self.design.matrix(read_people(frame, self.design.variables, None), None, 0.0, 0.0)
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise DataError(
                f"The formula of {quoted(self.column)} is not finite in rows "
                f"{listed(frame.index[~finite])}. Change the formula or the data."
            )
        return matrix

    def arguments(self, coefficients: Array, matrix: Array) -> list[Array]:
        """Return the predictors, then the extras, each broadcasting to (draw, row, state)."""
        own, size = coefficients[:, self.offset :], len(self.design.parameters.names)
        logs = matrix @ self.design.weights(own).transpose(2, 0, 1)
        extras = own[:, None, size : len(self.parameters.names)]
        count = len(self.states)
        return [logs[..., j :: self.width] for j in range(self.width)] + [
            extras[..., j * count : (j + 1) * count] for j in range(len(self.family.extras))
        ]

    def means(self, coefficients: Array, matrix: Array) -> Array:
        """Return (draw, row, state, 1 or level): the mean of one trial, or each level's chance."""
        with np.errstate(all="ignore"):
            law = self.family.law(np.ones(1), *self.arguments(coefficients, matrix))
            return law.chances if isinstance(law, Levels) else law.mean()[..., None]

    def starts(self, guesses: Array) -> Array:
        """Arrange the family's guesses, a row for each state, as its intercepts are."""
        return np.append(guesses[:, : self.width], guesses[:, self.width :].T)


class Readings:
    """An outcome's values, at the rows of a frame that have one."""

    def __init__(self, measure: Measure, frame: pd.DataFrame) -> None:
        self.measure, column = measure, frame[measure.column]
        self.rows = np.flatnonzero(column.notna())
        frame, column = frame.iloc[self.rows], column.iloc[self.rows]
        self.matrix = measure.matrix(frame)

        def own(given: str | float) -> Array:
            return (
                frame[given].to_numpy(float)
                if isinstance(given, str)
                else np.full(len(frame), given)
            )[:, None]

        self.trials, (self.lowest, self.highest) = own(measure.trials), map(own, measure.detection)
        values = (column if measure.levels is None else column.cat.codes).to_numpy(float)[:, None]
        self.below, self.above = (values <= self.lowest)[:, 0], (values >= self.highest)[:, 0]
        self.values = np.clip(values, self.lowest, self.highest)

    def _law(self, coefficients: Array) -> Any:
        return self.measure.family.law(self.trials, *self._arguments(coefficients))

    def _arguments(self, coefficients: Array) -> Array:
        """Return the family's, as (argument, row, state)."""
        found = self.measure.arguments(coefficients[None], self.matrix)
        return np.concatenate(np.broadcast_arrays(*found))

    def _undetected(self, arguments: Array) -> tuple[Array, Array]:
        """Return the log probabilities of the rows that lie beyond a limit, and their slopes."""
        family, beyond = self.measure.family, self.below | self.above
        # Distribution functions take no complex numbers, so these are differences, in one call.
        steps = _STEP * np.append(self.measure.spread, np.ones(len(arguments) - 1))
        moves = np.multiply.outer(np.diag(steps), [-2, -1, 0, 1, 2])[..., None, None]
        law = family.law(self.trials[beyond], *arguments[:, None, None, beyond] + moves)
        limits, below = self.values[beyond], self.below[beyond, None]
        under = law.cdf(limits) if below.any() else 0.0
        over = 0.0 if below.all() else law.sf(limits - family.discrete)
        a, b, logs, c, d = np.log(np.where(below, under, over)).swapaxes(0, 1)
        return logs[0], (a - d + 8 * (c - b)) / (12 * steps[:, None, None])

    def log_densities(self, coefficients: Array) -> tuple[Array, Array]:
        """Return (row, state), and its derivatives by each of the family's arguments."""
        measure, beyond = self.measure, self.below | self.above
        arguments = [own[0] for own in measure.arguments(coefficients[None], self.matrix)]

        def moved(j: int) -> list[Array]:
            return [own + 1j * _IMAGINARY if i == j else own for i, own in enumerate(arguments)]

        with np.errstate(all="ignore"):
            given, places = (self.values, self.trials), range(len(arguments))
            found = np.array([measure.family.log_density(*given, *moved(j)) for j in places])
            logs, slopes = found[0].real.copy(), found.imag / _IMAGINARY
            if beyond.any():
                logs[beyond], slopes[:, beyond] = self._undetected(self._arguments(coefficients))
        usable = np.isfinite(logs) & np.isfinite(slopes).all(axis=0)
        return np.where(usable, logs, -np.inf), np.where(usable, slopes, 0.0)

    def scores(self, slopes: Array) -> Array:
        """Return (row, own coefficient), given those derivatives times each state's probability."""
        measure = self.measure
        predictor, column, coefficient = measure.design.wiring.T
        state, level = np.divmod(predictor, measure.width)
        serves = np.eye(len(measure.design.parameters.names))[coefficient]
        own = slopes[level, :, state].T * self.matrix[:, column] @ serves
        return np.hstack([own, *slopes[measure.width :]])

    def tails(self, coefficients: Array) -> Array:
        """Return (2, row, state): the probability of less than each value, and of no more."""
        law, values = self._law(coefficients), self.values
        under = law.cdf(values - self.measure.family.discrete)
        return np.array(
            [
                np.where(self.below[:, None], 0.0, under),
                np.where(self.above[:, None], 1.0, law.cdf(values)),
            ]
        )

    def draw(self, coefficients: Array, states: Array, rng: np.random.Generator) -> Array:
        """Draw a value for each row, given its place among the living states."""
        shape = len(self.rows), len(self.measure.states)
        each = np.reshape(self._law(coefficients).rvs(random_state=rng), shape)
        own = np.take_along_axis(each, states[:, None], axis=1)
        return np.clip(own, self.lowest, self.highest)[:, 0]
