"""Standard errors and limits from draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from msmbayes._types import Array
from msmbayes.errors import PredictionError
from msmbayes.inference.uncertainty import in_blocks, quantiles
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.imputed import Layout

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
    imputed: Layout | None = None  # how imputations enter the draws
    grid: tuple[str, ...] = ()  # the dimensions that are covariates

    @classmethod
    def of(cls, stack: Stack, **more: Any) -> "Origin":
        """Describe the draws of a stack."""
        return cls(stack.source, stack.linear, df=stack.df, imputed=stack.imputed, **more)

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
        imputed = self.imputed or other.imputed
        if imputed and other.imputed and not np.array_equal(imputed.columns, other.imputed.columns):
            imputed = None
        grid = tuple(dict.fromkeys(self.grid + other.grid))
        joined = Origin(seeds, self.linear, None, self.time, df, self.end, imputed, grid)
        return joined, note * self.seeds.keys().isdisjoint(other.seeds)


def standard_errors(draws: Array, origin: Origin) -> Array:
    """Return the SD of the draws or, where they are t draws with heavy tails, their scale."""
    if (layout := origin.imputed) and not layout.noisy and len(draws) >= 5 * layout.m:
        rubin = layout.variances(draws)  # the draws' own SD has the t's tails in it
        return np.where(np.isinf(draws).any(axis=0), np.inf, np.sqrt(rubin.within + rubin.between))
    if origin.df < _HEAVY and not origin.linear:
        lower, upper = quantiles(draws, stdtr(origin.df, [-1, 1]))
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(draws).any(axis=0), np.inf, (upper - lower) / 2)

    def deviation(block: Array) -> Array:
        return np.where(np.isinf(block).any(axis=0), np.inf, (block - block[0]).std(axis=0, ddof=1))

    return in_blocks(deviation, draws, 1)[0]
