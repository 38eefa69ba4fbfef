"""``scale=``: hazards multiplied by outside ratios, each as one more column of the design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.errors import ModelError, PredictionError
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.protocol import ELAPSED, Cases, Paths, Process, Query, Spells
from msmbayes.prediction.uncertain import Amount, describe_shared, described, drawn, read_amount
from msmbayes.terms.bases import Basis, Piecewise
from msmbayes.terms.design import Design
from msmbayes.terms.graph import Graph, key_name, parse_key

# A ratio of zero leaves this much: too little to matter, and still finite on the log scale.
_LEAST_RATIO = 1e-150


@dataclass(frozen=True)
class TreatmentEffect:
    """A hazard ratio for ``scale=`` that holds for a period, and may then wane.

    Parameters
    ----------
    ratio : float, distribution or Estimate
    lasts : float, optional
        For how long it holds in full. By default for ever or, if it wanes, not at all.
    wanes : float
        For how long after that it fades, in a straight line on the log scale.
    begins : float, optional
        The value of the time column at which it begins; by default, the prediction's start. It
        never acts before that start.
    """

    ratio: Any
    lasts: float | None = None
    wanes: float = 0.0
    begins: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", read_amount(self.ratio, "The ratio"))
        for name, value in ("lasts", self.lasts or 0), ("wanes", self.wanes):
            if not is_number(value) or value < 0:
                raise PredictionError(f"{name} must be a length of time, not {quoted(value)}.")
        if self.begins is not None and not is_number(self.begins):
            raise PredictionError(f"begins must be one time, not {quoted(self.begins)}.")
        if self.wanes and self.ratio == 0:
            raise PredictionError("A ratio of zero cannot wane on the log scale. Give a small one.")


@dataclass(frozen=True)
class _Window:
    """An effect on some transitions."""

    key: str
    edges: list[int]
    effect: TreatmentEffect
    clock: str
    excess: bool  # whether any of them has a background, which it leaves alone

    @property
    def marks(self) -> tuple[float, float, float]:
        """The clock's values when it begins, begins to wane, and is gone."""
        effect, begins = self.effect, self.effect.begins or 0.0
        lasts = effect.lasts if effect.lasts is not None else 0.0 if effect.wanes else np.inf
        return begins, begins + lasts, begins + lasts + effect.wanes

    def column(self, frame: pd.DataFrame, elapsed: Any, inside: Any, tiny: float) -> Array:
        """Return the share of the log ratio that acts; none in a history, whose clock is NaN."""
        (begins, _, gone), clock = self.marks, frame[self.clock].to_numpy()
        acts = (frame[ELAPSED].to_numpy() + inside >= -tiny) & (clock + inside >= begins - tiny)
        if not self.effect.wanes:
            return 1.0 * (acts & (clock + inside < gone))
        return np.where(acts, np.clip((gone - clock - elapsed) / self.effect.wanes, 0, 1), 0.0)

    def __str__(self) -> str:
        effect, (begins, wanes, gone) = self.effect, self.marks
        since = "the start" if effect.begins is None else f"{self.clock} {begins:g}"
        period = f" for {wanes - begins:g}" * bool(np.isfinite(wanes))
        fading = f", and then wanes over {gone - wanes:g}" if effect.wanes else ""
        ratio = described(effect.ratio)
        return (
            f"The hazard of {self.key} is multiplied by {ratio} from {since}{period}{fading}."
            + " That acts on the excess hazard alone, and not on the life table's." * self.excess
        )


class _Extended(Design):
    """A design with a last column for each window, whose coefficients follow all the model's.

    The columns join the linear predictors. So they multiply a parametric hazard as it stands, and
    never reach a background, which is a predictor of its own.
    """

    def __init__(self, base: Design, time: str, windows: list[_Window], size: int) -> None:
        vars(self).update(vars(base))
        self._base, self._windows = base, windows
        self._tiny = 1e-9 * (base.variables[time].high - base.variables[time].low)
        self.advancing = list(dict.fromkeys([*base.advancing, time, ELAPSED]))
        self.labels = base.labels + [window.key for window in windows]
        links = [
            (e, len(base.labels) + j, size + j) for j, w in enumerate(windows) for e in w.edges
        ]
        self.wiring, self.links, self._sums = (
            np.vstack([own, links]) for own in (self.wiring, self.links, self._sums)
        )
        names = base.parameters.names
        names = names + [""] * (size + len(windows) - len(names))
        self.parameters = replace(base.parameters, names=names)

    def matrix(
        self,
        frame: pd.DataFrame,
        rows: Array | None,
        elapsed: Array | float,
        inside: Array | float,
        only: Sequence[int] | None = None,
    ) -> Array:
        matrix = self._base.matrix(frame, rows, elapsed, inside, only)
        if only is not None:  # from `columns_using`, which lists the model's own
            return matrix
        frame = frame if rows is None else frame.take(rows)
        own = [window.column(frame, elapsed, inside, self._tiny) for window in self._windows]
        return np.column_stack([matrix, *own])

    @property
    def bases(self) -> list[Basis]:
        """The model's, and steps wherever an effect begins or ends."""
        cuts: dict[str, set[float]] = {ELAPSED: {0.0}}
        for window in self._windows:
            cuts.setdefault(window.clock, set()).update(filter(np.isfinite, window.marks))
        return self._base.bases + [Piecewise(n, tuple(sorted(own))) for n, own in cuts.items()]

    @property
    def plain_in_time(self) -> bool:
        return self._base.plain_in_time or any(window.effect.wanes for window in self._windows)


class _Scaled:
    """A process whose design has the windows. Coefficients are for the first rows of a stack."""

    def __init__(self, inner: Process, logs: Array) -> None:
        self._inner, self._logs = inner, logs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def _with_ratios(self, coefficients: Array) -> Array:
        return np.hstack([coefficients, self._logs[: len(coefficients)]])

    def hazards(self, coefficients: Array, cases: Cases, times: Array) -> Array:
        return self._inner.hazards(self._with_ratios(coefficients), cases, times)

    def follow(
        self, coefficients: Array, cases: Cases, query: Query, ends: Array | None
    ) -> tuple[Array, bool]:
        return self._inner.follow(self._with_ratios(coefficients), cases, query, ends)

    def simulate(self, coefficients: Array, spells: Spells, rng: np.random.Generator) -> Paths:
        return self._inner.simulate(self._with_ratios(coefficients[None])[0], spells, rng)


def read_by_transition(given: Any, graph: Graph, keyword: str) -> list[tuple[str, list[int], Any]]:
    """Check a mapping whose keys name transitions; return each key's text, places and value."""
    if not isinstance(given, Mapping | pd.Series):
        raise PredictionError(
            f"{keyword} must map transitions to values, as in {{{graph.names[0]!r}: 0.7}}, not "
            f"{quoted(given)}."
        )
    found = []
    for key, value in given.items():
        try:
            moves = parse_key(key)
        except ModelError as error:
            raise PredictionError(f"In {keyword}, {error}") from error
        if absent := [key_name([move]) for move in moves if move not in graph.moves]:
            raise PredictionError(
                f"{keyword} names {listed(absent)}, which is not a transition of the model."
                f"{suggestion(absent[0], graph.names)} They are {listed(graph.names, 30)}."
            )
        found.append((key_name(moves), [graph.moves.index(move) for move in moves], value))
    return found


class Scale:
    """What ``scale=`` asks for, drawn for the rows of a stack."""

    def __init__(self, given: Any, process: Process, stack: Stack) -> None:
        tabled = {*process.design.parallel}
        self._windows = [
            _Window(
                key,
                edges,
                effect,
                ELAPSED if effect.begins is None else process.time,
                not tabled.isdisjoint(edges),
            )
            for key, edges, value in read_by_transition(given, process.graph, "scale")
            for effect in _effects(value, key)
        ]
        if self._windows and process.step is not None:
            raise PredictionError(
                "An ordinal model has no hazards for scale= to multiply. Use a MarkovModel, or "
                "put the treatment among the slopes."
            )
        ratios: dict[str, Amount] = {window.key: window.effect.ratio for window in self._windows}
        self.notes = [*map(str, self._windows), *describe_shared(ratios)]
        self.ratios = np.transpose(
            [drawn(w.effect.ratio, stack, f"The ratio for {w.key}", True) for w in self._windows]
        )

    def applied(self, process: Process, size: int, first: int = 0) -> Process:
        """Return the process for vectors of this size, from this row of the stack on."""
        if not self._windows:
            return process
        design = _Extended(process.design, process.time, self._windows, size)
        logs = np.log(np.maximum(self.ratios[first:], _LEAST_RATIO))
        return cast(Process, _Scaled(replace(cast(Any, process), design=design), logs))


def _effects(value: Any, key: str) -> list[TreatmentEffect]:
    """Read one key's ratio, effect, or list of effects."""
    several = isinstance(value, list | tuple) and all(isinstance(v, TreatmentEffect) for v in value)
    if several or isinstance(value, TreatmentEffect):
        return list(value) if several else [value]
    return [TreatmentEffect(read_amount(value, f"The ratio for {key}"))]
