"""The ordinal discrete-time Markov model, from its moves and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes.data.panel import Panel
from msmbayes.errors import ModelError
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.models.base import Model
from msmbayes.models.ordinal.screening import screen
from msmbayes.models.ordinal.slopes import read_slopes
from msmbayes.models.ordinal.spec import OrdinalSpec
from msmbayes.outcomes.declaration import Outcome
from msmbayes.specs.hazards import require_panel
from msmbayes.specs.intervals import build_intervals
from msmbayes.specs.moves import SeenMoves
from msmbayes.specs.observation import Observation, read_observation
from msmbayes.specs.outcomes import with_outcomes
from msmbayes.specs.spec import Schema
from msmbayes.specs.study import Study
from msmbayes.specs.unseen import Unseen
from msmbayes.terms.graph import Graph, parse_key
from msmbayes.terms.grid import describe_rounding


class OrdinalModel(Model, spec=OrdinalSpec):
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
    misclassification, entry, outcomes, latent, latent_at : optional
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
        outcomes: Mapping[str, Outcome] | None = None,
        latent: Mapping[str, Frailty | Classes] | None = None,
        latent_at: float | Mapping[str, float] | None = None,
    ) -> None:
        held = require_panel(panel)
        require_choice("intercepts", intercepts, ["free", "reduced"])
        require_choice("grid", grid, ["auto", "visits"])
        if not is_number(step) or step <= 0:
            raise ModelError(
                f"step must be a positive length of time, in the unit of {quoted(panel.time)}; not "
                f"{quoted(step)}."
            )
        if not held.codes.ordered:
            raise ModelError(
                f"An ordinal model needs the order of the states {listed(panel.states)}. List "
                "them from lowest to highest in the panel's states=."
            )
        graph = Graph.from_moves(parse_key(moves), held.codes)
        unseen = Unseen.read(held, latent, latent_at, misclassification, entry)
        assignments = read_slopes(held, graph, slopes, common_slopes, unseen.names)
        names = [name for assignment in assignments for name in assignment.syntax.variables]
        needs, errors, entering = read_observation(held, graph, names, misclassification, entry)
        data = build_intervals(held, graph, needs := unseen.needs(needs))
        design = unseen.design(SeenMoves(data, graph), assignments)
        if unseen.since and grid == "visits" and design.timed:
            raise ModelError("That grid does not reach back to latent_at. Use grid='auto'.")
        observation = Observation.build(data, graph, errors, entering, len(design.parameters.names))
        observation = with_outcomes(observation, outcomes, held, data, graph)
        settings = float(step), grid == "visits", intercepts == "reduced"
        parts = Schema.of(held, needs, data), graph, design, observation
        spec = OrdinalSpec(*parts, *settings, latent=unseen.learn(held, data, *parts[1:]))
        spec.check(held, data)
        data.warn(describe_rounding(data.rows.lengths, float(step)))
        super().__init__(Study.of(spec, panel, spec.completed(held, data)))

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
        return screen(self._study, candidates, progressbar)
