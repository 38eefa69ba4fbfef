"""Plots of measured outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmbayes.plots import style
from msmbayes.plots.style import colour, label, panels, text


def plot_residuals(table: pd.DataFrame, ax: Any) -> Any:
    """Draw residuals against normal quantiles, and against time, which is the second column."""
    axes, values = panels(ax, 2), table["residual"].to_numpy()
    dots = {"marker": ".", "linestyle": "", "color": colour(0), "markersize": 3}
    axes[0].plot(ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values), **dots)
    axes[0].axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    axes[1].plot(table.iloc[:, 1], values, alpha=0.4, **dots)
    axes[1].axhline(0, color=style.GREY, linewidth=0.8)
    found = label(axes, "Normal quantile", "Pseudo-residual")
    axes[1].set_xlabel(text(table.columns[1]))
    return found


def plot_subject(
    title: str,
    times: pd.Series,
    measured: pd.DataFrame,
    chances: Any,
    states: Sequence[Any],
    ax: Any,
) -> Any:
    """Draw each outcome over the probabilities of the states, stacked to the panel's height."""
    axes = panels(ax, measured.shape[1], columns=1, sharex=True)
    if ax is None:
        axes[0].figure.set_size_inches(7, 1 + 2.4 * len(axes))
    tops = np.cumsum(chances, axis=1)
    for axis, (name, values) in zip(axes, measured.items(), strict=True):
        for i, state in enumerate(states):
            own = {"transform": axis.get_xaxis_transform(), "step": "mid", "label": text(state)}
            style.band(
                axis, times, tops[:, i] - chances[:, i], tops[:, i], colour(i), alpha=0.3, **own
            )
        if isinstance(values.dtype, pd.CategoricalDtype):
            axis.set_yticks(range(len(levels := values.cat.categories)), list(map(text, levels)))
            values = values.cat.codes.where(values.notna())
        axis.plot(
            times.to_numpy(), values.to_numpy(), "o", color="black", markersize=4, clip_on=False
        )
        axis.margins(x=0)
        axis.set_ylabel(text(name))
    axes[0].set_title(text(title), fontsize="medium")
    axes[0].legend(
        title="Probability of", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    axes[-1].set_xlabel(text(times.name))
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)
