"""Finding the table in a text file or a sheet, and giving its columns their types."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes.data import numerals
from msmbayes.data.dates import holds_dates
from msmbayes.data.files.request import Request
from msmbayes.data.spelling import as_text, name_key, plain
from msmbayes.data.table import Table
from msmbayes.errors import DataError

HEAD = 200  # the rows in which a header is looked for
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum)\W*", re.IGNORECASE)
_MEAN = re.compile(r"(?:mean|average|count)\W*", re.IGNORECASE)  # among words, these may be levels
_DECIMAL = re.compile(r"[0-9]+(?:[.,][0-9]+)?")
_GAPS = set(numerals.GAPS)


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


def identifiers(column: pd.Series) -> Any:
    """Return identifiers as integers if that loses nothing, so that 007 stays distinct from 7."""
    positions, values = pd.factorize(column)
    if pd.api.types.infer_dtype(values) != "string":
        values = pd.Index([str(plain(value)) for value in values], dtype=object)
    texts = pd.Series(values).str.strip()
    absent = np.append(texts.isin(_GAPS), True)[positions]
    if not absent.any() and texts.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})(?:\.0+)?").all():
        return texts.str.replace(r"\.0+", "", regex=True).astype("int64").to_numpy()[positions]
    return texts.array.take(np.where(absent, -1, positions), allow_fill=True)


def twins(values: Iterable[Any]) -> list[str]:
    """Return texts that differ but are one number, such as 007 and 7, or 1.1 and 1.10."""
    spellings: dict[Decimal, dict[str, str]] = {}
    for text in map(as_text, values):
        if _DECIMAL.fullmatch(text):
            # Programs write 7.0 for 7, so those are no twins.
            own = spellings.setdefault(Decimal(text.replace(",", ".")), {})
            own.setdefault(re.sub(r"[.,]0+$", "", text), text)
    return next((sorted(own.values()) for own in spellings.values() if len(own) > 1), [])


def _stays_text(table: Table, name: Any, values: list[Any], request: Request) -> bool:
    """Tell whether a column of numerals holds identifiers that numbers would merge."""
    if not request.may_identify(name) or not (alike := twins(values)):
        return False
    if request.is_group(name) or all(as_text(v).isdecimal() for v in values):
        return True
    # 24.5 and 24.50 are as likely to be measurements.
    if not request.wanted and all(numerals.readings(as_text(v)) for v in values):
        table.warnings.append(
            f"Column {quoted(name)} is read as numbers, which makes some of its different texts "
            f"equal. If they are identifiers, give identifiers=[{quoted(name)}]."
            + concerning(f"values such as {listed(alike[:3])}")
        )
    return False


def _remark(frame: pd.DataFrame, place: int) -> str:
    return f"row {frame.index[place]} ({listed(frame.iloc[place].dropna(), 4)})"


def _is_units(frame: pd.DataFrame) -> bool:
    """Tell whether the first row holds words over every column of numbers or dates."""
    first = {p: v for p, v in enumerate(frame.iloc[0]) if pd.notna(v)}
    if not all(isinstance(v, str) and not numerals.readings(v) for v in first.values()):
        return False
    over = 0
    for place, word in first.items():
        below = frame.iloc[1:HEAD, place].dropna()
        if holds_dates(frame.iloc[:1, place]):
            return False
        if len(below) and not (below == word).any():
            over += holds_dates(below) or all(numerals.readings(str(v)) for v in below)
    return over >= min(2, len(first))


def _is_footer(frame: pd.DataFrame, place: int) -> bool:
    """Tell whether a row at the bottom is a total or a footnote."""
    row = frame.iloc[place]
    cells = np.flatnonzero(row.notna())
    word = row.iloc[cells[0]]
    if not isinstance(word, str) or numerals.readings(word):
        return False
    alone = len(cells) == 1 and cells[0] == 0 and len(row) > 2
    mean = _MEAN.fullmatch(word) and numerals.readings(str(frame.iloc[0, cells[0]]))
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


def _stripped(column: pd.Series) -> Any:
    positions, found = pd.factorize(column)
    values = found.tolist()
    cells = [v.strip().strip("\x00") if isinstance(v, str) else v for v in values]
    cells = [None if isinstance(v, str) and v in _GAPS else v for v in cells]
    if cells == values:
        return column
    return pd.Series([*cells, None], dtype=column.dtype).take(positions).set_axis(column.index)


def _numerals(name: Any, values: list[Any], marks: set[str], points: bool) -> list[Any]:
    """Spell a column's numbers plainly. ``marks`` are the decimal marks of the whole file."""
    own = numerals.decimal_marks(values)
    if len(own) > 1 or (own == {","} and marks == {"."} and len(values) <= numerals.FEW):
        return values  # a model that uses it says what is wrong
    if len(known := own or marks) == 1:
        return numerals.rewrite(values, min(known))
    if not points and (unclear := numerals.doubtful(values, ".")):
        raise DataError(
            f"In column {quoted(name)}, the point in {listed(unclear[:3])} could mark decimals or "
            "thousands. Give decimal='.' or decimal=','."
        )
    return values if numerals.doubtful(values, ",") else numerals.rewrite(values, ".")


def tidy(
    frame: pd.DataFrame,
    header: Sequence[Any],
    request: Request,
    *,
    marks: Collection[str] = (),
    points: bool = True,
) -> Table:
    """Name, trim and type the cells below a header.

    ``marks`` are the decimal marks seen so far. With none, ``points`` says to trust ``1.234``.
    """
    names = ["" if cell is None else as_text(cell) for cell in header]
    frame.columns = pd.RangeIndex(len(names))
    for place in frame.columns:  # so that a row of spaces counts as empty
        if frame[place].dtype.kind == "O":
            frame[place] = _stripped(frame[place])
    for place, name in enumerate(names):
        namesakes = [p for p in frame.columns if p < place and names[p] == name]
        if (not name and frame[place].isna().all()) or (
            name and any(frame[p].equals(frame[place]) for p in namesakes)
        ):
            del frame[place]
    table = Table(frame)
    _trim(table)
    frame = table.frame

    texts = {}
    for place in frame.columns:
        if request.is_identifier(names[place]):
            frame[place] = identifiers(frame[place])
        elif frame[place].dtype.kind == "O":
            positions, found = pd.factorize(frame[place])
            if not request.holds_dotted_dates(names[place], found):
                texts[place] = positions, found.tolist()
    figures = [
        place
        for place, (_, values) in texts.items()
        if numerals.mostly_numerals(values)
        # A censored code such as "1,2" is a label.
        and not (
            request.holds_states(names[place])
            and any(c in values for c in request.codes if isinstance(c, str) and "," in c)
        )
    ]
    seen = {request.decimal} if request.decimal else set(marks)
    if not seen:
        seen = numerals.decimal_marks(v for place in figures for v in texts[place][1])
    for place, (positions, values) in texts.items():
        if place in figures:
            if _stays_text(table, names[place], values, request):
                continue
            values = _numerals(names[place], values, seen, points)
            if unclear := numerals.doubtful(values, ","):
                table.warnings.append(
                    f"Column {quoted(names[place])} is read as text, because its commas could mark "
                    "decimals or thousands. If it holds numbers, give decimal=',' or decimal='.'."
                    + concerning(f"values such as {listed(unclear[:3])}")
                )
        frame[place] = numerals.typed(values, positions)
    frame.columns = pd.Index([names[place] or f"Unnamed: {place}" for place in frame.columns])
    return table
