"""The sets of coordinates at which a prediction is computed, and what becomes of the results."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import require_choice, require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import PredictionError
from msmbayes.inference.covariance import symmetric_root

DEFAULT_DRAWS = 1000
#: The delta method differentiates by moving this many standard errors.
NUDGE = 1e-4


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
        if seed is None or count == len(sample):
            return sample[np.arange(count) * len(sample) // max(count, 1)]
        return np.random.default_rng(seed).choice(sample, count, replace=False)


def read_seed(seed: Seed) -> int | None:
    """Turn a generator into a number, so that the same draws can be made again."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None:
        require_count("random_seed", seed, 0, PredictionError)
    return seed


class Stack:
    """For independent fits, aligned rows of coordinates: the estimate, probes, then the draws.

    Whatever a probe moves by more than a standard error has no interval. Under the delta
    method the last rows are nudges, which `split` turns into draws of the linearised result.
    """

    def __init__(
        self, parts: Sequence[Uncertainty], n_draws: int | None, random_seed: Seed, intervals: str
    ) -> None:
        require_choice("intervals", intervals, ["simulation", "delta"], PredictionError)
        own, seed = parts[0].sample, read_seed(random_seed)
        self.linear = intervals == "delta"
        count = n_draws
        if count is None:
            count = DEFAULT_DRAWS if own is None or self.linear else len(own)
        require_count("n_draws", count, 0, PredictionError)
        if int(count) * max(sum(len(part.point) for part in parts), 25) > MAX_PREDICTION_CELLS:
            raise PredictionError(
                f"n_draws={count:,} is too many to hold. A few thousand give precise intervals."
            )
        self.source, self.count = {parts[0].fingerprint: seed}, count
        self.df = min(part.df for part in parts)
        sizes = np.cumsum([len(part.point) for part in parts])[:-1]
        point = np.concatenate([part.point for part in parts])
        probes = _diagonal([part.probes for part in parts])
        if self.linear and count:
            self._normals = np.hstack([part.normals(count, seed) for part in parts])
            nudges = _diagonal([part.root for part in parts]) * NUDGE
            rest = point + np.vstack([nudges, -nudges])
        else:
            rest = np.hstack([part.draws(count, seed) for part in parts])
        self.probes = len(probes)
        self.rows = np.split(np.vstack([point, point + probes, rest]), sizes, axis=1)

    def beside(self, outside: Array) -> Array:
        """Lay out an estimate and its draws from elsewhere, to go with the rows.

        Under the delta method the draws follow, as further nudges with the rows at the estimate.
        """
        point, draws = outside[:1], outside[1:]
        if self.linear:
            return np.vstack([point.repeat(len(self.rows[0]), 0), point + NUDGE * (draws - point)])
        return np.vstack([point.repeat(1 + self.probes, 0), draws])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the estimate and its draws, given a result for every row."""
        values, further = np.split(values, [len(self.rows[0])])
        point, probed, draws = values[0], values[1 : 1 + self.probes], values[1 + self.probes :]
        with np.errstate(invalid="ignore"):
            if self.linear and len(draws):
                up, down = np.split(draws, 2)
                draws = np.tensordot(self._normals, (up - down) / (2 * NUDGE), 1)
                draws += point + (further - point) / NUDGE if len(further) else point
            if len(probed) and len(draws):
                low, high = np.quantile(draws, [0.16, 0.84], axis=0, method="nearest")
                unbounded = (np.abs(probed - point) > (high - low) / 2 + 1e-9 * np.abs(point)).any(
                    axis=0
                )
                draws = np.where(unbounded, np.nan, draws)
        return point, draws


def _diagonal(blocks: Sequence[Array]) -> Array:
    widths = np.cumsum([0, *(block.shape[1] for block in blocks)])
    return np.vstack(
        [np.pad(b, ((0, 0), (widths[i], widths[-1] - widths[i + 1]))) for i, b in enumerate(blocks)]
    )
