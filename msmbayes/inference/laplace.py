"""A whole fit by the Laplace approximation, corrected by importance sampling.

Proposals are nearly normal in the standardised variables, so the scales have their own marginal
posteriors and everything else is normal given them. A pilot run moves and stretches that normal.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from msmbayes._messages import require_count
from msmbayes._progress import bar
from msmbayes._types import Array, Seed
from msmbayes.errors import ModelError
from msmbayes.inference.compat import smoothed_weights
from msmbayes.inference.conclusion import conclude, groups_for, keeps_subjects
from msmbayes.inference.posterior import Context, Posterior
from msmbayes.inference.prior_draws import resampled
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.inference.result import LaplaceResult

_GRID_ATTEMPTS = 3
# A mixture of normals with these shares and SDs, whose heavier tails keep the weights bounded.
_SHARES, _WIDTHS = np.array([0.82, 0.14, 0.04]), np.array([1.0, 1.25, 2.0])
# Proposals go on, in batches, until they are worth half of the draws or are this many times them.
_BATCH, _MOST = 250, 4
_K, _SIZE = 0.7, 400
_HELD = 20_000_000  # subjects' log-likelihoods at once
# A pilot's log weights are held within this of their median, so that a few do not decide it.
_REACH = 4.0
# Weights that are all but equal have no tail to fit, and k̂ comes out anywhere. Independent noise
# of this SD on their logs gives them one, biases nothing, and leaves a heavy tail as heavy.
_DITHER = 0.2


@dataclass(frozen=True)
class Proposal:
    """A distribution of the standardised variables."""

    centre: Array
    sds: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return rows in mirrored pairs, which cancel most of the error in a mean."""
        half = rng.normal(size=(count // 2, len(self.sds)))
        half *= rng.choice(_WIDTHS, (count // 2, 1), p=_SHARES)
        return self.centre + self.sds * np.vstack([half, -half])

    def log_density(self, u: Array) -> Array:
        """Return that of each row, less a constant."""
        squares = (((u - self.centre) / self.sds) ** 2).sum(axis=1)[:, None]
        parts = np.log(_SHARES) - len(self.sds) * np.log(_WIDTHS) - squares / _WIDTHS**2 / 2
        return logsumexp(parts, axis=1) - np.log(self.sds).sum()

    def improved(self, u: Array, log_posterior: Array) -> Self:
        """Regress the log posterior on each variable and its square; return that normal."""
        kept = np.isfinite(log_posterior)
        if kept.sum() < 4 * len(self.sds):
            return self
        x = (u[kept] - self.centre) / self.sds
        excess = log_posterior[kept] + (x**2).sum(axis=1) / 2
        columns, fitted = np.column_stack([np.ones(len(x)), x, x**2 - 1]), np.median(excess)
        for _ in range(4):
            found = np.linalg.lstsq(columns, np.clip(excess, fitted - _REACH, fitted + _REACH))[0]
            fitted = columns @ found
        slopes, bends = np.split(found[1:], 2)
        # A proposal that is too narrow does far more harm than one that is too wide.
        variances = 1 / np.clip(1 - 2 * bends, 0.4, 1.3)
        moves = np.clip(slopes / np.maximum(1 - 2 * bends, 0.7), -2, 2)
        return type(self)(self.centre + self.sds * moves, self.sds * np.sqrt(variances))


class Weighted(NamedTuple):
    """Proposals, with what is known of each."""

    u: Array
    weights: Array
    pareto_k: float
    values: Array  # (proposal, subject) log-likelihoods, if they are kept

    @property
    def size(self) -> float:
        """The effective number of draws."""
        return float(1 / (self.weights @ self.weights))


def fit_by_laplace(
    problem: Problem,
    context: Context,
    *,
    priors: Any = None,
    evidence: Any = None,
    draws: int = 2000,
    random_seed: Seed = None,
    progressbar: bool = True,
    log_likelihood: bool | None = None,
    init: Any = None,
    fixed: Any = None,
    equal: Any = None,
) -> tuple[LaplaceResult, Likelihood]:
    """Approximate the posterior. The keywords are those of a model's ``fit``."""
    require_count("draws", draws, 100)
    posterior = Posterior.prepare(problem, priors, init, fixed, equal, evidence, context.targets)
    rng = np.random.default_rng(random_seed)
    # The proposals' values are kept if there is room, which spares computing them again.
    room = keeps_subjects(None, _MOST * draws * len(problem.subjects))
    keep = room and log_likelihood is not False
    for attempt in itertools.count(1):
        with bar("Weighting", progressbar, unit=" draws") as counter:
            weighted = _weigh(posterior, draws, keep, rng, counter)
        chosen = resampled(weighted.weights, draws, rng)
        found = posterior.unknowns(weighted.u[chosen])
        error = posterior.grid_shift(found.z)
        if (
            better := posterior.improved(found.z, bool(error) and attempt < _GRID_ATTEMPTS)
        ) is None:
            break
        posterior = better
    limit = min(1 - 1 / np.log10(len(weighted.u)), _K)
    good, warnings = weighted.pareto_k <= limit and weighted.size >= _SIZE / 4, []
    if not good:
        warnings.append(
            "THE LAPLACE APPROXIMATION FAILED, so its estimates must not be used: Pareto k is "
            f"{weighted.pareto_k:.2f}, where {limit:.2g} is the limit, and {len(weighted.u):,} "
            f"proposals are worth {weighted.size:.0f} draws. Use method='nuts'."
        )
    elif weighted.size < _SIZE:
        warnings.append(
            f"The effective sample size is {weighted.size:.0f}, which is below {_SIZE}, so "
            "intervals are imprecise. Raise draws=, or use method='nuts'."
        )
    groups = groups_for(posterior, context, found, 1)
    values = weighted.values[chosen] if keep else None
    result = LaplaceResult(
        **conclude(problem, posterior, groups, found, error, warnings, log_likelihood, values),
        converged=bool(good and not error),
        diagnostics=pd.DataFrame(),
        divergences=0,
        pareto_k=weighted.pareto_k,
        effective_draws=weighted.size,
        proposals=len(weighted.u),
    )
    return result, posterior.likelihood


def _evaluate(posterior: Posterior, u: Array, keep: bool) -> tuple[Array, Array]:
    """Return the log posterior of each row and, to ``keep``, each subject's log-likelihood."""
    likelihood = posterior.likelihood
    each = 1 if hasattr(likelihood, "totals") else len(likelihood.survey.weights)
    if len(u) > 1 and len(u) * each > _HELD:
        halves = (_evaluate(posterior, half, keep) for half in np.array_split(u, 2))
        logs, values = map(np.concatenate, zip(*halves, strict=True))
        return logs, values
    with np.errstate(all="ignore"):
        found = posterior.standard(u)
        values = posterior.subject_values(found.z, found.effects)
        logs = values.sum(axis=1) + found.log_density
        logs += posterior.outside.log_density(found.z) if posterior.outside else 0.0
    # Each labelling of latent values holds the same posterior, so only the mode's counts.
    labelled = posterior.labels.nearest(posterior.priors.coordinates, found.z, posterior.mode.z)
    counts = np.isfinite(logs) & (labelled == found.z).all(axis=1)
    return np.where(counts, logs, -np.inf), values if keep else np.empty((len(u), 0))


def _weigh(
    posterior: Posterior, draws: int, keep: bool, rng: np.random.Generator, counter: Any
) -> Weighted:
    size = posterior.standard.size
    proposal = Proposal(np.zeros(size), np.ones(size))

    def run(count: int, keep: bool) -> list[Array]:
        parts = []
        for _ in range(-(-count // _BATCH)):
            parts.append((u := proposal.draw(_BATCH, rng), *_evaluate(posterior, u, keep)))
            counter.update(_BATCH)
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    for _ in range(3 if 8 * size <= 2 * draws else 0):  # more variables than that are past saving
        before, proposal = proposal, proposal.improved(*run(8 * size, False)[:2])
        if (((proposal.centre - before.centre) / before.sds) ** 2).sum() < 0.1 * size**0.5 + 0.5:
            break
    u, logs, values = run(draws, keep)
    while True:
        ratios = logs - proposal.log_density(u) + rng.normal(0, _DITHER, len(u))
        if (possible := np.isfinite(ratios)).sum() < 30:
            raise ModelError(
                "Next to no draw of the Laplace approximation has a likelihood above zero. Use "
                "method='nuts'."
            )
        weights = np.zeros(len(u))
        weights[possible], k = smoothed_weights(ratios[possible])
        found = Weighted(u, weights, k, values)
        enough = found.size >= draws / 2 and k <= _K
        if enough or len(u) >= _MOST * draws or found.size < len(u) / 100:
            return found
        u, logs, values = map(
            np.concatenate, zip((u, logs, values), run(draws // 2, keep), strict=True)
        )
