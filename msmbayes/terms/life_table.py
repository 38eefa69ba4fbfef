"""A population's mortality, as a known hazard that is added to a modelled one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.data.rows import numbers, require_column
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import DataError
from msmbayes.terms.bases import Piecewise

# "85", "85+", "85 and over" and "85-89" all open at 85.
_BAND = r"^\s*(\d+(?:\.\d+)?)\s*(?:\+|and over|(?:-|–|to)\s*\d+)\s*$"


class LifeTable:
    """Death rates by age, and by anything else, for a model's ``background``.

    Parameters
    ----------
    frame : pandas.DataFrame
        A row for each band of age, in each combination of ``by``.
    rate : str
        The column of deaths per person and per unit of the panel's time, often called mx.
    age : str
        The column at which each band begins. The last band never ends. The panel must have a time
        column or a clock of the same name.
    by : str or list of str, optional
        Columns that the panel has too, such as sex. One that is a clock there, such as calendar
        year, is read as bands like age.
    probability : str, optional
        In place of ``rate``, the column of the probability of dying within each band, often qx.

    Raises
    ------
    DataError
        If a value is missing or impossible, or a band comes twice.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rate: str | None = None,
        age: str = "age",
        by: str | Sequence[str] | None = None,
        *,
        probability: str | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame) or not len(frame):
            raise DataError("LifeTable takes a DataFrame with a row for each age; see read_table.")
        if (rate is None) == (probability is None):
            raise DataError("LifeTable needs the name of one column: rate=, or else probability=.")
        keys = [age, *([] if by is None else as_list(by))]
        if len({*keys, rate or probability}) <= len(keys):
            raise DataError("LifeTable needs a different column for each of its arguments.")
        table = pd.DataFrame({n: require_column(frame, n, "the life table") for n in keys})
        table[age] = band_starts(table[age])
        values = numbers(require_column(frame, rate or probability, "the life table"))
        for marked, problem in (
            (table.isna().any(axis=1) | np.isnan(values), "has a gap. Fill it in"),
            (values < 0, "is negative. Correct it"),
            (table.map(as_text).duplicated(), "repeats a band. Name what tells them apart in by="),
            ((values > 1) & (rate is None), "has a probability above one. Divide it by its base"),
        ):
            if np.any(marked):
                raise DataError(f"In rows {listed(frame.index[marked])}, the life table {problem}.")
        if rate is None:
            values = _from_probabilities(table[age].to_numpy(), values, frame.index)
        self._rates = pd.Series(values, pd.MultiIndex.from_frame(table))

    def __repr__(self) -> str:
        index = self._rates.index
        return f"LifeTable of {len(index):,} rates, by {listed(index.names)}"


def rates_of(table: LifeTable) -> pd.Series:
    """Return what a table holds, with age as the first level of the index."""
    return table._rates  # noqa: SLF001


def band_starts(column: pd.Series) -> Array:
    """Return where bands begin."""
    if column.dtype.kind in "iuf":
        return numbers(column)
    return numbers(column.astype(object).replace(_BAND, r"\1", regex=True))


def _from_probabilities(ages: Array, values: Array, rows: pd.Index) -> Array:
    starts = np.unique(ages)
    if len(starts) < 2 or (values == 1).any():
        raise DataError(
            "A probability gives a rate only if it is below one, and its band has a known width. "
            f"Use rate={f', or remove rows {listed(rows[values == 1])}' * bool(values.max() == 1)}."
        )
    widths = np.diff(starts, append=2 * starts[-1] - starts[-2])
    return -np.log1p(-values) / widths[np.searchsorted(starts, ages)]


@dataclass(frozen=True, eq=False)
class Background:
    """A life table as a model reads it: an array, with an axis for each column."""

    bands: dict[str, tuple[float, ...]]  # where each begins, for the time column and the clocks
    levels: dict[str, tuple[str, ...]]  # of the other columns
    rates: Array

    @classmethod
    def of(cls, table: LifeTable, clocks: Sequence[str]) -> "Background":
        """Arrange a table, given the columns that advance with time."""
        rates = rates_of(table)
        keys = rates.index.to_frame(index=False)
        own = {name: band_starts(keys[name]) for name in keys if name in clocks}
        texts = {name: keys[name].map(as_text) for name in keys if name not in clocks}
        bands = {name: tuple(np.unique(values).tolist()) for name, values in own.items()}
        levels = {name: tuple(sorted(set(values))) for name, values in texts.items()}
        whole = pd.MultiIndex.from_product([*bands.values(), *levels.values()])
        rates = rates.set_axis(pd.MultiIndex.from_arrays([*(own | texts).values()]))
        if len(absent := whole.difference(rates.index)):
            raise DataError(
                f"The life table has no rate where {listed(own | texts)} is {listed(absent, 5)}. "
                "Give one for every combination."
            )
        return cls(bands, levels, rates.reindex(whole).to_numpy().reshape(whole.levshape))

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return [*self.bands, *self.levels]

    @cached_property
    def margins(self) -> list[Piecewise]:
        """Steps at the bands, for grids to be cut at."""
        return [Piecewise(name, starts) for name, starts in self.bands.items()]

    def codes(self, name: str, column: pd.Series) -> Array:
        """Return each row's place among a column's levels, or −1."""
        codes, values = pd.factorize(column)
        return pd.Index(self.levels[name]).get_indexer([*map(as_text, values)])[codes]

    def log_rates(self, frame: pd.DataFrame, elapsed: Array | float) -> Array:
        """Return the log rates of rows, this much later; NaN where the table has none."""
        places = []
        for name, starts in self.bands.items():
            values, rounding = frame[name].to_numpy() + elapsed, 1e-9 * max(abs(starts[0]), 1)
            place = np.maximum(np.searchsorted(starts, values, side="right") - 1, 0)
            places.append(np.where(values < starts[0] - rounding, -1, place))
        places += [self.codes(name, frame[name]) for name in self.levels]
        logs = np.log(np.maximum(self.rates, 1e-300))[tuple(places)]
        return np.where(np.min(places, axis=0) < 0, np.nan, logs)

    @property
    def label(self) -> str:
        """What it covers, in words."""
        parts = [f"{quoted(name)} from {starts[0]:g}" for name, starts in self.bands.items()]
        parts += [f"{quoted(name)} {listed(own, 5)}" for name, own in self.levels.items()]
        return f"background ({'; '.join(parts)})"

    def record(self) -> dict[str, Any]:
        """Return it as a saved fit has it."""
        return {"bands": self.bands, "levels": self.levels, "rates": self.rates}

    @property
    def signature(self) -> Any:
        """Equal for equal tables."""
        return repr((self.bands, self.levels)), self.rates.tobytes()
