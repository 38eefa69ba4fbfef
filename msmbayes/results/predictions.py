"""The predictions that every fit makes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from msmbayes._types import Array
from msmbayes.errors import PredictionWarning
from msmbayes.inference.uncertainty import read_seed
from msmbayes.prediction import quantities
from msmbayes.prediction.estimate import Estimate, origin_of
from msmbayes.prediction.predictor import Predictor
from msmbayes.prediction.quantities import Quantity
from msmbayes.prediction.request import Options, read_times
from msmbayes.prediction.value import Value

Times: TypeAlias = float | Sequence[float] | Array


class Predictions:
    """Predictions, shared by scoring, bootstrap and NUTS fits. `Fit` lists their options."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._graph = predictor, predictor.process.graph

    def hazard(
        self, times: Times, *, at_risk_since: float | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the hazard of each transition.

        For an ordinal model it is the probability of the move in one step, divided by the step.

        Parameters
        ----------
        times : float or list of float
            Values of the time column. A clock's value is given as at the first of them.
        at_risk_since : float or str, optional
            A time, or a column of ``covariates``, at which people are in ``start_states`` and
            clocks have their given values. Each then counts by their chance of still being in the
            state that a transition leaves. Without it, ``average`` is the plain mean of hazards.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``transition`` and ``time``.
        """
        return self._predictor.hazard(times, at_risk_since, options)

    def intensity_matrix(self, times: Times, **options: Unpack[Options]) -> Estimate:
        """Estimate the hazards as a matrix Q, each of whose rows sums to zero.

        Parameters
        ----------
        times : float or list of float
            As for `hazard`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` and ``to_state``, and ``time`` for a list of times.
        """
        hazards, graph = self.hazard(times, **options), self._graph
        states, each = pd.Index(graph.states).to_numpy(), np.eye(len(graph.states))
        leaves, enters = each[graph.edges.T]
        axes = {"transition": list(graph.names), "from_state": states, "to_state": states}
        signs = xr.DataArray(leaves[:, :, None] * (enters - leaves)[:, None], axes)
        point, draws = (
            (own * signs).where(signs != 0, 0.0).sum("transition", skipna=False)
            for own in (hazards.point, hazards.draws)
        )
        if not np.ndim(times):
            point, draws = point.squeeze("time", drop=True), draws.squeeze("time", drop=True)
        return Estimate(point, draws, "intensity", hazards.notes, origin_of(hazards))

    def transition_probabilities(
        self, start: Times | str, end: Times | str, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of each state at ``end``, given each state at ``start``.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` and ``to_state``.
        """
        return self._follow(
            quantities.transition_probabilities(self._graph), start, _finite(end), options
        )

    def state_occupancy(
        self, start: Times | str, end: Times | str, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the share of those alive at ``start`` who are in each state at ``end``.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        **options
            ``start_states``, ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` (living) and ``state``.
        """
        return self._follow(quantities.state_occupancy(self._graph), start, _finite(end), options)

    def survival(
        self, start: Times | str, end: Times | str, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of being in a living state at ``end``.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimension ``from_state`` (living).
        """
        return self._follow(quantities.survival(self._graph), start, _finite(end), options)

    def survival_quantile(
        self, start: Times | str, quantile: Times = 0.5, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate how long after ``start`` a share of people have died; by default the median.

        Parameters
        ----------
        start : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        quantile : float or list of float
            The share. A list adds the dimension ``quantile``.
        **options
            ``covariates`` and the others that `Fit` lists. Under ``average`` or ``start_states``,
            the quantile is that of the mean curve.

        Returns
        -------
        Estimate
            A length of time, with the dimension ``from_state`` (living).
        """
        return self._predictor.survival_quantile(start, quantile, options)

    def value(
        self,
        start: Times | str,
        end: Times | str | None = None,
        *,
        per_time: Any = None,
        per_move: Mapping[Any, Any] | None = None,
        discount: float = 0.0,
        itemised: bool = False,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the total of costs, or of utilities, that accrue in states and at moves.

        An amount is a number, a distribution (see `Uncertain`), an `Estimate`, or `Varying` steps.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``. With no ``end``, it
            is the total over a lifetime.
        per_time : mapping or amount, optional
            The amount for a unit of time in each living state that has one, or in all of them.
        per_move : mapping, optional
            The amount for each move, by keys such as ``"well->ill"`` or ``"1->3, 2->3"``.
        discount : float
            As for `time_in_state`.
        itemised : bool
            Whether to keep each state and move apart, along the dimension ``item``.
        **options
            ``scale``, ``covariates`` and the others that `Fit` lists. Any fit takes ``duration``
            here, for amounts that go by it.

        Returns
        -------
        Estimate
            With the dimension ``from_state`` (living).
        """
        timed = self._predictor.process.reads_duration
        spent = None if timed else options.pop("duration", None)
        quantity = Value.of(self._graph, per_time, per_move, discount, spent, itemised)
        return self._follow(quantity, start, end, options)

    def time_in_state(
        self,
        start: Times | str,
        end: Times | str,
        *,
        discount: float = 0.0,
        weights: Mapping[Any, float] | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the time spent in each state between ``start`` and ``end``.

        Parameters
        ----------
        start, end : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        discount : float
            A continuous rate: time t after the start counts exp(−discount × t). For 3.5% a year,
            pass ``np.log(1.035)``.
        weights : mapping, optional
            The worth of a unit of time in each living state, such as a utility or a cost; zero by
            default in an absorbing state. ``total()`` then gives quality-adjusted time.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` and ``state``.
        """
        quantity = quantities.time_in_state(self._graph, False, discount, weights)
        return self._follow(quantity, start, _finite(end), options)

    def life_expectancy(
        self,
        start: Times | str,
        until: Times | str | None = None,
        *,
        discount: float = 0.0,
        weights: Mapping[Any, float] | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate the remaining time in each living state.

        ``start_states=`` gives marginal life expectancies, and ``total()`` their sum.

        Parameters
        ----------
        start : float, list of float or str
            Values of the time column, or a column of them in ``covariates``.
        until : float, list of float or str, optional
            The time at which to stop. By default, when nobody is left.
        discount, weights
            As for `time_in_state`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` and ``state``, both living.

        Raises
        ------
        PredictionError
            If survival never dies out and there is no ``until``.
        """
        return self._follow(
            quantities.time_in_state(self._graph, True, discount, weights), start, until, options
        )

    def sojourn_time(
        self, start: Times | str, until: Times | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the mean time until someone in each state at ``start`` first leaves it.

        Parameters
        ----------
        start, until
            As for `life_expectancy`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimension ``state`` (living).
        """
        return self._follow(quantities.sojourn_time(self._graph), start, until, options)

    def next_state_probabilities(
        self, start: Times | str, until: Times | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability that the first move after ``start`` leads to each state.

        Parameters
        ----------
        start, until
            As for `life_expectancy`. Those who have not moved by ``until`` count for no state.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` (living) and ``to_state``.
        """
        return self._follow(quantities.next_state_probabilities(self._graph), start, until, options)

    def reach_probability(
        self, start: Times | str, until: Times | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the probability of ever being in each state; one for the starting state.

        Parameters
        ----------
        start, until
            As for `life_expectancy`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` (living) and ``state``.
        """
        return self._follow(quantities.reach_probability(self._graph), start, until, options)

    def time_to_reach(
        self, start: Times | str, until: Times | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the mean time from ``start`` to first reach each state, among those who do.

        Parameters
        ----------
        start, until
            As for `life_expectancy`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` (living) and ``state``. It is zero for the starting
            state, and NaN for one that cannot be reached.
        """
        options["random_seed"] = read_seed(options.get("random_seed"))
        times = self._follow(quantities.arrival_times(self._graph), start, until, options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PredictionWarning)  # the numerator has given them
            ratio = times / self.reach_probability(start, until, **options)
        return Estimate(ratio.point, ratio.draws, times.name, times.notes, origin_of(ratio))

    def expected_visits(
        self, start: Times | str, until: Times | str | None = None, **options: Unpack[Options]
    ) -> Estimate:
        """Estimate the mean number of entries into each state; being there at the start is none.

        Parameters
        ----------
        start, until
            As for `life_expectancy`.
        **options
            ``covariates`` and the others that `Fit` lists.

        Returns
        -------
        Estimate
            With the dimensions ``from_state`` (living) and ``state``.
        """
        return self._follow(quantities.expected_visits(self._graph), start, until, options)

    def _follow(self, quantity: Quantity, start: Any, end: Any, options: Options) -> Estimate:
        return self._predictor.follow(
            quantity, start, None if np.isscalar(end) and end == np.inf else end, options
        )


def _finite(end: Any) -> Array | str:
    return end if isinstance(end, str) else read_times(end, "end")
