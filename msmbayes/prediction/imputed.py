"""The uncertainty of fits to imputed data sets, and the share of it that imputation adds.

Draws are laid out so that regressing any function of them on known columns parts its variance
into Rubin's two. So a prediction, and any arithmetic on it, gets its share at no further cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from msmbayes._types import Array
from msmbayes.inference.covariance import symmetric_root
from msmbayes.inference.uncertainty import Uncertainty, in_blocks


class Rubin(NamedTuple):
    """The variance within m imputations, and (1 + 1/m) times that between them."""

    within: Array
    between: Array
    m: int
    complete_df: float

    @property
    def _share(self) -> Array:
        total = self.within + self.between
        return np.divide(self.between, total, out=np.zeros(np.shape(total)), where=total != 0)

    @property
    def df(self) -> Array:
        """Barnard and Rubin's degrees of freedom."""
        share, own = self._share, self.complete_df
        with np.errstate(divide="ignore"):
            observed = 0.0 if np.isinf(own) else (own + 3) / (own * (own + 1) * (1 - share))
            return 1 / (share**2 / (self.m - 1) + observed)

    @property
    def missing_information(self) -> Array:
        """The share by which the information falls short of that of complete data."""
        share = self._share
        return share + (1 - share) * 2 * share**2 / (self.m - 1 + 3 * share**2)


@dataclass(frozen=True, eq=False)
class Layout:
    """How the imputations enter each draw."""

    columns: Array  # (draw, m − 1) what multiplies their contrasts
    stretch: Array  # (draw, 1) what multiplies the rest, under a survey design
    weights: Array  # (draw, 1) lower for the far tails, where a function is least linear
    m: int
    complete_df: float
    noisy: bool  # whether the rest is not orthogonal to the columns

    def residuals(self, draws: Array) -> tuple[Array, Array]:
        """Regress (draw, entry) on the columns; return the slopes and what is left."""
        columns, roots = np.column_stack([self.weights**0, self.columns]), np.sqrt(self.weights)
        slopes = np.linalg.pinv(columns * roots) @ (draws * roots)
        return slopes[1:], draws - columns @ slopes

    def variances(self, draws: Array) -> Rubin:
        """Part the variance of each entry; NaN if the draws are too few."""

        def parts(block: Array) -> Array:
            slopes, left = self.residuals(block - block[0])
            within = (self.weights * (left / self.stretch) ** 2).sum(axis=0) / self.weights.sum()
            noise = self.noisy * within * (self.m - 1) / (self.columns**2).mean() / len(block)
            found = np.array([within, np.maximum((slopes**2).sum(axis=0) - noise, 0)])
            return np.where(within > 1e-24 * block[0] ** 2, found, 0 * found)

        within, between = in_blocks(parts, draws[: len(draws) * (len(draws) >= 5 * self.m)], 2)
        return Rubin(within, between, self.m, self.complete_df)


def _t_scales(df: float, count: int, rng: np.random.Generator) -> Array:
    """Return a column that turns normals into t draws, one from each slice of its distribution."""
    shares = (rng.permutation(count) + rng.random(count))[:, None] / count
    return np.sqrt(df / chdtri(df, shares)) if np.isfinite(df) else np.ones((count, 1))


def _white(normals: Array, weights: Array) -> Array:
    """Give normals the exact covariance, if there are enough."""
    if not len(normals) > 10 * normals.shape[1] > 0:
        return normals
    covariance = normals.T @ (normals * weights) / weights.sum()
    return np.linalg.solve(symmetric_root(covariance), normals.T).T


@dataclass(frozen=True, kw_only=True)
class Pooled(Uncertainty):
    """Rubin's rules, or else a sample that holds as many draws from each imputation, in turn."""

    estimates: Array  # (imputation, coordinate)
    within: Array  # the mean of their covariances

    @property
    def _contrasts(self) -> Array:
        """(m − 1, coordinate), whose cross-product is the variance that imputation adds."""
        m = len(self.estimates)
        return _helmert(m).T @ self.estimates * np.sqrt((1 + 1 / m) / (m - 1))

    def layout(self, count: int, seed: int | None, linear: bool) -> Layout:
        """Describe this many draws, or those of the delta method."""
        m, ones = len(self.estimates), np.ones((count, 1))
        if self.sample is not None and not linear:
            own = _helmert(m)[self.chosen(count, seed) * m // len(self.sample)]
            return Layout(own * np.sqrt((m - 1) / (1 + 1 / m)), ones, ones, m, self.df, True)
        # Fits to the same imputations share these, which gives them their covariance.
        rng = np.random.default_rng([m, 3] + ([] if seed is None else [seed]))
        normals = rng.standard_normal((count, m - 1))
        normals = _white(normals - normals.sum(axis=0) / max(count, 1), ones)
        if linear:
            return Layout(normals, ones, ones, m, self.df, False)
        scales, stretch = _t_scales(m - 1, count, rng), _t_scales(self.df, count, rng)
        weights = 1 / (1 + np.maximum(scales, stretch) ** 2)
        return Layout(normals * scales, stretch, weights, m, self.df, False)

    def _moves(self, count: int, seed: int | None, linear: bool) -> Array:
        layout, normals = self.layout(count, seed, linear), super().normals(count, seed)
        if count >= 5 * layout.m:
            normals = _white(layout.residuals(normals)[1], layout.weights)
        within = layout.stretch * normals @ symmetric_root(self.within)
        return within + layout.columns @ self._contrasts

    def normals(self, count: int, seed: int | None) -> Array:
        """Draw standard normals that `root` turns into both kinds of error."""
        return self._moves(count, seed, True) @ np.linalg.pinv(self.root, hermitian=True)

    def draws(self, count: int, seed: int | None) -> Array:
        """Add to the error within an imputation a t error for the few that there are."""
        if self.sample is not None:
            return super().draws(count, seed)
        return self.point + self._moves(count, seed, False)

    def rubin(self, slopes: Array) -> Rubin:
        """Part the variances of linear functions (columns) of the coordinates."""
        within = np.einsum("ij,ij->j", slopes, self.within @ slopes)
        between = ((self._contrasts @ slopes) ** 2).sum(axis=0)
        return Rubin(within, between, len(self.estimates), self.df)


def _helmert(m: int) -> Array:
    """Return (m, m − 1) orthonormal contrasts."""
    sizes = np.arange(1, m)
    return (np.triu(np.ones((m, m - 1))) - np.eye(m, m - 1, -1) * sizes) / np.sqrt(sizes**2 + sizes)
