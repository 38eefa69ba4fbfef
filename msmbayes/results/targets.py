"""The predictions that beliefs and evidence are about, as functions of the coordinates.

The exact one is the fit's own method, so it serves every model. It is too slow for each step of
NUTS, so where log hazards are linear in the coefficients a formula stands in, on short pieces of
constant hazards. Fitting checks the formula against the exact value, and drops it if they differ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from scipy.special import logit

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._tasks import collected_warnings
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import ModelError, PredictionError
from msmbayes.inference.outside import Target
from msmbayes.inference.result import Result
from msmbayes.inference.statements import MOVED, NEXT, RATE, RATIO, SOJOURN, Question
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.kernels.matrices import exponentials
from msmbayes.kernels.piece import METHODS
from msmbayes.prediction.predictor import Predictor
from msmbayes.results.predictions import Predictions
from msmbayes.specs.fitted import Fitted
from msmbayes.specs.study import Study
from msmbayes.terms.graph import key_name, parse_key
from msmbayes.terms.parameters import EFFECT, HAZARDS, Coordinates

# The pieces of a stay, and of a span of evidence, which are multiplied in pairs.
_STAY, _SPAN = 160, 32
_HIGHEST = 30.0


def targets(
    study: Study, questions: Mapping[str, Question], coordinates: Coordinates, start: Array
) -> Target:
    """Make the target of one belief, or of all the evidence. Implements `outside.Targets`."""
    links = [_Link(study, coordinates, name, own) for name, own in questions.items()]
    # Points near flat hazards, enough of them to tell a linear function from any other.
    z = start + 0.02 * np.random.default_rng(0).normal(size=(2 * len(start) + 10, len(start)))
    probes = coordinates.coefficients(z)
    values = [link.checked(np.vstack([start, z]))[1:] for link in links]
    exact, kind = partial(_side_by_side, links), links[0].question.kind
    if (line := _Line.through(probes, np.column_stack(values))) is not None:
        return Target(exact, line)
    if kind in (RATE, RATIO) or study.spec.process.step is not None:
        return Target(exact, None)
    edges = np.array([link.edges() for link in links])
    logs = np.stack([link.log_hazards(z, own) for link, own in zip(links, edges, strict=True)], 1)
    graph, (source, *others) = study.spec.graph, links[0].states
    exits = graph.edges[:, 0] == source if kind != MOVED else slice(None)
    if (line := _Line.through(probes, logs[..., exits])) is None:
        return Target(exact, None)
    if kind != MOVED:
        taken = np.isin(graph.edges[exits, 1], others) * 1.0
        return Target(exact, partial(_stay, line, np.diff(edges), taken if kind == NEXT else None))
    each = np.eye(len(graph.states))
    marks = np.array([np.outer(each[o.states[0]], each[o.states[1:]].sum(axis=0)) for o in links])
    rest = marks.max(axis=2, keepdims=True) - marks
    return Target(exact, partial(_span, line, np.diff(edges), graph.edges, marks, rest))


def _side_by_side(links: list["_Link"], z: Array) -> Array:
    return np.column_stack([link(z) for link in links])


@dataclass(frozen=True)
class _Line:
    """An array that is linear in the coefficients."""

    slopes: Array  # (coefficient, entry)
    level: Array
    shape: tuple[int, ...]

    @classmethod
    def through(cls, coefficients: Array, values: Array) -> "_Line | None":
        flat = values.reshape(len(values), -1)
        if not np.isfinite(flat).all():
            return None
        moves, changes = coefficients - coefficients.mean(axis=0), flat - flat.mean(axis=0)
        sizes = np.where(np.ptp(coefficients, axis=0) > 0, moves.std(axis=0), np.inf)
        slopes = np.linalg.lstsq(moves / sizes, changes, rcond=1e-9)[0] / sizes[:, None]
        if np.abs(moves @ slopes - changes).max() > 1e-8:
            return None
        return cls(slopes, flat.mean(axis=0) - coefficients.mean(axis=0) @ slopes, values.shape[1:])

    def __call__(self, coefficients: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        found = coefficients @ wrap(self.slopes) + wrap(self.level)
        return found.reshape((-1,) * (coefficients.ndim - 1) + self.shape)


def _stay(
    line: _Line, lengths: Array, taken: Array | None, at: Any, xp: Any = np, wrap: Any = np.asarray
) -> Any:
    """Return the log of the mean stay, or the log odds that the next move is the one ``taken``."""
    rates = xp.exp(xp.clip(line(at, xp, wrap), -_HIGHEST, _HIGHEST))
    risks = (leaving := rates.sum(axis=-1)) * wrap(lengths)
    # Without the last piece, which may be endless and would swamp the digits of the sum.
    short = risks * wrap(np.arange(_STAY) < _STAY - 1)
    times = xp.exp(short - xp.cumsum(short, axis=-1)) * -xp.expm1(-risks) / leaving
    if taken is None:
        return xp.log(times.sum(axis=-1))
    share = (times * (rates * wrap(taken)).sum(axis=-1)).sum(axis=-1)
    return xp.log(share) - xp.log1p(-share)


def _span(
    line: _Line,
    lengths: Array,
    edges: Array,
    marks: Array,
    rest: Array,
    at: Any,
    xp: Any = np,
    wrap: Any = np.asarray,
) -> Any:
    """Return the log odds of the ``marks`` in each transition matrix, against the ``rest``."""
    rates, size = xp.exp(xp.clip(line(at, xp, wrap), -_HIGHEST, _HIGHEST)), marks.shape[-1]
    if xp is np:
        each = np.broadcast_to(lengths, rates.shape[:-1]).flatten()
        given = edges, rates.reshape(-1, len(edges)), each, np.empty((0, 0, 0)), size
        steps = exponentials(METHODS["auto"], *given)[0].reshape(*rates.shape[:-1], size, size)
    else:
        from msmbayes.inference.ops import matrices_of  # PyTensor takes seconds to import

        steps = matrices_of(rates, wrap(lengths), edges, METHODS["auto"], size)
    for _ in range(_SPAN.bit_length() - 1):
        first, second = steps[..., ::2, :, :], steps[..., 1::2, :, :]
        steps = first @ second if xp is np else (first[..., None] * second[..., None, :, :]).sum(-2)
    hit, miss = ((steps[..., 0, :, :] * wrap(own)).sum(axis=(-1, -2)) for own in (marks, rest))
    return xp.log(hit) - xp.log(miss)


class _Link:
    """One question, put to a model."""

    def __init__(
        self, study: Study, coordinates: Coordinates, name: str, question: Question
    ) -> None:
        self._study, self._coordinates, self._name = study, coordinates, name
        self.question, self.states = question, list[int]()
        graph, span = study.spec.graph, study.spec.design.variables[study.spec.time]
        self._at, self._range = question.at, span.high - span.low
        if question.kind == RATIO:
            table = coordinates.table
            effects = np.array(table.names)[(table.kinds == EFFECT) & (table.parts == HAZARDS)]
            self._place = table.names.index(self._among(question.of, effects.tolist(), "effects"))
            return
        if question.kind == MOVED:
            source, ends = question.of
            named = [source, *(ends if isinstance(ends, list | tuple | set) else [ends])]
        elif question.kind == SOJOURN:
            named = [question.of]
        else:
            move = self._among(key_name(parse_key(question.of)), graph.names, "transitions")
            named = list(graph.moves[graph.names.index(move)])
        self._among(as_text(named[0]), list(map(as_text, graph.transient)), "living states")
        found = [graph.texts.index(self._among(as_text(s), graph.texts, "states")) for s in named]
        self.states = [found[0], *sorted(set(found[1:]))]
        if self._at is None:
            if study.spec.design.parameters_using(study.spec.time):
                raise self._error(f"hazards change with {quoted(study.spec.time)}, so give at=.")
            self._at = span.low

    def _error(self, problem: str) -> ModelError:
        return ModelError(f"In {quoted(self._name)}, about {self.question}: {problem}")

    def _among(self, name: Any, options: list[str], what: str) -> str:
        if name not in options:
            raise self._error(
                f"{quoted(name)} is not among the {what}, {listed(options, 40)}."
                + suggestion(name, options)
            )
        return name

    def _predict(self, z: Array, call: Callable[..., Any]) -> Any:
        """Return a prediction's draws at these rows. The solver steers by their median."""
        empty = np.zeros((0, z.shape[1]))
        uncertainty = Uncertainty(np.median(z, axis=0), np.eye(z.shape[1]), empty, z)
        known = {"coordinates": self._coordinates, "uncertainty": uncertainty, "effects": None}
        result = cast(Result, SimpleNamespace(**known, converged=True))
        subjects = Fitted(self._study, result, {}, None)
        fit = Predictions(Predictor(self._study.spec.process, result, subjects))
        with collected_warnings(), np.errstate(all="ignore"):
            return call(fit, **self.question.person, progressbar=False).draws

    def _values(self, z: Array) -> Array:
        own, at, graph = self.question, self._at, self._study.spec.graph
        if own.kind == RATIO:
            return own.per * self._coordinates.parameters(z)[:, self._place]
        source, *others = (graph.states[state] for state in self.states)
        if own.kind == RATE:
            move = key_name([(as_text(source), as_text(others[0]))])
            found = self._predict(z, lambda fit, **o: fit.hazard(at, **o).sel(transition=move))
        elif own.kind == SOJOURN:
            found = self._predict(
                z, lambda fit, **o: fit.sojourn_time(at, own.until, **o).sel(state=source)
            )
        else:
            name = "next_state_probabilities" if own.kind == NEXT else "transition_probabilities"
            ends = {"from_state": source, "to_state": others}
            found = self._predict(
                z, lambda fit, **o: getattr(fit, name)(at, own.until, **o).sel(ends)
            )
        with np.errstate(all="ignore"):
            values = found.values.reshape(len(z), -1).sum(axis=1)
            # Rounding can take a probability past one, as it does at many draws of a wide prior.
            return np.log(values) if own.kind in (RATE, SOJOURN) else logit(values.clip(0, 1))

    def checked(self, z: Array) -> Array:
        """Return the link at rows near flat hazards, or refuse the question."""
        try:
            values = self._values(z)
        except PredictionError as error:
            raise self._error(str(error)) from error
        if not np.abs(values[0]) < 25:
            raise self._error(
                "the model makes that certain or impossible, whatever its parameters. Check the "
                "states and the times."
            )
        return values

    def __call__(self, z: Array) -> Array:
        try:
            return self._values(z)
        except PredictionError:  # such as a stay that never ends, which the statement rules out
            return np.full(len(z), np.inf)

    def edges(self) -> Array:
        """Return the ends of the pieces, counted from the start."""
        own, design, at = self.question, self._study.spec.design, cast(float, self._at)
        length = 8 * self._range if own.until is None else own.until - at
        if own.kind == MOVED:
            edges = np.linspace(0, length, _SPAN + 1)
        else:  # short at first, since the stay may be
            edges = length * np.expm1(np.linspace(0, 7, _STAY + 1)) / np.expm1(7)
        starts = {**own.person["covariates"], **own.person, self._study.spec.time: at}
        for basis in design.bases:
            for cut in np.subtract(basis.steps or [], starts.get(basis.variable, 0.0)):
                if 0 < cut < length:
                    edges[1 + np.abs(edges[1:-1] - cut).argmin()] = cut
        return np.append(np.sort(edges[:-1]), length * (1e6 if own.until is None else 1))

    def log_hazards(self, z: Array, edges: Array) -> Array:
        """Return (row, piece, transition)."""
        middles = (edges[:-1] + np.minimum(edges[1:], 1.1 * edges[-2])) / 2
        times = self._at + np.append(0, middles)  # clocks have their given values at the first
        found = self._predict(z, lambda fit, **options: fit.hazard(times, **options))
        with np.errstate(divide="ignore"):
            return np.log(found.transpose("draw", "time", "transition").values[:, 1:])
