"""The covariance of a scoring fit, and the directions in which it has none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from msmbayes._messages import counted, listed
from msmbayes._types import Array
from msmbayes.inference.objective import RIDGE
from msmbayes.inference.protocol import score_roots
from msmbayes.inference.scoring import FLAT, Mode
from msmbayes.inference.unknown_smoothing import smoothing_excess

KINDS = ("auto", "observed", "scoring", "sandwich")
# A curve that one standard error moves by less than this anywhere, on the log scale, is bounded.
_BOUNDED_CURVE = 10.0
# Design degrees of freedom that get a warning, and past which the correction is not worth its cost.
_FEW_DF, _MANY_DF = 10, 500
# Shares of a variance that the fit absorbs: enough for a warning, and too much to correct.
_UNEVEN, _ABSORBED = 0.15, 0.95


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
    probes: Array  # rows: how far along them the estimate can go before the data object
    doubts: tuple[str, ...] = ()  # the warnings about its clusters

    @cached_property
    def root(self) -> Array:
        """A symmetric root of the covariance across the other directions."""
        across = np.eye(len(self.matrix)) - self.flat @ self.flat.T
        return symmetric_root(across @ self.matrix @ across)

    def inverse_information(self, mode: Mode) -> Array:
        """Return the inverse of the penalised information, but for its flat directions."""
        values, vectors = mode.curvature
        flat = np.linalg.norm(self.flat.T @ vectors, axis=0) > 0.5
        return (vectors / np.where(flat | (values <= 0), np.inf, values)) @ vectors.T

    def unbounded(self, jacobian: Array) -> Array:
        """Mark the linear functions (columns) whose variance comes from the flat directions."""
        if not self.flat.size:
            return np.zeros(jacobian.shape[1], dtype=bool)
        along = np.linalg.norm(self.flat.T @ jacobian, axis=0)
        return along > 0.1 * np.linalg.norm(self.root @ jacobian, axis=0)


def _cluster_variance(mode: Mode) -> tuple[Array, list[str]]:
    """Return the score's variance, corrected for few clusters, and any warnings about them.

    The fit leans towards clusters that hold much of the information, which shrinks their scores.
    With the information scaled to I, and D each cluster's share of it less its stratum's mean, the
    plain estimate has expectation I − ΣDD. It is divided by that.
    """
    objective, survey = mode.objective, mode.objective.likelihood.survey
    variance, df, doubts = mode.score_variance, survey.df(), []
    if df < max(_FEW_DF, size := round(mode.edf.sum())):
        singular = (
            f" They are fewer than the {size} parameters, so the covariance is singular and serves "
            "for no joint test."
        )
        doubts.append(
            f"There are too few clusters for reliable standard errors: the design has "
            f"{counted(int(df), 'degree')} of freedom.{singular * (df < size)} Intervals use the t "
            "distribution, and are wide and rough. If these few are all the groups of interest, "
            "make the column a covariate in place of cluster=."
        )
    if df > _MANY_DF:
        return variance, doubts
    # Shares come from the subjects' outer products: those of the observed information are too
    # noisy, and can be negative.
    coefficients = objective.coordinates.coefficients
    rows, survey = score_roots(objective.likelihood, coefficients(mode.z))
    rows = rows @ coefficients.jacobian(mode.z).T
    values, vectors = np.linalg.eigh(rows.T @ rows + mode.penalty.matrix)
    values, vectors = values[values > FLAT], vectors[:, values > FLAT]
    if not len(values):
        return variance, doubts
    down, up = vectors / np.sqrt(values), vectors * np.sqrt(values)
    rows = rows @ down
    shares = (survey.spread(rows * column[:, None]) for column in rows.T)
    lost, axes = np.linalg.eigh(sum(share.T @ share for share in shares))
    gone = lost > _ABSORBED  # the clusters' spread says nothing there, so the model's stands in
    factors = np.where(gone, 0.0, 1 / np.sqrt(1 - np.minimum(lost, _ABSORBED)))
    down, up = down @ axes, up @ axes
    stretch = np.eye(len(mode.z)) + (up * (factors - 1)) @ down.T
    uneven = down**2 @ np.minimum(lost, 1) > _UNEVEN * (down**2).sum(axis=1)
    names = [name for name, bad in zip(objective.coordinates.names, uneven, strict=True) if bad]
    if names:
        doubts.append(
            f"What is known of {listed(names)} comes from too few of the clusters, so these "
            "intervals may be too narrow. Drop terms that set a few clusters apart from the rest, "
            "or gather more clusters."
        )
    alone = up[:, gone] @ down[:, gone].T
    return stretch @ variance @ stretch.T + alone @ mode.observed @ alone.T, doubts


def _flat_directions(mode: Mode) -> Array:
    """Return the directions without curvature, as columns.

    A spline's outermost coefficients barely touch its curve. At a small λ they look flat though
    the curve is well bounded, so a direction that moves only splines is judged by their curves.
    """
    values, vectors = mode.curvature
    moves = vectors / np.sqrt(np.maximum(values, RIDGE))  # one standard error along each
    bounded = np.ones(len(values), dtype=bool)
    for spline in mode.objective.coordinates.splines:
        bounded &= np.abs(spline.curve @ moves[spline.index]).max(axis=0) < _BOUNDED_CURVE
        moves[spline.index] = 0.0
    bounded &= np.linalg.norm(moves, axis=0) < 1
    return vectors[:, (np.abs(values) < FLAT) & ~bounded]


def _probes(mode: Mode, flat: Array) -> Array:
    """Go each way along each flat direction, to the edge of a 95% likelihood interval."""
    if not flat.size:
        return np.empty((0, len(mode.z)))
    # Eigenvectors mix the runaway parameters arbitrarily; this basis keeps them apart.
    leading = qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]]
    directions, probes = np.linalg.solve(flat[leading].T, flat.T), []
    for direction in [*directions, *-directions]:
        near, far = 0.0, 64.0
        for _ in range(9):
            z = mode.z + (middle := (near + far) / 2) * direction
            inside = mode.objective.evaluate(z).value - mode.penalty(z)[0] > mode.value - 1.92
            near, far = (middle, far) if inside else (near, middle)
        probes.append(min(far, 60.0) * direction)
    return np.array(probes)


def estimate_covariance(
    mode: Mode, kind: str, chosen: bool = False
) -> tuple[Covariance, list[str]]:
    """Return the covariance that was asked for or, with a warning, the scoring one.

    By default it allows for not knowing any λ that was ``chosen`` from the data.
    """
    values, vectors = mode.curvature
    flat, penalty, warnings = _flat_directions(mode), mode.penalty.matrix, []
    probes, survey = _probes(mode, flat), mode.objective.likelihood.survey
    if survey.columns and kind in ("observed", "scoring"):
        warnings.append(
            f"covariance={kind!r} ignores the survey design, so the standard errors are not valid. "
            "Use the default, which is the sandwich."
        )
    widen = chosen and kind == "auto" and mode.converged and len(mode.smoothing)
    kind = kind if kind != "auto" else "sandwich" if survey.columns else "observed"
    if kind != "scoring" and values.min(initial=1.0) <= -FLAT:
        kind = "scoring"
        warnings.append(
            "The observed information is not positive definite here, so standard errors come from "
            "covariance='scoring' instead, and may be too small."
        )
    if kind == "scoring":
        return Covariance(kind, mode.inverted[0], flat, probes), warnings
    matrix = (vectors / np.maximum(values, RIDGE)) @ vectors.T
    doubts: list[str] = []
    if kind == "sandwich":
        filling, doubts = _cluster_variance(mode) if survey.grouped else (mode.score_variance, [])
        # J joins the filling so that, as with the other two, intervals allow for smoothing bias.
        matrix = matrix @ (filling + penalty) @ matrix
    matrix = matrix + smoothing_excess(mode) if widen else matrix
    return Covariance(kind, (matrix + matrix.T) / 2, flat, probes, tuple(doubts)), warnings + doubts
