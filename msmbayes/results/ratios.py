"""Hazard ratios as a paper shows them: by transition and term."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from msmbayes._messages import is_number, listed, quoted, require_choice, suggestion
from msmbayes._types import Array
from msmbayes.data.documents import interval_text, p_text
from msmbayes.errors import PredictionError
from msmbayes.inference.result import Result, ScoringResult
from msmbayes.latent.structure import Latent
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.imputed import Pooled
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.request import Options
from msmbayes.results.labels import Column, Factor, columns_of
from msmbayes.terms.design import Design
from msmbayes.terms.parameters import EFFECT, HAZARDS, PACE, SPLINE


class Ratios(Estimate):
    """What a fit's ``ratios`` returns. A term that a transition lacks is NaN."""

    def _p_values(self) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            if (log_se := self._origin.log_se) is not None:
                df = self._rubin.df if self._rubin else self._origin.df
                found = 2 * stdtr(df, -np.abs(np.log(self.point.values)) / log_se.values)
                return np.where(log_se.values > 0, found, np.nan)
            draws = self.draws.values
            tail = np.minimum((draws <= 1).sum(axis=0), (draws >= 1).sum(axis=0))
            found = np.minimum(2 * (tail + 1) / (len(draws) + 1), 1)
            return np.where(self._se.values > 0, found, np.nan)

    def _table(self, level: float) -> pd.DataFrame:
        p_values = np.where(self.point["latent"], np.nan, self._p_values())
        table = super()._table(level).assign(p_value=np.ravel(p_values))
        return table.assign(reference=np.ravel(self.point["reference"]))

    def to_frame(self, level: float = 0.95, *, mean_and_median: bool = False) -> pd.DataFrame:
        """Tabulate the ratios that the model has, as an `Estimate` does.

        Returns
        -------
        pandas.DataFrame
            With ``p_value`` and ``reference`` too.
        """
        return super().to_frame(level, mean_and_median=mean_and_median).dropna(subset="estimate")

    def _marked(self) -> "Ratios":
        """Say which ratios are of an excess hazard, since a table or a figure has no notes."""
        excess, name = self.point["excess"], self.name
        point, draws = self.point.drop_vars("excess"), self.draws.drop_vars("excess")
        if excess.all():
            name = f"excess {name}"
        elif excess.any():
            own = zip(point["transition"].values, excess.values, strict=True)
            moves = np.array([move + " (excess)" * bool(mark) for move, mark in own], dtype=object)
            point, draws = (array.assign_coords(transition=moves) for array in (point, draws))
        return Ratios(point, draws, name, self.notes, self._origin)

    def _texts(self, digits: int, level: float) -> pd.DataFrame:
        """Add to the table each ratio, and its p-value, as text."""
        table = self._table(level)
        texts = [
            "1 (reference)"
            if row.reference
            else "not estimable"
            if len(self.draws) and np.isnan(row.lower) and not np.isnan(row.estimate)
            else interval_text(row.estimate, row.lower, row.upper, digits)
            if row.lower != row.upper
            else f"{row.estimate:.{digits}f} (fixed)"
            for row in table.itertuples()
        ]
        # No tail of a sample can be shown to be smaller than one draw.
        least = 2 / (len(self.draws) + 1) if self._origin.log_se is None else 0
        bound = f"<{np.ceil(least * 1000) / 1000:.3f}"
        return table.assign(
            text=texts, p=[bound if p <= least else p_text(p) for p in table.p_value]
        )

    def to_table(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        digits: int = 2,
        level: float = 0.95,
        percent: bool = False,
        p_values: bool = True,
    ) -> pd.DataFrame:
        """Tabulate the ratios for a document, by default with the transitions across.

        Parameters
        ----------
        columns, digits, level
            As for an `Estimate`.
        percent : bool
            Must be false.
        p_values : bool
            Whether each ratio has its p-value beside it.

        Returns
        -------
        pandas.DataFrame
        """
        if percent:
            raise PredictionError("A ratio is not a percentage. Leave out percent=.")
        if "excess" in self.point.coords:
            return self._marked().to_table(columns, digits=digits, level=level, p_values=p_values)
        columns = [str(d) for d in self.point.dims if d != "term"] if columns is None else columns
        table, heading = self._texts(digits, level), f"{self.name} ({100 * level:g}% interval)"
        parts = {heading: self._laid_out(table["text"].to_numpy(), columns, heading)}
        if p_values:
            parts["p"] = self._laid_out(table["p"].to_numpy(), columns, heading)
        found = parts[heading]
        if p_values:
            width, both = found.shape[1], pd.concat(parts, axis=1)
            both = both.iloc[:, np.arange(2 * width).reshape(2, width).T.ravel()]
            order = [*range(1, both.columns.nlevels), 0]
            found = both.reorder_levels(order, axis=1) if columns else both.droplevel(1, axis=1)
        return found[(found != "").any(axis=1)]

    def plot(self, ax: Any = None, *, level: float = 0.95, **options: Any) -> Any:
        """Draw a forest plot, with a panel for each transition and the figures beside it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
        level : float
            The probability of the intervals.
        **options
            Any others of an `Estimate`'s, such as ``hue="transition"``, give its plot instead.

        Returns
        -------
        matplotlib.axes.Axes or array of them
        """
        from msmbayes.plots.ratios import plot_ratios

        if "excess" in self.point.coords:
            return self._marked().plot(ax, level=level, **options)
        if options or self.point.ndim < 2:
            return super().plot(ax, level=level, **options)
        table = self._texts(2, level).dropna(subset="estimate")
        heading = f"{self.name.capitalize()} with {100 * level:g}% interval"
        return plot_ratios(table, self.point.get_index("term"), heading, ax)

    def _shown(self) -> pd.DataFrame:
        table = self._table(0.95).dropna(subset="estimate")
        marks = np.where(table.pop("reference"), "reference", "")
        return table.assign(**{"": marks} if marks.any() else {})


def read_labels(given: Any, columns: Sequence[Column]) -> dict[str, str]:
    """Check that labels are for the model's own terms, or their levels."""
    if given is not None and not isinstance(given, Mapping):
        raise PredictionError("labels must map names to text, as in {'age': 'Age in years'}.")
    factors = [factor for column in columns for factor in column.factors]
    known = [f.name for f in factors] + [f"{f.name}: {own}" for f in factors for own in f.levels]
    _require_among(given or {}, known, "labels")
    return {name: str(label) for name, label in (given or {}).items()}


def _require_among(given: Mapping[str, Any], known: list[str], keyword: str) -> None:
    for name in (name for name in given if name not in known):
        raise PredictionError(
            f"{keyword} names {quoted(name)}, which it cannot apply to.{suggestion(name, known)} "
            f"Choose from {listed(dict.fromkeys(known), 30)}."
        )


def _read_units(per: Any, columns: Sequence[Column]) -> dict[str, float]:
    per = {} if per is None else per
    if not isinstance(per, Mapping) or not all(is_number(v) and v != 0 for v in per.values()):
        raise PredictionError("per must map terms to amounts other than zero, as in {'age': 5}.")
    slopes = [f.name for column in columns for f in column.factors if f.level is None]
    _require_among(per, slopes, "per")
    return dict(per)


def _references(own: list[Column]) -> list[Column]:
    """Return the level that each factor among one transition's columns is set against."""
    found = []
    for column in (column for column in own if len(column.factors) == 1):
        factor = column.factors[0]
        coded = {c.factors[0].level for c in own if c.term({}) == factor.name}
        if len(left := [level for level in factor.levels if level not in coded]) == 1:
            found.append(replace(column, label="", factors=(factor._replace(level=left[0]),)))
    return found


def _is_normal(result: Result) -> bool:
    """Tell whether intervals are Wald's. A scoring fit has a sample only for monotone splines."""
    return result.uncertainty.sample is None or type(result) is ScoringResult


def exponentials(
    predictor: Predictor,
    name: str,
    contrasts: Array,
    axes: dict[str, Array | None],
    options: Options,
    notes: list[str],
) -> Estimate:
    """Estimate exp(parameters @ contrasts), with exact limits where those are normal."""
    coordinates, uncertainty = predictor.result.coordinates, predictor.result.uncertainty
    stack, log_se, used = predictor.stack(options), None, contrasts.any(axis=1)
    slopes = coordinates.parameters.jacobian(uncertainty.point)[:, used] @ contrasts[used]
    if _is_normal(predictor.result):
        log_se = np.linalg.norm(uncertainty.root @ slopes, axis=0)
        log_se[(np.abs(uncertainty.probes @ slopes) > log_se).any(axis=0)] = np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.exp(coordinates.parameters(stack.rows[0])[:, used] @ contrasts[used])
    found = predictor.present(name, stack, values, axes, {}, notes, log_se)
    if isinstance(uncertainty, Pooled) and (exact := origin_of(found).log_se) is not None:
        rubin = uncertainty.rubin(slopes)
        exact.coords["between"] = exact.dims, rubin.between.reshape(exact.shape)
        exact.attrs["m"] = rubin.m
    return found


def ratios(predictor: Predictor, kind: Any, per: Any, labels: Any, options: Options) -> Ratios:
    """Estimate each term's ratio for each transition, or for each state of an ordinal model."""
    require_choice("kind", kind, ["hazard", "time"], PredictionError)
    process, table, timed = predictor.process, predictor.result.coordinates.table, kind == "time"
    described, graph = columns_of(process.design), process.graph
    effects = (table.kinds == (PACE if timed else EFFECT)) & (table.parts == HAZARDS)
    laws, columns = {curve.basis.name for curve in process.design.curves}, {}
    for j in np.flatnonzero(effects).tolist():
        column = described[table.names[j]]
        columns[j] = replace(column, factors=tuple(f for f in column.factors if f.name not in laws))
    if not columns:
        raise PredictionError(
            "The model has no time ratios. They come from terms such as lognormal(t):x."
            if timed
            else "The model's effects are time ratios. Use ratios(kind='time')."
            if PACE in table.kinds
            else "The model has no covariates with ratios. For a spline, plot hazard() with over=."
        )
    units, names = _read_units(per, [*columns.values()]), read_labels(labels, [*columns.values()])
    owner = graph.edges[:, 0] if process.step else np.arange(len(graph.edges))
    dim, known = ("from_state", graph.states) if process.step else ("transition", graph.names)
    owners = np.unique(owner[[move for column in columns.values() for move in column.moves]])
    entries: list[tuple[int, Column, int | None]] = []
    for place, one in enumerate(owners):
        own = {i: column for i, column in columns.items() if one in owner[list(column.moves)]}
        entries += [(place, column, i) for i, column in own.items()]
        entries += [(place, column, None) for column in _references([*own.values()])]
    terms = list(dict.fromkeys(column.term({}) for _, column, _ in entries))

    def rank(entry: tuple[int, Column, int | None]) -> tuple[Any, ...]:
        _, column, place = entry
        levelled = any(factor.level is not None for factor in column.factors)
        return (
            terms.index(column.term({})),
            levelled,
            place is not None,
            *map(_rank, column.factors),
        )

    texts = list(dict.fromkeys(e[1].text(names, units) for e in sorted(entries, key=rank)))
    contrasts = np.zeros((len(table.names), len(owners), len(texts)))
    reference, seen = np.zeros(contrasts.shape[1:], dtype=bool), dict[tuple[int, int], str]()
    for place, column, i in entries:
        cell = place, texts.index(text := column.text(names, units))
        if seen.setdefault(cell, column.label) != column.label:
            raise PredictionError(
                f"Two terms of {known[owners[place]]} would both be called {quoted(text)}. Give "
                "them different labels=, or use hazard_ratios()."
            )
        if i is None:
            reference[cell] = True
        else:
            slopes = (units.get(f.name, 1) for f in column.factors if f.level is None)
            contrasts[i, *cell] = np.prod(list(slopes)) * (-1 if timed else 1)
    axes: dict[str, Array | None] = {dim: pd.Index(known).to_numpy()[owners]}
    axes["term"] = np.array(texts, dtype=object)
    notes = _describe([*columns.values()], owner, not _is_normal(predictor.result))
    notes += describe_scope(process.design, timed)
    name, flat = "time ratio" if timed else table.ratio, contrasts.reshape(len(contrasts), -1)
    found = exponentials(predictor, name, flat, axes, options, notes)
    present = xr.DataArray(contrasts.any(axis=0) | reference, dims=list(axes))
    unseen = np.isin(table.names, [*latent_parameters(process.design, predictor.subjects.latent)])
    marks = {"reference": reference, "latent": contrasts[unseen].any(axis=0)}
    point = found.point.where(present).assign_coords({n: (list(axes), m) for n, m in marks.items()})
    draws = found.draws.where(present)
    if process.design.parallel:
        excess = dim, np.isin(owners, process.design.parallel)
        point, draws = point.assign_coords(excess=excess), draws.assign_coords(excess=excess)
    return Ratios(point, draws, found.name, found.notes, origin_of(found))


def describe_scope(design: Design, timed: bool) -> list[str]:
    """Say what hazard ratios, or time ratios, leave out."""
    kinds, (moves, _, places), notes = design.parameters.kinds, design.wiring.T, []
    shown, other = (PACE, EFFECT) if timed else (EFFECT, PACE)
    if tabled := sorted({*design.parallel} & {*moves[kinds[places] == shown]}):
        notes.append(
            f"The ratios of {listed(design.predictors[move] for move in tabled)} are for the "
            "excess hazard, over that of the life table."
        )
    if timed:
        notes.append("A time ratio above one delays the move.")
    elif PACE in kinds:
        notes.append("Time ratios are not hazard ratios. For those, use ratios(kind='time').")
    origins = {curve.basis.variable for curve in design.curves if timed}
    for name in (name for name in design.variables if name not in origins):
        own = np.isin(places, design.parameters_using(name))
        bent = moves[own & np.isin(kinds[places], [other, SPLINE])]
        if both := sorted({*bent} & {*moves[own & (kinds[places] == shown)]}):
            notes.append(
                f"{quoted(name)} acts on {listed(design.predictors[move] for move in both)} "
                "through another term too, so its ratio is not its whole effect. For that, take "
                "the contrast of hazard() with over=."
            )
    return notes


def latent_parameters(design: Design, latent: Latent | None) -> set[str]:
    """Name the coefficients of frailties and classes, for which Wald's test does not hold."""
    places = (
        i for name in (latent.personal if latent else ()) for i in design.parameters_using(name)
    )
    return {design.parameters.names[i] for i in places}


def _rank(factor: Factor) -> int:
    return factor.levels.index(factor.level) if factor.level in factor.levels else 0


def _describe(columns: list[Column], owner: Array, sampled: bool) -> list[str]:
    shared = [column for column in columns if len(set(owner[list(column.moves)])) > 1]
    notes = [f"One coefficient of {c.term({})!r} serves {c.key}." for c in shared]
    if any(len(column.factors) > 1 for column in columns):
        notes.append(
            "A term that is also in an interaction has its ratio where the other factor is zero, "
            "or at its reference. The interaction's ratio multiplies that."
        )
    return notes + ["p_value is twice the share of draws on the far side of one."] * sampled
