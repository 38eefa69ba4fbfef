"""The design matrix of several linear predictors, and which coefficient each column gets."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PARAMETERS
from msmbayes._messages import listed, quoted
from msmbayes._threads import spread
from msmbayes._types import Array
from msmbayes.errors import DataError, ModelError
from msmbayes.terms.bases import Basis, GroupEffect
from msmbayes.terms.covariates import Variable
from msmbayes.terms.formula import Formula, Group, Memory, Points
from msmbayes.terms.moments import Moments, require_full_rank, units
from msmbayes.terms.parameters import EFFECT, GROUP, HAZARDS, INTERCEPT, SHAPE, SPLINE, Parameters
from msmbayes.terms.penalties import Block
from msmbayes.terms.sizes import least_widths
from msmbayes.terms.syntax import Syntax, parse_formula

# Numbers in the part of a matrix that is built at once.
_BLOCK = 600_000
_CURVE_POINTS = 41


@dataclass(frozen=True)
class Assignment:
    """A formula whose coefficients are named after ``key`` and serve these predictors together."""

    key: str
    predictors: tuple[int, ...]
    syntax: Syntax
    given: frozenset[str] = frozenset()  # terms that only set how the others are coded


@dataclass(frozen=True)
class _Slot:
    """One parameter."""

    key: str
    label: str
    predictors: tuple[int, ...]
    column: int
    group: Group | None  # none for an intercept

    @property
    def kind(self) -> str:
        if self.group is None:
            return INTERCEPT
        basis = self.group.basis
        return EFFECT if basis is None else SPLINE if basis.roots else basis.kind

    @property
    def spline(self) -> Basis | None:
        """The penalised basis whose first parameter this is."""
        opens = self.group and self.kind == SPLINE and self.label == self.group.labels[0]
        return self.group.basis if self.group and opens else None


@dataclass(frozen=True)
class Learned:
    """What a design takes from its data."""

    formulas: dict[str, Memory]  # by their text
    centres: Array  # of each column
    units: Array  # of each parameter


def _require_few_parameters(
    intercepts: int, sizes: Mapping[tuple[str, str], int], least: str = ""
) -> None:
    """Refuse too many parameters, given how many each key has for each term."""
    if (count := intercepts + sum(sizes.values())) > MAX_PARAMETERS:
        term = max(sizes, key=sizes.__getitem__)[1] if sizes else "Intercept"
        raise ModelError(
            f"The model would have {least}{count:,} parameters, and the limit is "
            f"{MAX_PARAMETERS:,}. The widest term is {term}. Group the levels, share coefficients, "
            "or use fewer terms."
        )


class Design:
    """Each linear predictor (a log hazard, say) is a sum of centred columns times coefficients.

    Column 0 is ones. A column that several predictors use is computed once. That of a group effect
    is multiplied by the frame's column that is named after its parameter, if there is one.

    Attributes
    ----------
    wiring : array
        Rows of (predictor, column, coefficient).
    advancing : list of str
        The time column and the clocks that the formulas use.
    grouped : dict
        For the parameter of each group effect, the columns that define its groups.
    """

    def __init__(
        self,
        predictors: Sequence[str],
        assignments: Sequence[Assignment],
        frame: pd.DataFrame,
        variables: Mapping[str, Variable],
        advancing: Sequence[str] = (),
        ranges: Mapping[str, Array] | None = None,
        lengths: Array | None = None,
        learned: Learned | None = None,
    ) -> None:
        self.predictors, self.variables = list(predictors), dict(variables)
        for own, name in (pair for a in assignments for pair in a.syntax.spellings.items()):
            self.variables[name] = replace(variables[name], spelling=own)
        self.advancing, self.assignments = list(advancing), list(assignments)
        self._formulas: dict[str, Formula] = {}
        self._sources: dict[tuple[str, Basis | None], tuple[Formula, Group, int]] = {}
        self.labels = ["Intercept"]
        syntaxes = {a.syntax.text: a.syntax for a in assignments}
        widths = {text: least_widths(syntax, frame) for text, syntax in syntaxes.items()}
        sizes = {
            (a.key, term): width
            for a in assignments
            for term, width in widths[a.syntax.text].items()
            if term not in a.given
        }
        _require_few_parameters(len(predictors), sizes, "at least ")
        slots = self._lay_out(frame, ranges, learned.formulas if learned else {})
        _require_few_parameters(
            len(predictors), Counter((s.key, s.group.term) for s in slots if s.group)
        )
        self.wiring = np.array(
            [(p, slot.column, i) for i, slot in enumerate(slots) for p in slot.predictors],
            dtype=np.int64,
        )
        self._uses = [frozenset() if s.group is None else s.group.variables for s in slots]
        self.grouped = {
            i: s.group.basis.columns
            for i, s in enumerate(slots)
            if s.group and isinstance(s.group.basis, GroupEffect)
        }
        if learned is not None:
            self._centres = learned.centres
            self.parameters = self._describe(slots, learned.units)
            return
        moments = self._measure(frame, lengths)
        self._centres = np.append(0.0, moments.means[1:])
        self._centres[[slots[i].column for i in self.grouped]] = 0.0
        self.parameters = self._describe(slots, self._units(slots, moments, frame))
        require_full_rank(self.parameters, self.wiring, moments)

    @classmethod
    def recalled(
        cls,
        predictors: Sequence[str],
        assignments: Sequence[Assignment],
        variables: Mapping[str, Variable],
        advancing: Sequence[str],
        learned: Learned,
    ) -> "Design":
        """Build a design again, without its data."""
        columns = {
            name: np.empty(0) if v.levels is None else v.coded([]) for name, v in variables.items()
        }
        frame = pd.DataFrame(columns)
        return cls(predictors, assignments, frame, variables, advancing, learned=learned)

    def with_slopes(self, clock: str, like: str) -> "Design":
        """Give each predictor a slope in a new clock with the range of another, after all else."""
        syntax, own, span = parse_formula(clock, [clock]), self.learned, self.variables[like]
        more = [Assignment(f"{name} by", (i,), syntax) for i, name in enumerate(self.predictors)]
        variables = self.variables | {clock: Variable(None, 0.0, span.high - span.low, False)}
        memories = own.formulas | {clock: Memory({}, {}, {})}
        learned = Learned(
            memories, np.append(own.centres, 0.0), np.append(own.units, [1.0] * len(more))
        )
        given = self.assignments + more, variables, [*self.advancing, clock]
        return self.recalled(self.predictors, *given, learned)

    @property
    def learned(self) -> Learned:
        """What `recalled` needs."""
        memories = {text: formula.memory for text, formula in self._formulas.items()}
        return Learned(memories, self._centres, self.parameters.units)

    def _lay_out(
        self, frame: pd.DataFrame, ranges: Mapping[str, Array] | None, memories: dict[str, Memory]
    ) -> list[_Slot]:
        """List the parameters: each predictor's own in turn, then the shared ones."""
        slots = {
            (name, "Intercept"): _Slot(name, "Intercept", (i,), 0, None)
            for i, name in enumerate(self.predictors)
        }
        for assignment in self.assignments:
            syntax = assignment.syntax
            if not syntax.terms:
                continue
            if syntax.text not in self._formulas:
                self._formulas[syntax.text] = Formula(
                    syntax, frame, self.advancing, ranges, memories.get(syntax.text)
                )
            formula = self._formulas[syntax.text]
            for group in (group for group in formula.groups if group.term not in assignment.given):
                own = isinstance(group.basis, GroupEffect)  # to each key
                source = (
                    f"{assignment.key}: {group.labels[0]}" if own else group.name,
                    group.basis,
                )
                if source not in self._sources:
                    self._sources[source] = (formula, group, len(self.labels))
                    self.labels += group.labels
                for column, label in enumerate(group.labels, self._sources[source][2]):
                    slot = _Slot(assignment.key, label, assignment.predictors, column, group)
                    if slots.setdefault((slot.key, label), slot).column != column:
                        raise ModelError(
                            f"Two different terms would both be called '{slot.key}: {label}'. "
                            "Keep one of them, or rename the column."
                        )
        rank = {key: i for i, key in enumerate(dict.fromkeys(key for key, _ in slots))}
        return sorted(slots.values(), key=lambda slot: rank[slot.key])

    def _measure(self, frame: pd.DataFrame, lengths: Array | None) -> Moments:
        """Gather the columns' moments at the rows, and at a time within each one's interval."""
        moments, size = Moments(len(self.labels)), max(_BLOCK // len(self.labels), 1000)
        poles = np.zeros(len(self.labels), dtype=bool)  # a row may lie on one
        for _, group, column in self._sources.values():
            if group.basis and group.basis.pole is not None:
                poles[column : column + len(group.labels)] = True

        def matrices(i: int) -> list[Array]:
            part, found = slice(i * size, (i + 1) * size), []
            matrix = self._evaluate(Points(block := frame.iloc[part]))
            if lengths is not None and self.smooth:
                elapsed = lengths[part] / 2
                within = self._evaluate(Points(block, self.advancing, elapsed, elapsed))
                np.copyto(matrix, within, where=poles & ~np.isfinite(matrix))
                usable = (elapsed > 0) & np.isfinite(within).all(axis=1)
                found.append(within.T.compress(usable, axis=1).T)
            if not (finite := np.isfinite(matrix)).all():
                column = int(finite.all(axis=0).argmin())
                raise DataError(
                    f"The term {quoted(self.labels[column])} is not a finite number in rows "
                    f"{listed(block.index[~finite[:, column]])}. Change the formula or the data; "
                    "for the logarithm of a time that starts at zero, use weibull()."
                )
            return [*found, matrix]

        for matrix in chain.from_iterable(spread(matrices, math.ceil(len(frame) / size))):
            moments.add(matrix)
        return moments

    def _units(self, slots: list[_Slot], moments: Moments, frame: pd.DataFrame) -> Array:
        """Return what each parameter is multiplied by, to be on a common scale."""
        scale, kinds = np.ones(len(slots)), [slot.kind for slot in slots]
        for i, slot in enumerate(slots):
            group = slot.group
            if group is None:
                continue
            if kinds[i] == EFFECT:
                related = {
                    other.column
                    for other, kind in zip(slots, kinds, strict=True)
                    if kind in (EFFECT, SHAPE)
                    and other.group is not None
                    and other.group.term != group.term
                    and other.group.variables & group.variables
                    and set(other.predictors) & set(slot.predictors)
                }
                scale[i] = units(moments, slot.column, sorted(related - {slot.column}))
            elif (basis := group.basis if kinds[i] == GROUP else slot.spline) and (
                group.name != basis.name
            ):  # by what multiplies it
                formula, source, _ = next(s for s in self._sources.values() if s[2] == slot.column)
                factor = formula.coded(Points(frame))[:, source.source]
                typical = np.sqrt(np.mean(factor[factor != 0] ** 2)) if factor.any() else 1
                scale[i : i + len(group.labels)] = typical
        return scale

    def _describe(self, slots: list[_Slot], scale: Array) -> Parameters:
        size, kinds = len(slots), np.array([slot.kind for slot in slots])
        intercepts = np.flatnonzero(kinds == INTERCEPT)
        centres, shapes, splines = np.zeros((size, size)), np.zeros((size, size)), []
        predictor, column, i = self.wiring.T
        centres[intercepts[predictor], i] = self._centres[column]
        shapes[intercepts[predictor], i] = kinds[i] == SHAPE
        for first, slot in enumerate(slots):
            if slot.group and (basis := slot.spline):
                term, index = slot.group.name, first + np.arange(len(basis.labels))
                variable = self.variables[basis.variable]
                ends = basis.knots or (variable.low, variable.high)
                points = np.linspace(ends[0], ends[-1], _CURVE_POINTS)
                name, curve = f"{slot.key}: {term}", basis(points, 0.0)
                null = basis.null_space(curve)
                splines.append(
                    Block(name, term, index, basis.roots, null, curve, basis.variable, points)
                )
        names = [f"{slot.key}: {slot.label}" for slot in slots]
        labels, parts = [slot.label for slot in slots], np.full(size, HAZARDS)
        return Parameters(names, labels, kinds, scale, centres, shapes, splines, parts)

    def _columns(self, only: str | None) -> list[int]:
        """List the columns that read a variable, or all."""
        if only is None:
            return list(range(len(self.labels)))
        return sorted(set(self.wiring[np.isin(self.wiring[:, 2], self.parameters_using(only)), 1]))

    def _evaluate(self, points: Points, only: str | None = None) -> Array:
        places = {column: place for place, column in enumerate(self._columns(only))}
        matrix = np.empty((len(points.frame), len(places)), order="F")
        matrix[:, :1] = 1.0
        coded: dict[str, Array] = {}
        for (name, _), (formula, group, first) in self._sources.items():
            if (column := places.get(first)) is None:
                continue
            if formula.text not in coded:
                coded[formula.text] = formula.coded(points)
            values = coded[formula.text][:, group.source, None]
            if group.basis is None:
                matrix[:, column, None] = values
            elif isinstance(group.basis, GroupEffect):
                matrix[:, column] = values[:, 0] * np.asarray(points.frame.get(name, 1.0))
            else:
                place = matrix[:, column : column + len(group.labels)]
                np.multiply(values, points.basis(group.basis), out=place)
        return matrix

    def matrix(
        self,
        frame: pd.DataFrame,
        rows: Array | None,
        elapsed: Array | float,
        inside: Array | float,
        only: str | None = None,
    ) -> Array:
        """Return the centred columns for these rows, or all, with time moved on as in `Points`.

        They may be ``only`` those that read one variable.
        """
        frame = frame if rows is None else frame.take(rows)
        matrix = self._evaluate(Points(frame, self.advancing, elapsed, inside), only)
        matrix -= self._centres[self._columns(only)]
        return matrix

    def undefined(self, matrix: Array) -> str | None:
        """Name the first column that is not finite throughout, if there is one."""
        finite = np.isfinite(matrix).all(axis=0)
        return None if finite.all() else self.labels[finite.argmin()]

    def weights(self, coefficients: Array) -> Array:
        """Arrange draws of the coefficients as (column, predictor, draw), to multiply a matrix."""
        weights = np.zeros((len(self.labels), len(self.predictors), len(coefficients)))
        predictor, column, coefficient = self.wiring.T
        np.add.at(weights, (column, predictor), coefficients.T[coefficient])
        return weights

    @property
    def terms(self) -> frozenset[str]:
        """The terms of all the formulas."""
        return frozenset(group.term for f in self._formulas.values() for group in f.groups)

    def parameters_using(self, variable: str) -> list[int]:
        """List the parameters whose terms read this variable."""
        return [i for i, names in enumerate(self._uses) if variable in names]

    @property
    def bases(self) -> list[Basis]:
        """The bases that move with time."""
        bases = dict.fromkeys(basis for _, basis in self._sources if basis is not None)
        return [basis for basis in bases if basis.variable in self.advancing]

    @property
    def timed(self) -> bool:
        """Whether any predictor changes with time."""
        return self.smooth or bool(self.bases)

    @property
    def smooth(self) -> bool:
        """Whether any predictor changes with time other than in steps."""
        return self.plain_in_time or not all(basis.steps for basis in self.bases)

    @property
    def plain_in_time(self) -> bool:
        """Whether a formula reads the time or a clock other than through a basis."""
        plain = (name for formula in self._formulas.values() for name in formula.plain_variables)
        return any(name in self.advancing for name in plain)
