"""Deciding when a mixture's nodes are to be placed again, and how many there are to be."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.protocol import Evaluation, Standing
from msmbayes.latent.quadrature import normal_rule, size
from msmbayes.latent.wrapper import Wrapper

_ORDERS, MOST_NODES = (3, 5, 7, 9, 13, 17, 23, 31, 43, 61, 85), 4096
# What more nodes may change: the log-likelihood, for each subject and at least and at most in all;
# and the estimates, in standard errors.
_PER_SUBJECT, _TOLERANCE, _SHIFT = 1e-5, (0.004, 0.05), 0.02
# Nodes are placed again if the posteriors have moved or stretched by this share of their SDs.
MOVED = 0.2
# Chances of a typical subject's entry that are doubtful, and that only a runaway fit reaches.
_UNLIKELY, _STRANDED = 1e-3, 1e-6
# A rule is too coarse to steer by if its nodes have to be placed again this many times in a row.
_RESTLESS = 4


class Adaptation(Wrapper, ABC):
    """Implements `inference.protocol.Adaptive`, for a likelihood that can place its nodes."""

    def __init__(self, dimensions: list[str]) -> None:
        self.dimensions = dimensions
        # The place among `_ORDERS` for each axis of the posteriors, the best known last.
        self.rungs = (int(len(self.dimensions) < 3),) * len(self.dimensions)
        self._checked: Array | None = None  # the coefficients at which those were enough
        self._error, self.entry_chance, self._moves, self.memory = 0.0, 1.0, 0, {}

    @property
    def orders(self) -> tuple[int, ...]:
        """The order of the rule along each axis."""
        return tuple(_ORDERS[rung] for rung in self.rungs)

    @property
    def stranded(self) -> bool:
        """Whether next to nobody would live to enter, where the nodes were placed."""
        return bool(self.entry_chance < _STRANDED)

    @abstractmethod
    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""

    @abstractmethod
    def placed(self, coefficients: Array) -> Self:
        """Return the likelihood with its nodes on the posteriors at these coefficients."""

    @abstractmethod
    def distances(self, other: Self, coefficients: Array) -> Array:
        """Add up over subjects how far another's nodes lie from these, squared, in each class."""

    def with_rungs(self, rungs: tuple[int, ...]) -> Self:
        """Return the likelihood with other numbers of nodes."""
        return self.but(rungs=rungs)

    def closer(self) -> Self | None:
        """Refine both the grid and the quadrature."""
        finer = self.refined
        return (finer or self).with_more_nodes() or finer

    def finer(self) -> Self | None:
        """Return a closer approximation, even to a grid that the user imposed."""
        finer = super().finer()
        return (finer or self).with_more_nodes() or finer

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        count = len(normal_rule(self.orders, MOST_NODES)[1])
        own = {"Quadrature": f"{count:,} adaptive nodes"} if self.dimensions else {}
        return super().describe() | own

    def _raised(self, dimension: int) -> Self | None:
        """Return the likelihood with more nodes along one axis, if it can afford them."""
        rungs = tuple(rung + (d == dimension) for d, rung in enumerate(self.rungs))
        if max(rungs) == len(_ORDERS) or size([_ORDERS[rung] for rung in rungs]) > MOST_NODES:
            return None
        return self.with_rungs(rungs)

    def with_more_nodes(self) -> Self | None:
        """Raise the order along every axis that can afford it; None if none can."""
        found = self
        for dimension in range(len(self.dimensions)):
            found = found._raised(dimension) or found
        return None if found is self else found

    def adapted(self, coefficients: Array, standing: Standing | None = None) -> Self | None:
        """Place the nodes again or, if they lie well, add more; None if neither matters."""
        spread = None if standing is None else standing.covariance
        if not self.dimensions or _within_reach(self._checked, coefficients, spread):
            return None
        best, count = self.placed(coefficients), len(self.survey.weights)
        if not self.distances(best, coefficients).max() < MOVED**2 * count:
            more = best.with_more_nodes() if self._moves % _RESTLESS == _RESTLESS - 1 else None
            return (more or best).but(rough=True, _moves=self._moves + 1)
        # The error grows with the subjects, as the grid's does.
        tolerance = np.clip(_PER_SUBJECT * count, *_TOLERANCE)
        errors, open_axes = np.zeros(len(self.dimensions)), list(range(len(self.dimensions)))
        at = (self if standing is None or self._checked is not None else best).evaluate(
            coefficients
        )
        while open_axes and np.isfinite(at.value):
            if (more := best._raised(axis := open_axes.pop())) is None:  # noqa: SLF001
                continue
            closer = more.evaluate(coefficients)
            change = closer.gradient - at.gradient
            errors[axis] = abs(closer.value - at.value)
            if errors[axis] > tolerance or (
                spread is not None and change @ spread @ change > _SHIFT**2
            ):
                best, at, open_axes = more, closer, [axis, *open_axes]
        same = best.rungs == self.rungs and (standing is None or self._checked is not None)
        kept = self if same else best
        vars(kept).update(_checked=coefficients, _error=errors.max(), rough=False)
        return None if same else kept

    def doubts(self) -> list[str]:
        """Warn if the quadrature ran out of nodes before it settled, or entry is a rare feat."""
        unsettled = [
            "The quadrature over the frailties did not settle: its last refinement moved −2 log L "
            f"by {2 * self._error:.2g}. Use fewer frailties, or Classes if subjects differ vastly."
        ]
        rare = [
            f"By these values, a share of only {self.entry_chance:.1g} of the people at latent_at "
            "would go on to enter as a typical subject did. Unless that is so, the subjects are "
            "taken for the extreme tail of a far frailer population, and intercepts and SDs are "
            "too high. Let the hazards change with time, give a later latent_at, or leave it out."
        ]
        return unsettled * bool(self._error > _TOLERANCE[1]) + rare * bool(
            self.entry_chance < _UNLIKELY
        )


def _within_reach(checked: Array | None, coefficients: Array, covariance: Array | None) -> bool:
    """Tell whether coefficients are within a standard error of those where nodes were checked."""
    if checked is None or covariance is None:
        return checked is not None and np.array_equal(checked, coefficients)
    gaps, errors = np.abs(coefficients - checked), np.sqrt(np.abs(covariance.diagonal()))
    return bool((gaps <= np.minimum(errors, 0.3) + 1e-9).all())
