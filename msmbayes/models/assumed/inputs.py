"""Reading published rates, ratios and shapes as terms of the log hazards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.prediction.protocol import DURATION
from msmbayes.prediction.scaling import read_by_transition
from msmbayes.prediction.uncertain import Amount, estimate_of, read_amount
from msmbayes.prediction.value import read_steps
from msmbayes.terms.graph import Graph


class Term(NamedTuple):
    """A column of some log hazards, whose coefficient is a function of one input."""

    name: str
    edges: list[int]
    column: Callable[[pd.DataFrame], Any]
    amount: Amount
    kind: str = "ratio"
    link: Callable[[Array], Array] = np.log


@dataclass
class Inputs:
    """All the terms, with the formulas and the variables that can express them."""

    graph: Graph
    time: str
    clocks: Sequence[str]
    at: dict[str, float]
    terms: list[Term] = field(default_factory=list)
    formulas: dict[int, list[str]] = field(default_factory=dict)  # by transition
    cuts: dict[str, set[float]] = field(default_factory=dict)  # by clock
    levels: dict[str, list[Any] | None] = field(default_factory=dict)  # by covariate
    earliest: float = -np.inf  # the time from which every rate is known
    slope: float = 0.0  # the steepest, in time

    def _write(self, edges: list[int], term: str) -> None:
        for edge in edges:
            self.formulas.setdefault(edge, []).append(term)

    def read_rates(self, given: Any) -> None:
        """Add each transition's rate, or its steps."""
        keys = read_by_transition(given, self.graph, "rates")
        _require_once([edge for _, edges, _ in keys for edge in edges], self.graph, "rates")
        for key, edges, value in keys:
            rate = read_steps(value, f"The rate of {key}")
            clock, begins = DURATION if rate.by == DURATION else self.time, list(rate.steps)
            if rate.by == "elapsed" and begins[1:]:
                raise ModelError("A rate goes by 'time' or by 'duration', and not by 'elapsed'.")
            if rate.by == "time":
                self.earliest = max(self.earliest, begins[0])
            if begins[1:]:
                self.cuts.setdefault(clock, set()).update(begins[1:])
                self._write(edges, f"piecewise(`{clock}`, cuts={begins[1:]})")
            for j, amount in enumerate(rate.steps.values()):
                name = f"{key}: rate" + f" from {clock} {begins[j]:g}" * bool(begins[1:])
                self.terms.append(Term(name, edges, _period(clock, begins[1:], j), amount, "rate"))

    def read_shapes(self, given: Any) -> None:
        """Add Weibull shapes in the time spent in the state."""
        keys = read_by_transition(given, self.graph, "shapes")
        _require_once([edge for _, edges, _ in keys for edge in edges], self.graph, "shapes")
        for key, edges, value in keys:
            name, shape = f"{key}: shape", read_amount(value, f"The shape of {key}")
            self._write(edges, f"weibull({DURATION})")
            self.terms.append(Term(name, edges, lambda rows: 1.0, shape, "shape"))
            self.terms.append(
                Term(name, edges, lambda rows: np.log(rows[DURATION]), shape, "shape", _less)
            )

    def read_ratios(self, given: Any) -> None:
        """Add hazard ratios: for a unit of a number, or for each level."""
        for key, edges, ratios in read_by_transition(given, self.graph, "ratios"):
            if not isinstance(ratios, Mapping) or not all(
                isinstance(name, str) and name and "`" not in name for name in ratios
            ):
                raise ModelError(
                    f"ratios must give {key!r} each covariate's ratio, as in {{'smoker': 1.8}}. "
                    "For a treatment, use scale= in the predictions."
                )
            for name, ratio in ratios.items():
                self._write(edges, f"`{name}`")
                self._read_ratio(f"{key}: {name}", edges, name, ratio)
        timed = self.time, *self.clocks
        if idle := [
            name for name in self.at if name not in timed and self.levels.get(name, 0) is not None
        ]:
            raise ModelError(f"at names {listed(idle)}, which has no ratio for a unit of it.")

    def _read_ratio(self, label: str, edges: list[int], name: str, ratio: Any) -> None:
        levels = list(ratio) if isinstance(ratio, Mapping) else None
        known, moving = (
            self.levels.setdefault(name, levels),
            name in (self.time, *self.clocks, DURATION),
        )
        if {*(known or ())} != {*(levels or ())} or (
            levels is not None and (moving or not levels[1:])
        ):
            raise ModelError(
                f"Give {quoted(name)} one ratio for a unit of it, or else a ratio for each of its "
                "levels, with 1 for the reference; and do the same under every key."
            )
        if levels is not None:
            for level in levels:
                amount = read_amount(ratio[level], f"The ratio of {label}")
                self.terms.append(Term(f"{label} {level}", edges, _level(name, level), amount))
            return
        amount, centre = read_amount(ratio, f"The ratio of {label}"), self.at.get(name, 0.0)
        if moving and name != DURATION and name not in self.at:
            raise ModelError(
                f"A ratio for {quoted(name)} needs the value at which the rates hold, as in "
                f"at={{{name!r}: 65}}."
            )
        if moving and (size := estimate_of(amount)) > 0:
            self.slope = max(self.slope, abs(np.log(size)))
        self.terms.append(Term(label, edges, lambda rows: rows[name] - centre, amount))


def _less(shape: Array) -> Array:
    return shape - 1


def _period(clock: str, cuts: list[float], j: int) -> Callable[[pd.DataFrame], Any]:
    return lambda rows: np.searchsorted(cuts, rows[clock], side="right") == j


def _level(name: str, level: Any) -> Callable[[pd.DataFrame], Any]:
    return lambda rows: rows[name] == level


def _require_once(edges: list[int], graph: Graph, keyword: str) -> None:
    if again := [graph.names[edge] for edge in set(edges) if edges.count(edge) > 1]:
        raise ModelError(f"{keyword} names {listed(again)} twice. Give each transition one.")


def read_at(at: Any) -> dict[str, float]:
    """Check the values at which the rates hold."""
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not all(map(is_number, at.values())):
        raise ModelError("at must map names to numbers, as in {'age': 65}.")
    return dict(at)
