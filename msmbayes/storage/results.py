"""Records of results. What a fit reports is stored as it is, and never worked out again."""

from typing import Any

from msmbayes._messages import listed
from msmbayes._types import Record
from msmbayes.errors import DataWarning, _warn
from msmbayes.inference.arrow import Inverse
from msmbayes.inference.bootstrap import BootstrapResult
from msmbayes.inference.covariance import Covariance
from msmbayes.inference.effects import GroupEffects
from msmbayes.inference.objective import Penalty
from msmbayes.inference.protocol import Evaluation
from msmbayes.inference.result import LaplaceResult, Maximum, NutsResult, Result, ScoringResult
from msmbayes.inference.smoothing import Criterion
from msmbayes.inference.variables import CURVE, OWN
from msmbayes.specs.pooling import PooledResult
from msmbayes.storage.designs import record_uncertainty, restore_uncertainty
from msmbayes.storage.keys import Keys
from msmbayes.terms.parameters import Parameters

_COMMON = {
    "params": "params",
    "se": "se",
    "cov": "cov",
    "converged": "converged",
    "warnings": "warnings",
    "level": "level",
}
_SCORING = _COMMON | {
    "loglik": "loglik",
    "penalised_loglik": "penalised_loglik",
    "edf": "edf",
    "aic": "aic",
    "penalised_aic": "penalised_aic",
    "smoothing": "smoothing",
    "spline_edf": "spline_edf",
    "smoothing_search": "candidates",
    "modes": "modes",
    "weak": "weak",
    "covariance": "covariance",
    "iterations": "iterations",
}
_BOOTSTRAP = _SCORING | {
    "refits": "refits",
    "n_failed": "n_failed",
    "errors": "errors",
    "own_errors": "own_errors",
}
_NUTS = _COMMON | {
    "priors": "priors",
    "diagnostics": "diagnostics",
    "divergences": "divergences",
    "leaning": "leaning",
    "chains": "chains",
    "scales": "scales",
    "idata": "idata",
}
_LAPLACE = _NUTS | {
    "pareto_k": "pareto_k",
    "effective_draws": "effective_draws",
    "proposals": "proposals",
}
_KINDS: dict[str, Keys[Result]] = {
    "scoring": Keys(ScoringResult, **_SCORING),
    "bootstrap": Keys(BootstrapResult, **_BOOTSTRAP),
    "nuts": Keys(NutsResult, **_NUTS),
    "pooled": Keys(PooledResult, **_COMMON),
    "laplace": Keys(LaplaceResult, **_LAPLACE),
}
_MAXIMUM = Keys(
    Maximum,
    smoothing="smoothing",
    z="z",
    iterations="iterations",
    converged="converged",
    observed="observed",
)
_AT = Keys(Evaluation, value="value", gradient="gradient", information="information")
_SPREAD = Keys(Covariance, kind="kind", matrix="matrix", flat="flat", probes="probes")
_EFFECTS = Keys(
    GroupEffects,
    centre="centre",
    point="point",
    slopes="slopes",
    remainders="remainders",
    shift="shift",
    effect_shifts="effect_shifts",
    gain="gain",
    chi_squared="chi_squared",
)
_INVERSE = Keys(Inverse, blocks="blocks", columns="columns")


def record_result(result: Result, data: bool) -> Record:
    """Describe a result; without ``data``, leave out what may describe single subjects."""
    kind = next(name for name, keys in _KINDS.items() if keys.build is type(result))
    maximum, prior = result.maximum, result.maximum.prior
    mode = _MAXIMUM.record(maximum) | _AT.record(maximum.at)
    record = _KINDS[kind].record(result) | {
        "kind": kind,
        "fixed": result.coordinates.fixed,
        "uncentred": result.coordinates.uncentred,
        "uncertainty": record_uncertainty(result.uncertainty),
        "mode": mode | {"prior": prior and [prior.root, prior.target]},
    }
    if result.coordinates.equal:
        record["equal"] = result.coordinates.equal
    if (effects := result.effects) is not None:
        covariance = effects.covariance and _INVERSE.record(effects.covariance)
        record["group_effects"] = _EFFECTS.record(effects) | {"covariance": covariance}
    if isinstance(result, ScoringResult):
        choice = result.choice.name if isinstance(result.choice, Criterion) else result.choice
        record["search"] = {
            "rule": result.rule,
            "warnings": result.search_warnings,
            "choice": choice,
        }
        record["curvature"] = _SPREAD.record(result.spread)
    elif isinstance(result, NutsResult):
        record["idata"] = _groups(result.idata, data)
    return record


def restore_result(record: Record, parameters: Parameters) -> Result:
    """Undo `record_result`."""
    mode, equal = record["mode"], record.get("equal", ())
    coordinates = parameters.coordinates(record["fixed"], record["uncentred"], equal)
    prior = mode["prior"] and Penalty(*mode["prior"])
    others = {
        "coordinates": coordinates,
        "maximum": _MAXIMUM.restore(mode, at=_AT.restore(mode), prior=prior),
        "uncertainty": restore_uncertainty(record["uncertainty"]),
    }
    if (effects := record.get("group_effects")) is not None:
        covariance = effects["covariance"] and _INVERSE.restore(effects["covariance"])
        others["effects"] = _EFFECTS.restore(effects, covariance=covariance)
    if "search" in record:
        search, choice = record["search"], record["search"]["choice"]
        others |= {
            "spread": _SPREAD.restore(record["curvature"]),
            "rule": search["rule"],
            "choice": Criterion(choice, coordinates.splines) if isinstance(choice, str) else choice,
            "search_warnings": search["warnings"],
        }
    return _KINDS[record["kind"]].restore(record, **others)


def _groups(idata: Any, data: bool) -> dict[str, Any]:
    """Return the groups, with whatever a user has added; without ``data``, only the model's own."""
    if not isinstance(idata, dict):
        from msmbayes.inference.compat import group  # ArviZ takes seconds to import

        idata = {name: group(idata, name) for name in idata}
    if data:
        return idata
    posterior = idata["posterior"]
    kept = [n for n, v in posterior.items() if v.ndim == 2 or n in OWN or n.startswith(CURVE)]
    if lost := [n for n in posterior if n not in (*kept, "whitened", "whitened_effects")]:
        _warn(
            f"The file leaves out the draws of {listed(lost)}, which could describe single "
            "subjects. Save fit.idata itself too, or give data=True.",
            DataWarning,
        )
    others = {name: idata[name] for name in ("sample_stats", "log_prior", "prior") if name in idata}
    for name in {"log_prior", "prior"} & {*others}:  # a user's own model can put anything there
        own = [n for n in others[name] if n in (*OWN, "priors") or n.startswith(CURVE)]
        others[name] = others[name][own]
    return {"posterior": posterior[kept]} | others
