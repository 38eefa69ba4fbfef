"""The information of group effects, which is block-arrow, so that many groups cost little.

The effects of the largest grouping come first, and meet each other only within a group: a diagonal
of small blocks. Those of any other groupings, crossed or nested, form a dense border.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import coo_array

from msmbayes._types import Array

# Away from the mode a likelihood can curve upwards. This much of the prior's curvature is kept.
_LEAST = 0.1


@dataclass(frozen=True)
class Layout:
    """Where the effects of each term lie in one vector."""

    starts: Array
    strides: Array
    counts: Array
    leading: Array  # the terms of the largest grouping

    @classmethod
    def of(cls, owners: Array, sizes: Sequence[int]) -> Self:
        """Lay out terms, given the grouping of each and the groupings' numbers of groups."""
        counts = np.array(sizes, dtype=np.int64)[owners]
        leads = owners == (np.bincount(owners, counts).argmax() if len(owners) else 0)
        later = counts[leads].sum() + np.cumsum(counts * ~leads) - counts
        starts, strides = (
            np.where(leads, np.cumsum(leads) - 1, later),
            np.where(leads, leads.sum(), 1),
        )
        return cls(starts, strides, counts, np.flatnonzero(leads))

    @property
    def border(self) -> int:
        """The number of effects outside the largest grouping."""
        return int(self.counts.sum() - self.counts[self.leading].sum())

    def places(self, codes: Array) -> Array:
        """Return the effects of these groups, given as (term, …)."""
        return self.starts[:, None] + self.strides[:, None] * codes

    def pick(self, effects: Array, codes: Array) -> Array:
        """Pick (…, row, term) out of all the effects, for (term, row); zero where a code is −1."""
        return effects[..., self.places(np.maximum(codes, 0)).T] * (codes.T >= 0)

    def of_term(self, term: int) -> Array:
        """Return one term's effects."""
        return self.starts[term] + self.strides[term] * np.arange(self.counts[term])

    @cached_property
    def terms(self) -> Array:
        """The term of each effect."""
        found = np.empty(self.counts.sum(), dtype=np.int64)
        for term in range(len(self.counts)):
            found[self.of_term(term)] = term
        return found


@dataclass(frozen=True)
class Information:
    """A symmetric matrix of group effects."""

    blocks: Array  # (group, term, term)
    border: Array  # (effect, effect outside the largest grouping)

    @classmethod
    def summed(cls, layout: Layout, places: Array, each: Array) -> Self:
        """Add up subjects' matrices, (term, term, subject), given the places of their effects."""
        leading, size = layout.leading, len(layout.terms)
        groups, first = places[leading[0]] // len(leading), size - layout.border
        sums = [
            np.bincount(groups, each[j, k], first // len(leading)) for j in leading for k in leading
        ]
        rest = np.setdiff1d(np.arange(len(places)), leading)
        rows, columns = np.broadcast_arrays(places[:, None], places[rest] - first)
        entries = each[:, rest].ravel(), (rows.ravel(), columns.ravel())
        border = (
            coo_array(entries, (size, size - first)).toarray() if len(rest) else np.empty((size, 0))
        )
        return cls(np.transpose(sums).reshape(-1, len(leading), len(leading)), border)

    @property
    def diagonal(self) -> Array:
        """Each effect's own entry."""
        blocks = self.blocks.diagonal(axis1=1, axis2=2).ravel()
        return np.append(blocks, self.border[len(blocks) :].diagonal())

    def times(self, vector: Array) -> Array:
        """Multiply a vector."""
        first = self.blocks.shape[0] * self.blocks.shape[1]
        found = self.border @ vector[first:]
        found[:first] += (self.blocks @ vector[:first].reshape(len(self.blocks), -1, 1)).ravel()
        found[first:] += vector[:first] @ self.border[:first]
        return found

    def inverse(self, scales: Array) -> tuple["Inverse", float]:
        """Invert I + SHS, for these SDs of the effects; also return its log determinant."""
        (count, width, _), first = self.blocks.shape, len(scales) - self.border.shape[1]
        blocks = self.blocks * np.outer(scales[:width], scales[:width]) + np.eye(width)
        values, axes = np.linalg.eigh(blocks) if width > 1 else (blocks[:, 0], blocks * 0 + 1)
        values = np.maximum(values, _LEAST)
        roots, log_determinant = axes / np.sqrt(values)[:, None], np.log(values).sum()
        if first == len(scales):
            return Inverse(roots, self.border), log_determinant
        border = self.border * scales[:, None] * scales[first:]
        reduced = roots.swapaxes(1, 2) @ border[:first].reshape(count, width, -1)
        flat = reduced.reshape(first, -1)
        corner = border[first:] + np.eye(border.shape[1]) - flat.T @ flat
        factor, failed = lapack.dpotrf(corner, lower=True)
        if failed:
            values, axes = np.linalg.eigh(corner)
            factor = np.linalg.cholesky(axes * np.maximum(values, _LEAST) @ axes.T)
        root = lapack.dtrtri(factor, lower=True)[0].T
        columns = np.vstack([-(roots @ reduced).reshape(first, -1) @ root, root])
        return Inverse(roots, columns), log_determinant + 2 * np.log(factor.diagonal()).sum()


@dataclass(frozen=True)
class Inverse:
    """The matrix BB' + CC', where B is block-diagonal and stops short of the last effects."""

    blocks: Array  # (group, term, term)
    columns: Array

    def _through_blocks(self, blocks: Array, values: Array) -> Array:
        found, first = np.zeros_like(values), blocks.shape[0] * blocks.shape[1]
        shaped = values[:first].reshape(*blocks.shape[:2], -1)
        found[:first] = (blocks * shaped if blocks.shape[1] == 1 else blocks @ shaped).reshape(
            found[:first].shape
        )
        return found

    @cached_property
    def _squares(self) -> Array:
        return self.blocks @ self.blocks.swapaxes(1, 2)

    def times(self, values: Array) -> Array:
        """Multiply a vector, or the columns of a matrix."""
        return self._through_blocks(self._squares, values) + self.columns @ (
            self.columns.T @ values
        )

    def coloured(self, normals: Array) -> Array:
        """Turn standard normals, as (effect, draw), into draws that have this covariance."""
        last = normals[len(normals) - self.columns.shape[1] :]
        return self._through_blocks(self.blocks, normals) + self.columns @ last

    @cached_property
    def diagonal(self) -> Array:
        """Each effect's own entry."""
        own = self._squares.diagonal(axis1=1, axis2=2).ravel()
        return np.pad(own, (0, self.columns.shape[1])) + (self.columns**2).sum(axis=1)

    def among(self, layout: Layout, places: Array) -> Array:
        """Return the entries between each subject's effects, as (subject, term, term)."""
        (count, width, _), leading = self.blocks.shape, layout.leading
        first, found = count * width, np.empty((places.shape[1], len(places), len(places)))
        own = self.columns[:first].reshape(count, width, -1)
        blocks = self._squares + own @ own.swapaxes(1, 2)
        found[:, leading[:, None], leading] = blocks[places[leading[0]] // width]
        border = self.columns @ self.columns[first:].T
        for term in np.setdiff1d(np.arange(len(places)), leading):
            found[:, term] = found[:, :, term] = border[places, places[term] - first].T
        return found
