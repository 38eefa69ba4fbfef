"""Records of designs, and of the regressions that are built on them."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from msmbayes._types import Record
from msmbayes.inference.uncertainty import Uncertainty
from msmbayes.prediction.imputed import Pooled
from msmbayes.prediction.regression import Regression
from msmbayes.storage.allowed import require_allowed
from msmbayes.storage.keys import Keys
from msmbayes.terms.bases import BASES
from msmbayes.terms.covariates import Variable
from msmbayes.terms.design import Assignment, Design, Learned
from msmbayes.terms.formula import Memory
from msmbayes.terms.life_table import Background
from msmbayes.terms.syntax import parse_formula

_VARIABLE = Keys(
    Variable,
    levels="levels",
    low="low",
    high="high",
    varies="varies",
    ordered="ordered",
    spelling="spelling",
)
_UNCERTAINTY = Keys(Uncertainty, point="point", root="root", probes="probes", sample="sample")
_POOLED = Keys(Pooled, **_UNCERTAINTY.fields, imputations="estimates", within="within")
_REGRESSION = Keys(
    Regression,
    states="states",
    params="params",
    se="se",
    formula="formula",
    counts="counts",
    warnings="warnings",
)


def record_variables(variables: Mapping[str, Variable]) -> list[Record]:
    """Describe columns."""
    return [{"name": name} | _VARIABLE.record(variable) for name, variable in variables.items()]


def restore_variables(records: list[Record]) -> dict[str, Variable]:
    """Undo `record_variables`."""
    return {record["name"]: _VARIABLE.restore(record) for record in records}


def record_design(design: Design | None) -> Record | None:
    """Describe a design by its formulas and what they learned."""
    if design is None:
        return None
    learned = design.learned
    return {
        "predictors": design.predictors,
        "advancing": design.advancing,
        "variables": record_variables(design.variables),
        "terms": [
            {"key": a.key, "predictors": a.predictors, "formula": a.syntax.text}
            | {"spellings": a.syntax.spellings, "verbatim": a.syntax.verbatim}
            | ({"background": a.background.record()} if a.background else {})
            for a in design.assignments
        ],
        "formulas": [
            {
                "formula": text,
                "bases": [[b.function, asdict(b)] for b in m.bases.values()],
                "transforms": m.transforms,
                "levels": m.levels,
            }
            for text, m in learned.formulas.items()
        ],
        "centres": learned.centres,
        "units": learned.units,
        "names": design.parameters.names,
    }


def restore_design(record: Record | None) -> Any:
    """Undo `record_design`. No formula is run until all have passed the allow-list."""
    if record is None:
        return None
    variables, memories = restore_variables(record["variables"]), {}
    syntaxes = {
        t["formula"]: parse_formula(t["formula"], list(variables), t["spellings"], t["verbatim"])
        for t in record["terms"]
    }
    for syntax in syntaxes.values():
        require_allowed(syntax)
    for formula in record["formulas"]:
        bases = [BASES[kind](**settings) for kind, settings in formula["bases"]]
        memories[formula["formula"]] = Memory(
            {basis.name: basis for basis in bases}, formula["transforms"], formula["levels"]
        )
    design = Design.recalled(
        record["predictors"],
        [
            Assignment(t["key"], t["predictors"], syntaxes[t["formula"]], background=table)
            for t in record["terms"]
            for table in [Background(**t["background"]) if "background" in t else None]
        ],
        variables,
        record["advancing"],
        Learned(memories, record["centres"], record["units"]),
    )
    if design.parameters.names != record["names"] or len(record["centres"]) != len(design.labels):
        raise ValueError("its formulas do not give the parameters that it lists")
    return design


def record_uncertainty(uncertainty: Uncertainty) -> Record:
    """Describe an estimate of the coordinates and its spread."""
    df = uncertainty.df if math.isfinite(uncertainty.df) else None
    keys = _POOLED if isinstance(uncertainty, Pooled) else _UNCERTAINTY
    return keys.record(uncertainty) | {"df": df}


def restore_uncertainty(record: Record) -> Uncertainty:
    """Undo `record_uncertainty`."""
    keys = _POOLED if "imputations" in record else _UNCERTAINTY
    return keys.restore(record, df=record["df"] or math.inf)


def record_regression(regression: Regression) -> Record:
    """Describe a regression of the starting state."""
    return _REGRESSION.record(regression) | {
        "variables": record_variables(regression.variables),
        "design": record_design(regression.design),
        "uncertainty": record_uncertainty(regression.uncertainty),
    }


def restore_regression(record: Record) -> Regression:
    """Undo `record_regression`."""
    return _REGRESSION.restore(
        record,
        variables=restore_variables(record["variables"]),
        design=restore_design(record["design"]),
        uncertainty=restore_uncertainty(record["uncertainty"]),
    )
