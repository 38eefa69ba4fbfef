"""What inference leaves behind: plain data, which hold no likelihood and no row."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import ModelError
from msmbayes.inference.bootstrap import count_runaways, delta_errors, studentised_limits
from msmbayes.inference.covariance import Covariance, score_variance
from msmbayes.inference.objective import Objective, Penalty
from msmbayes.inference.penalised import Scored, label
from msmbayes.inference.protocol import Evaluation, Likelihood, grid_of
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.uncertainty import Uncertainty, normal_quantile, quantiles, read_seed
from msmbayes.terms.parameters import Coordinates
from msmbayes.terms.penalties import smoothing_names

if TYPE_CHECKING:
    from msmbayes.inference.nuts import Sampled  # PyMC takes seconds to import


@dataclass(frozen=True)
class Maximum:
    """A `Mode`, without the likelihood that it is the mode of."""

    smoothing: Array
    z: Array
    iterations: int
    converged: bool
    observed: Array
    at: Evaluation
    prior: Penalty | None

    @classmethod
    def of(cls, mode: Mode) -> Self:
        """Keep the numbers."""
        found = mode.smoothing, mode.z, mode.iterations, mode.converged, mode.observed, mode.at
        return cls(*found, mode.objective.prior)

    def on(self, likelihood: Likelihood, coordinates: Coordinates) -> Mode:
        """Undo `of`."""
        objective, smoothing = Objective(likelihood, coordinates, self.prior), self.smoothing
        penalty = objective.penalty(smoothing)
        mode = Mode(objective, smoothing, penalty, self.z, self.at, self.iterations, self.converged)
        mode.observed = self.observed
        return mode


@dataclass(eq=False)
class Result:
    """What every method gives."""

    coordinates: Coordinates
    level: int  # how often the grid was halved
    maximum: Maximum
    uncertainty: Uncertainty
    params: pd.Series
    se: pd.Series
    cov: pd.DataFrame
    converged: bool
    warnings: list[str]

    @cached_property
    def coefficients(self) -> Array:
        """Those of the estimate."""
        return self.coordinates.coefficients(self.uncertainty.point)

    @property
    def edf_shares(self) -> Array:
        """Each coordinate's share of the effective degrees of freedom, at the mode."""
        return self.maximum.on(None, self.coordinates).edf  # TODO

    def draws(self, most: int, seed: Seed) -> Array:
        """Return this many draws of the coordinates, or all of a sample that has fewer."""
        require_count("n_draws", most, 1)
        sample = self.uncertainty.sample
        count = most if sample is None else min(most, len(sample))
        return self.uncertainty.draws(count, read_seed(seed))

    def inverse_information(self, mode: Mode) -> Array:
        """Return the matrix that turns a change in the score into one in the coordinates."""
        return self.uncertainty.root @ self.uncertainty.root

    def limits(self, level: float) -> Any:
        """Return the parameters' lower and upper limits: by default, percentiles of the sample."""
        assert self.uncertainty.sample is not None
        normal_quantile(level)
        draws = self.coordinates.parameters(self.draws(len(self.uncertainty.sample), None))
        return quantiles(draws, [0.5 - level / 2, 0.5 + level / 2])

    def table(self, level: float) -> pd.DataFrame:
        """Tabulate the parameters, with intervals of this probability."""
        lower, upper = self.limits(level)
        columns = {"estimate": self.params, "se": self.se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns)


def _inverse_information(mode: Mode, spread: Covariance) -> Array:
    values, vectors = mode.curvature
    flat = np.linalg.norm(spread.flat.T @ vectors, axis=0) > 0.5
    return (vectors / np.where(flat | (values <= 0), np.inf, values)) @ vectors.T


@dataclass(eq=False)
class ScoringResult(Result):
    """The maximum of the penalised likelihood; `ScoringFit` describes most of this."""

    loglik: float
    penalised_loglik: float
    edf: float
    aic: float
    penalised_aic: float
    smoothing: pd.Series
    spline_edf: pd.Series
    candidates: pd.DataFrame | None
    modes: pd.DataFrame | None
    weak: list[str]
    covariance: str
    iterations: int
    spread: Covariance
    rule: str  # how λ was set
    choice: Criterion | list[list[float]]
    search_warnings: list[str]

    @classmethod
    def of(cls, scored: Scored) -> "ScoringResult":
        """Work out all that a fit reports."""
        mode, spread = scored.mode, scored.covariance
        likelihood, coordinates = mode.objective.likelihood, mode.objective.coordinates
        df = likelihood.survey.df() if spread.kind == "sandwich" else np.inf
        size = edf = float(mode.edf.sum())
        if likelihood.survey.columns:  # the design-based AIC of Lumley and Scott
            size = float(np.vdot(_inverse_information(mode, spread), score_variance(mode)))
        names = pd.Index([spline.name for spline in coordinates.splines], name="spline")
        strengths = pd.Index(smoothing_names(coordinates.splines), name="spline")
        shares = [mode.edf[spline.index].sum() for spline in coordinates.splines]
        return ScoringResult(
            coordinates,
            grid_of(likelihood).level,
            Maximum.of(mode),
            Uncertainty(mode.z, spread.root, spread.probes, df=df),
            *scored.reported(),
            converged=mode.converged,
            warnings=list(scored.warnings),
            loglik=float(mode.at.value),
            penalised_loglik=float(mode.value),
            edf=edf,
            aic=2 * (size - float(mode.at.value)),
            penalised_aic=2 * (size - float(mode.value)),
            smoothing=pd.Series(mode.smoothing, strengths, float, "smoothing"),
            spline_edf=pd.Series(shares, names, float, "edf"),
            candidates=scored.candidates,
            modes=scored.modes,
            weak=scored.weak,
            covariance=spread.kind,
            iterations=mode.iterations,
            spread=spread,
            rule=scored.rule,
            choice=scored.choice,
            search_warnings=scored.warnings,
        )

    def inverse_information(self, mode: Mode) -> Array:
        """Return the inverse of the penalised information, but for its flat directions."""
        return _inverse_information(mode, self.spread)

    def limits(self, level: float) -> Any:
        """Return Wald limits."""
        reach = normal_quantile(level, self.uncertainty.df) * self.se.replace([np.inf, 0], np.nan)
        return self.coordinates.table.limits(self.params.to_numpy(), reach.to_numpy())


@dataclass(eq=False)
class BootstrapResult(ScoringResult):
    """A scoring result whose spread is that of refits."""

    refits: pd.DataFrame
    n_failed: int
    errors: list[Array]  # of each refit's parameters, if intervals are studentised
    own_errors: Array | None

    @classmethod
    def from_refits(
        cls, fit: ScoringResult, mode: Mode, outcomes: list[Any], df: float
    ) -> tuple[Self, list[str]]:
        """Gather what `Refit` returned; also word any warnings about it."""
        kept, count = [found for found in outcomes if found is not None], len(outcomes)
        if len(kept) < 2:
            raise ModelError(f"Only {len(kept)} of {count} refits converged. Simplify the model.")
        sample, errors = np.array([z for z, _ in kept]), [e for _, e in kept if e is not None]
        refits = pd.DataFrame(fit.coordinates.parameters(sample), columns=fit.params.index)
        spread = (refits - fit.params).cov().to_numpy(copy=True)
        unbounded = np.isinf(fit.se.to_numpy())
        _, se, cov = label(fit.coordinates, fit.params.to_numpy(), spread, unbounded)
        messages = []
        if failed := count - len(kept):
            messages.append(
                f"{failed} of {count} bootstrap refits failed and were left out, so the intervals "
                "may be too narrow."
            )
        if runaway := count_runaways(mode, sample, fit.spread.flat):
            messages.append(
                f"In {runaway} of {count} resamples a rate ran off to zero or infinity. They are "
                "kept: the intervals hold, but standard errors on the log scale do not."
            )
        own = {field.name: getattr(fit, field.name) for field in fields(ScoringResult)}
        own |= {
            "uncertainty": Uncertainty.from_sample(mode.z, sample, fit.spread.probes, df),
            "se": se,
            "cov": cov,
            "warnings": list(fit.search_warnings),
            "covariance": "studentised " * bool(errors) + f"bootstrap, {len(kept):,} refits",
        }
        own_errors = delta_errors(mode) if errors else None
        found = cls(**own, refits=refits, n_failed=failed, errors=errors, own_errors=own_errors)
        return found, messages

    def limits(self, level: float) -> Any:
        """Return percentile or studentised limits."""
        limits = Result.limits(self, level)
        if self.own_errors is not None:
            refits, errors = self.refits.to_numpy().T, np.transpose(self.errors)
            each = zip(self.params, self.own_errors, refits, errors, strict=True)
            limits = np.transpose([studentised_limits(a, b, c, d, level) for a, b, c, d in each])
        return np.where(np.isfinite(self.se) & (self.se > 0), limits, np.nan)


@dataclass(eq=False)
class NutsResult(Result):
    """A sample from the posterior; `NutsFit` describes most of this."""

    idata: Any  # once loaded, a plain mapping of its groups until ArviZ is wanted
    priors: pd.DataFrame
    diagnostics: pd.DataFrame
    divergences: int
    leaning: list[str]  # the parameters that lean on their priors
    chains: int
    scales: pd.DataFrame  # the draws of each spline's

    @classmethod
    def of(cls, sampled: "Sampled") -> Self:
        """Work out all that a fit reports."""
        z, priors, posterior = sampled.z, sampled.priors, sampled.idata["posterior"]
        params = priors.coordinates.parameters(z)
        centred = params - params[0]
        mean, covariance = params[0] + centred.mean(axis=0), np.atleast_2d(np.cov(centred.T))
        table, spreads = priors.table(), (z @ priors.transform.T).std(axis=0)
        each = zip(priors.components, spreads, strict=False)
        leaning = [prior.name for prior, sd in each if sd > 0.5 * prior.sd * prior.unit]
        if sampled.extended:
            table, leaning = table.assign(prior="as in your PyMC model", on="").iloc[:1], []
            table.index = pd.Index(["all"])
        names = [prior.name for prior in priors.scales]
        scales = posterior["spline_scale"].values if names else np.empty(0)
        return cls(
            priors.coordinates,
            grid_of(sampled.likelihood).level,
            Maximum.of(sampled.mode),
            Uncertainty.from_sample(z.mean(axis=0), z),
            *label(priors.coordinates, mean, covariance),
            converged=sampled.converged,
            warnings=list(sampled.warnings),
            idata=sampled.idata,
            priors=table,
            diagnostics=sampled.diagnostics,
            divergences=sampled.divergences,
            leaning=leaning,
            chains=int(posterior.sizes["chain"]),
            scales=pd.DataFrame(scales.reshape(len(z), len(names)), columns=names),
        )
