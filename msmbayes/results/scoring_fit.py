"""A fit by penalised scoring."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._tasks import run_tasks
from msmbayes._threads import serial_blas
from msmbayes._types import Array, Seed
from msmbayes.errors import FitWarning, ModelError, _warn
from msmbayes.inference.bootstrap import FAR, Refit, delta_errors, studentised_limits
from msmbayes.inference.covariance import score_variance
from msmbayes.inference.penalised import Scored, label, profile_smoothing
from msmbayes.prediction.draws import Uncertainty
from msmbayes.prediction.estimate import normal_quantile, quantiles
from msmbayes.results.fit import Fit
from msmbayes.terms.penalties import smoothing_names

if TYPE_CHECKING:
    from msmbayes.models.base import Model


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
        Each spline's λ.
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

    def __init__(self, model: "Model", scored: Scored) -> None:
        mode, spread = scored.mode, scored.covariance
        likelihood, coordinates = mode.objective.likelihood, mode.objective.coordinates
        df = likelihood.survey.df() if spread.kind == "sandwich" else np.inf
        uncertainty = Uncertainty(mode.z, spread.root, spread.probes, df=df)
        super().__init__(
            model,
            likelihood,
            mode,
            uncertainty,
            scored.reported(),
            mode.converged,
            scored.warnings,
        )
        self._scored = scored
        self.loglik, self.penalised_loglik = float(mode.at.value), float(mode.value)
        self.edf = float(mode.edf.sum())
        size = self.edf
        if likelihood.survey.columns:  # the design-based AIC of Lumley and Scott
            size = float(np.vdot(self._inverse_information(), score_variance(mode)))
        self.aic, self.penalised_aic = (
            2 * (size - value) for value in (self.loglik, self.penalised_loglik)
        )
        names = pd.Index([spline.name for spline in coordinates.splines], name="spline")
        strengths = pd.Index(smoothing_names(coordinates.splines), name="spline")
        self.smoothing = pd.Series(mode.smoothing, strengths, float, "smoothing")
        self.spline_edf = pd.Series(
            [mode.edf[s.index].sum() for s in coordinates.splines], names, float, "edf"
        )
        self.smoothing_search, self.modes, self.weak = scored.candidates, scored.modes, scored.weak
        self.covariance, self.iterations = spread.kind, mode.iterations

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
        to the t distribution.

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
        if studentised and self._likelihood.survey.grouped:
            raise ModelError(
                "The studentised bootstrap does not allow for clusters or strata. Use percentiles."
            )
        groups, labels = self.model._groups(strata, "strata=")
        if 2 * len(labels) > len(groups):
            raise ModelError(
                f"strata={strata!r} leaves most subjects alone in a stratum. Use a few classes."
            )
        refit = Refit(
            self._mode,
            self._likelihood.survey.within(groups),
            self._scored.choice if reselect_smoothing else None,
            studentised,
        )
        entropy = [
            self._uncertainty.fingerprint,
            int(np.random.default_rng(random_seed).integers(2**63)),
        ]
        seeds = np.random.SeedSequence(entropy).spawn(n_resamples)
        refits = run_tasks(refit, seeds, executor, "Refitting", progressbar)
        kept = [found for found in refits if found is not None]
        return BootstrapFit(self, kept, n_resamples, refit.survey.df())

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

        if not len(self.smoothing):
            raise ModelError("The model has no splines, so there is no λ to plot.")
        profiles = {}
        for place, name in enumerate(self.smoothing.index):
            table = self.smoothing_search
            if table is None or table[name].nunique() == 1:
                with serial_blas():
                    profiles[name] = profile_smoothing(self._mode, place)
                continue
            others = self.smoothing.drop(name)
            table = table[(table[others.index] == others).all(axis=1) & table["converged"]]
            profiles[name] = table.set_index(name)["penalised_aic"].sort_index()
        return plot_smoothing(profiles, self.smoothing, ax)

    def _inverse_information(self) -> Array:
        values, vectors = self._mode.curvature
        flat = np.linalg.norm(self._scored.covariance.flat.T @ vectors, axis=0) > 0.5
        return (vectors / np.where(flat | (values <= 0), np.inf, values)) @ vectors.T

    def _limits(self, level: float) -> tuple[Any, Any]:
        reach = normal_quantile(level, self._uncertainty.df) * self.se.replace([np.inf, 0], np.nan)
        return self._coordinates.table.limits(self.params.to_numpy(), reach.to_numpy())

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        lower, upper = self._limits(level)
        columns = {"estimate": self.params, "se": self.se, "lower": lower, "upper": upper}
        parameters = pd.DataFrame(columns | self._remarks(self.weak))
        facts: dict[str, Any] = {
            "Converged": "yes" if self.converged else "NO",
            "−2 log L": -2 * self.loglik,
            "Effective df": self.edf,
            "AIC": self.aic,
        }
        if len(self.smoothing):
            facts |= {"Penalised AIC": self.penalised_aic, "Smoothing": self._scored.rule}
        facts["Covariance"] = self.covariance
        if np.isfinite(self._uncertainty.df):
            facts["Design df, for t limits"] = int(self._uncertainty.df)
        return (
            "fitted by scoring",
            facts,
            parameters,
            {"Splines": pd.concat([self.smoothing, self.spline_edf], axis=1)},
        )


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

    def __init__(
        self,
        fit: ScoringFit,
        refits: list[tuple[Array, Array | None]],
        n_resamples: int,
        _df: float = np.inf,
    ) -> None:
        if len(refits) < 2:
            raise ModelError(
                f"Only {len(refits)} of {n_resamples} refits converged. Simplify the model."
            )
        super().__init__(fit.model, fit._scored)
        self._errors = [errors for _, errors in refits if errors is not None]
        self._own_errors = delta_errors(self._mode) if self._errors else None
        sample, flat = np.array([z for z, _ in refits]), self._scored.covariance.flat
        self._uncertainty = Uncertainty.from_sample(
            self._mode.z, sample, self._uncertainty.probes, _df
        )
        self._predictor = replace(self._predictor, uncertainty=self._uncertainty)
        self.refits = pd.DataFrame(self._coordinates.parameters(sample), columns=self.params.index)
        spread = (self.refits - self.params).cov().to_numpy(copy=True)
        unbounded = np.isinf(self.se.to_numpy())
        _, self.se, self.cov = label(self._coordinates, self.params.to_numpy(), spread, unbounded)
        self.n_failed, self.covariance = (
            n_resamples - len(sample),
            "studentised " * bool(self._errors) + f"bootstrap, {len(sample):,} refits",
        )

        moves = sample - self._mode.z
        moves -= moves @ flat @ flat.T
        for spline in self._coordinates.splines:  # whose outer coefficients barely move the curve
            moves[:, spline.index] = np.abs(moves[:, spline.index] @ spline.curve.T).max(axis=1)[
                :, None
            ]
        runaway = int((np.abs(moves) > FAR).any(axis=1).sum())
        messages = [
            f"{self.n_failed} of {n_resamples} bootstrap refits failed and were left out, so the "
            "intervals may be too narrow."
        ] * (self.n_failed > 0) + [
            f"In {runaway} of {n_resamples} resamples a rate ran off to zero or infinity. They are "
            "kept: the intervals hold, but standard errors on the log scale do not."
        ] * (runaway > 0)
        self.warnings += messages
        for message in messages:
            _warn(message, FitWarning)

    def _limits(self, level: float) -> tuple[Any, Any]:
        normal_quantile(level)
        draws = self._coordinates.parameters(self._draws(len(self.refits), None))
        limits = quantiles(draws, [0.5 - level / 2, 0.5 + level / 2])
        if self._own_errors is not None:
            columns = (
                self.params,
                self._own_errors,
                self.refits.to_numpy().T,
                np.transpose(self._errors),
            )
            limits = np.transpose(
                [studentised_limits(a, b, c, d, level) for a, b, c, d in zip(*columns, strict=True)]
            )
        lower, upper = np.where(np.isfinite(self.se) & (self.se > 0), limits, np.nan)
        return lower, upper
