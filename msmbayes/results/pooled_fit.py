"""Fits to imputed data sets, as one fit."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes.errors import FitWarning, ModelError, StorageError, _warn
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.specs.fitted import Fitted
from msmbayes.specs.pooling import PooledFitted, PooledResult, pooled_fit


class PooledFit(Fit):
    """What `pool` returns. It has all that `Fit` has.

    Every prediction's table has ``missing_information``. What needs subjects' rows, such as
    ``simulate`` and ``decode``, uses those of the first data set. Checks are for each fit.

    Attributes
    ----------
    n_imputations : int
    missing_information : pandas.Series
        For each parameter, the share of the information that the missing values cost.
    df : pandas.Series
        The degrees of freedom of its t interval.
    """

    def __init__(self, model: Any, fitted: Fitted[PooledResult]) -> None:
        if not isinstance(fitted, PooledFitted):
            fitted = PooledFitted(*(getattr(fitted, field.name) for field in fields(fitted)))
        super().__init__(model, fitted)
        rubin, index = fitted.result.rubin, self.params.index
        self.n_imputations = rubin.m
        self.missing_information = pd.Series(
            rubin.missing_information, index, name="missing_information"
        ).where(np.isfinite(self.se))
        self.df = pd.Series(rubin.df, index, name="df")

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the pooled fit to one file, as any `Fit` does, but never with rows.

        Parameters
        ----------
        path : str or path
        data : bool
            Must be false.
        """
        if data is not False:
            raise StorageError(
                "A pooled fit has several data sets, and is saved without them. To keep the rows, "
                "save each fit with data=True, and pool them again after loading."
            )
        super().save(path)

    def _describe(
        self, level: float
    ) -> tuple[str, dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
        result = self._fitted.result
        rules = result.uncertainty.sample is None
        parameters = result.table(level).join(self.missing_information).assign(**self._remarks())
        facts = {
            "Converged": "yes" if self.converged else "NO",
            "Imputations": self.n_imputations,
            "Largest share of missing information": f"{self.missing_information.max():.0%}",
        }
        title = "pooled by Rubin's rules" if rules else "with the posteriors' draws together"
        return title, facts, parameters, {}


def pool(fits: Iterable[Fit]) -> PooledFit:
    """Combine the fits of one model to several imputed data sets.

    Scoring and bootstrap fits are combined by Rubin's rules, and NUTS and Laplace fits by taking as
    many draws from each.

    Parameters
    ----------
    fits : list of Fit
        Two or more, by one method.

    Returns
    -------
    PooledFit

    Raises
    ------
    ModelError
        If the fits are of different models, or their coefficients differ in meaning.
    """
    fits = fits.values() if isinstance(fits, Mapping) else fits
    each = list(fits) if isinstance(fits, Iterable) else []
    if len(each) < 2 or not all(isinstance(f, Fit) and not isinstance(f, PooledFit) for f in each):
        raise ModelError(
            "pool takes two or more fits, one for each imputed data set: "
            "mb.pool([mb.MarkovModel(panel, hazards).fit() for panel in panels])."
        )
    fitted, messages = pooled_fit([fitted_of(fit) for fit in each])
    if fitted.settled is None:  # no rows could be checked against the first fit's at this estimate
        fitted = replace(fitted, fingerprint={"checksum": 0.0})
    for message in messages:
        _warn(message, FitWarning)
    return PooledFit(each[0].model, fitted)
