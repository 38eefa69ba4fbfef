"""Covariates: reading them from the data, and checking those given for a prediction."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import concerning, listed, quoted, suggestion
from msmbayes.data.numerals import is_numeral
from msmbayes.data.rows import factorize, numbers, require_column
from msmbayes.data.spelling import as_text, describe_respelling, fold, respell
from msmbayes.errors import (
    DataError,
    DataWarning,
    ModelError,
    PredictionError,
    PredictionWarning,
    _warn,
)
from msmbayes.terms.syntax import Syntax, parse_formula

_MAX_LEVELS = 500
_NOT_TEXT = {"decimal", "date", "datetime", "period", "integer", "floating", "boolean"}
_NOT_TEXT |= {"mixed-integer-float"}


def _is_text(column: pd.Series) -> bool:
    return (
        column.dtype.kind in "OU"
        and not isinstance(column.dtype, pd.CategoricalDtype)
        and pd.api.types.infer_dtype(column, skipna=True) not in _NOT_TEXT
    )


def read_formula(
    text: Any,
    frame: pd.DataFrame,
    spellings: Mapping[str, str] | None = None,
    extra: Any = None,
    offsets: bool = False,
) -> Syntax:
    """Parse a formula about a frame, and warn of text in it that may be meant as numbers.

    A formula for moves comes with ``extra``, the names that it may use beside the columns. Any
    other may hold ``offsets`` only if that is said.
    """
    syntax = parse_formula(text, [*frame.columns, *(extra or ())], spellings)
    if extra is None and any(call.function == "re" for call in syntax.calls.values()):
        raise ModelError(
            f"re() belongs in the formulas of the transitions, so remove it from {quoted(text)}."
        )
    if extra is None and (unsuited := syntax.parametric + syntax.offsets * (not offsets)):
        raise ModelError(
            f"{unsuited[0]} belongs in the formulas of the transitions, so remove it from "
            f"{quoted(text)}."
        )
    bare = (syntax.columns[expr] for expr in syntax.uses if expr in syntax.columns)
    for name in (name for name in bare if name in frame):
        if not _is_text(column := require_column(frame, name, "the formula")):
            continue
        texts = [text for value in factorize(column)[1][:_MAX_LEVELS] if (text := as_text(value))]
        figures = [text for text in texts if is_numeral(text)]
        padded = any(text[0] == "0" and text[1:].isdecimal() for text in figures)  # such as 007
        if 2 < len(figures) > len(texts) / 2 and not padded and not _strays(texts):
            _warn(
                f"Column {quoted(name)} holds numbers as text, so it is categorical, with a "
                f"coefficient for each level. For a slope, convert it with pandas.to_numeric. If "
                f"they are codes, write C({name})."
                + concerning(f"values such as {listed(texts[:3])}"),
                DataWarning,
            )
    return syntax


def _strays(texts: list[str]) -> bool:
    """Tell whether these look like measurements with a few words among them."""
    count = sum(map(is_numeral, texts))
    return max(10, 0.8 * len(texts)) < count < len(texts)


def read_covariate(column: pd.Series, groups: bool = False) -> Any:
    """Return a column as floats or, if it is text, as a `pandas.Categorical`, with gaps marked.

    The labels of ``groups`` are always categorical, and may be many.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _without_stray_spaces(column.array)
    if not _is_text(column):
        return pd.Categorical(column) if groups else numbers(column)
    positions, values = factorize(column)
    texts = [as_text(value) for value in values]
    levels = sorted(set(texts) - {""})
    if not groups and _strays(levels):
        odd = column[np.array([bool(t) and not is_numeral(t) for t in [*texts, ""]])[positions]]
        raise DataError(
            f"Column {quoted(column.name)} holds numbers, but also {listed(odd.unique(), 5)} (rows "
            f"{listed(odd.index)}). Correct them, or declare them in missing= if they mark gaps. "
            "If all are levels, convert the column with astype('category')."
        )
    if len(levels) > 10 and all(level.isdecimal() for level in levels):  # so that 2 precedes 10
        levels.sort(key=int)
    if not groups and len(levels) > _MAX_LEVELS:
        raise DataError(
            f"Column {quoted(column.name)} holds {len(levels):,} different texts, such as "
            f"{listed(levels[:3])}, and each would get a coefficient. Turn it into numbers, "
            "group its values, or give it a normal effect with re()."
        )
    counts: Counter[str] = Counter()
    for text, count in zip(texts, np.bincount(positions + 1)[1:].tolist(), strict=True):
        counts[text] += count
    if changes := respell(counts):
        _warn(
            f"{describe_respelling(column.name, changes)} Correct the data; or, if they are "
            "different levels, keep them apart with astype('category').",
            DataWarning,
        )
        texts = [changes.get(text, text) for text in texts]
        levels = [level for level in levels if level not in changes]
    codes = np.append(pd.Index(levels).get_indexer(texts), -1)[positions]
    return pd.Categorical.from_codes(codes, levels)


def _without_stray_spaces(values: pd.Categorical) -> pd.Categorical:
    """Join the levels that no prediction could tell apart, and take a blank one for a gap."""
    texts = [as_text(level) for level in values.categories]
    kept = pd.Index(list(dict.fromkeys(filter(None, texts))))
    if len(kept) == len(texts):
        return values
    codes = np.append(kept.get_indexer(texts), -1)[values.codes]
    return pd.Categorical.from_codes(codes, kept, values.ordered)


def without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the levels that no row has, which could get no coefficient."""
    columns = {name: frame[name] for name in frame if frame[name].dtype == "category"}
    used = {name: column.cat.remove_unused_categories() for name, column in columns.items()}
    return frame.assign(**used) if used else frame


@dataclass(frozen=True)
class Variable:
    """What a prediction needs to know of a column."""

    levels: tuple[Any, ...] | None  # of a categorical
    low: float
    high: float
    varies: bool  # within subjects, other than by advancing with time
    ordered: bool = False  # whether its levels compare
    spelling: str | None = None  # another name, by which a formula calls it
    grouping: bool = False  # whether it only picks a group's effect, and so may be left out

    @classmethod
    def learn(cls, column: pd.Series, varies: bool) -> "Variable":
        """Describe a column that `read_covariate` gave."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = tuple(column.cat.categories.tolist())
            return cls(levels, np.nan, np.nan, varies, bool(column.cat.ordered))
        return cls(None, float(column.min()), float(column.max()), varies)

    def coded(self, codes: Any) -> pd.Categorical:
        """Return the levels at these places."""
        return pd.Categorical.from_codes(codes, list(self.levels or ()), self.ordered)

    def describe(self, name: str) -> str:
        """Say which values the column took."""
        values = listed(self.levels) if self.levels else f"{self.low:.4g} to {self.high:.4g}"
        return f"{quoted(name)} ({values})"


def _texts(values: Any) -> list[str]:
    return [as_text(value) for value in np.ravel(values)]


def one_spelling(
    given: Any, variables: Mapping[str, Variable], spellings: Mapping[str, str]
) -> Any:
    """Give a frame's or a mapping's entries the panel's names; ``spellings`` has the data's own.

    Of two spellings of one variable, the formula's is kept.
    """
    written = {v.spelling: name for name, v in variables.items() if v.spelling is not None}
    for own, name in {**spellings, **written}.items():
        if own not in given or (name in given and name not in variables):
            continue
        given = given.copy() if isinstance(given, pd.DataFrame) else dict(given)
        values = given.pop(own)
        if name in given and _texts(values) != _texts(given[name]):
            _warn(
                f"{quoted(own)} and {quoted(name)} are two spellings of one column, but differ. "
                f"The formula's, {quoted(own if own in written else name)}, is used. Drop one.",
                PredictionWarning,
            )
        if own in written or name not in given:
            given[name] = values
    return given


def read_people(
    given: Any, variables: Mapping[str, Variable], time: str | None, spellings: Any = None
) -> pd.DataFrame:
    """Check the covariates of a prediction, and return them with a row for each person."""
    needed = {name: variable for name, variable in variables.items() if name != time}
    wanted = ", ".join(variable.describe(name) for name, variable in needed.items())
    needs = f"The model needs {wanted}." if needed else "The model has no covariates."
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, pd.DataFrame):
        if not len(given) or not given.columns.is_unique:
            raise PredictionError("covariates needs at least one row, and distinct column names.")
        frame = one_spelling(given, needed, spellings or {})
    elif given is None or isinstance(given, Mapping):
        given = one_spelling(given or {}, variables, spellings or {})
        for name, value in given.items():
            if name == time:
                raise PredictionError(
                    f"{quoted(time)} is the time scale, so the call's own times set it. Remove it "
                    "from covariates."
                )
            if name not in needed:
                raise PredictionError(
                    f"{quoted(name)} is not a covariate of the model.{suggestion(name, needed)} "
                    + needs
                )
            if not pd.api.types.is_scalar(value):
                raise PredictionError(
                    f"Give {quoted(name)} one value. For several people, pass covariates as a "
                    "DataFrame with a row for each."
                )
        frame = pd.DataFrame({name: [value] for name, value in given.items()}, index=[0])
    else:
        raise PredictionError(f"covariates must be a mapping or a DataFrame. {needs}")
    if absent := [name for name in needed if name not in frame or frame[name].isna().all()]:
        raise PredictionError(f"covariates has no value for {listed(absent)}. {needs}")
    for name in needed:
        if len(gaps := frame.index[frame[name].isna()]):
            raise PredictionError(
                f"{quoted(name)} is missing in rows {listed(gaps)}. Fill them in, or leave those "
                "rows out."
            )
    columns = {name: _match(frame[name], needed[name], needs) for name in needed}
    return pd.DataFrame(columns, index=frame.index)


def _match(column: pd.Series, variable: Variable, needs: str) -> Any:
    if (levels := variable.levels) is None:
        try:
            values = numbers(column)
        except DataError:
            values = np.array([np.nan])
        if np.isnan(values).any():
            raise PredictionError(
                f"{quoted(column.name)} must be a finite number, not {listed(column.unique(), 5)}. "
                + needs
            )
        return values
    index = {as_text(level): code for code, level in enumerate(levels)}
    positions, values = pd.factorize(column)
    for value in (value for value in values if as_text(value) not in index):
        if len(alike := [c for c, level in enumerate(levels) if fold(level) == fold(value)]) == 1:
            index[as_text(value)] = alike[0]
    if unseen := [value for value in values if as_text(value) not in index]:
        raise PredictionError(
            f"{quoted(column.name)} never took the value {listed(unseen)} in the data. "
            + ("For a new group, leave that column out." if variable.grouping else needs)
        )
    codes = np.array([index[as_text(value)] for value in values])[positions]
    return variable.coded(codes)
