"""A folder of Parquet files, as pieces that are read one at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes.data.files.formats import required, tidied_parquet
from msmbayes.data.shards.sources import Sources, most_rows
from msmbayes.errors import DataError


@dataclass(frozen=True)
class _RowGroups:
    """Some rows of a Parquet file, from this one on."""

    fragment: Any
    schema: Any
    first: int

    def __call__(self) -> pd.DataFrame:
        arrow = required("pyarrow", "Parquet")
        try:
            frame = self.fragment.to_table(schema=self.schema, use_threads=False).to_pandas()
        except (arrow.ArrowException, OSError) as error:
            raise DataError(f"The file cannot be read ({error}). Export it again.") from error
        frame = tidied_parquet(frame).frame
        return frame.set_axis(pd.RangeIndex(self.first, self.first + len(frame)))


def in_folder(folder: str) -> Sources:
    """List the Parquet files at any depth. A subfolder such as ``sex=f`` adds a column."""
    arrow, datasets = (required(name, "Parquet") for name in ("pyarrow", "pyarrow.dataset"))
    root, schemas, name = Path(folder).resolve(), {}, folder
    try:
        dataset = datasets.dataset(root, format="parquet", partitioning="hive")
        fragments = sorted(dataset.get_fragments(), key=lambda fragment: fragment.path)
        for fragment in fragments:
            name = Path(fragment.path).relative_to(root).as_posix()
            schemas[quoted(name)] = fragment.physical_schema
    except (arrow.ArrowException, OSError) as error:
        raise DataError(
            f"A folder must hold only Parquet files, and {name} cannot be read as such ({error}). "
            "Remove or export again the file that is named; or give the path of one file."
        ) from error
    if not schemas:
        raise DataError(f"The folder {folder} holds no Parquet files.")
    # An index that pandas has stored without a name is no column.
    columns = {n: {c for c in s.names if not c.startswith("__index")} for n, s in schemas.items()}
    (first, expected), *others = columns.items()
    schema = schemas[first]
    for name, own in others:
        if own != expected:
            raise DataError(
                f"Of {first} and {name}, only one has {listed(sorted(own ^ expected))}. Give every "
                "file the same columns."
            )
        try:
            schema = arrow.unify_schemas([schema, schemas[name]], promote_options="permissive")
        except arrow.ArrowException as error:
            raise DataError(
                f"A column has another type in {name} than in {first} ({error}). Write every file "
                "with the same types."
            ) from error
    fields = [own for own in schema if own.name in expected]
    fields += [own for own in dataset.schema if own.name not in schema.names]
    schema, names, pieces = arrow.schema(fields, schema.metadata), [], []
    for name, fragment in zip(schemas, fragments, strict=True):
        sizes = pd.Series([group.num_rows for group in fragment.row_groups], dtype=int)
        starts = sizes.cumsum() - sizes
        for _, run in starts.groupby(starts // (most_rows(len(fields)) // 2)):
            own = fragment.subset(row_group_ids=run.index.tolist())
            names.append(name)
            pieces.append(_RowGroups(own, schema, int(run.iloc[0])))
    return Sources(names, pieces)
