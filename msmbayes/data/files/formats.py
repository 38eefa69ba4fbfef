"""Files of spreadsheets and statistical programs, each read by its own library."""

import contextlib
import datetime as dt
import importlib
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from msmbayes._messages import counted, joined, listed, quoted, suggestion
from msmbayes.data.files import tidy
from msmbayes.data.files.delimited import open_bytes, read_delimited
from msmbayes.data.files.options import FileOptions
from msmbayes.data.files.r_objects import r_frames
from msmbayes.data.files.stored_dates import stored_dates
from msmbayes.data.spelling import as_text, fold, name_key, plain
from msmbayes.data.table import Table, without_arrow
from msmbayes.errors import DataError, MsmBayesError

# A file is known by how it starts, since exports often carry the wrong extension.
_FORMATS = {  # each with that start, its extensions, and the options that apply to it
    "Excel": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", ".xlsx .xlsm .xlsb .ods", "decimal skip_rows table"),
    "Parquet": (rb"PAR1\x15", ".parquet", ""),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00-\x08]", ".dta", "encoding"),
    "SPSS": (rb"\$FL[23]", ".sav .zsav", "encoding"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", ".sas7bdat", "encoding catalog"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", ".xpt", "encoding catalog"),
    "R": (
        rb"(?:RD[XAB][23]\n)?(?:[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n\d{6})",
        ".rds .rda .rdata",
        "encoding table",
    ),
    "text": (rb"", "", "sep decimal encoding skip_rows"),
}


def read_file(options: FileOptions, value_labels: bool) -> Table:
    """Read the table in a file of any known format."""
    if Path(options.path).is_dir():
        raise DataError(
            f"{options.path} is a folder. Name one file; or give a folder of Parquet files to "
            "read_panel, with layout='long' and none of the settings for other formats."
        )
    open(options.path, "rb").close()  # a file that is not there raises Python's own error
    with _reading(options, "compressed"), open_bytes(options.path) as file:
        start = file.read(64)
    if start.startswith(b"ARROW1"):
        raise DataError(
            f"{options.path} is a Feather or Arrow file, which is not read here. Pass "
            "pandas.read_feather(path) to Panel."
        )
    kind = next(name for name, (signature, *_) in _FORMATS.items() if re.match(signature, start))
    for name in "sep", "decimal", "encoding", "skip_rows", "table", "catalog":
        if getattr(options, name) is not None and name not in _FORMATS[kind][2].split():
            raise DataError(
                f"{name}= does not apply to {kind} files like {options.path}. Remove it."
            )
    suffix = Path(options.path).suffix.lower()
    claimed = [name for name, (_, usual, _) in _FORMATS.items() if suffix in usual.split()]
    if kind == "text" and claimed and not re.search(rb"[,;\t|]", start):
        raise DataError(
            f"{options.path} is empty, damaged or not in {claimed[0]} format. Export it again."
        )
    readers = {"text": read_delimited, "Excel": _read_excel, "Parquet": _read_parquet, "R": _read_r}
    with _reading(options, kind):
        table = readers[kind](options) if kind in readers else _read_statistical(options, kind)
    if not len(table.frame):
        raise DataError(f"{options.path} has a header but no rows of data.")
    if not value_labels:
        table.labels.clear()
    return table


@contextlib.contextmanager
def _reading(options: FileOptions, kind: str) -> Iterator[None]:
    try:
        yield
    except (MsmBayesError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{options.path} cannot be read as {kind} data ({type(error).__name__}: {error}). It "
            "may be damaged, protected by a password, or an archive that needs unpacking. Export "
            "it again, or read it yourself and pass the frame to Panel."
            + " If it also holds fitted models, save the frame alone with saveRDS()."
            * (kind == "R")
        ) from error


def required(name: str, kind: str) -> Any:
    """Import what reads a kind of file."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(
            f"Reading {kind} files needs {name}, which comes with the extra 'files'. "
            f"Install msmbayes[files] as you installed msmbayes, or run: pip install {name}"
        ) from error


def _choose(options: FileOptions, hits: Mapping[str, int], noun: str) -> str:
    """Pick the table that was asked for, or the only one that has the wanted columns."""
    names = list(hits)
    if not names:
        raise DataError(f"{options.path} holds no {noun} with data.")
    if options.table is not None:
        found = [n for n in names if n == options.table]
        found = found or [n for n in names if fold(n) == fold(options.table)]
        if not found:
            raise DataError(
                f"{options.path} has no {noun} {quoted(options.table)}."
                f"{suggestion(options.table, names)} It has {listed(names)}."
            )
        return found[0]
    best = [name for name in names if hits[name] == max(hits.values())]
    if len(best) > 1:
        raise DataError(
            f"{options.path} has more than one {noun} that could be meant: {listed(best)}. Choose "
            f"one, as in table={quoted(best[0])}."
        )
    return best[0]


def _read_excel(options: FileOptions) -> Table:
    library, skipped = required("python_calamine", "Excel"), options.skip_rows
    sheets, headers, hits = {}, {}, {}
    with open_bytes(options.path) as file:
        book = library.CalamineWorkbook.from_filelike(io.BytesIO(content := file.read()))
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False, nrows=(skipped or 0) + tidy.HEAD)
        if rows := rows[skipped:]:
            place, found = tidy.find_header(rows if skipped is None else rows[:1], options.wanted)
            sheets[name], headers[name] = sheet, place + (skipped or 0)
            hits[name] = found + (sheet.width > 2)  # a sheet of notes is narrower
    name = _choose(options, hits, "sheet")
    cells = sheets[name].to_python(skip_empty_area=False)
    # python-calamine returns a formula's error as an empty cell, where fastexcel lists it.
    reader = required("fastexcel", "Excel").read_excel(content)
    sheet = reader.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    for error in getattr(sheet.to_arrow_with_errors()[1], "errors", ()):
        row, column = error.position
        cells[row][column + sheets[name].start[1]] = tidy.ERROR
    header, *rows = cells[headers[name] :]
    table = Table(pd.DataFrame(rows, columns=range(len(header)), dtype=object))
    if (len(hits) > 1 and options.table is None) or (headers[name] and skipped is None):
        table.notes.append(
            f"The header was found on row {headers[name] + 1} of the sheet {quoted(name)}; "
            "skip_rows= and table= override that."
        )
    tidy.tidy(table, header, options)
    return _finish(table)


def _read_parquet(options: FileOptions) -> Table:
    required("pyarrow", "Parquet")
    with open_bytes(options.path) as file:
        frame = pd.read_parquet(file, engine="pyarrow")
    return tidied_parquet(frame)


def tidied_parquet(frame: pd.DataFrame) -> Table:
    """Give what was read from a Parquet file the package's own types."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return _finish(Table.of(without_arrow(frame.reset_index(named) if named else frame)))


def _read_statistical(options: FileOptions, kind: str) -> Table:
    library = required("pyreadstat", kind)
    reader = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat"}.get(kind)
    settings = {"encoding": options.encoding} | ({"user_missing": True} if kind == "SPSS" else {})

    def read(**more: Any) -> tuple[pd.DataFrame, Any]:
        # The library knows few date formats, and fails on codes for gaps among dates.
        with open_bytes(options.path) as file:
            function = getattr(library, reader or "read_xport")
            return function(file, disable_datetime_conversion=True, **settings, **more)

    frame, meta = read()
    numeric = [name for name, kept in meta.readstat_variable_types.items() if kept != "string"]
    for name in numeric:  # integers with gaps come as objects
        frame[name] = pd.to_numeric(frame[name])
    labels = dict(meta.variable_value_labels)
    if options.catalog is not None:
        formats = library.read_sas7bcat(options.catalog, encoding=options.encoding)[1].value_labels
        formats = {name.upper(): found for name, found in formats.items()}
        for name, form in meta.original_variable_types.items():
            if (key := re.sub(r"[\d.]*$", "", form or "").upper()) in formats:
                labels[name] = formats[key]
    table = Table(frame, {name: _distinct(found) for name, found in labels.items()})
    for name in (n for n in frame if kind in ("Stata", "SAS") and options.holds(n, "death")):
        tags, about = read(usecols=[name], user_missing=True)
        gaps = tags[name][frame[name].isna()].astype(object)
        gaps = gaps.where(gaps.map(type).isin([str]))  # it garbles plain ones among integers
        _warn_of_deaths(table, name, gaps, about.variable_value_labels.get(name, {}))
    for name, ranges in meta.missing_ranges.items():
        _blank_declared(table, name, [(ends["lo"], ends["hi"]) for ends in ranges], options)
    for name in numeric:
        if convert := stored_dates(kind.split()[0], meta.original_variable_types[name] or ""):
            table.stored[name] = convert
    return _finish(table)


def _blank_declared(
    table: Table, name: str, gaps: list[tuple[Any, Any]], options: FileOptions
) -> None:
    """Blank what the file declares missing, but for codes that the user gives a meaning to."""
    column, labels = table.frame[name], table.labels.get(name, {})
    if column.dtype.kind not in "iuf" and not all(isinstance(low, str) for low, _ in gaps):
        return
    meant = set(map(fold, options.codes)) if options.holds(name, "state") else ()
    lost = [
        value
        for value in column.dropna().unique()
        if any(low <= value <= high for low, high in gaps)
        and fold(value) not in meant
        and fold(labels.get(plain(value), value)) not in meant
    ]
    if options.holds(name, "death"):
        _warn_of_deaths(table, name, column[column.isin(lost) | column.isna()], labels)
    table.frame[name] = column.mask(column.isin(lost))


def _warn_of_deaths(table: Table, name: str, gaps: pd.Series, labels: Mapping[Any, str]) -> None:
    """Warn if a column of deaths has several kinds of gap, since all of them mean survival."""
    counts = gaps.value_counts(dropna=False)
    if len(counts) > 1:
        kinds = (
            f"{'empty' if pd.isna(code) else quoted(labels.get(plain(code), plain(code)))} in "
            + counted(count, "row")
            for code, count in counts.items()
        )
        table.warnings.append(
            f"Column {quoted(name)} has several kinds of missing value ({joined(kinds)}), and all "
            "are read as survival. If one marks a death whose date is unknown, life will look "
            "longer: fill in an estimate in the file."
        )


def _distinct(labels: Mapping[Any, Any]) -> dict[Any, str]:
    """Keep apart codes that share a label."""
    texts = {plain(code): as_text(label) for code, label in labels.items() if as_text(label)}
    counts = Counter(map(fold, texts.values()))
    return {c: t if counts[fold(t)] == 1 else f"{t} ({c})" for c, t in texts.items()}


def _read_r(options: FileOptions) -> Table:
    with open_bytes(options.path) as file:
        frames = r_frames(required("rdata", "R"), file.read(), options.encoding)
    keys = set(map(name_key, options.wanted))
    hits = {name: len(keys & set(map(name_key, f))) for name, f in frames.items()}
    columns = frames[chosen := _choose(options, hits, "data frame")]
    table = Table(pd.DataFrame({name: column.values for name, column in columns.items()}))
    if len(frames) > 1 and options.table is None:
        table.notes.append(f"The data frame {quoted(chosen)} was read; table= overrides that.")
    for name, column in columns.items():
        if column.labels:
            table.labels[name] = _distinct(column.labels)
        if column.tags is not None and options.holds(name, "death"):
            _warn_of_deaths(table, name, pd.Series(column.tags), {})
        if column.gaps:
            _blank_declared(table, name, column.gaps, options)
    return _finish(table)


def _finish(table: Table) -> Table:
    """Give dates a type of their own, strip names, and take blank text for a gap."""
    table.rename({name: name.strip() for name in table.frame.columns if isinstance(name, str)})
    for name, column in table.columns():
        kind = pd.api.types.infer_dtype(column) if column.dtype.kind == "O" else None
        if kind == "string":
            table.frame[name] = column.mask(column.str.strip() == "")
        elif kind in ("integer", "floating", "mixed-integer-float"):
            table.frame[name] = pd.to_numeric(column)
        elif kind in ("date", "datetime") and column.dropna().map(type).isin([dt.date]).all():
            table.frame[name] = column.where(column.notna(), None).to_numpy().astype("M8[s]")
    return table
