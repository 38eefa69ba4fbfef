"""Beliefs and outside evidence: terms of the log posterior that depend on predictions.

Each is about a *link*: the logarithm of a rate, a mean stay or a ratio, or the log odds of a
probability. Evidence is binomial. A belief is a density for its link, divided by a normal that
resembles what the other priors imply for it, so that it replaces them and does not add to them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtri

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.objective import Penalty
from msmbayes.inference.prior_draws import prior_draws
from msmbayes.inference.priors import Priors
from msmbayes.inference.statements import (
    MOVED,
    NEXT,
    Belief,
    Evidence,
    Question,
    question_of,
    spread_of,
)
from msmbayes.inference.warps import softplus
from msmbayes.terms.parameters import Coordinates

_STEP = 1e-5
# The share of a statement's own SD by which a shortcut may miss its link.
_TOLERANCE = 0.03
# Draws of the other priors that put a link further than this from a belief say nothing of it.
_FAR = 10.0


class Target(NamedTuple):
    """Some links, as a prediction gives them and, if there is one, by a quick formula."""

    exact: Callable[[Array], Array]  # from rows of coordinates to (row, link)
    quick: Callable[..., Any] | None  # from coefficients, for arrays or PyTensor's variables


#: Makes the target of some named questions of one kind, given coordinates and typical values.
Targets = Callable[[Mapping[str, Question], Coordinates, Array], Target]


def read_evidence(given: Any) -> dict[str, Evidence]:
    """Check ``evidence=``, and name each piece."""
    given = [] if given is None else [given] if isinstance(given, Evidence) else given
    if isinstance(given, list | tuple):
        given = {f"evidence {i}": own for i, own in enumerate(given, 1)}
    if not isinstance(given, Mapping) or not all(isinstance(v, Evidence) for v in given.values()):
        raise ModelError(
            "evidence must be a list of mb.Evidence(...), or a mapping from names to them. A "
            "Belief goes in priors=."
        )
    return {str(name): own for name, own in given.items()}


def _shape(belief: Belief) -> Array:
    """Return the median, and a, b and w such that a x + b (√(x² + w²) − w) is standard normal."""
    (middle, below, above), reach = spread_of(belief), ndtri(0.5 + belief.level / 2)
    limits, width = reach * np.array([-below, above]), reach * (below + above) / 4
    columns = np.column_stack([limits, np.hypot(limits, width) - width])
    return np.array([middle, *np.linalg.solve(columns, [-reach, reach]), width])


@dataclass(frozen=True)
class Outside:
    """All the statements: the beliefs, and then the evidence."""

    statements: dict[str, Belief | Evidence]
    coordinates: Coordinates
    targets: Sequence[Target]
    shapes: Array  # (4, belief)
    counts: Array  # (2, evidence) n and r
    centre: Array  # of the beliefs' links under the other priors
    root: Array  # of their precision there

    @classmethod
    def of(cls, priors: Priors, evidence: Any, build: Targets | None, start: Array) -> Self | None:
        """Prepare the statements, if there are any."""
        beliefs, counted = priors.beliefs, read_evidence(evidence)
        if not beliefs and not counted:
            return None
        if twice := [name for name in counted if name in priors.table().index]:
            raise ModelError(f"{listed(twice)} names both evidence and a prior. Rename one.")
        assert build is not None
        groups: list[Mapping[str, Any]] = [{name: own} for name, own in beliefs.items()]
        targets = [
            build({name: question_of(own) for name, own in each.items()}, priors.coordinates, start)
            for each in groups + [counted] * bool(counted)
        ]
        shapes = np.reshape([_shape(own) for own in beliefs.values()], (-1, 4)).T
        counts = np.reshape([(own.n, own.r) for own in counted.values()], (-1, 2)).T * 1.0
        statements: dict[str, Belief | Evidence] = {**beliefs, **counted}
        found = cls(statements, priors.coordinates, targets, shapes, counts, shapes[0], np.empty(0))
        return found._in_place_of(priors) if beliefs else found

    def _in_place_of(self, priors: Priors) -> Self:
        """Measure what the other priors say of the beliefs' links."""
        names, alone = list(priors.beliefs), replace(self, targets=self.targets[: len(self.centre)])
        links = alone.links(prior_draws(priors, 2000, np.random.default_rng(0)))
        near = np.abs(links - self.shapes[0]) < _FAR
        if near.all(axis=1).sum() < 20 * len(names):
            raise ModelError(
                f"The other priors all but rule out {quoted(names[near.sum(axis=0).argmin()])}. "
                "Check that it is in the unit of the time column, or widen them."
            )
        links = links[near.all(axis=1)]
        covariance = np.atleast_2d(np.cov(links.T))
        widest = np.array([spread_of(own)[1:].max() for own in priors.beliefs.values()])
        values, vectors = np.linalg.eigh(covariance / np.outer(widest, widest))
        if values[0] < 1.2:
            own = [names[i] for i in np.flatnonzero(np.abs(vectors[:, 0]) > 0.3)]
            raise ModelError(
                f"The beliefs {listed(own)} are about much the same thing in this model, so they "
                "cannot all hold as stated. Keep one of them."
                if own[1:]
                else f"The belief {listed(own)} is as vague as the other priors already are, or "
                "fixed= decides it. Narrow it, leave it out, or widen those priors."
            )
        root = np.linalg.cholesky(np.linalg.inv(covariance))
        return replace(self, centre=links.mean(axis=0), root=root)

    def links(self, z: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        """Return each statement's link: for rows of coordinates, or a variable if all are quick."""
        if xp is np and len(z) > 250:  # a formula's work takes far more room than its result
            return np.vstack([self.links(part) for part in np.array_split(z, -(-len(z) // 250))])
        with np.errstate(all="ignore"):
            at = self.coordinates.coefficients(z, xp, wrap)
            found = [own.quick(at, xp, wrap) if own.quick else own.exact(z) for own in self.targets]
        return xp.concatenate(found, axis=-1)

    def values(self, z: Array) -> Array:
        """Return the quantities themselves."""
        shares = [question_of(own).kind in (NEXT, MOVED) for own in self.statements.values()]
        with np.errstate(over="ignore"):
            return np.where(shares, expit(links := self.links(z)), np.exp(links))

    def terms(self, links: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        """Return each belief's log density, and each count's log-likelihood."""
        count, found = len(self.centre), []
        if count:
            middle, slope, bend, width = map(wrap, self.shapes)
            gap = links[..., :count] - middle
            arc = xp.sqrt(gap**2 + width**2)
            found.append(
                xp.log(slope + bend * gap / arc) - (slope * gap + bend * (arc - width)) ** 2 / 2
            )
        if self.counts.size:
            n, r = map(wrap, self.counts)
            found.append(r * links[..., count:] - n * softplus(links[..., count:], xp))
        return xp.concatenate(found, axis=-1)

    def log_density(self, z: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        """Return what the statements add to the log posterior."""
        links, count = self.links(z, xp, wrap), len(self.centre)
        with np.errstate(all="ignore"):
            total = self.terms(links, xp, wrap).sum(axis=-1)
            if count:
                scores = (links[..., :count] - wrap(self.centre)) @ wrap(self.root)
                total = total + (scores**2).sum(axis=-1) / 2
        return np.where(np.isfinite(total), total, -np.inf) if xp is np else total

    @property
    def quick(self) -> bool:
        """Whether every link has a formula."""
        return all(own.quick for own in self.targets)

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        """Return `log_density` at one point, and its gradient by differences."""
        value, slopes = _differences(self.log_density, z)
        return (value, slopes) if np.isfinite(slopes).all() else (-np.inf, 0 * z)

    def stand_in(self, z: Array) -> Penalty | None:
        """Return a normal that resembles the statements near a point; None if they rule it out."""
        links, slopes = _differences(self.links, z)
        if not np.isfinite(slopes).all():
            return None
        (n, r), count = self.counts, len(self.centre)
        shares = expit(links[count:]).clip(1e-12, 1 - 1e-12)
        # A step of Newton's method for the binomial, kept short while it is far off.
        steps = np.clip((r / n - shares) / (shares * (1 - shares)), -1, 1)
        roots = np.append(self.shapes[1], np.sqrt(n * shares * (1 - shares)))
        gaps = np.append(self.shapes[0] - links[:count], steps)
        return Penalty(roots[:, None] * slopes.T, roots * (gaps + z @ slopes))

    def checked(self, z: Array) -> Self:
        """Give up any formula that misses the prediction at these draws; itself, if none does."""
        (n, r), targets = self.counts, list(self.targets)
        sds = np.append(1 / self.shapes[1], np.sqrt(1 / (r + 0.5) + 1 / (n - r + 0.5)))
        for i, own in enumerate(targets):
            if own.quick:
                with np.errstate(all="ignore"):
                    gaps = np.abs(own.quick(self.coordinates.coefficients(z)) - own.exact(z))
                # A prediction gives up on a very long stay and calls it infinite, which is no miss.
                typical = np.quantile(np.nan_to_num(gaps, posinf=0.0), 0.9, axis=0)
                if (typical > _TOLERANCE * sds[i : i + gaps.shape[1]]).any():
                    targets[i] = own._replace(quick=None)
        return self if targets == list(self.targets) else replace(self, targets=targets)


def _differences(function: Callable[[Array], Array], z: Array) -> tuple[Any, Array]:
    """Return a function of rows at a point, and its derivative by each coordinate (rows)."""
    found = function(z + _STEP * np.eye(len(z) + 1, len(z), -1))
    with np.errstate(invalid="ignore"):
        return found[0], (found[1:] - found[0]) / _STEP
