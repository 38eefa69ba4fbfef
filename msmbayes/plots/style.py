"""What all plots share."""

import math
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogFormatter

from msmbayes.errors import PredictionError

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
_DASHES = ("-", "--", ":", "-.")
GREY = "#777777"


def colour(index: int) -> str:
    """Return the colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> Any:
    """Return the line style of a series."""
    return _DASHES[index % len(_DASHES)]


def text(label: Any) -> str:
    """Show a label as it is: matplotlib reads $ as mathematics, and hides a leading _."""
    shown = f"{label:g}" if isinstance(label, float) else str(label)
    return "\u200b" * shown.startswith("_") + shown.replace("$", r"\$")


def arrow(name: Any) -> str:
    """Show a name that holds transitions."""
    return text(name).replace("->", " → ")


def panels(
    ax: Any, count: int, columns: int | None = None, height: float | None = None, **shared: Any
) -> list[Any]:
    """Return the user's axes, or make some."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count or not all(isinstance(item, plt.Axes) for item in axes):
            raise PredictionError(f"This plot has {count} panels, so ax must hold {count} axes.")
        return axes[:count]
    columns = columns or {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)
    rows = math.ceil(count / columns)
    size = (6.0, height or 4.0) if count == 1 else (3.1 * columns + 0.4, 2.6 * rows + 0.4)
    _, grid = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **shared
    )
    for i, item in enumerate(grid.flat):
        item.spines[["top", "right"]].set_visible(False)
        item.tick_params(labelbottom=True)
        if i >= count:
            item.remove()
    return list(grid.flat[:count])


def band(ax: Any, x: Any, low: Any, high: Any, shade: str, **style: Any) -> None:
    """Shade an interval along a curve."""
    ax.fill_between(x, low, high, color=shade, linewidth=0, **{"alpha": 0.18} | style)


def baseline(ax: Any, x: float, zorder: float = 0) -> None:
    """Mark the value that means no effect."""
    ax.axvline(x, color=GREY, linewidth=0.8, zorder=zorder)


def histogram(ax: Any, values: Any, bins: Any) -> None:
    """Draw the distribution of some values."""
    ax.hist(values, bins, color=colour(0), edgecolor="white", linewidth=0.4)


def label(axes: list[Any], x: str, y: str = "", titles: Iterable[str] = ()) -> Any:
    """Name the axes, with the vertical one on the left of a grid only; return what plots return."""
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, fontsize="medium")
    for ax in axes:
        place = ax.get_subplotspec()
        ax.set_xlabel(x)
        if len(axes) == 1 or place is None or place.is_first_col():
            ax.set_ylabel(y)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def remark(ax: Any, message: str) -> None:
    """Put a caveat on a panel, below any that are there, since a figure travels without notes."""
    earlier = [note.get_text() for note in ax.texts if note.get_gid() == "remark"]
    if message not in earlier:
        place = 0.98, 0.93 - 0.07 * len(earlier)
        ax.annotate(message, place, xycoords=ax.transAxes, ha="right", size="small", gid="remark")


def legend(ax: Any, title: str | None = None, beside: bool = False) -> None:
    """Add a legend, if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
        ax.legend(title=title, frameon=False, fontsize="small", title_fontsize="small", **place)


class _PlainMinor(LogFormatter):
    """Labels the minor ticks that matplotlib would, as 0.5 and not 5e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_PlainMinor(minor_thresholds=(2, 0.5)))
    axis.set_tick_params(which="minor", pad=5)  # in line with the labels of the longer major ticks
