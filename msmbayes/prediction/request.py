"""Reading a prediction's arguments: who, from when, to when, and from which states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import is_number, listed, quoted, require_choice, suggestion
from msmbayes._types import Array, Seed
from msmbayes.data.panel import Panel
from msmbayes.data.panel_data import Declaration
from msmbayes.data.spelling import as_text
from msmbayes.errors import MsmBayesError, PredictionError
from msmbayes.latent.posterior import Histories
from msmbayes.latent.structure import Latent
from msmbayes.prediction.draws import person_labels
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.protocol import PERSON, RULES, Cases, Process, remembering
from msmbayes.prediction.regression import Regression
from msmbayes.prediction.start_states import StateDistribution, regression_of
from msmbayes.terms.covariates import Variable, one_spelling, read_people

#: What histories say: state probabilities by coefficients or, with latent values, both jointly.
Told: TypeAlias = Callable[[Array], Array] | Histories


class Options(TypedDict, total=False):
    """The keywords that predictions share; `Fit` describes them."""

    covariates: Mapping[str, Any] | pd.DataFrame | None
    changes: Mapping[float, Mapping[str, Any]] | None
    average: bool | str | Sequence[float]
    start_states: Mapping[Any, float] | str | StateDistribution | Estimate | None
    history: pd.DataFrame | Panel | None
    duration: float | None
    entered: float | str | None
    step: float | None
    rule: str | None
    intervals: str
    n_draws: int | None
    random_seed: Seed
    progressbar: bool


def require_known(options: Mapping[str, Any], unused: Sequence[str] = ()) -> None:
    """Refuse keywords that a prediction does not take."""
    known = [name for name in Options.__annotations__ if name not in unused]
    for name in options:
        if name not in known:
            raise PredictionError(
                f"This prediction has no keyword {name!r}.{suggestion(name, known)} Beside its "
                f"own, it takes {listed(known)}. Covariates go in covariates={{...}}."
            )


def read_times(given: Any, name: str) -> Array:
    """Check a time or a sequence of times."""
    if isinstance(given, range) and len(given) > MAX_PREDICTION_CELLS // 10:
        raise PredictionError(f"{name} has more than {MAX_PREDICTION_CELLS // 10:,} entries.")
    try:
        times = np.asarray(given)
    except ValueError:
        times = np.empty(0)
    if (
        times.dtype.kind not in "iuf"
        or times.ndim > 1
        or not times.size
        or not np.isfinite(times).all()
    ):
        raise PredictionError(
            f"{name} must be a finite number or a list of them, not {quoted(given)}."
        )
    return times.astype(float)


def read_rule(options: Options) -> tuple[float | None, str]:
    """Return the step and the rule."""
    step, rule = options.get("step"), options.get("rule")
    if rule is not None:
        require_choice("rule", rule, RULES, PredictionError)
    if step is None and rule is not None:
        raise PredictionError("rule= needs step=. Leave both out for a converged result.")
    if step is not None and not (is_number(step) and step > 0):
        raise PredictionError(f"step must be a positive number, not {quoted(step)}.")
    return step, rule or "midpoint"


def read_by_state(
    given: Any, states: Sequence[Any], keyword: str, error: type[MsmBayesError] = PredictionError
) -> Array:
    """Check a mapping from states to numbers; a state that it leaves out gets NaN."""
    if not isinstance(given, Mapping | pd.Series):
        raise error(f"{keyword} must map states to numbers, as in {{{quoted(states[0])}: 1.0}}.")
    texts, values = [as_text(state) for state in states], np.full(len(states), np.nan)
    for state, value in given.items():
        if as_text(state) not in texts:
            raise error(f"{keyword} names {quoted(state)}, which is not among {listed(states)}.")
        if not is_number(value):
            raise error(f"{keyword} gives {quoted(state)} {quoted(value)}, not a finite number.")
        values[texts.index(as_text(state))] = value
    return values


@dataclass(frozen=True)
class Request:
    """The cases of a prediction, each person at each start, and how to present the results."""

    process: Process
    cases: Cases
    ends: Array | None  # (case, end), counted from the start
    n_people: int
    axes: dict[str, Array | None]  # person, start and end: their labels, or None if not shown
    coords: dict[str, Any]
    shares: Array | None  # each person's share of an average
    start_states: Array | Regression | Estimate | Told | None
    people: pd.Index | None  # their labels, if they came as a frame
    progressbar: bool
    entered: Array | None = None  # when each case did, if that was given


class Subjects(Protocol):
    """What a prediction may ask of the data behind a fit."""

    @property
    def declaration(self) -> Declaration:
        """What the panel's columns mean."""

    @property
    def latent(self) -> Latent | None:
        """The latent values and the groupings, if there are any."""

    def start_distribution(self, formula: str) -> Regression:
        """Regress the true state at entry on a formula."""

    def history(self, rows: Any, start: Any) -> tuple[pd.DataFrame, Told, Process]:
        """Return people as they are at the start, what their rows say, and what then follows."""


def read_request(
    process: Process,
    start: Any,
    end: Any,
    options: Options,
    subjects: Subjects,
    backwards: bool = False,
    more: Mapping[str, Variable] | None = None,
) -> Request:
    """Check a prediction's arguments. ``backwards`` lets an end precede the start."""
    given, time, declared = options.get("covariates"), process.time, subjects.declaration
    start_states: Any = _read_start_states(
        process, options.get("start_states"), subjects.start_distribution
    )
    if options.get("history") is not None:
        if given is not None or start_states is not None or options.get("duration") is not None:
            raise PredictionError(
                "history= sets the covariates, the starting state and the time spent in it, so "
                "leave those out. Use changes= to alter covariates."
            )
        given, start_states, process = subjects.history(options["history"], start)
        start = time
    variables = {**(more or {}), **process.design.variables}
    if isinstance(start_states, Regression):
        variables = start_states.variables | variables
    timed, duration = process.reads_duration, options.get("duration")
    if timed and isinstance(given, pd.DataFrame) and "duration" in given:
        if duration is not None:
            raise PredictionError(
                "Give duration as a keyword or as a column of covariates, not both."
            )
        duration = given["duration"].to_numpy()
    wanted = {name: v for name, v in variables.items() if not (timed and name == "duration")}
    if (latent := subjects.latent) is not None:
        wanted = _with_latent(wanted, latent, given, declared.spellings)
    people = read_people(given, wanted, time, declared.spellings)
    for grouping in latent.groupings if latent else ():
        if grouping.within(people) and (new := grouping.codes(people) < 0).any():
            shown = people.loc[new, list(grouping.levels)].iloc[0].to_dict()
            raise PredictionError(
                f"The fit has no group {quoted(shown)}. For a new group, leave that out of "
                "covariates: the result is then for the population of groups."
            )
    if options.get("history") is not None and (latent or timed):  # it says more than the state
        people = people.assign(**{PERSON: np.arange(len(people))})
    if timed or duration is not None:
        people = people.assign(duration=_read_duration(process, duration, start_states))
    many = isinstance(given, pd.DataFrame)

    starts = _read_own_times(start, given, "start")
    listed_starts = starts.ndim == 1 and not isinstance(start, str)
    count = len(people) * (starts.size if listed_starts else np.size(end))
    if count > MAX_PREDICTION_CELLS // 10:
        raise PredictionError(
            f"That is {count:,} combinations of a person and a time, and the limit is "
            f"{MAX_PREDICTION_CELLS // 10:,}. Ask for fewer of either."
        )
    person = np.arange(len(people)).repeat(starts.size if listed_starts else 1)
    case_starts = np.resize(starts, len(person))
    labels = people.index.to_flat_index() if many else None
    axes = {"person": person_labels(given), "start": starts if listed_starts else None, "end": None}
    coords: dict[str, Any] = {}

    ends = None
    if end is not None:
        ends = _read_own_times(end, given, "end (or until)")
        if isinstance(end, str):
            coords["end"], ends = ("person", ends), ends[person, None]
        elif listed_starts and ends.ndim:
            if len(ends) != len(starts):
                raise PredictionError(
                    "Lists of starts and of ends are taken in pairs, so they must be equally long."
                )
            coords["end"], ends = ("start", ends), np.resize(ends, len(person))[:, None]
        elif ends.ndim:
            axes["end"] = ends
        ends = np.atleast_2d(ends) - case_starts[:, None]
        if not backwards and (early := (ends < 0).any(axis=1)).any():
            rows = f" in rows {listed(people.index[np.unique(person[early])])}" * many
            raise PredictionError(
                f"The end comes before the start{rows}. Both are values of {quoted(time)}, not "
                "durations."
            )

    shares = _read_shares(options.get("average", False), given, declared.roles.get("weights"))
    if shares is not None:
        axes["person"], coords = None, {k: v for k, v in coords.items() if v[0] != "person"}
    design = process.design
    fixed = [*design.advancing, time, *declared.clocks, *(latent.personal if latent else ())]
    settable = {
        name: variable
        for name, variable in {**(more or {}), **design.variables}.items()
        if name not in fixed
    }
    changes, periods = _read_changes(settable, options.get("changes"), people, declared.spellings)
    frames = [frame.take(person).assign(**{time: case_starts}) for frame in periods]
    cases, shown = Cases(frames, changes), options.get("progressbar", True)
    entered = options.get("entered")
    if entered is not None and (latent is None or isinstance(start_states, Histories)):
        raise PredictionError(
            "entered= is for a population with latent values or group effects, and no history=."
        )
    times = None if entered is None else case_starts
    if entered is not None and not (isinstance(entered, str) and entered == time):
        times = _read_own_times(entered, given, "entered")
        if times.ndim and not isinstance(entered, str):
            raise PredictionError("entered must be one time, or name a column of covariates.")
        if ((times := np.resize(times, len(people))[person]) > case_starts).any():
            raise PredictionError(
                f"entered must not come after the start. Both are values of {quoted(time)}."
            )
    found = process, cases, ends, len(people), axes, coords, shares, start_states, labels
    return Request(*found, shown, times)


def _with_latent(
    variables: Mapping[str, Variable], latent: Latent, given: Any, spellings: Mapping[str, str]
) -> dict[str, Variable]:
    """Say which covariates to read: latent values and groups only if they are given."""
    named = given.index if isinstance(given, pd.Series) else given
    named = (
        {spellings.get(n, n) for n in named}
        if isinstance(named, Mapping | pd.DataFrame | pd.Index)
        else set()
    )
    found = {n: v for n, v in variables.items() if n in named or n not in latent.personal}
    for partition in latent.partitions:
        own = partition.membership.variables
        found = {n: v for n, v in own.items() if n in named or partition.name not in named} | found
    whole = [grouping for grouping in latent.groupings if named.issuperset(grouping.levels)]
    for grouping in whole:
        for name in grouping.levels:
            levels = tuple(grouping.levels[name].unique().tolist())
            found.setdefault(name, Variable(levels, np.nan, np.nan, False, grouping=True))
    for grouping in latent.groupings:
        if idle := [name for name in grouping.levels if name in named and name not in found]:
            raise PredictionError(
                f"A group needs all of {listed(grouping.levels)}. Give the rest, or leave out "
                f"{listed(idle)} for the population of groups."
            )
    return found


def _read_own_times(given: Any, people: Any, name: str) -> Array:
    """Check times, which may be given as the name of a column of the people."""
    if not isinstance(given, str):
        return read_times(given, name)
    if not isinstance(people, pd.DataFrame) or given not in people:
        raise PredictionError(
            f"{name}={quoted(given)} must be a number, or name a column of a covariates frame."
        )
    if len(gaps := people.index[people[given].isna()]):
        raise PredictionError(
            f"{quoted(given)} is missing in rows {listed(gaps)}. Fill them in, or leave them out."
        )
    return read_times(people[given], f"{name}, the column {quoted(given)},")


def _read_start_states(
    process: Process, given: Any, fit_distribution: Callable[[str], Regression]
) -> Array | Regression | Estimate | None:
    graph = process.graph
    living = graph.transient
    if given is None or isinstance(given, Estimate):
        return given
    if isinstance(given, str):
        if given != "1" and as_text(given) in map(as_text, living):
            raise PredictionError(
                f"To start everyone in one state, write start_states={{{given!r}: 1}}."
            )
        given = fit_distribution(given)
    if isinstance(given, StateDistribution):
        given = regression_of(given)
    if isinstance(given, Regression):
        read_by_state(dict.fromkeys(given.states, 1), living, "The StateDistribution")
        return given
    shares = np.nan_to_num(read_by_state(given, graph.states, "start_states"))
    if (shares < 0).any() or abs(shares.sum() - 1) > 1e-6 or shares[~graph.living].any():
        raise PredictionError(
            f"start_states must give probabilities of living states ({listed(living)}) that sum to "
            f"1, not {quoted(given)}."
        )
    return shares / shares.sum()


def _read_duration(process: Process, duration: Any, start_states: Any) -> Any:
    """Return the time already spent in the state; NaN to average, and zero if it is not needed."""
    if process.reads_duration is None:
        raise PredictionError("duration= is for semi-Markov models; this one does not remember it.")
    graph = process.graph
    timed = np.unique(graph.edges[remembering(process), 0])
    names = [graph.states[state] for state in timed]
    if duration is None and start_states is None:
        raise PredictionError(
            f"Hazards depend on the time already spent in {listed(names)}. Give duration= for "
            "those who start there (0 for a new case), or start_states= to average over it."
        )
    if duration is None:
        if isinstance(start_states, np.ndarray):
            return np.nan if start_states[timed].any() else 0.0
        present = map(as_text, getattr(start_states, "states", names))
        return 0.0 if set(present).isdisjoint(map(as_text, names)) else np.nan
    values = duration if isinstance(duration, np.ndarray) else [duration]
    if not all(is_number(value) and value >= 0 for value in values):
        raise PredictionError(
            f"duration must be a number of zero or more, not {quoted(duration)}. For several, give "
            "covariates= a frame with a column of that name."
        )
    return np.asarray(duration, dtype=float)


def _read_shares(average: Any, given: Any, column: str | None) -> Array | None:
    if average is False or average is None:
        return None
    if not isinstance(given, pd.DataFrame):
        raise PredictionError(
            "average= needs covariates= as a DataFrame, with a row for each person."
        )
    if average is True and column is not None:
        if column not in given:
            raise PredictionError(
                f"The panel has survey weights, but covariates has no column {quoted(column)}. Add "
                "it, or give average= a weight for each person."
            )
        average = column
    if isinstance(average, pd.Series) and not average.index.equals(given.index):
        raise PredictionError("The weights in average= must have the same index as covariates.")
    if isinstance(average, str) and average not in given:
        raise PredictionError(f"average={average!r} is not a column of covariates.")
    chosen = given[average] if isinstance(average, str) else average
    weights = read_times(
        np.ones(len(given)) if chosen is True else chosen, "The weights of average"
    )
    if weights.shape != (len(given),) or (weights < 0).any() or not weights.any():
        raise PredictionError(
            "average= needs a weight for each person, none negative and not all zero."
        )
    return weights / weights.sum()


def _read_changes(
    settable: Mapping[str, Variable],
    changes: Any,
    people: pd.DataFrame,
    spellings: Mapping[str, str],
) -> tuple[Array, list[pd.DataFrame]]:
    periods = [people]
    if changes is None:
        return np.empty(0), periods
    if not isinstance(changes, Mapping) or not all(
        is_number(t) and isinstance(v, Mapping) for t, v in changes.items()
    ):
        raise PredictionError("changes must map times to new values, as in {70: {'smoker': 0}}.")
    for _, given in sorted(changes.items()):
        values = one_spelling(given, settable, spellings)
        if unknown := [name for name in values if name not in settable]:
            raise PredictionError(
                f"changes names {listed(unknown)}. The covariates that can change are "
                f"{listed(settable)}."
            )
        new = read_people(values, {name: settable[name] for name in values}, None)
        new = new.take(np.zeros(len(people), dtype=int))
        periods.append(periods[-1].assign(**{name: new[name].array for name in values}))
    return np.array(sorted(changes), dtype=float), periods
