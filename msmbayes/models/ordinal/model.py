"""The ordinal discrete-time Markov model, from its moves and formulas."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.errors import DataWarning, ModelError, _warn
from msmbayes.models.base import Model
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.ordinal.process import OrdinalProcess
from msmbayes.models.ordinal.screening import screen
from msmbayes.models.ordinal.slopes import read_slopes
from msmbayes.models.ordinal.steps import Steps, StepStructure
from msmbayes.models.ordinal.thresholds import OrdinalParameters
from msmbayes.models.ordinal.validation import require_enough_steps
from msmbayes.models.outline import Outline
from msmbayes.specs.hazards import require_panel
from msmbayes.specs.intervals import Intervals, build_intervals
from msmbayes.specs.observation import Observation, read_observation
from msmbayes.terms.design import Assignment
from msmbayes.terms.graph import Graph, parse_key
from msmbayes.terms.grid import describe_rounding


class OrdinalModel(Model):
    """A discrete-time Markov chain on ordered states, each of whose rows has proportional odds.

    logit P(next ≤ j | now i) = θᵢⱼ − βᵢᵀz, where j runs over the states that i can be in after one
    step, but for the last. A positive slope favours higher states.

    Parameters
    ----------
    panel : Panel
        Its states need an order: that of numbers, of an ordered categorical, or of ``states=``.
    moves : str
        The moves that one step can make, as a key: ``"1->2, 2->1, 2->3"``. Staying is always
        possible.
    step : float
        The length of a step. An interval has max(1, round(length / step)) of them.
    slopes, common_slopes : str, optional
        Formulas, such as ``"age + sex"``, whose terms get a slope for each living state, and one
        slope for all.
    intercepts : {"free", "reduced"}
        Whether thresholds are free, or follow θᵢⱼ = θᵢ αᵢ^(i−j), with θᵢ > 0 and 0 < αᵢ < 1.
    grid : {"auto", "visits"}
        Whether the time column and the clocks advance at every step, or keep their values from
        one visit to the next while fitting. Predictions always advance them.
    misclassification, entry : optional
        As for `MarkovModel`.

    Attributes
    ----------
    panel : Panel

    Raises
    ------
    ModelError
        If the states have no order, or a move or a formula is not valid.
    DataError
        If an observed move is not allowed, or needs more steps than its interval holds.
    """

    _TITLE = "Ordinal model"

    def __init__(
        self,
        panel: Panel,
        moves: Any,
        *,
        step: float,
        slopes: str | None = None,
        common_slopes: str | None = None,
        intercepts: str = "free",
        grid: str = "auto",
        misclassification: Any = None,
        entry: str | Mapping[Any, float] | None = None,
    ) -> None:
        require_panel(panel)
        require_choice("intercepts", intercepts, ["free", "reduced"])
        require_choice("grid", grid, ["auto", "visits"])
        if not is_number(step) or step <= 0:
            raise ModelError(
                f"step must be a positive length of time, in the unit of {quoted(panel.time)}; not "
                f"{quoted(step)}."
            )
        if not panel._codes.ordered:
            raise ModelError(
                f"An ordinal model needs the order of the states {listed(panel.states)}. List "
                "them from lowest to highest in the panel's states=."
            )
        graph = Graph.from_moves(parse_key(moves), panel._codes)
        assignments = read_slopes(panel, graph, slopes, common_slopes)
        names = [name for assignment in assignments for name in assignment.syntax.variables]
        needs, errors, entering = read_observation(panel, graph, names, misclassification, entry)
        data = build_intervals(panel, graph, needs)
        design = data.design(graph.names, assignments)
        observation = Observation.build(data, graph, errors, entering, len(design.parameters.names))
        steps = Steps.of(design, panel.time, float(step), grid == "visits")
        structure = StepStructure(graph, steps, observation)
        rounding = describe_rounding(data.rows.lengths, float(step))
        outline = replace(Outline.of(panel, needs, data), warnings=data.warnings + rounding)
        self._assemble(outline, structure, intercepts == "reduced")
        self._attach(panel, data)
        for message in rounding:
            _warn(message, DataWarning)

    def _assemble(self, outline: Outline, structure: StepStructure, reduced: bool) -> None:
        """Become the model that these describe, so far without rows."""
        self._structure, self._reduced, graph, steps = (
            structure,
            reduced,
            structure.graph,
            structure.grid,
        )
        self._table = OrdinalParameters.of(steps.design.parameters, graph, reduced)
        process = OrdinalProcess(graph, steps.design, steps.time, steps.step)
        super().__init__(outline, process, structure.observation, self._table)

    def _likelihood_of(self, data: Intervals, level: int = 0) -> MarkovLikelihood:
        return MarkovLikelihood(data, self._structure)

    def _intercepts(self, data: Intervals) -> list[Array]:
        log_step = np.log(self._structure.grid.step)
        return [
            self._table.intercepts(np.minimum(rates + log_step, 0))
            for rates in super()._intercepts(data)
        ]

    def _attach(self, panel: Panel, data: Intervals) -> None:
        require_enough_steps(panel, data, self._structure)
        super()._attach(panel, data)

    def _intervals_of(self, panel: Panel) -> Intervals:
        data = super()._intervals_of(panel)
        require_enough_steps(panel, data, self._structure)
        return data

    def _extended(self, data: Intervals, more: list[Assignment]) -> "OrdinalModel":
        """Return the model with more terms, on these rows of its panel."""
        graph, steps = self._structure.graph, self._structure.grid
        design = data.design(graph.names, steps.design.assignments + more)
        structure = StepStructure(
            graph,
            Steps.of(design, steps.time, steps.step, steps.held),
            self._observation.rebuilt(data, graph, len(design.parameters.names)),
        )
        other = copy.copy(self)
        other._assemble(self._outline, structure, self._reduced)
        other._attach(self.panel, data)
        return other

    def screen(self, candidates: Sequence[str] | str, *, progressbar: bool = True) -> pd.DataFrame:
        """Test each candidate alone, with a slope for each state and with a common slope.

        This is table 1 of Marshall and Guo. Each candidate is added to the model's own terms, and
        every fit uses the rows that are complete for all the candidates.

        Parameters
        ----------
        candidates : list of str
            Formulas, such as ``["age", "sex", "np.log(dose)"]``.
        progressbar : bool

        Returns
        -------
        pandas.DataFrame
            A row for the model itself, ``"(none)"``, then one for each candidate. The column
            groups ``per_state`` and ``common`` have ``minus2loglik``, and ``lr``, ``df`` and
            ``p_value`` against the model itself. ``per_state_vs_common`` tests the one against
            the other.

        Warns
        -----
        FitWarning
            For a fit that did not converge or lies on a boundary, which gets no test, or that has
            weak parameters.
        """
        return screen(self, candidates, progressbar)
