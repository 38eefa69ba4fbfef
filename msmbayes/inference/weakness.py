"""Naming the parts of a fit that the data do not determine."""

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.inference.covariance import Covariance
from msmbayes.terms.monotone import straightened
from msmbayes.terms.parameters import (
    AT_ENTRY,
    ERRORS,
    HAZARDS,
    INTERCEPT,
    MEMBERSHIP,
    OUTCOMES,
    SPLINE,
    Coordinates,
    Parameters,
)
from msmbayes.terms.penalties import Block

# A standard error on the log scale at which a 95% interval spans five orders of magnitude.
_WEAK = 3.0
# A curve that departs this far from a straight line on the log scale is a thousand times off it.
_WILD = 7.0
# Every spline is uncertain at its ends, so it takes a larger standard error to be worth a warning.
_UNKNOWN = 5.0
# A monotone curve that moves less than this has been stopped by its constraint.
_LEVEL = 0.01
_ADVICE = {
    ERRORS: (
        "an error may never occur, at least in some group",
        "Drop the term or the error, fix its probability in misclassification=",
    ),
    AT_ENTRY: (
        "it may be that nobody enters in that state",
        "Mark first rows in the panel's known=, give the distribution as a mapping in entry=",
    ),
    OUTCOMES: (
        "a state has few rows or none of some level, or a simpler family would do",
        "Tie it to another state's with equal=, drop the term, choose another family",
    ),
    MEMBERSHIP: (
        "a class is all but empty, or is no different from another",
        "Use fewer classes, drop the term from membership=",
    ),
}


def weak_parameters(coordinates: Coordinates, z: Array, covariance: Covariance) -> list[str]:
    """Name the parameters, other than splines', with a huge standard error or none."""
    jacobian = coordinates.parameters.jacobian(z)[:, coordinates.free]
    variance, intercept = covariance.matrix.diagonal(), coordinates.kinds == INTERCEPT
    vague = variance > _WEAK**2
    # An intercept is taken at the mean of its covariates, so a vague effect makes it look vague.
    linked = coordinates.table.centres[np.ix_(coordinates.free, coordinates.free)] != 0
    inherited = linked @ (vague & (coordinates.kinds != SPLINE))
    # A steep effect has a large standard error too, but is not in doubt.
    evident = ~intercept & (z**2 > 9 * variance)
    weak = vague & ~inherited & ~evident | covariance.unbounded(jacobian)
    return [coordinates.names[i] for i in np.flatnonzero(weak & (coordinates.kinds != SPLINE))]


def describe_weak(table: Parameters, names: list[str]) -> list[str]:
    """Word the warnings about weak parameters."""
    warnings = []
    for part, (cause, remedy) in ({HAZARDS: table.advice} | _ADVICE).items():
        if own := [name for name in names if table.parts[table.names.index(name)] == part]:
            warnings.append(
                f"The data say almost nothing about {listed(own, 30)}: {cause}. Do not report "
                f"these estimates. {remedy}, or give it a prior with method='nuts'."
            )
    return warnings


def _where(spline: Block, marked: Array) -> str:
    if spline.points.ndim > 1:
        ends = np.quantile(spline.points[marked], [0, 1], axis=0).T
        return f"({spline.variable}) is " + " by ".join(f"{a:.4g} to {b:.4g}" for a, b in ends)
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = [(spline.points[first], spline.points[stop - 1]) for first, stop in edges]
    texts = [f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}" for low, high in runs]
    return f"{spline.variable} is {' or '.join(texts)}"


def describe_splines(
    coordinates: Coordinates, z: Array, covariance: Array, remedies: list[str]
) -> list[str]:
    """Warn of each spline whose curve is wild, or hardly known, somewhere in its range."""
    warnings = []
    for spline, remedy in zip(coordinates.splines, remedies, strict=True):
        own, columns = z[spline.index], spline.curve
        curve = columns @ own
        if spline.sign:
            own, slopes = straightened(own, spline.sign)
            curve, columns = columns @ own, columns @ slopes
        block = covariance[np.ix_(spline.index, spline.index)]
        variance = np.einsum("ij,jk,ik->i", columns, block, columns)
        even = spline.points if spline.points.ndim > 1 else np.linspace(-1, 1, len(curve))
        trends = np.column_stack([np.ones(len(curve)), even - even.mean(axis=0)])
        bend = curve - trends @ np.linalg.lstsq(trends, curve)[0]
        doubtful = (variance > _UNKNOWN**2) | (np.abs(bend) > _WILD)
        if spline.uneven:  # made for peaks, beside which a hazard may well be next to nothing
            highest = curve + 2 * np.sqrt(variance)
            doubtful = (variance > _UNKNOWN**2) & (highest > curve.max() - _WILD)
        if spline.sign and np.ptp(curve) < _LEVEL:
            warnings.append(
                f"The spline {spline.name!r} is flat: the data go against its direction. Check "
                "monotone=, or drop the term."
            )
        elif doubtful.any():
            warnings.append(
                f"The spline {spline.name!r} is poorly determined where "
                f"{_where(spline, doubtful)}: its hazard spans {np.ptp(curve) / np.log(10):.0f} "
                f"orders of magnitude, with standard errors up to {np.sqrt(variance.max()):.1f} "
                "on the log scale. There are too few events there, or a spike that it cannot "
                f"follow. {remedy}"
            )
    return warnings
