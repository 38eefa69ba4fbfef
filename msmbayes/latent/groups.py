"""The likelihood with group effects: the effects at their mode, and their SDs held by REML.

The effects never join the other coefficients, whose matrices are dense. For given coefficients
they are solved for, in units of their SDs, so fitting sees the profile of the penalised likelihood.
The SDs are held meanwhile; `Grouped.adapted` moves them between climbs. So that they get standard
errors like any parameter, the value falls away from them as the restricted likelihood does.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.errors import ModelError
from msmbayes.inference.arrow import Information, Inverse
from msmbayes.inference.effects import GroupEffects, Quadratic
from msmbayes.inference.protocol import Compiled, Evaluation, Standing
from msmbayes.latent import reml
from msmbayes.latent.members import At, Members, Sums
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.wrapper import Wrapper, finite

# What a Newton step for the effects may still promise, and how far it may move a log rate.
_TOLERANCE, _LONGEST = 1e-10, 1.5
# What that may be for each effect, while the SDs are far from settled.
_ROUGH = 0.002


class _Point(NamedTuple):
    """Effects over their SDs, the likelihood there, and the Newton step."""

    standard: Array
    at: At
    sums: Sums
    residual: Array
    step: Array


class _Curvature(NamedTuple):
    information: Information  # of the effects themselves
    cross: Array  # (effect, coefficient) the derivative of their scores
    inverse: Inverse  # of the penalised information, for the effects over their SDs
    log_determinant: float
    slopes: Array  # (effect, coefficient) how their mode moves, over their SDs


class _Anchor(NamedTuple):
    """The SDs, and a solution from which those for other coefficients start."""

    coefficients: Array
    scales: Array
    standard: Array
    curvature: _Curvature
    update: reml.Update


class Grouped(Wrapper):
    """Implements `inference.protocol.Likelihood` and `Grouping`, given subjects' groups.

    A subject's own value is conditional on the effects. The total is Laplace's approximation to
    the likelihood with the effects integrated out.
    """

    def __init__(self, inner: Any, members: Members, clusters: Any) -> None:
        self.parts, self.survey, self.members = [inner], inner.survey, members
        self.latent, self.layout = inner.latent, inner.latent.layout
        self._slots = np.array(list(self.latent.design.grouped))
        self._units = self.latent.design.parameters.units[self._slots]
        self._copies = np.ones(len(self.layout.terms))  # of each effect, in a resample
        self._anchor: _Anchor | None = None
        self.memory, self._tolerance = {}, _TOLERANCE
        low, high = members.within(clusters)
        self._contained = bool((low >= high).all())  # whether groups lie within clusters

    @property
    def inner(self) -> Mixture:
        """The likelihood at given effects."""
        return self.parts[0]

    @property
    def stranded(self) -> bool:
        """Whether next to nobody would live to enter."""
        return self.inner.stranded

    def _point(self, coefficients: Array, scales: Array, standard: Array) -> _Point:
        spread = scales[self.layout.terms]
        at = self.members.look(self.inner, At(coefficients, spread * standard))
        residual = spread * (sums := self.members.sums(self.inner, at)).slopes - standard
        return _Point(standard, at, sums, residual, 0 * residual)

    def _bend(self, scales: Array, point: _Point) -> _Curvature:
        blocks, border, cross = self.members.bends(self.inner, point.at)
        cross[:, self._slots] = 0.0
        return self._factorised(Information(blocks, border), cross, scales)

    def _factorised(self, information: Information, cross: Array, scales: Array) -> _Curvature:
        spread = scales[self.layout.terms]
        inverse, log_determinant = information.inverse(spread)
        slopes = inverse.times(spread[:, None] * cross)
        return _Curvature(information, cross, inverse, log_determinant, slopes)

    def _solve(self, coefficients: Array, scales: Array) -> _Point | None:
        """Find the effects' mode by Newton's method, with an old curvature while it serves."""
        anchor, standard, inverse = self._anchor, np.zeros(len(self._copies)), None
        longest = (_LONGEST / (scales * self._units))[self.layout.terms]
        if anchor is not None:
            moved = anchor.curvature.slopes @ (coefficients - anchor.coefficients)
            standard = anchor.standard + np.clip(moved, -2 * longest, 2 * longest)
            inverse = anchor.curvature.inverse
        best, height, promised = None, -np.inf, np.inf
        for _ in range(100):
            with np.errstate(invalid="ignore", over="ignore"):
                point = self._point(coefficients, scales, standard)
                value = point.sums.value - standard @ standard / 2
            if not (np.isfinite(value + point.residual.sum()) and value > height - 1e-6):
                if best is None and not standard.any():
                    break
                standard = 0 * standard if best is None else (standard + best.standard) / 2
                continue
            step = None if inverse is None else inverse.times(point.residual)
            if step is None or step @ point.residual > max(promised / 20, self._tolerance):
                inverse = self._bend(scales, point).inverse
                step = inverse.times(point.residual)
            best, height, promised = point._replace(step=step), value, float(step @ point.residual)
            if promised < self._tolerance:
                return best
            clipped = np.clip(step, -longest, longest)
            uphill = clipped @ point.residual > 0
            standard = standard + (clipped if uphill else step / np.abs(step / longest).max())
        return None

    def _remembered(self, name: str, coefficients: Array, compute: Callable[[], Any]) -> Any:
        return self.remembered(name, np.delete(coefficients, self._slots), compute)

    @property
    def _held(self) -> _Anchor:
        assert self._anchor is not None, "adapted() comes first"
        return self._anchor

    def _mode(self, coefficients: Array) -> _Point | None:
        scales = self._held.scales
        return self._remembered("mode", coefficients, lambda: self._solve(coefficients, scales))

    @property
    def _slopes(self) -> Array:
        """How the effects' mode moves, as (effect, coefficient)."""
        return self._held.curvature.slopes * self._held.scales[self.layout.terms, None]

    def _totals(self, coefficients: Array, point: _Point) -> tuple[float, Array]:
        """Return the value and the gradient, each as the remaining Newton step would leave it."""
        anchor, residual = self._held, self._copies * point.residual
        totals, gap = point.sums.totals, coefficients[self._slots] - anchor.scales
        gradient = totals[1:] + residual @ anchor.curvature.slopes
        gradient[self._slots] = -anchor.update.precision @ gap
        losses = self._copies @ point.standard**2 + anchor.curvature.log_determinant
        return totals[0] + (
            residual @ point.step + gradient[self._slots] @ gap - losses
        ) / 2, gradient

    @property
    def _prior_information(self) -> Array:
        """What the effects' own distribution says of the coefficients, and REML of the SDs."""
        slopes = self._held.curvature.slopes
        return slopes.T * self._copies @ slopes + self._precision

    @property
    def _precision(self) -> Array:
        found = np.zeros((len(self._held.coefficients),) * 2)
        found[np.ix_(self._slots, self._slots)] = self._held.update.precision
        return found

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        if self._anchor is None and (other := self.adapted(coefficients)) is not None:
            return other.evaluate(coefficients, information)
        if self._anchor is None or (point := self._mode(coefficients)) is None:
            return finite(np.nan, coefficients, np.empty(0) if information else None)
        products = None
        if information:
            products = self.members.products(self.inner, point.at, self._slopes)
            products = products + self._prior_information
        return finite(*self._totals(coefficients, point), products)

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients, which lie very close, in a pass each."""
        anchor, first = self._held, self._mode(coefficients[0]) if len(coefficients) else None
        if first is None:
            return np.full(coefficients.shape, np.nan)
        moves = (coefficients - coefficients[0]) @ anchor.curvature.slopes.T + first.step
        points = (
            self._point(row, anchor.scales, first.standard + move)
            for row, move in zip(coefficients, moves, strict=True)
        )
        return np.array([self._totals(*pair)[1] for pair in zip(coefficients, points, strict=True)])

    def conditional(self, coefficients: Array) -> Mixture:
        """Return the likelihood given the effects at their mode."""
        point = self._mode(coefficients)
        effects = self._held.scales[self.layout.terms] * (point or self._held).standard
        return self.given(effects)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood, given the effects at their mode."""
        point = self._mode(coefficients)
        if point is None:
            return np.full(len(self.survey.weights), -np.inf)
        return self.members.values(self.inner, point.at)

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield weighted scores as rows; where clusters hold whole groups, theirs add up."""
        yield self.members.scores(self.inner, *self.scored_at(coefficients))

    def scored_at(self, coefficients: Array) -> tuple[At, Array | None]:
        """Return what the members need for those."""
        point = self._mode(coefficients)
        assert point is not None
        return point.at, None if self._contained else self._slopes

    @property
    def between(self) -> Array:
        """The variance of the score that the spread of `subject_scores` leaves out."""
        return self._precision if self._contained else self._prior_information

    def reweighted(self, counts: Array) -> Self:
        """Count each subject this many times. Those that share an effect must count equally."""
        copies = np.zeros(len(self._copies))
        copies[self.members.places] = counts
        members = self.members.reweighted(self.survey.weights * counts)
        return self.but(members=members, _copies=copies)

    @property
    def blocks(self) -> Array:
        """Number the independent sets of subjects: those joined by a chain of common groups."""
        places, size = self.members.places, len(self._copies)
        first = np.resize(places[0], places.size)
        links = coo_array((np.ones(len(first)), (first, places.ravel())), (size, size))
        labels = connected_components(links, directed=False)[1]
        return np.unique(labels[places[0]], return_inverse=True)[1]

    def block_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield subjects' weighted scores that add up to those of the blocks."""
        return self.but(_contained=True).subject_scores(coefficients)

    def resampled(self) -> Survey:
        """Return the design by which the bootstrap draws whole groups."""
        survey, blocks, terms = self.survey, self.blocks, listed(self.latent.terms)
        if survey.grouped and self._contained:
            return survey
        strata = np.zeros(blocks.max() + 1, dtype=np.int64)
        strata[blocks] = own = survey.stratum[survey.cluster]
        apart = "cluster" in survey.columns or (strata[blocks] != own).any()
        if apart or np.bincount(strata).min() < 2:
            cause = "the panel's clusters or strata" if survey.grouped else "each other"
            raise ModelError(
                f"The bootstrap draws whole groups, and those of {terms} cut across {cause}. Use "
                "the fit's own standard errors, or method='nuts'."
            )
        return Survey(survey.weights, blocks, strata, survey.columns | {"cluster": terms})

    def _examine(self, scales: Array, point: _Point) -> tuple[_Curvature, Any]:
        """Return the curvature, and the pull of the posterior's skewness on all and on effects.

        That pull is half the third derivatives times the effects' covariance, or the mean of the
        scores over the effects' posterior.
        """
        curvature = self._bend(scales, point)
        pull, own = self.members.pulls(self.inner, point.at, curvature.inverse, scales)
        pull[self._slots], own = 0.0, scales[self.layout.terms] * own
        return curvature, (pull + (self._copies * own) @ curvature.slopes, own)

    def _analysis(self, coefficients: Array, point: _Point) -> tuple[_Curvature, Any]:
        scales = self._held.scales
        return self._remembered("analysis", coefficients, lambda: self._examine(scales, point))

    def _restricted(
        self, coefficients: Array, point: _Point, covariance: Array
    ) -> tuple[_Curvature, reml.Restricted]:
        curvature, pulls = self._analysis(coefficients, point)
        state = self._held.scales, point.standard + point.step, self.layout.terms, self._copies
        spreads = curvature.inverse, curvature.slopes, covariance
        return curvature, reml.Restricted.at(*state, *spreads, *pulls)

    def adapted(self, coefficients: Array, standing: Standing | None = None) -> Self | None:
        """Start again from these coefficients and, near their maximum, move the free SDs.

        Return None if that would change nothing that matters.
        """
        anchor, floor = self._anchor, reml.FLOOR / self._units
        free = np.zeros(len(floor), bool) if standing is None else standing.free[self._slots]
        scales = np.maximum(np.abs(coefficients[self._slots]), floor)
        scales = scales if anchor is None else np.where(free, anchor.scales, scales)
        same = anchor is not None and np.array_equal(scales, anchor.scales)
        given = self.conditional(coefficients) if same else self.parts[0]
        if (inner := given.adapted(coefficients)) is not None:
            inner = inner.but(weights=self.survey.weights)
        other = self if inner is None else self.but(parts=[inner])
        if anchor is None and standing is not None:
            other = other.but(_tolerance=_ROUGH * len(self._copies))
        point = other._mode(coefficients) if same else other._solve(coefficients, scales)  # noqa: SLF001
        if point is None:
            return None
        standard = point.standard + point.step
        if same and standing is not None and standing.covariance is not None:
            assert anchor is not None
            curvature, restricted = other._restricted(coefficients, point, standing.covariance)  # noqa: SLF001
            update = restricted.update(free, self._units, anchor.update)
        else:
            curvature = other._bend(scales, point)  # noqa: SLF001
            update = reml.Update.staying(scales, free, self._units)
            if standing is None and anchor is not None:
                update = anchor.update._replace(scales=scales)
        if same and inner is None and update.settled and not self.rough:
            assert anchor is not None
            drift = abs(curvature.log_determinant - anchor.curvature.log_determinant)
            if drift < 0.02 + 1e-3 * curvature.log_determinant:
                return None
        if not np.array_equal(update.scales, scales):  # follow the quadratic to the new mode
            old, new = scales[self.layout.terms], update.scales[self.layout.terms]
            pull = standard / old + curvature.information.times(old * standard)
            curvature = self._factorised(curvature.information, curvature.cross, update.scales)
            standard = curvature.inverse.times(new * pull)
        rough = standing is not None and (update.rough or (inner is not None and inner.rough))
        return other.but(
            _anchor=_Anchor(coefficients, update.scales, standard, curvature, update),
            _tolerance=_ROUGH * len(standard) if rough else _TOLERANCE,
            rough=rough,
        )

    def effects(self, coefficients: Array, covariance: Array) -> tuple[GroupEffects, float]:
        """Describe the effects at a maximum; also return what its value still lacks."""
        anchor, point = self._held, self._mode(coefficients)
        assert point is not None
        curvature, restricted = self._restricted(coefficients, point, covariance)
        spread, inverse = anchor.scales[self.layout.terms], curvature.inverse
        blocks = inverse.blocks * spread[: inverse.blocks.shape[1], None]
        found = GroupEffects(
            coefficients,
            spread * point.standard,
            spread[:, None] * curvature.slopes,
            Inverse(blocks, spread[:, None] * inverse.columns),
            None,
            restricted.shift,
            spread * restricted.effect_shifts,
            restricted.gain,
            restricted.chi_squared(),
        )
        return found, (anchor.curvature.log_determinant - curvature.log_determinant) / 2

    def quadratic(self, coefficients: Array) -> Quadratic:
        """Approximate the likelihood of each effect, with the others held."""
        anchor, point = self._held, self._mode(coefficients)
        assert point is not None
        curvature, spread = self._analysis(coefficients, point)[0], anchor.scales[self.layout.terms]
        precision = np.maximum(curvature.information.diagonal, 0.0)
        pull = point.standard * (precision * spread + 1 / spread) - curvature.cross @ coefficients
        return Quadratic(self._slots[self.layout.terms], precision, pull, curvature.cross)

    def given(self, effects: Array) -> Mixture:
        """Return the likelihood at these effects."""
        return self.members.given(self.inner, effects)

    def _joint(self, values: Array) -> tuple[float, Array]:
        coefficients, effects = np.split(values, [-len(self._copies)])
        with np.errstate(invalid="ignore", over="ignore"):
            at = self.members.look(self.inner, At(coefficients, effects))
            _, totals, slopes = self.members.sums(self.inner, at)
        totals[1 + self._slots] = 0.0
        return finite(totals[0], np.append(totals[1:], slopes), None)[:2]

    def compiled(self) -> Compiled:
        """Return what the Op calls, with the effects after the coefficients."""
        return Compiled(self._joint, [()])

    def doubts(self) -> list[str]:
        """Warn if the quadrature ran out of nodes before it settled."""
        return self.parts[0].doubts()
