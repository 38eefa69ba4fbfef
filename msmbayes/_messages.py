"""Pieces that error messages share."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from msmbayes.errors import ModelError, MsmBayesError

_CONCERNING = " This concerns "
_LONGEST = 300


def quoted(value: Any) -> str:
    """Show a value as the user would type it; only name a table, and cut short a long value."""
    if isinstance(value, np.generic):
        return repr(value.item())
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and not (isinstance(value, np.ndarray) and value.size <= 10):
        return f"<{type(value).__name__} of shape {shape}>"
    if hasattr(value, "_repr_html_"):  # a report, such as an Estimate or a fit
        return f"<{type(value).__name__}>"
    if isinstance(value, list | tuple) and len(value) > 10:
        return f"[{listed(value[:10])} and {len(value) - 10:,} more]"
    text = repr(value)
    if "\n" in text:  # it holds a table
        return f"<{type(value).__name__}>"
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def joined(texts: Iterable[str], most: int = 10) -> str:
    """Join texts with commas, counting those past the first few."""
    texts = list(texts)
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest if texts else "none"


def listed(values: Iterable[Any], most: int = 10) -> str:
    """Quote and join values."""
    return joined(map(quoted, values), most)


def counted(count: int, noun: str) -> str:
    """Give a count with its noun: '1 row', '2,500 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, options: Iterable[Any]) -> str:
    """Offer the nearest option, as a sentence with a leading space, if one is near."""
    by_text = {str(option).lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    return f" Did you mean {quoted(by_text[close[0]])}?" if close else ""


def concerning(particulars: str) -> str:
    """Close a warning that a fit keeps. No other sentence of it may name subjects or show rows."""
    return f"{_CONCERNING}{particulars}."


def without_particulars(warnings: Iterable[str]) -> list[str]:
    """Remove what `concerning` added."""
    return [message.partition(_CONCERNING)[0] for message in warnings]


def is_number(value: Any) -> bool:
    """Tell whether a value is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_choice(
    name: str,
    value: Any,
    options: Collection[str],
    error: type[MsmBayesError] = ModelError,
    most: int = 10,
) -> None:
    """Refuse a setting that is not one of the options."""
    if not isinstance(value, str) or value not in options:
        raise error(f"{name}={quoted(value)} is not known. Choose from {listed(options, most)}.")


def require_count(
    name: str, value: Any, least: int, error: type[MsmBayesError] = ModelError
) -> None:
    """Refuse a setting that is not a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise error(f"{name} must be a whole number of at least {least}, not {quoted(value)}.")
