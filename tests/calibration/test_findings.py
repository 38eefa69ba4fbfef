"""Data sets on which the calibration studies found a fault."""

import designs
import numpy as np
import pytest
from studies import panel_of

import msmbayes as mb


def test_a_barely_smoothed_curve_keeps_its_intervals():
    design, rng = designs.DESIGNS["spline-aic"], np.random.default_rng([3, 20])
    frame = designs.record(design.rates, *designs.cohort(1000, 6, rng), rng)
    with pytest.warns(mb.FitWarning, match="fell to the lower end"):
        fit = mb.MarkovModel(panel_of(frame), **design.model).fit(covariance="observed")
    assert fit._fitted.mode.curvature[0][0] < 1e-3  # the outermost coefficients are all but free
    ages = np.array([62.0, 64.0, 75.0])
    draws = fit.hazard(ages, covariates={"x": 0}).sel(transition="well->ill").draws
    names = [n for n in fit.params.index if n.startswith(("well->ill: I", "well->ill: p"))]
    columns = np.column_stack(
        [np.ones(3), fit.model._study.spec.process.design.bases[0](ages, 0.0)]
    )
    variances = np.diag(columns @ fit.cov.loc[names, names].to_numpy() @ columns.T)
    assert np.isfinite(variances).all()
    np.testing.assert_allclose(np.log(draws.values).var(axis=0, ddof=1), variances, rtol=1e-6)
