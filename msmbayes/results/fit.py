"""What every fit has."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Array, Seed
from msmbayes.data.panel import Panel
from msmbayes.inference.protocol import Likelihood
from msmbayes.inference.scoring import Mode
from msmbayes.prediction.draws import Uncertainty, read_seed
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.results.hidden import HiddenStates
from msmbayes.results.predictions import Predictions
from msmbayes.summary import Summary
from msmbayes.terms.parameters import AT_ENTRY, EFFECT, ERRORS, HAZARDS, SPLINE

if TYPE_CHECKING:
    from msmbayes.models.base import Model


@dataclass
class _Study:
    """Implements `prediction.request.Study`."""

    model: "Model"
    likelihood: Likelihood
    coefficients: Array
    distributions: dict[str, StateDistribution] = field(default_factory=dict)

    @property
    def weights(self) -> str | None:
        return self.model._outline.panel._design.get("weights")

    def start_distribution(self, formula: str) -> StateDistribution:
        if formula not in self.distributions:
            self.distributions[formula] = self.model._start_distribution(
                self.likelihood, self.coefficients, formula
            )
        return self.distributions[formula]

    def history(self, rows: Any, start: Any) -> tuple[pd.DataFrame, Callable[[Array], Array]]:
        return self.model._history(self.likelihood, rows, start)


class Fit(Predictions, HiddenStates):
    """A fitted model. A model's ``fit`` returns a `ScoringFit` or a `NutsFit`.

    Attributes
    ----------
    model : MarkovModel, SemiMarkovModel or OrdinalModel
    params, se : pandas.Series
        Estimates and standard errors; under NUTS, posterior means and SDs. A fixed parameter has a
        standard error of zero, and one on which the data put no bound an infinite one.
    cov : pandas.DataFrame
        The covariance of ``params``.
    converged : bool
    warnings : list of str
        Every warning about the data and the fit. `summary` repeats them.

    Notes
    -----
    Predictions take these keywords.

    covariates : mapping or pandas.DataFrame
        A value for every covariate of the model, and for each clock as at the start. A frame adds
        the leading dimension ``person``; ``start``, ``end`` and ``until`` may then name columns.
    changes : mapping
        A path for the covariates, as new values by time: ``{70: {"smoker": 0}}``.
    average : bool, str or list of float
        Average over the frame's people: equally, or by these weights or this column of them.
    start_states : mapping, str, StateDistribution or Estimate
        Average ``from_state`` away: by these probabilities, by a multinomial regression with this
        formula on subjects' first rows, by one that was fitted to other rows, or by an estimate
        over states, such as `state_occupancy`, taken among the living.
    history : pandas.DataFrame or Panel
        People's rows so far, in place of ``covariates`` and ``start_states``. ``start`` is then
        the time column's name, for each one's last row, or a later time at which all are alive.
    duration : float
        For a semi-Markov fit, the time that those who start ill have already spent so. Under
        ``start_states`` it may be left out, to average over the model's own distribution of it.
    step : float
        Use steps of this length. By default, results are converged to the smooth model.
    rule : {"midpoint", "simpson", "step"}
        With ``step``: where hazards are evaluated, and how time is summed.
    intervals : {"simulation", "delta"}
        From draws of the parameters (the default), or by the delta method.
    n_draws : int
        By default 1,000 under scoring, and every draw otherwise. Zero gives the estimate alone.
    random_seed : int
        By default a fit reuses its own draws, so contrasts are paired and results repeat.
    progressbar : bool
        Whether a long prediction shows its progress; by default it does.

    A list for ``start`` or ``end`` adds a leading dimension of that name; two are taken in pairs.
    """

    def __init__(
        self,
        model: "Model",
        likelihood: Likelihood,
        mode: Mode,
        uncertainty: Uncertainty,
        reported: tuple[pd.Series, pd.Series, pd.DataFrame],
        converged: bool,
        warnings: Sequence[str],
    ) -> None:
        self.model, self._likelihood, self._mode = model, likelihood, mode
        self._coordinates = coordinates = mode.objective.coordinates
        self._coefficients = coordinates.coefficients(uncertainty.point)
        self.params, self.se, self.cov = reported
        self.converged = converged
        self.warnings = [*warnings, *model._outline.warnings]
        self._facts = model._outline.facts | likelihood.survey.describe() | likelihood.describe()
        self._uncertainty = uncertainty
        self._study = _Study(model, likelihood, self._coefficients)
        self._predictor = Predictor(
            model._process,
            coordinates,
            uncertainty,
            converged,
            self._study,
        )

    def start_distribution(self, formula: str) -> StateDistribution:
        """Return the regression on subjects' first rows that ``start_states=formula`` uses.

        Parameters
        ----------
        formula : str
            Such as ``"age + sex"``.

        Returns
        -------
        StateDistribution
        """
        return self._study.start_distribution(formula)

    def simulate(
        self,
        *,
        visits: Sequence[float] | None = None,
        uncertainty: bool = False,
        random_seed: Seed = None,
    ) -> Panel:
        """Simulate the study again from this fit.

        Parameters
        ----------
        visits : list of float, optional
            As for a model's ``simulate``.
        uncertainty : bool
            Whether to use one random draw of the parameters in place of the estimate.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        Panel
        """
        rng, coefficients = np.random.default_rng(random_seed), self._coefficients
        if uncertainty:
            coefficients = self._coordinates.coefficients(self._draws(1, rng)[0])
        simulator = self.model._simulator
        return simulator.to_panel(simulator.study(coefficients, visits, rng))

    def summary(self, level: float = 0.95) -> Summary:
        """Describe the fit: its warnings, its parameters, its hazard ratios and its splines.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        Summary
        """
        title, facts, parameters, tables = self._describe(level)
        table = self._coordinates.table
        kinds, parts = table.kinds, table.parts
        with np.errstate(over="ignore"):
            ratios = np.exp(
                parameters.loc[
                    (kinds == EFFECT) & (parts == HAZARDS), ["estimate", "lower", "upper"]
                ]
            )
        shown = {
            part: parameters[(kinds != SPLINE) & (parts == part)]
            for part in (HAZARDS, ERRORS, AT_ENTRY)
        }
        tables = {
            f"{table.heading}, with {100 * level:g}% intervals": shown[HAZARDS],
            f"{table.ratio.capitalize()}s": ratios,
            **table.implied(self.params.to_numpy()),
            "Log odds of each error, against a correct report": shown[ERRORS],
            "Log odds of each true state at entry, against the first": shown[AT_ENTRY],
        } | tables
        return Summary(f"{self.model._TITLE}, {title}", self._facts | facts, tables, self.warnings)

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the fit to one netCDF file, which `load` opens in this and every later release.

        Parameters
        ----------
        path : str or path
            By custom it ends in ``.nc``. A file there is replaced only once the new one is whole.
        data : bool
            Whether to include the panel, with all its columns, and each subject's log-likelihood.
            Without them the loaded fit still summarises and predicts.

        Raises
        ------
        StorageError
            If a formula does more than a file is trusted with, or a label cannot be stored.
        """
        from msmbayes.storage.fits import save  # it builds on every model

        save(self, path, data)

    def _draws(self, most: int, seed: Seed) -> Array:
        """Return this many draws of the coordinates, or all of a sample that has fewer."""
        require_count("n_draws", most, 1)
        sample = self._uncertainty.sample
        return self._uncertainty.draws(
            most if sample is None else min(most, len(sample)), read_seed(seed)
        )

    def _inverse_information(self) -> Array:
        """Return the matrix that turns a change in the score into one in the coordinates."""
        return self._uncertainty.root @ self._uncertainty.root

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        """Return the method's name, its facts, its table of parameters and its other tables."""
        raise NotImplementedError

    def _remarks(self, weak: Sequence[str] = (), word: str = "weak") -> dict[str, list[str]]:
        """Return a column that marks fixed and weak parameters, if there are any."""
        fixed = self._coordinates.fixed
        remarks = [
            "fixed" if i in fixed else word * (n in weak) for i, n in enumerate(self.params.index)
        ]
        return {"": remarks} if any(remarks) else {}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
