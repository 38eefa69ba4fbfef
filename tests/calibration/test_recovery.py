"""Simulation studies tally correctly, hide no failure, and rest on the right truths."""

from concurrent.futures import ThreadPoolExecutor

import designs
import numpy as np
import pandas as pd
import pytest
import ranks
import run
import unseen
from studies import CONSTANT, GOMPERTZ, TRUTH, gompertz, panel_of, study
from test_executors import Recording

import msmbayes as mb
from msmbayes.checks.study import Outcome, Recovery
from msmbayes.models.base import model_of


@pytest.fixture(scope="module")
def model():
    return mb.MarkovModel(panel_of(study(300, TRUTH, seed=2)), **GOMPERTZ)


def years(fit):
    return {"years": fit.life_expectancy(65, covariates={"x": 0}, n_draws=50).total()}


def test_the_table_by_hand():
    def outcome(*row):
        return Outcome(pd.DataFrame([row], ["a"], ["estimate", "se", "lower", "upper"]), None, [])

    outcomes = [
        outcome(1.0, 1.0, 0.0, 2.5),
        outcome(5.0, 7.0, 3.0, 7.0),
        Outcome(None, "It broke.", ["A warning."]),
        outcome(3.0, np.inf, np.nan, np.nan),
    ]
    found = Recovery(outcomes, pd.Series({"a": 2.0}), 0.95)
    expected = [2, 1, 2 / np.sqrt(3), 2, 5, 0.5, np.sqrt(0.25 / 2), 1]
    np.testing.assert_allclose(found.table.loc["a"], expected)
    assert found.problems.loc[2].values.tolist() == [
        ["failure", "It broke."],
        ["warning", "A warning."],
    ]
    assert "1 of 4 fits failed" in found.notes[0] and "no interval for 'a'" in found.notes[1]


def test_the_truth_is_recovered(model):
    found = mb.checks.recovery(model, TRUTH, 40, quantities=years, level=0.5)
    table, exact = found.table, designs.DESIGNS["gompertz"].truth()
    assert table.loc["years [well]", "truth"] == pytest.approx(exact["total years [well]"], 1e-5)
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    assert 0.35 < table["coverage"].mean() < 0.65
    assert len(found.plot().get_yticks()) == len(table) == len(TRUTH) + 2


def test_executors_give_the_same_study(model):
    with ThreadPoolExecutor(3) as pool:
        serial, *others = (
            mb.checks.recovery(model, TRUTH, 4, quantities=lambda fit: years(fit), executor=where)
            for where in (None, pool, Recording())
        )
    for other in others:
        pd.testing.assert_frame_equal(other.estimates, serial.estimates, check_exact=True)


def test_failures_are_counted(model):
    limits = iter([500, 1, 0, 500])
    with pytest.warns(mb.FitWarning, match="2 of 4 fits failed") as caught:
        found = mb.checks.recovery(
            model, TRUTH, 4, refit=lambda model: model.fit(max_iterations=next(limits))
        )
    assert len(caught) == 1 and found.facts["Failed fits"] == 2
    assert found.problems.query("kind == 'failure'").index.tolist() == [1, 2]
    assert found.estimates.index.unique("dataset").tolist() == [0, 3]


@pytest.mark.parametrize(("grid", "visits"), [("auto", None), (2.0, [3, 6, 25])])
def test_a_model_of_other_data_fits_as_a_new_one_would(model, grid, visits):
    panel = model.simulate(TRUTH, visits=visits, random_seed=1)  # 25 is beyond the imposed grid
    moved = model_of(
        mb.MarkovModel(model.panel, **GOMPERTZ, grid=grid)._study.repeated(panel)
    ).fit()
    fresh = mb.MarkovModel(panel, **GOMPERTZ, grid=grid).fit()
    np.testing.assert_allclose(moved.params, fresh.params, atol=1e-4)
    np.testing.assert_allclose(moved.se, fresh.se, rtol=1e-3)


def test_coefficients_that_change_their_meaning_are_left_out(model):
    hazards = CONSTANT | {"well->ill": "pspline(age, k=5) + x"}
    fit = mb.MarkovModel(model.panel, hazards).fit(smoothing=10)
    own, rebuilt = (
        mb.checks.recovery(fit.model, fit.params, 2, refit=refit)
        for refit in (
            lambda model: model.fit(smoothing=10),
            lambda model: mb.MarkovModel(model.panel, hazards).fit(smoothing=10),
        )
    )
    assert own.table.index.tolist() == fit.model.parameter_names
    assert rebuilt.table.index.tolist() == ["well->ill: x"] and "Left out" in rebuilt.notes[-1]


def test_a_semi_markov_study():
    hazards = {"1->2, 1->3, 2->3": "1", "2->3": "duration"}
    fit = mb.SemiMarkovModel(
        mb.datasets.stroke_like(400, random_seed=1), hazards, healthy_at=40
    ).fit()
    table = mb.checks.recovery(fit.model, fit.params, 3).table
    assert (table["bias"].abs() < 3 * fit.se).all() and (table["empirical_se"] > 0).all()


def test_an_ordinal_study():
    moves = "1->2, 2->1, 2->3, 3->2, 3->4"
    panel = mb.datasets.retinopathy_like()
    fit = mb.OrdinalModel(panel, moves, step=1 / 12, common_slopes="hba1c").fit()
    found = mb.checks.recovery(fit.model, fit.params, 6, executor=Recording())
    assert found.facts["Failed fits"] == 0
    assert (found.table["bias"].abs() < 2 * fit.se).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_datasets": 1}, "at least 2"),
        ({"params": {}}, "no value for"),
        ({"level": 95}, "between 0 and 1"),
        ({"refit": "nuts"}, "must be a function"),
        ({"refit": lambda model: model}, "^refit must return a fit"),
        ({"refit": lambda model: model.fit(smooth=1)}, "Only 0 of 2.*no keyword 'smooth'"),
        ({"quantities": lambda fit: fit.params}, "must return an Estimate"),
        ({"quantities": lambda fit: fit.hazard([70, 70], covariates={"x": 0})}, "Two quantities"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.checks.recovery(model, **{"params": TRUTH, "n_datasets": 2} | options)


def test_the_calibration_command(capsys):
    run.main([*designs.DESIGNS, "--datasets", "2"])
    assert capsys.readouterr().out.count("2 data sets, 0 failed") == len(designs.DESIGNS)


def test_the_studies_of_unmeasured_differences(capsys):
    run.main(["frailty-ignored", "centres-weighted", "no-frailty", "--datasets", "2"])
    assert capsys.readouterr().out.count("2 data sets, 0 failed") == 3


def test_the_marginal_truth_of_people_who_are_alike_is_the_plain_one():
    found, _ = unseen.marginal_years(unseen.UNSEEN["frailty"].rates, np.zeros(1), np.ones(1))
    np.testing.assert_allclose(found, designs.life_expectancies(gompertz(TRUTH))[0], rtol=1e-4)


def test_the_prior_that_generates_means_what_the_model_does():
    params, _, rates = ranks.draw_truth(np.random.default_rng(0))
    fit, ages = ranks.template()[1].fit(fixed=params), np.array(ranks.AGES)
    found = fit.hazard(ages, covariates={"x": 1}).point.values
    np.testing.assert_allclose(found.T, rates(ages, 1)[:, [0, 1, 3]], rtol=1e-10)
