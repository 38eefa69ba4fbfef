"""The design matrix of several linear predictors, and which coefficient each column gets."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PARAMETERS
from msmbayes._messages import listed, quoted
from msmbayes._threads import spread
from msmbayes._types import Array
from msmbayes.errors import DataError, ModelError
from msmbayes.kernels.jit import KNOWN
from msmbayes.terms.bases import Basis, GroupEffect
from msmbayes.terms.covariates import Variable
from msmbayes.terms.formula import Memory, Points
from msmbayes.terms.layout import Assignment as Assignment
from msmbayes.terms.layout import Layout, Moves, Slot
from msmbayes.terms.moments import Moments, require_full_rank, units
from msmbayes.terms.parameters import (
    EFFECT,
    FORM,
    GROUP,
    HAZARDS,
    INTERCEPT,
    PACE,
    SHAPE,
    Parameters,
)
from msmbayes.terms.penalties import Block
from msmbayes.terms.sizes import least_widths
from msmbayes.terms.syntax import parse_formula

# Numbers in the part of a matrix that is built at once.
_BLOCK = 600_000


@dataclass(frozen=True)
class Learned:
    """What a design takes from its data."""

    formulas: dict[str, Memory]  # by the identity of their assignments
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

    The column of a group effect is multiplied by the frame's column that is named after its
    parameter, if there is one.

    Attributes
    ----------
    wiring : array
        Rows of (predictor, column, coefficient).
    links : array
        Those, and the ones whose coefficient is `KNOWN` to be one. Kernels take these.
    parallel : list of int
        For each background, the predictor to whose hazard it is added. Theirs follow the others.
    curves : list of Curve
        The parametric hazards, whose columns mean nothing to a kernel until they are rewritten.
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
        moves: Moves | None = None,
    ) -> None:
        self.predictors, self.variables = list(predictors), dict(variables)
        for own, name in (pair for a in assignments for pair in a.syntax.spellings.items()):
            self.variables[name] = replace(variables[name], spelling=own)
        self.advancing, self.assignments = list(advancing), list(assignments)
        syntaxes = {a.syntax.text: a.syntax for a in assignments}
        widths = {text: least_widths(syntax, frame) for text, syntax in syntaxes.items()}
        sizes = {
            (a.key, term): width
            for a in assignments
            for term, width in widths[a.syntax.text].items()
            if term not in a.given and a.background is None
        }
        _require_few_parameters(len(predictors), sizes, "at least ")
        given = self.advancing, ranges, learned.formulas if learned else {}, moves
        self._layout = layout = Layout(predictors, assignments, frame, *given)
        slots, self.labels, self.parallel = layout.slots, layout.labels, layout.parallel
        _require_few_parameters(
            len(predictors), Counter((s.key, s.group.term) for s in slots if s.group)
        )
        links = [(p, c, i) for i, slot in enumerate(slots) for p, c in slot.columns.items()]
        self.links = np.array(links + [(*own, KNOWN) for own in layout.known], dtype=np.int64)
        self.wiring, self.curves = self.links[: len(links)], layout.curves
        self._sums, first = self.links.copy(), len(predictors) + len(self.parallel)
        for curve in self.curves:
            for column, argument in zip(curve.columns, curve.argument, strict=True):
                self._sums[self.links[:, 1] == column, 0] = first + argument
            first += 2 + len(curve.basis.shapes)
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
        self._centres = np.where(self._centred(slots), moments.means, 0.0)
        self.parameters = self._describe(slots, self._units(slots, moments, frame))
        require_full_rank(self.parameters, self._sums[: len(links)], moments)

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
        memories = {text: formula.memory for text, formula in self._layout.formulas.items()}
        return Learned(memories, self._centres, self.parameters.units)

    def _centred(self, slots: list[Slot]) -> Array:
        """Mark the columns whose means can pass into an intercept."""
        centred = np.zeros(len(self.labels), dtype=bool)
        for slot in slots:
            bent = slot.group and slot.group.basis and slot.group.basis.centred
            centred[[*slot.columns.values()]] = (
                slot.kind not in (INTERCEPT, GROUP, FORM) and not bent
            )
        centred[[s.first for s in self._layout.sources if s.group and s.group.known]] = True
        return centred

    def _measure(self, frame: pd.DataFrame, lengths: Array | None) -> Moments:
        """Gather the columns' moments at the rows, and at a time within each one's interval."""
        moments, size = Moments(len(self.labels)), max(_BLOCK // len(self.labels), 1000)
        poles = np.zeros(len(self.labels), dtype=bool)  # a row may lie on one
        every = range(len(self.labels))
        for source in self._layout.sources:
            if source.group and (basis := source.group.basis):
                own = any(margin.pole is not None for margin in basis.margins)
                poles[source.first : source.first + len(source.group.labels)] = own

        def matrices(i: int) -> list[Array]:
            part, found = slice(i * size, (i + 1) * size), []
            matrix = self._layout.evaluate(Points(block := frame.iloc[part]), every)
            if lengths is not None and self.smooth:
                elapsed = lengths[part] / 2
                within = self._layout.evaluate(
                    Points(block, self.advancing, elapsed, elapsed), every
                )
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

    def _units(self, slots: list[Slot], moments: Moments, frame: pd.DataFrame) -> Array:
        """Return what each parameter is multiplied by, to be on a common scale."""
        scale, kinds = np.ones(len(slots)), [slot.kind for slot in slots]
        for i, slot in enumerate(slots):
            group = slot.group
            if group is None:
                continue
            if kinds[i] == PACE:
                scale[i] = units(moments, slot.column, [])
            elif kinds[i] == EFFECT:
                related = {
                    other.column
                    for other, kind in zip(slots, kinds, strict=True)
                    if kind in (EFFECT, SHAPE)
                    and other.group is not None
                    and other.group.term != group.term
                    and other.group.variables & group.variables
                    and set(other.columns) & set(slot.columns)
                }
                scale[i] = units(moments, slot.column, sorted(related - {slot.column}))
            elif (basis := group.basis if kinds[i] == GROUP else slot.spline) and (
                group.name != basis.name
            ):  # by what multiplies it
                source: Any = next(s for s in self._layout.sources if s.first == slot.column)
                factor = source.formula.coded(Points(frame))[:, source.group.source]
                typical = np.sqrt(np.mean(factor[factor != 0] ** 2)) if factor.any() else 1
                scale[i : i + len(group.labels)] = typical
        return scale

    def _describe(self, slots: list[Slot], scale: Array) -> Parameters:
        size, kinds = len(slots), np.array([slot.kind for slot in slots])
        centres, shapes, splines = np.zeros((size + 1, size + 1)), np.zeros((size + 1, size)), []
        # The intercept of each sum. Terms that multiply a parametric hazard have none.
        (sums, column, i), owner = self._sums.T, np.full(self._sums[:, 0].max() + 1, size)
        own = np.isin(i, np.flatnonzero(kinds == INTERCEPT))
        owner[sums[own]] = i[own]
        np.add.at(centres, (owner[sums], i), self._centres[column])
        shapes[owner[sums[i != KNOWN]], i[i != KNOWN]] = kinds[i[i != KNOWN]] == SHAPE
        for first, slot in enumerate(slots):
            if slot.group and (basis := slot.spline):
                term, index = slot.group.name, first + np.arange(len(basis.labels))
                variable = self.variables[basis.margins[0].variable]
                points, curve = basis.outline(variable.low, variable.high)
                shown = basis.null_space(curve), curve, basis.variable, points, basis.sign
                name, uneven = f"{slot.key}: {term}", any(m.breaks for m in basis.margins)
                splines.append(Block(name, term, index, basis.roots, *shown, uneven))
        names = [f"{slot.key}: {slot.label}" for slot in slots]
        labels, parts = [slot.label for slot in slots], np.full(size, HAZARDS)
        given = names, labels, kinds, scale, centres[:-1, :-1], shapes[:-1], splines, parts
        return Parameters(*given, offsets=centres[:-1, KNOWN])

    def columns_using(self, *variables: str) -> list[int]:
        """List the columns that read any of these variables."""
        return [i for i, names in enumerate(self._layout.uses) if names & {*variables}]

    def variables_of(self, columns: Iterable[int]) -> set[str]:
        """Return what these columns read."""
        return {name for column in columns for name in self._layout.uses[column]}

    def matrix(
        self,
        frame: pd.DataFrame,
        rows: Array | None,
        elapsed: Array | float,
        inside: Array | float,
        only: Sequence[int] | None = None,
    ) -> Array:
        """Return the centred columns for these rows, or all, with time moved on as in `Points`.

        They may be ``only`` some columns, in order, with all of each one's term.
        """
        frame = frame if rows is None else frame.take(rows)
        columns = list(range(len(self.labels)) if only is None else only)
        matrix = self._layout.evaluate(Points(frame, self.advancing, elapsed, inside), columns)
        matrix -= self._centres[columns]
        return matrix

    def undefined(self, matrix: Array, columns: Any = slice(None)) -> str | None:
        """Name the first of these columns that is not finite throughout, if there is one."""
        finite = np.isfinite(matrix).all(axis=0)
        return None if finite.all() else str(np.array(self.labels)[columns][finite.argmin()])

    def pole_of(self, label: str) -> str | None:
        """If a column is the log of the time since an origin, return its term's name."""
        own = [curve.basis.name for curve in self.curves]
        return "weibull()" if label == "log_shape" else label if label in own else None

    def weights(self, coefficients: Array) -> Array:
        """Arrange draws of the coefficients as (column, sum, draw), to multiply a matrix.

        The sums are the linear predictors, and then the arguments of any parametric hazards.
        """
        sums, column, coefficient = self._sums.T
        weights = np.zeros((len(self.labels), len(self.sums), len(coefficients)))
        own = np.where(coefficient[:, None] == KNOWN, 1.0, coefficients.T[coefficient])
        np.add.at(weights, (column, sums), own)
        return weights

    def log_rates(self, matrix: Array, coefficients: Array) -> Array:
        """Return (row, predictor, draw): the modelled log hazards, and then any backgrounds'."""
        count = len(self.predictors) + len(self.parallel)
        logs = np.tensordot(matrix, self.weights(coefficients)[:, :count], 1)
        for curve in self.curves:
            logs[:, curve.transition] += curve.values(matrix[:, curve.columns], coefficients)
        return logs

    def tangent(
        self,
        matrix: Array,
        coefficients: Array,
        columns: Array | None = None,
        width: Array | None = None,
        slopes: bool = True,
    ) -> Array:
        """Rewrite parametric hazards' columns as the linear predictors that touch them here.

        A kernel then finds the true value and gradient, and need know no distribution. The matrix
        may hold only some ``columns``, and its rows may stand for spans of this relative ``width``.
        """
        matrix = matrix.copy() if self.curves else matrix
        for curve in self.curves:
            own = curve.columns if columns is None else pd.Index(columns).get_indexer(curve.columns)
            if own[0] >= 0:
                matrix[:, own] = curve.tangent(matrix[:, own], coefficients, width, slopes)
        return matrix

    @property
    def owners(self) -> Array:
        """The transition that each of those log rates belongs to."""
        return np.array([*range(len(self.predictors)), *self.parallel])

    def folded(self, amounts: Array) -> Array:
        """Add each background's rates, or moves, to its transition's, along the last axis."""
        own, others = np.split(amounts, [len(self.predictors)], axis=-1)
        own = own.copy() if self.parallel else own
        own[..., self.parallel] += others
        return own

    @cached_property
    def sums(self) -> list[str]:
        """Name the sums of `weights`, such that equal names have one meaning in any model."""
        names = list(self.predictors)
        tables = [(a.background, p) for a in self.assignments if a.background for p in a.predictors]
        names += [f"{self.predictors[p]}: {hash(table.signature)}" for table, p in tables]
        for curve in self.curves:
            own = f"{self.predictors[curve.transition]}: {curve.basis}"
            names += [f"{own} {i}" for i in range(2 + len(curve.basis.shapes))]
        return names

    @property
    def terms(self) -> frozenset[str]:
        """The terms of all the formulas."""
        formulas = self._layout.formulas.values()
        return frozenset(group.term for formula in formulas for group in formula.groups)

    @property
    def shapes(self) -> list[tuple[Slot, Basis]]:
        """The penalised bases, each with its first parameter."""
        return [(slot, basis) for slot in self._layout.slots if (basis := slot.spline)]

    def parameters_using(self, variable: str) -> list[int]:
        """List the parameters whose terms read this variable."""
        uses = self._layout.uses
        return [i for i, slot in enumerate(self._layout.slots) if variable in uses[slot.column]]

    @cached_property
    def bases(self) -> list[Basis]:
        """The bases, in one variable each, that move with time."""
        owners = (s.background or (s.group and s.group.basis) for s in self._layout.sources)
        bases = dict.fromkeys(margin for owner in owners if owner for margin in owner.margins)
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
        formulas = self._layout.formulas.values()
        return any(name in self.advancing for own in formulas for name in own.plain_variables)
