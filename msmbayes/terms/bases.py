"""What a term that shapes a hazard must supply, and the simplest ones: Weibull and steps.

Other code knows a term only as a `Basis`, so a new one is a class under `register`, in any file.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, TypeVar, dataclass_transform

import numpy as np
from scipy.linalg import null_space

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.spelling import as_list, as_text
from msmbayes.errors import ModelError
from msmbayes.terms.parameters import EFFECT, GROUP, SHAPE

#: The points at which a curve is looked at as a whole.
OUTLINE = 41


@dataclass(frozen=True)
class Basis:
    """Columns that are a function of one variable. Only `__call__` has no default.

    The fields are all that a saved fit keeps of a term. Each is a number, text or a tuple of them.
    """

    variable: str

    function: ClassVar[str]  # what formulas call it
    kind: ClassVar[str] = EFFECT  # of its parameters, unless they are penalised
    of_time: ClassVar[bool] = False  # whether the variable must be the time column or a clock

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Return (row, column) at start + elapsed, given apart to keep the digits near a pole."""
        raise NotImplementedError

    @property
    def margins(self) -> Sequence["Basis"]:
        """If it has several variables, a basis in each, which says what grids need to know."""
        return (self,)

    def at(self, starts: Sequence[Array], elapsed: Sequence[Array | float]) -> Array:
        """Return the same, given the start and the elapsed time of each margin."""
        return self(starts[0], elapsed[0])

    @classmethod
    def learn(cls, variable: str, values: Array, *settings: Any, **named: Any) -> "Basis":
        """Make the term from a formula's settings and all the values of its variable."""
        return cls(variable, *settings, **named)

    @classmethod
    def settings(cls) -> list[str]:
        """Name what a formula may give it after the variable."""
        own = [name for name in inspect.signature(cls.learn).parameters if name[0] != "_"][2:]
        return list(inspect.signature(cls).parameters)[1:] if own == ["settings", "named"] else own

    @property
    def name(self) -> str:
        """The term's name."""
        return f"{self.function}({self.variable})"

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return [self.name]

    @property
    def steps(self) -> Sequence[float]:
        """If it is constant except at some values, those in order; grids are cut there."""
        return ()

    @property
    def knots(self) -> Sequence[float]:
        """The values, in order, at which smooth parts join."""
        return ()

    @property
    def spacing(self) -> float:
        """The shortest stretch in which it can rise or fall; grids begin finer than that."""
        return inf

    @property
    def breaks(self) -> Sequence[float]:
        """If it changes much faster in some stretches, their bounds; grids are cut there."""
        return ()

    @property
    def period(self) -> float:
        """After how long it repeats; no step is ever long beside that."""
        return inf

    @property
    def pole(self) -> float | None:
        """The value, before all others, at which it is not finite; grids shrink towards it."""
        return None

    @property
    def roots(self) -> Sequence[Array]:
        """If it is penalised, the matrix D of each λ in ½ Σ λ‖Dα‖²."""
        return ()

    @property
    def sign(self) -> int:
        """For a penalised one, 1 if each coefficient must exceed the one before, and −1 if not."""
        return 0

    @property
    def centred(self) -> bool:
        """Whether it has chosen where its curve is zero, which a design must then leave alone."""
        return False

    def outline(self, low: float, high: float) -> tuple[Array, Array]:
        """Return points that show its whole curve, given the data's range, and the columns."""
        ends = self.knots or (low, high)
        return (points := np.linspace(ends[0], ends[-1], OUTLINE)), self(points, 0.0)

    def null_space(self, curve: Array) -> dict[str, Array]:
        """Return rows that measure what no D sees, by their effect on the columns in ``curve``."""
        shapes = enumerate(null_space(np.vstack(self.roots)).T, 1)
        return {f"its unpenalised part {i}": v * np.ptp(curve @ v) for i, v in shapes}


BASES: dict[str, type[Basis]] = {}
Kind = TypeVar("Kind", bound=type[Basis])


@dataclass_transform(frozen_default=True)
def register(function: str) -> Callable[[Kind], Kind]:
    """Make a subclass of `Basis` a frozen dataclass, which formulas call by this name."""

    def add(kind: Kind) -> Kind:
        # A class may be defined again, but saved fits would misread another under its name.
        if repr(BASES.get(function, kind)) != repr(kind):
            raise ModelError(f"There is a term called {function}() already. Choose another name.")
        kind.function, BASES[function] = function, dataclass(frozen=True)(kind)
        return kind

    return add


@register("re")
class GroupEffect(Basis):
    """Stands for a normal effect of each group. A design gives it one column, and its SD."""

    kind = GROUP

    columns: tuple[str, ...]  # whose combinations are the groups


@dataclass(frozen=True)
class SinceOrigin(Basis):
    """The column log(t − origin)."""

    of_time = True

    origin: float

    @classmethod
    def learn(cls, variable: str, values: Array, origin: Any = 0) -> "SinceOrigin":
        """Check that no value lies before the origin."""
        name = f"{cls.function}({variable})"
        if not is_number(origin):
            raise ModelError(f"In {name}, origin must be a number: {quoted(origin)}.")
        if np.nanmin(values) < origin:
            raise ModelError(
                f"{name} starts at its origin, {origin:g}, but {quoted(variable)} "
                f"goes down to {np.nanmin(values):g}. Give an origin= no later than that."
            )
        return cls(variable, float(origin))

    @property
    def pole(self) -> float:
        """The origin."""
        return self.origin

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the column, which is NaN at the origin and before it."""
        age = start - self.origin + elapsed
        return np.log(np.where(age > 0, age, np.nan))[:, None]


@register("weibull")
class Weibull(SinceOrigin):
    """The coefficient of its column is the shape less one."""

    kind = SHAPE

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        return ["log_shape"]


@register("piecewise")
class Piecewise(Basis):
    """An indicator for each period after the first."""

    cuts: tuple[float, ...]

    @classmethod
    def learn(cls, variable: str, values: Array, cuts: Any = ()) -> "Piecewise":
        """Check that every cut falls among the values."""
        cuts = as_list(cuts)
        if not cuts or not all(map(is_number, cuts)) or len(set(cuts)) < len(cuts):
            raise ModelError(
                f"piecewise({variable}) needs distinct numbers to cut at, as in "
                f"piecewise({variable}, cuts=[5, 10])."
            )
        low, high = np.nanmin(values), np.nanmax(values)
        if outside := [cut for cut in cuts if not low < cut <= high]:
            raise ModelError(
                f"piecewise({variable}) cuts at {listed(outside)}, but {quoted(variable)} runs "
                f"from {low:g} to {high:g}, so a period would hold no data. Remove or move the "
                "cut."
            )
        return cls(variable, tuple(sorted(map(float, cuts))))

    @property
    def steps(self) -> tuple[float, ...]:
        """The cuts."""
        return self.cuts

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        ends = [as_text(cut) for cut in (*self.cuts, np.inf)]
        return [f"{self.name}[{ends[i]}, {ends[i + 1]})" for i in range(len(self.cuts))]

    def __call__(self, start: Array, elapsed: Array | float) -> Array:
        """Evaluate the columns; a cut belongs to the period that it opens."""
        period = np.searchsorted(self.cuts, start + elapsed, side="right")
        return (period[:, None] == np.arange(1, len(self.cuts) + 1)).astype(float)
