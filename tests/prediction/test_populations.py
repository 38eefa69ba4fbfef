"""Predictions for populations: starting states, means, columns of times, and their cost."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import generator, ode_matrix
from scipy.linalg import expm
from studies import EDGES, gompertz, panel_of

import msmbayes as mb
from msmbayes.models.markov import process as markov
from msmbayes.models.markov import solver

X, WELL = {"covariates": {"x": 1}}, {"start_states": {"well": 1}}
PEOPLE = pd.DataFrame({"x": [0, 1, 1], "from": [65, 70, 72], "to": [75, 90, 80]}, list("abc"))
FORWARD = "well->ill, well->dead, ill->dead"


@pytest.fixture(scope="module")
def incident(_frame):
    """Everyone enters well, and nobody recovers."""
    frame = _frame[_frame.groupby("id")["state"].transform("first") == "well"]
    been_ill = (frame["state"] == "ill").groupby(frame["id"]).cummax()
    return panel_of(
        frame.assign(state=frame["state"].mask(been_ill & (frame["state"] == "well"), "ill"))
    )


@pytest.fixture(scope="module")
def semi(incident):
    hazards = {"well->ill": "age + x", "well->dead": "age", "ill->dead": "duration + x"}
    return mb.SemiMarkovModel(incident, hazards, healthy_at=60).fit()


@pytest.fixture(scope="module", params=["markov", "semi", "ordinal", "bootstrap", "loaded"])
def any_fit(request, incident, semi, tmp_path_factory):
    if request.param == "semi":
        return semi
    if request.param == "ordinal":
        return mb.OrdinalModel(incident, FORWARD, step=1, common_slopes="x").fit()
    fit = mb.MarkovModel(incident, {FORWARD: "age + x"}).fit()
    if request.param == "loaded":
        fit.start_distribution("age")
        fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
        return mb.load(path)
    return fit.bootstrap(40) if request.param == "bootstrap" else fit


def test_first_rows_that_say_nothing_of_prevalence(any_fit):
    for given in "age", any_fit.start_distribution("age"):
        with pytest.warns(mb.PredictionWarning, match="Nobody is in 'ill'.*prevalence_from"):
            found = any_fit.survival(80, 85, start_states=given, n_draws=0, **X)
        assert "nothing of prevalence" in found.notes[-1]


def test_first_rows_are_the_population_at_the_start_of_a_trial(incident):
    frame = incident.to_frame()
    frame["age"] -= frame.groupby("id")["age"].transform("min")
    fit = mb.MarkovModel(panel_of(frame), {FORWARD: "x"}).fit()
    assert not fit.survival(0, 5, start_states="x", **X).notes
    with pytest.warns(mb.PredictionWarning, match="nothing of prevalence"):
        fit.survival(2, 5, start_states="x", **X)


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_the_models_own_prevalence_conditions_on_survival(any_fit, intervals):
    """Living from 80 to 88, given the prevalence at 80, is the ratio of two survivals from 60."""
    same = X | {"intervals": intervals, "n_draws": 40}
    shares = any_fit.state_occupancy(60.0, 80, **WELL, **same)
    found = any_fit.survival(80, 88, start_states=shares, **same)
    late, early = (any_fit.survival(60, end, **WELL, **same) for end in (88, 80))
    assert found.se > 0.005
    np.testing.assert_allclose(found.draws, (late / early).draws, atol=1e-4)


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_an_estimate_stands_for_its_regression(fit, intervals):
    regression, same = fit.start_distribution("age"), X | {"intervals": intervals}
    shares = regression.probabilities({"age": 70}, intervals=intervals)
    a, b = (fit.time_to_reach(70, 90, start_states=s, **same) for s in (shares, regression))
    np.testing.assert_allclose(a.draws, b.draws, rtol=1e-4)


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
@pytest.mark.filterwarnings("ignore:The fit did not converge")  # its chains are very short
def test_posterior_draws_of_the_prevalence_are_paired(intervals):
    fit = mb.load(Path(__file__).parents[1] / "storage" / "saved" / "version-1" / "markov-nuts.nc")
    same = {"covariates": {"x": 1, "region": "west", "score": 0}, "intervals": intervals}
    shares = fit.state_occupancy(65, 75, **WELL, **same)
    late, early = (fit.survival(65, end, **WELL, **same) for end in (85, 75))
    found = fit.survival(75, 85, start_states=shares, **same)
    np.testing.assert_allclose(found.draws, (late / early).draws, atol=1e-4)


def test_starting_shares_are_aligned_by_person_and_time(fit):
    same = {"covariates": PEOPLE, "n_draws": 20}
    shares = fit.state_occupancy(62, [72, 70, 65], covariates=PEOPLE[::-1], n_draws=20, **WELL)
    paired = fit.state_occupancy(62, "from", **same, **WELL)
    listed = fit.survival([65, 70], 80, start_states=shares, **same)
    own = [fit.survival("from", 80, start_states=s, **same) for s in (shares, paired)]
    for person, (x, start, _) in PEOPLE.iterrows():
        rates = gompertz(fit.params)
        alive = {
            end: ode_matrix(EDGES, lambda t: rates(t, x), 62, end, 3)[0, :2].sum()  # noqa: B023
            for end in {65, start, 80}
        }
        for found, at in (listed.sel(start=65), 65), (own[0], start), (own[1], start):
            assert float(found.sel(person=person)) == pytest.approx(alive[80] / alive[at], 1e-5)


def test_unusable_starting_shares(fit):
    shares = fit.state_occupancy(62, 70, **WELL, **X)
    for given, message in [
        (fit.state_occupancy(62, 70, **X), "from_state"),
        (fit.life_expectancy(70, **WELL, **X), "probability of each state"),
        (fit.state_occupancy(62, [71, 72], **WELL, **X), "no single one for the start 70"),
        (fit.state_occupancy(62, 70, covariates=PEOPLE, **WELL), "other people"),
        (fit.state_occupancy(62, 70, random_seed=1, **WELL, **X), "not paired"),
        (shares.sel(state=["dead"]), "nobody in a living state"),
    ]:
        with pytest.raises(mb.PredictionError, match=message):
            fit.survival(70, 80, start_states=given, **X)
    with pytest.warns(mb.PredictionWarning, match="holds at 70.0, but is used here for.*75"):
        fit.survival(75, 80, start_states=shares, **X)


def test_no_error_pastes_a_table(fit, frame):
    for value in frame, frame["age"].to_numpy(), list(range(999)), fit.hazard_ratios(), {1: frame}:
        for keyword in "discount", "step", "intervals":
            with pytest.raises(mb.PredictionError) as caught:
                fit.life_expectancy(70, **X, **{keyword: value})
            assert len(str(caught.value)) < 150
            assert "\n" not in str(caught.value)


def test_the_hazard_among_those_at_risk(fit):
    rates, source = gompertz(fit.params), [0, 0, 1, 1]
    plain = fit.hazard([71, 90], covariates=PEOPLE, average=[1, 2, 3])
    assert "weighted mean" in plain.notes[0]
    found = fit.hazard([71, 90], covariates=PEOPLE, average=[1, 2, 3], at_risk_since="from", **WELL)
    assert "still at risk" in found.notes[0]
    for time in 71, 90:
        entered = [(w, x, s) for w, (x, s, _) in enumerate(PEOPLE.values, 1) if s <= time]
        weights = [
            w * ode_matrix(EDGES, lambda t, x=x: rates(t, x), start, time, 3)[0, source]
            for w, x, start in entered
        ]
        expected = np.average([rates(time, x) for _, x, _ in entered], axis=0, weights=weights)
        np.testing.assert_allclose(found.sel(time=time).point, expected, rtol=1e-5)
    with pytest.raises(mb.PredictionError, match="Give start_states="):
        fit.hazard(80, at_risk_since=70, **X)


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_flows_among_those_at_risk_add_up_to_deaths(any_fit, intervals):
    same = WELL | {"covariates": PEOPLE, "average": True, "intervals": intervals, "n_draws": 40}
    hazard = any_fit.hazard(80, at_risk_since=65, **same).sel(time=80)
    there = any_fit.state_occupancy(65, 80, **same)
    flow = sum(
        hazard.sel(transition=f"{state}->dead") * there.sel(state=state)
        for state in ("well", "ill")
    )
    ends = (80, 81) if isinstance(any_fit.model, mb.OrdinalModel) else (79.95, 80.05)
    early, late = (any_fit.survival(65, end, **same) for end in ends)
    np.testing.assert_allclose(flow.draws, ((early - late) / np.ptp(ends)).draws, rtol=2e-3)


def test_averages_say_which_mean_they_are(fit):
    same = {"covariates": PEOPLE, "n_draws": 0}
    times, chances = fit.time_to_reach(70, 90, **same), fit.reach_probability(70, 90, **same)
    found = fit.time_to_reach(70, 90, average=True, **same)
    np.testing.assert_allclose(
        found.point, np.average(times.point, axis=0, weights=chances.point), rtol=1e-5
    )
    assert "among those who arrive" in found.notes[-1]
    assert "plain mean" in fit.sojourn_time(70, 90, average=True, **same).notes[-1]


def test_each_person_has_an_end_of_their_own(any_fit):
    same = WELL | {"n_draws": 5}
    found = any_fit.life_expectancy("from", until="to", covariates=PEOPLE, **same)
    listed = any_fit.survival([65, 74], "to", covariates=PEOPLE, **same)
    for person, (x, start, end) in PEOPLE.iterrows():
        alone = any_fit.life_expectancy(start, end, covariates={"x": x}, **same)
        np.testing.assert_allclose(found.sel(person=person).draws, alone.draws, rtol=1e-4)
        alone = any_fit.survival([65, 74], end, covariates={"x": x}, **same)
        np.testing.assert_allclose(listed.sel(person=person).draws, alone.draws, rtol=1e-4)


def test_bad_columns_of_ends(fit):
    for people, message in [
        (PEOPLE.assign(to=[75, None, 80]), "'to' is missing in rows 'b'"),
        (PEOPLE.assign(to=[75, 60, 80]), "before the start in rows 'b'"),
        (PEOPLE[["x"]], "name a column"),
    ]:
        with pytest.raises(mb.PredictionError, match=message):
            fit.life_expectancy(70, "to", covariates=people)


def counting(monkeypatch, owner, name, size):
    """Record the size of each call."""
    sizes, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: sizes.append(size(*a)) or original(*a))
    return sizes


def test_equal_people_are_computed_once(fit, frame, monkeypatch):
    people = frame.drop_duplicates("id")
    each = fit.survival([70, 75], 80, covariates=pd.DataFrame({"x": [0, 1]}), n_draws=10).draws
    sizes = counting(monkeypatch, markov.MarkovProcess, "follow", lambda *a: len(a[2]))
    found = fit.survival([70, 75], 80, covariates=people, n_draws=10).draws
    mean = fit.survival([70, 75], 80, covariates=people, average=True, n_draws=10).draws
    assert sizes == [4, 4]
    np.testing.assert_allclose(found, each[:, people["x"].to_numpy()], rtol=1e-12)
    np.testing.assert_allclose(mean, found.mean("person"), rtol=1e-12)


def test_many_people_come_in_batches_with_a_bar(constant_fit, monkeypatch):
    bars = []
    people = pd.DataFrame({"to": np.tile(np.linspace(71, 80, 150), 2)})
    monkeypatch.setattr(
        "msmbayes.prediction.batches.progress", lambda items, _, on: bars.append(on) or items
    )
    found = constant_fit.survival(70, "to", covariates=people, **WELL)
    mean = constant_fit.survival(
        70, "to", covariates=people, average=True, progressbar=False, **WELL
    )
    assert bars == [True, False]
    q = generator(EDGES, np.exp(constant_fit.params), 3)
    np.testing.assert_allclose(found.point, [1 - expm(q * (t - 70))[0, 2] for t in people["to"]])
    np.testing.assert_allclose(mean.draws, found.draws.mean("person"))


def test_a_far_covariate_is_named_before_any_work(any_fit, monkeypatch):
    monkeypatch.setattr(type(any_fit.model._study.spec.process), "follow", None)
    for keywords in {"covariates": {"x": 999}}, X | {"changes": {72: {"x": -9}, 74: {"x": 0}}}:
        with pytest.raises(mb.PredictionWarning, match=r"range of 'x' \(0 to 1\). It is so far"):
            any_fit.life_expectancy(70, 90, **WELL, **keywords)


def test_absurd_hazards_are_not_refined_or_blamed_on_age(incident, monkeypatch):
    fit = mb.MarkovModel(incident, {FORWARD: "age + x"}).fit()
    sizes = counting(monkeypatch, solver.Solver, "_run", lambda _, plan, *a: len(plan.lengths))
    with pytest.warns(mb.PredictionWarning) as caught:
        fit.time_to_reach(70, 150, covariates={"x": 999}, n_draws=31)
    assert all("'x'" in str(w.message) for w in caught)
    assert max(sizes) < 200


def test_many_ends_are_taken_in_stretches(fit, monkeypatch):
    monkeypatch.setattr(markov, "_BATCH_SIZE", 2000)
    monkeypatch.setattr(solver, "_WORK_AT_ONCE", 1)
    sizes = counting(monkeypatch, solver.Solver, "until", lambda _, ends, *a: ends.size)
    ends, rates = np.random.default_rng(0).uniform(70, 90, 20), gompertz(fit.params)
    found = fit.transition_probabilities(70, ends, n_draws=0, **X).point
    assert max(sizes) < 10
    expected = [ode_matrix(EDGES, lambda t: rates(t, 1), 70, end, 3) for end in ends]
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.filterwarnings("ignore::msmbayes.DataWarning", "ignore:Extrapolation")
@pytest.mark.parametrize(("formula", "until"), [("1", None), ("1", 4), ("age", 4)])
def test_first_arrivals_among_many_states(formula, until):
    """States 0 to 3 communicate, 4 to 7 are passed once, 8 is final, and 9 and 10 are a trap."""
    edges = sorted(
        [(i, i + 1) for i in range(8)] + [(1, 0), (3, 1), (2, 8), (5, 9), (9, 10), (10, 9)]
    )
    rows = [(i, t, s) for i, pair in enumerate(edges) for t, s in zip((0, 4), pair, strict=True)]
    frame = pd.DataFrame(rows, columns=["id", "age", "state"])
    panel = mb.Panel(frame, subject="id", time="age", state="state", exact=[])
    model = mb.MarkovModel(panel, {tuple(edges): formula})
    rates = np.random.default_rng(0).uniform(0.2, 1, len(edges))
    fixed = dict.fromkeys(model.parameter_names, 0.0)
    fixed |= {f"{a}->{b}: Intercept": np.log(r) for (a, b), r in zip(edges, rates, strict=True)}
    fit, living, end = model.fit(fixed=fixed), [*range(8), 9, 10], until or 2000
    chances = fit.reach_probability(0, until, n_draws=0).point
    times = fit.time_to_reach(0, until, n_draws=0).point
    for target in range(11):
        q = generator(edges, rates * (np.array(edges)[:, 0] != target), 11)
        # The corner of this exponential is the integral of exp(tQ).
        both = expm(end * np.block([[q, np.eye(11)], [np.zeros((11, 22))]]))[living]
        chance, there = both[:, target], both[:, 11 + target]
        np.testing.assert_allclose(chances[:, target], chance, rtol=1e-6, atol=1e-12)
        reached = chance > 1e-12
        np.testing.assert_allclose(
            times[reached, target], end - there[reached] / chance[reached], rtol=1e-5, atol=1e-7
        )
