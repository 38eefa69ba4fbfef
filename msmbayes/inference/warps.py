"""Smooth increasing maps that turn a standard normal into a skewed or a bounded variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from msmbayes._types import Array

#: The normal scores at which a warp is matched to a distribution's quantiles.
SCORES = np.linspace(-3.2, 3.2, 9)
_SHARPNESS = 3.0
# A log density this far below its top holds nothing that matters.
_DEPTH = 16.0


def softplus(x: Any, xp: Any) -> Any:
    """Return log(1 + eˣ), for an array or for one of PyTensor's variables."""
    return np.logaddexp(0.0, x) if xp is np else xp.softplus(x)


def quantiles_of(log_density: Callable[[Array], Array], low: float, high: float) -> Array:
    """Return a density's quantiles at `SCORES`, having closed in on where it lies."""
    for _ in range(4):
        grid = np.linspace(low, high, 300)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(grid), nan=-1e300, posinf=-1e300, neginf=-1e300)
        inside = np.flatnonzero(logs >= logs.max() - _DEPTH)
        if np.ptp(inside) > 100:
            break
        low, high = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)]
    mass = cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
    return np.interp(ndtr(SCORES), mass / mass[-1], grid)


@dataclass(frozen=True)
class Warp:
    """For each variable, a broken line through its quantiles, with the corners rounded."""

    level: Array
    slope: Array  # far to the left
    bends: Array  # (variable, corner) the change of slope

    @classmethod
    def through(cls, quantiles: Sequence[Array]) -> Self:
        """Fit each variable's quantiles at `SCORES`."""
        points = np.reshape(quantiles, (-1, len(SCORES)))
        slopes = np.maximum(np.diff(points) / np.diff(SCORES), 1e-12)
        rough = cls(np.zeros(len(points)), slopes[:, 0], np.diff(slopes))
        gaps = points - rough(np.outer(SCORES, np.ones(len(points))))[0].T
        level = np.average(gaps, axis=1, weights=np.exp(-(SCORES**2) / 2))
        return cls(level, rough.slope, rough.bends)

    def __len__(self) -> int:
        return len(self.level)

    def __call__(self, u: Any, xp: Any = np, wrap: Any = np.asarray) -> tuple[Any, Any]:
        """Map the last axis; also return the log Jacobian."""
        past = _SHARPNESS * (u[..., None] - wrap(SCORES[1:-1]))
        ramps, slope, bends = softplus(past, xp), wrap(self.slope), wrap(self.bends)
        values = wrap(self.level) + slope * u + (bends * ramps).sum(axis=-1) / _SHARPNESS
        return values, xp.log(slope + (bends * xp.exp(past - ramps)).sum(axis=-1)).sum(axis=-1)


def confined(t: Any, bounds: Array, xp: Any = np, wrap: Any = np.asarray) -> tuple[Any, Any]:
    """Map real numbers into bounds (…, 2), of which one is finite; also return each log slope."""
    lower, upper = np.moveaxis(bounds, -1, 0)
    both, above = np.isfinite(upper - lower), np.isfinite(lower)
    width = np.where(both, upper - lower, np.where(above, 1.0, -1.0))
    squeeze = wrap(both * 1.0) * softplus(t, xp) if both.any() else 0.0
    values = wrap(np.where(above, lower, upper)) + wrap(width) * xp.exp(t - squeeze)
    return values, t - 2 * squeeze
