"""Simulated panels as folders of Parquet files."""

import numpy as np
import pytest
from studies import STATES

import msmbayes as mb

DECLARED = {"subject": "id", "time": "age", "state": "state", "exact": ["dead"], "states": STATES}


def write(frame, folder, files=4, **options):
    """Cut the rows wherever they fall, so that some subjects lie in two files."""
    folder.mkdir(exist_ok=True)
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), files)):
        frame.iloc[rows].to_parquet(folder / f"part-{i}.parquet", index=False, **options)
    return folder


def both(frame, folder, files=4, **keywords):
    """Return the panel in shards, and in memory."""
    declared = DECLARED | keywords
    shards = mb.read_panel(write(frame, folder, files), **declared)
    return shards, mb.Panel(frame, **{k: v for k, v in declared.items() if k != "executor"})


def assert_same(ours, theirs, tolerance=1e-4):
    """Estimates agree to this share of a standard error, and so do those."""
    assert ours.converged and list(ours.params.index) == list(theirs.params.index)
    np.testing.assert_allclose(ours.params / theirs.se, theirs.params / theirs.se, 0, tolerance)
    np.testing.assert_allclose(ours.se, theirs.se, 10 * tolerance)
    np.testing.assert_allclose(ours.aic, theirs.aic, 0, 10 * tolerance)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Make a panel far larger than the sample that its models learn from."""
    monkeypatch.setattr("msmbayes.data.shards.panel.SAMPLE", 100)
