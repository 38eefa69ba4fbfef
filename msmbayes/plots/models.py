"""Plots of a model's structure and of the choice of λ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch

from msmbayes.plots.style import GREY, arrow, colour, label, legend, panels, text


def plot_diagram(graph: Any, ax: Any) -> Any:
    """Draw living states in a row, absorbing ones below, and an arrow for each transition."""
    (axis,) = panels(ax, 1, height=3.4)
    living, place = np.flatnonzero(graph.living), np.zeros((len(graph.states), 2))
    for states, y in (living, 1.0), (np.flatnonzero(~graph.living), 0.0):
        place[states] = np.column_stack(
            [(np.arange(len(states)) + 0.5) / max(len(states), 1), np.full(len(states), y)]
        )
    if ax is None:
        widest = max(len(str(state)) for state in graph.states)
        figure: Any = axis.figure
        figure.set_figwidth(
            max(4.5, max(len(living), len(place) - len(living)) * (0.9 + 0.1 * widest))
        )
    boxes = [
        axis.text(
            x,
            y,
            text(state),
            ha="center",
            va="center",
            fontsize="large",
            zorder=2,
            bbox={
                "boxstyle": "round,pad=0.7",
                "facecolor": "#E3F0F8" if alive else "#E8E8E8",
                "edgecolor": colour(0) if alive else GREY,
            },
        )
        for state, (x, y), alive in zip(graph.states, place, graph.living, strict=True)
    ]
    pairs = set(map(tuple, graph.edges.tolist()))
    for source, target in graph.edges:
        skips = (
            graph.living[target]
            and abs(np.searchsorted(living, source) - np.searchsorted(living, target)) > 1
        )
        # A long arrow arches over the states between; a way back takes a different path.
        bend = (-0.4 if source < target else 0.6) if skips else -0.25 * ((target, source) in pairs)
        axis.add_patch(
            FancyArrowPatch(
                tuple(place[source]),
                tuple(place[target]),
                patchA=boxes[source].get_bbox_patch(),
                patchB=boxes[target].get_bbox_patch(),
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=14,
                shrinkA=3,
                shrinkB=3,
                color="#333333",
                zorder=4,
                clip_on=False,
            )
        )
    arches = any(
        abs(a - b) > 1
        for a, b in np.searchsorted(living, graph.edges[graph.living[graph.edges[:, 1]]])
    )
    axis.set(xlim=(0, 1), ylim=(0.5 if graph.living.all() else -0.3, 2.0 if arches else 1.35))
    axis.set_axis_off()
    return axis


def plot_smoothing(profiles: Mapping[str, pd.Series], chosen: pd.Series, ax: Any) -> Any:
    """Draw the penalised AIC against each spline's λ."""
    axes = panels(ax, len(profiles))
    for axis, (name, profile) in zip(axes, profiles.items(), strict=True):
        axis.plot(profile.index, profile, "o-", color=colour(0), markersize=4)
        axis.axvline(chosen[name], color=colour(1), linestyle="--", label="the fit's λ")
        if profile.index.min() > 0:
            axis.set_xscale("log")
        else:
            axis.set_xscale("symlog", linthresh=min([v for v in profile.index if v > 0], default=1))
        axis.ticklabel_format(axis="y", useOffset=False)
        axis.set_title(arrow(name), fontsize="medium")
    legend(axes[0])
    return label(axes, "λ", "Penalised AIC")
