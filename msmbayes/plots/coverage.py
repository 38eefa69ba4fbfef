"""The plot of a simulation study."""

from typing import Any

import pandas as pd

from msmbayes.plots.style import arrow, baseline, colour, label, panels


def plot_coverage(table: pd.DataFrame, level: float, ax: Any) -> Any:
    """Draw each quantity's coverage against the level that was asked for."""
    (axis,) = panels(ax, 1, height=1.2 + 0.25 * len(table))
    rows = range(0, -len(table), -1)
    baseline(axis, level, zorder=2)
    error = 2 * table["coverage_mcse"]
    axis.errorbar(table["coverage"], rows, xerr=error, fmt="o", color=colour(0))
    axis.set_yticks(rows, [arrow(name) for name in table.index])
    return label([axis], "coverage")
