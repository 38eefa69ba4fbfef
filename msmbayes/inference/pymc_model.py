"""The posterior as a PyMC model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.ops import log_likelihood
from msmbayes.inference.penalised import Search, climb, default_starts
from msmbayes.inference.priors import Prior, Priors, build_priors, half_normal_sd
from msmbayes.inference.protocol import Likelihood, Problem, grid_of, reimputed
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.whitening import Whitening, coupling
from msmbayes.terms.penalties import by_block, smoothing_names

#: If a finer grid changes the log-likelihood by a constant give or take this, across draws, it
#: cannot move any posterior mean by more than this many posterior SDs.
GRID_TOLERANCE = 0.1


def grid_error(likelihood: Likelihood, coefficients: Array) -> Array:
    """Return what a finer grid adds to the log-likelihood at each of these draws."""
    finer = grid_of(likelihood).refined
    if finer is None:
        return np.zeros(len(coefficients))
    with np.errstate(invalid="ignore"):
        errors = [
            finer.subject_values(c).sum() - likelihood.subject_values(c).sum() for c in coefficients
        ]
    return np.nan_to_num(errors, nan=0.0, posinf=1e6, neginf=-1e6)


@dataclass(frozen=True)
class Posterior:
    """A likelihood and priors, with the mode and the change of variables that a sampler needs."""

    likelihood: Likelihood
    priors: Priors
    mode: Mode
    whitening: Whitening

    @classmethod
    def prepare(
        cls, problem: Problem, priors: Any = None, init: Any = None, fixed: Any = None
    ) -> "Posterior":
        """Find the mode under normal stand-ins for the priors, which always exists, and a grid."""
        table = problem.parameters
        chosen = build_priors(problem, priors, table.read(fixed, "fixed"))
        coordinates = chosen.coordinates
        if not len(coordinates):
            raise ModelError("Every parameter is fixed, so there is nothing to sample.")
        if reimputed(
            problem.likelihood, coordinates.coefficients(coordinates.start(problem.starts, {}))
        ):
            raise ModelError(
                "An imputation has no posterior. For NUTS, use left_censoring='integrate'."
            )
        criterion = Criterion("reml", coordinates.splines, chosen.hyperprior)
        start = coordinates.start(problem.starts, table.read(init, "init"))
        search = Search(coordinates, start, criterion if chosen.scales else [], prior=chosen.normal)
        # Any warning of the grid is dropped, since the draws are checked instead.
        mode = climb(search, problem.likelihood, default_starts(coordinates, init))[0]
        posterior = cls(mode.objective.likelihood, chosen, mode, Whitening.around(mode, chosen))

        # The grid must serve the rougher curves around the mode too.
        rng = np.random.default_rng(0)
        nearby = [posterior.start(rng) for _ in range(12)]
        z, _ = posterior.draws({name: np.array([p[name] for p in nearby]) for name in nearby[0]})
        for _ in range(grid_of(problem.likelihood).max_halvings // 2):
            errors = grid_error(posterior.likelihood, coordinates.coefficients(z))
            if np.median(np.abs(errors - np.median(errors))) <= GRID_TOLERANCE / 4:
                break
            posterior = posterior.refined()
        return posterior

    def refined(self) -> "Posterior":
        """Return the posterior on the next finer grid."""
        return replace(self, likelihood=grid_of(self.likelihood).refined or self.likelihood)

    @property
    def _bounded(self) -> list[int]:
        return [i for i, prior in enumerate(self.priors.components) if prior.bounded]

    def start(self, rng: np.random.Generator | None = None, spread: float = 1) -> dict[str, Array]:
        """Return values of the model's free variables: at the mode, or scattered about it."""
        noise = (lambda size: spread * rng.normal(size=size)) if rng else np.zeros
        point = {"whitened": noise(self.whitening.size)} if self.whitening.size else {}
        for j, (prior, smoothing) in enumerate(
            zip(self.priors.scales, self.mode.smoothing, strict=True)
        ):
            point[f"scale_{j}"] = _inside(prior, np.exp(0.3 * noise(()) - np.log(smoothing) / 2))
        for i in self._bounded:
            prior, row = self.priors.components[i], self.priors.transform[i]
            value = row @ self.mode.z + np.sqrt(row @ self.mode.inverted[0] @ row) * noise(())
            point[f"bounded_{i}"] = _inside(
                prior, expit(value) if prior.logit else value / prior.unit
            )
        return point

    def draws(self, values: Any) -> tuple[Array, Array]:
        """Turn draws of the free variables into draws of the coordinates and of the scales."""
        stacked = [[np.asarray(values[name]) for name in names] for names in self._names()]
        stacked[1] = self._linked(stacked[1], np)
        if self.whitening.size:
            white = np.asarray(values["whitened"])
        else:  # every parameter is bounded
            white = np.empty((*stacked[1][0].shape, 0))
        scales, bounded = (np.stack(part, axis=-1) if part else white[..., :0] for part in stacked)
        return self.whitening(white, scales, bounded)[0], scales

    def _linked(self, values: list[Any], xp: Any) -> list[Any]:
        """Turn the bounded variables that are probabilities into log odds."""
        flags = [self.priors.components[i].logit for i in self._bounded]
        return [xp.log(v / (1 - v)) if flag else v for v, flag in zip(values, flags, strict=True)]

    def _names(self) -> tuple[list[str], list[str]]:
        return [f"scale_{j}" for j in range(len(self.priors.scales))], [
            f"bounded_{i}" for i in self._bounded
        ]

    def model(self) -> pm.Model:
        """Build the PyMC model."""
        priors, coordinates, start = self.priors, self.priors.coordinates, self.start()
        splines = coordinates.splines
        coords = {"parameter": coordinates.table.names}
        coords |= {"spline": smoothing_names(splines)} if splines else {}
        with pm.Model(coords=coords) as model:

            def variable(name: str, distribution: Any) -> Any:
                copy = distribution.owner.clone().outputs[distribution.index]
                return model.register_rv(copy, name, initval=start[name])

            size = self.whitening.size
            white = pm.Flat("whitened", shape=size) if size else pt.zeros(0)
            scale_names, bounded_names = self._names()
            sds = [_shared(half_normal_sd(block)) for block in splines for _ in block.roots]
            scales = [
                variable(name, pm.HalfNormal.dist(sd) if p.distribution is None else p.distribution)
                for name, p, sd in zip(scale_names, priors.scales, sds, strict=True)
            ]
            bounded = [
                variable(name, priors.components[i].distribution)
                for name, i in zip(bounded_names, self._bounded, strict=True)
            ]
            stacked = [
                pt.stack(part) if part else None for part in (scales, self._linked(bounded, pt))
            ]
            z, log_prior = self.whitening(white, stacked[0], stacked[1], pt, _shared)
            for block, own in by_block(splines, scales):
                if len(own) > 2:
                    log_prior = log_prior + coupling(block, z, own, pt, _shared)

            normal = priors.normal
            plain = np.array([p.distribution is None for p in priors.components], dtype=bool)
            if plain.any():
                scores = _shared(normal.root[plain]) @ z - _shared(normal.target[plain])
                log_prior = log_prior - 0.5 * (scores**2).sum()
            for prior, row in zip(priors.components, priors.transform, strict=False):
                if prior.distribution is not None and not prior.bounded:
                    log_prior = log_prior + pm.logp(
                        prior.distribution, _shared(row / prior.unit) @ z, warn_rvs=False
                    )
            pm.Potential("prior", pt.as_tensor(log_prior))
            coefficients = coordinates.coefficients(z, pt, _shared)
            pm.Potential("likelihood", log_likelihood(self.likelihood.compiled(), coefficients))
            pm.Data("grid_level", grid_of(self.likelihood).level)  # which grid made the draws
            pm.Deterministic("params", coordinates.parameters(z, pt, _shared), dims="parameter")
            if splines:
                pm.Deterministic("spline_scale", stacked[0], dims="spline")
        return model


def _shared(array: Any) -> Any:
    """Wrap numbers so that compiled code does not depend on them, and can be reused."""
    return pytensor.shared(np.array(array, dtype=float, order="C"))


def _inside(prior: Prior, value: Any) -> Array:
    """Move a starting value well inside a prior's bounds."""
    return np.asarray(np.clip(value, *prior.bulk))
