"""What a model must supply to be fitted."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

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


class Curved(Protocol):
    """A likelihood that, if its ``has_curvature`` is true, knows a quick way to its Hessian."""

    def curvature(self, coefficients: Array) -> Array:
        """Return minus the Hessian."""


class Likelihood(Protocol):
    """A log-likelihood as a function of the coefficients.

    Scoring needs only ``survey``, ``max_halvings``, `evaluate`, `gradients`, `subject_scores`,
    `refined` and `updated`. Values and scores carry the survey weights.
    """

    subjects: pd.Index
    survey: Survey
    max_halvings: int  # how often it can afford to be refined

    @property
    def level(self) -> int:
        """How often it has been."""

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total, −∞ where it cannot be computed, with its gradient, and M on request."""

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients, in one pass through the data."""

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's score, as rows, a run of subjects at a time."""

    @property
    def refined(self) -> "Likelihood | None":
        """A closer approximation to the smooth model, or None if none is wanted."""

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's log-likelihood."""

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state)."""

    def row_matrices(self, coefficients: Array) -> Array:
        """Return log P(true state, what is seen | the state before), as (row, from, to)."""

    def compiled(self) -> Compiled:
        """Return the same computation in the form that the Op takes."""

    def overlooked(self, coefficients: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""

    def updated(self, coefficients: Array) -> "Likelihood | None":
        """Impute again whatever this likelihood imputes; None if that changes nothing."""

    def smoother(self) -> "Likelihood | None":
        """Return a closer approximation, even if none was wanted; None if this is exact."""

    def reweighted(self, counts: Array) -> "Likelihood":
        """Return the likelihood with each subject counted this many times."""

    def of(self, data: Any) -> "Likelihood":
        """Return the same likelihood for other intervals."""

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare; None if exact, and so comparable with any."""

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""


@dataclass(frozen=True)
class Problem:
    """A likelihood with its parameters, and crude values of the intercepts."""

    likelihood: Likelihood
    parameters: Parameters
    starts: Array  # one for each intercept
    prior_centres: Array  # the same, but pooled, so that a prior leans little on the data
