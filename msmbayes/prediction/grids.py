"""``over=``: a prediction at every combination of some covariates' values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._limits import MAX_PREDICTION_CELLS
from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.data.spelling import as_list, plain
from msmbayes.errors import PredictionError
from msmbayes.terms.covariates import Variable, read_people

_TAKEN = "draw person start end time state from_state to_state transition level item quantile"


@dataclass(frozen=True)
class Grid:
    """Each covariate's values, as the model reads them."""

    values: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def read(
        cls, given: Any, variables: Mapping[str, Variable], spellings: Mapping[str, str]
    ) -> "Grid":
        """Check a mapping from covariates to values, or the names of covariates with levels."""
        wanted = given if isinstance(given, Mapping) else dict.fromkeys(as_list(given))
        found = {}
        for own, values in wanted.items() if given is not None else ():
            if (name := spellings.get(own, own)) not in variables:
                raise PredictionError(
                    f"over names {quoted(own)}, which is not a covariate that this prediction "
                    f"reads.{suggestion(own, variables)} They are {listed(variables)}. For several "
                    "times, give a list as the start or the end."
                )
            if name in _TAKEN.split():
                raise PredictionError(
                    f"Predictions have a dimension {quoted(name)} already. Rename the column, or "
                    "give covariates= a frame with a row for each value."
                )
            variable = variables[name]
            if not len(values := as_list((variable.levels or ()) if values is None else values)):
                raise PredictionError(
                    f"Give over= the values of {quoted(name)}, as in "
                    f"{{{name!r}: [{variable.low:g}, {variable.high:g}]}}."
                )
            found[name] = read_people(pd.DataFrame({name: values}), {name: variable}, None)[name]
            if found[name].duplicated().any():
                raise PredictionError(f"over gives {quoted(name)} a value twice: {listed(values)}.")
        if np.prod([float(len(own)) for own in found.values()]) > MAX_PREDICTION_CELLS // 100:
            raise PredictionError(
                f"over makes more than {MAX_PREDICTION_CELLS // 100:,} combinations. Give fewer."
            )
        return cls(found)

    @property
    def size(self) -> int:
        """The number of combinations."""
        return int(np.prod([len(own) for own in self.values.values()]))

    @property
    def axes(self) -> dict[str, Array]:
        """The labels of each dimension."""
        return {name: pd.Index([*map(plain, own)]).to_numpy() for name, own in self.values.items()}

    def places(self, count: int, inner: int = 1) -> dict[str, Array]:
        """Return each row's place in each dimension, if each combination has ``inner`` rows."""
        shape = [len(own) for own in self.values.values()]
        cells = np.arange(count) // inner % self.size
        return dict(zip(self.values, np.unravel_index(cells, shape) if shape else (), strict=True))

    def completed(self, given: Any, but: list[str]) -> Any:
        """Give covariates the first combination, in place of any values of their own."""
        first = {name: own.iloc[0] for name, own in self.values.items() if name not in but}
        if isinstance(given, pd.DataFrame):
            return given.assign(**first) if first else given
        if first and (given is None or isinstance(given, Mapping | pd.Series)):
            return {**({} if given is None else given), **first}
        return given

    def crossed(self, people: pd.DataFrame) -> pd.DataFrame:
        """Repeat each person at every combination."""
        if not self.values:
            return people
        people = people.take(np.arange(len(people)).repeat(self.size))
        places = self.places(len(people))
        return people.assign(**{n: own.array.take(places[n]) for n, own in self.values.items()})
