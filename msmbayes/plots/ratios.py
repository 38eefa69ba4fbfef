"""The forest plot of a paper: terms down the side, and a panel for each transition."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from msmbayes.errors import PredictionError
from msmbayes.plots import style
from msmbayes.plots.facets import MOST_PANELS
from msmbayes.plots.style import arrow, colour, label, panels, text


def plot_ratios(table: pd.DataFrame, terms: pd.Index, heading: str, ax: Any) -> Any:
    """Draw rows that are indexed by transition and term, each with its figures in ``text``."""
    names = table.index.unique(0)
    if not 0 < len(names) <= MOST_PANELS:
        raise PredictionError(
            f"There are {len(names)} transitions with ratios, and a plot takes 1 to {MOST_PANELS}."
        )
    axes = panels(ax, len(names), min(len(names), 3), sharex=True, sharey=True)
    if ax is None:
        width = 3.7 * min(len(names), 3) + 0.08 * max(map(len, terms)) + 0.4
        axes[0].figure.set_size_inches(width, (1.1 + 0.3 * len(terms)) * -(-len(names) // 3))
    for axis, name in zip(axes, names, strict=True):
        own = table.xs(name)
        y, usable = terms.get_indexer(own.index), own["lower"].notna() | table["lower"].isna().all()
        axis.hlines(y, own["lower"], own["upper"], color=colour(0))
        for marked, face in (own["reference"], "white"), (usable & ~own["reference"], colour(0)):
            axis.plot(own["estimate"][marked], y[marked], "o", color=colour(0), mfc=face, ms=5)
        beside = {"transform": axis.get_yaxis_transform(), "va": "center", "fontsize": "small"}
        for row, figures in zip(y, own["text"], strict=True):
            axis.text(1.03, row, figures, **beside)
        axis.set_xscale("log")
        style.baseline(axis, 1)
        style.plain_ticks(axis.xaxis)
        axis.set_yticks(range(len(terms)), list(map(text, terms)))
        axis.set_ylim(len(terms) - 0.4, -0.6)
    for axis in axes:  # matplotlib's own labels would collide in so narrow a panel
        low, high = axis.get_xlim()
        if high / low < 100:
            wide = np.outer(10.0 ** np.arange(-3, 3), [1, 2, 5]).ravel()
            ticks = (
                wide if high / low > 4 else MaxNLocator(4, steps=[1, 2, 5]).tick_values(low, high)
            )
            axis.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
            axis.minorticks_off()
    prefix = "from " * (table.index.names[0] == "from_state")
    return label(axes, heading, "", (prefix + arrow(name) for name in names))
