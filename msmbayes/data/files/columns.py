"""Giving the columns of a text file or a sheet their types: identifiers, numbers or text."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from msmbayes._messages import concerning, listed, quoted
from msmbayes.data.files.options import GROUPS, IDENTIFIERS, TIMES, FileOptions
from msmbayes.data.numerals import respelled, typed
from msmbayes.data.spelling import plain
from msmbayes.data.table import Table
from msmbayes.errors import DataError

# Numerals that may be dates. Only a panel can tell, so it must see them as they were written.
_DATE_LIKE = re.compile(r"\d{6,8}|\d\d?\.\d{4}|\d{4}\.\d\d?")
_MONTH = re.compile(r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d")


def _identifiers(column: pd.Series) -> Any:
    """Return identifiers as integers if that loses nothing, so that 007 stays distinct from 7."""
    positions, values = pd.factorize(column)
    if values.inferred_type != "string":
        values = pd.Index([str(plain(value)) for value in values], dtype=object)
    texts = pd.Series(values)
    if (positions >= 0).all() and texts.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})(?:\.0+)?").all():
        return texts.str.replace(r"\.0+", "", regex=True).astype("int64").to_numpy()[positions]
    return texts.array.take(positions, allow_fill=True)


class _Cells:
    """A column's different values, with the numerals among them under each decimal mark."""

    def __init__(self, name: str, column: pd.Series) -> None:
        self.name, (self.positions, found) = name, pd.factorize(column)
        self.values = found.tolist()
        self.texts = [value for value in self.values if isinstance(value, str)]
        self.read = {mark: respelled(self.texts, mark) for mark in ".,"}
        differ = [
            row for row in zip(self.texts, *self.read.values(), strict=True) if row[1] != row[2]
        ]
        # The decimal marks that some numeral proves, and the numerals that could have either.
        self.marks = {"." if point else "," for _, point, comma in differ if not (point and comma)}
        self.unclear = [text for text, point, comma in differ if point and comma]
        self.words = sum(not (a or b) for a, b in zip(*self.read.values(), strict=True))

    def numbers(self, mark: str) -> Any:
        """Return the column, with its numerals read under this mark."""
        read = iter(self.read[mark])
        return typed(
            [next(read) or v if isinstance(v, str) else v for v in self.values], self.positions
        )


def _twins(texts: list[str]) -> list[str]:
    """Return texts that differ but are one number, such as 007 and 7, or 1.1 and 1.10."""
    present, padded = set(texts), re.compile(r"0*(\d+)(?:([.,]\d*[1-9])0*|[.,]0+)?")
    spellings: dict[str, set[str]] = {}
    for text in (t for t in texts if t[0] == "0" or t[-1] == "0"):
        if found := padded.fullmatch(text):
            # Programs write 7.0 for 7, so those are no twins.
            short, own = found[1] + (found[2] or ""), re.sub(r"[.,]0+$", "", text)
            spellings.setdefault(short, present & {short}).add(own)
    return next((sorted(own) for own in spellings.values() if len(own) > 1), [])


def _stays_text(cells: _Cells, options: FileOptions, table: Table) -> bool:
    """Tell whether a column of numerals would lose something as numbers."""
    name, texts = cells.name, cells.texts
    if options.holds(name, "state") and any("," in t and t in options.codes for t in texts):
        return True  # a censored code such as "1,2"
    if all(map(_MONTH.fullmatch, texts)) and any(text[0] == "0" for text in texts):
        return True
    if options.holds(name, *TIMES) and "," not in {*cells.marks, options.decimal}:
        return 2 * sum(bool(_DATE_LIKE.fullmatch(text)) for text in texts) > len(cells.values)
    digits = all(map(str.isdecimal, texts))
    if digits and max(map(len, texts), default=0) > 15:  # more than a float keeps
        return True
    if options.may_identify(name) and (twins := _twins(texts)):
        if digits or options.holds(name, *GROUPS):
            return True
        if not options.wanted and not cells.words:  # 24.5 and 24.50 may well be measurements
            table.warnings.append(
                f"Column {quoted(name)} is read as numbers, which makes some of its different "
                f"texts equal. If they are identifiers, give identifiers=[{quoted(name)}]."
                + concerning(f"values such as {listed(twins[:3])}")
            )
    if digits and any(t[0] == "0" and t[1:] for t in texts) and not options.holds(name, "state"):
        table.notes.append(
            f"Column {quoted(name)} has leading zeros, but is read as numbers. If they are codes, "
            "put it inside C() in a formula."
        )
    return False


def _looks_ticked(texts: list[str]) -> bool:
    """Tell whether values such as 1,2 could all list ticked boxes, as single digits that rise."""
    return all(re.fullmatch(r"[1-9](,[1-9])?", t) and (len(t) == 1 or t[0] < t[2]) for t in texts)


def _decimal_mark(
    cells: _Cells, marks: set[str], options: FileOptions, sep: str | None, table: Table
) -> str | None:
    """Return a column's decimal mark, or None to leave it as text. ``marks`` are the file's."""
    own, name, unclear = cells.marks, quoted(cells.name), cells.unclear
    shown = concerning(f"values such as {listed(unclear[:3] or cells.texts[:3])}")
    if own == {","} and marks == {"."} and _looks_ticked(cells.texts):
        table.warnings.append(
            f"Column {name} is read as text, because its commas could be those of lists, and other "
            f"columns have decimal points. If it holds numbers, give decimal=','.{shown}"
        )
        return None
    if own or not unclear:
        return None if len(own) > 1 else min(own, default=".")
    if options.decimal:
        return options.decimal
    points = any("." in text for text in unclear)
    if len(marks) != 1 and points and (sep == ";" or marks):
        raise DataError(
            f"In column {name}, the point in {listed(unclear[:3])} could mark decimals or "
            "thousands. Give decimal='.' or decimal=','."
        )
    if len(marks) != 1 and any("," in text for text in unclear):
        table.warnings.append(
            f"Column {name} is read as text, because its commas could mark decimals or thousands. "
            f"If it holds numbers, give decimal=',' or decimal='.'.{shown}"
        )
        return None
    mark = min(marks, default=".")
    if sep != "," or mark != "." or not points:
        table.notes.append(
            f"In {name}, the decimal mark of {quoted(unclear[0])} is taken to be {mark!r}"
            f"{', as in other columns' * bool(marks)}. decimal= overrides that."
        )
    return mark


def measurements(
    header: list[str], rows: list[list[str]], options: FileOptions, sep: str
) -> tuple[str, set[int]]:
    """Return a decimal mark, and the columns whose first rows show that they are plain numbers.

    These have the most different values, and pandas reads them many times faster.
    """
    for mark in ".," if sep != "," and options.decimal != "." else ".":
        short, long = (re.compile(rf"-?\d+[{mark}]\d{n}").fullmatch for n in ("{1,2}", "{5,}"))
        found = set()
        for place, name in enumerate(header):
            # With one or two decimals, these could be identifiers such as 1.10, or months.
            wary = options.may_identify(name) or options.holds(name, *TIMES)
            cells = (row[place] for row in rows[:20] if place < len(row))
            measured = any(long(cell) or (short(cell) and not wary) for cell in cells)
            if measured and not options.holds(name, *IDENTIFIERS, "state"):
                found.add(place)
        if found:
            return mark, found
    return ".", set()


def give_types(
    table: Table, names: list[str], options: FileOptions, sep: str | None, seen: Collection[str]
) -> None:
    """Type the columns of a frame, which are numbered as ``names`` is.

    A sheet has no ``sep``. ``seen`` has the decimal mark of any columns that are numbers already.
    """
    frame, figures, marks = dict(table.frame.items()), {}, set(seen)
    for place, column in table.frame.items():
        if options.holds(names[place], *IDENTIFIERS):
            frame[place] = _identifiers(column)
        elif column.dtype.kind != "O":
            continue
        elif 2 * (cells := _Cells(names[place], column)).words > len(cells.values):
            frame[place] = typed(cells.values, cells.positions)
        elif not _stays_text(cells, options, table):
            figures[place] = cells
            marks |= cells.marks
    if options.decimal or (sep == "," and "." in marks):
        marks = {options.decimal or "."}
    for place, cells in figures.items():
        if mark := _decimal_mark(cells, marks, options, sep, table):
            frame[place] = cells.numbers(mark)
    table.frame = pd.DataFrame(frame, table.frame.index, copy=False).infer_objects()
