"""Time the package beside its baselines in one run, check that they agree, and print ratios.

Usage: python tests/benchmarks/run.py [PART ...]. Without a part it runs them all.
"""

import os
import platform
import sys

import against_msm
import decisions
import heterogeneity
import kernels
import register
import sampling
import scale
import smooths
import time_in_state
from threadpoolctl import threadpool_limits

PARTS = {
    "msm": against_msm.fits,
    "kernel": kernels.value_and_gradient,
    "prediction": kernels.life_expectancy,
    "decisions": decisions.two_strategies,
    "nuts": sampling.against_plain_pymc,
    "bayes": sampling.against_release_and_laplace,
    "nutpie": sampling.against_nutpie,
    "states": scale.many_states,
    "cohorts": scale.cohorts,
    "threads": scale.two_cores,
    "register": register.ten_million,
    "cluster": register.passes,
    "heterogeneity": heterogeneity.against_plain,
    "duration": time_in_state.fits,
    "smooths": smooths.fits,
}

if __name__ == "__main__":
    if not set(chosen := sys.argv[1:] or PARTS) <= set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    print(f"{platform.machine()}, {os.cpu_count()} processors, Python {platform.python_version()}")
    os.environ["OMP_NUM_THREADS"] = "1"  # one thread on each side, unless a part says otherwise
    with threadpool_limits(1):
        for name in chosen:
            PARTS[name]()
