"""Weights, clusters and strata."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import ALL, CONSTANT, GOMPERTZ, panel_of, small

import msmbayes as mb


@pytest.fixture
def weighted(frame):
    return frame.assign(w=frame["id"] % 3, psu=frame["id"] // 10, stratum=frame["id"] // 200)


def copies(frame, column):
    """Repeat each subject as often as the column says."""
    return pd.concat(
        [
            frame[frame[column] > i].assign(original=frame["id"], id=frame["id"] + 1000 * i)
            for i in range(frame[column].max())
        ],
        ignore_index=True,
    ).dropna()


def test_the_scale_of_the_weights_changes_nothing(weighted):
    hazards = {ALL: "1", "well->ill": "pspline(age) + x"}
    a, b = (
        mb.MarkovModel(panel_of(weighted.assign(w=weighted["w"] * s), weights="w"), hazards).fit()
        for s in (1, 1e4)
    )
    assert a.covariance == "sandwich"
    np.testing.assert_allclose(
        [*a.params, *a.se, *a.smoothing, a.aic],
        [*b.params, *b.se, *b.smoothing, b.aic],
        rtol=1e-3,
        atol=1e-6,
    )


def test_zero_weights_are_absent_subjects(weighted):
    a, b = (
        mb.MarkovModel(panel_of(f, weights="w"), CONSTANT).fit()
        for f in (weighted, weighted[weighted["w"] > 0])
    )
    np.testing.assert_allclose(
        [*a.params, *a.se, a.loglik, a.aic], [*b.params, *b.se, b.loglik, b.aic], rtol=1e-6
    )


@pytest.mark.parametrize("errors", [None, {"well->ill": 0.05}])
def test_whole_weights_are_clustered_copies(weighted, errors):
    weighted = weighted[weighted["w"] > 0]
    a = mb.MarkovModel(
        panel_of(weighted, weights="w", cluster="id"), **GOMPERTZ, misclassification=errors
    ).fit()
    b = mb.MarkovModel(
        panel_of(copies(weighted, "w"), cluster="original"), **GOMPERTZ, misclassification=errors
    ).fit()
    np.testing.assert_allclose([*a.params, *a.se], [*b.params, *b.se], rtol=1e-3)
    first, second = (f.start_distribution("age") for f in (a, b))
    np.testing.assert_allclose([*first.params, *first.se], [*second.params, *second.se], rtol=1e-3)
    columns = ["model", "kaplan_meier", "lower", "upper"]
    first, second = (mb.checks.survival(f, [2, 7]).table[columns] for f in (a, b))
    pd.testing.assert_frame_equal(first, second, rtol=1e-3)
    first, second = (
        mb.checks.prevalence(f, [2, 7], n_simulations=2).table["observed"] for f in (a, b)
    )
    pd.testing.assert_series_equal(first, second)


def test_the_sandwich_of_a_rate_by_hand():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "t": np.minimum(rng.exponential(5, 120), 6),
            "w": rng.uniform(1, 9, 120),
            "psu": np.arange(120) // 5 % 4,
            "h": np.arange(120) // 40,
        }
    )
    rows = [
        r
        for i, t in enumerate(people["t"])
        for r in [(i, 0, "well"), (i, t, "dead" if t < 6 else "well")]
    ]
    frame = small(rows).to_frame().join(people, on="id")
    panel = panel_of(frame, weights="w", cluster="psu", strata="h")
    with pytest.warns(mb.FitWarning, match="9 degrees of freedom"):
        fit = mb.MarkovModel(panel, {"well->dead": "1"}).fit()
    w, died = people["w"] / people["w"].mean(), people["t"] < 6
    rate = (w * died).sum() / (w * people["t"]).sum()
    totals = (w * (died - rate * people["t"])).groupby([people["h"], people["psu"]]).sum()
    variance = (4 * totals.groupby("h").var()).sum()
    assert fit.params.iloc[0] == pytest.approx(np.log(rate), abs=1e-6)
    shares = (w * (died - rate * people["t"]) ** 2).groupby([people["h"], people["psu"]]).sum()
    kept = 1 - (4 * (shares / shares.sum()).groupby("h").var()).sum()
    assert fit.se.iloc[0] == pytest.approx(np.sqrt(variance / kept) / (w * died).sum(), rel=1e-4)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * variance / (w * died).sum(), abs=1e-4)
    assert fit.bootstrap(1500).se.iloc[0] == pytest.approx(fit.se.iloc[0], rel=0.08)


def test_kaplan_meier_under_a_trivial_design_is_greenwoods(frame, fit):
    other = mb.MarkovModel(panel_of(frame.assign(w=3), weights="w"), **GOMPERTZ).fit()
    pd.testing.assert_frame_equal(
        mb.checks.survival(other, [2, 7]).table, mb.checks.survival(fit, [2, 7]).table, rtol=1e-5
    )


def test_a_weight_for_each_interval(frame):
    frame["w"] = np.where(frame["id"].duplicated(), 0.0, 1.0)
    a = mb.MarkovModel(panel_of(frame, weights="w"), CONSTANT).fit()
    b = mb.MarkovModel(panel_of(frame.groupby("id").head(2)), CONSTANT).fit(covariance="sandwich")
    np.testing.assert_allclose([*a.params, *a.se], [*b.params, *b.se], rtol=1e-4)
    with pytest.raises(mb.DataError, match="give each subject one weight"):
        mb.MarkovModel(panel_of(frame, weights="w"), CONSTANT, misclassification="well->ill")


def test_population_averages_use_the_weights(weighted):
    fit, people = (
        mb.MarkovModel(panel_of(weighted, weights="w"), **GOMPERTZ).fit(),
        weighted.drop_duplicates("id")[:9],
    )
    each = fit.survival(70, 80, covariates=people, n_draws=0).point
    found = fit.survival(70, 80, covariates=people, average=True, n_draws=0).point
    np.testing.assert_allclose(found, np.average(each, axis=0, weights=people["w"]))
    with pytest.raises(mb.PredictionError, match="no column 'w'"):
        fit.survival(70, 80, covariates=people[["x"]], average=True)


def test_what_ignores_the_design_is_refused_or_flagged(weighted, fit):
    panel = panel_of(weighted, weights="w", cluster="psu", strata="stratum")
    fits = {
        "constant": mb.MarkovModel(panel, CONSTANT).fit(),
        "true": mb.MarkovModel(panel, **GOMPERTZ).fit(),
    }
    assert mb.compare(fits)["p_value"].isna().all()
    assert mb.checks.transitions(fits["true"], n_simulations=5).p_value is None
    with pytest.raises(mb.ModelError, match="different survey designs"):
        mb.compare({"a": fit, "b": fits["true"]})
    with pytest.warns(mb.FitWarning, match="ignores the survey design"):
        fits["true"].model.fit(covariance="observed")
    with pytest.warns(mb.FitWarning) as caught:
        post = fits["constant"].model.fit(
            "nuts", draws=150, tune=100, chains=2, cores=1, random_seed=0, progressbar=False
        )
    assert any("pseudo-posterior" in str(w.message) for w in caught)
    assert ((post.params - fits["constant"].params).abs() < 0.5 * post.se).all()
    with pytest.raises(mb.ModelError, match="LOO .* not allow for a survey design"):
        mb.compare({"a": post})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": lambda f: f["w"].mask(f.index == 0, -1)}, "zero or more, but rows 0"),
        ({"w": lambda f: f["w"].mask(f.index == 0)}, "zero or more, but rows 0"),
        ({"w": 0}, "all are zero"),
        ({"psu": lambda f: f["psu"].mask(f.index == 0)}, "'psu' is missing in rows 0"),
        ({"psu": lambda f: f["psu"].mask(f.index == 1, 77)}, "'psu' changes within subject 100"),
        (
            {"stratum": lambda f: f["stratum"].mask(f["psu"] == 10, 9)},
            "one cluster in the strata 9",
        ),
    ],
)
def test_bad_designs(weighted, change, message):
    with pytest.raises(mb.DataError, match=message):
        mb.MarkovModel(
            panel_of(weighted.assign(**change), weights="w", cluster="psu", strata="stratum"),
            CONSTANT,
        )


def test_the_test_of_duration_uses_the_designs_degrees_of_freedom():
    frame = mb.datasets.stroke_like(360).to_frame()
    frame = frame.assign(site=frame["id"] % 12)
    declared = mb.datasets.stroke_like(50)
    roles = {"time": declared.time, "exact": declared.exact, "censored": declared.censored}
    panel = mb.Panel(frame, subject="id", state="state", cluster="site", **roles)
    fit = mb.SemiMarkovModel(panel, {"1->2, 1->3": "1", "2->3": "duration"}, healthy_at=40).fit()
    ratio = fit.params["2->3: duration"] / fit.se["2->3: duration"]
    assert mb.checks.markov_assumption(fit).p_value == pytest.approx(2 * stats.t.sf(abs(ratio), 11))
