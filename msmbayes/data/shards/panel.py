"""What a `Panel` holds when its rows stay in their files or partitions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import quoted
from msmbayes._tasks import collected_warnings
from msmbayes._types import Array
from msmbayes._workers import Held, Shared, Workers, client_of, kind_of
from msmbayes.data import panel_data
from msmbayes.data.describe import describe
from msmbayes.data.lots import drawn
from msmbayes.data.panel_data import Declaration, PanelData
from msmbayes.data.shards.marks import MOST_LEVELS, keys_in
from msmbayes.data.shards.plan import Shard, contents_of, divide, frames_of, subject_keys
from msmbayes.data.shards.sources import Sources
from msmbayes.data.table import Table
from msmbayes.errors import DataError
from msmbayes.summary import Summary

#: The sample from which a model learns: at most this many subjects, and this many rows.
SAMPLE, _SAMPLE_ROWS = 20_000, 1_000_000
# Reading each row this many times in a pass is worth a warning.
_WASTEFUL = 5


def needs_all_rows(what: str = "This") -> DataError:
    """Word the error for something that cannot be done a shard at a time."""
    return DataError(
        f"{what} needs all the rows in memory, and this panel is in shards. Work with "
        "panel.sample(n), which draws n subjects into an ordinary panel."
    )


@dataclass(frozen=True)
class Reader:
    """Checks some rows as the user declared all of them."""

    declare: Callable[..., PanelData]
    keywords: dict[str, Any]
    expected: Declaration | None = None

    def __call__(self, frame: pd.DataFrame, portion: str = panel_data.SHARD) -> PanelData:
        """Return rows as a panel holds them."""
        table, own = replace(Table.of(frame), portion=portion), self.expected
        found = self.declare(table, **self.keywords)
        if own and (found.time, found.unit, found.origin) != (own.time, own.unit, own.origin):
            raise DataError(
                f"Column {quoted(self.keywords['time'])} is read as dates in some shards, and as "
                "numbers in others. Say which it holds, with date_format=."
            )
        if own and found.codes.labels != own.codes.labels:
            raise DataError(
                "Only deaths have a state here, so blanks could be visits or gaps. Say what a "
                "blank stands for, as in censored={None: [...]}, or remove those rows."
            )
        return found

    def of(self, held: Held) -> PanelData:
        """Return a shard's rows."""
        frames = frames_of(held, self.keywords["subject"])
        return self(pd.concat(frames) if frames[1:] else frames[0])


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames, and keep the order of categories though some frames lack some of them."""
    for name in frames[0].select_dtypes("category"):
        kinds = [frame[name].dtype for frame in frames if frame[name].dtype == "category"]
        widest = max(kinds, key=lambda kind: len(kind.categories))
        if len(kinds) == len(frames) and all(
            k.categories.isin(widest.categories).all() for k in kinds
        ):
            frames = [frame.astype({name: widest}) for frame in frames]
        elif widest.ordered:
            raise DataError(
                f"Column {quoted(name)} is ordered, but no one piece of the data has all its "
                "categories. Give it the same ones everywhere."
            )
    return pd.concat([frame for frame in frames if len(frame)] or frames)


def _rows_of(held: Held, subject: Any, share: float, keys: Array) -> pd.DataFrame:
    """Return some subjects' rows, labelled so that a message leads back to them."""
    found = []
    for name, frame in zip(held.shard.names, frames_of(held, subject), strict=True):
        own = subject_keys(frame, subject)
        frame = frame[drawn(own, 0.0, share) | pd.Index(own).isin(keys)]
        found.append(frame.set_axis(name.strip("'") + ":" + frame.index.astype(str)))
    return _joined(found)


def _on_panel(held: Held, reader: Reader, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(reader.of(held), *arguments)


def _remarks(panel: PanelData) -> tuple[list[str], list[str]]:
    return panel.warnings, panel.notes


class Shards:
    """A panel's shards, and a sample of it that has every column's extremes and levels."""

    def __init__(
        self, sources: Sources, declare: Callable[..., PanelData], keywords: Any, executor: Any
    ) -> None:
        self._pieces, self.client = sources.pieces, client_of(executor) or sources.client
        self._workers, self._subject = dict[Any, Workers](), Shared(keywords["subject"])
        alone = [Shard((name,), (i,)) for i, name in enumerate(sources.names)]
        pieces = Workers(alone, [[piece] for piece in sources.pieces], self.client)
        contents = [own for own, _ in pieces.map(contents_of, self._subject, doing="Reading")]
        self.n_rows = sum(int(own.counts.sum()) for own in contents)
        if not self.n_rows:
            raise DataError("The data have no rows.")
        self._shards, self.n_subjects = divide(sources.names, contents)
        self.share = min(SAMPLE / self.n_subjects, _SAMPLE_ROWS / self.n_rows, 1.0)
        self._marked = keys_in((own.marks for own in contents), MOST_LEVELS)
        del contents

        keywords = {k: list(v) if isinstance(v, Iterator) else v for k, v in keywords.items()}
        self._reader = Reader(declare, keywords)
        with collected_warnings():
            self.sample = sample = self.with_subjects(self._marked)
        known = {"states": sample.codes.states, "censored": sample.codes.censored}
        self.reader = Reader(declare, keywords | known, sample.declaration)
        found: list[Any] = list(self.map(_remarks, doing="Checking rows"))
        self.warnings, self.notes = (self.on().summarised(own) for own in zip(*found, strict=True))
        self.kinds_of_warning = {kind_of(message) for own, _ in found for message in own}
        self.warnings += self.of_sample(sample.warnings, self.kinds_of_warning)
        if self.share == 1:
            self.warnings, self.notes = sample.warnings, sample.notes
        if (reads := sum(len(own.places) for own in self._shards) / len(alone)) > _WASTEFUL:
            self.warnings.append(
                f"Every pass has to read the data {reads:.0f} times over, to bring each subject's "
                f"rows together. For speed, sort them by {quoted(keywords['subject'])}, and write "
                "them in row groups of a million rows or fewer."
            )

    def of_sample(self, messages: list[str], known: set[str]) -> list[str]:
        """Say that messages are about the sample, but leave out the kinds that are known."""
        return [f"In a sample of subjects: {own}" for own in messages if kind_of(own) not in known]

    def on(self, client: Any = None) -> Workers:
        """Return the shards on a cluster; by default, where the panel was declared."""
        client = client or self.client
        if (key := client and client.id) not in self._workers:
            inputs = [[self._pieces[i] for i in own.places] for own in self._shards]
            self._workers[key] = Workers(self._shards, inputs, client)
        return self._workers[key]

    def map(self, function: Callable[..., Any], *arguments: Any, doing: str) -> Iterator[Any]:
        """Yield a function of each shard's rows."""
        results = self.on().map(_on_panel, Shared(self.reader), function, *arguments, doing=doing)
        return (found for found, _ in results)

    def _fetch(self, share: float, keys: Array) -> pd.DataFrame:
        results = self.on().map(_rows_of, self._subject, share, keys, doing="Sampling")
        return _joined([frame for frame, _ in results])

    def with_subjects(self, keys: Array) -> PanelData:
        """Return the sample, with these subjects too."""
        frame = self._fetch(self.share, np.union1d(self._marked, keys))
        return self._reader(frame, panel_data.SAMPLE * (self.share < 1))

    def drawn(self, share: float) -> PanelData:
        """Return a share of the subjects, by lot alone."""
        found = self.reader(self._fetch(share, np.empty(0, np.uint64)), "")
        return replace(found, codes=replace(found.codes, ordered=self.sample.codes.ordered))

    def summary(self, by: Any) -> Summary:
        """Add up the shards' summaries."""
        each = list(self.map(describe, by, doing="Counting"))
        found = describe(self.sample)
        facts: dict[str, Any] = {
            name: value if isinstance(value, str) else sum(own.facts[name] for own in each)
            for name, value in found.facts.items()
        }
        (heading, spread), (counts, by_state), (moves, _) = found.tables.items()
        sampled = f", in a sample of {len(self.sample.subjects):,} subjects" * (self.share < 1)
        totals: Any = sum(own.tables[counts].drop(columns="kind") for own in each)
        stacked, labels = (
            pd.concat([own.tables.get(moves) for own in each]),
            self.sample.codes.labels,
        )
        table = stacked.groupby(stacked.index.names, sort=False).sum().astype(int)
        places = pd.Index(labels).get_indexer(table.index.get_level_values(-1))
        table = table.iloc[np.argsort(places, kind="stable")][[x for x in labels if x in table]]
        tables = {
            heading + sampled: spread,
            counts: by_state.assign(**totals),
            moves: table if by is None else table.sort_index(level=0, sort_remaining=False),
        }
        facts["Shards"] = len(self._shards)
        return Summary("Panel", facts, tables, self.warnings, self.notes)
