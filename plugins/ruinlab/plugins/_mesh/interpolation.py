"""Values between the nodes of an even mesh, for functions with kinks and jumps."""

from __future__ import annotations

import math

import numpy as np

from ruinlab.plugins._shared.grid import node_below, on_node
from ruinlab.toolkit import Array

_POINTS = 6


def interpolate(nodes: Array, width: float, points: Array, breaks: Array) -> tuple[Array, Array]:
    """Lagrange interpolation along the last axis, from one side of the sorted `breaks`, and its error.

    A kink very close to a node leaves the same error on mesh after mesh, so refining does not show it. The sixth
    differences of the nodes do.
    """
    position, last = points / width, nodes.shape[-1] - 1
    exact = on_node(position)
    position = np.where(exact, np.round(position), position)
    if exact.all():
        values = nodes[..., position.astype(int)]
        return values, np.zeros(values.shape)
    # A node on a break belongs to the piece before it.
    ends = np.concatenate([[-1], np.clip(node_below(breaks / width), -1, last), [last]]).astype(int)
    piece = np.searchsorted(breaks, points)
    roomy = (ends[piece + 1] - ends[piece] > _POINTS) & ~exact
    lowest, highest = np.where(roomy, ends[piece] + 1, 0), np.where(roomy, ends[piece + 1], last)
    centred = np.floor(position).astype(int) - 2
    first = np.clip(centred, lowest, highest - _POINTS + 1)
    weights = [math.prod((position - first - j) / (i - j) for j in range(_POINTS) if j != i) for i in range(_POINTS)]

    def difference(start: Array) -> Array:
        start = np.clip(start, lowest, highest - _POINTS)
        terms = [(-1) ** i * math.comb(_POINTS, i) * nodes[..., start + i] for i in range(_POINTS + 1)]
        return np.asarray(np.abs(sum(terms)))

    error = np.maximum(difference(first - 1), difference(first)) * np.where(first == centred, 0.1, 1.0) * ~exact
    return np.asarray(sum(weight * nodes[..., first + i] for i, weight in enumerate(weights))), error
