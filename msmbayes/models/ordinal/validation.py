"""Checking that a step suits the data."""

import numpy as np

from msmbayes._limits import MAX_STEPS
from msmbayes._messages import counted, joined
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import CONTINUOUS
from msmbayes.errors import DataError, ModelError
from msmbayes.models.ordinal.steps import Steps
from msmbayes.specs.intervals import Intervals
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import count_steps


def _too_quick(data: Intervals, graph: Graph, step: float) -> Array:
    """Mark the rows that cannot be reached in the steps that their intervals hold."""
    rows, one = data.rows, graph.distances == 1
    distances = Graph(graph.states, graph.edges[~data.barred[graph.edges[:, 1]]]).distances
    free = count_steps(np.roll(rows.waits, 1), step) - rows.dated
    free = np.where(rows.scheme == CONTINUOUS, 0, np.minimum(free, len(one)))
    possible, stuck = data.possible.copy(), np.zeros(len(rows), dtype=bool)
    pending = rows.starts + 1
    while len(pending):  # what a censored row is narrowed to bears on the row after it
        reached = np.zeros((len(pending), len(one)), dtype=bool)
        for count in np.unique(free[pending]):
            own = free[pending] == count
            reached[own] = possible[pending[own] - 1] @ (distances <= count)
        reached = np.where(rows.dated[pending, None], reached @ one, reached) & possible[pending]
        stuck[pending] |= ~reached.any(axis=1)
        narrowed = reached.any(axis=1) & (reached != possible[pending]).any(axis=1)
        possible[pending[narrowed]] = reached[narrowed]
        pending = pending[narrowed & ~rows.last[pending]] + 1
    return stuck


def require_enough_steps(panel: PanelData, data: Intervals, graph: Graph, steps: Steps) -> None:
    """Refuse a step so long that an observed move has probability zero, or one far too short."""
    rows, step = data.rows, steps.step
    longest = rows.lengths.max()
    if longest > MAX_STEPS * step:
        raise ModelError(
            f"step={step:g} would cut the longest interval, {longest:g}, into more than "
            f"{MAX_STEPS:,} steps. Use a longer step."
        )
    steps.require_affordable(rows.lengths)
    stuck = np.flatnonzero(_too_quick(data, graph, step))
    if not len(stuck):
        return
    # With a step for each state in every interval any history is possible, so this ends.
    tens = 10.0 ** np.arange(np.floor(np.log10(step)), -300, -1)
    ladder = (float(f"{digit * ten:.3g}") for ten in tens for digit in range(9, 0, -1))
    shorter = next(s for s in ladder if s < step and not _too_quick(data, graph, s).any())
    labels, lengths = panel.codes.labels, rows.time[stuck] - rows.time[stuck - 1]
    moves = [
        f"{labels[rows.code[row - 1]]}->{labels[rows.code[row]]} in {length:.4g} "
        f"({counted(int(count), 'step')})"
        for row, length, count in zip(stuck, lengths, count_steps(lengths, step), strict=True)
    ]
    raise DataError(
        f"At step={step:g}, {counted(len(stuck), 'observed move')} would need more steps than "
        f"the interval holds, which has probability zero: {joined(moves, 20)}; of "
        f"{panel.where(rows.position[np.union1d(stuck - 1, stuck)])}. step={shorter:g} would "
        "work; or allow the direct moves."
    )
