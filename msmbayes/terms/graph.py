"""The states of a model and the transitions between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msmbayes._messages import listed, quoted, suggestion
from msmbayes._types import Array
from msmbayes.data.labels import StateCodes
from msmbayes.data.spelling import as_text
from msmbayes.errors import ModelError

Move = tuple[str, str]


def parse_key(key: Any) -> list[Move]:
    """Read ``"a->b, b->c"``, ``("a", "b")`` or ``(("a", "b"), ("b", "c"))`` as pairs of texts."""
    pairs: Sequence[Sequence[Any]] = []
    if isinstance(key, list) and all(isinstance(item, str) and "->" in item for item in key):
        key = ", ".join(key)
    if isinstance(key, str):
        pairs = [part.replace("→", "->").split("->") for part in key.split(",")]
    elif isinstance(key, tuple | list):
        pairs = key if all(isinstance(item, tuple | list) for item in key) else [key]
    if not pairs or any(len(pair) != 2 or not all(map(as_text, pair)) for pair in pairs):
        raise ModelError(
            f"{quoted(key)} does not name transitions. Write 'a->b', or several joined by commas. "
            "For labels that hold a comma or an arrow, use tuples: ('a', 'b'), or "
            "(('a', 'b'), ('b', 'c'))."
        )
    moves = [(as_text(source), as_text(target)) for source, target in pairs]
    if len(set(moves)) < len(moves):
        raise ModelError(f"{quoted(key)} names a transition twice. Name each once.")
    if any(source == target for source, target in moves):
        raise ModelError(
            f"{quoted(key)} has a transition from a state to itself. Staying needs no hazard, so "
            "remove it."
        )
    return moves


def key_name(moves: Iterable[Move]) -> str:
    """Write transitions as parameter names do."""
    return ", ".join(f"{source}->{target}" for source, target in moves)


@dataclass(frozen=True)
class Graph:
    """States in order, and transitions as (source, target) positions, sorted."""

    states: tuple[Any, ...]
    edges: Array

    @classmethod
    def from_moves(cls, moves: Sequence[Move], codes: StateCodes) -> "Graph":
        """Find the states that these moves name among those of a panel."""
        known = {as_text(state): state for state in codes.states}
        named = list(dict.fromkeys(text for move in moves for text in move))
        for text in named:
            if text not in known:
                raise ModelError(
                    f"The model names the state {quoted(text)}, which the panel does not have."
                    f"{suggestion(text, known)} Its states are {listed(codes.states)}. List a "
                    "state that is never observed in the panel's states=."
                )
        order = [text for text in known if text in named] if codes.ordered else named
        edges = sorted({(order.index(source), order.index(target)) for source, target in moves})
        return cls(tuple(known[text] for text in order), np.array(edges, dtype=np.int64))

    @cached_property
    def texts(self) -> list[str]:
        """The states, as keys and parameter names write them."""
        return [as_text(state) for state in self.states]

    @cached_property
    def moves(self) -> list[Move]:
        """The transitions as pairs of texts."""
        return [(self.texts[a], self.texts[b]) for a, b in self.edges]

    @cached_property
    def names(self) -> list[str]:
        """The transitions, written ``"a->b"``."""
        return [key_name([move]) for move in self.moves]

    @cached_property
    def living(self) -> Array:
        """Marks the states that can be left."""
        return np.isin(np.arange(len(self.states)), self.edges[:, 0])

    @property
    def transient(self) -> list[Any]:
        """The states that can be left."""
        return [state for state, alive in zip(self.states, self.living, strict=True) if alive]

    @property
    def absorbing(self) -> list[Any]:
        """The states that cannot be left."""
        return [state for state, alive in zip(self.states, self.living, strict=True) if not alive]

    @property
    def initial(self) -> int:
        """The first of the states from which the most others can be reached."""
        return int(np.isfinite(self.distances).sum(axis=1).argmax())

    @cached_property
    def distances(self) -> Array:
        """The fewest moves from each state to each other; infinite where there is no way."""
        distances = np.where(np.eye(len(self.states), dtype=bool), 0.0, np.inf)
        distances[self.edges[:, 0], self.edges[:, 1]] = 1
        for via in range(len(self.states)):
            distances = np.minimum(distances, distances[:, [via]] + distances[via])
        return distances
