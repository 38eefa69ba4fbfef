"""How an `Estimate` is shown: its intervals, tables and plots."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.documents import format_table
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.inference.uncertainty import normal_quantile, quantiles
from msmbayes.prediction.imputed import Rubin
from msmbayes.prediction.spread import Origin, standard_errors
from msmbayes.summary import Summary, excerpt


class Shown:
    """The part of an `Estimate` that only reads it."""

    point: xr.DataArray
    draws: xr.DataArray
    name: str
    notes: tuple[str, ...]
    _origin: Origin

    @cached_property
    def se(self) -> xr.DataArray:
        """The standard deviation of the draws; infinite if any draw is.

        With under 30 design degrees of freedom it is the scale of their t distribution. A
        `PredictionWarning` says if a few extreme draws decide it.
        """
        # Entries that are negligible beside the rest, such as survival to 115, mislead nobody.
        sizes = np.abs(self.point.values)
        for note in self._describe_tails(1e-3 * sizes.max(initial=0, where=np.isfinite(sizes))):
            _warn(note, PredictionWarning)
        return self._se

    @cached_property
    def _se(self) -> xr.DataArray:
        return self.point.copy(data=standard_errors(self.draws.values, self._origin))

    def _describe_tails(self, least: float = 0.0) -> list[str]:
        """Say which standard errors, of those above ``least``, are twice what the interval says."""
        (lower, upper), se = self._usual_limits, self._se.values
        with np.errstate(invalid="ignore"):
            long = np.isfinite(se) & (se > (upper.values - lower.values) / 2)
        long &= se > np.maximum(least, 1e-9 * np.abs(self.point.values))
        if not long.any() or self.draws.sizes["draw"] < 20:
            return []
        where = f" in {listed(self._index[long.ravel()], 3)}" * bool(long.ndim)
        return [
            f"The draws have a long tail{where}, so their se and mean depend on a few extreme "
            "ones, and say little. Report the interval."
        ]

    @cached_property
    def _usual_limits(self) -> tuple[xr.DataArray, xr.DataArray]:
        return self.interval()

    @property
    def _index(self) -> pd.Index:
        return self._labels(self.point.dims) if self.point.dims else pd.Index([self.name])

    def _labels(self, dims: Sequence[Hashable]) -> pd.Index:
        axes = [self.draws.get_index(dim).rename(dim) for dim in dims]
        return pd.MultiIndex.from_product(axes) if axes[1:] else axes[0]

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
        reach, log_se = normal_quantile(level, self._origin.df), self._origin.log_se
        if (log_se is not None or self._origin.linear) and self._rubin:
            reach = np.fmax(stdtrit(self._rubin.df, 0.5 + level / 2), reach)
        if log_se is not None:
            factor = np.exp(np.minimum(reach * log_se.values, 300))
            return self.point / factor, self.point * factor
        if self._origin.linear:
            return self.point - reach * self._se, self.point + reach * self._se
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
            Columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the dimensions. From
            a pooled fit, ``missing_information`` too.
        """
        table = self._table(level).assign(se=np.ravel(self.se))
        if mean_and_median:
            table["mean"] = np.ravel(self.draws.mean("draw", skipna=False))
            table["median"] = np.ravel(quantiles(self.draws.values, [0.5]))
        return table

    def _table(self, level: float) -> pd.DataFrame:
        lower, upper = self._usual_limits if level == 0.95 else self.interval(level)
        columns = {"estimate": self.point, "se": self._se, "lower": lower, "upper": upper}
        table = pd.DataFrame({name: np.ravel(v) for name, v in columns.items()}, self._index)
        if self._rubin:
            table["missing_information"] = np.ravel(self._rubin.missing_information)
        return table

    def _shown(self) -> pd.DataFrame:
        return self._table(0.95)

    @cached_property
    def _rubin(self) -> Rubin | None:
        """Its variances within and between imputations, on the scale of its interval."""
        layout, log_se = self._origin.imputed, self._origin.log_se
        if log_se is not None and "between" in log_se.coords:
            between = log_se["between"].values
            return Rubin(log_se.values**2 - between, between, log_se.attrs["m"], self._origin.df)
        return layout.variances(self.draws.values) if layout else None

    def to_table(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        digits: int = 2,
        level: float = 0.95,
        percent: bool = False,
    ) -> pd.DataFrame:
        """Tabulate it for a document, as in ``10.71 (9.93, 11.42)``. `write_table` saves that.

        Parameters
        ----------
        columns : str or list of str, optional
            The dimensions that go across. The others go down.
        digits : int
            After the decimal point.
        level : float
            The probability of the intervals.
        percent : bool
            Whether to multiply by 100.

        Returns
        -------
        pandas.DataFrame
            Of text.
        """
        table = self._table(level)[["estimate", "lower", "upper"]] * (100 if percent else 1)
        heading = f"{self.name}{', %' * percent} ({100 * level:g}% interval)"
        return self._laid_out(format_table(table, digits=digits).to_numpy(), columns, heading)

    def _laid_out(self, cells: Array, columns: Any, heading: str) -> pd.DataFrame:
        """Arrange a cell for each entry, with some dimensions across and each in its own order."""
        across = list(dict.fromkeys([columns] if isinstance(columns, str) else columns or ()))
        for dim in across:
            self._require_dimension(dim)
        down = [dim for dim in self.point.dims if dim not in across]
        order = [self.point.dims.index(dim) for dim in (*down, *across)]
        rows = self._labels(down) if down else pd.Index([heading if across else self.name])
        names = self._labels(across) if across else pd.Index([heading])
        cells = cells.reshape(self.point.shape).transpose(order)
        return pd.DataFrame(cells.reshape(len(rows), len(names)), rows, names)

    def to_draws(self) -> pd.DataFrame:
        """List the draws, for a model or a plot of your own.

        Returns
        -------
        pandas.DataFrame
            A row for each draw of each entry: ``draw``, a column for each dimension, and ``value``.
        """
        labels = self._labels(self.draws.dims).to_frame(index=False)
        name = "value" + "_" * ("value" in labels)
        return labels.assign(**{name: self.draws.values.ravel()})

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        label: str | None = None,
        x: str | None = None,
        hue: str | None = None,
        col: str | None = None,
        row: str | None = None,
    ) -> Any:
        """Draw the estimate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. Pass what an earlier call returned to overlay another fit. Given one
            axes, curves that would have a panel each are drawn together.
        kind : {"curves", "stacked", "forest", "draws", "caterpillar"}, optional
            By default, curves with bands if there are several times, a forest plot if there are
            several entries, and the histogram of the draws for a single one. Group effects get
            a caterpillar plot, which ranks them.
        level : float
            The probability of the intervals.
        label : str, optional
            Its name in the legend.
        x : str, optional
            The dimension along which curves run, such as a covariate in ``over``. By default, time.
        hue, col, row : str, optional
            For curves and forest plots, the dimensions that colours, columns of panels and rows of
            panels stand for. With ``hue``, curves get a panel for each entry of any others.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.estimates import plot_estimate
        from msmbayes.plots.facets import Facets

        for dim in filter(None, (x, hue, col, row)):
            self._require_dimension(dim)
        facets = Facets(self.point, self._origin.grid, x, hue, col, row)
        return plot_estimate(self, self._origin.time, ax, kind, level, label, facets)

    def _require_dimension(self, dim: Hashable) -> None:
        if dim not in self.point.dims:
            raise PredictionError(
                f"There is no dimension {quoted(dim)}, only {listed(self.point.dims)}."
            )

    def _summary(self) -> Summary:
        tables = excerpt("With 95% intervals", self._shown(), "to_frame()")
        notes = [*self.notes, *self._describe_tails()]
        return Summary(self.name.capitalize(), {}, tables, notes=notes)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
