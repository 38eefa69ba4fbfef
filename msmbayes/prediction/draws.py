"""The sets of coordinates at which a prediction is computed, and what becomes of the results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import require_choice, require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import PredictionError
from msmbayes.inference.uncertainty import Uncertainty, read_seed
from msmbayes.prediction.imputed import Pooled

DEFAULT_DRAWS = 1000
#: The delta method differentiates by moving this many standard errors.
NUDGE = 1e-4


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
        self.source, self.count, self.seed = {parts[0].fingerprint: seed}, count, seed
        self.df = min(part.df for part in parts)
        self.imputed = None
        if isinstance(parts[0], Pooled) and count:
            self.imputed = parts[0].layout(count, seed, self.linear)
        sizes = np.cumsum([len(part.point) for part in parts])[:-1]
        point = np.concatenate([part.point for part in parts])
        probes = block_diag(*(part.probes for part in parts))
        if self.linear and count:
            self._normals = np.hstack([part.normals(count, seed) for part in parts])
            nudges = block_diag(*(part.root for part in parts)) * NUDGE
            rest = point + np.vstack([nudges, -nudges])
        else:
            rest = np.hstack([part.draws(count, seed) for part in parts])
        self.probes = len(probes)
        self.rows = np.split(np.vstack([point, point + probes, rest]), sizes, axis=1)
        self.length = len(self.rows[0])  # with any further rows

    def beside(self, outside: Array) -> Array:
        """Lay out an estimate and its draws from elsewhere, to go with the rows.

        Under the delta method the draws follow, as further nudges with the rows at the estimate.
        """
        point, draws = outside[:1], outside[1:]
        if not self.linear:
            return np.concatenate([point.repeat(1 + self.probes, 0), draws])
        self.length = len(self.rows[0]) + len(draws)
        return np.concatenate([point.repeat(len(self.rows[0]), 0), point + NUDGE * (draws - point)])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the estimate and its draws, given a result for every row."""
        values, further = np.split(values, [len(self.rows[0])])
        point, probed, draws = values[0], values[1 : 1 + self.probes], values[1 + self.probes :]
        with np.errstate(invalid="ignore"):
            if self.linear and self.count:
                up, down = np.split(draws, 2)
                draws = np.tensordot(self._normals, (up - down) / (2 * NUDGE), 1)
                draws += point + (further - point) / NUDGE if len(further) else point
            if len(probed) and len(draws):
                low, high = np.quantile(draws, [0.16, 0.84], axis=0, method="nearest")
                reach = (high - low) / 2 + 1e-9 * np.abs(point)
                unbounded = (np.abs(probed - point) > reach).any(axis=0)
                draws = np.where(unbounded, np.nan, draws)
        return point, draws

    def labelled(
        self, values: Array, axes: dict[str, Array | None], coords: dict[str, Any]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Split a result for every row, and label it; an axis with no labels is dropped."""
        kept = (0 if labels is None else slice(None) for labels in axes.values())
        point, draws = self.split(values[:, *kept])
        shown = {dim: labels for dim, labels in axes.items() if labels is not None}
        dims, coords = list(shown), shown | coords
        return xr.DataArray(point, coords, dims), xr.DataArray(draws, coords, ["draw", *dims])


def padded(values: Array, count: int) -> Array:
    """Repeat the estimate's row up to this many, for the further rows of `Stack.beside`."""
    return np.concatenate([values, values[:1].repeat(max(count - len(values), 0), axis=0)])


def person_labels(covariates: Any) -> Array | None:
    """Return the labels of people who came as a frame."""
    many = isinstance(covariates, pd.DataFrame)
    return covariates.index.to_flat_index().to_numpy() if many else None
