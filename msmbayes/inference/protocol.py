"""What a model must supply to be fitted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import pandas as pd

from msmbayes._types import Array
from msmbayes.terms.parameters import Parameters


class Evaluation(NamedTuple):
    """A log-likelihood, its gradient, and M: the sum of the outer products of independent scores."""

    value: float
    gradient: Array
    information: Array | None


class Compiled(NamedTuple):
    """A function that numba can compile, and the data of each call whose results add up.

    ``function(coefficients, *arrays)`` returns the value, as an array, and its gradient.
    """

    function: Callable[..., tuple[Any, Array]]
    calls: Sequence[Sequence[Array]]


class Likelihood(Protocol):
    """A log-likelihood as a function of the coefficients."""

    subjects: pd.Index

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total, −∞ where it cannot be computed, with its gradient, and M on request."""

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's log-likelihood."""

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's score, as rows, a run of subjects at a time."""

    def compiled(self) -> Compiled:
        """Return the same computation in the form that the Op takes."""

    @property
    def refined(self) -> "Likelihood | None":
        """A closer approximation to the smooth model, or None if none is wanted."""

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""


@dataclass(frozen=True)
class Problem:
    """A likelihood with its parameters, and crude values of the intercepts."""

    likelihood: Likelihood
    parameters: Parameters
    starts: Array  # one for each intercept
    prior_centres: Array  # the same, but pooled, so that a prior leans little on the data
