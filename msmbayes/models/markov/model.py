"""The continuous-time Markov model, from its keys and formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from msmbayes._messages import require_choice
from msmbayes.data.panel import Panel
from msmbayes.errors import DataError
from msmbayes.kernels.piece import METHODS
from msmbayes.models.base import Model
from msmbayes.models.markov.likelihood import MarkovLikelihood
from msmbayes.models.markov.packing import Structure
from msmbayes.models.markov.process import MarkovProcess
from msmbayes.models.outline import Outline
from msmbayes.specs.hazards import read_hazards
from msmbayes.specs.intervals import Intervals, build_intervals
from msmbayes.specs.observation import Observation, read_observation
from msmbayes.terms.grid import Grid


class MarkovModel(Model):
    """A continuous-time Markov model whose log hazards are linear in time terms and covariates.

    Parameters
    ----------
    panel : Panel
    hazards : mapping
        From keys such as ``"well->ill"`` or ``"1->3, 2->3"`` to formulas for the log hazard, such
        as ``"pspline(age) + sex"``. Each transition gets its own intercept and coefficients. One
        may stand in several keys, and its terms add up. Besides formulaic's terms there are
        ``gompertz(t)``, ``weibull(t, origin=0)``, ``piecewise(t, cuts=[...])`` and
        ``pspline(x, k=10, degree=3, order=2)``.
    shared : mapping, optional
        The same, but the transitions of a key get one set of coefficients together.
    grid : "auto", "visits", float or list of float
        How hazards that change with time are approximated: finely enough that the fit is the
        smooth model's; held from one visit to the next; or held in cells of this width, from the
        first time in the data, or between these points.
    evaluate : {"midpoint", "left"}, optional
        Where a cell's hazards are evaluated. By default at the midpoint of an imposed cell, and at
        the left end under ``"visits"``.
    kernel : {"auto", "eigen", "series"}
        How matrix exponentials are computed. All three give the same answers.
    misclassification : str or mapping, optional
        The errors that a visit can make, as a key of true->observed states: ``"1->2, 2->1"``. A
        mapping gives each key a formula for the log odds of the error, or its fixed probability.
    entry : str or mapping, optional
        Where first rows leave the true state uncertain, its distribution: a formula for a
        multinomial regression (by default ``"1"``), or the probability of each state.

    Attributes
    ----------
    panel : Panel

    Raises
    ------
    ModelError
        If a key or a formula is not valid, or terms are collinear.
    DataError
        If the data hold histories that the model does not allow.

    Warns
    -----
    DataWarning
        If rows are left out for missing values, or a covariate looks like an undeclared clock.
    """

    _TITLE = "Markov model"

    def __init__(
        self,
        panel: Panel,
        hazards: Mapping[Any, str],
        *,
        shared: Mapping[Any, str] | None = None,
        grid: str | float | Sequence[float] = "auto",
        evaluate: str | None = None,
        kernel: str = "auto",
        misclassification: Any = None,
        entry: str | Mapping[Any, float] | None = None,
    ) -> None:
        require_choice("kernel", kernel, METHODS)
        graph, assignments, names = read_hazards(panel, hazards, shared)
        needs, errors, entering = read_observation(panel, graph, names, misclassification, entry)
        data = build_intervals(panel, graph, needs)
        design = data.design(graph.names, assignments)
        chosen = Grid.choose(design, panel.time, grid, evaluate)
        chosen.require_affordable(data.rows.lengths)
        observation = Observation.build(data, graph, errors, entering, len(design.parameters.names))
        self._assemble(
            Outline.of(panel, needs, data), Structure(graph, chosen, observation, METHODS[kernel])
        )
        self._attach(panel, data)

    def _assemble(self, outline: Outline, structure: Structure) -> None:
        """Become the model that these describe, so far without rows."""
        self._structure, design = structure, structure.grid.design
        process = MarkovProcess(structure.graph, design, structure.grid.time)
        super().__init__(outline, process, structure.observation, design.parameters)

    def _likelihood_of(self, data: Intervals, level: int = 0) -> MarkovLikelihood:
        grid = replace(self._structure.grid, level=level)
        return MarkovLikelihood(data, replace(self._structure, grid=grid))

    def _intervals_of(self, panel: Panel) -> Intervals:
        data, points = super()._intervals_of(panel), self._structure.grid.points
        if (
            points is not None
            and not points[0] <= data.rows.time.min() <= data.rows.time.max() <= points[-1]
        ):
            raise DataError(
                f"The new panel has times outside the imposed grid, which runs from {points[0]:g} "
                f"to {points[-1]:g}. Fit on a grid that covers both panels."
            )
        return data
