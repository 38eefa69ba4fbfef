"""A known hazard beside the modelled one."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import generator
from scipy.integrate import quad
from scipy.linalg import expm
from terms import shaped
from terms.shaped import EDGES, panel_of

import msmbayes as mb

ROWS = pd.MultiIndex.from_product([range(50, 111), ["f", "m"]], names=["age", "sex"]).to_frame(
    False
)
ROWS["mx"] = np.exp(-10.5 + 0.09 * ROWS["age"] + 0.4 * (ROWS["sex"] == "m"))
TABLE = mb.LifeTable(ROWS, rate="mx", age="age", by="sex")
BACKGROUND = {"1->3, 2->3": TABLE}
FRAME = shaped.histories(lambda t, x: np.broadcast_to([0.2, 0.1, 0.3], (len(t), 3)), 40, seed=1)
FRAME["sex"] = np.where(FRAME["x"] == 1, "m", "f")
VISITS = shaped.at_visits(FRAME, 1.5)
CONSTANT, LOGS = {"1->2, 1->3, 2->3": "1"}, np.array([-1.5, -3.0, -1.2])
MAN = {"covariates": {"age": 70.5, "sex": "m"}}


def known(age, sex):
    return np.exp(-10.5 + 0.09 * np.minimum(np.floor(age), 110) + 0.4 * (sex == "m"))


def chances(age, sex, length, logs=LOGS):
    """A product of exponentials, one for each year of age."""
    cuts, total = np.unique([age, *np.arange(np.ceil(age), age + length), age + length]), np.eye(3)
    for low, high in itertools.pairwise(cuts):
        rates = np.exp(logs) + np.array([0, 1, 1]) * known(low, sex)
        total = total @ expm(generator(EDGES, rates, 3) * (high - low))
    return total


@pytest.mark.parametrize("kernel", ["auto", "eigen"])
def test_visits_have_the_likelihood_of_the_summed_hazards(kernel):
    model = mb.MarkovModel(panel_of(VISITS, [3]), CONSTANT, background=BACKGROUND, kernel=kernel)
    wanted = 0.0
    for a, b in shaped.stays(VISITS):
        row = chances(a.age, a.sex, b.t - a.t)[a.state - 1]
        dying = row[:2] @ (np.exp(LOGS[1:]) + known(b.age, a.sex))
        wanted += np.log(dying if b.state == 3 else row[b.state - 1])
    assert model.loglik(LOGS) == pytest.approx(wanted, abs=1e-9)
    shaped.require_right_gradient(model._study.problem.likelihood, LOGS)


def test_histories_have_it_too_with_its_curvature():
    hazards = {"1->2, 1->3": "1", "2->3": "duration + x"}
    model = mb.SemiMarkovModel(panel_of(FRAME), hazards, background=BACKGROUND)

    def rates(a, t):
        excess = np.exp(LOGS + np.array([0, 0, 0.2 * (t - a.t) - 0.3 * a.x]))
        return excess + np.array([0, 1, 1]) * known(a.age + t - a.t, a.sex)

    wanted = shaped.history_loglik(FRAME, rates, lambda a: np.arange(60, 90) - a.age + a.t)
    assert model.loglik([*LOGS, 0.2, -0.3]) == pytest.approx(wanted, abs=1e-6)
    likelihood, at = model._study.problem.likelihood, np.array([*LOGS, 0.2, -0.3])
    shaped.require_right_gradient(likelihood, at)
    up, down = (likelihood.gradients(at + h * np.eye(5)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(likelihood.curvature(at), (down - up) / 2e-5, atol=1e-6)


def test_every_prediction_holds_it(tmp_path):
    model = mb.MarkovModel(panel_of(VISITS, [3]), CONSTANT, background=BACKGROUND)
    fit = model.fit()
    logs = fit.params.to_numpy()
    assert len(logs) == 3
    assert "Excess over a life table" in repr(fit)
    np.testing.assert_allclose(
        fit.transition_probabilities(0, 9, **MAN).point, chances(70.5, "m", 9, logs)
    )
    wanted = np.exp(logs) + np.outer(known(np.array([70.5, 130.5]), "m"), [0, 1, 1])
    np.testing.assert_allclose(fit.hazard([0, 60], **MAN).point.transpose("time", ...), wanted)
    years = fit.life_expectancy(0, until=4, n_draws=0, **MAN).point[0, 1]
    ill = lambda t: chances(70.5, "m", t, logs)[0, 1]  # noqa: E731
    assert years == pytest.approx(quad(ill, 0, 4, points=np.arange(0.5, 4))[0])
    shaped.require_saved_whole(fit, tmp_path, **MAN)
    with pytest.raises(mb.PredictionError, match="background"):
        fit.hazard(0, covariates={"age": 45, "sex": "m"})


def test_the_cohorts_agree_with_the_markov_model():
    hazards, panel = {"1->2, 1->3": "1", "2->3": "duration"}, panel_of(VISITS, [3])
    semi = mb.SemiMarkovModel(panel, hazards, background=BACKGROUND)
    markov = mb.MarkovModel(panel, CONSTANT, background=BACKGROUND)
    assert semi.loglik([*LOGS, 0]) == pytest.approx(markov.loglik(LOGS), abs=1e-4)
    shaped.require_right_gradient(semi._study.problem.likelihood, np.array([*LOGS, 0.2]))
    fits = semi.fit(fixed={"2->3: duration": 0}), markov.fit()
    for call in "transition_probabilities", "expected_visits":
        a = getattr(fits[0], call)(0, 6, duration=0, n_draws=0, **MAN).point
        np.testing.assert_allclose(
            a, getattr(fits[1], call)(0, 6, n_draws=0, **MAN).point, atol=3e-4
        )


def test_simulated_people_die_of_it():
    first = pd.DataFrame({"id": range(4000), "t": 0.0, "state": 1, "age": 80.0, "sex": "m"})
    frame = pd.concat(
        [first, first.assign(t=10.0, age=90.0, state=np.minimum(1 + first["id"] % 8, 3))]
    )
    model = mb.MarkovModel(panel_of(frame, [3]), CONSTANT, background=BACKGROUND)
    logs = np.array([-1.5, -9, -9])
    last = model.simulate(logs, visits=[10], random_seed=1).to_frame().groupby("id").last()
    shares = last["state"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, chances(80, "m", 10, logs)[0], atol=0.025)


def test_life_expectancy_stays_finite_under_an_excess_that_fades():
    hazards = {"1->2": "1", "1->3, 2->3": "t"}
    fixed = {"1->3: t": -1.0, "2->3: t": -1.0}
    fit = mb.MarkovModel(panel_of(FRAME), hazards, background=BACKGROUND).fit(fixed=fixed)
    assert (fit.life_expectancy(0, **MAN).total().draws < 15).all()


def test_calendar_years_and_probabilities_in_written_bands():
    rows = pd.MultiIndex.from_product(
        [["60-69", "70-79", "80+"], [2000, 2005]], names=["age", "year"]
    )
    rows = rows.to_frame(False).assign(qx=[0.2, 0.1, 0.4, 0.3, 0.7, 0.6]).iloc[::-1]
    table = mb.LifeTable(rows, probability="qx", by="year")
    panel = panel_of(FRAME.assign(year=2001 + FRAME["t"]))
    fit = mb.MarkovModel(panel, CONSTANT, background={"2->3": table}).fit()
    found = fit.hazard([0, 2, 4], covariates={"age": 69, "year": 2002}).sel(transition="2->3").point
    excess = np.exp(fit.params["2->3: Intercept"])
    np.testing.assert_allclose(found - excess, -np.log([0.8, 0.6, 0.7]) / 10)


def test_fits_with_and_without_it_do_not_nest():
    panel = panel_of(FRAME)
    plain = mb.MarkovModel(panel, CONSTANT).fit()
    small, large = (
        mb.MarkovModel(panel, CONSTANT | {"1->2": term}, background=BACKGROUND).fit()
        for term in "1x"
    )
    table = mb.compare({"plain": plain, "small": small, "large": large})
    assert table["against"].dropna().to_dict() == {"large": "small"}


@pytest.mark.parametrize("factor", [1000, 1 / 365.25])
def test_rates_in_another_unit_warn(factor):
    table = mb.LifeTable(ROWS.assign(mx=ROWS["mx"] * factor), "mx", by="sex")
    with pytest.warns(mb.DataWarning, match="per person and per unit"):
        mb.MarkovModel(panel_of(FRAME), CONSTANT, background={"1->3, 2->3": table})


def test_a_table_that_ends_early_warns():
    table = mb.LifeTable(ROWS[ROWS["age"] < 75], "mx", by="sex")
    with pytest.warns(mb.DataWarning, match="last rates serve"):
        mb.MarkovModel(panel_of(FRAME), CONSTANT, background={"1->3, 2->3": table})


@pytest.mark.parametrize(
    ("rows", "by", "message"),
    [
        (ROWS, None, "repeats a band"),
        (ROWS.assign(mx=-1.0), "sex", "is negative"),
        (ROWS.assign(mx=ROWS["mx"].shift()), "sex", "rows 0, the life table has a gap"),
        (ROWS.iloc[1:], "sex", "no rate where"),
        (ROWS[ROWS["age"] > 69], "sex", "Extend the table"),
        (ROWS.replace({"m": "male"}), "sex", "no rates where 'sex' is 'm'"),
        (ROWS.rename(columns={"sex": "gender"}), "gender", "which the panel lacks"),
    ],
)
def test_refusals(rows, by, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.MarkovModel(
            panel_of(FRAME), CONSTANT, background={"1->3": mb.LifeTable(rows, "mx", by=by)}
        )


def test_the_age_must_advance_and_the_transition_exist():
    with pytest.raises(mb.ModelError, match="twice, or hazards does not have it"):
        mb.MarkovModel(panel_of(FRAME), CONSTANT, background={"2->1": TABLE})
    table = mb.LifeTable(ROWS.rename(columns={"age": "x"}), "mx", "x", "sex")
    with pytest.raises(mb.ModelError, match="clocks="):
        mb.MarkovModel(panel_of(FRAME), CONSTANT, background={"1->3": table})


def test_no_excess_is_named_with_its_remedy():
    table = mb.LifeTable(pd.DataFrame({"age": [0], "mx": [0.2]}), "mx")
    model = mb.MarkovModel(panel_of(FRAME), CONSTANT, background={"1->3": table})
    with pytest.warns(mb.FitWarning) as caught:
        model.fit()
    assert "fixed={'1->3: Intercept': -30}" in " ".join(str(w.message) for w in caught)
    assert not model.fit(fixed={"1->3: Intercept": -30}).warnings
