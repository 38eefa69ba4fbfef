"""The expected total of amounts that accrue in states and are paid at moves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted, require_choice
from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.prediction import quantities
from msmbayes.prediction.accrual import Accrual
from msmbayes.prediction.draws import Stack
from msmbayes.prediction.protocol import DURATION, PERSON, Cases, Process
from msmbayes.prediction.quantities import Quantity
from msmbayes.prediction.request import Request, read_by_state
from msmbayes.prediction.scaling import read_by_transition
from msmbayes.prediction.uncertain import Amount, describe_shared, drawn, read_amount
from msmbayes.terms.graph import Graph

_MOST_STEPS = 200


@dataclass(frozen=True)
class Varying:
    """An amount, or a rate of an `AssumedModel`, that changes in steps.

    Parameters
    ----------
    steps : mapping or pandas.Series
        From the time at which each step begins to a number, a distribution or an `Estimate`. The
        last step holds for ever.
    by : {"time", "elapsed", "duration"}
        Whether those are values of the time column, times since the prediction's start, or times
        since the current state was entered. The last two begin at zero.
    """

    steps: Any
    by: str

    def __post_init__(self) -> None:
        require_choice("by", self.by, ["time", "elapsed", DURATION], PredictionError)
        pairs = list(self.steps.items()) if isinstance(self.steps, Mapping | pd.Series) else []
        times = {time for time, _ in pairs if is_number(time)}
        if not 0 < len(times) == len(pairs) <= _MOST_STEPS:
            raise PredictionError(
                f"Varying takes a mapping from up to {_MOST_STEPS} different times to amounts, as "
                f"in {{0: 8000, 1: 1500}}, not {quoted(self.steps)}."
            )
        if self.by != "time" and min(times) != 0:
            raise PredictionError(f"With by={self.by!r}, the first step must begin at 0.")
        steps = {float(t): read_amount(value, f"The step at {t:g}") for t, value in pairs}
        object.__setattr__(self, "steps", dict(sorted(steps.items())))


def read_steps(given: Any, what: str) -> Varying:
    """Read an amount as steps, of which a constant has one."""
    if isinstance(given, Mapping | pd.Series):
        raise PredictionError(
            f"{what} is a mapping. For steps, say what they go by, as in mb.Varying({{0: 8000, "
            "1: 1500}, by='duration')."
        )
    return (
        given if isinstance(given, Varying) else Varying({0: read_amount(given, what)}, "elapsed")
    )


class _Item(NamedTuple):
    """An amount in a state, or at a move out of it."""

    name: str
    state: int
    edge: int | None
    amount: Varying

    @property
    def cuts(self) -> list[float]:
        return list(self.amount.steps)[1:]

    @property
    def by_duration(self) -> bool:
        return self.amount.by == DURATION and bool(self.cuts)

    def marks(self, starts: Array, ends: Array) -> Array:
        """Return (case, end, step): when each step closes; just the end if they go by duration."""
        closes = np.append([] if self.by_duration else self.cuts, np.inf)
        closes = closes - starts[:, None, None] * (self.amount.by == "time")
        return np.clip(closes, 0, ends[..., None])


@dataclass(frozen=True, kw_only=True)
class Value(Quantity):
    """The discounted time or moves under each step of each amount; `finish` prices them."""

    items: list[_Item]
    spent: Any  # in the starting state, if the model itself does not ask
    itemised: bool
    remarks: list[str]

    @classmethod
    def of(
        cls, graph: Graph, per_time: Any, per_move: Any, discount: Any, spent: Any, itemised: bool
    ) -> "Value":
        """Check the amounts."""
        items, keys = list[_Item](), dict[str, Amount]()

        def read(given: Any, key: str) -> Varying:
            found = read_steps(given, f"The amount for {key}")
            for time, amount in found.steps.items():
                keys[key + f" from {time:g}" * (len(found.steps) > 1)] = amount
            return found

        if isinstance(per_time, Mapping | pd.Series):
            read_by_state(dict.fromkeys(per_time.keys(), 0), graph.states, "per_time")
            for label, given in per_time.items():
                state = graph.texts.index(text := as_text(label))
                if graph.living[state]:
                    items.append(_Item(text, state, None, read(given, text)))
                elif not (is_number(given) and given == 0):
                    raise PredictionError(
                        f"Nothing accrues in {quoted(label)}, which is absorbing. Put an amount "
                        "for entering it in per_move=."
                    )
        elif per_time is not None:
            amount, living = read(per_time, "every state"), np.flatnonzero(graph.living).tolist()
            items += [_Item(graph.texts[state], state, None, amount) for state in living]
        idle = [s for s in graph.transient if as_text(s) not in [item.name for item in items]]
        remarks = [f"Nothing accrues in {listed(idle)}."] * bool(idle and items)
        moves = {} if per_move is None else per_move
        for key, edges, given in read_by_transition(moves, graph, "per_move"):
            amount = read(given, key)
            items += [_Item(graph.names[e], int(graph.edges[e, 0]), e, amount) for e in edges]
        if not items:
            raise PredictionError("Give value() some amounts, in per_time= or per_move=.")
        time = quantities.time_in_state(graph, True, discount, None)
        if discount:
            remarks.append(
                f"Discounting is continuous at {discount:.4g}, which is {np.expm1(discount):.2%} "
                "for each unit of time."
            )
        return cls(
            "discounted " * bool(discount) + "value",
            time.queries,
            ("from_state", "item" if itemised else None),
            exposure=time,
            items=items,
            spent=spent,
            itemised=itemised,
            remarks=remarks + describe_shared(keys),
        )

    def labels(self, graph: Graph) -> Array:
        """Name the items."""
        return np.array(list(dict.fromkeys(item.name for item in self.items)), dtype=object)

    def notes(self, process: Process, cases: Cases, ends: Array | None) -> list[str]:
        """Say how the amounts were read."""
        return self.remarks

    def prepared(self, request: Request, stack: Stack) -> "Value":
        """Draw the amounts, and leave out the states that nobody starts in."""
        process, (query,), shares = request.process, self.queries, request.start_states
        if query.step is not None:
            raise PredictionError("value() is always converged. Leave out step= and rule=.")
        if isinstance(shares, np.ndarray) and shares.ndim == 1:
            query = replace(query, origins=tuple(np.flatnonzero(shares).tolist()))
        first = request.cases.periods[0][process.time].min()
        for item in self.items:
            if item.amount.by == "time" and (begins := min(item.amount.steps)) > first:
                raise PredictionError(
                    f"The steps for {item.name} begin at {begins:g}, after the start at {first:g}. "
                    "Add one that begins by then."
                )
            if item.by_duration:
                self._require_duration(request, item, item.state in query.origins)
        names = list(self.labels(process.graph)) if self.itemised else None
        owners = [names.index(i.name) if names else 0 for i in self.items for _ in i.amount.steps]
        prices = np.transpose(
            [
                drawn(amount, stack, f"The amount for {item.name}")
                for item in self.items
                for amount in item.amount.steps.values()
            ]
        )
        prices = prices[..., None] * np.eye(max(owners) + 1)[owners]

        def finish(values: Array) -> Array:
            own, flat = prices[: len(values)], values.reshape(len(values), -1, len(owners))
            found = np.where(endless := np.isinf(flat), 0.0, flat) @ own
            if endless.any():
                found[endless @ (own != 0)] = np.inf
            return found.reshape(*values.shape[:-1], -1)

        assert self.exposure is not None
        exposure = replace(self.exposure, queries=[query])
        return replace(
            self, queries=[query], states=range(prices.shape[2]), finish=finish, exposure=exposure
        )

    def _spent(self, cases: Cases) -> Array:
        given = cases.periods[0].get(DURATION, np.nan) if self.spent is None else self.spent
        return np.broadcast_to(np.asarray(given, dtype=float), len(cases))

    def _require_duration(self, request: Request, item: _Item, first: bool) -> None:
        if request.process.reads_duration and PERSON in request.cases.periods[0]:
            raise PredictionError(
                "Under a semi-Markov fit, history= leaves the time spent in the state uncertain, "
                "so amounts cannot go by duration. Give covariates=, start_states= and duration=."
            )
        if self.spent is not None and not (is_number(self.spent) and self.spent >= 0):
            raise PredictionError(
                f"duration must be a number of zero or more, not {quoted(self.spent)}."
            )
        if first and self.spent is None and not request.timed:
            raise PredictionError(
                f"The amount for {item.name} goes by duration. Give duration= for those who start "
                "in that state (0 for a new case), or start_states= that leave it out."
            )

    def measure(
        self, process: Process, coefficients: Array, cases: Cases, ends: Array | None, shown: bool
    ) -> tuple[Array, bool]:
        """Return (draw, case, end, origin, step of an item), and whether it is accurate."""
        accrual, items = Accrual(process, self.queries[0]), self.items
        starts, limits = cases.periods[0][process.time].to_numpy(), ends
        ends = np.full((len(cases), 1), np.inf) if ends is None else ends
        settles = True
        if limits is None and any(item.edge is not None or item.by_duration for item in items):
            limits, settles = accrual.horizon(coefficients, cases)
        marks = {j: item.marks(starts, ends) for j, item in enumerate(items)}
        times = {j: own for j, own in marks.items() if items[j].edge is None}
        moves = {j: own for j, own in marks.items() if j not in times}
        totals = self._times(accrual, coefficients, cases, times) if times else {}
        if moves:
            assert limits is not None
            totals |= self._moves(accrual, coefficients, cases, moves, limits, settles)
        parts = []
        for j, item in enumerate(items):
            if item.by_duration:
                assert limits is not None
                target = None if item.edge is None else int(process.graph.edges[item.edge, 1])
                given = item.state, target, item.cuts, limits, self._spent(cases)
                early = accrual.early_in_stay(coefficients, cases, *given)
                totals[j] = np.concatenate([early, totals[j]], axis=3)
            with np.errstate(invalid="ignore"):
                parts.append(np.diff(totals[j], axis=3, prepend=0.0))
        return np.maximum(np.concatenate(parts, axis=3), 0).swapaxes(3, 4), accrual.accurate

    def _times(
        self, accrual: Accrual, coefficients: Array, cases: Cases, marks: dict[int, Array]
    ) -> dict[int, Array]:
        """Return (draw, case, end, step, origin) for each item: its time up to its marks."""
        states = sorted({self.items[j].state for j in marks})
        query, (distinct, places) = replace(accrual.query, states=tuple(states)), _distinct(marks)
        endless = int(np.isinf(distinct).any())  # which is then the last
        each = [distinct[:, : distinct.shape[1] - endless]] * (distinct.shape[1] > endless)
        found = [accrual.follow(coefficients, cases, query, e) for e in each + [None] * endless]
        times = np.concatenate(found, axis=2)
        return {j: times[..., states.index(self.items[j].state)][:, :, places[j]] for j in marks}

    def _moves(
        self,
        accrual: Accrual,
        coefficients: Array,
        cases: Cases,
        marks: dict[int, Array],
        limits: Array,
        settles: bool,
    ) -> dict[int, Array]:
        """Return the same for moves, which are infinite if they still go on at the horizon."""
        edges, (distinct, places) = (
            sorted({self.items[j].edge or 0 for j in marks}),
            _distinct(marks),
        )
        last = limits.max(axis=1, keepdims=True)
        times = np.column_stack([np.minimum(distinct, last), *[last / 2] * (not settles)])
        found = accrual.moves(coefficients, cases, np.array(edges), times)
        if not settles:
            total, halfway = found[:, :, -2], found[:, :, -1]
            total[total - halfway > 1e-4 * total + 1e-12] = np.inf
        return {j: found[..., edges.index(self.items[j].edge or 0)][:, :, places[j]] for j in marks}


def _distinct(marks: dict[int, Array]) -> tuple[Array, dict[int, Array]]:
    """Return (case, mark) with no column twice, and where each item's (end, step) lie in it."""
    flat = [own.reshape(len(own), -1) for own in marks.values()]
    distinct, place = np.unique(np.hstack(flat), axis=1, return_inverse=True)
    parts = np.split(place.ravel(), np.cumsum([own.shape[1] for own in flat])[:-1])
    return distinct, {j: p.reshape(marks[j].shape[1:]) for j, p in zip(marks, parts, strict=True)}
