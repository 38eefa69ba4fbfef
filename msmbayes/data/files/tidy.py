"""Finding the table in a text file or a sheet: its header, and the rows that are data."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes.data.dates import holds_dates
from msmbayes.data.files.columns import give_types
from msmbayes.data.files.options import FileOptions
from msmbayes.data.numerals import GAPS, is_numeral
from msmbayes.data.spelling import as_text, name_key
from msmbayes.data.table import Table

HEAD = 200  # the rows in which a header is looked for
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum)\W*", re.IGNORECASE)
_MEAN = re.compile(r"(?:mean|average|count)\W*", re.IGNORECASE)  # among words, these may be levels
ERROR = "#ERROR!"  # stands for any of these in a workbook
_ERRORS = {ERROR, "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#N/A", "#SPILL!"}
_GAPS = set(GAPS)


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if cell is not None and (text := as_text(cell))]


def find_header(rows: Sequence[Sequence[Any]], wanted: Collection[Any]) -> tuple[int, int]:
    """Return the place of the header among the first rows, and how many wanted names it has."""
    keys, filled = set(map(name_key, wanted)), [_filled(row) for row in rows]
    hits = []
    for cells in filled if keys else ():
        hits.append(len(keys.intersection(map(name_key, cells))) * (len(cells) > 1))
        if hits[-1] == len(keys):
            break
    if max(hits, default=0) >= 2:
        return hits.index(max(hits)), max(hits)
    # A title, or a row of group names, has fewer different cells than the table has columns.
    widths = Counter(len(cells) for cells in filled if cells)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    full = (place for place, cells in enumerate(filled) if len(set(cells)) >= 0.75 * usual)
    return next(full, 0), 0


def _remark(frame: pd.DataFrame, place: int) -> str:
    return f"row {frame.index[place]} ({listed(frame.iloc[place].dropna(), 4)})"


def _is_units(frame: pd.DataFrame) -> bool:
    """Tell whether the first row holds words over every column of numbers or dates."""
    first = {p: v for p, v in enumerate(frame.iloc[0]) if pd.notna(v)}
    if not all(isinstance(v, str) and not is_numeral(v) for v in first.values()):
        return False
    over = 0
    for place, word in first.items():
        below = frame.iloc[1:HEAD, place].dropna()
        if holds_dates(frame.iloc[:1, place]):
            return False
        if len(below) and not (below == word).any():
            over += holds_dates(below) or all(is_numeral(v) for v in below)
    return over >= min(2, len(first))


def _is_footer(frame: pd.DataFrame, place: int) -> bool:
    """Tell whether a row at the bottom is a total or a footnote."""
    row = frame.iloc[place]
    cells = np.flatnonzero(row.notna())
    word = row.iloc[cells[0]]
    if not isinstance(word, str) or is_numeral(word):
        return False
    alone = len(cells) == 1 and cells[0] == 0 and len(row) > 2
    mean = _MEAN.fullmatch(word) and is_numeral(frame.iloc[0, cells[0]])
    if not (alone or mean or _TOTAL.fullmatch(word)):
        return False
    return (frame.iloc[:, cells[0]] == word).sum() == 1 or word.startswith("```")


def _trim(table: Table) -> None:
    """Remove empty rows, and rows under the header or the table that are not data."""
    frame = table.frame
    if all(frame.iloc[:, place].hasnans for place in range(frame.shape[1])):
        frame = frame[frame.notna().any(axis=1)]
    start, stop = int(len(frame) > 2 and _is_units(frame)), len(frame)
    while stop > max(start + 2, len(frame) - 20) and _is_footer(frame, stop - 1):
        stop -= 1
    if extra := [*range(start), *range(stop, len(frame))]:
        table.warnings.append(
            f"Left out {counted(len(extra), 'row')} as units, totals or footnotes. Remove any such "
            "row from the file; if it is data, correct it."
            + concerning(", ".join(_remark(frame, place) for place in extra))
        )
    table.frame = frame if stop - start == len(table.frame) else frame.iloc[start:stop].copy()


def _cleaned(column: pd.Series, name: str, options: FileOptions, table: Table) -> pd.Series:
    """Strip cells, and make gaps of a spreadsheet's errors. An empty death means survival."""
    values = column.dropna().unique().tolist()
    cells = {v: v.strip().strip("\x00") for v in values if isinstance(v, str)}
    if changes := {v: None if c in _GAPS else c for v, c in cells.items() if c != v or c in _GAPS}:
        column = column.mask(column.isin(changes), column.map(changes))
    if _ERRORS.isdisjoint(cells.values()):
        return column
    failed = column.isin(_ERRORS)
    # A model counts the rows that gaps in its covariates cost it.
    (table.warnings if options.has_role(name) else table.notes).append(
        f"Column {quoted(name)} has a spreadsheet's errors, such as #VALUE!, in "
        f"{counted(failed.sum(), 'cell')}. They are read as empty"
        f"{', and so as survival' * options.holds(name, 'death')}. Correct them, or empty those "
        f"that mark gaps.{concerning(f'rows {listed(column.index[failed])}')}"
    )
    return column.mask(failed)


def tidy(
    table: Table,
    header: Sequence[Any],
    options: FileOptions,
    sep: str | None = None,
    marks: Collection[str] = (),
) -> None:
    """Name, trim and type the cells below a header. `give_types` explains the last two."""
    names, columns = ["" if cell is None else as_text(cell) for cell in header], dict[int, Any]()
    for place, column in table.frame.items():
        name = names[place]
        if column.dtype.kind == "O":  # so that a row of spaces counts as empty
            column = _cleaned(column, name, options, table)
        namesakes = (kept for other, kept in columns.items() if names[other] == name)
        if not (any(map(column.equals, namesakes)) if name else column.isna().all()):
            columns[place] = column
    table.frame = pd.DataFrame(columns, table.frame.index, copy=False)
    _trim(table)
    give_types(table, names, options, sep, marks)
    table.frame.columns = pd.Index([names[p] or f"Unnamed: {p}" for p in table.frame.columns])
