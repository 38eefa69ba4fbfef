"""The tables of a paper hold the right numbers, under labels that stay text."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats
from studies import ALL, panel_of

import msmbayes as mb

SAVED = Path(__file__).parents[1] / "storage" / "saved" / "version-2"
RELEVELLED = "C(region, contr.treatment(base='south'))"
HAZARDS = {ALL: "1", "well->ill": f"age + {RELEVELLED}", "ill->dead": "x * region"}
ODD = ["=1+1", "<b>50% & $x_1$</b>", "[70, 80)"]


@pytest.fixture(scope="module")
def wide(panel):
    shared = {"well->dead, ill->dead": "piecewise(age, cuts=[80])"}
    return mb.MarkovModel(panel, HAZARDS, shared=shared).fit()


def test_ratios_by_transition_and_term(wide):
    ratios = wide.ratios(per={"age": 5}, labels={"region": "Region", "region: west": "The West"})
    table, name = ratios.to_frame(), "well->ill: age"
    assert ratios.point.dims == ("transition", "term")
    assert table.loc["well->ill"].index.tolist() == [
        "age, per 5",
        "Region: north",
        "Region: south",
        "The West",
    ]
    beta, se = wide.params[name], wide.se[name]
    expected = [*np.exp(5 * (beta + se * stats.norm.ppf([0.5, 0.025, 0.975])))]
    row = table.loc[("well->ill", "age, per 5"), ["estimate", "lower", "upper", "p_value"]]
    np.testing.assert_allclose(row.astype(float), [*expected, 2 * stats.norm.sf(beta / se)])
    assert set(table.index[table["reference"]]) == {
        ("well->ill", "Region: south"),
        ("ill->dead", "Region: north"),
        ("well->dead", "age: under 80"),
        ("ill->dead", "age: under 80"),
    }
    for key, name in [
        (("ill->dead", "x × The West"), "ill->dead: x:region[T.west]"),
        (("well->ill", "Region: north"), f"well->ill: {RELEVELLED}[T.north]"),
        (("well->dead", "age: 80 and over"), "well->dead, ill->dead: piecewise(age)[80, inf)"),
    ]:
        assert table.loc[key, "estimate"] == pytest.approx(np.exp(wide.params[name]))
    texts = ratios.to_table()["well->ill"]
    assert texts.loc["age, per 5"].tolist() == [
        "{:.2f} ({:.2f}, {:.2f})".format(*expected),
        "<0.001",
    ]
    assert texts.loc["Region: south"].tolist() == ["1 (reference)", ""]
    assert texts.loc["x"].tolist() == ["", ""]
    assert ratios.sel(transition="well->ill").to_table().shape == (4, 2)
    axes = ratios.plot()
    assert axes[0].lines[1].get_xdata()[0] == pytest.approx(expected[0])
    assert axes[0].texts[0].get_text() == texts.iloc[0, 0]
    for keywords in {"per": {"region": 2}}, {"labels": {"regoin": "Region"}}:
        with pytest.raises(mb.PredictionError, match="cannot apply to"):
            wide.ratios(**keywords)


def test_ratios_of_bootstrap_and_ordinal_fits(fit, panel):
    resampled = fit.bootstrap(9, progressbar=False)
    row = resampled.ratios().to_frame().loc["well->ill", "x"]
    assert row["lower"] == pytest.approx(np.exp(resampled.refits["well->ill: x"]).quantile(0.025))
    assert resampled.ratios().to_table().loc["x", ("well->ill", "p")] == "<0.200"
    ordinal = mb.OrdinalModel(panel, ALL, step=0.25, slopes="x", common_slopes="age").fit()
    table = ordinal.ratios().to_frame()["estimate"]
    assert table["ill", "x"] == pytest.approx(np.exp(ordinal.params["ill: x"]))
    assert table["well", "age"] == pytest.approx(np.exp(ordinal.params["all: age"]))


def test_a_factors_test_is_walds_whatever_its_reference(wide, panel):
    tests, names = wide.term_tests(), wide.params.filter(like="C(region").index
    beta = wide.params[names]
    statistic = beta @ np.linalg.solve(wide.cov.loc[names, names], beta)
    expected = [statistic, 2, stats.chi2.sf(statistic, 2)]
    np.testing.assert_allclose(tests.loc["region", "well->ill"], expected)
    assert tests.loc[("region", "all"), "df"] == 4
    tied = mb.MarkovModel(panel, {ALL: "x"}).fit(equal=[["well->dead: x", "ill->dead: x"]])
    assert tied.term_tests().loc[("x", "all"), "df"] == 3


def test_a_frailty_gets_no_wald_test():
    fit = mb.load(SAVED / "frailty-scoring.nc")
    table = fit.ratios().to_frame().droplevel("transition")
    assert table["p_value"].isna().tolist() == (table.index == "u").tolist()
    assert (
        set(fit.term_tests().index.unique("term")) == set(table.index) - {"u"} != set(table.index)
    )


@pytest.mark.parametrize(
    ("term", "name", "lines"),
    [
        ("pspline(age)", "pspline(age)", "age"),
        ("pspline(np.log(age), k=5, knots='quantile')", "pspline(np.log(age))", None),
        ("pspline(age, score, k=4)", "pspline(age, score)", "age * score"),
    ],
)
def test_a_stiff_spline_has_the_test_of_its_straight_parts(panel, term, name, lines):
    def fitted(formula, **options):
        return mb.MarkovModel(panel, {ALL: "1", "well->ill": formula}).fit(**options)

    tests = fitted(term, smoothing=1e8).term_tests()
    assert tests.index.tolist() == [(name, "well->ill")]
    if lines is not None:  # with uneven knots, no formula has the same stiff limit
        line = fitted(lines)
        beta = line.params.filter(like="well->ill")[1:]
        statistic = beta @ np.linalg.solve(line.cov.loc[beta.index, beta.index], beta)
        np.testing.assert_allclose(tests.iloc[0, :2], [statistic, len(beta)], rtol=1e-3)


def test_a_monotone_spline_has_no_wald_test_but_its_neighbours_do(panel):
    hazards = {ALL: "1", "well->ill": "x + pspline(age, k=5, monotone='increasing')"}
    fit = mb.MarkovModel(panel, hazards).fit(smoothing=10)
    with pytest.warns(mb.FitWarning, match="without monotone="):
        tests = fit.term_tests()["p_value"].droplevel("transition")
    assert tests.isna().to_dict() == {"x": False, "pspline(age)": True}
    row = fit.ratios().to_frame().loc["well->ill", "x"]
    assert row["p_value"] == pytest.approx(tests["x"])
    assert row["upper"] == pytest.approx(fit.summary().tables["Hazard ratios"]["upper"].item())


def test_a_time_ratio_is_never_called_a_hazard_ratio():
    times = np.exp(np.random.default_rng(0).normal(np.arange(200) % 2 / 2))
    people = pd.DataFrame({"t": times, "died": 1, "arm": ["a", "b"] * 100})
    with pytest.warns(mb.DataWarning, match="(?i)every"):
        panel = mb.Panel.from_events(people, events={"dead": ("t", "died")}, initial="alive")
        fit = mb.MarkovModel(panel, {"alive->dead": "lognormal(time) + lognormal(time):arm"}).fit()
    logs = np.log(times).reshape(-1, 2)  # with no censoring, the fit is least squares on these
    gap, se = np.diff(logs.mean(axis=0)).item(), np.sqrt(logs.var(axis=0).mean() / 50)
    ratios = fit.ratios(kind="time", labels={"arm": "Arm"})
    row = ratios.to_frame().loc[("alive->dead", "Arm: b"), ["estimate", "lower", "upper"]]
    expected = np.exp(gap + se * stats.norm.ppf([0.5, 0.025, 0.975]))
    np.testing.assert_allclose(row.astype(float), expected, rtol=1e-4)
    table = ratios.to_table()["alive->dead", "time ratio (95% interval)"]
    assert table["Arm: a"] == "1 (reference)"
    assert fit.term_tests()["statistic"].item() == pytest.approx((gap / se) ** 2, rel=1e-3)
    assert fit.hazard_ratios().point.size == 0
    with pytest.raises(mb.PredictionError, match="kind='time'"):
        fit.ratios()


def test_ratios_say_what_they_leave_out(panel):
    table = mb.LifeTable(pd.DataFrame({"age": [0, 80], "mx": [0.01, 0.03]}), "mx")
    hazards = {ALL: "1", "well->ill": "x + pspline(age, k=5):x", "ill->dead": "x"}
    model = mb.MarkovModel(panel, hazards, background={"ill->dead": table})
    ratios = model.fit(smoothing=10).ratios()
    assert "'x' acts on 'well->ill' through another term" in ratios.notes[1]
    assert ratios.to_table().columns.unique(0).tolist() == ["well->ill", "ill->dead (excess)"]
    assert ratios.plot()[1].get_title().endswith("(excess)")
    for move, heading in ("well->ill", "hazard ratio"), ("ill->dead", "excess hazard ratio"):
        assert ratios.sel(transition=move).to_table().columns[0].startswith(heading)


def test_the_baseline_table_is_that_of_first_rows(frame):
    frame = frame.assign(score=frame["score"].mask(frame["id"] < 110), w=1 + frame["x"])
    panel, first = panel_of(frame), frame.drop_duplicates("id")
    table = panel.baseline_table({"score": "Score", "x": "X"}, by="region", digits=2)
    west = first.query("region == 'west'")
    assert table.columns.tolist() == ["All", "north", "south", "west"]
    assert (
        table.loc[("Score", "mean (SD)"), "west"]
        == f"{west.score.mean():.2f} ({west.score.std():.2f})"
    )
    assert table.loc[("Score", "missing, n"), "All"] == "10"
    assert table.loc[("X, n (%)", "1"), "west"] == f"{west.x.sum()} ({100 * west.x.mean():.2f})"
    quartiles = "{:.1f} ({:.1f}, {:.1f})".format(*first["age"].quantile([0.5, 0.25, 0.75]))
    assert panel.baseline_table(medians="age").iloc[1, 0] == quartiles
    weighted = panel_of(frame, weights="w").summary(["x"]).tables["Baseline"]
    share = np.average(first["x"], weights=first["w"])
    assert weighted.loc[("x, n (%)", "1"), "All"] == f"{first.x.sum()} ({100 * share:.1f})"
    with pytest.raises(mb.DataError, match="Group them"):
        panel.baseline_table(by="age")


def test_by_divides_tables_and_checks_as_separate_panels_do(frame, fit):
    own = panel_of(frame.query("x == 1"))
    pd.testing.assert_frame_equal(fit.model.panel.state_table(by="x").loc[1], own.state_table())
    check = mb.checks.survival(fit, [2, 6], by="x")
    held = {"well->ill": "age", "well->dead, ill->well, ill->dead": "1"}
    model = mb.MarkovModel(own, held, shared={"well->dead, ill->dead": "age"})
    params = fit.params.drop("well->ill: x")
    params["well->ill: Intercept"] += fit.params["well->ill: x"]
    alone = mb.checks.survival(model.fit(fixed=params), [2, 6]).table
    np.testing.assert_allclose(check.table.loc[1], alone, rtol=1e-5)
    assert check.plot()[3].get_title().startswith("x = 1, from ill")


def test_estimates_as_text_and_as_draws(fit):
    shares = fit.state_occupancy(70, [80, 75], covariates={"x": 0}, n_draws=30)
    table, row = shares.to_table("state", digits=0, percent=True), shares.to_frame().iloc[1] * 100
    assert table.columns.tolist() == ["well", "ill", "dead"]
    assert table.iloc[0, 1] == "{estimate:.0f} ({lower:.0f}, {upper:.0f})".format(**row)
    draws = shares.to_draws().query("draw == 7 and end == 75 and from_state == 'ill'")
    np.testing.assert_array_equal(draws["value"], shares.draws[7, 1, 1])
    plain = pd.DataFrame(
        {"estimate": [-0.001, 1234.5], "se": 1.0, "lower": [-1, np.nan], "upper": np.inf}
    )
    assert mb.format_table(plain.assign(p_value=[0.0004, 0.05])).to_numpy().tolist() == [
        ["0.00 (-1.00, ∞)", "<0.001"],
        ["1,234.50", "0.050"],
    ]


def test_labels_stay_text_in_every_format(tmp_path):
    table = pd.DataFrame({ODD[0]: ["-0.5 (-0.9, 0.1)", "<0.001", "@a"]}, pd.Index(ODD, name="a_b"))
    for ending in "html", "tex", "csv", "xlsx":
        mb.write_table(table, tmp_path / f"t.{ending}")
    assert "&lt;b&gt;50% &amp; $x_1$" in (tmp_path / "t.html").read_text("utf-8")
    tex = (tmp_path / "t.tex").read_text("utf-8")
    assert all(s in tex for s in [r"50\% \& \$x\_1\$", "{[}70, 80)", "$<$0.001", r"a\_b"])
    text = pd.read_csv(tmp_path / "t.csv", index_col=0)
    assert text["'=1+1"].tolist() == ["−0.5 (−0.9, 0.1)", "<0.001", "'@a"]
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [(s, "s") for s in ODD]
    with pytest.raises(mb.DataError, match="control character"):
        mb.write_table(table.rename_axis("a\vb"), tmp_path / "t.xlsx")
    with pytest.raises(mb.DataError, match="must end in"):
        mb.write_table(table, tmp_path / "t.docx")
