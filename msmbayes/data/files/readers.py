"""Reading a panel, or a plain table, from a file."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from msmbayes._messages import require_choice, suggestion
from msmbayes.data.files.folders import in_folder
from msmbayes.data.files.formats import read_file
from msmbayes.data.files.options import FileOptions
from msmbayes.data.panel import Panel
from msmbayes.data.rows import require_column
from msmbayes.data.spelling import as_list
from msmbayes.errors import DataError, DataWarning, _warn


def read_panel(
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    layout: str = "long",
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    table: str | None = None,
    value_labels: bool = True,
    catalog: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> Panel:
    """Read a panel from a text, Excel, Parquet, Stata, SPSS, SAS or R file.

    Parameters
    ----------
    path : str or path
        The file. Its format is known from its content. All but text need ``msmbayes[files]``.
        A folder of Parquet files gives a panel in shards, which is never all in memory.
    subject : str
        The column of identifiers. ``007`` stays distinct from ``7``. The layouts with a row for
        each subject can do without it.
    layout : {"long", "visits", "wide", "onset_bounds", "intervals", "events"}
        Whether the table goes to `Panel`, or to the constructor of that name, such as
        `Panel.from_visits`.
    sep, decimal, encoding, skip_rows, table, value_labels, catalog
        As in `read_table`. They are needed only where a message asks for them.
    **keywords
        ``time``, ``state``, ``exact``, ``missing`` and the other keywords of that constructor.
        Those that name labelled states may use the codes or the labels.

    Returns
    -------
    Panel
        Its messages count rows from 0, starting below the header.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in two ways.
    """
    builders: dict[str, Any] = {
        "long": Panel,
        "visits": Panel.from_visits,
        "wide": Panel.from_wide,
        "onset_bounds": Panel.from_onset_bounds,
        "intervals": Panel.from_intervals,
        "events": Panel.from_events,
    }
    require_choice("layout", layout, builders, DataError)
    _require_keywords(builders, layout, keywords)
    keywords["subject"] = subject
    roles = dict(keywords)
    if isinstance(events := keywords.get("events"), Mapping):
        pairs = [as_list(pair) for pair in events.values()]
        roles |= {
            "stop": [n for p in pairs for n in p[:1]],
            "status": [n for p in pairs for n in p[1:]],
        }
    options = FileOptions(path, sep, decimal, encoding, skip_rows, table, catalog, roles)
    plain = all(own is None for own in (sep, decimal, encoding, skip_rows, table, catalog))
    if os.path.isdir(options.path) and layout == "long" and plain:
        return Panel(in_folder(options.path), **keywords)
    return builders[layout](read_file(options, value_labels), **keywords)


def _require_keywords(
    builders: Mapping[str, Any], layout: str, keywords: Mapping[str, Any]
) -> None:
    """Refuse a keyword that belongs to another layout or to none, before the file is read."""
    takes = {
        name: set(inspect.signature(b).parameters) - {"frame", "keywords"}
        for name, b in builders.items()
    }
    known = takes[layout] | takes["long"]
    for name in (name for name in keywords if name not in known):
        others = [other for other in takes if name in takes[other]]
        advice = (
            f" It belongs to layout={' or '.join(map(repr, others))}."
            if others
            else suggestion(name, known)
        )
        raise _KeywordError(f"With layout={layout!r}, read_panel has no keyword {name!r}.{advice}")
    if layout == "long" and "exact" not in keywords:
        raise _KeywordError(
            "read_panel needs exact=, the states whose time of entry is known, as in "
            "exact=['dead']; or exact=[] if there are none."
        )


class _KeywordError(DataError, TypeError):
    """A TypeError too, as a wrong keyword always is in Python."""


def read_table(
    path: str | os.PathLike[str],
    *,
    identifiers: Sequence[str] | str | None = None,
    missing: Any = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    table: str | None = None,
    value_labels: bool = True,
    catalog: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read a file as `read_panel` does, but into a frame, so that columns can be derived first.

    Parameters
    ----------
    path : str or path
        A text, Excel, Parquet, Stata, SPSS, SAS or R file.
    identifiers : list of str, optional
        Columns to keep as text, such as ``1.10``, unless they hold plain integers. They keep their
        codes, and a list in ``missing`` does not apply to them. ``007`` stays distinct from ``7``
        without this.
    missing : list or mapping, optional
        Codes for missing values, in every column or by column: ``{"bmi": [-9]}``.
    sep : str, optional
        The separator of a text file. By default a comma, semicolon, tab, bar or space is found.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as ``1,234`` that could be read in two ways.
    encoding : str, optional
        By default Unicode, or failing that Windows-1252, with a warning if that is in doubt.
    skip_rows : int, optional
        The number of rows above the header. By default the header is looked for.
    table : str, optional
        The sheet of a workbook, or the data frame in an ``.rda`` file.
    value_labels : bool
        Whether labels replace their codes, in columns where every code has one.
    catalog : str or path, optional
        The ``.sas7bcat`` file that holds a SAS file's labels.

    Returns
    -------
    pandas.DataFrame
        Labelled columns are categoricals in the order of their codes, which
        ``attrs["value_labels"]`` keeps. Dates written as text stay text. ``attrs["notes"]`` says
        what was assumed about the file, and a panel's summary repeats it.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in two ways.
    """
    named = [] if identifiers is None else as_list(identifiers)
    roles = {"identifiers": named}
    options = FileOptions(path, sep, decimal, encoding, skip_rows, table, catalog, roles)
    found = read_file(options, value_labels)
    found.match(named)
    named = [require_column(found.frame, name, "identifiers=").name for name in named]
    found.blank(missing, named)
    found.name_values(numeric=named)
    for message in found.warnings:
        _warn(message, DataWarning)
    return found.release()
