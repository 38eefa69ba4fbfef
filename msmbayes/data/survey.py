"""A survey's weights, clusters and strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.rows import numbers, require_column
from msmbayes.errors import DataError, NothingToModel


@dataclass(frozen=True)
class Survey:
    """How subjects were sampled. Without a design, each is its own cluster, in one stratum."""

    weights: Array  # of each subject at entry; the positive ones have mean one
    cluster: Array  # of each subject, numbered from zero
    stratum: Array  # of each cluster, numbered from zero
    columns: dict[str, Any]  # the design's keywords that were given

    @classmethod
    def simple(cls, count: int) -> "Survey":
        """Describe this many subjects with no design."""
        return cls(np.ones(count), np.arange(count), np.zeros(count, dtype=np.int64), {})

    @classmethod
    def read(cls, frame: pd.DataFrame, columns: dict[str, Any], partial: bool = False) -> "Survey":
        """Read the design from a frame with one row for each subject, or if ``partial``, some."""
        given = {role: require_column(frame, name, f"{role}=") for role, name in columns.items()}
        weights = read_weights(given["weights"]) if "weights" in given else np.ones(len(frame))
        codes = {"strata": np.zeros(len(frame), int), "cluster": np.arange(len(frame))}
        for role in (grouping := [role for role in ("cluster", "strata") if role in given]):
            codes[role], labels = pd.factorize(given[role], sort=True)
            if (absent := codes[role] < 0).any():
                raise DataError(
                    f"Column {quoted(columns[role])} is missing in rows "
                    f"{listed(frame.index[absent])}. Fill it in."
                )
        # Clusters are nested in strata, so their labels may be reused.
        pairs = codes["strata"] * len(frame) + codes["cluster"]
        keys, cluster = np.unique(pairs, return_inverse=True)
        stratum = keys // len(frame)
        if grouping and not partial:
            require_two_clusters(np.bincount(stratum), labels if "strata" in given else None)
        return cls(weights, cluster, stratum, columns)

    @property
    def grouped(self) -> bool:
        """Whether there are clusters or strata."""
        return bool({"cluster", "strata"} & set(self.columns))

    def df(self, who: Array | slice = slice(None)) -> float:
        """Return the design degrees of freedom: these subjects' clusters, less their strata."""
        if not self.grouped:
            return np.inf
        present = np.unique(self.cluster[who][self.weights[who] > 0])
        return float(max(len(present) - len(np.unique(self.stratum[present])), 1))

    def spread(self, totals: Array) -> Array:
        """Turn subjects' weighted values into rows whose products sum to the total's variance."""
        if not self.grouped:
            return totals
        by_cluster = _sum_by(self.cluster, totals)
        sizes = np.bincount(self.stratum)[:, None]
        centred = by_cluster - (_sum_by(self.stratum, by_cluster) / sizes)[self.stratum]
        return centred * np.sqrt(sizes / (sizes - 1))[self.stratum]

    def within(self, groups: Array) -> "Survey":
        """Divide the strata further, by each subject's group."""
        of_cluster = np.empty(len(self.stratum), dtype=np.int64)
        of_cluster[self.cluster] = groups
        if (of_cluster[self.cluster] != groups).any():
            raise DataError("strata= must be the same for all the subjects of a cluster or group.")
        keys = self.stratum * (groups.max() + 1) + of_cluster
        return replace(self, stratum=np.unique(keys, return_inverse=True)[1])

    def resample(self, rng: np.random.Generator) -> Array:
        """Draw clusters within strata; return how many times each subject counts."""
        sizes, order = np.bincount(self.stratum), np.argsort(self.stratum, kind="stable")
        # With few clusters, drawing one fewer and scaling up keeps the variance (Rao and Wu).
        drawn = np.maximum(sizes - self.grouped, 1)
        stratum = np.arange(len(sizes)).repeat(drawn)
        chosen = order[(np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])]
        return np.bincount(chosen, (sizes / drawn)[stratum], len(order))[self.cluster]

    def describe(self) -> dict[str, str]:
        """Name the design's columns."""
        text = ", ".join(f"{role}={quoted(name)}" for role, name in self.columns.items())
        return {"Survey design": text} if text else {}


def require_two_clusters(sizes: Array, strata: Any) -> None:
    """Refuse a stratum with one cluster, given their numbers of clusters and any labels."""
    if len(lonely := np.flatnonzero(sizes < 2)):
        where = "the data" if strata is None else f"the strata {listed(strata[lonely])}"
        merge = "Merge each such stratum with a similar one."
        raise DataError(
            f"There is only one cluster in {where}, so no variance can be estimated. "
            + ("Check the column, or leave out cluster=." if strata is None else merge)
        )


def read_weights(column: pd.Series) -> Array:
    """Check weights, and scale the positive ones to mean one, so that zero means absent."""
    weights = numbers(column)
    if (bad := ~(weights >= 0)).any() or not weights.any():
        where = f"rows {listed(column.index[bad])} do not" if bad.any() else "all are zero"
        raise (DataError if bad.any() else NothingToModel)(
            f"Column {quoted(column.name)} must hold weights of zero or more, but {where}. "
            "Correct them."
        )
    return weights / weights[weights > 0].mean()


def _sum_by(groups: Array, values: Array) -> Array:
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ values
