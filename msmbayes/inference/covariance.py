"""The covariance of a scoring fit, and the directions in which it has none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msmbayes._types import Array
from msmbayes.inference.objective import RIDGE, invert
from msmbayes.inference.scoring import FLAT, Mode

KINDS = ("auto", "observed", "scoring", "sandwich")


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric root of a covariance matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


@dataclass(frozen=True)
class Covariance:
    """A covariance of the coordinates.

    Along ``flat`` (columns), the likelihood has no curvature: a rate is heading for zero or
    infinity, or is not identified. ``matrix`` is huge there, and ``root`` leaves it out.
    """

    kind: str
    matrix: Array
    flat: Array

    @cached_property
    def root(self) -> Array:
        """A symmetric root of the covariance across the other directions."""
        across = np.eye(len(self.matrix)) - self.flat @ self.flat.T
        return symmetric_root(across @ self.matrix @ across)

    def unbounded(self, jacobian: Array) -> Array:
        """Mark the linear functions (columns) whose variance comes from the flat directions."""
        if not self.flat.size:
            return np.zeros(jacobian.shape[1], dtype=bool)
        along = np.linalg.norm(self.flat.T @ jacobian, axis=0)
        return along > 0.1 * np.linalg.norm(self.root @ jacobian, axis=0)


def estimate_covariance(mode: Mode, kind: str) -> tuple[Covariance, list[str]]:
    """Return the covariance that was asked for or, with a warning, the scoring one."""
    values, vectors = mode.curvature
    flat, penalty, warnings = vectors[:, np.abs(values) < FLAT], mode.penalty.matrix, []
    kind = "observed" if kind == "auto" else kind
    if kind != "scoring" and values.min(initial=1.0) <= -FLAT:
        kind = "scoring"
        warnings.append(
            "The observed information is not positive definite here, so standard errors come from "
            "covariance='scoring' instead, and may be too small."
        )
    if kind == "scoring":
        return Covariance(kind, invert(mode.information + penalty)[0], flat), warnings
    matrix = (vectors / np.maximum(values, RIDGE)) @ vectors.T
    if kind == "sandwich":
        coefficients = mode.objective.coordinates.coefficients
        jacobian = coefficients.jacobian(mode.z)
        scores = mode.objective.likelihood.subject_scores(coefficients(mode.z))
        # J joins the filling so that, as with the other two, intervals allow for smoothing bias.
        filling = jacobian @ sum(block.T @ block for block in scores) @ jacobian.T + penalty
        matrix = matrix @ filling @ matrix
    return Covariance(kind, (matrix + matrix.T) / 2, flat), warnings
