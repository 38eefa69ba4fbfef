"""What a fit says of its measured outcomes."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from msmbayes._messages import quoted
from msmbayes._types import Seed
from msmbayes.data.panel import Panel
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.prediction import quantities
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.draws import person_labels
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.request import Options, read_times
from msmbayes.results.predictions import Times
from msmbayes.results.tables import Tables
from msmbayes.specs.decoding import decodable
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.covariates import read_people


class Outcomes(Tables):
    """The methods of a fit that concern its ``outcomes``."""

    _fitted: Fitted[Any]

    def outcome_by_state(
        self,
        outcome: str | None = None,
        covariates: Any = None,
        *,
        n_draws: int | None = None,
        random_seed: Seed = None,
        intervals: str = "simulation",
    ) -> Estimate:
        """Estimate the mean of an outcome in each living state.

        It is that of one trial, and takes no account of limits of detection.

        Parameters
        ----------
        outcome : str, optional
            Its column, if the model has several.
        covariates : mapping or pandas.DataFrame, optional
            Those of the outcome's formulas.
        n_draws, random_seed, intervals
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``state``. A categorical outcome has each ``level``'s probability.
        """
        predictor, measure = self._predictor, self._fitted.measure(outcome)
        variables, spellings = measure.design.variables, self._fitted.declaration.spellings
        people = read_people(covariates, variables, None, spellings)
        options: Options = {"n_draws": n_draws, "random_seed": random_seed, "intervals": intervals}
        stack, notes = predictor.stack(options), check_range(variables, [people])[0]
        values = measure.means(predictor.coefficients(stack), measure.matrix(people))
        axes = {
            "person": person_labels(covariates),
            "state": pd.Index(self._graph.transient).to_numpy(),
            "level": None if measure.levels is None else pd.Index(measure.levels).to_numpy(),
        }
        name = f"{'probability' if measure.levels else 'mean'} of {measure.column}"
        return predictor.present(name, stack, values, axes, {}, notes)

    def mean_outcome(
        self,
        start: Times | str,
        end: Times | str,
        outcome: str | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the mean of an outcome at ``end``, among those who are still alive then.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        outcome : str, optional
            Its column, if the model has several.
        **options
            ``covariates``, which includes the outcome's own, and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimension ``from_state`` (living), and otherwise as for `outcome_by_state`.
        """
        measure, declared = self._fitted.measure(outcome), self._fitted.declaration
        quantity = quantities.MeanOutcome.of(
            self._graph, measure, (declared.time, *declared.clocks)
        )
        parts = self._follow(
            quantity, start, end if isinstance(end, str) else read_times(end, "end"), options
        )
        alive, totals = (
            Estimate(
                parts.point.isel(level=own, drop=True),
                parts.draws.isel(level=own, drop=True),
                _origin=origin_of(parts),
            )
            for own in (0, slice(1, None) if measure.levels else 1)
        )
        ratio = totals / alive
        labels = {"level": list(measure.levels)} if measure.levels else {}
        point, draws = (array.assign_coords(labels) for array in (ratio.point, ratio.draws))
        return Estimate(point, draws, parts.name, parts.notes, origin_of(ratio))

    def plot_subject(self, subject: Any, ax: Any = None, *, panel: Panel | None = None) -> Any:
        """Draw one subject's measurements over the probabilities of their true states.

        Parameters
        ----------
        subject : label
        ax : matplotlib.axes.Axes or array of them, optional
            One for each outcome.
        panel : Panel, optional
            Where the subject's rows are. By default, in the fit's own.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.outcomes import plot_subject

        fitted = self._fitted
        if not (names := [measure.column for measure in fitted.spec.observation.measures]):
            raise PredictionError("The model has no outcomes=. For its states, use fit.decode().")
        data, likelihood = fitted.read(panel)
        rows = np.flatnonzero((data.subjects.map(as_text) == as_text(subject))[data.rows.subject])
        if not len(rows):
            raise PredictionError(f"The model uses no rows of a subject {quoted(subject)}.")
        chances = decodable(likelihood).state_probabilities(fitted.coefficients_for(likelihood))[1]
        times = pd.Series(data.rows.time[rows], name=fitted.spec.time)
        shown = data.measured[names].iloc[rows], chances[rows], self._graph.states
        return plot_subject(f"Subject {as_text(subject)}", times, *shown, ax)
