"""The distribution of the starting state: a multinomial regression (van den Hout et al., eq. 5)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from msmbayes._messages import concerning, counted, listed, quoted
from msmbayes._types import Array, Seed
from msmbayes.data.labels import encode_states
from msmbayes.data.rows import require_column
from msmbayes.data.spelling import as_text
from msmbayes.data.survey import Survey
from msmbayes.errors import DataError, DataWarning, FitWarning, _warn
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.protocol import Evaluation, Likelihood, Problem
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.draws import Stack, Uncertainty
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.spread import Origin
from msmbayes.summary import Summary
from msmbayes.terms.covariates import (
    Variable,
    read_covariate,
    read_formula,
    read_people,
    without_unused_levels,
)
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
        return np.log(totals), (joint / totals[:, None] - chances)[:, predictor + 1] * self._matrix[
            :, column
        ]

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        (values, scores), weights = self._rows(coefficients), self.survey.weights
        products = scores.T * weights @ scores if information else None
        return Evaluation(float(weights @ values), weights @ scores, products)

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        yield self._rows(coefficients)[1] * self.survey.weights[:, None]


class StateDistribution:
    """A multinomial regression of the state on covariates, for ``start_states=``.

    The first state is the reference. A state that no row is in has probability zero, so if every
    row is in one state there is nothing to estimate.

    Parameters
    ----------
    frame : pandas.DataFrame
        One row for each person of the population, all in living states.
    formula : str
        The terms of each log odds, such as ``"age + sex"``.
    state : str
        The column of states.
    states : list, optional
        Their order.
    weights, cluster, strata : str, optional
        The columns of a survey design.

    Attributes
    ----------
    states : tuple
        The states that occur.
    params, se : pandas.Series
        The log odds' coefficients, named as in ``"ill: age"``, and their standard errors.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        formula: str,
        *,
        state: str,
        states: Sequence[Any] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"StateDistribution takes a DataFrame, not {type(frame).__name__}.")
        codes, code = encode_states(require_column(frame, state, "state="), [], states, None)
        design = {"weights": weights, "cluster": cluster, "strata": strata}
        evidence = code[:, None] == np.arange(len(codes.states))
        self._learn(
            frame,
            formula,
            codes.states,
            evidence,
            {k: v for k, v in design.items() if v is not None},
        )

    @classmethod
    def _from_evidence(
        cls,
        frame: pd.DataFrame,
        formula: str,
        states: Sequence[Any],
        evidence: Array,
        design: dict[str, str],
        spellings: dict[str, str],
    ) -> "StateDistribution":
        """Fit to the likelihood of each row's data under each state, which may be hidden."""
        distribution = cls.__new__(cls)
        distribution._learn(frame, formula, states, evidence, design, spellings)
        return distribution

    def _learn(
        self,
        frame: pd.DataFrame,
        formula: str,
        states: Sequence[Any],
        evidence: Array,
        design: dict[str, str],
        spellings: dict[str, str] | None = None,
    ) -> None:
        syntax = read_formula(formula, frame, spellings)
        columns = {
            name: read_covariate(require_column(frame, name, "the formula"))
            for name in syntax.variables
        }
        data = pd.DataFrame(columns, index=frame.index)
        complete = evidence.any(axis=1) & data.notna().all(axis=1).to_numpy()
        if not complete.any():
            raise DataError(f"No row has a value for each of {listed(['the state', *columns])}.")
        self._warnings = []
        if not complete.all():
            self._warnings.append(
                f"The model of the starting state left out {counted((~complete).sum(), 'row')} "
                "with missing values." + concerning(f"rows {listed(frame.index[~complete])}")
            )
            _warn(self._warnings[0], DataWarning)
        data = without_unused_levels(data[complete])
        evidence = evidence[complete] / evidence[complete].sum(axis=1, keepdims=True)
        present = np.flatnonzero(evidence.any(axis=0))
        self.states, self._formula = tuple(states[i] for i in present.tolist()), formula
        self._counts = evidence.sum(axis=0)[present]
        own = {name: spelling for spelling, name in syntax.spellings.items()}
        self._variables = {
            name: replace(Variable.learn(data[name], False), spelling=own.get(name))
            for name in columns
        }
        self._design: Design | None = None
        self.params, self.se = pd.Series(dtype=float), pd.Series(dtype=float)
        self._uncertainty = Uncertainty(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
        if len(present) > 1:
            self._fit(syntax, data, evidence[:, present], Survey.read(frame[complete], design))

    def _fit(self, syntax: Any, data: pd.DataFrame, evidence: Array, survey: Survey) -> None:
        names = [as_text(state) for state in self.states[1:]]
        assignments = [Assignment(name, (i,), syntax) for i, name in enumerate(names)]
        self._design = design = Design(names, assignments, data, self._variables)
        odds = np.log(self._counts[1:] / self._counts[0])
        scored = fit_by_scoring(
            Problem(
                cast(Likelihood, _Multinomial(design, data, evidence, survey)),
                design.parameters,
                odds,
                odds,
                data.index,
            )
        )
        self._coordinates = scored.mode.objective.coordinates
        self._uncertainty = Uncertainty(
            scored.mode.z, scored.covariance.root, scored.covariance.probes, df=survey.df()
        )
        self.params, self.se, _ = scored.reported()
        for doubt in scored.covariance.doubts:
            self._warnings.append(f"In the model of the starting state: {doubt}")
            _warn(self._warnings[-1], FitWarning)
        if scored.weak or not scored.mode.converged:
            self._warnings.append(
                f"The model of the starting state, {quoted(self._formula)}, cannot estimate "
                f"{listed(scored.weak or design.parameters.names)}: a state is rare, or absent "
                "from a group. Use fewer terms, or give start_states= as probabilities."
            )
            _warn(self._warnings[-1], FitWarning)

    def _probabilities(self, z: Array, people: pd.DataFrame) -> Array:
        """Return (draw, person, state) for draws of the coordinates."""
        if self._design is None:
            return np.ones((len(z), len(people), 1))
        matrix = self._design.matrix(people, np.arange(len(people)), 0.0, 0.0)
        if not np.isfinite(matrix).all():
            raise DataError(
                f"The formula {quoted(self._formula)} is not finite for these covariates."
            )
        weights = self._design.weights(self._coordinates.coefficients(z))
        predictors = np.einsum("nc,csd->dns", matrix, weights)
        return softmax(np.pad(predictors, ((0, 0), (0, 0), (1, 0))), axis=2)

    def probabilities(
        self,
        covariates: Any = None,
        *,
        n_draws: int | None = None,
        random_seed: Seed = None,
        intervals: str = "simulation",
    ) -> Estimate:
        """Estimate the probability of each state.

        Parameters
        ----------
        covariates : mapping or pandas.DataFrame
            A value for each variable of the formula; a frame adds the dimension ``person``.
        n_draws, random_seed, intervals
            As for a fit's predictions.

        Returns
        -------
        Estimate
            With the dimension ``state``.
        """
        people = read_people(covariates, self._variables, None)
        notes = self._warnings + check_range(self._variables, [people])[0]
        stack = Stack([self._uncertainty], n_draws, random_seed, intervals)
        point, draws = stack.split(self._probabilities(stack.rows[0], people))
        coords = {
            "person": people.index.to_flat_index().to_numpy(),
            "state": pd.Index(self.states).to_numpy(),
        }
        arrays = [
            xr.DataArray(point, coords, list(coords)),
            xr.DataArray(draws, coords, ["draw", *coords]),
        ]
        if not isinstance(covariates, pd.DataFrame):
            arrays = [array.isel(person=0, drop=True) for array in arrays]
        return Estimate(arrays[0], arrays[1], "probability of the state", notes, Origin.of(stack))

    def summary(self) -> Summary:
        """Tabulate the coefficients.

        Returns
        -------
        Summary
        """
        facts = {
            "Formula": self._formula,
            "Rows": round(self._counts.sum()),
            "Reference state": str(self.states[0]),
        }
        tables = {
            "Rows in each state": pd.DataFrame(
                {"rows": self._counts}, pd.Index(self.states, name="state")
            ),
            "Log odds against the reference state": pd.DataFrame(
                {"estimate": self.params, "se": self.se}
            ),
        }
        return Summary("Distribution of the starting state", facts, tables, self._warnings)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
