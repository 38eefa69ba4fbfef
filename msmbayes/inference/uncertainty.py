"""The spread about an estimate: draws from it, and intervals."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import chdtri, stdtrit

from msmbayes._messages import is_number, quoted, require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import PredictionError
from msmbayes.inference.covariance import symmetric_root


def stretched(point: Array, draws: Array, df: float, seed: Sequence[int]) -> Array:
    """Turn normal draws into t draws, which allow for the error in an estimated covariance."""
    if np.isinf(df):
        return draws
    rng, count = np.random.default_rng([*seed, 0, 1]), len(draws)
    # One from each slice of the distribution, which steadies the tails.
    scales = np.sqrt(df / chdtri(df, (rng.permutation(count) + rng.random(count)) / count))
    return point + scales.reshape(-1, *[1] * point.ndim) * (draws - point)


@dataclass(frozen=True)
class Uncertainty:
    """An estimate of the coordinates, with a normal distribution about it or a sample."""

    point: Array
    root: Array
    probes: Array  # rows: moves that the data allow, but that draws do not make
    sample: Array | None = None
    df: float = np.inf  # if finite, either one is stretched into a t distribution

    @classmethod
    def from_sample(
        cls, point: Array, sample: Array, probes: Array | None = None, df: float = np.inf
    ) -> "Uncertainty":
        """Describe posterior or bootstrap draws."""
        root = symmetric_root(np.atleast_2d(np.cov(sample.T)))
        return cls(point, root, np.zeros((0, len(point))) if probes is None else probes, sample, df)

    @cached_property
    def fingerprint(self) -> int:
        """A seed of this fit's own: draws that two fits shared would correlate their errors."""
        numbers = np.round(np.append(self.point, self.root.diagonal()), 3) + 0.0
        return int.from_bytes(hashlib.sha256(numbers.tobytes()).digest()[:8])

    def normals(self, count: int, seed: int | None) -> Array:
        """Draw standard normals, with the exact mean and covariance if there are enough."""
        rng = np.random.default_rng([self.fingerprint] + ([] if seed is None else [seed]))
        normals: Array = rng.standard_normal((count, len(self.point)))
        if count > 10 * len(self.point) > 0:
            normals -= normals.mean(axis=0)
            normals = np.linalg.solve(symmetric_root(np.atleast_2d(np.cov(normals.T))), normals.T).T
        return normals

    def draws(self, count: int, seed: int | None) -> Array:
        """Return this many draws of the coordinates."""
        if self.sample is None:
            normal = self.point + self.normals(count, seed) @ self.root
            return stretched(self.point, normal, self.df, [self.fingerprint, seed or 0])
        if count > len(self.sample):
            raise PredictionError(
                f"n_draws={count:,} is more than the {len(self.sample):,} draws that the fit has."
            )
        sample = stretched(self.point, self.sample, self.df, [self.fingerprint])
        return sample[self.chosen(count, seed)]

    def chosen(self, count: int, seed: int | None) -> Array:
        """Return the places of this many draws in the sample."""
        size = count if self.sample is None else len(self.sample)
        if seed is None or count >= size:
            return np.arange(count) * size // max(count, 1)
        return np.random.default_rng(seed).choice(size, count, replace=False)


def read_seed(seed: Seed) -> int | None:
    """Turn a generator into a number, so that the same draws can be made again."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None:
        require_count("random_seed", seed, 0, PredictionError)
    return seed


def normal_quantile(level: float, df: float = np.inf) -> float:
    """Return how many standard errors a normal or t interval of this level reaches each way."""
    if not is_number(level) or not 0 < level < 1:
        raise PredictionError(f"level must lie between 0 and 1, such as 0.95, not {quoted(level)}.")
    share = 0.5 + level / 2
    return NormalDist().inv_cdf(share) if np.isinf(df) else float(stdtrit(df, share))


def in_blocks(function: Callable[[Array], Array], draws: Array, rows: int) -> Array:
    """Reduce the draws to this many rows, without ever copying them all."""
    flat = draws.reshape(len(draws), draws[:1].size)
    found = np.full((rows, int(np.prod(draws.shape[1:]))), np.nan)
    width = max(2_000_000 // max(len(draws), 1), 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for first in range(0, flat.shape[1] * (len(draws) > 1), width):
            found[:, first : first + width] = function(flat[:, first : first + width])
    return found.reshape(rows, *draws.shape[1:])


def quantiles(draws: Array, shares: Sequence[float]) -> Array:
    """Return quantiles over the first axis, allowing for infinite draws and for none."""
    method: Any = "nearest" if np.isinf(draws).any() else "linear"
    return in_blocks(lambda d: np.quantile(d, shares, axis=0, method=method), draws, len(shares))
