"""The survey design of subjects in several shards, whose clusters and strata may span them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_SHARDED_CLUSTERS
from msmbayes._types import Array
from msmbayes.data.survey import Survey, require_two_clusters
from msmbayes.errors import DataError

# In a stratified study with more subjects than this, strata are added up, and not subjects.
FEW_SUBJECTS = 2_000

#: Runs a function on every shard's (subjects' scores, their weights, their units, *arguments).
Each = Callable[..., Iterator[Any]]


def count_units(units: Array, strata: Any, weights: Array) -> pd.DataFrame:
    """Tabulate a shard's units: each one's stratum, subjects, and those of positive weight."""
    table = pd.DataFrame({"unit": units, "stratum": strata, "size": 1, "counted": weights > 0})
    return _by_unit(table)


def _by_unit(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby("unit").agg({"stratum": "first", "size": "sum", "counted": "sum"})


@dataclass(frozen=True)
class ShardedSurvey(Survey):
    """Holds nothing for each subject. Its *units* are clusters or, without those, strata."""

    units: Array  # their keys, in order; `stratum` is that of each
    sizes: Array | None  # the subjects of each, if they are strata
    degrees: float

    @classmethod
    def of(
        cls, count: int, columns: dict[str, Any], tables: Sequence[pd.DataFrame], clustered: bool
    ) -> Self:
        """Join what `count_units` gave for each shard."""
        table, ones = _by_unit(pd.concat(tables).reset_index()), np.broadcast_to(1.0, count)
        if len(table) > MAX_SHARDED_CLUSTERS:
            raise DataError(
                f"The design has {len(table):,} clusters or strata, and the limit for shards is "
                f"{MAX_SHARDED_CLUSTERS:,}. Join them into larger ones, such as districts."
            )
        stratum, labels = pd.factorize(table["stratum"], sort=True)
        sizes, counted = table["size"].to_numpy(), table["counted"].to_numpy()
        if {"cluster", "strata"} & set(columns):
            clusters = np.bincount(stratum) if clustered else sizes[np.argsort(stratum)]
            require_two_clusters(clusters, labels if "strata" in columns else None)
        free = (counted > 0 if clustered else counted).sum() - len(np.unique(stratum[counted > 0]))
        found = table.index.to_numpy(), None if clustered else sizes, float(max(free, 1))
        return cls(ones, np.arange(len(table)), stratum, columns, *found)

    def df(self, who: Array | slice = slice(None)) -> float:
        """Return the design degrees of freedom."""
        return self.degrees if self.grouped else np.inf

    def _gathered(self, parts: Iterator[tuple[Array, ...]]) -> tuple[Array, Array]:
        """Add up shards' (units, something for each, something for all)."""
        totals, whole = np.empty(0), np.zeros(())
        for units, own, more in parts:
            totals = totals if len(totals) else np.zeros((len(self.units), *own.shape[1:]))
            totals[np.searchsorted(self.units, units)] += own
            whole = whole + more
        return totals, np.asarray(whole)

    def score_variance(self, each: Each) -> Array:
        """Estimate the variance of the score."""
        if self.sizes is None:
            rows = self.spread(self._gathered(each(_totals, None))[0])
            return rows.T @ rows
        factors = self.sizes / (self.sizes - 1) if self.grouped else np.ones(1)
        totals, products = self._gathered(each(_totals, pd.Series(factors, self.units)))
        return products - self.grouped * totals.T * (factors / self.sizes) @ totals

    def score_roots(self, each: Each) -> tuple[Array, Survey]:
        """Return rows whose outer products add up to each cluster's M, and their design."""
        values, vectors = np.linalg.eigh(self._gathered(each(_products))[0])
        rows = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2)
        cluster = self.cluster.repeat(rows.shape[1])
        return np.vstack(rows), Survey(np.ones(len(cluster)), cluster, self.stratum, self.columns)


def _totals(scores: Array, _: Array, units: Array, factors: pd.Series | None) -> tuple[Any, ...]:
    totals = pd.DataFrame(scores).groupby(units).sum()
    products = 0.0 if factors is None else scores.T * factors.loc[units].to_numpy() @ scores
    return totals.index.to_numpy(), totals.to_numpy(), products


def _products(scores: Array, weights: Array, units: Array) -> tuple[Any, ...]:
    rows = scores / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
    places = pd.Series(units).groupby(units).indices
    found = np.array([rows[own].T @ rows[own] for own in places.values()])
    return np.array(list(places), dtype=np.uint64), found, 0.0
