"""Tables for a paper: numbers as text, and files in which labels stay text."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_count
from msmbayes.errors import DataError

_TEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {sign: f"${sign}$" for sign in "<>|"} | {"\n": " ", "−": "$-$", "×": r"$\times$"}
_TEX |= {"≥": r"$\geq$", "≤": r"$\leq$", "∞": r"$\infty$", "→": r"$\rightarrow$"}


def number_text(value: float, digits: int) -> str:
    """Round a number; a gap is blank, and what rounds to zero has no sign."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{value:z,.{digits}f}" if abs(value) < 1e15 else f"{value:.{digits}e}"


def p_text(value: float) -> str:
    """Write a p-value as journals do."""
    return "<0.001" if value < 0.001 else number_text(value, 3)


def interval_text(estimate: float, lower: float, upper: float, digits: int) -> str:
    """Write an estimate with its limits, if it has any."""
    point, low, high = (number_text(value, digits) for value in (estimate, lower, upper))
    return f"{point} ({low}, {high})" if point and low and high else point


def format_table(table: Any, *, digits: int = 2) -> pd.DataFrame:
    """Turn a table's numbers into text for a document.

    Parameters
    ----------
    table : pandas.DataFrame or pandas.Series
        Such as one of a summary's or a check's. Its ``lower`` and ``upper`` join the estimate that
        they belong to, as in ``1.82 (1.41, 2.35)``, and ``se`` is then left out.
    digits : int
        After the decimal point. Whole numbers keep none, and p-values have three.

    Returns
    -------
    pandas.DataFrame
    """
    require_count("digits", digits, 0, DataError)
    table = _as_frame(table)

    def texts(name: Any, column: pd.Series) -> list[str]:
        if "p_value" in (name if isinstance(name, tuple) else [name]):
            return [p_text(value) for value in column.astype(float)]
        whole = column.dtype.kind == "f" and name == "df" and not (column % 1).any()
        return [_cell(value, 0 if whole else digits) for value in column]

    found = pd.DataFrame({j: texts(*pair) for j, pair in enumerate(table.items())}, table.index)
    found = found.set_axis(table.columns, axis=1)
    centres = [n for n in ("estimate", "median", "expected", "kaplan_meier") if n in table]
    if not centres or not {"lower", "upper"} <= set(table.columns):
        return found
    rows = table[[centres[0], "lower", "upper"]].to_numpy(dtype=float)
    found[centres[0]] = [interval_text(point, low, high, digits) for point, low, high in rows]
    found = found.drop(columns=["se", "lower", "upper"], errors="ignore")
    return found.rename(columns={centres[0]: f"{centres[0]} (lower, upper)"})


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float | np.floating):
        return number_text(float(value), digits)
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return f"{value:,}" if whole else "" if value is None or value is pd.NA else str(value)


def _as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise DataError(
            f"This takes a pandas table, not {type(table).__name__}. An estimate has to_table(), a "
            "check has .table, and a summary has .tables."
        )
    return table.to_frame() if isinstance(table, pd.Series) else table


def _escaped(table: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """Change every text in a table: its cells, its labels, and the names of those."""

    def each(value: Any) -> Any:
        plain = value is None or isinstance(value, int | float | np.number)
        return value if plain else escape(str(value))

    table = table.map(each).rename(index=each, columns=each)
    names = ([each(name) for name in axis.names] for axis in table.axes)
    return table.rename_axis(index=next(names), columns=next(names))


def _for_spreadsheet(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    if re.fullmatch(r"-[\d,.]+", text):
        return text
    if re.match(r"-[\d∞]", text):
        return re.sub(r"(^|[ (])-(?=[\d∞])", r"\1−", text)
    return "'" + text if re.match(r"\s*[=+@-]", text) else text


def _require_printable(text: str) -> str:
    if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise DataError(f"Excel cannot hold the control character in {text!r}. Remove it.")
    return text


def write_table(table: Any, path: str | os.PathLike[str]) -> None:
    """Write a table for a document, through pandas, so that every label is shown as it is.

    Parameters
    ----------
    table : pandas.DataFrame or pandas.Series
        Usually from ``to_table`` or `format_table`.
    path : str or path
        Its ending chooses the format: ``.html``, which Word opens; ``.tex``, a ``tabular`` that
        needs booktabs; ``.xlsx``; or ``.csv``. LaTeX and Excel need ``msmbayes[files]``.
    """
    table, endings = _as_frame(table), [".html", ".tex", ".xlsx", ".csv"]
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in endings:
        raise DataError(f"The path must end in one of {listed(endings)}, not {quoted(path)}.")
    target = Path(path).expanduser()
    try:
        with pd.option_context("display.max_colwidth", None):
            _write(table, target, target.suffix.lower())
    except ImportError as error:
        raise DataError(f"Writing {target.name} needs more: install 'msmbayes[files]'.") from error


def _write(table: pd.DataFrame, target: Path, ending: str) -> None:
    if ending == ".html":
        html = table.to_html(escape=True, na_rep="", border=0)
        target.write_text(f'<!DOCTYPE html>\n<meta charset="utf-8">\n{html}\n', "utf-8")
    elif ending == ".tex":
        signs = str.maketrans(_TEX)
        table = _escaped(table, lambda text: text.replace("->", "→").translate(signs))
        target.write_text(table.to_latex(escape=False, na_rep="", multirow=False), "utf-8")
    elif ending == ".csv":
        _escaped(table, _for_spreadsheet).to_csv(target, encoding="utf-8-sig")
    else:
        _escaped(table, _require_printable)
        with pd.ExcelWriter(target, engine="openpyxl") as writer:
            table.to_excel(writer)
            for cell in (cell for row in writer.book.active.iter_rows() for cell in row):
                if isinstance(cell.value, str):  # even if it begins with =
                    cell.data_type = "s"
