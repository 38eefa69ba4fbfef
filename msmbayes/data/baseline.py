"""Subjects at entry, in groups: the first table of a paper."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_count
from msmbayes._types import Array
from msmbayes.data.documents import interval_text, number_text
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import factorize, numbers, require_column
from msmbayes.data.spelling import as_list, as_text, plain, respell
from msmbayes.data.survey import read_weights
from msmbayes.errors import DataError

_MOST_LEVELS = 20
_MISSING = "(missing)"

_Line = tuple[str, str, list[str]]


def _at_entry(panel: PanelData, name: Any, role: str) -> pd.Series:
    name = panel.spellings.get(name, name) if isinstance(name, str) else name
    rows = panel.described
    return require_column(panel.frame, name, role).iloc[rows.position[rows.first]]


def _levels(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's level, or −1, with spellings joined as a model joins them."""
    positions, found = factorize(column)
    texts = [as_text(value) for value in found]
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [as_text(level) for level in column.cat.categories]
    else:
        counts = pd.Series(np.bincount(positions + 1)[1:], texts).groupby(level=0).sum()
        changes = respell(counts.to_dict()) if column.dtype.kind not in "iufb" else {}
        texts = [changes.get(text, text) for text in texts]
        order = sorted(texts, key=float if column.dtype.kind in "iuf" else str)
    present = set(texts) - {""}
    if len(order := [text for text in dict.fromkeys(order) if text in present]) > _MOST_LEVELS:
        raise DataError(
            f"Column {quoted(column.name)} has {len(order):,} different values at entry, such as "
            f"{listed(order[:3])}, and a table takes {_MOST_LEVELS}. Group them into a few classes."
        )
    own = {as_text(value): plain(value) for value in found}
    return np.append(pd.Index(order).get_indexer(texts), -1)[positions], [own[t] for t in order]


def groups(panel: PanelData, by: Any) -> dict[Any, Array]:
    """Mark the subjects who have each value of a column at entry, or none."""
    codes, levels = _levels(_at_entry(panel, by, "by="))
    found = {level: codes == code for code, level in enumerate(levels)}
    return found | ({_MISSING: codes < 0} if (codes < 0).any() else {})


class _Lines:
    """Writes lines with a cell for each group of subjects."""

    def __init__(self, members: list[Array], weights: Array, digits: int) -> None:
        self._members, self._weights, self._digits = members, weights, digits

    def _each(self, known: Array) -> list[Array]:
        return [own & known & (self._weights > 0) for own in self._members]

    def shares(self, name: str, codes: Array, levels: list[Any]) -> Iterator[_Line]:
        def cell(own: Array, code: int) -> str:
            if not own.any():
                return ""
            share = np.average(codes[own] == code, weights=self._weights[own])
            return f"{(codes[own] == code).sum():,} ({number_text(100 * share, self._digits)})"

        for code in np.unique(codes[codes >= 0]):
            cells = [cell(own, code) for own in self._each(codes >= 0)]
            yield f"{name}, n (%)", str(levels[code]), cells
        yield from self._missing(f"{name}, n (%)", codes < 0)

    def spread(self, name: str, values: Array, skewed: bool) -> Iterator[_Line]:
        def cell(own: Array) -> str:
            x, weights = values[own], self._weights[own]
            if len(x) < 2:
                return number_text(x[0], self._digits) if len(x) else ""
            if skewed:
                weighted: Any = {"weights": weights, "method": "inverted_cdf"}
                middle, low, high = np.quantile(
                    x, [0.5, 0.25, 0.75], **weighted if np.ptp(weights) else {}
                )
                return interval_text(middle, low, high, self._digits)
            mean, sd = np.average(x, weights=weights), np.cov(x, aweights=weights) ** 0.5
            return f"{number_text(mean, self._digits)} ({number_text(sd, self._digits)})"

        shown = "median (quartiles)" if skewed else "mean (SD)"
        yield name, shown, [cell(own) for own in self._each(~np.isnan(values))]
        yield from self._missing(name, np.isnan(values))

    def _missing(self, name: str, gaps: Array) -> Iterator[_Line]:
        if gaps.any():
            yield name, "missing, n", [f"{own.sum():,}" for own in self._each(gaps)]

    def total(self, name: str, shown: str, values: Array, digits: int) -> _Line:
        each = self._each(~np.isnan(values))
        return name, shown, [number_text(values[own].sum(), digits) for own in each]


def baseline_table(
    panel: PanelData, covariates: Any, by: Any, medians: Any, digits: int
) -> pd.DataFrame:
    """Describe the subjects at entry, and their follow-up, as text."""
    require_count("digits", digits, 0, DataError)
    rows, states, weighted = panel.described, list(panel.codes.labels), "weights" in panel.roles
    names = covariates if isinstance(covariates, Mapping) else {n: n for n in as_list(covariates)}
    names = {} if covariates is None else dict(names)
    medians = [] if medians is None else as_list(medians)
    if stray := [name for name in medians if name not in (*names, panel.time)]:
        raise DataError(f"medians names {listed(stray)}, which is not among the covariates.")
    everyone = np.ones(int(rows.first.sum()), dtype=bool)
    parts = {} if by is None else groups(panel, by)
    weights = 1.0 * everyone
    if weighted:
        weights = read_weights(_at_entry(panel, panel.roles["weights"], "weights="))
    write = _Lines([everyone, *parts.values()], weights, digits)
    lines = [write.total("Subjects", "n", 1.0 * everyone, 0)]
    if np.ptp(rows.time[rows.first]) and panel.time not in names:
        names = {panel.time: f"{panel.time} at entry"} | names
    for name, label in names.items():
        column = _at_entry(panel, name, "covariates=")
        measured = column.dtype.kind in "iufmM" and (column.nunique() > 2 or name in medians)
        if measured:
            lines += write.spread(str(label), numbers(column), name in medians)
        else:
            lines += write.shares(str(label), *_levels(column))
    lines += write.shares("State at entry", rows.code[rows.first], states)
    lines += write.spread("Follow-up", rows.follow_up, True)
    lines.append(write.total("Follow-up", "person-time", rows.follow_up, digits))
    lines += write.shares("State at the end", rows.code[rows.last], states)
    index = pd.MultiIndex.from_tuples([line[:2] for line in lines])
    heading = ", ".join([str(by)] * (by is not None) + ["weighted, but for counts"] * weighted)
    columns = pd.Index(["All", *map(str, parts)], name=heading or None)
    return pd.DataFrame([line[2] for line in lines], index, columns)
