"""The semi-Markov illness–death model, from its keys and formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes.data.panel import Panel
from msmbayes.errors import DataError, ModelError
from msmbayes.models.base import Model
from msmbayes.models.outline import Outline
from msmbayes.models.semi_markov.covariate_paths import DURATION
from msmbayes.models.semi_markov.histories import HealthyAt, Histories, Roles
from msmbayes.models.semi_markov.likelihood import SemiMarkovLikelihood, Settings
from msmbayes.models.semi_markov.process import SemiMarkovProcess
from msmbayes.models.semi_markov.terms import Quadrature
from msmbayes.specs.hazards import read_hazards
from msmbayes.specs.intervals import Intervals, Needs, build_intervals
from msmbayes.specs.observation import Observation
from msmbayes.terms.covariates import Variable
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph


class SemiMarkovModel(Model):
    """Illness–death without recovery, where mortality may depend on the time spent ill.

    Parameters
    ----------
    panel : Panel
        With dated deaths. Onset may be dated, or known only to lie between visits.
    hazards, shared : mapping
        As for `MarkovModel`, for well->ill, well->dead and ill->dead under your own labels. The
        formulas of ill->dead may use ``duration``, the time since onset.
    healthy_at : float or mapping, optional
        The value of the time column at which everyone is taken to have been well, or that of a
        clock, as in ``{"age": 40}``. ``duration`` needs it if some are ill at entry.
    left_censoring : {"integrate", "impute"}
        Whether their onset is integrated out, or replaced by its expectation as in the paper.
    grid : float, optional
        Hold hazards in pieces of this length, as the paper does. By default they are smooth.
    quadrature_step : float, optional
        Integrate over onset by Simpson's rule with this step. By default, Gauss rules are refined
        until the fit stops changing.

    Attributes
    ----------
    panel : Panel

    Raises
    ------
    ModelError
        If the transitions are not those of illness–death, or ``healthy_at`` is missing.
    DataError
        If the data show a recovery, an undated death or an unknown first state.
    """

    _TITLE = "Semi-Markov model"

    def __init__(
        self,
        panel: Panel,
        hazards: Mapping[Any, str],
        *,
        shared: Mapping[Any, str] | None = None,
        healthy_at: float | Mapping[str, float] | None = None,
        left_censoring: str = "integrate",
        grid: float | str | None = None,
        quadrature_step: float | None = None,
    ) -> None:
        require_choice("left_censoring", left_censoring, ["integrate", "impute"])
        grid = None if isinstance(grid, str) and grid == "auto" else grid
        for name, value in ("grid", grid), ("quadrature_step", quadrature_step):
            if value is not None and not (is_number(value) and float(value) > 0):
                raise ModelError(
                    f"{name} must be a positive step, or left out; not {quoted(value)}."
                )
        graph, assignments, names = read_hazards(panel, hazards, shared, [DURATION])
        roles, timed = Roles.of(graph), DURATION in names
        if timed and DURATION in panel._frame:
            raise ModelError(
                "In a formula, duration is the time since onset. Rename the column of that name."
            )
        if early := [
            a.key
            for a in assignments
            if DURATION in a.syntax.variables and a.predictors != (roles.transitions[2],)
        ]:
            raise ModelError(
                f"{listed(early)} cannot depend on duration, which begins at onset. Use it only "
                "out of the ill state."
            )
        # Without an effect of duration, the past is irrelevant.
        past = _read_healthy_at(healthy_at, panel) if timed else None
        columns = [name for name in names if name != DURATION] + ([past.column] if past else [])
        needs = Needs(columns, repair="For recovery, use MarkovModel; otherwise")
        data = build_intervals(panel, graph, needs)
        if not np.array_equal(data.weights, data.survey.weights[data.rows.subject]):
            raise DataError(
                "A semi-Markov subject's intervals are not independent, so give each subject one "
                "weight."
            )
        cases = Histories.of(data, roles, past)
        if timed and past is None and cases.prevalent.any():
            raise ModelError(
                f"Subjects {listed(data.subjects[cases.prevalent], 5)} are ill at entry, so their "
                "duration is unknown. Give healthy_at=, an age at which everyone was well, or "
                "leave them out."
            )

        frame, variables, advancing, ranges = (
            data.frame,
            data.variables,
            data.advancing,
            data.ranges,
        )
        if timed:  # plausible durations stand in for the unknown ones, to centre and scale terms
            durations = cases.durations
            if not durations.any():
                raise DataError("Nobody can have been ill, so there is no duration to model.")
            frame = frame.assign(
                **{DURATION: np.resize(durations[2:][durations[2:] > 0], len(frame))}
            )
            variables = variables | {DURATION: Variable(None, 0.0, durations[1], False)}
            advancing, ranges = [*advancing, DURATION], {**ranges, DURATION: durations}
        design = Design(
            graph.names, assignments, frame, variables, advancing, ranges, data.rows.waits
        )
        rule = Quadrature(0, None if grid is None else float(grid), quadrature_step)
        settings = Settings(design, panel.time, roles, past, left_censoring == "impute", rule)
        self._assemble(Outline.of(panel, needs, data), graph, settings)
        self._attach(panel, data)

    def _assemble(self, outline: Outline, graph: Graph, settings: Settings) -> None:
        """Become the model that these describe, so far without rows."""
        self._settings, design = settings, settings.design
        process = SemiMarkovProcess(
            graph, design, settings.time, settings.roles, settings.healthy_at
        )
        observation = Observation.perfect(graph, len(design.parameters.names))
        super().__init__(outline, process, observation, design.parameters)

    def _likelihood_of(self, data: Intervals, level: int = 0) -> SemiMarkovLikelihood:
        rule = replace(self._settings.rule, level=level)
        return SemiMarkovLikelihood(data, replace(self._settings, rule=rule))


def _read_healthy_at(given: Any, panel: Panel) -> HealthyAt | None:
    if given is None:
        return None
    (column, value), *others = (
        given if isinstance(given, Mapping) and given else {panel.time: given}
    ).items()
    if others or column not in (panel.time, *panel.clocks) or not is_number(value):
        raise ModelError(
            f"healthy_at must be a value of {quoted(panel.time)}, or map one of the panel's clocks "
            f"to a value; not {quoted(given)}."
        )
    return HealthyAt(column, float(value))
