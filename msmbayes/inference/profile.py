"""Profile-likelihood limits: where the signed root of the deviance reaches a normal quantile."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.scoring import Mode
from msmbayes.inference.search import Search
from msmbayes.terms.parameters import INTERCEPT

# In coordinates: a likelihood that has not fallen this far beyond zero never will.
_FARTHEST = 30.0


class _RefitError(Exception):
    """A refit did not converge."""


@dataclass
class Profile:
    """The profiles of one fit."""

    mode: Mode
    covariance: Array  # of the parameters
    quantile: float
    failed: list[str] = field(default_factory=list)
    higher: list[str] = field(default_factory=list)

    def limits(self, index: int) -> list[float]:
        """Return the lower and upper limit of the parameter at this place."""
        found = []
        for side in (-1, 1):
            try:
                found.append(self._limit(index, side))
            except _RefitError:
                self.failed.append(self.mode.objective.coordinates.table.names[index])
                found.append(np.nan)
        return found

    def doubts(self) -> list[str]:
        """Warn of refits that failed, or that did better than the fit."""
        return [
            f"Refits did not converge on the profile of {listed(dict.fromkeys(self.failed))}, so "
            "those limits are NaN. Use bootstrap() or method='nuts'."
        ] * bool(self.failed) + [
            f"The profile of {listed(dict.fromkeys(self.higher))} rises above the fit, which is "
            "thus not the highest maximum. Fit again with starts=20."
        ] * bool(self.higher)

    def _limit(self, index: int, side: int) -> float:
        coordinates = self.mode.objective.coordinates
        best, unit = coordinates.parameters(self.mode.z), coordinates.table.units[index]
        estimate, variance = best[index], self.covariance[index, index]
        solved, roots = {estimate: best}, {estimate: 0.0}

        def excess(value: float) -> float:
            if value not in roots:
                near = min(solved, key=lambda known: abs(known - value))
                with np.errstate(invalid="ignore"):
                    trend = np.nan_to_num(self.covariance[index] / variance) * (value - near)
                roots[value], found = self._refit(
                    index, value, [solved[near] + trend, solved[near]]
                )
                solved.update({} if found is None else {value: found})
            return roots[value] - self.quantile

        # An intercept far from the data has a wide interval, and yet a well-behaved one.
        spread = np.sqrt(variance)
        centred = coordinates.table.centres[index]
        reach = _FARTHEST * (1 / unit + np.abs(centred) @ (1 / coordinates.table.units))
        reach += abs(estimate)
        inner, step = estimate, min(1.1 * self.quantile * spread, reach / 20)
        while excess(outer := estimate + side * step) < 0:
            if step > reach:
                return side * np.inf
            inner, step = outer, 1.5 * step
        return float(brentq(excess, inner, outer, xtol=1e-5 * min(spread, step)))

    def _refit(self, index: int, value: float, starts: list[Array]) -> tuple[float, Array | None]:
        """Return the root of the deviance with one parameter held, and the others' estimates."""
        mode, own = self.mode, self.mode.objective.coordinates
        tied = next((members for members in own.equal if index in members), [index])
        try:
            coordinates = own.table.coordinates(
                own.fixed | dict.fromkeys(tied, value), (), [o for o in own.equal if o is not tied]
            )
        except ModelError:  # beyond the parameter's range
            return 10 * self.quantile, None
        objective = replace(mode.objective, coordinates=coordinates)
        intercepts, climbs = np.zeros(np.count_nonzero(own.table.kinds == INTERCEPT)), []
        for values in starts:
            try:
                z = coordinates.start(intercepts, {i: float(values[i]) for i in coordinates.free})
            except ModelError:  # thresholds out of order, which can instead fall in around it
                free = coordinates.free[coordinates.kinds != INTERCEPT]
                z = coordinates.start(intercepts, {i: float(values[i]) for i in free})
            climbs.append((np.nan_to_num(objective.evaluate(z).value, nan=-np.inf), z))
        z = max(climbs, key=lambda climb: climb[0])[1]
        try:
            other = Search(coordinates, z, mode.smoothing[:, None].tolist())(
                objective.likelihood, None
            )
        except ModelError as error:
            raise _RefitError from error
        if not other.converged:
            raise _RefitError
        if other.value > mode.value + 0.05:
            self.higher.append(own.table.names[index])
        return float(np.sqrt(2 * max(mode.value - other.value, 0))), coordinates.parameters(other.z)
