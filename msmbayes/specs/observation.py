"""How hidden states are observed: misclassification, and the distribution of the state at entry."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.panel_data import PanelData
from msmbayes.data.rows import CONTINUOUS
from msmbayes.errors import DataError, DataWarning, ModelError, _warn
from msmbayes.outcomes.measure import Measure
from msmbayes.prediction.request import read_by_state
from msmbayes.specs.intervals import Evidence, Intervals, Needs, followed
from msmbayes.terms.choices import Choices
from msmbayes.terms.covariates import Variable, read_formula, without_unused_levels
from msmbayes.terms.design import Assignment, Design
from msmbayes.terms.graph import Graph, parse_key
from msmbayes.terms.parameters import AT_ENTRY, ERRORS, OUTCOMES, Parameters
from msmbayes.terms.syntax import Syntax, parse_formula

# The log odds from which an error starts, and on which its prior is centred: about 8%.
_TYPICAL_ERROR = -2.5

#: For each (true state, observed state): a formula for its log odds, or its probability.
Errors = dict[tuple[int, int], Syntax | float]


def read_observation(
    panel: PanelData, graph: Graph, names: list[str], misclassification: Any, entry: Any
) -> tuple[Needs, Errors, Syntax | Array | None]:
    """Read both keywords, and say what a model needs whose own formulas use ``names``."""
    errors = _read_errors(misclassification, panel, graph)
    confusions = np.array(list(errors), dtype=np.int64).reshape(-1, 2)
    entering = _read_entry(entry, panel, graph, followed(graph, confusions))
    if errors:  # before the histories are checked, whose remedy would be to allow errors
        _require_prone(Evidence(panel.rows, panel.codes.members(graph.states), confusions))
    needs = Needs(names, _variables_of(errors.values()), _variables_of([entering]), confusions)
    return needs, errors, entering


def _require_prone(data: Evidence) -> None:
    """Refuse errors that no row could have."""
    if data.prone.any():
        return
    if (data.rows.scheme == CONTINUOUS).any():
        raise ModelError(
            "No row can be misclassified under continuous observation (exact='all'). A wrong "
            "state would leave open whether its row is a move, which has a density, or no move, "
            "which has a probability; msm adds the two, so its estimates change with the unit of "
            "time. If the rows are visits, list only the dated states in exact=. If some are, "
            "give those 'visit' in a scheme= column."
        )
    raise ModelError(
        "No row can be misclassified: each is marked in known=, is dated, or is in a state "
        "that misclassification= does not name."
    )


def _read_errors(given: Any, panel: PanelData, graph: Graph) -> Errors:
    """Read a model's ``misclassification``."""
    if given is None:
        return {}
    dated = [
        not alive and s in panel.codes.exact
        for s, alive in zip(graph.states, graph.living, strict=True)
    ]
    living = {text: i for i, text in enumerate(graph.texts) if not dated[i]}
    errors: Errors = {}
    by_key: Mapping[Any, Any] = (
        given if isinstance(given, Mapping) else {tuple(parse_key(given)): "1"}
    )
    for key, value in by_key.items():
        if is_number(value) and not 0 < value < 1:
            raise ModelError(f"A fixed probability of error must lie between 0 and 1, not {value}.")
        for move in parse_key(key):
            if unknown := [text for text in move if text not in living]:
                raise ModelError(
                    f"misclassification names {listed(unknown)}. Errors can be only between "
                    f"{listed(living)}. An absorbing state that is dated is certain; if it can be "
                    "misreported, leave it out of the panel's exact=."
                )
            if (pair := (living[move[0]], living[move[1]])) in errors:
                raise ModelError(f"misclassification names {move[0]}->{move[1]} twice.")
            formula = (
                None if is_number(value) else read_formula(value, panel.frame, panel.spellings)
            )
            errors[pair] = formula or float(value)
    for text, state in living.items():
        if sum(v for (true, _), v in errors.items() if true == state and isinstance(v, float)) >= 1:
            raise ModelError(f"The fixed errors of state {quoted(text)} must sum to less than 1.")
    return dict(sorted(errors.items()))


def _read_entry(given: Any, panel: PanelData, graph: Graph, living: Array) -> Syntax | Array | None:
    """Read a model's ``entry``: a formula, or a probability for each state."""
    if given is None or isinstance(given, str):
        return None if given is None else read_formula(given, panel.frame, panel.spellings)
    shares = np.nan_to_num(read_by_state(given, graph.states, "entry", ModelError))
    if (shares < 0).any() or abs(shares.sum() - 1) > 1e-6 or not shares[living].any():
        raise ModelError(
            "entry must be a formula, or probabilities of living states that sum to 1, not "
            f"{quoted(given)}."
        )
    if (absorbed := shares[~living].sum()) > 0:
        _warn(
            f"entry gives absorbing states a probability of {absorbed:.3g}, but whoever starts in "
            "one has no follow-up. The living states' probabilities are rescaled to sum to 1, "
            "which changes −2 log L only by a constant.",
            DataWarning,
        )
    return shares * living / shares[living].sum()


@dataclass(frozen=True)
class Observation:
    """The errors, and the choice at entry, which leads from a ``reference`` state to the others."""

    errors: Choices
    entry: Choices
    reference: int
    starts: Array  # of their intercepts
    prior_centres: Array
    measures: tuple[Measure, ...] = ()  # whose starts depend on how the rows are sorted

    @property
    def stop(self) -> int:
        """Where its coefficients end."""
        own = sum(len(measure.parameters.names) for measure in self.measures)
        return self.entry.offset + self.entry.size + own

    @classmethod
    def perfect(cls, graph: Graph, offset: int) -> "Observation":
        """Describe rows with no errors, whose first states are known."""
        nothing = Choices(len(graph.states), np.empty((0, 2), np.int64), np.empty(0), None, offset)
        return cls(nothing, nothing, 0, np.empty(0), np.empty(0))

    @classmethod
    def build(
        cls,
        data: Intervals,
        graph: Graph,
        errors: Errors,
        entry: Syntax | Array | None,
        offset: int,
    ) -> "Observation":
        """Lay out the parameters, whose coefficients follow ``offset`` others."""
        n, texts = len(graph.states), graph.texts
        if not errors and entry is None and not data.models_entry:
            return cls.perfect(graph, offset)
        names = {pair: f"{texts[pair[0]]} seen as {texts[pair[1]]}" for pair in errors}
        if errors:
            _require_prone(data)
        reports = lay_out_choices(n, errors, names, data.own[data.prone], offset)
        first = data.rows.first & data.modelled
        if entry is not None and not data.models_entry:
            raise ModelError(
                "Every subject's first state is known, so entry= has nothing to describe. Remove "
                "it."
            )
        # Counting each first row as observed, with a little for every state that it could hide.
        seen = data.members[data.rows.code[first]]
        counts = (seen / seen.sum(axis=1, keepdims=True)).sum(axis=0) + 0.5
        counts *= data.possible[first].any(axis=0) & data.followed(graph)
        shares: Array = entry if isinstance(entry, np.ndarray) else counts
        reference, *others = np.flatnonzero(shares).tolist() or [0]
        formula = entry if isinstance(entry, Syntax) else parse_formula("1", [])
        chosen: Errors = {
            (reference, s): float(shares[s]) if isinstance(entry, np.ndarray) else formula
            for s in others
        }
        names = {pair: f"entry in {texts[pair[1]]}" for pair in chosen}
        entering = lay_out_choices(n, chosen, names, data.own[first], offset + reports.size)
        odds = np.log(counts[others] / counts[reference]) if entering.size else np.empty(0)
        typical = np.full(np.count_nonzero(reports.fixed == 0), _TYPICAL_ERROR)
        starts, centres = np.append(typical, odds), np.append(typical, 0 * odds)
        observation = cls(reports, entering, reference, starts, centres)
        observation.require_possible_entry(data)
        return observation

    def rebuilt(self, data: Intervals, graph: Graph, offset: int) -> "Observation":
        """Lay out the same errors and entry afresh, for other rows."""
        formulas = iter(self.errors.design.assignments if self.errors.design else [])
        errors: Errors = {
            (a, b): chance or next(formulas).syntax
            for (a, b), chance in zip(
                self.errors.pairs.tolist(), self.errors.fixed.tolist(), strict=True
            )
        }
        entry: Syntax | Array | None = None
        if data.models_entry and self.entry.design is not None:
            entry = self.entry.design.assignments[0].syntax
        elif data.models_entry and self.entry.fixed.any():
            chances = self.entry.probabilities(np.empty((1, 0)), pd.DataFrame(index=[0]))
            entry = chances[0, 0, self.reference]
        return self.build(data, graph, errors, entry, offset)

    def parameters(self, hazards: Parameters) -> Parameters:
        """Add these parameters to those of the hazards."""
        for choices, part in (self.errors, ERRORS), (self.entry, AT_ENTRY):
            if choices.design is not None:
                hazards = hazards.joined(choices.design.parameters, part)
        for measure in self.measures:
            hazards = hazards.joined(measure.parameters, OUTCOMES)
        return hazards

    def require_possible_entry(self, data: Intervals) -> None:
        """Refuse first rows that the distribution at entry rules out."""
        first = data.rows.first & data.modelled
        allowed = [self.reference, *self.entry.pairs[:, 1]]
        if (ruled_out := ~data.possible[first][:, allowed].any(axis=1)).any():
            raise DataError(
                "The distribution at entry gives no probability to the first rows of subjects "
                f"{listed(data.subjects[data.rows.subject[first][ruled_out]])}. Allow their states "
                "in entry=, or mark those rows in the panel's known=."
            )

    def adopt(self, data: Intervals, models_entry: bool) -> Intervals:
        """Have other subjects' first rows modelled, or not, as the fitted ones were."""
        if data.models_entry and not models_entry:
            raise DataError(
                "These subjects' first states are uncertain, but the fit has no distribution at "
                "entry, since all of its own were known. Mark the first rows in known=, or start "
                "later."
            )
        data = replace(data, models_entry=models_entry)
        self.require_possible_entry(data)
        return data


def lay_out_choices(
    n_states: int,
    given: Errors,
    names: Mapping[tuple[int, int], str],
    frame: pd.DataFrame,
    offset: int,
) -> Choices:
    """Lay out the choices that have a formula, on these rows, after ``offset`` coefficients."""
    pairs = np.array(list(given), dtype=np.int64).reshape(-1, 2)
    fixed = np.array([value if isinstance(value, float) else 0.0 for value in given.values()])
    free = {names[pair]: value for pair, value in given.items() if isinstance(value, Syntax)}
    if not free:
        return Choices(n_states, pairs, fixed, None, offset)
    for syntax in free.values():
        if not syntax.has_intercept:
            raise ModelError(f"The formula {quoted(syntax.text)} must keep its intercept.")
    used = _variables_of(free.values())
    frame = without_unused_levels(frame[used]) if used else frame
    assignments = [Assignment(name, (i,), syntax) for i, (name, syntax) in enumerate(free.items())]
    variables = {name: Variable.learn(frame[name], False) for name in used}
    design = Design(list(free), assignments, frame, variables)
    return Choices(n_states, pairs, fixed, design, offset)


def _variables_of(formulas: Iterable[Any]) -> list[str]:
    """List the columns that these read; what is not a formula reads none."""
    return list(dict.fromkeys(n for f in formulas if isinstance(f, Syntax) for n in f.variables))
