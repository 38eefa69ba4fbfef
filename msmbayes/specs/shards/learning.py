"""Learning a model of a panel in shards.

The model's own constructor runs on the panel's sample. Each shard then names any subjects who show
a range or a level that the sample lacks, and the constructor runs again with those too.
"""

import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmbayes._messages import listed
from msmbayes._tasks import collected_warnings
from msmbayes._types import Array
from msmbayes._workers import Held, Shared, kind_of
from msmbayes.data.lots import keys_of
from msmbayes.data.panel import Panel, panel_of, shards_of
from msmbayes.data.panel_data import PanelData
from msmbayes.data.shards.marks import MOST_LEVELS, Marks, beyond, keys_in, marks_of, most_of
from msmbayes.data.shards.panel import Shards
from msmbayes.errors import DataWarning, _warn
from msmbayes.specs.intervals import Intervals, Ranges
from msmbayes.specs.shards.cohort import ShardedCohort, Tally, joined, tally
from msmbayes.specs.shards.rows import Binding, Rows
from msmbayes.specs.shards.survey import FEW_SUBJECTS
from msmbayes.specs.spec import Spec
from msmbayes.specs.study import Study
from msmbayes.specs.unseen import read_groups
from msmbayes.terms.bases import Basis
from msmbayes.terms.formula import REVISED
from msmbayes.terms.splines import PSpline

_STATEFUL = re.compile(r"\b(center|scale|standardize|poly|bs|cr|cc|cs)\(")
_BLOCK = 100_000


def _marks(spec: Spec, panel: PanelData, data: Intervals) -> Marks:
    """Mark all that a model learns the range or the levels of."""
    rows, keys, count = data.rows, data.keys[data.rows.subject], len(data.members) + 1
    before = np.where(rows.first, count - 1, np.roll(rows.code, 1))
    # Whether first rows are modelled, and which likelihood serves, rest on the kinds of rows.
    kinds = ((before * count + rows.code) * 3 + rows.scheme) * 2 + rows.known
    found = marks_of("kind of row", kinds, keys, len(kinds))
    if spec.process.reads_duration:
        found |= marks_of("follow-up", rows.follow_up, data.keys, 0)
    for role, frame in ("hazards", data.frame), ("others", data.own):
        for name, column in frame.items():
            most = len(keys) if column.dtype == "category" else MOST_LEVELS
            found |= marks_of((role, name), column, keys, most)
            if name not in data.advancing:
                changes = column.array[rows.starts] != column.array[rows.starts + 1]
                found |= marks_of((role, name, "varies"), np.array(changes, int), keys[rows.starts])
    assert isinstance(data.ranges, Ranges)
    owners = keys_of(panel.frame[panel.subject])[data.ranges.positions]
    for name, values in data.ranges.items():
        found |= marks_of(("range", name), values, owners, 0)
    for grouping in spec.latent.groupings if spec.latent else ():
        groups = read_groups(panel, data, list(grouping.levels)).drop_duplicates()
        labels = pd.Series(map(repr, groups.astype(object).itertuples(index=False, name=None)))
        found |= marks_of(grouping.written, labels, data.keys[groups.index], len(keys))
    return found


def _splines(spec: Spec, data: Intervals) -> list[PSpline]:
    """List the hazards' splines that are centred over the rows, and not over the moves."""
    formulas = spec.design.learned.formulas
    return [
        basis
        for a in spec.design.assignments
        for call in a.syntax.calls.values()
        if not call.follows_moves and call.variable in data.ranges
        if isinstance(basis := formulas[a.identity].bases.get(call.name), PSpline)
    ]


class _Report(NamedTuple):
    """What a shard adds to the sample or, if nothing, what it holds."""

    marks: Marks
    tally: Tally | None = None
    sums: Any = None  # of each spline's columns, and then of its rows
    dropped: int = 0


def _examine(held: Held, binding: Binding, known: Marks) -> _Report:
    spec, (panel, data, dropped), sums = binding.spec, binding.select(held), list[Array]()
    if data is None:
        return _Report({}, dropped=len(dropped))
    if new := beyond(_marks(spec, panel, data), known):
        return _Report(new)
    for basis in _splines(spec, data):
        values = data.ranges[basis.variable]
        values = values[values > (-np.inf if basis.origin is None else basis.origin)]
        blocks = np.array_split(values, len(values) // _BLOCK + 1)
        sums.append(np.append(sum(basis(own, 0.0).sum(axis=0) for own in blocks), len(values)))
    rows = Rows.of(panel, spec.adopt(panel, data))
    held.remembered("rows", binding.key, lambda: rows)
    return _Report({}, tally(rows, binding), sums, len(dropped))


def _recentred(splines: list[PSpline], reports: list[_Report]) -> dict[Basis, Basis]:
    found: dict[Basis, Basis] = {}
    for basis, *each in zip(splines, *(own.sums for own in reports), strict=True):
        *totals, count = np.sum(each, axis=0)
        found[basis] = replace(
            basis, means=tuple((basis.means + np.divide(totals, count)).tolist())
        )
    return found


def study_of_shards(whole: Panel, construct: Callable[[Panel], Study]) -> Study:
    """Return a model of a panel in shards, given how it is built for a panel in memory."""
    shards = shards_of(whole)
    assert shards is not None
    workers, panel = shards.on(), shards.sample
    columns = panel.survey_columns
    clustered = "cluster" in columns or ("strata" in columns and shards.n_subjects <= FEW_SUBJECTS)
    shown: list[Marks] = []  # even if the sample, which joins stray spellings, then does not
    while True:
        with collected_warnings() as own:
            spec = (study := construct(panel_of(panel))).spec
        binding = Binding(spec, shards.reader, uuid.uuid4().hex, clustered=clustered)
        with collected_warnings():
            known = most_of([*shown, _marks(spec, panel, spec.select(panel))])
        found = list(workers.map(_examine, Shared(binding), known, doing="Learning the model"))
        if not (new := [report.marks for report, _ in found if report.marks]):
            break
        with collected_warnings():
            panel = shards.with_subjects(keys_in(shown := shown + new))

    reports = [report for report, _ in found if report.tally]
    if shards.share < 1:
        token = REVISED.set(_recentred(_splines(spec, study.data), reports))
        try:
            with collected_warnings():
                study = construct(panel_of(panel))
        finally:
            REVISED.reset(token)
        own = _warnings(shards, study, own, [messages for _, messages in found])
    for message in own:
        _warn(message, DataWarning)
    binding = replace(binding, spec=study.spec)
    cohort: ShardedCohort = joined(study, workers, binding, [own.tally for own in reports], whole)
    facts = study.facts | cohort.facts | {"Shards": len(workers)}
    if dropped := sum(report.dropped for report, _ in found):
        facts["Rows left out"] = dropped
    return Study(study.spec, facts, [*shards.warnings, *own], shards=cohort)


def _warnings(shards: Shards, study: Study, own: list[str], each: list[list[str]]) -> list[str]:
    """Return the warnings of a model that has learned from a sample."""
    given = {kind_of(message) for messages in each for message in messages}
    panels = shards.kinds_of_warning
    found = shards.on().summarised([[m for m in some if kind_of(m) not in panels] for some in each])
    sample = f"a sample of {len(study.data.subjects):,} subjects"
    found += shards.of_sample(own, given)
    if terms := [name for name in study.spec.parameters.terms if _STATEFUL.search(name)]:
        functions = dict.fromkeys(f"{own}()" for name in terms for own in _STATEFUL.findall(name))
        found.append(
            f"{listed(functions)} took constants from {sample}, and not from all of them. That "
            "changes what coefficients refer to. Write the constants out, as in I(x - 50)."
        )
    return found
