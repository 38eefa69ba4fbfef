"""The distributions of a measurement, given the state. A new one is a subclass of `Family`.

Each writes its log density with functions that take complex numbers, so a tiny imaginary step gives
its derivatives exactly. SciPy's distribution serves for all the rest.
"""
# ruff: noqa: D102 (the base class describes each method)

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_ndtr, loggamma, logit, ndtr, softmax

from msmbayes._types import Array

FAMILIES: dict[str, type["Family"]] = {}
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def _stats() -> Any:
    from scipy import stats  # half a second to import, and most fits never need it

    return stats


@dataclass(frozen=True)
class Family:
    """Methods take the value, the trials, the linear predictor, and then each of ``extras``."""

    bounds: Array  # (2, state), of a truncated family

    extras: ClassVar[tuple[str, ...]] = ()  # further parameters, one of each for each state
    support: ClassVar[str] = "numbers"
    discrete: ClassVar[bool] = False
    counted: ClassVar[bool] = False  # whether it has trials
    in_units: ClassVar[bool] = False  # whether the predictor has the unit of the values

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            FAMILIES[name] = cls

    def allows(self, y: Array, n: Array) -> Array:
        """Mark the values in its support."""
        return np.isfinite(y)

    def guess(self, y: Array, n: Array) -> Any:
        """Return crude parameters for these values."""
        raise NotImplementedError

    log_density: ClassVar[Any]
    law: ClassVar[Any]  # without the value; it returns an object like SciPy's frozen ones


def _log_spread(y: Array) -> float:
    return float(np.log(y.std() + 1e-300))


def _log_normal(y: Any, mean: Any, log_sd: Any) -> Any:
    return -0.5 * ((y - mean) * np.exp(-log_sd)) ** 2 - log_sd - _LOG_ROOT_2PI


def _log_mass(bounds: Array, mean: Any, sd: Any) -> Any:
    """Return the log probability that a normal lies within bounds, which may be infinite."""
    if np.isinf(bounds).all():
        return 0.0
    low, high = (
        np.where(np.isinf(b), np.sign(b) * 1e4, (np.nan_to_num(b, posinf=0, neginf=0) - mean) / sd)
        for b in bounds
    )
    upper = (low + high).real > 0  # the lower tail keeps its digits
    low, high = log_ndtr(np.where(upper, -high, low)), log_ndtr(np.where(upper, -low, high))
    return high + np.log(-np.expm1(low - high))


def _log_beta(a: Any, b: Any) -> Any:
    return loggamma(a) + loggamma(b) - loggamma(a + b)


def _log_chance(eta: Any) -> Any:
    """Return the log of the inverse logit."""
    sign = np.where(eta.real > 0, 1.0, -1.0)
    return (1 - sign) / 2 * eta - np.log(1 + np.exp(-sign * eta))


class Normal(Family, name="normal"):
    """The predictor is the mean, before any truncation."""

    extras, in_units = ("log_sd",), True

    def allows(self, y: Array, n: Array) -> Array:
        return ((y[:, None] >= self.bounds[0]) & (y[:, None] <= self.bounds[1])).any(axis=1)  # type: ignore[return-value]

    def guess(self, y: Array, n: Array) -> Any:
        return y.mean(), _log_spread(y)

    def log_density(self, y: Array, n: Array, mean: Any, log_sd: Any) -> Any:
        inside = (y >= self.bounds[0]) & (y <= self.bounds[1])
        found = _log_normal(y, mean, log_sd) - _log_mass(self.bounds, mean, np.exp(log_sd))
        return np.where(inside, found, -np.inf)

    def law(self, n: Array, mean: Array, log_sd: Array) -> Any:
        if np.isinf(self.bounds).all():
            return _stats().norm(mean, np.exp(log_sd))
        low, high = ((bound - mean) / np.exp(log_sd) for bound in self.bounds)
        return _stats().truncnorm(low, high, mean, np.exp(log_sd))


class NormalWithError(Normal, name="normal_with_error"):
    """A truncated normal value, which is measured with a normal error."""

    extras = ("log_sd", "log_error_sd")  # type: ignore[assignment]
    allows = Family.allows

    def guess(self, y: Array, n: Array) -> Any:
        return y.mean(), _log_spread(y), _log_spread(y) - 1

    def log_density(self, y: Array, n: Array, mean: Any, log_sd: Any, log_error: Any) -> Any:  # type: ignore[override]
        own, error = np.exp(2 * log_sd), np.exp(2 * log_error)
        given = (mean * error + y * own) / (own + error), np.sqrt(own * error / (own + error))
        masses = _log_mass(self.bounds, *given) - _log_mass(self.bounds, mean, np.exp(log_sd))
        return _log_normal(y, mean, np.log(own + error) / 2) + masses

    def law(self, n: Array, mean: Array, log_sd: Array, log_error: Array) -> Any:  # type: ignore[override]
        return _Blurred(super().law(n, mean, log_sd), np.exp(log_error))


@dataclass(frozen=True)
class _Blurred:
    true: Any
    sd: Array

    def mean(self) -> Array:
        return self.true.mean()

    def rvs(self, random_state: np.random.Generator) -> Array:
        values = self.true.rvs(random_state=random_state)
        return values + self.sd * random_state.standard_normal(np.shape(values))

    def cdf(self, y: Array) -> Array:
        # The error is integrated between the values at which the true one meets its bounds.
        low, high = (np.clip((y - bound) / self.sd, -8, 8) for bound in self.true.support()[::-1])
        nodes, weights = np.polynomial.legendre.leggauss(64)
        errors = low + np.multiply.outer((nodes + 1) / 2, high - low)
        inner = self.true.cdf(y - self.sd * errors) * np.exp(_log_normal(errors, 0.0, 0.0))
        return ndtr(low) + np.tensordot(weights, inner, 1) * (high - low) / 2

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)


class StudentT(Family, name="t"):
    """The predictor is the centre."""

    extras, in_units = ("log_scale", "log_df"), True

    def guess(self, y: Array, n: Array) -> Any:
        return np.median(y), _log_spread(y) - 0.3, np.log(5)

    def log_density(self, y: Array, n: Array, centre: Any, log_scale: Any, log_df: Any) -> Any:
        df, squares = np.exp(log_df), ((y - centre) * np.exp(-log_scale)) ** 2
        constant = _log_beta(0.5, df / 2) + log_df / 2 + log_scale
        return -(df + 1) / 2 * np.log(1 + squares / df) - constant

    def law(self, n: Array, centre: Array, log_scale: Array, log_df: Array) -> Any:
        return _stats().t(np.exp(log_df), centre, np.exp(log_scale))


class _Positive(Family):
    support = "numbers above zero"

    def allows(self, y: Array, n: Array) -> Array:
        return y > 0


class LogNormal(_Positive, name="lognormal"):
    """The predictor is the mean of the logarithm."""

    extras = ("log_sd",)

    def guess(self, y: Array, n: Array) -> Any:
        return np.log(y).mean(), _log_spread(np.log(y))

    def log_density(self, y: Array, n: Array, mean: Any, log_sd: Any) -> Any:
        return _log_normal(np.log(y), mean, log_sd) - np.log(y)

    def law(self, n: Array, mean: Array, log_sd: Array) -> Any:
        return _stats().lognorm(np.exp(log_sd), scale=np.exp(mean))


class Gamma(_Positive, name="gamma"):
    """The predictor is the log of the mean."""

    extras = ("log_shape",)

    def guess(self, y: Array, n: Array) -> Any:
        return np.log(y.mean()), -2 * _log_spread(y / y.mean())

    def log_density(self, y: Array, n: Array, eta: Any, log_shape: Any) -> Any:
        shape, ratio = np.exp(log_shape), np.log(y) - eta
        return shape * (log_shape + ratio - np.exp(ratio)) - loggamma(shape) - np.log(y)

    def law(self, n: Array, eta: Array, log_shape: Array) -> Any:
        return _stats().gamma(np.exp(log_shape), scale=np.exp(eta - log_shape))


class Weibull(_Positive, name="weibull"):
    """The predictor is the log of the scale."""

    extras = ("log_shape",)

    def guess(self, y: Array, n: Array) -> Any:
        return np.log(y.mean()), -_log_spread(np.log(y))

    def log_density(self, y: Array, n: Array, eta: Any, log_shape: Any) -> Any:
        power = np.exp(log_shape) * (np.log(y) - eta)
        return log_shape + power - np.exp(power) - np.log(y)

    def law(self, n: Array, eta: Array, log_shape: Array) -> Any:
        return _stats().weibull_min(np.exp(log_shape), scale=np.exp(eta))


class Exponential(Family, name="exponential"):
    """The predictor is the log of the mean."""

    support = "numbers of zero or more"

    def allows(self, y: Array, n: Array) -> Array:
        return y >= 0

    def guess(self, y: Array, n: Array) -> Any:
        return (np.log(y.mean() + 1e-300),)

    def log_density(self, y: Array, n: Array, eta: Any) -> Any:
        return -eta - y * np.exp(-eta)

    def law(self, n: Array, eta: Array) -> Any:
        return _stats().expon(scale=np.exp(eta))


def _shapes(eta: Any, log_precision: Any) -> tuple[Any, Any]:
    return np.exp(log_precision + _log_chance(eta)), np.exp(log_precision + _log_chance(-eta))


class Beta(Family, name="beta"):
    """The predictor is the log odds of the mean. The precision is the sum of the two shapes."""

    extras, support = ("log_precision",), "numbers strictly between 0 and 1"

    def allows(self, y: Array, n: Array) -> Array:
        return (y > 0) & (y < 1)

    def guess(self, y: Array, n: Array) -> Any:
        return logit(y.mean()), np.log(y.mean() * (1 - y.mean())) - 2 * _log_spread(y)

    def log_density(self, y: Array, n: Array, eta: Any, log_precision: Any) -> Any:
        a, b = _shapes(eta, log_precision)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - _log_beta(a, b)

    def law(self, n: Array, eta: Array, log_precision: Array) -> Any:
        return _stats().beta(*_shapes(eta, log_precision))


class Poisson(Family, name="poisson"):
    """The predictor is the log of the mean."""

    support, discrete = "whole numbers of zero or more", True

    def allows(self, y: Array, n: Array) -> Array:
        return (y >= 0) & (y % 1 == 0)

    def guess(self, y: Array, n: Array) -> Any:
        return (np.log(y.mean() + 0.1),)

    def log_density(self, y: Array, n: Array, eta: Any) -> Any:
        return y * eta - np.exp(eta) - loggamma(y + 1)

    def law(self, n: Array, eta: Array) -> Any:
        return _stats().poisson(np.exp(eta))


class NegativeBinomial(Poisson, name="negative_binomial"):
    """The predictor is the log of the mean, μ. The variance is μ + μ² / size."""

    extras = ("log_size",)

    def guess(self, y: Array, n: Array) -> Any:
        return *super().guess(y, n), 1.0

    def log_density(self, y: Array, n: Array, eta: Any, log_size: Any) -> Any:  # type: ignore[override]
        size, odds = np.exp(log_size), eta - log_size
        ways = -_log_beta(size, y + 1) - np.log(size + y)
        return ways + y * _log_chance(odds) + size * _log_chance(-odds)

    def law(self, n: Array, eta: Array, log_size: Array) -> Any:  # type: ignore[override]
        return _stats().nbinom(np.exp(log_size), expit(log_size - eta))


class Binomial(Family, name="binomial"):
    """The predictor is the log odds of a success."""

    support, discrete, counted = "whole numbers from zero to the trials, by default one", True, True

    def allows(self, y: Array, n: Array) -> Array:
        return (y >= 0) & (y <= n) & (y % 1 == 0)

    def guess(self, y: Array, n: Array) -> Any:
        return (logit(0.05 + 0.9 * y.sum() / n.sum()),)

    def log_density(self, y: Array, n: Array, eta: Any) -> Any:
        ways = -_log_beta(y + 1, n - y + 1) - np.log(n + 1)
        return ways + y * _log_chance(eta) + (n - y) * _log_chance(-eta)

    def law(self, n: Array, eta: Array) -> Any:
        return _stats().binom(n.astype(int), expit(eta))


class BetaBinomial(Binomial, name="beta_binomial"):
    """The predictor is the log odds of the mean chance, whose distribution is a beta."""

    extras = ("log_precision",)

    def guess(self, y: Array, n: Array) -> Any:
        return *super().guess(y, n), 2.0

    def log_density(self, y: Array, n: Array, eta: Any, log_precision: Any) -> Any:  # type: ignore[override]
        (a, b), ways = _shapes(eta, log_precision), -_log_beta(y + 1, n - y + 1) - np.log(n + 1)
        return ways + _log_beta(y + a, n - y + b) - _log_beta(a, b)

    def law(self, n: Array, eta: Array, log_precision: Array) -> Any:  # type: ignore[override]
        return _stats().betabinom(n.astype(int), *_shapes(eta, log_precision))


class Categorical(Family, name="categorical"):
    """A value is its level's place, and ``n`` the last. Each later level has a log odds."""

    discrete = True

    def guess(self, y: Array, n: Array) -> Any:
        shares = np.bincount(y.astype(int), minlength=int(n[0]) + 1) / len(y) + 0.1 / n[0]
        return np.log(shares[1:] / shares[0])

    def log_density(self, y: Array, n: Array, *odds: Any) -> Any:
        logs = np.array(np.broadcast_arrays(0 * y, *odds))
        logs = logs - logs.real.max(axis=0)
        chosen = np.take_along_axis(logs, y.astype(int)[None], axis=0)[0]
        return chosen - np.log(np.exp(logs).sum(axis=0))

    def law(self, n: Array, *odds: Array) -> Any:
        return Levels(softmax(np.stack(np.broadcast_arrays(0.0, *odds), axis=-1), axis=-1))


@dataclass(frozen=True)
class Levels:
    """A categorical distribution, with the levels on the last axis."""

    chances: Array

    def cdf(self, y: Array) -> Array:
        return (self.chances * (np.arange(self.chances.shape[-1]) <= y[..., None])).sum(axis=-1)

    def rvs(self, random_state: np.random.Generator) -> Array:
        return random_state.multinomial(1, self.chances).argmax(axis=-1)
