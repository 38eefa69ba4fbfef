"""Duration on any graph, against a Markov chain with hidden phases, and against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from studies import CONSTANT, STATES, TRUTH, panel_of, small, study

import msmbayes as mb
from msmbayes.inference.protocol import tuned
from msmbayes.models.base import study_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:Subjects can leave:msmbayes.DataWarning"),
    pytest.mark.filterwarnings("ignore::msmbayes.PredictionWarning"),
]

# A stay that passes through two phases, each left at the rate r, has the hazard r²d / (1 + rd).
RATES = {"well": 0.5, "ill": 1.0}
ERLANG = {
    "well->ill": "np.log(duration / (1 + 0.5 * duration))",
    "ill->well, ill->dead": "np.log(duration / (1 + duration))",
    "well->dead": "x",
}
PARAMS = {
    "well->ill: Intercept": np.log(0.25),
    "well->ill: np.log(duration / (1 + 0.5 * duration))": 1,
    "well->dead: Intercept": np.log(0.04),
    "well->dead: x": 0.5,
    "ill->well: Intercept": np.log(0.7),
    "ill->well: np.log(duration / (1 + duration))": 1,
    "ill->dead: Intercept": np.log(0.3),
    "ill->dead: np.log(duration / (1 + duration))": 1,
}
PHASES = np.eye(3)[[0, 0, 1, 1, 2]]
ERRORS = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
HIDDEN = {"misclassification": {"well->ill": 0.1, "ill->well": 0.2}}


def generator(x, frailty=0.0):
    q = np.zeros((5, 5))
    q[0, 1] = q[1, 2] = RATES["well"]
    q[2, 3], q[3, 0], q[3, 4] = RATES["ill"], 0.7, 0.3
    q[:2, 4] = 0.04 * np.exp(0.5 * x + frailty)
    return q - np.diag(q.sum(axis=1))


def phases(state, duration):
    """The phases of someone who has been in a state for this long."""
    odds = RATES[state] * duration
    return PHASES[:, STATES.index(state)] * np.array([1, odds, 1, odds, 0]) / (1 + odds)


def after_past(state, x, elapsed):
    found = expm(elapsed * generator(x))[0] * PHASES[:, STATES.index(state)]
    return found / found.sum()


def forward(rows, start, dated=True, errors=None, frailty=0.0):
    """The probability of a subject's later rows, with each phase at the last."""
    q, errors = generator(rows["x"].iloc[0], frailty), np.eye(3) if errors is None else errors
    for before, row in itertools.pairwise(rows.itertuples()):
        start = start @ expm((row.age - before.age) * q)
        if row.state == "dead" and dated:
            start = start[:4] @ q[:4] * PHASES[:, 2]
        else:
            seen = [1, 1, 0] if row.state == "alive" else errors[:, STATES.index(row.state)]
            start = start * (PHASES @ seen)
    return start


@pytest.fixture(scope="module")
def rows():
    frame = study(30, TRUTH, seed=3, visits=4)
    frame = frame[frame.duplicated("id", keep=False)].assign(spent=lambda f: f["id"] % 4 * 0.7)
    inner = frame.duplicated("id") & (frame["state"] != "dead")
    return frame.assign(state=frame["state"].mask(inner & (frame.index % 7 == 0), "alive"))


def declared(frame, **keywords):
    return panel_of(frame, censored={"alive": ["well", "ill"]}, **keywords)


def held(model, params=PARAMS):
    return model.fit(fixed=params)


@pytest.fixture(scope="module")
def truth(rows):
    return held(mb.SemiMarkovModel(declared(rows), ERLANG, healthy_at=55))


def subject_values(model, params=PARAMS, level=1):
    own = study_of(model)
    at = own.spec.parameters.coefficients(params)
    return tuned(own.spec.bind(own.data, level), at).subject_values(at)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("past", ["column", "healthy_at"])
def test_likelihood_is_that_of_hidden_phases(rows, dated, past):
    keywords = {"duration_at_entry": "spent"} if past == "column" else {"healthy_at": 55}
    model = mb.SemiMarkovModel(declared(rows, exact=["dead"] * dated), ERLANG, **keywords)
    expected = []
    for _, own in rows.groupby("id"):
        first = own.iloc[0]
        start = phases(first["state"], first["spent"])
        start = (
            start if past == "column" else after_past(first["state"], first["x"], first.age - 55)
        )
        expected.append(np.log(forward(own, start, dated).sum()))
    np.testing.assert_allclose(subject_values(model), expected, atol=2e-3)
    assert model.loglik(PARAMS) == pytest.approx(sum(expected), abs=0.05)


@pytest.fixture(scope="module")
def hidden(rows):
    entry = {"well": 0.6, "ill": 0.4}
    return mb.SemiMarkovModel(declared(rows), ERLANG, duration_at_entry=1, entry=entry, **HIDDEN)


def entering(state):
    start = 0.6 * phases("well", 1) + 0.4 * phases("ill", 1)
    return start * (PHASES @ ERRORS[:, STATES.index(state)])


def test_misclassification_and_decoding(rows, hidden):
    table = held(hidden).decode()
    for value, (name, own) in zip(subject_values(hidden), rows.groupby("id"), strict=True):
        whole = forward(own, entering(own["state"].iloc[0]), errors=ERRORS).sum()
        assert value == pytest.approx(np.log(whole), abs=2e-3)
        options = [["dead"] if state == "dead" else ["well", "ill"] for state in own["state"]]
        chances = {}
        for path in itertools.product(*options):
            start = entering(own["state"].iloc[0]) * PHASES[:, STATES.index(path[0])]
            later = zip(path[1:], own["state"].iloc[1:], strict=True)
            seen = [ERRORS[STATES.index(a), STATES.index(b)] for a, b in later if b != "alive"]
            chances[path] = forward(own.assign(state=path), start).sum() * np.prod(seen) / whole
        decoded = table[table["id"] == name]
        ill = sum(p * (np.array(path) == "ill") for path, p in chances.items())
        np.testing.assert_allclose(decoded["p_ill"], ill, atol=3e-3)
        assert chances[tuple(decoded["most_likely"])] > 0.99 * max(chances.values())


def test_a_history_sets_the_state_and_the_time_in_it(rows, hidden):
    living = rows[rows["state"] != "dead"]
    history = living[living["id"].isin(living["id"].unique()[:6])]
    found = held(hidden).state_occupancy(96, 99, history=history, n_draws=0).point
    for name, own in history.groupby("id"):
        q = generator(own["x"].iloc[0])
        now = forward(own, entering(own["state"].iloc[0]), errors=ERRORS)
        now = (now @ expm((96 - own["age"].iloc[-1]) * q)) * (1 - PHASES[:, 2])
        expected = now / now.sum() @ expm(3 * q) @ PHASES
        np.testing.assert_allclose(found.sel(person=name), expected, atol=2e-3)


def test_predictions_are_those_of_hidden_phases(truth):
    q, given = generator(1), {"covariates": {"x": 1}, "duration": 1.5, "n_draws": 0}
    starts = np.array([phases(state, 1.5) for state in STATES[:2]])
    stays = starts[:, :4] @ np.linalg.inv(-q[:4, :4])

    def check(estimate, expected):
        np.testing.assert_allclose(estimate.point, expected, rtol=5e-4, atol=1e-5)

    each = [starts @ expm(t * q) @ PHASES for t in (0, 0.5, 8)]
    check(truth.state_occupancy(70, [70, 70.5, 78], **given), each)
    check(truth.life_expectancy(70, **given), stays @ PHASES[:4, :2])
    discounted = starts @ np.linalg.inv(0.1 * np.eye(5) - q) @ (np.eye(5) - expm(5 * q) / np.e**0.5)
    check(
        truth.time_in_state(70, 75, discount=0.1, **given).sel(from_state=STATES[:2]),
        discounted @ PHASES,
    )
    moves = (q * (PHASES @ PHASES.T == 0))[:4] @ PHASES
    check(truth.expected_visits(70, **given), stays @ moves)
    alone = np.linalg.inv(-q[:4, :4] * (PHASES @ PHASES.T)[:4, :4])
    check(truth.sojourn_time(70, **given), (starts[:, :4] @ alone).sum(axis=1))
    check(truth.next_state_probabilities(70, **given), starts[:, :4] @ alone @ moves)
    onset = starts[0, :4] @ alone @ moves[:, 1]
    check(truth.reach_probability(70, **given).sel(from_state="well", state="ill"), onset)
    wait = starts[0, :4] @ alone @ alone @ moves[:, 1] / onset
    check(truth.time_to_reach(70, **given).sel(from_state="well", state="ill"), wait)
    switched = starts @ expm(2 * q) @ expm(3 * generator(0)) @ PHASES
    check(truth.state_occupancy(70, 75, changes={72: {"x": 0}}, **given), switched)


def test_durations_that_are_not_given_come_from_the_past(truth):
    q, given = generator(0), {"covariates": {"x": 0}, "start_states": {"well": 0.3, "ill": 0.7}}
    start = 0.3 * after_past("well", 0, 3) + 0.7 * after_past("ill", 0, 3)
    found = truth.state_occupancy(58, 60, n_draws=0, **given).point
    np.testing.assert_allclose(found, start @ expm(2 * q) @ PHASES, rtol=5e-4)
    hazards = truth.hazard([58, 59], at_risk_since=58, n_draws=0, **given).point
    for time in 0, 1:
        now = start @ expm(time * q)
        expected = 0.3 * now[3] / now[2:4].sum()
        assert hazards.sel(transition="ill->dead")[time] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("past", [{"duration_at_entry": 1.5}, {"healthy_at": 57}])
def test_simulated_paths_follow_the_hidden_phases(past):
    count = 4000
    frame = pd.DataFrame({"id": np.arange(count).repeat(2), "age": [60, 63] * count})
    frame = frame.assign(state=["ill", "ill", "ill", "well"] * (count // 2), x=frame["id"] // 2 % 2)
    model = mb.SemiMarkovModel(panel_of(frame), ERLANG, **past)
    paths = model.simulate_paths(PARAMS, follow_up=4, random_seed=1)
    for time in 0.4, 4:
        states = paths[paths["age"] <= 60 + time].groupby("id")["state"].last()
        starts = [
            after_past("ill", x, 3) if "healthy_at" in past else phases("ill", 1.5) for x in (0, 1)
        ]
        shares = np.mean([starts[x] @ expm(time * generator(x)) @ PHASES for x in (0, 1)], axis=0)
        counts = states.value_counts()[STATES]
        assert stats.chisquare(counts, count * shares).pvalue > 0.005


def test_a_frailty_is_integrated_out(rows):
    keywords = {"shared": {"well->dead": "u"}, "latent": {"u": mb.Frailty()}}
    rows = rows[rows["id"] < 112]
    model = mb.SemiMarkovModel(declared(rows), ERLANG, duration_at_entry=1, **keywords)
    params, (nodes, weights) = (
        PARAMS | {"well->dead: u": 0.8},
        np.polynomial.hermite_e.hermegauss(21),
    )
    weights /= weights.sum()
    expected = [
        np.log(
            weights
            @ [forward(own, phases(own["state"].iloc[0], 1), frailty=0.8 * u).sum() for u in nodes]
        )
        for _, own in rows.groupby("id")
    ]
    np.testing.assert_allclose(subject_values(model, params), expected, atol=3e-3)
    # Someone who fell ill two years ago, three years after entering well, has been selected twice.
    masses, alive = [], []
    for u in nodes:
        q = generator(1, 0.8 * u)
        start = np.average(
            [phases(s, 1) for s in STATES[:2]],
            0,
            rows.groupby("id")["state"].first().value_counts()[STATES[:2]],
        )
        masses.append((start @ expm(3 * q))[1] * RATES["well"])
        alive.append((phases("ill", 2) @ expm(6 * q))[:4].sum())
    fit = held(model, params)
    found = fit.survival(75, 81, covariates={"x": 1}, duration=2, entered=70, n_draws=0)
    assert found.point.sel(from_state="ill") == pytest.approx(
        np.average(alive, 0, weights * masses), rel=1e-3
    )


def test_with_no_effect_of_duration_it_is_the_markov_model(rows):
    hazards, panel = CONSTANT | {"well->ill": "age"}, declared(rows)
    params = dict.fromkeys(mb.MarkovModel(panel, hazards).parameter_names, -2.0)
    params |= {"well->ill: Intercept": -5.0, "well->ill: age": 0.05}
    expected = mb.MarkovModel(panel, hazards).loglik(params)
    assert mb.SemiMarkovModel(panel, hazards).loglik(params) == pytest.approx(expected, abs=1e-9)
    timed = mb.SemiMarkovModel(panel, hazards | {"ill->well": "duration"}, duration_at_entry=0)
    errors = [
        subject_values(timed, params | {"ill->well: duration": 0}, level).sum()
        - subject_values(mb.MarkovModel(panel, hazards), params, 3).sum()
        for level in (0, 1)
    ]
    assert abs(errors[0]) < 0.01
    assert abs(errors[1]) < abs(errors[0]) / 7


@pytest.mark.parametrize("keywords", [{"duration_at_entry": 0}, {"healthy_at": 58}])
def test_gradient_matches_finite_differences(rows, keywords):
    hazards = {
        "well->ill": "x + weibull(duration) + age",
        "well->dead": "piecewise(duration, cuts=[3])",
        "ill->well": "pspline(duration, k=4)",
        "ill->dead": "weibull(duration) + np.log(duration):x + duration:age",
    }
    errors = {"well->ill": "x", "ill->well": 0.05}
    panel = declared(rows[rows["id"] < 115])
    own = study_of(
        mb.SemiMarkovModel(panel, hazards, misclassification=errors, entry="x", **keywords)
    )
    coordinates, likelihood = own.spec.parameters.coordinates({}), own.problem.likelihood
    at = coordinates.coefficients(
        own.problem.start(coordinates, {}) - 0.1 * np.cos(range(len(coordinates)))
    )
    steps = 1e-6 * np.eye(len(at))
    slopes = [
        (likelihood.subject_values(at + h) - likelihood.subject_values(at - h)) / 2e-6
        for h in steps
    ]
    np.testing.assert_allclose(next(likelihood.subject_scores(at)).T, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("rate", [2.0, 3.0])
def test_stays_far_shorter_than_a_cell_give_no_false_maximum(rows, rate):
    hazards = CONSTANT | {"ill->well": "duration"}
    own = study_of(mb.SemiMarkovModel(declared(rows), hazards, duration_at_entry=0))
    names, likelihood = own.spec.parameters.names, own.problem.likelihood
    params = dict(zip(names, [rate, -3.0, rate, 0.0, -3.0], strict=True))
    at = own.spec.parameters.coefficients(params)
    value, gradient, _ = likelihood.evaluate(at)
    assert value < mb.MarkovModel(declared(rows), CONSTANT).loglik([rate, -3, rate, -3]) + 1
    steps = 1e-6 * np.eye(len(at))
    slopes = [(likelihood.evaluate(at + h)[0] - likelihood.evaluate(at - h)[0]) for h in steps]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("shape", [0.4, 1.7])
def test_a_weibull_s_pole_at_entry(shape):
    rows = [
        (1, 0, "well"),
        (1, 2, "well"),
        (1, 3, "dead"),
        (2, 0, "well"),
        (2, 1.5, "ill"),
        (2, 4, "ill"),
    ]
    model = mb.SemiMarkovModel(
        small(rows), {"well->ill, ill->dead": "weibull(duration)"}, duration_at_entry=0
    )
    onset, death = (stats.weibull_min(shape, scale=rate ** (-1 / shape)) for rate in (0.3, 0.6))
    params = [np.log(0.3), np.log(shape), np.log(0.6), np.log(shape)]
    expected = [
        quad(lambda w: onset.pdf(w) * death.pdf(3 - w), 2, 3)[0],
        quad(lambda w: onset.pdf(w) * death.sf(4 - w), 0, 1.5)[0],
    ]
    np.testing.assert_allclose(subject_values(model, params), np.log(expected), atol=2e-3)


def test_fully_observed_histories_need_no_integration():
    rng, frame = np.random.default_rng(0), []
    for subject in range(150):
        time, state = 0.0, 0
        while time < 10:
            frame.append((subject, time, STATES[state]))
            time, state = time + (3, 0.5)[state] * rng.weibull((1.5, 0.5)[state]), 1 - state
        frame.append((subject, 10.0, STATES[1 - state]))
    frame = pd.DataFrame(frame, columns=["id", "age", "state"])
    panel = panel_of(frame, exact="all", states=STATES[:2])
    fit = mb.SemiMarkovModel(
        panel, {"well->ill, ill->well": "weibull(duration)"}, duration_at_entry=0
    ).fit()
    assert fit.summary().facts["Grid"] == "none needed"
    assert not fit.warnings
    stays = frame.assign(
        length=frame.groupby("id")["age"].diff(-1).abs(), last=frame["age"].shift(-1) == 10
    ).dropna()
    total = 0.0
    for state, name in ("well", "well->ill"), ("ill", "ill->well"):
        own = stays[stays["state"] == state]
        shape, _, scale = stats.weibull_min.fit(
            stats.CensoredData.right_censored(own["length"], own["last"]), floc=0
        )
        assert np.exp(fit.params[f"{name}: log_shape"]) == pytest.approx(shape, rel=1e-3)
        law = stats.weibull_min(shape, scale=scale)
        total += np.where(own["last"], law.logsf(own["length"]), law.logpdf(own["length"])).sum()
    assert fit.loglik == pytest.approx(total, abs=1e-3)


def test_a_known_duration_is_a_clock():
    rows = [(1, 0, "ill"), (1, 1, "ill"), (1, 2, "well"), (1, 3, "ill"), (1, 4, "ill")]
    rows += [(1, 4.5, "dead"), (2, 1, "well"), (2, 2, "ill"), (2, 3, "ill")]
    frame = pd.DataFrame(rows, columns=["id", "age", "state"])
    hazards = {"well->ill, ill->dead": "1", "ill->well, ill->dead": "duration"}
    model = mb.SemiMarkovModel(panel_of(frame, exact="all"), hazards, duration_at_entry=0.5)
    params = {name: -0.4 * ("duration" in name) for name in model.parameter_names}
    stays = sum(
        quad(lambda d: 2 * np.exp(-0.4 * d), *ends)[0] for ends in [(0.5, 2.5), (0, 1.5), (0, 1)]
    )
    fit = held(model, params)
    assert fit.loglik == pytest.approx(-stays - 2 - 0.4 * (2.5 + 1.5), abs=1e-4)
    assert "cells" not in fit.summary().facts["Grid"]


def test_the_order_of_keys_does_not_choose_the_healthy_state(rows):
    with pytest.raises(mb.ModelError, match="could be any of 'well', 'ill'. Give the panel states"):
        mb.SemiMarkovModel(declared(rows, states=None), ERLANG, healthy_at=55)


def test_both_computations_of_illness_death_agree():
    panel, hazards = mb.datasets.stroke_like(150), {"1->2, 1->3, 2->3": "age", "2->3": "duration"}
    params = [-8.8, 0.065, -10.3, 0.093, -5.9, 0.052, -0.11]
    by_onset = mb.SemiMarkovModel(panel, hazards, healthy_at=40)
    # A term that the integral over onset cannot have, held at zero, takes the other way.
    general = mb.SemiMarkovModel(panel, hazards | {"1->3": "duration"}, healthy_at=40)
    names = dict(zip(by_onset.parameter_names, params, strict=True))
    fits = held(by_onset, names), held(general, names | {"1->3: duration": 0})
    assert "onset" in fits[0].summary().facts["Grid"]
    assert "cells" in fits[1].summary().facts["Grid"]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=0.01)
    history = panel.to_frame().query("state != 3").head(20)
    for predict in (
        lambda f: f.life_expectancy(75, 100, start_states={1: 0.5, 2: 0.5}, n_draws=0),
        lambda f: f.survival("age", 100, history=history, n_draws=0),
    ):
        np.testing.assert_allclose(*(predict(fit).point for fit in fits), rtol=1e-3, atol=1e-6)


@pytest.fixture(scope="module")
def slowing():
    """A study in which recovery becomes rarer the longer an illness has lasted."""
    frame = study(500, TRUTH, seed=8).assign(state="well")
    frame = frame.assign(age=frame.groupby("id").cumcount() * 1.0)
    model = mb.SemiMarkovModel(panel_of(frame), CONSTANT | {"ill->well": "duration"})
    return model.simulate([-1.2, -3.5, 0.3, -0.9, -2.5], visits=range(1, 9), random_seed=2)


def test_fit_checks_and_saving(slowing, tmp_path):
    fit = mb.SemiMarkovModel(slowing, CONSTANT | {"ill->well": "duration"}).fit()
    assert (abs(fit.params - [-1.2, -3.5, 0.3, -0.9, -2.5]) < 3 * fit.se).all()
    assert "can leave 'ill' and return" in fit.warnings[0]
    assert mb.checks.grid(fit).table["shift"].abs().max() < 0.1
    markov = mb.MarkovModel(slowing, CONSTANT).fit()
    ratio = mb.compare({"markov": markov, "timed": fit}).loc["timed", "lr"]
    tests = mb.checks.markov_assumption(markov)
    assert tests.table["statistic"].idxmax() == "ill->well"
    assert tests.table.loc["ill->well", "statistic"] == pytest.approx(ratio, rel=0.3)
    assert tests.table.loc["ill->well", "estimate"] < 0
    assert tests.p_value < 1e-4
    assert mb.checks.markov_assumption(fit).p_value < 1e-4
    table = mb.checks.survival(fit).table.dropna()
    assert (table["model"] - table["kaplan_meier"]).abs().max() < 0.03
    np.testing.assert_allclose(fit.bootstrap(12, progressbar=False).se, fit.se, rtol=0.7)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc", panel=slowing)
    first, second = (f.life_expectancy(0, 10, duration=1, n_draws=50) for f in (fit, loaded))
    np.testing.assert_array_equal(first.draws, second.draws)
    delta = fit.life_expectancy(0, 10, duration=1, intervals="delta")
    np.testing.assert_allclose(first.se, delta.se, rtol=0.35)


def test_the_score_test_keeps_its_size():
    hazards = CONSTANT | {"well->ill": "age + x"}
    model = mb.MarkovModel(panel_of(study(250, TRUTH, seed=1, visits=4)), hazards)
    truth = [-5.0, 0.045, 0.4, -3.0, -1.3, -2.0]
    fits = (
        mb.MarkovModel(model.simulate(truth, random_seed=seed), hazards).fit() for seed in range(25)
    )
    values = np.concatenate([mb.checks.markov_assumption(fit).table["p_value"] for fit in fits])
    assert stats.kstest(values, "uniform").pvalue > 0.005


def test_the_score_test_notes_rare_moves(slowing):
    few = panel_of(slowing.to_frame().query("id < 250"))
    (note,) = mb.checks.markov_assumption(mb.MarkovModel(few, CONSTANT).fit()).notes
    assert "'well->dead'" in note
    assert "'well->ill'" not in note


def test_a_duration_that_is_the_time_itself_is_not_tested():
    frame = study(200, TRUTH, seed=2).query("state != 'ill'")
    frame = frame.assign(age=frame["age"] - frame.groupby("id")["age"].transform("min"))
    frame = frame[frame.groupby("id")["state"].transform("first") == "well"]
    with pytest.raises(mb.ModelError, match="nothing to test"):
        mb.checks.markov_assumption(
            mb.MarkovModel(panel_of(frame, states=None), {"well->dead": "age"}).fit()
        )


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {}, "Give duration_at_entry=.*Or give healthy_at="),
        ({}, {"duration_at_entry": -1}, "zero or more"),
        ({}, {"duration_at_entry": "spnt"}, "Did you mean 'spent'"),
        ({"spent": np.nan}, {"duration_at_entry": "spent"}, "column 'spent' at their first rows"),
        ({}, {"duration_at_entry": 0, "healthy_at": 50}, "only one"),
        ({}, {"healthy_at": 70}, "no later than healthy_at"),
        ({}, {"duration_at_entry": 0, "grid": 0.5}, "published illness–death"),
        ({"x": lambda f: f["x"].where(f.index > 0)}, {"duration_at_entry": 0}, "lost their first"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out:msmbayes.DataWarning")
def test_the_time_before_entry_must_be_clear(rows, change, keywords, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.SemiMarkovModel(declared(rows.assign(**change)), ERLANG, **keywords)


def test_a_prediction_needs_the_duration(rows, hidden):
    fit = held(hidden)
    for keywords, message in (
        ({"covariates": {"x": 0}}, "time already spent in 'well', 'ill'. Give duration="),
        ({"covariates": {"x": 0}, "start_states": {"ill": 1}}, "healthy_at= before the start"),
        ({"history": rows.head(1), "duration": 1}, "leave those out"),
    ):
        with pytest.raises(mb.PredictionError, match=message):
            fit.survival(90, 95, **keywords)
