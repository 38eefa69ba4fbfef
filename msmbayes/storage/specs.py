"""Records of specs. Each kind adds its own settings to what they all have."""

from typing import Any

from msmbayes._types import Record
from msmbayes.data.labels import StateCodes
from msmbayes.data.panel_data import Declaration
from msmbayes.latent.structure import Grouping, Latent, Partition
from msmbayes.outcomes.measure import Measure
from msmbayes.specs.intervals import Needs
from msmbayes.specs.observation import Observation
from msmbayes.specs.spec import KINDS, Schema, Spec
from msmbayes.storage.designs import (
    record_design,
    record_variables,
    restore_design,
    restore_variables,
)
from msmbayes.storage.keys import Keys
from msmbayes.terms.choices import Choices
from msmbayes.terms.graph import Graph

_DECLARATION = Keys(
    Declaration,
    subject="subject",
    time="time",
    state="state",
    clocks="clocks",
    every_entry_dated="every_entry_dated",
    unit="unit",
    origin="origin",
    spellings="spellings",
    roles="roles",
    columns="columns",
)
_NEEDS = Keys(
    Needs,
    hazards="hazards",
    errors="errors",
    entry="entry",
    confusions="confusions",
    repair="repair",
)
_GRAPH = Keys(Graph, states="states", edges="edges")
_CHOICES = Keys(Choices, n_states="n_states", pairs="pairs", fixed="fixed", offset="offset")
_OBSERVATION = Keys(
    Observation, reference="reference", starts="starts", prior_centres="prior_centres"
)
_LATENT = Keys(
    Latent,
    frailties="frailties",
    since="since",
    entry_times="entry_times",
    entry_shares="entry_shares",
)
_MEASURE = Keys(
    Measure,
    column="column",
    family="kind",
    offset="offset",
    states="states",
    levels="levels",
    trials="trials",
    detection="detection",
    bounds="bounds",
    order="order",
    spread="spread",
)
_PARTITION = Keys(Partition, name="name", barred="barred")
_GROUPING = Keys(Grouping, written="written", levels="levels")


def record_spec(spec: Spec) -> Record:
    """Describe a spec."""
    schema, observation, codes = spec.schema, spec.observation, spec.schema.declaration.codes
    exact = "all" if codes.all_exact else codes.exact
    states = {"states": codes.states, "censored": codes.censored, "exact": exact}
    choices = {"errors": observation.errors, "entry": observation.entry}
    latent: Record = {} if spec.latent is None else {"latent": _record_latent(spec.latent)}
    if observation.measures:
        latent["outcomes"] = [
            _MEASURE.record(m) | {"design": record_design(m.design)} for m in observation.measures
        ]
    return (
        spec.record()
        | latent
        | {
            "kind": spec.kind,
            "cumulative": spec.cumulative,
            "panel": _DECLARATION.record(schema.declaration) | states,
            "needs": _NEEDS.record(schema.needs),
            "variables": record_variables(schema.variables),
            "models_entry": schema.models_entry,
            **_GRAPH.record(spec.graph),
            "design": record_design(spec.design),
            **{key: _record_choices(own) for key, own in choices.items()},
            **_OBSERVATION.record(observation),
        }
    )


def restore_spec(record: Record) -> Spec:
    """Undo `record_spec`."""
    panel, graph, design = record["panel"], _GRAPH.restore(record), restore_design(record["design"])
    watched = panel["exact"] == "all"
    exact = panel["states" if watched else "exact"]
    codes = StateCodes(panel["states"], True, panel["censored"], exact, watched)
    schema = Schema(
        _DECLARATION.restore(panel, codes=codes),
        _NEEDS.restore(record["needs"]),
        restore_variables(record["variables"]),
        record["models_entry"],
    )
    errors, entry = (_restore_choices(record[key]) for key in ("errors", "entry"))
    measures = tuple(
        _MEASURE.restore(m, design=restore_design(m["design"])) for m in record.get("outcomes", ())
    )
    observation = _OBSERVATION.restore(record, errors=errors, entry=entry, measures=measures)
    _require_consistent(graph, design, observation)
    kind = KINDS[record["kind"]]
    latent = _restore_latent(record["latent"], design) if "latent" in record else None
    own, cumulative = kind.restore(record, design, panel["time"]), record.get("cumulative", False)
    return kind(schema, graph, design, observation, **own, latent=latent, cumulative=cumulative)


def _record_choices(choices: Choices) -> Record:
    return _CHOICES.record(choices) | {"design": record_design(choices.design)}


def _restore_choices(record: Record) -> Choices:
    return _CHOICES.restore(record, design=restore_design(record["design"]))


def _record_latent(latent: Latent) -> Record:
    partitions = [
        _PARTITION.record(own) | {"membership": _record_choices(own.membership)}
        for own in latent.partitions
    ]
    groupings = list(map(_GROUPING.record, latent.groupings))
    return _LATENT.record(latent) | {"classes": partitions, "groupings": groupings}


def _restore_latent(record: Record, design: Any) -> Latent:
    partitions = tuple(
        _PARTITION.restore(own, membership=_restore_choices(own["membership"]))
        for own in record["classes"]
    )
    groupings = tuple(map(_GROUPING.restore, record["groupings"]))
    return _LATENT.restore(record, design=design, partitions=partitions, groupings=groupings)


def _require_consistent(graph: Graph, design: Any, observation: Observation) -> None:
    """Check every index that a kernel will use, since kernels do not."""

    def within(indices: Any, size: int) -> bool:
        return indices.dtype == "int64" and bool(((indices >= 0) & (indices < size)).all())

    n, offset = len(graph.states), len(design.parameters.names)
    sound = within(graph.edges, n) and graph.names == design.predictors
    sound &= within(design.wiring[:, 0], len(graph.edges)) and observation.reference in range(n)
    served = [p for a in design.assignments for p in a.predictors]
    sound &= all(p in range(len(graph.edges)) for p in served)
    for choices in observation.errors, observation.entry:
        sound &= within(choices.pairs, n) and choices.pairs.shape == (len(choices.fixed), 2)
        sound &= within(choices.wiring[:, 0], len(choices.pairs)) and choices.offset == offset
        offset += choices.size
    if not sound:
        raise ValueError("its states, transitions and terms do not agree")
