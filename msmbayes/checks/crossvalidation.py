"""How well a fit predicts subjects that it has not seen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import counted, listed, quoted, require_count
from msmbayes._tasks import collected_warnings, run_tasks
from msmbayes._types import Array, Seed
from msmbayes.checks.base import Check, require_fit
from msmbayes.checks.sensitivity import loglik
from msmbayes.data.panel import Panel, data_of, declared_as
from msmbayes.errors import FitWarning, ModelError, MsmBayesError, _warn
from msmbayes.models.base import Model, model_of, study_of
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.results.nuts_fit import BayesianFit

_DRAWS = 1000


def _require_plain(fit: Fit) -> None:
    if fitted_of(fit).data.survey.columns:
        raise ModelError(
            "LOO and K-fold cross-validation do not allow for a survey design. Compare scoring "
            "fits, whose AIC does."
        )


def _totals(values: pd.Series) -> dict[str, Any]:
    return {
        "Subjects": len(values),
        "elpd": float(values.sum()),
        "Standard error": float(np.sqrt(len(values) * values.var(ddof=0))),
    }


def loo(fit: Fit) -> Check:
    """Estimate how well each subject is predicted from the others, by importance sampling.

    Parameters
    ----------
    fit : NutsFit or LaplaceFit

    Returns
    -------
    Check
        Its table has each subject's ``elpd`` and ``pareto_k``, the highest k first, and whether
        that is ``unreliable``: above ArviZ's limit, which is 0.7, or lower for under 2,155 draws.

    Warns
    -----
    FitWarning
        Naming any subjects whose estimates are unreliable. `kfold` has no such trouble.
    """
    require_fit(fit)
    return _loo(fit, "the fit")


def _loo(fit: Fit, name: str) -> Check:
    from msmbayes.inference.compat import pointwise_loo  # ArviZ takes seconds to import

    if not isinstance(fit, BayesianFit):
        raise ModelError("LOO needs draws from a posterior. Use method='nuts' or 'laplace'.")
    _require_plain(fit)
    if "log_likelihood" not in fit.idata:
        raise ModelError(
            f"LOO needs each subject's log-likelihood. Refit {name} with log_likelihood=True; a "
            "saved fit keeps it only with fit.save(path, data=True)."
        )
    values, k, limit, size = pointwise_loo(fit.idata)
    columns = {"elpd": values, "pareto_k": k, "unreliable": k > limit}
    table = pd.DataFrame(columns, fitted_of(fit).data.subjects.rename("subject"))
    table = table.sort_values("pareto_k", ascending=False, kind="stable")
    notes = []
    if len(bad := table.index[table["unreliable"]]):
        notes.append(
            f"LOO is unreliable for {counted(len(bad), 'subject')} of {name}, whose Pareto k is "
            f"above {limit:.2g}: {listed(bad)}. Look at their rows, and cross-validate with "
            "checks.kfold, or with folds=10 in compare and stack."
        )
        _warn(notes[0], FitWarning)
    facts = _totals(table["elpd"]) | {"p_loo": size}
    return Check("loo", "Leaving out one subject at a time", table, facts, notes, limit=limit)


@dataclass(frozen=True)
class _Fold:
    """Fits without one fold, and predicts it."""

    model: Model
    refit: Callable[[Model], Fit] | None
    options: Mapping[str, Any]
    folds: pd.Series
    seeds: Array

    def _panel(self, chosen: pd.Series) -> Panel:
        whole = data_of(self.model.panel)
        rows = whole.frame[whole.declaration.subject].isin(self.folds.index[chosen])
        return declared_as(whole.declaration, whole.frame[rows])

    def __call__(self, fold: int) -> tuple[pd.Series, bool]:
        with collected_warnings():
            try:
                study = study_of(self.model).repeated(self._panel(self.folds != fold))
                model, seed = model_of(study, self.model), int(self.seeds[fold - 1])
                quiet = {"random_seed": seed, "progressbar": False, "log_likelihood": False}
                fit = self.refit(model) if self.refit else model.fit(**{**self.options, **quiet})
                found = loglik(fit, self._panel(self.folds == fold), n_draws=_DRAWS)
            except MsmBayesError as error:
                raise ModelError(f"Fold {fold} failed, so try more folds. {error}") from error
        return found.table["predictive"], fit.converged


def kfold(
    fit: Fit,
    folds: int = 10,
    *,
    refit: Callable[[Model], Fit] | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    executor: Any = None,
) -> Check:
    """Divide the subjects at random into folds, and predict each fold from a fit to the others.

    Every refit keeps the model's knots, centring and default priors.

    Parameters
    ----------
    fit : Fit
    folds : int
    refit : callable, optional
        Fits a model, as in ``lambda model: model.fit("laplace")``. By default a Bayesian fit is
        repeated with its own method, priors and other keywords. Any other fit needs this, and so
        does one that was loaded.
    random_seed : int or numpy.random.Generator, optional
        The default gives the same folds for any fit of the same subjects.
    progressbar : bool
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the fits run; by default here, one after another.

    Returns
    -------
    Check
        Its table has each subject's ``elpd``, which is the log of their likelihood averaged over
        the draws of the fit that left them out, and their ``fold``.
    """
    subjects = require_fit(fit).data.subjects
    _require_plain(fit)
    require_count("folds", folds, 2)
    if folds > len(subjects):
        raise ModelError(f"folds={folds:,} is more than the {len(subjects):,} subjects.")
    options = getattr(fitted_of(fit).result, "options", None)
    if not callable(refit) and (refit is not None or options is None):
        raise ModelError(
            "Only a Bayesian fit that was made here holds its own settings. Give checks.kfold a "
            f"function, as in refit=lambda model: model.fit('laplace'), not {quoted(refit)}."
        )
    rng = np.random.default_rng(random_seed)
    own = pd.Series(1 + rng.permutation(len(subjects)) % folds, subjects.rename("subject"))
    task = _Fold(fit.model, refit, options or {}, own, rng.integers(2**31, size=folds))
    found = run_tasks(task, range(1, folds + 1), executor, "Refitting", progressbar)
    table = pd.DataFrame({"elpd": pd.concat([values for values, _ in found]), "fold": own})
    notes = []
    if failed := [fold for fold, (_, converged) in enumerate(found, 1) if not converged]:
        notes.append(
            f"The fits without folds {listed(failed)} did not converge, so this result must not be "
            "used. Give refit= a surer method, such as NUTS."
        )
        _warn(notes[0], FitWarning)
    table, title = table.reindex(own.index), f"{folds}-fold cross-validation by subject"
    return Check("kfold", title, table, _totals(table["elpd"]), notes)


def cross_validated(fits: Mapping[Any, Fit], folds: int | None) -> tuple[Array, list[Check]]:
    """Return the elpd as (fit, subject), by LOO or in folds, and the checks that gave it."""
    checks = [_loo(f, quoted(n)) if folds is None else kfold(f, folds) for n, f in fits.items()]
    pairs = zip(checks, fits.values(), strict=True)
    return np.array([c.table["elpd"].loc[fitted_of(f).data.subjects] for c, f in pairs]), checks
