"""Reading and checking data."""

import numpy as np
import pandas as pd
import pytest
from studies import ALL, CONSTANT, GOMPERTZ, STATES, TRUTH, gompertz, panel_of, paths, small

import msmbayes as mb

ROWS = [
    (1, 0, "well"),
    (1, 2, "well"),
    (1, 3, "ill"),
    (1, 3.5, "dead"),
    (2, 1, "ill"),
    (2, 5, "well"),
    (3, 4, "well"),
]


def test_state_table_and_summary():
    panel = small(ROWS[::-1])
    assert panel.state_table().to_dict("index") == {
        "well": {"well": 1, "ill": 1, "dead": 0},
        "ill": {"well": 1, "ill": 0, "dead": 1},
    }
    summary = panel.summary()
    assert [
        summary.facts[n]
        for n in ("Subjects", "Intervals", "Person-time", "Subjects with one row only")
    ] == [3, 4, 7.5, 1]
    by_state = summary.tables["Subjects and person-time by observed state"]
    assert by_state["person-time after"].tolist() == [3, 4.5, 0]
    assert by_state["at end of follow-up"].tolist() == [2, 0, 1]
    assert summary.tables["Distributions"].loc["interval length", "max"] == 4


def test_read_panel(tmp_path):
    path = tmp_path / "study.csv"
    path.write_text(
        "id,t,s\n007,0,None\n007,1,Mild\n7,0,None\n7,2,NA\n7,3,None\n", encoding="utf-8"
    )
    panel = mb.read_panel(path, subject="id", time="t", state="s", exact=[])
    assert (panel.n_subjects, panel.states) == (2, ("Mild", "None"))
    assert panel.summary().facts["Rows with no time or state"] == 1


def test_the_frame_is_copied(frame):
    panel = panel_of(frame)
    frame["x"] = 5
    assert panel.to_frame()["x"].max() == 1


def test_exact_is_required(frame):
    with pytest.raises(TypeError, match="exact"):
        mb.Panel(frame, subject="id", time="age", state="state")


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"time": "ages"}, "no column 'ages'.*Did you mean 'age'"),
        ({}, {"exact": ["deads"]}, "exact names 'deads'.*Did you mean 'dead'"),
        ({}, {"exact": None}, "exact must list"),
        ({}, {"states": ["well", "dead"]}, "holds 'ill', which states= does not list"),
        ({}, {"censored": {"ill": ["well"]}}, "not be a state itself"),
        ({}, {"censored": {99: ["fine"]}}, "censored names 'fine'"),
        ({}, {"clocks": ["score"]}, "'score' rises by 0"),
        ({}, {"clocks": ["age"]}, "different columns"),
        ({"seen": pd.Timestamp("2020-01-01")}, {"clocks": ["seen"]}, "'seen' holds dates"),
        (
            {"age": lambda f: f["age"].astype(object).mask(f.index == 3, "n/k")},
            {},
            r"'n/k' \(rows 3\)",
        ),
        ({"age": lambda f: f["age"].mask(f.index == 3, np.inf)}, {}, r"inf \(rows 3\)"),
        ({"id": lambda f: f["id"].mask(f.index == 7)}, {}, "no subject in rows 7"),
        ({"id": lambda f: f.index}, {}, "No subject has two rows"),
    ],
)
def test_bad_input_names_the_cause(frame, change, keywords, message):
    with pytest.raises(mb.DataError, match=message):
        panel_of(frame.assign(**change), **keywords)


@pytest.mark.parametrize(
    "labels", [(0, 1, 2), (10.0, 2.0, 7.0), ("健康", "больной", "نهاية"), ("a, b", "b->c", "c")]
)
def test_any_labels_in_any_row_order(frame, constant_fit, labels):
    frame["state"] = frame["state"].map(dict(zip(STATES, labels, strict=True)))
    frame["id"] = "p" + frame["id"].astype(str)
    well, ill, dead = labels
    panel = panel_of(frame.sample(frac=1, random_state=0), exact=[dead], states=None)
    fit = mb.MarkovModel(panel, {((well, ill), (well, dead), (ill, well), (ill, dead)): "1"}).fit()
    assert fit.loglik == pytest.approx(constant_fit.loglik, abs=1e-8)


def test_order_of_states(frame):
    key = {"ill->dead, ill->well, well->ill": "1"}
    assert mb.MarkovModel(panel_of(frame, states=None), key).states == ("ill", "dead", "well")
    ordered = frame.assign(
        state=pd.Categorical(frame["state"], ["dead", "well", "ill"], ordered=True)
    )
    assert mb.MarkovModel(panel_of(ordered, states=None), key).states == ("dead", "well", "ill")
    numbered = frame.assign(state=frame["state"].map({"well": "2", "ill": 10.0, "dead": 1}))
    model = mb.MarkovModel(
        panel_of(numbered, states=None, exact=["1.0"]), {" 10 -> 1,10->2, 2.0->10": "1"}
    )
    assert model.transitions == ["2->10", "10->1", "10->2"]


@pytest.mark.parametrize("exact", [["dead"], []])
def test_deaths_with_no_date_are_an_error(exact):
    with pytest.raises(mb.DataError, match=r"1 death with no time.*subject 2 \(row 7\).*Fill in"):
        mb.MarkovModel(small([*ROWS, (2, np.nan, "dead")], exact=exact), CONSTANT)


def test_one_error_lists_every_impossible_history():
    rows = [
        *ROWS,
        (4, 0, "well"),
        (4, 1, "well"),
        (4, 1, "ill"),
        (5, 0, "well"),
        (5, 1, "dead"),
        (5, 2, "ill"),
    ]
    with pytest.raises(mb.DataError) as raised:
        mb.MarkovModel(small(rows), {"well->ill, well->dead, ill->dead": "1"})
    message = str(raised.value)
    assert "Two states at one time: subject 4 (rows 8, 9)" in message
    assert "Rows after death (an absorbing state): subject 5 (rows 11, 12)" in message
    assert "(ill->well): subject 2 (rows 4, 5)" in message
    for remedy in "Keep the right row", "remove the later rows", "Add the transitions":
        assert remedy in message


def test_a_recovery_cannot_hide_behind_a_censored_code():
    panel = small(
        [(1, 0, "ill"), (1, 1, 99), (1, 2, 99), (1, 3, "well")], censored={99: ["well", "ill"]}
    )
    with pytest.raises(mb.DataError, match="does not allow.*subject 1"):
        mb.MarkovModel(panel, {"well->ill, ill->dead": "1"})


@pytest.mark.parametrize("exact", [["dead"], []])
def test_duplicates_and_repeated_deaths_are_harmless(frame, exact):
    dead = frame[frame["state"] == "dead"]
    messy = pd.concat([frame, frame[:50], dead.assign(age=dead["age"] + 30)])
    hazards = {ALL: "1", "well->ill": "pspline(age) + x"}
    clean, other = (
        mb.MarkovModel(panel_of(f, exact=exact), hazards).fit(smoothing=10) for f in (frame, messy)
    )
    pd.testing.assert_series_equal(clean.params, other.params)


def test_duplicates_that_differ_in_a_used_covariate_are_not(frame):
    panel = panel_of(pd.concat([frame, frame[:1].assign(x=7)], ignore_index=True))
    mb.MarkovModel(panel, CONSTANT)
    with pytest.raises(mb.DataError, match="differ in 'x': subject 100"):
        mb.MarkovModel(panel, **GOMPERTZ)


def test_missing_values_are_counted_in_one_warning(frame):
    victim = frame.loc[frame["state"] == "dead", "id"].iloc[0]
    middle = frame.index[
        (frame["id"] > victim) & frame["id"].duplicated() & frame["id"].duplicated(keep="last")
    ]
    gaps = frame.copy()
    gaps.loc[gaps["id"] == victim, "x"] = np.nan
    gaps.loc[middle[0], "state"], gaps.loc[middle[40], "age"] = None, np.nan
    count = (frame["id"] == victim).sum() + 1
    with pytest.warns(
        mb.DataWarning, match=f"{count} rows of 3 subjects.*1 subject with no.*1 death"
    ) as caught:
        model = mb.MarkovModel(panel_of(gaps), **GOMPERTZ)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert set(model.dropped["reason"]) == {
        "missing x",
        "missing state",
        "missing age",
        "the subject's only usable row",
    }
    rest = mb.MarkovModel(panel_of(frame.drop(model.dropped.index)), **GOMPERTZ)
    assert model.loglik(TRUTH) == pytest.approx(rest.loglik(TRUTH), abs=1e-9)
    assert "Left out" in str(model.fit().summary())


def test_gaps_that_the_model_does_not_use_cost_nothing(frame, fit):
    frame.loc[~frame["id"].duplicated(keep="last"), "x"] = np.nan
    frame.loc[::3, "score"] = np.nan
    model = mb.MarkovModel(panel_of(frame), **GOMPERTZ)
    assert model.dropped.empty
    assert model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-9)


def test_states_that_the_model_lacks(panel):
    with pytest.raises(mb.DataError, match="holds 'ill', which no transition"):
        mb.MarkovModel(panel, {"well->dead": "1"})
    with pytest.raises(mb.ModelError, match="'Ill'.*Did you mean 'ill'"):
        mb.MarkovModel(panel, {"well->Ill": "1"})


def test_dated_moves_declared_as_visits():
    moves = paths(gompertz(TRUTH), np.full(200, 70), 90, 0, 0, np.random.default_rng(0))
    rows = [(i, 70, "well") for i in range(200)] + [
        (int(i), t, STATES[int(s)]) for i, t, s in moves
    ]
    last = {i: state for i, _, state in rows}
    rows += [(i, 90, state) for i, state in last.items() if state != "dead"]
    with pytest.warns(mb.DataWarning, match="Nearly every row is a change of state"):
        small(rows)


def test_only_those_who_died(frame):
    died = frame[frame["id"].isin(frame.loc[frame["state"] == "dead", "id"])]
    with pytest.warns(mb.DataWarning, match="Everyone dies"):
        assert "Everyone dies" in str(panel_of(died).summary())


def test_registry_deaths_after_dropout(frame):
    visit = frame.groupby("id").cumcount()
    stays = np.random.default_rng(0).geometric(0.15, 1000)[frame["id"]]
    with pytest.warns(mb.DataWarning, match="much longer after the last visit"):
        panel_of(frame[(visit < stays) | (frame["state"] == "dead")])


@pytest.mark.parametrize("clock", [lambda age: age, np.floor, lambda age: 12 * age])
def test_an_undeclared_clock(frame, clock):
    frame["since"] = frame["age"] - frame.groupby("id")["age"].transform("min")
    panel = panel_of(frame.assign(age=clock(frame["age"])), time="since")
    mb.MarkovModel(panel, {ALL: "x"})
    with pytest.warns(mb.DataWarning, match=r"'age' rises in step.*clocks=\['age'\]"):
        mb.MarkovModel(panel, **GOMPERTZ)


@pytest.mark.parametrize(
    "compute",
    [
        lambda f: (f["age"] - 75) ** 2,
        lambda f: f["age"] > 80,
        lambda f: pd.cut(f["age"], [0, 70, 80, 200]),
        lambda f: (f["age"] - 75) * f["x"],
        lambda f: f["age"] * f.groupby("id")["score"].transform("first"),
    ],
)
def test_a_column_that_is_computed_from_time(frame, compute):
    with pytest.warns(mb.DataWarning, match=r"'z' .*frozen.*I\(age\*\*2\), age:sex"):
        mb.MarkovModel(panel_of(frame.assign(z=compute(frame))), {ALL: "1", "well->ill": "z"})


@pytest.mark.parametrize("seed", range(5))
def test_covariates_that_merely_change_are_not_taken_for_time(frame, seed):
    rng = np.random.default_rng(seed)
    frame["rare"] = rng.random(len(frame)) < 0.005
    frame["treated"] = frame["age"] > rng.uniform(60, 95, 1000)[frame["id"]]
    frame["frailty"] = frame["age"] / 10 + rng.normal(size=len(frame))
    model = mb.MarkovModel(panel_of(frame), {ALL: "1", "well->ill": "rare + treated + frailty"})
    assert not model._study.warnings


def test_text_with_leading_zeros_holds_codes(frame):
    panel = panel_of(frame.assign(site=(frame["id"] % 12).map("{:03d}".format)))
    names = mb.MarkovModel(panel, {ALL: "1", "well->ill": "site"}).parameter_names
    assert [n for n in names if "site" in n] == [
        f"well->ill: site[T.{i:03d}]" for i in range(1, 12)
    ]


@pytest.mark.parametrize(("term", "advice"), [("factor(x)", r"C\(\)"), ("I(age^2)", r"\*\*")])
def test_r_habits_get_the_python_spelling(panel, term, advice):
    with pytest.raises(mb.ModelError, match=advice):
        mb.MarkovModel(panel, {ALL: term})


def test_labels_stay_text_in_html(frame):
    nasty = "<script>x</script>"
    panel = panel_of(frame.replace({"state": {"ill": nasty}}), states=None)
    fit = mb.MarkovModel(panel, {(("well", nasty), (nasty, "well"), (nasty, "dead")): "x"}).fit()
    for shown in panel.summary(), fit, fit.hazard_ratios():
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"death": "died"}, "belongs to layout='visits' or 'wide'"),
        ({"clock": "a"}, "'clocks'"),
        ({}, "needs exact="),
    ],
)
def test_read_panel_explains_a_wrong_keyword(keywords, message):
    with pytest.raises(mb.DataError, match=message):
        mb.read_panel("unread.csv", subject="id", time="age", state="state", **keywords)
