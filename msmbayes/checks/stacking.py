"""Several fits as one, weighted by how well they predict together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from msmbayes._messages import listed
from msmbayes._types import Array
from msmbayes.checks.comparison import comparable
from msmbayes.checks.crossvalidation import cross_validated
from msmbayes.data.spelling import as_list
from msmbayes.errors import ModelError, PredictionError
from msmbayes.inference.uncertainty import read_seed
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.results.fit import Fit, fitted_of
from msmbayes.results.nuts_fit import BayesianFit
from msmbayes.summary import Summary

# All that a fit inherits is a prediction, but for these.
_OTHERS = {"term_tests", "plot_subject"}
_PREDICTIONS = sorted({n for base in Fit.__bases__ for n in dir(base) if n[0] != "_"} - _OTHERS)
# A weight too small to give its fit one draw in ten thousand.
_NEGLIGIBLE = 1e-4


def stack(fits: Mapping[Any, Fit], *, folds: int | None = None) -> "Stack":
    """Combine Bayesian fits of the same rows, with the weights that best predict new subjects.

    This is stacking (Yao, Vehtari, Simpson and Gelman, 2018). The weights are not the models'
    probabilities, and fits that agree on the data may share them in any way, however much they
    differ beyond the data.

    Parameters
    ----------
    fits : mapping
        From names to fits by NUTS or by the Laplace approximation.
    folds : int, optional
        Judge by this many folds of `checks.kfold`, and not by LOO.

    Returns
    -------
    Stack
    """
    comparable(fits, "stack")
    if others := [name for name, fit in fits.items() if not isinstance(fit, BayesianFit)]:
        raise ModelError(f"stack needs posteriors. Fit {listed(others)} by 'nuts' or 'laplace'.")
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        raise ModelError(f"{listed(failed)} did not converge. Refit, or leave that out.")
    values = cross_validated(fits, folds)[0]
    densities, weights = softmax(values, axis=0), np.full(len(fits), 1 / len(fits))
    for _ in range(100_000):  # EM, until no move could gain this much in elpd
        slopes = densities @ (1 / (weights @ densities))
        if slopes.max() - values.shape[1] < 1e-4:
            break
        weights = weights * slopes / values.shape[1]
    weights[weights < _NEGLIGIBLE] = 0.0
    return Stack(fits, weights / weights.sum(), values.sum(axis=1))


class Stack:
    """What `stack` returns. It has the predictions of a fit, with the same arguments.

    Each draw of a prediction comes from one of the fits, in proportion to the weights, and the
    estimate is the weighted mean of theirs. ``covariates`` must hold those of every fit. To keep
    a stack, save its fits with ``data=True``, and stack them again.

    Attributes
    ----------
    weights : pandas.Series
    fits : dict
    """

    def __init__(self, fits: Mapping[Any, Fit], weights: Array, elpd: Array) -> None:
        index = pd.Index(list(fits), name="model", tupleize_cols=False)
        self.fits, self.weights = dict(fits), pd.Series(weights, index, name="weight")
        self._elpd = elpd

    def __getattr__(self, name: str) -> Callable[..., Estimate]:
        if name not in _PREDICTIONS:
            raise AttributeError(f"A Stack has predictions, but no {name!r}. See each of its fits.")
        return update_wrapper(partial(self._predict, name), getattr(Fit, name))

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_PREDICTIONS]

    def _predict(self, method: str, *arguments: Any, **options: Any) -> Estimate:
        if options.get("intervals") == "delta":
            raise PredictionError("A stack mixes draws, so it has no intervals='delta'.")
        pairs = zip(self.fits.values(), self.weights, strict=True)
        fits, weights = zip(*((fit, weight) for fit, weight in pairs if weight), strict=True)
        if options.get("n_draws") is None:
            options["n_draws"] = min(len(fitted_of(f).result.uncertainty.sample) for f in fits)
        options["random_seed"] = read_seed(options.get("random_seed"))
        each = [getattr(fit, method)(*arguments, **self._own(fit, options)) for fit in fits]
        try:
            points, draws = (
                _side_by_side([getattr(own, part) for own in each]) for part in ("point", "draws")
            )
        except ValueError as error:
            raise PredictionError(
                f"The fits' results of {method} have different labels, so they cannot be mixed. "
                "Ask each of stack.fits."
            ) from error
        # The same draws come from the same fit in every prediction, so contrasts stay paired.
        marks = (0.5 + np.arange(draws.sizes["draw"])) / max(draws.sizes["draw"], 1)
        owners = np.random.default_rng(0).permutation(
            np.searchsorted(np.cumsum(weights)[:-1], marks)
        )
        mixed = draws[0].copy(data=draws.values[owners, np.arange(len(owners))])
        point = points[0].copy(data=np.tensordot(weights, points.values, 1))
        seeds = {key: seed for own in each for key, seed in origin_of(own).seeds.items()}
        notes = [note for own in each for note in own.notes]
        grid = tuple(dict.fromkeys(name for own in each for name in origin_of(own).grid))
        origin = replace(origin_of(each[0]), seeds=seeds, grid=grid)
        return type(each[0])(point, mixed, each[0].name, notes, origin)

    def _own(self, fit: Fit, options: dict[str, Any]) -> dict[str, Any]:
        """Leave out what only the other fits read. What none reads stays, and is refused."""
        theirs = set().union(*map(_columns, self.fits.values())) - _columns(fit)
        if isinstance(formula := options.get("start_states"), str):
            theirs -= {*fitted_of(fit).start_distribution(formula).variables}

        def kept(given: Any) -> Any:
            if not isinstance(given, Mapping | pd.Series):
                return given
            return {name: value for name, value in given.items() if name not in theirs}

        found = {name: kept(v) if name == "covariates" else v for name, v in options.items()}
        if (over := options.get("over")) is not None:
            over = over if isinstance(over, Mapping) else dict.fromkeys(as_list(over))
            found["over"] = kept(over) or None
        if isinstance(changes := options.get("changes"), Mapping):
            found["changes"] = {t: kept(v) for t, v in changes.items() if kept(v) != {}} or None
        timed = [fitted_of(f).spec.process.reads_duration is not None for f in self.fits.values()]
        if any(timed) and fitted_of(fit).spec.process.reads_duration is None:
            found.pop("duration", None)
        if any(fitted_of(f).latent for f in self.fits.values()) and not fitted_of(fit).latent:
            found.pop("entered", None)
        return found

    def _summary(self) -> Summary:
        table = self.weights.to_frame().assign(elpd=self._elpd)
        return Summary("Stack of fits", {}, {"Weights, and each fit's elpd alone": table})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def _side_by_side(arrays: list[xr.DataArray]) -> xr.DataArray:
    """Join the fits' results, repeating each along any covariates that its fit does not read."""
    order = max(arrays, key=np.ndim).dims
    whole = xr.broadcast(*xr.align(*arrays, join="exact"))
    return xr.concat(whole, "_fit").transpose("_fit", *order, ...)


def _columns(fit: Fit) -> set[str]:
    """Name the covariates that a fit's predictions may read."""
    spec = fitted_of(fit).spec
    found = {*spec.design.variables, *spec.schema.variables}
    found |= {column for columns in spec.design.grouped.values() for column in columns}
    return found | {own for own, name in spec.schema.declaration.spellings.items() if name in found}
