"""A spec for a model without data, which made-up histories give its terms and its time scale."""

import warnings

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.panel import Panel
from msmbayes.errors import DataWarning, ModelError
from msmbayes.models.assumed.inputs import Inputs
from msmbayes.models.base import study_of
from msmbayes.models.markov.model import MarkovModel
from msmbayes.models.semi_markov.model import SemiMarkovModel
from msmbayes.prediction.protocol import DURATION
from msmbayes.prediction.uncertain import estimate_of
from msmbayes.specs.spec import Spec
from msmbayes.terms.covariates import Variable


def _time_scale(inputs: Inputs) -> float:
    """Return about how long the process takes, which sets the first grids and horizons."""
    edges = inputs.graph.edges
    rates, shapes = np.zeros(len(edges)), np.ones(len(edges))
    for term in inputs.terms:
        estimate = estimate_of(term.amount)
        if term.kind == "rate":
            rates[term.edges] = np.maximum(rates[term.edges], estimate)
        elif term.kind == "shape":
            shapes[term.edges] = estimate
    # Each state's is the inverse of the time at which a cumulative hazard reaches three.
    paces = np.bincount(edges[:, 0], (rates / 3) ** (1 / shapes))
    return 1 / max(paces[paces > 0].min() if paces.any() else 1.0, inputs.slope / 3)


def _spread(
    cuts: set[float], low: float, span: float, count: int, rng: np.random.Generator
) -> Array:
    """Return values from ``low`` on, with as many in each period that the cuts make."""
    bounds = sorted(cuts)
    low = min(low, bounds[0] - span / 8) if bounds and low >= bounds[0] else low
    bounds = [low, *bounds, max([low + span, *(cut + span / 8 for cut in bounds)])]
    period = rng.permutation(count) % (len(bounds) - 1)
    return np.array(bounds)[period] + np.diff(bounds)[period] * rng.uniform(0.05, 0.95, count)


def build(inputs: Inputs) -> tuple[Spec, Array]:
    """Return the spec, and (term, coefficient): what turns the terms' values into coefficients."""
    graph, time, rng = inputs.graph, inputs.time, np.random.default_rng(0)
    count, span = 20 * (len(inputs.terms) + 10), _time_scale(inputs)
    low = inputs.earliest if np.isfinite(inputs.earliest) else inputs.at.get(time, 0.0)
    rows = pd.DataFrame(index=range(count))
    for name, levels in inputs.levels.items():
        if levels is None:
            rows[name] = inputs.at.get(name, 0.0) + rng.normal(size=count)
        else:
            rows[name] = pd.Categorical.from_codes(rng.permutation(count) % len(levels), levels)
    rows[time] = _spread(inputs.cuts.get(time, set()), low, span, count, rng)
    for name in inputs.clocks:
        rows[name] = inputs.at.get(name, 0.0) + span * rng.random(count)
    rows[DURATION] = _spread(inputs.cuts.get(DURATION, set()), 0.0, span, count, rng)

    formulas = [" + ".join(inputs.formulas.get(e, ["1"])) for e in range(len(graph.edges))]
    hazards = dict(zip(graph.moves, formulas, strict=True))
    timed = DURATION in inputs.levels or DURATION in inputs.cuts
    timed |= any(term.kind == "shape" for term in inputs.terms)
    moves = graph.edges[np.arange(count) % len(graph.edges)]
    frame = rows.rename(columns={DURATION: "(spent)"}).take(np.arange(count).repeat(2))
    frame["(subject)"], frame["(state)"] = frame.index, pd.Index(graph.states).take(moves.ravel())
    for name in time, *inputs.clocks:
        frame[name] += np.tile([0, 1e-4 * span], count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they would be about these histories
        panel = Panel(
            frame,
            subject="(subject)",
            time=time,
            state="(state)",
            exact="all",
            states=graph.states,
            clocks=inputs.clocks,
            date_format=False,
        )
        model = (
            SemiMarkovModel(panel, hazards, duration_at_entry="(spent)")
            if timed
            else MarkovModel(panel, hazards)
        )
    spec = study_of(model).spec
    design = spec.design
    for name in (
        n for n, own in inputs.levels.items() if own is None and n not in design.advancing
    ):
        design.variables[name] = Variable(None, -np.inf, np.inf, False)  # no value is far out

    matrix, found = (
        design.matrix(rows, None, 0.0, 0.0),
        np.zeros((len(inputs.terms), len(design.parameters.names))),
    )
    for edge in range(len(graph.edges)):
        _, columns, own = design.wiring[design.wiring[:, 0] == edge].T
        wanted = np.zeros((count, len(inputs.terms)))
        for j, term in enumerate(inputs.terms):
            wanted[:, j] = term.column(rows) if edge in term.edges else 0.0
        solved = np.linalg.lstsq(matrix[:, columns], wanted, rcond=None)[0]
        if not np.allclose(matrix[:, columns] @ solved, wanted, atol=1e-7 * np.abs(wanted).max()):
            raise ModelError(f"The terms of {graph.names[edge]} cannot be combined.")
        found[:, own] = solved.T
    return spec, found
