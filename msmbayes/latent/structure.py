"""A model's latent values and group effects, without its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.inference.arrow import Layout
from msmbayes.terms.choices import Choices
from msmbayes.terms.covariates import Variable
from msmbayes.terms.design import Design
from msmbayes.terms.parameters import INTERCEPT, MEMBERSHIP, Parameters


@dataclass(frozen=True, eq=False)
class Partition:
    """One set of latent classes."""

    name: str
    barred: Array  # (level, transition) marks the moves that a class never makes
    membership: Choices  # from the first level to each of the others


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups that some columns define."""

    written: tuple[str, ...]  # the columns, as the formulas call them
    levels: pd.DataFrame  # a row for each group, under the panel's names for them

    @property
    def labels(self) -> Array:
        """The name of each group."""
        if len(self.written) == 1:
            return self.levels.iloc[:, 0].to_numpy()
        return np.array(["/".join(texts) for texts in _texts(self.levels)], dtype=object)

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return _texts(self.levels)

    def within(self, frame: pd.DataFrame) -> bool:
        """Tell whether a frame has its columns."""
        return all(name in frame for name in self.levels)

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's group; −1 for a new one, and if the frame lacks the columns."""
        if not self.within(frame):
            return np.full(len(frame), -1)
        return self._index.get_indexer(_texts(frame[list(self.levels)]))


def _texts(frame: pd.DataFrame) -> pd.MultiIndex:
    parts = (pd.factorize(frame[name], use_na_sentinel=False) for name in frame)
    return pd.MultiIndex.from_arrays(
        [np.array([*map(as_text, values)], dtype=object)[codes] for codes, values in parts]
    )


@dataclass(frozen=True, eq=False)
class Latent:
    """Frailties, classes and groupings, and where their coefficients lie.

    The design sees a frailty, and a group effect, as a column that is one unless a frame says
    otherwise. So their coefficients can be multiplied by their values instead.
    """

    design: Design
    frailties: tuple[str, ...]
    partitions: tuple[Partition, ...]
    groupings: tuple[Grouping, ...]
    since: tuple[str, float] | None  # the clock, and its value, at which the distribution holds
    entry_times: Array  # (spell, 2) otherwise it holds at entry, evenly between these times
    entry_shares: Array  # (spell, state) the share of subjects who entered then and there

    @property
    def personal(self) -> list[str]:
        """The names of the frailties and of the sets of classes."""
        return [*self.frailties, *(partition.name for partition in self.partitions)]

    @cached_property
    def combinations(self) -> Array:
        """(combination, partition): every way of taking one class from each set."""
        each = list(product(*(range(len(partition.barred)) for partition in self.partitions)))
        return np.array(each, dtype=np.int64).reshape(len(each), -1)

    @cached_property
    def loadings(self) -> dict[str, Array]:
        """The coefficients that each frailty multiplies, and then each group effect's own."""
        own = {name: self.design.parameters_using(name) for name in self.frailties}
        own |= {name: [i] for name, i in zip(self.terms, self.design.grouped, strict=True)}
        return {name: np.array(index, dtype=np.int64) for name, index in own.items()}

    @property
    def terms(self) -> list[str]:
        """The names of the group effects' SDs."""
        return [self.design.parameters.names[i] for i in self.design.grouped]

    @cached_property
    def owners(self) -> Array:
        """The grouping of each of those."""
        written = [grouping.written for grouping in self.groupings]
        return np.array([written.index(tuple(c)) for c in self.design.grouped.values()], dtype=int)

    @cached_property
    def layout(self) -> Layout:
        """Where each group's effects lie in one vector."""
        return Layout.of(self.owners, [len(grouping.levels) for grouping in self.groupings])

    @property
    def effect_names(self) -> list[str]:
        """The name of each effect there."""
        names = np.empty(len(self.layout.terms), dtype=object)
        for term, (name, owner) in enumerate(zip(self.terms, self.owners, strict=True)):
            labels = self.groupings[owner].labels
            names[self.layout.of_term(term)] = [f"{name}[{as_text(label)}]" for label in labels]
        return names.tolist()

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return (term, row): each row's group, or −1."""
        found = [grouping.codes(frame) for grouping in self.groupings]
        return np.reshape(found, (len(found), len(frame))).astype(np.int64)[self.owners]

    def effects_of(self, frame: pd.DataFrame, effects: Array) -> Array:
        """Pick (…, row, term) out of all the effects; zero for a group that is not known."""
        return self.layout.pick(effects, self.codes(frame))

    @property
    def membership_variables(self) -> dict[str, Variable]:
        """The columns that the classes' shares depend on."""
        return {n: v for p in self.partitions for n, v in p.membership.variables.items()}

    def parameters(self, others: Parameters) -> Parameters:
        """Add the parameters of the classes' shares to the others."""
        for partition in self.partitions:
            assert partition.membership.design is not None
            others = others.joined(partition.membership.design.parameters, MEMBERSHIP)
        return others

    def assign(
        self, frame: pd.DataFrame, combination: Any = 0, values: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Give rows a combination of classes, and values of frailties and group effects."""
        columns = {name: 1.0 for name in self.frailties if name not in frame} | dict(values or {})
        chosen = self.combinations[np.broadcast_to(combination, len(frame))]
        for partition, codes in zip(self.partitions, chosen.T, strict=True):
            columns[partition.name] = self.design.variables[partition.name].coded(codes)
        return frame.assign(**columns)

    @cached_property
    def barred(self) -> list[Array]:
        """For each combination, the intercepts of the moves that it never makes."""
        intercepts = np.flatnonzero(self.design.parameters.kinds == INTERCEPT)
        marks = np.zeros((len(self.combinations), len(intercepts)), dtype=bool)
        for partition, codes in zip(self.partitions, self.combinations.T, strict=True):
            marks |= partition.barred[codes]
        return [intercepts[own] for own in marks]

    def barring(self, coefficients: Array, combination: int, by: float = 1e4) -> Array:
        """Return coefficients under which a combination's barred moves have no hazard."""
        coefficients = coefficients.copy()
        coefficients[..., self.barred[combination]] -= by
        return coefficients

    def features(self, frame: pd.DataFrame, partitions: Any = None) -> Array:
        """Return (combination, row, coefficient) for the last coefficients, the classes' shares'.

        Their product is a log probability, up to a constant. It may count only some partitions.
        """
        sizes = [partition.membership.size for partition in self.partitions]
        found = np.zeros((len(self.combinations), len(frame), sum(sizes)))
        for partition, codes in zip(self.partitions, self.combinations.T, strict=True):
            if partitions is None or partition in partitions:
                matrix, first = partition.membership.matrix(frame), self.partitions[0].membership
                for pair, column, coefficient in partition.membership.wiring:
                    found[codes == pair + 1, :, coefficient - first.offset] = matrix[:, column]
        return found


def log_shares(features: Array, coefficients: Array) -> Array:
    """Return each combination's log probability, as (combination, row, …draw)."""
    own = coefficients[..., coefficients.shape[-1] - features.shape[-1] :]
    return log_softmax(features @ own.T, axis=0)
