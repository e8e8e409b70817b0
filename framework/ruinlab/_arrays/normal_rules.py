"""Rules for the mean of a function of independent standard normal scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ruinlab._arrays.layout import Array

REPLICATES = 8


def product_rule(rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """[dimension, point] and [point]: every combination of the scores of these rules, and the weights."""
    scores, weights = np.zeros((0, 1)), np.ones(1)
    for own, chances in rules:
        scores = np.vstack([scores.repeat(len(own), axis=1), np.tile(own, len(weights))])
        weights = np.outer(weights, chances).ravel()
    return scores, weights


def hermite_rule(order: int, dimensions: int) -> tuple[Array, Array]:
    scores, weights = np.polynomial.hermite_e.hermegauss(order)
    return product_rule([(scores, weights / weights.sum())] * dimensions)


def sobol_scores(count: int, dimensions: int) -> Array:
    """[dimension, replicate, point]: independently scrambled Sobol points and their negatives, alike in every call.

    >>> scores = sobol_scores(count=64, dimensions=3)
    >>> scores.shape == (3, REPLICATES, 64)
    True
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = [qmc.Sobol(dimensions, seed=seed).random(count // 2) for seed in range(REPLICATES)]
    scores = ndtri(np.moveaxis(np.array(points), -1, 0) + 2.0**-31)
    return np.concatenate([scores, -scores], axis=-1)


def turned(scores: Array, direction: Array) -> Array:
    """[dimension, ...]: the scores after the Householder reflection that takes the first axis along `direction`.

    >>> turned(np.array([1.0, 0.0]), direction=np.array([3.0, 4.0])).round(12).tolist()
    [0.6, 0.8]
    """
    mirror = np.where(direction.any(axis=0), direction, 1.0)
    mirror = mirror / np.linalg.norm(mirror, axis=0)
    mirror[0] -= 1
    length = (mirror**2).sum(axis=0)
    return np.asarray(scores - 2 * mirror * (mirror * scores).sum(axis=0) / np.where(length > 1e-30, length, np.inf))
