"""A report that reads well in a terminal and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Any

import pandas as pd


def _wrap(text: str) -> str:
    return fill(text, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:.4g}"


def excerpt(heading: str, table: pd.DataFrame, source: str) -> dict[str, pd.DataFrame]:
    """Return the top of a long table, under a heading that says where the rest is."""
    if len(table) <= 60:
        return {heading: table}
    return {f"{heading} (the first 20 of {len(table):,} rows; {source} has all)": table.head(20)}


class Summary:
    """Facts, tables and warnings about a panel or a fit.

    Print it, or leave it as the last line of a notebook cell.

    Attributes
    ----------
    facts : dict
        Single figures, by name.
    tables : dict of pandas.DataFrame
        The tables, unrounded, by heading.
    warnings : list of str
        What should be read before the figures are used.
    notes : list of str
        What else helps to read them.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        warnings: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._title = title
        self.facts = dict(facts)
        self.tables = {heading: table for heading, table in tables.items() if len(table)}
        self.warnings, self.notes = list(warnings), list(notes)

    def _fact_texts(self) -> dict[str, str]:
        formats = {int: "{:,}", float: "{:,.2f}"}
        return {name: formats.get(type(v), "{}").format(v) for name, v in self.facts.items()}

    def __repr__(self) -> str:
        lines = [self._title, "=" * len(self._title)]
        lines += [_wrap(f"WARNING: {text}") for text in self.warnings]
        width = max(map(len, self.facts), default=0)
        lines += [f"{name:<{width}}  {text}" for name, text in self._fact_texts().items()]
        for heading, table in self.tables.items():
            with pd.option_context("display.max_colwidth", None):
                lines += ["", heading, table.to_string(float_format=_number, na_rep="")]
        lines += [_wrap(f"Note: {text}") for text in self.notes]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self._title)}</h4>"]
        parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
        rows = (
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(text)}</td></tr>'
            for name, text in self._fact_texts().items()
        )
        parts.append(f"<table>{''.join(rows)}</table>")
        for heading, table in self.tables.items():
            with pd.option_context("display.max_colwidth", None):
                html = table.to_html(float_format=_number, na_rep="", escape=True, border=0)
            parts.append(f"<h5>{escape(heading)}</h5>{html}")
        parts += [f"<p><em>Note:</em> {escape(text)}</p>" for text in self.notes]
        # These classes stop notebooks from typesetting dollar signs in users' labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
