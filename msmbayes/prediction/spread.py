"""Standard errors and limits from draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr, stdtrit

from msmbayes._messages import is_number, quoted
from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.prediction.draws import Stack

# Below these degrees of freedom, the SD of t draws overstates their scale by more than 3%.
_HEAVY = 30


@dataclass(frozen=True)
class Origin:
    """How an estimate's draws came about."""

    seeds: Mapping[int, int | None] = field(default_factory=dict)  # by each fit's fingerprint
    linear: bool = False  # by the delta method
    log_se: xr.DataArray | None = None  # where the logarithm is known to be normal
    time: str | None = None  # the name of the time column
    df: float = np.inf  # of the t distribution; linear draws are normal all the same
    end: float | None = None  # the time at which it holds, if there is just one

    @classmethod
    def of(cls, stack: Stack, **more: Any) -> "Origin":
        """Describe the draws of a stack."""
        return cls(stack.source, stack.linear, df=stack.df, **more)

    def joined(self, other: "Origin", counts: tuple[int, int]) -> tuple["Origin", tuple[str, ...]]:
        """Describe a function of two sets of these many draws, with any note; refuse unpaired."""
        if (
            counts[0] != counts[1]
            or self.linear != other.linear
            or any(other.seeds.get(fit, seed) != seed for fit, seed in self.seeds.items())
        ):
            raise PredictionError(
                "These estimates' draws are not paired, so their combination would have the wrong "
                "interval. Compute both with the same n_draws, random_seed and intervals."
            )
        seeds, df = {**self.seeds, **other.seeds}, min(self.df, other.df)
        note = ("The two fits are taken to be independent, as for separate subjects.",)
        return (
            Origin(seeds, self.linear, None, self.time, df, self.end),
            note * self.seeds.keys().isdisjoint(other.seeds),
        )


def normal_quantile(level: float, df: float = np.inf) -> float:
    """Return how many standard errors a normal or t interval of this level reaches each way."""
    if not is_number(level) or not 0 < level < 1:
        raise PredictionError(f"level must lie between 0 and 1, such as 0.95, not {quoted(level)}.")
    share = 0.5 + level / 2
    return NormalDist().inv_cdf(share) if np.isinf(df) else float(stdtrit(df, share))


def _in_blocks(function: Callable[[Array], Array], draws: Array, rows: int) -> Array:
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
    return _in_blocks(lambda d: np.quantile(d, shares, axis=0, method=method), draws, len(shares))


def standard_errors(draws: Array, origin: Origin) -> Array:
    """Return the SD of the draws or, where they are t draws with heavy tails, their scale."""
    if origin.df < _HEAVY and not origin.linear:
        lower, upper = quantiles(draws, stdtr(origin.df, [-1, 1]))
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(draws).any(axis=0), np.inf, (upper - lower) / 2)

    def deviation(block: Array) -> Array:
        return np.where(np.isinf(block).any(axis=0), np.inf, (block - block[0]).std(axis=0, ddof=1))

    return _in_blocks(deviation, draws, 1)[0]
