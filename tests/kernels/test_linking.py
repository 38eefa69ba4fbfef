"""The first stiff rate in a process, which links the deferred routes, gives the right value."""

import subprocess
import sys

import numpy as np
import pytest

START = """import msmbayes as mb, numpy as np, pandas as pd
rows = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 0.01, 0, 1.0], "s": [1, 2, 1, 1]})
panel = mb.Panel(rows, subject="id", time="t", state="s", exact=[])
"""
CASES = {
    # Slow pieces come before the stiff one, and must not be taken twice.
    """fast = mb.Varying({0: 1, 1.5: 900}, "time")
model = mb.AssumedModel({"1->2": fast, "1->3": 0.1, "2->3": 0.1})
years = model.life_expectancy(0, 2, step=0.5, rule="step", start_states={1: 1}, n_draws=0)
found = years.total().point.item()""": np.log(0.5 * np.exp(-0.05 * np.arange(1, 5)).sum()),
    "found = np.exp(mb.MarkovModel(panel, {'1->2': '1'}).loglik([np.log(100)]))": (
        np.log(1 - np.exp(-1)) - 100
    ),
}


@pytest.mark.parametrize(("code", "expected"), CASES.items(), ids=["prediction", "likelihood"])
def test_the_first_stiff_call(code, expected):
    printed = subprocess.check_output([sys.executable, "-c", f"{START}{code}\nprint(found)"])
    assert np.log(float(printed)) == pytest.approx(expected, abs=1e-6)
