"""Plots of the checks of a Bayesian fit."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from msmbayes.errors import PredictionError
from msmbayes.plots import style
from msmbayes.plots.style import arrow, colour, label, legend, panels, text

_MOST_PANELS = 48


def prior_posterior(
    table: pd.DataFrame, ax: Any, draws: dict[str, dict[str, Any]], positive: Collection[str]
) -> Any:
    """Overlay the two distributions of each quantity; of a positive one, on the log scale."""
    if len(table) > _MOST_PANELS:
        raise PredictionError(
            f"That is {len(table)} panels. Choose up to {_MOST_PANELS} in names=."
        )
    axes = panels(ax, len(table))
    for axis, name in zip(axes, table.index, strict=True):
        logged = name in positive
        with np.errstate(divide="ignore"):
            each = [np.log(d[name].ravel()) if logged else d[name].ravel() for d in draws.values()]
        wide, narrow = (np.quantile(v[np.isfinite(v)], [0.002, 0.5, 0.998]) for v in each)
        # A vague prior is shown only near the posterior, which would otherwise be a spike.
        reach = 2.5 * np.ptp(narrow)
        low = min(narrow[0], max(wide[0], min(narrow[1] - reach, wide[1])))
        high = max(narrow[2], min(wide[2], max(narrow[1] + reach, wide[1])))
        for group, values, ends, shade in zip(
            draws, each, (wide, narrow), (style.GREY, colour(0)), strict=True
        ):
            edges = np.linspace(max(ends[0], low), min(ends[2], high), 26)
            heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
            edges = np.exp(edges.clip(-300, 300)) if logged else edges
            axis.stairs(heights, edges, fill=True, color=shade, alpha=0.5, label=group)
        axis.set(xscale="log" if logged else "linear", yticks=[])
        axis.set_xlim(np.exp([low, high]) if logged else (low, high))
        if logged:
            _plain_ticks(axis, high - low)
    legend(axes[0])
    return label(axes, "", "Density", map(arrow, table.index))


def _plain_ticks(axis: Any, span: float) -> None:
    """Label a log axis with a few ordinary numbers."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    steps = [1.0] if span > 6 else [1.0, 3.0] if span > 3.5 else [1.0, 2.0, 5.0]
    axis.xaxis.set_major_locator(
        MaxNLocator(4) if span < 1.7 else LogLocator(subs=steps, numticks=6)
    )
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(NullFormatter())


def prior_sensitivity(table: pd.DataFrame, ax: Any, limit: float) -> Any:
    """Draw both sensitivities of each quantity."""
    (axis,) = panels(ax, 1, height=1.4 + 0.22 * len(table))
    for i, (name, marker) in enumerate({"likelihood": "s", "prior": "o"}.items()):
        axis.plot(table[name], range(len(table)), marker, color=colour(i), ms=5, label=name)
    style.baseline(axis, limit)
    axis.set_yticks(range(len(table)), list(map(arrow, table.index)), fontsize="small")
    axis.set(xlim=(0, None), ylim=(len(table) - 0.3, -0.7))
    legend(axis)
    return label([axis], "Sensitivity to power-scaling")


def loo(table: pd.DataFrame, ax: Any, limit: float) -> Any:
    """Draw each subject's Pareto k against how well they are predicted, and name the worst."""
    (axis,) = panels(ax, 1)
    axis.plot(table["elpd"], table["pareto_k"], "o", color=colour(0), markersize=3.5, alpha=0.6)
    axis.axhline(limit, color=style.GREY, linewidth=0.8)
    for subject, row in table[table["unreliable"]].head(10).iterrows():
        place = row["elpd"], row["pareto_k"]
        axis.annotate(text(subject), place, (4, 2), textcoords="offset points", fontsize="small")
    return label([axis], "Log predictive density of the subject", "Pareto k")


def kfold(table: pd.DataFrame, ax: Any) -> Any:
    """Draw how well subjects are predicted."""
    (axis,) = panels(ax, 1)
    style.histogram(axis, table["elpd"][np.isfinite(table["elpd"])], 40)
    return label([axis], "Log predictive density", "Subjects")
