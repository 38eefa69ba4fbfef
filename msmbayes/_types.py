"""Type aliases used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
#: Part of a saved fit, by the keys that the file's format gives it.
Record: TypeAlias = dict[str, Any]
