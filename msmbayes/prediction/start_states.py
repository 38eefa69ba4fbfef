"""The distribution of the starting state, as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Seed
from msmbayes.data.labels import encode_states
from msmbayes.data.rows import require_column
from msmbayes.errors import DataError
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.draws import Stack, person_labels
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.regression import Regression, regress
from msmbayes.prediction.spread import Origin
from msmbayes.summary import Summary
from msmbayes.terms.covariates import (
    read_people,
)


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
        roles = {"weights": weights, "cluster": cluster, "strata": strata}
        design = {role: name for role, name in roles.items() if name is not None}
        evidence = code[:, None] == np.arange(len(codes.states))
        self._hold(regress(frame, formula, codes.states, evidence, design))

    def _hold(self, regression: Regression) -> None:
        self._regression = regression
        self.states, self.params, self.se = regression.states, regression.params, regression.se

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
        regression = self._regression
        people = read_people(covariates, regression.variables, None)
        notes = regression.warnings + check_range(regression.variables, [people])[0]
        stack = Stack([regression.uncertainty], n_draws, random_seed, intervals)
        axes = {"person": person_labels(covariates), "state": pd.Index(self.states).to_numpy()}
        point, draws = stack.labelled(regression.probabilities(stack.rows[0], people), axes, {})
        return Estimate(point, draws, "probability of the state", notes, Origin.of(stack))

    def summary(self) -> Summary:
        """Tabulate the coefficients.

        Returns
        -------
        Summary
        """
        formula, counts = self._regression.formula, self._regression.counts
        first, index = str(self.states[0]), pd.Index(self.states, name="state")
        facts = {"Formula": formula, "Rows": round(counts.sum()), "Reference state": first}
        odds = pd.DataFrame({"estimate": self.params, "se": self.se})
        tables = {
            "Rows in each state": pd.DataFrame({"rows": counts}, index),
            "Log odds against the reference state": odds,
        }
        title = "Distribution of the starting state"
        return Summary(title, facts, tables, self._regression.warnings)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def regression_of(distribution: StateDistribution) -> Regression:
    """Return what a distribution holds."""
    return distribution._regression  # noqa: SLF001


def distribution_of(regression: Regression) -> StateDistribution:
    """Present a regression that has been fitted already."""
    distribution = StateDistribution.__new__(StateDistribution)
    distribution._hold(regression)  # noqa: SLF001
    return distribution
