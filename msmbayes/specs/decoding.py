"""What a subject's rows say about their true states."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from msmbayes._messages import is_number, listed, quoted
from msmbayes._types import Array
from msmbayes.data.labels import NOT_SEEN
from msmbayes.data.panel import Panel, declared_as
from msmbayes.data.rows import Rows, numbers, require_column
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.inference.protocol import Decodable, Likelihood
from msmbayes.latent.mixture import Mixture
from msmbayes.latent.posterior import Decoder
from msmbayes.specs.intervals import Intervals
from msmbayes.specs.spec import Spec
from msmbayes.terms.covariates import one_spelling

_ALIVE = "(alive)"


def decodable(likelihood: Likelihood) -> Decodable:
    """Return a likelihood as one from which true states can be inferred."""
    return Decoder(likelihood) if isinstance(likelihood, Mixture) else cast(Decodable, likelihood)


def most_likely_path(rows: Rows, logs: Array) -> Array:
    """Run Viterbi's recursion for all subjects at once, given each row's (from, to) log matrix."""
    firsts, counts = np.flatnonzero(rows.first), np.bincount(rows.subject)
    best, came_from = np.empty(logs.shape[:2]), np.zeros(logs.shape[:2], dtype=np.int64)
    best[firsts] = logs[firsts, 0]
    for visit in range(1, counts.max()):
        here = firsts[counts > visit] + visit
        totals = best[here - 1, :, None] + logs[here]
        best[here], came_from[here] = totals.max(axis=1), totals.argmax(axis=1)
    path = best.argmax(axis=1)
    for visit in range(counts.max() - 1, 0, -1):
        here = firsts[counts > visit] + visit
        path[here - 1] = came_from[here, path[here]]
    return path


def extend_history(spec: Spec, history: Any, start: Any) -> tuple[Panel, pd.DataFrame]:
    """Close each history with a row that says "alive at the start"; also return those rows.

    That row comes at least a moment after the last real one, whose covariates it has.
    """
    panel, graph, observation = spec.schema.declaration, spec.graph, spec.observation
    variables = observation.entry.variables | observation.errors.variables | spec.design.variables
    variables |= spec.latent.membership_variables if spec.latent else {}
    gap = 1e-9 * (variables[spec.time].high - variables[spec.time].low)
    start = panel.spellings.get(start, start) if isinstance(start, str) else start
    frame = history.to_frame() if isinstance(history, Panel) else history
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        raise PredictionError(
            "history must be a DataFrame or a Panel, with the fitted panel's columns."
        )
    frame = one_spelling(frame, variables, panel.spellings)
    if given := [name for name in (spec.latent.personal if spec.latent else ()) if name in frame]:
        raise PredictionError(
            f"history= infers the latent {listed(given)}, so leave that column out. To set it, "
            "predict with covariates= and start_states=."
        )
    if panel.subject not in frame and (others := [n for n in frame if n not in panel.columns]):
        raise PredictionError(
            f"history has no column {quoted(panel.subject)}, so it would be one person's, but it "
            f"has the unknown {listed(others)}. Rename the column of subjects, or remove them."
        )
    frame = frame if panel.subject in frame else frame.assign(**{panel.subject: 0})
    times = numbers(require_column(frame, panel.time, "time="))
    if observation.measures and panel.state not in frame:
        frame = frame.assign(**{panel.state: _ALIVE})
    elif observation.measures and NOT_SEEN not in panel.codes.censored:
        frame = frame.assign(**{panel.state: frame[panel.state].astype(object).fillna(_ALIVE)})
    require_column(frame, panel.state, "state=")
    frame = frame.assign(**{panel.time: times, panel.state: frame[panel.state].astype(object)})
    timed = frame.dropna(subset=panel.time).sort_values(panel.time, kind="stable")
    last = timed.drop_duplicates(panel.subject, keep="last")
    if not (is_number(start) or (isinstance(start, str) and start == panel.time)):
        raise PredictionError(
            f"With history=, start must be one time, or {quoted(panel.time)} for each subject's "
            "last row."
        )
    if (dead := last[panel.state].map(as_text).isin(list(map(as_text, graph.absorbing)))).any():
        raise PredictionError(
            f"Subjects {listed(last[panel.subject][dead])} have died, so there is nothing to "
            "predict. Leave them out."
        )
    wait = 0.0 * last[panel.time] if isinstance(start, str) else start - last[panel.time]
    if (wait < 0).any():
        raise PredictionError(
            f"start={start:g} is before the last row of subjects "
            f"{listed(last[panel.subject][wait < 0])}."
        )

    def moved(by: Any) -> pd.DataFrame:
        clocks = [name for name in (panel.time, *panel.clocks) if name in last]
        return last.assign(**{name: numbers(last[name]) + by for name in clocks})

    roles = {r: n for r, n in panel.roles.items() if r in ("known", "scheme") and n in frame}
    closing = moved(np.maximum(wait.to_numpy(), gap)).assign(**{panel.state: _ALIVE})
    for measure in observation.measures:
        require_column(frame, measure.column, "outcomes=")
        closing[measure.column] = closing[measure.column].where(np.zeros(len(closing), dtype=bool))
    closing = closing.assign(**{roles["scheme"]: "visit"}) if "scheme" in roles else closing
    frame, changes = pd.concat([frame, closing]), {role: roles.get(role) for role in panel.roles}
    if not graph.living[spec.schema.needs.confusions].all():  # being alive is no report, but true
        known = changes["known"] = roles.get("known", _ALIVE)
        marked = frame[known].astype(object) if known in frame else False
        frame = frame.assign(**{known: np.where(frame[panel.state] == _ALIVE, True, marked)})
    changes["censored"] = panel.codes.censored | {_ALIVE: graph.transient}
    changes["clocks"] = [clock for clock in panel.clocks if clock in frame]
    extended = declared_as(panel, frame, **changes)
    return extended, moved(wait.to_numpy()).set_index(panel.subject, drop=False).rename_axis(None)


def closed(data: Intervals, spec: Spec) -> list[Intervals]:
    """Return extended histories as they would be if they ended in each living state, for sure."""
    rows = data.rows
    return [
        replace(
            data,
            rows=replace(
                rows,
                code=np.where(rows.last, data.code_of(state), rows.code),
                known=rows.known | rows.last,
            ),
        )
        for state in np.flatnonzero(spec.graph.living).tolist()
    ]
