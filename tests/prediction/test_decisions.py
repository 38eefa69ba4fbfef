"""Comparing strategies, and a model with no data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import msmbayes as mb

U = mb.Uncertain


def known(mean, noise=(-1.0, 1.0)):
    return mb.Estimate(xr.DataArray(float(mean)), xr.DataArray(mean + np.array(noise), dims="draw"))


def test_the_frontier_leaves_out_both_kinds_of_dominance():
    means = {"e": (900, 5), "a": (0, 0), "b": (300, 1), "c": (400, 4), "d": (500, 3), "f": (0, -1)}
    table = mb.CostEffectiveness(
        *({n: known(v[j]) for n, v in means.items()} for j in (0, 1))
    ).icer()
    assert table["status"].to_dict() == {
        "a": "frontier",
        "f": "dominated",
        "b": "extendedly dominated",
        "c": "frontier",
        "d": "dominated",
        "e": "frontier",
    }
    assert table["icer"].dropna().to_dict() == {"c": 100, "e": 500}
    assert table["against"].dropna().to_dict() == {"c": "a", "e": "c"}


@pytest.fixture(scope="module")
def study():
    """Life lasts ten years on average, so the extra net benefit is normal."""
    model, care = mb.AssumedModel({"alive->dead": 0.1}), U.gamma(5000, 2000)
    amounts = [
        {"usual": care, "$drug$": care + U.normal(1000, 150)},
        {"usual": 0.7, "$drug$": U.normal(0.75, 0.02)},
    ]
    return mb.CostEffectiveness(
        *(
            {n: model.value(0, per_time=a, n_draws=20_000) for n, a in own.items()}
            for own in amounts
        )
    )


def test_acceptability_and_information_have_their_normal_forms(study):
    worth = np.array([10_000, 20_000, 35_000])
    mean, sd = 0.5 * worth - 10_000, np.hypot(0.2 * worth, 1500)
    np.testing.assert_allclose(
        study.acceptability(worth)["$drug$"], stats.norm.cdf(mean / sd), atol=0.01
    )
    z, information = np.abs(mean) / sd, study.evpi(worth)
    expected = sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    assert (np.abs(information["evpi"] - expected) < 3 * information["mcse"]).all()
    assert information["best"].iloc[[0, 2]].tolist() == ["usual", "$drug$"]
    gain = study.net_benefit(worth, incremental=True).sel(strategy="$drug$")
    np.testing.assert_allclose([gain.point, gain.se], [mean, sd], rtol=0.01, atol=0.1)
    assert study.icer()["icer"].iloc[1] == pytest.approx(20_000, rel=1e-3)
    row = study.to_table(20_000, digits=(0, 2)).loc["$drug$"]
    assert row["extra effect against usual"] == "0.50 (0.11, 0.89)"
    assert row["probability of being the best"] == "0.50"


def test_draws_and_plots(study):
    draws = study.to_draws().set_index(["strategy", "draw"])
    extra = draws.loc["$drug$"] - draws.loc["usual"]
    np.testing.assert_allclose(extra, study.increments().draws[..., 0])
    plane = study.plot(thresholds=20_000)
    np.testing.assert_allclose(plane.collections[0].get_offsets(), extra[["effect", "cost"]][::10])
    assert plane.get_legend().get_texts()[0].get_text() == r"\$drug\$"
    curves = study.plot(kind="acceptability", thresholds=[0, 20_000])
    np.testing.assert_array_equal(
        curves.lines[0].get_ydata(), study.acceptability([0, 20_000])["usual"]
    )
    line = study.plot(kind="evpi").lines[0]
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(20_000, rel=0.02)


def test_strategies_must_be_paired_and_single(constant_fit):
    def years(**options):
        return constant_fit.value(70, 80, per_time=1, **{"n_draws": 20} | options)

    well = {"start_states": {"well": 1}}
    paired = {"a": years(**well), "b": years(**well)}
    for other, message in [
        ({"a": years(**well, random_seed=1), "b": years(**well, random_seed=1)}, "not paired"),
        ({"a": years(), "b": years()}, "go by 'from_state'"),
        ({"a": years(**well), "c": years(**well)}, "the same two or more"),
    ]:
        with pytest.raises(mb.PredictionError, match=message):
            mb.CostEffectiveness(paired, other)
    assert mb.CostEffectiveness(paired, paired).acceptability(5).iloc[0].tolist() == [0.5, 0.5]


@pytest.fixture(scope="module")
def published():
    return mb.AssumedModel(
        {
            "well->ill": U.lognormal(0.05, 0.04, 0.0625),
            "well->dead": mb.Varying({50: 0.01, 70: 0.04}, by="time"),
            "ill->dead": 0.2,
        },
        ratios={"well->ill": {"age": 1.06, "body mass": 1.1, "sex": {"m": 1.5, "f": 1}}},
        time="age",
        at={"age": 65, "body mass": 25},
    )


def test_an_assumed_model_has_the_hazards_that_it_was_given(published):
    hazards = published.hazard([60, 75], covariates={"body mass": 27, "sex": "m"})
    onset = 0.05 * 1.06 ** np.array([-5, 10]) * 1.1**2 * 1.5
    np.testing.assert_allclose(hazards.point, [onset, [0.01, 0.04], [0.2, 0.2]], rtol=1e-9)
    np.testing.assert_allclose(hazards.interval()[1][0], 1.25 * onset, rtol=0.003)
    assert not hazards.notes
    assert "well->ill: sex m" in repr(published)
    with pytest.raises(mb.PredictionError, match="given from age 50"):
        published.survival(45, 60, covariates={"body mass": 27, "sex": "m"})
    with pytest.raises(mb.PredictionError, match="no data"):
        published.survival(65, 70, start_states="sex")


@pytest.mark.parametrize("visits", [None, [2, 4, 6, 8]])
def test_a_fit_to_its_simulated_study_recovers_it(published, visits):
    rng, count = np.random.default_rng(0), 3000
    people = pd.DataFrame(
        {"entry": rng.uniform(60, 75, count), "sex": rng.choice(["f", "m"], count)}
    )
    options = {"covariates": {"body mass": 25}, "scale": {"ill->dead": 2}, "random_seed": 1}
    panel = published.simulate(people, "entry", 10, visits=visits, **options)
    hazards = {
        "well->ill": "age + sex",
        "well->dead": "piecewise(age, cuts=[70])",
        "ill->dead": "1",
    }
    fit = mb.MarkovModel(panel, hazards).fit()
    truth = np.log([0.075 / 1.06**65, 1.06, 1 / 1.5, 0.01, 4, 0.4])
    assert (np.abs(fit.params - truth) < 3 * fit.se).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rates": {"a->b": -2.3}}, "not its logarithm"),
        ({"rates": {"a->b": 0.1, "a->b, a->c": 0.2}}, "twice"),
        ({"ratios": {"a->b": 0.7}}, "use scale="),
        ({"ratios": {"a->b": {"time": 1.1}}}, "at={'time': 65}"),
        ({"ratios": {"a->b": {"sex": {"m": 1.1}}}}, "1 for the reference"),
        ({"ratios": {"a->c": {"x": 1.1}}}, "not a transition"),
        ({"at": {"agee": 65}}, "at names 'agee'"),
        ({"shapes": {"a->b": 0}}, "above zero"),
    ],
)
def test_bad_inputs(keywords, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.AssumedModel(**{"rates": {"a->b": 0.1}} | keywords)
