"""Plots of an `Estimate`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from msmbayes._messages import quoted, require_choice
from msmbayes.errors import PredictionError
from msmbayes.plots import style
from msmbayes.plots.facets import MOST_PANELS, Facets
from msmbayes.plots.style import arrow, colour, label, legend, panels, remark, text

_MOST_SERIES, _MOST_ROWS, _MOST_NAMED = 24, 120, 40
_SEAM = {"edgecolor": "white", "linewidth": 0.6}  # between the layers of a stack


def plot_estimate(
    estimate: Any,
    time: str | None,
    ax: Any,
    kind: str | None,
    level: float,
    label: str | None,
    layout: Facets,
) -> Any:
    """Draw an estimate in the way that suits its dimensions."""
    sizes, name = estimate.point.sizes, text(label) if label else None
    times = [dim for dim in ("time", "end", "start", "threshold") if sizes.get(dim, 0) > 1]
    taken = layout.hue, *layout.panelled
    along = layout.x or next((dim for dim in times if dim not in taken), None)
    ranked = "group" in sizes and "group" not in layout.grid
    kind = kind or ("caterpillar" if ranked else "curves" if along else None)
    kind = kind or ("forest" if estimate.point.ndim else "draws")
    kinds = ["curves", "stacked", "forest", "draws", "caterpillar"]
    require_choice("kind", kind, kinds, PredictionError)
    if (layout.x and kind not in kinds[:2]) or (any(taken) and kind not in kinds[:3]):
        raise PredictionError(f"x= is for curves, and hue=, col= and row= not for kind={kind!r}.")
    if kind == "caterpillar":
        return _caterpillar(estimate, ax, level, layout)
    if kind == "forest":
        return _forest(estimate, ax, level, name, layout)
    if kind == "draws":
        return _draws(estimate, ax, level, name, layout)
    if along is None:
        raise PredictionError(f"kind={kind!r} needs an estimate at several times.")
    if estimate.point[along].dtype.kind not in "iuf":
        raise PredictionError(f"x={quoted(along)} does not hold numbers. Use hue= or col= for it.")
    heading = time if time and along in ("time", "end", "start") else along
    return _curves(estimate, heading, ax, along, kind == "stacked", level, name, layout)


def _layer(axis: Any) -> int:
    """Count the estimates that were drawn on these axes before."""
    return sum(line.get_gid() == "first" for line in axis.lines)


def _apart(
    rest: list[Hashable], destination: Any, stacked: bool, ax: Any, layout: Facets
) -> list[Any]:
    """Choose the dimensions that get panels."""
    free = [dim for dim in rest if dim not in layout.panelled]
    if stacked and (destination not in free or layout.hue not in (None, destination)):
        raise PredictionError(
            "kind='stacked' needs an estimate by state, such as state_occupancy, and gives the "
            "states its colours."
        )
    if stacked or layout.hue:
        return layout.around([dim for dim in free if dim != (layout.hue or destination)])
    if ax is not None and np.ndim(ax) == 0:
        return layout.panelled
    if covariates := [dim for dim in free if dim in layout.grid]:
        return layout.around([dim for dim in free if dim != covariates[0]])
    own = [dim for dim in free if dim == "transition" or (dim == "from_state" and destination)]
    return layout.around(own)


def _curves(
    estimate: Any,
    time: str,
    ax: Any,
    along: str,
    stacked: bool,
    level: float,
    name: str | None,
    layout: Facets,
) -> Any:
    point, (lower, upper) = estimate.point, estimate.interval(level)
    rest = [dim for dim in point.dims if dim != along]
    destination = next((dim for dim in rest if dim in ("state", "to_state")), None)
    apart = _apart(rest, destination, stacked, ax, layout)
    together = [dim for dim in rest if dim not in apart]
    facets = layout.cells(apart, MOST_PANELS)
    if apart == ["from_state"] and destination == "to_state" and not layout.panelled:
        # Nothing happens after absorption.
        facets = [facet for facet in facets if point.isel(facet[0]).std(along).any()] or facets
    shared = {"sharex": True, "sharey": "transition" not in apart}
    axes = panels(ax, len(facets), layout.columns(len(facets)), **shared)
    order = np.argsort(point[along].values)
    x, unbounded = point[along].values[order], []
    for axis, (facet, title) in zip(axes, facets, strict=True):
        series = layout.cells(together, _MOST_SERIES)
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
            style.plain_ticks(axis.yaxis)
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


def _forest(estimate: Any, ax: Any, level: float, name: str | None, layout: Facets) -> Any:
    point, limits = estimate.point, estimate.interval(level)
    if not point.size:
        raise PredictionError("There is nothing to draw: the model has no covariates.")
    hues = layout.cells([layout.hue] if layout.hue else [], _MOST_SERIES)
    down = [dim for dim in point.dims if dim not in (layout.hue, *layout.panelled)]
    names = [entry or estimate.name for _, entry in layout.cells(down, _MOST_ROWS)]
    facets = layout.cells(layout.panelled, MOST_PANELS)
    axes = panels(ax, len(facets), layout.columns(len(facets)), sharex=True, sharey=True)
    if ax is None:  # room for long names
        high, wide = axes[0].get_subplotspec().get_geometry()[:2]
        width = max(6, 0.8 + 3 * wide + 0.08 * max(map(len, names)))
        height = 1.2 + len(names) * (0.15 + 0.15 * len(hues))
        axes[0].figure.set_size_inches(width, height * high)
    layer, rows = _layer(axes[0]), names
    if layer:  # an overlaid fit may have other rows than those already drawn
        rows = list(dict.fromkeys([tick.get_text() for tick in axes[0].get_yticklabels()] + names))
    for axis, (facet, _) in zip(axes, facets, strict=True):
        for i, (cell, entry) in enumerate(hues):
            middle, low, high = (a.isel(facet | cell).values.ravel() for a in (point, *limits))
            offset = 0.2 * layer + 0.7 * (i - (len(hues) - 1) / 2) / len(hues)
            y, shade = np.array(list(map(rows.index, names))) + offset, colour(layer + i)
            bounded = ~np.isnan(low) | np.isnan(middle) | bool(limits[0].isnull().all())
            axis.hlines(y, low, high, color=shade)
            entry, marker = ", ".join(filter(None, (name, entry))), "osD^"[(layer + i) % 4]
            shown = np.where(bounded, middle, np.nan)
            axis.plot(shown, y, marker, color=shade, ms=5, label=entry or None, gid="first")
            odd = ~bounded | np.isinf(low) | np.isinf(high)
            margin = {"transform": axis.get_yaxis_transform(), "va": "center", "color": style.GREY}
            for row, estimable in zip(y[odd], bounded[odd], strict=True):
                said = "infinite interval" if estimable else "not estimable"
                axis.text(0.01, row, said, fontsize="small", **margin)
        axis.set_yticks(np.arange(len(rows)), rows)
        axis.set_ylim(len(rows) - 0.3, -0.7)
        if estimate.name in ("hazard ratio", "odds ratio") or estimate.name.startswith("ratio"):
            axis.set_xscale("log")
            style.plain_ticks(axis.xaxis)
            style.baseline(axis, 1)
        elif estimate.name.startswith(("difference", "incremental")):
            style.baseline(axis, 0)
    legend(axes[-1 if layout.hue else 0], beside=bool(layout.hue))
    heading = f"{text(estimate.name.capitalize())} with {100 * level:g}% interval"
    return label(axes, heading, "", (title for _, title in facets))


def _caterpillar(estimate: Any, ax: Any, level: float, layout: Facets) -> Any:
    """Draw the entries of the last dimension in rising order, each with its interval."""
    point, limits = estimate.point, estimate.interval(level)
    if not point.ndim:
        raise PredictionError("kind='caterpillar' needs several entries, such as group effects.")
    *apart, along = point.dims
    facets: list[Any] = layout.cells(apart, MOST_PANELS)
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


def _draws(estimate: Any, ax: Any, level: float, name: str | None, layout: Facets) -> Any:
    if not estimate.draws.sizes["draw"]:
        raise PredictionError("There are no draws to plot. Predict with n_draws above zero.")
    cells = layout.cells(estimate.point.dims, MOST_PANELS)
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
