"""Few clusters: the corrected sandwich and t limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import panel_of

import msmbayes as mb

LEVEL, SLOPE, SPREAD = np.log(0.15), 0.5, 0.3
few = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*long tail")


def sites(sizes, seed):
    """People who die at a constant rate, whose level and slope in x differ between sites."""
    rng = np.random.default_rng(seed)
    site = np.arange(len(sizes)).repeat(sizes)
    x = np.arange(len(site)) % 2
    level, slope = SPREAD * rng.normal(size=(2, len(sizes)))
    t = rng.exponential(np.exp(-LEVEL - level[site] - (SLOPE + slope[site]) * (x - 0.5)))
    return pd.DataFrame({"site": site, "x": x, "t": np.minimum(t, 5), "died": t < 5})


def fit_to(people, formula="x", **keywords):
    people = people.rename_axis("id").reset_index()
    last = people.assign(age=people["t"], state=np.where(people["died"], "dead", "well"))
    frame = pd.concat([people.assign(age=0.0, state="well"), last], ignore_index=True)
    panel = panel_of(frame, states=["well", "dead"], **{"cluster": "site"} | keywords)
    return mb.MarkovModel(panel, {"well->dead": formula}).fit()


def limits(fit):
    return next(iter(fit.summary().tables.values()))[["lower", "upper"]]


@few
def test_unequal_clusters_by_hand():
    people = sites([300, 60, 30, 10], 0)
    fit, totals = fit_to(people, "1"), people.groupby("site")[["died", "t"]].sum()
    rate = totals["died"].sum() / totals["t"].sum()
    scores = totals["died"] - rate * totals["t"]
    information = ((people["died"] - rate * people["t"]) ** 2).groupby(people["site"]).sum()
    share = information / information.sum()
    # Each cluster's score has the variance share × (1 − share) × the whole information.
    se = np.sqrt((scores**2).sum() / (share * (1 - share)).sum()) / totals["died"].sum()
    assert fit.se.iloc[0] == pytest.approx(se, rel=1e-4)
    np.testing.assert_allclose(
        limits(fit).iloc[0], stats.t.interval(0.95, 3, fit.params.iloc[0], se), rtol=1e-4
    )


@few
@pytest.mark.parametrize("count", [3, 5, 12])
def test_every_interval_uses_t(count, tmp_path):
    fitted = fit_to(sites([80] * count, 1))
    fitted.save(tmp_path / "fit.nc")
    for fit in fitted, mb.load(tmp_path / "fit.nc"):
        (level, slope), (se, slope_se) = fit.params, fit.se
        t = stats.t(count - 1)
        ratio = fit.hazard_ratios().interval()
        np.testing.assert_allclose(np.log(ratio).ravel(), slope + t.ppf([0.025, 0.975]) * slope_se)
        for method, tolerance in ("delta", 1e-4), ("simulation", 0.05):
            found = fit.hazard(1, covariates={"x": 0}, intervals=method, n_draws=20_000)
            row = np.log(found).to_frame().iloc[0]
            assert row["se"] == pytest.approx(se, rel=tolerance)
            assert row["upper"] - level == pytest.approx(t.ppf(0.975) * se, rel=tolerance)
            assert (found > np.exp(level - 0.05 * se)).mean() == pytest.approx(
                t.cdf(0.05), abs=0.01
            )
            assert (np.log(found) > level + 2 * se).mean() == pytest.approx(t.sf(2), abs=0.006)


@few
def test_the_bootstrap_uses_t():
    fit = fit_to(sites([80] * 5, 2))
    boot = fit.bootstrap(600)
    wanted = 2 * stats.t.ppf(0.975, 4) * fit.se.iloc[0]
    hazard = np.log(boot.hazard(1, covariates={"x": 0})).to_frame()[["lower", "upper"]]
    for table in limits(boot), hazard:
        assert np.ptp(table.to_numpy()[0]) == pytest.approx(wanted, rel=0.15)


@few
def test_a_share_and_kaplan_meier_match_the_t_interval_of_site_means():
    people = sites([50] * 4, 3)
    means = 1 - people.groupby("site")["died"].mean()
    mean, reach = means.mean(), stats.t.ppf(0.975, 3) * means.sem()
    with pytest.warns(mb.FitWarning, match="starting state: There are too few clusters"):
        shares = mb.StateDistribution(
            people.assign(fate=np.where(people["died"], "b", "a")),
            "1",
            state="fate",
            cluster="site",
        )
    found = shares.probabilities(intervals="delta").sel(state="a").interval()
    information = ((1 - people["died"] - mean) ** 2).groupby(people["site"]).sum()
    wider = reach / np.sqrt(1 - 4 * (information / information.sum()).var())
    np.testing.assert_allclose(found, [mean - wider, mean + wider], rtol=1e-4)
    row = mb.checks.survival(fit_to(people), [5]).table.iloc[0]
    assert row["lower"] == pytest.approx(mean ** np.exp(reach / -(mean * np.log(mean))))


def test_warnings():
    assert not fit_to(sites([40] * 12, 0)).warnings
    with pytest.warns(mb.FitWarning, match="too few clusters.*4 degrees of freedom. Intervals"):
        fit_to(sites([40] * 5, 0))
    with pytest.warns(mb.FitWarning, match="fewer than the 2 parameters.*singular"):
        fit_to(sites([40] * 2, 0))
    with pytest.warns(mb.FitWarning, match="comes from too few of the clusters"):
        fit_to(sites([2000] + [20] * 19, 0))


def test_an_effect_of_one_cluster_keeps_the_models_error():
    people = sites([60] * 20, 4)
    people["x"] = (people["site"] == 0) * 1
    with pytest.warns(mb.FitWarning, match="'well->dead: x' comes from too few"):
        fit = fit_to(people)
    deaths, rest = people.groupby("x")["died"].sum(), fit.se["well->dead: Intercept"]
    assert fit.se["well->dead: x"] == pytest.approx(np.sqrt(1 / deaths[1] + rest**2), rel=1e-3)


def coverage(sizes, studies, refits=0):
    """How often 95% intervals hold the values that infinitely many sites would give."""
    everyone = sites([20] * 100_000, 0).groupby("x")
    rates = everyone["died"].sum() / everyone["t"].sum()
    ratio, hits = rates[1] / rates[0], []
    for seed in range(1, studies + 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.MsmBayesWarning)
            fit = fit_to(sites(sizes, seed))
            fit = fit.bootstrap(refits, progressbar=False) if refits else fit
            survival = fit.survival(0, 3, covariates={"x": 0}).interval()
        low, high = limits(fit).iloc[1]
        hits.append([low < np.log(ratio) < high, survival[0] < np.exp(-3 * rates[0]) < survival[1]])
    return np.mean([[bool(hit) for hit in pair] for pair in hits], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5, 10, 30])
@pytest.mark.parametrize("kind", ["equal", "unequal", "bootstrap"])
def test_coverage(kind, count):
    shares = np.geomspace(1, 5 if kind == "unequal" else 1, count)
    sizes = 2 * np.round(300 * shares / shares.sum()).astype(int)
    studies, refits = (100, 100) if kind == "bootstrap" else (300, 0)
    found = coverage(sizes, studies, refits)
    print(kind, count, found)
    # Three Monte Carlo errors each way, and a little for what is known to be approximate.
    assert (np.abs(found - 0.95) < 0.015 + 3 * np.sqrt(0.95 * 0.05 / studies)).all()
