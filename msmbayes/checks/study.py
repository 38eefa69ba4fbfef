"""Simulation studies: how well a known truth is recovered."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, require_count
from msmbayes._tasks import collected_warnings, run_tasks
from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, require_model
from msmbayes.checks.tally import flatten, require_distinct, tally
from msmbayes.data.panel import Panel
from msmbayes.errors import FitWarning, ModelError, MsmBayesError, _warn
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.models.base import Model, model_of, study_of
from msmbayes.prediction.estimate import Estimate
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.terms.parameters import INTERCEPT

Quantities = Callable[[Fit], Estimate | Mapping[str, Estimate]]

# Terms whose columns are learnt from the data, so that their coefficients differ in meaning.
_LEARNT = re.compile(r"\b(pspline|center|scale|standardize|poly|bs|cr|cs|cc)\(")


def recovery(
    model: Model,
    params: Mapping[str, float] | pd.Series | Sequence[float] | Array,
    n_datasets: int = 500,
    *,
    quantities: Quantities | None = None,
    refit: Callable[[Any], Fit] | None = None,
    visits: Sequence[float] | None = None,
    level: float = 0.95,
    random_seed: Seed = 0,
    progressbar: bool = True,
    executor: Any = None,
) -> "Recovery":
    """Simulate a study many times from known parameters, refit it, and report bias and coverage.

    Each data set has the subjects, first rows and covariates of the model's panel.

    Parameters
    ----------
    model : MarkovModel, SemiMarkovModel or OrdinalModel
    params : mapping, pandas.Series or list of float
        The truth: every parameter, by name or in order.
    n_datasets : int
    quantities : callable, optional
        Takes a fit, and returns an `Estimate` or a mapping from names to them. Their true values
        are what it returns for the model held at ``params``.
    refit : callable, optional
        Takes the model of one simulated data set, which has the knots, centring and priors of
        ``model``, and returns a fit. The default is ``lambda model: model.fit()``. It may build
        another model from ``model.panel``, whose parameters are then matched by name.
    visits : list of float, optional
        As for a model's ``simulate``.
    level : float
        The probability of the intervals.
    random_seed : int or numpy.random.Generator, optional
        Sets the data sets. Give NUTS a seed of its own in ``refit``.
    progressbar : bool
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the fits run; by default here, one after another. The results are the same.

    Returns
    -------
    Check
        Its table has ``truth``, ``bias``, ``empirical_se``, ``model_se`` (the root mean square of
        the standard errors), ``coverage``, the Monte Carlo errors ``bias_mcse`` and
        ``coverage_mcse``, and ``no_interval``: how many fits gave none, and are not counted in
        ``model_se`` or ``coverage``. It also has ``estimates``, by data set and quantity, and
        ``problems``: each failure and each warning, by data set.

    Warns
    -----
    FitWarning
        If fits failed, or gave no interval. A fit that failed is left out of the table.
    """
    problem = require_model(model, "recovery").problem
    require_count("n_datasets", n_datasets, 2)
    normal_quantile(level)
    for name, function in ("quantities", quantities), ("refit", refit):
        if function is not None and not callable(function):
            raise ModelError(f"{name} must be a function, not {quoted(function)[:80]}.")
    known = pd.Series(problem.parameters.read_all(params), model.parameter_names)
    truth, notes = known, []
    if quantities is not None:
        with collected_warnings() as messages:
            derived = _derive(quantities, model.fit(fixed=known), level)["estimate"]
        truth, notes = pd.concat([known, derived]), [f"At the truth: {m}" for m in messages]
        require_distinct(truth.index)

    task = _Replicate(model, known, visits, refit, quantities, level)
    entropy = int(np.random.default_rng(random_seed).integers(2**63))
    seeds = np.random.SeedSequence(entropy).spawn(n_datasets)
    outcomes = run_tasks(task, seeds, executor, "Refitting", progressbar)
    study = Recovery(outcomes, truth, level, notes)
    for message in study._alarms:  # noqa: SLF001
        _warn(message, FitWarning)
    return study


class Outcome(NamedTuple):
    """What came of one data set."""

    table: pd.DataFrame | None  # None if it failed
    failure: str | None
    warnings: list[str]


class _Misuse(ModelError):
    """A fault in the user's function, which no other data set would mend."""


def attempt(fit: Callable[[], Fit], report: Callable[[Fit], pd.DataFrame]) -> Outcome:
    """Fit one data set and report on it, keeping any failure and every warning."""
    table, failure = None, None
    with collected_warnings() as messages:
        try:
            if (found := fit()).converged:
                table = report(found)
            else:
                failure = "The fit did not converge."
        except _Misuse:
            raise
        except (MsmBayesError, np.linalg.LinAlgError) as error:
            failure = f"{type(error).__name__}: {error}"
    return Outcome(table, failure, list(dict.fromkeys(messages)))


def parameter_table(fit: Fit, level: float) -> pd.DataFrame:
    """Return the free parameters, with the intervals that the fit's summary shows."""
    result = fitted_of(fit).result
    return result.table(level).iloc[result.coordinates.free]


def _derive(quantities: Quantities, fit: Fit, level: float) -> pd.DataFrame:
    found = quantities(fit)
    found = {found.name: found} if isinstance(found, Estimate) else found
    if not (
        isinstance(found, Mapping)
        and found
        and all(isinstance(value, Estimate) for value in found.values())
    ):
        raise _Misuse(
            "quantities must return an Estimate or a mapping of them, as in lambda fit: "
            "{'years': fit.life_expectancy(65).total()}."
        )
    return flatten(found, level)


@dataclass(frozen=True)
class _Replicate:
    """One data set as a function of its seed."""

    model: Model
    params: pd.Series
    visits: Sequence[float] | None
    refit: Callable[[Any], Fit] | None
    quantities: Quantities | None
    level: float

    def __call__(self, seed: np.random.SeedSequence) -> Outcome:
        rng = np.random.default_rng(seed)
        panel = self.model.simulate(self.params, visits=self.visits, random_seed=rng)
        return attempt(lambda: self._fit(panel), self._report)

    def _fit(self, panel: Panel) -> Fit:
        model = model_of(study_of(self.model).repeated(panel), self.model)
        fit = model.fit() if self.refit is None else self.refit(model)
        if not isinstance(fit, Fit):
            raise _Misuse(
                f"refit must return a fit, as in lambda model: model.fit(); not "
                f"{type(fit).__name__}."
            )
        return fit

    def _report(self, fit: Fit) -> pd.DataFrame:
        table = parameter_table(fit, self.level)
        if fitted_of(fit).spec.design is not study_of(self.model).spec.design:
            table = table.drop(_learnt(fit.model) + _learnt(self.model), errors="ignore")
        if self.quantities is None:
            return table
        return pd.concat([table, _derive(self.quantities, fit, self.level)])


def _learnt(model: Model) -> list[str]:
    """List the parameters whose meaning depends on the data that the model was built from."""
    table = study_of(model).spec.parameters
    learnt = np.array([bool(_LEARNT.search(term)) for term in table.terms])
    # Moving a column's zero moves the intercept, and any term that it interacts with.
    if any(":" in term for term in np.array(table.terms)[learnt]):
        return list(table.names)
    return np.array(table.names)[learnt | (learnt.any() & (table.kinds == INTERCEPT))].tolist()


class Recovery(Check):
    """The result of `recovery`.

    Attributes
    ----------
    estimates : pandas.DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, by data set and quantity.
    problems : pandas.DataFrame
        By data set, the ``kind`` (``"failure"`` or ``"warning"``) and ``message`` of each.
    """

    def __init__(
        self, outcomes: Sequence[Outcome], truth: pd.Series, level: float, notes: Sequence[str] = ()
    ) -> None:
        tables = {i: found.table for i, found in enumerate(outcomes) if found.table is not None}
        failures = [found.failure for found in outcomes if found.failure]
        if len(tables) < 2:
            raise ModelError(
                f"Only {len(tables)} of {len(outcomes)} data sets could be fitted. The first "
                f"failure was: {failures[0]}"
            )
        self.estimates = pd.concat(tables, names=["dataset", "quantity"])
        self.problems = pd.DataFrame(
            [
                (i, kind, message)
                for i, found in enumerate(outcomes)
                for kind, messages in (("failure", [found.failure]), ("warning", found.warnings))
                for message in filter(None, messages)
            ],
            columns=["dataset", "kind", "message"],
        ).set_index("dataset")
        counts = self.estimates.index.get_level_values("quantity").value_counts()
        usable = truth.notna() & (counts.reindex(truth.index) == len(tables))
        if not usable.any():
            raise ModelError(
                "The refits have no parameter in common with the truth. Give quantities= that "
                "both models predict, such as lambda fit: fit.life_expectancy(65)."
            )
        table = tally(self.estimates, truth[usable])

        notes, self._alarms = list(notes), []
        if failures:
            self._alarms.append(
                f"{len(failures)} of {len(outcomes)} fits failed and were left out, so the table "
                f"may flatter the method. .problems lists them; the first was: {failures[0]}"
            )
        if len(open_ended := table.index[table["no_interval"] > 0]):
            self._alarms.append(
                f"Some fits gave no interval for {listed(open_ended, 5)}. Coverage is that of the "
                "rest, and the column no_interval counts them."
            )
        if warned := sum(bool(outcomes[i].warnings) for i in tables):
            notes.append(f"{warned} of the fits in the table gave warnings; .problems lists them.")
        if len(absent := truth.index[~usable].union(counts.index.difference(truth.index))):
            notes.append(
                f"Left out, as fixed or without the same meaning in the truth and in every fit: "
                f"{listed(absent)}."
            )
        facts = {"Data sets": len(outcomes), "Failed fits": len(failures), "Level": level}
        super().__init__(
            "recovery", "Recovery of a known truth", table, facts, self._alarms + notes
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each quantity's coverage, give or take two Monte Carlo errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from msmbayes.plots.coverage import plot_coverage

        return plot_coverage(self.table, self.facts["Level"], ax)
