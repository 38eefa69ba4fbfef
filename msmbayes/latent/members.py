"""What group effects need of their subjects: sums by effect, which add up over any shards."""

import copy
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from msmbayes._types import Array
from msmbayes.inference.arrow import Information, Inverse
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.wrapper import counted_terms

# Steps for second derivatives, on the log scale, and for third ones, in posterior SDs.
_STEP, _WIDE_STEP = 1e-5, 1e-2


class At(NamedTuple):
    """Coefficients and effects and, if they are at hand, each subject's value and score there."""

    coefficients: Array
    effects: Array
    terms: Array | None = None


class Sums(NamedTuple):
    """The log-likelihood at some effects."""

    value: Any  # as the survey weights it, whatever a resample does
    totals: Array  # the value and the gradient
    slopes: Array  # by the effects


class Members:
    """The subjects of the groups. Each method takes their likelihood as ``inner``."""

    def __init__(self, inner: Mixture, codes: Array) -> None:
        latent, count = inner.latent, len(inner.survey.weights)
        self._layout, self._slots = latent.layout, np.array(list(latent.design.grouped))
        self._units = latent.design.parameters.units[self._slots]
        self.places, self.weights = self._layout.places(codes), inner.survey.weights
        shape = len(self._layout.terms), count
        self._sums = [csr_array((self.weights, (p, np.arange(count))), shape) for p in self.places]

    def reweighted(self, weights: Array) -> Self:
        """Return them with other weights in the totals."""
        other = copy.copy(self)
        other.weights = weights
        return other

    def within(self, clusters: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest of each effect's clusters, given each subject's."""
        ends = np.iinfo(clusters.dtype)
        low, high = (np.full(len(self._layout.terms), e, ends.dtype) for e in (ends.max, ends.min))
        for places in self.places:
            np.minimum.at(low, places, clusters)
            np.maximum.at(high, places, clusters)
        return low, high

    def given(self, inner: Mixture, effects: Array) -> Mixture:
        """Return the likelihood at these effects."""
        return inner.given(effects[self.places].T).but(weights=self.weights)

    def _run(self, inner: Mixture, at: At, shifts: Any = 0.0) -> Array:
        """Return (node, value and score, subject), with shifts as (subject, node, term)."""
        found = inner.by_effects(at.coefficients, at.effects[self.places].T[:, None] + shifts)
        return counted_terms(found, inner.survey.weights)

    def _terms(self, inner: Mixture, at: At) -> Array:
        if at.terms is not None:
            return at.terms
        key = np.append(at.coefficients, at.effects)
        return inner.remembered("members", key, lambda: self._run(inner, at)[0])

    def _by_effect(self, each: Array) -> Array:
        """Add up (term, subject, …) over the subjects of each effect."""
        return reduce(np.add, (sums @ own for sums, own in zip(self._sums, each, strict=True)))

    def look(self, inner: Mixture, at: At) -> At:
        """Compute the subjects' terms at a point."""
        return at._replace(terms=self._run(inner, at)[0])

    @np.errstate(invalid="ignore", over="ignore")
    def sums(self, inner: Mixture, at: At) -> Sums:
        """Add those up."""
        terms = self._terms(inner, at)
        totals = counted_terms(terms, self.weights) @ self.weights
        slopes = self._by_effect(terms[1 + self._slots])
        return Sums(terms[0] @ inner.survey.weights, totals, slopes)

    def bends(self, inner: Mixture, at: At) -> tuple[Array, Array, Array]:
        """Return the two parts of the effects' information, and their scores' derivative.

        They are differences of the scores, with all of a term's effects moved at once.
        """
        steps = _STEP / self._units
        changes = self._run(inner, at, np.diag(steps)) - self._terms(inner, at)
        changes = np.nan_to_num(changes[:, 1:] / steps[:, None, None], posinf=0.0, neginf=0.0)
        each = changes[:, self._slots] * (-inner.survey.weights / 2)
        information = Information.summed(self._layout, self.places, each + each.swapaxes(0, 1))
        return information.blocks, information.border, self._by_effect(changes.swapaxes(1, 2))

    def pulls(self, inner: Mixture, at: At, inverse: Inverse, scales: Array) -> tuple[Array, Array]:
        """Return what the effects' spread adds to the mean gradient, and to their own scores."""
        among = inverse.among(self._layout, self.places)
        roots = np.sqrt(among) if len(scales) == 1 else np.linalg.cholesky(among)
        shifts = _WIDE_STEP * roots.swapaxes(1, 2) * scales
        found = self._run(inner, at, np.hstack([shifts, -shifts])) - self._terms(inner, at)
        pulls = np.nan_to_num(found[:, 1:].sum(axis=0) / (2 * _WIDE_STEP**2))
        return pulls @ self.weights, self._by_effect(pulls[self._slots])

    def _scores(self, inner: Mixture, at: At, slopes: Array | None) -> Array:
        """Return (coefficient, subject), less what effects that move by these slopes absorb."""
        scores = (terms := self._terms(inner, at))[1:].copy()
        if slopes is not None:
            for places, slot in zip(self.places, self._slots, strict=True):
                scores += slopes[places].T * terms[1 + slot]
        scores[self._slots] = 0.0
        return scores

    def scores(self, inner: Mixture, at: At, slopes: Array | None) -> Array:
        """Return those, weighted, as rows."""
        return (self._scores(inner, at, slopes) * self.weights).T

    def products(self, inner: Mixture, at: At, slopes: Array) -> Array:
        """Return the weighted sum of their outer products."""
        return (scores := self._scores(inner, at, slopes)) * self.weights @ scores.T

    def values(self, inner: Mixture, at: At) -> Array:
        """Return each subject's weighted log-likelihood."""
        return self.weights * self._terms(inner, at)[0]
