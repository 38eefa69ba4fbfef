"""Choosing among parameters that mean the same: a frailty's sign, and the order of classes."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msmbayes._types import Array
from msmbayes.terms.parameters import Coordinates

_ROUNDS = 100


class Relabelling(NamedTuple):
    """A linear map of the coefficients that leaves the likelihood as it is."""

    matrix: Array
    merit: Array  # the labelling that is reported has the larger product with this
    names: frozenset[str]  # the parameters of the latent value
    swaps: bool  # whether it swaps classes


@dataclass(frozen=True)
class Labels:
    """All the relabellings of a model."""

    maps: tuple[Relabelling, ...] = ()

    def within(
        self, coordinates: Coordinates, z: Array, pinned: Collection[str] = (), signs: bool = True
    ) -> "Labels":
        """Keep those that fixed parameters allow, and that leave the ``pinned`` ones alone.

        Unless ``signs``, a frailty's sign is free whatever is pinned.
        """
        somewhere = z + 0.01 * np.cos(np.arange(len(z)))
        at = coordinates.coefficients(somewhere)
        kept = [
            own
            for own in self.maps
            if (own.names.isdisjoint(pinned) or not (signs or own.swaps))
            and _reach(coordinates, somewhere, own.matrix @ at) is not None
        ]
        return replace(self, maps=tuple(kept))

    def faint(self, coordinates: Coordinates, z: Array) -> set[str]:
        """Name the loadings of frailties near zero, where the likelihood is far from quadratic."""
        large = {name for name, value in zip(coordinates.names, z, strict=True) if abs(value) > 0.5}
        return {n for m in self.maps if not m.swaps and not m.names & large for n in m.names}

    def ordered(self, coordinates: Coordinates, z: Array) -> Array:
        """Return the coordinates in the labelling that is reported; the same object, if it is."""
        start = at = coordinates.coefficients(z) if self.maps else z
        for _ in range(_ROUNDS):
            better = (m for m in self.maps if m.merit @ (m.matrix @ at - at) > 1e-9 * m.swaps)
            if (own := next(better, None)) is None:
                break
            at = own.matrix @ at
        return z if at is start or (found := _reach(coordinates, z, at)) is None else found

    def nearest(self, coordinates: Coordinates, draws: Array, reference: Array) -> Array:
        """Return draws of the coordinates, each in the labelling that is nearest a reference."""
        if not self.maps:
            return draws
        at, centre = coordinates.coefficients(draws), coordinates.coefficients(reference)
        for own in self.maps:  # an SD of zero would tell neither sign from the other
            centre = centre + own.merit * (not own.swaps and abs(own.merit @ centre) < 1e-3) / 100
        back = np.linalg.pinv(coordinates.coefficients.jacobian(reference))
        changed, draws = np.zeros(len(draws), dtype=bool), draws.copy()
        for _ in range(_ROUNDS):
            before = at.copy()
            for own in self.maps:
                other = at @ own.matrix.T
                here, there = ((((c - centre) @ back) ** 2).sum(axis=1) for c in (at, other))
                at[there < here - 1e-12] = other[there < here - 1e-12]
            changed |= (moved := (at != before).any(axis=1))
            if not moved.any():
                break
        for i in np.flatnonzero(changed):
            draws[i] = draws[i] if (z := _reach(coordinates, draws[i], at[i])) is None else z
        return draws


def _reach(coordinates: Coordinates, z: Array, wanted: Array) -> Array | None:
    """Find the coordinates of these coefficients, by Newton's method; None if there are none."""
    for step in range(20):
        if not np.isfinite(gap := wanted - coordinates.coefficients(z)).all():
            break
        if step and np.abs(gap).max() < 1e-9 * (1 + np.abs(wanted).max()):
            return z
        z = z + np.linalg.lstsq(coordinates.coefficients.jacobian(z).T, gap, rcond=None)[0]
    return None
