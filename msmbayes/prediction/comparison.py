"""Comparisons of estimates, draw by draw."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import is_number
from msmbayes.errors import PredictionError
from msmbayes.prediction.draws import stretched
from msmbayes.prediction.estimate import Estimate
from msmbayes.summary import Summary, excerpt

_SIGNS = {"greater": ">", "greater_equal": "≥", "less": "<", "less_equal": "≤"}


class Comparison(Estimate):
    """What ``estimate > 0`` returns: draws that are one where it holds, and zero where not.

    ``&``, ``|`` and ``~`` combine comparisons draw by draw.
    """

    def mean(self) -> xr.DataArray:
        """Return the probability that the comparison holds: the share of draws in which it does.

        Returns
        -------
        xarray.DataArray
            NaN where the estimate has no interval.
        """
        if not len(self.draws):
            raise PredictionError("A probability needs draws. Predict with n_draws above zero.")
        return self.draws.mean("draw", skipna=False).rename("probability")

    def to_frame(self, level: float = 0.95, *, mean_and_median: bool = False) -> pd.DataFrame:
        """Tabulate `mean` as the column ``probability``. The arguments have no effect.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame({"probability": np.ravel(self.mean())}, self._index)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise PredictionError(
            "A comparison holds in some draws and not in others. Use its mean() for the "
            "probability, or compare the estimates' .point."
        )

    __bool__ = __float__ = plot = _refuse

    def _logic(self, other: Any, function: Any, word: str) -> Any:
        if not isinstance(other, Comparison):
            return NotImplemented
        return _named(self._combine(other, function, ""), f"({self.name}) {word} ({other.name})")

    def __and__(self, other: Any) -> Any:
        return self._logic(other, np.minimum, "and")

    def __or__(self, other: Any) -> Any:
        return self._logic(other, np.maximum, "or")

    def __invert__(self) -> "Comparison":
        return _named(1 - self, f"not ({self.name})")

    def _summary(self) -> Summary:
        table = self.to_frame() if len(self.draws) else pd.DataFrame()
        tables = excerpt(f"The share of {len(self.draws):,} draws", table, "to_frame()")
        return Summary(f"Probability that {self.name}", {}, tables, notes=self.notes)


def compare(estimate: Estimate, other: Any, function: Any, reflected: bool) -> Comparison:
    """Apply one of NumPy's four inequalities; ``reflected`` puts the estimate on the right."""

    def holds(a: Any, b: Any) -> Any:
        found = function(b, a) if reflected else function(a, b)
        return found.astype(float).where(~(np.isnan(a) | np.isnan(b)))

    own = getattr(other, "name", None) or (f"{other:g}" if is_number(other) else "the given value")
    left, right = (own, estimate.name) if reflected else (estimate.name, own)
    if estimate._origin.linear:  # a step has no slope, so take draws of the linearised difference
        gap = estimate - other
        draws = stretched(gap.point.values, gap.draws.values, gap._origin.df, [])
        origin = replace(gap._origin, linear=False)
        estimate, other = Estimate(gap.point, gap.draws.copy(data=draws), "", gap.notes, origin), 0
    found = estimate._combine(other, holds, "")
    return _named(found, f"{left} {_SIGNS[function.__name__]} {right}")


def _named(found: Estimate, name: str) -> Comparison:
    return Comparison(found.point, found.draws, name, found.notes, found._origin)
