"""Reading a prediction's arguments: who, from when, to when, and from which states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import is_number, listed, quoted, require_choice, suggestion
from msmbayes._types import Array, Seed
from msmbayes.data.panel import Panel
from msmbayes.data.panel_data import Declaration
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.latent.posterior import Histories
from msmbayes.latent.structure import Latent
from msmbayes.prediction.arguments import read_by_state as read_by_state
from msmbayes.prediction.arguments import read_changes, read_own_times, read_shares
from msmbayes.prediction.arguments import read_times as read_times
from msmbayes.prediction.draws import person_labels
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.grids import Grid
from msmbayes.prediction.protocol import PERSON, RULES, Cases, Process, remembering
from msmbayes.prediction.regression import Regression
from msmbayes.prediction.start_states import StateDistribution, regression_of
from msmbayes.terms.covariates import Variable, read_people

#: What histories say: state probabilities by coefficients or, with latent values, both jointly.
Told: TypeAlias = Callable[[Array], Array] | Histories


class Options(TypedDict, total=False):
    """The keywords that predictions share; `Fit` describes them."""

    covariates: Mapping[str, Any] | pd.DataFrame | Panel | None
    over: Mapping[str, Any] | Sequence[str] | str | None
    scale: Mapping[Any, Any] | None
    changes: Mapping[float, Mapping[str, Any]] | None
    average: bool | str | Sequence[float]
    start_states: Mapping[Any, float] | str | StateDistribution | Estimate | None
    prevalence_from: float | None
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


@dataclass(frozen=True)
class Request:
    """A prediction's cases, each person at each combination and start, and how to show them."""

    process: Process
    cases: Cases
    ends: Array | None  # (case, end), counted from the start
    n_people: int
    axes: dict[str, Array | None]  # person, grid, start and end; None if not shown
    coords: dict[str, Any]
    shares: Array | None  # each person's share of an average
    start_states: Array | Regression | Estimate | Told | None
    people: pd.Index | None  # their labels, if they came as a frame
    progressbar: bool
    entered: Array | None = None  # when each case did, if that was given
    timed: bool = False  # whether the duration was given
    grid: Grid = field(default_factory=Grid)

    @property
    def kind_of_mean(self) -> str:
        """Whether people count equally in an average, as a word."""
        return "weighted" if self.shares is not None and np.ptp(self.shares) else "plain"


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
    if options.get("prevalence_from") is not None:
        if start_states is not None or options.get("history") is not None:
            raise PredictionError(
                "prevalence_from= sets the starting state, so leave out start_states= and history=."
            )
        start_states = process.graph.living / process.graph.living.sum()  # for now
    if options.get("history") is not None:
        others = given, start_states, options.get("duration"), options.get("over")
        if any(other is not None for other in others):
            raise PredictionError(
                "history= sets the covariates, the starting state and the time spent in it, so "
                "leave those out, and over= too. Use changes= to alter covariates."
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
    latent, over = subjects.latent, options.get("over")
    offered = _with_latent(wanted, latent, None) if latent and over is not None else wanted
    offered = {name: v for name, v in offered.items() if name != time}
    offered |= {"duration": Variable(None, 0, 1, False)} if timed else {}
    grid = Grid.read(over, offered, declared.spellings)
    if "duration" in grid.values and timed:
        if duration is not None:
            raise PredictionError("Give duration in over=, or on its own, and not both.")
        duration = grid.values["duration"].to_numpy()
    given = grid.completed(given, ["duration"] if timed else [])
    if latent is not None:
        wanted = _with_latent(wanted, latent, _names(given, declared.spellings))
    people = read_people(given, wanted, time, declared.spellings)
    if len(people) * grid.size > MAX_PREDICTION_CELLS // 10:
        raise PredictionError(
            f"That is {len(people) * grid.size:,} combinations of a person and values in over=, "
            f"and the limit is {MAX_PREDICTION_CELLS // 10:,}. Ask for fewer of either."
        )
    if options.get("history") is not None and (latent or timed):  # it says more than the state
        people = people.assign(**{PERSON: np.arange(len(people))})
    if timed or duration is not None:
        spent = _read_duration(process, duration, start_states)
        people = people.assign(duration=0.0 if timed and "duration" in grid.values else spent)
    n_people, index, people = len(people), people.index, grid.crossed(people)
    for grouping in latent.groupings if latent else ():
        if grouping.within(people) and (new := grouping.codes(people) < 0).any():
            shown = people.loc[new, list(grouping.levels)].iloc[0].to_dict()
            raise PredictionError(
                f"The fit has no group {quoted(shown)}. For a new group, leave that out of "
                "covariates: the result is then for the population of groups."
            )
    many = isinstance(given, pd.DataFrame)

    starts = read_own_times(start, given, "start")
    listed_starts = starts.ndim == 1 and not isinstance(start, str)
    count = len(people) * (starts.size if listed_starts else np.size(end))
    if count > MAX_PREDICTION_CELLS // 10:
        raise PredictionError(
            f"That is {count:,} combinations of a person and a time, and the limit is "
            f"{MAX_PREDICTION_CELLS // 10:,}. Ask for fewer of either."
        )
    row = np.arange(len(people)).repeat(starts.size if listed_starts else 1)
    person = row // grid.size
    case_starts = starts[person] if isinstance(start, str) else np.resize(starts, len(person))
    labels = index.to_flat_index() if many else None
    axes = {"person": person_labels(given), **grid.axes}
    axes |= {"start": starts if listed_starts else None, "end": None}
    coords: dict[str, Any] = {}

    ends = None
    if end is not None:
        ends = read_own_times(end, given, "end (or until)")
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
            rows = f" in rows {listed(index[np.unique(person[early])])}" * many
            raise PredictionError(
                f"The end comes before the start{rows}. Both are values of {quoted(time)}, not "
                "durations."
            )

    shares = read_shares(options.get("average", False), given, declared.roles.get("weights"))
    if shares is not None:
        axes["person"], coords = None, {k: v for k, v in coords.items() if v[0] != "person"}
    design = process.design
    fixed = [*design.advancing, time, *declared.clocks, *(latent.personal if latent else ())]
    settable = {
        name: variable
        for name, variable in {**(more or {}), **design.variables}.items()
        if name not in fixed
    }
    changes, periods = read_changes(settable, options.get("changes"), people, declared.spellings)
    frames = [frame.take(row).assign(**{time: case_starts}) for frame in periods]
    cases, shown = Cases(frames, changes), options.get("progressbar", True)
    entered = options.get("entered")
    if entered is not None and (latent is None or isinstance(start_states, Histories)):
        raise PredictionError(
            "entered= is for a population with latent values or group effects, and no history=."
        )
    times = None if entered is None else case_starts
    if entered is not None and not (isinstance(entered, str) and entered == time):
        times = read_own_times(entered, given, "entered")
        if times.ndim and not isinstance(entered, str):
            raise PredictionError("entered must be one time, or name a column of covariates.")
        if ((times := np.resize(times, n_people)[person]) > case_starts).any():
            raise PredictionError(
                f"entered must not come after the start. Both are values of {quoted(time)}."
            )
    found = process, cases, ends, n_people, axes, coords, shares, start_states, labels
    return Request(*found, shown, times, duration is not None, grid)


def _names(given: Any, spellings: Mapping[str, str]) -> set[str]:
    named = given.index if isinstance(given, pd.Series) else given
    listing = isinstance(named, Mapping | pd.DataFrame | pd.Index)
    return {spellings.get(name, name) for name in named} if listing else set()


def _with_latent(
    variables: Mapping[str, Variable], latent: Latent, named: set[str] | None
) -> dict[str, Variable]:
    """Say which covariates to read: latent values and groups only if named, or all for None."""
    if named is None:
        groups = (name for grouping in latent.groupings for name in grouping.levels)
        named = {*variables, *latent.membership_variables, *groups}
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
