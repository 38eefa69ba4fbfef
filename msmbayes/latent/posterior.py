"""What subjects' rows say of their latent values, and with those, of their states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from msmbayes._types import Array
from msmbayes.data.spelling import as_text
from msmbayes.latent.mixture import Mixture, Nodes
from msmbayes.latent.quadrature import size
from msmbayes.latent.structure import Latent

# A single subject's posterior needs more nodes than the total does: up to this many, by dimensions.
_NODES = (1, 17, 81, 343)


class Drawn(NamedTuple):
    """Each subject's combination of classes, and their frailties and standardised group effects."""

    latent: Latent
    combination: Array
    values: dict[str, Array]


def _nodes(mixture: Mixture, coefficients: Array) -> tuple[list[list[Nodes]], Array, Array]:
    """Return each combination's nodes; then, for them all, the combinations and the values."""
    fine, most = mixture, _NODES[min(len(mixture.dimensions), len(_NODES) - 1)]
    while (more := fine.with_more_nodes()) is not None and size(more.orders) <= most:
        fine = more
    nodes = [list(fine.nodes(coefficients, c)) for c in range(len(mixture.parts))]
    values = np.hstack([batch.values for own in nodes for batch in own])
    return nodes, np.arange(len(nodes)).repeat(values.shape[1] // len(nodes)), values


@dataclass(frozen=True)
class Posterior:
    """A distribution of each subject's latent values, on nodes."""

    mixture: Mixture
    combinations: Array  # (node,)
    values: Array  # (subject, node, dimension)
    weights: Array  # (node, subject)

    @classmethod
    def of(cls, mixture: Mixture, coefficients: Array) -> Self:
        """Weigh the nodes by all of each subject's rows."""
        nodes, combinations, values = _nodes(mixture, coefficients)
        with np.errstate(invalid="ignore"):
            weights = softmax(mixture.log_joint(coefficients, nodes), axis=0)
        return cls(mixture, combinations, values, weights)

    def table(self) -> pd.DataFrame:
        """Tabulate each frailty's mean and SD, and each class's probability."""
        latent, columns = self.mixture.latent, {}
        for name, values in zip(latent.frailties, self.values.T, strict=False):
            columns[f"{name}_mean"] = mean = (self.weights * values).sum(axis=0)
            columns[f"{name}_sd"] = np.sqrt((self.weights * (values - mean) ** 2).sum(axis=0))
        for partition, codes in zip(latent.partitions, latent.combinations.T, strict=True):
            for code, level in enumerate(latent.design.variables[partition.name].levels or ()):
                own = self.weights[codes[self.combinations] == code]
                columns[f"{partition.name}_{as_text(level)}"] = own.sum(axis=0)
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Decoder:
    """Implements `inference.protocol.Decodable` for a mixture."""

    mixture: Mixture

    def _mean(
        self, method: str, posterior: Posterior, coefficients: Array, weights: Array
    ) -> Array:
        """Average a result by rows (first axis) over the nodes, with these weights."""
        mixture, passed = self.mixture, self.mixture.passed(coefficients)
        subject, total = mixture.base.row_subjects, np.zeros(1)
        for node in np.flatnonzero(weights.max(axis=1) > 1e-10):
            c, values = posterior.combinations[node], posterior.values[:, node, None]
            part = mixture.parts[c].shifted(*mixture.shifts(coefficients, values))
            found, own = getattr(part, method)(passed[c]), weights[node, subject, None, None]
            found = found.swapaxes(0, 1) if method == "state_probabilities" else found
            total = total + own * np.where(own > 1e-10, found, 0.0)
        return total[mixture.real]

    def state_probabilities(self, coefficients: Array) -> Array:
        """Return each row's true state given the rows so far and given all, as (2, row, state).

        In both, the latent values are weighted by all the rows.
        """
        posterior = Posterior.of(self.mixture, coefficients)
        found = self._mean("state_probabilities", posterior, coefficients, posterior.weights)
        return (found / found.sum(axis=2, keepdims=True)).swapaxes(0, 1)

    def row_matrices(self, coefficients: Array) -> Array:
        """Return each row's log matrix, at each subject's likeliest node."""
        posterior = Posterior.of(self.mixture, coefficients)
        best = np.arange(len(posterior.weights))[:, None] == posterior.weights.argmax(axis=0)
        logs = self._mean("row_matrices", posterior, coefficients, best * 1.0)
        if self.mixture.entering is not None:  # first rows are known, whatever came before
            subject = self.mixture.base.row_subjects[self.mixture.real]
            first = np.diff(subject, prepend=-1) > 0
            logs[first] = logs[first].max(axis=1, keepdims=True)
        return logs


class Histories:
    """People's latent values and their states at the end of their histories, jointly.

    ``endings`` has the likelihood of the histories if they end in each living state. The nodes are
    those of the estimate, and serve for every draw.
    """

    def __init__(self, mixture: Mixture, endings: Sequence[Mixture], coefficients: Array) -> None:
        self._endings, self.dimensions = endings, mixture.dimensions
        self._nodes, self.combinations, self.values = _nodes(mixture, coefficients)

    def weights(self, coefficients: Array, effects: Array) -> Array:
        """Return probabilities as (node, person, living state), given effects (person, term)."""
        each = [own.given(effects).log_joint(coefficients, self._nodes) for own in self._endings]
        with np.errstate(invalid="ignore"):
            return softmax(np.stack(each, axis=-1), axis=(0, 2))
