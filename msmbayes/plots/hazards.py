"""Plots of a hazard's surface, and of the occupancy that hazards imply."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from msmbayes.plots import style
from msmbayes.plots.style import arrow, colour, label, legend, panels, text


def plot_surfaces(surfaces: Mapping[str, tuple[pd.DataFrame, Any]], ax: Any) -> Any:
    """Draw each transition's hazard, given as a table with a mark on the cells that hold data."""
    axes = panels(ax, len(surfaces))
    if ax is None and len(axes) > 1:
        axes[0].figure.set_figwidth(axes[0].figure.get_figwidth() * 1.25)
    for axis, (name, (table, seen)) in zip(axes, surfaces.items(), strict=True):
        x, y, values = table.index, table.columns, table.to_numpy().T
        low, high = values[seen.T].min(), values[seen.T].max() * 1.000001
        mesh = axis.pcolormesh(x, y, values, norm=LogNorm(low, high), shading="gouraud")
        ticks = LogLocator(subs=(1, 2, 5)) if high > 8 * low else MaxNLocator(5)
        bar = axis.figure.colorbar(mesh, ax=axis, label="hazard", ticks=ticks, format="%.3g")
        bar.minorticks_off()
        levels = [level for level in bar.get_ticks() if low < level < high]
        axis.contour(x, y, values, levels, colors="white", linewidths=0.6)
        veil = np.ma.masked_array(np.ones(seen.T.shape), seen.T)
        axis.pcolormesh(x, y, veil, cmap=ListedColormap(["white"]), alpha=0.75, zorder=3)
        axis.set(xlabel=text(x.name), ylabel=text(y.name), title=arrow(name))
        axis.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot_occupancy(table: pd.DataFrame, ax: Any) -> Any:
    """Draw the model's share in each state over the Aalen–Johansen estimate."""
    pairs = table.index.droplevel("time").unique()
    axes = panels(ax, len(pairs), sharex=True, sharey=True)
    for axis, (_, part) in zip(axes, table.groupby(level=[0, 1], sort=False), strict=True):
        times = part.index.get_level_values("time")
        style.band(axis, times, part["lower"], part["upper"], colour(1), alpha=0.2)
        axis.plot(times, part["aalen_johansen"], color=colour(1), lw=1.2, label="Aalen–Johansen")
        axis.plot(times, part["model"], "--", color=colour(0), lw=1.8, label="model, mean")
        axis.set(ylim=(0, 1.02))
    legend(axes[0])
    titles = (f"in {text(state)}, from {text(origin)}" for origin, state in pairs)
    return label(axes, "Time since entry", "Probability", titles)
