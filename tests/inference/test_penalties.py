"""Penalised blocks other than P-splines, against closed forms for a Gaussian likelihood."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize
from scipy.stats import halfnorm, multivariate_normal

from msmbayes.inference.compat import numba_only
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.prior_draws import prior_draws
from msmbayes.inference.priors import build_priors
from msmbayes.inference.protocol import Compiled, Evaluation, Problem
from msmbayes.inference.pymc_model import pymc_model
from msmbayes.terms.parameters import EFFECT, HAZARDS, SPLINE, Parameters
from msmbayes.terms.penalties import Block
from msmbayes.terms.splines import PSpline


def steps(size, order):
    return np.diff(np.eye(size), order, axis=0)


TENSOR = [np.kron(steps(5, 2), np.eye(4)), np.kron(np.eye(5), steps(4, 1))]
RIDGE = [np.eye(7)]
# Each model's blocks, as the root of each λ.
MODELS = {
    "ridge": [RIDGE],
    "tensor": [TENSOR],
    "cycle": [[np.eye(8) - np.roll(np.eye(8), 1, axis=1)]],  # more rows than its rank
    "three that do not commute": [[steps(14, 1)[:8], steps(14, 2)[4:], np.eye(14)[::3]]],
    "tensor and ridge": [TENSOR, RIDGE],
}


def gaussian(coefficients, information, estimate):
    gap = estimate - coefficients
    return -0.5 * gap @ information @ gap, information @ gap


class Gaussian:
    """One plain effect and some blocks, with a log-likelihood that is exactly quadratic."""

    survey = SimpleNamespace(columns=(), weights=np.ones(1))

    def __init__(self, blocks):
        rng, self.blocks, self.matrices, size = np.random.default_rng(1), [], [], 1
        for number, roots in enumerate(blocks):
            index = size + np.arange(width := roots[0].shape[1])
            null = {f"part {i}": row for i, row in enumerate(null_space(np.vstack(roots)).T)}
            name, size = f"b{number}", size + width
            self.blocks.append(Block(name, name, index, roots, null, np.eye(width), "x", index))
        for block in self.blocks:
            for root in block.roots:
                self.matrices.append(np.zeros((size, size)))
                self.matrices[-1][np.ix_(block.index, block.index)] = root.T @ root
        design = rng.normal(size=(3 * size, size))
        self.information = design.T @ design
        truth = rng.multivariate_normal(np.zeros(size), np.linalg.pinv(2 * sum(self.matrices)))
        self.estimate = truth + np.linalg.lstsq(design, rng.normal(size=3 * size))[0]
        self.rank = np.linalg.matrix_rank(sum(self.matrices))
        names, zeros = [f"c{i}" for i in range(size)], np.zeros((size, size))
        kinds = np.array([EFFECT] + [SPLINE] * (size - 1))
        table = Parameters(
            names, names, kinds, np.ones(size), zeros, zeros, self.blocks, np.full(size, HAZARDS)
        )
        self.problem = Problem(self, table, np.empty(0), np.empty(0), pd.RangeIndex(1))

    def evaluate(self, coefficients, information=False):
        found = gaussian(coefficients, self.information, self.estimate)
        return Evaluation(*found, self.information if information else None)

    def compiled(self):
        return Compiled(self.evaluate, [()])

    def penalty(self, smoothing):
        return np.tensordot(smoothing, self.matrices, 1)

    def log_pdet(self, smoothing):
        return np.log(np.linalg.eigvalsh(self.penalty(smoothing))[-self.rank :]).sum()

    def solve(self, smoothing):
        """Return the estimate, its covariance, the edf and the penalised deviance."""
        covariance = np.linalg.inv(self.information + (penalty := self.penalty(smoothing)))
        z = covariance @ self.information @ self.estimate
        deviance = z @ penalty @ z - 2 * self.evaluate(z).value
        return z, covariance, np.vdot(covariance, self.information), deviance

    def criterion(self, logs, rule):
        _, covariance, edf, deviance = self.solve(np.exp(logs))
        if rule == "aic":
            return deviance + 2 * edf
        return deviance - np.linalg.slogdet(covariance)[1] - self.log_pdet(np.exp(logs))


@pytest.fixture(params=MODELS)
def model(request):
    return Gaussian(MODELS[request.param])


def test_scoring_with_given_smoothing():
    model = Gaussian(MODELS["tensor and ridge"])
    given = {"b0 penalty 1": 30.0, "b0 penalty 2": 0.2, "b1": 5.0}
    found, _ = fit_by_scoring(model.problem, smoothing=given)
    z, covariance, edf, _ = model.solve(list(given.values()))
    np.testing.assert_allclose(found.maximum.z, z, atol=1e-9)
    np.testing.assert_allclose(found.spread.matrix, covariance, atol=1e-9)
    assert found.edf == pytest.approx(edf)
    table = fit_by_scoring(model.problem, smoothing=[1, 10])[0].candidates.set_index(list(given))
    assert table.loc[(10, 1, 10), "edf"] == pytest.approx(model.solve([10, 1, 10])[2])


@pytest.mark.parametrize("rule", ["aic", "reml"])
def test_the_search_reaches_the_minimum(model, rule):
    logs = np.log(fit_by_scoring(model.problem, smoothing=rule)[0].smoothing.to_numpy())
    bounds = [np.log([1e-3, 1e7])] * len(logs)
    best = minimize(model.criterion, 0 * logs, (rule,), "Nelder-Mead", bounds=bounds)
    assert model.criterion(logs, rule) == pytest.approx(best.fun, abs=1e-3)


def test_the_pseudo_determinant_keeps_its_digits_when_the_strengths_are_far_apart():
    (block,), smoothing = Gaussian([TENSOR]).blocks, np.array([1e7, 1e-3])
    # A Kronecker sum's eigenvalues are the sums of its margins'.
    first = np.append(np.linalg.svd(steps(5, 2))[1] ** 2, [0, 0]).repeat(4)
    second = np.tile(np.append(np.linalg.svd(steps(4, 1))[1] ** 2, 0), 5)
    parts = np.array([first, second])[:, first + second > 0]
    value, slopes = block.log_determinant(np.log(smoothing))
    assert value == pytest.approx(np.log(smoothing @ parts / parts.sum(axis=0)).sum(), abs=1e-9)
    np.testing.assert_allclose(slopes, smoothing * (parts / (smoothing @ parts)).sum(axis=1))


def test_the_density_that_nuts_samples(model):
    posterior, rng = Posterior.prepare(model.problem), np.random.default_rng(0)
    sds = [block.typical_scale for block in model.blocks for _ in block.roots]
    nulls = [np.reshape([*b.null_space.values()], (-1, len(b.index))) for b in model.blocks]
    trends = block_diag([1 / 2.5], *(rows / 5 for rows in nulls))  # over their priors' SDs
    with numba_only():
        built = pymc_model(posterior)
        density, gaps = built.compile_logp(jacobian=False), []
    for _ in range(4):
        white = rng.normal(size=len(model.estimate) + len(sds))
        z, scales = posterior.standard(white)[:2]
        steps = 1e-5 * np.eye(len(white))
        up, down = (np.hstack(posterior.standard(white + own)[:2]) for own in (steps, -steps))
        precision = model.penalty(scales**-2) + trends.T @ trends
        wanted = (
            model.evaluate(z).value
            + multivariate_normal.logpdf(z, cov=np.linalg.inv(precision))
            + halfnorm.logpdf(scales, scale=sds).sum()
            + np.linalg.slogdet(up - down)[1]
        )
        gaps.append(density({"whitened": white}) - wanted)
    assert np.ptp(gaps) < 1e-7


def test_draws_from_the_prior(model):
    names = [prior.name for prior in build_priors(model.problem, None, {}).scales]
    scales = np.geomspace(0.3, 2, len(names))
    narrow = {n: pm.Uniform.dist(s, s * 1.0001) for n, s in zip(names, scales, strict=True)}
    z = prior_draws(build_priors(model.problem, narrow, {}), 2000, np.random.default_rng(0))
    values, vectors = np.linalg.eigh(model.penalty(scales**-2))
    standard = z @ vectors[:, -model.rank :] * np.sqrt(values[-model.rank :])
    np.testing.assert_allclose(np.cov(standard.T), np.eye(model.rank), atol=0.13)


def test_differences_of_a_high_order_are_not_taken_for_dependent():
    spline = PSpline("x", 200, 3, 20, 0.0, 1.0)
    curve = spline(points := np.linspace(0, 1, 41), 0.0)
    null = spline.null_space(curve)
    block = Block("b", "b", np.arange(199), spline.roots, null, curve, "x", points)
    assert block.log_determinant([1.0])[0] == 180


def test_a_wrong_null_space_is_refused():
    block = Block("b", "b", np.arange(20), TENSOR, {}, np.eye(20), "x", np.arange(20))
    with pytest.raises(ValueError, match="null space"):
        block.log_determinant(np.zeros(2))
