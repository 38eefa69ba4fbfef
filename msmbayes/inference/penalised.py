"""A whole fit by scoring: starts, λ, the grid's check and the covariance."""

from typing import Any, cast

import numpy as np
import pandas as pd

from msmbayes._messages import listed, require_choice, require_count
from msmbayes._types import Array, Seed
from msmbayes.errors import ModelError
from msmbayes.inference.covariance import KINDS, estimate_covariance
from msmbayes.inference.monotone_draws import with_monotone_draws
from msmbayes.inference.protocol import (
    Likelihood,
    Problem,
    grid_of,
    groups_of,
)
from msmbayes.inference.result import Maximum, ScoringResult, label
from msmbayes.inference.scoring import MAX_ITERATIONS, Mode
from msmbayes.inference.search import FAR_BELOW, Search, climb, default_starts
from msmbayes.inference.smoothing import (
    LOWEST,
    Criterion,
    read_group_smoothing,
    read_smoothing,
)
from msmbayes.inference.stages import climb_in_stages
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.inference.weakness import describe_splines, describe_weak, weak_parameters
from msmbayes.terms.penalties import by_block, smoothing_names


def fit_by_scoring(
    problem: Problem,
    *,
    smoothing: Any = "aic",
    covariance: str = "auto",
    init: Any = None,
    fixed: Any = None,
    equal: Any = None,
    starts: int | None = None,
    max_iterations: int = MAX_ITERATIONS,
    random_seed: Seed = 0,
) -> tuple[ScoringResult, Likelihood]:
    """Maximise the penalised likelihood; also return it on the grid that served.

    The keywords are those of a model's ``fit``.
    """
    require_choice("covariance", covariance, KINDS)
    require_count("starts", 1 if starts is None else starts, 1)
    require_count("max_iterations", max_iterations, 1)
    table = problem.parameters
    smoothing, held = read_group_smoothing(smoothing, table)
    fixed, equal = table.constraints(fixed, equal)
    if twice := [table.names[i] for i in fixed if i in held]:
        raise ModelError(f"Both smoothing= and fixed= hold {listed(twice)}. Leave out one.")
    coordinates = table.coordinates(held | fixed, (), equal)
    given = table.read(init, "init")
    start = problem.start(coordinates, given)
    labels = problem.labels.within(coordinates, start, [table.names[i] for i in given], signs=False)
    rule = read_smoothing(smoothing, coordinates.splines)
    choice = Criterion(rule, coordinates.splines) if isinstance(rule, str) else rule
    search = Search(
        coordinates, start, choice, max_iterations, None, labels, problem.scattered, problem
    )
    # A table of candidates must come from the same grid as the fit.
    tabulated = isinstance(choice, list) and any(len(values) > 1 for values in choice)
    count = starts or default_starts(problem, coordinates, init)
    mode, warnings, modes, facts = None, list[str](), None, dict[str, str]()
    if starts is None and not tabulated:  # what a table shows must come from all the subjects
        mode, count, facts = climb_in_stages(search, problem, count, random_seed, covariance)
    if mode is None:
        mode, warnings, modes = climb(search, problem.likelihood, count, random_seed, tabulated)

    spread, covariance_warnings = estimate_covariance(mode, covariance, isinstance(rule, str))
    vague, faint = weak_parameters(coordinates, mode.z, spread), labels.faint(coordinates, mode.z)
    weak = [name for name in vague if name not in faint]
    remedies = [_remedy(min(own)) for _, own in by_block(coordinates.splines, mode.smoothing)]
    warnings = [
        *_describe_stop(mode, search, bool(warnings)),
        *warnings,
        *_describe_modes(modes, asked=starts is not None),
        *covariance_warnings,
        *coordinates.describe_bounds(mode.z),
        *problem.describe(mode.objective.likelihood, coordinates, mode.z),
        *describe_weak(table, weak),
        *_describe_faint([name for name in vague if name in faint]),
        *describe_splines(coordinates, mode.z, spread.matrix, remedies),
    ]
    how = rule if isinstance(rule, str) else "given" if search.candidates is None else "grid search"
    likelihood, jacobian = mode.objective.likelihood, coordinates.parameters.jacobian(mode.z)
    matrix = jacobian.T @ spread.matrix @ jacobian
    df = likelihood.survey.df() if spread.kind == "sandwich" else np.inf
    size = edf = float(mode.edf.sum())
    if likelihood.survey.columns:  # the design-based AIC of Lumley and Scott
        size = float(np.vdot(spread.inverse_information(mode), mode.score_variance))
    effects, lacking = None, mode.rest
    if (groups := groups_of(likelihood)) is not None:
        at, standing = coordinates.coefficients(mode.z), mode.standing(observed=True)
        effects, lacking = groups.effects(at, cast(Array, standing.covariance))
    loglik, penalised = float(mode.at.value + lacking), float(mode.value + lacking)
    shares = {spline.name: mode.edf[spline.index].sum() for spline in coordinates.splines}
    strengths = pd.Index(smoothing_names(coordinates.splines), name="spline")
    normal = Uncertainty(mode.z, spread.root, spread.probes, df=df)
    result = ScoringResult(
        coordinates,
        grid_of(likelihood).level,
        Maximum.of(mode),
        with_monotone_draws(normal, mode, covariance, isinstance(rule, str)),
        *label(coordinates, coordinates.parameters(mode.z), matrix, spread.unbounded(jacobian)),
        converged=mode.converged,
        warnings=list(warnings),
        loglik=loglik,
        penalised_loglik=penalised,
        edf=edf,
        aic=2 * (size - loglik),
        penalised_aic=2 * (size - penalised),
        smoothing=pd.Series(mode.smoothing, strengths, float, "smoothing"),
        spline_edf=pd.Series(shares, pd.Index(list(shares), name="spline"), float, "edf"),
        candidates=search.candidates,
        modes=modes,
        weak=weak,
        covariance=spread.kind,
        iterations=mode.iterations,
        spread=spread,
        rule=how,
        choice=choice,
        search_warnings=warnings,
        effects=effects,
        facts=facts,
    )
    return result, likelihood


def _remedy(smoothing: float) -> str:
    """Say what to do about a wild spline that has this λ."""
    simpler = "use a simpler hazard, such as a constant, or weibull() for a spike at the start."
    if smoothing >= 1e4:
        return f"Share it with other transitions, or {simpler}"
    larger = max(10, 10 ** np.ceil(np.log10(smoothing + 1e-9) + 1))
    return f"Fix a larger λ, such as smoothing={larger:g}; or {simpler}"


def _describe_stop(mode: Mode, search: Search, grid_failed: bool) -> list[str]:
    warnings = []
    if not mode.converged:
        advice = (
            f" It stopped after {mode.iterations} iterations. Raise max_iterations=, try starts=10 "
            "or other values in init=, or simplify the model."
        )
        alarm = "THE FIT DID NOT CONVERGE, so its estimates must not be used."
        warnings.append(alarm if grid_failed else alarm + advice)
    elif not search.settled:
        warnings.append(
            "The search for λ did not converge; the fit is right for the λ it shows. Fix λ with "
            "smoothing=, or give a list of candidates."
        )
    if isinstance(search.smoothing, Criterion):
        names = smoothing_names(search.coordinates.splines)
        if rough := [names[j] for j in np.flatnonzero(mode.smoothing < 2 * LOWEST)]:
            warnings.append(
                f"λ fell to the lower end of its range, {LOWEST:g}, for {listed(rough)}. Such a "
                f"curve is barely smoothed, and its hazard may swing wildly. {_remedy(LOWEST)}"
            )
    elif search.candidates is not None and not search.candidates["converged"].all():
        warnings.append(
            f"{(~search.candidates['converged']).sum()} of the candidates for λ did not converge, "
            "and were passed over. fit.smoothing_search marks them."
        )
    return warnings


def _describe_faint(names: list[str]) -> list[str]:
    return [
        f"The likelihood is all but flat where {listed(names)} is near zero, so its standard error "
        "is far too large, and so are the intervals of predictions. Drop the frailty or, for an "
        "upper limit, hold it with fixed= at several values or use method='nuts'."
    ] * bool(names)


def _describe_modes(modes: pd.DataFrame | None, asked: bool) -> list[str]:
    if modes is None or len(modes) < 2:
        return []
    found = modes["minus2loglik"]
    if not asked and found[1] - found[0] >= FAR_BELOW:
        return []
    return [
        f"The likelihood has at least {len(modes)} maxima, with −2 log L (penalised) of "
        f"{listed(found.round(2), 5)}. The fit is the highest; fit.modes holds them all. "
        "Standard errors describe this one only."
    ]
