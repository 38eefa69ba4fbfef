"""What the likelihoods that are built on others have in common."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.inference.protocol import Evaluation, closer


class Wrapper:
    """A likelihood made of ``parts``, which share a grid."""

    parts: Sequence[Any]
    survey: Survey
    weights: Array  # of each subject
    memory: dict[str, tuple[bytes, Any]]
    rough = False

    def passed(self, coefficients: Array) -> list[Array]:
        """Return typical coefficients for each part."""
        return [coefficients] * len(self.parts)

    def but(self, **changes: Any) -> Self:
        """Return a copy with these attributes changed, and nothing remembered."""
        other = copy.copy(self)
        vars(other).pop("refined", None)
        vars(other).update(changes, memory={})
        return other

    def remembered(self, name: str, key: Array, compute: Callable[[], Any]) -> Any:
        """Compute something, unless its last key was the same."""
        if (known := self.memory.get(name)) is None or known[0] != key.tobytes():
            known = self.memory[name] = key.tobytes(), compute()
        return known[1]

    def _through(self, change: Callable[[Any], Any]) -> Self | None:
        parts = [change(part) for part in self.parts]
        return None if parts[0] is None else self.but(parts=parts)

    @property
    def base(self) -> Any:
        """The model's own likelihood, for the first class."""
        return getattr(self.parts[0], "base", self.parts[0])

    @property
    def level(self) -> int:
        """How often the grid has been halved."""
        return self.base.level

    @property
    def max_halvings(self) -> int:
        """How often it can afford to be."""
        return self.base.max_halvings

    @cached_property
    def refined(self) -> Self | None:
        """The likelihood on the next finer grid, if the grid is automatic."""
        return self._through(lambda part: part.refined)

    def finer(self) -> Self | None:
        """Return a closer approximation, even to a grid that the user imposed."""
        return self._through(lambda part: part.finer())

    def closer(self) -> Self | None:
        """Refine both the grid and any quadrature."""
        return self._through(closer)

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare."""
        return self.base.approximation

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        return self.parts[0].describe()

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        for part in self.parts:
            part.require_defined()

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""
        pairs = zip(self.parts, self.passed(coefficients), strict=True)
        return max(part.missed_hazard(own) for part, own in pairs)

    def runaway(self, coefficients: Array) -> list[str]:
        """Name the transitions that go round in a cycle far faster than the visits could tell."""
        pairs = zip(self.parts, self.passed(coefficients), strict=True)
        found = [part.runaway(own) for part, own in pairs if hasattr(part, "runaway")]
        return list(dict.fromkeys(name for names in found for name in names))


def counted_terms(terms: Array, weights: Array) -> Array:
    """Blank the values and scores (last axis) of subjects with no weight, which may be −∞."""
    return terms if weights.all() else np.where(weights > 0, terms, 0.0)


def finite(value: float, gradient: Array, products: Array | None) -> Evaluation:
    """Return an evaluation, which is −∞ if any of it could not be computed."""
    if np.isfinite(value + gradient.sum()):
        return Evaluation(float(value), gradient, products)
    zeros = np.zeros(len(gradient))
    return Evaluation(-np.inf, zeros, None if products is None else np.diag(zeros))
