"""Turning records into JSON and numeric arrays, and back, with every label keeping its type.

A value that JSON lacks is an object with one key, which starts with ``$``. Only the kinds that are
named here can come out of a file.
"""

import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._types import Array
from msmbayes.errors import StorageError

# A variable costs kilobytes, so an array with no more entries than this stays in the document.
_INLINE = 500
# Scalars that are stored as their text.
_TEXTS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "$float": (float, float),
    "$timestamp": (datetime.datetime, pd.Timestamp),
    "$date": (datetime.date, datetime.date.fromisoformat),
    "$time": (datetime.time, datetime.time.fromisoformat),
    "$timedelta": (datetime.timedelta, pd.Timedelta),
    "$decimal": (decimal.Decimal, decimal.Decimal),
}


class Encoder:
    """Collects the arrays of a record, each named after its place in it."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def __call__(self, value: Any, place: str) -> Any:
        """Return the JSON form of a value."""
        if isinstance(value, np.generic):
            return self(pd.Index([value])[0] if value.dtype.kind in "mM" else value.item(), place)
        if value is pd.NA or value is pd.NaT:
            return None
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self(item, f"{place}.{i}") for i, item in enumerate(value)]
        if isinstance(value, dict) and all(
            isinstance(key, str) and key.isidentifier() and key.isascii() for key in value
        ):
            return {key: self(item, f"{place}.{key}") for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > _INLINE:
            name = place.lstrip(".")
            stored = {"b": "u1", "f": "f8"}.get(value.dtype.kind, value.dtype)
            self.arrays[name] = value.astype(stored)
            return {"$array": [name, value.dtype.name]}
        tag, parts = _take_apart(value, place)
        if isinstance(parts, list):
            return {tag: self(parts, place)}
        return {tag: parts}


def _take_apart(value: Any, place: str) -> tuple[str, Any]:
    """Return a value's kind, and its text or the parts that `decode` builds it from."""
    for tag, (kind, _) in _TEXTS.items():
        if isinstance(value, kind):
            return tag, str(value)
    if isinstance(value, tuple):
        return "$tuple", list(value)
    if isinstance(value, xr.Dataset):
        data, coords = (
            {name: [list(v.dims), v.values] for name, v in part.items()}
            for part in (value.data_vars, value.coords)
        )
        plain = (str, int, float, list, np.ndarray, np.generic)
        attributes = {k: v for k, v in value.attrs.items() if isinstance(v, plain)}
        return "$dataset", [data, coords, attributes]
    if isinstance(value, dict):
        return "$mapping", [list(value), list(value.values())]
    if isinstance(value, pd.Interval):
        return "$interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.Period):
        return "$period", [value.ordinal, value.freqstr]
    if isinstance(value, np.ndarray):
        items = value.ravel().tolist() if value.dtype.kind not in "mM" else list(value.ravel())
        return "$items", [items, list(value.shape), value.dtype.str]
    if isinstance(value, pd.Categorical):
        return "$categorical", [value.codes, value.categories, bool(value.ordered)]
    if isinstance(value, pd.MultiIndex):
        return "$multi_index", [[value.get_level_values(i) for i in range(value.nlevels)]]
    if isinstance(value, pd.RangeIndex):
        return "$range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.Index):
        return "$index", [_column(value), value.name]
    if isinstance(value, pd.Series):
        return "$series", [_column(value), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        return "$frame", [[_column(c) for _, c in value.items()], value.index, value.columns]
    raise StorageError(
        f"A value of type {type(value).__name__} cannot be saved: {value!r:.80}. Turn such labels "
        "and columns into text or numbers, or drop the column before building the panel."
    )


def _column(values: Any) -> list[Any]:
    """Return a column's values, and the name of their type if they do not show it."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [values.array, None]
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return [values.to_numpy(), None]
    try:
        codes, labels = pd.factorize(values)
    except TypeError:  # cells that hold lists
        codes, labels = np.arange(len(values)), values
    return [[codes, list(labels)], str(values.dtype)]


def _uncolumn(values: Any, dtype: str | None) -> pd.Series:
    if dtype is None:
        return pd.Series(values)
    codes, labels = values
    column = pd.Series([*labels, None], dtype=object).take(codes).reset_index(drop=True)
    try:
        return column.astype(dtype) if dtype != "str" else column.infer_objects()
    except (TypeError, ImportError, NotImplementedError):  # a type that this pandas lacks
        return column.infer_objects()


def _items(items: list[Any], shape: list[int], dtype: str) -> Array:
    if np.dtype(dtype).kind not in "biufmMUO" or np.dtype(dtype).itemsize > 100_000:
        raise ValueError(f"no array of {dtype} is ever saved")
    return np.fromiter(items, dtype=object, count=len(items)).astype(dtype).reshape(shape)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({i: _uncolumn(*c) for i, c in enumerate(columns)}, range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "$tuple": lambda *items: items,
    "$mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "$interval": pd.Interval,
    "$period": lambda ordinal, unit: pd.Period(ordinal=ordinal, freq=unit),
    "$items": _items,
    "$categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        codes, levels, ordered
    ),
    "$multi_index": pd.MultiIndex.from_arrays,
    "$range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "$index": lambda column, name: pd.Index(_uncolumn(*column), tupleize_cols=False).rename(name),
    "$series": lambda column, index, name: _uncolumn(*column).set_axis(index).rename(name),
    "$frame": _frame,
    "$dataset": lambda data, coords, attrs: xr.Dataset(
        {k: tuple(v) for k, v in data.items()}, {k: tuple(v) for k, v in coords.items()}, attrs
    ),
}


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `Encoder`."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    tag = next(iter(value), "")
    if not tag.startswith("$"):
        return {key: decode(item, arrays) for key, item in value.items()}
    if tag == "$array":
        name, dtype = value[tag]
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"no array of {dtype} is ever saved")
        return arrays[name].astype(dtype)
    if tag in _TEXTS:
        return _TEXTS[tag][1](value[tag])
    return _BUILDERS[tag](*decode(value[tag], arrays))
