"""What users know from outside their study: beliefs, counts, and that most effects are small."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import logit, ndtri

from msmbayes._messages import is_number, quoted
from msmbayes._types import Array
from msmbayes.errors import ModelError

RATE, SOJOURN, NEXT, RATIO = "rate", "mean stay", "probability of the next state", "ratio"
MOVED = "transition probability"
# One side of an interval may be this many times as long as the other, on the scale of the link.
_LOPSIDED = 3.0


def _require_number(name: str, value: Any, positive: bool = False) -> None:
    if not is_number(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise ModelError(f"{name} must be a {kind} number, not {quoted(value)}.")


def _person(covariates: Any, duration: Any) -> dict[str, Any]:
    """Return the keywords by which a prediction is told whom a statement is about."""
    if covariates is not None and not isinstance(covariates, Mapping):
        raise ModelError(
            f"covariates must describe one person, as in {{'sex': 1}}, not {quoted(covariates)}."
        )
    return {"covariates": dict(covariates or {})} | (
        {} if duration is None else {"duration": duration}
    )


def _whom(person: Mapping[str, Any]) -> str:
    given = person.get("covariates", {}) | {k: v for k, v in person.items() if k == "duration"}
    return "".join(f", {name} = {value}" for name, value in given.items())


@dataclass(frozen=True)
class Question:
    """The prediction that a statement is about."""

    kind: str
    of: Any
    at: float | None = None
    until: float | None = None
    person: Mapping[str, Any] = field(default_factory=dict)
    per: float = 1.0

    def __str__(self) -> str:
        if self.kind == RATIO:
            return f"the ratio for {self.of}" + f", per {self.per:g}" * (self.per != 1)
        if self.kind == MOVED:
            what = f"from {self.of[0]} at {self.at:g}, in {self.of[1]} at {self.until:g}"
            return f"the probability, {what}{_whom(self.person)}"
        phrases = {
            RATE: "the rate of {}",
            SOJOURN: "the mean stay in {}",
            NEXT: "the chance of {} next",
        }
        times = (
            f" {w} {t:g}" for w, t in (("at", self.at), ("until", self.until)) if t is not None
        )
        return phrases[self.kind].format(self.of) + "".join(times) + _whom(self.person)


@dataclass(frozen=True)
class Belief:
    """A prior on something that an expert can judge, given as a median and an interval.

    Make one with `rate`, `sojourn_time`, `next_state` or `hazard_ratio`, and put it in ``priors=``
    under a name of your choice. It takes the place of what the other priors imply for that
    quantity. All four take these arguments.

    Parameters
    ----------
    median : float
    interval : (float, float)
        The quantity is as likely to be below the first as above the second.
    level : float, default 0.95
        The probability of the interval.

    Examples
    --------
    >>> import msmbayes as mb
    >>> priors = {"years ill": mb.Belief.sojourn_time("ill", 4, (2, 7), at=70)}
    """

    _question: Question
    median: float
    interval: tuple[float, float]
    level: float = 0.95

    def __post_init__(self) -> None:
        own = self._question
        top = 1 if own.kind == NEXT else np.inf
        pair = isinstance(self.interval, tuple | list | np.ndarray) and len(self.interval) == 2
        if not (pair and all(map(is_number, [self.median, *self.interval]))) or not (
            0 < self.interval[0] < self.median < self.interval[1] < top
        ):
            raise ModelError(
                f"A belief about a {own.kind} needs a median and an interval (lower, upper) with "
                f"0 < lower < median < upper{' < 1' * (top == 1)}, not {quoted(self.median)} and "
                f"{quoted(self.interval)}."
            )
        if not is_number(self.level) or not 0.2 <= self.level <= 0.999:
            raise ModelError(f"level must lie between 0.2 and 0.999, not {quoted(self.level)}.")
        for name, value in ("at", own.at), ("until", own.until):
            _require_number(name, 0 if value is None else value)
        _require_number("per", own.per, positive=True)
        _, below, above = spread_of(self)
        if max(below, above) > _LOPSIDED * min(below, above):
            raise ModelError(
                f"The interval {quoted(self.interval)} is too lopsided about {self.median:g}: on "
                f"the {'log odds' if top == 1 else 'log'} scale, one side is over {_LOPSIDED:g} "
                "times as long as the other. Move the median, or the far limit."
            )

    @classmethod
    def rate(
        cls,
        transition: Any,
        median: float,
        interval: tuple[float, float],
        *,
        at: float | None = None,
        covariates: Mapping[str, Any] | None = None,
        duration: float | None = None,
        level: float = 0.95,
    ) -> Self:
        """State a belief about a hazard, as ``fit.hazard`` gives it.

        Parameters
        ----------
        transition : str
            Such as ``"well->ill"``.
        median, interval, level
            See `Belief`.
        at : float, optional
            The value of the time column. It is needed if any hazard changes with time.
        covariates, duration : optional
            Of one person, as for a prediction.

        Returns
        -------
        Belief
        """
        person = _person(covariates, duration)
        return cls(Question(RATE, transition, at, None, person), median, interval, level)

    @classmethod
    def sojourn_time(
        cls,
        state: Any,
        median: float,
        interval: tuple[float, float],
        *,
        at: float | None = None,
        until: float | None = None,
        covariates: Mapping[str, Any] | None = None,
        duration: float | None = None,
        level: float = 0.95,
    ) -> Self:
        """State a belief about the mean time until a state is left, as ``fit.sojourn_time`` has it.

        The interval is that of the mean, and not the range of single people's stays.

        Parameters
        ----------
        state
            A living state.
        median, interval, level
            See `Belief`.
        at, covariates, duration : optional
            As for `rate`.
        until : float, optional
            The time at which to stop counting.

        Returns
        -------
        Belief
        """
        person = _person(covariates, duration)
        return cls(Question(SOJOURN, state, at, until, person), median, interval, level)

    @classmethod
    def next_state(
        cls,
        transition: Any,
        median: float,
        interval: tuple[float, float],
        *,
        at: float | None = None,
        until: float | None = None,
        covariates: Mapping[str, Any] | None = None,
        duration: float | None = None,
        level: float = 0.95,
    ) -> Self:
        """State a belief about the probability that a transition is the next one from its state.

        Parameters
        ----------
        transition : str
            Such as ``"ill->well"``.
        median, interval, level
            See `Belief`.
        at, until, covariates, duration : optional
            As for `sojourn_time`.

        Returns
        -------
        Belief
        """
        person = _person(covariates, duration)
        return cls(Question(NEXT, transition, at, until, person), median, interval, level)

    @classmethod
    def hazard_ratio(
        cls,
        parameter: str,
        median: float,
        interval: tuple[float, float],
        *,
        per: float = 1.0,
        level: float = 0.95,
    ) -> Self:
        """State a belief about a hazard ratio or, in an ordinal model, an odds ratio.

        Parameters
        ----------
        parameter : str
            Such as ``"well->ill: smoker"``.
        median, interval, level
            See `Belief`.
        per : float
            The difference in the covariate that the ratio is for, such as 10 years.

        Returns
        -------
        Belief
        """
        return cls(Question(RATIO, parameter, per=per), median, interval, level)

    def __repr__(self) -> str:
        return f"<Belief about {question_of(self)}: {describe(self)}>"


@dataclass(frozen=True)
class Evidence:
    """A count from outside the study: of ``n`` people in one state, ``r`` were later in another.

    Give a list of these as ``fit(evidence=...)``. Each adds a binomial term to the likelihood, in
    the model's transition probability. They are taken to be independent of each other, so cut one
    cohort's follow-up into spans that do not overlap.

    Parameters
    ----------
    n, r : float
        They need not be whole. Scale both down to trust the source less.
    from_state
        Their true state at ``start``, a living one.
    to_state : state or list of states
        Where ``r`` of them were at ``end``. List the living states to count survivors.
    start, end : float
        Values of the time column.
    covariates, duration : optional
        Of the people, as for a prediction.

    Examples
    --------
    >>> import msmbayes as mb
    >>> old = mb.Evidence(n=400, r=310, from_state="ill", to_state="dead", start=90, end=95)
    """

    _: KW_ONLY
    n: float
    r: float
    from_state: Any
    to_state: Any
    start: float
    end: float
    covariates: Mapping[str, Any] | None = None
    duration: float | None = None

    def __post_init__(self) -> None:
        for name in "n", "r", "start", "end":
            _require_number(name, getattr(self, name), positive=name == "n")
        if not 0 <= self.r <= self.n:
            raise ModelError(f"r must lie between 0 and n={self.n:g}, not {self.r:g}.")
        if self.end <= self.start:
            raise ModelError(
                f"end={self.end:g} must come after start={self.start:g}. Both are values of the "
                "time column, not durations."
            )
        _person(self.covariates, self.duration)


@dataclass(frozen=True)
class Horseshoe:
    """A prior that pulls many effects to zero, and leaves alone those that the data insist on.

    Put it in ``priors=`` under a name of your choice. It is the regularised horseshoe of Piironen
    and Vehtari (2017). Its sizes are log hazard ratios for the gap between a column's two values,
    or for two SDs of any other.

    Parameters
    ----------
    terms : list of str
        Terms, each of which stands for its effect on every transition, or parameters' names.
    scale : float
        The median of the half-Cauchy prior on the size of a typical effect.
    slab : float
        The SD of the effects that escape shrinkage.

    Examples
    --------
    >>> import msmbayes as mb
    >>> priors = {"markers": mb.Horseshoe(["crp", "albumin", "ferritin"])}
    """

    terms: Sequence[str]
    _: KW_ONLY
    scale: float = 0.1
    slab: float = 2.0

    def __post_init__(self) -> None:
        terms = [self.terms] if isinstance(self.terms, str) else self.terms
        if (
            not np.iterable(terms)
            or not (terms := tuple(terms))
            or not all(isinstance(term, str) for term in terms)
        ):
            raise ModelError(f"terms must list the names of terms, not {quoted(self.terms)}.")
        object.__setattr__(self, "terms", terms)
        _require_number("scale", self.scale, positive=True)
        _require_number("slab", self.slab, positive=True)


def question_of(statement: Belief | Evidence) -> Question:
    """Return what a statement is about."""
    if isinstance(own := statement, Evidence):
        person = _person(own.covariates, own.duration)
        return Question(MOVED, (own.from_state, own.to_state), own.start, own.end, person)
    return own._question  # noqa: SLF001


def spread_of(belief: Belief) -> Array:
    """Return the median on the scale of the link, and the SD that each limit implies."""
    link = logit if question_of(belief).kind == NEXT else np.log
    lower, middle, upper = link([belief.interval[0], belief.median, belief.interval[1]])
    reach = ndtri(0.5 + belief.level / 2)
    return np.array([middle, (middle - lower) / reach, (upper - middle) / reach])


def describe(statement: Belief | Evidence) -> str:
    """Say what a statement claims."""
    if isinstance(statement, Evidence):
        return f"{statement.r:g} of {statement.n:g}"
    lower, upper = statement.interval
    return f"median {statement.median:g}, {100 * statement.level:g}% in {lower:g} to {upper:g}"
