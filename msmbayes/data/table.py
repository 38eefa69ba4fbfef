"""A frame on its way to being a panel: its columns' names, its gaps and its value labels."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, joined, listed, quoted
from msmbayes._types import Array
from msmbayes.data.dates import as_days, days_named
from msmbayes.data.numerals import respelled, typed
from msmbayes.data.rows import factorize, require_column
from msmbayes.data.spelling import as_list, as_text, fold, name_key, plain, shared_case, wave_of
from msmbayes.errors import DataError

_GAP_CODE = re.compile(r"-\d+|9+\d?|8{2,}|7{2,}")


@dataclass
class Table:
    """A frame that the package owns and may change, with what is known about it."""

    frame: pd.DataFrame
    labels: dict[Any, dict[Any, str]] = field(default_factory=dict)  # by column, then by code
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What turns each of a file's columns of day numbers into dates, once its codes are blanked.
    stored: dict[Any, Callable[[pd.Series], pd.Series]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)  # columns' names, by the data's own
    origin: str | None = None  # of the time scale, if the package set it
    portion: str = ""  # as in `PanelData`

    @classmethod
    def of(cls, data: Any) -> "Table":
        """Copy a pandas or polars frame."""
        if isinstance(data, Table):
            return data
        if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
            return cls(_from_polars(data.lazy().collect()))
        if not isinstance(data, pd.DataFrame):
            raise DataError(
                f"Panel takes a pandas or polars DataFrame, not {type(data).__name__}. For a file, "
                "use read_panel."
            )
        frame = without_arrow(data.copy())
        labels, table = frame.attrs.pop("value_labels", None), cls(frame)
        if isinstance(frame.attrs.get("spellings"), Mapping):  # from `release`, and not the user's
            table.notes, table.spellings = (frame.attrs.pop(k, []) for k in ("notes", "spellings"))
        for name, column in table.columns() if isinstance(labels, Mapping) else ():
            # The labels no longer describe a column that the user has recoded.
            if isinstance(labels.get(name), Mapping) and column.dtype == "category":
                table.labels[name] = dict(labels[name])
        return table

    def release(self) -> pd.DataFrame:
        """Return the frame, with what `of` needs to carry on from here."""
        if self.labels:
            self.frame.attrs["value_labels"] = self.labels
        if self.notes or self.spellings:
            self.frame.attrs |= {"notes": self.notes, "spellings": self.spellings}
        return self.frame

    def columns(self) -> list[tuple[Any, pd.Series]]:
        """List the columns that have a name of their own. No other can be used."""
        repeated = self.frame.columns.duplicated(keep=False)
        return [(name, self.frame[name]) for name in self.frame.columns[~repeated]]

    def rename(self, changes: Mapping[Any, Any]) -> None:
        """Rename some columns."""
        self.frame.columns = pd.Index([changes.get(name, name) for name in self.frame.columns])
        self.labels = {changes.get(name, name): found for name, found in self.labels.items()}
        self.stored = {changes.get(name, name): found for name, found in self.stored.items()}
        self.spellings = {own: n for own, n in self.spellings.items() if n not in changes}

    def match(self, names: Iterable[Any]) -> None:
        """Give the user's spelling to columns that differ from it only in case or spaces."""
        names = list(dict.fromkeys(n for n in names if n is not None and isinstance(n, Hashable)))
        present = self.frame.columns.tolist()
        changes: dict[Any, Any] = {}
        for name in (name for name in names if name not in self.frame.columns):
            free = [column for column in present if column not in names and column not in changes]
            changes |= dict.fromkeys(_alike(name, free), name)
        recased = [new for old, new in changes.items() if str(old).strip() != new]
        if convert := shared_case(recased, len(names)):
            keys = [fold(column) for column in [*present, *changes.values()]]
            changes |= {
                column: convert(column)
                for column in present
                if isinstance(column, str)
                and column not in [*names, *changes]
                and keys.count(fold(column)) == 1
            }
        if changes:
            self.rename(changes)
            self.spellings |= {old: new for old, new in changes.items() if old != new}
        if pairs := [f"{quoted(a)} as {quoted(b)}" for a, b in changes.items() if a != b]:
            self.notes.append(
                f"To match your keywords, the panel spells {joined(pairs, 5)}. Formulas take "
                "either spelling, and keywords spelled as in the data leave every name alone."
            )

    def blank(
        self,
        missing: Any,
        identifiers: Collection[Any] = (),
        states: Collection[Any] = (),
        censored: Any = None,
    ) -> None:
        """Turn codes for missing values into gaps, unless ``censored``; convert stored dates."""
        missing = {} if missing is None else missing
        if isinstance(missing, Mapping):
            present = list(self.frame.columns)
            missing = {
                require_column(self.frame, column, "missing=").name: codes
                for name, codes in missing.items()
                for column in [c for c in present if wave_of(name, c)]
                or _alike(name, present)
                or [name]
            }
        else:
            everywhere = as_list(missing)
            missing = {name: everywhere for name, _ in self.columns() if name not in identifiers}
        counts, retyped = {}, []
        for name, given in missing.items():
            codes, labels = as_list(given), self.labels.get(name, {})
            if not all(map(pd.api.types.is_scalar, codes)):
                raise DataError(
                    "missing must list codes, as in missing=[-9, 'refused'], or map columns to "
                    f"theirs, as in missing={{'bmi': [-9]}}, not {quoted(given)}."
                )
            commas = [code for code in codes if isinstance(code, str) and "," in code]
            codes += [code for mark in ".," for code in respelled(commas, mark) if code]
            keys = set(map(fold, codes))
            codes += [x for pair in labels.items() if keys & set(map(fold, pair)) for x in pair]
            if isinstance(censored, Mapping) and any(s == name or wave_of(s, name) for s in states):
                _require_one_meaning(codes, censored)
            column = self.frame[name]
            if name in self.stored:
                self.frame[name] = self.stored.pop(name)(_without(column, codes, False))
            self.frame[name] = _without(self.frame[name], codes, name not in identifiers)
            if lost := column.count() - self.frame[name].count():
                counts[name] = lost
            if column.dtype.kind == "O" and self.frame[name].dtype.kind in "iuf":
                retyped.append(name)
        for name in list(self.stored):
            self.frame[name] = self.stored.pop(name)(self.frame[name])
        if counts:
            where = joined(f"{count:,} in {quoted(name)}" for name, count in counts.items())
            self.notes.append(f"Values declared missing: {where}.")
        if retyped:
            self.notes.append(
                f"Without those codes, the text in {listed(retyped)} is read as numbers. C() in a "
                "formula makes levels of them."
            )

    def codes(self, name: Any) -> pd.Series:
        """Return a column with its codes, even if labels have replaced them."""
        column, labels = self.frame[name], self.labels.get(name)
        if not labels or not isinstance(column.dtype, pd.CategoricalDtype):
            return column
        codes = {label: code for code, label in labels.items()}
        values = [codes.get(label, label) for label in column.cat.categories]
        return pd.Series(typed(values, column.cat.codes.to_numpy()), column.index, name=name)

    def name_values(self, states: Collection[Any] = (), numeric: Collection[Any] = ()) -> None:
        """Replace codes with their labels: in ``states``, and wherever every code has a label."""
        suspects, named = [], []
        for name, column in self.columns() if self.labels else ():
            if not (labels := self.labels.get(name)):
                continue
            if isinstance(column.dtype, pd.CategoricalDtype):  # labelled already
                if name in numeric:
                    self.frame[name] = self.codes(name)
                continue
            positions, found = factorize(column)
            values = [plain(value) for value in found]
            if name in states or (name not in numeric and set(values) <= set(labels)):
                order = sorted(values, key=lambda value: (isinstance(value, str), value))
                names = list(dict.fromkeys(labels.get(value, value) for value in order))
                places = [names.index(labels.get(value, value)) for value in values]
                self.frame[name] = pd.Categorical.from_codes(
                    np.array([*places, -1])[positions], names, ordered=True
                )
                named += [name] * (name not in states)
            else:
                suspects += [
                    f"{code} ({quoted(label)}) in {quoted(name)}"
                    for code, label in labels.items()
                    if code in values and _GAP_CODE.fullmatch(str(code))
                ]
                del self.labels[name]
        if named:
            self.notes.append(
                f"Every value of {listed(named)} has a label, so each is categorical. "
                "value_labels=False keeps the numbers."
            )
        if suspects:
            self.warnings.append(
                f"Some labelled codes stand among plain numbers, and are read as numbers: "
                f"{joined(suspects, 5)}. If they mark gaps, declare them in missing=."
            )

    def name_states(self, columns: Iterable[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Let keywords that name states do so by their codes as well as by their labels."""
        by_code: dict[str, set[str]] = {}
        for name in columns:
            for code, label in self.labels.pop(name, {}).items():
                by_code.setdefault(as_text(code), set()).add(label)
        names = {as_text(label) for labels in by_code.values() for label in labels}

        def named(state: Any) -> Any:
            text = as_text(state)
            if text not in by_code or (isinstance(state, str) and text in names):
                return state
            meanings = sorted(by_code[text] | ({text} & names))
            if len(set(map(fold, meanings))) > 1:
                raise DataError(
                    f"The state {quoted(state)} could mean any of the labels {listed(meanings)}. "
                    "Write the label as text, or read the file with value_labels=False."
                )
            return meanings[0]

        def each(given: Any) -> Any:
            if isinstance(given, Mapping):
                return {named(code): each(group) for code, group in given.items()}
            if given is None or isinstance(given, bool | str) or is_number(given):
                return given if given is None or isinstance(given, bool) else named(given)
            return [named(state) for state in as_list(given)]

        return {key: each(given) if by_code else given for key, given in keywords.items()}


def _require_one_meaning(gaps: list[Any], censored: Mapping[Any, Any]) -> None:
    if both := [code for code in censored if fold(code) in map(fold, gaps)]:
        raise DataError(
            f"{listed(both)} is both in censored= and in missing=. To keep it as a code for "
            "states, give missing= by column, as in missing={'bmi': [99]}."
        )


def _alike(name: Any, columns: list[Any]) -> list[Any]:
    """Return the column that a name means, if it differs at most in case or spaces."""
    found = [column for column in columns if column == name]
    found = found or [column for column in columns if fold(column) == fold(name)]
    found = found or [column for column in columns if name_key(column) == name_key(name)]
    if len(set(found)) > 1:
        raise DataError(
            f"The name {quoted(name)} could mean any of the columns {listed(found)}. Spell it as "
            "the one that you mean."
        )
    return found[:1]


def _without(column: pd.Series, codes: list[Any], retype: bool) -> Any:
    """Return a column with gaps in place of these codes."""
    if column.dtype.kind in "iuf":
        figures = pd.to_numeric(pd.Series(list(map(fold, codes)), dtype=object), errors="coerce")
        figures = figures.dropna().to_numpy(dtype=float)
        with np.errstate(over="ignore"):  # −9.9 in single precision is another number
            figures = np.append(figures, figures[figures % 1 != 0].astype(np.float32))
        found = np.isin(column.to_numpy(dtype=float, na_value=np.nan), figures)
        return column.mask(found) if found.any() else column
    keys, days = set(map(fold, codes)), _days_among(tuple(map(as_text, codes)))
    if column.dtype.kind == "M":
        return column.mask(np.isin(np.floor(as_days(column.dt.tz_localize(None))), days))

    def declared(values: pd.Index) -> Array:
        found = np.array([fold(value) in keys for value in values], dtype=bool)
        return found | np.isin(days_named(values), days) if len(days) and len(values) else found

    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column.cat.categories[declared(column.cat.categories)])
    try:
        positions, values = pd.factorize(column)
    except TypeError:  # cells that hold lists are no codes
        return column
    if not (gone := declared(values)).any():
        return column
    if not retype:
        return column.mask(np.append(gone, False)[positions])
    return typed([None if g else v for g, v in zip(gone, values.tolist(), strict=True)], positions)


@lru_cache(maxsize=8)  # a list of codes is applied to every column
def _days_among(codes: tuple[str, ...]) -> Array:
    days = days_named(codes) if codes else np.empty(0)
    return days[~np.isnan(days)]


def without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    """Give Arrow-backed columns the ordinary types that the rest of the package knows."""
    for place, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype):
            column = frame.iloc[:, place].array.__arrow_array__().to_pandas()
            frame.isetitem(place, column.array)
    return frame


def _from_polars(data: Any) -> pd.DataFrame:
    """Convert column by column, since polars' own conversion needs pyarrow."""
    columns = {}
    for column in data.get_columns():
        kind = column.dtype.base_type().__name__
        if kind == "Enum":
            codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
            values = pd.Categorical.from_codes(codes, list(column.dtype.categories), ordered=True)
        elif kind == "Boolean" or (column.dtype.is_integer() and column.null_count()):
            # Large identifiers would not survive as floats.
            dtype = "boolean" if kind == "Boolean" else "Int64"
            values = pd.Series(column.to_list(), dtype=dtype).array
        elif kind == "Decimal":
            values = column.cast(float).to_numpy()
        elif kind == "Datetime" and (zone := column.dtype.time_zone):
            values = pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)
        elif column.dtype.is_nested():
            values = pd.Series(column.to_list(), dtype=object).array
        else:
            values = column.to_numpy()
        columns[column.name] = values
    return pd.DataFrame(columns)
