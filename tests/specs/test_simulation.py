"""Simulation and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from oracles import ode_matrix
from scipy import stats
from studies import ALL, CONSTANT, EDGES, GOMPERTZ, STATES, TRUTH, gompertz, panel_of, small, study

import msmbayes as mb
from msmbayes.inference import bootstrap


def cohort(n, start=70, end=90):
    frame = pd.DataFrame(
        {"id": np.arange(n).repeat(2), "age": np.tile([start, end], n), "state": "well"}
    )
    return frame.assign(x=frame["id"] % 2)


def test_states_at_visits_follow_the_kolmogorov_equations():
    simulated = mb.MarkovModel(panel_of(cohort(40_000)), **GOMPERTZ).simulate(
        TRUTH, visits=[4, 15], random_seed=0
    )
    last = simulated.to_frame().query("x == 1").groupby("id").last()
    expected = ode_matrix(EDGES, lambda t: gompertz(TRUTH)(t, 1), 70, 85, 3)[0]
    assert (
        stats.chisquare(last["state"].value_counts()[STATES], expected * len(last)).pvalue > 0.001
    )
    assert (last.loc[last["state"] != "dead", "age"] == 85).all()


@pytest.mark.parametrize("shape", [0.4, 3.0])
def test_times_of_death_are_exact(shape):
    model = mb.MarkovModel(panel_of(cohort(20_000, 0, 2)), {"well->dead": "weibull(age)"})
    moves = model.simulate_paths(np.log([0.5, shape]), follow_up=2, random_seed=0)
    times, law = (
        moves.loc[moves["state"] == "dead", "age"],
        stats.weibull_min(shape, scale=0.5 ** (-1 / shape)),
    )
    assert stats.kstest(law.cdf(times) / law.cdf(2), "uniform").pvalue > 0.001
    assert stats.binomtest(len(times), 20_000, law.cdf(2)).pvalue > 0.001


def test_covariates_change_at_the_real_visits():
    frame = pd.DataFrame(
        {"id": np.arange(5000).repeat(3), "age": np.tile([0, 1, 3], 5000), "state": "well"}
    )
    model = mb.MarkovModel(panel_of(frame.assign(x=(frame["age"] == 1) * 1)), {"well->dead": "x"})
    simulated = model.simulate(np.log([0.1, 4]), visits=[3], random_seed=0).to_frame()
    assert (
        stats.binomtest((simulated["state"] == "dead").sum(), 5000, 1 - np.exp(-0.9)).pvalue > 0.001
    )


def test_schedules_continue_for_those_who_outlive_their_real_selves():
    frame = study(3000, TRUTH, seed=4)
    model = mb.MarkovModel(panel_of(frame), **GOMPERTZ)
    immortal = TRUTH | {"well->dead: Intercept": -50, "ill->dead: Intercept": -50}
    simulated = model.simulate(immortal, random_seed=0).to_frame()
    real_visits = frame.loc[frame["state"] != "dead", ["id", "age"]]
    assert len(real_visits.merge(simulated)) == len(real_visits)
    follow_up = simulated.groupby("id")["age"].agg(np.ptp)
    assert follow_up.mean() == pytest.approx(10, abs=0.1)
    assert simulated.groupby("id").size().mean() == pytest.approx(6, abs=0.01)
    gaps = simulated.groupby("id")["age"].diff().dropna()
    assert stats.kstest(gaps, stats.uniform(1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("step", [1, 0.1])
def test_a_death_at_the_time_of_a_visit_does_not_end_the_study(step):
    frame = cohort(400).drop_duplicates("id").merge(pd.Series(range(5), name="wave"), "cross")
    frame["age"] += step * frame["wave"]
    frame.loc[frame["wave"] == 1 + frame["id"] % 5, "state"] = "dead"
    panel = panel_of(frame[frame["wave"] <= 1 + frame["id"] % 5])
    immortal = TRUTH | {"well->dead: Intercept": -50, "ill->dead: Intercept": -50}
    simulated = mb.MarkovModel(panel, **GOMPERTZ).simulate(immortal, random_seed=0).to_frame()
    np.testing.assert_allclose(simulated["age"], frame["age"])


@pytest.mark.parametrize("hidden", [[1, 2, 3], [2, 3]])
def test_censored_codes_are_as_common_as_in_the_study(hidden):
    hazards = {"1->2, 2->1, 2->3, 3->2, 1->4, 2->4, 3->4": "1"}
    truth, rng = [-1.0] * 4 + [-2.0] * 3, np.random.default_rng(0)
    keywords = {"subject": "id", "time": "age", "state": "state", "exact": []}
    planned = mb.Panel(cohort(8000).assign(state=1), **keywords, states=[1, 2, 3, 4])
    frame = (
        mb.MarkovModel(planned, hazards).simulate(truth, visits=[1, 2, 3], random_seed=0).to_frame()
    )
    chance = frame["age"].map({70: 0, 71: 0.2, 72: 0.2, 73: 0.7})
    frame.loc[frame["state"].isin(hidden) & (rng.random(len(frame)) < chance), "state"] = 99
    model = mb.MarkovModel(mb.Panel(frame, **keywords, censored={99: hidden}), hazards)
    again = model.simulate(truth, random_seed=1).to_frame().query("age > 70")
    shares = (again["state"] == 99)[again["state"].isin([*hidden, 99])].groupby(again["age"]).mean()
    np.testing.assert_allclose(shares, [0.2, 0.2, 0.7], atol=0.025)


def test_a_fit_recovers_its_own_simulation_with_clocks_and_censoring(frame):
    frame["since"] = frame["age"] - frame.groupby("id")["age"].transform("min")
    frame.loc[~frame["id"].duplicated(keep="last") & (frame["state"] != "dead"), "state"] = "alive"
    frame = pd.concat(
        [frame.assign(id=frame["id"] + 1000 * i) for i in range(8)], ignore_index=True
    )
    panel = panel_of(frame, time="since", clocks=["age"], censored={"alive": ["well", "ill"]})
    simulated = mb.MarkovModel(panel, **GOMPERTZ).simulate(TRUTH, random_seed=0)
    assert (simulated.to_frame()["state"] == "alive").sum() > 1000
    fit = mb.MarkovModel(simulated, **GOMPERTZ).fit()
    assert ((fit.params - pd.Series(TRUTH)).abs() / fit.se).max() < 3


def test_undated_deaths_are_found_at_the_next_visit(frame):
    model = mb.MarkovModel(panel_of(frame, exact=[]), **GOMPERTZ)
    simulated = model.simulate(TRUTH, visits=[5, 10, 15], random_seed=0).to_frame()
    since = simulated["age"] - simulated.groupby("id")["age"].transform("min")
    assert set(since[simulated["state"] == "dead"].round(9)) == {5, 10, 15}
    assert (simulated["state"] == "dead").groupby(simulated["id"]).sum().max() == 1


def test_seeds_and_bad_input(fit):
    pd.testing.assert_frame_equal(
        fit.simulate(random_seed=1).to_frame(),
        fit.model.simulate(fit.params, random_seed=1).to_frame(),
    )
    assert (
        not fit.simulate(random_seed=1)
        .to_frame()
        .equals(fit.simulate(random_seed=1, uncertainty=True).to_frame())
    )
    with pytest.raises(mb.ModelError, match="times since entry"):
        fit.simulate(visits=2)
    with pytest.raises(mb.ModelError, match="too high to simulate"):
        mb.MarkovModel(fit.model.panel, CONSTANT).simulate([20, -9, 20, -9])


def test_elsa_like_has_the_papers_two_year_matrix():
    living = {
        "1->2, 2->3, 3->4": "age + sex + education",
        "2->1, 3->2, 4->3, 1->5, 2->5, 3->5, 4->5": "1",
    }
    shared = {"2->1, 3->2, 4->3": "age", "1->5, 2->5, 3->5, 4->5": "age + sex"}
    fit = mb.MarkovModel(mb.datasets.elsa_like(8000), living, shared=shared).fit()
    found = fit.transition_probabilities(59, 61, covariates={"sex": 1, "education": 1}).sel(
        from_state=2
    )
    assert (np.abs(found.point - [0.171, 0.531, 0.253, 0.023, 0.022]) < 3.5 * found.se).all()


def test_bootstrap_agrees_with_the_sandwich(fit):
    boot = fit.bootstrap(300, strata="state")
    assert (boot.n_failed, len(boot.refits)) == (0, 300)
    assert boot.params.equals(fit.params)
    np.testing.assert_allclose(boot.se, fit.model.fit(covariance="sandwich").se, rtol=0.15)
    ratios = boot.hazard_ratios().sel(parameter="well->ill: x")
    np.testing.assert_allclose(ratios.draws, np.exp(boot.refits["well->ill: x"]))
    assert "bootstrap, 300 refits" in str(boot.summary())


def test_a_weight_of_two_is_a_second_copy(frame):
    counts = np.random.default_rng(0).integers(0, 3, 600)
    copies = [
        frame[counts[frame["id"] - 100] > i].assign(id=lambda f, i=i: f["id"] + 1000 * i)
        for i in (0, 1)
    ]
    model = mb.MarkovModel(panel_of(frame), CONSTANT)
    at = np.log([0.1, 0.05, 0.2, 0.1])
    weighted = model._study.problem.likelihood.reweighted(counts).evaluate(at, True)
    repeated = mb.MarkovModel(
        panel_of(pd.concat(copies)), CONSTANT
    )._study.problem.likelihood.evaluate(at, True)
    for a, b in zip(weighted, repeated, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def test_strata_keep_their_sizes():
    rows = [r for i in range(30) for r in [(i, 0, "well"), (i, 2, "dead" if i < 10 else "well")]]
    frame = small(rows).to_frame().assign(died=lambda f: f["id"] < 10)
    fit = mb.MarkovModel(panel_of(frame), {"well->dead": "1"}).fit()
    assert fit.bootstrap(20, strata="died").se.iloc[0] < 1e-6 < fit.bootstrap(20).se.iloc[0]


def test_failed_and_runaway_refits_are_counted(constant_fit, monkeypatch):
    rows = [r for i in range(30) for r in [(i, 0, "well"), (i, 2, "dead" if i < 1 else "well")]]
    with pytest.warns(mb.FitWarning, match=r"In \d+ of 40 resamples a rate ran off"):
        mb.MarkovModel(small(rows), {"well->dead": "1"}).fit().bootstrap(40)
    real = bootstrap.Refit.__call__
    monkeypatch.setattr(
        bootstrap.Refit,
        "__call__",
        lambda self, seed: real(self, seed) if seed.spawn_key[0] > 2 else None,
    )
    with pytest.warns(mb.FitWarning, match="3 of 10 bootstrap refits failed"):
        assert constant_fit.bootstrap(10).n_failed == 3


def test_choosing_smoothing_again_changes_the_refits(panel):
    fit = mb.MarkovModel(panel, {ALL: "1", "well->ill": "pspline(age, k=6)"}, grid="visits").fit(
        smoothing=[1, 1e6]
    )
    kept, again = (fit.bootstrap(12, reselect_smoothing=flag).refits for flag in (False, True))
    same = np.isclose(kept, again, atol=1e-4).all(axis=1)
    assert same.any()
    assert not same.all()


def test_nobody_outlasts_the_study():
    """Those who died had a later second visit than the survivors whose gaps they take over."""
    rows = [(i, t, "well") for i in range(60) for t in (0, 1 + i / 60 if i % 2 else 0.1)]
    rows += [(i, 2.5 + i / 600, "dead" if i % 2 else "well") for i in range(60)]
    model = mb.MarkovModel(small(rows), {"well->dead": "1"})
    simulated = model.simulate([-20], random_seed=0).to_frame()
    assert simulated[model.panel.time].max() <= max(time for _, time, _ in rows)
