"""The posterior as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from msmbayes.inference.ops import log_likelihood
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.protocol import Compiled, grid_of
from msmbayes.terms.parameters import GROUP
from msmbayes.terms.penalties import smoothing_names

#: The model's only free variable.
VARIABLE = "whitened"


def pymc_model(posterior: Posterior) -> pm.Model:
    """Build the PyMC model."""
    coordinates, outside = posterior.priors.coordinates, posterior.outside
    coords = {"parameter": coordinates.table.names}
    coords |= {"spline": smoothing_names(coordinates.splines)} if coordinates.splines else {}
    coords |= {"effect": list(posterior.effects)} if posterior.effects else {}
    with pm.Model(coords=coords) as model:
        found = posterior.standard(pm.Flat(VARIABLE, shape=posterior.standard.size), pt, _shared)
        coefficients = coordinates.coefficients(found.z, pt, _shared)
        params, log_prior = coordinates.parameters(found.z, pt, _shared), found.log_density
        if outside is not None and outside.quick:
            log_prior = log_prior + outside.log_density(found.z, pt, _shared)
        elif outside is not None:
            log_prior = log_prior + log_likelihood(Compiled(outside.with_gradient, [()]), found.z)
        if found.effects is not None:
            pm.Deterministic("group_effects", found.effects, dims="effect")
            coefficients = pt.join(0, coefficients, found.effects)
            params = pt.where(coordinates.table.kinds == GROUP, abs(params), params)
        pm.Potential("prior", pt.as_tensor(log_prior))
        pm.Potential("likelihood", log_likelihood(posterior.likelihood.compiled(), coefficients))
        pm.Data("grid_level", grid_of(posterior.likelihood).level)  # which grid made the draws
        pm.Deterministic("params", params, dims="parameter")
        if coordinates.splines:
            pm.Deterministic("spline_scale", found.scales, dims="spline")
    return model


def _shared(array: Any) -> Any:
    """Wrap numbers so that compiled code does not depend on them, and can be reused."""
    array = np.array(array, dtype=float, order="C")
    # PyTensor broadcasts only an axis that it knows to have one entry.
    return pytensor.shared(array, shape=[1 if size == 1 else None for size in array.shape])
