"""The spread of the design's columns: their natural units, and whether they are collinear."""

import re

import numpy as np

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.terms.parameters import FORM, GROUP, INTERCEPT, Parameters

# Correlation matrices have eigenvalues of about 1e-15 from rounding alone.
_SINGULAR = 1e-12
# More advice on collinear terms, by a pattern in their names.
_HINTS = {
    r"pspline\(": " A pspline(x) already holds the straight line in x, and a pspline(x, y) all "
    "of pspline(x).",
    r"\bc[rc]\(": " Give cr() or cc() constraints='center'.",
    r"\S:\S.*\]|\]:\S": (
        " An interaction has a column for every level unless its main effects are in the same "
        "formula: put them there, or write each contrast, as in I(x * (group == 'b'))."
    ),
}


class Moments:
    """Means, covariances and extremes of columns, gathered block by block."""

    def __init__(self, size: int) -> None:
        self._count = 0
        self._origin, self._sum = np.zeros(size), np.zeros(size)
        self._products = np.zeros((size, size))
        self.low, self.high = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, block: Array) -> None:
        """Take in more rows."""
        if not len(block):
            return
        if not self._count:
            self._origin = block.mean(axis=0)
        self.low = np.minimum(self.low, block.min(axis=0))
        self.high = np.maximum(self.high, block.max(axis=0))
        block = block - self._origin
        self._count += len(block)
        self._sum += block.sum(axis=0)
        self._products += block.T @ block

    @property
    def means(self) -> Array:
        """The mean of each column."""
        return self._origin + self._sum / self._count

    @property
    def covariance(self) -> Array:
        """The covariance of the columns; exactly zero for one that is constant."""
        offset = self._sum / self._count
        varies = self.high - self.low > 1e-14 * np.maximum(np.abs(self.low), np.abs(self.high))
        return (self._products / self._count - np.outer(offset, offset)) * np.outer(varies, varies)


def units(moments: Moments, column: int, related: list[int]) -> float:
    """Return a typical contrast in a column: the gap between its two values, or else two SDs.

    It shrinks by the share of the column that ``related`` ones explain. The main effect in
    ``sex * year`` applies at year zero, and can be huge although the model is ordinary.
    """
    covariance = moments.covariance
    variance = covariance[column, column]
    if variance <= 0:
        return 1.0
    low, high, mean = moments.low[column], moments.high[column], moments.means[column]
    # Only a column with two values reaches the largest variance that its range and mean allow.
    two_valued = variance > (1 - 1e-9) * (high - mean) * (mean - low)
    unit = high - low if two_valued else 2 * np.sqrt(variance)
    related = [other for other in related if covariance[other, other] > 0]
    if related:
        spread = np.sqrt(np.diag(covariance)[related])
        among = covariance[np.ix_(related, related)] / np.outer(spread, spread)
        towards = covariance[related, column] / (spread * np.sqrt(variance))
        explained = towards @ np.linalg.lstsq(among, towards, rcond=_SINGULAR)[0]
        unit *= np.sqrt(max(1 - explained, _SINGULAR))
    return float(unit)


def require_full_rank(parameters: Parameters, wiring: Array, moments: Moments) -> None:
    """Refuse terms whose effects no amount of data could tell apart."""
    if (parameters.kinds == INTERCEPT).all():
        return
    size, covariance = len(parameters.names), moments.covariance
    gram = np.zeros((size, size))
    for predictor in np.unique(wiring[:, 0]):
        _, columns, index = wiring[wiring[:, 0] == predictor].T
        gram[np.ix_(index, index)] += covariance[np.ix_(columns, columns)]
    apart = np.isin(parameters.kinds, [INTERCEPT, GROUP, FORM])
    gram = gram * np.outer(~apart, ~apart) + np.diag(apart)
    names = np.array(parameters.names, dtype=object)
    for spline in parameters.splines:
        block = np.ix_(spline.index, spline.index)
        gram[block] += spline.differences.T @ spline.differences * gram[block].diagonal().mean()
        names[spline.index] = spline.name
    spread = np.sqrt(np.diag(gram))
    if not spread.all():
        raise ModelError(
            f"These terms are constant in the data, and so collinear with the Intercept: "
            f"{listed(dict.fromkeys(names[spread == 0]))}. Remove them."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    involved = np.linalg.norm(vectors[:, values < _SINGULAR], axis=1) > 1e-4
    if involved.any():
        terms = list(dict.fromkeys(names[involved]))
        hints = [hint for sign, hint in _HINTS.items() if re.search(sign, "\n".join(terms))]
        raise ModelError(
            f"These terms are collinear, so their effects cannot be told apart: "
            f"{listed(terms, 30)}. Remove one of each such set. A shared term repeats any that "
            f"each of its transitions has.{''.join(hints)}"
        )
