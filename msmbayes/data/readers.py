"""Reading a panel from a file."""

import os
from typing import Any

import pandas as pd

from msmbayes.data.panel import Panel
from msmbayes.errors import DataError

# pandas would also take "None" and "null" for gaps, and "None" is a common name for a state.
_MISSING = ["", "NA", "N/A", "NaN", "nan", "#N/A", "<NA>", "."]


def read_panel(path: str | os.PathLike[str], *, subject: str, **keywords: Any) -> Panel:
    """Read a panel from a comma-separated UTF-8 file with a header row.

    Parameters
    ----------
    path : str or path
        The file. Empty cells, ``NA``, ``N/A``, ``NaN``, ``#N/A``, ``<NA>`` and ``.`` are missing.
    subject : str
        The column of identifiers. ``007`` stays distinct from ``7``.
    **keywords
        ``time``, ``state``, ``exact`` and the other keywords of `Panel`.

    Returns
    -------
    Panel
        Its messages count rows from 0, starting below the header.
    """
    try:
        with open(path, "rb") as file:
            frame = pd.read_csv(
                file,
                dtype={subject: str},
                keep_default_na=False,
                na_values=_MISSING,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError) as error:
        raise DataError(
            f"{os.fspath(path)} is not a comma-separated UTF-8 file ({str(error).strip()}). Save "
            "it as one, or read it with pandas and pass the frame to Panel."
        ) from error
    if subject in frame and frame[subject].str.fullmatch(r"0|-?[1-9]\d{0,17}", na=False).all():
        frame[subject] = frame[subject].astype("int64")
    return Panel(frame, subject=subject, **keywords)
