"""Which of an estimate's dimensions go along an axis, into colours, and into panels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msmbayes._messages import listed
from msmbayes.errors import PredictionError
from msmbayes.plots.style import arrow, text

MOST_PANELS = 36
_PREFIXES = {"from_state": "from", "start": "at", "end": "to", "time": "at", "person": "person"}
_PREFIXES |= {"quantile": "quantile"}

#: Places along some dimensions, with their name.
Cell = tuple[dict[Hashable, Any], str]


@dataclass(frozen=True)
class Facets:
    """An array, which of its dimensions are covariates, and what the user asked for."""

    array: xr.DataArray
    grid: Sequence[str]
    x: str | None
    hue: str | None
    col: str | None
    row: str | None

    def __post_init__(self) -> None:
        if len(set(named := [*filter(None, (self.x, self.hue, self.col, self.row))])) < len(named):
            raise PredictionError("x, hue, col and row must each name a different dimension.")

    @property
    def panelled(self) -> list[Hashable]:
        """The dimensions that were given panels, the rows' first."""
        return [dim for dim in (self.row, self.col) if dim]

    def columns(self, count: int) -> int | None:
        """Return how many of these panels go across, if the user has decided that."""
        sizes = self.array.sizes
        return (
            count // sizes[self.row] if self.row else min(sizes[self.col], 6) if self.col else None
        )

    def around(self, others: Sequence[Hashable]) -> list[Hashable]:
        """Put other dimensions that get panels between those of the rows and of the columns."""
        return [dim for dim in (self.row, *others, self.col) if dim]

    def cells(self, dims: Sequence[Hashable], most: int) -> list[Cell]:
        """List the combinations of these dimensions."""
        shape = [self.array.sizes[dim] for dim in dims]
        if np.prod(shape) > most:
            raise PredictionError(
                f"{listed(dims)} give too many entries to draw. Choose some with sel()."
            )
        cells = (dict(zip(dims, place, strict=True)) for place in np.ndindex(*shape))
        return [(cell, ", ".join(self._entry(*pair) for pair in cell.items())) for cell in cells]

    def _entry(self, dim: Hashable, place: int) -> str:
        value = self.array.get_index(dim)[place]
        if dim in self.grid:
            return f"{text(dim)} = {text(value)}"
        if dim in self.panelled and dim in ("state", "to_state") and not isinstance(value, str):
            return f"state {text(value)}"
        if dim in _PREFIXES:
            return f"{_PREFIXES[str(dim)]} {text(value)}"
        return arrow(value) if dim in ("transition", "parameter", "term", "item") else text(value)
