"""A formula that has met the data, and gives the same columns for any new rows.

formulaic codes the covariates. A basis stands in for it as a column of ones, and is multiplied in
afterwards, so that its knots and its penalty stay in our hands.
"""

import re
import threading
import warnings
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from msmbayes._messages import listed, quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError, MsmBayesError, PredictionError
from msmbayes.terms.bases import BASES, Basis, GroupEffect
from msmbayes.terms.parameters import GROUP, SHAPE
from msmbayes.terms.surfaces import Surface, margin_settings
from msmbayes.terms.syntax import Call, Syntax

# Warning filters belong to the whole process, so one thread at a time changes them.
_FILTERS = threading.Lock()
# formulaic's own exp10 is the tenth power.
FUNCTIONS = {"exp10": lambda x: 10.0**x, "offset": lambda x: x * 1.0}
#: Given a variable, its values where moves were seen.
Events = Callable[[str], Array]
#: While a model learns from a sample: for a basis learned there, the one that all rows would give.
REVISED: ContextVar[Mapping[Basis, Basis] | None] = ContextVar("revised", default=None)


@dataclass(frozen=True)
class Group:
    """Columns that belong together: one coded column, times a basis if the term has one."""

    name: str
    term: str
    variables: frozenset[str]
    basis: Basis | None
    source: int  # its place among formulaic's columns
    known: bool = False  # whether it is an offset

    @property
    def labels(self) -> list[str]:
        """The name of each column."""
        if self.basis is None:
            return [self.name]
        if self.basis.kind == GROUP:
            by = self.name.replace(self.basis.name, "", 1).strip(":").replace("::", ":")
            return [f"{self.basis.name[:-1]}, by={by})" if by else self.name]
        return [self.name.replace(self.basis.name, label, 1) for label in self.basis.labels]


@dataclass(frozen=True)
class Points:
    """Where to evaluate a formula: some rows of a frame, with time moved on from each."""

    frame: pd.DataFrame
    advancing: Collection[str] = ()
    elapsed: Array | float = 0.0
    inside: Array | float = 0.0  # the same, for steps: well clear of any cut

    def basis(self, basis: Basis) -> Array:
        """Evaluate a basis."""
        starts = [self.frame[margin.variable].to_numpy() for margin in basis.margins]
        moved = [
            0.0 if m.variable not in self.advancing else self.inside if m.steps else self.elapsed
            for m in basis.margins
        ]
        columns = basis.at(starts, moved)
        if columns.shape != (wanted := (len(self.frame), len(basis.labels))):  # it would broadcast
            raise ModelError(f"{basis.name} gave the shape {columns.shape}, and not {wanted}.")
        return columns

    def column(self, name: str) -> Any:
        """Return a column's values."""
        column = self.frame[name]
        return column.to_numpy() + self.elapsed if name in self.advancing else column.array


@dataclass(frozen=True)
class Memory:
    """What a formula learned from its data, and needs again for any new rows."""

    bases: dict[str, Basis]  # by name
    transforms: dict[str, Any]  # the state of each of formulaic's, such as the mean in center()
    levels: dict[str, list[Any]]  # of each categorical factor


class Formula:
    """The columns of one formula, other than the intercept."""

    _spec: Any = None  # formulaic's, if it is needed

    def __init__(
        self,
        syntax: Syntax,
        frame: pd.DataFrame,
        advancing: Collection[str] = (),
        ranges: Mapping[str, Array] | None = None,
        memory: Memory | None = None,
        events: Events | None = None,
    ) -> None:
        """Learn levels and transforms from ``frame``, and knots from ``ranges`` if it is given.

        With a ``memory`` nothing is learned, and the frame only shows the columns' types.
        """
        self.text, self._code, self._columns = syntax.text, syntax.code, dict(syntax.columns)
        self._verbatim = syntax.verbatim

        def basis_of(call: Call) -> Basis:
            return memory.bases[call.name] if memory else _learn_basis(call, frame, ranges, events)

        self._bases = bases = dict[str, Basis]()
        terms = {Term([Factor("1", eval_method="literal")]): frozenset[str]()}
        for factors in syntax.terms:
            replaced = [self._stand_in(syntax, f, advancing, basis_of) for f in factors]
            special = [bases[factor.expr] for factor in replaced if factor.expr in bases]
            if len(special) > 1 or (len(factors) > 1 and any(b.kind == SHAPE for b in special)):
                raise ModelError(
                    f"In {quoted(self.text)}, weibull() must stand alone, and a term can hold only "
                    "one pspline(), piecewise(), re() or other shape. For a Weibull shape that "
                    "depends on x, write weibull(t) + np.log(t):x."
                )
            for own in (f for f in factors if f.expr in syntax.parametric):
                if (own,) not in syntax.terms:
                    raise ModelError(
                        f"In {quoted(self.text)}, a term crossed with {own.expr} stretches its "
                        f"time, and needs it in the same formula: {own.expr} + {own.expr}:x."
                    )
            terms[Term(replaced)] = frozenset(n for f in factors for n in syntax.uses[f.expr])
        formula = formulaic.SimpleFormula(list(terms), _ordering="degree")
        every = [factor for term in terms if term.degree for factor in term.factors]
        # Columns that are only products of numbers need not pay for formulaic at all.
        self._products = [
            [self._columns[f.expr] for f in t.factors if f.expr in self._columns] for t in formula
        ]
        if all(
            f.eval_method.value == "lookup"
            and (f.expr in bases or frame[self._columns[f.expr]].dtype.kind == "f")
            for f in every
        ):
            names = [":".join(f.expr for f in term.factors) for term in formula]
            places = {term: [i] for i, term in enumerate(formula)}
        else:
            self._learn(formula, frame, memory, any(f.eval_method.value == "python" for f in every))
            names, places = self._spec.column_names, self._spec.term_indices
        self.groups = [
            Group(label, written, variables, basis, source, written in syntax.offsets)
            for term, variables in terms.items()
            if term.degree
            for written in [self._written(str(term))]
            for basis in [next((bases[f.expr] for f in term.factors if f.expr in bases), None)]
            for source in places[term]
            for label in [re.sub(r"(?<=\d)\.0(?=\])", "", self._written(names[source]))]
        ]
        if levelled := [g.term for g in self.groups if g.known and g.name != g.term]:
            raise ModelError(f"{levelled[0]} needs numbers, and not levels.")
        if empty := [self._written(str(term)) for term in terms if not places[term]]:
            raise ModelError(
                f"{listed(empty)} in {quoted(self.text)} takes one value only, or repeats another "
                "term, so it has no effect to estimate. Remove it."
            )

    @property
    def plain_variables(self) -> set[str]:
        """The columns that are read other than through a basis."""
        return set(self._columns.values())

    def _written(self, text: str) -> str:
        """Put the user's expressions back in the place of the code that ran."""
        for expr, code in sorted(self._code.items(), key=lambda pair: -len(pair[1])):
            text = text.replace(code, expr)
        return text

    def _learn(self, formula: Any, frame: pd.DataFrame, memory: Memory | None, code: bool) -> None:
        """Have formulaic lay out the columns; ``code`` says whether any factor is an expression."""
        data = self._data(Points(frame))
        spec = formulaic.ModelSpec(formula=formula, output="numpy", na_action="ignore")
        if memory is not None:
            kind = Factor.Kind.CATEGORICAL
            encoders = {name: (kind, {"categories": v}) for name, v in memory.levels.items()}
            spec = spec.update(transform_state=memory.transforms, encoder_state=encoders)
        coded = self._materialise(spec, data, ModelError, strict=memory is None)
        self._spec = coded.model_spec
        if memory is None and code:
            self._check_expressions(data, np.asarray(coded, dtype=float))

    @property
    def memory(self) -> Memory:
        """What it has learned."""
        if self._spec is None:
            return Memory(self._bases, {}, {})
        return Memory(self._bases, dict(self._spec.transform_state), _levels(self._spec))

    def _stand_in(
        self,
        syntax: Syntax,
        factor: Factor,
        advancing: Collection[str],
        basis_of: Callable[[Call], Basis],
    ) -> Factor:
        """Return what formulaic is to see in a factor's place, and note any basis."""
        call = syntax.calls.get(factor.expr)
        if call is None:
            code = syntax.code.get(factor.expr)
            return factor if code is None else Factor(code, eval_method="python")
        of_time = call.function == "gompertz" or BASES[call.function].of_time
        if of_time and call.variable not in advancing:
            raise ModelError(
                f"{call.function}() takes the time column or a clock, and {quoted(call.variable)} "
                "is neither. If it advances with time, add it to the panel's clocks=."
            )
        if call.function == "gompertz":
            if call.arguments or call.keywords:
                raise ModelError(f"gompertz() takes a column and nothing else: {factor.expr}.")
            self._columns[call.variable] = call.variable
            return Factor(call.variable, eval_method="lookup")
        basis = basis_of(call)
        if self._bases.setdefault(basis.name, basis) != basis:
            raise ModelError(f"{quoted(self.text)} has {basis.name} with two settings. Keep one.")
        return Factor(basis.name, eval_method="lookup")

    def _data(self, points: Points) -> pd.DataFrame:
        columns = {name: points.column(column) for name, column in self._columns.items()}
        columns |= dict.fromkeys(self._bases, np.ones(len(points.frame)))
        return pd.DataFrame(columns, index=pd.RangeIndex(len(points.frame)), copy=False)

    def _materialise(
        self, spec: Any, data: pd.DataFrame, error: type[MsmBayesError], strict: bool = True
    ) -> Any:
        try:
            with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic would warn, and code an unseen level as the reference.
                warnings.simplefilter("error" if strict else "ignore", DataMismatchWarning)
                return spec.get_model_matrix(data, context={} if self._verbatim else FUNCTIONS)
        except DataMismatchWarning as cause:
            known = "; ".join(f"{name} has {listed(v)}" for name, v in _levels(spec).items())
            raise error(
                f"The formula {quoted(self.text)} met a level that it does not have: "
                f"{self._written(known) or cause}."
            ) from cause
        except (FormulaicError, ValueError, TypeError) as cause:
            remedy = " Flags are read as 0 and 1: write x == 0 for ~x, and (x == 1) & (y == 1)."
            text = " Text is categorical: use pandas.to_numeric, or an ordered categorical."
            raise error(
                f"The formula {quoted(self.text)} cannot be evaluated: {self._written(str(cause))}"
                + remedy * bool(re.search("invert|bitwise|operand.* for [&|]", str(cause)))
                + text * bool(re.search("dtype category|Categorical", str(cause)))
            ) from cause

    def _check_expressions(self, data: pd.DataFrame, coded: Array) -> None:
        """Refuse terms such as ``I(x - x.mean())``, which would change with the rows at hand."""
        places = self._spec.term_indices.values()
        ends = coded[:, [own[i] for own in places if own for i in (0, -1)]]
        for row in {*ends.argmin(axis=0), *ends.argmax(axis=0)}:
            alone = np.asarray(self._materialise(self._spec, data.iloc[[row]], ModelError), float)
            same = np.isclose(alone[0], coded[row], rtol=1e-7, atol=1e-10, equal_nan=True)
            if not same.all():
                raise ModelError(
                    f"The term {quoted(self._written(self._spec.column_names[same.argmin()]))} "
                    "depends on other rows than its own, so predictions would be wrong. Use "
                    "center() or scale(), write the constant as a number, or add a column to the "
                    "data."
                )

    def coded(self, points: Points) -> Array:
        """Return formulaic's columns, which a group's basis multiplies."""
        if self._spec is None:
            matrix = np.ones((len(points.frame), len(self._products)), order="F")
            for column, names in zip(matrix.T, self._products, strict=True):
                for name in names:
                    column *= np.asarray(points.column(name))
            return matrix
        matrix = self._materialise(self._spec, self._data(points), PredictionError)
        return np.asarray(matrix, dtype=float)


def _levels(spec: Any) -> dict[str, list[Any]]:
    states = {name: state for name, (_, state) in spec.encoder_state.items()}
    return {name: list(s["categories"]) for name, s in states.items() if "categories" in s}


def _learn_basis(
    call: Call, frame: pd.DataFrame, ranges: Mapping[str, Array] | None, events: Events | None
) -> Basis:
    if call.function == "re":
        return GroupEffect(call.variable, call.arguments)
    kind, margins = BASES[call.function], []
    each = margin_settings(call.name, call.keywords) if call.second else [call.keywords]
    for (name, transform), keywords in zip(call.margins, each, strict=True):
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            raise ModelError(f"{call.function}() needs numbers, but {quoted(name)} has levels.")
        values = frame[name].to_numpy() if ranges is None else ranges[name]
        hidden: dict[str, Any] = {}
        if call.function == "pspline":
            seen = events(name) if events and call.follows_moves else None
            hidden = {"_transform": transform, "_events": seen}
        try:
            margins.append(kind.learn(name, values, *call.arguments, **keywords, **hidden))
        except TypeError as error:
            raise ModelError(
                f"{call.name} takes only these settings: {', '.join(kind.settings()) or 'none'}."
            ) from error
    if not call.second:
        return (REVISED.get() or {}).get(margins[0], margins[0])
    return Surface.of(margins, [frame[name].to_numpy() for name, _ in call.margins])
