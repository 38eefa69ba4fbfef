"""A model's parameters, and the well-scaled coordinates in which they are estimated.

Three vectors describe one model. *Parameters* are what users see. *Coefficients* multiply the
centred design matrix. *Coordinates* are the free parameters, with intercepts taken at the centre
of the data and each effect in the unit of its covariate, so they do not depend on users' units.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from msmbayes._messages import is_number, listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.terms.monotone import Monotone
from msmbayes.terms.penalties import Block

INTERCEPT, EFFECT, SHAPE, SPLINE = "intercept", "effect", "shape", "spline"
#: The SD of a term's group effects.
GROUP = "group"
#: A shape of a parametric hazard, and an effect that speeds up its time.
FORM, PACE = "form", "pace"
HAZARDS, ERRORS, AT_ENTRY, MEMBERSHIP = "hazards", "misclassification", "entry", "membership"
OUTCOMES = "outcomes"
#: Sets of parameters that are one. The first of each has the coordinate.
Ties = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Parameters:
    """What is known of the parameters before any fit."""

    names: list[str]
    terms: list[str]  # the names without their keys
    kinds: Array
    units: Array  # a coordinate is its parameter times this
    centres: Array  # (intercept, other): the mean of the other's column in that linear predictor
    shapes: Array  # (intercept, other): one where the other is a Weibull's log shape there
    splines: list[Block]  # and any other penalised blocks
    parts: Array  # what each one describes: hazards, errors, the state at entry or a class
    #: For an intercept, the mean of the offsets in its linear predictor.
    offsets: Any = field(default=0.0, kw_only=True)

    #: What the first part's parameters are called, and the exponential of an effect among them.
    heading = "Parameters of the log hazards"
    ratio = "hazard ratio"
    #: Why they may be weak, and the remedy.
    advice = (
        "a transition is rare, or a group has no events",
        "Share such a coefficient with other transitions (shared=), drop the term or the "
        "transition",
    )

    def coordinates(
        self, fixed: Mapping[int, float], uncentred: Collection[int] = (), equal: Ties = ()
    ) -> "Coordinates":
        """Return the coordinates in which the parameters that are not fixed are estimated."""
        return Coordinates(self, fixed, uncentred, equal)

    def implied(self, values: Array) -> dict[str, pd.DataFrame]:
        """Return further tables that a summary derives from the parameters."""
        return {}

    def limits(self, values: Array, reach: Array) -> tuple[Array, Array]:
        """Return Wald limits, given their distance from the values on the parameters' scale."""
        return values - reach, values + reach

    def joined(self, other: "Parameters", part: str) -> "Parameters":
        """Append the parameters of another part of the model."""
        shifted = [
            replace(s, index=s.index + len(self.names), term=f"{part} {s.term}")
            for s in other.splines
        ]
        return replace(
            self,
            names=self.names + other.names,
            terms=self.terms + [f"{part} {term}" for term in other.terms],
            kinds=np.append(self.kinds, other.kinds),
            units=np.append(self.units, other.units),
            centres=block_diag(self.centres, other.centres),
            shapes=block_diag(self.shapes, other.shapes),
            splines=self.splines + shifted,
            parts=np.append(self.parts, [part] * len(other.names)),
            offsets=np.append(*(np.broadcast_to(t.offsets, len(t.names)) for t in (self, other))),
        )

    def place(self, name: Any, keyword: str) -> int:
        """Find a parameter by its name."""
        if not isinstance(name, str) or name not in self.names:
            raise ModelError(
                f"{keyword} names {quoted(name)}, which is not a parameter."
                f"{suggestion(name, self.names)} The parameters are {listed(self.names, 40)}."
            )
        return self.names.index(name)

    def constraints(self, fixed: Any, equal: Any) -> tuple[dict[int, float], Ties]:
        """Read ``fixed`` and ``equal``. Lists that overlap join, and one fixed member fixes all."""
        held, sets, equal = self.read(fixed, "fixed"), list[list[int]](), equal or []
        if not isinstance(equal, list | tuple) or not all(
            isinstance(names, list | tuple) for names in equal
        ):
            raise ModelError(f"equal must be a list of lists of names, as in {[self.names[:2]]}.")
        for names in equal:
            own = [self.place(name, "equal") for name in names]
            if len(set(own)) < 2:
                raise ModelError(f"Each list in equal needs two parameters, not {quoted(names)}.")
            joined = [i for other in sets if set(other) & set(own) for i in other]
            sets = [other for other in sets if not set(other) & set(own)]
            sets.append(list(dict.fromkeys(joined + own)))
        for own in sets:
            named, values = listed(self.names[i] for i in own), {held[i] for i in own if i in held}
            if {SPLINE, GROUP} & set(self.kinds[own]):
                raise ModelError(
                    f"equal cannot tie {named}. Put one spline or group effect in shared= instead."
                )
            if len({(self.kinds[i], self.parts[i]) for i in own}) > 1:
                raise ModelError(
                    f"equal ties {named}, which are of different kinds. Tie intercepts to "
                    "intercepts and effects to effects, within one part of the model."
                )
            if len(values) > 1:
                raise ModelError(f"equal ties {named}, but fixed gives them different values.")
            held |= {i: value for i in own for value in values}
        return held, [own for own in sets if own[0] not in held]

    def read(self, values: Any, keyword: str) -> dict[int, float]:
        """Check a mapping from names to numbers, and key it by position."""
        if values is None:
            return {}
        if not isinstance(values, Mapping | pd.Series):
            raise ModelError(
                f"{keyword} must map parameter names to numbers, as in {{{self.names[0]!r}: -2.0}}."
            )
        found = {}
        for name, value in values.items():
            place = self.place(name, keyword)
            if not is_number(value):
                raise ModelError(f"{keyword} gives {name!r} {quoted(value)}, not a finite number.")
            found[place] = float(value)
            if value < 0 and self.kinds[place] == GROUP:
                raise ModelError(f"{name!r} is an SD, so {keyword} must give it zero or more.")
        return found

    def read_all(self, values: Any) -> Array:
        """Check a value for every parameter, given by name or in order."""
        if isinstance(values, list | tuple | np.ndarray):
            if np.shape(values) != (len(self.names),):
                raise ModelError(f"params needs a number for each of {listed(self.names, 40)}.")
            values = dict(zip(self.names, values, strict=True))
        found = self.read(values, "params")
        if absent := [name for i, name in enumerate(self.names) if i not in found]:
            raise ModelError(f"params has no value for {listed(absent, 40)}. Give every parameter.")
        return np.array([found[i] for i in range(len(self.names))])

    def coefficients(self, values: Any) -> Array:
        """Turn a value for every parameter into coefficients."""
        return self.coordinates(dict(enumerate(self.read_all(values)))).coefficients(np.empty(0))


class Transform(Protocol):
    """A differentiable map from the coordinates."""

    def __call__(self, z: Any, xp: Any = np, wrap: Callable[[Array], Any] = np.asarray) -> Any:
        """Map the last axis of ``z``. For PyTensor's variables, ``xp`` is `pytensor.tensor`."""

    def jacobian(self, z: Array) -> Array:
        """Differentiate the outputs (columns) by the coordinates (rows)."""


@dataclass(frozen=True)
class Map:
    """The map z ↦ z L + exp(z E + e) C + c, for arrays or for PyTensor's variables."""

    linear: Array
    exponent: Array
    exponent_shift: Array
    curved: Array
    shift: Array

    def __call__(self, z: Any, xp: Any = np, wrap: Callable[[Array], Any] = np.asarray) -> Any:
        """Map the last axis of ``z``."""
        value = z @ wrap(self.linear) + wrap(self.shift)
        if len(self.curved):
            growth = xp.exp(z @ wrap(self.exponent) + wrap(self.exponent_shift))
            value = value + growth @ wrap(self.curved)
        return value

    def jacobian(self, z: Array) -> Array:
        """Differentiate the outputs (columns) by the coordinates (rows)."""
        if not len(self.curved):
            return self.linear
        growth = np.exp(z @ self.exponent + self.exponent_shift)
        return self.linear + (self.exponent * growth) @ self.curved


class Coordinates:
    """The free parameters on a common scale.

    An intercept that is fixed, or listed in ``uncentred``, stays on the user's own scale. So does
    one that follows another in ``equal``, since it is the reported values that are one.
    """

    def __init__(
        self,
        parameters: Parameters,
        fixed: Mapping[int, float],
        uncentred: Collection[int] = (),
        equal: Ties = (),
    ) -> None:
        size = len(parameters.names)
        self.table, self.fixed, self.uncentred = parameters, dict(fixed), list(uncentred)
        self.equal = [list(own) for own in equal]
        self.leaders = {i: own[0] for own in equal for i in own[1:]}
        self.free = np.setdiff1d(np.arange(size), [*fixed, *self.leaders]).astype(int)
        self.names = [parameters.names[i] for i in self.free]
        self.kinds, self.units = parameters.kinds[self.free], parameters.units[self.free]
        self.splines = self._free_splines()
        self._held = np.array([fixed.get(i, 0.0) for i in range(size)])
        self._centred = np.isin(np.arange(size), np.setdiff1d(self.free, self.uncentred))

        # A Weibull's coefficient is exp(log shape) − 1; every other is its parameter.
        shape = parameters.kinds == SHAPE
        identity = np.eye(size)
        ties, intercept = np.zeros((size, size)), parameters.kinds == INTERCEPT
        ties[list(self.leaders.values()), list(self.leaders)] = 1.0
        spread = (identity + ties * ~intercept)[self.free] / self.units[:, None]
        # What the other parameters add to an intercept at the centre of the data.
        lift = (parameters.centres * ~shape + parameters.shapes).T
        curved_lift = parameters.centres.T[shape]

        reported = (
            identity - lift * self._centred,
            -curved_lift * self._centred,
            -parameters.offsets * self._centred,
        )
        copied = [part @ (ties * intercept) for part in reported]

        def build(linear: Array, curved: Array, known: Array) -> Map:
            linear, curved = linear + copied[0], curved + copied[1]
            shift = self._held @ linear - curved.sum(axis=0) + known + copied[2]
            return Map(spread @ linear, spread[:, shape], self._held[shape], curved, shift)

        raw = ~self._centred
        self.coefficients: Transform = build(
            identity * ~shape + lift * raw,
            identity[shape] + curved_lift * raw,
            parameters.offsets * raw,
        )
        if any(spline.sign for spline in parameters.splines):
            self.coefficients = Monotone.of(self.coefficients, parameters.splines, parameters.units)
        self.parameters: Transform = build(*reported)

    def __len__(self) -> int:
        return len(self.free)

    def meaning(self, index: int) -> str:
        """Say what the coordinate of the intercept at this place among the parameters is."""
        return (
            "the parameter" if index in self.uncentred else "its value at mean time and covariates"
        )

    @property
    def multimodal(self) -> bool:
        """Whether likelihoods in these coordinates often have several maxima."""
        return False

    def describe_bounds(self, z: Array) -> list[str]:
        """Warn of parameters that have reached a bound of their range."""
        return []

    def _free_splines(self) -> list[Block]:
        splines = []
        for spline in self.table.splines:
            free = np.isin(spline.index, self.free)
            if free.all():
                splines.append(replace(spline, index=np.searchsorted(self.free, spline.index)))
            elif free.any():
                raise ModelError(f"Fix all the coefficients of {spline.name!r}, or none of them.")
        return splines

    def start(self, intercepts: Array, given: Mapping[int, float]) -> Array:
        """Return the coordinates with these values, flat hazards at ``intercepts`` otherwise."""
        given = {self.leaders.get(i, i): value for i, value in given.items()}
        z = np.array([given.get(i, 0.0) for i in self.free]) * self.units
        wanted = np.zeros(len(self.table.names))
        wanted[self.table.kinds == INTERCEPT] = intercepts
        wanted[list(given)] = list(given.values())
        # Either vector moves one for one with an intercept's own coordinate.
        is_given = np.isin(np.arange(len(wanted)), list(given))
        gap = wanted - np.where(is_given, self.parameters(z), self.coefficients(z))
        return z + gap[self.free] * (self.kinds == INTERCEPT) * self.units
