"""Plots of an `Estimate`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import LogFormatter

from msmbayes._messages import listed, require_choice
from msmbayes.errors import PredictionError
from msmbayes.plots.style import GREY, arrow, colour, dashes, label, legend, panels, remark, text

_MOST_PANELS, _MOST_SERIES, _MOST_ROWS = 36, 24, 120
_PREFIXES = {
    "from_state": "from ",
    "start": "at ",
    "end": "to ",
    "time": "at ",
    "person": "person ",
}


def plot_estimate(
    estimate: Any,
    tabulate: Callable[[float], pd.DataFrame],
    time: str | None,
    ax: Any,
    kind: str | None,
    level: float,
    label: str | None,
) -> Any:
    """Draw an estimate in the way that suits its dimensions."""
    along = next(
        (dim for dim in ("time", "end", "start") if estimate.point.sizes.get(dim, 0) > 1), None
    )
    kind = kind or ("curves" if along else "forest" if estimate.point.ndim else "draws")
    require_choice("kind", kind, ["curves", "stacked", "forest", "draws"], PredictionError)
    if kind == "forest":
        return _forest(estimate, tabulate(level), ax, level, label)
    if kind == "draws":
        return _draws(estimate, ax, level, label)
    if along is None:
        raise PredictionError(f"kind={kind!r} needs an estimate at several times.")
    return _curves(estimate, time or along, ax, along, kind == "stacked", level, label)


def _cells(
    array: xr.DataArray, dims: Sequence[Hashable], most: int
) -> Iterator[tuple[dict[Hashable, int], str]]:
    """Yield each combination of these dimensions, with its name."""
    shape = [array.sizes[dim] for dim in dims]
    if np.prod(shape) > most:
        raise PredictionError(
            f"{listed(dims)} give too many entries to draw. Choose some with sel()."
        )
    for place in np.ndindex(*shape):
        names = [
            _PREFIXES.get(str(dim), "")
            + (arrow if dim in ("transition", "parameter") else text)(array.get_index(dim)[i])
            for dim, i in zip(dims, place, strict=True)
        ]
        yield dict(zip(dims, place, strict=True)), ", ".join(names)


def _curves(
    estimate: Any, time: str, ax: Any, along: str, stacked: bool, level: float, name: str | None
) -> Any:
    point, (lower, upper) = estimate.point, estimate.interval(level)
    rest = [dim for dim in point.dims if dim != along]
    destination = next((dim for dim in rest if dim in ("state", "to_state")), None)
    if stacked and destination is None:
        raise PredictionError("kind='stacked' needs an estimate by state, such as state_occupancy.")
    if stacked:
        apart = [dim for dim in rest if dim != destination]
    elif ax is not None and np.ndim(ax) == 0:
        apart = []
    else:
        apart = [
            dim for dim in rest if dim == "transition" or (dim == "from_state" and destination)
        ]
    together = [dim for dim in rest if dim not in apart]
    facets = list(_cells(point, apart, _MOST_PANELS))
    if apart == ["from_state"] and destination == "to_state":  # nothing happens after absorption
        moving = [facet for facet in facets if point.isel(facet[0]).std(along).any()]
        facets = moving or facets
    axes = panels(ax, len(facets), sharex=True, sharey="transition" not in apart)
    order = np.argsort(point[along].values)
    x, unbounded = point[along].values[order], []
    for axis, (facet, title) in zip(axes, facets, strict=True):
        series = list(_cells(point, together, _MOST_SERIES))
        layer = sum(line.get_gid() == "first" for line in axis.lines)  # earlier fits on these axes
        floor = np.zeros(len(x))
        for i, (cell, entry) in enumerate(series):
            middle, low, high = (
                array.isel(facet | cell).values[order] for array in (point, lower, upper)
            )
            shade = colour(i if len(series) > 1 else len(axis.lines))
            entry = ", ".join(part for part in (text(name) if name else "", entry) if part)
            if stacked:
                axis.fill_between(
                    x,
                    floor,
                    floor + middle,
                    facecolor=shade,
                    edgecolor="white",
                    linewidth=0.6,
                    label=entry,
                )
                floor = floor + middle
                continue
            style = dashes(layer + i // 8)
            axis.plot(
                x,
                middle,
                color=shade,
                linestyle=style,
                label=entry or None,
                gid=None if i else "first",
            )
            axis.fill_between(x, low, high, color=shade, alpha=0.18, linewidth=0)
            if (endless := np.isinf(low) | np.isinf(high)).any():
                unbounded.append((axis, endless, low, high, shade))
            elif estimate.draws.sizes["draw"] > 1 and np.isnan(high[~np.isnan(middle)]).any():
                remark(axis, "no band: the data put no bound on it")
        if title:
            axis.set_title(title, fontsize="medium")
        axis.margins(x=0, y=0 if stacked else 0.05)
        if estimate.name == "hazard":
            axis.set_yscale("log")
            _plain_ticks(axis.yaxis)
    for axis, endless, low, high, shade in unbounded:  # now that the edges are known
        edges = axis.set_ylim(axis.get_ylim())
        near = np.convolve(endless, np.ones(3))[1:-1] > 0
        low, high = np.clip([low, high], *edges)
        axis.fill_between(x, low, high, near, color=shade, alpha=0.18, linewidth=0)
        remark(axis, "a band that reaches the edge is infinite")
    heading = "State" if together == [destination] and not name else None
    if stacked:
        handles, names = axes[-1].get_legend_handles_labels()
        axes[-1].legend(
            handles[::-1],
            names[::-1],
            title=heading,
            frameon=False,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )
    else:
        legend(axes[0], heading)
    return label(axes, text(time), estimate.name.capitalize())


def _forest(estimate: Any, table: pd.DataFrame, ax: Any, level: float, name: str | None) -> Any:
    if not len(table):
        raise PredictionError("There is nothing to draw: the model has no covariates.")
    names = [
        entry or estimate.name
        for _, entry in _cells(estimate.point, estimate.point.dims, _MOST_ROWS)
    ]
    (axis,) = panels(ax, 1, height=1.2 + 0.3 * len(table))
    if ax is None:  # room for long names
        axis.figure.set_figwidth(max(6, 3.8 + 0.08 * max(map(len, names))))  # type: ignore[union-attr]
    layer = sum(line.get_gid() == "first" for line in axis.lines)
    # An overlaid fit may have other rows than those already drawn.
    rows = list(
        dict.fromkeys([tick.get_text() for tick in axis.get_yticklabels() if layer] + names)
    )
    y = np.array([rows.index(entry) for entry in names]) if layer else np.arange(len(names))
    bounded = table["lower"].notna() | table["lower"].isna().all()
    axis.hlines(y + 0.2 * layer, table["lower"], table["upper"], color=colour(layer))
    marker, entry = "osD^"[layer % 4], text(name) if name else None
    axis.plot(
        table["estimate"].where(bounded),
        y + 0.2 * layer,
        marker,
        color=colour(layer),
        markersize=5,
        label=entry,
        gid="first",
    )
    endless = np.isinf(table[["lower", "upper"]]).any(axis=1)
    for row, estimable in zip(y[~bounded | endless], bounded[~bounded | endless], strict=True):
        axis.text(
            0.01,
            row + 0.2 * layer,
            "infinite interval" if estimable else "not estimable",
            transform=axis.get_yaxis_transform(),
            va="center",
            color=GREY,
            fontsize="small",
        )
    ticks = rows if layer else names
    axis.set_yticks(np.arange(len(ticks)), ticks)
    axis.set_ylim(len(ticks) - 0.3, -0.7)
    if estimate.name in ("hazard ratio", "odds ratio") or estimate.name.startswith("ratio"):
        axis.set_xscale("log")
        _plain_ticks(axis.xaxis)
        axis.axvline(1, color=GREY, linewidth=0.8, zorder=0)
    elif estimate.name.startswith("difference"):
        axis.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    legend(axis)
    return label([axis], f"{estimate.name.capitalize()} with {100 * level:g}% interval", "")


class _PlainMinor(LogFormatter):
    """Labels the minor ticks that matplotlib would, as 0.5 and not 5e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _plain_ticks(axis: Any) -> None:
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_PlainMinor(minor_thresholds=(2, 0.5)))
    axis.set_tick_params(which="minor", pad=5)  # in line with the labels of the longer major ticks


def _draws(estimate: Any, ax: Any, level: float, name: str | None) -> Any:
    if not estimate.draws.sizes["draw"]:
        raise PredictionError("There are no draws to plot. Predict with n_draws above zero.")
    cells = list(_cells(estimate.point, estimate.point.dims, _MOST_PANELS))
    axes, limits = panels(ax, len(cells)), estimate.interval(level)
    for axis, (cell, title) in zip(axes, cells, strict=True):
        draws = estimate.draws.isel(cell).values
        shade = colour(sum(line.get_gid() == "first" for line in axis.lines))
        if len(finite := draws[np.isfinite(draws)]):
            reach = np.quantile(finite, [0.002, 0.998])
            spread = (
                (reach[0], reach[1])
                if np.ptp(reach) > 1e-9 * np.abs(reach).max()
                else (reach[0] - 0.5, reach[0] + 0.5)
            )
            axis.hist(
                finite,
                bins=40,
                range=spread,
                density=True,
                color=shade,
                alpha=0.45,
                label=text(name) if name else None,
            )
        if np.isinf(draws).any():
            remark(axis, f"{np.isinf(draws).mean():.1%} of draws are infinite")
        axis.axvline(
            float(estimate.point.isel(cell)),
            color=shade,
            gid="first",
            label=None if name else "estimate",
        )
        for side, limit in enumerate(limits):
            entry = None if name or side else f"{100 * level:g}% interval"
            axis.axvline(float(limit.isel(cell)), color=shade, linestyle=":", label=entry)
        axis.set_title(title, fontsize="medium")
    legend(axes[0])
    return label(axes, estimate.name.capitalize(), "Density of draws")
