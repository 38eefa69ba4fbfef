"""The illness–death likelihood, worked through in chunks of subjects."""

import copy
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial, reduce
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from msmbayes._runs import opens_run
from msmbayes._types import Array
from msmbayes.inference.protocol import Compiled, Evaluation, add_up
from msmbayes.kernels.onset import Terms, sum_over_onsets
from msmbayes.models.semi_markov.illness_death.covariate_paths import CovariatePaths
from msmbayes.models.semi_markov.illness_death.histories import Histories, Roles, covariate_paths
from msmbayes.models.semi_markov.illness_death.imputation import expected_onsets
from msmbayes.models.semi_markov.illness_death.process import IllnessDeathProcess
from msmbayes.models.semi_markov.illness_death.terms import Quadrature, lay_out
from msmbayes.specs.chunks import Chunks, divide
from msmbayes.specs.intervals import Intervals

Result = TypeVar("Result")

#: The length of the imputation's pieces, as a share of the time range, if no grid gives it.
_IMPUTATION_SHARE = 1 / 160


def _lay_out(
    paths: CovariatePaths,
    cases: Histories,
    roles: Roles,
    rule: Quadrature,
    imputed: Any,
    who: Array,
) -> tuple[Array, Terms]:
    return who, lay_out(paths, cases, roles, rule, who, imputed)


class IllnessDeathLikelihood:
    """Implements `inference.protocol.Likelihood`. The independent unit is the subject."""

    max_halvings = 3  # each makes four times as many points

    def __init__(
        self,
        data: Intervals,
        process: IllnessDeathProcess,
        rule: Quadrature,
        impute: bool,
        decoder: Callable[[], Any],
        imputed: Array | None = None,
    ) -> None:
        self._data, self._process, self._rule, self.level = data, process, rule, rule.level
        self._build_decoder, self.row_subjects = decoder, data.rows.subject
        self.survey, self._weights = data.survey, data.survey.weights
        self._paths = covariate_paths(data, process.design, process.time)
        self._cases = cases = Histories.of(data, process.roles, process.healthy_at)
        self._imputes = impute and bool((cases.prevalent & (cases.low < cases.high)).any())
        # The paper's first fit leaves out those who are ill at entry.
        unknown = self._imputes and imputed is None
        self._imputed = np.full(len(data.subjects), np.nan) if unknown else imputed
        # The guess is generous, and laying out a chunk has a high fixed cost.
        self._costs = rule.cost(self._paths, cases) * len(process.design.labels) / 7
        # The ill at entry have chunks of their own, since only theirs change with the imputation.
        self._well = self._chunks(~cases.prevalent, self._imputed)
        self._ill = self._chunks(cases.prevalent, self._imputed)

    def _chunks(self, marked: Array, imputed: Array | None) -> Chunks[tuple[Array, Terms]]:
        who, roles = np.flatnonzero(marked), self._process.roles
        build = partial(_lay_out, self._paths, self._cases, roles, self._rule, imputed)
        return Chunks(divide(who, self._costs[who]) if len(who) else [], build)

    def _map(self, function: Callable[[Array, Terms], Result]) -> Iterator[Result]:
        """Yield the result for each chunk's subjects and terms."""

        def weighted(chunk: tuple[Array, Terms]) -> Result:
            return function(chunk[0], chunk[1]._replace(weights=self._weights[chunk[0]]))

        return chain(self._well.map(weighted), self._ill.map(weighted))

    def require_defined(self) -> None:
        """Refuse now a term that cannot be evaluated where the first subjects need it."""
        (self._well or self._ill)[0]

    def evaluate(self, coefficients: Array, information: bool = False) -> Evaluation:
        """Return the total and its gradient, and M on request."""

        def part(_: Array, terms: Terms) -> Evaluation:
            total, slope, _, scores = sum_over_onsets(coefficients, *terms)
            products = scores.T * terms.weights @ scores if information else None
            return Evaluation(total, slope, products)

        return add_up(self._map(part))

    def gradients(self, coefficients: Array) -> Array:
        """Return the gradient at each row of coefficients, in one pass through the data."""

        def part(_: Array, terms: Terms) -> Array:
            return np.array([sum_over_onsets(row, *terms)[1] for row in coefficients])

        return reduce(np.add, self._map(part))

    def _by_subject(self, coefficients: Array, result: int) -> Array:
        """Return one of the kernel's results for each subject, weighted."""
        parts = self._map(lambda who, terms: (who, sum_over_onsets(coefficients, *terms)[result]))
        who, found = map(np.concatenate, zip(*parts, strict=True))
        return (found[np.argsort(who)].T * self._weights).T

    def subject_values(self, coefficients: Array) -> Array:
        """Return each subject's weighted log-likelihood."""
        return self._by_subject(coefficients, 2)

    def subject_scores(self, coefficients: Array) -> Iterator[Array]:
        """Yield each subject's weighted score, as rows."""
        yield self._by_subject(coefficients, 3)

    def by_subject(self, coefficients: Array, varying: Array, shifts: Array) -> Array:
        """Return (node, value and score, subject), at coefficients of each subject's own."""
        found = np.empty((*shifts.shape[:2], 1 + len(coefficients)))

        def part(who: Array, terms: Terms) -> None:
            own = np.ascontiguousarray(shifts[who])
            terms = terms._replace(weights=np.ones(len(who)), varying=varying, shifts=own)
            both = np.column_stack(sum_over_onsets(coefficients, *terms)[2:])
            found[who] = both.reshape(len(who), *found.shape[1:])

        list(self._map(part))
        return found.transpose(1, 2, 0)

    @cached_property
    def _decoder(self) -> Any:
        return self._build_decoder()

    def shifted(self, varying: Array, shifts: Array) -> Any:
        """Return a likelihood that decodes at coefficients of each subject's own, at one node."""
        return self._decoder.shifted(varying, shifts)

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state, from the likelihood for any graph."""
        return self._decoder.state_probabilities(coefficients)

    def row_matrices(self, coefficients: Array) -> Array:
        """Return its log matrices."""
        return self._decoder.row_matrices(coefficients)

    def compiled(self) -> Compiled:
        """Return the kernel and its arguments, for the Op."""
        return Compiled(sum_over_onsets, list(self._map(lambda _, terms: terms)))

    def _but(self, **changes: Any) -> "IllnessDeathLikelihood":
        """Return a copy that shares its chunks, with these attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes)
        vars(other).pop("refined", None)
        return other

    @cached_property
    def refined(self) -> "IllnessDeathLikelihood | None":
        """The likelihood with each panel halved, unless the user chose a resolution."""
        return None if self._rule.imposed else self.finer()

    def finer(self) -> "IllnessDeathLikelihood":
        """Return the likelihood with Gauss rules, or with finer ones."""
        rule = Quadrature(0 if self._rule.imposed else self.level + 1)
        other = IllnessDeathLikelihood(
            self._data, self._process, rule, self._imputes, self._build_decoder, self._imputed
        )
        other._weights = self._weights
        return other

    def reimputed(self, coefficients: Array) -> "IllnessDeathLikelihood | None":
        """Impute the onsets before entry again; None if they stay as they are."""
        if self._imputed is None:
            return None
        process, who = self._process, np.flatnonzero(self._cases.prevalent)
        span, cases = process.design.variables[process.time], self._cases
        step = self._rule.grid or _IMPUTATION_SHARE * (span.high - span.low)
        imputed = self._imputed.copy()
        window = who, cases.low[who], cases.entry[who]
        imputed[who] = expected_onsets(self._paths, process.roles, coefficients, *window, step)
        if np.abs(imputed - self._imputed)[who].max() < 1e-5 * step:
            return None
        return self._but(_imputed=imputed, _ill=self._chunks(self._cases.prevalent, imputed))

    def reweighted(self, counts: Array) -> "IllnessDeathLikelihood":
        """Return the likelihood with each subject counted this many times, on the same chunks."""
        return self._but(_weights=self.survey.weights * counts)

    @property
    def approximation(self) -> Hashable:
        """Equal for likelihoods whose values compare; the default is the smooth model's."""
        rule = self._rule
        if rule.imposed or self._imputes:
            return rule.grid, rule.onset_step, self._imputes
        return ("auto", 0.0) if self._process.design.smooth else None

    def missed_hazard(self, coefficients: Array) -> float:
        """Estimate the integral of any hazard that soars between entry, or onset, and a node."""
        paths, cases, roles = self._paths, self._cases, self._process.roles
        weights, total = paths.design.weights(coefficients[None])[..., 0], 0.0
        for who, start, transitions in (
            (np.flatnonzero(~cases.prevalent), cases.entry, roles.transitions[:2]),
            (
                np.flatnonzero(cases.was_ill & (cases.high < cases.exit)),
                cases.high,
                roles.transitions[2:],
            ),
        ):
            if not len(who):
                continue
            panels = paths.panels(who, start[who], cases.exit[who], start[who], self.level)
            first = np.flatnonzero(opens_run(panels.owner))
            matrix = panels.matrix(paths.design, np.array([0, 0.07]))
            matrix[np.isinf(matrix)] = np.nan  # an origin, which halving deals with
            logs = (matrix @ weights[:, transitions]).reshape(len(panels.owner), 2, -1)[first]
            panel, which = np.nonzero(logs[:, 0] - logs[:, 1] > 1)
            height, rise = logs[panel, 0, which], (logs[:, 0] - logs[:, 1])[panel, which]
            length = panels.length[first][panel]
            total += (np.exp(np.minimum(height, 100)) * 0.07 * length / rise).sum()
        return float(total)

    def describe(self) -> dict[str, str]:
        """Say which approximation this is."""
        rule, healthy_at = self._rule, self._process.healthy_at
        hazards = f"pieces of {rule.grid:g}" if rule.grid else "smooth hazards"
        onset = f"Simpson steps of {rule.onset_step:g}" if rule.onset_step else "Gauss rules"
        facts = {
            "Grid": f"{hazards}, onset by {onset}" + f", halved {rule.level}×" * bool(rule.level)
        }
        if healthy_at is not None:
            facts["Onset before entry"] = (
                f"{'imputed' if self._imputes else 'integrated out'}, after {healthy_at}"
            )
        return facts
