"""The map from one vector, nearly standard normal under the posterior, to all that is unknown.

NUTS samples that vector, and the Laplace approximation draws it from a normal. In order it holds
the scales, the bounded components, any horseshoes' scales, the variables of `Whitening`, and the
group effects. The first three are warped to their own marginal posteriors. So, afterwards, is any
coordinate that is skewed, such as the log rate of a rare move.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from msmbayes._types import Array
from msmbayes.inference import marginals
from msmbayes.inference.effects import Quadratic
from msmbayes.inference.objective import definite, invert
from msmbayes.inference.priors import Prior, Priors
from msmbayes.inference.scoring import Mode
from msmbayes.inference.warps import SCORES, Warp, confined
from msmbayes.inference.whitening import Whitening, coupling
from msmbayes.terms.parameters import SPLINE
from msmbayes.terms.penalties import by_block

# The skewness of a log rate is about its SD, so one that is known better than this is normal.
_WELL_KNOWN = 0.15
# A marginal whose quantiles are within this many SDs of a normal's needs no warp.
_NORMAL = 0.05


class Unknowns(NamedTuple):
    """Arrays, with any leading axes, or PyTensor's variables."""

    z: Any
    scales: Any
    shrinkage: Any  # each horseshoe's global scale, and then each local one
    effects: Any  # or None
    log_density: Any  # of the priors, but for beliefs, times the Jacobian


@dataclass(frozen=True)
class Standard:
    """The map. It is exact; only its efficiency rests on the approximations that shaped it."""

    priors: Priors
    whitening: Whitening
    quadratic: Quadratic | None  # which standardises any group effects
    confining: Warp  # of the variables with bounds
    skewing: Warp  # of some coordinates
    skewed: Array  # (skewed, coordinate) picks them out
    centres: Array  # theirs, in the normal approximation
    sds: Array

    @classmethod
    def around(
        cls, mode: Mode, priors: Priors, quadratic: Quadratic | None, mirrored: Collection[str]
    ) -> Self:
        """Build the map at a mode. The ``mirrored`` parameters have another of opposite sign."""
        whitening = Whitening.around(mode, priors)
        spread = invert(definite(mode.observed) + mode.penalty.matrix)[0]
        confining = [
            *marginals.of_scales(mode, priors, whitening),
            *marginals.of_bounded(mode, priors, spread, quadratic),
            *marginals.of_shrinkage(priors, whitening),
        ]
        sds, found = np.sqrt(spread.diagonal()), {}
        places = np.flatnonzero(priors.coordinates.kinds != SPLINE).tolist()
        for j, prior in zip(places, priors.components, strict=False):
            if prior.bounded or prior.shrunk >= 0 or prior.name in mirrored:
                continue
            if sds[j] > _WELL_KNOWN or prior.distribution is not None:
                own = marginals.of_coordinate(mode, prior, spread, j)
                if np.abs((own - mode.z[j]) / sds[j] - SCORES)[1:-1].max() > _NORMAL:
                    found[j] = own
        skewed, warps = list(found), (Warp.through(confining), Warp.through([*found.values()]))
        chosen = np.eye(len(sds))[skewed], mode.z[skewed], sds[skewed]
        return cls(priors, whitening, quadratic, *warps, *chosen)

    @property
    def size(self) -> int:
        """The length of the vector."""
        effects = 0 if self.quadratic is None else len(self.quadratic.slots)
        return len(self.confining) + self.whitening.size + effects

    def __call__(self, u: Any, xp: Any = np, wrap: Any = np.asarray) -> Unknowns:
        """Map the last axis. For PyTensor's variables, ``xp`` is `pytensor.tensor`."""
        priors, first = self.priors, len(self.confining)
        last, sds = first + self.whitening.size, []
        scales, bounded, shrinkage, total = self._confined(u[..., :first], xp, wrap)
        if priors.scales:
            sds.append(self.whitening.sds(scales, wrap))
        if priors.horseshoes:
            sds.append(priors.shrunk_sds(shrinkage, xp, wrap))
        joined = xp.concatenate(sds, axis=-1) if sds else None
        z, log_density = self.whitening(u[..., first:last], joined, bounded, xp, wrap)
        total = total + log_density
        if len(self.skewing):
            before = z @ wrap(self.skewed.T)
            after, log_slopes = self.skewing(
                (before - wrap(self.centres)) / wrap(self.sds), xp, wrap
            )
            z, total = z + (after - before) @ wrap(self.skewed), total + log_slopes
        total = total + self._components(z, xp, wrap) + self._couplings(z, scales, xp, wrap)
        effects = None
        if self.quadratic is not None:
            coefficients = priors.coordinates.coefficients(z, xp, wrap)
            effects, log_density = self.quadratic(u[..., last:], coefficients, xp, wrap)
            total = total + log_density
        return Unknowns(z, scales, shrinkage, effects, total)

    def _confined(self, u: Any, xp: Any, wrap: Any) -> tuple[Any, Any, Any, Any]:
        """Return the scales, the bounded components, the horseshoes' scales, and a log density."""
        priors = self.priors
        if not len(self.confining):
            return u, u, u, 0.0
        own: list[Prior] = [*priors.scales, *(p for p in priors.components if p.bounded)]
        bounds = np.array([p.bounds for p in own] + [(0, np.inf)] * len(priors.cauchy_scales))
        real, total = self.confining(u, xp, wrap)
        values, log_slopes = confined(real, bounds, xp, wrap)
        count, total = len(priors.scales), total + log_slopes.sum(axis=-1)
        scales, shrinkage = values[..., :count], values[..., len(own) :]
        if count:
            default = [prior.distribution is None for prior in priors.scales]
            total = total - 0.5 * ((scales * wrap(default / priors.half_normal_sds)) ** 2).sum(
                axis=-1
            )
        if priors.horseshoes:
            total = total - xp.log1p((shrinkage / wrap(priors.cauchy_scales)) ** 2).sum(axis=-1)
        for j, prior in enumerate(own):
            if prior.distribution is not None:
                total = total + prior.log_density(values[..., j], xp)
        each = [
            xp.log(values[..., j] / (1 - values[..., j])) if own[j].logit else values[..., j]
            for j in range(count, len(own))
        ]
        return scales, xp.stack(each, axis=-1) if each else None, shrinkage, total

    def _components(self, z: Any, xp: Any, wrap: Any) -> Any:
        """Return the log prior of the components that no other part of the map accounts for."""
        priors, normal, total = self.priors, self.priors.normal, 0.0
        plain = np.array([p.distribution is None and p.shrunk < 0 for p in priors.components], bool)
        if plain.any():
            scores = z @ wrap(normal.root[plain].T) - wrap(normal.target[plain])
            total = -0.5 * (scores**2).sum(axis=-1)
        for prior, row in zip(priors.components, priors.transform, strict=False):
            if prior.distribution is not None and not prior.bounded:
                total = total + prior.log_density(z @ wrap(row / prior.unit), xp)
        return total

    def _couplings(self, z: Any, scales: Any, xp: Any, wrap: Any) -> Any:
        blocks, total = self.priors.coordinates.splines, 0.0
        if all(len(block.roots) < 3 for block in blocks):
            return total
        if z.ndim > 1:
            return np.array(
                [self._couplings(*row, xp, wrap) for row in zip(z, scales, strict=True)]
            )
        for block, own in by_block(blocks, [scales[j] for j in range(len(self.priors.scales))]):
            total = total + (coupling(block, z, own, xp, wrap) if len(own) > 2 else 0.0)
        return total
