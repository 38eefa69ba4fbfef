"""The three kernel settings against a 150-digit matrix exponential."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import precise_matrix_and_slopes

import msmbayes as mb
from msmbayes.kernels.matrices import exponentials
from msmbayes.kernels.piece import EIGEN, METHODS, SERIES, SQUARING

CHAIN = [(0, 1), (1, 2), (2, 3)]
LONG_CHAIN = [(i, i + 1) for i in range(5)]
CYCLE = [(0, 1), (1, 2), (2, 0), (2, 3)]
BOTH_WAYS = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]
TWO_DEATHS = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]
CASES = {
    "ordinary": (BOTH_WAYS, [0.13, 0.04, 0.23, 0.34, 0.04, 0.13, 0.31], 2.0),
    "equal eigenvalues": (CHAIN, [np.exp(-3)] * 3, 2.0),
    "nearly equal, 1e-5": (CHAIN, [1, 1 + 1e-5, 1 - 1e-5], 1.0),
    "nearly equal, 1e-10": (CHAIN, [1, 1 + 1e-10, 1 - 1e-10], 1.0),
    "nearly equal, well conditioned": (TWO_DEATHS, [1e-3, 1, 1, 1, 1.004], 1.0),
    "complex": (CYCLE, [1, 1.2, 0.9, 0.1], 3.0),
    "pure cycle": ([(0, 1), (1, 2), (2, 3), (3, 0)], [1.0] * 4, 1.5),
    "two deaths": (TWO_DEATHS, [0.2, 0.05, 0.02, 0.3, 0.1], 1.0),
    "tiny rates": (LONG_CHAIN, [1e-8] * 5, 1.0),
    "tiny rates and length": (LONG_CHAIN, [1e-8] * 5, 1e-11),
    "long stay": (CHAIN, [200, 1, 0.5], 1.0),
    "stiff": (BOTH_WAYS, [1e4, 1e-8, 5e3, 1e-3, 0.1, 1e4, 1e-8], 2.0),
    "stiff and defective": (CHAIN, [110] * 3, 2.0),
    "stiff and complex": (CYCLE, [1e4, 1e4, 1e4, 1], 1.0),
    "at the limit of the series": (LONG_CHAIN, [32] * 5, 1.0),
}


def run(kernel, edges, rates, lengths, weights=None):
    n = np.max(edges) + 1
    weights = np.empty((0, 0, 0)) if weights is None else weights
    rates, lengths = np.array(rates, float), np.array(lengths, float)
    return exponentials(METHODS[kernel], np.array(edges), rates, lengths, weights, int(n))


def assert_agrees(edges, rates, length):
    n = np.max(edges) + 1
    matrix, slopes = precise_matrix_and_slopes(edges, rates, length, n)
    wanted = matrix > 1e-100
    weights = np.eye(n * n).reshape(-1, n, n) / np.maximum(matrix, 1e-100)
    for kernel in METHODS:
        found, by_flux, _ = run(kernel, edges, [rates] * n * n, [length] * n * n, weights)
        np.testing.assert_allclose(found[0][wanted], matrix[wanted], rtol=1e-9)
        assert ((found[0][~wanted] >= 0) & (found[0][~wanted] < 2e-100)).all()
        by_log_rate = (by_flux * np.array(rates) * length).reshape(n, n, -1)
        np.testing.assert_allclose(by_log_rate[wanted], slopes[wanted], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_values_and_derivatives(case):
    assert_agrees(*CASES[case])


@given(st.sampled_from([CHAIN, CYCLE, BOTH_WAYS, TWO_DEATHS]), st.integers(0, 10**6))
def test_rates_from_1e_minus_8_to_1e4(edges, seed):
    assert_agrees(edges, 10 ** np.random.default_rng(seed).uniform(-8, 4, len(edges)), 1.0)


@pytest.mark.parametrize(
    ("case", "kernel", "route"),
    [
        ("ordinary", "eigen", EIGEN),
        ("complex", "eigen", EIGEN),
        ("pure cycle", "eigen", EIGEN),
        ("two deaths", "eigen", EIGEN),
        ("equal eigenvalues", "eigen", SERIES),
        ("ordinary", "auto", SERIES),
        ("stiff and complex", "auto", EIGEN),
        ("stiff and defective", "auto", SQUARING),
        ("stiff and complex", "series", SQUARING),
    ],
)
def test_each_route_is_taken(case, kernel, route):
    edges, rates, length = CASES[case]
    assert run(kernel, edges, [rates], [length])[2][0, 0] == route


@pytest.mark.parametrize("kernel", METHODS)
def test_a_piece_does_not_depend_on_its_neighbours(kernel):
    rates = 10 ** np.random.default_rng(0).uniform(-8, 4, (100, 5))
    rates[::3] = 1e-8
    together = run(kernel, LONG_CHAIN, rates, np.ones(100))[0]
    alone = [run(kernel, LONG_CHAIN, [row], [1.0])[0][0] for row in rates]
    np.testing.assert_allclose(together, alone, rtol=1e-9, atol=1e-290)


def test_bad_input_gives_nan_in_its_own_matrix_only():
    rates = [[1, 1, 1], [-1, 1, 1], [np.nan, 1, 1], [1e30, 1, 1], [0, 0, 0]]
    found = run("auto", CHAIN, rates, np.ones(5))[0]
    assert np.isnan(found[1:4]).all()
    assert found[0, 0, 0] == pytest.approx(np.exp(-1))
    np.testing.assert_array_equal(found[4], np.eye(4))


@pytest.mark.parametrize("kernel", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_likelihood_of_every_possible_move(case, kernel):
    edges, rates, length = CASES[case]
    matrix, slopes = precise_matrix_and_slopes(edges, rates, length, np.max(edges) + 1)
    pairs = [(a, b) for a, b in np.argwhere(matrix > 1e-100) if a in np.array(edges)[:, 0]]
    # Someone who stays put keeps the panel from looking like dated moves.
    pairs += [max(pairs, key=lambda pair: (pair[0] == pair[1], matrix[pair]))] * 5
    rows = [
        (i, t, s) for i, pair in enumerate(pairs) for t, s in zip((0, length), pair, strict=True)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("msmbayes.data.diagnostics._ENOUGH", 10**6)
        panel = mb.Panel(
            pd.DataFrame(rows, columns=list("its")),
            subject="i",
            time="t",
            state="s",
            exact=[],
            states=range(len(matrix)),
        )
        model = mb.MarkovModel(panel, {tuple(edges): "1"}, kernel=kernel)
    value, gradient, _ = model._study.problem.likelihood.evaluate(np.log(rates))
    assert value == pytest.approx(sum(np.log(matrix[pair]) for pair in pairs), rel=1e-10)
    np.testing.assert_allclose(gradient, sum(slopes[pair] for pair in pairs), rtol=1e-7, atol=1e-7)
