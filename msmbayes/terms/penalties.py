"""A penalised block of coefficients: a P-spline, a tensor product, or a set of group effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from msmbayes._types import Array


@dataclass(frozen=True)
class Block:
    """Coordinates α with the penalty ½ Σ λⱼ‖Dⱼα‖², which is also a normal prior's log density."""

    name: str
    term: str  # the name without its key
    index: Array  # where α lies in a vector
    roots: Sequence[Array]  # each Dⱼ
    null_space: dict[str, Array]  # rows that measure what no Dⱼ sees, by what each is in words
    curve: Array  # its columns at points that are spread over the range
    variable: str
    points: Array  # for a surface, pairs
    sign: int = 0  # 1 if the curve must rise, and −1 if it must fall
    uneven: bool = False  # whether its knots are

    @property
    def suffixes(self) -> list[str]:
        """What follows the block's name in that of each λ."""
        count = len(self.roots)
        return [f" penalty {j + 1}" for j in range(count)] if count > 1 else [""]

    @cached_property
    def differences(self) -> Array:
        """Independent rows R with R'R = Σ Dⱼ'Dⱼ, so that Rα is what the penalty sees.

        They are turned so that each Dⱼ'Dⱼ is diagonal in Rα, if any turn can do that. With two λ,
        one always can.
        """
        stacked = np.vstack(self.roots)
        rank = len(self.index) - len(self.null_space)
        if len(self.roots) == 1 and len(stacked) == rank:
            return stacked
        if np.linalg.matrix_rank(stacked) != rank:
            raise ValueError(f"The null space of {self.name!r} does not match its penalty.")
        left, values, right = np.linalg.svd(stacked, full_matrices=False)
        # Weights in no simple ratio, so that the mixture has no ties that its parts would break.
        weights = np.exp(np.arange(len(self.roots)) / 3).repeat(list(map(len, self.roots)))
        turn = np.linalg.eigh(left[:, :rank].T * weights @ left[:, :rank])[1]
        return turn.T * values[:rank] @ right[:rank]

    @cached_property
    def parts(self) -> list[Array]:
        """Each Dⱼ as it applies to Rα."""
        return [root @ np.linalg.pinv(self.differences) for root in self.roots]

    @cached_property
    def typical_scale(self) -> float:
        """The 1 / √λ at which the curve typically lies one away from its trend."""
        trends = list(self.null_space.values())
        walks = np.linalg.inv(np.vstack([*trends, self.differences]))[:, len(trends) :]
        return 1 / float(np.sqrt((self.curve @ walks).var(axis=0).sum()))

    def factorise(self, smoothing: Array) -> tuple[Array, Array]:
        """Return the QR factors of the penalty's root on Rα, whose square would lose digits."""
        scaled = [s * part for s, part in zip(np.sqrt(smoothing), self.parts, strict=True)]
        return np.linalg.qr(np.vstack(scaled))

    def log_determinant(self, logs: Any) -> tuple[float, Array]:
        """Return log pdet Σ λⱼDⱼ'Dⱼ, less its value at λ = 1, with its gradient by log λ."""
        if len(self.roots) == 1:
            return len(self.differences) * logs[0], np.array([len(self.differences)])
        orthogonal, triangle = self.factorise(np.exp(logs))
        owner = np.arange(len(logs)).repeat(list(map(len, self.roots)))
        slopes = np.bincount(owner, (orthogonal**2).sum(axis=1))
        return 2 * np.log(np.abs(triangle.diagonal())).sum(), slopes


def smoothing_names(blocks: Sequence[Block]) -> list[str]:
    """Name every λ, block after block."""
    return [block.name + suffix for block in blocks for suffix in block.suffixes]


def by_block(blocks: Sequence[Block], values: Any) -> list[tuple[Block, list[Any]]]:
    """Pair each block with its own, among values that follow the λ."""
    rest = iter(values)
    return [(block, list(islice(rest, len(block.roots)))) for block in blocks]


def all_roots(blocks: Sequence[Block], size: int) -> list[Array]:
    """Return every λ's matrix D, as it applies to a whole vector of this size."""
    identity = np.eye(size)
    return [root @ identity[block.index] for block in blocks for root in block.roots]
