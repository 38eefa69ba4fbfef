"""Every kind of model gives on shards what it gives in memory."""

import numpy as np
import pandas as pd
import pytest
from latent import unequal
from outcomes import markers
from shards.folders import assert_same, both, small_sample  # noqa: F401
from studies import ALL, CONSTANT, GOMPERTZ

import msmbayes as mb

SMOOTH = {ALL: "1", "well->ill": "pspline(age, k=6) + region + C(grade)", "ill->dead": "age"}


def test_ranges_levels_and_centres_come_from_all_rows(frame, tmp_path):
    rare = frame["id"].between(590, 599)  # which no sample of 100 would be sure to hold
    frame = frame.assign(region=frame["region"].mask(rare, "abroad"), grade=frame["id"] // 290)
    # The oldest and the first of the rare level have one row, and so are of no use to a model.
    idle = frame.head(1).assign(id=-1, age=120.0, region="abroad")
    fits = [
        mb.MarkovModel(panel, SMOOTH).fit(smoothing=5)
        for panel in both(pd.concat([idle, frame], ignore_index=True), tmp_path)
    ]
    assert "well->ill: region[T.north]" in fits[0].params
    assert_same(*fits)
    assert fits[0].model.loglik(fits[1].params) == pytest.approx(fits[1].loglik, abs=0.05)


def test_a_spelling_that_only_one_file_has_is_joined(frame, tmp_path):
    frame["region"] = frame["region"].mask(frame["id"] > 540, frame["region"].str.upper())
    with pytest.warns(mb.DataWarning, match="NORTH"):
        fits = [
            mb.MarkovModel(panel, {ALL: "1", "well->ill": "region"}).fit()
            for panel in both(frame, tmp_path)
        ]
    assert_same(*fits)


def test_constants_from_the_sample_are_named(frame, tmp_path):
    with pytest.warns(mb.DataWarning, match=r"'center\(\)' took constants from a sample"):
        mb.MarkovModel(both(frame, tmp_path)[0], {ALL: "1", "well->ill": "center(score)"})


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": "w"},
        {"weights": "by_row"},
        {"cluster": "site"},
        {"strata": "area"},
        {"weights": "w", "cluster": "site", "strata": "area"},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("few", [2000, 0])
def test_the_sandwich_follows_a_design_across_shards(design, few, frame, tmp_path, monkeypatch):
    monkeypatch.setattr("msmbayes.specs.shards.learning.FEW_SUBJECTS", few)
    ids = frame["id"]
    frame = frame.assign(w=(ids % 7 > 0) * (1 + ids / 100), site=ids % 23, area=ids % 3)
    frame["by_row"] = frame["w"] * (1 + (ids < 100) * frame["age"] / 50)  # in one file only
    panels = both(frame, tmp_path, **design)
    ours, theirs = (mb.MarkovModel(p, **GOMPERTZ).fit(covariance="sandwich") for p in panels)
    assert_same(ours, theirs)
    limits = [next(iter(fit.summary().tables.values()))["upper"] for fit in (ours, theirs)]
    np.testing.assert_allclose(*limits, 1e-4)


def test_a_stratum_with_one_cluster_is_named(frame, tmp_path):
    frame = frame.assign(site=frame["id"] % 23, area=np.where(frame["id"] == 333, "isle", "main"))
    with pytest.raises(mb.DataError, match="only one cluster in the strata 'isle'"):
        mb.MarkovModel(both(frame, tmp_path, cluster="site", strata="area")[0], CONSTANT)


def semi_markov():
    frame = mb.datasets.stroke_like(400).to_frame()
    declared = {"states": [1, 2, 3], "exact": [3], "censored": {99: [1, 2]}}
    hazards = {"1->2, 1->3": "age", "2->3": "duration"}
    return frame, declared, lambda panel: mb.SemiMarkovModel(panel, hazards, healthy_at=40)


def cohorts():
    frame = unequal.simulate(300, unequal.nothing, 2, 4, edges=[(0, 1), (0, 2), (1, 2)])
    hazards = {"well->ill": "duration", "well->dead, ill->dead": "1"}
    return frame, {}, lambda panel: mb.SemiMarkovModel(panel, hazards, duration_at_entry=0)


def ordinal():
    moves, frame = ALL, unequal.simulate(400, unequal.nothing, 2)
    return frame, {"exact": []}, lambda p: mb.OrdinalModel(p, moves, step=0.2, common_slopes="x")


def hidden():
    frame = unequal.simulate(400, unequal.nothing, 2, ill=0.3)
    errors = {"well->ill": 0.03, "ill->well": 0.05}
    return frame, {}, lambda p: mb.MarkovModel(p, CONSTANT, misclassification=errors, entry="x")


def measured():
    frame = markers.simulate(300, 4)
    frame["state"] = np.where(frame["true"] == 2, "dead", None)
    hazards, outcomes = {"well->ill, well->dead, ill->dead": "1"}, {"y": mb.Outcome("normal")}
    return frame, {}, lambda p: mb.MarkovModel(p, hazards, outcomes=outcomes, entry={"well": 1})


def latent(differences, hazards=unequal.HAZARDS, declared=None, **keywords):
    frame = unequal.simulate(400, differences, 3)
    return frame, declared or {}, lambda panel: mb.MarkovModel(panel, hazards, **keywords)


GROUPED = unequal.HAZARDS | {"well->ill": "x + re(centre)"}
KINDS = {
    "illness-death": semi_markov,
    "cohorts": cohorts,
    "ordinal": ordinal,
    "hidden": hidden,
    "measured": measured,
    "frailty": lambda: latent(unequal.frailty, **unequal.FRAIL),
    "frailty before entry": lambda: latent(unequal.frailty, **unequal.FRAIL, latent_at=59),
    "classes": lambda: latent(
        unequal.classes, shared={"well->ill, ill->dead": "k"}, latent={"k": mb.Classes(["a", "b"])}
    ),
    "groups": lambda: latent(unequal.centres, GROUPED),
    "groups in clusters": lambda: latent(unequal.centres, GROUPED, {"cluster": "centre"}),
    "groups and frailty": lambda: latent(
        lambda *a: unequal.centres(*a) + unequal.frailty(*a), GROUPED, **unequal.FRAIL
    ),
}


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")  # which are compared
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model(kind, tmp_path, monkeypatch):
    if "groups" in kind:  # REML stops within 0.02 standard errors, so both must start alike
        monkeypatch.setattr("msmbayes.data.shards.panel.SAMPLE", 400)
    frame, declared, build = KINDS[kind]()
    ours, theirs = (build(panel).fit() for panel in both(frame, tmp_path, 3, **declared))
    # A quadrature's nodes, and a lattice's cells, are placed a little differently.
    assert_same(ours, theirs, 0.01 if "frailty" in kind or kind == "cohorts" else 2e-3)
    assert ours.warnings == theirs.warnings


def test_the_laplace_approximation(frame, tmp_path):
    hazards = {ALL: "1", "well->ill": "x"}
    panels = both(frame, tmp_path, 2)
    ours, theirs = (mb.MarkovModel(p, hazards).fit("laplace", random_seed=1) for p in panels)
    assert ours.converged and "log_likelihood" not in ours.idata
    assert ((ours.params - theirs.params).abs() < 0.05 * theirs.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, 0.05)


@pytest.mark.filterwarnings("ignore:.*Extrapolation")
def test_a_mean_over_shards_is_that_over_all_first_rows(frame, tmp_path):
    frame = frame.assign(w=1 + frame["id"] % 5)
    shards, whole = both(frame, tmp_path, weights="w")
    fit, people = mb.MarkovModel(shards, **GOMPERTZ).fit(), frame.groupby("id").head(1)
    for predict in (
        lambda **o: fit.time_in_state("age", 90, **o),
        lambda **o: fit.survival(70, [75, 80], over={"x": [0, 1]}, start_states={"ill": 1}, **o),
        lambda **o: fit.hazard([70, 80], **o),
    ):
        options = {"average": True, "n_draws": 8, "random_seed": 3}
        expected = predict(covariates=people, **options)
        for panel in shards, whole:
            found = predict(covariates=panel, **options)
            np.testing.assert_allclose(found.point, expected.point, 1e-6)
            np.testing.assert_allclose(found.draws, expected.draws, 1e-4)
        assert np.abs((found - expected).draws).max() < 1e-3  # their draws are paired
    for call in (
        lambda: fit.survival(70, 80, covariates=shards),
        lambda: fit.survival_quantile(70, covariates=shards, average=True),
    ):
        with pytest.raises(mb.PredictionError, match="gives only means"):
            call()


def test_comparing_saving_and_the_starting_state(frame, fit, constant_fit, tmp_path):
    shards, whole = both(frame, tmp_path / "rows")
    fits = {
        "a": mb.MarkovModel(shards, CONSTANT).fit(),
        "b": mb.MarkovModel(shards, **GOMPERTZ).fit(),
    }
    pd.testing.assert_frame_equal(mb.compare(fits), mb.compare({"a": constant_fit, "b": fit}))
    with pytest.raises(mb.ModelError, match="of one Panel"):
        mb.compare({"a": fits["a"], "b": fit})
    names = ["well->ill: x"]
    np.testing.assert_allclose(
        fits["b"].profile_intervals(names), fit.profile_intervals(names), 1e-4
    )

    with pytest.warns(mb.DataWarning, match=r"rests on a sample of \d+ subjects"):
        years = fits["a"].life_expectancy(70, 85, start_states="1")
    fits["a"].save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fits["a"].summary())
    np.testing.assert_allclose(loaded.life_expectancy(70, 85, start_states="1").draws, years.draws)
    with pytest.raises(mb.DataError, match="only without panel="):
        mb.load(tmp_path / "fit.nc", panel=whole)
