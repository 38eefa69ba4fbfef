"""A panel in shards has each subject once, checks every row, and says where a bad one is."""

import warnings

import numpy as np
import pandas as pd
import pytest
from shards.folders import DECLARED, assert_same, both, small_sample, write  # noqa: F401
from studies import CONSTANT, GOMPERTZ, panel_of

import msmbayes as mb
from msmbayes import _workers
from msmbayes.data.lots import keys_of
from msmbayes.data.shards import sources


def test_a_summary_adds_up(frame, tmp_path):
    alone = frame.head(1).assign(id=10**6)  # the last file has no interval at all
    alone.to_parquet(write(frame, tmp_path / "a") / "z.parquet", index=False)
    ours, theirs = mb.read_panel(tmp_path / "a", **DECLARED), panel_of(pd.concat([frame, alone]))
    found, expected = ours.summary(), theirs.summary()
    assert ours.n_subjects == 601 and repr(ours) == repr(theirs)
    for name in "Subjects", "Subjects with one row only", "Rows", "Intervals", "Person-time":
        assert found.facts[name] == pytest.approx(expected.facts[name])
    pd.testing.assert_frame_equal(ours.state_table(), theirs.state_table())
    pd.testing.assert_frame_equal(ours.state_table("region"), theirs.state_table("region"))
    assert "in a sample of" in next(iter(found.tables))


@pytest.mark.parametrize("layout", ["shuffled", "by visit", "row groups", "hive", "text ids"])
def test_no_subject_is_counted_twice(layout, frame, fit, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MOST_ROWS", 1200)
    if layout == "hive":
        frame.to_parquet(tmp_path, partition_cols=["x"])
    elif layout == "by visit":
        for visit, rows in frame.groupby(frame.groupby("id").cumcount() // 2):
            rows.to_parquet(tmp_path / f"{visit}.parquet")
    elif layout == "row groups":
        write(frame, tmp_path, 1, row_group_size=250)
    else:
        mixed = frame.sample(frac=1, random_state=0)
        names = [f"{' ' * (i % 2)}p{label}" for i, label in enumerate(mixed["id"])]
        write(mixed if layout == "shuffled" else mixed.assign(id=names), tmp_path, 3)
    model = mb.MarkovModel(panel := mb.read_panel(tmp_path, **DECLARED), **GOMPERTZ)
    assert panel.n_subjects == 600 and panel.summary().facts["Shards"] > 2
    assert_same(model.fit(), fit)


def test_scattered_subjects_are_said_to_be_slow(frame, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MOST_ROWS", 300)
    with pytest.warns(mb.DataWarning, match=r"read the data \d+ times over.*sort them by 'id'"):
        mb.read_panel(write(frame.sample(frac=1, random_state=0), tmp_path, 8), **DECLARED)


def test_keys_do_not_depend_on_how_an_identifier_is_stored():
    alike = [[7, 2**55 + 1], np.array([7.0, 0.5]), [" 7", "a"], pd.Categorical([7, 8])]
    assert len({keys_of(pd.Series(own))[0] for own in alike}) == 1
    assert (
        len({*keys_of(pd.Series(["7", "007", "7a"])), *keys_of(pd.Series([2**55, 2**55 + 1]))}) == 5
    )


def test_a_sample_is_the_same_wherever_it_is_drawn(frame, tmp_path):
    ours, theirs = (panel.sample(200) for panel in both(frame, tmp_path))
    assert 160 < ours.n_subjects < 240
    pd.testing.assert_frame_equal(ours.state_table(), theirs.state_table())
    whole = frame[frame["id"].isin(ours.to_frame()["id"])]
    assert len(whole) == len(ours.to_frame())


def test_rows_are_read_again_when_there_is_no_room(frame, fit, tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "KEPT_BYTES", 250_000)
    reads, read = [], sources.read
    model = mb.MarkovModel(both(frame, tmp_path)[0], **GOMPERTZ)
    monkeypatch.setattr(sources, "read", lambda piece: reads.append(piece) or read(piece))
    assert_same(model.fit(), fit)
    assert len(reads) > 20 and len({id(piece) for piece in reads}) < 4  # some were kept


@pytest.mark.parametrize("subject", range(380, 386))  # whether or not they are in the sample
def test_a_bad_row_names_its_file_and_subject(subject, frame, tmp_path):
    rows = frame.index[frame["id"] == subject]
    frame.loc[rows[0], "state"] = "dead"
    frame.loc[rows[1], "state"] = "ill"
    with pytest.raises(mb.DataError, match="Rows after death") as caught:
        mb.MarkovModel(both(frame, tmp_path)[0], CONSTANT)
    assert "part-1.parquet" in str(caught.value) and f"subject {subject} " in str(caught.value)


def test_rows_that_are_left_out_are_counted_and_listed(frame, tmp_path):
    frame.loc[frame["id"].isin([120, 580]), "score"] = np.nan
    ours, theirs = both(frame, tmp_path)
    with pytest.warns(mb.DataWarning, match=r"part-0.*likewise in 1 other shard.*Left out"):
        model = mb.MarkovModel(ours, {**CONSTANT, "well->ill": "score"})
    with pytest.warns(mb.DataWarning, match="Left out"):
        plain = mb.MarkovModel(theirs, {**CONSTANT, "well->ill": "score"})
    assert_same(fit := model.fit(), plain.fit())
    assert fit.summary().facts["Rows left out"] == len(plain.dropped)
    assert model.dropped.values.tolist() == plain.dropped.values.tolist()


def test_dates_give_the_same_ages(frame, fit, tmp_path):
    born = pd.Timestamp("1930-01-01")
    dated = frame.assign(born=born, seen=born + pd.to_timedelta(frame.pop("age") * 365.25, "D"))
    panels = both(dated, tmp_path, time="seen", birth="born")
    assert_same(*(mb.MarkovModel(panel, **GOMPERTZ).fit() for panel in panels))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop(columns="x"), "only one has 'x'"),
        (lambda rows: rows.astype({"id": str}), "another type in 'z.parquet'"),
        (lambda rows: rows.assign(id=np.nan), "z.parquet.*names no subject|names no.*z.parquet"),
        (None, "only Parquet files.*z.parquet"),
    ],
)
def test_a_file_that_does_not_belong_is_named(spoil, message, frame, tmp_path):
    path = write(frame, tmp_path) / "z.parquet"
    spoil(frame.head(9)).to_parquet(path) if spoil else path.write_text("id,age\n1,2\n")
    with pytest.raises(mb.DataError, match=message):
        mb.read_panel(tmp_path, **DECLARED)


def test_what_needs_all_rows_is_refused_with_a_remedy(frame, tmp_path):
    panel, whole = both(frame, tmp_path / "rows")
    fit = (model := mb.MarkovModel(panel, CONSTANT)).fit()
    calls = [panel.to_frame, panel.baseline_table, fit.decode, fit.bootstrap, model.to_pymc]
    calls += [lambda: mb.checks.survival(fit), lambda: model.simulate(fit.params)]
    calls += [lambda: fit.save(tmp_path / "fit.nc", data=True), lambda: fit.decode(panel)]
    calls += [lambda: mb.checks.transitions(fit), lambda: mb.checks.influence(fit)]
    calls += [lambda: mb.checks.grid(fit), lambda: mb.checks.markov_assumption(fit)]
    for call in calls:
        with pytest.raises(mb.DataError, match=r"in shards.*panel\.sample\(n\)"):
            call()
    with pytest.raises(mb.ModelError, match="use method='laplace'"):
        model.fit("nuts")
    with pytest.raises(mb.DataError, match="Give executor= to the model's fit"):
        mb.Panel(frame, **DECLARED, executor=object())
    with pytest.raises(mb.ModelError, match="must be a Dask client"):
        mb.MarkovModel(whole, CONSTANT).fit(executor=object())
    with pytest.raises(mb.DataError, match="holds no Parquet files"), warnings.catch_warnings():
        (tmp_path / "empty").mkdir()
        mb.read_panel(tmp_path / "empty", **DECLARED)


def by_groups(frame, groups, folder):
    for label, rows in frame.groupby(groups):
        rows.to_parquet(folder / f"{label}.parquet", index=False)
    return folder


def test_a_file_with_nothing_usable_still_counts(frame, tmp_path):
    frame["score"] = frame["score"].mask(frame["region"] == "west")
    frame["w"] = (frame["region"] != "south") * 1.0
    declared, hazards = DECLARED | {"weights": "w"}, {**CONSTANT, "well->ill": "score"}
    panel = mb.read_panel(by_groups(frame, "region", tmp_path), **declared)
    with pytest.warns(mb.DataWarning, match="Left out") as caught:
        ours, theirs = (
            mb.MarkovModel(own, hazards) for own in (panel, mb.Panel(frame, **declared))
        )
    assert str(caught[0].message) == f"In 'west.parquet': {caught[1].message}"
    assert_same(fit := ours.fit(), theirs.fit())
    assert len(ours.dropped) == len(theirs.dropped) == fit.summary().facts["Rows left out"]

    people = frame.groupby("id").head(1).dropna()
    expected = fit.survival(70, 80, covariates=people, average=True, n_draws=0)
    with pytest.warns(mb.PredictionWarning, match=r"west.*Left out \d+ subjects.*lack 'score'"):
        found = fit.survival(70, 80, covariates=panel, average=True, n_draws=0)
    np.testing.assert_allclose(found.point, expected.point, 1e-6)
    assert "weighted mean" in expected.notes[-1]


def test_the_design_is_judged_on_a_sample_and_not_on_a_file(frame, tmp_path):
    died = frame.groupby("id")["state"].transform("last") == "dead"
    assert not mb.read_panel(by_groups(frame, died, tmp_path), **DECLARED).summary().warnings
    (tmp_path / "False.parquet").unlink()
    with pytest.warns(mb.DataWarning, match="In a sample of subjects: Everyone dies"):
        mb.read_panel(tmp_path, **DECLARED)


@pytest.mark.parametrize("writer", ["pandas", "polars"])
@pytest.mark.parametrize(
    "values", [["01", "1"], ["1", "2"], [0.5, 2.0], [True, False], ["a/b", "c"]]
)
def test_a_partitioning_column_keeps_its_meaning(values, writer, frame, tmp_path):
    frame["part"] = np.array(values)[frame["x"]]
    if writer == "polars":
        pytest.importorskip("polars").from_pandas(frame).write_parquet(
            tmp_path, partition_by="part"
        )
    else:
        frame.to_parquet(tmp_path, partition_cols=["part"])
    panels = mb.read_panel(tmp_path, **DECLARED), panel_of(frame)
    assert_same(*(mb.MarkovModel(own, {**CONSTANT, "well->ill": "part"}).fit() for own in panels))


def test_the_order_of_categories_is_kept_or_said_to_be_lost(frame, tmp_path):
    frame["grade"] = pd.Categorical.from_codes(frame["id"] % 3, ["low", "mid", "high"], True)
    for label, rows in frame.groupby((frame["id"] < 400) & (frame["grade"] != "low")):
        rows = rows.assign(grade=rows["grade"].cat.remove_unused_categories())
        rows.to_parquet(tmp_path / f"{not label}.parquet")
    model = mb.MarkovModel(mb.read_panel(tmp_path, **DECLARED), {**CONSTANT, "well->ill": "grade"})
    assert "well->ill: grade[T.high]" in model.parameter_names
    frame.to_parquet(tmp_path / "parts", partition_cols=["grade"])
    with pytest.warns(mb.DataWarning, match="do not keep the order of 'grade'"):
        mb.read_panel(tmp_path / "parts", **DECLARED)
