"""Survival and prevalence over the time since entry."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, band, require_fit, simulations, warn_of_bounds
from msmbayes.data.panel import data_of
from msmbayes.data.rows import Rows
from msmbayes.data.survey import Survey
from msmbayes.errors import DataWarning, ModelError, PredictionError, _warn
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.prediction.population import Measure, Population
from msmbayes.prediction.protocol import PROBABILITY, ROUNDING, Cases, Query
from msmbayes.prediction.request import read_times
from msmbayes.prediction.schedule import last_before
from msmbayes.results.fit import Fit
from msmbayes.specs.decoding import decodable
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.grid import count_steps

_MOST_SUBJECTS = 2_000
_MOST_TIMES = 50_000


def since_entry(rows: Rows) -> Array:
    """Return each row's time since its subject's first."""
    return rows.time - rows.time[rows.first][rows.subject]


def read_times_since_entry(times: Any, rows: Rows, count: int) -> Array:
    """Check times since entry, or choose this many."""
    if times is None:  # the last few subjects say little
        return np.linspace(0, np.quantile(rows.follow_up, 0.95), count)
    times = np.unique(read_times(times, "times"))
    if len(times) > _MOST_TIMES:
        raise PredictionError(f"A check takes no more than {_MOST_TIMES:,} times. Give fewer.")
    if times[0] < 0:
        raise PredictionError("times are counted from entry, so none can be negative.")
    return times


def product_limit(
    follow_up: Array, died: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the times of exit, and the weight at risk, of deaths and surviving at each."""
    times, place = np.unique(follow_up, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
    deaths = np.bincount(place, weights * died)
    return times, at_risk, deaths, np.cumprod(np.maximum(1 - deaths / at_risk, 0))


def _kaplan_meier(
    survey: Survey, who: Array, follow_up: Array, died: Array, times: Array, level: float
) -> pd.DataFrame:
    """Return some subjects' curve with log–log limits, at these times and at its own steps."""
    follow_up, died, weights = follow_up[who], died[who], survey.weights[who]
    exits, at_risk, deaths, surviving = product_limit(follow_up, died, weights)
    steps = np.union1d(times, np.quantile(exits, np.linspace(0, 1, 200), method="nearest"))
    place = np.searchsorted(exits, steps, "right")
    left = np.where(surviving > 1e-12, at_risk - deaths, np.inf)
    variance = greenwood = np.append(0, np.cumsum(deaths / (at_risk * left)))
    if survey.columns:  # from each subject's influence on the log of the curve
        own = np.searchsorted(exits, follow_up)[:, None]
        influence = np.zeros((len(survey.weights), len(steps)))
        influence[who] = weights[:, None] * (
            died[:, None] * (own < place) / left[own] - greenwood[np.minimum(own + 1, place)]
        )
        variance = (survey.spread(influence) ** 2).sum(axis=0)
    if survey.grouped:  # as for the fit's sandwich, with weight standing for information
        shares = np.bincount(who, weights / weights.sum(), len(survey.weights))
        kept = 1 - (survey.spread(shares[:, None]) ** 2).sum()
        variance = variance / (kept if kept > 1e-9 else np.nan)
    reach = normal_quantile(level, survey.df(who))
    curve = np.append(1, surviving)[place]
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(variance if survey.columns else variance[place])
        power = np.exp(np.nan_to_num(reach * spread / -np.log(curve)))
    limits = {"lower": curve**power, "upper": curve ** (1 / power)}
    table = pd.DataFrame({"kaplan_meier": curve} | limits, steps)
    table[steps > exits[-1]] = np.nan
    if np.isnan(variance).all():  # one cluster holds them all
        table[["lower", "upper"]] = np.nan
    return table


def from_entry(fitted: Fitted[Any], who: Array, query: Query, times: Array) -> Array:
    """Return (subject, time, origin, state), in their own groups and over any latent values."""
    data, process, latent = fitted.data, fitted.spec.process, fitted.latent
    frame, coefficients = data.frame[data.rows.first], fitted.result.coefficients[None]

    def compute(coefficients: Array, cases: Cases, _: Any = None) -> Array:
        return process.follow(coefficients, cases, query, np.tile(times, (len(cases), 1)))[0]

    if latent is None:
        return compute(coefficients, Cases([frame.take(who)], np.empty(0)))[0]
    own = {name: data.own[name][data.rows.first].array for name in latent.membership_variables}
    if (effects := fitted.result.effects) is not None:  # as columns, whose coefficients are one
        own |= zip(latent.terms, latent.effects_of(data.groups, effects.point).T, strict=True)
        coefficients = np.where(
            np.isin(range(coefficients.size), [*latent.design.grouped]), 1, coefficients
        )
    frame = frame.drop(columns=latent.personal).assign(**own).take(who)
    entered = None if latent.since else frame[process.time].to_numpy()
    clocks, cases = (process.time, *fitted.declaration.clocks), Cases([frame], np.empty(0))
    population = Population(process, latent, clocks, cases, coefficients, entered, rough=True)
    measure = Measure(
        compute, query.origins, None, len(times) * len(query.origins) * len(query.states)
    )
    return population.mean(measure, slice(None), np.arange(len(who)))[0]


def survival(fit: Fit, times: Any = None, *, by: str | None = None, level: float = 0.95) -> Check:
    """Compare the model's survival with Kaplan–Meier, by the state at entry.

    The model's curve is the mean of the subjects' own, from their time and covariates at entry.
    Each has the estimated effect of their group, and latent values are integrated out.

    Parameters
    ----------
    fit : Fit
    times : list of float, optional
        Times since entry.
    by : str, optional
        A column whose value at entry divides subjects into groups.
    level : float
        The probability of Kaplan–Meier's pointwise (log–log) interval.

    Returns
    -------
    Check
        Its table has ``model``, ``kaplan_meier``, ``lower``, ``upper`` and ``at_risk``.
    """
    fitted = require_fit(fit)
    data, process, coefficients = fitted.data, fitted.spec.process, fitted.result.coefficients
    rows, graph = data.rows, process.graph
    if graph.living.all():
        raise ModelError("The model has no absorbing state, so there is no survival to check.")
    if (data.followed(graph) != graph.living).any():
        raise ModelError(
            "An absorbing state may be misreported, so Kaplan–Meier does not estimate survival. "
            "Use checks.prevalence or checks.transitions, which simulate the errors."
        )
    at = labels = read_times_since_entry(times, rows, 41)
    follow_up, first, notes = rows.follow_up, rows.code[rows.first], []
    if (step := process.step) is not None:
        at = step * np.floor(at / step + ROUNDING)
        at, labels = (np.unique(at),) * 2 if times is None else (at, labels)
        follow_up = step * np.bincount(rows.subject[rows.starts], count_steps(rows.lengths, step))
        notes.append(f"Both curves count whole steps of {step:.4g}, as the likelihood does.")
    died = data.members[:, graph.living].sum(axis=1)[rows.code[rows.last]] == 0
    living, weights = tuple(np.flatnonzero(graph.living).tolist()), data.survey.weights
    at_entry = data.possible[rows.first] * 1.0
    if data.models_entry:
        at_entry = decodable(fitted.read(None)[1]).state_probabilities(coefficients)[0, rows.first]
    tables, curves, (group, values) = {}, {}, _groups(fitted, by)
    for number, code in np.unique(np.column_stack([group, first])[weights > 0], axis=0):
        who = np.flatnonzero((first == code) & (group == number) & (weights > 0))
        key = values[number], data_of(fitted.study.panel).codes.labels[code]
        name = f"{key[1]}" + f" with {by} = {key[0]}" * (by is not None)
        steps, count = _kaplan_meier(data.survey, who, follow_up, died, at, level), len(who)
        table = steps.loc[at].set_axis(labels)
        table["at_risk"] = count - np.searchsorted(np.sort(follow_up[who]), at)
        if table["lower"].isna().all() and table["kaplan_meier"].notna().any():
            notes.append(f"From {name}, all are in one cluster, so Kaplan–Meier has no interval.")
        if count > _MOST_SUBJECTS:
            who = np.random.default_rng(0).choice(who, _MOST_SUBJECTS, replace=False)
            notes.append(
                f"From {name}, the model's curve is the mean of {len(who):,} random subjects."
            )
        origins = np.flatnonzero(at_entry[who].any(axis=0))
        found = from_entry(fitted, who, Query(PROBABILITY, tuple(origins.tolist()), living), at)
        own = np.einsum("ctos,co->ct", found, at_entry[who][:, origins])
        table.insert(0, "model", np.average(own, axis=0, weights=weights[who]))
        tables[key], curves[key] = table, (table["model"], steps, own, count)
    if not rows.dated[rows.last][died].all():
        notes.append(
            "Undated deaths count from the visit that found them, so Kaplan–Meier is too high "
            "between visits. Given every visit, checks.prevalence allows for that."
        )
        _warn(notes[-1], DataWarning)
    if any(variable.varies for variable in data.variables.values()):
        notes.append("Covariates that varied within subjects are held at their values at entry.")
    keys = [key[1] if by is None else key for key in tables]
    names = [*["group"] * (by is not None), "from_state", "time"]
    table = pd.concat(list(tables.values()), keys=keys, names=names)
    return Check("survival", "Survival by state at entry", table, notes=notes, curves=curves, by=by)


def _groups(fitted: Fitted[Any], by: str | None) -> tuple[Array, list[Any]]:
    group, labels = fitted.study.groups(by, "by=")
    if len(labels) > 20:
        raise ModelError(
            f"by={by!r} would make {len(labels):,} groups. Cut it into a few classes first."
        )
    return group, labels


def _prevalence(
    rows: Rows, members: Array, living: Array, group: Array, weights: Array, times: Array
) -> Array:
    """Estimate the share in each state, as (group, time, state), from a study's rows.

    Absorbing states get their Aalen–Johansen incidence. The survivors are divided among the living
    states as those still followed were last seen.
    """
    since, single = since_entry(rows), (members.sum(axis=1) == 1)[rows.code]
    follow_up, final = since[rows.last], members[rows.code[rows.last]]
    causes = final * ~final[:, living].any(axis=1, keepdims=True) / final.sum(axis=1, keepdims=True)
    died = causes.any(axis=1)
    followed = np.where(died[:, None], follow_up[:, None] > times, follow_up[:, None] >= times)
    subject, time = np.nonzero(followed)
    seen = last_before(rows.subject[single], since[single], subject, times[time])
    subject, time, seen = subject[seen >= 0], time[seen >= 0], seen[seen >= 0]
    counts = np.zeros((group.max() + 1, len(times), len(living)))
    state = members.argmax(axis=1)[rows.code[single][seen]]
    np.add.at(counts, (group[subject], time, state), weights[subject])
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=2, keepdims=True)
    for number, own in enumerate(shares):
        who = (group == number) & (weights > 0)
        exits, at_risk, _, surviving = product_limit(follow_up[who], died[who], weights[who])
        events = np.zeros((len(exits) + 1, len(living)))
        place = np.searchsorted(exits, follow_up[who]) + 1
        np.add.at(events, place, (causes * weights[:, None])[who])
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
    fitted = require_fit(fit)
    normal_quantile(level)
    data, graph = fitted.data, fitted.spec.graph
    times = read_times_since_entry(times, data.rows, 21)
    group, labels = _groups(fitted, by)

    def shares(rows: Rows) -> Array:
        found = _prevalence(
            rows, data.members, data.followed(graph), group, data.survey.weights, times
        )
        return found.swapaxes(1, 2).ravel()

    studies = simulations(fitted, n_simulations, random_seed, progressbar)
    names = ["group", "state", "time"]
    index = pd.MultiIndex.from_product([labels, graph.states, times], names=names)
    table = band(shares(data.rows), [shares(study.rows) for study in studies], index, level)
    table = table.droplevel("group") if by is None else table
    facts = {"Simulated studies": n_simulations}
    notes = warn_of_bounds(fitted.study)
    notes += ["The band ignores clusters and strata."] * data.survey.grouped
    return Check("prevalence", "Observed and expected prevalence", table, facts, notes, by=by)
