"""A term that the package has never heard of works like its own, once it is registered."""

import numpy as np
import pandas as pd
import pytest
from studies import ALL

import msmbayes as mb
from msmbayes.terms.bases import BASES, Basis, register

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")


@pytest.fixture(autouse=True)
def new_terms(forget_terms):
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


def test_a_term_with_two_penalties_is_the_spline_when_one_vanishes(panel, tmp_path):
    @register("shrunk")
    class Shrunk(BASES["pspline"]):
        null_space = Basis.null_space

        @property
        def roots(self):
            return [np.diff(np.eye(self.k), 2, axis=0)[:, 1:], np.eye(self.k - 1)]

    model, names = model_with(panel, "shrunk(age, k=6)"), "well->ill: shrunk(age) penalty {}"
    given = {names.format(1): 20.0, names.format(2): 0.0}
    fit = model.fit(smoothing=given)
    plain = model_with(panel, "pspline(age, k=6)").fit(smoothing=20)
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-6)
    assert fit.smoothing.to_dict() == given
    assert fit.spline_edf.tolist() == pytest.approx(plain.spline_edf.tolist())
    assert {f"{name} scale" for name in given} < set(model.default_priors().index)
    fit.save(tmp_path / "fit.nc")
    assert str(mb.load(tmp_path / "fit.nc").summary()) == str(fit.summary())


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
