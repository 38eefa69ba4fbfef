"""Numbers from outside the data, such as a trial's hazard ratio or a unit cost."""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from msmbayes._messages import is_number, quoted
from msmbayes._types import Array
from msmbayes.errors import PredictionError, PredictionWarning, _warn
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.spread import Origin

_SIGNS = {operator.add: "+", operator.sub: "−", operator.mul: "×", operator.truediv: "/"}
_MARKS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


class Uncertain:
    """A number that is known only through a distribution. It is drawn along with a fit's draws.

    Equal distributions are one quantity, with the same draws wherever they stand, so strategies
    that share a cost are paired. To keep two equal ones apart, give each a ``name``. Others are
    independent. They take ``+``, ``-``, ``*`` and ``/``, with numbers and with each other.

    Parameters
    ----------
    distribution : a SciPy or PyMC distribution
        Of one number, such as ``scipy.stats.gamma(4, scale=250)``.
    name : str, optional

    Attributes
    ----------
    estimate : float
        What a prediction's point estimate uses: the mean, or a log-normal's median.
    """

    __array_ufunc__ = None  # so that a NumPy number on the left comes here

    def __init__(self, distribution: Any, *, name: str | None = None) -> None:
        quantile, self.estimate = _read_distribution(distribution)
        marks = np.asarray(quantile(_MARKS), dtype=float)
        label = f"{self.estimate:.4g} ({marks[0]:.4g}, {marks[-1]:.4g})"
        self._label = label if name is None else f"{name} = {label}"
        identity = " ".join([str(name), *(f"{mark:.10g}" for mark in marks)])
        key = int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8])

        def draw(count: int, seed: int | None) -> Array:
            rng = np.random.default_rng([key] + ([] if seed is None else [seed]))
            # One from each slice of the distribution, which steadies its mean and its tails.
            return quantile((rng.permutation(count) + rng.uniform(0.01, 0.99, count)) / count)

        self._draw, self._sources = draw, {key: self._label}

    @classmethod
    def lognormal(
        cls,
        estimate: float,
        lower: float,
        upper: float,
        *,
        level: float = 0.95,
        name: str | None = None,
    ) -> "Uncertain":
        """Describe a ratio or a rate, as papers publish it.

        Parameters
        ----------
        estimate : float
            The median.
        lower, upper : float
            The limits of its interval, whose ratio sets the spread.
        level : float
            The probability of that interval.
        name : str, optional

        Returns
        -------
        Uncertain
        """
        from scipy import stats  # which takes a second to import

        if not (all(map(is_number, (estimate, lower, upper))) and 0 < lower < estimate < upper):
            raise PredictionError(
                "lognormal takes an estimate and then its limits, with 0 < lower < estimate < "
                f"upper; not {quoted((estimate, lower, upper))}."
            )
        width, shift = np.log(upper / lower), estimate / np.sqrt(lower * upper)
        if abs(np.log(shift)) > 0.1 * width:
            _warn(
                f"{estimate:g} is far from the middle of {lower:g} to {upper:g} on the log scale, "
                f"so the limits become {lower * shift:.3g} and {upper * shift:.3g}. Check the "
                "three numbers, or give another distribution.",
                PredictionWarning,
            )
        return cls(stats.lognorm(width / 2 / normal_quantile(level), scale=estimate), name=name)

    @classmethod
    def gamma(cls, mean: float, se: float, *, name: str | None = None) -> "Uncertain":
        """Describe a positive amount, such as a cost.

        Parameters
        ----------
        mean, se : float
            The estimate, and its standard error: not the SD between people.
        name : str, optional

        Returns
        -------
        Uncertain
        """
        from scipy import stats

        _require_moments("gamma", mean, se, "a positive mean", lambda: mean > 0)
        return cls(stats.gamma((mean / se) ** 2, scale=se**2 / mean), name=name)

    @classmethod
    def beta(cls, mean: float, se: float, *, name: str | None = None) -> "Uncertain":
        """Describe an amount between zero and one, such as a utility.

        Parameters
        ----------
        mean, se, name
            As for `gamma`.

        Returns
        -------
        Uncertain
        """
        from scipy import stats

        rule = "a mean between 0 and 1, with se² below mean × (1 − mean),"
        _require_moments("beta", mean, se, rule, lambda: se**2 < mean * (1 - mean))
        size = mean * (1 - mean) / se**2 - 1
        return cls(stats.beta(mean * size, (1 - mean) * size), name=name)

    @classmethod
    def normal(cls, mean: float, se: float, *, name: str | None = None) -> "Uncertain":
        """Describe an amount of either sign.

        Parameters
        ----------
        mean, se, name
            As for `gamma`.

        Returns
        -------
        Uncertain
        """
        from scipy import stats

        _require_moments("normal", mean, se, "a mean", lambda: True)
        return cls(stats.norm(mean, se), name=name)

    def _combine(self, other: Any, function: Any, reflected: bool = False) -> Any:
        if not (is_number(other) or isinstance(other, Uncertain)):
            return NotImplemented
        sides = [self, other][:: -1 if reflected else 1]
        found = object.__new__(Uncertain)
        vars(found).update(
            estimate=function(*map(estimate_of, sides)),
            _label=f"[{_SIGNS[function].center(3).join(map(described, sides))}]",
            _sources=sources_of(self) | sources_of(other),
            _draw=lambda count, seed: function(*(_draws(side, count, seed) for side in sides)),
        )
        return found

    def __add__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.add)

    def __sub__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.sub)

    def __mul__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.mul)

    def __truediv__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.truediv)

    def __rsub__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.sub, True)

    def __rtruediv__(self, other: Any) -> "Uncertain":
        return self._combine(other, operator.truediv, True)

    def __neg__(self) -> "Uncertain":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<Uncertain: {self._label}>"


#: What may stand for one number.
Amount = float | Uncertain | Estimate


def _require_moments(kind: str, mean: Any, se: Any, rule: str, holds: Callable[[], bool]) -> None:
    if not (is_number(mean) and is_number(se) and se > 0 and holds()):
        raise PredictionError(
            f"{kind} takes {rule} and a positive se, not {quoted(mean)} and {quoted(se)}. For an "
            "amount that is known, give the number itself."
        )


def _is_pymc(given: Any) -> bool:
    return type(given).__name__ == "TensorVariable"


def _read_distribution(given: Any) -> tuple[Callable[[Array], Array], float]:
    """Return a distribution's quantile function, and its estimate."""
    try:
        if _is_pymc(given):
            import pymc as pm

            sample = pm.draw(given, 20_000, random_seed=0).reshape(20_000)
            quantile, kind, mean = (lambda p: np.quantile(sample, p)), str(given), sample.mean()
        else:
            quantile, mean = getattr(given, "ppf", None) or given.icdf, given.mean()
            kind = getattr(getattr(given, "dist", None), "name", "")
        estimate = float(quantile(0.5) if "lognorm" in kind else mean)
    except (AttributeError, TypeError, ValueError):
        estimate = np.nan
    if not np.isfinite(estimate):
        raise PredictionError(
            f"{quoted(given)} is not a distribution of one number, with all its parameters and a "
            "finite mean. Give one such as scipy.stats.gamma(4, scale=250)."
        )
    return quantile, estimate


def read_amount(given: Any, what: str) -> Amount:
    """Check something that stands for one number."""
    if is_number(given):
        return float(given)
    if isinstance(given, Estimate) and given.point.size != 1:
        raise PredictionError(f"{what} has several entries. Choose one with sel().")
    if isinstance(given, Uncertain | Estimate):
        return given
    if hasattr(given, "ppf") or hasattr(given, "icdf") or _is_pymc(given):
        return Uncertain(given)
    raise PredictionError(
        f"{what} must be a number, a distribution or an Estimate, not {quoted(given)}. Write a "
        "published ratio as mb.Uncertain.lognormal(0.7, 0.55, 0.9), and a cost as "
        "mb.Uncertain.gamma(mean, se)."
    )


def described(amount: Amount) -> str:
    """Write an amount for a note."""
    if isinstance(amount, Uncertain):
        return amount._label  # noqa: SLF001
    return f"{float(amount):.4g}" + " (estimated)" * isinstance(amount, Estimate)


def estimate_of(amount: Amount) -> float:
    """Return the value that a point estimate uses."""
    return amount.estimate if isinstance(amount, Uncertain) else float(amount)


def sources_of(amount: Amount) -> dict[int, str]:
    """Name the distributions behind an amount, by their seeds."""
    return getattr(amount, "_sources", {})


def _draws(amount: Any, count: int, seed: int | None) -> Array:
    if isinstance(amount, Uncertain):
        return amount._draw(count, seed)  # noqa: SLF001
    return np.full(count, amount)


def drawn(amount: Amount, stack: Stack, what: str, positive: bool = False) -> Array:
    """Return an amount for each row of a stack, which then counts it among its sources."""
    count = stack.count
    if isinstance(amount, Estimate):
        values = np.append(amount.point, amount.draws if count else [])
        if count:
            joined, _ = Origin.of(stack).joined(origin_of(amount), (count, len(amount.draws)))
            stack.source, stack.df = dict(joined.seeds), joined.df
    else:
        values = np.append(estimate_of(amount), _draws(amount, count, stack.seed))
        stack.source = stack.source | dict.fromkeys(sources_of(amount), stack.seed)
    if not np.isfinite(values).all():
        raise PredictionError(f"{what} is not finite in all its draws, so it cannot be used.")
    if positive and (values < 0).any():
        raise PredictionError(
            f"{what} is below zero{' in some draws' * bool(values[0] >= 0)}. Give the thing "
            "itself and not its logarithm, as in mb.Uncertain.lognormal(0.7, 0.55, 0.9)."
        )
    return stack.beside(values)


def describe_shared(amounts: dict[str, Amount]) -> list[str]:
    """Say where one distribution stands in several places."""
    places: dict[tuple[int, str], list[str]] = {}
    for place, amount in amounts.items():
        for source in sources_of(amount).items():
            places.setdefault(source, []).append(place)
    return [
        f"{label} is one quantity, with the same draws for {' and '.join(own)}. If they are "
        "separate, give each a name=."
        for (_, label), own in places.items()
        if len(own) > 1
    ]
