"""The continuous-time Markov model, without its rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msmbayes._types import Record
from msmbayes.data.panel_data import PanelData
from msmbayes.errors import DataError
from msmbayes.kernels.piece import METHODS
from msmbayes.models.markov.histories import HistoryLikelihood
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.markov.packing import Structure
from msmbayes.models.markov.process import MarkovProcess
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import Spec
from msmbayes.terms.design import Design
from msmbayes.terms.grid import Grid


@dataclass(frozen=True, eq=False)
class MarkovSpec(Spec):
    """Adds the grid, and how matrix exponentials are computed."""

    grid: Grid
    kernel: str

    kind, title = "markov", "Markov model"

    @cached_property
    def process(self) -> MarkovProcess:
        """What predicts and simulates."""
        return MarkovProcess(self.graph, self.design, self.time)

    def _likelihood(self, data: Intervals, level: int) -> MarkovLikelihood:
        grid, method = replace(self.grid, level=level), METHODS[self.kernel]
        alone = self.integrates_alone and grid.kind == "auto" and data.fully_observed
        kind = HistoryLikelihood if alone else MarkovLikelihood
        return kind(data, Structure(self.graph, grid, self.observation, method))

    def check(self, panel: PanelData, data: Intervals) -> None:
        """Refuse times outside an imposed grid."""
        points, times = self.grid.points, data.rows.time
        if points is not None and not points[0] <= times.min() <= times.max() <= points[-1]:
            raise DataError(
                f"The new panel has times outside the imposed grid, which runs from {points[0]:g} "
                f"to {points[-1]:g}. Fit on a grid that covers both panels."
            )

    def covering(self, panel: PanelData) -> Self:
        """Repeat an imposed grid's last cell, since simulated subjects can outlive it."""
        if (points := self.grid.points) is None:
            return self
        end, width = np.nanmax(panel.numbers(panel.time)), points[-1] - points[-2]
        more = points[-1] + width * np.arange(1, np.ceil((end - points[-1]) / width) + 1)
        return replace(self, grid=replace(self.grid, points=np.append(points, more)))

    def record(self) -> Record:
        """Return the settings, for a saved fit."""
        grid = {"kind": self.grid.kind, "share": self.grid.share, "points": self.grid.points}
        return {"kernel": self.kernel, "grid": grid}

    @staticmethod
    def restore(record: Record, design: Design, time: str) -> Record:
        """Undo `record`."""
        if record["kernel"] not in METHODS:
            raise ValueError("it names no kernel")
        grid = Grid(design, time, *(record["grid"][key] for key in ("kind", "share", "points")))
        return {"grid": grid, "kernel": record["kernel"]}
