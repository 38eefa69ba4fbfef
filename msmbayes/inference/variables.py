"""Draws under the names that users know, as ArviZ's groups hold them."""

from typing import Any

import numpy as np
import xarray as xr

from msmbayes._types import Array
from msmbayes.inference.outside import Outside
from msmbayes.inference.priors import Priors
from msmbayes.inference.standard import Unknowns
from msmbayes.terms.monotone import straightened
from msmbayes.terms.parameters import EFFECT, FORM, GROUP, HAZARDS, INTERCEPT, PACE, Parameters
from msmbayes.terms.penalties import smoothing_names

#: The variables of a posterior that describe no single subject, and the start of curves' names.
OWN = (
    *("params", "spline_scale", "group_effects", "baseline_rate", "hazard_ratio", "odds_ratio"),
    *("time_ratio", "group_sd", "shrinkage_scale", "stated"),
)
CURVE = "curve_"
_POINTS = 9


def dataset(chains: int, variables: dict[str, tuple[Array, dict[str, Any]]]) -> xr.Dataset:
    """Bundle variables that have a row for each draw, and labels for their other dimensions."""
    found = xr.Dataset()
    for name, (values, labels) in variables.items():
        if values.size:
            values = values.reshape(chains, -1, *values.shape[1:])
            draws = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
            found[name] = xr.DataArray(values, draws | labels, [*draws, *labels])
    return found


def labelled(
    priors: Priors, outside: Outside | None, found: Unknowns, chains: int, effects: Any = ()
) -> xr.Dataset:
    """Name the draws, and what follows from them. ArviZ cannot diagnose constants, so none is."""
    coordinates, table = priors.coordinates, priors.coordinates.table
    params, names = coordinates.parameters(found.z), np.array(table.names)
    varies = ~np.isin(np.arange(len(names)), list(coordinates.fixed))
    ratios = (table.kinds == EFFECT) & (table.parts == HAZARDS) & varies
    sds, paces = ((table.kinds == kind) & varies for kind in (GROUP, PACE))
    variables: dict[str, Any] = {
        "params": (params[:, coordinates.free], {"parameter": coordinates.names}),
        "spline_scale": (found.scales, {"spline": smoothing_names(coordinates.splines)}),
    }
    if found.effects is not None:
        variables["group_effects"] = found.effects, {"effect": list(effects)}
    with np.errstate(over="ignore"):
        if table.ratio == "hazard ratio":
            own = np.flatnonzero((table.kinds == INTERCEPT) & (table.parts == HAZARDS))
            logs, keys = coordinates.coefficients(found.z)[:, own], _keys(table)
            # A parametric hazard's intercept is the pace of its time, and no rate.
            paced = ", ".join(["", *keys[table.kinds == FORM], ""])
            rates = np.array([f", {key}, " not in paced for key in keys[own]], dtype=bool)
            kept = (np.ptp(logs, 0) > 0) & rates
            moves = keys[own[kept]].tolist()
            variables["baseline_rate"] = np.exp(logs[:, kept]), {"transition": moves}
        variables["time_ratio"] = np.exp(-params[:, paces]), {"time_term": names[paces]}
        variables[table.ratio.replace(" ", "_")] = (
            np.exp(params[:, ratios]),
            {"term": names[ratios]},
        )
    variables["group_sd"] = params[:, sds], {"grouping": names[sds]}
    overall = found.shrinkage[:, : len(priors.horseshoes)]
    variables["shrinkage_scale"] = overall, {"horseshoe": list(priors.horseshoes)}
    if outside is not None:
        variables["stated"] = outside.values(found.z), {"statement": list(outside.statements)}
    return dataset(chains, variables | _curves(table, params, varies))


def _keys(table: Parameters) -> Array:
    pairs = zip(table.names, table.terms, strict=True)
    return np.array([name.removesuffix(f": {term}") for name, term in pairs])


def straightened_rows(z: Array, sign: int) -> Array:
    """Turn rows of a monotone spline's coordinates into those of its curve."""
    return np.array([straightened(row, sign)[0] for row in z])


def _curves(table: Parameters, params: Array, varies: Array) -> dict[str, Any]:
    """Evaluate the splines in one variable, less their means over its range."""
    found: dict[str, Any] = {}
    for block in table.splines:
        if len(block.roots) > 1 or np.ndim(block.points) > 1 or not varies[block.index].all():
            continue
        some = np.unique(np.linspace(0, len(block.points) - 1, _POINTS).astype(int))
        digits = 3 - int(np.floor(np.log10(np.ptp(block.points))))
        points, name = np.round(block.points[some], digits), str(block.variable).replace("/", "_")
        while not np.array_equal(found.setdefault(name, (points, {}))[0], points):
            name += "_"  # the same variable, over another range
        columns = (block.curve - block.curve.mean(axis=0))[some]
        own, unit = params[:, block.index], table.units[block.index[0]]
        own = straightened_rows(own * unit, block.sign) / unit if block.sign else own
        found[name][1][block.name] = own @ columns.T
    return {
        f"{CURVE}{name}": (
            np.stack(list(curves.values()), axis=1),
            {f"spline_of_{name}": list(curves), f"at_{name}": points},
        )
        for name, (points, curves) in found.items()
    }


def log_priors(priors: Priors, outside: Outside | None, found: Unknowns, chains: int) -> xr.Dataset:
    """Return each prior's log density, less a constant, for power-scaling.

    Only the top of a hierarchy is there: a spline's scale, and not its differences given that.
    """
    values, terms = found.z @ priors.transform.T, {}
    for prior, own in zip(priors.components, values.T, strict=False):
        own = 1 / (1 + np.exp(-own)) if prior.logit else own / prior.unit
        if prior.distribution is not None:
            terms[prior.name] = prior.log_density(own)
        elif prior.shrunk < 0:
            terms[prior.name] = -0.5 * ((own - prior.mean) / prior.sd) ** 2
    for prior, sd, own in zip(priors.scales, priors.half_normal_sds, found.scales.T, strict=True):
        default = prior.distribution is None
        terms[prior.name] = -0.5 * (own / sd) ** 2 if default else prior.log_density(own)
    for (name, horseshoe), own in zip(priors.horseshoes.items(), found.shrinkage.T, strict=False):
        terms[name] = -np.log1p((own / horseshoe.scale) ** 2)
    if outside is not None:
        terms |= zip(outside.statements, outside.terms(outside.links(found.z)).T, strict=True)
    return dataset(chains, {"priors": (np.transpose([*terms.values()]), {"prior": list(terms)})})
