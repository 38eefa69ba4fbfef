"""Waves, visits with deaths beside them and onset bounds give the panel that long data would."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from studies import GOMPERTZ, STATES, TRUTH, panel_of, study

import msmbayes as mb

NAN = np.nan
CODES = {"well": 1, "ill": 2, "dead": 3}
ALIVE = {"alive": ["well", "ill"]}


def cohort(truth=TRUTH):
    """Return long data in which some miss visits, and the same as visits and as waves."""
    long = study(150, truth, seed=2)[["id", "age", "state", "x"]]
    long["wave"] = long.groupby("id").cumcount() + 1
    missed = (np.random.default_rng(0).random(len(long)) < 0.2) & (long["wave"] > 1)
    missed &= long["state"] != "dead"
    ends = long.drop_duplicates("id", keep="last").set_index("id")
    died = ends["state"] == "dead"
    people = ends.assign(death=ends["age"].where(died), contact=ends["age"].mask(died))
    people = people[["x", "death", "contact"]]
    seen = long[~missed & (long["state"] != "dead")].drop(columns="x")
    waves = seen.pivot(index="id", columns="wave")
    waves.columns = [f"r{wave}{name}" for name, wave in waves.columns]
    closing = ~long["id"].duplicated(keep="last")
    long.loc[missed, "state"] = "alive"
    return long[~missed | closing], seen.join(people, on="id"), waves.join(people).reset_index()


LONG, VISITS, WIDE = cohort()
ENDS = {"subject": "id", "death": "death", "last_alive": "contact"}
WAVES = {"time": "r{wave}age", "state": "r{wave}state"}


def loglik(panel):
    return mb.MarkovModel(panel, **GOMPERTZ).loglik(TRUTH)


SAME = pytest.approx(loglik(panel_of(LONG, censored=ALIVE)), rel=1e-9)


def rows(panel):
    frame = panel.to_frame()
    return list(zip(frame[panel.time].round(6), frame[panel.state], strict=True))


def test_visits_and_waves_give_the_long_panel():
    columns = {key: [name.format(wave=w) for w in range(1, 7)] for key, name in WAVES.items()}
    once = VISITS.assign(death=VISITS["death"].mask(VISITS["id"].duplicated()))
    for panel in (
        mb.Panel.from_visits(
            once.sample(frac=1, random_state=0), time="age", state="state", **ENDS
        ),
        mb.Panel.from_wide(WIDE, **WAVES, **ENDS),
        mb.Panel.from_wide(WIDE.rename(columns=str.upper), **columns, **ENDS),
    ):
        assert (panel.time, panel.exact, panel.censored) == (
            "age",
            ("dead",),
            {"alive": ("ill", "well")},
        )
        assert loglik(panel) == SAME
        assert panel.summary().facts["Person-time"] == pytest.approx(
            LONG.groupby("id")["age"].agg(np.ptp).sum()
        )


def dated(frame):
    born = pd.Timestamp("1925-03-04") + pd.to_timedelta(7 * frame["id"], "D")
    times = frame.filter(regex="age|death|contact")
    dates = {name: born + pd.to_timedelta(times[name] * 365.25, "D") for name in times}
    return frame.assign(**dates, born=born)


def test_dates_become_ages_and_the_panel_can_be_simulated():
    panel = mb.Panel.from_wide(dated(WIDE), **WAVES, **ENDS, birth="born")
    assert loglik(panel) == SAME
    simulated = mb.MarkovModel(panel, **GOMPERTZ).simulate(TRUTH, random_seed=0)
    assert simulated.summary().facts["Time"] == "'age', in years since birth"
    months = mb.Panel.from_wide(dated(WIDE), **WAVES, **ENDS, unit="months")
    assert months.summary().facts["Time"] == "'time', in months since entry"
    assert months.summary().facts["Person-time"] == pytest.approx(
        12 * panel.summary().facts["Person-time"]
    )


def test_layouts_from_files(tmp_path):
    states = WIDE.filter(like="state")
    coded = WIDE.assign(**{name: states[name].map(CODES).fillna(-9) for name in states})
    labels = {name: {-9: f"not in {name}", 1: "well", 2: "ill", 3: "dead"} for name in states}
    pyreadstat.write_dta(coded, path := tmp_path / "a.dta", variable_value_labels=labels)
    for panel in (
        mb.read_panel(path, layout="wide", **WAVES, **ENDS, dead=3, missing={"r{wave}state": -9}),
        mb.Panel.from_wide(mb.read_table(path), **WAVES, **ENDS, missing=[-9]),
    ):
        assert panel.states == tuple(STATES)
        assert loglik(panel) == SAME
    with pytest.raises(mb.DataError, match="code -9 is 'not in r2state'.*missing="):
        mb.read_panel(path, layout="wide", **WAVES, **ENDS)
    dated(VISITS).to_csv(path := tmp_path / "a.csv", sep=";", date_format="%d.%m.%Y %H:%M:%S.%f")
    panel = mb.read_panel(path, layout="visits", time="age", state="state", birth="born", **ENDS)
    assert loglik(panel) == SAME


def person(times, states, **columns):
    own = {role: role for role in ("death", "last_alive", "birth") if role in columns}
    keywords = {k: columns.pop(k) for k in ("unit", "dead", "exact", "censored") if k in columns}
    frame = pd.DataFrame({"id": 1, "t": times, "s": states} | columns)
    if "dead" not in keywords:
        keywords["states"] = STATES
    return mb.Panel.from_visits(frame, subject="id", time="t", state="s", **own, **keywords)


def test_a_missed_wave_keeps_its_person_time():
    seen = [(0, "well"), (4, "ill")]
    states = ["well", None, "ill", None]
    assert rows(person([0, 2, 4, 6], states, death=NAN)) == [*seen, (6, "alive")]
    assert rows(person([0, 2, 4, NAN], states, death=NAN, last_alive=7)) == [*seen, (7, "alive")]
    assert rows(person([0, 2, 4, 6], states, death=9, last_alive=7)) == [*seen, (9, "dead")]
    assert rows(person([0, 2, 4, NAN], states, death=NAN, last_alive=3)) == seen


@pytest.mark.filterwarnings("ignore:With no last_alive")
def test_a_scheduled_time_does_not_show_that_someone_is_alive():
    frame = pd.DataFrame({"s1": "well", "s2": ["ill", None, 0, "ill"], "s3": None})
    frame = frame.assign(death=[3, NAN, NAN, NAN], t1=0, t2=2, t3=4)
    keywords = {"state": "s{wave}", "death": "death", "censored": {0: ["well", "ill"]}}
    with pytest.warns(mb.DataWarning, match="after a death.* of 3 subjects.*subjects 0"):
        in_columns = mb.Panel.from_wide(frame, time="t{wave}", **keywords)
    for panel in in_columns, mb.Panel.from_wide(frame, time=[0, 2, 4], **keywords):
        assert panel.to_frame().groupby("id")["time"].max().tolist() == [3, 0, 2, 2]


def test_waves_out_of_order_are_a_warning():
    numbered_backwards = WIDE.rename(columns={"r1age": "r98age", "r1state": "r98state"})
    assert loglik(mb.Panel.from_wide(numbered_backwards, **WAVES, **ENDS)) == SAME
    row = WIDE.dropna(subset=["r2age", "r3age"]).index[0]
    for frame in WIDE.copy(), numbered_backwards:
        frame.loc[row, "r3age"] = frame.loc[row, "r2age"] - 0.01
        with pytest.warns(mb.DataWarning, match=rf"run in another order.*\(rows {row}\)"):
            mb.Panel.from_wide(frame, **WAVES, **ENDS)


def test_a_death_in_a_year_comes_after_the_last_day_known_alive():
    frame = pd.DataFrame({"id": [1, 2, 3], "seen": "2003-01-02", "state": "well", "death": "2003"})
    frame["contact"] = ["2003-12-22", "2003-02-03", "2003"]
    panel = mb.Panel.from_visits(frame, time="seen", state="state", unit="days", **ENDS)
    assert panel.to_frame().groupby("id")["time"].max().tolist() == [359, 181.5, 181.5]


def test_undated_deaths_follow_the_last_time_alive():
    panel = person([0, 6, NAN], ["well", "dead", "dead"], last_alive=4, exact=[])
    assert rows(panel) == [(0, "well"), (4, "alive"), (6, "dead")]


@pytest.mark.parametrize(
    ("visit", "death", "days"),
    [
        ("2001-04", "2001-04", (15, 22.5)),  # the middle of April, and half of what is left
        ("2001-04-21", "Apr 2001", (20, 25)),
        ("2001-04-21", "2001-04-15", (20, 25)),
        ("2001-04-05", "2001-04", (4, 15)),
        ("2001-04-21", "2001-04-21", (20, 20.5)),
        ("2001-04", "2001-04-09", (4, 8)),
        ("2001-12-02", 2001, (245, 260)),
    ],
)
def test_a_visit_comes_before_a_death_in_the_same_month(visit, death, days):
    panel = person(["2001-04-01", visit], ["well", "ill"], death=death, unit="days")
    assert rows(panel)[1:] == list(zip(days, ["ill", "dead"], strict=True))
    assert ("1 death recorded in the same" in str(panel.summary())) == (days[1] != 15)


def test_a_death_at_the_age_of_a_visit_is_half_a_step_later():
    panel = person([840, 841, 864], ["well", "well", "ill"], death=864)
    assert rows(panel)[-1] == (864.5, "dead")
    assert "put 0.5 after it" in panel.summary().notes[0]
    assert rows(person([70, 71.1], "well", death=np.float32(71.1)))[-1] == (71.65, "dead")


def test_the_label_of_death():
    assert rows(person([0, 1, 5], [1, 2, 9], death=3, dead=9)) == [(0, 1), (1, 2), (3, 9)]
    assert person([0, 1], [10, 2], death=3, dead=None).states == (2, 10, "dead")
    with pytest.raises(
        mb.DataError, match="none is called 'dead'.*among 9, name it in dead=.*add 'dead'"
    ):
        person([0, 1], [1, 9], death=3, dead=None, exact=[9])
    with pytest.raises(mb.DataError, match=r"dead=\[9\]"):
        person([0, 1], [1, 9], last_alive=3, dead=None, exact=[])
    assert rows(person([0, 1], "alive", last_alive=2, dead=[], exact=[]))[-1] == (2, "alive")


@pytest.mark.filterwarnings("ignore:With no last_alive")
def test_covariates_clocks_and_weights_by_wave():
    frame = pd.DataFrame(
        {"who": ["a", "b"], "y1": 2000, "y2": 2002, "s1": 1, "s2": [2, 1], "end": [2003, NAN]}
    ).assign(bmi1=[20, 30], bmi2=[21, 31], a1=[60, 70], a2=[62, 72], w=[1, 2])
    panel = mb.Panel.from_wide(
        frame,
        subject="who",
        time="y{wave}",
        state=["s1", "s2"],
        varying={"bmi": "bmi{wave}", "age": ["a1", "a2"], "first": ["a1", None]},
        death="end",
        clocks="age",
        weights="w",
    )
    table = panel.to_frame()
    assert table["bmi"].tolist() == [20, 21, 21, 30, 31]
    assert table["age"].tolist() == [60, 62, 63, 70, 72]
    assert table["first"].count() == 2
    assert table.index.tolist() == [0, 0, 0, 1, 1]


def test_those_never_seen_are_counted_as_lost():
    frame = pd.concat([WIDE, pd.DataFrame({"id": [1], "death": [80.0], "x": [0]})])
    with pytest.warns(mb.DataWarning, match="1 subject with no interval, and loses 1 death"):
        assert loglik(mb.Panel.from_wide(frame, **WAVES, **ENDS)) == SAME


@pytest.mark.parametrize(
    ("times", "states", "columns", "message"),
    [
        ([0, 2], ["well", "dead"], {"death": NAN}, "death has no time.*subjects 1.*Fill in"),
        ([0, 2], "well", {"death": 1}, "state is recorded after the death.*blank those states"),
        ([70.2, 72.4], "well", {"death": 72}, "after the death.*rounded down"),
        (["2001-01-01", "2001-04-21"], "well", {"death": "2001-04-09"}, "after the death"),
        (["2001-01", "2001-04"], "well", {"death": "2001-03"}, "after the death"),
        ([0, 2], ["well", "dead"], {"death": 3}, "death before its time"),
        ([0, 2], "well", {"death": [3, 4]}, "more than one value"),
        ([0, 2], "well", {"death": 3, "last_alive": 4}, "'last_alive' is after the death"),
        ([70, 72], "well", {"death": 2004}, "one scale"),
        ([70, 72], "well", {"death": "2004-01-01"}, "holds dates, but 't' holds numbers"),
        ([0, 2], "well", {}, "exact must list"),
        ([0, 1, 2], ["well", None, "ill"], {"exact": "all"}, "continuously observed history"),
    ],
)
def test_contradictions(times, states, columns, message):
    with pytest.raises(mb.DataError, match=message):
        person(times, states, **columns)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda f: f.drop(columns="r3age"), {}, "Waves 3 have a column for only one"),
        (lambda f: pd.concat([f, f[:1]]), {}, "one row for each subject.*repeats 100"),
        (lambda f: f.assign(state="Ohio"), {}, "state_name="),
        (lambda f: f.assign(age=1), {}, "time_name="),
        (lambda f: f.assign(r01age=1), {}, "Both 'r1age', 'r01age' fit"),
        (lambda f: f, {"state": "w{wave}"}, "No column fits"),
        (lambda f: f, {"state": "r1state"}, "must be a pattern"),
        (lambda f: f, {"time": [0, 2]}, "each of the 6 waves"),
        (lambda f: f.assign(b7=1), {"varying": {"b": "b{wave}"}}, "'b' in waves 7"),
    ],
)
def test_bad_waves(change, keywords, message):
    with pytest.raises(mb.DataError, match=message):
        mb.Panel.from_wide(change(WIDE), **WAVES | ENDS | keywords)


BOUNDS = {"entry": "e", "last_well": "l", "first_ill": "r", "ill": "d", "exit": "t", "died": "m"}
ONSETS = pd.DataFrame(
    [
        (65, 67, 69, 1, 72, 1),
        (65, 67, 69, 1, 72, 0),
        (65, 67, 67, 0, 72, 1),
        (65, 67, np.inf, 0, 72, 0),
        (65, 68, 68, 1, 72, 1),  # a dated onset
        (65, 72, 72, 0, 72, 1),  # well until death
        (65, NAN, 65, 1, 72, 1),  # ill at entry
        (65, NAN, 69, 1, 69, 0),
    ],
    columns=list(BOUNDS.values()),
)


def test_onset_bounds_have_the_illness_death_likelihood():
    onset, direct, after = 0.1, 0.04, 0.3

    def well(t):
        return np.exp(-(onset + direct) * (t - 65))

    def ill(low, high, t):  # fell ill between the bounds, and is alive at t
        gain = after - onset - direct
        return onset * well(low) * np.exp(-after * (t - low)) * np.expm1(gain * (high - low)) / gain

    expected = [
        ill(67, 69, 72) * after,
        ill(67, 69, 72),
        well(72) * direct + ill(67, 72, 72) * after,
        well(72) + ill(67, 72, 72),
        well(68) * onset * np.exp(-4 * after) * after,
        well(72) * direct,
        np.exp(-7 * after) * after,
        ill(65, 69, 69),
    ]
    apart = ONSETS.assign(gone=ONSETS["t"].where(ONSETS["m"] == 1))
    for panel in (
        mb.Panel.from_onset_bounds(ONSETS, **BOUNDS),
        mb.Panel.from_onset_bounds(ONSETS, **BOUNDS | {"entry": 65}),
        mb.Panel.from_onset_bounds(apart, **BOUNDS | {"exit": None}, death="gone", last_alive="t"),
    ):
        for kind in mb.MarkovModel, mb.SemiMarkovModel:
            model = kind(panel, {"well->ill, well->dead, ill->dead": "1"})
            value = model.loglik(np.log([onset, direct, after]))
            assert value == pytest.approx(np.log(expected).sum(), abs=1e-6)


def test_onset_bounds_as_dates_from_a_file(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "born,e,l,r,gone,seen\n"
        "01/01/1930,01/01/1930,11/01/1930,21/01/1930,31/01/1930,\n"
        "01/01/1930,02/01/1930,03/01/1930,,,05/01/1930\n"
    )
    keywords = {"entry": "e", "last_well": "l", "first_ill": "r", "birth": "born", "unit": "days"}
    panel = mb.read_panel(
        path, layout="onset_bounds", **keywords, death="gone", last_alive="seen", states=[0, 1, 2]
    )
    assert rows(panel) == [(0, 0), (10, 0), (20, 1), (30, 2), (1, 0), (2, 0), (4, "alive")]


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"ill": None}, "could mean a dated onset or none.*ill="),
        ({}, {"died": None}, "one of two ways"),
        ({}, {"dead": "dead"}, "last of states="),
        ({}, {"states": ["a", "b"]}, "the well, the ill and the dead"),
        ({"l": 70}, {}, "not in the order 'e', 'l', 'r': subjects 0"),
        ({"l": 60}, {}, "not in the order"),
        ({"r": NAN}, {}, "onset has no time"),
        ({"t": NAN}, {}, "'m' and 't' disagree"),
        ({"t": 68, "m": 0}, {}, "'t' is before a visit"),
        ({"t": 68}, {}, "after the death"),
        ({"m": 2}, {}, "'m' must hold true or false"),
        ({"d": NAN}, {}, "'d' is empty in rows 0"),
        ({"e": NAN}, {}, "'e' is empty"),
    ],
)
def test_bad_bounds(change, keywords, message):
    frame = ONSETS.astype(float)
    frame.loc[0, list(change)] = list(change.values())
    with pytest.raises(mb.DataError, match=message):
        mb.Panel.from_onset_bounds(frame, **BOUNDS | keywords)


def test_bounds_that_mix_months_and_days():
    frame = pd.DataFrame(
        [
            ("2002-05-20", "2002-05", "2002-06-20", "2002-06"),
            ("2002-05-20", "2002-06", None, "2002-06-09"),
        ],
        columns=["e", "l", "r", "t"],
    )
    panel = mb.Panel.from_onset_bounds(frame.assign(m=0), **BOUNDS | {"ill": None}, unit="days")
    assert rows(panel) == [(0, "well"), (31, "ill"), (0, "well"), (27, "well")]


@pytest.mark.parametrize("role", ["death", "last_alive"])
@pytest.mark.parametrize(
    ("times", "end", "keywords"),
    [([72, 74], 8, {}), ([15502, 16241], 2010, {"date_format": "sas"})],
)
def test_an_end_on_another_scale(role, times, end, keywords):
    frame = pd.DataFrame({"id": 1, "t": times, "s": ["well", "ill"], "end": end})
    with pytest.raises(mb.DataError, match="'end' is before the first visit of every subject"):
        mb.Panel.from_visits(
            frame, subject="id", time="t", state="s", exact=[], **{role: "end"}, **keywords
        )


def test_a_register_gives_events_over_person_time():
    rng = np.random.default_rng(0)
    onset, death, after = rng.exponential([[20], [8], [3]], (3, 300))
    ill = onset < np.minimum(death, 10)
    death = np.where(ill, onset + after, death)
    died, end = death < 10, np.minimum(death, 10)
    well = np.where(ill, onset, end).sum()
    rates = [ill.sum() / well, (died & ~ill).sum() / well, (died & ill).sum() / (end.sum() - well)]

    people = pd.DataFrame({"id": range(300), "dx": np.where(ill, onset, NAN), "end": end})
    people = people.assign(died=died, dod=np.where(died, end, NAN))
    bounds = {"entry": 0, "last_well": "dx", "first_ill": "dx", "exit": "end", "died": "died"}
    events = pd.concat([people.assign(t=0.0, s="well"), people[ill].assign(t=onset[ill], s="ill")])
    visits = {"subject": "id", "time": "t", "state": "s", "death": "dod", "last_alive": "end"}
    for panel in (
        mb.Panel.from_onset_bounds(people, subject="id", **bounds, exact="all"),
        mb.Panel.from_visits(events, **visits, exact="all"),
    ):
        fit = mb.MarkovModel(panel, {"well->ill, well->dead, ill->dead": "1"}).fit()
        np.testing.assert_allclose(np.exp(fit.params), rates, rtol=1e-6)
    with pytest.warns(mb.DataWarning, match="nobody else is seen well.*exact='all'"):
        mb.Panel.from_onset_bounds(people, subject="id", **bounds)
    with pytest.warns(mb.DataWarning, match="nobody else is seen well"):
        idle = mb.Panel.from_onset_bounds(people, subject="id", **bounds, every_entry_dated=True)
    with pytest.warns(mb.DataWarning, match="every_entry_dated=True has no effect"):
        mb.MarkovModel(idle, {"well->ill, well->dead, ill->dead": "1"})
    with pytest.warns(mb.DataWarning, match="histories are continuous.*exact='all'"):
        mb.Panel.from_visits(events.assign(how="continuous"), **visits, scheme="how")
    with pytest.warns(mb.DataWarning, match="no last_alive=.*too high"):
        mb.Panel.from_visits(events, **visits | {"last_alive": None}, exact="all")
    with pytest.raises(mb.DataError, match="who fell ill in ill="):
        mb.Panel.from_onset_bounds(people.fillna({"dx": people["end"]}), subject="id", **bounds)


def test_a_code_for_the_living_is_no_death_in_a_full_history():
    rows = [(i, t, s) for i in range(12) for t, s in enumerate(["well", "well", "ill", "alive"])]
    frame = pd.DataFrame(rows, columns=["id", "t", "s"])
    keywords = {"exact": "all", "censored": {"alive": ["well", "ill"]}}
    assert not mb.Panel(frame, subject="id", time="t", state="s", **keywords).summary().warnings


def test_ages_that_are_still_marked_as_days():
    ages = pd.to_timedelta([70.2, 72.5], unit="D")
    frame, roles = pd.DataFrame({"id": 1, "age": ages, "state": 1}), {"subject": "id", "exact": []}
    with pytest.warns(mb.DataWarning, match="at most 72.5 days.*as.numeric"):
        mb.Panel(frame, **roles, time="age", state="state")
    panel = mb.Panel(frame, **roles, time="age", state="state", unit="days")
    assert panel.to_frame()["age"].tolist() == pytest.approx([70.2, 72.5])


def followed(per_year=1.0):
    """Twelve people with an age at entry, who fall ill, and of whom half die."""
    onset, age = np.linspace(1, 3, 12) * per_year, np.linspace(60, 80, 12)
    frame = pd.DataFrame({"age": age, "t1": 0.0, "t2": onset, "s1": "well", "s2": "ill"})
    return frame.assign(end=4 * onset, dod=np.where(np.arange(12) % 2, 4 * onset, NAN))


def by_waves(frame, **keywords):
    ends = {"death": "dod", "last_alive": "end"} | keywords
    return mb.Panel.from_wide(frame, time="t{wave}", state="s{wave}", **ends)


def by_bounds(frame, **keywords):
    roles = {"entry": 0, "last_well": "t1", "first_ill": "t2", "death": "dod", "last_alive": "end"}
    return mb.Panel.from_onset_bounds(frame, **roles, **keywords)


@pytest.mark.filterwarnings("ignore:Nearly every row")
@pytest.mark.parametrize("build", [by_waves, by_bounds])
def test_a_clock_given_at_entry_advances_on_every_row(build):
    rows = build(followed(), clocks="age").to_frame()
    np.testing.assert_allclose(rows["age"] - rows["time"], followed()["age"].repeat(3))
    for per_year, unit in (365.25, None), (2, "months"):
        with pytest.warns(mb.DataWarning, match="'age' is at most 80 at entry.*same unit"):
            build(followed(per_year), clocks="age", unit=unit)


@pytest.mark.filterwarnings("ignore:Nearly every row")
def test_added_rows_do_not_vouch_for_a_clock():
    frame = followed(12).assign(dod=NAN)
    frame = frame.assign(a1=frame["age"], a2=frame["age"] + frame["t2"] / 12, end=900.0)
    with pytest.raises(mb.DataError, match="'clock' rises by 0.0833"):
        by_waves(frame, varying={"clock": "a{wave}"}, clocks="clock", unit="days")


@pytest.mark.filterwarnings("ignore:Nearly every row")
def test_ends_of_follow_up_that_are_not_times_like_the_visits():
    frame = followed()
    with pytest.warns(mb.DataWarning, match="'end' runs up to 1461 times as long"):
        by_waves(frame.assign(end=frame["end"] * 365.25, dod=NAN))
    with pytest.raises(mb.DataError, match="'dod' looks like a flag"):
        by_waves(frame.assign(dod=frame["dod"].notna() * 1))
    with pytest.raises(mb.DataError, match="exit= belongs to from_onset_bounds"):
        by_waves(frame, exit="end")
    with (
        pytest.warns(mb.DataWarning, match="came much longer after"),
        pytest.warns(mb.DataWarning, match="With no last_alive="),
    ):
        by_waves(frame, last_alive=None)


def test_deaths_with_no_last_alive_warn_whenever_that_can_matter():
    roles = {"subject": "id", "time": "age", "state": "state", "death": "death"}
    for frame, ends in (VISITS, {}), (VISITS.assign(contact=NAN), {"last_alive": "contact"}):
        with pytest.warns(mb.DataWarning, match=r"no last_alive=.* \d+ survivors.*too high"):
            mb.Panel.from_visits(frame, **roles, **ends)
    some = VISITS.assign(contact=VISITS["contact"].where(VISITS["id"] % 2 == 0))
    panel = mb.Panel.from_visits(some, **roles, last_alive="contact")
    assert "With no last_alive=" in " ".join(panel.summary().notes)
    # Here every survivor is seen after the last death, so nobody's time is lost.
    waves = pd.DataFrame({"s1": "well", "s2": ["ill", None, "well"], "death": [NAN, 1.5, NAN]})
    summary = mb.Panel.from_wide(waves, time=[0, 2], state="s{wave}", death="death").summary()
    assert "last_alive" not in str(summary)


def test_a_death_on_a_placeholder_day_is_noted_and_can_be_refused():
    frame = pd.DataFrame(
        {"id": 1, "t": ["2001-04-02", "2001-04-21"], "s": "well", "d": "2001-04-15"}
    )
    roles = {"subject": "id", "time": "t", "state": "s", "death": "d"}
    assert "placeholder_days=[]" in mb.Panel.from_visits(frame, **roles).summary().notes[0]
    with pytest.raises(mb.DataError, match="recorded after the death"):
        mb.Panel.from_visits(frame, **roles, placeholder_days=[])
