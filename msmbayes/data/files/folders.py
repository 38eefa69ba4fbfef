"""A folder of Parquet files, as pieces that are read one at a time."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted
from msmbayes.data.files.formats import required, tidied_parquet
from msmbayes.data.shards.sources import Sources, most_rows
from msmbayes.errors import DataError, DataWarning, _warn

_GAP, _NUMBER = "__HIVE_DEFAULT_PARTITION__", re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


@dataclass(frozen=True)
class _RowGroups:
    """Some rows of a Parquet file, from this one on."""

    fragment: Any
    schema: Any
    first: int
    constants: dict[str, Any]  # the columns that its subfolders name

    def __call__(self) -> pd.DataFrame:
        arrow = required("pyarrow", "Parquet")
        try:
            frame = self.fragment.to_table(schema=self.schema, use_threads=False).to_pandas()
        except (arrow.ArrowException, OSError) as error:
            raise DataError(f"The file cannot be read ({error}). Export it again.") from error
        frame = tidied_parquet(frame).frame.assign(**self.constants)
        return frame.set_axis(pd.RangeIndex(self.first, self.first + len(frame)))


def _typed(name: str, texts: list[str], stored: dict[str, Any]) -> list[Any]:
    """Read the values that subfolders give a column, given what pandas noted of its type."""
    seen, gap = {*texts} - {_GAP}, None
    if (stored.get("metadata") or {}).get("ordered"):
        _warn(
            f"Subfolders do not keep the order of {quoted(name)}, so its levels are sorted afresh. "
            f"Name the reference, as in C({name}, contr.treatment(base=...)), or partition by "
            "another column.",
            DataWarning,
        )
    values: dict[str, Any] = {text: text for text in seen}
    if stored.get("pandas_type") not in ("unicode", "object", "categorical"):
        if seen <= {"true", "false", "True", "False"}:
            values, gap = {text: text.lower() == "true" for text in seen}, np.nan
        elif all(map(_NUMBER.fullmatch, seen)):
            values, gap = {text: pd.to_numeric(text) for text in seen}, np.nan
    return [values.get(text, gap) for text in texts]


def in_folder(folder: str) -> Sources:
    """List the Parquet files at any depth. A subfolder such as ``sex=f`` adds a column."""
    arrow, datasets = (required(name, "Parquet") for name in ("pyarrow", "pyarrow.dataset"))
    root, schemas, name = Path(folder).resolve(), {}, folder
    try:
        dataset = datasets.dataset(root, format="parquet")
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
    paths = [Path(own.path).relative_to(root).parent.parts for own in fragments]
    parts = [dict(unquote(own).split("=", 1) for own in path if "=" in own) for path in paths]
    columns = {
        name: own | {*part} for (name, own), part in zip(columns.items(), parts, strict=True)
    }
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
    stored = {own["name"]: own for own in (schema.pandas_metadata or {}).get("columns", ())}
    added = {
        name: _typed(name, [part[name] for part in parts], stored.get(name, {}))
        for name in parts[0]
        if name not in schema.names
    }
    schema, names, pieces = arrow.schema(fields, schema.metadata), [], []
    for i, (name, fragment) in enumerate(zip(schemas, fragments, strict=True)):
        constants = {column: values[i] for column, values in added.items()}
        sizes = pd.Series([group.num_rows for group in fragment.row_groups], dtype=int)
        starts = sizes.cumsum() - sizes
        for _, run in starts.groupby(starts // (most_rows(len(fields)) // 2)):
            own = fragment.subset(row_group_ids=run.index.tolist())
            names.append(name)
            pieces.append(_RowGroups(own, schema, int(run.iloc[0]), constants))
    return Sources(names, pieces)
