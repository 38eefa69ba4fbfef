"""Saved fits open whole, keep rows private, and never run code."""

import datetime
import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from storage.saved.make import PEOPLE, report
from studies import ALL, CONSTANT, STATES, TRUTH, panel_of, study

import msmbayes as mb
from msmbayes.storage import container

SAVED = sorted(Path(__file__).parent.glob("saved/version-*/*.nc"))
PERSON = {"covariates": {"x": 1}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def again(fit, path, **keywords):
    fit.save(path, **keywords)
    return mb.load(path)


def require_same(a, b):
    xr.testing.assert_identical(a.point, b.point)
    xr.testing.assert_identical(a.draws, b.draws)
    assert a.notes == b.notes


def test_every_format_version_has_its_saved_fits():
    names = {(path.parent.name, path.stem) for path in SAVED}
    assert names >= {
        (f"version-{version}", f"{model}-{method}")
        for version in range(1, container.VERSION + 1)
        for model in ("markov", "semi", "ordinal")
        for method in ("scoring", "nuts")
    }


@pytest.mark.filterwarnings("ignore::msmbayes.PredictionWarning")
@pytest.mark.parametrize("saved", SAVED, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_fits_of_every_release_open(saved, path):
    fit, expected = mb.load(saved), json.loads(saved.with_suffix(".json").read_text())
    for key, values in report(saved.stem, fit).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-6, atol=1e-9, err_msg=key)
    if saved.stem.endswith("scoring"):  # these hold their rows
        if saved.stem.startswith("frailty"):  # subjects' own values are given their groups' effects
            assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=0.004)
        else:
            assert mb.checks.influence(fit).table["loglik"].sum() == pytest.approx(fit.loglik)
        assert fit.start_distribution("1").params.notna().all()
    if saved.stem.endswith(("nuts", "laplace")):
        import arviz as az

        assert len(az.summary(fit.idata, var_names="params")) == len(fit.params)
    assert repr(again(fit, path)) == repr(fit)


@pytest.mark.parametrize("version", range(1, container.VERSION + 1))
def test_a_saved_formula_keeps_the_meaning_that_it_was_fitted_with(version, path):
    fit = mb.load(Path(__file__).parent / "saved" / f"version-{version}" / "formulas-rowless.nc")
    rows = study(120, TRUTH, seed=5)
    rows = rows[rows.duplicated("id", keep=False)]
    # In format 1, exp10(x) was the tenth power, and both columns had the scale of one of them.
    minus = np.cos(rows["id"])
    power, plus = (0.5**10, minus) if version == 1 else (10**0.5, rows["score"])
    slopes = fit.params.filter(like="well->ill").to_numpy()
    columns = [1, power, (1 - plus.mean()) / plus.std(), -minus.mean() / minus.std()]
    for loaded in fit, again(fit, path):
        hazard = loaded.hazard(70, covariates=PEOPLE["formulas"], n_draws=0).point[0, 0]
        assert np.log(hazard) == pytest.approx(slopes @ columns)
        assert ("tenth power" in repr(loaded)) == (version == 1)


@pytest.mark.parametrize("data", [False, True])
def test_summaries_and_predictions_are_identical(fit, frame, path, data):
    fit.start_distribution("age + x")
    loaded = again(fit, path, data=data)
    assert type(loaded) is mb.ScoringFit
    assert (repr(loaded), repr(loaded.model), loaded.aic) == (repr(fit), repr(fit.model), fit.aic)
    pd.testing.assert_frame_equal(loaded.cov, fit.cov, check_exact=True)
    history = frame[frame["id"] == 101].head(1)
    for predict in (
        lambda f: f.life_expectancy([65, 70], start_states="age + x", **PERSON),
        lambda f: f.hazard([70, 80], random_seed=3, **PERSON),
        lambda f: f.survival("age", 95, history=history, n_draws=20),
        lambda f: f.hazard_ratios(),
    ):
        require_same(predict(loaded), predict(fit))
    others = panel_of(frame.head(100))
    pd.testing.assert_frame_equal(loaded.decode(others), fit.decode(others))


def test_a_nuts_fit_keeps_subjects_likelihoods_only_with_its_rows(path):
    nuts = {"draws": 50, "tune": 100, "chains": 2, "cores": 1, "progressbar": False}
    model = mb.load(SAVED[0].with_name("markov-scoring.nc")).model
    with pytest.warns(mb.FitWarning):
        post = model.fit(
            "nuts",
            priors={"Intercept": (-3, 9)},
            fixed={"ill->well: C(x)[T.1]": 0},
            random_seed=0,
            **nuts,
        )
    for data in False, True:
        loaded = again(post, path, data=data)
        assert repr(loaded) == repr(post)
        assert type(loaded.idata) is type(post.idata)
        assert ("log_likelihood" in loaded.idata) == data
        for name in loaded.idata:
            for variable, values in post.idata[name].data_vars.items():
                xr.testing.assert_equal(loaded.idata[name][variable], values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)  # so short a run need not converge
        assert mb.checks.grid(loaded).facts == pytest.approx(mb.checks.grid(post).facts)


def test_rows_stay_out_unless_asked_for(frame, path):
    frame = frame.assign(id="patient " + frame["id"].astype(str), note="confidential")
    frame.loc[frame.index[~frame.duplicated("id")][3], "score"] = np.nan
    fit = mb.MarkovModel(panel_of(frame.set_index(frame["id"].rename(None))), {ALL: "age"}).fit()
    with pytest.warns(mb.DataWarning, match="patient"):
        fit.start_distribution("score")
    for data in False, True:
        fit.save(path, data=data)
        _, document, arrays = container.read(path)
        assert ("patient" in str(document)) == ("confidential" in str(document)) == data
        assert any(frame["age"].iloc[5] in array for array in arrays.values()) == data
        assert bool(arrays) == data  # only rows are long enough to need arrays of their own


def test_warnings_name_no_subject_in_a_file_without_rows(frame, path):
    frame = frame.assign(id="patient " + frame["id"].astype(str))
    frame["wave"] = frame.groupby("id").cumcount()
    wide = frame.pivot(index="id", columns="wave", values=["age", "state"])
    wide = wide.set_axis([f"{name}{wave}" for name, wave in wide], axis=1).reset_index()
    swapped = wide.index[(wide["state1"] == "well") & (wide["state2"] == "well")][0]
    wide.loc[swapped, ["age1", "age2"]] = wide.loc[swapped, ["age2", "age1"]].tolist()
    source = path.with_name("patients.csv")
    source.write_text(wide.to_csv(index=False) + "patient 9 left\n")
    with pytest.warns(mb.DataWarning) as given:
        panel = mb.read_panel(
            source,
            layout="wide",
            subject="id",
            time="age{wave}",
            state="state{wave}",
            exact=["dead"],
        )
    fit = mb.MarkovModel(panel, CONSTANT).fit()
    assert sum("patient" in str(warning.message) for warning in given) == 2
    whole = again(fit, path, data=True)
    assert whole.warnings == fit.warnings
    for each in fit, whole:
        kept = again(each, path).warnings
        assert [w[: len(k)] for w, k in zip(fit.warnings, kept, strict=True)] == kept
        assert "patient" not in str(container.read(path)[1])


NEED_ROWS = {
    "panel": lambda f: f.model.panel,
    "dropped": lambda f: f.model.dropped,
    "refit": lambda f: f.model.fit(),
    "loglik": lambda f: f.model.loglik(f.params),
    "bootstrap": lambda f: f.bootstrap(3).refits,
    "simulate": lambda f: f.simulate(random_seed=0).to_frame(),
    "decode": lambda f: f.decode(),
    "compare": lambda f: mb.compare({"a": f, "b": f}),
    "start_states": lambda f: f.survival(
        70, 75, start_states="score", covariates={"x": 1, "score": 0}
    ).to_frame(),
    "survival": lambda f: mb.checks.survival(f).table,
    "influence": lambda f: mb.checks.influence(f).table,
    "grid": lambda f: mb.checks.grid(f).table,
    "transitions": lambda f: mb.checks.transitions(f, n_simulations=3).table,
}


@pytest.mark.parametrize("use", NEED_ROWS.values(), ids=NEED_ROWS)
def test_what_needs_rows_says_so_and_works_with_them(panel, path, use):
    fit = mb.MarkovModel(panel, {ALL: "1", "well->ill": "age + x"}).fit()
    with pytest.raises(mb.DataError, match=r"subjects' rows.*panel=panel.*data=True"):
        use(again(fit, path))
    for loaded in mb.load(path, panel=panel), again(fit, path, data=True):
        assert repr(use(loaded)) == repr(use(fit))


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_other_clusters_are_refused_but_not_other_names_for_them(frame, path, role):
    def grouped(groups):
        return panel_of(frame.assign(group=groups), **{role: "group"})

    again(mb.MarkovModel(grouped(frame["id"] % 16), {ALL: "1"}).fit(), path).save(path)
    assert mb.load(path, panel=grouped(-(frame["id"] % 16))).model.panel.n_subjects > 0
    with pytest.raises(mb.DataError, match="other clusters or strata"):
        mb.load(path, panel=grouped(frame["id"] // 2 % 16))


def test_another_panel_is_refused(fit, frame, path):
    fit.save(path)
    with pytest.raises(mb.DataError, match="not the one that was fitted"):
        mb.load(path, panel=panel_of(frame[frame["id"] > 100]))
    with pytest.raises(mb.DataError, match="survey design is none"):
        mb.load(path, panel=panel_of(frame, cluster="region"))
    with pytest.raises(mb.DataError, match="declared as the fitted one was"):
        mb.load(path, panel=panel_of(frame, exact=[]))
    with pytest.raises(mb.DataError, match="rows"):
        mb.load(path).save(path, data=True)


@pytest.mark.parametrize(
    "formula",
    [
        "C(x) + C(region, contr.sum) + scale(score):age",
        "poly(score, 2) + np.log(age) + I((score > 0.5) & (x == 1)) + C(region, Treatment('west'))",
        "bs(score, df=4) + cr(age, df=3, constraints='center') + band",
        "`odd name` + np.sqrt(abs(`odd name` - 2**-2)) + Q('x') + "
        "I(region.isin(['west']).astype(int))",
        "I(score / 365.25**2) + I(np.greater(score, 0).astype(np.float64))",
        "x + pspline(age, k=5):x + C(np.round(score / 4))",
    ],
)
@pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")
def test_formulas_and_labels_of_all_kinds(frame, path, formula):
    frame = frame.assign(**{"odd name": frame["score"] ** 2})
    frame["band"] = pd.cut(frame["id"] % 7, [-1, 2.5, 7])
    fit = mb.MarkovModel(panel_of(frame), {ALL: "1", "well->ill": formula}).fit(smoothing=10)
    loaded, people = again(fit, path), frame.iloc[::40]
    require_same(*(f.hazard(72, covariates=people, n_draws=3) for f in (loaded, fit)))


def test_columns_and_states_keep_their_types(frame, path):
    frame = frame.assign(
        state=frame["state"].map(dict(zip(STATES, ["a, b", "ü->ß", 3], strict=True))),
        day=pd.Timestamp("2020-01-02") + pd.to_timedelta(frame["id"], "D"),
        date=datetime.date(2020, 1, 2),
        count=pd.array(np.where(frame["x"] == 1, 2**60 + 1, None), dtype="Int64"),
        flag=frame["x"] == 1,
        grade=pd.Categorical(frame["region"], ["west", "north", "south"], ordered=True),
        small=frame["score"].astype("float32"),
    )
    frame.index = pd.MultiIndex.from_arrays([frame["region"], frame.index], names=["r", "row"])
    panel = panel_of(frame, states=["a, b", "ü->ß", 3], exact=[3])
    moves = (("a, b", "ü->ß"), ("ü->ß", "a, b"), ("a, b", 3), ("ü->ß", 3))
    loaded = again(mb.MarkovModel(panel, {moves: "1"}).fit(), path, data=True)
    pd.testing.assert_frame_equal(loaded.model.panel.to_frame(), panel.to_frame(), check_exact=True)
    assert loaded.model.states == ("a, b", "ü->ß", 3)
    fit = mb.MarkovModel(
        panel_of(frame.assign(thing=object()), states=panel.states, exact=[3]), {moves: "1"}
    ).fit()
    with pytest.raises(mb.StorageError, match="type object cannot be saved"):
        fit.save(path, data=True)


def test_save_says_at_once_that_a_formula_is_not_allowed(panel, path):
    fit = mb.MarkovModel(panel, {ALL: "1", "well->ill": "I(score.map(np.tanh))"}).fit()
    with pytest.raises(mb.StorageError, match=r"uses score\.map.*column of the data"):
        fit.save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    "code",
    [
        "I(x + len(open('MARK', 'w').name))",
        "I(x.to_csv('MARK'))",
        "I(np.save('MARK', x))",
        "I(x.astype(np.save))",
        "I(x.__class__)",
        "I([open('MARK', 'w') for x in x])",
        "I(x * 9**9**9**9)",
        "I(x + [0] * 99999999999)",
        "center(x == '\\\"')",
        "poly(x, 10**9)",
    ],
)
def test_loading_never_runs_code(fit, path, code):
    fit.save(path)
    _, document, arrays = container.read(path)
    mark = path.with_name("mark.npy")
    edited = json.dumps(document).replace(
        '"age + x"', json.dumps(code.replace("MARK", mark.as_posix()))
    )
    container.write(path, json.loads(edited), arrays)
    with pytest.raises(mb.StorageError, match="must never run its code"):
        mb.load(path)
    assert not mark.exists()


def test_truncated_damaged_foreign_and_newer_files(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    for size in 0, 5, 1000, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(mb.StorageError, match="truncated or damaged"):
            mb.load(path)
    path.write_text("id,age,state\n")
    with pytest.raises(mb.StorageError, match="not a fit"):
        mb.load(path)
    xr.Dataset({"a": ("b", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(mb.StorageError, match="not a fit"):
        mb.load(path)
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = container.VERSION + 1
    with pytest.raises(mb.StorageError, match="newer.*Upgrade"):
        mb.load(path)


def test_a_flipped_bit_is_never_a_wrong_number(fit, path):
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            loaded = mb.load(path)
        except mb.StorageError:
            refused += 1
        else:
            assert repr(loaded) == repr(fit)
            require_same(*(f.hazard(70, **PERSON) for f in (loaded, fit)))
    assert refused


def test_a_full_disk_is_an_error_that_the_process_survives(fit, path):
    pytest.importorskip("resource")
    fit.save(path, data=True)
    before = path.read_bytes()
    code = f"""
import resource, msmbayes as mb
fit = mb.load({str(path)!r})
for room in 0, 20_000, {len(before) - 100}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    try:
        fit.save({str(path)!r}, data=True)
    except mb.StorageError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count("Make room") == 3
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("action", ["save", "load"])
def test_ctrl_c_inside_a_callback_of_h5py_is_not_lost(fit, path, monkeypatch, action):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    fit.save(path)
    before, real = path.read_bytes(), h5py.File.__init__

    class Finaliser:  # Python drops whatever one raises, and h5py runs hundreds
        def __del__(self):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.01)

    def interrupted(*arguments, **keywords):
        monkeypatch.undo()
        Finaliser()
        real(*arguments, **keywords)

    monkeypatch.setattr(h5py.File, "__init__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path, data=True) if action == "save" else mb.load(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(fit, constant_fit, path, monkeypatch):
    fit.save(path)
    path.chmod(0o640)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupt)
        constant_fit.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert mb.load(path).loglik == fit.loglik
    assert again(constant_fit, path).loglik == constant_fit.loglik
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o640
    with pytest.raises(mb.StorageError, match="folder that exists"):
        fit.save(path / "no" / "fit.nc")


def test_other_tools_read_the_file_and_pymc_is_not_needed(panel, path):
    fit = mb.MarkovModel(panel, CONSTANT).fit()
    fit.save(path)
    with xr.open_dataset(path, engine="h5netcdf") as file:
        assert file.attrs["format_version"] == container.VERSION
        np.testing.assert_array_equal(file["params"].to_pandas()[fit.params.index], fit.params)
    saved = SAVED[0].with_name("markov-nuts.nc")
    code = (
        f"import sys, msmbayes; str(msmbayes.load({str(saved)!r})); sys.exit('pymc' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
