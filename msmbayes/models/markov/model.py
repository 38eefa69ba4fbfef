"""The continuous-time Markov model, from its keys and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

from msmbayes._messages import require_choice
from msmbayes.data.panel import Panel
from msmbayes.errors import ModelError
from msmbayes.kernels.piece import METHODS
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.models.base import Model
from msmbayes.models.markov.spec import MarkovSpec
from msmbayes.outcomes.declaration import Outcome
from msmbayes.specs.background import check_background
from msmbayes.specs.hazards import read_hazards, require_panel
from msmbayes.specs.intervals import build_intervals
from msmbayes.specs.moves import SeenMoves
from msmbayes.specs.observation import Observation, read_observation
from msmbayes.specs.outcomes import with_outcomes
from msmbayes.specs.spec import Schema
from msmbayes.specs.study import Study
from msmbayes.specs.unseen import Unseen, require_first_state
from msmbayes.terms.grid import Grid
from msmbayes.terms.life_table import LifeTable


class MarkovModel(Model, spec=MarkovSpec):
    """A continuous-time Markov model whose log hazards are linear in time terms and covariates.

    Parameters
    ----------
    panel : Panel
    hazards : mapping
        From keys such as ``"well->ill"`` or ``"1->3, 2->3"`` to formulas for the log hazard, such
        as ``"pspline(age) + sex"``. Each transition gets its own intercept and coefficients. One
        may stand in several keys, and its terms add up. Besides formulaic's terms there are
        ``gompertz(t)``, ``piecewise(t, cuts=[...])``; ``weibull``, ``loglogistic``, ``lognormal``,
        ``gamma`` and ``gengamma``, each of ``(t, origin=0)``; ``pspline(x, k=10, degree=3,
        order=2, knots=None, period=None, monotone=None)`` and the surface ``pspline(x, y)``;
        ``offset(x)``; and ``re(group)`` or ``re(group, by=x)`` for a normal effect or slope of
        each group.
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
    outcomes : mapping, optional
        From columns to `Outcome`: measurements whose distribution depends on the true state, from
        which it is inferred where rows do not give it.
    latent : mapping, optional
        From new names to `Frailty` or `Classes`: what differs between subjects and was not
        measured. Formulas use these names like columns.
    latent_at : float or mapping, optional
        The latent values have their distribution among subjects at entry. Under delayed entry,
        give instead an earlier value of the time column, or of a clock as in ``{"age": 50}``, at
        which everyone was in the first state. Each subject's state at entry is conditioned on.
    background : mapping, optional
        From keys to `LifeTable`: a known hazard that is added to each of those transitions', in
        fitting and in every prediction. Their formulas then describe the excess over it.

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
        If rows are left out for missing values, or a covariate looks like an undeclared clock, or
        a spline's knots cannot follow the moves, or a life table seems not to suit the data.
    """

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
        outcomes: Mapping[str, Outcome] | None = None,
        latent: Mapping[str, Frailty | Classes] | None = None,
        latent_at: float | Mapping[str, float] | None = None,
        background: Mapping[Any, LifeTable] | None = None,
    ) -> None:
        require_choice("kernel", kernel, METHODS)
        held = require_panel(panel)
        unseen = Unseen.read(held, latent, latent_at, misclassification, entry)
        graph, assignments, names = read_hazards(held, hazards, shared, unseen.names, background)
        if unseen.since:
            require_first_state(held, graph, "latent_at")
        needs, errors, entering = read_observation(held, graph, names, misclassification, entry)
        data = build_intervals(held, graph, needs := unseen.needs(needs))
        doubts = check_background(assignments, data, graph)
        design = unseen.design(moves := SeenMoves(data, graph), assignments)
        data.warn(doubts + moves.describe_knots(design))
        chosen = Grid.choose(design, panel.time, grid, evaluate)
        chosen.require_affordable(data.rows.lengths)
        observation = Observation.build(data, graph, errors, entering, len(design.parameters.names))
        observation = with_outcomes(observation, outcomes, held, data, graph)
        if unseen.since and chosen.kind in ("imposed", "visits"):
            raise ModelError("That grid does not reach back to latent_at. Use grid='auto'.")
        parts = Schema.of(held, needs, data), graph, design, observation
        spec = MarkovSpec(*parts, chosen, kernel, latent=unseen.learn(held, data, *parts[1:]))
        super().__init__(Study.of(spec, panel, spec.completed(held, data)))
