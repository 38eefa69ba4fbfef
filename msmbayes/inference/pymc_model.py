"""The posterior as a PyMC model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.effects import Quadratic
from msmbayes.inference.labels import Labels
from msmbayes.inference.ops import log_likelihood
from msmbayes.inference.penalised import Search, climb, default_starts
from msmbayes.inference.priors import Prior, Priors, build_priors, half_normal_sd
from msmbayes.inference.protocol import Likelihood, Problem, closer, grid_of, groups_of, reimputed
from msmbayes.inference.scoring import Mode
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.whitening import Whitening, coupling
from msmbayes.terms.parameters import GROUP
from msmbayes.terms.penalties import by_block, smoothing_names

# If a finer grid changes the log-likelihood by a constant give or take this, across draws, it
# cannot move any posterior mean by more than this many posterior SDs.
_GRID_TOLERANCE = 0.1


@dataclass(frozen=True)
class Posterior:
    """A likelihood and priors, with the mode and the change of variables that a sampler needs."""

    likelihood: Likelihood
    priors: Priors
    mode: Mode
    whitening: Whitening
    labels: Labels
    effects: Sequence[str] = ()  # the names of any group effects
    quadratic: Quadratic | None = None  # which standardises them

    @classmethod
    def prepare(
        cls,
        problem: Problem,
        priors: Any = None,
        init: Any = None,
        fixed: Any = None,
        equal: Any = None,
    ) -> "Posterior":
        """Find the mode under normal stand-ins for the priors, which always exists, and a grid."""
        table = problem.parameters
        chosen = build_priors(problem, priors, *table.constraints(fixed, equal))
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
        start = problem.start(coordinates, given := table.read(init, "init"))
        # A prior that leans to one side tells the classes, or a frailty's signs, apart.
        sided = [p.name for p in chosen.components if abs(p.mean) > 0.2 * p.sd]
        labels = problem.labels.within(coordinates, start, sided)
        ordered = labels.within(coordinates, start, [table.names[i] for i in given], signs=False)
        search = Search(coordinates, start, criterion if chosen.scales else [], prior=chosen.normal)
        search.labels, search.scattered, search.problem = ordered, problem.scattered, problem
        # Any warning of the grid is dropped, since the draws are checked instead.
        mode = climb(search, problem.likelihood, default_starts(problem, coordinates, init))[0]
        likelihood, whitening = mode.objective.likelihood, Whitening.around(mode, chosen)
        groups = groups_of(likelihood)
        quadratic = groups.quadratic(coordinates.coefficients(mode.z)) if groups else None
        posterior = cls(likelihood, chosen, mode, whitening, labels, problem.effects, quadratic)

        # The grid must serve the rougher curves around the mode too.
        rng = np.random.default_rng(0)
        nearby = [posterior.start(rng) for _ in range(12)]
        z, _ = posterior.draws({name: np.array([p[name] for p in nearby]) for name in nearby[0]})
        for _ in range(grid_of(problem.likelihood).max_halvings // 2):
            errors = posterior.grid_errors(z)
            if np.median(np.abs(errors - np.median(errors))) <= _GRID_TOLERANCE / 4:
                break
            posterior = posterior.refined()
        return posterior

    def refined(self) -> "Posterior":
        """Return the posterior on the next finer grid."""
        return replace(self, likelihood=closer(self.likelihood) or self.likelihood)

    def grid_errors(self, z: Array) -> Array:
        """Return what a finer grid adds to the log-likelihood at each of these draws."""
        if (finer := closer(coarse := self.likelihood)) is None:
            return np.zeros(len(z))
        draws = self.priors.coordinates.coefficients(z)
        with np.errstate(invalid="ignore"):
            errors = [finer.subject_values(c).sum() - coarse.subject_values(c).sum() for c in draws]
        return np.nan_to_num(errors, nan=0.0, posinf=1e6, neginf=-1e6)

    def grid_shift(self, z: Array) -> float:
        """Return how many SDs a finer grid could move a posterior mean; zero if negligible."""
        flat = z.reshape(-1, z.shape[-1])
        errors = self.grid_errors(flat[:: max(len(flat) // 50, 1)])
        settled = errors.std() <= _GRID_TOLERANCE and abs(errors.mean()) <= 0.25
        return 0.0 if settled else max(float(errors.std()), 1e-3)

    @property
    def _scales(self) -> dict[str, Prior]:
        return {f"scale_{j}": prior for j, prior in enumerate(self.priors.scales)}

    @property
    def _bounded(self) -> dict[str, Prior]:
        return {f"bounded_{i}": p for i, p in enumerate(self.priors.components) if p.bounded}

    def start(self, rng: np.random.Generator | None = None, spread: float = 1) -> dict[str, Array]:
        """Return values of the model's free variables: at the mode, or scattered about it."""
        noise = (lambda size: spread * rng.normal(size=size)) if rng else np.zeros
        point = {"whitened": noise(self.whitening.size)} if self.whitening.size else {}
        point |= {"whitened_effects": noise(len(self.effects))} if self.effects else {}
        for (name, prior), smoothing in zip(self._scales.items(), self.mode.smoothing, strict=True):
            point[name] = _inside(prior, np.exp(0.3 * noise(()) - np.log(smoothing) / 2))
        rows = self.priors.transform[np.flatnonzero([p.bounded for p in self.priors.components])]
        for (name, prior), row in zip(self._bounded.items(), rows, strict=True):
            value = row @ self.mode.z + np.sqrt(row @ self.mode.inverted[0] @ row) * noise(())
            point[name] = _inside(prior, expit(value) if prior.logit else value / prior.unit)
        return point

    def draws(self, values: Any) -> tuple[Array, Array]:
        """Turn draws of the free variables into draws of the coordinates and of the scales."""
        scales = [np.asarray(values[name]) for name in self._scales]
        stacked = scales, [_link(p, np.asarray(values[n]), np) for n, p in self._bounded.items()]
        if self.whitening.size:
            white = np.asarray(values["whitened"])
        else:  # every parameter is bounded
            white = np.empty((*stacked[1][0].shape, 0))
        scale, bounded = (np.stack(part, axis=-1) if part else white[..., :0] for part in stacked)
        return self.whitening(white, scale, bounded)[0], scale

    def group_effects(self, values: Any, z: Array) -> Array | None:
        """Return the draws of the group effects that go with those of the coordinates."""
        if self.quadratic is None:
            return None
        white = np.asarray(values["whitened_effects"])
        return self.quadratic(white, self.priors.coordinates.coefficients(z))[0]

    def relabelled(self, z: Array) -> Array:
        """Give draws the labelling of the mode, and positive SDs."""
        coordinates = self.priors.coordinates
        flat = self.labels.nearest(coordinates, z.reshape(-1, z.shape[-1]), self.mode.z)
        return np.where(coordinates.kinds == GROUP, np.abs(flat), flat).reshape(z.shape)

    def model(self) -> pm.Model:
        """Build the PyMC model."""
        priors, coordinates, start = self.priors, self.priors.coordinates, self.start()
        splines = coordinates.splines
        coords = {"parameter": coordinates.table.names}
        coords |= {"spline": smoothing_names(splines)} if splines else {}
        coords |= {"effect": list(self.effects)} if self.effects else {}
        with pm.Model(coords=coords) as model:

            def variable(name: str, distribution: Any) -> Any:
                copy = distribution.owner.clone().outputs[distribution.index]
                return model.register_rv(copy, name, initval=start[name])

            size = self.whitening.size
            white = pm.Flat("whitened", shape=size) if size else pt.zeros(0)
            sds = [_shared(half_normal_sd(block)) for block in splines for _ in block.roots]
            scales = [
                variable(name, pm.HalfNormal.dist(sd) if p.distribution is None else p.distribution)
                for (name, p), sd in zip(self._scales.items(), sds, strict=True)
            ]
            bounded = [_link(p, variable(n, p.distribution), pt) for n, p in self._bounded.items()]
            stacked = [pt.stack(part) if part else None for part in (scales, bounded)]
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
                    value = _shared(row / prior.unit) @ z
                    log_prior = log_prior + pm.logp(prior.distribution, value, warn_rvs=False)
            coefficients = coordinates.coefficients(z, pt, _shared)
            params = coordinates.parameters(z, pt, _shared)
            if self.quadratic is not None:
                white = pm.Flat("whitened_effects", shape=len(self.effects))
                effects, log_density = self.quadratic(white, coefficients, pt, _shared)
                pm.Deterministic("group_effects", effects, dims="effect")
                log_prior, coefficients = log_prior + log_density, pt.join(0, coefficients, effects)
                params = pt.where(coordinates.table.kinds == GROUP, abs(params), params)
            pm.Potential("prior", pt.as_tensor(log_prior))
            pm.Potential("likelihood", log_likelihood(self.likelihood.compiled(), coefficients))
            pm.Data("grid_level", grid_of(self.likelihood).level)  # which grid made the draws
            pm.Deterministic("params", params, dims="parameter")
            if splines:
                pm.Deterministic("spline_scale", stacked[0], dims="spline")
        return model


def _shared(array: Any) -> Any:
    """Wrap numbers so that compiled code does not depend on them, and can be reused."""
    return pytensor.shared(np.array(array, dtype=float, order="C"))


def _link(prior: Prior, value: Any, xp: Any) -> Any:
    """Turn a bounded variable that is a probability into log odds."""
    return xp.log(value / (1 - value)) if prior.logit else value


def _inside(prior: Prior, value: Any) -> Array:
    """Move a starting value well inside a prior's bounds."""
    return np.asarray(np.clip(value, *prior.bulk))
