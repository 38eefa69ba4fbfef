"""A fit by penalised scoring."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_count
from msmbayes._tasks import run_tasks
from msmbayes._threads import serial_blas
from msmbayes._types import Seed
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.bootstrap import BootstrapResult, Refit
from msmbayes.inference.profile import Profile
from msmbayes.inference.protocol import groups_of
from msmbayes.inference.result import ScoringResult
from msmbayes.inference.search import profile_smoothing
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.results.fit import Fit
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.parameters import GROUP, SPLINE


class ScoringFit(Fit):
    """The maximum of the penalised likelihood. It has all that `Fit` has.

    Attributes
    ----------
    loglik, penalised_loglik : float
    edf : float
        The effective degrees of freedom, tr[M (M + J)⁻¹].
    spline_edf : pandas.Series
        Each spline's share of them. A straight line has one.
    aic, penalised_aic : float
        −2 ``loglik`` + 2 ``edf``, and the same from ``penalised_loglik``, as in the paper.
        Under a survey design, ``edf`` there gives way to its design-based counterpart.
    smoothing : pandas.Series
        Each spline's λ, and 1/σ² for each term of group effects.
    smoothing_search : pandas.DataFrame or None
        After a search over candidates: each one's λ, ``edf``, ``aic`` and ``penalised_aic``.
    covariance : str
        The kind of covariance that was used.
    modes : pandas.DataFrame or None
        After several starts: each maximum, how many starts reached it, and its parameters.
    weak : list of str
        The parameters about which the data say almost nothing.
    iterations : int
        The steps of the last climb.
    """

    def __init__(self, model: Any, fitted: Fitted[ScoringResult]) -> None:
        super().__init__(model, fitted)
        self._result = result = fitted.result
        self.loglik, self.penalised_loglik = result.loglik, result.penalised_loglik
        self.edf, self.aic, self.penalised_aic = result.edf, result.aic, result.penalised_aic
        self.smoothing, self.spline_edf = result.smoothing, result.spline_edf
        if result.effects is not None:
            scales = result.params[result.coordinates.table.kinds == GROUP]
            strengths = result.smoothing.to_dict() | (scales**-2).to_dict()
            self.smoothing = pd.Series(strengths, name="smoothing").rename_axis("spline")
        self.smoothing_search, self.modes, self.weak = result.candidates, result.modes, result.weak
        self.covariance, self.iterations = result.covariance, result.iterations

    def bootstrap(
        self,
        n_resamples: int = 1000,
        *,
        strata: str | None = None,
        reselect_smoothing: bool = False,
        studentised: bool = False,
        random_seed: Seed = 0,
        progressbar: bool = True,
        executor: Any = None,
    ) -> "BootstrapFit":
        """Refit to resamples of the subjects, and return a fit whose draws are the refits.

        Under a survey design, clusters are resampled within its strata, and intervals are widened
        to the t distribution. With group effects, whole groups are resampled in the same way.

        Parameters
        ----------
        n_resamples : int
        strata : str, optional
            A column, such as the state, within whose values at entry subjects are resampled.
        reselect_smoothing : bool
            Whether each refit chooses λ again, as this fit did. By default λ is kept.
        studentised : bool
            Whether the parameters' intervals in `summary` are studentised, on a Box–Cox scale that
            steadies their variance. Predictions use percentiles either way.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where the refits run; by default here, one after another. The results are the same.

        Returns
        -------
        BootstrapFit

        Warns
        -----
        FitWarning
            If refits failed, or ran off to a rate of zero or infinity.
        """
        require_count("n_resamples", n_resamples, 2)
        if not self.converged:
            raise ModelError("The fit did not converge, so there is nothing to bootstrap.")
        fitted, result = self._fitted, self._result
        grouping = groups_of(fitted.likelihood)
        survey = fitted.likelihood.survey if grouping is None else grouping.resampled()
        if studentised and survey.grouped:
            raise ModelError(
                "The studentised bootstrap does not allow for clusters, strata or group effects. "
                "Use percentiles."
            )
        groups, values = fitted.study.groups(strata, "strata=")
        if 2 * len(values) > len(groups):
            raise ModelError(
                f"strata={strata!r} leaves most subjects alone in a stratum. Use a few classes."
            )
        survey, choice = survey.within(groups), result.choice if reselect_smoothing else None
        labels = fitted.study.problem.labels.within(result.coordinates, result.maximum.z)
        refit = Refit(fitted.mode, survey, choice, studentised, labels)
        entropy = int(np.random.default_rng(random_seed).integers(2**63))
        seeds = np.random.SeedSequence([result.uncertainty.fingerprint, entropy]).spawn(n_resamples)
        outcomes = run_tasks(refit, seeds, executor, "Refitting", progressbar)
        found, messages = BootstrapResult.from_refits(result, fitted.mode, outcomes, survey.df())
        fit = BootstrapFit(self.model, Fitted.of(fitted.study, found, fitted.likelihood))
        fit.warnings += messages
        for message in messages:
            _warn(message, FitWarning)
        return fit

    def profile_intervals(
        self, parameters: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Find the values of each parameter that a likelihood-ratio test would not reject.

        They are better than Wald intervals where events are few. The other parameters are fitted
        again at each value, with the fit's own λ and grid.

        Parameters
        ----------
        parameters : str or list of str, optional
            By default, all that are estimated, other than the coefficients of splines.
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            Each ``estimate``, with its ``lower`` and ``upper`` limit. One that the data do not set
            is infinite, and one whose refits failed is NaN, with a warning.
        """
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no profile likelihood.")
        if self._fitted.likelihood.survey.columns or self._result.effects is not None:
            raise ModelError(
                "Profile intervals do not allow for a survey design or group effects. Use those of "
                "summary(), or bootstrap()."
            )
        coordinates = self._result.coordinates
        table, names = (
            coordinates.table,
            [parameters] if isinstance(parameters, str) else parameters,
        )
        usable = [
            i for i, k in enumerate(table.kinds) if k != SPLINE and i not in coordinates.fixed
        ]
        places = usable if names is None else [table.place(name, "parameters") for name in names]
        if others := [table.names[i] for i in places if i not in usable]:
            raise ModelError(
                f"{listed(others)} is fixed or in a spline, so it has no profile. Leave it out."
            )
        with serial_blas():
            profile = Profile(self._fitted.mode, self.cov.to_numpy(), normal_quantile(level))
            limits = np.reshape([profile.limits(i) for i in places], (-1, 2))
        for message in profile.doubts():
            _warn(message, FitWarning)
        return self.params.iloc[places].to_frame().assign(lower=limits[:, 0], upper=limits[:, 1])

    def plot_smoothing(self, ax: Any = None) -> Any:
        """Draw the penalised AIC against each spline's λ, with the others held at the fit's.

        After a search over candidates it shows those; otherwise it refits from 0.001 to 10⁷.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            One for each spline.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.models import plot_smoothing

        if not len(smoothing := self._result.smoothing):
            raise ModelError("The model has no splines, so there is no λ to plot.")
        profiles = {}
        for place, name in enumerate(smoothing.index):
            table = self.smoothing_search
            if table is None or table[name].nunique() == 1:
                with serial_blas():
                    profiles[name] = profile_smoothing(self._fitted.mode, place)
                continue
            others = smoothing.drop(name)
            table = table[(table[others.index] == others).all(axis=1) & table["converged"]]
            profiles[name] = table.set_index(name)["penalised_aic"].sort_index()
        return plot_smoothing(profiles, smoothing, ax)

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        parameters = self._result.table(level).assign(**self._remarks(self.weak))
        facts: dict[str, Any] = {
            "Converged": "yes" if self.converged else "NO",
            "−2 log L": -2 * self.loglik,
            "Effective df": self.edf,
            "AIC": self.aic,
        }
        if len(self._result.smoothing):
            facts |= {"Penalised AIC": self.penalised_aic, "Smoothing": self._result.rule}
        facts["Covariance"] = self.covariance
        if np.isfinite(df := self._result.uncertainty.df):
            facts["Design df, for t limits"] = int(df)
        splines = pd.concat([self._result.smoothing, self.spline_edf], axis=1)
        return "fitted by scoring", facts, parameters, {"Splines": splines}


class BootstrapFit(ScoringFit):
    """A scoring fit whose standard errors, intervals and predictions come from bootstrap refits.

    Intervals are percentiles, unless studentised. The estimates are those of the original fit.

    Attributes
    ----------
    refits : pandas.DataFrame
        The parameters of each refit that converged.
    n_failed : int
        How many did not, and were left out.
    """

    def __init__(self, model: Any, fitted: Fitted[BootstrapResult]) -> None:
        super().__init__(model, fitted)
        self.refits, self.n_failed = fitted.result.refits, fitted.result.n_failed
