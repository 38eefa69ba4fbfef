"""A change of variables under which the posterior is close to a standard normal.

Given a spline's scale, its differences are nearly normal, with a precision that is the data's plus
the prior's. Standardising them by that, in the basis where both are diagonal, is non-centred where
the data are weak and centred where they are strong, so there is no funnel. The other components
are standardised given the differences. An effect under a horseshoe is treated like a difference.
The change is exact; only its efficiency rests on the mode.

A block with several λ keeps the basis in which its prior is diagonal, since no other serves for all
values of them. With three or more there may be none, and `coupling` has the rest of the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from msmbayes._types import Array
from msmbayes.inference.objective import definite, invert
from msmbayes.inference.priors import Priors
from msmbayes.inference.scoring import Mode
from msmbayes.terms.penalties import Block


@dataclass(frozen=True)
class Whitening:
    """Maps standardised variables, prior SDs and bounded components to the coordinates.

    The sampler keeps a bounded component as a variable of its own, inside its bounds.
    """

    owner: Array  # (λ, difference): that λ's share in the prior's precision of the difference
    mixed: bool  # whether any block has several λ
    precision: Array  # the data's, for each rotated difference and then each shrunk effect
    pull: Array  # that precision times the data's own estimate
    from_white: Array
    from_differences: Array
    from_bounded: Array
    shift: Array

    @classmethod
    def around(cls, mode: Mode, priors: Priors) -> "Whitening":
        """Build the map from the normal approximation at a mode."""
        back = np.linalg.inv(priors.transform)
        joint = back.T @ (definite(mode.observed) + mode.penalty.matrix) @ back
        spread, centre = invert(joint)[0], priors.transform @ mode.z
        size, count = len(centre), len(priors.components)
        rotation, total, shares, first = np.eye(size), np.zeros(size), [np.empty((0, 0))], count
        for block in priors.coordinates.splines:
            own = slice(first, first := first + len(block.differences))
            if len(block.roots) == 1:
                variances, rotation[own, own] = np.linalg.eigh(spread[own, own])
                shares.append(np.ones((1, len(variances))))
            else:
                variances = spread[own, own].diagonal()
                shares.append(np.array([(part**2).sum(axis=0) for part in block.parts]))
            total[own] = 1 / variances
        owner, shrunk = block_diag(*shares), priors.shrunk
        scaled = np.append(np.arange(count, size), shrunk).astype(int)
        total[shrunk] = 1 / spread.diagonal()[shrunk]
        assumed = [(priors.components[i].sd * priors.components[i].unit) ** -2 for i in shrunk]
        joint, centre, back = rotation.T @ joint @ rotation, centre @ rotation, back @ rotation

        bounded = np.flatnonzero([prior.bounded for prior in priors.components])
        given = np.append(bounded, scaled)
        rest = np.setdiff1d(np.arange(count), given)
        conditional = invert(joint[np.ix_(rest, rest)])[0]
        follow = (back[:, given] - back[:, rest] @ conditional @ joint[np.ix_(rest, given)]).T
        units = np.array([priors.components[i].unit for i in bounded])
        return cls(
            owner=owner,
            mixed=len(owner) > len(priors.coordinates.splines),
            precision=np.maximum(total[scaled] - np.append(mode.smoothing @ owner, assumed), 0.0),
            pull=(total * centre)[scaled],
            from_white=(back[:, rest] @ np.linalg.cholesky(conditional)).T,
            from_differences=follow[len(bounded) :],
            from_bounded=follow[: len(bounded)] * units[:, None],
            shift=mode.z - centre[given] @ follow,
        )

    @property
    def size(self) -> int:
        """The number of standardised variables."""
        return len(self.from_white) + len(self.from_differences)

    def sds(self, scales: Any, wrap: Callable[[Array], Any] = np.asarray) -> Any:
        """Return the prior SD of each difference."""
        owner = wrap(self.owner)
        return (scales**-2 @ owner) ** -0.5 if self.mixed else scales @ owner

    def __call__(
        self,
        white: Any,
        sds: Any,
        bounded: Any,
        xp: Any = np,
        wrap: Callable[[Array], Any] = np.asarray,
    ) -> tuple[Any, Any]:
        """Return the coordinates, and the log of the differences' density times the Jacobian.

        The last axis is mapped. For PyTensor's variables, ``xp`` is `pytensor.tensor`.
        """
        first = len(self.from_white)
        z, log_density = wrap(self.shift), 0.0
        if first:
            z = z + white[..., :first] @ wrap(self.from_white)
        if len(self.from_bounded):
            z = z + bounded @ wrap(self.from_bounded)
        if len(self.from_differences):
            shrink = 1 / xp.sqrt(1 + wrap(self.precision) * sds**2)
            standard = shrink * (white[..., first:] + shrink * sds * wrap(self.pull))
            z = z + (sds * standard) @ wrap(self.from_differences)
            log_density = (xp.log(shrink) - 0.5 * standard**2).sum(axis=-1)
        return z, log_density


def log_marginal(sds: Array, precision: Array, pull: Array) -> Array:
    """Return the log-likelihood of each normal effect's SD, with the effect integrated out."""
    widening = 1 + precision * sds**2
    return ((sds * pull) ** 2 / widening - np.log(widening)) / 2


def coupling(block: Block, z: Any, scales: list[Any], xp: Any, wrap: Callable[[Array], Any]) -> Any:
    """Return what the entries off the diagonal of a block's precision add to its log density."""
    matrices = [part.T @ part for part in block.parts]
    precision = sum(wrap(matrix) / scale**2 for matrix, scale in zip(matrices, scales, strict=True))
    root = xp.sqrt(xp.diag(precision))
    correlation = precision / root / root[:, None]
    standard = root * (wrap(block.differences) @ z[block.index])
    half_log_determinant = xp.log(xp.diag(xp.linalg.cholesky(correlation))).sum()
    return half_log_determinant - 0.5 * standard @ (correlation @ standard - standard)
