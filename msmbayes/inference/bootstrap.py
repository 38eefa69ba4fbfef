"""Refitting to resamples of the subjects."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import boxcox, inv_boxcox

from msmbayes._threads import serial_blas
from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.errors import ModelError
from msmbayes.inference.labels import Labels
from msmbayes.inference.objective import RIDGE, definite
from msmbayes.inference.protocol import Likelihood, groups_of, reimputed
from msmbayes.inference.refinement import fit_until_settled
from msmbayes.inference.result import Result, ScoringResult, label
from msmbayes.inference.scoring import Mode, maximise
from msmbayes.inference.search import Search
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.uncertainty import Uncertainty

# A refit that lands this many coordinate units away has lost all the events of some kind.
_FAR = 10.0


@dataclass(frozen=True)
class Refit:
    """One bootstrap replicate as a function of its seed, and so a task of its own."""

    mode: Mode
    survey: Survey
    smoothing: Criterion | list[list[float]] | None  # None keeps the fit's λ
    studentised: bool = False
    labels: Labels = field(default_factory=Labels)
    curvature: Array = field(init=False)

    def __post_init__(self) -> None:
        with serial_blas():
            object.__setattr__(self, "curvature", definite(self.mode.observed))

    def __call__(self, seed: np.random.SeedSequence) -> tuple[Array, Array | None] | None:
        """Return the coordinates and, on request, the parameters' errors; None if it failed."""
        counts = self.survey.resample(np.random.default_rng(seed))
        mode = self._fit(self.mode.objective.likelihood.reweighted(counts))
        if mode is None:
            return None
        (z,) = self.labels.nearest(mode.objective.coordinates, mode.z[None], self.mode.z)
        if self.studentised and (z != mode.z).any():
            again = Search(mode.objective.coordinates, z, mode.smoothing[:, None].tolist())
            mode = again(mode.objective.likelihood, None)
        return z, delta_errors(mode, counts) if self.studentised else None

    def _fit(self, likelihood: Likelihood) -> Mode | None:
        mode, coordinates = self.mode, self.mode.objective.coordinates
        if self.smoothing is None and not groups_of(likelihood):  # whose SDs move between climbs
            objective = replace(mode.objective, likelihood=likelihood)
            quick = maximise(objective, mode.smoothing, mode.z, self.curvature)
            # Near the estimate, the grid that served it serves the refit.
            near = quick.converged and np.abs(quick.z - mode.z).max(initial=0) < 3
            if near and reimputed(likelihood, coordinates.coefficients(quick.z)) is None:
                return quick
        smoothing = mode.smoothing[:, None].tolist() if self.smoothing is None else self.smoothing
        try:
            other, _ = fit_until_settled(Search(coordinates, mode.z, smoothing), likelihood, most=3)
        except ModelError:
            return None
        return other if other.converged else None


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
        if runaway := _count_runaways(mode, sample, fit.spread.flat):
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


def _count_runaways(mode: Mode, sample: Array, flat: Array) -> int:
    """Count the refits that ran off in a direction in which the fit itself is not flat."""
    moves = sample - mode.z
    moves -= moves @ flat @ flat.T
    for spline in mode.objective.coordinates.splines:  # whose outer coefficients barely matter
        curves = moves[:, spline.index] @ spline.curve.T
        moves[:, spline.index] = np.abs(curves).max(axis=1, keepdims=True)
    return int((np.abs(moves) > _FAR).any(axis=1).sum())


def delta_errors(mode: Mode, counts: Array | float = 1.0) -> Array:
    """Return the parameters' standard errors by the non-parametric delta method."""
    coordinates, (values, vectors) = mode.objective.coordinates, mode.curvature
    inverse = (vectors / np.maximum(values, RIDGE)) @ vectors.T
    scores = mode.objective.subject_scores(mode.z)
    influence = scores @ inverse @ coordinates.parameters.jacobian(mode.z)
    # A subject who is drawn twice has twice the score, but is two independent subjects.
    return np.sqrt((influence.T**2 / np.maximum(counts, 1e-12)).sum(axis=1))


def studentised_limits(
    estimate: float, error: float, refits: Array, errors: Array, level: float
) -> Array:
    """Return a studentised interval, on the Box–Cox scale that best steadies the standard error."""
    if not (error > 0 and (errors > 0).all() and np.ptp(refits) > 0):
        return np.full(2, np.nan)
    # Box–Cox needs positive numbers; take the origin from which the errors best follow a power law.
    shifts = np.ptp(refits) * np.geomspace(0.02, 5, 25) - min(refits.min(), estimate)
    fits = [np.polyfit(np.log(refits + shift), np.log(errors), 1, full=True) for shift in shifts]
    best = int(np.argmin([np.sum(fit[1]) for fit in fits]))
    shift, power = shifts[best], np.clip(1 - fits[best][0][0], -3, 3)
    refits, estimate = refits + shift, estimate + shift
    centre = boxcox(estimate, power)
    pivots = (boxcox(refits, power) - centre) / (errors * refits ** (power - 1))
    reach = np.quantile(pivots, tails := [0.5 + level / 2, 0.5 - level / 2])
    limits = inv_boxcox(centre - reach * error * estimate ** (power - 1), power)
    plain = estimate - np.quantile((refits - estimate) / errors, tails) * error
    return np.where(np.isnan(limits), plain, limits) - shift  # NaN is beyond the scale's end
