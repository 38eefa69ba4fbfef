"""What a model's ``outcomes`` can declare."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from msmbayes._messages import is_number, quoted, require_choice
from msmbayes.errors import ModelError
from msmbayes.outcomes.families import FAMILIES, Normal

_ALIASES = {re.sub("_", "", name): name for name in FAMILIES} | {
    "studentt": "t",
    "gaussian": "normal",
}


@dataclass(frozen=True)
class Outcome:
    """A regression of a measured column on the true living state.

    Outcomes are independent given the state. A missing value adds nothing, and the rest of its row
    still counts.

    Parameters
    ----------
    family : str
        ``"normal"``, ``"lognormal"``, ``"t"``, ``"gamma"``, ``"weibull"``, ``"exponential"``,
        ``"beta"``, ``"poisson"``, ``"negative_binomial"``, ``"binomial"``, ``"beta_binomial"``,
        ``"categorical"`` or ``"normal_with_error"``. Each has its usual link.
    formula : str
        Terms that have coefficients of their own in each state. They read the row itself.
    shared : str, optional
        Terms that have one set of coefficients for all states.
    trials : str or int, optional
        For the two binomials, the column of the number of trials, or that number. By default, one.
    detection : pair, optional
        The lower and upper limit of detection, each a number, a column or None. A value at or
        beyond one says only that.
    truncated : pair or mapping, optional
        For the two normals, the lower and upper bound of the value, either of which may be None;
        or such a pair for each of some states.
    order : {"increasing", "decreasing"}, optional
        How the mean runs through the living states. The fit is then the highest maximum that has
        this order. By default it is the highest of all and, if the states could be swapped, the
        one in which the first outcome increases.

    Examples
    --------
    ``MarkovModel(panel, hazards, outcomes={"fev": Outcome("normal", shared="acute")})``
    """

    family: str
    formula: str = "1"
    shared: str | None = None
    trials: str | int | None = None
    _: KW_ONLY
    detection: tuple[float | str | None, float | str | None] | None = None
    truncated: Any = None
    order: str | None = None

    def __post_init__(self) -> None:
        name = re.sub(r"[^a-z]", "", self.family.lower()) if isinstance(self.family, str) else ""
        object.__setattr__(self, "family", _ALIASES.get(name, self.family))
        require_choice("family", self.family, FAMILIES, most=20)
        kind = FAMILIES[self.family]
        if self.order is not None:
            require_choice("order", self.order, ["increasing", "decreasing"])
        if self.trials is not None and not kind.counted:
            raise ModelError(
                f"trials is for the two binomials, so leave it out for {self.family!r}."
            )
        if not (self.trials is None or isinstance(self.trials, str) or is_number(self.trials)):
            raise ModelError(
                f"trials must be a number or name a column, not {quoted(self.trials)}."
            )
        if self.truncated is not None and not issubclass(kind, Normal):
            raise ModelError("truncated is for 'normal' and 'normal_with_error'. Leave it out.")
        if self.truncated is None and self.family == "normal_with_error":
            raise ModelError(
                "Only its bounds tell a normal value from its error, so 'normal_with_error' needs "
                "truncated=, as in {'well': (80, None), 'ill': (0, 80)}."
            )
        if self.detection is not None and self.family == "categorical":
            raise ModelError("A categorical outcome has no limits of detection. Leave them out.")
        given = self.truncated
        for pair in given.values() if isinstance(given, Mapping) else [given] * (given is not None):
            _require_pair("truncated", pair, Real)
        if self.detection is not None:
            _require_pair("detection", self.detection, Real | str)


def _require_pair(keyword: str, pair: Any, kinds: Any) -> None:
    sound = isinstance(pair, tuple | list) and len(pair) == 2
    sound = sound and all(end is None or (isinstance(end, kinds) and end == end) for end in pair)
    if not sound or (all(isinstance(end, Real) for end in pair) and not pair[0] < pair[1]):
        raise ModelError(
            f"{keyword} needs a lower limit and a higher one, as in (0.5, None); "
            f"not {quoted(pair)}."
        )
