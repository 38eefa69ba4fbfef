"""Lots: a number for each subject that looks random, and depends only on their identifier.

So a sample by lot is the same however the rows are ordered or divided, and wherever it is drawn.
"""

from typing import Any

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.data.spelling import as_text


def keys_of(labels: Any) -> Array:
    """Return a 64-bit hash of each label; 7 and 7.0 have the same."""
    codes, values = pd.factorize(labels, use_na_sentinel=False)
    values = np.asarray(values)
    if values.dtype.kind in "iu" or (values.dtype.kind == "f" and (values % 1 == 0).all()):
        # The hash of zero is zero, which would put that subject in every sample.
        return pd.util.hash_array(~values.astype(np.int64))[codes]
    return pd.util.hash_array(np.array([as_text(value) for value in values], dtype=object))[codes]


def drawn(keys: Array, low: float, high: float) -> Array:
    """Mark the keys that lie between these shares of their range."""
    lots = (keys >> np.uint64(11)) / 2.0**53
    return (low <= lots) & (lots < high)
