"""Records of models and their panels."""

import warnings
from typing import Any

import pandas as pd

from msmbayes.data.panel import Panel
from msmbayes.data.table import Table
from msmbayes.errors import DataWarning, StorageError
from msmbayes.kernels.piece import METHODS
from msmbayes.models.base import Model
from msmbayes.models.markov.model import MarkovModel
from msmbayes.models.markov.packing import Structure
from msmbayes.models.ordinal.model import OrdinalModel
from msmbayes.models.ordinal.steps import Steps, StepStructure
from msmbayes.models.outline import Outline
from msmbayes.models.semi_markov.histories import HealthyAt, Roles
from msmbayes.models.semi_markov.likelihood import Settings
from msmbayes.models.semi_markov.model import SemiMarkovModel
from msmbayes.models.semi_markov.terms import Quadrature
from msmbayes.specs.intervals import Needs
from msmbayes.specs.observation import Observation
from msmbayes.storage.designs import (
    Record,
    fields_of,
    record_choices,
    record_design,
    record_variables,
    restore_choices,
    restore_design,
    restore_variables,
)
from msmbayes.terms.graph import Graph
from msmbayes.terms.grid import Grid


def record_model(model: Model) -> Record:
    """Describe a model, with none of its rows."""
    outline, observation, process = model._outline, model._observation, model._process
    return _own_settings(model) | {
        "panel": _declaration(outline.panel),
        "needs": fields_of(outline.needs, "hazards errors entry confusions repair"),
        "variables": record_variables(outline.variables),
        **fields_of(outline, "models_entry facts warnings"),
        **fields_of(process.graph, "states edges"),
        "design": record_design(process.design),
        "errors": record_choices(observation.errors),
        "entry": record_choices(observation.entry),
        **fields_of(observation, "reference starts prior_centres"),
    }


def _own_settings(model: Model) -> Record:
    if isinstance(model, MarkovModel):
        structure = model._structure
        kernel = next(name for name, method in METHODS.items() if method == structure.method)
        grid = fields_of(structure.grid, "kind share points")
        return {"kind": "markov", "kernel": kernel, "grid": grid}
    if isinstance(model, OrdinalModel):
        steps = fields_of(model._structure.grid, "step held")
        return {"kind": "ordinal", "reduced": model._reduced} | steps
    if isinstance(model, SemiMarkovModel):
        settings, past = model._settings, model._settings.healthy_at
        return fields_of(settings.rule, "grid onset_step") | {
            "kind": "semi-markov",
            "impute": settings.impute,
            "healthy_at": past and [past.column, past.value],
        }
    raise StorageError(f"A {type(model).__name__} cannot be saved.")


def restore_model(record: Record) -> Model:
    """Undo `record_model`."""
    graph, design = Graph(record["states"], record["edges"]), restore_design(record["design"])
    needs = (record["needs"][n] for n in ("hazards", "errors", "entry", "confusions", "repair"))
    outline = Outline(
        restore_panel(record["panel"], None),
        Needs(*needs),
        restore_variables(record["variables"]),
        record["models_entry"],
        record["facts"],
        record["warnings"],
    )
    observation = Observation(
        restore_choices(record["errors"]),
        restore_choices(record["entry"]),
        record["reference"],
        record["starts"],
        record["prior_centres"],
    )
    _require_consistent(graph, design, observation)
    kind = {"markov": MarkovModel, "ordinal": OrdinalModel, "semi-markov": SemiMarkovModel}
    model: Any = object.__new__(kind[record["kind"]])
    time = outline.panel.time
    if isinstance(model, MarkovModel):
        grid = Grid(design, time, *(record["grid"][n] for n in ("kind", "share", "points")))
        model._assemble(outline, Structure(graph, grid, observation, METHODS[record["kernel"]]))
    elif isinstance(model, OrdinalModel):
        steps = Steps.of(design, time, record["step"], record["held"])
        model._assemble(outline, StepStructure(graph, steps, observation), record["reduced"])
    else:
        past = record["healthy_at"] and HealthyAt(*record["healthy_at"])
        rule = Quadrature(0, record["grid"], record["onset_step"])
        settings = Settings(design, time, Roles.of(graph), past, record["impute"], rule)
        model._assemble(outline, graph, settings)
    return model


def _require_consistent(graph: Graph, design: Any, observation: Observation) -> None:
    """Check every index that a kernel will use, since kernels do not."""

    def within(indices: Any, size: int) -> bool:
        return indices.dtype == "int64" and bool(((indices >= 0) & (indices < size)).all())

    n, offset = len(graph.states), len(design.parameters.names)
    sound = within(graph.edges, n) and graph.names == design.predictors
    sound &= within(design.wiring[:, 0], len(graph.edges)) and observation.reference in range(n)
    for choices in observation.errors, observation.entry:
        sound &= within(choices.pairs, n) and choices.pairs.shape == (len(choices.fixed), 2)
        sound &= within(choices.wiring[:, 0], len(choices.pairs)) and choices.offset == offset
        offset += choices.size
    if not sound:
        raise ValueError("its states, transitions and terms do not agree")


def _declaration(panel: Panel) -> Record:
    codes = panel._codes
    return fields_of(
        panel, "subject time state states censored clocks every_entry_dated unit _origin _spellings"
    ) | {
        "exact": "all" if codes.all_exact else codes.exact,
        "roles": panel._columns,
        "columns": list(panel._frame.columns),
    }


def restore_panel(record: Record, frame: pd.DataFrame | None) -> Panel:
    """Declare these rows as the saved panel was; with none, two made-up rows stand in."""
    names = "subject time state exact states censored clocks every_entry_dated unit"
    keywords = {name: record[name] for name in names.split()}
    keywords |= {
        r: record["roles"].get(r) for r in ("known", "scheme", "weights", "cluster", "strata")
    }
    if frame is None:
        made_up = dict.fromkeys(record["columns"], 1) | {
            **dict.fromkeys([record["time"], *record["clocks"]], (0.0, 1.0)),
            record["state"]: pd.Series(record["states"][:2], dtype=object),
        }
        frame = pd.DataFrame(
            made_up | ({keywords["scheme"]: "visit"} if keywords["scheme"] else {})
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit holds those that were given
        table = Table(frame.copy(), origin=record["origin"], spellings=record["spellings"])
        panel = Panel(table, date_format=False, **keywords)
    return panel
