"""The semi-Markov model, from its keys and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.errors import ModelError
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.models.base import Model
from msmbayes.models.semi_markov.course import Course, HealthyAt
from msmbayes.models.semi_markov.entry import (
    describe_unseen_returns,
    plausible_durations,
    read_duration_at_entry,
    with_entry_durations,
    with_plausible_durations,
)
from msmbayes.models.semi_markov.illness_death.histories import Histories, Roles, obstacle
from msmbayes.models.semi_markov.illness_death.terms import Quadrature
from msmbayes.models.semi_markov.lattice import has_pole
from msmbayes.models.semi_markov.spec import SemiMarkovSpec
from msmbayes.outcomes.declaration import Outcome
from msmbayes.prediction.protocol import DURATION
from msmbayes.specs.background import check_background
from msmbayes.specs.hazards import read_hazards, require_panel
from msmbayes.specs.intervals import Intervals, build_intervals
from msmbayes.specs.moves import SeenMoves
from msmbayes.specs.observation import Observation, read_observation
from msmbayes.specs.outcomes import with_outcomes
from msmbayes.specs.spec import Schema
from msmbayes.specs.study import Study
from msmbayes.specs.unseen import Unseen, read_clock_value, require_first_state
from msmbayes.terms.design import Assignment
from msmbayes.terms.graph import Graph
from msmbayes.terms.life_table import LifeTable


class SemiMarkovModel(Model, spec=SemiMarkovSpec):
    """A continuous-time model whose hazards may depend on the time spent in the current state.

    Parameters
    ----------
    panel : Panel
    hazards, shared : mapping
        As for `MarkovModel`, on any graph. Any formula may use ``duration``, the time since the
        state that its transition leaves was last entered.
    duration_at_entry : float or str, optional
        The time already spent in the first row's state, or a column that has it on that row.
    healthy_at : float or mapping, optional
        In its place, the value of the time column at which everyone is taken to have entered the
        first state, or that of a clock, as in ``{"age": 40}``. The unseen past is integrated out.
        One of the two is needed if anyone enters in a state whose hazards use ``duration``.
    misclassification, entry, outcomes, latent, latent_at, background : optional
        As for `MarkovModel`. ``latent_at`` serves as ``healthy_at`` too.
    left_censoring : {"integrate", "impute"}
        For illness–death as published: whether an onset before entry is integrated out, or
        replaced by its expectation.
    grid : float, optional
        For the same: hold hazards in pieces of this length. By default they are smooth.
    quadrature_step : float, optional
        For the same: integrate over onset by Simpson's rule with this step. By default the
        integration is refined until the fit stops changing.

    Attributes
    ----------
    panel : Panel

    Raises
    ------
    ModelError
        If a formula is not valid, or the time spent in the first state matters and is not given.
    DataError
        If the data hold histories that the model does not allow.

    Warns
    -----
    DataWarning
        If a state with ``duration`` can be left and entered again between two visits.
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
        duration_at_entry: float | str | None = None,
        misclassification: Any = None,
        entry: str | Mapping[Any, float] | None = None,
        outcomes: Mapping[str, Outcome] | None = None,
        latent: Mapping[str, Frailty | Classes] | None = None,
        latent_at: float | Mapping[str, float] | None = None,
        background: Mapping[Any, LifeTable] | None = None,
    ) -> None:
        require_choice("left_censoring", left_censoring, ["integrate", "impute"])
        rule, impute = _read_rule(grid, quadrature_step), left_censoring == "impute"
        held = require_panel(panel)
        unseen = Unseen.read(held, latent, latent_at)
        extra = [DURATION, *unseen.names]
        graph, assignments, names = read_hazards(held, hazards, shared, extra, background)
        if (timed := DURATION in names) and DURATION in held.frame:
            raise ModelError(
                "In a formula, duration is the time since the state was entered. Rename the column "
                "of that name."
            )
        spent = read_duration_at_entry(duration_at_entry, held)
        # Without an effect of duration, the past is irrelevant.
        well = (read_clock_value(healthy_at, held, "healthy_at") or unseen.since) if timed else None
        if well and (spent is not None or unseen.since not in (None, well)):
            raise ModelError(
                "duration_at_entry, healthy_at and latent_at each say what came before entry. Give "
                "only one."
            )
        if past := HealthyAt(*well) if well else None:
            require_first_state(held, graph, "latent_at" if unseen.since else "healthy_at")
        columns = [name for name in names if name != DURATION] + ([past.column] if past else [])
        needs, errors, entering = read_observation(held, graph, columns, misclassification, entry)
        data = build_intervals(held, graph, needs := unseen.needs(needs))

        remembers = _remembering(graph, assignments)
        dated = with_entry_durations(held, data, graph, remembers, spent, past)
        course = Course.of(dated).with_past(graph, remembers, data.advancing, past)
        hindrance, roles = _not_illness_death(data, graph, remembers, spent), Roles.of(graph)
        hindrance = hindrance or "there are outcomes" * bool(outcomes) or _beyond_onset(assignments)
        if (rule.imposed or impute) and hindrance:
            raise ModelError(
                "left_censoring='impute', grid= and quadrature_step= are for the published "
                f"illness–death model, but {hindrance}. Leave them out."
            )
        # One integral over onset is quicker, unless none is needed or it would meet a pole.
        quicker = course.passable(graph)[1].any() and not has_pole(assignments)
        by_onset = not hindrance and (rule.imposed or impute or quicker)
        learning = data
        if timed and by_onset and roles:
            learning = with_plausible_durations(data, Histories.of(data, roles, past).durations)
        elif timed:
            learning = with_plausible_durations(data, plausible_durations(course, graph, remembers))
        doubts = check_background(assignments, data, graph)
        stays = (
            course.longest_stays(graph)[course.source >= 0][data.rows.starts + 1] if timed else None
        )
        design = unseen.design(moves := SeenMoves(learning, graph, stays), assignments)
        observation = Observation.build(data, graph, errors, entering, len(design.parameters.names))
        observation = with_outcomes(observation, outcomes, held, data, graph)
        parts = Schema.of(held, needs, data), graph, design, observation
        given = dated.frame[DURATION].to_numpy()[data.rows.first]
        given = given[data.possible[data.rows.first] @ remembers]
        mean = float(given.mean()) if len(given) else np.nan if past else 0.0
        found, own = unseen.learn(held, data, *parts[1:]), rule if by_onset else None
        spec = SemiMarkovSpec(*parts, past, impute, own, spent, mean, latent=found)
        if spec.latent and impute:
            raise ModelError(
                "An imputed onset cannot follow latent values or group effects. Use "
                "left_censoring='integrate'."
            )
        doubts += moves.describe_knots(design) + describe_unseen_returns(course, graph, remembers)
        data.warn(doubts)
        super().__init__(Study.of(spec, panel, spec.completed(held, data)))


def _read_rule(grid: Any, step: Any) -> Quadrature:
    grid = None if isinstance(grid, str) and grid == "auto" else grid
    for name, value in ("grid", grid), ("quadrature_step", step):
        if value is not None and not (is_number(value) and float(value) > 0):
            raise ModelError(f"{name} must be a positive step, or left out; not {quoted(value)}.")
    return Quadrature(0, None if grid is None else float(grid), step)


def _remembering(graph: Graph, assignments: Sequence[Assignment]) -> Array:
    """Mark the states whose hazards use the duration."""
    moves = [move for a in assignments if DURATION in a.syntax.variables for move in a.predictors]
    return np.isin(np.arange(len(graph.states)), graph.edges[moves, 0])


def _beyond_onset(assignments: Sequence[Assignment]) -> str:
    """Name a term that the integral over onset does not take, if there is one."""
    for a in assignments:
        calls = a.syntax.calls.items()
        splines = [
            (e, c) for e, c in calls if c.function == "pspline" and DURATION in a.syntax.uses[e]
        ]
        uneven = [
            e
            for e, c in splines
            if c.transform or c.second or c.arguments[3:] or "knots" in c.keywords
        ]
        if (
            own := ["background"] * bool(a.background)
            + a.syntax.parametric
            + a.syntax.offsets
            + uneven
        ):
            return f"the model has {own[0]}"
    return ""


def _not_illness_death(data: Intervals, graph: Graph, remembers: Array, spent: Any) -> str:
    """Say why one integral over onset cannot serve; nothing, if it can."""
    if (roles := Roles.of(graph)) is None:
        return f"{listed(graph.names)} are not well->ill, well->dead and ill->dead"
    if remembers[roles.well]:
        return "a hazard of the well depends on duration"
    if spent is not None:
        return "duration_at_entry is given"
    return obstacle(data, roles)
