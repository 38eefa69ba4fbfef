"""Where PyMC 5, PyTensor 2 and ArviZ 0 differ from their successors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.op import Op

from msmbayes._types import Array

with warnings.catch_warnings():  # ArviZ 0 announces its successor daily, and both are supported
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az


class DifferentiableOp(Op):
    """An Op whose gradient is written once, as ``pullback``, which PyTensor 2 calls ``L_op``."""

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Return the vector-Jacobian product."""
        return self.pullback(inputs, outputs, cotangents)


def group(idata: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or of a DataTree."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """Bundle groups as the installed ArviZ expects."""
    if az.__version__.startswith("0."):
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
def pointwise_loo(idata: Any) -> tuple[Array, Array, float]:
    """Return each subject's leave-one-out log density, whether it is in doubt, and p_loo."""
    # The variable is named, since a user's own model can add others.
    found = az.loo(idata, pointwise=True, var_name="panel")
    old = az.__version__.startswith("0.")
    values, size = (found.loo_i, found.p_loo) if old else (found.elpd_i, found.p)
    return np.asarray(values), np.asarray(found.pareto_k > found.good_k), float(size)


@contextmanager
def numba_only() -> Iterator[None]:
    """Compile nothing but what asks for numba, and hide PyTensor 2's advice on a BLAS for C."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield
