"""A change of variables under which the posterior is close to a standard normal.

Given a spline's scale, its differences are nearly normal, with a precision that is the data's plus
the prior's. Standardising them by that, in the basis where both are diagonal, is non-centred where
the data are weak and centred where they are strong, so there is no funnel. The other components
are standardised given the differences. The change is exact; only its efficiency rests on the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.objective import definite, invert
from msmbayes.inference.priors import Priors
from msmbayes.inference.scoring import Mode


@dataclass(frozen=True)
class Whitening:
    """Maps standardised variables, spline scales and bounded components to the coordinates.

    The sampler keeps a bounded component as a variable of its own, inside its bounds.
    """

    owner: Array  # (spline, difference): one where the difference is that spline's
    precision: Array  # the data's, for each rotated difference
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
        sizes = [len(spline.differences) for spline in priors.coordinates.splines]
        owner = np.repeat(np.eye(len(sizes)), sizes, axis=1)
        rotation, total = np.eye(size), np.zeros(size - count)
        for own in map(np.flatnonzero, owner):
            block = np.ix_(count + own, count + own)
            variances, rotation[block] = np.linalg.eigh(spread[block])
            total[own] = 1 / variances
        joint, centre, back = rotation.T @ joint @ rotation, centre @ rotation, back @ rotation

        bounded = np.flatnonzero([prior.bounded for prior in priors.components])
        rest = np.setdiff1d(np.arange(count), bounded)
        given = np.append(bounded, np.arange(count, size))
        conditional = invert(joint[np.ix_(rest, rest)])[0]
        follow = (back[:, given] - back[:, rest] @ conditional @ joint[np.ix_(rest, given)]).T
        units = np.array([priors.components[i].unit for i in bounded])
        return cls(
            owner=owner,
            precision=np.maximum(total - mode.smoothing @ owner, 0.0),
            pull=total * centre[count:],
            from_white=(back[:, rest] @ np.linalg.cholesky(conditional)).T,
            from_differences=follow[len(bounded) :],
            from_bounded=follow[: len(bounded)] * units[:, None],
            shift=mode.z - centre[given] @ follow,
        )

    @property
    def size(self) -> int:
        """The number of standardised variables."""
        return len(self.from_white) + len(self.from_differences)

    def __call__(
        self,
        white: Any,
        scales: Any,
        bounded: Any,
        xp: Any = np,
        wrap: Callable[[Array], Any] = np.asarray,
    ) -> tuple[Any, Any]:
        """Return the coordinates, and the log of the random walks' density times the Jacobian.

        The last axis is mapped. For PyTensor's variables, ``xp`` is `pytensor.tensor`.
        """
        first = len(self.from_white)
        z, log_density = wrap(self.shift) + white[..., :first] @ wrap(self.from_white), 0.0
        if len(self.from_bounded):
            z = z + bounded @ wrap(self.from_bounded)
        if len(self.from_differences):
            scale = scales @ wrap(self.owner)
            shrink = 1 / xp.sqrt(1 + wrap(self.precision) * scale**2)
            standard = shrink * (white[..., first:] + shrink * scale * wrap(self.pull))
            z = z + (scale * standard) @ wrap(self.from_differences)
            log_density = (xp.log(shrink) - 0.5 * standard**2).sum(axis=-1)
        return z, log_density
