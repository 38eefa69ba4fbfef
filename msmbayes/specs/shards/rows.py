"""One shard's rows as a model reads them, and its likelihood, where the shard lives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes._workers import Held
from msmbayes.data.lots import drawn, keys_of
from msmbayes.data.panel_data import PanelData
from msmbayes.data.shards.panel import Reader
from msmbayes.errors import NothingToModel
from msmbayes.inference.protocol import halved
from msmbayes.latent.members import Members
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import Spec

# The bytes that a row takes, with its likelihoods but without their chunks, and each column more.
_ROW_BYTES, _COLUMN_BYTES = 130, 16
# The likelihoods with placed nodes that a shard keeps: the present one and its rival.
_PLACEMENTS = 2


@dataclass(frozen=True, eq=False)
class Rows:
    """A shard's checked rows, and its subjects' places in the design of the whole panel."""

    data: Intervals
    strata: Any  # their labels
    clusters: Array  # their keys
    means: tuple[float, float] = (1.0, 1.0)  # that its subjects' and intervals' weights are over

    @classmethod
    def of(cls, panel: PanelData, data: Intervals) -> "Rows":
        """Look up the design's columns."""
        rows, columns = data.rows, panel.survey_columns
        given = {
            k: panel.frame[name].take(rows.position[rows.first]) for k, name in columns.items()
        }
        strata = given["strata"].to_numpy() if "strata" in given else np.zeros(len(data.subjects))
        clusters, means = data.keys, (1.0, 1.0)
        if "cluster" in given:  # whose labels each stratum may use again
            clusters = pd.util.hash_array(keys_of(given["cluster"])) + keys_of(strata)
        if "weights" in given:
            raw = panel.numbers(columns["weights"])[rows.position]
            own, each = raw[rows.first], raw[rows.starts]
            means = (
                own.sum() / data.survey.weights.sum(),
                each.sum() / data.weights[rows.starts].sum(),
            )
        return cls(replace(data, ranges={}, dropped={}), strata, clusters, means)

    @property
    def nbytes(self) -> int:
        """Roughly what it holds."""
        frames = self.data.frame, self.data.own, self.data.measured
        return len(self.data.rows) * (_ROW_BYTES + _COLUMN_BYTES * sum(f.shape[1] for f in frames))

    def units(self, clustered: bool) -> Array:
        """Return the key of each subject's cluster, or else stratum."""
        return self.clusters if clustered else keys_of(self.strata)

    @cached_property
    def bound(self) -> dict[Any, Any]:
        """The likelihoods that have been made of it."""
        return {}


class Recipe(NamedTuple):
    """Which likelihood of a shard is meant. Any worker can make the same again from this."""

    lots: tuple[float, float, float] | None = None  # from, to, and the end of their sample
    halvings: int = 0
    placed: tuple[int, Array, Array | None] | None = None  # at this grid, coefficients, effects
    rungs: tuple[int, ...] | None = None
    effects: Array | None = None


@dataclass(frozen=True, eq=False)
class Binding:
    """A spec, and what it takes to bind it to any one shard."""

    spec: Spec
    reader: Reader | None  # None for shards of rows that were checked in memory
    key: str  # under which shards keep their rows
    means: tuple[float, float] = (1.0, 1.0)  # of the weights of all subjects, and all intervals
    clustered: bool = field(default=False, kw_only=True)

    def select(self, held: Held) -> tuple[PanelData, Intervals | None, Mapping[int, str]]:
        """Read a shard; also return any rows that the model uses, and why it leaves others out."""
        assert self.reader is not None
        try:
            data = self.spec.select(panel := self.reader.of(held))
        except NothingToModel as error:
            return panel, None, error.dropped
        return panel, data, data.dropped

    def rows(self, held: Held, lots: Any = None) -> Rows | None:
        """Return a shard's rows, or those of the sample that these lots belong to."""

        def read() -> Rows | None:
            panel, data, _ = self.select(held)
            return None if data is None else Rows.of(panel, self.spec.adopt(panel, data))

        def thinned() -> Rows | None:
            rows = self.rows(held)
            if rows is None or not (chosen := drawn(rows.data.keys, 0.0, lots[2])).any():
                return None
            return _Few(
                rows.data.among(chosen), rows.strata[chosen], rows.clusters[chosen], rows.means
            )

        if lots is not None:
            return held.remembered("sample", (self.key, lots[2]), thinned)
        return held.shard.rows if self.reader is None else held.remembered("rows", self.key, read)

    def _bind(self, rows: Rows, lots: Any) -> tuple[Any, Members | None] | None:
        data, (by_subject, by_interval) = rows.data, np.divide(rows.means, self.means)
        if lots is not None and not (chosen := drawn(data.keys, *lots[:2])).all():
            if not chosen.any():
                return None
            data = data.among(chosen)
        if "weights" in data.survey.columns:
            survey = replace(data.survey, weights=data.survey.weights * by_subject)
            data = replace(data, survey=survey, weights=data.weights * by_interval)
        whole: Any = self.spec.bind(data)
        return (whole.inner, whole.members) if self.spec.design.grouped else (whole, None)

    def likelihood(self, rows: Rows, recipe: Recipe) -> tuple[Any, Members | None] | None:
        """Follow a recipe; also return any groups' members. None if it leaves no subject."""
        if recipe.lots not in rows.bound:
            rows.bound[recipe.lots] = self._bind(rows, recipe.lots)
        if (found := rows.bound[recipe.lots]) is None:
            return None
        (likelihood, members), halvings = found, recipe.halvings

        def given(own: Any, effects: Array | None) -> Any:
            return own if effects is None or members is None else members.given(own, effects)

        if recipe.placed is not None:
            level, coefficients, effects = recipe.placed
            kept = rows.bound.setdefault("placed", {})
            key = level, coefficients.tobytes(), effects is None or effects.tobytes()
            own = kept.pop(key, None) or given(halved(likelihood, level), effects).placed(
                coefficients
            )
            kept[key], likelihood, halvings = own, own, halvings - level
            for old in list(kept)[:-_PLACEMENTS]:
                del kept[old]
        finer: Any = halved(likelihood, halvings)
        if recipe.rungs is not None and recipe.rungs != finer.rungs:
            finer = finer.with_rungs(recipe.rungs)
        return given(finer, recipe.effects), members


class _Few(Rows):
    """A sample's rows, which are always worth keeping."""

    nbytes = 0


class OnShard(NamedTuple):
    """What a pass has at hand on a shard."""

    likelihood: Any
    members: Any
    rows: Rows
    binding: Binding


def on_shard(
    held: Held, binding: Binding, recipe: Recipe, function: Callable[..., Any], *arguments: Any
) -> Any:
    """Call a function of a shard's likelihood; return None if it has no subjects."""
    rows = binding.rows(held, recipe.lots)
    found = rows and binding.likelihood(rows, recipe)
    with np.errstate(over="ignore", invalid="ignore"):  # a wild step gives −∞, and is retried
        return function(OnShard(*found, rows, binding), *arguments) if rows and found else None
