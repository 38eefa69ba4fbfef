"""The semi-Markov model against adaptive quadrature, the paper's formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from studies import panel_of

import msmbayes as mb
from msmbayes.inference.bootstrap import studentised_limits
from msmbayes.models.semi_markov.illness_death.likelihood import IllnessDeathLikelihood

ALL = "1->2, 1->3, 2->3"
HAZARDS = {ALL: "age", "2->3": "duration"}
TRUTH = dict(
    zip(
        [f"{key}: {term}" for key in ("1->2", "1->3", "2->3") for term in ("Intercept", "age")]
        + ["2->3: duration"],
        [-8.78, 0.065, -10.31, 0.093, -5.92, 0.052, -0.11],
        strict=True,
    )
)
# Rows of (age, state, x), the window of onset, and whether it is known to have happened.
PATTERNS = {
    "A": ([(70, 1, 0), (72, 1, 1), (75, 2, 0), (77, 2, 1), (81.3, 3, 0)], (72, 75), True),
    "B": ([(66, 1, 1), (69, 2, 1), (78, 99, 1)], (66, 69), True),
    "C": ([(80, 1, 0), (82, 1, 0), (83, 99, 1), (85.5, 3, 1)], (82, 85.5), False),
    "D": ([(65, 1, 1), (67, 1, 0), (74, 99, 0)], (67, 74), False),
    "E": ([(76, 2, 1), (78, 2, 0), (79.1, 3, 0)], (50, 76), True),
    "F": ([(68, 2, 0), (80, 99, 0)], (50, 68), True),
    "well throughout": ([(71, 1, 0), (73, 1, 1), (79, 1, 1)], (79, 79), False),
}
pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")


def declared(frame, **keywords):
    return panel_of(
        frame, **{"states": [1, 2, 3], "exact": [3], "censored": {99: [1, 2]}} | keywords
    )


def patterns():
    rows = [(name, *row) for name, (own, _, _) in PATTERNS.items() for row in own]
    return pd.DataFrame(rows, columns=["id", "age", "state", "x"])


def by_quadrature(name, extra):
    """One pattern's likelihood; x acts on every hazard, and ``extra`` is a function of duration."""
    rows, (low, high), was_ill = PATTERNS[name]
    (entry, first, _), (end, last, _) = rows[0], rows[-1]
    breaks = [age for age, _, _ in rows]

    def effect(t):
        return 0.4 * next((x for age, _, x in rows[-2::-1] if age < t), rows[0][2])

    def integral(function, a, b, more=()):
        return quad(
            function,
            a,
            b,
            points=[p for p in (*breaks, *more) if a < p < b] or None,
            epsrel=1e-7,
            limit=200,
        )[0]

    def q12(t):
        return np.exp(-8 + 0.07 * t + effect(t))

    def q13(t):
        return np.exp(-10 + 0.09 * t + effect(t))

    def q23(t, w):
        return np.exp(-6 + 0.05 * t + effect(t) + extra(t - w))

    def well(t):
        return np.exp(-integral(lambda u: q12(u) + q13(u), min(entry, low), t))

    def through(stop, dies):
        def density(w):
            return (
                well(w)
                * q12(w)
                * np.exp(-integral(lambda u: q23(u, w), w, stop, [w + 2]))
                * q23(stop, w) ** dies
            )

        return integral(density, low, high, [stop - 2]) if low < high else 0.0

    total = through(end, last == 3) + (not was_ill) * well(end) * q13(end) ** (last == 3)
    return np.log(total / through(entry, False) if first == 2 else total)


@pytest.mark.parametrize(
    ("term", "value", "extra"),
    [
        ("duration", -0.15, lambda d: -0.15 * d),
        ("piecewise(duration, cuts=[2])", -1.0, lambda d: -1.0 * (d >= 2)),
        ("weibull(duration)", np.log(0.6), lambda d: np.log(0.6) - 0.4 * np.log(d)),
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_every_pattern_against_adaptive_quadrature(term, value, extra):
    model = mb.SemiMarkovModel(
        declared(patterns()), {ALL: "age", "2->3": term}, shared={ALL: "x"}, healthy_at=50
    )
    coefficients = model._study.problem.parameters.coefficients(
        [-8, 0.07, -10, 0.09, -6, 0.05, value, 0.4]
    )
    found = model._study.problem.likelihood.refined.refined.subject_values(coefficients)
    np.testing.assert_allclose(found, [by_quadrature(name, extra) for name in PATTERNS], atol=2e-4)


@pytest.mark.parametrize("keywords", [{}, {"grid": 0.5, "quadrature_step": 0.4}])
def test_scores_match_finite_differences(keywords):
    model = mb.SemiMarkovModel(
        declared(patterns()),
        {ALL: "age", "2->3": "pspline(duration, k=5)"},
        shared={ALL: "x"},
        healthy_at=50,
        **keywords,
    )
    likelihood, size = model._study.problem.likelihood, len(model.parameter_names)
    at = np.random.default_rng(0).normal(0, 0.1, size) - 3 * np.char.endswith(
        model.parameter_names, "Intercept"
    )
    slopes = [
        (likelihood.subject_values(at + s) - likelihood.subject_values(at - s)) / 2e-6
        for s in 1e-6 * np.eye(size)
    ]
    np.testing.assert_allclose(next(likelihood.subject_scores(at)).T, slopes, atol=1e-6)


def test_the_papers_pieces_and_simpsons_rule():
    frame = patterns().query("id in ['A', 'well throughout']")
    model = mb.SemiMarkovModel(declared(frame), HAZARDS, grid=0.65, quadrature_step=0.75)
    p = list(TRUTH.values())

    def stay(low, high, log_rates):
        """The probability of staying, and the hazards of the last piece."""
        lefts = np.arange(low, high - 1e-9, 0.65)
        rates = np.exp(log_rates(lefts))
        return np.exp(-rates.sum(axis=0) @ np.diff(lefts, append=high)), rates[:, -1]

    def well(low, high):
        return stay(low, high, lambda t: np.array([p[0] + p[1] * t, p[2] + p[3] * t]))

    def density(w):
        (before, (onset, _)), (after, (death,)) = (
            well(70, w),
            stay(w, 81.3, lambda t: np.array([p[4] + p[5] * t + p[6] * (t - w)])),
        )
        return before * onset * after * death

    simpson = np.array([density(w) for w in np.linspace(72, 75, 5)]) @ [1, 4, 2, 4, 1] * 0.75 / 3
    assert model.loglik(TRUTH) == pytest.approx(np.log(simpson * well(71, 79)[0]), abs=1e-5)


def test_dated_onset():
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2], "age": [0, 2, 5, 0, 4], "state": [1, 2, 3, 1, 3]})
    params, hazards = np.log([0.2, 0.1, 0.3, 2]), {ALL: "1", "2->3": "duration"}
    expected = np.log(
        np.exp(-0.6) * 0.2 * np.exp(-0.3 * 7 / np.log(2)) * 0.3 * 8 * np.exp(-1.2) * 0.1
    )
    for keywords in {"exact": "all"}, {"exact": [2, 3], "every_entry_dated": True}:
        assert mb.SemiMarkovModel(declared(frame, **keywords), hazards).loglik(
            params
        ) == pytest.approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def stroke():
    return mb.datasets.stroke_like()


@pytest.fixture(scope="module")
def semi(stroke):
    return mb.SemiMarkovModel(stroke, HAZARDS, healthy_at=40).fit()


def test_without_duration_it_is_the_markov_model(stroke, semi):
    markov, same = (
        mb.MarkovModel(stroke, {ALL: "age"}).fit(),
        mb.SemiMarkovModel(stroke, {ALL: "age"}).fit(),
    )
    assert (np.abs(same.params - markov.params) < 0.01 * markov.se).all()
    mortal = {name: value for name, value in TRUTH.items() if "duration" not in name}
    same, fixed = same.model.fit(fixed=mortal), markov.model.fit(fixed=mortal)
    for name in [
        "life_expectancy",
        "sojourn_time",
        "next_state_probabilities",
        "reach_probability",
        "time_to_reach",
        "expected_visits",
    ]:
        for until in None, 85:
            a, b = (getattr(f, name)(70, until, n_draws=0).point for f in (same, fixed))
            np.testing.assert_allclose(a, b, rtol=2e-4, atol=1e-6, err_msg=name)
    a, b = (f.time_in_state(70, [70, 90], discount=0.03, n_draws=0).point for f in (same, fixed))
    np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-9)
    assert mb.compare({"markov": markov, "semi": semi}).loc["semi", "df"] == 1


def test_recovers_the_truth_and_rejects_the_markov_assumption(semi):
    assert ((semi.params - pd.Series(TRUTH)).abs() / semi.se).max() < 3
    check = mb.checks.markov_assumption(semi)
    assert check.p_value == pytest.approx(
        2 * stats.norm.sf(abs(semi.params / semi.se)["2->3: duration"])
    )
    assert check.p_value < 1e-4
    markov = semi.model.simulate(TRUTH | {"2->3: duration": 0.0}, random_seed=0)
    spline = mb.SemiMarkovModel(
        markov, {ALL: "age", "2->3": "pspline(duration, k=6)"}, healthy_at=40
    ).fit(smoothing=10)
    assert mb.checks.markov_assumption(spline).p_value > 0.05


def test_a_spline_in_duration_spans_what_the_data_allow(stroke):
    fit = mb.SemiMarkovModel(stroke, {ALL: "age", "2->3": "pspline(duration)"}, healthy_at=40).fit(
        smoothing=1e7
    )
    people = stroke.to_frame().groupby("id")
    longest = (people["age"].max()[people["state"].first() == 2] - 40).max()
    assert fit._fitted.result.coordinates.splines[0].points[[0, -1]] == pytest.approx([0, longest])
    now, later = (fit.hazard(80, duration=d).point[2, 0] for d in (2, 12))
    assert np.log(later / now) / 10 == pytest.approx(-0.11, abs=0.04)


def lives(rng, n, start):
    """Onset and death under the truth, for people who are well at the start."""

    def wait(log_rate, slope):
        inside = 1 + slope * rng.exponential(size=n) / np.exp(log_rate)
        return np.where(inside > 0, np.log(np.abs(inside)) / slope, np.inf)

    onset, direct = (
        start + wait(-8.78 + 0.065 * start, 0.065),
        start + wait(-10.31 + 0.093 * start, 0.093),
    )
    return np.where(onset < direct, onset, np.inf), np.where(
        onset < direct, onset + wait(-5.92 + 0.052 * onset, -0.058), direct
    )


def test_predictions_match_simulation(semi):
    truth, (onset, death) = (
        semi.model.fit(fixed=TRUTH),
        lives(np.random.default_rng(0), 1_000_000, 40),
    )
    well, ill = np.minimum(onset, death) > 75, (onset < 75) & (death > 75)
    recent = ill & (np.abs(onset - 72) < 0.5)
    for who, keywords, row in (
        (well, {"start_states": {1: 1}}, ...),
        (ill, {"start_states": {2: 1}}, ...),
        (recent, {"duration": 3}, 1),
    ):
        leaves, ends = np.clip(np.minimum(onset, death)[who], 75, 95), np.minimum(death[who], 95)
        for found, values in (
            (truth.life_expectancy(75, 95, n_draws=0, **keywords), [leaves - 75, ends - leaves]),
            (
                truth.state_occupancy(75, 85, n_draws=0, **keywords),
                [leaves > 85, (leaves <= 85) & (ends > 85), ends <= 85],
            ),
        ):
            errors = np.std(values, axis=1) / np.sqrt(who.sum())
            assert (np.abs(found.point[row] - np.mean(values, axis=1)) <= 4 * errors + 1e-9).all()
    with pytest.raises(mb.PredictionError, match="never dies out"):
        truth.life_expectancy(75, duration=0, n_draws=0)
    hazards = truth.hazard([80, 85], duration=2).point[2]
    np.testing.assert_allclose(
        hazards, np.exp(-5.92 + 0.052 * np.array([80, 85]) - 0.11 * np.array([2, 7]))
    )


def test_intervals_and_covariate_paths():
    frame = mb.datasets.stroke_like(600).to_frame().assign(x=lambda f: f["id"] % 2)
    fit = mb.SemiMarkovModel(declared(frame), HAZARDS, shared={ALL: "x"}, healthy_at=40).fit()
    path = fit.survival(70, 80, duration=1, covariates={"x": 0}, changes={74: {"x": 1}}, n_draws=50)
    first, second = (
        fit.survival(70, 74, duration=1, covariates={"x": 0}, n_draws=50),
        fit.survival(74, 80, duration=5, covariates={"x": 1}, n_draws=50),
    )
    np.testing.assert_allclose(path.draws[:, 1], (first * second).draws[:, 1], rtol=1e-6)
    assert (
        fit.life_expectancy(70, 100, covariates={"x": 1}, start_states="age", n_draws=50).se.min()
        > 0
    )


def test_healthy_at_on_a_clock():
    frame = mb.datasets.stroke_like(300).to_frame()
    frame["year"] = frame["age"] + 1920 + frame["id"] % 15
    clocked = declared(frame, time="year", clocks=["age"])
    with pytest.raises(mb.DataError, match="implausibly long"):
        mb.SemiMarkovModel(clocked, HAZARDS, healthy_at=40)
    for treatment in "integrate", "impute":
        a, b = (
            mb.SemiMarkovModel(
                panel, HAZARDS, healthy_at={"age": 40}, left_censoring=treatment, grid=1.0
            )
            for panel in (declared(frame), clocked)
        )
        assert a.loglik(TRUTH) == pytest.approx(b.loglik(TRUTH), abs=0.05)
    a, b = (
        mb.SemiMarkovModel(p, HAZARDS, healthy_at={"age": 40}).fit(fixed=TRUTH)
        for p in (declared(frame), clocked)
    )
    ill = {"start_states": {2: 1}, "n_draws": 0}
    assert float(a.survival(75, 85, **ill)) == pytest.approx(
        float(b.survival(2000, 2010, covariates={"age": 75}, **ill)), abs=1e-5
    )


def test_a_duration_for_each_person(semi):
    each = semi.survival(75, 85, covariates=pd.DataFrame({"duration": [0, 90]}), n_draws=0)
    np.testing.assert_allclose(
        each.point[0], semi.survival(75, 85, duration=0, n_draws=0).point, rtol=1e-6
    )
    assert "outside the data's range of 'duration'" in each.notes[0]


def test_a_step_that_is_not_declared_does_not_settle_in_silence():
    model = mb.SemiMarkovModel(
        mb.datasets.stroke_like(60), {ALL: "1", "2->3": "I(duration > 1)"}, healthy_at=40
    )
    with pytest.warns(mb.FitWarning, match="did not settle"):
        model.loglik([-3, -3, 2, -6])


def test_simulation_refits_and_passes_its_checks(semi):
    again = mb.SemiMarkovModel(
        semi.model.simulate(TRUTH, random_seed=0), HAZARDS, healthy_at=40
    ).fit()
    assert ((again.params - pd.Series(TRUTH)).abs() / again.se).max() < 3
    check = mb.checks.microsimulation(semi, [3, 6, 9], n_simulations=40)
    table = check.table
    assert ((table["observed"] - table["expected"]).abs() < table["upper"] - table["lower"]).all()
    model = mb.checks.survival(semi, [3, 6, 9]).table.xs(2)["model"]
    np.testing.assert_allclose(
        table.xs("survival of the ill at entry")["expected"], model, atol=0.015
    )
    assert len(check.plot()) == 2
    assert (
        mb.checks.markov_assumption(semi).plot().get_yticklabels()[0].get_text()
        == "2 → 3: duration"
    )
    assert mb.checks.transitions(semi, n_simulations=10).table["observed"].sum() == len(
        semi.model._study.data.rows.starts
    )


def test_imputed_onset_is_the_expected_one(stroke, semi):
    model = mb.SemiMarkovModel(stroke, HAZARDS, healthy_at=40, left_censoring="impute", grid=0.25)
    imputed = model._study.problem.likelihood.reimputed(
        model._study.problem.parameters.coefficients(TRUTH)
    )._imputed
    entry = stroke.to_frame().groupby("id")["age"].min().to_numpy()
    onset, death = lives(np.random.default_rng(0), 1_000_000, 40)
    for i in np.flatnonzero(~np.isnan(imputed))[:5]:
        # The floor in equation 10 takes up to one piece off.
        assert -0.45 < imputed[i] - onset[(onset < entry[i]) & (death > entry[i])].mean() < 0.25


@pytest.mark.filterwarnings("ignore:The imputation went round")
def test_imputation_settles_and_is_redone_in_the_bootstrap():
    model = mb.SemiMarkovModel(
        mb.datasets.stroke_like(500), HAZARDS, healthy_at=40, left_censoring="impute"
    )
    fit = model.fit()
    assert fit.converged
    assert model.loglik(fit.params) == pytest.approx(fit.loglik, abs=0.05)
    boot = fit.bootstrap(12, strata="state", studentised=True)
    table = next(iter(boot.summary().tables.values()))
    assert boot.n_failed == 0
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    with pytest.raises(mb.ModelError, match="no posterior"):
        model.to_pymc()


def test_a_cycle_is_stopped(monkeypatch):
    model = mb.SemiMarkovModel(
        mb.datasets.stroke_like(300), HAZARDS, healthy_at=40, left_censoring="impute"
    )
    real, turn = IllnessDeathLikelihood.reimputed, iter(range(1000))

    def seesaw(self, _):
        gamma = [-0.1, 0.0][next(turn) % 2]
        return real(
            self, model._study.problem.parameters.coefficients(TRUTH | {"2->3: duration": gamma})
        )

    monkeypatch.setattr(IllnessDeathLikelihood, "reimputed", seesaw)
    with pytest.warns(mb.FitWarning, match="went round in a cycle"):
        assert model.fit().converged
    assert next(turn) < 12


def test_studentised_limits_of_a_skewed_mean():
    """For an exponential mean the exact interval is known, and is far from symmetric."""
    means = np.random.default_rng(0).gamma(10, 0.1, 40_000)
    limits = studentised_limits(1.0, 10**-0.5, means, means * 10**-0.5, 0.95)
    np.testing.assert_allclose(limits, 10 / stats.gamma(10).ppf([0.975, 0.025]), rtol=0.03)


def test_a_studentised_limit_past_the_end_of_its_scale():
    refits = np.linspace(0.05, 2, 200)
    errors = refits**2
    lower, upper = studentised_limits(1.0, 1.0, refits, errors, 0.95)
    assert lower < 1
    assert upper == pytest.approx(1 - np.quantile((refits - 1) / errors, 0.025))


@pytest.mark.filterwarnings(
    "error:Numba will use object mode", "ignore:The effective sample size", "ignore:R-hat is above"
)
def test_nuts_agrees_with_scoring():
    model = mb.SemiMarkovModel(mb.datasets.stroke_like(400), HAZARDS, healthy_at=40)
    fit, post = (
        model.fit(),
        model.fit("nuts", draws=300, tune=150, chains=2, random_seed=0, progressbar=False),
    )
    assert (np.abs(post.params - fit.params) < 0.5 * fit.se).all()
    np.testing.assert_allclose(post.se, fit.se, rtol=0.25)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"healthy_at": None}, r"'E', 'F' are in state 2 at entry.*give healthy_at="),
        ({}, {"healthy_at": 70}, "'F' are in state 2 at entry no later than"),
        (
            {"state": lambda f: f["state"].mask(f["age"] == 77, 1)},
            {},
            r"\(2->1\): subject 'A'.*Add the transitions",
        ),
        (
            {"state": lambda f: f["state"].mask(f["age"] == 66, 99)},
            {"grid": 0.5},
            "published illness–death model, but subjects .*'B'.* first state that is not known",
        ),
        ({"duration": 1}, {}, "Rename the column"),
        ({}, {"hazards": {f"{ALL}, 2->1": "1"}, "grid": 0.5}, "are not well->ill"),
        (
            {},
            {"hazards": {ALL: "duration"}, "left_censoring": "impute"},
            "well depends on duration",
        ),
        ({}, {"grid": "visits"}, "positive step"),
        ({}, {"grid": 1e-9}, "too fine"),
        ({}, {"left_censoring": "ignore"}, "Choose from"),
    ],
)
def test_bad_models(change, keywords, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.SemiMarkovModel(
            declared(patterns().assign(**change)),
            **{"hazards": HAZARDS, "healthy_at": 50} | keywords,
        )


def test_bad_requests(semi, fit):
    for call, message in (
        (lambda: semi.life_expectancy(70, 90), "Give duration="),
        (lambda: semi.survival(70, 80, duration=-1), "zero or more"),
        (lambda: semi.survival(30, 80, start_states={2: 1}), "healthy_at= before"),
        (lambda: semi.survival(70, 80, duration=0, step=0.1), "Leave out step="),
        (lambda: semi.hazard([80, 75], duration=2), "before onset"),
        (lambda: fit.survival(70, 80, covariates={"x": 0}, duration=1), "for semi-Markov models"),
        (
            lambda: mb.SemiMarkovModel(
                declared(patterns(), exact=[]), HAZARDS, healthy_at=50, grid=1
            ),
            "not dated",
        ),
    ):
        with pytest.raises(mb.MsmBayesError, match=message):
            call()
