"""Priors: the defaults, and users' replacements.

Priors are independent across *components*: each parameter outside a penalised block, and each part
of a block's null space, such as a spline's trend. The rest of a block is normal, with its penalty
as the precision and a scale of 1 / √λ for each λ: for a spline, a random walk. Under a horseshoe,
a component has a scale too. Beliefs then reshape all of this; see `outside`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from msmbayes._messages import is_number, listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.objective import Penalty
from msmbayes.inference.protocol import Problem
from msmbayes.inference.statements import Belief, Evidence, Horseshoe, describe, question_of
from msmbayes.terms.parameters import (
    AT_ENTRY,
    EFFECT,
    ERRORS,
    FORM,
    GROUP,
    INTERCEPT,
    MEMBERSHIP,
    PACE,
    SHAPE,
    SPLINE,
    Coordinates,
    Ties,
)

# Standard deviations in coordinates, that is, on the log scale for a typical contrast.
_DEFAULT_SD = {INTERCEPT: 2.5, EFFECT: 2.5, SHAPE: 1.5, GROUP: 1.0, FORM: 1.5, PACE: 2.5}
# Log odds are bounded in effect; and an error that was likely would swap the states' meanings.
_INTERCEPT_SD = {ERRORS: 1.25, AT_ENTRY: 2.0, MEMBERSHIP: 1.5}
_TREND_SD = 5.0
# The median and the spread of the logarithm of a standard half-normal.
_LOG_HALF_NORMAL = (-0.39, 1.0)
_POSITIVE = (0.0, np.inf)


@dataclass(frozen=True)
class Prior:
    """One prior, on the user's scale, with a normal that resembles it (or its log, for a scale)."""

    name: str
    term: str  # the name without its key, which stands for it on every transition
    mean: float
    sd: float
    text: str
    about: str
    unit: float = 1.0  # a component is the user's value times this
    distribution: Any = None  # the user's, if it is not the normal above
    bounds: tuple[float, float] = (-np.inf, np.inf)
    logit: bool = False  # whether the distribution is that of the inverse logit
    shrunk: int = -1  # the place of its horseshoe, if it has one

    @property
    def bounded(self) -> bool:
        """Whether it has a bound."""
        return bool(np.isfinite(self.bounds).any())

    def log_density(self, values: Any, xp: Any = np) -> Any:
        """Evaluate the user's distribution, on an array or on one of PyTensor's variables."""
        import pymc as pm  # it takes seconds to import, and the defaults do not need it

        if xp is not np:
            return pm.logp(self.distribution, values, warn_rvs=False)
        with np.errstate(all="ignore"):
            return self._function(np.ravel(values).astype(float)).reshape(np.shape(values))

    @cached_property
    def _function(self) -> Any:
        import pytensor
        import pytensor.tensor as pt

        values = pt.dvector()
        return pytensor.function([values], self.log_density(values, pt), mode="FAST_COMPILE")


@dataclass(frozen=True)
class Priors:
    """All the priors of a model."""

    coordinates: Coordinates
    components: list[Prior]
    scales: list[Prior]
    transform: Array  # coordinates to components, followed by each block's differences
    horseshoes: dict[str, Horseshoe]
    beliefs: dict[str, Belief]

    @property
    def shrunk(self) -> Array:
        """The places of the components that are under a horseshoe."""
        return np.flatnonzero([prior.shrunk >= 0 for prior in self.components])

    def shrunk_sds(self, shrinkage: Any, xp: Any = np, wrap: Any = np.asarray) -> Any:
        """Return their SDs, given each horseshoe's global scale and then each local one."""
        owners, count = [self.components[i].shrunk for i in self.shrunk], len(self.horseshoes)
        slabs = np.array([own.slab for own in self.horseshoes.values()])[owners]
        sizes = shrinkage[..., :count] @ wrap(np.eye(count)[:, owners]) * shrinkage[..., count:]
        return sizes / xp.sqrt(1 + (sizes / wrap(slabs)) ** 2)

    @property
    def cauchy_scales(self) -> Array:
        """Those of the half-Cauchy priors on the global scales, and then on the local ones."""
        return np.array([own.scale for own in self.horseshoes.values()] + [1.0] * len(self.shrunk))

    @property
    def half_normal_sds(self) -> Array:
        """The SD of each scale's default prior."""
        return np.array([b.typical_scale for b in self.coordinates.splines for _ in b.roots])

    @property
    def normal(self) -> Penalty:
        """The components' normal stand-ins, as a penalty on the coordinates."""
        means, sds, units = np.reshape([(p.mean, p.sd, p.unit) for p in self.components], (-1, 3)).T
        return Penalty(self.transform[: len(means)] / (sds * units)[:, None], means / sds)

    def hyperprior(self, log_smoothing: Array) -> tuple[float, Array]:
        """Return the scales' stand-ins as −2 log density of log λ, with its gradient."""
        means, sds = np.array([(p.mean, p.sd) for p in self.scales]).T
        scores = (-log_smoothing / 2 - means) / sds
        return float(scores @ scores), -scores / sds

    def table(self) -> pd.DataFrame:
        """List the priors."""
        rows = {p.name: (p.text, p.about) for p in [*self.components, *self.scales]}
        rows |= {n: (describe(own), str(question_of(own))) for n, own in self.beliefs.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "on"])


def _normal(name: str, term: str, mean: float, sd: float, about: str, unit: float = 1.0) -> Prior:
    return Prior(name, term, mean, sd, f"Normal({mean:.3g}, {sd:.3g})", about, unit)


def build_priors(
    problem: Problem, given: Any, fixed: Mapping[int, float], equal: Ties = ()
) -> Priors:
    """Lay out the default priors, and put the user's in their place."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(
            "priors must map names to distributions: {'Intercept': pm.Normal.dist(-2, 2)}."
        )
    given, table = dict(given or {}), problem.parameters
    if any(isinstance(value, Evidence) for value in given.values()):
        raise ModelError("Evidence is data, so it goes in evidence=[...], and not in priors=.")
    beliefs, horseshoes = (
        {str(key): given.pop(key) for key in list(given) if isinstance(given[key], kind)}
        for kind in (Belief, Horseshoe)
    )
    # A prior that is named after an error is about its probability, and not its log odds.
    on_probability = set()
    for i in np.flatnonzero((table.kinds == INTERCEPT) & (table.parts == ERRORS)):
        if (key := table.names[i].removesuffix(": Intercept")) in given:
            given[table.names[i]] = given.pop(key)
            on_probability.add(table.names[i])
    for i in np.flatnonzero(table.kinds == GROUP):  # which may be named like a spline's scale
        for name in (name for name in (table.names[i], table.terms[i]) if f"{name} scale" in given):
            given[name] = given.pop(f"{name} scale")
    # Parameters that are one take a prior under any of their names.
    for own in equal:
        if len(named := [table.names[i] for i in own if table.names[i] in given]) > 1:
            raise ModelError(f"equal makes {listed(named)} one parameter, so give it one prior.")
        for name in named:
            given[table.names[own[0]]] = given.pop(name)
            on_probability |= {table.names[own[0]]} if name in on_probability else set()
    # A user's prior on an intercept is about the intercept as it is reported.
    uncentred = [
        i
        for i in np.flatnonzero(table.kinds == INTERCEPT).tolist()
        if {table.names[i], table.terms[i]} & set(given)
    ]
    coordinates = table.coordinates(fixed, uncentred, equal)
    centres = np.zeros(len(table.names))
    centres[table.kinds == INTERCEPT] = problem.prior_centres
    identity = np.eye(len(coordinates))
    components, scales, rows, differences = [], [], [], []
    for j, i in enumerate(coordinates.free):
        if (kind := table.kinds[i]) != SPLINE:
            about = coordinates.meaning(i) if kind == INTERCEPT else "the parameter"
            sd, unit = _DEFAULT_SD[kind] / table.units[i], table.units[i]
            sd = _INTERCEPT_SD.get(table.parts[i], sd) if kind == INTERCEPT else sd
            components.append(_normal(table.names[i], table.terms[i], centres[i], sd, about, unit))
            rows.append(identity[j])
            if kind == GROUP:
                text, about = f"HalfNormal({sd:.3g})", "the SD of the groups' effects"
                components[-1] = replace(components[-1], text=text, about=about, bounds=_POSITIVE)
    for spline in coordinates.splines:
        for degree, (about, row) in enumerate(spline.null_space.items(), 1):
            suffix = " trend" if degree == 1 else f" trend {degree}"
            components.append(
                _normal(spline.name + suffix, spline.term + suffix, 0, _TREND_SD, about)
            )
            rows.append(row @ identity[spline.index])
        sd, (mean, spread) = spline.typical_scale, _LOG_HALF_NORMAL
        text, about = f"HalfNormal({sd:.3g})", "the SD of the random walk, 1 / √λ"
        for suffix in spline.suffixes:
            name, term = f"{spline.name}{suffix} scale", f"{spline.term}{suffix} scale"
            scales.append(
                Prior(name, term, mean + np.log(sd), spread, text, about, bounds=_POSITIVE)
            )
        differences.append(spline.differences @ identity[spline.index])

    names = [prior.name for prior in components + scales]
    for key in given:
        if key not in names and key not in [prior.term for prior in components + scales]:
            raise ModelError(
                f"priors names {quoted(key)}, which has no prior.{suggestion(key, names)} The "
                f"names are {listed(names, 40)}; a name without its transitions stands for all of "
                "them."
            )
    if taken := [name for name in [*beliefs, *horseshoes] if name in names]:
        raise ModelError(
            f"A Belief or a Horseshoe goes under a name of your own, and {listed(taken)} is that "
            "of another prior. Call it something else."
        )
    components = [replace(p, logit=p.name in on_probability) for p in components]
    for place, (name, horseshoe) in enumerate(horseshoes.items()):
        text = f"Horseshoe({horseshoe.scale:g}, slab {horseshoe.slab:g}), as {quoted(name)}"
        for j in _members(horseshoe, components, coordinates, given):
            sd = min(horseshoe.slab, 1.0) / components[j].unit
            components[j] = replace(components[j], sd=sd, text=text, shrunk=place)
    return Priors(
        coordinates,
        [_replace(prior, given, is_scale=False) for prior in components],
        [_replace(prior, given, is_scale=True) for prior in scales],
        np.vstack([identity[:0], *rows, *differences]),
        horseshoes,
        beliefs,
    )


def _members(
    horseshoe: Horseshoe, components: list[Prior], coordinates: Coordinates, given: dict[Any, Any]
) -> list[int]:
    """Find the effects that a horseshoe names. A factor's name stands for all of its levels."""
    effects, found = np.flatnonzero(coordinates.kinds[coordinates.kinds != SPLINE] == EFFECT), []
    for name in horseshoe.terms:
        own = [
            j
            for j in effects
            if name in (components[j].name, re.sub(r"\[[^]]*]", "", components[j].term))
            or name == components[j].term
        ]
        if not own:
            terms = dict.fromkeys(components[j].term for j in effects)
            raise ModelError(
                f"The Horseshoe names {quoted(name)}, which is not a free effect of a covariate."
                f"{suggestion(name, terms)} The terms are {listed(terms, 40)}."
            )
        found += own
    if twice := [
        p.name
        for p in (components[j] for j in found)
        if p.shrunk >= 0 or {p.name, p.term} & {*given}
    ]:
        raise ModelError(f"{listed(twice)} would have a Horseshoe and another prior. Give it one.")
    return list(map(int, found))


def _replace(prior: Prior, given: dict[Any, Any], is_scale: bool) -> Prior:
    key = prior.name if prior.name in given else prior.term
    if key not in given:
        return prior
    value = given[key]
    if prior.logit:
        prior = replace(prior, about="its probability")
    is_pair = isinstance(value, tuple | list) and len(value) == 2 and all(map(is_number, value))
    if is_pair and value[1] > 0 and not is_scale and not prior.logit:
        return _normal(prior.name, prior.term, value[0], value[1], prior.about, prior.unit)

    import pymc as pm  # it takes seconds to import, and listing the defaults does not need it
    import pytensor.tensor as pt
    from pymc.distributions.censored import CensoredRV
    from pymc.distributions.distribution import DiracDeltaRV
    from pymc.distributions.transforms import _default_transform
    from pymc.printing import str_for_dist
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.op import RNGConsumerOp

    def random_parts(graph: Any) -> list[Any]:
        return [v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, RNGConsumerOp)]

    operation = getattr(getattr(value, "owner", None), "op", None)
    if (
        not isinstance(operation, RNGConsumerOp)
        or value.ndim != 0
        or value.name is not None
        or not value.dtype.startswith("float")
    ):
        example = (
            "pm.HalfNormal.dist(0.5)" if is_scale else "pm.Normal.dist(0, 1), or a (mean, sd) pair"
        )
        raise ModelError(
            f"The prior for {quoted(key)} must be one continuous PyMC distribution, such as "
            f"{example}."
        )
    parts = random_parts(value)
    if any(isinstance(v.owner.op, CensoredRV | DiracDeltaRV) for v in parts):
        raise ModelError(
            f"The prior for {quoted(key)} gives single values a probability, which NUTS cannot "
            "sample. Bound it with pm.Truncated.dist, or hold the parameter with fixed=."
        )
    if any(v.name for v in parts):
        raise ModelError(
            f"The prior for {quoted(key)} depends on a variable of another PyMC model."
        )
    try:
        draws = pm.draw(value, 1000, random_seed=0, mode="FAST_COMPILE")
        if np.isnan(draws).any():
            raise ValueError("its draws are NaN. Check its parameters, and write them as floats.")
        beyond = pm.logp(value, np.array([-1, 1]) * np.ptp(draws) + [draws.min(), draws.max()])
    except (NotImplementedError, ValueError) as error:
        raise ModelError(
            f"The prior for {quoted(key)} must be a proper distribution: {error}"
        ) from error
    if random_parts(beyond):  # those of a mixture or a truncation have left its density
        raise ModelError(
            f"The prior for {quoted(key)} has a parameter that is itself random. Give numbers: a "
            "normal of unknown scale is much like pm.StudentT.dist(3, mu=0, sigma=1). Or add the "
            "hierarchy to model.to_pymc(), as a pm.Potential on its 'params', and pass the draws "
            "to model.from_pymc()."
        )
    bounded = (transform := _default_transform(operation, value)) is not None
    composite = isinstance(operation, pm.SymbolicRandomVariable)
    if composite and not bounded and np.isinf(pm.draw(beyond, mode="FAST_COMPILE")).any():
        raise ModelError(
            f"The prior for {quoted(key)} has bounds that PyMC does not know, so NUTS would run "
            "into them. Give a mixture's parts the same bounds, or use pm.Truncated.dist."
        )
    if is_scale and not (bounded and draws.min() >= 0):
        raise ModelError(
            f"The prior for {quoted(key)} must be positive, such as pm.HalfNormal.dist(0.5)."
        )
    if prior.logit and not (bounded and 0 <= draws.min() <= draws.max() <= 1):
        raise ModelError(
            f"A prior on the probability of {quoted(key)} must lie within 0 and 1, such as "
            "pm.Beta.dist(2, 38)."
        )
    quantiles = np.quantile(draws, [0.16, 0.5, 0.84])
    quantiles = logit(quantiles.clip(1e-12, 1 - 1e-12)) if prior.logit else quantiles
    low, middle, high = np.log(np.maximum(quantiles, [1e-5, 1e-4, 1e-3])) if is_scale else quantiles
    text = str_for_dist(value).split("~")[-1].strip()
    bounds = -np.inf, np.inf
    if bounded:  # the ends of PyMC's own map from the real line; an angle's has none
        with np.errstate(all="ignore"):
            ends = transform.backward(pt.as_tensor([-np.inf, np.inf]), *value.owner.inputs)
            ends = pm.draw(ends, mode="FAST_COMPILE")
        bounds = (-np.pi, np.pi) if np.isnan(ends).any() else (ends.min(), ends.max())
    sd = (high - low) / 2
    return replace(prior, mean=middle, sd=sd, text=text, distribution=value, bounds=bounds)
