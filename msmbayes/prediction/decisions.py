"""Strategies compared by their costs and effects, on paired draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.documents import interval_text, number_text
from msmbayes.errors import PredictionError
from msmbayes.prediction.arguments import read_times
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.summary import Summary

Thresholds = float | Sequence[float] | Array


class CostEffectiveness:
    """A comparison of strategies. Its means are over the draws, as is usual in such analyses.

    Parameters
    ----------
    costs, effects : mapping
        From each strategy's name to an `Estimate` with one entry, such as a fit's ``value``. Their
        draws must be paired, as they are when all come from one fit with the same options.
    reference : label, optional
        The strategy that increments are taken against; by default the first.

    Attributes
    ----------
    costs, effects : Estimate
        With the dimension ``strategy``.
    """

    def __init__(
        self,
        costs: Mapping[Any, Estimate],
        effects: Mapping[Any, Estimate],
        *,
        reference: Any = None,
    ) -> None:
        if not (
            isinstance(costs, Mapping)
            and isinstance(effects, Mapping)
            and len(costs) > 1
            and costs.keys() == effects.keys()
        ):
            raise PredictionError(
                "costs and effects must both map the same two or more strategies to estimates, as "
                "in {'usual care': a, 'drug': b}."
            )
        self.costs = _by_strategy(costs, "cost")
        self.effects = _by_strategy({name: effects[name] for name in costs}, "effect")
        counts = len(self.costs.draws), len(self.effects.draws)
        _, note = origin_of(self.costs).joined(origin_of(self.effects), counts)
        self._names = pd.Index(list(costs), name="strategy", tupleize_cols=False)
        self._reference = self._names[0] if reference is None else reference
        if self._reference not in self._names:
            raise PredictionError(
                f"reference={quoted(reference)} is not among the strategies, {listed(self._names)}."
            )
        self._notes = list(dict.fromkeys([*self.costs.notes, *self.effects.notes, *note]))

    def _frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the costs and the effects, as (draw, strategy)."""
        return (
            pd.DataFrame(self.costs.draws.values, columns=self._names),
            pd.DataFrame(self.effects.draws.values, columns=self._names),
        )

    def increments(self) -> Estimate:
        """Estimate each other strategy's extra cost and effect, against the reference.

        Returns
        -------
        Estimate
            With the dimensions ``quantity`` and ``strategy``.
        """
        both = Estimate.stack({"cost": self.costs, "effect": self.effects}, "quantity")
        return both.contrast("strategy", self._reference)

    def icer(self) -> pd.DataFrame:
        """Rank the strategies by mean cost, and find the incremental cost-effectiveness ratios.

        Returns
        -------
        pandas.DataFrame
            The mean ``cost`` and ``effect``. A strategy on the frontier has its ``extra_cost``,
            ``extra_effect`` and their ratio ``icer``, ``against`` the next cheaper one there. The
            ``status`` of the others is ``"dominated"``, if another does as well for no more, or
            ``"extendedly dominated"``, if a mixture of two does.
        """
        costs, effects = (frame.mean().to_numpy() for frame in self._frames())
        order, status = np.lexsort((-effects, costs)), np.full(len(costs), "frontier", dtype=object)
        frontier: list[int] = []

        def ratio(a: int, b: int) -> float:
            return (costs[b] - costs[a]) / (effects[b] - effects[a])

        for i in order.tolist():
            if frontier and effects[i] <= effects[frontier[-1]]:
                status[i] = "dominated"
                continue
            while frontier[1:] and ratio(frontier[-1], i) < ratio(frontier[-2], frontier[-1]):
                status[frontier.pop()] = "extendedly dominated"
            frontier.append(i)
        table = pd.DataFrame({"cost": costs, "effect": effects}, self._names)
        steps = table.iloc[frontier].diff().add_prefix("extra_")
        steps["icer"] = steps["extra_cost"] / steps["extra_effect"]
        steps["against"] = pd.Series([None, *steps.index[:-1]], steps.index, dtype=object)
        return table.join(steps).assign(status=status).iloc[order]

    def net_benefit(self, thresholds: Thresholds, *, incremental: bool = False) -> Estimate:
        """Estimate the net monetary benefit: threshold × effect − cost.

        Parameters
        ----------
        thresholds : float or list of float
            What one unit of effect is worth. A list adds the dimension ``threshold``.
        incremental : bool
            Whether to take it against the reference.

        Returns
        -------
        Estimate
            With the dimension ``strategy``.
        """
        values = self._read(thresholds)
        worth = xr.DataArray(values, {"threshold": values}) if np.ndim(thresholds) else values[0]
        found = self.effects * worth - self.costs
        found = found.contrast("strategy", self._reference) if incremental else found
        name = "incremental " * incremental + "net benefit"
        return Estimate(found.point, found.draws, name, found.notes, origin_of(found))

    def _read(self, thresholds: Any) -> Array:
        if thresholds is None:  # past every ratio on the frontier
            costs, effects = (np.ptp(frame.mean().to_numpy()) for frame in self._frames())
            highest = np.fmax(self.icer()["icer"].max(), costs / effects if effects else 0)
            return np.linspace(0, 3 * highest or 1, 201)
        values = np.atleast_1d(read_times(thresholds, "thresholds"))
        if (values < 0).any() or values.size * self.costs.draws.size > MAX_PREDICTION_CELLS // 5:
            raise PredictionError("thresholds must be zero or more. A few hundred make a curve.")
        return values

    def _benefits(self, thresholds: Any) -> tuple[pd.Index, Array]:
        """Return the thresholds, and (threshold, draw, strategy)."""
        values = self._read(thresholds)
        found = values[:, None, None] * self.effects.draws.values - self.costs.draws.values
        return pd.Index(values, name="threshold"), found

    def acceptability(self, thresholds: Thresholds | None = None) -> pd.DataFrame:
        """Find the share of draws in which each strategy has the highest net benefit.

        Parameters
        ----------
        thresholds : float or list of float, optional
            By default, from zero to three times the highest ICER.

        Returns
        -------
        pandas.DataFrame
            A row for each threshold, and a column for each strategy. Ties are shared.
        """
        index, benefits = self._benefits(thresholds)
        best = benefits == benefits.max(axis=2, keepdims=True)
        return pd.DataFrame(
            (best / best.sum(axis=2, keepdims=True)).mean(axis=1), index, self._names
        )

    def evpi(self, thresholds: Thresholds | None = None) -> pd.DataFrame:
        """Find the expected value of perfect information, for one person.

        Parameters
        ----------
        thresholds : float or list of float, optional
            As for `acceptability`.

        Returns
        -------
        pandas.DataFrame
            For each threshold: the ``best`` strategy, by its mean net benefit; ``evpi``, what would
            be gained on average by choosing the best of each draw instead; and the Monte Carlo
            error ``mcse`` that independent draws would leave in that.
        """
        index, benefits = self._benefits(thresholds)
        best = benefits.mean(axis=1).argmax(axis=1)
        losses = benefits.max(axis=2) - benefits[np.arange(len(best)), :, best]
        error = losses.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])
        columns = {"best": self._names[best], "evpi": losses.mean(axis=1), "mcse": error}
        return pd.DataFrame(columns, index)

    def to_draws(self) -> pd.DataFrame:
        """List the draws.

        Returns
        -------
        pandas.DataFrame
            The columns ``draw``, ``strategy``, ``cost`` and ``effect``.
        """
        table = self.costs.to_draws().rename(columns={"value": "cost"})
        return table.assign(effect=self.effects.draws.values.ravel())

    def to_table(
        self,
        threshold: float | None = None,
        *,
        digits: tuple[int, int] = (0, 2),
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate means, with intervals, and ICERs for a document. `write_table` saves that.

        Parameters
        ----------
        threshold : float, optional
            Adds the net benefit against the reference, and the probability of being the best.
        digits : pair of int
            After the decimal point, in money and in effects.
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            Of text, with a row for each strategy in the order of `icer`.
        """
        if np.shape(digits) != (2,) or not (threshold is None or is_number(threshold)):
            raise PredictionError("to_table takes one threshold, and digits as in (0, 2).")
        extra, versus = self.increments(), f"against {self._reference}"
        shown = {
            "cost": (self.costs, digits[0]),
            "effect": (self.effects, digits[1]),
            f"extra cost {versus}": (extra.sel(quantity="cost"), digits[0]),
            f"extra effect {versus}": (extra.sel(quantity="effect"), digits[1]),
        }
        if threshold is not None:
            gain = self.net_benefit(threshold, incremental=True)
            shown[f"net benefit {versus}, at {threshold:,g}"] = gain, digits[0]
        table = pd.DataFrame(index=(ranked := self.icer()).index)
        for name, (estimate, places) in shown.items():
            rows = zip(estimate.draws.values.mean(axis=0), *estimate.interval(level), strict=True)
            texts = [interval_text(a, float(b), float(c), places) for a, b, c in rows]
            table[name] = pd.Series(texts, estimate.point.get_index("strategy"))
        table["ICER"] = [
            row.status
            if row.status != "frontier"
            else number_text(row.icer, digits[0])
            + f" against {row.against}" * (row.against is not None)
            for row in ranked.itertuples()
        ]
        if threshold is not None:
            chances = self.acceptability(threshold).iloc[0]
            table["probability of being the best"] = chances.map("{:.2f}".format)
        return table.fillna("")

    def plot(
        self, ax: Any = None, *, kind: str = "plane", thresholds: Thresholds | None = None
    ) -> Any:
        """Draw the cost-effectiveness plane, the acceptability curves, or the EVPI.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"plane", "acceptability", "evpi"}
        thresholds : float or list of float, optional
            As for `acceptability`. On the plane, one threshold is drawn as a line.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from msmbayes.plots import decisions

        require_choice("kind", kind, ["plane", "acceptability", "evpi"], PredictionError)
        if thresholds is not None and (len(self._read(thresholds)) == 1) != (kind == "plane"):
            raise PredictionError("The plane takes one threshold, and a curve takes several.")
        if kind == "plane":
            costs, effects = (own.sub(own[self._reference], axis=0) for own in self._frames())
            line = None if thresholds is None else float(self._read(thresholds)[0])
            return decisions.plot_plane(costs, effects, self._reference, line, ax)
        values = np.sort(self._read(thresholds))
        if kind == "evpi":
            return decisions.plot_information(self.evpi(values)["evpi"], ax)
        best = self.evpi(values)["best"]
        return decisions.plot_acceptability(self.acceptability(values), best, ax)

    def _summary(self) -> Summary:
        table = self.icer().fillna({"against": ""})
        heading = f"Means of {len(self.costs.draws):,} draws"
        return Summary("Cost-effectiveness", {}, {heading: table}, notes=self._notes)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def _by_strategy(given: Mapping[Any, Estimate], name: str) -> Estimate:
    """Stack single estimates whose draws are all usable."""
    found = Estimate.stack(given, "strategy")
    if more := [dim for dim in found.point.dims[1:] if found.point.sizes[dim] > 1]:
        raise PredictionError(
            f"Each {name} must have one entry, but these go by {listed(more)}. Predict with "
            "start_states= and average=, or choose with sel()."
        )
    if len(found.draws) < 2:
        raise PredictionError("Comparing strategies needs draws. Predict with n_draws above one.")
    if not np.isfinite(found.draws.values).all():
        raise PredictionError(
            f"Some draws of the {name}s are infinite or missing, so they have no mean. Give "
            "value() an end, and see to any weak parameters of the fit."
        )
    single = dict.fromkeys(found.point.dims[1:], 0)
    point, draws = (a.isel(single).reset_coords(drop=True) for a in (found.point, found.draws))
    return Estimate(point, draws, name, found.notes, origin_of(found))
