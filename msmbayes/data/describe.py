"""The tables of a panel's summary."""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import quoted
from msmbayes._types import Array
from msmbayes.data.baseline import groups
from msmbayes.data.panel_data import PanelData
from msmbayes.summary import Summary


def state_table(panel: PanelData, by: Any = None) -> pd.DataFrame:
    """Count successive pairs of codes, leaving out rows and censored codes that never occur."""
    rows, codes = panel.described, panel.codes
    size, owner = len(codes.labels), (np.cumsum(rows.first) - 1)[rows.starts]
    pairs = rows.code[rows.starts] * size + rows.code[rows.starts + 1]
    counts = np.bincount(pairs, minlength=size * size).reshape(size, size)
    shown = counts.any(axis=1), counts.any(axis=0) | (np.arange(size) < len(codes.states))

    def table(own: Array) -> pd.DataFrame:
        axes = (pd.Index(codes.labels, name=side) for side in ("from", "to"))
        return pd.DataFrame(np.bincount(own, minlength=size**2).reshape(size, -1), *axes).loc[shown]

    if by is None:
        return table(pairs)
    parts = {level: table(pairs[own[owner]]) for level, own in groups(panel, by).items()}
    return pd.concat(parts, names=[by])


def distributions(panel: PanelData) -> dict[str, Array]:
    """Return the values whose spread describes a study's design."""
    rows = panel.described
    spreads = {
        "rows per subject": np.diff(np.flatnonzero(rows.first), append=len(rows)),
        "interval length": rows.lengths,
        "follow-up": rows.follow_up,
    }
    for name, values in panel.ages(rows).items():
        spreads[f"{name} at entry"] = values[rows.first]
        spreads[f"{name} at exit"] = values[rows.last]
    return spreads


def describe(panel: PanelData, by: Any = None) -> Summary:
    """Summarise a panel."""
    rows, codes = panel.described, panel.codes
    unit = panel.unit or "the data's own unit"
    since = (
        f" since {panel.origin}" if panel.origin and (panel.unit or panel.origin == "birth") else ""
    )
    facts = {
        "Subjects": int(rows.first.sum()),
        "Subjects with one row only": int((rows.first & rows.last).sum()),
        "Rows": len(rows),
        "Intervals": len(rows.starts),
        "Person-time": float(rows.lengths.sum()),
        "Time": f"{quoted(panel.time)}, in {unit}{since}",
        "Rows with no time or state": len(panel.incomplete),
        "Repeated rows": len(panel.frame) - len(panel.incomplete) - len(rows),
    }
    spread = pd.DataFrame({n: pd.Series(v).describe() for n, v in distributions(panel).items()}).T
    spread = spread.drop(columns="count").rename(columns={"50%": "median", "std": "sd"})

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
    tables = {
        "Distributions": spread,
        "Subjects and person-time by observed state": by_state,
        "State table": state_table(panel, by),
    }
    return Summary("Panel", facts, tables, panel.warnings, panel.notes)
