"""State labels, which match as text: "1" finds 1 and 1.0."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.errors import DataError

_WHOLE = re.compile(r"(-?\d+)\.0*")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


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


@dataclass(frozen=True)
class StateCodes:
    """What the state column can hold: the states, then the censored codes."""

    states: tuple[Any, ...]
    ordered: bool  # false if a model's keys are to set the order
    censored: dict[Any, tuple[Any, ...]]
    exact: tuple[Any, ...]
    all_exact: bool  # whether histories are fully observed

    @property
    def labels(self) -> tuple[Any, ...]:
        """The label of each code."""
        return (*self.states, *self.censored)

    def members(self, states: Iterable[Any]) -> Array:
        """Mark, for each code, which of these states it may stand for."""
        groups = [(state,) for state in self.states] + list(self.censored.values())
        return np.array([[state in group for state in states] for group in groups], dtype=bool)

    def only(self, states: Iterable[Any]) -> Array:
        """Mark the codes that stand for nothing but these states."""
        return (
            self.members([state for state in self.states if state not in states]).sum(axis=1) == 0
        )


def encode_states(
    column: pd.Series, exact: Any, states: Any, censored: Mapping[Any, Any] | None
) -> tuple[StateCodes, Array]:
    """Work out the states, and give each row its code: −1 where the state is missing."""
    if censored is not None and not isinstance(censored, Mapping):
        raise DataError(
            "censored must map each code to the states it may stand for, as in "
            f"censored={{99: [1, 2]}}, not {quoted(censored)}."
        )
    groups = {plain(code): as_list(members) for code, members in (censored or {}).items()}
    code_texts = [as_text(code) for code in groups]
    positions, values = pd.factorize(column)
    texts = [as_text(value) for value in values]
    seen = {t: plain(v) for t, v in zip(texts, values, strict=True) if t and t not in code_texts}
    by_text, ordered = _order(column, seen, states, code_texts)

    def find(label: Any, keyword: str) -> Any:
        if as_text(label) not in by_text:
            raise DataError(
                f"{keyword} names {quoted(label)}, which is not a state of column "
                f"{quoted(column.name)}.{suggestion(label, by_text.values())} The states are "
                f"{listed(by_text.values())}. List a state that is never observed in states=."
            )
        return by_text[as_text(label)]

    for code, members in groups.items():
        if not members or as_text(code) in by_text or code_texts.count(as_text(code)) > 1:
            raise DataError(
                f"The censored code {quoted(code)} must stand for at least one state, be listed "
                "once, and not be a state itself."
            )
    if exact is None or isinstance(exact, bool):
        raise DataError(
            "exact must list the states whose time of entry is known, as in exact=['dead'], or be "
            "[] if there are none."
        )
    all_exact = isinstance(exact, str) and exact == "all"
    exact = list(by_text.values()) if all_exact else exact
    codes = StateCodes(
        states=tuple(by_text.values()),
        ordered=ordered,
        censored={c: tuple(find(s, "censored") for s in group) for c, group in groups.items()},
        exact=tuple(dict.fromkeys(find(state, "exact") for state in as_list(exact))),
        all_exact=all_exact,
    )
    index = {text: code for code, text in enumerate([*by_text, *code_texts])}
    return codes, np.array([*(index.get(text, -1) for text in texts), -1])[positions]


def _order(
    column: pd.Series,
    seen: dict[str, Any],
    states: Any,
    code_texts: list[str],
) -> tuple[dict[str, Any], bool]:
    """Return the states by their text, in order, and whether that order means anything."""
    if states is not None:
        given = as_list(states)
        by_text = {as_text(state): seen.get(as_text(state), plain(state)) for state in given}
        if len(by_text) < len(given):
            raise DataError(f"states lists a state twice: {listed(given)}.")
        if unlisted := [label for text, label in seen.items() if text not in by_text]:
            raise DataError(
                f"Column {quoted(column.name)} holds {listed(unlisted)}, which states= does not "
                "list. Add each to states=, declare it in censored=, or correct the data."
            )
        return by_text, True
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        by_text = {as_text(label): plain(label) for label in column.dtype.categories}
        return {t: label for t, label in by_text.items() if t and t not in code_texts}, True
    if all(_NUMBER.fullmatch(text) for text in seen):
        return dict(sorted(seen.items(), key=lambda item: float(item[0]))), True
    return dict(sorted(seen.items())), False
