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


def test_a_spline_that_is_a_line_has_the_lines_test(panel):
    line, spline = (
        mb.MarkovModel(panel, {ALL: "1", "well->dead": term}).fit(**options).term_tests().iloc[0]
        for term, options in [("age", {}), ("pspline(age)", {"smoothing": 1e8})]
    )
    np.testing.assert_allclose(spline[["statistic", "df"]], line[["statistic", "df"]], rtol=1e-3)


def test_a_spline_chosen_by_aic_warns_of_its_p_value():
    rows = mb.datasets.register_like(200)
    roles = {"subject": "id", "start": "start", "stop": "stop", "event": "event", "initial": "well"}
    hazards = {"well->ill": "pspline(time, k=5)", "well->dead, ill->dead": "1"}
    model = mb.MarkovModel(mb.Panel.from_intervals(rows, **roles), hazards)
    assert model.fit(smoothing="reml").term_tests()["p_value"].item() < 0.01
    with pytest.warns(mb.FitWarning, match="smoothing='reml'"):
        model.fit().term_tests()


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
    with pytest.raises(mb.DataError, match="must end in"):
        mb.write_table(table, tmp_path / "t.docx")
