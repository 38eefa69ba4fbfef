"""Pooled fits follow Rubin's rules, in their parameters, their tests and their predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from outcomes import fitting, markers
from scipy import stats
from studies import ALL, panel_of

import msmbayes as mb

M = 6
WELL = {"start_states": {"well": 1}, "covariates": {"score": 1.0, "region": "west"}}


@pytest.fixture(scope="module")
def panels(panel):
    """Two fifths of the subjects get the score and the region of a random other, as in matching."""
    frame, rng, found = panel.to_frame(), np.random.default_rng(0), []
    first = frame.groupby("id")[["score", "region"]].first()
    lost = (first.index % 5 < 2) & (first["score"].abs() < 2)
    for _ in range(M):
        own = first.copy()
        own.loc[lost] = first[~lost].sample(lost.sum(), replace=True, random_state=rng).to_numpy()
        found.append(panel_of(frame.drop(columns=["score", "region"]).join(own, on="id")))
    return found


def fitted(panels, term, **options):
    return [mb.MarkovModel(p, {ALL: "1", "ill->dead": term}).fit(**options) for p in panels]


@pytest.fixture(scope="module")
def fits(panels):
    return fitted(panels, "score + region")


def rubin(estimates, errors):
    within, between = np.mean(np.square(errors), 0), (1 + 1 / M) * np.var(estimates, 0, ddof=1)
    more = between / within
    df = (M - 1) * (1 + 1 / more) ** 2
    return np.mean(estimates, 0), np.sqrt(within + between), df, (more + 2 / (df + 3)) / (1 + more)


def test_parameters_ratios_and_tests(fits):
    pooled, names = mb.pool(fits), fits[0].params.index[3:]
    mean, se, df, missing = rubin([f.params[names] for f in fits], [f.se[names] for f in fits])
    found = [
        own[names] for own in (pooled.params, pooled.se, pooled.df, pooled.missing_information)
    ]
    np.testing.assert_allclose(found, [mean, se, df, missing], rtol=1e-5)
    row = pooled.ratios().to_frame().loc["ill->dead", "score"]
    expected = (
        np.exp(mean + se * stats.t.ppf(0.975, df)),
        2 * stats.t.sf(abs(mean) / se, df),
        missing,
    )
    shown = row[["upper", "p_value", "missing_information"]].astype(float)
    np.testing.assert_allclose(shown, np.array(expected)[:, 1], rtol=1e-5)
    tests, two = pooled.term_tests().droplevel("transition"), names[2:]
    assert tests.loc["score", "p_value"] == pytest.approx(row["p_value"])
    within = np.mean([f.cov.loc[two, two] for f in fits], axis=0)
    between = np.cov(np.transpose([f.params[two] for f in fits]))
    more, t = (1 + 1 / M) * np.trace(np.linalg.solve(within, between)) / 2, 2 * (M - 1)
    d1 = mean[2:] @ np.linalg.solve(within, mean[2:]) / (2 * (1 + more))
    p_value = stats.f.sf(d1, 2, 4 + (t - 4) * (1 + (1 - 2 / t) / more) ** 2)
    assert tests.loc["region", "p_value"] == pytest.approx(p_value, rel=1e-5)


@pytest.mark.parametrize("intervals", ["simulation", "delta"])
def test_a_contrast_has_rubins_error_and_share(fits, intervals):
    def contrast(fit):
        options = WELL | {"over": {"score": [0, 1]}, "intervals": intervals}
        return fit.life_expectancy(70, 85, **options).total().contrast("score").to_frame().iloc[0]

    each, found = pd.DataFrame(map(contrast, fits)), contrast(mb.pool(fits))
    mean, se, _, missing = rubin(each["estimate"], each["se"])
    assert missing > 0.2
    assert found["estimate"] == pytest.approx(mean, abs=0.02 * se)
    assert found["se"] == pytest.approx(se, rel=0.03)
    assert found["missing_information"] == pytest.approx(missing, abs=0.03)


def test_terms_that_learn_from_imputed_values(panels):
    options = {"covariates": {"score": 1.0}, "n_draws": 0}
    for term, more in ("center(score)", {}), ("pspline(score, k=5)", {"smoothing": 10}):
        each = fitted(panels[:3], term, **more)
        logs = [np.log(fit.hazard(70, **options).point) for fit in (*each, mb.pool(each))]
        np.testing.assert_allclose(logs[-1], np.mean(logs[:-1], axis=0), atol=1e-8)
    with pytest.raises(mb.ModelError, match="'scale\\(score\\)' learns"):
        mb.pool(fitted(panels[:2], "scale(score)"))


def test_life_tables_offsets_and_time_ratios_are_pooled(panels):
    rates = pd.DataFrame({"age": [50, 50, 80, 80], "x": [0, 1, 0, 1], "mx": [0.01, 0.02] * 2})
    law = "loglogistic(age, origin=40)"
    hazards = {ALL: "1", "well->ill": f"{law} + {law}:score", "ill->dead": "offset(score / 4)"}

    def fit(panel, rates):
        background = {"ill->dead": mb.LifeTable(rates, "mx", by="x")}
        return mb.MarkovModel(panel, hazards, background=background).fit()

    each = [fit(panel, rates) for panel in panels[:2]]
    mean, options = (each[0].params + each[1].params) / 2, {"covariates": {"score": 1.0, "x": 1}}
    found, expected = (
        f.hazard(70, **options) for f in (mb.pool(each), each[1].model.fit(fixed=mean))
    )
    np.testing.assert_allclose(found.point, expected.point, rtol=1e-7)
    with pytest.raises(mb.ModelError, match="life tables"):
        mb.pool([each[0], fit(panels[1], rates.assign(mx=[0.01, 0.021] * 2))])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("score + loglogistic(age, origin=40)", "holds at that term's mean"),
        ("offset(center(score))", "learns its knots, centre"),
        ("score + pspline(age, k=5, monotone='increasing')", "far from normal"),
    ],
)
def test_terms_that_rubins_rules_would_get_wrong(panels, term, message):
    each = fitted(panels[:2], term, **{"smoothing": 10} if "pspline" in term else {})
    with pytest.raises(mb.ModelError, match=message):
        mb.pool(each)


def test_unseen_states_that_change_places_are_noticed():
    frame = markers.simulate(150, 4)
    each = [fitting.model_of(frame.assign(y=y)).fit() for y in (frame["y"], 24 - frame["y"])]
    with pytest.warns(mb.FitWarning, match="changed places"):
        mb.pool(each)


def test_saving_keeps_the_draws(fits, tmp_path):
    pooled, options = mb.pool(fits), WELL | {"start_states": "score", "n_draws": 40}
    before = pooled.survival(70, 80, **options).to_frame()
    slopes = [fit.start_distribution("score").params for fit in fits]
    np.testing.assert_allclose(pooled.start_distribution("score").params, np.mean(slopes, axis=0))
    pooled.save(tmp_path / "pooled.nc")
    loaded = mb.load(tmp_path / "pooled.nc")
    pd.testing.assert_frame_equal(loaded.survival(70, 80, **options).to_frame(), before)
    assert repr(loaded) == repr(pooled)
    with pytest.raises(mb.PredictionError, match="all the imputed data sets"):
        loaded.survival(70, 80, **options | {"start_states": "region"})


@pytest.mark.filterwarnings("ignore:There are fewer than 5 groups")
def test_group_effects_are_pooled(panels):
    held = {"smoothing": {"ill->dead: re(region)": 4}}
    each = fitted(panels[:3], "score + re(region)", **held)
    pooled, effects = mb.pool(each), [fit.group_effects() for fit in each]
    found = pooled.group_effects()
    np.testing.assert_allclose(found.point, np.mean([own.point for own in effects], axis=0))
    np.testing.assert_allclose(found.se, np.mean([own.se for own in effects], axis=0), rtol=0.15)


def test_posteriors_are_pooled_by_their_draws():
    fit = mb.load(Path(__file__).parents[1] / "storage" / "saved" / "version-2" / "markov-nuts.nc")
    with pytest.warns(mb.FitWarning) as caught:
        pooled = mb.pool([fit, fit])
    assert any("same estimates" in str(own.message) for own in caught)
    np.testing.assert_allclose(pooled.params, fit.params, atol=1e-7)
    own, both = fit.hazard_ratios().draws.values, pooled.hazard_ratios().draws.values
    np.testing.assert_allclose(both, np.vstack([own, own]), rtol=1e-7)


def test_refusals(fits, constant_fit):
    for given, message in (fits[:1], "two or more"), ([fits[0], constant_fit], "their parameters"):
        with pytest.raises(mb.ModelError, match=message):
            mb.pool(given)
    with pytest.raises(mb.ModelError, match="of one data set"):
        mb.compare({"pooled": mb.pool(fits), "first": fits[0]})
