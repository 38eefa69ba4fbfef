"""R's data frames, with the column classes that the rdata library leaves as bare numbers."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


@dataclass(frozen=True)
class Column:
    """A vector, with the value labels and the ranges of missing values that haven keeps."""

    values: Any
    labels: dict[Any, Any] = field(default_factory=dict)
    gaps: list[tuple[Any, Any]] = field(default_factory=list)
    tags: list[str | None] | None = None  # of each missing value, if any has one


class Frame(dict[str, Column]):
    """The columns of a data frame that are plain vectors, or matrices of one column."""


def _floats(values: Any) -> Array:
    found = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isfinite(found), found, np.nan)  # R's NA is a NaN that signals


def _tags(values: Any) -> list[str | None] | None:
    """Return the letters that haven hides in missing values, for Stata's .a to .z."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return None
    found = np.ma.getdata(values).ravel()
    letters = (found[np.isnan(found)].view(np.int64) >> 32) & 0xFF
    return [chr(c) if c else None for c in letters.tolist()] if letters.any() else None


def _vector(values: Any) -> Any:
    values = values.values if hasattr(values, "coords") else values  # a vector with names
    values = values[:, 0] if values.ndim == 2 else values  # as scale() returns
    if isinstance(values, np.ma.MaskedArray):
        return _floats(values)
    if values.dtype.kind == "f":  # R's NA is a NaN that signals
        return np.where(np.isnan(values), np.nan, values)
    return values.astype(object) if values.dtype.kind == "U" else values


def _frame(columns: Mapping[Any, Any], attributes: Mapping[str, Any]) -> Frame:
    frame = Frame()
    for name, given in columns.items():
        column = given if isinstance(given, Column) else Column(given)
        if getattr(column.values, "shape", (0, 0))[1:] in ((), (1,)):
            tags = column.tags or _tags(column.values)
            frame[str(name)] = replace(column, values=_vector(column.values), tags=tags)
    return frame


def _factor(values: Any, attributes: Mapping[str, Any]) -> Any:
    levels = [None if level is None else str(level) for level in attributes["levels"]]
    names = [level for level in levels if level is not None]
    places = np.array([-1, *(-1 if level is None else names.index(level) for level in levels)])
    # R sorts levels by itself, and then their order says nothing.
    chosen = "ordered" in attributes["class"] or names != sorted(names, key=str.casefold)
    codes = places[np.nan_to_num(_floats(values)).astype(int)]
    return pd.Categorical.from_codes(codes, names, chosen).remove_unused_categories()


def _date(values: Any, attributes: Mapping[str, Any]) -> Column:
    return Column((_floats(values) * 86400).astype("M8[s]"), tags=_tags(values))


def _instant(values: Any, attributes: Mapping[str, Any]) -> Any:
    stamps = pd.to_datetime(_floats(values), unit="s")
    zone = str(np.ravel(attributes.get("tzone", [""]))[0])
    stamps = stamps.tz_localize("UTC").tz_convert(zone or "tzlocal()")  # as R would show them
    return (stamps if zone else stamps.tz_localize(None)).array


def _calendar(values: Any, attributes: Mapping[str, Any]) -> Any:
    second, minute, hour, day, month, year = map(_floats, list(values.values())[:6])
    days = pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day}, errors="coerce")
    return (days + pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")).array


def _duration(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_timedelta(_floats(values) * _SECONDS[str(attributes["units"][0])], unit="s").array


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Column:
    codes: Any = attributes.get("labels")
    labels = {}
    if hasattr(codes, "coords"):
        names = codes.coords[codes.dims[0]].values.tolist()
        labels = {c: n for c, n in zip(codes.values.tolist(), names, strict=True) if pd.notna(c)}
    gaps = [(value, value) for value in np.ravel(attributes.get("na_values", [])).tolist()]
    if "na_range" in attributes:
        gaps.append((attributes["na_range"][0], attributes["na_range"][1]))
    return Column(values, labels, gaps)


def _long_integer(values: Any, attributes: Mapping[str, Any]) -> Any:
    found = np.ascontiguousarray(values, dtype=float).view(np.int64)  # bit64 hides them in doubles
    return pd.arrays.IntegerArray(found, found == np.iinfo(np.int64).min)


_CLASSES = {
    "data.frame": _frame,
    "factor": _factor,
    "ordered": _factor,
    "Date": _date,
    "POSIXct": _instant,
    "POSIXlt": _calendar,
    "difftime": _duration,
    "haven_labelled": _labelled,
    "integer64": _long_integer,
}


def r_frames(rdata: Any, content: bytes, encoding: str | None) -> dict[str, Frame]:
    """Return the data frames of an .rds or .rda file, by name."""
    convert = rdata.conversion.SimpleConverter(
        _CLASSES, default_encoding=encoding or "utf-8", force_default_encoding=encoding is not None
    ).convert

    def entries(pairs: Any) -> Iterator[tuple[str, Any]]:
        while pairs is not None and pairs.tag is not None:
            yield convert(pairs.tag), pairs.value[0]
            pairs = pairs.value[1]

    def is_frame(value: Any) -> bool:
        classes = dict(entries(value.attributes)).get("class")
        return classes is not None and "data.frame" in convert(classes)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # classes that wrap a known one
        workspace = content.startswith(b"RD")
        top = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds").object
        if workspace:  # the library fails on many of the functions and fitted models in one
            found = {name: convert(value) for name, value in entries(top) if is_frame(value)}
        else:
            found = convert(top)
    objects = found if type(found) is dict else {"data": found}
    return {str(name): frame for name, frame in objects.items() if isinstance(frame, Frame)}
