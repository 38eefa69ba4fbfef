"""What a fit says about states that were not seen, or were seen wrongly."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmbayes._types import Array, Seed
from msmbayes.data.panel import Panel
from msmbayes.errors import PredictionError
from msmbayes.inference.protocol import Likelihood
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.request import Options
from msmbayes.terms.choices import Choices
from msmbayes.terms.covariates import read_people

if TYPE_CHECKING:
    from msmbayes.models.base import Model


class HiddenStates:
    """The part of `Fit` that concerns hidden states."""

    model: "Model"
    _predictor: Predictor
    _likelihood: Likelihood
    _coefficients: Array

    def misclassification(
        self, covariates: Any = None, *, n_draws: int | None = None, random_seed: Seed = None
    ) -> Estimate:
        """Estimate the probability of each observed state, given each true one.

        Parameters
        ----------
        covariates : mapping or pandas.DataFrame, optional
            Those of the errors' formulas.
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimensions ``true_state`` and ``observed_state``.
        """
        errors = self.model._observation.errors
        if not len(errors.pairs):
            raise PredictionError("The model has no misclassification=.")
        dims = ("true_state", "observed_state")
        options: Options = {"n_draws": n_draws, "random_seed": random_seed}
        return self._choices("probability of the observed state", errors, dims, covariates, options)

    def entry_distribution(
        self,
        covariates: Any = None,
        *,
        n_draws: int | None = None,
        random_seed: Seed = None,
        intervals: str = "simulation",
    ) -> Estimate:
        """Estimate the probability of each true state at entry, where first rows are uncertain.

        Parameters
        ----------
        covariates : mapping or pandas.DataFrame, optional
            Those of the model's ``entry`` formula.
        n_draws, random_seed, intervals
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``state``.
        """
        observation = self.model._observation
        if not self.model._outline.models_entry:
            raise PredictionError(
                "Every subject's first state is known. Use start_distribution(formula)."
            )
        found = self._choices(
            "probability at entry",
            observation.entry,
            ("reference", "state"),
            covariates,
            {"n_draws": n_draws, "random_seed": random_seed, "intervals": intervals},
        )
        point, draws = (
            a.isel(reference=observation.reference, drop=True) for a in (found.point, found.draws)
        )
        return Estimate(point, draws, found.name, found.notes, found._origin)

    def decode(self, panel: Panel | None = None) -> pd.DataFrame:
        """Find the probability of each true state at each row, and each subject's likeliest path.

        Both use all of a subject's rows, at the fit's estimate of the parameters.

        Parameters
        ----------
        panel : Panel, optional
            Other subjects, declared as the fitted panel was. By default, the fit's own.

        Returns
        -------
        pandas.DataFrame
            The rows that the model uses, in order and with their own index: subject, time and
            observed state; ``most_likely``; and ``p_<state>`` for each state.
        """
        return self.model._decode(self._likelihood, self._coefficients, panel)

    def _choices(
        self,
        name: str,
        choices: Choices,
        dims: tuple[str, str],
        covariates: Any,
        options: Options,
    ) -> Estimate:
        predictor, people = self._predictor, read_people(covariates, choices.variables, None)
        notes, _ = check_range(choices.variables, [people])
        stack = predictor.stack(options)
        values = choices.probabilities(predictor.coefficients(stack), people)
        person = (
            np.asarray(people.index.to_flat_index())
            if isinstance(covariates, pd.DataFrame)
            else None
        )
        axes = {"person": person} | dict.fromkeys(dims, pd.Index(self.model.states).to_numpy())
        return predictor.present(name, stack, values, axes, {}, notes)
