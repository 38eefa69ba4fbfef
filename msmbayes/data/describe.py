"""The tables of a panel's summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.labels import StateCodes
from msmbayes.data.rows import Rows


def state_table(rows: Rows, codes: StateCodes) -> pd.DataFrame:
    """Count successive pairs of codes, leaving out rows and censored codes that never occur."""
    size = len(codes.labels)
    pairs = rows.code[rows.starts] * size + rows.code[rows.starts + 1]
    counts = np.bincount(pairs, minlength=size * size).reshape(size, size)
    table = pd.DataFrame(
        counts, pd.Index(codes.labels, name="from"), pd.Index(codes.labels, name="to")
    )
    return table.loc[counts.any(axis=1), counts.any(axis=0) | (np.arange(size) < len(codes.states))]


def distributions(rows: Rows, ages: Mapping[str, Array]) -> dict[str, Array]:
    """Return the values whose spread describes a study's design."""
    spreads = {
        "rows per subject": np.diff(np.flatnonzero(rows.first), append=len(rows)),
        "interval length": rows.lengths,
        "follow-up": rows.follow_up,
    }
    for name, values in ages.items():
        spreads[f"{name} at entry"] = values[rows.first]
        spreads[f"{name} at exit"] = values[rows.last]
    return spreads


def describe(
    rows: Rows, codes: StateCodes, ages: Mapping[str, Array]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the facts and tables of a summary; ``ages`` holds the time column and the clocks."""
    facts = {
        "Subjects": int(rows.first.sum()),
        "Subjects with one row only": int((rows.first & rows.last).sum()),
        "Rows": len(rows),
        "Intervals": len(rows.starts),
        "Person-time": float(rows.lengths.sum()),
    }
    spreads = distributions(rows, ages)
    spread = pd.DataFrame({name: pd.Series(v).describe() for name, v in spreads.items()}).T

    size = len(codes.labels)
    by_state = pd.DataFrame(
        {
            "at entry": np.bincount(rows.code[rows.first], minlength=size),
            "person-time after": np.bincount(rows.code[rows.starts], rows.lengths, size),
            "at end of follow-up": np.bincount(rows.code[rows.last], minlength=size),
            "kind": ["exact" if state in codes.exact else "at visits" for state in codes.states]
            + ["censored"] * len(codes.censored),
        },
        index=pd.Index(codes.labels, name="state"),
    )
    return facts, {
        "Distributions": spread.drop(columns="count").rename(
            columns={"50%": "median", "std": "sd"}
        ),
        "Subjects and person-time by observed state": by_state,
        "State table": state_table(rows, codes),
    }
