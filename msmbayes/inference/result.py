"""What inference leaves behind: plain data, which hold no likelihood and no row."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._types import Array, Seed
from msmbayes.inference.covariance import Covariance
from msmbayes.inference.effects import GroupEffects
from msmbayes.inference.objective import Objective, Penalty
from msmbayes.inference.protocol import Evaluation, Likelihood
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.uncertainty import Uncertainty, normal_quantile, quantiles, read_seed
from msmbayes.terms.parameters import GROUP, Coordinates


def label(
    coordinates: Coordinates, values: Array, covariance: Array, unbounded: Array | None = None
) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
    """Name the parameters, their standard errors and their covariance."""
    if unbounded is not None:
        covariance[unbounded], covariance[:, unbounded] = np.nan, np.nan
        covariance[unbounded, unbounded] = np.inf
    index = pd.Index(coordinates.table.names, name="parameter")
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    params = pd.Series(values, index, name="estimate")
    return params, pd.Series(errors, index, name="se"), pd.DataFrame(covariance, index, index)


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
    effects: GroupEffects | None = field(default=None, kw_only=True)
    facts: dict[str, str] = field(default_factory=dict, kw_only=True)  # which its fit takes over

    @cached_property
    def coefficients(self) -> Array:
        """Those of the estimate."""
        return self.coordinates.coefficients(self.uncertainty.point)

    def marginal(self, coefficients: Array) -> Array:
        """Return coefficients as they apply to new groups, whose effects are integrated out."""
        return coefficients if self.effects is None else coefficients + self.effects.shift

    @property
    def edf_shares(self) -> Array:
        """Each coordinate's share of the effective degrees of freedom, at the mode."""
        smoothing, prior = self.maximum.smoothing, self.maximum.prior
        return Penalty.of(self.coordinates, smoothing, prior).edf(self.maximum.at.information)

    def draws(self, most: int, seed: Seed) -> Array:
        """Return this many draws of the coordinates, or all of a sample that has fewer."""
        require_count("n_draws", most, 1)
        sample = self.uncertainty.sample
        count = most if sample is None else min(most, len(sample))
        return self.uncertainty.draws(count, read_seed(seed))

    def remainders(self, count: int, seed: int | None) -> Array:
        """Return (draw, effect): what group effects add to their means, for these draws."""
        assert self.effects is not None
        chosen, fingerprint = self.uncertainty.chosen(count, seed), self.uncertainty.fingerprint
        return self.effects.noise(chosen, [fingerprint] + ([] if seed is None else [seed]))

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

    def inverse_information(self, mode: Mode) -> Array:
        """Use the curvature at the mode, whatever the kind of covariance."""
        return self.spread.inverse_information(mode)

    def limits(self, level: float) -> Any:
        """Return Wald limits, but for the SDs of group effects."""
        reach = normal_quantile(level, self.uncertainty.df) * self.se.replace([np.inf, 0], np.nan)
        table, values = self.coordinates.table, self.params.to_numpy()
        limits = np.array(table.limits(values, reach.to_numpy()))
        if self.effects is not None:
            own = table.kinds == GROUP
            limits[:, own] = np.where(
                self.se[own] > 0, self.effects.limits(values[own], level), np.nan
            )
        return limits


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
    # The method and its keywords, which a saved fit does not keep.
    options: dict[str, Any] | None = field(default=None, kw_only=True)


@dataclass(eq=False)
class LaplaceResult(NutsResult):
    """Draws that were resampled by their importance; `LaplaceFit` describes most of this."""

    pareto_k: float
    effective_draws: float
    proposals: int
