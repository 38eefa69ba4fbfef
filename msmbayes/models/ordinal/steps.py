"""Cutting intervals into whole steps, and laying them out for the kernel."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.kernels.likelihood import discrete_forward_backward
from msmbayes.models.markov.packing import Structure
from msmbayes.prediction.protocol import ROUNDING
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Grid, Pieces, count_steps, ranks


def cells_of(graph: Graph) -> Array:
    """List the entries of the one-step matrix that are not structural zeros, in order."""
    return np.argwhere(graph.distances <= 1)


def slope_wiring(graph: Graph, design: Design) -> Array:
    """Return rows of (state, column, coefficient), from those of each state's first move."""
    move, column, coefficient = design.links.T
    source = graph.edges[move, 0]
    own = (column > 0) & (move == np.searchsorted(graph.edges[:, 0], source))
    return np.column_stack([source, column, coefficient])[own]


@dataclass(frozen=True)
class Steps(Grid):
    """Pieces whose lengths count steps: one for each step if ``kind`` is "steps", else one in all.

    ``kind`` is "visits" if terms in time are held through an interval, and "exact" if there are
    none.
    """

    step: float = 1.0
    held: bool = False  # whether terms in time, if there are any, are held

    @classmethod
    def of(cls, design: Design, time: str, step: float, held: bool) -> "Steps":
        """Choose the kind that suits a design."""
        kind = ("visits" if held else "steps") if design.timed else "exact"
        return cls(design, time, kind, step=step, held=held)

    def refined(self) -> "Steps | None":
        """Return the grid on which time advances at every step, unless this is as good."""
        return Steps.of(self.design, self.time, self.step, False) if self.kind == "visits" else None

    @property
    def signature(self) -> Hashable:
        """What sets this approximation apart; None if there is nothing to approximate."""
        return None if self.kind == "exact" else ("visits" if self.held else "auto", 0.0)

    def extent(self, lengths: Array) -> Array:
        """Return all that matters of intervals' lengths: their steps."""
        return count_steps(lengths, self.step)

    def size(self, lengths: Array) -> Array:
        """Say how many pieces intervals of these lengths will have."""
        return count_steps(lengths, self.step) if self.kind == "steps" else np.ones(len(lengths))

    def pieces(self, frame: pd.DataFrame, lengths: Array) -> Pieces:
        """Cut the interval that each row of the frame starts."""
        row, rank = ranks(self.size(lengths).astype(np.int64))
        counts = np.ones(len(row)) if self.kind == "steps" else count_steps(lengths, self.step)
        return Pieces(row, counts, rank * self.step, (rank + ROUNDING) * self.step, False)

    def __str__(self) -> str:
        return f"steps of {self.step:.4g}" + ", time held at each visit" * (self.kind == "visits")


@dataclass(frozen=True)
class StepStructure(Structure):
    """What the discrete-time kernel needs of a model."""

    grid: Steps
    method: int = 0

    kernel = staticmethod(discrete_forward_backward)

    @property
    def edges(self) -> Array:
        """The cells of the one-step matrix."""
        return cells_of(self.graph)

    @property
    def wiring(self) -> Array:
        """The links from the design's columns to each state's log odds ratio."""
        return slope_wiring(self.graph, self.grid.design)

    def before_jumps(self, lengths: Array, last: Array) -> Array:
        """Give a dated move the last step of its interval (Marshall and Guo, equation 7)."""
        return lengths - np.bincount(last, minlength=len(lengths))
