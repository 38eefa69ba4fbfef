"""What turns the record of each earlier format version into that of the next."""

from collections.abc import Callable
from typing import Any

_EXP10 = (
    "This fit was saved when exp10(x) in a formula computed the tenth power of x, and it keeps "
    "that meaning. Fit the model again for ten to the power of x."
)


def _from_1(record: dict[str, Any]) -> dict[str, Any]:
    """Keep what a fit was made with: formulas as formulaic ran them, and normal limits."""
    model, regressions = record["model"], record["start_distributions"]
    model["panel"]["spellings"] = {}
    for part in record, *regressions:
        part["uncertainty"]["df"] = None
    owners = [model, model["errors"], model["entry"], *regressions]
    designs = [owner["design"] for owner in owners if owner["design"] is not None]
    for part in model, *regressions, *designs:
        for variable in part["variables"]:
            variable |= {"ordered": False, "spelling": None}
    terms = [term for design in designs for term in design["terms"]]
    for term in terms:
        term |= {"spellings": {}, "verbatim": True}
    if any("exp10" in term["formula"] for term in terms):
        record["warnings"].append(_EXP10)
    return record


MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _from_1}
