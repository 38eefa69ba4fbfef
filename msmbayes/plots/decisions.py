"""Plots of strategies: their plane, their acceptability, and the value of information."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from msmbayes.plots import style
from msmbayes.plots.style import colour, label, legend, panels, text

_MOST_DOTS = 2_000
_WILLINGNESS = "Willingness to pay for one unit of effect"


def _with_commas(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))  # sums of money are wide
        axis.set_major_formatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))


def plot_plane(
    costs: pd.DataFrame, effects: pd.DataFrame, reference: Any, threshold: float | None, ax: Any
) -> Any:
    """Draw each strategy's (column's) draws of its increments, and their mean."""
    (axis,) = panels(ax, 1)
    thinned = slice(None, None, -(-len(costs) // _MOST_DOTS))
    for i, name in enumerate(costs):
        if name != reference:
            x, y, shade = effects[name].to_numpy(), costs[name].to_numpy(), colour(i)
            axis.scatter(x[thinned], y[thinned], 6, shade, alpha=0.3, linewidths=0)
            axis.plot(x.mean(), y.mean(), "D", color=shade, mec="black", label=text(name))
    axis.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
    style.baseline(axis, 0)
    if threshold is not None:
        axis.axline((0, 0), slope=threshold, color="black", ls=":", label=f"{threshold:,g} a unit")
    _with_commas(axis.yaxis)
    legend(axis)
    return label(
        [axis], *(f"Extra {part}, against {text(reference)}" for part in ("effect", "cost"))
    )


def plot_acceptability(chances: pd.DataFrame, best: pd.Series, ax: Any) -> Any:
    """Draw each strategy's chance of being the best, thick where it is so on average."""
    (axis,) = panels(ax, 1)
    for i, name in enumerate(chances):
        axis.plot(chances[name], style.dashes(i // 8), color=colour(i), label=text(name))
        axis.plot(chances[name].where(best == name), color=colour(i), linewidth=6, alpha=0.3)
    axis.plot([], color=style.GREY, linewidth=6, alpha=0.3, label="highest mean net benefit")
    axis.set_ylim(-0.02, 1.02)
    axis.margins(x=0)
    _with_commas(axis.xaxis)
    legend(axis)
    return label([axis], _WILLINGNESS, "Probability of the highest net benefit")


def plot_information(values: pd.Series, ax: Any) -> Any:
    """Draw the expected value of perfect information."""
    (axis,) = panels(ax, 1)
    axis.plot(values, color=colour(0))
    axis.set_ylim(0, 1.05 * np.max(values) or 1)
    axis.margins(x=0)
    _with_commas(axis.xaxis, axis.yaxis)
    return label([axis], _WILLINGNESS, "Value of perfect information, per person")
