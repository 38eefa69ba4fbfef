"""State labels, which match as text: "1" finds 1 and 1.0."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.data import spelling
from msmbayes.data.rows import factorize
from msmbayes.data.spelling import as_list, as_text, fold, plain
from msmbayes.errors import DataError

# Past this, a column is a measurement or an identifier, and the tables of moves would be huge.
MAX_STATES = 100
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
#: The code that a blank state gets, if it stands for some of the states.
NOT_SEEN = "(not seen)"


@dataclass(frozen=True)
class StateCodes:
    """What the state column can hold: the states, then the censored codes."""

    states: tuple[Any, ...]
    ordered: bool  # false if a model's keys are to set the order
    censored: dict[Any, tuple[Any, ...]]
    exact: tuple[Any, ...]
    all_exact: bool  # whether histories are fully observed
    respelled: dict[str, str] = field(default_factory=dict, compare=False)  # stray spellings

    @property
    def labels(self) -> tuple[Any, ...]:
        """The label of each code."""
        return (*self.states, *self.censored)

    def describe_respelling(self, column: Any) -> str:
        """Say which spellings were taken for which."""
        said = spelling.describe_respelling(column, self.respelled)
        return f"{said} Spellings listed in states= are kept."

    def members(self, states: Iterable[Any]) -> Array:
        """Mark, for each code, which of these states it may stand for."""
        groups = [(state,) for state in self.states] + list(self.censored.values())
        states = list(states)
        marks = [[state in group for state in states] for group in groups]
        return np.array(marks, dtype=bool).reshape(len(groups), len(states))

    def only(self, states: Iterable[Any]) -> Array:
        """Mark the codes that stand for nothing but these states."""
        return self.members(s for s in self.states if s not in states).sum(axis=1) == 0


def read_blanks(codes: StateCodes, code: Array, subject: Array) -> tuple[StateCodes, Array] | None:
    """Give blank states a code, if one is declared, or if there would be nothing else to model."""
    # Any state that is seen at visits may be behind a blank too, so then the user must say.
    unseen = tuple(state for state in codes.states if state not in codes.exact)
    alone = len(unseen) > 1 and codes.only(codes.exact)[code[code >= 0]].all()
    alone = alone and np.bincount(subject[code >= 0]).max(initial=0) < 2
    if not (code < 0).any() or not (alone or NOT_SEEN in codes.censored):
        return None
    codes = replace(
        codes, censored={**codes.censored, NOT_SEEN: codes.censored.get(NOT_SEEN, unseen)}
    )
    return codes, np.where(code < 0, codes.labels.index(NOT_SEEN), code).astype(code.dtype)


def fully_observed(exact: Any) -> bool:
    """Tell whether a user's ``exact`` is "all", and not a list or an array of states."""
    return isinstance(exact, str) and exact == "all"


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
    states = None if states is None else as_list(states)
    exact = as_list(exact) if isinstance(exact, Iterator) else exact
    positions, found = factorize(column)
    if len(found) > 10 * MAX_STATES:  # before any work on each value
        raise _too_many(column, len(found), found[:3])
    named = as_list(exact) + [state for group in groups.values() for state in group]
    values = found.tolist()
    respelled = _respell(
        values, positions, [*groups, *(named if states is None else states)], states
    )
    values = [respelled.get(as_text(value), value) for value in values]
    texts = [as_text(value) for value in values]
    seen = {t: plain(v) for t, v in zip(texts, values, strict=True) if t and t not in code_texts}
    if len(seen) > MAX_STATES:
        raise _too_many(column, len(seen), found[:3])
    by_text, ordered = _order(column, seen, states, code_texts, respelled)
    if len(by_text) > MAX_STATES:
        raise _too_many(column, len(by_text), list(by_text.values())[:3])

    def find(label: Any, keyword: str) -> Any:
        alike = [state for state in by_text.values() if fold(state) == fold(label)]
        if as_text(label) in by_text or len(alike) == 1:
            return by_text.get(as_text(label), alike[0])
        raise DataError(
            f"{keyword} names {quoted(label)}, which is not a state of column "
            f"{quoted(column.name)}.{suggestion(label, by_text.values())} The states are "
            f"{listed(by_text.values())}. List a state that is never observed in states=."
        )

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
    all_exact = fully_observed(exact)
    exact = list(by_text.values()) if all_exact else exact
    codes = StateCodes(
        states=tuple(by_text.values()),
        ordered=ordered,
        censored={c: tuple(find(s, "censored") for s in group) for c, group in groups.items()},
        exact=tuple(dict.fromkeys(find(state, "exact") for state in as_list(exact))),
        all_exact=all_exact,
        respelled=respelled,
    )
    index = {text: code for code, text in enumerate([*by_text, *code_texts])}
    return codes, np.array([*(index.get(text, -1) for text in texts), -1])[positions]


def _too_many(column: pd.Series, count: int, examples: Any) -> DataError:
    return DataError(
        f"Column {quoted(column.name)} has {count:,} different states, such as {listed(examples)}, "
        f"and the limit is {MAX_STATES}. If it is a measurement, group it into a few states first, "
        "as with pandas.cut. Otherwise check that state= names the right column."
    )


def _respell(values: list[Any], positions: Array, named: list[Any], states: Any) -> dict[str, str]:
    """Map spellings that differ only in case or spaces to the user's, or else to the commonest."""
    if not any(isinstance(value, str) for value in values):
        return {}
    counts: Counter[str] = Counter()
    for value, count in zip(values, np.bincount(positions + 1)[1:].tolist(), strict=True):
        counts[as_text(value)] += count
    keys = set(map(fold, counts))
    wanted = list(dict.fromkeys(as_text(label) for label in named if fold(label) in keys))
    changes = spelling.respell(counts, wanted, letters_differ=states is None)
    words = [text for text in wanted if text.lower() != text.upper()]
    convert = spelling.shared_case([text for text in words if text not in counts], len(words))
    if convert and states is None:
        kept = {changes.get(text, text) for text in counts}
        free = [t for t in kept if t not in wanted and sum(fold(k) == fold(t) for k in kept) == 1]
        changes |= {t: convert(to) for t in counts if (to := changes.get(t, t)) in free}
    return {text: to for text, to in changes.items() if text != to}


def _order(
    column: pd.Series,
    seen: dict[str, Any],
    states: Any,
    code_texts: list[str],
    respelled: dict[str, str],
) -> tuple[dict[str, Any], bool]:
    """Return the states by their text, in order, and whether that order means anything."""
    if states is not None:
        by_text = {as_text(state): seen.get(as_text(state), plain(state)) for state in states}
        if len(by_text) < len(states):
            raise DataError(f"states lists a state twice: {listed(states)}.")
        if unlisted := [label for text, label in seen.items() if text not in by_text]:
            raise DataError(
                f"Column {quoted(column.name)} holds {listed(unlisted)}, which states= does not "
                "list. Add each to states=, declare it in censored= or missing=, or correct the "
                "data."
            )
        return by_text, True
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        labels = [respelled.get(as_text(label), label) for label in column.dtype.categories]
        by_text = {as_text(label): plain(label) for label in labels}
        return {t: label for t, label in by_text.items() if t and t not in code_texts}, True
    if all(_NUMBER.fullmatch(text) for text in seen):
        return dict(sorted(seen.items(), key=lambda item: float(item[0]))), True
    return dict(sorted(seen.items())), False
