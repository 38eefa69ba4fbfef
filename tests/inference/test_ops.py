"""The PyTensor Ops, in numba mode and from Python."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import generator
from scipy.linalg import expm, expm_frechet
from studies import EDGES

import msmbayes as mb
from msmbayes.inference.ops import LogLikelihood, log_likelihood

pytestmark = [
    pytest.mark.filterwarnings("error:Numba will use object mode"),
    pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS"),
]


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_the_op_gives_what_scoring_sees(fit, mode):
    likelihood, at = fit._fitted.likelihood, fit._fitted.result.coefficients + 0.01
    coefficients = pt.dvector()
    value = log_likelihood(likelihood.compiled(), coefficients)
    function = pytensor.function([coefficients], [value, pt.grad(value, coefficients)], mode=mode)
    found, expected = function(at), likelihood.evaluate(at)
    assert found[0] == expected.value
    np.testing.assert_array_equal(found[1], expected.gradient)
    if mode == "NUMBA":
        assert sum(isinstance(n.op, LogLikelihood) for n in function.maker.fgraph.apply_nodes) == 1


@pytest.mark.parametrize(
    ("mode", "kernel"), [("NUMBA", "auto"), ("FAST_COMPILE", "eigen"), ("FAST_COMPILE", "series")]
)
def test_transition_matrices_and_their_gradients(mode, kernel):
    rng = np.random.default_rng(0)
    rates, lengths, weights = (
        rng.gamma(1, 0.5, (5, 4)),
        rng.gamma(2, 1, 5),
        rng.normal(size=(5, 3, 3)),
    )
    rates[0, 0], rates[1], rates[2, 0], lengths[3] = 0, 0, 300, 0
    r, h = pt.dmatrix(), pt.dvector()
    matrices = mb.transition_matrices(r, h, EDGES, kernel=kernel)
    outputs = [matrices, *pt.grad((matrices * weights).sum(), [r, h])]
    found, by_rate, by_length = pytensor.function([r, h], outputs, mode=mode)(rates, lengths)
    for i in range(5):
        q = generator(EDGES, rates[i], 3)
        np.testing.assert_allclose(found[i], expm(lengths[i] * q), atol=1e-12)
        assert by_length[i] == pytest.approx((found[i] @ q * weights[i]).sum(), abs=1e-9)
        for edge, unit in enumerate(np.eye(4)):
            slope = expm_frechet(lengths[i] * q, lengths[i] * generator(EDGES, unit, 3))[1]
            assert by_rate[i, edge] == pytest.approx((slope * weights[i]).sum(), abs=1e-9)


def test_transition_matrices_broadcast_in_a_users_model():
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1, shape=1)
        matrices = mb.transition_matrices(rate, [1.0, 2.0], [(0, 1)])
        pm.Categorical("seen", matrices[:, 0], observed=[0, 1])
    logp = model.compile_fn(model.observedlogp, mode="FAST_COMPILE")({"rate_log__": np.log([0.5])})
    assert logp == pytest.approx(-0.5 + np.log(1 - np.exp(-1)))


@pytest.mark.parametrize(
    "transitions", [[(0, 0)], [(0, 1), (0, 1)], [(-1, 1)], ["1->2"], [], [(0, 1), (1, 2)]]
)
def test_bad_transitions(transitions):
    with pytest.raises(mb.ModelError):
        mb.transition_matrices([0.1], 1.0, transitions)
