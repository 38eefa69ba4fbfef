"""Plots of a panel."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from msmbayes.plots.style import GREY, colour, histogram, label, legend, panels, text


def plot_trajectories(panel: Any, ax: Any, count: int, rng: np.random.Generator) -> Any:
    """Draw a line for each of some subjects, with a mark for the state seen at each visit."""
    rows, labels = panel.described, panel.codes.labels
    entry, end = rows.time[rows.first], rows.time[rows.last]
    chosen = rng.choice(len(entry), min(count, len(entry)), replace=False)
    chosen = chosen[np.lexsort((end[chosen], entry[chosen]))]
    height = np.full(len(entry), -1)
    height[chosen] = np.arange(len(chosen))
    y = height[np.cumsum(rows.first) - 1]
    (axis,) = panels(ax, 1, height=1.5 + 0.14 * min(len(chosen), 60))
    axis.hlines(height[chosen], entry[chosen], end[chosen], color="#BBBBBB", linewidth=1, zorder=0)
    for code, name in enumerate(map(text, labels)):
        marker, shade = "X" if panel.final[code] else "os^Dv<>p"[code % 8], colour(code)
        if code >= len(panel.codes.states):
            marker, shade, name = "|", GREY, f"{name} (censored)"
        if (seen := (y >= 0) & (rows.code == code)).any():
            axis.plot(rows.time[seen], y[seen], marker, color=shade, markersize=5, label=name)
    axis.set_yticks([])
    axis.spines["left"].set_visible(False)
    legend(axis, text(panel.state))
    return label([axis], text(panel.time), f"{len(chosen)} of {len(entry):,} subjects")


def plot_histograms(spreads: dict[str, Any], ax: Any) -> Any:
    """Draw the distributions that the panel's summary tabulates."""
    spreads = {n: v[np.isfinite(v)] for n, v in spreads.items()}
    # A value that everyone shares, such as entry at time zero, has no distribution to show.
    spreads = {
        n: v
        for n, v in spreads.items()
        if len(v) and (v.dtype.kind == "i" or np.ptp(v) > 1e-6 * np.abs(v).max())
    }
    axes = panels(ax, len(spreads))
    result = label(axes, "", "Count")
    for axis, (name, values) in zip(axes, spreads.items(), strict=True):
        bins: Any = 30
        if values.dtype.kind == "i":
            bins = np.arange(values.min() - 0.5, values.max() + 1) if np.ptp(values) < 60 else 30
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        histogram(axis, values, bins)
        axis.set_xlabel(text(name))
    return result
