"""Text that stands for numbers or gaps, and which mark in a numeral is the decimal one."""

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

# pandas would also take "None" and "null" for gaps, and "None" is a common name for a state.
GAPS = ["", "NA", "N/A", "NaN", "nan", "<NA>", ".", "n/a", "NaT"]
# Among numbers or dates, these cannot be names.
WEAK_GAPS = {"na", "n/a", "nan", "null", "\\n"}

# The thousands marks that go with each decimal mark. pandas alone would read 1,2 as twelve.
_GROUPS = {".": ", '\u2019", ",": ". '\u2019"}
_NUMERALS = {
    mark: re.compile(
        rf"[-+]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)"
    )
    for mark, group in _GROUPS.items()
}


def respelled(texts: Iterable[str], mark: str) -> list[str | None]:
    """Spell as Python does the texts that are numbers under a decimal mark; None for the rest."""
    fits, table = _NUMERALS[mark].fullmatch, str.maketrans(mark, ".", _GROUPS[mark])
    narrow = (t if t.isascii() else normalize("NFKC", t).replace("\u2212", "-") for t in texts)
    return [text.translate(table) if fits(text) else None for text in narrow]


def is_numeral(text: Any) -> bool:
    """Tell whether a text is a number, under either decimal mark."""
    return any(respelled([str(text).strip()], mark)[0] for mark in _NUMERALS)


def typed(values: Any, positions: np.ndarray) -> Any:
    """Build a column from its different values, as numbers or truth values if they all are."""
    held = pd.Series([*values, None], dtype=object)
    words = (value for value in values if isinstance(value, str))
    first = next((word for word in words if word.lower() not in WEAK_GAPS), "0").lower()
    if first in ("true", "false"):
        truth = held.map(lambda value: {"true": True, "false": False}.get(str(value).lower()))
        if truth.count() == held.count():
            flags = truth.astype("boolean").array.take(positions)
            return flags if flags.isna().any() else flags.to_numpy(bool)
    elif is_numeral(first) and all(v is None or isinstance(v, str | int | float) for v in values):
        parsed = pd.to_numeric(held, errors="coerce").astype(float)
        if all(str(word).lower() in WEAK_GAPS for word in held[parsed.isna() & held.notna()]):
            found = parsed.to_numpy()[positions]
            whole = (np.abs(found) < 2**53).all() and (found == np.round(found)).all()
            whole = whole and not any(isinstance(v, str) and "." in v for v in values)
            return found.astype(np.int64) if whole else found
    return held.infer_objects().array.take(positions)
