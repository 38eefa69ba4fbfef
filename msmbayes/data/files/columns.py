"""Giving the columns of a text file or a sheet their types: identifiers, numbers or text."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, listed, quoted
from msmbayes.data.files.request import Request
from msmbayes.data.numerals import readings, typed
from msmbayes.data.spelling import plain
from msmbayes.data.table import Table
from msmbayes.errors import DataError

# Numerals that may be dates. Only a panel can tell, so it must see them as they were written.
_DATE_LIKE = r"\d{6,8}|\d\d?\.\d{4}|\d{4}\.\d\d?"


def _identifiers(column: pd.Series) -> Any:
    """Return identifiers as integers if that loses nothing, so that 007 stays distinct from 7."""
    positions, values = pd.factorize(column)
    if values.inferred_type != "string":
        values = pd.Index([str(plain(value)) for value in values], dtype=object)
    texts = pd.Series(values)
    if (positions >= 0).all() and texts.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})(?:\.0+)?").all():
        return texts.str.replace(r"\.0+", "", regex=True).astype("int64").to_numpy()[positions]
    return texts.array.take(positions, allow_fill=True)


@dataclass
class _Cells:
    """A column's different values, with the numerals among them under each decimal mark."""

    name: str
    positions: np.ndarray
    values: pd.Series
    texts: pd.Series  # those of the values that are text
    read: pd.DataFrame

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "_Cells":
        positions, found = pd.factorize(column)
        values = pd.Series(found, dtype=object)
        texts = values[[isinstance(value, str) for value in values]]
        return cls(name, positions, values, texts, readings(texts))

    @property
    def mostly_numerals(self) -> bool:
        return 2 * self.read.isna().all(axis=1).sum() <= len(self.values)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some numeral proves to be in use."""
        valid = self.read.notna()
        return {mark for mark in valid if (valid[mark] & ~valid.all(axis=1)).any()}

    @property
    def unclear(self) -> list[str]:
        """Numerals such as 1,234, whose mark could be of either kind."""
        return self.texts[(self.read["."] != self.read[","]).fillna(False).to_numpy(bool)].tolist()

    def numbers(self, mark: str) -> Any:
        """Return the column, with its numerals read under this mark."""
        values = self.values.copy()
        values.update(self.read[mark].dropna().astype(object))
        return typed(values.tolist(), self.positions)


def _stays_text(cells: _Cells, request: Request, table: Table) -> bool:
    """Tell whether a column of numerals would lose something as numbers."""
    name, texts = cells.name, cells.texts.astype("string")
    if request.holds_states(name) and texts[texts.str.contains(",")].isin(request.codes).any():
        return True  # a censored code such as "1,2"
    months = texts.str.fullmatch(r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d").all()
    if len(texts) and months and texts.str.startswith("0").any():
        return True
    if request.holds_times(name) and 2 * texts.str.fullmatch(_DATE_LIKE).sum() > len(cells.values):
        return not ("," in cells.marks or request.decimal == ",")
    if texts.str.fullmatch(r"\d{16,}").any():  # more digits than a float keeps
        return texts.str.isdecimal().all()
    if request.may_identify(name):
        # Programs write 7.0 for 7, so those are no twins; 007 and 7 are, and so are 1.1 and 1.10.
        own = texts[texts.str.fullmatch(r"\d+(?:[.,]\d+)?")]
        own = own[~own.str.replace(r"[.,]0+$", "", regex=True).duplicated()]
        twins = own[pd.to_numeric(own.str.replace(",", ".")).duplicated(keep=False)]
        if len(twins) and (request.is_group(name) or texts.str.isdecimal().all()):
            return True
        if len(twins) and not request.wanted and cells.read.notna().any(axis=1).all():
            table.warnings.append(  # 24.5 and 24.50 are as likely to be measurements
                f"Column {quoted(name)} is read as numbers, which makes some of its different "
                f"texts equal. If they are identifiers, give identifiers=[{quoted(name)}]."
                + concerning(f"values such as {listed(sorted(twins)[:3])}")
            )
    if texts.str.fullmatch(r"0\d+").any() and not request.holds_states(name):
        table.notes.append(
            f"Column {quoted(name)} has leading zeros, but is read as numbers. If they are codes, "
            "put it inside C() in a formula."
        )
    return False


def _looks_ticked(texts: pd.Series) -> bool:
    """Tell whether values such as 1,2 could all list ticked boxes, as single digits that rise."""
    return all(re.fullmatch(r"[1-9](,[1-9])?", t) and (len(t) == 1 or t[0] < t[2]) for t in texts)


def _decimal_mark(
    cells: _Cells, marks: set[str], request: Request, sep: str | None, table: Table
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
    if request.decimal:
        return request.decimal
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


def give_types(table: Table, names: list[str], request: Request, sep: str | None) -> None:
    """Type the columns of a frame, which are numbered as ``names`` is. A sheet has no ``sep``."""
    frame, figures, marks = table.frame, {}, set[str]()
    for place, column in list(frame.items()):
        if request.is_identifier(names[place]):
            frame[place] = _identifiers(column)
        elif column.dtype.kind != "O":
            marks.add(".")
        elif not (cells := _Cells.of(names[place], column)).mostly_numerals:
            frame[place] = typed(cells.values.tolist(), cells.positions)
        elif not _stays_text(cells, request, table):
            figures[place] = cells
            marks |= cells.marks
    if request.decimal or (sep == "," and "." in marks):
        marks = {request.decimal or "."}
    for place, cells in figures.items():
        if mark := _decimal_mark(cells, marks, request, sep, table):
            frame[place] = cells.numbers(mark)
