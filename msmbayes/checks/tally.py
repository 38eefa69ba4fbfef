"""Estimates from many data sets, set against the truth."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from msmbayes._messages import quoted
from msmbayes.errors import ModelError
from msmbayes.prediction.estimate import Estimate

COLUMNS = ["estimate", "se", "lower", "upper"]


def flatten(found: Mapping[str, Estimate], level: float) -> pd.DataFrame:
    """Give a row to each entry of some named estimates, labelled as in ``hazard [1->2, 65]``."""
    tables = []
    for name, estimate in found.items():
        table = estimate.to_frame(level)
        names = [
            f"{name} [{', '.join(f'{v:g}' if isinstance(v, float) else str(v) for v in labels)}]"
            for labels in table.index.to_frame().itertuples(index=False)
        ]
        tables.append(table.set_axis(names if estimate.point.dims else [str(name)]))
    return pd.concat(tables)


def require_distinct(names: pd.Index) -> None:
    """Refuse two quantities of one name, which would be tallied together."""
    if names.has_duplicates:
        raise ModelError(
            f"Two quantities are called {quoted(names[names.duplicated()][0])}. Rename one, or "
            "leave out the repeat."
        )


def covered(estimates: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """Mark the intervals that hold the truth with 1, those that miss with 0, and none with NaN."""
    true = truth.reindex(estimates.index.get_level_values("quantity")).to_numpy()
    # A constant, such as a sum of probabilities, is known only to within rounding.
    slack = 1e-9 * np.abs(np.nan_to_num(true, posinf=0, neginf=0))
    inside = (estimates["lower"] - slack <= true) & (true <= estimates["upper"] + slack)
    return inside.astype(float).where(estimates[["lower", "upper"]].notna().all(axis=1))


def tally(estimates: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    """Summarise rows indexed by data set and quantity. Each ``_mcse`` is a Monte Carlo error."""
    with np.errstate(invalid="ignore", over="ignore"):
        points, errors = (estimates[name].unstack("quantity")[truth.index] for name in COLUMNS[:2])
        hits = covered(estimates, truth).unstack("quantity")[truth.index]
        spread, coverage = points.std(skipna=False), hits.mean()
        table = {
            "truth": truth,
            "bias": points.mean(skipna=False) - truth,
            "bias_mcse": spread / np.sqrt(len(points)),
            "empirical_se": spread,
            "model_se": np.sqrt((errors.where(hits.notna()) ** 2).mean()),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / hits.count()),
            "no_interval": hits.isna().sum(),
        }
    return pd.DataFrame(table).rename_axis("quantity")
