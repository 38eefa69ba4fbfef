"""What a model must supply to be fitted.

`Likelihood` is all that fitting needs. The other protocols are for the models that have more to
offer, and the functions below them give the plain answer for those that do not.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.terms.parameters import Parameters


class Evaluation(NamedTuple):
    """A log-likelihood, its gradient, and M: the summed outer products of independent scores."""

    value: float
    gradient: Array
    information: Array | None


def add_up(parts: Iterable[Evaluation]) -> Evaluation:
    """Add the evaluations of chunks, in order. If any is not finite, the total is −∞."""
    chunks = iter(parts)
    value, gradient, products = next(chunks)
    for part in chunks:
        if not math.isfinite(value):
            break
        value, gradient = value + part.value, gradient + part.gradient
        products = None if products is None else products + part.information
    if not math.isfinite(value):
        return Evaluation(-math.inf, np.zeros(len(gradient)), products)
    return Evaluation(value, gradient, products)


class Compiled(NamedTuple):
    """A compiled kernel, and the other arguments of each call whose results add up.

    The first two results of ``kernel(coefficients, *call)`` are the value and its gradient.
    """

    kernel: Callable[..., Any]
    calls: Sequence[Sequence[Any]]


class Likelihood(Protocol):
    """A log-likelihood as a function of the coefficients. It carries the survey's weights."""

    survey: Survey

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total, −∞ where it cannot be computed, with its gradient, and M on request."""

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's log-likelihood."""

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's score, as rows, a run of subjects at a time."""

    def reweighted(self, counts: Array) -> "Likelihood":
        """Return the likelihood with each subject counted this many times."""

    def compiled(self) -> Compiled:
        """Return the same computation in the form that the Op takes."""


class Refinable(Protocol):
    """A likelihood that approximates the smooth model, on a grid that can be halved."""

    level: int  # how often it has been
    max_halvings: int  # how often it can afford to be
    refined: Likelihood | None  # the next finer, or None if none is wanted

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""


class Curved(Protocol):
    """A likelihood that, if its ``has_curvature`` is true, knows a quick way to its Hessian."""

    def curvature(self, coefficients: Array) -> Array:
        """Return minus the Hessian."""


class Decodable(Protocol):
    """A likelihood in which the true state at each row can be inferred."""

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log P(true state, what is seen | the state before), as (row, from, to)."""


_EXACT = SimpleNamespace(level=0, max_halvings=0, refined=None, missed_hazard=lambda _: 0.0)


def grid_of(likelihood: Likelihood) -> Refinable:
    """Return a likelihood as one that can be refined; any other is exact."""
    return cast(Refinable, likelihood if hasattr(likelihood, "max_halvings") else _EXACT)


def reimputed(likelihood: Likelihood, coefficients: Array) -> Likelihood | None:
    """Impute again whatever a likelihood imputes; None if that changes nothing."""
    return likelihood.reimputed(coefficients) if hasattr(likelihood, "reimputed") else None


def gradients(likelihood: Likelihood, coefficients: Array) -> Array:
    """Return the gradient at each row of coefficients, in one pass if the likelihood can."""
    if hasattr(likelihood, "gradients"):
        return likelihood.gradients(coefficients)
    return np.array([likelihood.evaluate(row).gradient for row in coefficients])


@dataclass(frozen=True)
class Problem:
    """A likelihood with its parameters, crude values of the intercepts, and its subjects."""

    likelihood: Likelihood
    parameters: Parameters
    starts: Array  # one for each intercept
    prior_centres: Array  # the same, but pooled, so that a prior leans little on the data
    subjects: pd.Index
