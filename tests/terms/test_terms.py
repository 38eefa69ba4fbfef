"""Keys, formulas and bases."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from studies import ALL, GOMPERTZ, panel_of

import msmbayes as mb


def model_with(panel, formula, **keywords):
    return mb.MarkovModel(panel, {ALL: "1", "well->ill": formula}, **keywords)


def test_parameter_names(panel):
    model = mb.MarkovModel(
        panel,
        {
            "ill->well,well->ill": "gompertz(age)",
            "well -> ill": "region + age",
            "well->dead": "weibull(age)",
            "ill->dead": "pspline(age, k=4)",
        },
        shared={"well->dead ,ill->dead": "x"},
    )
    assert model.parameter_names == [
        "well->ill: Intercept",
        "well->ill: age",
        "well->ill: region[T.south]",
        "well->ill: region[T.west]",
        "well->dead: Intercept",
        "well->dead: log_shape",
        "ill->well: Intercept",
        "ill->well: age",
        "ill->dead: Intercept",
        *(f"ill->dead: pspline(age)[{i}]" for i in (1, 2, 3)),
        "well->dead, ill->dead: x",
    ]


@pytest.mark.parametrize(("k", "degree", "order"), [(10, 3, 2), (6, 2, 1), (8, 3, 3)])
def test_pspline_is_the_papers(panel, frame, k, degree, order):
    fit = model_with(panel, f"pspline(age, k={k}, degree={degree}, order={order})").fit(
        smoothing=3.0
    )
    low, high = frame["age"].min(), frame["age"].max()
    knots = low + (high - low) / (k - degree) * np.arange(-degree, k + 1)
    alpha = np.append(0, fit.params.filter(like="pspline"))
    curve = BSpline(knots, alpha, degree)
    ages = np.linspace(low, high, 9)
    expected = fit.params["well->ill: Intercept"] + curve(ages) - curve(frame["age"]).mean()
    np.testing.assert_allclose(np.log(fit.hazard(ages).point[0]), expected, atol=1e-10)
    assert fit.loglik - fit.penalised_loglik == pytest.approx(
        1.5 * np.sum(np.diff(alpha, order) ** 2)
    )
    with pytest.warns(mb.PredictionWarning, match="Extrapolation"):
        beyond = np.log(fit.hazard([high, high + 5, high + 30]).point[0].values)
    np.testing.assert_allclose(beyond - beyond[0], curve(high, 1) * np.array([0, 5, 30]), atol=1e-9)


@pytest.mark.parametrize("variable", ["age", "score"])
def test_a_stiff_spline_is_a_straight_line(panel, variable):
    spline = model_with(panel, f"pspline({variable})", grid=2.0).fit(smoothing=1e9)
    line = model_with(panel, variable, grid=2.0).fit()
    assert spline.loglik == pytest.approx(line.loglik, abs=1e-3)
    assert spline.spline_edf.iloc[0] == pytest.approx(1, abs=1e-3)


def test_a_spline_for_each_level(panel):
    fit = model_with(panel, "region + pspline(age, k=5):region").fit(smoothing=1e9)
    assert list(fit.smoothing.index) == [
        f"well->ill: pspline(age):region[{r}]" for r in ("north", "south", "west")
    ]
    assert fit.loglik == pytest.approx(model_with(panel, "region * age").fit().loglik, abs=1e-3)


def test_weibull_and_interactions_in_predictions(panel):
    fit = model_with(panel, "weibull(age, origin=40) + age:x + center(score)").fit()
    p, ages = fit.params, np.array([65.0, 80.0])
    shape, centre = np.exp(p["well->ill: log_shape"]), panel.to_frame()["score"].mean()
    others = (
        p["well->ill: Intercept"]
        + p["well->ill: age:x"] * ages
        + p["well->ill: center(score)"] * (1 - centre)
    )
    found = fit.hazard(ages, covariates={"x": 1, "score": 1}).point[0]
    np.testing.assert_allclose(
        found, np.exp(others) * shape * (ages - 40) ** (shape - 1), rtol=1e-10
    )


def test_awkward_columns(frame, fit):
    frame["my x"] = frame["x"].astype(bool)
    frame["level"] = pd.Categorical(frame["x"].map({0: "b", 1: "a"}), ["unused", "b", "a"])
    frame["nullable"] = frame["x"].astype("Int64")
    for term in ["`my x`", "level", "nullable", "C(x)", "I(`my x` * 1)", "Q('my x')"]:
        hazards = GOMPERTZ["hazards"] | {"well->ill": f"age + {term}"}
        other = mb.MarkovModel(panel_of(frame), hazards, shared=GOMPERTZ["shared"]).fit()
        np.testing.assert_allclose(other.params, fit.params, rtol=1e-6, err_msg=term)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Age", "'Age', which is not a column. Did you mean 'age'"),
        ("x ~ age", "right-hand side"),
        ("age +", "cannot be read"),
        ("age + age^2", r"write I\(age\*\*2\)"),
        ("0 + x", "removes the intercept"),
        ("state", "cannot be a covariate"),
        ("spline(age)", "Did you mean 'pspline'"),
        ("pspline(age, df=4)", "only these settings"),
        ("pspline(age, k=3)", "k must be a whole number of at least 4"),
        ("pspline(age, k=size)", "f-string"),
        ("pspline(region)", "needs numbers"),
        ("weibull(age - 1)", "name of a column"),
        ("I(2 * pspline(age))", "inside an expression"),
        ("weibull(age):x", "must stand alone"),
        ("weibull(score)", "time column or a clock"),
        ("weibull(age, origin=70)", "goes down to 60"),
        ("piecewise(age, cuts=[5])", "would hold no data"),
        ("piecewise(age)", "distinct numbers"),
        ("I(age - age.mean())", "depends on other rows"),
        ("np.log(x)", r"'np.log\(x\)' is not a finite number in rows"),
        (
            "x + score + I(2 * x - score)",
            r"collinear.*'well->ill: x', 'well->ill: score', 'well->ill: I\(2",
        ),
        ("pspline(age) + age", r"collinear.*'well->ill: pspline\(age\)', 'well->ill: age'"),
        ("I(0 * x + 3)", "constant in the data"),
        ("I(~x)", "write x == 0 for ~x"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(panel, formula, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        model_with(panel, formula)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hazards": {"well-ill": "1"}}, "does not name transitions"),
        ({"hazards": {"well->well": "1"}}, "to itself"),
        ({"hazards": {}}, "at least one transition"),
        ({"shared": {"dead->ill": "x"}}, "which hazards does not"),
        ({"shared": {ALL: "age"}}, "collinear"),
        ({"grid": "fine"}, "Choose from 'auto', 'visits'"),
        ({"grid": -1}, "positive step"),
        ({"grid": 1e-9}, "more than 1,000,000 cells"),
        ({"grid": [70, 80]}, "covers the data"),
        ({"evaluate": "left"}, "does not apply"),
        ({"kernel": "pade"}, "Choose from"),
    ],
)
def test_bad_models(panel, keywords, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.MarkovModel(panel, **{"hazards": {ALL: "age"}} | keywords)


def test_weibull_at_its_origin_names_the_ways_out(frame):
    frame["age"] -= frame.groupby("id")["age"].transform("min")
    with pytest.raises(mb.ModelError, match="grid='auto' or evaluate='midpoint'.*origin="):
        model_with(panel_of(frame), "weibull(age)", grid="visits")


def test_numbers_with_a_stray_word_are_not_taken_for_levels(frame):
    frame["score"] = frame["score"].astype(str).mask(frame.index == 5, "refused")
    with pytest.raises(mb.DataError, match=r"'refused' \(rows 5\)"):
        model_with(panel_of(frame), "score")


def log_hazard(fit, covariates):
    return float(np.log(fit.hazard(70, covariates=covariates, n_draws=0).point[0, 0]))


@pytest.mark.parametrize("count", [3, 10, 11, 14])
def test_text_is_categorical_however_many_its_levels(frame, count):
    frame["centre"] = (frame["id"] % count).astype(str)
    with pytest.warns(
        mb.DataWarning, match=r"'centre' holds numbers as text.*to_numeric.*C\(centre"
    ):
        names = model_with(panel_of(frame), "centre").parameter_names
    assert names[1:count] == [f"well->ill: centre[T.{level}]" for level in range(1, count)]
    assert len(model_with(panel_of(frame), "C(centre)").parameter_names) == len(names)
    declared = panel_of(frame.astype({"centre": "category"}))
    assert len(model_with(declared, "centre").parameter_names) == len(names) == count + 3


def test_text_that_becomes_numbers_is_noted(frame):
    frame["centre"] = (frame["id"] % 4).astype(str).mask(frame.index == 5, "refused")
    assert "'centre' is read as numbers" in panel_of(frame, missing="refused").summary().notes[1]


def test_a_column_answers_to_its_own_spelling(frame, tmp_path):
    own = frame.rename(columns={"id": "ID", "age": "Age", "state": "State", "score": "BMI"})
    plain = model_with(panel_of(frame), "age + score + I(score**2)").fit()
    expected = pytest.approx(log_hazard(plain, {"score": 2}))
    panel = panel_of(own)
    assert "'BMI' as 'bmi'" in panel.summary().notes[0]
    for age, bmi in ("Age", "BMI"), ("age", "bmi"):
        fit = model_with(panel, f"{age} + {bmi} + I({bmi}**2)").fit()
        assert list(fit.params.index[1:3]) == [f"well->ill: {age}", f"well->ill: {bmi}"]
        fit.save(tmp_path / "fit.nc", data=True)
        for other in fit, mb.load(tmp_path / "fit.nc"):
            assert log_hazard(other, {bmi: 2}) == log_hazard(other, {"bmi": 2}) == expected
            assert other.start_distribution(bmi).probabilities({bmi: 2}).point.size == 2
            assert other.hazard(70, covariates=pd.DataFrame({bmi: [2]})).point.size == 4
            assert model_with(other.simulate(random_seed=0), "pspline(Age) + BMI").parameter_names


@pytest.mark.parametrize(("written", "other"), [("Smoker", "smoker"), ("smoker", "Smoker")])
def test_predictions_take_either_spelling_and_warn_if_the_two_differ(frame, written, other):
    own = frame.rename(columns={"id": "ID", "age": "Age", "state": "State", "x": "Smoker"})
    fit, plain = model_with(panel_of(own), written).fit(), model_with(panel_of(frame), "x").fit()

    def well(fit, start=70, **options):
        return fit.transition_probabilities(start, 90, n_draws=0, **options).point.values.flat[0]

    expected = pytest.approx(well(plain, covariates={"x": 1}))
    both = {written: 1, other: 0}
    for given in both, dict(reversed(both.items())), pd.DataFrame(both, [0]):
        with pytest.warns(mb.PredictionWarning, match=f"The formula's, '{written}', is used"):
            assert well(fit, covariates=given) == expected
    for given in {other: 1}, pd.DataFrame({other: [1]}), {written: 1, other: 1.0}:
        assert well(fit, covariates=given) == expected
    path = well(plain, covariates={"x": 1}, changes={72: {"x": 0}})
    assert well(fit, covariates={other: 1}, changes={72: {other: 0}}) == pytest.approx(path)
    past = {"Age": [69.0, 70.0], "State": "well"}
    assert well(fit, "Age", history=pd.DataFrame(past | {other: 1})) == expected
    with pytest.warns(mb.PredictionWarning, match="two spellings"):
        assert well(fit, "age", history=pd.DataFrame(past | both)) == expected
    assert len(fit.bootstrap(2, strata=other).refits) == 2


@pytest.mark.parametrize("formula", ["np.log(region)", "I(region * 2)", "I(region > 'north')"])
def test_arithmetic_on_text_says_that_it_is_text(panel, formula):
    with pytest.raises(mb.ModelError, match="Text is categorical"):
        model_with(panel, formula)


CD4 = {"CD4+": "score", "CD4-": "other", "CD4_": "x", "CD4+ b": "age0", "scale": "x"}


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("exp10(x)", lambda f, z: [10.0 ** f["x"]]),
        ("exp10(score / 4)", lambda f, z: [10 ** (f["score"] / 4)]),
        ("scale(`CD4+`) + scale(`CD4-`)", lambda f, z: [z("score"), z("other")]),
        ("scale(`CD4+`) + scale(CD4_)", lambda f, z: [z("score"), z("x")]),
        ("scale(Q('CD4-'))", lambda f, z: [z("other")]),
        ("scale(scale)", lambda f, z: [z("x")]),
        ("I(`CD4+ b` - `CD4+`)", lambda f, z: [f["age0"] - f["score"]]),
        ("np.exp(`x`)", lambda f, z: [np.exp(f["x"])]),
        ("I(scale(score) * scale(score))", lambda f, z: [z("score") ** 2]),
        ("I(scale(`CD4-`) ** 2 + scale(`CD4-`))", lambda f, z: [z("other") ** 2 + z("other")]),
        ('I(edu >= "mid")', lambda f, z: [f["region"] != "west"]),
    ],
)
def test_expressions_mean_what_they_say(frame, tmp_path, formula, columns):
    frame["other"], frame["age0"] = 50 + 9 * np.sin(frame["id"]), frame["id"] % 7
    grades = frame["region"].map({"west": "low", "north": "mid", "south": "high"})
    frame["edu"] = pd.Categorical(grades, ["low", "mid", "high"], ordered=True)
    frame = frame.assign(**{name: frame[source] for name, source in CD4.items()})
    values = columns(frame, lambda name: (frame[name] - frame[name].mean()) / frame[name].std())
    frame = frame.assign(**{f"v{i}": column * 1.0 for i, column in enumerate(values)})
    fit = model_with(panel_of(frame), formula).fit()
    expected = model_with(panel_of(frame), " + ".join(f"v{i}" for i in range(len(values)))).fit()
    np.testing.assert_allclose(np.sort(fit.params), np.sort(expected.params), atol=1e-6)
    assert {name.split(": ")[1] for name in fit.params.index} == {
        "Intercept",
        *re.split(r" \+ (?=scale\((?:`CD4-`|CD4_)\)$)", formula.replace('"', "'")),
    }
    fit.save(tmp_path / "fit.nc")
    for other in fit, mb.load(tmp_path / "fit.nc"):
        a, b = (f.hazard(70, covariates=frame[::50], n_draws=0).point for f in (other, expected))
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize("formula", ["C(id)", "C(id // 2 * 2 + x):region", "who"])
def test_too_many_levels_are_refused_before_any_is_coded(frame, monkeypatch, formula):
    monkeypatch.delattr("formulaic.ModelSpec.get_model_matrix")
    with pytest.raises(mb.ModelError, match="at least .* parameters.*widest term is"):
        mb.MarkovModel(panel_of(frame.assign(who=frame["id"].astype("category"))), {ALL: formula})
