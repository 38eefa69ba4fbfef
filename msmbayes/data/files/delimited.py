"""Text files: their compression, encoding, separator and header."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes.data import numerals
from msmbayes.data.files import tidy
from msmbayes.data.files.request import Request
from msmbayes.data.table import Table
from msmbayes.errors import DataError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_bytes(path: str) -> IO[bytes]:
    """Open a file, decompressing it if need be."""
    with open(path, "rb") as file:
        start = file.read(8)
    opener: Any = next((f for magic, f in _COMPRESSED.items() if re.match(magic, start)), open)
    return opener(path, "rb")


def read_delimited(request: Request) -> Table:
    """Read a table of separated values."""
    with open_bytes(request.path) as file:
        start = file.read(4096)
    encoding = request.encoding or _unicode_encoding(start)
    try:
        return _read(request, encoding)
    except UnicodeError as error:
        if request.encoding is not None or encoding != "utf-8-sig":
            raise _undecodable(request, encoding) from error
    with open_bytes(request.path) as file:
        content = file.read()
    # Western words have an accent here and there. Runs of them are another script, or UTF-8 that
    # is damaged, and either would garble labels.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\xa0-\xbc]", content):
        raise _undecodable(request, "UTF-8 or Western Windows")
    del content
    table = _read(request, "cp1252")
    table.notes.append(
        "The file is not UTF-8, and was read as Windows-1252. If labels look wrong, give encoding=."
    )
    return table


def _undecodable(request: Request, encoding: str) -> DataError:
    return DataError(
        f"{request.path} is not {encoding} text. Name its encoding, as in encoding='cp1251' for "
        "Cyrillic, 'cp932' for Japanese or 'gb18030' for Chinese, or save it as UTF-8."
    )


def _unicode_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, half in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if half.count(0) > 0.6 * len(half):
            return encoding
    return "utf-8-sig"


def _reader(lines: Iterable[str], sep: str) -> Any:
    lines = (line.strip() + "\n" for line in lines) if sep == " " else lines
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _split(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Return rows of cells, and the number of lines up to the end of each."""
    reader = _reader(lines, sep)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # not this separator; or pandas will say what is wrong
        pass
    return rows, ends


def _layout(lines: list[str], request: Request) -> tuple[str, list[str], list[list[str]], int]:
    """Return the separator, the header, the first rows, and the number of lines above those."""
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    best: Any = None
    for sep in request.sep or (hint[1] if hint else _SEPARATORS):
        rows, ends = _split(lines, sep)
        if not rows:
            continue
        place, hits = tidy.find_header(
            rows[:1] if request.skip_rows is not None else rows, request.wanted
        )
        width = len(rows[place])
        below = [row for row in rows[place + 1 :] if any(map(str.strip, row))]
        even = sum(len(row) - width in (0, 1) for row in below) >= 0.8 * len(below)
        # Commas and spaces also stand inside values, so the other separators win a tie.
        score = (hits, width > 1, even, sep != " ", sep in ";\t" and not hits, width)
        if best is None or score > best[0]:
            best = score, (sep, rows[place], below, ends[place])
    if best is None:
        raise DataError(f"{request.path} is not a table of separated values.")
    return best[1]


def _read(request: Request, encoding: str) -> Table:
    def opened(skipped: int) -> io.TextIOWrapper:
        file = io.TextIOWrapper(open_bytes(request.path), encoding)
        for _ in zip(range(skipped), file, strict=False):
            pass
        return file

    skipped = request.skip_rows or 0
    with opened(skipped) as file:
        lines = [line.removeprefix("\ufeff") for line in itertools.islice(file, tidy.HEAD)]
    if not any(map(str.strip, lines)):
        raise DataError(f"{request.path} is empty. Export the data again, or check skip_rows=.")
    sep, header, rows, above = _layout(lines, request)
    header, width = _fit_header(header, rows)

    cells = [[row[p] for row in rows if p < len(row)] for p in range(width)]
    named = {p for p, name in enumerate(header) if request.is_identifier(name)}
    named |= {p for p, name in enumerate(header) if request.holds_dotted_dates(name, cells[p])}
    figures = [p for p in range(width) if p not in named and numerals.mostly_numerals(cells[p])]
    marks = numerals.decimal_marks(cell for p in figures for cell in cells[p])
    marks = {"."} if sep == "," and "." in marks else marks
    decimal = request.decimal or ("," if marks == {","} else ".")
    # Where a comma may be the decimal mark, 1.234 must be seen as it was written.
    points = (sep != ";" or "." in marks) and "," not in marks and request.decimal != ","
    as_written = named | {p for p in figures if not points and numerals.doubtful(cells[p], ".")}
    as_written |= {p for p in figures if any(len(c) > 15 and c.isdecimal() for c in cells[p])}

    def parse(**options: Any) -> pd.DataFrame:
        with opened(skipped + above) as file, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            try:
                return pd.read_csv(
                    file,
                    sep=r"\s+" if sep == " " else sep,
                    header=None,
                    names=range(width),
                    index_col=False,
                    decimal="." if decimal == sep else decimal,
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=numerals.GAPS,
                    low_memory=False,
                    **options,
                )
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                raise _ragged(request, opened, skipped + above, sep, width, error) from error

    frame = parse(dtype=dict.fromkeys(as_written, str))
    # The first rows may have been too small to show a thousands mark.
    late = [p for p in range(width) if not points and decimal == "." and frame[p].dtype.kind == "f"]
    for place, column in parse(usecols=late, dtype=str).items() if late else ():
        frame[place] = column
    codes = [p for p in frame if frame[p].dtype.kind in "iuf" and request.may_identify(header[p])]
    for place, column in parse(usecols=codes, dtype=str).items() if codes else ():
        if column.nunique() > frame[place].nunique():  # such as 007 and 7
            frame[place] = column
    short = None
    if header[-1].strip() and frame[width - 1].hasnans:
        short = _short_line(opened, skipped + above, sep, width, len(frame))
    swallowed = _swallowed_rows(frame, header, sep)
    table = tidy.tidy(frame, header, request, marks=marks, points=points)
    table.warnings += swallowed
    if short is not None:
        table.warnings.append(
            f"Line {short:,} of the file has fewer cells than the header, and is read with "
            "gaps at its end, as is any other such line. If a cell is missing further left, or "
            f"the file is cut short, correct it.{concerning(request.path)}"
        )
    if above > 1 and any(map(str.strip, lines[: above - 1])):
        table.notes.append(f"The header was found on line {skipped + above} of the file.")
    return table


def _fit_header(header: list[str], rows: list[list[str]]) -> tuple[list[str], int]:
    """Allow for rows that close with a separator, or open with a row name as R writes them."""
    longer = [row for row in rows if len(row) > len(header)]
    if longer and not any(cell.strip() for row in longer for cell in row[len(header) :]):
        header = header + [""] * (max(map(len, longer)) - len(header))
    elif Counter(map(len, rows)) == {len(header) + 1: len({row[0] for row in rows})}:
        header = ["", *header]
    return header, len(header)


def _rows_in(cell: str, sep: str, place: int, width: int) -> int:
    """Count a cell's line breaks, if it reads as the end of a row, whole rows, and a beginning."""
    first, *inner, last = (line.count(sep) for line in re.split(r"\n+", cell))
    whole = 2 * sum(count >= width - 1 for count in inner) >= len(inner)
    return (len(inner) + 1) * (whole and width > 1 and first >= width - 1 - place and last >= place)


def _swallowed_rows(frame: pd.DataFrame, header: list[str], sep: str) -> list[str]:
    """Warn of cells that hold whole lines of the table, which two stray quotes will cause."""
    found = []
    for place in (place for place in frame if frame[place].dtype.kind == "O"):
        lost = {
            cell: breaks
            for cell in frame[place].unique().tolist()
            if isinstance(cell, str)
            and "\n" in cell
            and (breaks := _rows_in(cell, sep, place, len(header)))
        }
        if lost:
            cells = frame[place][frame[place].isin(lost)]
            found.append(
                f"Stray quotes in column {quoted(header[place])} seem to have swallowed "
                f"{counted(sum(map(lost.__getitem__, cells)), 'row')}: all the lines from one "
                f'quote (") to the next are read as a single cell. Remove those quotes from the '
                f"file.{concerning(f'rows {listed(cells.index)}')}"
            )
    return found


def _short_line(opened: Any, above: int, sep: str, width: int, count: int) -> int | None:
    """Return the first line that has too few cells, which pandas would pad in silence."""
    with opened(above) as file:
        found = sum(block.count(sep) for block in iter(lambda: file.read(1 << 22), ""))
    if sep != " " and found == count * (width - 1):
        return None
    with opened(above) as file, contextlib.suppress(csv.Error):
        reader = _reader(file, sep)
        for row in reader:
            if len(row) < width and sum(bool(cell.strip()) for cell in row) > 1:
                return above + reader.line_num
    return None


def _ragged(
    request: Request, opened: Any, above: int, sep: str, width: int, error: Exception
) -> DataError:
    with opened(above) as file:
        for number, line in enumerate(file, above + 1):
            rows = _split([line], sep)[0]
            if rows and len(rows[0]) > width:
                return DataError(
                    f"Line {number:,} of {request.path} has {counted(len(rows[0]), 'cell')} "
                    f"({listed(rows[0], 8)}), but the header has {width}. Put quotes around values "
                    f"that hold {quoted(sep)}, or check sep= and skip_rows=."
                )
    return DataError(
        f"{request.path} cannot be read as values separated by "
        f"{_SEPARATORS.get(sep, quoted(sep))} ({str(error).strip()}). Look for an unclosed quote, "
        "or check sep= and skip_rows=."
    )
