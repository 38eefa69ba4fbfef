"""Plots of an `Estimate`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import LogFormatter

from msmbayes._messages import listed, require_choice
from msmbayes.errors import PredictionError
from msmbayes.plots import style
from msmbayes.plots.style import arrow, colour, label, legend, panels, remark, text

_MOST_PANELS, _MOST_SERIES, _MOST_ROWS, _MOST_NAMED = 36, 24, 120, 40
_PREFIXES = {"from_state": "from", "start": "at", "end": "to", "time": "at", "person": "person"}
_SEAM = {"edgecolor": "white", "linewidth": 0.6}  # between the layers of a stack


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
    sizes, name = estimate.point.sizes, text(label) if label else None
    along = next((dim for dim in ("time", "end", "start") if sizes.get(dim, 0) > 1), None)
    kind = kind or ("caterpillar" if "group" in sizes else "curves" if along else None)
    kind = kind or ("forest" if estimate.point.ndim else "draws")
    kinds = ["curves", "stacked", "forest", "draws", "caterpillar"]
    require_choice("kind", kind, kinds, PredictionError)
    if kind == "caterpillar":
        return _caterpillar(estimate, ax, level)
    if kind == "forest":
        return _forest(estimate, tabulate(level), ax, level, name)
    if kind == "draws":
        return _draws(estimate, ax, level, name)
    if along is None:
        raise PredictionError(f"kind={kind!r} needs an estimate at several times.")
    return _curves(estimate, time or along, ax, along, kind == "stacked", level, name)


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
        cell = dict(zip(dims, place, strict=True))
        yield cell, ", ".join(_entry(str(dim), array.get_index(dim)[i]) for dim, i in cell.items())


def _entry(dim: str, value: Any) -> str:
    if dim in _PREFIXES:
        return f"{_PREFIXES[dim]} {text(value)}"
    return arrow(value) if dim in ("transition", "parameter", "term") else text(value)


def _layer(axis: Any) -> int:
    """Count the estimates that were drawn on these axes before."""
    return sum(line.get_gid() == "first" for line in axis.lines)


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
        layer, floor = _layer(axis), np.zeros(len(x))
        for i, (cell, entry) in enumerate(series):
            middle, low, high = (a.isel(facet | cell).values[order] for a in (point, lower, upper))
            shade = colour(i if len(series) > 1 else len(axis.lines))
            entry = ", ".join(filter(None, (name, entry)))
            if stacked:
                floor, below = floor + middle, floor
                axis.fill_between(x, below, floor, facecolor=shade, label=entry, **_SEAM)
                continue
            (line,) = axis.plot(x, middle, style.dashes(layer + i // 8), color=shade)
            line.set(label=entry or line.get_label(), gid=None if i else "first")
            style.band(axis, x, low, high, shade)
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
        style.band(axis, x, low, high, shade, where=near)
        remark(axis, "a band that reaches the edge is infinite")
    heading = "State" if together == [destination] and not name else None
    if stacked:
        handles, names = axes[-1].get_legend_handles_labels()
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        axes[-1].legend(handles[::-1], names[::-1], title=heading, **beside)
    else:
        legend(axes[0], heading)
    return label(axes, text(time), estimate.name.capitalize())


def _forest(estimate: Any, table: pd.DataFrame, ax: Any, level: float, name: str | None) -> Any:
    if not len(table):
        raise PredictionError("There is nothing to draw: the model has no covariates.")
    cells = _cells(estimate.point, estimate.point.dims, _MOST_ROWS)
    names = [entry or estimate.name for _, entry in cells]
    (axis,) = panels(ax, 1, height=1.2 + 0.3 * len(table))
    if ax is None:  # room for long names
        axis.figure.set_figwidth(max(6, 3.8 + 0.08 * max(map(len, names))))
    rows, layer = names, _layer(axis)
    y, shade = np.arange(len(names)), colour(layer)
    if layer:  # an overlaid fit may have other rows than those already drawn
        rows = list(dict.fromkeys([tick.get_text() for tick in axis.get_yticklabels()] + names))
        y = np.array([rows.index(entry) for entry in names]) + 0.2 * layer
    bounded = table["lower"].notna() | table["lower"].isna().all()
    axis.hlines(y, table["lower"], table["upper"], color=shade)
    points, marker = table["estimate"].where(bounded), "osD^"[layer % 4]
    axis.plot(points, y, marker, color=shade, markersize=5, label=name, gid="first")
    odd = ~bounded | np.isinf(table[["lower", "upper"]]).any(axis=1)
    margin = {"transform": axis.get_yaxis_transform(), "va": "center", "color": style.GREY}
    for row, estimable in zip(y[odd], bounded[odd], strict=True):
        said = "infinite interval" if estimable else "not estimable"
        axis.text(0.01, row, said, fontsize="small", **margin)
    axis.set_yticks(np.arange(len(rows)), rows)
    axis.set_ylim(len(rows) - 0.3, -0.7)
    if estimate.name in ("hazard ratio", "odds ratio") or estimate.name.startswith("ratio"):
        axis.set_xscale("log")
        _plain_ticks(axis.xaxis)
        style.baseline(axis, 1)
    elif estimate.name.startswith("difference"):
        style.baseline(axis, 0)
    legend(axis)
    return label([axis], f"{estimate.name.capitalize()} with {100 * level:g}% interval")


def _caterpillar(estimate: Any, ax: Any, level: float) -> Any:
    """Draw the entries of the last dimension in rising order, each with its interval."""
    point, limits = estimate.point, estimate.interval(level)
    if not point.ndim:
        raise PredictionError("kind='caterpillar' needs several entries, such as group effects.")
    *apart, along = point.dims
    facets: list[Any] = list(_cells(point, apart, _MOST_PANELS))
    if "term" in point.coords and point["term"].dims == (along,):  # they have different groups
        terms = point["term"].values
        facets = [({along: terms == term}, arrow(term)) for term in dict.fromkeys(terms)]
    axes = panels(ax, len(facets))
    for axis, (facet, title) in zip(axes, facets, strict=True):
        order = np.argsort(point.isel(facet).values, kind="stable")
        middle, low, high = (a.isel(facet).values[order] for a in (point, *limits))
        rank, shade = np.arange(1, (count := len(order)) + 1), colour(_layer(axis))
        width = min(1.5, max(100 / count, 0.2))
        axis.vlines(rank, low, high, color=shade, alpha=0.5, linewidth=width)
        axis.plot(rank, middle, "o", color=shade, markersize=max(2.5 * width, 1), gid="first")
        if estimate.name == "group effect":
            axis.axhline(0, color=style.GREY, linewidth=0.8, zorder=0)
        if count <= _MOST_NAMED // (1 + (len(facets) > 1)):
            names = [arrow(name) for name in point.isel(facet).get_index(along)[order]]
            names = [name[len(title) + 1 : -1] for name in names] if along in facet else names
            axis.set_xticks(rank, names, rotation=90, fontsize="small")
    heading = f"{estimate.name.capitalize()} with {100 * level:g}% interval"
    return label(
        axes, f"{text(along).capitalize()}, in rank order", heading, (t for _, t in facets)
    )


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
    for axis, (cell, _) in zip(axes, cells, strict=True):
        draws = estimate.draws.isel(cell).values
        shade = colour(_layer(axis))
        if len(finite := draws[np.isfinite(draws)]):
            reach = np.quantile(finite, [0.002, 0.998])
            if np.ptp(reach) <= 1e-9 * np.abs(reach).max():
                reach = reach[0] + np.array([-0.5, 0.5])
            bins = np.linspace(reach[0], reach[1], 41)
            axis.hist(finite, bins, density=True, color=shade, alpha=0.45, label=name)
        if np.isinf(draws).any():
            remark(axis, f"{np.isinf(draws).mean():.1%} of draws are infinite")
        point = float(estimate.point.isel(cell))
        axis.axvline(point, color=shade, gid="first", label=None if name else "estimate")
        for side, limit in enumerate(limits):
            entry = None if name or side else f"{100 * level:g}% interval"
            axis.axvline(float(limit.isel(cell)), color=shade, linestyle=":", label=entry)
    legend(axes[0])
    return label(axes, estimate.name.capitalize(), "Density of draws", (name for _, name in cells))
