"""Records of designs, and of the choices and regressions that are built on them."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeAlias

from msmbayes.prediction.draws import Uncertainty
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.storage.allowed import require_allowed
from msmbayes.terms.bases import BASES
from msmbayes.terms.choices import Choices
from msmbayes.terms.covariates import Variable
from msmbayes.terms.design import Assignment, Design, Learned
from msmbayes.terms.formula import Memory
from msmbayes.terms.syntax import parse_formula

Record: TypeAlias = dict[str, Any]


def fields_of(source: Any, names: str) -> Record:
    """Record these attributes, each under its name less any leading underscore."""
    return {name.lstrip("_"): getattr(source, name) for name in names.split()}


def set_fields(target: Any, names: str, record: Record) -> None:
    """Undo `fields_of`."""
    for name in names.split():
        setattr(target, name, record[name.lstrip("_")])


def record_variables(variables: Mapping[str, Variable]) -> list[Record]:
    """Describe columns."""
    return [
        {"name": n} | fields_of(v, "levels low high varies ordered spelling")
        for n, v in variables.items()
    ]


def restore_variables(records: list[Record]) -> dict[str, Variable]:
    """Undo `record_variables`."""
    keys = "levels", "low", "high", "varies", "ordered", "spelling"
    return {r["name"]: Variable(*(r[key] for key in keys)) for r in records}


def record_design(design: Design | None) -> Record | None:
    """Describe a design by its formulas and what they learned."""
    if design is None:
        return None
    learned = design.learned
    return fields_of(design, "predictors advancing") | {
        "variables": record_variables(design.variables),
        "terms": [
            fields_of(a, "key predictors")
            | {"formula": a.syntax.text}
            | fields_of(a.syntax, "spellings verbatim")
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
        [Assignment(t["key"], t["predictors"], syntaxes[t["formula"]]) for t in record["terms"]],
        variables,
        record["advancing"],
        Learned(memories, record["centres"], record["units"]),
    )
    if design.parameters.names != record["names"] or len(record["centres"]) != len(design.labels):
        raise ValueError("its formulas do not give the parameters that it lists")
    return design


def record_choices(choices: Choices) -> Record:
    """Describe the errors of classification, or the choice of the state at entry."""
    return fields_of(choices, "n_states pairs fixed offset") | {
        "design": record_design(choices.design)
    }


def restore_choices(record: Record) -> Choices:
    """Undo `record_choices`."""
    design = restore_design(record["design"])
    return Choices(record["n_states"], record["pairs"], record["fixed"], design, record["offset"])


def record_uncertainty(uncertainty: Uncertainty) -> Record:
    """Describe an estimate of the coordinates and its spread."""
    df = uncertainty.df if math.isfinite(uncertainty.df) else None
    return fields_of(uncertainty, "point root probes sample") | {"df": df}


def restore_uncertainty(record: Record) -> Uncertainty:
    """Undo `record_uncertainty`."""
    df = record["df"] or math.inf
    return Uncertainty(record["point"], record["root"], record["probes"], record["sample"], df)


_DISTRIBUTION = "states params se _formula _counts _warnings"


def record_distribution(distribution: StateDistribution) -> Record:
    """Describe a regression of the starting state."""
    return fields_of(distribution, _DISTRIBUTION) | {
        "variables": record_variables(distribution._variables),
        "design": record_design(distribution._design),
        "uncertainty": record_uncertainty(distribution._uncertainty),
    }


def restore_distribution(record: Record) -> StateDistribution:
    """Undo `record_distribution`."""
    distribution = StateDistribution.__new__(StateDistribution)
    set_fields(distribution, _DISTRIBUTION, record)
    distribution._variables = restore_variables(record["variables"])
    distribution._uncertainty = restore_uncertainty(record["uncertainty"])
    distribution._design = design = restore_design(record["design"])
    if design is not None:
        distribution._coordinates = design.parameters.coordinates({})
    return distribution
