"""The result of a check."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import require_count
from msmbayes._progress import progress
from msmbayes._types import Array, Seed
from msmbayes.data.diagnostics import only_bounds
from msmbayes.errors import DataWarning, FitWarning, ModelError, _warn
from msmbayes.models.base import Model, study_of
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.results.pooled_fit import PooledFit
from msmbayes.specs.fitted import Fitted
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.study import Study
from msmbayes.summary import Summary, excerpt

_BOUNDS = (
    "The panel seems to hold only the visits that bound each move. Simulated studies take those "
    "for the whole schedule, so they differ from the data even if the model is right. Use "
    "a panel with every visit or, if deaths are dated, checks.survival(fit)."
)


class Check:
    """A table that compares a fit with the data, and its plot.

    Attributes
    ----------
    table : pandas.DataFrame
    facts : dict
        Single figures, by name.
    p_value : float or None
        Of the checks that are tests.
    notes : list of str
    """

    def __init__(
        self,
        kind: str,
        title: str,
        table: pd.DataFrame,
        facts: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
        p_value: float | None = None,
        **details: Any,
    ) -> None:
        self._kind, self._title, self._details = kind, title, details
        self.table, self.facts = table, dict(facts or {})
        self.notes, self.p_value = list(notes), p_value

    def plot(self, ax: Any = None) -> Any:
        """Draw the check.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.checks import plot_check

        return plot_check(self._kind, self.table, ax, _BOUNDS not in self.notes, **self._details)

    def _summary(self) -> Summary:
        facts = dict(self.facts)
        if self.p_value is not None:
            facts["p-value"] = f"{self.p_value:.3f}" if self.p_value >= 0.001 else "<0.001"
        return Summary(self._title, facts, excerpt("Table", self.table, ".table"), notes=self.notes)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def require_fit(fit: Any) -> Fitted[Any]:
    """Return what a fit holds; refuse anything else, and warn if it did not converge."""
    if not isinstance(fit, Fit):
        raise ModelError(f"This takes a fit, from model.fit(), not {type(fit).__name__}.")
    if isinstance(fit, PooledFit):
        raise ModelError(
            "A check, or a likelihood, is of one data set. Apply this to the fits that were "
            "pooled; to test a term, use the pooled fit's term_tests()."
        )
    if not fit.converged:
        _warn("The fit did not converge, so this result must not be used.", FitWarning)
    return fitted_of(fit)


def require_model(model: Any, name: str) -> Study:
    """Return what a model holds, for the check of this name; refuse anything else."""
    if not isinstance(model, Model):
        raise ModelError(f"{name} takes a model, such as fit.model, not {type(model).__name__}.")
    return study_of(model)


def simulations(fitted: Fitted[Any], count: int, seed: Seed, shown: bool) -> Iterator[Intervals]:
    """Simulate the study this many times, at the estimate and with its own visits."""
    require_count("n_simulations", count, 2)
    rng, simulator = np.random.default_rng(seed), fitted.study.simulator
    coefficients = fitted.result.marginal(fitted.result.coefficients)
    runs = progress(range(count), "Simulating", shown)
    return (simulator.study(coefficients, None, rng) for _ in runs)


def band(observed: Array, simulated: Any, index: pd.Index, level: float = 0.95) -> pd.DataFrame:
    """Set observed values beside the mean and the central share of simulated ones (rows)."""
    studies = pd.DataFrame(np.asarray(simulated), columns=index)
    lower, upper = studies.quantile([0.5 - level / 2, 0.5 + level / 2]).to_numpy()
    columns = {"observed": observed, "expected": studies.mean(), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def warn_of_bounds(study: Study) -> list[str]:
    """Warn if simulated studies cannot copy the visits; return any warning, for the notes."""
    data, living = study.data, study.spec.graph.living
    if not only_bounds(data.rows, (data.members.sum(axis=1) == 1) & (data.members @ living)):
        return []
    _warn(_BOUNDS, DataWarning)
    return [_BOUNDS]
