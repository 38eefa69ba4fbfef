"""A likelihood as a sum over shards, to which only coefficients go, and from which sums return."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from msmbayes._types import Array
from msmbayes._workers import Shared, Workers
from msmbayes.data.shards.panel import needs_all_rows
from msmbayes.data.survey import Survey
from msmbayes.inference.protocol import Evaluation, add_up, gradients, grid_of
from msmbayes.latent.adaptation import Adaptation
from msmbayes.latent.groups import Grouped
from msmbayes.latent.members import At, Sums
from msmbayes.latent.wrapper import Wrapper
from msmbayes.specs.shards.rows import OnShard, Recipe, on_shard
from msmbayes.specs.shards.survey import ShardedSurvey


def _method(shard: OnShard, name: str, *arguments: Any) -> Any:
    return getattr(shard.likelihood, name)(*arguments)


def _gradients(shard: OnShard, coefficients: Array) -> Array:
    return gradients(shard.likelihood, coefficients)


def _values(shard: OnShard, coefficients: Array, effects: Array | None) -> Array:
    def one(i: int) -> float:
        own = shard.likelihood
        own = own if effects is None else shard.members.given(own, effects[i])
        return own.subject_values(coefficients[i]).sum()

    return np.array([one(i) for i in range(len(coefficients))])


def _of_scores(shard: OnShard, at: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    likelihood, units = shard.likelihood, shard.rows.units(shard.binding.clustered)
    if shard.members is None:
        scores = np.vstack(list(likelihood.subject_scores(at)))
    else:
        scores = shard.members.scores(likelihood, *at)
    return function(scores, likelihood.survey.weights, units, *arguments)


def _refuse(*_: Any) -> Any:
    raise needs_all_rows()


class Sharded(Wrapper):
    """As much of `inference.protocol.Likelihood` as scoring and the Laplace approximation need.

    Its one part is the likelihood of some subjects in memory, which answers for the grid.
    """

    survey: ShardedSurvey
    subject_scores = reweighted = compiled = finer = _refuse

    def __init__(
        self, local: Any, workers: Workers, binding: Shared, survey: ShardedSurvey
    ) -> None:
        self.parts, self.survey, self.memory = [local], survey, {}
        self.workers, self._binding, self.recipe = workers, binding, Recipe()

    def each(self, function: Callable[..., Any], *arguments: Any, passes: int = 1) -> Iterator[Any]:
        """Yield a function of each shard that has subjects."""
        given = self.recipe, function, *arguments
        results = self.workers.map(on_shard, self._binding, *given, passes=passes)
        return (found for found, _ in results if found is not None)

    def following(self, **changes: Any) -> Self:
        """Return the likelihood of another recipe."""
        return self.but(recipe=self.recipe._replace(**changes))

    def _through(self, change: Callable[[Any], Any]) -> Self | None:
        other = super()._through(change)
        return other and other.following(halvings=self.recipe.halvings + 1)

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        return add_up(self.each(_method, "evaluate", coefficients, information))

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients, in one pass."""
        return reduce(np.add, self.each(_gradients, coefficients, passes=len(coefficients)))

    @property
    def has_curvature(self) -> bool:
        """Whether the model knows a quick way to its Hessian."""
        return getattr(self.parts[0], "has_curvature", False)

    def curvature(self, coefficients: Array) -> Array:
        """Return minus the Hessian."""
        return reduce(np.add, self.each(_method, "curvature", coefficients))

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""
        if grid_of(self.parts[0]).refined is None:
            return 0.0
        return sum(self.each(_method, "missed_hazard", coefficients))

    def totals(self, coefficients: Array, effects: Array | None = None) -> Array:
        """Return the log-likelihood at each row, given any group effects, in one pass."""
        return reduce(np.add, self.each(_values, coefficients, effects, passes=len(coefficients)))

    def subject_values(self, coefficients: Array) -> Array:
        """Return the total, as if it were one subject's."""
        return self.totals(coefficients[None])

    def score_variance(self, at: Any) -> Array:
        """Estimate the variance of the score."""
        return self.survey.score_variance(partial(self.each, _of_scores, at))

    def score_roots(self, at: Any) -> tuple[Array, Survey]:
        """Return rows whose outer products add up to each cluster's M, and their design."""
        return self.survey.score_roots(partial(self.each, _of_scores, at))


def _distances(shard: OnShard, recipe: Recipe, coefficients: Array) -> Array:
    other: Any = shard.binding.likelihood(shard.rows, recipe)
    return shard.likelihood.distances(other[0], coefficients)


def _entry_chance(shard: OnShard) -> float:
    return shard.likelihood.entry_chance


class ShardedMixture(Sharded, Adaptation):
    """Every shard has the same number of nodes, placed at the same coefficients."""

    def __init__(self, local: Any, *others: Any) -> None:
        Sharded.__init__(self, local, *others)
        Adaptation.__init__(self, local.dimensions)
        self.latent = local.latent

    def placed(self, coefficients: Array) -> Self:
        """Return the likelihood with its nodes on the posteriors at these coefficients."""
        found = self.following(placed=(self.recipe.halvings, coefficients, self.recipe.effects))
        if self.parts[0].entering is not None:
            found.entry_chance = float(np.median(list(found.each(_entry_chance))))
        return found.but(_checked=None, _moves=0)

    def distances(self, other: Self, coefficients: Array) -> Array:
        """Add up over subjects how far another's nodes lie from these, squared, in each class."""
        if self.recipe.placed is None:
            return np.array([np.inf])
        return reduce(np.add, self.each(_distances, other.recipe, coefficients))

    def with_rungs(self, rungs: tuple[int, ...]) -> Self:
        """Return the likelihood with other numbers of nodes."""
        return super().with_rungs(rungs).following(rungs=rungs)


def _members(shard: OnShard, name: str, *arguments: Any) -> Any:
    return getattr(shard.members, name)(shard.likelihood, *arguments)


def _within(shard: OnShard) -> tuple[Array, Array]:
    return shard.members.within(shard.rows.clusters)


class _ShardedMembers:
    """Does what `Members` does, by adding up over the shards."""

    def _added(self, name: str, inner: Sharded, *arguments: Any) -> Any:
        each = inner.each(_members, name, *arguments)
        return reduce(lambda a, b: tuple(map(np.add, a, b)), each)

    def within(self, inner: Sharded) -> tuple[Array, Array]:
        return reduce(
            lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])), inner.each(_within)
        )

    def given(self, inner: Sharded, effects: Array) -> Sharded:
        return inner.following(effects=effects)

    def look(self, _: Sharded, at: At) -> At:
        return at

    def sums(self, inner: Sharded, at: At) -> Sums:
        return Sums(*self._added("sums", inner, at))

    def bends(self, *given: Any) -> Any:
        return self._added("bends", *given)

    def pulls(self, *given: Any) -> Any:
        return self._added("pulls", *given)

    def products(self, inner: Sharded, *given: Any) -> Array:
        return reduce(np.add, inner.each(_members, "products", *given))

    def values(self, inner: Sharded, at: At) -> Array:
        return inner.totals(at.coefficients[None], at.effects[None])


class ShardedGroups(Grouped):
    """The effects are solved for here, from each shard's sums by group."""

    subject_scores = reweighted = compiled = resampled = _refuse  # type: ignore[assignment]

    def __init__(self, inner: ShardedMixture) -> None:
        super().__init__(inner, _ShardedMembers(), inner)  # type: ignore[arg-type]

    def totals(self, coefficients: Array, effects: Array | None) -> Array:
        """Return the log-likelihood at each row, given the effects."""
        return self.parts[0].totals(coefficients, effects)

    def score_variance(self, coefficients: Array) -> Array:
        """Estimate the variance of the score."""
        return self.parts[0].score_variance(self.scored_at(coefficients)) + self.between

    def score_roots(self, coefficients: Array) -> tuple[Array, Survey]:
        """Return rows whose outer products add up to each cluster's M, and their design."""
        return self.parts[0].score_roots(self.scored_at(coefficients))


def sharded(local: Any, *others: Any) -> Any:
    """Return the sum over shards of a likelihood like this one."""
    if isinstance(local, Grouped):
        return ShardedGroups(ShardedMixture(local.inner, *others))
    return (ShardedMixture if isinstance(local, Adaptation) else Sharded)(local, *others)
