"""What cannot be fitted is refused, what is doubtful is named, and boundaries are respected."""

import pickle

import numpy as np
import pandas as pd
import pytest
from latent.unequal import FRAIL, HAZARDS, KEY, SD, centres, frailty, nothing, simulate
from scipy.stats import chi2
from studies import ALL, panel_of

import msmbayes as mb

U, RE = FRAIL["latent"], "well->ill: re(centre)"
TWO = {"k": mb.Classes(["a", "b"])}


@pytest.fixture(scope="module")
def frame():
    return simulate(250, lambda *a: frailty(*a) + centres(*a), 3)


@pytest.fixture(scope="module")
def panel(frame):
    return panel_of(frame)


@pytest.fixture(scope="module")
def both(panel):
    return mb.MarkovModel(panel, HAZARDS | {"well->ill": "x + re(centre)"}, **FRAIL).fit()


def never(**barred):
    return {"latent": {"k": mb.Classes(["a", "b"], never=barred)}}


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("u", {"latent": {"u": mb.Frailty}}, "must map names to mb.Frailty()"),
        ("x", {"latent": {"x": mb.Frailty()}}, "give it a new name"),
        ("1", {"latent": U}, "No formula uses the latent 'u'"),
        ("I(u**2)", {"latent": U}, "cannot be transformed"),
        ("re(centre, by=u)", {"latent": U}, "cannot be transformed"),
        ("re(k)", {"latent": TWO}, "cannot define groups"),
        ("u + v", {"latent": U | {"v": mb.Frailty()}}, "any rotation"),
        ("u", {"latent": U, "misclassification": {"ill->well": "u"}}, "only in the formulas of"),
        ("u + k", {"latent": U | {"k": mb.Classes([1, 2], "u")}}, "only in the formulas of"),
        ("1", never(b="1->2"), "but the transitions are"),
        ("1", never(a="well->ill", b="well->ill"), "no class that can make"),
        ("1", {"latent_at": 50}, "needs a Frailty or Classes"),
        ("u", {"latent": U, "latent_at": "age"}, "must be a value of 'age'"),
        ("u", {"latent": U, "latent_at": 65}, "enter before latent_at"),
        ("u + age", {"latent": U, "latent_at": 50, "grid": "visits"}, "Use grid='auto'"),
        ("u + age", {"latent": U, "latent_at": 50, "grid": 2.0}, "Use grid='auto'"),
        ("u + weibull(age, origin=55)", {"latent": U, "latent_at": 50}, "earlier origin="),
        ("re(center)", {}, "Did you mean 'centre'"),
        ("re(age)", {}, "one group for each subject"),
        ("(1 | centre)", {}, r"write re\(centre\)"),
        ("re(centre:x)", {}, r"write re\(centre, ward\)"),
        ("1", {"misclassification": {"ill->well": "re(centre)"}}, "formulas of the transitions"),
    ],
)
def test_bad_models(panel, formula, keywords, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.MarkovModel(panel, HAZARDS | {"well->ill": formula}, **keywords)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2,), "two or more"),
        ((["a", "a"],), "different"),
        ((["a", "b"], "1", {"c": "1->2"}), "not among"),
    ],
)
def test_bad_classes(arguments, message):
    with pytest.raises(mb.ModelError, match=message):
        mb.Classes(*arguments)


def test_bad_rows(frame):
    hazards = HAZARDS | {"well->ill": "re(centre)"}
    for centre, message in (
        (frame["centre"].where(frame["id"] > 0), "missing for"),
        (1, "one group"),
    ):
        with pytest.raises(mb.MsmBayesError, match=message):
            mb.MarkovModel(panel_of(frame.assign(centre=centre)), hazards)
    with pytest.raises(mb.DataError, match="no single class"):
        mb.MarkovModel(panel_of(frame), HAZARDS, **never(a="well->ill", b="ill->well")).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {RE: -0.3}}, "zero or more"),
        ({"fixed": {RE: 1}, "smoothing": {RE: 4}}, "Both smoothing= and fixed="),
        ({"smoothing": [1, 4]}, "one positive number"),
        ({"smoothing": {"re(centre)": 4}}, r"Choose from 'well->ill: re\(centre\)'"),
    ],
)
def test_bad_options(both, options, message):
    with pytest.raises(mb.ModelError, match=message):
        both.model.fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"x": 1, "centre": 99}}, "For a new group"),
        ({"covariates": {"x": 1, "u": "high"}}, "finite number"),
        ({"covariates": {"x": 1}, "changes": {72: {"u": 1}}}, "that can change"),
        ({"covariates": {"x": 1}, "entered": 71}, "must not come after"),
        (
            {"history": pd.DataFrame({"id": 1, "age": [65], "state": "well", "x": 1, "u": 1})},
            "infers",
        ),
    ],
)
def test_bad_predictions(both, options, message):
    with pytest.raises(mb.PredictionError, match=message):
        both.survival(70, 75, **options)


def test_one_event_a_subject_is_named(frame):
    deaths = panel_of(frame.replace({"state": {"ill": "well"}}), states=["well", "dead"])
    with pytest.warns(mb.FitWarning) as caught:
        mb.MarkovModel(deaths, {"well->dead": "u"}, latent=U).fit()
    assert any("cannot identify 'u'" in str(warning.message) for warning in caught)


def test_a_population_that_nobody_would_survive_is_no_fit(panel):
    """The subjects have their distribution at entry, so the rates run off along a ridge."""
    with pytest.warns(mb.FitWarning) as caught:
        fit = mb.MarkovModel(panel, HAZARDS, **FRAIL, latent_at=0).fit()
    assert not fit.converged
    assert any("give a later latent_at" in str(warning.message) for warning in caught)


def test_tests_on_a_boundary(panel, both):
    def fitted(onset="x", **keywords):
        return mb.MarkovModel(panel, HAZARDS | {"well->ill": onset}, **keywords).fit(starts=1)

    def against(small, large):
        row = mb.compare({"small": small, "large": large}).loc["large"]
        assert row["against"] == "small"
        return row["p_value"], row["lr"]

    plain, frail = fitted(), fitted(**FRAIL)
    for small, large in (plain, frail), (frail, both), (plain, fitted(**never(b="well->ill"))):
        p, ratio = against(small, large)
        assert p == pytest.approx(chi2.sf(ratio, 1) / 2, rel=1e-9, abs=0)
    p, ratio = against(fitted("1"), frail)
    assert p == pytest.approx((chi2.sf(ratio, 1) + chi2.sf(ratio, 2)) / 2, rel=1e-9, abs=0)
    p, ratio = against(fitted("1", **FRAIL), frail)
    assert p == pytest.approx(chi2.sf(ratio, 1), rel=1e-9, abs=0)
    for large in both, fitted(shared={KEY: "k"}, latent=TWO):
        assert np.isnan(against(plain, large)[0])


@pytest.mark.parametrize("how", ["pickle", "rows", "no rows", "panel"])
def test_a_copy_reports_the_same(both, panel, frame, how, tmp_path):
    both.save(path := tmp_path / "fit.nc", data=how == "rows")
    copy = mb.load(path, panel=panel if how == "panel" else None)
    copy = pickle.loads(pickle.dumps(both)) if how == "pickle" else copy

    def report(fit):
        for options in (
            {"covariates": {"x": 1}},
            {"covariates": {"x": 1, "centre": 3}},
            {"history": frame.iloc[:1]},
        ):
            yield fit.survival(70, 75, n_draws=5, **options).to_frame()
        yield fit.group_effects(n_draws=20).to_frame()
        yield fit.latent(panel if how == "no rows" else None)
        yield fit.summary().tables["Standard deviations of the group effects"]

    for found, wanted in zip(report(copy), report(both), strict=True):
        pd.testing.assert_frame_equal(
            found, wanted, rtol=1e-3 if "u_sd" in found else 1e-9, atol=1e-4 * ("u_sd" in found)
        )


def test_an_ordinal_grid_must_reach_latent_at(panel):
    with pytest.raises(mb.ModelError, match="Use grid='auto'"):
        mb.OrdinalModel(panel, ALL, step=1, slopes="u + age", grid="visits", latent=U, latent_at=50)


def test_the_sd_is_no_hazard_ratio(both):
    assert both.hazard_ratios().to_frame().index.tolist() == ["well->ill: x", SD]


def test_part_of_a_nested_group_is_not_ignored(panel):
    fit = mb.MarkovModel(panel, HAZARDS | {"well->ill": "re(centre, x)"}).fit()
    with pytest.raises(mb.PredictionError, match="needs all of 'centre', 'x'"):
        fit.survival(70, 75, covariates={"centre": 1})


def test_a_frailty_on_a_flat_at_zero_is_still_tested():
    panel = panel_of(simulate(100, nothing, 31))
    with pytest.warns(mb.FitWarning, match="estimated at zero|all but flat") as caught:
        fit = mb.MarkovModel(panel, HAZARDS, **FRAIL).fit()
    assert len(caught) == 2
    table = mb.compare({"plain": mb.MarkovModel(panel, HAZARDS).fit(), "frail": fit})
    assert table.loc["frail", "p_value"] == pytest.approx(1)


def test_the_order_of_the_keys_does_not_choose_the_state_at_latent_at(frame):
    with pytest.raises(mb.ModelError, match="latent_at puts everyone in the first state, which"):
        mb.MarkovModel(panel_of(frame, states=None), HAZARDS, **FRAIL, latent_at=50)
