"""Going on where a run falls short, and sharing the gradient among threads."""

import numpy as np
import pytest
from inference.test_nuts import QUICK
from studies import CONSTANT

import msmbayes as mb
from msmbayes.inference import nuts
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.samplers import Compiled

pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


def test_at_the_defaults_it_goes_on_until_the_draws_are_enough(panel, monkeypatch):
    monkeypatch.setattr(nuts, "_DRAWS", 60)
    model, sizes = mb.MarkovModel(panel, CONSTANT), {"draws": None, "chains": 4}
    fit = model.fit(**QUICK | sizes)
    count = fit.idata["posterior"].sizes["draw"]
    assert count in (120, 240, 480)
    assert not fit.warnings
    assert fit.idata["sample_stats"]["draw"].values.tolist() == list(range(count))
    with pytest.warns(mb.FitWarning):  # a number that is given is kept
        assert model.fit(**QUICK | sizes | {"draws": 60}).idata["posterior"].sizes["draw"] == 60


@pytest.mark.filterwarnings("ignore:R-hat is above", "ignore:The effective sample size")
def test_after_a_divergence_it_starts_again_with_shorter_steps(panel, monkeypatch):
    monkeypatch.setattr(nuts, "_ACCEPTANCE", (0.01, 0.9, 0.99))
    fit = mb.MarkovModel(panel, CONSTANT).fit(**QUICK | {"draws": 200})
    assert fit.divergences == 0
    assert fit.idata["sample_stats"].attrs["target_accept"] == 0.9


def test_threads_get_the_same_gradient_without_the_lock(panel):
    compiled = Compiled(Posterior.prepare(mb.MarkovModel(panel, CONSTANT)._study.problem))
    locked, free = (compiled.for_threads(several)(np.ones(4)) for several in (False, True))
    np.testing.assert_array_equal(np.append(*locked), np.append(*free))
    assert compiled._unlocked.targetoptions["nogil"]
