"""Plots of the checks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from msmbayes.plots.style import GREY, arrow, colour, label, legend, panels, remark, text

_MOST_CURVES = 200


def _survival(table: pd.DataFrame, ax: Any, curves: dict[Any, Any]) -> Any:
    axes = panels(ax, len(curves), sharex=True, sharey=True)
    for axis, (state, (steps, own, count)) in zip(axes, curves.items(), strict=True):
        part = table.xs(state)
        lines = [
            np.column_stack([part.index, curve]) for curve in own[:: len(own) // _MOST_CURVES + 1]
        ]
        axis.add_collection(
            LineCollection(
                lines,
                color="#CCCCCC",
                linewidth=0.4,
                alpha=0.6,
                zorder=0,
                label="model, each subject",
            )
        )
        axis.fill_between(
            steps.index,
            steps["lower"],
            steps["upper"],
            step="post",
            color=colour(1),
            alpha=0.2,
            linewidth=0,
        )
        axis.step(
            steps.index,
            steps["kaplan_meier"],
            where="post",
            color=colour(1),
            linewidth=1.2,
            label="Kaplan–Meier",
        )
        axis.plot(
            part.index,
            part["model"],
            color=colour(0),
            linestyle="--",
            linewidth=1.8,
            label="model, mean",
        )
        axis.set(xlim=(0, part.index.max() or 1), ylim=(0, 1.02))
        axis.set_title(f"from {text(state)} (n = {count:,})", fontsize="medium")
    legend(axes[0])
    return label(axes, "Time since entry", "Survival")


def _prevalence(table: pd.DataFrame, ax: Any, by: str | None) -> Any:
    states = table.index.unique("state")
    axes = panels(ax, len(states), sharex=True)
    for axis, state in zip(axes, states, strict=True):
        part = table.xs(state, level="state")
        groups = {None: part} if by is None else {g: part.xs(g) for g in part.index.unique("group")}
        for i, (group, rows) in enumerate(groups.items()):
            prefix = "" if by is None else f"{text(by)} = {text(group)}, "
            axis.fill_between(
                rows.index, rows["lower"], rows["upper"], color=colour(i), alpha=0.18, linewidth=0
            )
            axis.plot(rows.index, rows["expected"], color=colour(i), label=prefix + "expected")
            shade = colour(1 if by is None else i)
            axis.plot(
                rows.index,
                rows["observed"],
                "os^D"[i % 4],
                color=shade,
                markersize=3.5,
                label=prefix + "observed",
            )
        axis.set_ylim(bottom=0)
        axis.set_title(f"state {text(state)}", fontsize="medium")
    legend(axes[-1])
    return label(axes, "Time since entry", "Prevalence")


def _transitions(table: pd.DataFrame, ax: Any) -> Any:
    classes = table.index.unique("length")
    pairs = table.index.droplevel("length").unique()
    axes = panels(ax, len(classes), columns=min(len(classes), 4), sharex=True, sharey=True)
    if ax is None:
        axes[0].figure.set_figheight((1.3 + 0.2 * len(pairs)) * -(-len(classes) // 4))  # type: ignore[union-attr]
    for axis, length in zip(axes, classes, strict=True):
        part = table.xs(length)
        y, scale = pairs.get_indexer(part.index), np.sqrt(part["expected"] + 0.5)
        lower, upper, observed = (
            (part[name] - part["expected"]) / scale for name in ("lower", "upper", "observed")
        )
        axis.hlines(
            y, lower, upper, color=colour(0), alpha=0.35, linewidth=5, label="95% of simulations"
        )
        axis.plot(observed, y, "o", color=colour(1), markersize=4, label="observed")
        axis.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        axis.set_yticks(
            range(len(pairs)), [f"{text(a)} → {text(b)}" for a, b in pairs], fontsize="small"
        )
        axis.set_ylim(len(pairs) + 1.5, -1)
        axis.set_title(f"length in {length}", fontsize="medium")
    axes[0].legend(frameon=False, fontsize="x-small", loc="lower center", ncols=2)
    return label(axes, "Pearson residual", "Successive states")


def _influence(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1)
    axis.plot(-table["loglik"], table["distance"], "o", color=colour(0), markersize=3.5, alpha=0.6)
    for subject, row in table.head(5).iterrows():
        axis.annotate(
            text(subject),
            (-row["loglik"], row["distance"]),
            (4, 2),
            textcoords="offset points",
            fontsize="small",
        )
    axis.margins(x=0.1)
    return label(
        [axis], "Minus the subject's log-likelihood", "Squared move of the estimates, in SEs"
    )


def _grid(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1, height=1.2 + 0.22 * len(table))
    axis.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0, label="within 0.1")
    axis.barh(range(len(table)), table["shift"], 0.6, color=colour(0))
    axis.set_yticks(range(len(table)), list(map(arrow, table.index)), fontsize="small")
    axis.set_ylim(len(table) - 0.3, -0.7)
    legend(axis)
    return label([axis], "Shift on a finer grid, in standard errors", "")


def _loglik(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1)
    axis.hist(
        table["loglik"][np.isfinite(table["loglik"])],
        40,
        color=colour(0),
        edgecolor="white",
        linewidth=0.4,
    )
    return label([axis], "Log-likelihood", "Subjects")


def _microsimulation(table: pd.DataFrame, ax: Any, simulated: pd.DataFrame) -> Any:
    curves = table.index.unique("curve")
    axes = panels(ax, len(curves))
    for axis, curve in zip(axes, curves, strict=True):
        studies = simulated.xs(curve).iloc[:, :_MOST_CURVES]
        axis.plot(studies.index, studies.to_numpy(), color=colour(5), linewidth=0.4, alpha=0.4)[
            0
        ].set_label("simulated")
        axis.plot(
            studies.index,
            table.xs(curve)["observed"],
            color=colour(1),
            linewidth=1.8,
            label="observed",
        )
        axis.set_title(curve.capitalize(), fontsize="medium")
    legend(axes[0])
    return label(axes, "Time since entry", "Probability")


def _markov(table: pd.DataFrame, ax: Any) -> Any:
    (axis,) = panels(ax, 1, height=1.2 + 0.3 * len(table))
    axis.errorbar(
        table["estimate"], range(len(table)), xerr=1.96 * table["se"], fmt="o", color=colour(0)
    )
    axis.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axis.set_yticks(range(len(table)), list(map(arrow, table.index)))
    return label([axis], "Estimate with 95% interval", "")


_PLOTS: dict[str, Callable[..., Any]] = {
    "survival": _survival,
    "prevalence": _prevalence,
    "transitions": _transitions,
    "influence": _influence,
    "grid": _grid,
    "loglik": _loglik,
    "microsimulation": _microsimulation,
    "markov": _markov,
}


def plot_check(kind: str, table: pd.DataFrame, ax: Any, valid: bool, **details: Any) -> Any:
    """Draw a check of this kind."""
    axes = _PLOTS[kind](table, ax, **details)
    for axis in () if valid else np.ravel(axes):
        remark(axis, "not valid for this panel: see notes")
    return axes
