"""Checks of fit, and comparisons."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import ALL, CONSTANT, GOMPERTZ, TRUTH, gompertz, panel_of, small, study

import msmbayes as mb


def frail(age, x):
    """Hazards that the models here cannot match: most of the risk lies with half the people."""
    return gompertz(TRUTH)(age, 0) * np.where(x, 4.0, 0.1)[..., None] ** np.array([1, 0, 1, 0])


def test_survival_against_scipy_and_predictions(fit, frame):
    table = mb.checks.survival(fit, [0, 3, 8]).table.xs("ill")
    people = frame[frame.groupby("id")["state"].transform("first") == "ill"].groupby("id")
    times, alive = people["age"].agg(np.ptp), people["state"].last() != "dead"
    curve = stats.ecdf(stats.CensoredData.right_censored(times, alive)).sf
    np.testing.assert_allclose(table["kaplan_meier"], curve.evaluate([0, 3, 8]))
    with np.errstate(all="ignore"), pytest.warns(RuntimeWarning):
        band = stats.ecdf(
            stats.CensoredData.right_censored([*times, 99], [*alive, False])
        ).sf.confidence_interval(method="log-log")
    np.testing.assert_allclose(table["lower"][1:], band.low.evaluate([3, 8]), atol=0.006)
    own = [
        fit.survival(r.age, r.age + 8, covariates={"x": r.x}, n_draws=0).point[1]
        for r in people.first().itertuples()
    ]
    assert table["model"][8] == pytest.approx(np.mean(own), abs=1e-5)
    assert table["at_risk"].tolist() == [(times >= t).sum() for t in (0, 3, 8)]


def test_prevalence_finds_a_missing_covariate():
    frame = study(600, TRUTH | {"well->ill: x": 1.2}, seed=1)
    fit = mb.MarkovModel(panel_of(frame), **GOMPERTZ).fit()

    def outside(fit):
        table = mb.checks.prevalence(fit, [0, 3, 6, 9], by="x", n_simulations=100).table
        np.testing.assert_allclose(
            table.groupby(["group", "time"]).sum()[["observed", "expected"]], 1
        )
        assert table.loc[(1, "ill", 0), "observed"] == pytest.approx(
            (frame.drop_duplicates("id").query("x == 1")["state"] == "ill").mean()
        )
        return (
            ((table["observed"] - table["expected"]) / (table["upper"] - table["lower"] + 1e-9))
            .abs()
            .max()
        )

    assert outside(fit) < 0.6 < outside(fit.model.fit(fixed={"well->ill: x": 0}))


def test_transition_counts(fit):
    check = mb.checks.transitions(fit, lengths=[2], n_simulations=60)
    observed = check.table["observed"].groupby(["from_state", "to_state"]).sum()
    assert observed["well", "ill"] == fit.model.panel.state_table().loc["well", "ill"]
    assert check.p_value > 0.05
    wrong = mb.MarkovModel(panel_of(study(3000, frail, seed=1)), CONSTANT).fit()
    assert mb.checks.transitions(wrong, n_simulations=60).p_value < 0.05


def test_simulated_checks_warn_of_a_panel_that_keeps_only_bounds(fit, frame):
    assert not mb.checks.prevalence(fit, n_simulations=2).notes
    state = frame.groupby("id")["state"]
    bounds = frame[(frame["state"] != state.shift(1)) | (frame["state"] != state.shift(-1))]
    thinned = mb.MarkovModel(panel_of(bounds), **GOMPERTZ).fit()
    with pytest.warns(mb.DataWarning, match="only the visits that bound"):
        assert mb.checks.transitions(thinned, n_simulations=2).p_value is None
    with pytest.warns(mb.DataWarning, match="only the visits that bound"):
        check = mb.checks.prevalence(thinned, n_simulations=2)
    assert "only the visits" in repr(check)
    assert all("not valid" in ax.texts[0].get_text() for ax in check.plot())
    with pytest.warns(mb.DataWarning, match="only the visits that bound"):
        mb.checks.posterior_predictive(thinned, n_draws=2)


@pytest.mark.slow
def test_the_p_value_is_uniform_under_the_true_model():
    values = [
        mb.checks.transitions(
            mb.MarkovModel(panel_of(study(400, TRUTH, seed)), **GOMPERTZ).fit(),
            n_simulations=99,
            random_seed=seed,
        ).p_value
        for seed in range(200)
    ]
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert 0.02 <= np.mean(np.array(values) <= 0.05) <= 0.085


def test_deaths_of_unknown_cause_are_simulated_too():
    rng = np.random.default_rng(0)
    times = np.minimum(rng.exponential(10, 1500), 6)
    causes = np.where(
        rng.random(1500) < 0.2, "either", rng.choice(["dead", "other"], 1500, p=[0.9, 0.1])
    )
    rows = [
        r
        for i, t in enumerate(times)
        for r in [(i, 0, "well"), (i, t, causes[i] if t < 6 else "well")]
    ]
    panel = small(
        rows,
        states=["well", "dead", "other"],
        exact=["dead", "other"],
        censored={"either": ["dead", "other"]},
    )
    fit = mb.MarkovModel(panel, {"well->dead, well->other": "1"}).fit()
    assert mb.checks.transitions(fit, n_simulations=50).p_value > 0.05
    row = mb.checks.prevalence(fit, [5], n_simulations=50).table.loc["other"].iloc[0]
    assert row["lower"] < row["observed"] < row["upper"]


def test_kaplan_meier_warns_of_undated_deaths(frame):
    with pytest.warns(mb.DataWarning, match="Undated deaths"):
        mb.checks.survival(mb.MarkovModel(panel_of(frame, exact=[]), CONSTANT).fit())


def test_influence_against_leaving_a_subject_out(fit, frame):
    top = mb.checks.influence(fit).table.iloc[:1]
    without = mb.MarkovModel(panel_of(frame[frame["id"] != top.index[0]]), **GOMPERTZ).fit()
    move, name = without.params - fit.params, top["parameter"].iloc[0]
    assert top["shift"].iloc[0] == pytest.approx(move[name] / fit.se[name], rel=0.15)
    assert top["distance"].iloc[0] == pytest.approx(move @ np.linalg.solve(fit.cov, move), rel=0.25)


def test_the_cost_of_the_visits_grid(panel, fit, constant_fit):
    coarse = mb.MarkovModel(panel, **GOMPERTZ, grid="visits").fit()
    check = mb.checks.grid(coarse)
    np.testing.assert_allclose(check.table["finer"], fit.params, atol=1e-4)
    assert check.facts["Change in −2 log L"] == pytest.approx(
        2 * (coarse.loglik - fit.loglik), abs=1e-4
    )
    assert 0 < mb.checks.grid(fit).table["shift"].abs().max() < 0.03
    assert (mb.checks.grid(constant_fit).table["shift"] == 0).all()


def test_loglik_of_new_subjects(frame):
    hazards = {ALL: "1", "well->ill": "pspline(age) + region + center(score)"}
    fit = mb.MarkovModel(panel_of(frame), hazards).fit(smoothing=10)
    own = mb.checks.loglik(fit).table
    assert own["loglik"].sum() == pytest.approx(fit.loglik)
    some = frame.query("region == 'west' and id < 200")
    new = mb.checks.loglik(fit, panel_of(some, states=None)).table
    pd.testing.assert_frame_equal(new, own.loc[new.index], atol=1e-8)
    with pytest.raises(mb.MsmBayesError, match="never took the value 'east'"):
        mb.checks.loglik(fit, panel_of(some.assign(region="east")))
    with pytest.raises(mb.DataError, match="same unit"):
        mb.checks.loglik(fit, panel_of(some.assign(age=365 * some["age"])))
    with pytest.raises(mb.DataError, match="declared as the fitted one"):
        mb.checks.loglik(fit, panel_of(some, exact=[]))


@pytest.mark.parametrize("group", ["prior", "posterior"])
def test_arviz_plots_predictive_checks(fit, group):
    if group == "prior":
        idata = mb.checks.prior_predictive(
            fit.model, {"well->ill: x": (3, 0.01)}, n_draws=40, random_seed=0
        )
        assert idata["prior"]["params"].sel(parameter="well->ill: x").mean() == pytest.approx(
            3, abs=0.01
        )
    else:
        idata = mb.checks.posterior_predictive(fit, n_draws=40, random_seed=0)
        simulated = idata["posterior_predictive"]["follow_up"].mean("subject")
        assert simulated.min() < idata["observed_data"]["follow_up"].mean() < simulated.max()
    if hasattr(az, "plot_ppc_dist"):
        assert az.plot_ppc_dist(
            idata, var_names="follow_up", group=f"{group}_predictive", num_samples=10
        )
    else:
        assert az.plot_ppc(idata, var_names="follow_up", group=group, num_pp_samples=10)


def test_compare_tests_only_nested_models(panel, fit, constant_fit):
    def fitted(formula, **options):
        return mb.MarkovModel(panel, {ALL: "1", "well->ill": formula}).fit(**options)

    fits = {
        "constant": constant_fit,
        "true": fit,
        "free": mb.MarkovModel(
            panel, {ALL: "1", "well->ill": "age + x", "well->dead, ill->dead": "age"}
        ).fit(),
        "weibull": fitted("weibull(age)"),
        "offset": fitted("score + region", fixed={"well->ill: score": 0.3}),
        "spline": fitted("pspline(age)", smoothing=1),
    }
    table = mb.compare(fits)
    assert table["against"].dropna().to_dict() == {
        "true": "constant",
        "free": "true",
        "weibull": "constant",
    }
    ratio = 2 * (fits["free"].loglik - fit.loglik)
    assert table.loc["free", ["lr", "df", "p_value"]].tolist() == pytest.approx(
        [ratio, 1, stats.chi2.sf(ratio, 1)]
    )
    assert table.loc["spline", "penalised_aic"] == fits["spline"].penalised_aic
    assert table["delta_aic"].min() == 0


def test_compare_refuses_different_rows_and_likelihoods(frame, panel, fit, constant_fit):
    visits = mb.MarkovModel(panel, **GOMPERTZ, grid="visits").fit()
    assert len(mb.compare({"a": constant_fit, "b": visits})) == 2
    with pytest.raises(mb.ModelError, match="different grids"):
        mb.compare({"a": fit, "b": visits})
    for other in panel_of(frame, exact=[]), panel_of(frame.assign(age=12 * frame["age"])):
        with pytest.raises(mb.ModelError, match="unit of time or exact="):
            mb.compare({"a": fit, "b": mb.MarkovModel(other, CONSTANT).fit()})
    with pytest.warns(mb.DataWarning):
        fewer = mb.MarkovModel(
            panel_of(frame.assign(x=frame["x"].mask(frame["id"] == 105))), **GOMPERTZ
        ).fit()
    with pytest.raises(mb.ModelError, match="different rows"):
        mb.compare({"a": fit, "b": fewer})
