"""Finding the changes of a frailty's sign, and the swaps of classes, that a model cannot see."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from msmbayes._types import Array
from msmbayes.inference.labels import Labels, Relabelling
from msmbayes.latent.structure import Latent

_BLOCK = 600_000


def find_labels(latent: Latent, frame: pd.DataFrame, elapsed: Array, size: int) -> Labels:
    """Return the relabellings of ``size`` coefficients, given rows and a time after each."""
    names, found = np.array(latent.design.parameters.names), []
    for frailty in latent.frailties:
        own = latent.loadings[frailty]
        signs = np.where(np.isin(np.arange(size), own), -1.0, 1.0)
        found.append(
            Relabelling(np.diag(signs), np.eye(size)[own[0]], frozenset(names[own]), False)
        )
    if latent.partitions:
        found += _swaps(latent, *_products(latent, frame, elapsed), size)
    return Labels(tuple(found))


def _products(latent: Latent, frame: pd.DataFrame, elapsed: Array) -> tuple[Array, Array]:
    """Return the products of the design's columns between combinations, and their means."""
    design, count, rng = latent.design, len(latent.combinations), np.random.default_rng(0)
    width = count * len(design.labels)
    products, sums = np.zeros((width, width)), np.zeros(width)
    for rows in np.array_split(np.arange(len(frame)), len(frame) * width // _BLOCK + 1):
        values = {name: rng.standard_normal(len(rows)) for name in latent.loadings}
        own, at = frame.take(rows), (np.arange(len(rows)), elapsed[rows], elapsed[rows])
        for name in design.advancing:
            own = (
                own
                if name in own and name != "duration"
                else own.assign(**{name: rng.random(len(rows))})
            )
        halves = [
            np.hstack([design.matrix(latent.assign(own, c, given), *at) for c in range(count)])
            for given in (values, {name: -v for name, v in values.items()})
        ]
        matrix = np.nan_to_num(np.vstack(halves), posinf=0.0, neginf=0.0)
        products, sums = products + matrix.T @ matrix, sums + matrix.sum(axis=0)
    return products.reshape(count, -1, count, width // count), sums.reshape(count, -1) / sums[0]


def _swaps(latent: Latent, products: Array, means: Array, size: int) -> Iterator[Relabelling]:
    design, every = latent.design, np.arange(len(means))
    count = len(design.parameters.names)
    # (column, sum, coefficient), less any offsets
    links = design.weights(np.eye(count)) - design.weights(np.zeros((1, count)))

    def gram(left: Array, right: Array) -> Array:
        between = products[left, :, right].sum(axis=0)
        return np.tensordot(links, np.tensordot(between, links, 1), ((0, 1), (0, 1)))

    plain = gram(every, every)
    scale = np.sqrt(plain.diagonal()) + 1e-300
    inverse = np.linalg.pinv(plain / np.outer(scale, scale), rcond=1e-12) / np.outer(scale, scale)
    for place, partition in enumerate(latent.partitions):
        codes, membership = latent.combinations[:, place], partition.membership
        assert membership.design is not None
        used = design.parameters_using(partition.name)
        first = np.append(
            np.flatnonzero(links[..., used].any(axis=(0, 2))), len(design.predictors) - 1
        )[0]
        merit = np.pad(codes @ means @ links[:, first], (0, size - count))
        names = {*np.array(design.parameters.names)[used], *membership.design.parameters.names}
        for a, b in combinations(range(len(partition.barred)), 2):
            order = np.arange(len(partition.barred))
            order[[a, b]] = b, a
            swapped = latent.combinations.copy()
            swapped[:, place] = order[codes]
            others = (swapped[:, None] == latent.combinations).all(axis=2).argmax(axis=1)
            # The coefficients that give each class the other's hazards, by least squares.
            change = inverse @ (cross := gram(every, others) - plain)
            missed = (2 * plain - 2 * gram(every, others) - cross.T @ change).diagonal()
            if (partition.barred[a] != partition.barred[b]).any() or (
                missed > 1e-8 * scale**2
            ).any():
                continue
            matrix, own = (
                np.eye(size),
                slice(membership.offset, membership.offset + membership.size),
            )
            matrix[:count, :count] += change
            against_first = np.eye(len(order))[order] - np.eye(len(order))[order[0]]
            each = np.eye(membership.size // (len(order) - 1))
            matrix[own, own] = np.kron(against_first[1:, 1:], each)
            yield Relabelling(matrix, merit, frozenset(names), True)
