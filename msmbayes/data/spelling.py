"""Labels and names as text, and which spellings are taken to be the same."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from msmbayes._messages import joined, quoted

WAVE = "{wave}"
_WHOLE = re.compile(r"(-?\d+)\.0*")
_INVISIBLE = re.compile("[\x00\u00ad\u200b\ufeff]")
_JOINERS = re.compile(r"[\s_.-]+")
# AA, Aa and aa are three things.
_GENOTYPE = re.compile(r"(?:([a-z])/?\1)+")


def plain(label: Any) -> Any:
    """Return a label as a Python object, with whole numbers as integers."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label.strip() if isinstance(label, str) else label


def as_text(label: Any) -> str:
    """Return the text by which a label is matched."""
    text = unicodedata.normalize("NFC", str(plain(label)))
    whole = _WHOLE.fullmatch(text)
    return whole.group(1) if whole else text


def as_list(value: Any) -> list[Any]:
    """Accept one label or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def fold(label: Any) -> str:
    """Return a label without its case, odd spaces, full-width letters or a closing full stop."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", as_text(label)))
    text = " ".join(text.casefold().split())
    return as_text(text.removesuffix(".") or text)


def name_key(name: Any) -> str:
    """Return what ``Visit Date``, ``visit.date`` and ``visit_date`` have in common."""
    return _JOINERS.sub("", fold(name))


def is_pattern(name: Any) -> bool:
    """Tell whether a name has a place for the number of a wave."""
    return isinstance(name, str) and name.count(WAVE) == 1


def wave_of(pattern: Any, name: Any) -> str | None:
    """Return the number that makes a pattern such as ``r{wave}age`` into this name."""
    if not is_pattern(pattern):
        return None
    before, after = (re.escape(name_key(part)) for part in pattern.split(WAVE))
    found = re.fullmatch(rf"{before}([0-9]+){after}", name_key(name))
    return found[1] if found else None


def respell(
    counts: Mapping[str, int], named: Collection[str] = (), *, letters_differ: bool = False
) -> dict[str, str]:
    """Map each stray spelling to the one that is ``named``, or else to the commonest.

    ``letters_differ`` keeps one-letter labels such as ``s`` and ``S`` apart.
    """
    groups: dict[str, list[str]] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        groups.setdefault(fold(text), []).append(text)
    changes: dict[str, str] = {}
    for key, texts in groups.items():
        wanted = [text for text in named if fold(text) == key]
        letter = len(key) == 1 and (letters_differ or len(groups) == 1)
        if len(wanted) > 1 or (len(texts) > 1 and (letter or _GENOTYPE.fullmatch(key))):
            continue
        best = (wanted or texts)[0]
        changes |= {text: best for text in texts if text != best}
    return changes


def describe_respelling(column: Any, changes: Mapping[str, str]) -> str:
    """Say which spellings were taken for which."""
    pairs = joined(f"{quoted(old)} as {quoted(new)}" for old, new in changes.items())
    return f"Column {quoted(column)} has other spellings of its labels, and reads {pairs}."


def shared_case(respelled: Collection[Any], total: int) -> Callable[[str], str] | None:
    """Find the case that the user writes in, if most of ``total`` names had to be put into it.

    Formulas and keys are written later, presumably in that case too.
    """
    for convert in str.lower, str.upper:
        if 2 * sum(isinstance(n, str) and convert(n) == n for n in respelled) > total:
            return convert
    return None
