"""A multinomial regression of the starting state (van den Hout et al., eq. 5)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import softmax

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes._types import Array
from msmbayes.data.rows import require_column
from msmbayes.data.spelling import as_text
from msmbayes.data.survey import Survey
from msmbayes.errors import DataError, DataWarning, FitWarning, MsmBayesWarning, _warn
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.protocol import Evaluation, Likelihood, Problem
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.terms.covariates import Variable, read_covariate, read_formula, without_unused_levels
from msmbayes.terms.design import Assignment, Design


class _Multinomial:
    """As much of `inference.protocol.Likelihood` as scoring needs."""

    def __init__(
        self, design: Design, frame: pd.DataFrame, evidence: Array, survey: Survey
    ) -> None:
        self._design, self._evidence, self.survey = design, evidence, survey
        self._matrix = design.matrix(frame, np.arange(len(frame)), 0.0, 0.0)

    def _rows(self, coefficients: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood and score."""
        predictors = self._matrix @ self._design.weights(coefficients[None])[..., 0]
        chances = softmax(np.pad(predictors, ((0, 0), (1, 0))), axis=1)
        joint = chances * self._evidence
        totals = np.maximum(joint.sum(axis=1), 1e-300)
        predictor, column, _ = self._design.wiring.T  # one link for each coefficient, in order
        residuals = joint / totals[:, None] - chances
        return np.log(totals), residuals[:, predictor + 1] * self._matrix[:, column]

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        (values, scores), weights = self._rows(coefficients), self.survey.weights
        products = scores.T * weights @ scores if information else None
        return Evaluation(float(weights @ values), weights @ scores, products)

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        yield self._rows(coefficients)[1] * self.survey.weights[:, None]


@dataclass(frozen=True, eq=False)
class Regression:
    """What a `StateDistribution` holds."""

    formula: str
    states: tuple[Any, ...]
    counts: Array
    variables: dict[str, Variable]
    warnings: list[str]
    design: Design | None  # None if every row is in one state
    uncertainty: Uncertainty
    params: pd.Series
    se: pd.Series

    def probabilities(self, z: Array, people: pd.DataFrame) -> Array:
        """Return (draw, person, state) for draws of the coordinates."""
        if (design := self.design) is None:
            return np.ones((len(z), len(people), 1))
        matrix = design.matrix(people, np.arange(len(people)), 0.0, 0.0)
        if not np.isfinite(matrix).all():
            raise DataError(
                f"The formula {quoted(self.formula)} is not finite for these covariates."
            )
        weights = design.weights(design.parameters.coordinates({}).coefficients(z))
        predictors = np.einsum("nc,csd->dns", matrix, weights)
        return softmax(np.pad(predictors, ((0, 0), (0, 0), (1, 0))), axis=2)


def regress(
    frame: pd.DataFrame,
    formula: str,
    states: Sequence[Any],
    evidence: Array,
    survey_columns: dict[str, str],
    spellings: dict[str, str] | None = None,
) -> Regression:
    """Fit to the likelihood of each row's data under each state, which may be hidden."""
    syntax, warnings = read_formula(formula, frame, spellings), list[str]()

    def warn(message: str, category: type[MsmBayesWarning]) -> None:
        warnings.append(message)
        _warn(message, category)

    columns = {n: read_covariate(require_column(frame, n, "the formula")) for n in syntax.variables}
    data = pd.DataFrame(columns, index=frame.index)
    complete = evidence.any(axis=1) & data.notna().all(axis=1).to_numpy()
    if not complete.any():
        raise DataError(f"No row has a value for each of {listed(['the state', *columns])}.")
    if not complete.all():
        warn(
            f"The model of the starting state left out {counted((~complete).sum(), 'row')} with "
            "missing values." + concerning(f"rows {listed(frame.index[~complete])}"),
            DataWarning,
        )
    data = without_unused_levels(data[complete])
    evidence = evidence[complete] / evidence[complete].sum(axis=1, keepdims=True)
    present = np.flatnonzero(evidence.any(axis=0))
    states, counts = tuple(states[i] for i in present.tolist()), evidence.sum(axis=0)[present]
    own = {name: spelling for spelling, name in syntax.spellings.items()}
    variables = {n: replace(Variable.learn(data[n], False), spelling=own.get(n)) for n in columns}
    described = formula, states, counts, variables, warnings
    if len(states) == 1:
        certain = Uncertainty(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
        return Regression(*described, None, certain, pd.Series(dtype=float), pd.Series(dtype=float))

    survey, names = Survey.read(frame[complete], survey_columns), list(map(as_text, states[1:]))
    assignments = [Assignment(name, (i,), syntax) for i, name in enumerate(names)]
    design, odds = Design(names, assignments, data, variables), np.log(counts[1:] / counts[0])
    likelihood = cast(Likelihood, _Multinomial(design, data, evidence[:, present], survey))
    scored, _ = fit_by_scoring(Problem(likelihood, design.parameters, odds, odds, data.index))
    for doubt in scored.spread.doubts:
        warn(f"In the model of the starting state: {doubt}", FitWarning)
    if scored.weak or not scored.converged:
        warn(
            f"The model of the starting state, {quoted(formula)}, cannot estimate "
            f"{listed(scored.weak or design.parameters.names)}: a state is rare, or absent from a "
            "group. Use fewer terms, or give start_states= as probabilities.",
            FitWarning,
        )
    uncertainty = replace(scored.uncertainty, df=survey.df())
    return Regression(*described, design, uncertainty, scored.params, scored.se)
