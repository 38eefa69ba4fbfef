"""A likelihood with priors, made ready for NUTS or for the Laplace approximation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import xarray as xr

from msmbayes._threads import spread, using_cores
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.labels import Labels
from msmbayes.inference.objective import Penalty
from msmbayes.inference.outside import Outside, Targets
from msmbayes.inference.penalised import Search, climb, default_starts
from msmbayes.inference.priors import Priors, build_priors
from msmbayes.inference.protocol import (
    Likelihood,
    Problem,
    closer,
    grid_of,
    groups_of,
    reimputed,
)
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.standard import Standard, Unknowns
from msmbayes.terms.parameters import GROUP

# If a finer grid changes the log-likelihood by a constant give or take this, across draws, it
# cannot move any posterior mean by more than this many posterior SDs.
_GRID_TOLERANCE = 0.1
_LINEARISATIONS = 25
_BATCH = 25


@dataclass(frozen=True)
class Context:
    """What a model offers a Bayesian fit, beyond its `Problem`."""

    targets: Targets | None = None
    observed: xr.Dataset = field(default_factory=xr.Dataset)


@dataclass(frozen=True)
class Posterior:
    """A likelihood and priors, with the mode and the change of variables that a sampler needs."""

    likelihood: Likelihood
    priors: Priors
    mode: Mode
    standard: Standard
    labels: Labels
    effects: Sequence[str] = ()  # the names of any group effects
    outside: Outside | None = None

    @classmethod
    def prepare(
        cls,
        problem: Problem,
        priors: Any = None,
        init: Any = None,
        fixed: Any = None,
        equal: Any = None,
        evidence: Any = None,
        targets: Targets | None = None,
    ) -> Self:
        """Find the mode under normal stand-ins for the priors, which always exists, and a grid."""
        table = problem.parameters
        chosen = build_priors(problem, priors, *table.constraints(fixed, equal))
        coordinates = chosen.coordinates
        if not len(coordinates):
            raise ModelError("Every parameter is fixed, so there is nothing to sample.")
        plain = coordinates.start(problem.starts, {})
        if reimputed(problem.likelihood, coordinates.coefficients(plain)):
            raise ModelError(
                "An imputation has no posterior. For NUTS, use left_censoring='integrate'."
            )
        criterion = Criterion("reml", coordinates.splines, chosen.hyperprior)
        start = problem.start(coordinates, given := table.read(init, "init"))
        outside = Outside.of(chosen, evidence, targets, start)
        # A prior that leans to one side tells the classes, or a frailty's signs, apart.
        sided = [p.name for p in chosen.components if abs(p.mean) > 0.2 * p.sd]
        labels = problem.labels.within(coordinates, start, sided)
        ordered = labels.within(coordinates, start, [table.names[i] for i in given], signs=False)
        search = Search(coordinates, start, criterion if chosen.scales else [], prior=chosen.normal)
        search.labels, search.scattered, search.problem = ordered, problem.scattered, problem
        # Any warning of the grid is dropped, since the draws are checked instead.
        mode = climb(search, problem.likelihood, default_starts(problem, coordinates, init))[0]
        mode = mode if outside is None else _informed(mode, search, outside)
        groups = groups_of(likelihood := mode.objective.likelihood)
        quadratic = groups.quadratic(coordinates.coefficients(mode.z)) if groups else None
        mirrored = {name for own in labels.maps if not own.swaps for name in own.names}
        standard = Standard.around(mode, chosen, quadratic, mirrored)
        posterior = cls(likelihood, chosen, mode, standard, labels, problem.effects, outside)

        # The grid must serve the rougher curves around the mode too.
        z = posterior.nearby(12)
        for _ in range(grid_of(problem.likelihood).max_halvings // 2):
            errors = posterior.grid_errors(z)
            if np.median(np.abs(errors - np.median(errors))) <= _GRID_TOLERANCE / 4:
                break
            posterior = posterior.refined()
        return replace(posterior, outside=outside and outside.checked(z))

    def nearby(self, count: int) -> Array:
        """Return coordinates that are scattered much as draws will be."""
        return self.standard(np.random.default_rng(0).normal(size=(count, self.standard.size))).z

    def refined(self) -> Self:
        """Return the posterior on the next finer grid."""
        return replace(self, likelihood=closer(self.likelihood) or self.likelihood)

    def grid_errors(self, z: Array) -> Array:
        """Return what a finer grid adds to the log-likelihood at each of these draws."""
        if (finer := closer(coarse := self.likelihood)) is None:
            return np.zeros(len(z))
        draws = self.priors.coordinates.coefficients(z)
        with np.errstate(invalid="ignore"):
            errors = [finer.subject_values(c).sum() - coarse.subject_values(c).sum() for c in draws]
        return np.nan_to_num(errors, nan=0.0, posinf=1e6, neginf=-1e6)

    def grid_shift(self, z: Array) -> float:
        """Return how many SDs a finer grid could move a posterior mean; zero if negligible."""
        errors = self.grid_errors(_thinned(z, 50))
        settled = errors.std() <= _GRID_TOLERANCE and abs(errors.mean()) <= 0.25
        return 0.0 if settled else max(float(errors.std()), 1e-3)

    def improved(self, z: Array, refine: bool) -> Self | None:
        """Drop any formula that these draws expose, and ``refine``; None if nothing changes."""
        outside = self.outside and self.outside.checked(_thinned(z, 200))
        found = self if outside is self.outside else replace(self, outside=outside)
        return found.refined() if refine else None if found is self else found

    def start(self, rng: np.random.Generator) -> Array:
        """Scatter a chain's start about the mode, but not onto a cliff that the normal misses."""
        floor = self.mode.at.value - 2 * len(self.mode.z) - 10
        for reach in np.append(np.ones(20), 0.5 ** np.arange(1, 11)):
            found = self.standard(u := reach * rng.normal(size=self.standard.size))
            stated = self.outside.log_density(found.z[None])[0] if self.outside else 0.0
            if np.isfinite(found.log_density + stated) and (
                self.mode.objective.evaluate(found.z).value > floor
            ):
                break
        return u

    def unknowns(self, u: Array) -> Unknowns:
        """Map draws (…, variable), in the labelling of the mode, as rows."""
        found = self.standard(u.reshape(-1, u.shape[-1]))
        return found._replace(z=self.relabelled(found.z))

    def relabelled(self, z: Array) -> Array:
        """Give rows of draws the labelling of the mode, and positive SDs."""
        coordinates = self.priors.coordinates
        z = self.labels.nearest(coordinates, z, self.mode.z)
        return np.where(coordinates.kinds == GROUP, np.abs(z), z)

    def subject_values(self, z: Array, effects: Array | None) -> Array:
        """Return each subject's log-likelihood at each row, given any group effects."""
        coefficients, groups = self.priors.coordinates.coefficients(z), groups_of(self.likelihood)
        if hasattr(self.likelihood, "totals"):  # shards return only sums
            return self.likelihood.totals(coefficients, effects)[:, None]

        def one(i: int) -> Array:
            own = groups.given(effects[i]) if groups and effects is not None else self.likelihood
            return own.subject_values(coefficients[i])

        def some(batch: int) -> list[Array]:
            with using_cores(1):  # the batches have the cores
                return [one(i) for i in range(1, len(z))[batch * _BATCH :][:_BATCH]]

        # The first goes alone, and lays out whatever the likelihood keeps.
        return np.array([one(0), *chain(*spread(some, -(-len(z) // _BATCH)))])


def _thinned(z: Array, count: int) -> Array:
    return z[:: max(len(z) // count, 1)]


def _informed(mode: Mode, search: Search, outside: Outside) -> Mode:
    """Climb on with a normal stand-in for the statements, which is renewed at each maximum."""
    own = search.prior
    assert own is not None
    for attempt in range(_LINEARISATIONS):
        more = outside.stand_in(mode.z) or (None if attempt else outside.stand_in(search.start))
        if more is None:
            break
        both = Penalty(np.vstack([own.root, more.root]), np.append(own.target, more.target))
        before, again = mode.z, replace(search, start=mode.z, prior=both)
        mode = climb(again, mode.objective.likelihood, 1)[0]
        if (mode.z - before) @ (mode.information + mode.penalty.matrix) @ (mode.z - before) < 0.01:
            break
    return mode
