"""Text files. Libraries decode and split them; this checks that no row was lost or shifted."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes.data.files import tidy
from msmbayes.data.files.columns import measurements
from msmbayes.data.files.options import FileOptions
from msmbayes.data.numerals import GAPS
from msmbayes.data.table import Table
from msmbayes.errors import DataError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ": lzma.open}
# In order of preference: a table has too few words for its language to be recognised.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "cp1250", "cp1254", "cp1257"]
_ENCODINGS += ["utf_16_le", "utf_16_be"]
_OTHER_ENCODINGS = (
    "encoding='cp1250' for Central European languages, 'cp1251' for Cyrillic, 'cp932' for Japanese "
    "or 'gb18030' for Chinese, or save the file as UTF-8."
)


def open_bytes(path: str) -> IO[bytes]:
    """Open a file, decompressing it if need be."""
    with open(path, "rb") as file:
        start = file.read(8)
    opener: Any = next((f for magic, f in _COMPRESSED.items() if re.match(magic, start)), open)
    return opener(path, "rb")


def read_delimited(options: FileOptions) -> Table:
    """Read a table of separated values."""
    with open_bytes(options.path) as file:
        content = file.read()
    table = Table(pd.DataFrame())
    encoding = options.encoding or _find_encoding(content, table)
    try:
        _read(options, content, encoding, table)
    except UnicodeError as error:
        raise DataError(
            f"{options.path} is not {encoding} text. Name its encoding, as in {_OTHER_ENCODINGS}"
        ) from error
    return table


def _find_encoding(content: bytes, table: Table) -> str:
    from charset_normalizer import from_bytes

    readings = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False
    )
    fitting = [name for reading in readings for name in reading.could_be_from_charset]
    encoding = min(fitting, key=_ENCODINGS.index, default="utf_8")
    if encoding.startswith("cp"):
        said = f"The file is not UTF-8, and was read as Windows-{encoding[2:]} ({encoding})."
        advice = f"If labels look wrong, give {_OTHER_ENCODINGS}"
        if len(readings) == 1 and encoding == "cp1252":
            table.notes.append(f"{said} {advice}")
        else:
            words = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", content[: 10**6])
            shown = listed((word.decode(encoding) for word in dict.fromkeys(words)), 5)
            table.warnings.append(f"{said} {advice}{concerning(f'words such as {shown}')}")
    return codecs.lookup(encoding).name


def _find_separator(lines: list[str], options: FileOptions) -> str:
    from clevercsv import Sniffer

    # Spaces stand inside titles, dates and labels, so they yield to a mark that seldom does.
    marked = any(sum(sep in line for line in lines) > 0.7 * len(lines) for sep in ";\t|")
    sample = "".join(lines)[:30_000].replace("\0", "")
    dialect = Sniffer().sniff(sample, delimiters=list(",;\t|" if marked else _SEPARATORS))
    if dialect is None:
        raise DataError(f"The separator of {options.path} is unclear. Give it, as in sep=','.")
    return dialect.delimiter or ","


def _reader(lines: Iterable[str], sep: str) -> Any:
    lines = (line.strip() + "\n" for line in lines) if sep == " " else lines
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _read(options: FileOptions, content: bytes, encoding: str, table: Table) -> None:
    def opened(skipped: int) -> io.TextIOWrapper:
        file = io.TextIOWrapper(io.BytesIO(content), encoding)
        for _ in zip(range(skipped), file, strict=False):
            pass
        return file

    skipped = options.skip_rows or 0
    lines = [line.lstrip("\ufeff") for line in itertools.islice(opened(skipped), tidy.HEAD)]
    if not any(map(str.strip, lines)):
        raise DataError(f"{options.path} is empty. Export the data again, or check skip_rows=.")
    sep = options.sep or _find_separator(lines, options)
    if options.sep is None and sep != ",":
        table.notes.append(
            f"Cells are taken to be separated by {_SEPARATORS[sep]}; sep= overrides that."
        )
    reader = _reader(lines, sep)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    place = 0 if options.skip_rows is not None else tidy.find_header(rows, options.wanted)[0]
    above, below = skipped + ends[place], [r for r in rows[place + 1 :] if any(map(str.strip, r))]
    if any(map(str.strip, lines[: ends[place] - 1])):
        table.notes.append(f"The header was found on line {above}; skip_rows= overrides that.")
    header = _fit_header(rows[place], below, table)
    try:
        _check_lengths(_reader(opened(above), sep), header, above, options.path, table)
        decimal, measured = measurements(header, below, options, sep)
        table.frame = pd.read_csv(
            opened(above),
            sep=r"\s+" if sep == " " else sep,
            header=None,
            names=range(len(header)),
            index_col=False,
            dtype={p: object for p in range(len(header)) if p not in measured},
            decimal=decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=GAPS,
            low_memory=False,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        raise DataError(
            f"{options.path} cannot be read as values separated by "
            f"{_SEPARATORS.get(sep, quoted(sep))} ({str(error).strip()}). Look for an unclosed "
            "quote, or check sep= and skip_rows=."
        ) from error
    if b'"' in content:
        table.warnings += _swallowed_rows(table.frame, header, sep)
    tidy.tidy(table, header, options, sep, {decimal} if measured else set())


def _fit_header(header: list[str], rows: list[list[str]], table: Table) -> list[str]:
    """Allow for rows that close with a separator, or open with a row name as R writes them."""
    longer = [row for row in rows if len(row) > len(header)]
    if longer and not any(cell.strip() for row in longer for cell in row[len(header) :]):
        return header + [""] * (max(map(len, longer)) - len(header))
    if set(map(len, rows)) == {len(header) + 1} and len({row[0] for row in rows}) == len(rows):
        table.notes.append(
            "Every row has one more cell than the header, so its first is taken as a row name, as "
            "R writes them. If another column lacks its name, add that to the header."
        )
        return ["", *header]
    return header


def _check_lengths(reader: Any, header: list[str], above: int, path: str, table: Table) -> None:
    """Refuse a line with too many cells, and warn of one with too few, which pandas would pad."""
    short, width = None, len(header)
    for row in reader:
        if len(row) > width:
            raise DataError(
                f"Line {above + reader.line_num:,} of {path} has "
                f"{counted(len(row), 'cell')} ({listed(row, 8)}), but the header has {width}. Put "
                "quotes around values that hold the separator, or check sep= and skip_rows=."
            )
        if len(row) < width and header[-1].strip() and sum(bool(cell.strip()) for cell in row) > 1:
            short = short or above + reader.line_num
    if short:
        table.warnings.append(
            f"Line {short:,} of the file has fewer cells than the header, and is read with gaps at "
            "its end, as is any other such line. If a cell is missing further left, or the file is "
            f"cut short, correct it.{concerning(path)}"
        )


def _rows_in(cell: str, sep: str, place: int, width: int) -> int:
    """Count a cell's line breaks, if it reads as the end of a row, whole rows, and a beginning."""
    first, *inner, last = (line.count(sep) for line in re.split(r"\n+", cell))
    whole = 2 * sum(count >= width - 1 for count in inner) >= len(inner)
    return (len(inner) + 1) * (whole and width > 1 and first >= width - 1 - place and last >= place)


def _swallowed_rows(frame: pd.DataFrame, header: list[str], sep: str) -> list[str]:
    """Warn of cells that hold whole lines of the table, which two stray quotes will cause."""
    found = []
    for place in (place for place in frame if frame[place].dtype.kind == "O"):
        cells = frame[place][frame[place].str.contains("\n", regex=False, na=False)]
        lost = pd.Series([_rows_in(cell, sep, place, len(header)) for cell in cells], cells.index)
        if lost.any():
            found.append(
                f"Stray quotes in column {quoted(header[place])} seem to have swallowed "
                f'{counted(lost.sum(), "row")}: all the lines from one quote (") to the next are '
                "read as a single cell. Remove those quotes from the file."
                + concerning(f"rows {listed(lost.index[lost > 0])}")
            )
    return found
