"""Where PyMC 5, PyTensor 2 and ArviZ 0 differ from their successors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from msmbayes._types import Array

with warnings.catch_warnings():  # ArviZ 0 announces its successor daily, and both are supported
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

_OLD = az.__version__.startswith("0.")


def group(idata: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or of a DataTree."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """Bundle groups as the installed ArviZ expects."""
    if _OLD:
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


@contextmanager
def arviz_defaults() -> Iterator[None]:
    """Set aside the user's settings of ArviZ, so that they change nothing that is computed here."""
    defaults = import_module(type(az.rcParams).__module__).defaultParams
    own = {
        key: az.rcParams[key]
        for key, (default, validate) in defaults.items()
        if key.startswith(("data.", "stats.")) and az.rcParams[key] != validate(default)
    }
    try:
        az.rcParams.update({key: defaults[key][0] for key in own})
        yield
    finally:
        az.rcParams.update(own)


@arviz_defaults()
def pointwise_loo(idata: Any) -> tuple[Array, Array, float, float]:
    """Return each subject's leave-one-out log density and Pareto k, the limit on k, and p_loo."""
    groups = {"posterior": group(idata, "posterior")[["params"]]}
    groups["log_likelihood"] = group(idata, "log_likelihood")[["panel"]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # callers name the subjects
        found = az.loo(inference_data(groups), pointwise=True)
    values, size = (found.loo_i, found.p_loo) if _OLD else (found.elpd_i, found.p)
    return np.asarray(values), np.asarray(found.pareto_k), float(found.good_k), float(size)


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Return Pareto-smoothed importance weights, which sum to one, and their k̂."""
    if _OLD:
        logs, k = az.psislw(log_ratios.copy())
    else:  # which expects log-likelihoods, and changes their sign
        logs, k = import_module("arviz_stats.base").array_stats.psislw(-log_ratios)
    return softmax(logs), float(k)


@arviz_defaults()
def power_sensitivity(values: Array, log_density: Array) -> Array:
    """Return how far powers of a density (chain, draw) move each of values (chain, draw, entry)."""
    dims = ("chain", "draw", "entry")
    groups = {
        "posterior": xr.Dataset({"values": (dims, values)}),
        "log_prior": xr.Dataset({"total": (dims, log_density[..., None])}),
    }
    data = inference_data(groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of it
        found = az.psens(data, component="prior") if _OLD else az.psense(data, group="prior")
    return np.asarray(found["values"])


@contextmanager
def numba_only() -> Iterator[None]:
    """Compile nothing but what asks for numba, and hide PyTensor 2's advice on its own speed."""
    import pytensor  # it takes seconds to import, and only NUTS needs it

    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
        yield
