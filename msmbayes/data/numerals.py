"""Text that stands for numbers or gaps: decimal commas, thousands marks and stray spaces."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

# pandas would also take "None" and "null" for gaps, and "None" is a common name for a state.
GAPS = ["", "NA", "N/A", "NaN", "nan", "#N/A", "<NA>", ".", "n/a", "NaT"]
GAPS += ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"]
# Among numbers or dates, these cannot be names.
WEAK_GAPS = {"na", "n/a", "nan", "null", "\\n"}

# Up to this many different numerals may be codes, such as "1,2" for two ticked boxes.
FEW = 10


def _pattern(decimal: str, marks: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMERAL = {".": _pattern(".", ", '\u2019"), ",": _pattern(",", ". '\u2019")}
_PLAIN = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}


def _narrow(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def readings(text: str) -> set[str]:
    """Return the decimal marks under which a text is a number."""
    text = _narrow(text.strip())
    return {mark for mark, pattern in _NUMERAL.items() if pattern.fullmatch(text)}


def decimal_marks(texts: Iterable[Any]) -> set[str]:
    """Return the decimal marks that these texts prove to be in use."""
    found = (readings(text) for text in texts if isinstance(text, str))
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def mostly_numerals(values: Any) -> bool:
    """Tell from some of a column's different values whether it is meant to hold numbers."""
    some = [v for v in values[:: len(values) // 200 + 1] if str(v).strip() not in GAPS]
    return 2 * sum(not isinstance(v, str) or bool(readings(v)) for v in some) >= max(len(some), 1)


def doubtful(values: Iterable[Any], mark: str) -> list[str]:
    """Return the texts such as ``1,234``, in which this mark could be of either kind."""
    return [v for v in values if isinstance(v, str) and mark in v and len(readings(v)) == 2]


def rewrite(values: Iterable[Any], decimal: str) -> list[Any]:
    """Spell the numerals among these values as Python does."""
    pattern, table = _NUMERAL[decimal], _PLAIN[decimal]
    return [
        text.translate(table) if isinstance(v, str) and pattern.fullmatch(text := _narrow(v)) else v
        for v in values
    ]


def typed(values: list[Any], positions: np.ndarray) -> Any:
    """Build a column from its different values, as numbers or truth values if they all are."""
    held = pd.Series([*values, None], dtype=object)
    words = (value for value in values if isinstance(value, str))
    first = next((word for word in words if word.lower() not in WEAK_GAPS), "0").lower()
    if first in ("true", "false"):
        truth = held.map(lambda value: {"true": True, "false": False}.get(str(value).lower()))
        if truth.count() == held.count():
            return truth.astype("boolean").array.take(positions)
    elif readings(first) and all(v is None or isinstance(v, str | int | float) for v in values):
        parsed = pd.to_numeric(held, errors="coerce").astype(float)
        if all(str(word).lower() in WEAK_GAPS for word in held[parsed.isna() & held.notna()]):
            found = parsed.to_numpy()[positions]
            whole = (np.abs(found) < 2**53).all() and (found == np.round(found)).all()
            return found.astype(np.int64) if whole else found
    return held.infer_objects().array.take(positions)
