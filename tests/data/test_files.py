"""Every format and spelling of a file gives the same model, or a message that names the cause."""

import datetime as dt
import gzip
import os
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from studies import STATES, TRUTH, panel_of, study

import msmbayes as mb

DATA = Path(__file__).parent / "files"
ROLES = {"subject": "id", "time": "age", "state": "state", "exact": ["dead"]}
CODES = {"well": 1, "ill": 2, "dead": 3}
NAMES = {code: name for name, code in CODES.items()}
CLEAN = study(60, TRUTH, seed=3).replace({"north": "Zürich"})
CLEAN["score"] = (CLEAN["score"] * 900 + 3000).round(2)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def loglik(panel):
    """The log-likelihood at values under which every column matters."""
    hazards = {"well->ill": "age + x + score + region", "well->dead, ill->well, ill->dead": "1"}
    model = mb.MarkovModel(panel, hazards, grid="visits")
    values = {"Intercept": -3, "score": 1e-4, "age": 0.01, "x": 0.3}
    return model.loglik({n: values.get(n.split(": ")[1], 0.2) for n in model.parameter_names})


SAME = pytest.approx(loglik(panel_of(CLEAN)), rel=1e-12)


@pytest.fixture
def read(tmp_path):
    def read(content, name="study.csv", **keywords):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mb.read_panel(path, **ROLES | keywords)

    return read


def csv(frame=CLEAN, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def thousands(group, decimal):
    table = str.maketrans(",.", group + decimal)
    return CLEAN.assign(score=[f"{value:,}".translate(table) for value in CLEAN["score"]])


VARIANTS = {
    "semicolons": csv(sep=";"),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "R's write.table": CLEAN.to_csv(sep=" ", index_label=False, quoting=2),
    "R's write.csv": CLEAN.to_csv(),
    "decimal comma": csv(sep=";", decimal=","),
    "decimal comma in quotes": csv(decimal=","),
    "thousands commas": csv(thousands(",", ".")),
    "thousands points": csv(thousands(".", ","), sep=";", decimal=","),
    "thousands spaces": csv(thousands("\u202f", ","), sep="\t", decimal=","),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "padded with NUL": TEXT.replace("well", "well\0", 2),
    "old Mac": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "title": 'Wave 3; "final", by age\n\nExported,2024-01-31\n' + TEXT,
    "Excel's hint": "sep=;\n" + csv(sep=";"),
    "empty rows": f"\n{HEADER}\n,,,,,\n   \n , , ,,,\n{BODY}\n,,,,,\n",
    "spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "closing separators": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "a column twice": csv(pd.concat([CLEAN, CLEAN["age"]], axis=1)),
    "capital names": f"{HEADER.upper()}\n{BODY}",
    "capital states": csv(CLEAN.assign(state=CLEAN["state"].str.upper())),
    "stray capitals": TEXT.replace("well", "Well", 3).replace("dead", "DEAD", 2),
    "identifiers with a point": csv(CLEAN.astype({"id": float})),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_other_spellings_of_a_text_file(read, name):
    assert loglik(read(VARIANTS[name])) == SAME


@pytest.mark.parametrize("name", [n for n in VARIANTS if "capital" not in n])
def test_a_table_is_found_without_knowing_its_columns(tmp_path, name):
    content = VARIANTS[name]
    (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    table = mb.read_table(tmp_path / "a")[CLEAN.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


def test_what_was_assumed_is_in_the_summary(read):
    notes = " ".join(
        read(("Title\n" + TEXT.replace("ill", "Ill", 1)).encode("cp1252")).summary().notes
    )
    assert "line 2" in notes
    assert "Windows-1252" in notes
    assert "'Ill' as 'ill'" in notes


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\n,years,,0/1,points,\n{BODY}",
        TEXT + "Total,900,,4,12,\n",
        TEXT + "Source: ours\n",
    ],
)
def test_units_totals_and_footnotes_are_left_out_aloud(read, content):
    with pytest.warns(mb.DataWarning, match="units, totals or footnotes.*concerns row"):
        assert loglik(read(content)) == SAME


def test_levels_in_another_case(read):
    with pytest.warns(mb.DataWarning, match="'region'.*'WEST' as 'west'.*category"):
        assert loglik(read(TEXT.replace("west", "WEST", 2))) == SAME


def test_labels_whose_case_matters_stay_apart(frame):
    frame["gene"] = frame["region"].map({"north": "AA", "south": "Aa", "west": "aa"})
    frame["state"] = frame["state"].map({"well": "s", "ill": "S", "dead": "d"})
    model = mb.MarkovModel(panel_of(frame, states=None, exact=["d"]), {"s->S, S->s, S->d": "gene"})
    assert len(model.parameter_names) == 9
    categories = frame.assign(gene=pd.Categorical(frame["x"].map({0: "yes", 1: "Yes"})))
    model = mb.MarkovModel(
        panel_of(categories, states=None, exact=[]), {"s->S, S->s, S->d": "gene"}
    )
    assert len(model.parameter_names) == 6


def test_a_prediction_takes_a_level_in_any_case(panel):
    fit = mb.MarkovModel(panel, {"well->ill": "region", "ill->well, ill->dead": "1"}).fit()
    a, b = (fit.hazard(70, covariates={"region": r}, n_draws=0).point for r in ("west", "West"))
    np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    ("content", "keyword", "times"),
    [
        ("id;age;state\n1;900;well\n1;1.250;dead\n", {"decimal": ","}, [900, 1250]),
        ("id;age;state\n1;1;well\n1;1.250;dead\n", {"decimal": "."}, [1, 1.25]),
        ('id,age,state\n1,1,well\n1,"1,250",dead\n', {"decimal": ","}, [1, 1.25]),
        ('id,age,state\n1,1,well\n1,"1,250",dead\n', {"decimal": "."}, [1, 1250]),
        ("id;age;state\n" + "1;1;well\n" * 300 + "1;2.000;dead\n", {"decimal": ","}, [1, 2000]),
    ],
)
def test_a_mark_that_could_be_either_needs_the_keyword(read, content, keyword, times):
    with pytest.raises(mb.DataError, match="'age'.*decimals or thousands.*decimal="):
        read(content)
    assert read(content, **keyword).to_frame()["age"].unique().tolist() == times


def test_commas_in_labels_and_unclear_numbers(read):
    text = 'id,age,state,dose\n1,0,1,"1,000"\n1,1,"1,2",500\n'
    with pytest.warns(mb.DataWarning, match="'dose' is read as text.*decimal="):
        read(text.replace('"1,2"', "2"), exact=[])
    panel = read(text, exact=[], states=[1, 2], censored={"1,2": [1, 2]}, decimal=".")
    assert panel.to_frame()[["state", "dose"]].to_numpy().tolist() == [["1", 1000], ["1,2", 500]]


@pytest.mark.parametrize(
    ("cells", "form"), [(("01.2010", "10.2010"), None), (("2010.01", "2010.10"), "%Y.%m")]
)
def test_months_written_with_a_point_are_no_numbers(read, cells, form):
    text = "id,age,state\n1,{},well\n1,{},dead\n".format(*cells)
    assert read(text, date_format=form, unit="days").to_frame()["time"].tolist() == [0, 273]


def test_a_short_line_is_not_padded_in_silence(read):
    with pytest.warns(mb.DataWarning, match=f"Line {len(CLEAN) + 1} .* fewer cells"):
        read(TEXT[:-12])


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Łódź", "cp1250"), ("Çağrı", "cp1254"), ("болен", "cp1251"), ("東京", "cp932")],  # noqa: RUF001
)
def test_an_encoding_in_doubt_is_named(read, tmp_path, word, encoding):
    content = TEXT.replace("Zürich", word).encode(encoding)
    with pytest.warns(mb.DataWarning, match=r"read as Windows-125\d.*encoding=.*words such as"):
        read(content)
    with pytest.warns(mb.DataWarning, match="encoding="):
        mb.read_table(tmp_path / "study.csv")
    assert word in set(read(content, encoding=encoding).to_frame()["region"])
    with pytest.raises(mb.DataError, match="not utf-8 text.*encoding="):
        read(content, encoding="utf-8")


@pytest.mark.parametrize("word", ["Genève", "São Paulo", "Tromsø", "été à ÉÈ", "£5 ± 1 µm"])
def test_western_text_is_preferred(read, word):
    with pytest.warns(mb.DataWarning, match=r"Windows-1252 \(cp1252\)"):
        assert word in set(read(TEXT.replace("Zürich", word).encode("cp1252")).to_frame()["region"])
    assert word in set(read(TEXT.replace("Zürich", word)).to_frame()["region"])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (csv(sep=";"), "semicolons; sep="),
        ("Title\n" + TEXT, "line 2; skip_rows="),
        (VARIANTS["R's write.table"], "row name"),
        ("id;age;state;x\n1;0,5;well;1.250\n1;2;dead;1\n", "'1.250' is taken to be ','.*decimal="),
        ("id\tage\tstate\n1\t1\twell\n1\t1.250\tdead\n", "'1.250' is taken to be '.'.*decimal="),
        ("id,age,state,site\n1,0,well,01\n1,1,dead,01\n", r"'site' has leading zeros.*C\(\)"),
    ],
    ids=range(6),
)
def test_notes_reach_the_summary_by_either_way(read, tmp_path, content, note):
    for panel in read(content), mb.Panel(mb.read_table(tmp_path / "study.csv"), **ROLES):
        assert re.search(note, " ".join(panel.summary().notes))


def test_a_clean_file_needs_no_note(read):
    assert not read(TEXT).summary().notes


@pytest.mark.parametrize("count", [2, 30])
def test_the_number_of_values_does_not_decide_what_a_comma_means(read, count):
    rows = "".join(f'1,{i}.5,well,"{i + 20},5"\n' for i in range(count))
    found = read("id,age,state,bmi\n" + rows, exact=[]).to_frame()["bmi"]
    assert found.tolist() == [i + 20.5 for i in range(count)]
    ticks = [f"{a},{b}" for a in range(1, 9) for b in range(a + 1, 10)][:count]
    rows = "".join(f'1,{i}.5,well,"{tick}"\n' for i, tick in enumerate(ticks))
    with pytest.warns(mb.DataWarning, match="'drugs' is read as text.*decimal=','"):
        assert read("id,age,state,drugs\n" + rows, exact=[]).to_frame()["drugs"].tolist() == ticks


def test_long_identifiers_stay_apart_in_a_plain_table(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{10**17 + i},1\n" for i in range(3)))
    assert mb.read_table(tmp_path / "a.csv")["id"].nunique() == 3


@pytest.mark.parametrize("form", ["{:.1f}", "{:.4f}", "{:.6f}"])
@pytest.mark.parametrize("unit", [None, "years"])
def test_times_in_a_file_stay_numbers(read, form, unit):
    text = "id,age,state\n" + "".join(f"1,{form.format(t + 0.2)},well\n" for t in range(9, 13))
    times = read(text, exact=[], unit=unit).to_frame()["age"]
    np.testing.assert_allclose(times, [9.2, 10.2, 11.2, 12.2])


@pytest.mark.parametrize("kind", ["xlsx", "csv"])
@pytest.mark.parametrize("error", ["#VALUE!", "#REF!", "#N/A"])
def test_a_spreadsheets_errors_are_no_survivors(tmp_path, kind, error):
    frame = pd.DataFrame({"t1": 70, "t2": 72, "s1": 1, "s2": 2, "end": [75, error, None, error]})
    frame, path = frame.assign(seen=75, unused=error), tmp_path / f"a.{kind}"
    if kind == "csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_excel(path, index=False, startrow=2, startcol=3)
    roles = {"time": "t{wave}", "state": "s{wave}", "death": "end", "last_alive": "seen"}
    with pytest.warns(mb.DataWarning, match="'end'.* in 2 cells.*survival.*rows 1, 3"):
        mb.read_panel(path, layout="wide", **roles)
    with pytest.warns(mb.DataWarning, match="'(end|unused)' has a spreadsheet's errors"):
        assert mb.read_table(path)["end"].count() == 1
    with pytest.raises(mb.DataError, match=f"'end' must hold.*{error}"):
        mb.Panel.from_wide(frame, **roles)


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows of data"),
        (TEXT + "1,70,5,well,0,1,west\n", {}, f"Line {len(CLEAN) + 2} .* has 7 cells"),
        (f"{HEADER}\n1,70,5,well,0,1,west\n{BODY}", {}, "Line 2 .* has 7 cells"),
        (TEXT + '1,"70\n', {}, "unclosed quote"),
        (TEXT.replace("score", "age"), {}, "2 columns are called 'age'"),
        (TEXT.replace("age", "AGE").replace("score", "Age"), {}, "'AGE', 'Age'"),
        (TEXT, {"sep": ";"}, "no column 'id'"),
        (TEXT, {"skip_rows": 1}, "no column 'id'"),
        (TEXT, {"sep": ";;"}, "one character"),
        (TEXT, {"encoding": "klingon"}, "not known"),
        (TEXT, {"table": "Sheet1"}, "table= does not apply to text"),
        (TEXT, {"state": "score", "states": range(101)}, "states="),
        (b"PK\x03\x04 broken", {}, "cannot be read as Excel"),
        (b"", {"name": "study.sav"}, "not in SPSS format"),
    ],
)
def test_bad_files_name_the_cause(read, content, keywords, message):
    with pytest.raises(mb.DataError, match=message):
        read(content, **keywords)


def test_identifiers_keep_their_zeros_and_digits(read, tmp_path):
    long = 10**17
    rows = [("007", "01"), (" 7", "1"), (long, "01"), (long + 1, "1")]
    text = "id,age,state,site\n" + "".join(
        f"{who},0,well,{site}\n{who} ,1,well,{site}\n" for who, site in rows
    )
    panel = read(text, exact=[], cluster="site")
    assert (panel.n_subjects, panel.to_frame()["site"].nunique()) == (4, 2)
    assert mb.read_table(tmp_path / "study.csv")["id"].nunique() == 4
    pd.DataFrame({"id": ["007", "007", 7, "7"], "age": [0, 1, 0, 1], "state": "well"}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert mb.read_panel(tmp_path / "a.xlsx", **ROLES | {"exact": []}).n_subjects == 2


@pytest.mark.parametrize("sep", ",;")
def test_identifiers_with_a_point(read, tmp_path, sep):
    text = "id,age,state,home,bmi\n" + "".join(
        f"{who},{age},well,{home},{bmi}\n"
        for who, home in [("1.1", "2.1"), ("1.10", "2.10"), ("1.2", "3"), ("1.3", "3.0")]
        for age, bmi in [(0, "24"), (1, "24.0"), (2, "25.5")]
    )
    text = text.replace(",", sep)
    homes = read(text.replace("3.0", "3"), exact=[], cluster="home").to_frame()["home"]
    assert homes.nunique() == 3
    assert read(text, exact=[]).n_subjects == 4
    with pytest.warns(mb.DataWarning, match=r"identifiers=\['home'\].*'2.1', '2.10'"):
        table = mb.read_table(tmp_path / "study.csv", identifiers="id", missing=[1.2])
    assert (table["id"].nunique(), table["home"].nunique(), table["bmi"].sum()) == (4, 2, 294)
    (tmp_path / "other.csv").write_text("a,b\n1.10,1.1\n1.20,1.10\n1.30,1.2\n1.40,A\n")
    other = mb.read_table(tmp_path / "other.csv", identifiers="a")
    assert other.iloc[1].tolist() == ["1.20", "1.10"]
    with pytest.raises(mb.DataError, match="no column 'who' for identifiers="):
        mb.read_table(tmp_path / "study.csv", identifiers=["who"])


@pytest.mark.parametrize(
    "missing", [[-9, "Refused", 100], {"X": "refused", "score": [-9], "state": ["-9"]}]
)
def test_declared_missing_values(read, missing):
    coded, gaps = CLEAN.astype(object), CLEAN.copy()
    for row, name, code in (1, "score", -9), (14, "x", "refused"), (30, "state", -9):
        coded.loc[row, name], gaps.loc[row, name] = code, np.nan
    with pytest.warns(mb.DataWarning, match="Left out"):
        expected = pytest.approx(loglik(panel_of(gaps)), rel=1e-12)
        for panel in read(csv(coded), missing=missing), panel_of(coded, missing=missing):
            assert loglik(panel) == expected
            assert "1 in 'score'" in panel.summary().notes[0]


def test_a_code_cannot_be_both_missing_and_censored(frame):
    with pytest.raises(mb.DataError, match="99 is both in censored= and in missing="):
        panel_of(frame, missing=[99], censored={99: ["well", "ill"]})
    with pytest.raises(mb.DataError, match="no column 'bmi' for missing="):
        panel_of(frame, missing={"bmi": 99})


def test_excel(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "study.xlsx"
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("Wave 1")
    for row in [["A title"], [], [None, *CLEAN.columns.str.title()], []]:
        sheet.append(row)
    for number, row in enumerate(CLEAN.itertuples(index=False)):
        sheet.append([None, *(map(str, row) if number % 2 else row)])
    book.save(path)
    assert loglik(mb.read_panel(path, **ROLES)) == SAME
    assert mb.read_table(path).shape == CLEAN.shape
    book.copy_worksheet(sheet).title = "Wave 2"
    book.save(path)
    with pytest.raises(mb.DataError, match="'Wave 1', 'Wave 2'.*table="):
        mb.read_panel(path, **ROLES)
    assert loglik(mb.read_panel(path, **ROLES, table="wave 2", skip_rows=2)) == SAME


def test_parquet_and_sas(tmp_path):
    CLEAN.set_index("id").to_parquet(tmp_path / "a.parquet")
    pyreadstat.write_xport(CLEAN, tmp_path / "a.xpt")
    assert loglik(mb.read_panel(tmp_path / "a.parquet", **ROLES)) == SAME
    assert loglik(mb.read_panel(tmp_path / "a.xpt", **ROLES)) == SAME


def test_sas_data_with_a_catalog(monkeypatch):
    # ReadStat wrote these four made-up rows. It writes no catalog, so that is stood in for.
    path, roles = DATA / "study.sas7bdat.gz", ROLES | {"exact": [3]}
    assert mb.read_panel(path, **roles).states == (1, 2, 3)
    catalog = SimpleNamespace(value_labels={"STATE": NAMES})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    panel = mb.read_panel(path, **roles, catalog="formats.sas7bcat")
    assert (panel.n_subjects, panel.states) == (2, tuple(STATES))


SAS_DAYS = ["DATE9.", "MMDDYY10.", "MONYY7.", "DDMMYYS10.", "YYQ6.", "E8601DA10.", "NLDATE20."]
SAS_SECONDS = ["DATETIME20.", "DTDATE9.", "E8601DN10.", "E8601DZ20.", "NLDATM20.", "B8601DT19."]


@pytest.mark.parametrize("form", SAS_DAYS + SAS_SECONDS)
def test_sas_dates(tmp_path, form):
    frame = pd.DataFrame({"seen": [20_000.0 * (86400 if form in SAS_SECONDS else 1), np.nan]})
    pyreadstat.write_xport(frame.assign(id=1), tmp_path / "a.xpt", variable_format={"seen": form})
    seen = mb.read_table(tmp_path / "a.xpt")["seen"]
    assert (seen[0], seen.count()) == (pd.Timestamp("2014-10-04"), 1)


@pytest.mark.parametrize("kind", ["Int32", "float64"])
@pytest.mark.parametrize(
    ("form", "first", "second", "days"),
    [
        ("%td", 20_000, 20_400, 400),
        ("%tdDD/NN/CCYY", 20_000, 20_400, 400),
        ("%-d", 20_000, 20_400, 400),
        ("%tc", 0, 172_800_000, 2),
        ("%tm", 600, 612, 365),
        ("%tw", 2600, 2652, 365.25),
        ("%tq", 200, 204, 365.25),
        ("%th", 100, 102, 365.25),
    ],
)
def test_stata_dates_however_they_are_stored(tmp_path, kind, form, first, second, days):
    seen = pd.Series([first, second, None], dtype=kind).astype(float if "f" in kind else object)
    frame = pd.DataFrame({"id": 1, "age": seen.where(seen.notna(), np.nan), "state": "well"})
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format={"age": form})
    stored = pyreadstat.read_dta(path, metadataonly=True)[1].readstat_variable_types["age"]
    assert stored == ("double" if "f" in kind else "int32")
    times = mb.read_panel(path, **ROLES | {"exact": []}, unit="days").to_frame()["time"]
    np.testing.assert_allclose(times, [0, days, np.nan])


@pytest.mark.parametrize(("form", "step"), [("%td", 365), ("%tm", 12)])
def test_a_code_that_can_be_no_date(tmp_path, form, step):
    frame = pd.DataFrame({"id": 1, "age": [600.0, 600 + step, 99999999], "state": "well"})
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_format={"age": form})
    roles = ROLES | {"exact": [], "unit": "days"}
    for panel in (
        mb.read_panel(path, **roles, missing=[99999999]),
        mb.Panel(mb.read_table(path), **roles, missing=[99999999]),
    ):
        np.testing.assert_array_equal(panel.to_frame()["time"], [0, 365, np.nan])
    with pytest.raises(mb.DataError, match=r"'age' must hold dates.*99999999.*row 2.*missing="):
        mb.read_panel(path, **roles)


def test_times_of_day_and_lengths_of_time(tmp_path):
    frame = pd.DataFrame({"at": [3600.0, 60], "lasted": [90_000.0, 60]})
    formats = {"at": "TIME8", "lasted": "DTIME11"}
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_format=formats)
    assert mb.read_table(path).iloc[0].tolist() == [dt.time(1), pd.Timedelta(hours=25)]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(frame, **labels):
        path = tmp_path / f"study.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=labels)
        return path

    return labelled


def test_value_labels_name_the_states_in_the_order_of_their_codes(labelled):
    regions = {1: "Zürich", 2: "south", 3: "west"}
    coded = CLEAN.assign(
        state=CLEAN["state"].map(CODES),
        region=CLEAN["region"].map({name: code for code, name in regions.items()}),
    )
    path = labelled(coded, state={-9: "refused"} | NAMES, region=regions)
    table = mb.read_table(path)
    for exact in [3], ["dead"], "3":
        for panel in (
            mb.read_panel(path, **ROLES | {"exact": exact}),
            mb.Panel(table, **ROLES | {"exact": exact}),
        ):
            assert (panel.states, panel.exact) == (tuple(STATES), ("dead",))
            assert loglik(panel) == SAME
            assert re.search("'region'.* categorical.*value_labels=", panel.summary().notes[0])
    assert mb.read_panel(path, **ROLES | {"exact": [3]}, value_labels=False).states == (1, 2, 3)


def test_partly_labelled_columns(labelled):
    frame = pd.DataFrame(
        {"id": 1, "age": [1, 2, 3, 4], "state": [1, 99, 2, 3], "bmi": [20, -9, 25, 25]}
    )
    labels = {"state": {3: "dead", 99: "alive"}, "bmi": {-9: "refused"}}
    path = labelled(frame, age=dict(enumerate("abcde")), **labels)
    with pytest.warns(mb.DataWarning, match=r"-9 \('refused'\) in 'bmi'.*missing="):
        mb.read_panel(path, **ROLES, censored={99: [1, 2]})
    panel = mb.read_panel(path, **ROLES, censored={99: [1, 2]}, missing=["refused"])
    assert (panel.states, panel.censored) == ((1, 2, "dead"), {"alive": (1, 2)})
    np.testing.assert_array_equal(
        panel.to_frame()[["age", "bmi"]].T, [[1, 2, 3, 4], [20, np.nan, 25, 25]]
    )


def test_labels_that_are_other_codes_are_not_guessed(labelled):
    path = labelled(CLEAN.assign(state=CLEAN["state"].map(CODES)), state={1: "0", 2: "1", 3: "2"})
    with pytest.raises(mb.DataError, match="state 2 could mean.*'1', '2'.*value_labels=False"):
        mb.read_panel(path, **ROLES | {"exact": [2]})
    assert mb.read_panel(path, **ROLES | {"exact": ["2"]}).exact == ("2",)


def test_spss_missing_values_unless_declared_censored(tmp_path):
    frame = pd.DataFrame({"id": 1, "age": [1, 2, 3], "state": [1, 2, 99], "bmi": [20, 99, -3]})
    ranges = {"state": [99], "bmi": [99, {"lo": -9, "hi": -1}]}
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", missing_ranges=ranges)
    assert mb.read_table(path).count().tolist() == [3, 3, 2, 1]
    panel = mb.read_panel(path, **ROLES | {"exact": []}, censored={99: [1, 2]})
    assert panel.to_frame().count().tolist() == [3, 3, 3, 1]


def test_stata_dates(tmp_path):
    dates = pd.to_datetime(["2001-03-15", "2002-03-15", None])
    frame = pd.DataFrame({"id": 1, "day": dates, "month": dates, "state": "well"})
    frame.to_stata(path := tmp_path / "a.dta", convert_dates={"day": "td", "month": "tm"})
    for time in "day", "month":
        panel = mb.read_panel(path, subject="id", time=time, state="state", exact=[], unit="days")
        np.testing.assert_array_equal(panel.to_frame()["time"], [0, 365, np.nan])


def test_r_files():
    roles = ROLES | {"time": "seen"}
    panel = mb.read_panel(DATA / "study.rds", **roles, birth="born", unit="days")
    frame = panel.to_frame()
    assert (panel.n_subjects, panel.states) == (2, tuple(STATES))
    assert frame["age"].tolist() == [25568, 26298, 26663, 22646, 22676]
    assert frame[["count", "smoker", "town"]].count().tolist() == [4, 4, 3]
    assert frame["town"][0] == "Zürich"
    panel = mb.read_panel(
        DATA / "study.rds", subject="id", time="since", state="coded", exact=[3], unit="weeks"
    )
    assert (panel.states, panel.exact) == (tuple(STATES), ("dead",))
    assert panel.summary().facts["Person-time"] == 156
    assert not mb.read_table(DATA / "study.rds")["sorted"].cat.ordered
    with pytest.raises(mb.DataError, match="'study', 'first'.*table="):
        mb.read_panel(DATA / "studies.rda", **roles)
    assert mb.read_panel(DATA / "studies.rda", **roles, table="first").n_subjects == 1
    assert mb.read_panel(DATA / "studies.rda", **roles, birth="born").n_subjects == 2
    ends = {"layout": "visits", "table": "first", "death": "died", "exact": None}
    with pytest.warns(
        mb.DataWarning, match=r"kinds of missing value \('a' in 2 rows, 'b' in 1 row"
    ):
        mb.read_panel(DATA / "studies.rda", **roles | ends | {"state": "grade"})
    first = mb.read_table(DATA / "studies.rda", table="first")
    assert (first["z"].tolist(), "pair" in first) == ([-1, 0, 1], False)


@pytest.mark.skipif(os.name == "nt", reason="sets the zone with TZ")
def test_r_dates_with_no_zone_are_read_as_r_shows_them():
    code = "import sys, msmbayes; print(msmbayes.read_table(sys.argv[1]).to_csv(index=False))"
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code, DATA / "local.rds"]
    berlin = os.environ | {"TZ": "CET-1CEST,M3.5.0,M10.5.0/3"}
    done = subprocess.run(command, env=berlin, capture_output=True, text=True, check=True)
    assert done.stdout.split()[1:] == [
        ",".join([day] * 3) for day in ("2004-06-10", "", "2005-01-01")
    ]


@pytest.mark.parametrize(
    ("kind", "form", "day"),
    [("dta", "%td", 1), ("sav", "DATE11", 86400)]
    + [("xport", form, 1) for form in ("DATE9.", "MONYY7.", "EURDFDE9.", "NLDATE20.")],
)
def test_a_code_among_a_programs_dates(tmp_path, kind, form, day):
    seen = [-9.0, 50_000 * day, 50_730 * day]
    frame = pd.DataFrame({"id": 1, "seen": seen, "state": "well"})
    write, path = getattr(pyreadstat, f"write_{kind}"), tmp_path / "study"
    roles = ROLES | {"time": "Seen", "exact": [], "unit": "days"}
    write(frame, path, variable_format={"seen": form})
    panels = [mb.read_panel(path, **roles, missing=[-9])]
    if kind == "sav":
        write(frame, path, variable_format={"seen": form}, missing_ranges={"seen": [-9]})
        panels.append(mb.read_panel(path, **roles))
    for panel in panels:
        np.testing.assert_array_equal(panel.to_frame()["time"], [np.nan, 0, 730])


def test_a_code_written_with_a_decimal_comma(read):
    panel = read("id;age;state;x\n1;1,5;well;-9,9\n1;2,5;dead;1,5\n", missing=["-9,9"])
    np.testing.assert_array_equal(panel.to_frame()["x"], [np.nan, 1.5])


@pytest.mark.parametrize(
    ("labels", "deaths"),
    [({0: "dead", 1: "alive"}, 2), ({0: "Yes", 1: "No"}, 2), ({0: "a", 1: "b"}, 1), ({}, 1)],
)
def test_a_flag_goes_by_labels_that_answer_it(labelled, labels, deaths):
    frame = pd.DataFrame({"l": 1.0, "r": 2.0, "t": 3.0, "m": [0, 0, 1]})
    path = labelled(frame, **({"m": labels} if labels else {}))
    bounds = {"entry": 0, "last_well": "l", "first_ill": "r", "exit": "t", "died": "m"}
    for panel in (
        mb.read_panel(path, layout="onset_bounds", **bounds),
        mb.Panel.from_onset_bounds(mb.read_table(path), **bounds),
    ):
        assert (panel.to_frame()["state"] == "dead").sum() == deaths


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(mb.DataError, match=r"Install msmbayes\[files\].*pip install rdata"):
        mb.read_table(DATA / "study.rds")


def test_importing_loads_no_reader():
    heavy = {"polars", "pyreadstat", "python_calamine", "rdata", "openpyxl", "pyarrow.parquet"}
    code = f"import sys, msmbayes; print(*{heavy} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not done.stdout.strip()


FRAMES = {
    "nullable": lambda: CLEAN.convert_dtypes(),
    "arrow": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda: CLEAN.astype(
        dict.fromkeys(["id", "age", "state", "region"], "category")
    ),
    "decimal": lambda: CLEAN.assign(x=CLEAN["x"].map(Decimal)),
    "padded": lambda: CLEAN.assign(
        id=CLEAN["id"].astype(str) + np.where(CLEAN.index % 2, " ", ""),
        region=(CLEAN["region"] + np.where(CLEAN.index % 2, " ", "")).astype("category"),
    ),
    "polars": lambda: pl.DataFrame(CLEAN.to_dict("list")),
    "lazy polars": lambda: pl.LazyFrame(CLEAN.to_dict("list")).cast(
        {
            "state": pl.Enum(STATES),
            "region": pl.Categorical,
            "x": pl.Boolean,
            "score": pl.Decimal(9, 2),
        }
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_other_kinds_of_frame(name):
    assert loglik(mb.Panel(FRAMES[name](), **ROLES)) == SAME


def test_gaps_in_nullable_and_polars_columns():
    gaps = CLEAN.copy()
    for row, name in enumerate(["age", "state", "x", "score", "region"]):
        gaps.loc[CLEAN.index[CLEAN["state"] == "well"][5 * row], name] = np.nan
    nullable = gaps.convert_dtypes().astype({"x": "boolean"})
    with pytest.warns(mb.DataWarning, match="Left out"):
        expected = pytest.approx(loglik(panel_of(gaps)), rel=1e-12)
        assert loglik(panel_of(nullable)) == expected
        assert loglik(panel_of(pl.from_pandas(nullable))) == expected


@pytest.mark.parametrize("count", [101, 200_000])
def test_a_measurement_is_no_state(count):
    frame = pd.DataFrame({"id": 1, "age": np.arange(count), "state": np.arange(count) / 8})
    with pytest.raises(mb.DataError, match=f"'state' has {count:,} different.*limit is 100.*cut"):
        mb.Panel(frame, **ROLES | {"exact": []})
    with pytest.warns(mb.DataWarning, match="Nearly every row"):
        assert len(mb.Panel(frame[:100], **ROLES | {"exact": []}).states) == 100


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_several_kinds_of_gap_among_deaths(tmp_path, kind):
    alive, undated = ("x", "m") if kind == "dta" else (-1, -8)
    declared = {
        "missing_user_values" if kind == "dta" else "missing_ranges": {"end": [alive, undated]}
    }
    labels = {"end": {alive: "not died", undated: "died, year unknown"}}

    def read(ends):
        frame = pd.DataFrame({"a1": 70.0, "a2": 72.0, "s1": 1, "s2": 2, "end": ends, "last": 75.0})
        write = getattr(pyreadstat, f"write_{kind}")
        write(frame, tmp_path / "study", variable_value_labels=labels, **declared)
        roles = {"time": "a{wave}", "state": "s{wave}", "death": "End", "last_alive": "last"}
        return mb.read_panel(tmp_path / "study", layout="wide", **roles)

    assert read([75.0, alive, alive, alive]).state_table().loc[2, "dead"] == 1
    with pytest.warns(mb.DataWarning, match="'not died' in 2 rows, 'died, year unknown' in 1 row"):
        read([75.0, alive, undated, alive])


@pytest.mark.parametrize("sep", ",\t")
def test_stray_quotes_do_not_swallow_rows_in_silence(read, sep):
    def noted(notes):
        lines = [f"{line},{notes.get(i, 'ok')}" for i, line in enumerate(BODY.splitlines())]
        return "\n".join([f"{HEADER},note", *lines]).replace(",", sep)

    assert loglik(read(noted({5: '"a, b, c, d, e, f, g,\nbut well"'}))) == SAME
    with pytest.warns(mb.DataWarning, match="'note' seem to have swallowed 40 rows.*rows 5"):
        read(noted({5: '"tired, ill', 45: 'height 70"'}))


def test_what_is_not_read_here_says_how_to_read_it(tmp_path):
    CLEAN.to_feather(tmp_path / "study.feather")
    with pytest.raises(mb.DataError, match="read_feather"):
        mb.read_table(tmp_path / "study.feather")
    with pytest.raises(mb.DataError, match="is a folder"):
        mb.read_table(tmp_path)
    with pytest.raises(mb.DataError, match="no column"):
        mb.Panel(CLEAN, **ROLES | {"time": CLEAN["age"]})
    with pytest.raises(mb.DataError, match="reset_index"):
        mb.Panel(CLEAN.set_index(["id", "age"]), **ROLES)


def test_stata_deaths_written_as_text(tmp_path):
    visits = {"id": [1, 1, 2, 2], "seen": ["2001-03-04", "2003-05-06"] * 2, "state": [1, 2, 1, 1]}
    ends = {"died": ["2004-03-04"] * 2 + [""] * 2, "traced": [""] * 2 + ["2005-03-04"] * 2}
    pyreadstat.write_dta(pd.DataFrame(visits | ends), tmp_path / "study.dta")
    roles = {"subject": "id", "time": "seen", "state": "state", "last_alive": "traced"}
    panel = mb.read_panel(tmp_path / "study.dta", layout="visits", death="died", **roles)
    ended = panel.to_frame().groupby("id").last()
    assert ended["state"].tolist() == ["dead", "alive"]
    np.testing.assert_allclose(ended["time"], np.array([1096, 1461]) / 365.25)
