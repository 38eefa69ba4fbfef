"""Any log-probability by row and true state reaches the kernel, as a sum over paths confirms."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp
from scipy.stats import norm

import msmbayes as mb
from msmbayes.kernels.lanes import LANES
from msmbayes.kernels.likelihood import STATES, VALUES

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")

MOVES, EDGES = "0->1, 1->2, 1->3, 2->1, 2->3", ([0, 1, 1, 2, 2], [1, 2, 3, 1, 3])
# The last is the log odds of seeing state 2 for state 1, in the model that has errors.
COEFFICIENTS = np.array([-1.0, -0.7, -2.0, -1.4, -1.1, -1.5])
ALIVE, DEAD, TIMES = 9, 3, [0, 2, 5, 7]
HISTORIES = [
    [0, ALIVE, ALIVE, ALIVE],
    [0, ALIVE, 1, ALIVE],
    [1, 2, ALIVE, DEAD],
    [0, 0, 2, 1],
    [2, ALIVE, 2, DEAD],
] * 8  # more than one block
KINDS = ["continuous", "discrete", "misclassified"]


class Study:
    """The histories in the kernel's form, and the same likelihood by brute force."""

    def __init__(self, kind):
        rows = [
            (i, t, s, t == 0)
            for i, h in enumerate(HISTORIES)
            for t, s in zip(TIMES, h, strict=True)
        ]
        panel = mb.Panel(
            pd.DataFrame(rows, columns=list("itsk")),
            subject="i",
            time="t",
            state="s",
            known="k",
            exact=[] if kind == "discrete" else [DEAD],
            states=range(4),
            censored={ALIVE: [0, 1, 2]},
        )
        if kind == "discrete":
            model = mb.OrdinalModel(panel, MOVES, step=1)
        else:
            errors = {"misclassification": "1->2"} if kind == "misclassified" else {}
            model = mb.MarkovModel(panel, {MOVES: "1"}, **errors)
        likelihood = model._study.problem.likelihood
        self.kind, self.packed, self.kernel = kind, likelihood._all[0], likelihood._structure.kernel
        self.coefficients = COEFFICIENTS[: 6 if kind == "misclassified" else 5]

    def run(self, logs, detail=STATES):
        return self.kernel(self.coefficients, detail, *self.packed.seeing(logs))[:5]

    def reports(self, coefficients):
        """Return log P(code | true state) for each row."""
        chances = np.eye(4)
        if self.kind == "misclassified":
            chances[1, 1:3] = np.array([1, odds := np.exp(coefficients[5])]) / (1 + odds)
        codes = np.ravel(HISTORIES)
        with np.errstate(divide="ignore"):
            return np.log([[1, 1, 1, 0] if c == ALIVE else chances[:, c] for c in codes])

    def enumerated(self, logs, coefficients):
        """Return the log-likelihood, and each state's probability at each row but the first."""
        rates = np.zeros((4, 4))
        rates[EDGES] = np.exp(coefficients[:5])
        step = (np.eye(4) + rates) / (1 + rates.sum(axis=1, keepdims=True))
        if self.kind == "discrete":
            matrices = [np.linalg.matrix_power(step, length) for length in np.diff(TIMES)]
        else:
            matrices = expm(np.diff(TIMES)[:, None, None] * (rates - np.diag(rates.sum(axis=1))))
            matrices[:, 1:, 0] = matrices[:, 3, :3] = 0.0  # and not rounding error
        logs = (logs + self.reports(coefficients)).reshape(len(HISTORIES), -1, 4)
        paths, total, shares = np.array(list(product(range(4), repeat=3))), 0.0, []
        for history, own in zip(HISTORIES, logs, strict=True):
            before, joint = history[0], 0.0
            for row, matrix in enumerate(matrices):
                if history[row + 1] == DEAD and self.kind != "discrete":  # and so dated
                    matrix = matrix @ rates
                with np.errstate(divide="ignore"):
                    joint += np.log(matrix[before, paths[:, row]]) + own[row + 1, paths[:, row]]
                before = paths[:, row]
            total += logsumexp(joint)
            weights = np.exp(joint - logsumexp(joint))
            shares += [np.bincount(states, weights, 4) for states in paths.T]
        return total, np.array(shares)


@pytest.fixture(scope="module", params=KINDS)
def study(request):
    return Study(request.param)


def marker(sd, shift=0.0):
    """Return the log density of a normal marker whose mean is the true state."""
    values = np.random.default_rng(0).uniform(0, 2, (4 * len(HISTORIES), 1))
    return norm.logpdf(values, np.arange(4), sd) + shift


def differences(function, point, directions, step=1e-4):
    return [
        (function(point + step * d) - function(point - step * d)) / (2 * step) for d in directions
    ]


@pytest.mark.parametrize(("sd", "shift"), [(1, 0), (0.12, 0), (1, -5000), (0.3, 5000)])
def test_a_measured_outcome(study, sd, shift):
    logs = marker(sd, shift)
    total, gradient, _, scores, states = study.run(logs)
    wanted, smoothed = study.enumerated(logs, study.coefficients)
    assert total == pytest.approx(wanted, rel=1e-13)
    assert study.run(logs, VALUES)[0] == total
    np.testing.assert_allclose(study.packed.by_row(states[1])[:, :4], smoothed, atol=1e-10)

    def brute(coefficients):  # the shift has no slope, and would only cost digits
        return study.enumerated(logs - shift, coefficients)[0]

    slopes = differences(brute, study.coefficients, np.eye(len(gradient)))
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose((scores * study.packed.chunk.weights).sum(axis=(1, 2)), gradient)


def test_the_smoothed_states_are_the_derivative(study):
    logs, rows = marker(0.7), study.packed.rows
    directions = np.random.default_rng(1).normal(size=(5, *logs.shape))
    slopes = study.packed.by_row(study.run(logs)[4][1])[:, :4]
    np.testing.assert_allclose(
        [np.vdot(slopes, direction[rows]) for direction in directions],
        differences(lambda logs: study.run(logs, VALUES)[0], logs, directions),
        rtol=1e-6,
    )


def test_codes_and_errors_are_ways_of_filling_the_array(study):
    chunk = study.packed.chunk
    filled = study.packed.seeing(study.reports(study.coefficients))
    filled.seen[:, 4:] = -np.inf  # the extra state of those who die unseen
    usual = study.kernel(study.coefficients, STATES, *chunk)
    found = study.kernel(study.coefficients, STATES, *filled._replace(codes=0 * chunk.codes))
    assert found[0] == pytest.approx(usual[0], rel=1e-13)
    np.testing.assert_allclose(found[1][:5], usual[1][:5], rtol=1e-11)
    np.testing.assert_allclose(*(study.packed.by_row(x[4][1]) for x in (found, usual)), atol=1e-13)


def test_densities_that_differ_by_more_than_floating_point_holds(study):
    logs = marker(1)
    logs[1] = [-3000, -2000, -2001, 0]  # the likeliest is ruled out by the code
    logs[9] = [4000, -900, -901, 0]  # and here it cannot be reached
    total, _, _, _, states = study.run(logs)
    wanted, smoothed = study.enumerated(logs, study.coefficients)
    assert total == pytest.approx(wanted, rel=1e-13)
    np.testing.assert_allclose(study.packed.by_row(states[1])[:, :4], smoothed, atol=1e-10)


@pytest.mark.parametrize("detail", [VALUES, STATES])
@pytest.mark.parametrize(
    "rows",
    [
        [[-900, 0, 0, 0], [0, -2000, -2000, 0]],  # the only good path underflows at first
        [[-400, 0, 0, 0], [-400, 0, 0, 0], [0, -2000, -2000, 0]],  # or bit by bit
        [[np.nan, 0, 0, 0]],
        [[np.inf, 0, 0, 0]],
        [[-np.inf] * 4],
    ],
)
def test_what_cannot_be_computed_is_minus_infinity_in_its_own_chain(study, rows, detail):
    logs = marker(1)
    logs[1 : 1 + len(rows)] = rows
    total, _, values, _, _ = study.run(logs, detail)
    real = study.packed.chunk.weights > 0
    assert total == values[divmod(study.packed.place[0], LANES)] == -np.inf
    assert np.isfinite(values[real]).sum() == real.sum() - 1
