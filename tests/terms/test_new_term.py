"""A term that the package has never heard of works like its own, once it is registered."""

import numpy as np
import pandas as pd
import pytest
from studies import ALL

import msmbayes as mb
from msmbayes.terms.bases import BASES, Basis, register

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")


@pytest.fixture(autouse=True)
def new_terms():
    known = dict(BASES)

    @register("decay")
    class Decay(Basis):
        half_life: float = 1.0

        def __call__(self, start, elapsed):
            return 0.5 ** ((start + elapsed - 60)[:, None] / self.half_life)

    @register("late")
    class Late(Basis):
        middle: float

        @classmethod
        def learn(cls, variable, values):
            return cls(variable, float(np.round(np.median(values))))

        @property
        def steps(self):
            return (self.middle,)

        def __call__(self, start, elapsed):
            return 1.0 * (start + elapsed >= self.middle)[:, None]

    yield
    BASES.clear()
    BASES.update(known)


def model_with(panel, term):
    return mb.MarkovModel(panel, {ALL: "1", "well->ill": term})


def predictions(fit):
    found = fit.transition_probabilities(66, 85, n_draws=5), fit.hazard([70, 90], n_draws=5)
    return np.concatenate([estimate.draws.values.ravel() for estimate in found])


@pytest.mark.parametrize("term", ["decay(age, half_life=8)", "late(age)"])
def test_it_is_fitted_saved_and_loaded_like_the_same_columns_written_out(panel, term, tmp_path):
    written = {
        "decay(age, half_life=8)": "I(0.5 ** ((age - 60) / 8))",
        "late(age)": f"piecewise(age, cuts=[{panel.to_frame()['age'].median().round()}])",
    }
    fit, plain = model_with(panel, term).fit(), model_with(panel, written[term]).fit()
    assert f"well->ill: {term.partition('(')[0]}(age)" in fit.params
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-7)
    np.testing.assert_allclose(predictions(fit), predictions(plain), rtol=1e-5)
    paths = [f.model.simulate_paths(f.params, follow_up=5, random_seed=0) for f in (fit, plain)]
    pd.testing.assert_frame_equal(*paths)

    fit.save(tmp_path / "fit.nc", data=False)
    np.testing.assert_array_equal(predictions(mb.load(tmp_path / "fit.nc")), predictions(fit))
    del BASES[term.partition("(")[0]]
    with pytest.raises(mb.StorageError, match="which formulas do not have"):
        mb.load(tmp_path / "fit.nc")


def test_mistakes_are_refused(panel):
    with pytest.raises(mb.ModelError, match="only these settings: half_life"):
        model_with(panel, "decay(age, rate=2)")
    with pytest.raises(mb.ModelError, match="only these settings: none"):
        model_with(panel, "late(age, 70)")
    with pytest.raises(mb.ModelError, match=r"pspline\(\) already"):
        register("pspline")(type("Other", (Basis,), {}))

    @register("pair")
    class Pair(Basis):
        labels = ("first", "second")

        def __call__(self, start, elapsed):
            return (start + elapsed)[:, None]

    with pytest.raises(mb.ModelError, match=r"pair\(age\) gave the shape"):
        model_with(panel, "pair(age)")
