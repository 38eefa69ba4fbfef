"""What a model must supply for predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph

RULES = ("midpoint", "simpson", "step")
PROBABILITY, TIME, ENTRIES, ENTRY_TIMES = "probability", "time", "entries", "entry times"
#: Only where hazards read the duration: the flow at the end, along transitions in place of states.
OUTFLOW = "outflow"
#: The name, in formulas, of the time since the current state was entered.
DURATION = "duration"
#: A column of cases that says whose history each has.
PERSON = "(person)"
#: Under ``scale=``, a clock of cases that reads zero at their start.
ELAPSED = "(elapsed)"
#: In discrete time, a time this close to a cut or a change, in steps, is on it.
ROUNDING = 1e-7
#: Anything smaller comes only from a move that cannot be made.
NOTHING = 1e-100


@dataclass(frozen=True)
class Cases:
    """People at their starting times. Every other time is counted from a case's start.

    ``periods[0]`` has a row for each case; ``periods[i]`` holds from the time ``changes[i - 1]``.
    """

    periods: list[pd.DataFrame]
    changes: Array
    slack: Array | None = None  # how many times the usual error each may have, if it counts little

    def __len__(self) -> int:
        return len(self.periods[0])

    def take(self, which: Array) -> "Cases":
        """Select, or repeat, cases."""
        slack = None if self.slack is None else self.slack[which]
        return Cases([frame.take(which) for frame in self.periods], self.changes, slack)

    def assign(self, **columns: Any) -> "Cases":
        """Set columns in every period."""
        return replace(self, periods=[frame.assign(**columns) for frame in self.periods])

    def moved(self, clocks: Sequence[str], by: Array) -> "Cases":
        """Start later, or earlier, with whichever of these clocks the cases have."""
        first = self.periods[0]
        return self.assign(
            **{name: first[name].to_numpy() + by for name in clocks if name in first}
        )

    def rows(self, case: Array, times: Array) -> tuple[pd.DataFrame, Array]:
        """Return all the periods as one frame, and its row for each case at each time."""
        frame = pd.concat(self.periods) if len(self.changes) else self.periods[0]
        return frame, case + len(self) * np.searchsorted(self.changes, times, side="right")


@dataclass(frozen=True)
class Query:
    """What to measure for each of ``states``, from each of ``origins``.

    The measure is the probability of being there, the time spent there, the number of entries, or
    the sum of the times of those entries.
    """

    measure: str
    origins: tuple[int, ...]
    states: tuple[int, ...]
    stop_at: int | None = None  # a state that is treated as absorbing
    apart: bool = False  # whether each state's result must be accurate, however small
    one_move: bool = False  # whether a path ends at its first move
    discount: float = 0.0
    step: float | None = None
    rule: str = "midpoint"
    patience: int = 0  # more doublings of the horizon, for those whose hazards are unusually low


class Spells(NamedTuple):
    """Stretches of follow-up to simulate, in order within each subject."""

    frame: pd.DataFrame  # the covariates at the start of each
    subject: Array
    lengths: Array
    first: Array  # each subject's state at the start of them all


class Paths(NamedTuple):
    """Simulated moves, in order within each subject."""

    subject: Array
    time: Array
    state: Array


def clocks_of(process: "Process") -> list[str]:
    """List the time column and the clocks that the formulas use; the duration is none of them."""
    return [n for n in process.design.advancing if not (process.reads_duration and n == DURATION)]


def remembering(process: "Process") -> Array:
    """Mark the transitions whose hazards depend on the time spent in the state that they leave."""
    wiring = process.design.links
    timed = np.isin(wiring[:, 1], process.design.columns_using(DURATION))
    return np.isin(np.arange(len(process.graph.edges)), wiring[timed, 0]) & bool(
        process.reads_duration
    )


class Process(Protocol):
    """A model without its data."""

    graph: Graph
    design: Design
    time: str

    @property
    def step(self) -> float | None:
        """The length of a step, if time is discrete."""

    @property
    def reads_duration(self) -> bool | None:
        """Whether hazards depend on the time in a state; None if the model has no such notion."""

    def hazards(self, coefficients: Array, cases: Cases, times: Array) -> Array:
        """Return hazards as (draw, case, time, transition), at ``times`` (case, time)."""

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        """Measure up to ``ends`` (case, end), or for ever, where a result that never settles is ∞.

        Returns an array of (draw, case, end, origin, state), and whether it met its tolerance.
        """

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        """Simulate subjects through their spells."""
