"""Where PyMC 5, PyTensor 2 and ArviZ 0 differ from their successors."""

from typing import Any

import xarray as xr
from pytensor.graph.op import Op


class DifferentiableOp(Op):
    """An Op whose gradient is written once, as ``pullback``, which PyTensor 2 calls ``L_op``."""

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Return the vector-Jacobian product."""
        return self.pullback(inputs, outputs, cotangents)


def group(idata: Any, name: str) -> xr.Dataset:
    """Return a group of an InferenceData or of a DataTree."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found
