"""Tests of the Markov assumption against hazards that depend on the time spent in a state."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from msmbayes._messages import listed
from msmbayes.checks.base import Check, require_fit
from msmbayes.data.panel import data_of
from msmbayes.errors import ModelError
from msmbayes.inference.objective import invert
from msmbayes.inference.protocol import groups_of
from msmbayes.inference.scoring import FLAT
from msmbayes.prediction.protocol import DURATION
from msmbayes.results.fit import Fit
from msmbayes.specs.fitted import Fitted, settled
from msmbayes.specs.spec import KINDS

# The share of a slope's information that the model's own terms must leave, for it to be tested.
_SEPARABLE = 1e-4
# With fewer moves than this, scores are skewed and the test rejects too often.
_FEW = 30


def markov_assumption(fit: Fit, *, duration_at_entry: float | str | None = None) -> Check:
    """Test that hazards do not depend on the time spent in the state that they leave.

    A Markov fit gets a score test of a slope in ``duration`` for each transition, and of all
    together, with no refit. Differences between subjects and misclassification can fail it too.

    A semi-Markov fit gets a Wald test of its terms in ``duration``. With a spline that is
    approximate: it uses the leading directions of the curve, as many as its effective degrees of
    freedom. For a NUTS fit it takes the posterior as normal.

    Under clusters or strata, both use the F distribution.

    Parameters
    ----------
    fit : Fit
        Of a `MarkovModel`, or of a `SemiMarkovModel`.
    duration_at_entry : float or str, optional
        For the score test, as for `SemiMarkovModel`. By default, duration counts from entry, which
        costs some power if subjects had long been in their states, but no validity.

    Returns
    -------
    Check
        With the ``p_value`` of the joint test. For a Markov fit its table has each transition's
        ``statistic`` and ``p_value``, and the ``estimate`` and ``se`` of the slope after one
        scoring step. Otherwise it has those two for the fit's terms in duration.
    """
    fitted = require_fit(fit)
    if fitted.spec.process.step is not None:
        raise ModelError("An ordinal model has no duration. Test a MarkovModel of the same moves.")
    if not fitted.spec.process.reads_duration:
        return _score_tests(fitted, duration_at_entry)
    if duration_at_entry is not None:
        raise ModelError("This fit's model has set its durations. Leave out duration_at_entry.")
    return _wald_test(fitted)


def _p_value(statistic: Any, rank: int, df: float) -> Any:
    if np.isinf(df):
        return chdtrc(rank, statistic)
    return fdtrc(rank, df - rank + 1, statistic * (df - rank + 1) / (rank * df))


def _score_tests(fitted: Fitted[Any], duration_at_entry: Any) -> Check:
    """Test by the efficient scores, with the variance that their spread over subjects shows."""
    markov, result, names = fitted.spec, fitted.result, np.array(fitted.spec.graph.names)
    if DURATION in markov.design.variables:
        raise ModelError("The model has a covariate called duration. Rename that column.")
    kind: Any = KINDS["semi-markov"]
    spec, data = kind.around(markov, data_of(fitted.study.panel), fitted.data, duration_at_entry)
    at, z = [len(markov.design.parameters.names)] * len(names), result.uncertainty.point
    coefficients = np.insert(result.coefficients, at, 0.0)
    likelihood, _ = settled(spec.bind(data), coefficients, data.subjects)
    _, gradient, products = likelihood.evaluate(coefficients, True)
    slopes = np.eye(len(coefficients))[at[0] : at[0] + len(names)]
    own = np.insert(result.coordinates.coefficients.jacobian(z), at, 0.0, axis=1)
    penalty = fitted.mode.penalty
    # How each slope's score would fall if the model's own parameters were fitted again.
    absorbed = (
        slopes
        @ products
        @ own.T
        @ invert(own @ products @ own.T + penalty.matrix + FLAT * np.eye(len(z)))[0]
    )
    efficient = slopes - absorbed @ own
    scores = efficient @ gradient + absorbed @ penalty(z)[1]
    each = np.vstack([block @ efficient.T for block in likelihood.subject_scores(coefficients)])
    each, smoothed = data.survey.spread(each), absorbed @ penalty.matrix @ absorbed.T
    between = efficient @ groups.between @ efficient.T if (groups := groups_of(likelihood)) else 0
    variance = each.T @ each + smoothed + between
    information = np.diag(efficient @ products @ efficient.T + smoothed)
    weak = np.isin([f"{name}: Intercept" for name in names], getattr(result, "weak", []))
    tested = (information > _SEPARABLE * np.diag(slopes @ products @ slopes.T)) & ~weak
    if not tested.any():
        raise ModelError(
            "No transition's duration can be told from the model's own terms in time, so there is "
            "nothing to test. Give duration_at_entry=, if subjects differ in it."
        )
    errors, df = np.sqrt(variance.diagonal()), data.survey.df()
    with np.errstate(invalid="ignore", divide="ignore"):
        standard = np.where(tested, scores / errors, np.nan)
        columns = {
            "estimate": standard * errors / information,
            "se": np.where(tested, errors / information, np.nan),
            "statistic": standard**2,
        }
    table = pd.DataFrame(
        columns | {"p_value": _p_value(standard**2, 1, df)}, pd.Index(names, name="transition")
    )
    values, axes = np.linalg.eigh(
        variance[np.ix_(tested, tested)] / np.outer(errors[tested], errors[tested])
    )
    rank = int((kept := values > _SEPARABLE).sum())
    statistic = float(((standard[tested] @ axes[:, kept]) ** 2 / values[kept]).sum())
    notes = [
        f"{listed(names[~tested])} cannot be tested: the move is too rare, or its duration cannot "
        "be told from the model's own terms in time."
    ] * (not tested.all())
    # An intercept's information is about the number of moves that the data show.
    counts = dict(zip(spec.design.parameters.names, products.diagonal(), strict=False))
    rare = tested & [counts.get(f"{name}: Intercept", np.inf) < _FEW for name in names]
    notes += [
        f"The data show few moves of {listed(names[rare])}, so those p-values and the joint one "
        "may be too small. Fit the term in duration, and test it with mb.compare."
    ] * bool(rare.any())
    joint = float(_p_value(statistic, rank, df)) if df >= rank else None
    facts = {"Score statistic": statistic, "Degrees of freedom": rank}
    return Check("markov", "Test of no effect of duration", table, facts, notes, joint)


def _wald_test(fitted: Fitted[Any]) -> Check:
    result = fitted.result
    coordinates, uncertainty = result.coordinates, result.uncertainty
    own = np.flatnonzero(np.isin(coordinates.free, fitted.spec.design.parameters_using(DURATION)))
    if not len(own):
        raise ModelError(
            "The fit has no free term in duration to test. Free one, or test a MarkovModel's fit."
        )
    metric = np.eye(len(coordinates))
    for spline in coordinates.splines:
        metric[np.ix_(spline.index, spline.index)] = np.linalg.qr(spline.curve, mode="r")
    metric, rank = metric[own], int(np.clip(round(result.edf_shares[own].sum()), 1, len(own)))
    if uncertainty.df < rank:
        raise ModelError(
            f"There are too few clusters to test {rank} terms in duration together. Fit one term."
        )
    directions, spreads, _ = np.linalg.svd(metric @ uncertainty.root, full_matrices=False)
    scores = (metric @ uncertainty.point) @ directions[:, :rank] / spreads[:rank]
    statistic = float((scores**2).sum())
    table = pd.concat([result.params, result.se], axis=1).iloc[coordinates.free[own]]
    facts = {"Wald statistic": statistic, "Degrees of freedom": rank}
    p_value = float(_p_value(statistic, rank, uncertainty.df))
    return Check("markov", "Test of no effect of duration", table, facts, p_value=p_value)
