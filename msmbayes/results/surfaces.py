"""The hazards of a fit over the two variables of each of its surfaces."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes.errors import PredictionError
from msmbayes.prediction.protocol import Cases
from msmbayes.specs.fitted import Fitted
from msmbayes.terms.covariates import read_people
from msmbayes.terms.surfaces import Surface

_POINTS = 60


def hazard_surfaces(fitted: Fitted[Any], covariates: Any) -> dict[str, tuple[pd.DataFrame, Any]]:
    """Return, by transition, a table of the hazard and a mark on its cells that lie among data."""
    process, design, found = fitted.spec.process, fitted.spec.design, {}
    coefficients = fitted.result.coefficients[None].copy()
    coefficients[:, list(design.grouped)] = 0.0  # a typical group
    for slot, surface in design.shapes:
        if not isinstance(surface, Surface):
            continue
        names = [margin.variable for margin in surface.margins]
        others = {name: own for name, own in design.variables.items() if name not in names}
        if process.time in others and not design.columns_using(process.time):
            del others[process.time]
        person = read_people(covariates, others, None, fitted.declaration.spellings)
        if len(person) > 1:
            raise PredictionError(
                "A surface is drawn for one person. Give covariates as a mapping."
            )
        places = (np.arange(_POINTS) + 0.5) / _POINTS * (len(surface.edges[0]) - 1)
        x, y = (np.interp(places, np.arange(len(edges)), edges) for edges in surface.edges)
        values = [own.ravel() for own in np.meshgrid(x, y, indexing="ij")]
        frame = person.iloc[[0] * _POINTS**2].assign(**dict(zip(names, values, strict=True)))
        frame = frame if process.time in frame else frame.assign(**{process.time: 0.0})
        cases = Cases([frame], np.empty(0))
        rates = process.hazards(coefficients, cases, np.zeros((len(frame), 1)))[0, :, 0]
        seen = np.isin(surface.cells(values), surface.seen).reshape(_POINTS, -1)
        for transition in slot.columns:
            axes = pd.Index(x, name=names[0]), pd.Index(y, name=names[1])
            table = pd.DataFrame(rates[:, transition].reshape(_POINTS, -1), *axes)
            found[f"{design.predictors[transition]}: {surface.name}"] = table, seen
    if not found:
        raise PredictionError("The model has no surface, such as pspline(age, year).")
    return found
