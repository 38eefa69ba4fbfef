"""Plots of the checks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from msmbayes.plots import bayes, style
from msmbayes.plots.hazards import plot_occupancy
from msmbayes.plots.outcomes import plot_residuals
from msmbayes.plots.style import arrow, colour, label, legend, panels, text

_MOST_CURVES = 200
# What the model says is blue, and what was seen is orange.
_MODEL, _DATA = colour(0), colour(1)
_FAINT: dict[str, Any] = {"color": "#CCCCCC", "linewidth": 0.4, "alpha": 0.6, "zorder": 0}


def _survival(table: pd.DataFrame, ax: Any, curves: dict[Any, Any], by: str | None) -> Any:
    axes = panels(ax, len(curves), sharex=True, sharey=True)
    for axis, (mean, steps, own, _) in zip(axes, curves.values(), strict=True):
        seen = steps["kaplan_meier"]
        lines = [np.column_stack([mean.index, c]) for c in own[:: len(own) // _MOST_CURVES + 1]]
        axis.add_collection(LineCollection(lines, label="model, each subject", **_FAINT))
        style.band(axis, steps.index, steps["lower"], steps["upper"], _DATA, step="post", alpha=0.2)
        axis.plot(seen, drawstyle="steps-post", color=_DATA, linewidth=1.2, label="Kaplan–Meier")
        axis.plot(mean, "--", color=_MODEL, linewidth=1.8, label="model, mean")
        axis.set(xlim=(0, mean.index.max() or 1), ylim=(0, 1.02))
    legend(axes[0])
    titles = (
        f"{text(by)} = {text(group)}, " * (by is not None) + f"from {text(state)} (n = {count:,})"
        for (group, state), (*_, count) in curves.items()
    )
    return label(axes, "Time since entry", "Survival", titles)


def _prevalence(table: pd.DataFrame, ax: Any, by: str | None) -> Any:
    states = table.index.unique("state")
    axes = panels(ax, len(states), sharex=True)
    for axis, state in zip(axes, states, strict=True):
        part = table.xs(state, level="state")
        groups = {None: part} if by is None else {g: part.xs(g) for g in part.index.unique("group")}
        for i, (group, rows) in enumerate(groups.items()):
            name = "" if by is None else f"{text(by)} = {text(group)}, "
            shade, marker = _DATA if by is None else colour(i), "os^D"[i % 4]
            style.band(axis, rows.index, rows["lower"], rows["upper"], colour(i))
            axis.plot(rows["expected"], color=colour(i), label=name + "expected")
            axis.plot(rows["observed"], marker, color=shade, ms=3.5, label=name + "observed")
        axis.set_ylim(bottom=0)
    legend(axes[-1])
    return label(axes, "Time since entry", "Prevalence", (f"state {text(s)}" for s in states))


def _transitions(table: pd.DataFrame, ax: Any) -> Any:
    classes = table.index.unique("length")
    pairs = table.index.droplevel("length").unique()
    names = [f"{text(a)} → {text(b)}" for a, b in pairs]
    axes = panels(ax, len(classes), columns=min(len(classes), 4), sharex=True, sharey=True)
    if ax is None:
        axes[0].figure.set_figheight((1.3 + 0.2 * len(pairs)) * -(-len(classes) // 4))
    for axis, length in zip(axes, classes, strict=True):
        part = table.xs(length)
        y, scale = pairs.get_indexer(part.index), np.sqrt(part["expected"] + 0.5)
        lower, upper, observed = (
            (part[name] - part["expected"]) / scale for name in ("lower", "upper", "observed")
        )
        axis.hlines(
            y, lower, upper, color=_MODEL, alpha=0.35, linewidth=5, label="95% of simulations"
        )
        axis.plot(observed, y, "o", color=_DATA, markersize=4, label="observed")
        style.baseline(axis, 0)
        axis.set_yticks(range(len(pairs)), names, fontsize="small")
        axis.set_ylim(len(pairs) + 1.5, -1)
    axes[0].legend(frameon=False, fontsize="x-small", loc="lower center", ncols=2)
    return label(axes, "Pearson residual", "Successive states", (f"length in {c}" for c in classes))


def _influence(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1)
    axis.plot(-table["loglik"], table["distance"], "o", color=_MODEL, markersize=3.5, alpha=0.6)
    for subject, row in table.head(5).iterrows():
        place = -row["loglik"], row["distance"]
        axis.annotate(text(subject), place, (4, 2), textcoords="offset points", fontsize="small")
    axis.margins(x=0.1)
    return label(
        [axis], "Minus the subject's log-likelihood", "Squared move of the estimates, in SEs"
    )


def _grid(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1, height=1.2 + 0.22 * len(table))
    axis.axvspan(-0.1, 0.1, color=style.GREY, alpha=0.15, linewidth=0, label="within 0.1")
    axis.barh(range(len(table)), table["shift"], 0.6, color=_MODEL)
    axis.set_yticks(range(len(table)), list(map(arrow, table.index)), fontsize="small")
    axis.set_ylim(len(table) - 0.3, -0.7)
    legend(axis)
    return label([axis], "Shift on a finer grid, in standard errors")


def _loglik(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1)
    style.histogram(axis, table["loglik"][np.isfinite(table["loglik"])], 40)
    return label([axis], "Log-likelihood", "Subjects")


def _microsimulation(table: pd.DataFrame, ax: Any, simulated: pd.DataFrame) -> Any:
    curves = table.index.unique("curve")
    axes = panels(ax, len(curves))
    for axis, curve in zip(axes, curves, strict=True):
        studies = simulated.xs(curve).iloc[:, :_MOST_CURVES]
        axis.plot(studies, color=colour(5), linewidth=0.4, alpha=0.4)[0].set_label("simulated")
        axis.plot(table.xs(curve)["observed"], color=_DATA, linewidth=1.8, label="observed")
    legend(axes[0])
    return label(axes, "Time since entry", "Probability", map(str.capitalize, curves))


def _markov(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1, height=1.2 + 0.3 * len(table))
    axis.errorbar(
        table["estimate"], range(len(table)), xerr=1.96 * table["se"], fmt="o", color=_MODEL
    )
    style.baseline(axis, 0)
    axis.set_yticks(range(len(table)), list(map(arrow, table.index)))
    return label([axis], "Estimate with 95% interval")


_PLOTS: dict[str, Callable[..., Any]] = {
    "survival": _survival,
    "prevalence": _prevalence,
    "occupancy": plot_occupancy,
    "transitions": _transitions,
    "influence": _influence,
    "grid": _grid,
    "loglik": _loglik,
    "microsimulation": _microsimulation,
    "markov": _markov,
    "residuals": plot_residuals,
    "loo": bayes.loo,
    "kfold": bayes.kfold,
    "prior_posterior": bayes.prior_posterior,
    "prior_sensitivity": bayes.prior_sensitivity,
}


def plot_check(kind: str, table: pd.DataFrame, ax: Any, valid: bool, **details: Any) -> Any:
    """Draw a check of this kind."""
    axes = _PLOTS[kind](table, ax, **details)
    for axis in () if valid else np.ravel(axes):
        style.remark(axis, "not valid for this panel: see notes")
    return axes
