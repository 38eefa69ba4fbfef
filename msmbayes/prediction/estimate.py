"""A prediction with its uncertainty."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.prediction.draws import NUDGE
from msmbayes.summary import Summary, excerpt


def normal_quantile(level: float) -> float:
    """Return how many standard errors a normal interval of this level reaches each way."""
    if not is_number(level) or not 0 < level < 1:
        raise PredictionError(f"level must lie between 0 and 1, such as 0.95, not {quoted(level)}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def quantiles(draws: Array, shares: Sequence[float]) -> Array:
    """Return quantiles over the first axis, allowing for infinite draws and for none."""
    if len(draws) < 2:
        return np.full((len(shares), *draws.shape[1:]), np.nan)
    return np.quantile(
        draws, shares, axis=0, method="nearest" if np.isinf(draws).any() else "linear"
    )


@dataclass(frozen=True)
class Origin:
    """How an estimate's draws came about."""

    seeds: Mapping[int, int | None] = field(default_factory=dict)  # by each fit's fingerprint
    linear: bool = False  # by the delta method
    log_se: xr.DataArray | None = None  # where the logarithm is known to be normal
    time: str | None = None  # the name of the time column


class Estimate:
    """A labelled array of estimates, with a draw of it for each draw of the parameters.

    Predictions return these. Arithmetic between two, or with numbers, is done draw by draw, so a
    difference or a ratio has the right interval. Estimates from different fits are taken to be
    independent.

    Attributes
    ----------
    point : xarray.DataArray
        The value at the fit's estimate of the parameters.
    draws : xarray.DataArray
        The same, with a leading dimension ``draw``.
    name : str
        What is estimated.
    notes : tuple of str
        What was assumed or extrapolated.
    """

    def __init__(
        self,
        point: xr.DataArray,
        draws: xr.DataArray,
        name: str = "estimate",
        notes: Sequence[str] = (),
        _origin: Origin | None = None,
    ) -> None:
        self.point, self.draws = (
            point.rename(name),
            draws.transpose("draw", *point.dims).rename(name),
        )
        self.name, self.notes = name, tuple(dict.fromkeys(notes))
        self._origin = _origin or Origin()

    @cached_property
    def se(self) -> xr.DataArray:
        """The standard deviation of the draws; infinite if any draw is."""
        draws = self.draws.values
        if len(draws) < 2:
            return self.point.copy(data=np.full(self.point.shape, np.nan))
        with np.errstate(invalid="ignore", over="ignore"):
            spread = (draws - draws[0]).std(axis=0, ddof=1)
        return self.point.copy(data=np.where(np.isinf(draws).any(axis=0), np.inf, spread))

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the lower and upper limits of an equal-tailed interval.

        Parameters
        ----------
        level : float
            Its probability.

        Returns
        -------
        tuple of xarray.DataArray
        """
        reach = normal_quantile(level)
        if self._origin.log_se is not None:
            factor = np.exp(np.minimum(reach * self._origin.log_se, 300))
            return self.point / factor, self.point * factor
        if self._origin.linear:
            return self.point - reach * self.se, self.point + reach * self.se
        lower, upper = quantiles(self.draws.values, [0.5 - level / 2, 0.5 + level / 2])
        return self.point.copy(data=lower), self.point.copy(data=upper)

    def to_frame(self, level: float = 0.95, *, mean_and_median: bool = False) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        level : float
            The probability of the interval.
        mean_and_median : bool
            Whether to add the mean and the median of the draws.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the dimensions.
        """
        lower, upper = self.interval(level)
        columns: dict[str, Any] = {
            "estimate": self.point,
            "se": self.se,
            "lower": lower,
            "upper": upper,
        }
        if mean_and_median:
            columns["mean"] = self.draws.mean("draw", skipna=False)
            columns["median"] = quantiles(self.draws.values, [0.5])[0]
        axes = [self.point.get_index(dim).rename(dim) for dim in self.point.dims] or [
            pd.Index([self.name])
        ]
        index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)

    def sel(self, indexers: Mapping[str, Any] | None = None, **labels: Any) -> "Estimate":
        """Select by label, as in ``sel(from_state="well")``.

        Parameters
        ----------
        indexers, **labels
            For each dimension a label, which drops the dimension, or a list or a slice.

        Returns
        -------
        Estimate
        """
        chosen = {dim: self._locate(dim, v) for dim, v in {**(indexers or {}), **labels}.items()}
        log_se = self._origin.log_se
        origin = replace(self._origin, log_se=None if log_se is None else log_se.isel(chosen))
        return Estimate(
            self.point.isel(chosen), self.draws.isel(chosen), self.name, self.notes, origin
        )

    def sum(self, dim: str | Sequence[str]) -> "Estimate":
        """Add up over one or more dimensions, draw by draw.

        Parameters
        ----------
        dim : str or list of str

        Returns
        -------
        Estimate
        """
        dims = [dim] if isinstance(dim, str) else list(dim)
        for name in dims:
            self._require_dimension(name)
        point, draws = (array.sum(dims, skipna=False) for array in (self.point, self.draws))
        return Estimate(point, draws, self.name, self.notes, replace(self._origin, log_se=None))

    def total(self) -> "Estimate":
        """Add up over destination states, and never over starting ones.

        Returns
        -------
        Estimate
            For example, total life expectancy from each starting state.
        """
        for dim in ("to_state", "state"):
            if dim in self.point.dims:
                return self.sum(dim)
        raise PredictionError(
            f"This estimate has no destination states to add up; its dimensions are "
            f"{listed(self.point.dims)}. sel(state=[1]) keeps that dimension, where sel(state=1) "
            "drops it. To average over starting states, pass start_states=."
        )

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        label: str | None = None,
    ) -> Any:
        """Draw the estimate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. Pass what an earlier call returned to overlay another fit. Given one
            axes, curves that would have a panel each are drawn together.
        kind : {"curves", "stacked", "forest", "draws"}, optional
            By default, curves with bands if there are several times, a forest plot if there are
            several entries, and the histogram of the draws for a single one.
        level : float
            The probability of the intervals.
        label : str, optional
            Its name in the legend.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.estimates import plot_estimate

        return plot_estimate(self, ax, kind, level, label)

    def _require_dimension(self, dim: Hashable) -> None:
        if dim not in self.point.dims:
            raise PredictionError(
                f"There is no dimension {quoted(dim)}, only {listed(self.point.dims)}."
            )

    def _locate(self, dim: str, wanted: Any) -> Any:
        self._require_dimension(dim)
        index = self.point.get_index(dim)
        if isinstance(wanted, slice):
            return index.slice_indexer(wanted.start, wanted.stop, wanted.step)
        if np.ndim(wanted):
            return [self._locate(dim, label) for label in wanted]
        if index.dtype.kind == "f" and is_number(wanted):
            matches = np.flatnonzero(np.isclose(index, wanted, rtol=1e-12, atol=1e-12))
        else:
            matches = np.flatnonzero([as_text(label) == as_text(wanted) for label in index])
        if not len(matches):
            raise PredictionError(f"{dim} has no {quoted(wanted)}, only {listed(index, 20)}.")
        return int(matches[0]) if len(matches) == 1 else matches

    def _combine(self, other: Any, function: Callable[[Any, Any], Any], name: str) -> Any:
        origin, notes = replace(self._origin, log_se=None), self.notes
        if isinstance(other, Estimate):
            self._require_paired(other)
            origin = replace(origin, seeds={**origin.seeds, **other._origin.seeds})
            point, draws, notes = other.point, other.draws, notes + other.notes
            if self._origin.seeds.keys().isdisjoint(other._origin.seeds):
                notes += ("The two fits are taken to be independent, as for separate subjects.",)
            name = f"{name} of {self.name}" if self.name == other.name else name
        elif isinstance(other, xr.DataArray) or is_number(other):
            point, draws = other, other
            name = f"function of {self.name}" if name in ("power", "inverse") else self.name
        else:
            raise PredictionError(
                "An Estimate combines with another, a number, or an xarray.DataArray whose "
                f"dimensions say what goes with what; not with {type(other).__name__}."
            )
        try:
            with xr.set_options(arithmetic_join="exact"), np.errstate(all="ignore"):
                result = function(self.point, point)
                if origin.linear:
                    nudged = function(
                        self.point + NUDGE * (self.draws - self.point),
                        point + NUDGE * (draws - point),
                    )
                    return Estimate(result, result + (nudged - result) / NUDGE, name, notes, origin)
                return Estimate(result, function(self.draws, draws), name, notes, origin)
        except ValueError as error:
            raise PredictionError(
                "The two have different labels along a dimension that they share. Use sel() to "
                "pick the entries to combine."
            ) from error

    def _require_paired(self, other: "Estimate") -> None:
        ours, theirs = self._origin, other._origin
        if (
            self.draws.sizes["draw"] != other.draws.sizes["draw"]
            or ours.linear != theirs.linear
            or any(theirs.seeds.get(fit, seed) != seed for fit, seed in ours.seeds.items())
        ):
            raise PredictionError(
                "These estimates' draws are not paired, so their combination would have the wrong "
                "interval. Compute both with the same n_draws, random_seed and intervals."
            )

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """Apply NumPy's functions, such as ``np.log``, draw by draw."""
        if method != "__call__" or keywords or len(inputs) > 2:
            return NotImplemented
        if len(inputs) == 1:
            found = self._combine(0, lambda a, _: function(a), "")
            name = f"{function.__name__} of {self.name}"
            return Estimate(found.point, found.draws, name, found.notes, found._origin)
        if inputs[0] is self:
            return self._combine(inputs[1], function, function.__name__)
        return self._combine(inputs[0], lambda a, b: function(b, a), function.__name__)

    def __float__(self) -> float:
        if self.point.size != 1:
            raise PredictionError("This estimate has several entries. Choose one with sel().")
        return float(self.point.item())

    def __abs__(self) -> "Estimate":
        return self.__array_ufunc__(np.abs, "__call__", self)

    def __add__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.add, "sum")

    def __sub__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.sub, "difference")

    def __mul__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.mul, "product")

    def __truediv__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.truediv, "ratio")

    def __pow__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.pow, "power")

    def __rsub__(self, other: Any) -> "Estimate":
        return self._combine(other, lambda a, b: b - a, "difference")

    def __rtruediv__(self, other: Any) -> "Estimate":
        return self._combine(other, lambda a, b: b / a, "inverse")

    def __neg__(self) -> "Estimate":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def _summary(self) -> Summary:
        tables = excerpt("With 95% intervals", self.to_frame(), "to_frame()")
        return Summary(self.name.capitalize(), {}, tables, notes=self.notes)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
