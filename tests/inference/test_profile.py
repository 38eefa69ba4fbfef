"""Profile-likelihood intervals, against a closed form and against refits with ``fixed``."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2
from studies import ALL, CONSTANT, panel_of, small

import msmbayes as mb


def test_few_deaths_give_the_poisson_limits():
    rows = [
        (i, t, s) for i in range(20) for t, s in [(0, "well"), (5, "dead" if i < 3 else "well")]
    ]
    fit = mb.MarkovModel(small(rows, states=["well", "dead"]), {"well->dead": "1"}).fit()
    best = np.log(3 / 100)

    def excess(x):
        return 2 * (3 * (best - x) - 3 + 100 * np.exp(x)) - chi2.ppf(0.9, 1)

    expected = [best, brentq(excess, -9, best), brentq(excess, best, 0)]
    assert fit.profile_intervals(level=0.9).iloc[0].tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda p: mb.MarkovModel(p, {ALL: "1", "well->dead": "age"}, grid="visits"), {}),
        (lambda p: mb.OrdinalModel(p, ALL, step=1, common_slopes="x"), {}),
        (
            lambda p: mb.MarkovModel(p, CONSTANT),
            {"equal": [["well->dead: Intercept", "ill->dead: Intercept"]]},
        ),
        (
            lambda p: mb.MarkovModel(p, {ALL: "1", "well->ill": "pspline(age)"}, grid="visits"),
            {"smoothing": 10},
        ),
    ],
)
def test_each_limit_is_where_the_test_rejects(panel, build, options):
    model = build(panel)
    fit = model.fit(**options)
    table = fit.profile_intervals()
    assert table.index.tolist() == [name for name in fit.params.index if "pspline" not in name]
    for (name, _), value in table[["lower", "upper"]].stack().items():
        held = model.fit(fixed={name: value}, **options)
        fall = 2 * (fit.penalised_loglik - held.penalised_loglik)
        assert fall == pytest.approx(chi2.ppf(0.95, 1), abs=2e-3)


@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning", "ignore::msmbayes.DataWarning")
def test_a_group_with_no_events_has_an_upper_limit_alone(frame):
    died = frame["state"].eq("dead").groupby(frame["id"]).transform("any")
    frame["spared"] = (~died & (frame["id"].rank(method="dense") < 30)).astype(int)
    model = mb.MarkovModel(panel_of(frame), CONSTANT, shared={"well->dead, ill->dead": "spared"})
    fit, name = model.fit(), model.parameter_names[-1]
    lower, upper = fit.profile_intervals(name).loc[name, ["lower", "upper"]]
    assert lower == -np.inf
    fall = 2 * (fit.loglik - model.fit(fixed={name: upper}).loglik)
    assert fall == pytest.approx(chi2.ppf(0.95, 1), abs=2e-3)


def test_refusals(frame, panel):
    name, model = "well->ill: Intercept", mb.MarkovModel(panel, CONSTANT)
    with pytest.raises(mb.ModelError, match="is fixed or in a spline"):
        model.fit(fixed={name: -2}).profile_intervals(name)
    weighted = panel_of(frame.assign(w=1 + frame["id"] % 3), weights="w")
    with pytest.raises(mb.ModelError, match="survey design"):
        mb.MarkovModel(weighted, CONSTANT).fit().profile_intervals()
