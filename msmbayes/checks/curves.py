"""Survival and prevalence over the time since entry."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._progress import progress
from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, require_fit
from msmbayes.data.rows import Rows
from msmbayes.errors import ModelError, PredictionError
from msmbayes.prediction.estimate import normal_quantile
from msmbayes.prediction.protocol import PROBABILITY, Cases, Query
from msmbayes.prediction.request import read_times
from msmbayes.prediction.schedule import last_before
from msmbayes.results.fit import Fit

_MOST_SUBJECTS = 2_000


def _since_entry(rows: Rows) -> Array:
    return rows.time - rows.time[rows.first][rows.subject]


def _read_times(times: Any, rows: Rows, count: int) -> Array:
    if times is None:  # the last few subjects say little
        return np.linspace(0, np.quantile(_since_entry(rows)[rows.last], 0.95), count)
    times = np.unique(read_times(times, "times"))
    if times[0] < 0:
        raise PredictionError("times are counted from entry, so none can be negative.")
    return times


def _product_limit(follow_up: Array, died: Array) -> tuple[Array, Array, Array, Array]:
    """Return the times of exit, the number at risk, Kaplan–Meier survival and Greenwood's sum."""
    times, place = np.unique(follow_up, return_inverse=True)
    at_risk, deaths = np.bincount(place)[::-1].cumsum()[::-1], np.bincount(place, died)
    greenwood = np.cumsum(deaths / (at_risk * np.maximum(at_risk - deaths, 1)))
    return times, at_risk, np.cumprod(1 - deaths / at_risk), greenwood


def survival(fit: Fit, times: Any = None, *, level: float = 0.95) -> Check:
    """Compare the model's survival with Kaplan–Meier, by the state at entry.

    The model's curve is the mean of the subjects' own, from their time and covariates at entry.

    Parameters
    ----------
    fit : Fit
    times : list of float, optional
        Times since entry.
    level : float
        The probability of Kaplan–Meier's pointwise (log–log) interval.

    Returns
    -------
    Check
        Its table has ``model``, ``kaplan_meier``, ``lower``, ``upper`` and ``at_risk``.
    """
    require_fit(fit)
    data, process = fit.model._data, fit.model._process
    rows, graph, reach = data.rows, process.graph, normal_quantile(level)
    if graph.living.all():
        raise ModelError("The model has no absorbing state, so there is no survival to check.")
    times = _read_times(times, rows, 41)
    follow_up, first = _since_entry(rows)[rows.last], data.state[rows.first]
    died = data.members[:, graph.living].sum(axis=1)[rows.code[rows.last]] == 0
    living = tuple(np.flatnonzero(graph.living).tolist())
    tables, curves, notes = {}, {}, []
    for state in np.unique(first):
        who = np.flatnonzero(first == state)
        exits, at_risk, surviving, greenwood = _product_limit(follow_up[who], died[who])
        with np.errstate(divide="ignore", invalid="ignore"):
            power = np.exp(np.nan_to_num(reach * np.sqrt(greenwood) / -np.log(surviving)))
        steps = pd.DataFrame(
            {
                "kaplan_meier": surviving,
                "lower": surviving**power,
                "upper": surviving ** (1 / power),
            },
            exits,
        )
        steps = pd.concat([pd.DataFrame(1.0, [0.0], steps.columns), steps])
        if len(who) > _MOST_SUBJECTS:
            who = np.random.default_rng(0).choice(who, _MOST_SUBJECTS, replace=False)
            notes.append(
                f"From state {graph.states[state]}, the model's curve is the mean of "
                f"{_MOST_SUBJECTS:,} random subjects."
            )
        cases = Cases([data.frame[rows.first].take(who)], np.empty(0))
        query, ends = Query(PROBABILITY, (state,), living), np.tile(times, (len(who), 1))
        own = process.follow(fit._coefficients[None], cases, query, ends)[0][0].sum(axis=(-1, -2))
        table = steps.iloc[np.searchsorted(steps.index, times, "right") - 1].set_axis(times)
        table[times > exits[-1]] = np.nan
        table.insert(0, "model", own.mean(axis=0))
        table["at_risk"] = np.append(at_risk, 0)[np.searchsorted(exits, times)]
        tables[graph.states[state]], curves[graph.states[state]] = table, (steps, own, at_risk[0])
    if not data.dated[rows.code[rows.last]][died].all():
        notes.append(
            "Undated deaths count from the visit that found them, so Kaplan–Meier is too high."
        )
    if any(variable.varies for variable in data.variables.values()):
        notes.append("Covariates that varied within subjects are held at their values at entry.")
    table = pd.concat(tables, names=["from_state", "time"])
    return Check(
        "survival",
        "Survival by state at entry",
        table,
        notes=notes,
        curves=curves,
    )


def _prevalence(rows: Rows, members: Array, living: Array, group: Array, times: Array) -> Array:
    """Estimate the share in each state, as (group, time, state), from a study's rows.

    Absorbing states get their Aalen–Johansen incidence. The survivors are divided among the living
    states as those still followed were last seen.
    """
    since, single = _since_entry(rows), (members.sum(axis=1) == 1)[rows.code]
    follow_up, final = since[rows.last], members[rows.code[rows.last]]
    causes = final * ~final[:, living].any(axis=1, keepdims=True) / final.sum(axis=1, keepdims=True)
    died = causes.any(axis=1)
    followed = np.where(died[:, None], follow_up[:, None] > times, follow_up[:, None] >= times)
    subject, time = np.nonzero(followed)
    seen = last_before(rows.subject[single], since[single], subject, times[time])
    counts = np.zeros((group.max() + 1, len(times), len(living)))
    np.add.at(counts, (group[subject], time, members.argmax(axis=1)[rows.code[single][seen]]), 1)
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=2, keepdims=True)
    for number, own in enumerate(shares):
        who = group == number
        exits, at_risk, surviving, _ = _product_limit(follow_up[who], died[who])
        events = np.zeros((len(exits) + 1, len(living)))
        np.add.at(events, np.searchsorted(exits, follow_up[who]) + 1, causes[who])
        events[1:] *= (np.append(1, surviving[:-1]) / at_risk)[:, None]
        dead = events.cumsum(axis=0)[np.searchsorted(exits, times, "right")]
        alive = 1 - dead.sum(axis=1, keepdims=True)
        own[:] = np.where(alive < 1e-9, 0.0, own * alive) + dead
    return shares


def prevalence(
    fit: Fit,
    times: Any = None,
    *,
    by: str | None = None,
    n_simulations: int = 200,
    level: float = 0.95,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Check:
    """Compare the observed share of subjects in each state with what the model expects.

    Between visits a subject counts as last seen, which lags behind the truth. So the expected share
    is that of studies simulated from the fit, and counted in the same way.

    Parameters
    ----------
    fit : Fit
    times : list of float, optional
        Times since entry.
    by : str, optional
        A column whose value at entry divides subjects into groups.
    n_simulations : int
    level : float
        The share of simulated studies that lie between ``lower`` and ``upper``.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Check
        Its table has ``observed``, ``expected``, ``lower`` and ``upper``, by state and time.
    """
    require_fit(fit)
    require_count("n_simulations", n_simulations, 2)
    normal_quantile(level)
    model, rng = fit.model, np.random.default_rng(random_seed)
    data, graph = model._data, model._process.graph
    times = _read_times(times, data.rows, 21)
    group, labels = model._groups(by, "by=")
    if len(labels) > 20:
        raise ModelError(
            f"by={by!r} would make {len(labels):,} groups. Cut it into a few classes first."
        )

    def shares(rows: Rows) -> Array:
        return _prevalence(rows, data.members, graph.living, group, times).swapaxes(1, 2).ravel()

    simulated = pd.DataFrame(
        [
            shares(model._simulate_rows(fit._coefficients, None, rng)[0])
            for _ in progress(range(n_simulations), "Simulating", progressbar)
        ]
    )
    lower, upper = simulated.quantile([0.5 - level / 2, 0.5 + level / 2]).to_numpy()
    index = pd.MultiIndex.from_product(
        [labels, graph.states, times], names=["group", "state", "time"]
    )
    table = pd.DataFrame(
        {
            "observed": shares(data.rows),
            "expected": simulated.mean().to_numpy(),
            "lower": lower,
            "upper": upper,
        },
        index,
    )
    table = table.droplevel("group") if by is None else table
    facts = {"Simulated studies": n_simulations}
    return Check("prevalence", "Observed and expected prevalence", table, facts, by=by)
