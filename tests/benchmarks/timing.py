"""Timing and reporting, shared by the benchmarks."""

import time

import numpy as np


def once(function):
    """Return the result and the seconds that it took."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def timed(function, repeats):
    """Return the result and the median time, after a run to warm up."""
    result = function()
    return result, np.median([once(function)[1] for _ in range(repeats)])


def seconds(value):
    unit, factor = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{value * factor:.3g} {unit}"


def report(work, ours, theirs, baseline, target=None):
    """Print how many times faster we are, and whether that meets the target."""
    ratio = theirs / ours
    verdict = "" if target is None else f" (target {target:.3g}×: {met(ratio >= target)})"
    print(
        f"{work}: {seconds(ours)} against {seconds(theirs)} for {baseline}, {ratio:.3g}×{verdict}",
        flush=True,
    )


def met(success):
    return "met" if success else "MISSED"
