"""Fully observed histories against the Aalen–Johansen estimate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from msmbayes._types import Array
from msmbayes.checks.base import Check, require_fit
from msmbayes.checks.curves import from_entry, read_times_since_entry, since_entry
from msmbayes.errors import ModelError
from msmbayes.inference.uncertainty import normal_quantile
from msmbayes.prediction.protocol import PROBABILITY, Query
from msmbayes.results.fit import Fit
from msmbayes.specs.intervals import Intervals

_MOST_SUBJECTS = 2_000


def _estimate(data: Intervals, who: Array, times: Array) -> tuple[Array, Array]:
    """Return the occupancy of subjects who enter in one state, and its variance, by (time, state).

    The variance is that of their influences (the infinitesimal jackknife), so surveys count.
    """
    rows, n, survey = data.rows, data.members.shape[1], data.survey
    starts, since = rows.starts[np.isin(rows.subject[rows.starts], who)], since_entry(rows)
    subject, source, target = rows.subject[starts], data.state[starts], data.state[starts + 1]
    weights, moved = survey.weights[subject], source != target
    moments = np.unique(since[starts + 1][moved])
    # A stay is at risk at the moments from ``low`` to before ``high``.
    low, high = (np.searchsorted(moments, since[at], side="right") for at in (starts, starts + 1))
    at_risk, steps = np.zeros((len(moments) + 1, n)), np.zeros((len(moments), n, n))
    np.add.at(at_risk, (low, source), weights)
    np.add.at(at_risk, (high, source), -weights)
    at_risk = np.maximum(at_risk.cumsum(axis=0)[:-1], 1e-12)
    np.add.at(steps, (high[moved] - 1, source[moved], target[moved]), weights[moved])
    steps = (steps - np.eye(n) * steps.sum(axis=2, keepdims=True)) / at_risk[..., None]

    shares, influence = np.eye(n)[source[0]], np.zeros((len(survey.weights), n))
    found, variances, first = list[Array](), list[Array](), 0
    for stop in np.searchsorted(moments, times, side="right"):
        own, before, onward = steps[first:stop], [], [np.eye(n)]
        for step, later in zip(own, own[::-1], strict=True):
            before.append(shares)
            shares = shares + shares @ step
            onward.append(onward[-1] + later @ onward[-1])
        influence, after = influence @ onward.pop(), np.reshape(onward[::-1], own.shape)
        leverage = np.reshape(before, (-1, n)) / at_risk[first:stop]
        expected = np.cumsum(leverage[..., None] * (own @ after), axis=0)
        expected = np.vstack([np.zeros((1, n, n)), expected])
        a, b = (np.clip(end, first, stop) - first for end in (low, high))
        change = expected[a, source] - expected[b, source]
        now = np.flatnonzero(moved & (first < high) & (high <= stop))
        at, left = b[now] - 1, source[now]
        change[now] += leverage[at, left, None] * (after[at, target[now]] - after[at, left])
        np.add.at(influence, subject, change * weights[:, None])
        spread = survey.spread(influence) if survey.columns else influence
        found, variances, first = [*found, shares], [*variances, (spread**2).sum(axis=0)], stop
    return np.clip(found, 0, 1), np.array(variances)


def aalen_johansen(fit: Fit, times: Any = None, *, level: float = 0.95) -> Check:
    """Compare the model's share in each state with the Aalen–Johansen estimate, by state at entry.

    It is for fully observed histories, and holds whether or not they are Markov. The model's
    curves are the means of the subjects' own, as in `survival`.

    Parameters
    ----------
    fit : Fit
    times : list of float, optional
        Times since entry. By default they are spread over follow-up, and over the moves.
    level : float
        The probability of the estimate's pointwise interval, taken on the logit scale.

    Returns
    -------
    Check
        Its table has ``model``, ``aalen_johansen``, ``lower``, ``upper`` and ``at_risk``.
    """
    fitted = require_fit(fit)
    data, graph = fitted.data, fitted.spec.graph
    rows, weights, notes = data.rows, data.survey.weights, []
    if not data.fully_observed or fitted.spec.process.step is not None:
        raise ModelError(
            "The Aalen–Johansen estimate needs continuous time, and every state and move to be "
            "known, as under exact='all'. For visits, use checks.prevalence or checks.survival."
        )
    at = read_times_since_entry(times, rows, 41)
    if times is None and rows.changed.any():
        moves = np.minimum(since_entry(rows)[rows.changed], at[-1])
        at = np.union1d(at, np.quantile(moves, np.linspace(0, 1, 41), method="nearest"))
    tables, entered = {}, data.state[rows.first]
    for origin in np.unique(entered[weights > 0]).tolist():
        who, name = np.flatnonzero((entered == origin) & (weights > 0)), graph.states[origin]
        shares, variances = _estimate(data, who, at)
        follow_up, ended = np.sort(rows.follow_up[who]), ~graph.living[data.state[rows.last][who]]
        shares[(at > follow_up[-1]) & ~ended.all()] = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.nan_to_num(np.sqrt(variances) / (shares * (1 - shares)), posinf=0.0)
        reach *= normal_quantile(level, data.survey.df(who))
        counts = weights[who]
        if fitted.latent is None:  # subjects who are alike at entry have one curve
            frame = data.frame[rows.first].iloc[who]
            kinds = frame.groupby(list(frame), observed=True).ngroup().to_numpy()
            who, counts = who[np.unique(kinds, return_index=True)[1]], np.bincount(kinds, counts)
        if len(who) > _MOST_SUBJECTS:
            some = np.random.default_rng(0).choice(
                len(who), _MOST_SUBJECTS, p=counts / counts.sum()
            )
            who, counts = who[some], np.ones(len(some))
            notes.append(
                f"From {name}, the model's curves are the means of {len(who):,} random subjects."
            )
        states = np.flatnonzero(np.isfinite(graph.distances[origin])).tolist()
        own = from_entry(fitted, who, Query(PROBABILITY, (origin,), tuple(states)), at)[:, :, 0]
        model = np.average(own, axis=0, weights=counts)
        for place, state in enumerate(states):
            odds = logit(shares[:, state])
            columns = {"model": model[:, place], "aalen_johansen": shares[:, state]}
            columns |= {
                "lower": expit(odds - reach[:, state]),
                "upper": expit(odds + reach[:, state]),
            }
            columns["at_risk"] = len(follow_up) - np.searchsorted(follow_up, at)
            tables[name, graph.states[state]] = pd.DataFrame(columns, at)
    if any(variable.varies for variable in data.variables.values()):
        notes.append("Covariates that varied within subjects are held at their values at entry.")
    table = pd.concat(tables, names=["from_state", "state", "time"])
    facts = {"Largest difference": float((table["model"] - table["aalen_johansen"]).abs().max())}
    return Check("occupancy", "Share in each state, by state at entry", table, facts, notes)
