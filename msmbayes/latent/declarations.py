"""The latent values that a model's ``latent`` can declare."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmbayes._messages import listed, quoted, suggestion
from msmbayes.data.spelling import as_text, plain
from msmbayes.errors import ModelError


@dataclass(frozen=True)
class Frailty:
    """A standard normal value for each subject, which nobody measured.

    Formulas use its name like a column's. Its coefficient is the SD of the log rate between
    subjects, and the first one is reported as positive.

    Examples
    --------
    ``MarkovModel(panel, hazards, shared={"1->2, 2->3": "u"}, latent={"u": Frailty()})``
    """


@dataclass(frozen=True)
class Classes:
    """A class for each subject, which nobody recorded.

    Formulas use its name like that of a categorical column. Classes that ``never`` does not tell
    apart are put in rising order of the first hazard that depends on them, so list the slowest
    first.

    Parameters
    ----------
    levels : list
        The names of the classes.
    membership : str
        A formula for the log odds of each class against the first, on the subject's first row.
    never : mapping, optional
        For a class, the transitions that it cannot make, as in ``{"stayer": "1->2"}``.

    Examples
    --------
    ``latent={"kind": Classes(["mover", "stayer"], never={"stayer": "1->2"})}``
    """

    levels: Sequence[Any]
    membership: str = "1"
    never: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        listlike = isinstance(self.levels, list | tuple | range | np.ndarray | pd.Index)
        texts = [as_text(v) for v in self.levels if pd.api.types.is_scalar(v)] if listlike else []
        if len(set(texts) - {""}) < max(len(self.levels) if listlike else 0, 2):
            raise ModelError(
                "levels must list two or more different names, as in ['slow', 'fast']; not "
                f"{quoted(self.levels)}."
            )
        object.__setattr__(self, "levels", tuple(map(plain, self.levels)))
        if self.never is not None and not isinstance(self.never, Mapping):
            raise ModelError(
                f"never must map classes to transitions, as in {{{quoted(self.levels[-1])}: "
                f"'1->2'}}; not {quoted(self.never)}."
            )
        for level in self.never or ():
            if as_text(level) not in texts:
                raise ModelError(
                    f"never names {quoted(level)}, which is not among the levels "
                    f"{listed(self.levels)}.{suggestion(level, texts)}"
                )
