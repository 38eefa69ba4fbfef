"""Keys, formulas and bases."""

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
        ("pspline(age, knots=4)", "only these settings"),
        ("pspline(age, k=3)", "k must be a whole number of at least 4"),
        ("pspline(age, k=size)", "f-string"),
        ("pspline(region)", "needs numbers"),
        ("pspline(age - 1)", "name of a column"),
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
