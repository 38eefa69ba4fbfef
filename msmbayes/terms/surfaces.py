"""The tensor product of two P-splines, with a λ for each margin."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from msmbayes._messages import is_number
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.terms.bases import Basis, register
from msmbayes.terms.splines import PSpline, measures

_DEFAULT_K, _MAX_COLUMNS = 6, 400
# Cells along each margin, of which those with data are remembered.
_CELLS = 12
_SAMPLE = 20_000


def margin_settings(name: str, keywords: dict[str, Any]) -> list[Any]:
    """Give each of two margins its settings: a pair is one for each, and a value is for both."""
    if "monotone" in keywords:
        raise ModelError(f"{name} is a surface, which cannot be monotone. Use a spline of each.")

    def both(key: str, value: Any) -> Any:
        paired = isinstance(value, list | tuple) and len(value) == 2
        return (
            value if paired and not (key == "knots" and all(map(is_number, value))) else [value] * 2
        )

    found = [{key: both(key, value)[i] for key, value in keywords.items()} for i in range(2)]
    return [
        own if isinstance(own.get("knots"), list | tuple) else {"k": _DEFAULT_K} | own
        for own in found
    ]


@register("pspline surface")  # no formula can call it so
class Surface(Basis):
    """Products of two sets of B-splines, centred, with the first coefficient held at zero."""

    splines: tuple[PSpline, PSpline]
    means: tuple[float, ...] = ()
    seen: tuple[int, ...] = ()  # the cells that hold data

    def __post_init__(self) -> None:
        own: Any = self.splines  # a saved fit has their fields
        restored = tuple(PSpline(**one) if isinstance(one, dict) else one for one in own)
        object.__setattr__(self, "splines", restored)

    @classmethod
    def of(cls, splines: Any, values: Sequence[Array]) -> "Surface":
        """Multiply two splines, given their variables' values at the same rows."""
        plain = cls(", ".join(one.argument for one in splines), tuple(splines))
        if len(plain.labels) >= _MAX_COLUMNS:
            raise ModelError(
                f"{plain.name} would have {len(plain.labels) + 1:,} B-splines, and the limit is "
                f"{_MAX_COLUMNS}. Use a smaller k; 5 to 8 for each margin is usual."
            )
        some = [own[:: len(own) // _SAMPLE + 1] for own in values]
        means = np.nanmean(plain.at(some, [0.0, 0.0]), axis=0)
        seen = np.unique(plain.cells(values))
        return replace(plain, means=tuple(means.tolist()), seen=tuple(seen.tolist()))

    @property
    def margins(self) -> Sequence[Basis]:
        """The two splines."""
        return self.splines

    @property
    def name(self) -> str:
        """The term's name."""
        return f"pspline({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        pairs = product(*(range(one.k) for one in self.splines))
        return [f"{self.name}[{i}, {j}]" for i, j in pairs][1:]

    @cached_property
    def edges(self) -> list[Array]:
        """The bounds of the cells along each margin, which follow its knots."""
        return [
            np.interp(np.linspace(0, len(k) - 1, _CELLS + 1), np.arange(len(k)), k)
            for k in (one.knots for one in self.splines)
        ]

    def cells(self, values: Sequence[Array]) -> Array:
        """Return the cell of each pair of values."""
        first, second = (
            np.searchsorted(edges[1:-1], own % one.period if one.cyclic else own)
            for edges, own, one in zip(self.edges, values, self.splines, strict=True)
        )
        return first * _CELLS + second

    def outline(self, low: float, high: float) -> tuple[Array, Array]:
        """Return the middles of the cells that hold data, as rows, and the columns there."""
        places = np.divmod(self.seen, _CELLS)
        points = [(e[i] + e[i + 1]) / 2 for e, i in zip(self.edges, places, strict=True)]
        return np.column_stack(points), self.at(points, [0.0, 0.0])

    @cached_property
    def roots(self) -> Sequence[Array]:
        """The differences along each margin."""
        first, second = self.splines
        along = np.kron(first.differences, np.eye(second.k))
        return [along[:, 1:], np.kron(np.eye(first.k), second.differences)[:, 1:]]

    def null_space(self, curve: Array) -> dict[str, Array]:
        """Return rows that measure its trends along each margin, and their products."""
        first, second = self.splines
        degrees = list(product(range(first.trends.shape[1]), range(second.trends.shape[1])))[1:]
        names = [
            f"its part of degree {i} in {first.variable} and {j} in {second.variable}"
            for i, j in degrees
        ]
        return dict(zip(names, measures(np.kron(first.trends, second.trends), curve), strict=True))

    def at(self, starts: Sequence[Array], elapsed: Sequence[Array | float]) -> Array:
        """Evaluate the columns."""
        first, second = map(PSpline.plain, self.splines, starts, elapsed)
        columns = (first[:, None] * second).reshape(len(first) * len(second), -1)[1:]
        if self.means:
            columns -= np.array(self.means)[:, None]
        return columns.T
