"""What a fit knows of group effects, which are too many to stand among its parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from msmbayes._types import Array
from msmbayes.inference.arrow import Inverse


class Quadratic(NamedTuple):
    """A normal approximation to the likelihood of each effect, from which NUTS standardises it.

    Given the SD and the coefficients, that is non-centred where a group says little, and centred
    where it says much, so there is no funnel. The change is exact, however poor the approximation.
    """

    slots: Array  # of each effect's SD among the coefficients
    precision: Array
    pull: Array  # the precision times the group's own estimate, if all coefficients were zero
    slopes: Array  # (effect, coefficient) its derivative

    def __call__(self, white: Any, coefficients: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        """Return the effects, and the log of their density times the Jacobian."""
        owner = np.eye(self.slopes.shape[1])[:, self.slots]
        scale, pull = (
            coefficients @ wrap(owner),
            wrap(self.pull) + coefficients @ wrap(self.slopes.T),
        )
        shrink = 1 / xp.sqrt(1 + wrap(self.precision) * scale**2)
        standard = shrink * (white + shrink * scale * pull)
        return scale * standard, (xp.log(shrink) - 0.5 * standard**2).sum(axis=-1)


@dataclass(frozen=True)
class GroupEffects:
    """Each effect as a linear function of the coefficients, plus an independent remainder."""

    centre: Array  # the coefficients at which they have their estimates
    point: Array
    slopes: Array  # (effect, coefficient)
    covariance: Inverse | None  # of the remainder; or else
    remainders: Array | None  # (draw, effect) its draws, which go with the fit's sample
    # The joint mode lies to one side of a skewed posterior. These lead to its mean.
    shift: Array
    effect_shifts: Array
    gain: float  # in the marginal log-likelihood
    chi_squared: Array | None  # (2, term): see `limits`

    @classmethod
    def from_sample(cls, centre: Array, coefficients: Array, effects: Array) -> Self:
        """Describe posterior draws."""
        point, moves = effects.mean(axis=0), coefficients - centre
        slopes = np.linalg.lstsq(moves - moves.mean(axis=0), effects - point, rcond=1e-10)[0].T
        remainders = effects - point - moves @ slopes.T
        return cls(centre, point, slopes, None, remainders, 0 * centre, 0 * point, 0.0, None)

    def given(self, coefficients: Array, which: Any = slice(None)) -> Array:
        """Return some effects' means for rows of coefficients."""
        return self.point[which] + (coefficients - self.centre) @ self.slopes[which].T

    def noise(self, chosen: Array, seed: list[int]) -> Array:
        """Return (draw, effect): the remainders that go with these draws of a fit."""
        if self.covariance is None:
            assert self.remainders is not None
            return self.remainders[chosen % len(self.remainders)]
        normals = np.random.default_rng([*seed, 2]).standard_normal((len(self.point), len(chosen)))
        return self.covariance.coloured(normals).T

    def limits(self, scales: Array, level: float) -> Array:
        """Return Satterthwaite's limits for the SDs, which can reach zero.

        A variance, plus the sampling variance of an effect, is taken to be estimated by a multiple
        of a χ². That is exact for normal outcomes in groups of one size.
        """
        assert self.chi_squared is not None
        totals, df = self.chi_squared
        ratios = df / chdtri(df, np.array([[0.5 - level / 2], [0.5 + level / 2]]))
        return np.sqrt(np.maximum(scales**2 + totals * (ratios - 1), 0.0))
