"""Dates become age or time since entry, in a stated unit, however they are spelled."""

import contextlib
import datetime as dt
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import msmbayes as mb

SEEN = pd.Series(pd.to_datetime(["2004-03-02", "2001-01-31", "2002-01-31", "1999-12-01"]))
BORN = pd.Series(pd.to_datetime(["1930-02-01", "1941-05-06", "1941-05-06", "1930-02-01"]))
FRAME = pd.DataFrame({"id": [1, 2, 2, 1], "seen": SEEN, "born": BORN, "state": "well"})
DAYS = (SEEN - BORN).dt.days.to_numpy()


def panel_of(frame=FRAME, **keywords):
    return mb.Panel(
        frame, **{"subject": "id", "time": "seen", "state": "state", "exact": []} | keywords
    )


def times(frame=FRAME, **keywords):
    panel = panel_of(frame, **keywords)
    return panel.to_frame()[panel.time].to_numpy()


def spelled(spell):
    return FRAME.assign(seen=spell(SEEN), born=spell(BORN))


@pytest.mark.parametrize(
    ("unit", "days"),
    [(None, 365.25), ("months", 30.4375), ("weeks", 7), ("days", 1), ("hours", 1 / 24)],
)
def test_dates_become_time_since_entry_or_age_in_a_stated_unit(unit, days):
    np.testing.assert_allclose(times(unit=unit) * days, [1553, 0, 365, 0])
    np.testing.assert_allclose(times(unit=unit, birth="born") * days, DAYS)
    assert (
        panel_of(unit=unit).summary().facts["Time"] == f"'time', in {unit or 'years'} since entry"
    )
    assert f"'age', in {unit or 'years'} since birth" in str(
        panel_of(unit=unit, birth="born").summary()
    )


def test_the_name_of_the_time_scale():
    assert panel_of(birth="born", time_name="years").time == "years"
    assert panel_of(FRAME.assign(age=1), birth="born").time == "seen"
    with pytest.raises(mb.DataError, match="already have one.*time_name="):
        panel_of(time_name="born")


@pytest.mark.parametrize(
    "form",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y %H:%M", "%Y%m%d"],
        *["%d %b %Y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M:%S %p"],
        *["%d%b%Y:%H:%M:%S", " %Y年%m月%d日", "%d%m%Y", "%m%d%Y"],
    ],
)
def test_spellings(form):
    frame = spelled(lambda dates: dates.dt.strftime(form))
    np.testing.assert_array_equal(times(frame, birth="born", unit="days"), DAYS)


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.tz_localize("America/New_York"),
        lambda dates: dates.astype("category"),
        lambda dates: dates.astype("M8[s]").astype("timestamp[s][pyarrow]"),
        lambda dates: dates.dt.tz_localize("Europe/Paris").astype(object),
    ],
)
def test_types(spell):
    np.testing.assert_array_equal(times(spelled(spell), birth="born", unit="days"), DAYS)


def test_polars_dates_and_durations():
    frame = pl.from_pandas(FRAME).cast({"seen": pl.Date})
    np.testing.assert_array_equal(times(frame, birth="born", unit="days"), DAYS)
    np.testing.assert_allclose(times(FRAME.assign(seen=SEEN - BORN)), DAYS / 365.25)


def test_an_ambiguous_day_and_month_is_an_error():
    frame = pd.DataFrame({"id": 1, "seen": ["01/02/2020", "01/03/2020"], "state": "well"})
    with pytest.raises(mb.DataError, match=r"'01/02/2020'.*rows 0, 1.*dayfirst=True"):
        panel_of(frame)
    assert times(frame, dayfirst=True, unit="days")[1] == 29
    assert times(frame, dayfirst=False, unit="days")[1] == 1
    assert times(frame, date_format="%d/%m/%Y", unit="days")[1] == 29


@pytest.mark.parametrize(("program", "zero"), [("excel", "1899-12-30"), ("stata", "1960-01-01")])
def test_day_numbers_need_their_program(program, zero):
    frame = spelled(lambda dates: (dates - pd.Timestamp(zero)).dt.days)
    with pytest.raises(mb.DataError, match="over 150 years.*date_format='excel'"):
        panel_of(frame, birth="born")
    with pytest.raises(mb.DataError, match="cannot be years.*date_format='excel'"):
        panel_of(frame, unit="years")
    with pytest.warns(mb.DataWarning, match="'date' holds plain numbers"):
        panel_of(frame.rename(columns={"seen": "date"}), time="date")
    np.testing.assert_allclose(times(frame, birth="born", date_format=program), DAYS / 365.25)


def test_months_and_years_stand_for_their_middles():
    frame = pd.DataFrame({"id": 1, "seen": ["2001-02", "Apr 2001"], "born": 2000, "state": "well"})
    assert times(frame, birth="born", unit="days").tolist() == [183 + 31 + 14, 183 + 90 + 15]
    month, year = panel_of(frame, birth="born").summary().notes
    assert "'seen', a month with no day" in month
    assert "'born', a year with no month" in year


def test_numbers_are_never_converted():
    frame = FRAME.assign(seen=[2004.5, 2001, 2002, 2000], born=[1930, 1941, np.nan, 1930])
    assert times(frame, unit="months").tolist() == [2004.5, 2001, 2002, 2000]
    assert times(frame, birth="born").tolist() == [74.5, 60, 61, 70]
    assert panel_of(frame).summary().facts["Time"] == "'seen', in the data's own unit"


def test_dates_written_as_one_number():
    frame = spelled(lambda dates: dates.dt.strftime("%d%m%Y").astype(int))
    np.testing.assert_array_equal(
        times(frame, birth="born", unit="days", date_format="%d%m%Y"), DAYS
    )
    serial = pd.DataFrame({"id": 1, "seen": [36708, 36709], "born": 1999, "state": "well"})
    assert times(serial, birth="born", unit="days", date_format="excel")[0] == 364.5
    waves = pd.DataFrame({"t1": [200104, 200106], "t2": [200204, 200206], "s1": 1, "s2": 1})
    with pytest.warns(mb.DataWarning, match="'t1', 't2' spell dates"):
        panel = mb.Panel.from_wide(waves, time="t{wave}", state="s{wave}", exact=[], unit="days")
    assert panel.to_frame()["time"].tolist() == [0, 365, 0, 365]


def test_two_digit_years():
    frame = pd.DataFrame({"id": 1, "seen": ["31/12/68", "01/01/69"], "state": "well"})
    with pytest.raises(mb.DataError, match="two-digit year.*date_format="):
        panel_of(frame)
    assert times(frame, date_format="%d/%m/%y", unit="days").tolist() == [0, 1]
    assert "two-digit years" in panel_of(frame, date_format="%d/%m/%y").summary().notes[0]
    with pytest.raises(mb.DataError, match="century of a birth"):
        panel_of(frame.assign(born="01/01/20"), birth="born", date_format="%d/%m/%y")


SWAPPED = [dt.date(2001, 1, 2), dt.date(2002, 3, 4), dt.date(2003, 5, 6), "31/01/2004"]


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"seen": ["31/01/2001", "01/31/2001"] * 2}, {}, "day first and with the month first"),
        ({"seen": ["31/01/2001"] * 4}, {"dayfirst": False}, "'31/01/2001'.*dayfirst="),
        ({"seen": ["2001-02-30", *["2001-02-03"] * 3]}, {}, r"'2001-02-30' \(row 0\)"),
        ({"seen": ["2001-02-03"] * 3 + ["9999-12-31"]}, {}, "'9999-12-31'.*missing="),
        ({"seen": SWAPPED}, {}, "spreadsheet has probably swapped"),
        ({"born": SEEN}, {"birth": "born"}, "more than one value for subjects 1, 2"),
        ({"born": BORN.where(FRAME["id"] == 1)}, {"birth": "born"}, "no birth for subjects 2"),
        ({"born": "2001-06-01"}, {"birth": "born"}, "birth after an observation of subjects 1, 2"),
        ({"seen": 70.5}, {"birth": "born"}, "'born' holds dates, but 'seen' holds numbers"),
        ({}, {"unit": "year"}, "unit='year' is not known"),
        ({}, {"date_format": "dd/mm/yyyy"}, "must be a pattern"),
        ({}, {"dayfirst": "yes"}, "True or False"),
        ({}, {"placeholder_days": [0]}, "days of the month"),
    ],
)
def test_bad_dates_name_the_cause(change, keywords, message):
    with pytest.raises(mb.DataError, match=message):
        panel_of(FRAME.assign(**change), **keywords)


def test_a_fit_and_its_simulation_keep_the_unit(frame, constant_fit):
    born = pd.Timestamp("1920-01-01") + pd.to_timedelta(frame["id"], "D")
    dated = frame.assign(born=born, seen=born + pd.to_timedelta(frame["age"] * 365.25, "D"))
    panel = panel_of(dated.drop(columns="age"), birth="born", exact=["dead"])
    fit = mb.MarkovModel(panel, {", ".join(constant_fit.model.transitions): "1"}).fit()
    assert fit.loglik == pytest.approx(constant_fit.loglik, abs=1e-6)
    assert fit.simulate(random_seed=0).summary().facts["Time"] == "'age', in years since birth"


@pytest.mark.parametrize("kind", [int, float, str])
def test_digits_that_spell_dates_are_never_converted_in_silence(kind):
    def spelling(values):
        return FRAME.assign(seen=[kind(value) for value in values])

    frame, said = spelling([2032004, 31012001, 31012002, 1121999]), "spell dates.*date_format=False"
    with contextlib.nullcontext() if kind is str else pytest.warns(mb.DataWarning, match=said):
        panel = panel_of(frame, unit="days")
        assert re.search(said, " ".join(panel.summary().notes + panel.summary().warnings))
    np.testing.assert_array_equal(panel.to_frame()["time"], [1553, 0, 365, 0])
    np.testing.assert_array_equal(
        times(frame, unit="days", date_format="%d%m%Y"), [1553, 0, 365, 0]
    )
    np.testing.assert_array_equal(times(frame, date_format=False), frame["seen"].astype(int))
    for mistyped in 20040399, 20041303, 99999999, -9:
        with pytest.raises(mb.DataError, match=f"must hold dates.*{mistyped}.*row 0"):
            panel_of(spelling([mistyped, 20010131, 20020131, 19991201]))


@pytest.mark.parametrize("kind", [float, np.float32, str, "{:.4f}".format])
@pytest.mark.parametrize("unit", [None, "years"])
@pytest.mark.parametrize("part", [0.2, 0.19, 0.201])
def test_decimals_are_never_months(kind, unit, part):
    seen = [kind(whole + part) for whole in (1, 2, 3, 4)]
    frame = pd.DataFrame({"id": 1, "seen": seen, "state": "well", "end": kind(12.2)})
    np.testing.assert_allclose(np.diff(times(frame, unit=unit)), 1, rtol=1e-6)
    roles = {"subject": "id", "time": "seen", "state": "state", "death": "end", "unit": unit}
    assert mb.Panel.from_visits(frame, **roles).to_frame()["seen"].iloc[-1] == pytest.approx(12.2)


@pytest.mark.parametrize("kind", [float, str])
def test_decimals_that_look_like_years_need_their_format(kind):
    frame = FRAME.assign(seen=[kind(value) for value in [3.2004, 1.2001, 1.2002, 12.1999]])
    with pytest.warns(mb.DataWarning, match="plain numbers.*date_format='%m.%Y'.*False"):
        np.testing.assert_array_equal(times(frame), frame["seen"].astype(float))
    np.testing.assert_array_equal(times(frame, date_format=False), frame["seen"].astype(float))
    np.testing.assert_array_equal(times(frame, date_format="%m.%Y", unit="days"), [1552, 0, 365, 0])


@pytest.mark.parametrize(
    "odd", [2004.5, "2004.5", "2004-01-01?", "<2004-01-01", "2004-01-01 25:00"]
)
def test_what_only_resembles_a_date_is_refused_among_dates(odd):
    with pytest.raises(mb.DataError, match=r"must hold dates.*\(row 0\)"):
        panel_of(FRAME.assign(seen=[odd, "2001-01-31", "2002-01-31", "1999-12-01"]))


def test_a_borrowed_order_of_day_and_month_is_noted():
    frame = pd.DataFrame({"id": 1, "seen": ["01/02/2020", "01/03/2020"], "state": "well"})
    for born, order, days in ("31/01/1950", "day", 29), ("01/31/1950", "month", 1):
        panel = panel_of(frame.assign(born=born), birth="born", unit="days")
        assert np.diff(panel.to_frame()["age"]) == days
        (note,) = panel.summary().notes
        assert re.search(f"'seen'.* the {order} first, like '{born}'.*'born'.*dayfirst=", note)
    told = panel_of(frame.assign(born="31/01/1950"), birth="born", dayfirst=True)
    assert not told.summary().notes


@pytest.mark.parametrize("day", ["01", "15"])
def test_a_day_that_is_taken_as_unknown_is_noted(day):
    seen = [f"2001-{month}-{day}" for month in ("03", "05", "07")]
    frame = pd.DataFrame({"id": 1, "seen": seen, "state": "well", "death": f"2001-07-{day}"})
    assert re.search(f"on day {int(day)}.*placeholder_days=", panel_of(frame).summary().notes[0])
    assert not panel_of(frame, placeholder_days=[]).summary().notes

    def survived(**keywords):
        roles = {"subject": "id", "time": "seen", "state": "state", "death": "death"}
        panel = mb.Panel.from_visits(frame, **roles, unit="days", **keywords)
        return np.diff(panel.to_frame()["time"])[-1]

    # With its day unknown, the visit is put halfway from the start of the month to the death.
    assert (survived(), survived(placeholder_days=[])) == ({"01": 0.25, "15": 7}[day], 0.5)


def test_large_amounts_of_time_are_no_dates():
    seconds = np.random.default_rng(0).integers(18_000_000, 21_000_000, 200)
    frame = pd.DataFrame({"id": np.arange(200) // 2, "seen": seconds, "state": "well"})
    np.testing.assert_array_equal(times(frame), seconds)


def test_decimal_years_that_may_be_months():
    frame = FRAME.assign(seen=[2004.03, 2001.01, 2002.1, 1999.12])
    with pytest.warns(mb.DataWarning, match="If they are months.*%Y.%m"):
        panel_of(frame)
    np.testing.assert_array_equal(times(frame, unit="years"), frame["seen"])


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"])
@pytest.mark.parametrize(
    "code", ["1900-01-01", "01/01/1900", dt.date(1900, 1, 1), pd.Timestamp("1900-01-01")]
)
def test_a_date_that_marks_a_gap_matches_in_any_spelling(form, code):
    seen = SEEN.mask(SEEN.index == 0, pd.Timestamp("1900-01-01"))
    frame = FRAME.assign(seen=seen.dt.strftime(form) if form else seen)
    np.testing.assert_array_equal(times(frame, missing=[code], unit="days"), [np.nan, 0, 365, 0])
