"""What a model must supply to be fitted.

`Likelihood` is all that fitting needs. The other protocols are for the models that have more to
offer, and the functions below them give the plain answer for those that do not.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.inference.effects import GroupEffects, Quadratic
from msmbayes.inference.labels import Labels
from msmbayes.terms.parameters import Coordinates, Parameters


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
    """A kernel, or a function that calls one, and the other arguments of calls that add up.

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


class Standing(NamedTuple):
    """Where a fit stands."""

    free: Array  # marks the coefficients that it estimates
    covariance: Array | None  # theirs, once it is near a maximum


def free_coefficients(coordinates: Coordinates, z: Array) -> Array:
    """Mark the coefficients that any coordinate moves."""
    return np.asarray(coordinates.coefficients.jacobian(z).any(axis=0))


class Adaptive(Protocol):
    """A likelihood that is tuned to the coefficients near which it is used."""

    rough: bool  # whether it is worth only a step or two before it is tuned again

    @property
    def stranded(self) -> bool:
        """Whether it was tuned so far out that a climb must be running off."""

    def adapted(self, coefficients: Array, standing: Standing | None) -> Likelihood | None:
        """Tune it a step further; None if that would change nothing that matters."""

    def doubts(self) -> list[str]:
        """Warn if it could not be tuned well."""


class Grouping(Protocol):
    """A likelihood with group effects, which it solves for. Only NUTS sees them, in `compiled`."""

    between: Array  # the variance of the score that subjects' own scores do not show
    blocks: Array  # numbers the independent sets of subjects

    def effects(self, coefficients: Array, covariance: Array) -> tuple[GroupEffects, float]:
        """Describe the effects at a maximum; also return what its value still lacks."""

    def quadratic(self, coefficients: Array) -> Quadratic:
        """Approximate the likelihood of each effect."""

    def given(self, effects: Array) -> Likelihood:
        """Return the likelihood at these effects."""

    def block_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield subjects' scores that add up to those of the blocks."""

    def resampled(self) -> Survey:
        """Return the design by which the bootstrap draws whole groups."""


class Order(Protocol):
    """An order in which hidden states are to be reported."""

    @property
    def stated(self) -> bool:
        """Whether it comes before the height of a maximum."""

    def holds(self, coefficients: Array) -> bool:
        """Tell whether the states are in order."""

    def rearranged(self, coefficients: Array, params: Array) -> dict[int, float]:
        """Return parameters from which to start again, with the states in order."""


#: A likelihood that has been tuned this often is going round in circles.
MAX_ADAPTATIONS = 60

_EXACT = SimpleNamespace(level=0, max_halvings=0, refined=None, missed_hazard=lambda _: 0.0)


def grid_of(likelihood: Likelihood) -> Refinable:
    """Return a likelihood as one that can be refined; any other is exact."""
    return cast(Refinable, likelihood if hasattr(likelihood, "max_halvings") else _EXACT)


def groups_of(likelihood: Likelihood) -> Grouping | None:
    """Return a likelihood as one with group effects, if it is."""
    return cast(Grouping, likelihood) if hasattr(likelihood, "resampled") else None


def closer(likelihood: Likelihood) -> Likelihood | None:
    """Refine all that a likelihood approximates automatically; None if there is nothing."""
    return likelihood.closer() if hasattr(likelihood, "closer") else grid_of(likelihood).refined


def adapted(likelihood: Likelihood, coefficients: Array, standing: Standing | None = None) -> Any:
    """Tune a likelihood a step further; None if it needs none."""
    return likelihood.adapted(coefficients, standing) if hasattr(likelihood, "adapted") else None


def tuned(likelihood: Likelihood, coefficients: Array) -> Likelihood:
    """Tune a likelihood to given coefficients, and impute whatever it imputes."""
    for _ in range(MAX_ADAPTATIONS):
        if (other := adapted(likelihood, coefficients)) is None:
            break
        likelihood = other
    return reimputed(likelihood, coefficients) or likelihood


def reimputed(likelihood: Likelihood, coefficients: Array) -> Likelihood | None:
    """Impute again whatever a likelihood imputes; None if that changes nothing."""
    return likelihood.reimputed(coefficients) if hasattr(likelihood, "reimputed") else None


def gradients(likelihood: Likelihood, coefficients: Array) -> Array:
    """Return the gradient at each row of coefficients, in one pass if the likelihood can."""
    if hasattr(likelihood, "gradients"):
        return likelihood.gradients(coefficients)
    return np.array([likelihood.evaluate(row).gradient for row in coefficients])


def halved(likelihood: Likelihood, times: int) -> Likelihood:
    """Halve the grid this many times, or as often as it can be."""
    for _ in range(times):
        likelihood = grid_of(likelihood).refined or likelihood
    return likelihood


def score_variance(likelihood: Likelihood, coefficients: Array) -> Array:
    """Estimate the variance of the score from its spread over subjects, or over clusters."""
    if hasattr(likelihood, "score_variance"):
        return likelihood.score_variance(coefficients)
    blocks: Iterable[Array] = likelihood.subject_scores(coefficients)
    if likelihood.survey.grouped:
        blocks = [likelihood.survey.spread(np.vstack(list(blocks)))]
    between: Any = groups.between if (groups := groups_of(likelihood)) else 0.0
    return sum((block.T @ block for block in blocks), between)


def score_roots(likelihood: Likelihood, coefficients: Array) -> tuple[Array, Survey]:
    """Return rows whose outer products add up to each cluster's M, and the design of those rows."""
    if hasattr(likelihood, "score_roots"):
        return likelihood.score_roots(coefficients)
    survey, scores = likelihood.survey, np.vstack(list(likelihood.subject_scores(coefficients)))
    return scores / np.sqrt(np.where(survey.weights > 0, survey.weights, 1.0))[:, None], survey


@dataclass(frozen=True)
class Problem:
    """A likelihood with its parameters, crude values of the intercepts, and its subjects."""

    likelihood: Likelihood
    parameters: Parameters
    starts: Array  # one for each intercept
    prior_centres: Array  # the same, but pooled, so that a prior leans little on the data
    subjects: pd.Index
    guesses: Mapping[int, float] = field(default_factory=dict)  # of those that cannot start at zero
    labels: Labels = field(default_factory=Labels)
    scattered: Sequence[int] = ()  # those of any classes, whose likelihood has several maxima
    #: Words warnings, given the parameters and the names of the free ones.
    doubts: Sequence[Callable[[Array, Collection[str]], list[str]]] = ()
    alternatives: Sequence[Array] = ()  # other values of the intercepts that are worth a start
    order: Order | None = None
    effects: Sequence[str] = ()  # the name of each group effect
    #: The likelihood of the subjects whose lots, which are uniform on 0 to 1, lie in a range.
    sample: Callable[[float, float], Likelihood] | None = None

    def start(
        self, coordinates: Coordinates, given: Mapping[int, float], intercepts: Array | None = None
    ) -> Array:
        """Return the coordinates from which to start, with these values."""
        guesses = {i: value for i, value in self.guesses.items() if i not in coordinates.fixed}
        return coordinates.start(
            self.starts if intercepts is None else intercepts, guesses | dict(given)
        )

    def describe(self, likelihood: Likelihood, coordinates: Coordinates, z: Array) -> list[str]:
        """Warn of whatever is doubtful about any latent values or outcomes."""
        own = [
            m
            for doubts in self.doubts
            for m in doubts(coordinates.parameters(z), coordinates.names)
        ]
        return own + (likelihood.doubts() if hasattr(likelihood, "doubts") else [])
