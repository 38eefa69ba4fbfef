"""Run the studies of docs/calibration.md, and print their tables."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent))  # for the simulator and the oracles

import ranks
from designs import DESIGNS
from durations import DURATIONS, MEMORYLESS
from measured import MEASURED
from ranked import RANKED
from unseen import NULLS, UNSEEN

from msmbayes._tasks import run_tasks
from msmbayes.checks.study import Recovery
from msmbayes.checks.tally import covered

TASKS = DESIGNS | UNSEEN | NULLS | DURATIONS | MEMORYLESS | MEASURED
TASKS |= {"nuts": ranks.replicate} | RANKED
COUNTS = dict.fromkeys(TASKS, 300) | dict.fromkeys(DESIGNS, 1000)
COUNTS |= {"frailty": 400, "frailty-ignored": 400, "families-weighted": 50}
COUNTS |= {"centres-weighted": 100, "classes": 100} | dict.fromkeys(NULLS, 150)
COUNTS |= dict.fromkeys([*MEMORYLESS, *MEASURED, "spline-quantile", "spline-monotone"], 400)
COUNTS |= {"nuts": 30, "ranks-frailty": 30, "ranks-groups": 28, "ranks-duration": 20}
COUNTS |= {"ranks-outcome": 24}


def markdown(table):
    rows = [table.reset_index().columns, ["---"] * (table.shape[1] + 1), *table.itertuples()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def with_error(values, digits):
    """Show a mean over data sets with its Monte Carlo error."""
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def describe(study):
    """Tabulate a study, with each hazard as one row: its log, averaged along the curve."""
    table, truth = study.table, study.table["truth"]
    points = study.estimates["estimate"].unstack("quantity")
    hits = 100 * covered(study.estimates, truth).unstack("quantity")[truth.index]
    curves = truth.index.str.extract(r"^hazard \[(.*),", expand=False)
    rows = {}
    for name, row in table[curves.isna()].iterrows():
        digits = max(0, 1 - int(np.floor(np.log10(row["bias_mcse"]))))
        rows[name] = [
            f"{row['truth']:.4g}",
            with_error(points[name] - row["truth"], digits),
            f"{row['model_se'] / row['empirical_se']:.2f}",
            with_error(hits[name], 1),
        ]
    for curve in curves.dropna().unique():
        names = truth.index[curves == curve]
        errors, each = np.log(points[names] / truth[names]), hits[names].mean()
        bias = errors.mean()
        # Points of one curve are correlated, so each data set gives one average.
        rows[f"log hazard {curve}"] = [
            "",
            f"{with_error(errors.mean(axis=1), 4)} ({bias.min():.3f} to {bias.max():.3f})",
            f"{(table['model_se'] / table['empirical_se'])[names].mean():.2f}",
            f"{with_error(hits[names].mean(axis=1), 1)} ({each.min():.1f} to {each.max():.1f})",
        ]
    columns = ["truth", "bias", "SE ratio", "coverage %"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("quantity")


def sizes(outcomes):
    """Tabulate how often a test rejects a true null."""
    found = pd.concat([outcome.table for outcome in outcomes])["p_value"]
    print(f"- {found.isna().sum()} had no p-value.")
    tests = found.dropna().groupby(level=0, sort=False)
    columns = {
        f"rejected at {level:.0%}": {name: with_error(100 * (p < level), 1) for name, p in tests}
        for level in (0.1, 0.05, 0.01)
    }
    return pd.DataFrame(columns).rename_axis("test")


def report(name, outcomes):
    failed = {i: found.failure for i, found in enumerate(outcomes) if found.failure}
    warned = [found.warnings[0] for found in outcomes if found.warnings]
    print(f"## {name}\n\n{len(outcomes)} data sets, {len(failed)} failed, {len(warned)} warned.")
    for number, reason in failed.items():
        print(f"- Data set {number}: {reason}")
    starts = pd.Series(warned, dtype=str).str.replace(r"\d[\d.,]*", "#", regex=True).str[:70]
    for start, count in starts.value_counts().items():
        print(f"- {count} × {start}…")
    if name == "nuts" or name in RANKED:
        table = ranks.uniformity(outcomes).round({"p": 3, "central 90%": 1})
    elif name in NULLS | MEMORYLESS:
        table = sizes(outcomes)
    else:
        truth = TASKS[name].truth()
        study = Recovery(outcomes, truth, 0.95)
        assert study.table.index.equals(truth.index), study.notes
        if missing := study.table["no_interval"].sum():
            print(f"- {missing} estimates had no interval, and are not counted in coverage.")
        table = describe(study)
    print(f"\n{markdown(table)}\n", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(COUNTS)}; by default all")
    parser.add_argument("--datasets", type=int, help="by default as in the manual")
    parser.add_argument("--workers", type=int, default=1, help="processes; results are the same")
    parser.add_argument("--save", type=Path, help="a folder for every data set's estimates")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(COUNTS):
        parser.error(f"no study is called {', '.join(unknown)}; choose from {', '.join(COUNTS)}")
    if options.workers < 1 or (options.datasets is not None and options.datasets < 2):
        parser.error("give at least 1 worker and 2 data sets")
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
    spawn = multiprocessing.get_context("spawn")
    many = options.workers > 1
    with ProcessPoolExecutor(options.workers, spawn) if many else nullcontext() as pool:
        for name in options.studies or COUNTS:
            numbers = range(options.datasets or COUNTS[name])
            outcomes = run_tasks(TASKS[name], numbers, pool, name, True)
            if options.save:
                tables = pd.concat({i: found.table for i, found in enumerate(outcomes)})
                tables.rename_axis(["dataset", "quantity"]).to_csv(options.save / f"{name}.csv")
            report(name, outcomes)


if __name__ == "__main__":
    main()
