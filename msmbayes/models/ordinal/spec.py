"""The ordinal model, without its rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msmbayes._types import Array, Record
from msmbayes.data.panel_data import PanelData
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.ordinal.process import OrdinalProcess
from msmbayes.models.ordinal.steps import Steps, StepStructure
from msmbayes.models.ordinal.thresholds import OrdinalParameters
from msmbayes.models.ordinal.validation import require_enough_steps
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.moves import SeenMoves
from msmbayes.specs.spec import Spec
from msmbayes.terms.design import Assignment, Design


@dataclass(frozen=True, eq=False)
class OrdinalSpec(Spec):
    """Adds the step, and the form of the thresholds."""

    step: float
    held: bool  # whether terms in time keep their values from one visit to the next
    reduced: bool

    kind, title = "ordinal", "Ordinal model"

    @cached_property
    def process(self) -> OrdinalProcess:
        """What predicts and simulates."""
        return OrdinalProcess(self.graph, self.design, self.time, self.step)

    @cached_property
    def _own_parameters(self) -> OrdinalParameters:
        return OrdinalParameters.of(self.design.parameters, self.graph, self.reduced)

    @property
    def _steps(self) -> Steps:
        return Steps.of(self.design, self.time, self.step, self.held)

    def _likelihood(self, data: Intervals, level: int) -> MarkovLikelihood:
        return MarkovLikelihood(data, StepStructure(self.graph, self._steps, self.observation))

    def intercepts(self, data: Intervals) -> list[Array]:
        """Turn crude rates into the odds of a move in one step."""
        odds = [np.minimum(rates + np.log(self.step), 0) for rates in super().intercepts(data)]
        return list(map(self._own_parameters.intercepts, odds))

    def check(self, panel: PanelData, data: Intervals) -> None:
        """Refuse a step that does not suit these rows."""
        require_enough_steps(panel, data, self.graph, self._steps)

    def extended(self, data: Intervals, more: list[Assignment]) -> Self:
        """Return the spec with more terms, all learned afresh from these rows."""
        moves = SeenMoves(data, self.graph)
        design = data.design(self.graph.names, self.design.assignments + more, moves)
        observation = self.observation.rebuilt(data, self.graph, len(design.parameters.names))
        return replace(self, design=design, observation=observation)

    def record(self) -> Record:
        """Return the settings, for a saved fit."""
        return {"reduced": self.reduced, "step": self.step, "held": self.held}

    @staticmethod
    def restore(record: Record, design: Design, time: str) -> Record:
        """Undo `record`."""
        return {"step": record["step"], "held": record["held"], "reduced": record["reduced"]}
