"""Which columns a design has, and which coefficient multiplies each in each linear predictor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from msmbayes._messages import quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.terms.bases import Basis, GroupEffect
from msmbayes.terms.formula import Formula, Group, Memory, Points
from msmbayes.terms.life_table import Background
from msmbayes.terms.parameters import EFFECT, FORM, INTERCEPT, PACE, SPLINE
from msmbayes.terms.parametric import Curve, Parametric
from msmbayes.terms.syntax import Syntax

#: Given some predictors and a variable, its values where their moves were seen.
Moves = Callable[[Sequence[int], str], Array]


@dataclass(frozen=True)
class Assignment:
    """A formula whose coefficients are named after ``key`` and serve these predictors together."""

    key: str
    predictors: tuple[int, ...]
    syntax: Syntax
    given: frozenset[str] = frozenset()  # terms that only set how the others are coded
    background: Background | None = None  # in place of a formula, which then only names columns

    @property
    def identity(self) -> str:
        """The same for those that learn the same from the data."""
        own = any(call.follows_moves for call in self.syntax.calls.values())
        return f"{self.key}: {self.syntax.text}" if own else self.syntax.text


@dataclass
class Slot:
    """One parameter, and the column that it multiplies in each predictor."""

    key: str
    label: str
    kind: str
    columns: dict[int, int]
    group: Group | None  # none for an intercept

    @property
    def column(self) -> int:
        """The first of them; the others hold the same."""
        return next(iter(self.columns.values()))

    @property
    def spline(self) -> Basis | None:
        """The penalised basis whose first parameter this is."""
        opens = self.group and self.kind == SPLINE and self.label == self.group.labels[0]
        return self.group.basis if self.group and opens else None


@dataclass(frozen=True)
class Source:
    """Consecutive columns that are computed together."""

    name: str
    first: int
    variables: frozenset[str]
    formula: Formula | None  # whose coded column multiplies them
    group: Group | None
    background: Background | None = None

    def fill(self, points: Points, coded: Array | None, out: Array) -> None:
        """Write the columns at the start of ``out``, which holds ones."""
        if self.background is not None:
            out[:, 0] = self.background.log_rates(points.frame, points.inside)
            return
        assert self.group is not None and coded is not None
        values, basis = coded[:, self.group.source, None], self.group.basis
        if isinstance(basis, GroupEffect):
            out[:, 0] = values[:, 0] * np.asarray(points.frame.get(self.name, 1.0))
        elif basis is None or (basis.kind == FORM and self.group.name != basis.name):
            out[:, :1] = values
        else:
            np.multiply(values, own := points.basis(basis), out=out[:, : own.shape[1]])


class Layout:
    """Column 0 is ones. A column that several predictors use is computed once.

    Attributes
    ----------
    slots : list of Slot
        Each predictor's own parameters in turn, then the shared ones.
    known : list of (predictor, column)
        The links whose coefficient is one.
    parallel : list of int
        Each background is a further predictor, whose hazard is added to that of this one.
    """

    def __init__(
        self,
        predictors: Sequence[str],
        assignments: Sequence[Assignment],
        frame: pd.DataFrame,
        advancing: Sequence[str],
        ranges: Mapping[str, Array] | None,
        memories: Mapping[str, Memory],
        moves: Moves | None,
    ) -> None:
        self.labels, self.uses = ["Intercept"], [frozenset[str]()]  # of each column
        self.formulas, self.sources = dict[str, Formula](), list[Source]()
        self.known, self.parallel = list[tuple[int, int]](), list[int]()
        self._predictors, self._shared = predictors, dict[tuple[str, Basis | None], int]()
        self._timers: dict[int, tuple[Parametric, int]] = {}
        self._slots = {
            (name, "Intercept"): Slot(name, "Intercept", INTERCEPT, {i: 0}, None)
            for i, name in enumerate(predictors)
        }
        for a in assignments:
            if a.background is not None:
                self._add_background(a, a.background)
                continue
            if a.syntax.terms and a.identity not in self.formulas:
                given = memories.get(a.identity), moves and partial(moves, a.predictors)
                self.formulas[a.identity] = Formula(a.syntax, frame, advancing, ranges, *given)
            for group in self.formulas[a.identity].groups if a.syntax.terms else ():
                if group.term not in a.given:
                    own = isinstance(group.basis, Parametric)
                    (self._add_parametric if own else self._add_linear)(a, group)
        rank = {key: i for i, key in enumerate(dict.fromkeys(key for key, _ in self._slots))}
        self.slots = sorted(self._slots.values(), key=lambda slot: rank[slot.key])

    def _new(self, source: Source, labels: Sequence[str]) -> int:
        self.sources.append(source)
        self.labels += labels
        self.uses += [source.variables] * len(labels)
        return source.first

    def _columns_of(self, a: Assignment, group: Group, name: str, labels: Sequence[str]) -> int:
        """Return where a group's columns start, having added them if their name is new."""
        if (name, group.basis) not in self._shared:
            formula = self.formulas[a.identity]
            source = Source(name, len(self.labels), group.variables, formula, group)
            self._shared[name, group.basis] = self._new(source, labels)
        return self._shared[name, group.basis]

    def _link(self, a: Assignment, group: Group, label: str, kind: str, p: int, to: int) -> None:
        slot = self._slots.setdefault((a.key, label), Slot(a.key, label, kind, {}, group))
        if slot.columns.setdefault(p, to) != to:
            raise ModelError(
                f"Two different terms would both be called '{slot.key}: {label}'. Keep one of "
                "them, or rename the column."
            )

    def _add_linear(self, a: Assignment, group: Group) -> None:
        basis = group.basis
        name = f"{a.key}: {group.labels[0]}" if isinstance(basis, GroupEffect) else group.name
        first = self._columns_of(a, group, name, group.labels)
        if group.known:
            self.known += [(p, first) for p in a.predictors if (p, first) not in self.known]
            return
        kind = EFFECT if basis is None else SPLINE if basis.roots else basis.kind
        for column, label in enumerate(group.labels, first):
            for p in a.predictors:
                self._link(a, group, label, kind, p, column)

    def _add_parametric(self, a: Assignment, group: Group) -> None:
        """Give each predictor columns of its own, which `Curve.tangent` rewrites."""
        basis = group.basis
        assert isinstance(basis, Parametric)
        for p in a.predictors:
            name = f"{self._predictors[p]}: {group.name}"
            if group.name != basis.name:
                column = self._columns_of(a, group, name, [group.name])
                self._link(a, group, group.name, PACE, p, column)
                continue
            # The log time, and then ones for the intercept and each shape.
            first = self._columns_of(a, group, name, [basis.name] * (2 + len(basis.shapes)))
            if self._timers.setdefault(p, (basis, first)) != (basis, first):
                raise ModelError(
                    f"{quoted(self._predictors[p])} has both {self._timers[p][0].name} and "
                    f"{basis.name}. A transition can follow one distribution; keep one."
                )
            self.known += [(p, first)] * ((p, first) not in self.known)
            self._slots[self._predictors[p], "Intercept"].columns[p] = first + 1
            for column, label in enumerate(basis.shapes, first + 2):
                self._link(a, group, label, FORM, p, column)

    def _add_background(self, a: Assignment, table: Background) -> None:
        source = Source(
            table.label, len(self.labels), frozenset(table.variables), None, None, table
        )
        column = self._new(source, [table.label])
        for p in a.predictors:
            self.known.append((len(self._predictors) + len(self.parallel), column))
            self.parallel.append(p)

    @property
    def curves(self) -> list[Curve]:
        """The parametric hazards."""
        found = []
        for p, (basis, first) in self._timers.items():
            kinds = INTERCEPT, FORM, PACE
            own = [
                i for i, slot in enumerate(self.slots) if slot.kind in kinds and p in slot.columns
            ]
            columns = np.array([first, *(self.slots[i].columns[p] for i in own)])
            argument = np.where(
                np.isin(columns - first, range(2 + len(basis.shapes))), columns - first, 1
            )
            found.append(Curve(p, basis, columns, np.array(own), argument))
        return found

    def evaluate(self, points: Points, columns: Sequence[int]) -> Array:
        """Return these columns, which are in order and split no source, before centring."""
        places = {column: place for place, column in enumerate(columns)}
        matrix, coded = np.empty((len(points.frame), len(places)), order="F"), {}
        matrix[:, :1] = 1.0
        for basis, first in self._timers.values():
            if first in places:
                matrix[:, places[first] :][:, : 2 + len(basis.shapes)] = 1.0
        for source in (source for source in self.sources if source.first in places):
            text = source.formula and source.formula.text
            if source.formula and text not in coded:
                coded[text] = source.formula.coded(points)
            source.fill(points, coded.get(text), matrix[:, places[source.first] :])
        return matrix
