"""The likelihood with each subject's frailties and classes integrated out.

A subject's likelihood is a weighted sum, over classes and over the nodes of a Gauss–Hermite rule,
of the model's own. The score is the mean of the scores under the subject's posterior. The nodes are
placed on that posterior, and follow its mode linearly when the coefficients move.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.inference.protocol import Compiled, Evaluation
from msmbayes.latent.adaptation import MOST_NODES, MOVED, Adaptation
from msmbayes.latent.quadrature import normal_rule
from msmbayes.latent.structure import Latent, log_shares
from msmbayes.latent.wrapper import counted_terms, finite

# Taken from a log rate, it makes the move impossible, but leaves all arithmetic in range.
_NEVER = 150.0
_STEP, _BATCH_SIZE = 1e-5, 1_000_000


class Placement(NamedTuple):
    """Where the nodes of one combination of classes lie."""

    origins: Array  # (subject, dimension) the centre, if all coefficients were zero
    tracks: Array  # (subject, dimension, coefficient) its derivative
    roots: Array  # (subject, dimension, dimension) a root of the posterior's covariance
    log_volumes: Array  # (subject,) its log determinant


class Nodes(NamedTuple):
    """Values of the frailties, and what a log density there is added to."""

    values: Array  # (subject, node, dimension)
    log_weights: Array  # (node, subject)


class Mixture(Adaptation):
    """Implements `inference.protocol.Likelihood`, at given ``effects`` of the subjects' groups.

    Each of ``parts`` is the model's likelihood for a combination of classes. ``unknown`` marks, as
    (term, subject), the group effects that are integrated out too, for each subject apart. Given
    the likelihood of ``entering``, this is conditional on that. Subjects who are not ``counted``
    have a likelihood of one, and rows that are not ``real`` were put in for ``entering``.
    """

    def __init__(
        self,
        latent: Latent,
        parts: Sequence[Any],
        features: Array,
        unknown: Array,
        entering: "Mixture | None" = None,
        counted: Array | None = None,
        real: Array | slice = slice(None),
    ) -> None:
        self._counted, self.real = counted, real
        self.latent, self.parts, self.entering, self._features = latent, parts, entering, features
        self.survey: Survey = parts[0].survey
        self.weights, count = self.survey.weights, len(self.survey.weights)
        self.effects = np.zeros((count, len(unknown)))
        super().__init__([*latent.frailties, *np.array(latent.terms)[unknown.any(axis=1)].tolist()])
        self._varying = np.concatenate([np.empty(0, np.int64), *latent.loadings.values()])
        self._terms = slice(len(self._varying) - len(unknown), None)
        each = [np.isin(self._varying, latent.loadings[name]) for name in self.dimensions]
        self._loads = np.reshape(each, (len(each), len(self._varying))) * 1.0
        self._reach = np.ones((count, len(self._varying)))
        self._reach[:, self._terms] = unknown.T
        self._placements: list[Placement] | None = None

    def passed(self, coefficients: Array) -> list[Array]:
        """Return each part's coefficients, where every frailty and group effect is zero."""
        own = coefficients[: len(coefficients) - self._features.shape[-1]].copy()
        own[self._varying] = 0.0
        return [self.latent.barring(own, c, _NEVER) for c in range(len(self.parts))]

    def shifts(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """Return the coefficients that vary, and what they are at these values of the frailties."""
        found = values @ self._loads * (self._reach * coefficients[self._varying])[:, None]
        found[..., self._terms] += self.effects[:, None]
        return self._varying, found

    def _run(self, coefficients: Array, combination: int, values: Array) -> Array:
        """Return the model's (node, value and score, subject) at these values of the frailties."""
        own = self.passed(coefficients)[combination]
        found = self.parts[combination].by_subject(own, *self.shifts(coefficients, values))
        if self._counted is not None:
            found = np.where(self._counted, found, 0.0)
        # The score of a barred move's intercept counts the moves that the data cannot do without.
        barred = self.latent.barred[combination]
        failed = ~np.isfinite(found.sum(axis=1)) | (found[:, 1 + barred] > 0.5).any(axis=1)
        if failed.any():
            found = np.where(failed[:, None], 0.0, found)
            found[:, 0][failed] = -np.inf
        return found

    def _chain(self, coefficients: Array, values: Array, found: Array) -> Array:
        """Turn the scores into those of the loadings, in place.

        Return the slopes of the log posterior by the frailties, as (node, dimension, subject).
        """
        slopes = -values.transpose(1, 2, 0)
        for dimension, j in zip(*np.nonzero(self._loads), strict=True):
            score = found[:, 1 + self._varying[j]]
            score *= self._reach[:, j]
            slopes[:, dimension] += coefficients[self._varying[j]] * score
            score *= values[..., dimension].T
        return slopes

    def _moved_by(self, tracks: Array, coefficients: Array) -> Array:
        """Apply tracks to each subject's coefficients, known group effects in place of SDs."""
        known = self._loads.sum(axis=0) == 0
        own = coefficients[: tracks.shape[-1]].copy()
        own[self._varying[known]] = 0.0
        effects = self.effects[:, None, known[self._terms]]
        flat = tracks.reshape(-1, len(own)) @ own
        return flat.reshape(tracks.shape[:2]) + (tracks[..., self._varying[known]] * effects).sum(
            -1
        )

    def _centres(self, coefficients: Array, combination: int) -> Array:
        if self._placements is None:
            return np.zeros((len(self.weights), len(self.dimensions)))
        placement = self._placements[combination]
        return placement.origins + self._moved_by(placement.tracks, coefficients)

    def nodes(self, coefficients: Array, combination: int) -> Iterator[Nodes]:
        """Yield the nodes, a batch at a time."""
        standard, logs = normal_rule(self.orders, MOST_NODES)
        centres = self._centres(coefficients, combination)
        batch = max(_BATCH_SIZE // (len(centres) * (1 + len(coefficients))), 1)
        for first in range(0, len(standard), batch):
            own, log_weights = standard[first : first + batch], logs[first : first + batch, None]
            if self._placements is None:
                yield Nodes(centres[:, None] + own, log_weights)
                continue
            _, _, roots, log_volumes = self._placements[combination]
            spread = (roots.reshape(-1, own.shape[1]) @ own.T).reshape(*centres.shape, -1)
            values = (centres[..., None] + spread).swapaxes(1, 2)
            densities = (own**2).sum(axis=1)[:, None] - np.einsum("snd,snd->ns", values, values)
            yield Nodes(values, log_weights + log_volumes + densities / 2)

    def log_joint(self, coefficients: Array, nodes: Sequence[Sequence[Nodes]]) -> Array:
        """Return the log posterior, less a constant, as (each combination's nodes, subject)."""
        shares = log_shares(self._features, coefficients)
        return np.vstack(
            [
                self._run(coefficients, c, own.values)[:, 0] + own.log_weights + shares[c]
                for c, batches in enumerate(nodes)
                for own in batches
            ]
        )

    def _integrate(self, coefficients: Array) -> Array:
        """Return each subject's value and score, as (1 + coefficient, subject)."""
        size = len(coefficients) - self._features.shape[-1]
        shares = log_shares(self._features, coefficients)
        top = np.full(len(self.weights), -1e300)
        sums = np.zeros((1 + len(coefficients), len(top)))
        for c in range(len(self.parts)):
            for nodes in self.nodes(coefficients, c):
                found = self._run(coefficients, c, nodes.values)
                logs = found[:, 0] + nodes.log_weights + shares[c]
                higher = np.maximum(top, logs.max(axis=0))
                sums *= np.exp(top - higher)
                weights, top = np.exp(logs - higher), higher
                slopes = self._chain(coefficients, nodes.values, found)
                sums[0] += (mass := weights.sum(axis=0))
                sums[1 : 1 + size] += np.einsum("nps,ns->ps", found[:, 1:], weights)
                sums[1 + size :] += self._features[c].T * mass
                if self._placements is not None:  # the nodes move too
                    pull = np.einsum("nds,ns->sd", slopes, weights)
                    sums[1 : 1 + size] += np.einsum("sdp,sd->ps", self._placements[c].tracks, pull)
        with np.errstate(divide="ignore", invalid="ignore"):
            sums[1:] /= sums[0]
            sums[0] = np.log(sums[0]) + top
            sums[1 + size :] -= np.einsum("csm,cs->ms", self._features, np.exp(shares))
            if self.entering is not None:
                sums -= self.entering.given(self.effects).terms(coefficients)
        sums[0][np.isnan(sums[0])] = -np.inf
        return sums

    def terms(self, coefficients: Array) -> Array:
        """Return each subject's value and score, with no weight, as (1 + coefficient, subject)."""
        own = self.effects[:, None]
        return self.remembered("terms", coefficients, lambda: self.by_effects(coefficients, own)[0])

    def by_effects(self, coefficients: Array, effects: Array) -> Array:
        """Do the same for group effects (subject, node, term), whose scores replace their SDs'."""
        if not self.dimensions and len(self.parts) == 1:
            return self.parts[0].by_subject(self.passed(coefficients)[0], self._varying, effects)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step gives −∞
            each = [self.given(own)._integrate(coefficients) for own in effects.swapaxes(0, 1)]  # noqa: SLF001
        return np.array(each) if each[1:] else each[0][None]

    def given(self, effects: Array) -> Self:
        """Return the likelihood at these group effects, as (subject, term)."""
        return self.but(effects=effects)

    @property
    def has_new_groups(self) -> bool:
        """Whether it integrates any group effects out."""
        return len(self.dimensions) > len(self.latent.frailties)

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""
        terms = counted_terms(self.terms(coefficients), self.weights)
        with np.errstate(invalid="ignore"):
            totals = terms @ self.weights
            products = terms[1:] * self.weights @ terms[1:].T if information else None
        return finite(totals[0], totals[1:], products)

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        return counted_terms(self.terms(coefficients)[0], self.weights) * self.weights

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows."""
        yield (counted_terms(self.terms(coefficients)[1:], self.weights) * self.weights).T

    def reweighted(self, counts: Array) -> Self:
        """Return the likelihood with each subject counted this many times."""
        return self.but(weights=self.survey.weights * counts)

    def compiled(self) -> Compiled:
        """Return what the Op calls, which in turn calls the kernel."""
        return Compiled(self.evaluate, [()])

    def _through(self, change: Any) -> Self | None:
        other = super()._through(change)
        if other is not None and self.entering is not None:
            other.entering = change(self.entering) or self.entering
        return other

    def _place(self, coefficients: Array, combination: int) -> Placement:
        """Find each subject's posterior mode, and the curvature there, by Newton's method."""
        count = len(self.dimensions)
        centres = np.clip(self._centres(coefficients, combination), -8, 8)
        nudges, longest = _STEP * np.eye(count + 1, count), 1.5
        for _ in range(20):
            values = centres[:, None] + nudges
            found = self._run(coefficients, combination, values)
            slopes = self._chain(coefficients, values, found)
            bends = (slopes[-1] - slopes[:-1]).transpose(2, 0, 1) / (2 * _STEP)
            sizes, axes = np.linalg.eigh(np.nan_to_num(bends + bends.swapaxes(1, 2)))
            # A posterior may be flat, or have two humps, but is little wider than the prior.
            sizes = np.clip(sizes, 0.5, 1e8)
            roots = axes / np.sqrt(sizes)[:, None]
            standard = np.einsum("sde,ds->se", roots, slopes[-1])
            steps = np.einsum("sde,se->sd", roots, standard)
            centres = centres + np.clip(steps, -longest, longest)
            if np.abs(standard).max() < MOVED:
                break
            longest *= 0.8
        cross = (found[:-1, 1:] - found[-1, 1:]).transpose(2, 0, 1) / _STEP
        tracks = np.ascontiguousarray(roots @ roots.swapaxes(1, 2) @ cross)
        origins = centres - self._moved_by(tracks, coefficients)
        return Placement(origins, tracks, roots, -np.log(sizes).sum(axis=1) / 2)

    def placed(self, coefficients: Array) -> Self:
        """Return the likelihood with its nodes on the posteriors at these coefficients."""
        if not self.dimensions:
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            placements = [self._place(coefficients, c) for c in range(len(self.parts))]
        found = self.but(_placements=placements, _checked=None, _moves=0)
        if self.entering is not None:
            found.entering = self.entering.given(self.effects).placed(coefficients)
            found.entry_chance = np.exp(np.median(found.entering.terms(coefficients)[0]))
        return found

    def distances(self, other: Self, coefficients: Array) -> Array:
        """Add up over subjects how far another's nodes lie from these, squared, in each class."""
        if self._placements is None:
            return np.full(len(self.parts), np.inf)
        found = []
        for c, (own, new) in enumerate(zip(self._placements, other._placements or (), strict=True)):
            gaps = self._centres(coefficients, c) - other._centres(coefficients, c)
            squares = (gaps**2 / (new.roots**2).sum(axis=2)).sum(axis=1)
            found.append(np.sum(squares + (own.log_volumes - new.log_volumes) ** 2))
        return np.array(found)

    def with_rungs(self, rungs: tuple[int, ...]) -> Self:
        """Return the likelihood with other numbers of nodes."""
        return self.but(rungs=rungs, entering=self.entering and self.entering.but(rungs=rungs))
