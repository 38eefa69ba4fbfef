"""What a fit says of its terms: their ratios, and tests of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Seed
from msmbayes.errors import PredictionError
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.request import Options
from msmbayes.results.predictions import Predictions
from msmbayes.results.ratios import Ratios, describe_scope, exponentials, ratios
from msmbayes.results.wald import term_tests
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.parameters import EFFECT, HAZARDS


class Tables(Predictions):
    """The methods of a fit that concern its coefficients."""

    _fitted: Fitted[Any]

    def hazard_ratios(self, *, n_draws: int | None = None, random_seed: Seed = None) -> Estimate:
        """Estimate exp(coefficient) for every term but intercepts, shapes and splines.

        Parameters
        ----------
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimension ``parameter``, for one unit of each covariate. Under scoring the
            interval is exactly exp(estimate ± z × se), with t for z under clusters or strata. An
            ordinal fit gives its `odds_ratios`. Time ratios are left to `ratios`.
        """
        table = self._predictor.result.coordinates.table
        effects = (table.kinds == EFFECT) & (table.parts == HAZARDS)
        options: Options = {"n_draws": n_draws, "random_seed": random_seed}
        names, each = np.array(table.names, dtype=object)[effects], np.eye(len(effects))
        notes = describe_scope(self._predictor.process.design, False)
        given = table.ratio, each[:, effects], {"parameter": names}, options, notes
        return exponentials(self._predictor, *given)

    def odds_ratios(self, *, n_draws: int | None = None, random_seed: Seed = None) -> Estimate:
        """Estimate an ordinal model's odds ratios of being in a higher state after one step.

        Parameters
        ----------
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            As from `hazard_ratios`.
        """
        if self._predictor.process.step is None:
            raise PredictionError("Only an OrdinalModel has odds ratios. Use hazard_ratios().")
        return self.hazard_ratios(n_draws=n_draws, random_seed=random_seed)

    def ratios(
        self,
        *,
        kind: str = "hazard",
        per: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        n_draws: int | None = None,
        random_seed: Seed = None,
    ) -> Ratios:
        """Estimate the hazard ratios for a paper, with reference levels and p-values.

        Parameters
        ----------
        kind : {"hazard", "time"}
            ``"time"`` gives the time ratios of terms such as ``lognormal(t):x`` instead.
        per : mapping, optional
            Units other than one, as in ``{"age": 5}``.
        labels : mapping, optional
            Your words for a covariate or a level: ``{"edu": "Education", "sex: f": "Women"}``.
        n_draws, random_seed : int, optional
            See `Fit`.

        Returns
        -------
        Estimate
            With the dimensions ``transition`` and ``term``; for an ordinal fit, odds ratios by
            ``from_state``. Its ``to_frame`` and ``to_table`` have p-values, and its ``plot`` is a
            forest plot. A shared coefficient is shown under each transition that it serves.
        """
        options: Options = {"n_draws": n_draws, "random_seed": random_seed}
        return ratios(self._predictor, kind, per, labels, options)

    def term_tests(self, *, labels: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Test that a whole term, such as a factor or a spline, has no effect, by Wald's method.

        Parameters
        ----------
        labels : mapping, optional
            As for `ratios`.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``p_value``, by term and transition. The transition ``"all"``
            tests a term wherever it stands. A term with an unbounded coefficient gets NaN.
            Frailties and classes are left out, since only `compare` can test them.

        Warns
        -----
        FitWarning
            If a spline is monotone. Wald's test does not hold for it, so it gets NaN.
        """
        return term_tests(self._fitted, labels)
