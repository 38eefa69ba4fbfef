"""The penalised log-likelihood as a function of the coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack

from msmbayes._types import Array
from msmbayes.inference.protocol import Curved, Evaluation, Likelihood, gradients, grid_of
from msmbayes.terms.parameters import Coordinates, Map
from msmbayes.terms.penalties import all_roots

#: Curvature that is added where there may be none; it stands for a standard error of 10,000.
RIDGE = 1e-8
_DIFFERENCE = 1e-6


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and the log determinant of a matrix that may be only semi-definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if not failed and len(matrix):
        root = lapack.dtrtri(factor, lower=True)[0]
        return root.T @ root, 2 * np.log(factor.diagonal()).sum()
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, RIDGE)
    return (vectors / values) @ vectors.T, np.log(values).sum()


def definite(matrix: Array) -> Array:
    """Return a symmetric matrix with its negative curvature removed."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, RIDGE)) @ vectors.T


@dataclass(frozen=True)
class Penalty:
    """The penalty ½‖Rz − r‖², kept as a root because z'Jz loses its digits when λ is large."""

    root: Array
    target: Array

    @classmethod
    def of(cls, coordinates: Coordinates, smoothing: Array, prior: "Penalty | None") -> "Penalty":
        """Add the blocks' penalties, at these λ, to any prior."""
        prior = prior or cls(np.empty((0, len(coordinates))), np.zeros(0))
        pairs = zip(
            np.sqrt(smoothing), all_roots(coordinates.splines, len(coordinates)), strict=True
        )
        root = np.vstack([prior.root, *(strength * root for strength, root in pairs)])
        return cls(root, np.append(prior.target, np.zeros(len(root) - len(prior.root))))

    def edf(self, information: Any) -> Array:
        """Return each coordinate's share of tr[M (M + J)⁻¹]; one, if it is not penalised."""
        ridged = information + RIDGE * np.eye(len(information))
        shares = np.einsum("ij,ji->i", invert(ridged + self.matrix)[0], ridged)
        return np.where(self.root.any(axis=0), shares, 1.0)

    @cached_property
    def matrix(self) -> Array:
        """The paper's J."""
        return self.root.T @ self.root

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient."""
        residual = self.root @ z - self.target
        return 0.5 * float(residual @ residual), residual @ self.root


@dataclass(frozen=True)
class Objective:
    """A likelihood seen in coordinates, with a normal prior if the mode is to start a sampler."""

    likelihood: Likelihood
    coordinates: Coordinates
    prior: Penalty | None = None

    def penalty(self, smoothing: Array) -> Penalty:
        """Return the penalty for these λ, the prior included."""
        return Penalty.of(self.coordinates, smoothing, self.prior)

    def evaluate(self, z: Array, information: bool = False) -> Evaluation:
        """Return the log-likelihood, with no penalty, and its derivatives by the coordinates."""
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step gives −∞, and is retried
            coefficients = self.coordinates.coefficients
            value, gradient, products = self.likelihood.evaluate(coefficients(z), information)
            jacobian = coefficients.jacobian(z)
            if products is not None:
                products = jacobian @ products @ jacobian.T
            return Evaluation(value, jacobian @ gradient, products)

    def subject_scores(self, z: Array) -> Array:
        """Return each subject's score by the coordinates, as rows."""
        coefficients = self.coordinates.coefficients
        scores = np.vstack(list(self.likelihood.subject_scores(coefficients(z))))
        return scores @ coefficients.jacobian(z).T

    def missed_hazard(self, z: Array) -> float:
        """Estimate the log-likelihood that is gained only because spikes fall between nodes."""
        return grid_of(self.likelihood).missed_hazard(self.coordinates.coefficients(z))

    def runaway(self, z: Array) -> list[str]:
        """Name the transitions whose rates are running off to infinity, and not fixed there."""
        find = getattr(self.likelihood, "runaway", None)  # only a Markov model has cycles
        names = find(self.coordinates.coefficients(z)) if find else []
        return [name for name in names if f"{name}: Intercept" in self.coordinates.names]

    @cached_property
    def quick(self) -> bool:
        """Whether the observed information takes much less than a pass for each coordinate."""
        coefficients = self.coordinates.coefficients
        linear = isinstance(coefficients, Map) and not coefficients.exponent.any()
        curved = getattr(self.likelihood, "has_curvature", False)
        return linear and curved and len(self.coordinates) > 0

    def observed_information(self, z: Array, at: Evaluation) -> Array:
        """Return minus the Hessian, from differences of the analytic gradient.

        Steps follow the axes of M, each in its own scale, so that nearly collinear terms and
        parameters that the data barely touch come out as accurately as the rest.
        """
        if self.quick:
            coefficients, curved = self.coordinates.coefficients, cast(Curved, self.likelihood)
            jacobian, found = coefficients.jacobian(z), curved.curvature(coefficients(z))
            if np.isfinite(found).all():
                return jacobian @ found @ jacobian.T
        assert at.information is not None
        values, axes = np.linalg.eigh(at.information)
        steps = _DIFFERENCE * np.minimum(10.0, 30 / np.sqrt(np.maximum(values, 1.0)))
        changes = self.bends(z, at, (axes * steps).T) @ axes / steps[:, None]
        # Of each symmetric pair, the entry from the longer step has the less rounding error.
        return axes @ (np.triu(changes) + np.triu(changes, 1).T) @ axes.T

    def bends(self, z: Array, at: Evaluation, steps: Array) -> Array:
        """Return how much the gradient falls over each of these steps (rows), in one pass."""
        coefficients, points = self.coordinates.coefficients, z + steps
        slopes = gradients(self.likelihood, coefficients(points))
        slopes[~np.isfinite(slopes)] = 0.0  # at a cliff, where no fit counts as converged
        moved = [coefficients.jacobian(p) @ slope for p, slope in zip(points, slopes, strict=True)]
        return at.gradient - np.reshape(moved, steps.shape)
