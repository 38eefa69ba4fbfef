"""Simulated registers in shards: ten million subjects on one machine, and a pass on a cluster."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scale import DECLARED, HAZARDS, SHARED, apart, measured, simulate
from timing import met, report, seconds, timed

import msmbayes as mb


def write(path, folder, copies, subjects):
    """Write copies of a study, under new identifiers, in files of this many subjects."""
    frame = pd.read_pickle(path)
    folder.mkdir()
    for copy in range(copies):
        for i, rows in frame.groupby(frame["id"] // subjects):
            rows = rows.assign(id=rows["id"] + copy * 10**6)
            rows.to_parquet(folder / f"{copy}-{i}.parquet", index=False)


def fit_folder(folder):
    some = pd.read_parquet(folder / "0-0.parquet").head(20_000)
    return measured(partial(mb.read_panel, folder, **DECLARED), some, cores=1)


def ten_million():
    """Ten copies of a million must give its estimates, with errors smaller by √10."""
    with tempfile.TemporaryDirectory() as root:
        path, found = Path(root, "panel.pickle"), []
        apart(simulate, 10**6, path)
        for copies in 1, 10:
            apart(write, path, folder := Path(root, str(copies)), copies, 100_000)
            found.append(apart(fit_folder, folder))
            *_, taken, peak = found[-1]
            print(
                f"{copies} million in Parquet files: {seconds(taken)}; peak {peak:.2f} GB",
                flush=True,
            )
        print(f"  Under 4 GB: {met(peak < 4)}")
        (one, errors, *_), (ten, smaller, *_) = found
        # Those of the spline's transition also allow for not knowing λ.
        ratios = (10**0.5 * smaller / errors - 1).filter(regex="^(?!3->4)")
        gaps = ((ten - one) / errors).abs().max(), ratios.abs().max()
        print(
            "  Estimates differ by up to {:.3f} standard errors, and those by {:.1%}".format(*gaps)
        )


def passes():
    """Time a pass with M on two workers: over large shards, and over some with next to no work."""
    import psutil
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory() as root,
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        for count, shards in (200_000, 2), (1_000, 2), (1_000, 100):
            apart(simulate, count, path := Path(root, "panel.pickle"))
            write(path, folder := Path(root, f"{count}-{shards}"), 1, count // shards)
            model = mb.MarkovModel(mb.read_panel(folder, **DECLARED), HAZARDS, shared=SHARED)
            here, there = (model._study.shards.problem(own) for own in (None, client))
            coordinates = here.parameters.coordinates({})
            at = coordinates.coefficients(here.start(coordinates, {}))
            expected, alone = timed(partial(here.likelihood.evaluate, at, True), 9)
            there.likelihood.evaluate(at)
            sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            found, taken = timed(partial(there.likelihood.evaluate, at, True), 9)
            sent = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - sent) / 10 / shards
            np.testing.assert_array_equal(found.information, expected.information)
            report(
                f"A pass over {count:,} subjects in {shards} shards", taken, alone, "one process"
            )
            print(f"  {sent / 1e3:.0f} kB of traffic for each shard", flush=True)
