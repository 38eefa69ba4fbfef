"""The semi-Markov illness–death model, from its keys and formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes.data.panel import Panel
from msmbayes.errors import DataError, ModelError
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.models.base import Model
from msmbayes.models.semi_markov.histories import HealthyAt, Histories, Roles, require_histories
from msmbayes.models.semi_markov.spec import SemiMarkovSpec
from msmbayes.models.semi_markov.terms import Quadrature
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.hazards import read_hazards, require_panel
from msmbayes.specs.intervals import Intervals, Needs, build_intervals
from msmbayes.specs.observation import Observation
from msmbayes.specs.spec import Schema
from msmbayes.specs.study import Study
from msmbayes.specs.unseen import Unseen, read_clock_value
from msmbayes.terms.covariates import Variable


class SemiMarkovModel(Model, spec=SemiMarkovSpec):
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
    latent, latent_at : optional
        As for `MarkovModel`. ``latent_at`` serves as ``healthy_at`` too.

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
        latent: Mapping[str, Frailty | Classes] | None = None,
        latent_at: float | Mapping[str, float] | None = None,
    ) -> None:
        require_choice("left_censoring", left_censoring, ["integrate", "impute"])
        grid = None if isinstance(grid, str) and grid == "auto" else grid
        for name, value in ("grid", grid), ("quadrature_step", quadrature_step):
            if value is not None and not (is_number(value) and float(value) > 0):
                raise ModelError(
                    f"{name} must be a positive step, or left out; not {quoted(value)}."
                )
        held = require_panel(panel)
        unseen = Unseen.read(held, latent, latent_at)
        graph, assignments, names = read_hazards(held, hazards, shared, [DURATION, *unseen.names])
        roles, timed = Roles.of(graph), DURATION in names
        if timed and DURATION in held.frame:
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
        well = (read_clock_value(healthy_at, held, "healthy_at") or unseen.since) if timed else None
        if well and unseen.since not in (None, well):
            raise ModelError("Everyone is well at latent_at, so leave out healthy_at.")
        past = HealthyAt(*well) if well else None
        columns = [name for name in names if name != DURATION] + ([past.column] if past else [])
        needs = unseen.needs(Needs(columns, repair="For recovery, use MarkovModel; otherwise"))
        data = build_intervals(held, graph, needs)
        require_histories(data, roles, past)
        cases = Histories.of(data, roles, past)
        if timed and past is None and cases.prevalent.any():
            raise ModelError(
                f"Subjects {listed(data.subjects[cases.prevalent], 5)} are ill at entry, so their "
                "duration is unknown. Give healthy_at=, an age at which everyone was well, or "
                "leave them out."
            )

        design = unseen.design(_with_durations(data, cases) if timed else data, graph, assignments)
        observation = Observation.perfect(graph, len(design.parameters.names))
        rule = Quadrature(0, None if grid is None else float(grid), quadrature_step)
        settings = past, left_censoring == "impute", rule
        parts = Schema.of(held, needs, data), graph, design, observation
        spec = SemiMarkovSpec(*parts, *settings, latent=unseen.learn(held, data, *parts[1:]))
        if spec.latent and spec.impute:
            raise ModelError(
                "An imputed onset cannot follow latent values or group effects. Use "
                "left_censoring='integrate'."
            )
        super().__init__(Study.of(spec, panel, spec.completed(held, data)))


def _with_durations(data: Intervals, cases: Histories) -> Intervals:
    """Add plausible durations in place of the unknown ones, to centre and scale terms."""
    if not (durations := cases.durations).any():
        raise DataError("Nobody can have been ill, so there is no duration to model.")
    typical = np.resize(durations[2:][durations[2:] > 0], len(data.frame))
    return replace(
        data,
        frame=data.frame.assign(**{DURATION: typical}),
        variables=data.variables | {DURATION: Variable(None, 0.0, durations[1], False)},
        advancing=[*data.advancing, DURATION],
        ranges={**data.ranges, DURATION: durations},
    )
