"""Mistakes and awkward cases that users of multi-state models commonly meet."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from studies import ALL, CONSTANT, GOMPERTZ, TRUTH, panel_of, study

import msmbayes as mb
from msmbayes.specs import chunks as chunking


def test_life_expectancy_lets_people_age(frame):
    alive = frame.replace({"ill": "well"})
    fit = mb.MarkovModel(panel_of(alive, states=None), {"well->dead": "age"}).fit()
    intercept, slope = fit.params
    rate = np.exp(intercept + 70 * slope)
    ageing = quad(lambda t: np.exp(-rate * np.expm1(slope * t) / slope), 0, 100)[0]
    assert fit.life_expectancy(70, n_draws=0).point.item() == pytest.approx(ageing, rel=1e-4)
    assert ageing < 0.7 / rate  # a frozen age would give 1 / rate


def test_a_piecewise_model_compares_with_either_grid(panel, fit):
    steps = mb.MarkovModel(panel, {ALL: "piecewise(age, cuts=[78])"}).fit()
    visits = mb.MarkovModel(panel, **GOMPERTZ, grid="visits").fit()
    for other in fit, visits:
        assert set(mb.compare({"steps": steps, "other": other}).index) == {"steps", "other"}


def test_a_transition_that_never_happens_is_named_and_spoils_nothing_else():
    panel = panel_of(study(300, TRUTH | {"ill->well: Intercept": -50}, seed=5))
    name = "ill->well: Intercept"
    with pytest.warns(mb.FitWarning, match=f"'{name}'.*[Ss]hare.*drop.*prior"):
        fit = mb.MarkovModel(panel, CONSTANT).fit()
    without = mb.MarkovModel(panel, {"well->ill, well->dead, ill->dead": "1"}).fit()
    assert fit.weak == [name]
    np.testing.assert_allclose(fit.se.drop(name), without.se, rtol=1e-3)


@pytest.mark.parametrize("kernel", ["auto", "eigen", "series"])
def test_equal_rates_in_a_chain_are_a_good_start(kernel):
    ends = np.repeat([0, 1, 2, 3], [50, 30, 15, 5])
    frame = pd.DataFrame({"id": np.arange(100).repeat(2), "t": [0, 2] * 100})
    frame["s"] = np.column_stack([0 * ends, ends]).ravel()
    panel = mb.Panel(frame, subject="id", time="t", state="s", exact=[])
    model = mb.MarkovModel(panel, {"0->1, 1->2, 2->3": "1"}, kernel=kernel)
    poisson = np.exp(-1) * np.array([1, 1, 0.5, np.e - 2.5])  # the number of moves at rate 1/2
    start = dict.fromkeys(model.parameter_names, np.log(0.5))
    assert model.loglik(start) == pytest.approx(np.log(poisson[ends]).sum(), abs=1e-8)
    assert model.fit(init=start).loglik == pytest.approx(
        np.log(np.bincount(ends)[ends] / 100).sum()
    )


def test_memory_does_not_grow_with_the_grid(frame, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_SIZE", 20_000)
    monkeypatch.setattr(chunking, "CACHE_BYTES", 0)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # threads' chunks overlap by chance
    peaks = []
    for step in 0.5, 0.5, 0.05:  # the first pass loads the kernels
        tracemalloc.start()
        mb.MarkovModel(panel_of(frame), **GOMPERTZ, grid=step).loglik(TRUTH)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_a_code_among_the_times_is_pointed_out(frame):
    row = frame.index[frame["state"] == "dead"][0]
    frame.loc[row, "age"] = 999
    subject = frame.loc[row, "id"]
    with pytest.warns(mb.DataWarning, match=f"1 subject is over four times.*subject {subject} "):
        panel_of(frame)
