"""The restricted likelihood of the variances of group effects, and a step up it.

It is Laplace's approximation, on the observed information, to the likelihood with the effects and
all other coefficients integrated out. Its slope includes how that information moves with the mode.
Its curvature is the average information of Gilmour, Thompson and Cullis (1995), scaled so as to be
the expected information when groups are alike.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.arrow import Inverse
from msmbayes.inference.objective import invert

#: The smallest SD, on the log scale, which stands for zero; and the largest.
FLOOR, CEILING = 1e-3, 10.0
# A step of fewer standard errors than the first is not taken; after the second, one more is enough.
_SETTLED, _NEAR = 0.02, 0.3


class Update(NamedTuple):
    """New SDs, their precision, and the variances and plain step that they came from."""

    scales: Array
    precision: Array
    settled: bool
    rough: bool
    earlier: Array | None = None

    @classmethod
    def staying(cls, scales: Array, free: Array, units: Array) -> Self:
        """Keep SDs of which nothing is known yet."""
        return cls(scales, np.diag(100 * free * units**2), not free.any(), True)


@dataclass(frozen=True)
class Restricted:
    """The restricted likelihood at some SDs, and the posterior's mean less its mode."""

    scales: Array
    slopes: Array  # by the variances
    information: Array
    totals: Array  # each variance, plus the typical sampling variance of one of its effects
    shift: Array  # of the coefficients
    effect_shifts: Array  # over their SDs
    gain: float  # in the marginal log-likelihood, from that shift

    @classmethod
    def at(
        cls,
        scales: Array,
        standard: Array,
        terms: Array,
        copies: Array,
        inverse: Inverse,
        slopes: Array,
        covariance: Array,
        pull: Array,
        effect_pulls: Array,
    ) -> Self:
        """Work from the effects over their SDs, with their spread given the coefficients."""
        shift = covariance @ pull
        effect_shifts = inverse.times(effect_pulls) + slopes @ shift
        by_term = np.eye(len(scales))[terms] / scales**2
        left = 1 - inverse.diagonal - np.einsum("ij,ij->i", slopes @ covariance, slopes)
        squares, traces, drifts = (
            np.array([standard**2, np.maximum(left, 1e-14), standard * effect_shifts])
            * copies
            @ by_term
        )
        own = by_term * standard[:, None]
        counted = own * copies[:, None]
        through = slopes.T @ counted
        average = (counted.T @ (own - inverse.times(own)) - through.T @ covariance @ through) / 2
        # Groups that do not differ at all leave no average, so each term has a least information.
        least = traces**2 / (4 * np.bincount(terms, copies))
        ratios = np.sqrt(traces / np.maximum(squares, 1e-12 * traces))
        information = average * np.outer(ratios, ratios)
        information += np.diag(np.maximum(least - information.diagonal(), 0))
        totals = traces / (2 * information.diagonal())
        found = (squares - traces) / 2 + drifts
        return cls(scales, found, information, totals, shift, effect_shifts, pull @ shift / 2)

    def update(self, free: Array, units: Array, last: Update) -> Update:
        """Take a scoring step in the free variances, stretched by how the last one fared."""
        variances, floor = self.scales**2, (FLOOR / units) ** 2
        errors = np.sqrt(np.diag(self._covariance(np.ones(len(free), bool))))
        moving = free & ((variances > floor * 1.001) | (self.slopes > 0))
        step = plain = self._covariance(moving) @ self.slopes
        if last.earlier is not None:
            moved, fall = variances - last.earlier[0], last.earlier[1] - plain
            telling = (np.abs(moved) > 2 * _SETTLED * errors) & (moved * fall > 0)
            step = plain * np.clip(np.where(telling, moved, 1) / np.where(telling, fall, 1), 0.1, 3)
        highest = np.minimum(2 * self.scales + 0.5 / units, CEILING / units) ** 2
        new = np.where(moving, np.clip(variances + step, floor, highest), variances)
        longest = float((np.abs(new - variances) / errors).max())
        new = variances if longest < _SETTLED else new
        # At zero, a standard error of the SD is the root of that of the variance.
        rates = 2 * np.sqrt(new + errors / 4) * free
        precision = self.information * np.outer(rates, rates)
        close = np.allclose(precision.diagonal(), last.precision.diagonal(), rtol=0.06, atol=0)
        scales = np.where(new == variances, self.scales, np.sqrt(new))
        settled = longest < _SETTLED and close
        return Update(scales, precision, settled, longest > _NEAR, np.array([variances, plain]))

    def _covariance(self, among: Array) -> Array:
        found, block = np.zeros_like(self.information), np.ix_(among, among)
        root = np.sqrt(self.information.diagonal()[among])
        scaled = self.information[block] / np.outer(root, root)
        found[block] = invert(scaled + 1e-6 * np.eye(len(root)))[0] / np.outer(root, root)
        return found

    def chi_squared(self) -> Array:
        """Return the totals, and the degrees of freedom of a χ² that each is a multiple of."""
        variances = np.diag(self._covariance(np.ones(len(self.scales), bool)))
        return np.array([self.totals, 2 * self.totals**2 / variances])
