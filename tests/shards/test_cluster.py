"""A fit on Dask workers, which are real processes, equals that on one machine."""

import os
import threading
import time

import numpy as np
import pandas as pd
import pytest
from latent import unequal
from shards.folders import DECLARED, assert_same, both, small_sample  # noqa: F401
from studies import CONSTANT, GOMPERTZ, panel_of

import msmbayes as mb
from msmbayes._progress import tick
from msmbayes._workers import Shared, Workers
from msmbayes.specs.shards.likelihood import Sharded

dask = pytest.importorskip("dask.dataframe")


def test_a_folder_gives_the_same_bits_there_as_here(client, frame, tmp_path):
    here, there = both(frame, tmp_path)[0], both(frame, tmp_path, executor=client)[0]
    model = mb.MarkovModel(here, **GOMPERTZ)
    fits = model.fit(), model.fit(executor=client), mb.MarkovModel(there, **GOMPERTZ).fit()
    for other in fits[1:]:
        pd.testing.assert_frame_equal(other.cov, fits[0].cov, check_exact=True)
    means = [fits[0].survival(70, 80, covariates=p, average=True, n_draws=5) for p in (here, there)]
    np.testing.assert_array_equal(means[0].draws, means[1].draws)


def test_a_dask_frame(client, frame, fit):
    lazy = dask.from_pandas(frame, npartitions=3, sort=False)
    for rows in lazy, lazy.set_index("id").persist():
        assert_same(mb.MarkovModel(mb.Panel(rows, **DECLARED), **GOMPERTZ).fit(), fit)
    frame.loc[frame.index[frame["id"] == 300][:2], "state"] = ["dead", "ill"]
    bad = mb.Panel(dask.from_pandas(frame, npartitions=3, sort=False), **DECLARED)
    with pytest.raises(mb.DataError, match=r"(?s)(?=.*partition 1)(?=.*subject 300 )"):
        mb.MarkovModel(bad, CONSTANT)


@pytest.mark.filterwarnings("ignore:.*too few of the clusters")
def test_rows_in_memory_are_dealt_out_and_the_fit_keeps_them(client):
    frame = unequal.simulate(300, unequal.centres, 3)
    panel = panel_of(frame.assign(site=frame["id"] % 40), weights="w", cluster="site")
    for hazards in unequal.HAZARDS, unequal.HAZARDS | {"well->ill": "x + re(centre)"}:
        model = mb.MarkovModel(panel, hazards)
        assert_same(fit := model.fit(executor=client), model.fit())
        assert len(fit.decode()) == len(frame)


def test_only_sums_travel_in_a_pass(client, frame, tmp_path):
    model = mb.MarkovModel(both(frame, tmp_path, executor=client)[0], **GOMPERTZ)

    def moved():
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    fit = model.fit()
    likelihood, before = fit._fitted.likelihood, moved()
    likelihood.evaluate(fit._result.coefficients, True)
    assert 0 < (moved() - before) / 4 < 2_000  # a shard's rows take 37,000


def test_a_worker_that_is_killed_changes_nothing(client, frame, tmp_path, monkeypatch):
    hazards = unequal.HAZARDS
    panel = both(unequal.simulate(300, unequal.frailty, 3), tmp_path, executor=client)[0]
    model = mb.MarkovModel(panel, hazards, **unequal.FRAIL)
    expected, calls, evaluate = model.fit(), [], Sharded.evaluate
    victim, pid = min(client.run(os.getpid).items())

    def killing(self, *arguments):
        if len(calls) == 6:
            threading.Timer(0.005, os.kill, (pid, 9)).start()
        calls.append(arguments)
        return evaluate(self, *arguments)

    monkeypatch.setattr(Sharded, "evaluate", killing)
    pd.testing.assert_frame_equal(model.fit().cov, expected.cov, check_exact=True)
    assert victim not in client.nthreads()
    client.wait_for_workers(2, timeout=120)


def test_ctrl_c_stops_the_workers(client, tmp_path, monkeypatch):
    def endless(held, folder):
        try:
            (folder / f"began {held.shard}").touch()
            while not (folder / "give up").exists():
                time.sleep(0.01)
                tick(0)
        finally:
            (folder / f"ended {held.shard}").touch()

    def soon(pattern):
        deadline = time.monotonic() + 60
        while len([*tmp_path.glob(pattern)]) < 4 and time.monotonic() < deadline:
            time.sleep(0.05)
        return len([*tmp_path.glob(pattern)])

    def interrupted(*_):
        soon("began*")
        raise KeyboardInterrupt

    monkeypatch.setattr("distributed.Future.result", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(Workers(range(20), [()] * 20, client).map(endless, Shared(tmp_path)))
        assert soon("ended*") >= 4
        time.sleep(0.3)
        assert len([*tmp_path.glob("began*")]) < 12
    finally:
        (tmp_path / "give up").touch()
