"""Which states are deaths, and their place among the states of the visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.labels import StateCodes, encode_states, fully_observed
from msmbayes.data.rows import factorize
from msmbayes.data.spelling import as_list, fold
from msmbayes.errors import DataError


def dead_states(column: pd.Series, dead: Any, exact: Any, states: Any, dated: bool) -> list[Any]:
    """Return the labels of death: the user's, or those that leave no doubt."""
    if dead is not None:
        if dated and len(as_list(dead)) != 1:
            raise DataError(
                f"With death=, dead must be one state, not {quoted(dead)}. For several causes, "
                "give each death a row of its own, and list the causes in dead= and exact=."
            )
        return as_list(dead)
    exact = [] if exact is None or fully_observed(exact) else as_list(exact)
    known = as_list(states) if states is not None else [*exact, *factorize(column)[1][:1000]]
    if found := [state for state in known if fold(state) == "dead"]:
        return found[:1]
    if dated and (exact or states is not None):
        raise DataError(
            "death= needs to know which state is death, and none is called 'dead'. If it is among "
            f"{listed(as_list(states) if states is not None else exact)}, name it in dead=. "
            f"Otherwise add 'dead' to {'exact' if states is None else 'states'}=."
        )
    return ["dead"] if dated else []


def encode_with_death(
    column: pd.Series, dead: list[Any], named: Mapping[str, Any], dated: bool
) -> tuple[StateCodes, Array, bool]:
    """Code the states, with death among them even if no visit records it."""
    positions, found = factorize(column)
    categorical = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    values = (column.cat.categories if categorical else found).tolist()
    positions = column.cat.codes.to_numpy() if categorical else positions
    if not all(map(pd.api.types.is_scalar, dead)) or pd.isna(dead).any():
        raise DataError(f"dead must name states, not {quoted(dead)}.")
    added = [s for s in dead if dated and fold(s) not in map(fold, values)]
    whole = pd.Categorical.from_codes(
        np.append(positions, np.arange(len(values), len(values) + len(added))),
        pd.Index(values + added, dtype=object),
        ordered=categorical,
    )
    exact = named["exact"]
    if dated and not fully_observed(exact):
        exact = [*([] if exact is None else as_list(exact)), *dead]
    codes, code = encode_states(
        pd.Series(whole, name=column.name), exact, named["states"], named["censored"]
    )
    numbered = all(is_number(state) or state in added for state in codes.states)
    return codes, code[: len(column)], numbered and not codes.ordered
