"""Rerun the two simulation scenarios of Kapetanakis et al., with both treatments of left censoring.

Usage: python examples/semi_markov_study.py [REPLICATIONS]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pandas as pd
from tqdm import tqdm

import msmbayes as mb

HEALTHY_AT = {"I": 60, "II": 40}
TRUTH = pd.Series(
    {
        "1->2: Intercept": -8.78,
        "1->2: age": 0.065,
        "1->3: Intercept": -10.31,
        "1->3: age": 0.093,
        "2->3: Intercept": -5.92,
        "2->3: age": 0.052,
        "2->3: duration": -0.11,
    }
)


def replicate(task: tuple[str, int]) -> pd.DataFrame:
    """Fit one simulated data set both ways."""
    scenario, seed = task
    panel, tables = mb.datasets.stroke_like(scenario=scenario, random_seed=seed), []
    for treatment in "integrate", "impute":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mb.FitWarning)  # counted below
            fit = mb.SemiMarkovModel(
                panel,
                {"1->2, 1->3, 2->3": "age", "2->3": "duration"},
                healthy_at=HEALTHY_AT[scenario],
                left_censoring=treatment,
            ).fit()
        errors = pd.DataFrame({"error": fit.params - TRUTH, "se": fit.se}).rename_axis("parameter")
        cycled = any("cycle" in message for message in fit.warnings)
        tables.append(
            errors.assign(
                scenario=scenario, treatment=treatment, failed=not fit.converged, cycled=cycled
            )
        )
    return pd.concat(tables).reset_index()


def main(replications: int) -> None:
    """Print bias, its Monte Carlo error, RMSE and coverage."""
    tasks = list(product(HEALTHY_AT, range(replications)))
    with ProcessPoolExecutor() as pool:
        runs = pd.concat(tqdm(pool.map(replicate, tasks), total=len(tasks)))
    once = runs[runs["parameter"] == TRUTH.index[0]]
    print(once.groupby(["scenario", "treatment"])[["failed", "cycled"]].sum(), end="\n\n")
    runs = runs[~runs["failed"]]
    runs = runs.assign(
        relative=100 * runs["error"] / runs["parameter"].map(TRUTH),
        squared=runs["error"] ** 2,
        covered=100.0 * (runs["error"].abs() < 1.96 * runs["se"]),
    )
    groups = runs.groupby(["scenario", "treatment", "parameter"])
    table = pd.DataFrame(
        {
            "bias %": groups["relative"].mean().round(1),
            "MC error": groups["relative"].sem().round(1),
            "RMSE": (groups["squared"].mean() ** 0.5).round(3),
            "coverage %": groups["covered"].mean().round(1),
        }
    )
    print(table.to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
