"""What there is to fit in shards: those of a panel, or of rows in memory sent to a cluster."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes._workers import Held, Shared, Workers
from msmbayes.data.panel import Panel, panel_of, shards_of
from msmbayes.data.shards.sources import MOST_ROWS
from msmbayes.errors import ModelError
from msmbayes.inference import stages
from msmbayes.inference.protocol import Likelihood, Problem
from msmbayes.specs.shards.likelihood import sharded
from msmbayes.specs.shards.rows import Binding, Rows
from msmbayes.specs.shards.survey import FEW_SUBJECTS, ShardedSurvey, count_units
from msmbayes.specs.study import Study, sample_of


class Tally(NamedTuple):
    """What a shard holds."""

    counts: Array  # of subjects, intervals and modelled rows
    weights: Array  # (subjects and intervals, their sum and how many are positive)
    varies: bool  # whether any subject has several weights
    units: pd.DataFrame


def tally(rows: Rows, binding: Binding) -> Tally:
    """Count a shard's rows."""
    data, own = rows.data, rows.data.survey.weights
    pairs = zip((own, data.weights[data.rows.starts]), rows.means, strict=True)
    return Tally(
        np.array([len(own), len(data.rows.starts), data.modelled.sum()]),
        np.array([[mean * each.sum(), np.count_nonzero(each)] for each, mean in pairs]),
        not np.array_equal(data.weights, own[data.rows.subject]),
        count_units(rows.units(binding.clustered), rows.strata, own),
    )


@dataclass(frozen=True, eq=False)
class ShardedCohort:
    """Implements `study.Scattered`."""

    panel: Panel
    local: Study  # of the sample that the model learned from, or of all the rows
    workers: Workers
    binding: Shared
    survey: ShardedSurvey
    counts: Array

    @property
    def facts(self) -> dict[str, int]:
        """Its size."""
        return {"Subjects": int(self.counts[0]), "Intervals": int(self.counts[1])}

    def problem(self, client: Any = None) -> Problem:
        """Return what inference needs, with the shards on a cluster if one is given."""
        own, shards = self.local.problem, shards_of(self.panel)
        workers = shards.on(client) if shards else self.workers
        whole = sharded(own.likelihood, workers, self.binding, self.survey)
        sample = own.sample and partial(self._sample, whole)
        subjects = pd.Index(["in some shard"]) if shards else own.subjects
        return replace(own, likelihood=whole, subjects=subjects, sample=sample)

    def _sample(self, whole: Any, low: float, high: float) -> Likelihood:
        shards, count = shards_of(self.panel), self.counts[0]
        if low == 0 and high <= min(stages.PILOT / count, shards.share if shards else 1):
            return sample_of(self.local.spec, self.local.data, low, high)
        return whole.following(lots=(low, high, max(stages.SAMPLE / count, high)))

    def sampled(self, marked: bool) -> Study:
        """Return the study of the panel's sample, with or without its extremes and rare levels."""
        shards, spec = shards_of(self.panel), self.local.spec
        assert shards is not None
        panel = panel_of(shards.sample if marked else shards.drawn(shards.share))
        return Study.of(spec, panel, spec.read(panel))

    def dropped(self) -> pd.DataFrame:
        """Return the rows that were left out, under the name of their shard."""
        found = [own for own, _ in self.workers.map(_dropped, self.binding)]
        names = [shard.name.replace("'", "") for shard in self.workers.shards]
        return pd.concat(found, keys=names)


def _dropped(held: Held, binding: Binding) -> pd.DataFrame:
    panel, _, reasons = binding.select(held)
    return panel.shown(list(reasons)).assign(reason=list(reasons.values()))


def joined(
    local: Study, workers: Workers, binding: Binding, tallies: Sequence[Any], panel: Panel
) -> ShardedCohort:
    """Add up what the shards hold."""
    if getattr(local.spec, "impute", False):
        raise ModelError("Onset cannot be imputed in shards. Use left_censoring='integrate'.")
    counts, weights = (np.sum([own[i] for own in tallies], axis=0) for i in range(2))
    means = weights[:, 0] / weights[:, 1]
    binding = replace(binding, means=(means[0], means[int(any(own.varies for own in tallies))]))
    columns, units = local.data.survey.columns, [own.units for own in tallies]
    survey = ShardedSurvey.of(int(counts[0]), columns, units, binding.clustered)
    return ShardedCohort(panel, local, workers, Shared(binding), survey, counts)


class _InMemory(NamedTuple):
    """A shard of rows that have been checked."""

    rows: Rows


def scattered(study: Study, client: Any) -> Problem:
    """Return the problem of a study in memory, with its subjects dealt out to a cluster."""
    data, survey, parts = study.data, study.data.survey, []
    threads = max(sum(client.nthreads().values()), 1)
    count = threads * -(-len(data.rows) // (MOST_ROWS * threads))
    strata, clusters = survey.stratum[survey.cluster], survey.cluster.astype(np.uint64)
    for own in np.array_split(np.arange(len(data.subjects)), min(count, len(data.subjects))):
        (chosen := np.zeros(len(data.subjects), dtype=bool))[own] = True
        parts.append(_InMemory(Rows(data.among(chosen), strata[own], clusters[own])))
    few = survey.grouped and len(data.subjects) <= FEW_SUBJECTS
    binding = Binding(
        study.spec, None, uuid.uuid4().hex, clustered="cluster" in survey.columns or few
    )
    tallies = [tally(part.rows, binding) for part in parts]
    return joined(
        study, Workers(parts, [()] * len(parts), client), binding, tallies, study.panel
    ).problem()
