"""Choosing the smoothing parameters λ.

Both criteria are −2 × the penalised log-likelihood plus a complexity that depends on λ and on an
information matrix. Each round of the search minimises a cheap stand-in, in which the likelihood is
quadratic and that matrix is frozen; only then is the model refitted. AIC uses M, and its stand-in
is corrected to have the true gradient. REML uses the observed information, and is iterated to a
fixed point with no such correction, which would need third derivatives.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from msmbayes._messages import is_number, listed, quoted, require_choice, suggestion
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.objective import Objective, definite, invert
from msmbayes.inference.scoring import Mode, maximise
from msmbayes.terms.parameters import GROUP, Parameters
from msmbayes.terms.penalties import Block, all_roots, by_block, smoothing_names

#: The paper's range for λ.
LOWEST, HIGHEST = 1e-3, 1e7
FIRST_GUESS = 10.0
_LOG_LOWEST, _LOG_HIGHEST = math.log(LOWEST), math.log(HIGHEST)
_LADDER = np.linspace(_LOG_LOWEST, _LOG_HIGHEST, 11)
_NO_GAIN = 5e-4
# What a step may still promise when a trial fit stops, and when a first look at a rival does.
_ROUGH, _GLANCE = 1e-7, 1e-3
_MAX_ROUNDS = 100
_MAX_CANDIDATES = 20_000

#: −2 log density of log λ, with its gradient.
Hyperprior = Callable[[Array], tuple[float, Array]]


def read_smoothing(smoothing: Any, splines: Sequence[Block]) -> str | list[list[float]]:
    """Return the name of a criterion, or the candidates for each λ."""
    names = smoothing_names(splines)
    if isinstance(smoothing, str) and smoothing in ("aic", "reml"):
        return smoothing if names else []
    if not isinstance(smoothing, Mapping | pd.Series):
        candidates = [_read_candidates(smoothing)] * len(names)
    else:
        for name, _ in smoothing.items():
            if name not in names:
                raise ModelError(
                    f"smoothing names {quoted(name)}, which is not a spline of the model."
                    f"{suggestion(name, names)} The splines are {listed(names, 30)}."
                )
        if absent := [name for name in names if name not in smoothing]:
            raise ModelError(f"smoothing has no λ for {listed(absent, 30)}. Give one for each.")
        candidates = [_read_candidates(smoothing[name]) for name in names]
    if (count := math.prod(map(len, candidates))) > _MAX_CANDIDATES:
        raise ModelError(
            f"That grid has {count:,} combinations of λ, and the limit is {_MAX_CANDIDATES:,}. Use "
            "fewer candidates, or smoothing='aic', which needs no grid."
        )
    return candidates


def read_group_smoothing(smoothing: Any, table: Parameters) -> tuple[Any, dict[int, float]]:
    """Take out of ``smoothing`` what it says of group effects; return the rest, and their SDs."""
    names = {table.names[i]: int(i) for i in np.flatnonzero(table.kinds == GROUP)}
    if not names or isinstance(smoothing, str):
        return smoothing, {}
    if isinstance(smoothing, Mapping | pd.Series):
        known = [*smoothing_names(table.splines), *names]
        for name, _ in smoothing.items():
            require_choice("smoothing", name, known)
        given = {name: value for name, value in smoothing.items() if name in names}
        smoothing = {name: v for name, v in smoothing.items() if name not in names} or "aic"
    else:  # a list of candidates is for the splines, if there are any
        given = dict.fromkeys(
            names if np.ndim(smoothing) == 0 or not table.splines else (), smoothing
        )
    if wrong := [name for name, value in given.items() if not (is_number(value) and value > 0)]:
        raise ModelError(
            f"smoothing must give {listed(wrong)} one positive number, 1/σ². Leave it out to have "
            "σ estimated."
        )
    return smoothing, {names[name]: value**-0.5 for name, value in given.items()}


def _read_candidates(given: Any) -> list[float]:
    values = (
        list(given) if isinstance(given, list | tuple | range) or np.ndim(given) == 1 else [given]
    )
    if not values or not all(is_number(value) and 0 <= value <= 1e12 for value in values):
        raise ModelError(
            "smoothing must be 'aic', 'reml', a λ from 0 to 1e12, a list of them, or a mapping "
            f"from each spline's name to either; not {quoted(given)}."
        )
    return sorted(set(map(float, values)))


def search_grid(
    objective: Objective, candidates: list[list[float]], z: Array, limit: int
) -> tuple[Mode, pd.DataFrame]:
    """Fit every combination; return the best by the paper's AIC, and a table of all."""
    best: Mode | None = None
    records = []
    starts: dict[tuple[int, ...], Array] = {}

    def merit(mode: Mode) -> tuple[bool, float]:
        return mode.converged, -mode.penalised_aic

    # From smooth to rough, each from a smoother neighbour, so that no wild fit seeds a tame one.
    for place in itertools.product(*(range(len(values))[::-1] for values in candidates)):
        smoothing = np.array([values[i] for values, i in zip(candidates, place, strict=True)])
        neighbours = [(*place[:j], place[j] + 1, *place[j + 1 :]) for j in range(len(place))]
        start = next((starts[other] for other in neighbours[::-1] if other in starts), z)
        mode = maximise(objective, smoothing, start, limit=limit)
        starts[place] = mode.z
        edf = mode.edf.sum()
        aic = -2 * mode.at.value + 2 * edf
        records.append([*smoothing, edf, aic, mode.penalised_aic, mode.converged])
        if best is None or merit(mode) > merit(best):
            best = mode
        if best.ran_off:  # even the smoothest curves do not hold the rates
            break
    assert best is not None
    names = smoothing_names(objective.coordinates.splines)
    return best, pd.DataFrame(
        records[::-1], columns=[*names, "edf", "aic", "penalised_aic", "converged"]
    )


@dataclass(frozen=True)
class Criterion:
    """The paper's AIC, or the Laplace approximation to the restricted likelihood."""

    name: str
    splines: Sequence[Block]
    hyperprior: Hyperprior | None = None

    def complexity(
        self, information: Array, inverted: tuple[Array, float], logs: Array
    ) -> tuple[float, Array, Array]:
        """Return the complexity, its derivative by J, and the rest of that by log λ.

        ``inverted`` has the inverse of the information plus J, and the log determinant of that sum.
        """
        inverse, log_determinant = inverted
        if self.name == "aic":
            value, slopes = 2 * float(np.vdot(inverse, information)), np.zeros(len(logs))
            by_penalty = -2 * inverse @ information @ inverse
        else:
            own = [block.log_determinant(v) for block, v in by_block(self.splines, logs)]
            value, by_penalty = log_determinant - sum(part[0] for part in own), inverse
            slopes = -np.concatenate([part[1] for part in own])
        if self.hyperprior:
            extra, extra_slopes = self.hyperprior(logs)
            value, slopes = value + extra, slopes + extra_slopes
        return float(value), by_penalty, slopes


class _StandIn:
    """The criterion near one fit, as a function of log λ.

    The observed information costs a pass through the data for each parameter. Given ``excess``,
    what it exceeded M by at an earlier fit, M and that stand in for it.
    """

    def __init__(self, criterion: Criterion, mode: Mode, excess: Array | None = None) -> None:
        self._criterion, self._mode, self.exact = criterion, mode, excess is None
        self.excess = mode.observed - mode.information if excess is None else excess
        self.logs = np.log(mode.smoothing)
        self.curvature = definite(mode.information + self.excess)
        self._prior = mode.objective.penalty(np.zeros(len(self.logs)))
        roots = all_roots(criterion.splines, len(mode.z))
        self._differences = np.vstack(roots)
        self._owners = np.eye(len(roots)).repeat(list(map(len, roots)), axis=1)
        self._slope = mode.at.gradient - self._prior(mode.z)[1]
        self._is_aic = criterion.name == "aic"
        self._drift = self._measure_drift() if self._is_aic else np.zeros(len(self.logs))

    def _measure_drift(self) -> Array:
        """Return the part of the gradient that comes from M moving with the estimate."""
        mode, drift = self._mode, np.zeros(len(self.logs))
        inverse = mode.inverted[0]
        weights = 2 * (inverse - inverse @ mode.information @ inverse)  # AIC's derivative by M
        values, vectors = np.linalg.eigh(self.curvature + mode.penalty.matrix)
        roots = [(block.index, root) for block in self._criterion.splines for root in block.roots]
        for j, (index, root) in enumerate(roots):
            pull = mode.smoothing[j] * (root @ mode.z[index]) @ root
            motion = -vectors @ (pull @ vectors[index] / np.maximum(values, 1e-6))
            step = 1e-5 / max(float(np.linalg.norm(motion)), 1e-3)
            moved = mode.objective.evaluate(mode.z + step * motion, True).information
            drift[j] = np.vdot(weights, moved - mode.at.information) / step  # type: ignore[operator]
        return drift

    def judge(self, fit: Mode) -> float:
        """Return the criterion at a real fit; infinite if that did not converge."""
        if not fit.converged:
            return math.inf
        inverted = fit.inverted if self._is_aic else invert(self.curvature + fit.penalty.matrix)
        complexity = self._criterion.complexity(fit.information, inverted, np.log(fit.smoothing))
        return complexity[0] - 2 * fit.value

    def __call__(self, logs: Array) -> tuple[float, Array]:
        mode, differences = self._mode, self._differences
        strengths = self._owners * np.exp(logs)[:, None]
        weighted = differences.T * strengths.sum(axis=0)
        penalty = self._prior.matrix + weighted @ differences
        inverted = invert(self.curvature + penalty)
        move = inverted[0] @ (self._slope - weighted @ (differences @ mode.z))
        z = mode.z + move
        roughness = strengths @ (differences @ z) ** 2
        loglik = mode.at.value + move @ (mode.at.gradient - 0.5 * (self.curvature @ move))
        inverted = invert(mode.information + penalty) if self._is_aic else inverted
        complexity, by_penalty, slopes = self._criterion.complexity(
            mode.information, inverted, logs
        )
        slopes = slopes + strengths @ (differences @ by_penalty * differences).sum(axis=1)
        fading = np.tanh((logs - self.logs) / 2)
        value = -2 * loglik + roughness.sum() + 2 * self._prior(z)[0] + complexity
        return value + 2 * self._drift @ fading, roughness + slopes + self._drift * (1 - fading**2)

    def best(self, reach: float) -> tuple[Array, float]:
        """Minimise within ``reach`` of the fit's own log λ; return the place and the gain."""
        low = np.maximum(self.logs - reach, _LOG_LOWEST)
        high = np.minimum(self.logs + reach, _LOG_HIGHEST)
        base = self(self.logs)[0]

        def relative(logs: Array) -> tuple[float, Array]:
            value, slopes = self(logs)
            return value - base, slopes

        found = minimize(
            relative,
            self.logs,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(low, high, strict=True)),
            options={"ftol": 1e-6, "gtol": 1e-4},
        )
        logs, value = found.x, found.fun
        # Towards a straight line the criterion levels off, and a gradient method stops short.
        for j in np.flatnonzero((found.jac < 0) & (logs > self.logs - 1e-9) & (reach > 1)):
            straight = np.where(np.arange(len(logs)) == j, _LOG_HIGHEST, logs)
            if (other := relative(straight)[0]) < value:
                logs, value = straight, other
        return logs, -value

    def rivals(self) -> list[Array]:
        """List other values of one λ at a time that might lie in a lower valley."""
        base, found = self(self.logs)[0], []
        for j, own in enumerate(self.logs):
            trials = [np.where(np.arange(len(self.logs)) == j, rung, self.logs) for rung in _LADDER]
            values = np.array([self(trial)[0] for trial in trials])
            padded = np.pad(values, 1, constant_values=np.inf)
            valleys = (values < padded[:-2]) & (values <= padded[2:])
            # The stand-in is least reliable for rough fits, so some are tried on less promise.
            valleys[[1, 3]] = _LADDER[[1, 3]] < own
            promising = valleys & (np.abs(_LADDER - own) > 2) & (values < base + 4)
            found += [(values[i], trials[i]) for i in np.flatnonzero(promising)]
        return [trial for _, trial in sorted(found, key=lambda pair: pair[0])]


def optimise(criterion: Criterion, mode: Mode, limit: int) -> tuple[Mode, bool]:
    """Minimise the criterion from this fit; also return whether the search settled."""
    if not mode.converged:
        return mode, False
    reach, last_move = math.log(100), np.zeros(len(mode.smoothing))
    # REML is defined by the observed information.
    thrifty = criterion.name == "aic" and not mode.objective.quick
    stand_in = _StandIn(criterion, mode, np.zeros_like(mode.information) if thrifty else None)

    earlier: list[tuple[Mode, Array]] = []

    def refit(logs: Array, enough: float = _ROUGH) -> tuple[Mode, float]:
        """Return the fit at these log λ, and its gain over the best so far."""
        smoothing = np.where(logs > _LOG_HIGHEST - 0.1, HIGHEST, np.exp(logs))
        smoothing = np.where(logs < _LOG_LOWEST + 1e-9, LOWEST, smoothing)
        # A rough curve is a poor start for a smooth one, so any earlier fit may serve.
        penalty = mode.objective.penalty(smoothing)
        start, curvature = max(
            [(mode, stand_in.curvature), *earlier],
            key=lambda pair: pair[0].at.value - penalty(pair[0].z)[0],
        )
        other = maximise(mode.objective, smoothing, start.z, curvature, limit, enough, start.at)
        gain = stand_in.judge(mode) - stand_in.judge(other)
        if enough > _ROUGH and gain > -0.3:  # a rival that is worth a closer look
            other = maximise(mode.objective, smoothing, other.z, None, limit, _ROUGH, other.at)
            gain = stand_in.judge(mode) - stand_in.judge(other)
        return other, gain

    for _ in range(_MAX_ROUNDS):
        if mode.objective.runaway(mode.z):  # no λ is worth the search
            mode.converged, mode.ran_off = False, True
            return mode, False
        logs, promised = stand_in.best(reach)
        if promised > _NO_GAIN:
            (other, gain), move = refit(logs), logs - stand_in.logs
            turned = criterion.name == "reml" and move @ last_move < 0  # a fixed point can cycle
            if gain < 0.25 * promised and not stand_in.exact:  # M is a poor guide here
                mode = other if gain > 0 else mode
                stand_in = _StandIn(criterion, mode)
                continue
            if gain < 0.25 * promised or turned:
                reach = min(reach, np.abs(move).max()) / 3
            elif gain > 0.75 * promised and criterion.name == "aic":
                reach = min(2 * reach, math.log(100))
            last_move = move
        elif not stand_in.exact:  # only the real curvature can end the search
            curvature = stand_in.curvature
            mode = maximise(mode.objective, mode.smoothing, mode.z, curvature, limit, at=mode.at)
            stand_in, reach, last_move = _StandIn(criterion, mode), max(reach, 1.1), 0 * last_move
            continue
        else:
            rivals = stand_in.rivals() if criterion.name == "aic" else []
            fits = (refit(logs, _GLANCE) for logs in rivals)
            better = next((fit for fit in fits if fit[1] > _NO_GAIN), None)
            if better is None:
                return mode, True
            (other, gain), reach = better, math.log(10)
        if gain > 0:
            earlier.append((mode, stand_in.curvature))
            mode, stand_in = other, _StandIn(criterion, other, stand_in.excess if thrifty else None)
    return mode, False
