"""What each parameter of the hazards is, in a reader's words."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from msmbayes.data.spelling import as_text
from msmbayes.terms.design import Design
from msmbayes.terms.formula import Memory
from msmbayes.terms.syntax import Syntax


class Factor(NamedTuple):
    """One factor of a column."""

    name: str  # its variable if that says it all, and otherwise its expression
    level: str | None  # of a categorical, or a period
    levels: tuple[str, ...] = ()  # all of them, if each is set against a reference

    def text(self, labels: Mapping[str, str], per: Mapping[str, float]) -> str:
        """Write it, with the user's labels and unit."""
        name = labels.get(self.name, self.name)
        if self.level is not None:
            return labels.get(f"{self.name}: {self.level}", f"{name}: {self.level}")
        return f"{name}, per {per[self.name]:g}" if self.name in per else name


@dataclass(frozen=True)
class Column:
    """A parameter's column of the design."""

    key: str
    label: str
    factors: tuple[Factor, ...]
    moves: tuple[int, ...]  # the transitions that it serves

    def text(self, labels: Mapping[str, str], per: Mapping[str, float]) -> str:
        """Write it for a table."""
        return " × ".join(factor.text(labels, per) for factor in self.factors)

    def term(self, labels: Mapping[str, str]) -> str:
        """Name the term that it is part of."""
        return " × ".join(labels.get(factor.name, factor.name) for factor in self.factors)


def columns_of(design: Design) -> dict[str, Column]:
    """Describe each of a design's parameters, by its name."""
    table, memories, found = design.parameters, design.learned.formulas, {}
    for i, (name, label) in enumerate(zip(table.names, table.terms, strict=True)):
        key = name.removesuffix(f": {label}")
        readings = (
            _read(label, term, own.syntax, memories[own.identity])
            for own in design.assignments
            if own.key == key and own.background is None
            for term in sorted(own.syntax.terms, key=len, reverse=True)  # a level can hold anything
        )
        factors = next(filter(None, readings), (Factor(label, None),))
        moves = design.wiring[design.wiring[:, 2] == i, 0]
        found[name] = Column(key, label, factors, tuple(moves.tolist()))
    return found


def _read(
    label: str, term: tuple[Any, ...], syntax: Syntax, memory: Memory
) -> tuple[Factor, ...] | None:
    """Split a label into its factors, if it belongs to this term."""
    stems = [_stem(factor.expr, syntax) for factor in term]
    pattern = ":".join(re.escape(stem) + r"(\[.*[\])])?" for stem in stems)
    if not (match := re.fullmatch(pattern, label, re.DOTALL)):
        return None
    found = []
    for factor, stem, suffix in zip(term, stems, match.groups(""), strict=True):
        expr, uses = factor.expr, syntax.uses[factor.expr]
        own = tuple(map(as_text, memory.levels.get(syntax.code.get(expr, expr), ())))
        level = as_text(
            suffix[1:-1].removeprefix("T.") if suffix[1:-1] not in own else suffix[1:-1]
        )
        if expr in syntax.calls and syntax.calls[expr].function == "piecewise":
            cuts = memory.bases[stem].steps
            periods, low = _periods(cuts), float(suffix[1:].partition(",")[0])
            found.append(Factor(uses[0], periods[1 + int(np.searchsorted(cuts, low))], periods))
        elif level in own and not re.search(
            r"contr\.(?!treatment|SAS)|Sum|Helmert|Diff|Poly", expr
        ):
            coded = len(uses) == 1 and re.match(r"C\(\s*(`[^`]*`|\w+)\s*[,)]", expr)
            found.append(Factor(uses[0] if coded else expr, level, own))
        else:
            found.append(Factor(stem, suffix[1:-1] if suffix else None))
    return tuple(found)


def _stem(expr: str, syntax: Syntax) -> str:
    """Return how a factor's labels begin."""
    if (call := syntax.calls.get(expr)) is None:
        return expr
    return call.variable if call.function == "gompertz" else call.name


def _periods(cuts: Any) -> tuple[str, ...]:
    ends = [as_text(cut) for cut in cuts]
    inner = (f"{low} to under {high}" for low, high in pairwise(ends))
    return f"under {ends[0]}", *inner, f"{ends[-1]} and over"
