"""A prediction with its uncertainty."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._messages import is_number, listed, quoted
from msmbayes.data.spelling import as_text
from msmbayes.errors import PredictionError
from msmbayes.inference.uncertainty import stretched
from msmbayes.prediction.draws import NUDGE
from msmbayes.prediction.showing import Shown
from msmbayes.prediction.spread import Origin
from msmbayes.summary import Summary, excerpt

_SIGNS = {"greater": ">", "greater_equal": "≥", "less": "<", "less_equal": "≤"}


class Estimate(Shown):
    """A labelled array of estimates, with a draw of it for each draw of the parameters.

    Predictions return these. Arithmetic between two, or with numbers, is done draw by draw, so a
    difference or a ratio has the right interval. Estimates from different fits are taken to be
    independent. So is a comparison: ``(difference > 0).mean()`` is its probability.

    Attributes
    ----------
    point : xarray.DataArray
        The value at the fit's estimate of the parameters.
    draws : xarray.DataArray
        The same, with a leading dimension ``draw``.
    name : str
        What is estimated.
    notes : tuple of str
        What was assumed or extrapolated.
    """

    def __init__(
        self,
        point: xr.DataArray,
        draws: xr.DataArray,
        name: str = "estimate",
        notes: Sequence[str] = (),
        _origin: Origin | None = None,
    ) -> None:
        self.point = point.rename(name)
        self.draws = draws.transpose("draw", *point.dims).rename(name)
        self.name, self.notes = name, tuple(dict.fromkeys(notes))
        self._origin = _origin or Origin()

    def sel(self, indexers: Mapping[str, Any] | None = None, **labels: Any) -> "Estimate":
        """Select by label, as in ``sel(from_state="well")``.

        Parameters
        ----------
        indexers, **labels
            For each dimension a label, which drops the dimension, or a list or a slice.

        Returns
        -------
        Estimate
        """
        chosen = {dim: self._locate(dim, v) for dim, v in {**(indexers or {}), **labels}.items()}
        log_se = self._origin.log_se
        origin = replace(self._origin, log_se=None if log_se is None else log_se.isel(chosen))
        point, draws = self.point.isel(chosen), self.draws.isel(chosen)
        return type(self)(point, draws, self.name, self.notes, origin)

    def sum(self, dim: str | Sequence[str]) -> "Estimate":
        """Add up over one or more dimensions, draw by draw.

        Parameters
        ----------
        dim : str or list of str

        Returns
        -------
        Estimate
        """
        dims = [dim] if isinstance(dim, str) else list(dim)
        for name in dims:
            self._require_dimension(name)
        point, draws = (array.sum(dims, skipna=False) for array in (self.point, self.draws))
        return Estimate(point, draws, self.name, self.notes, replace(self._origin, log_se=None))

    def total(self) -> "Estimate":
        """Add up over destination states, and never over starting ones.

        Returns
        -------
        Estimate
            For example, total life expectancy from each starting state.
        """
        for dim in ("to_state", "state"):
            if dim in self.point.dims:
                return self.sum(dim)
        raise PredictionError(
            f"This estimate has no destination states to add up; its dimensions are "
            f"{listed(self.point.dims)}. sel(state=[1]) keeps that dimension, where sel(state=1) "
            "drops it. To average over starting states, pass start_states=."
        )

    def contrast(self, dim: str, reference: Any = None, *, ratio: bool = False) -> "Estimate":
        """Set each entry of a dimension against one of them, draw by draw.

        Parameters
        ----------
        dim : str
            Such as a covariate in ``over``.
        reference : label, optional
            By default the first.
        ratio : bool
            Whether to divide, and not subtract.

        Returns
        -------
        Estimate
            With the other entries along that dimension.
        """
        self._require_dimension(dim)
        labels = self.point.get_index(dim)
        place = 0 if reference is None else self._locate(dim, reference)
        if np.ndim(place) or len(labels) < 2:
            raise PredictionError(f"A contrast needs one reference, and other entries of {dim!r}.")
        origin, rest = replace(self._origin, log_se=None), np.arange(len(labels)) != place

        def part(own: Any) -> Estimate:
            point, draws = (a.isel({dim: own}, drop=True) for a in (self.point, self.draws))
            return Estimate(point, draws, self.name, (), origin)

        others, base = part(rest), part(place)
        found = others / base if ratio else others - base
        notes = (f"Each {dim} is set against {quoted(labels[place])}.", *self.notes)
        return Estimate(found.point, found.draws, found.name, notes, origin_of(found))

    @staticmethod
    def stack(estimates: Mapping[Any, "Estimate"], dim: str) -> "Estimate":
        """Put estimates side by side along a new dimension, for one table or one plot.

        Parameters
        ----------
        estimates : mapping
            From labels to estimates with the same dimensions and paired draws.
        dim : str
            The name of the new dimension.

        Returns
        -------
        Estimate
        """
        each = list(estimates.values()) if isinstance(estimates, Mapping) else []
        if not each or not all(isinstance(one, Estimate) for one in each):
            raise PredictionError("This takes a mapping from names to estimates: {'a': a, 'b': b}.")
        first, origin, notes = each[0], origin_of(each[0]), list[str]()
        if not isinstance(dim, str) or dim in ("draw", *first.point.coords):
            raise PredictionError(f"dim must be a new name for a dimension, not {quoted(dim)}.")
        for label, one in estimates.items():
            origin, note = origin.joined(origin_of(one), (len(first.draws), len(one.draws)))
            common = [text for text in one.notes if all(text in other.notes for other in each)]
            notes += [text if text in common else f"{label}: {text}" for text in one.notes] + [
                *note
            ]
            if {*one.point.dims} != {*first.point.dims} or not all(
                one.point.get_index(d).equals(first.point.get_index(d)) for d in first.point.dims
            ):
                raise PredictionError(
                    f"{quoted(label)} has other dimensions or labels than the first estimate. Use "
                    "sel() to pick entries that match."
                )
        index = pd.Index(list(estimates), name=dim, tupleize_cols=False).to_numpy()
        point, draws = (
            xr.concat([a.reset_coords(drop=True) for a in arrays], dim).assign_coords({dim: index})
            for arrays in zip(*((one.point, one.draws) for one in each), strict=True)
        )
        name = first.name if all(one.name == first.name for one in each) else "estimate"
        return Estimate(point, draws, name, notes, origin)

    def _locate(self, dim: str, wanted: Any) -> Any:
        self._require_dimension(dim)
        index = self.point.get_index(dim)
        if isinstance(wanted, slice):
            return index.slice_indexer(wanted.start, wanted.stop, wanted.step)
        if np.ndim(wanted):
            return [self._locate(dim, label) for label in wanted]
        if index.dtype.kind == "f" and is_number(wanted):
            matches = np.flatnonzero(np.isclose(index, wanted, rtol=1e-12, atol=1e-12))
        else:
            matches = np.flatnonzero([as_text(label) == as_text(wanted) for label in index])
        if not len(matches):
            raise PredictionError(f"{dim} has no {quoted(wanted)}, only {listed(index, 20)}.")
        return int(matches[0]) if len(matches) == 1 else matches

    def _combine(self, other: Any, function: Callable[[Any, Any], Any], name: str) -> Any:
        origin, notes = replace(self._origin, log_se=None), self.notes
        if isinstance(other, Estimate):
            origin, note = origin.joined(origin_of(other), (len(self.draws), len(other.draws)))
            point, draws, notes = other.point, other.draws, notes + other.notes + note
            name = f"{name} of {self.name}" if self.name == other.name else name
        elif isinstance(other, xr.DataArray) or is_number(other):
            point, draws = other, other
            name = f"function of {self.name}" if name in ("power", "inverse") else self.name
        else:
            raise PredictionError(
                "An Estimate combines with another, a number, or an xarray.DataArray whose "
                f"dimensions say what goes with what; not with {type(other).__name__}."
            )
        try:
            with xr.set_options(arithmetic_join="exact"), np.errstate(all="ignore"):
                result = function(self.point, point)
                if origin.linear:
                    ours = self.point + NUDGE * (self.draws - self.point)
                    nudged = function(ours, point + NUDGE * (draws - point))
                    return Estimate(result, result + (nudged - result) / NUDGE, name, notes, origin)
                return Estimate(result, function(self.draws, draws), name, notes, origin)
        except ValueError as error:
            raise PredictionError(
                "The two have different labels along a dimension that they share. Use sel() to "
                "pick the entries to combine."
            ) from error

    def _compare(self, other: Any, function: Any, reflected: bool = False) -> "Comparison":
        """Apply one of NumPy's four inequalities; ``reflected`` puts the estimate on the right."""

        def holds(a: Any, b: Any) -> Any:
            found = function(b, a) if reflected else function(a, b)
            return found.astype(float).where(~(np.isnan(a) | np.isnan(b)))

        own = f"{other:g}" if is_number(other) else getattr(other, "name", None)
        sides = [self.name, own or "the given value"][:: -1 if reflected else 1]
        name = f"{sides[0]} {_SIGNS[function.__name__]} {sides[1]}"
        if not self._origin.linear:
            return renamed(self._combine(other, holds, ""), name, Comparison)
        gap = self - other  # a step has no slope, so take draws of the linearised difference
        origin = replace(origin_of(gap), linear=False)
        draws = gap.draws.copy(data=stretched(gap.point.values, gap.draws.values, origin.df, []))
        drawn = Estimate(gap.point, draws, "", gap.notes, origin)
        return renamed(Estimate._combine(drawn, 0, holds, ""), name, Comparison)

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        """Apply NumPy's functions, such as ``np.log``, draw by draw."""
        if method != "__call__" or keywords or len(inputs) > 2:
            return NotImplemented
        # A NumPy number on the left of a comparison arrives as an array.
        inputs = tuple(v[()] if isinstance(v, np.ndarray) else v for v in inputs)
        if function in (np.greater, np.greater_equal, np.less, np.less_equal):
            reflected = inputs[0] is not self
            return self._compare(inputs[not reflected], function, reflected)
        if len(inputs) == 1:
            found = self._combine(0, lambda a, _: function(a), "")
            return renamed(found, f"{function.__name__} of {self.name}")
        if inputs[0] is self:
            return self._combine(inputs[1], function, function.__name__)
        return self._combine(inputs[0], lambda a, b: function(b, a), function.__name__)

    def __float__(self) -> float:
        if self.point.size != 1:
            raise PredictionError("This estimate has several entries. Choose one with sel().")
        return float(self.point.item())

    def __abs__(self) -> "Estimate":
        return self.__array_ufunc__(np.abs, "__call__", self)

    def __add__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.add, "sum")

    def __sub__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.sub, "difference")

    def __mul__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.mul, "product")

    def __truediv__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.truediv, "ratio")

    def __pow__(self, other: Any) -> "Estimate":
        return self._combine(other, operator.pow, "power")

    def __rsub__(self, other: Any) -> "Estimate":
        return self._combine(other, lambda a, b: b - a, "difference")

    def __rtruediv__(self, other: Any) -> "Estimate":
        return self._combine(other, lambda a, b: b / a, "inverse")

    def __neg__(self) -> "Estimate":
        return self * -1

    def __gt__(self, other: Any) -> "Comparison":
        return self._compare(other, np.greater)

    def __ge__(self, other: Any) -> "Comparison":
        return self._compare(other, np.greater_equal)

    def __lt__(self, other: Any) -> "Comparison":
        return self._compare(other, np.less)

    def __le__(self, other: Any) -> "Comparison":
        return self._compare(other, np.less_equal)

    __radd__ = __add__
    __rmul__ = __mul__


class Comparison(Estimate):
    """What ``estimate > 0`` returns: draws that are one where it holds, and zero where not.

    ``&``, ``|`` and ``~`` combine comparisons draw by draw.
    """

    def mean(self) -> xr.DataArray:
        """Return the probability that the comparison holds: the share of draws in which it does.

        Returns
        -------
        xarray.DataArray
            NaN where the estimate has no interval.
        """
        if not len(self.draws):
            raise PredictionError("A probability needs draws. Predict with n_draws above zero.")
        return self.draws.mean("draw", skipna=False).rename("probability")

    def to_frame(self, level: float = 0.95, *, mean_and_median: bool = False) -> pd.DataFrame:
        """Tabulate `mean` as the column ``probability``. The arguments have no effect.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame({"probability": np.ravel(self.mean())}, self._index)

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise PredictionError(
            "A comparison holds in some draws and not in others. Use its mean() for the "
            "probability, or compare the estimates' .point."
        )

    __bool__ = __float__ = plot = to_table = _refuse

    def _logic(self, other: Any, function: Any, word: str) -> Any:
        if not isinstance(other, Comparison):
            return NotImplemented
        name = f"({self.name}) {word} ({other.name})"
        return renamed(self._combine(other, function, ""), name, Comparison)

    def __and__(self, other: Any) -> Any:
        return self._logic(other, np.minimum, "and")

    def __or__(self, other: Any) -> Any:
        return self._logic(other, np.maximum, "or")

    def __invert__(self) -> "Comparison":
        return renamed(1 - self, f"not ({self.name})", Comparison)

    def _summary(self) -> Summary:
        table = self.to_frame() if len(self.draws) else pd.DataFrame()
        tables = excerpt(f"The share of {len(self.draws):,} draws", table, "to_frame()")
        return Summary(f"Probability that {self.name}", {}, tables, notes=self.notes)


def origin_of(estimate: Estimate) -> Origin:
    """Return how an estimate's draws came about."""
    return estimate._origin  # noqa: SLF001


def renamed(found: Estimate, name: str, kind: type[Estimate] = Estimate) -> Any:
    """Return the same numbers under another name, or as another kind of estimate."""
    return kind(found.point, found.draws, name, found.notes, origin_of(found))
