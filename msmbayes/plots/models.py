"""Plots of a model's structure and of the choice of λ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch

from msmbayes.plots.style import GREY, arrow, colour, label, legend, panels, text

_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 14, "color": "#333333"}
_ARROW |= {"shrinkA": 3, "shrinkB": 3, "zorder": 4, "clip_on": False}


def _box(axis: Any, place: Any, state: Any, alive: bool) -> Any:
    fill, edge = ("#E3F0F8", colour(0)) if alive else ("#E8E8E8", GREY)
    box = {"boxstyle": "round,pad=0.7", "facecolor": fill, "edgecolor": edge}
    name = axis.text(*place, text(state), ha="center", va="center", size="large", bbox=box)
    name.set_zorder(2)
    return name.get_bbox_patch()


def plot_diagram(graph: Any, ax: Any) -> Any:
    """Draw living states in a row, absorbing ones below, and an arrow for each transition."""
    (axis,) = panels(ax, 1, height=3.4)
    living, absorbing = np.flatnonzero(graph.living), np.flatnonzero(~graph.living)
    rows = enumerate([absorbing, living])
    place = {int(s): ((i + 0.5) / len(row), y) for y, row in rows for i, s in enumerate(row)}
    if ax is None:
        each = 0.9 + 0.1 * max(len(str(state)) for state in graph.states)
        axis.figure.set_figwidth(max(4.5, max(len(living), len(absorbing)) * each))
    boxes = [_box(axis, place[i], state, graph.living[i]) for i, state in enumerate(graph.states)]
    pairs, arches = graph.edges.tolist(), False
    for source, target in pairs:
        # A long arrow arches over the states between; a way back takes a different path.
        bend = -0.25 * ([target, source] in pairs)
        if graph.living[target] and np.ptp(np.searchsorted(living, [source, target])) > 1:
            bend, arches = -0.4 if source < target else 0.6, True
        path = {"patchA": boxes[source], "patchB": boxes[target]} | _ARROW
        path["connectionstyle"] = f"arc3,rad={bend}"
        axis.add_patch(FancyArrowPatch(place[source], place[target], **path))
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
    legend(axes[0])
    return label(axes, "λ", "Penalised AIC", map(arrow, profiles))
