"""Lots: a number for each subject that looks random, and depends only on their identifier.

So a sample by lot is the same however the rows are ordered or divided, and wherever it is drawn.
"""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array


def keys_of(labels: Any) -> Array:
    """Return a 64-bit hash of each label, which is the same for 7, 7.0 and " 7"."""
    codes, found = pd.factorize(labels, use_na_sentinel=False)
    values = pd.Series(np.asarray(found))
    if values.dtype.kind in "iuf":
        whole = (values % 1 == 0).to_numpy()
    else:
        values = values.astype(str).fillna("").str.strip()
        whole = values.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").to_numpy(dtype=bool)
    keys = np.empty(len(values), dtype=np.uint64)
    # The hash of zero is zero, which would put that subject in every sample.
    keys[whole] = pd.util.hash_array(~values[whole].astype(np.int64).to_numpy())
    keys[~whole] = pd.util.hash_array(values[~whole].astype(str).fillna("").to_numpy(dtype=object))
    return keys[codes]


def drawn(keys: Array, low: float, high: float) -> Array:
    """Mark the keys that lie between these shares of their range."""
    lots = (keys >> np.uint64(11)) / 2.0**53
    return (low <= lots) & (lots < high)
