"""What every fit has."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_choice
from msmbayes._types import Seed
from msmbayes.data.panel import Panel
from msmbayes.errors import PredictionError
from msmbayes.prediction.caveats import check_range
from msmbayes.prediction.draws import person_labels
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.request import Options
from msmbayes.prediction.start_states import StateDistribution, distribution_of
from msmbayes.results.outcomes import Outcomes
from msmbayes.results.surfaces import hazard_surfaces
from msmbayes.specs.fitted import Fitted
from msmbayes.storage.fits import save
from msmbayes.summary import Summary
from msmbayes.terms.choices import Choices
from msmbayes.terms.covariates import read_people
from msmbayes.terms.parameters import (
    AT_ENTRY,
    EFFECT,
    ERRORS,
    GROUP,
    HAZARDS,
    MEMBERSHIP,
    OUTCOMES,
    PACE,
    SPLINE,
)


class Fit(Outcomes):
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

    covariates : mapping, pandas.DataFrame or Panel
        A value for every covariate of the model, and for each clock as at the start. A frame adds
        the leading dimension ``person``; ``start``, ``end`` and ``until`` may then name columns.
        A panel stands for the first rows of its subjects who are followed up.
        A latent value or a group may be given too. Otherwise the result is for their population.
    over : mapping or list of str
        Covariates' values to predict at, in every combination: ``{"sex": ["f", "m"]}``, or just the
        names of covariates with levels. Each adds a dimension. With ``average``, the whole frame is
        given each combination in turn, which standardises.
    scale : mapping
        Ratios that multiply hazards from the start on, as in ``{"well->ill": 0.7}``. Each is a
        number, a distribution (see `Uncertain`), an `Estimate` or a `TreatmentEffect`.
    changes : mapping
        A path for the covariates, as new values by time: ``{70: {"smoker": 0}}``.
    average : bool, str or list of float
        Average over the frame's people: equally, or by these weights or this column of them.
    start_states : mapping, str, StateDistribution or Estimate
        Average ``from_state`` away: by these probabilities, by a multinomial regression with this
        formula on subjects' first rows, by one that was fitted to other rows, or by an estimate
        over states, such as `state_occupancy`, taken among the living.
    prevalence_from : float
        In place of ``start_states``, an earlier time at which everyone was in the first state.
        People then start in each state as often as the model's own survivors.
    history : pandas.DataFrame or Panel
        People's rows so far, in place of ``covariates`` and ``start_states``. ``start`` is then
        the time column's name, for each one's last row, or a later time at which all are alive.
    duration : float
        For a semi-Markov fit, the time that those who start ill have already spent so. Under
        ``start_states`` it may be left out, to average over the model's own distribution of it.
    entered : float or str
        With latent values, the time at which the people were like the study's subjects at entry.
        From then on the frail are lost first. By default, when the subjects did enter. The time
        column's name means the start itself; any other names a column of ``covariates``.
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

    def __init__(self, model: Any, fitted: Fitted[Any]) -> None:
        result = fitted.result
        super().__init__(Predictor(fitted.spec.process, result, fitted))
        self.model, self._fitted = model, fitted
        self.params, self.se, self.cov = result.params, result.se, result.cov
        self.converged, self.warnings = result.converged, result.warnings
        self._distributions: dict[str, StateDistribution] = {}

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
        distribution = distribution_of(self._fitted.start_distribution(formula))
        return self._distributions.setdefault(formula, distribution)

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
        errors = self._fitted.spec.observation.errors
        if not len(errors.pairs):
            raise PredictionError("The model has no misclassification=.")
        options: Options = {"n_draws": n_draws, "random_seed": random_seed}
        return self._choices(
            "probability of the observed state", errors, "observed_state", covariates, options
        )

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
        observation = self._fitted.spec.observation
        if not self._fitted.spec.schema.models_entry:
            raise PredictionError(
                "Every subject's first state is known. Use start_distribution(formula)."
            )
        options: Options = {"n_draws": n_draws, "random_seed": random_seed, "intervals": intervals}
        entry, reference = observation.entry, observation.reference
        return self._choices("probability at entry", entry, "state", covariates, options, reference)

    def latent(self, panel: Panel | None = None) -> pd.DataFrame:
        """Find what each subject's rows say of their frailties and classes.

        It uses all of a subject's rows, at the fit's estimate of the parameters.

        Parameters
        ----------
        panel : Panel, optional
            Other subjects, declared as the fitted panel was. By default, the fit's own.

        Returns
        -------
        pandas.DataFrame
            A row for each subject. A frailty ``u`` has the posterior's ``u_mean`` and ``u_sd``,
            and classes ``kind`` a probability ``kind_<level>`` for each level.
        """
        return self._fitted.latent_values(panel)

    def class_shares(
        self,
        covariates: Any = None,
        *,
        name: str | None = None,
        n_draws: int | None = None,
        random_seed: Seed = None,
        intervals: str = "simulation",
    ) -> Estimate:
        """Estimate the share of subjects in each latent class, at entry or at ``latent_at``.

        Parameters
        ----------
        covariates : mapping or pandas.DataFrame, optional
            Those of the ``membership`` formula.
        name : str, optional
            Which `Classes`, if the model has several.
        n_draws, random_seed, intervals
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``level``.
        """
        latent = self._fitted.latent
        sets = {partition.name: partition for partition in latent.partitions} if latent else {}
        if latent is None or not sets:
            raise PredictionError("The model has no Classes in latent=.")
        if name is None and len(sets) > 1:
            raise PredictionError(f"The model has several Classes. Give name=, of {listed(sets)}.")
        name = next(iter(sets)) if name is None else name
        require_choice("name", name, sets, PredictionError)
        options: Options = {"n_draws": n_draws, "random_seed": random_seed, "intervals": intervals}
        choices, levels = sets[str(name)].membership, latent.design.variables[str(name)].levels
        return self._choices("share of subjects", choices, "level", covariates, options, 0, levels)

    def group_effects(
        self, term: str | None = None, *, n_draws: int | None = None, random_seed: Seed = None
    ) -> Estimate:
        """Estimate what each group adds to the log rate. Its ``plot`` is a caterpillar plot.

        Parameters
        ----------
        term : str, optional
            One term, such as ``"1->2: re(centre)"``. By default, all.
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``group``, and ``term`` too for several terms of the same groups.
            Under scoring, the intervals take the SD of the effects as known.
        """
        options: Options = {"n_draws": n_draws, "random_seed": random_seed}
        return self._predictor.group_effects(term, options)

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
        return self._fitted.decode(panel)

    def simulate(
        self,
        *,
        visits: Sequence[float] | None = None,
        uncertainty: bool = False,
        random_seed: Seed = None,
    ) -> Panel:
        """Simulate the study again from this fit, with new latent values and group effects.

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
        rng, result = np.random.default_rng(random_seed), self._fitted.result
        coefficients, simulator = result.coefficients, self._fitted.study.simulator
        if uncertainty:
            coefficients = result.coordinates.coefficients(result.draws(1, rng)[0])
        return simulator.to_panel(simulator.study(result.marginal(coefficients), visits, rng))

    def plot_surface(self, covariates: Any = None, ax: Any = None) -> Any:
        """Draw the hazard over both variables of each surface, such as ``pspline(age, year)``.

        It is veiled where there were no data.

        Parameters
        ----------
        covariates : mapping, optional
            A value for each of the model's other covariates, clocks and latent values.
        ax : matplotlib.axes.Axes or array of them, optional
            One for each transition that has a surface.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.hazards import plot_surfaces

        return plot_surfaces(hazard_surfaces(self._fitted, covariates), ax)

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
        table = self._fitted.result.coordinates.table
        kinds, parts = table.kinds, table.parts
        effects = parameters[(kinds == EFFECT) & (parts == HAZARDS)]
        with np.errstate(over="ignore"):
            ratios = np.exp(effects[["estimate", "lower", "upper"]])
            paces = np.exp(-parameters.loc[kinds == PACE, ["estimate", "upper", "lower"]])
        shown = {
            part: parameters[(kinds != SPLINE) & (kinds != GROUP) & (parts == part)]
            for part in (HAZARDS, ERRORS, AT_ENTRY, MEMBERSHIP, OUTCOMES)
        }
        tables = {
            f"{table.heading}, with {100 * level:g}% intervals": shown[HAZARDS],
            f"{table.ratio.capitalize()}s": ratios,
            "Time ratios": paces.set_axis(ratios.columns, axis=1),
            "Standard deviations of the group effects": parameters[kinds == GROUP],
            "Log odds of each latent class, against the first": shown[MEMBERSHIP],
            **table.implied(self.params.to_numpy()),
            "Outcomes, each on the scale of its link": shown[OUTCOMES],
            "Log odds of each error, against a correct report": shown[ERRORS],
            "Log odds of each true state at entry, against the first": shown[AT_ENTRY],
        } | tables
        title = f"{self._fitted.spec.title}, {title}"
        return Summary(title, self._fitted.facts | facts, tables, self.warnings)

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
        save(self._fitted, path, data)

    def _choices(
        self,
        name: str,
        choices: Choices,
        dim: str,
        covariates: Any,
        options: Options,
        source: int | None = None,
        levels: Any = None,
    ) -> Estimate:
        """Estimate the probability of each state, or level, from one source or each true state."""
        predictor, spellings = self._predictor, self._fitted.declaration.spellings
        people = read_people(covariates, choices.variables, None, spellings)
        notes, _ = check_range(choices.variables, [people])
        stack, states = predictor.stack(options), pd.Index(levels or self.model.states).to_numpy()
        values = choices.probabilities(predictor.coefficients(stack), people)
        values, sources = (values, states) if source is None else (values[:, :, [source]], None)
        axes = {"person": person_labels(covariates), "true_state": sources, dim: states}
        return predictor.present(name, stack, values, axes, {}, notes)

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        """Return the method's name, its facts, its table of parameters and its other tables."""
        raise NotImplementedError

    def _remarks(self, weak: Sequence[str] = (), word: str = "weak") -> dict[str, list[str]]:
        """Return a column that marks fixed, tied and weak parameters, if there are any."""
        coordinates, names = self._fitted.result.coordinates, self.params.index
        marks = dict.fromkeys(coordinates.fixed, "fixed")
        marks |= {i: f"= {names[leader]}" for i, leader in coordinates.leaders.items()}
        remarks = [marks.get(i, word * (name in weak)) for i, name in enumerate(names)]
        return {"": remarks} if any(remarks) else {}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def fitted_of(fit: Fit) -> Fitted[Any]:
    """Return what a fit holds."""
    return fit._fitted  # noqa: SLF001
