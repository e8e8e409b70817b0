"""Positions on an even grid, in steps. One that is on a node but for rounding counts as on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab.toolkit import Array

# In steps: the rounding of a position on a grid of a million.
ON_NODE = 1e-9


def node_above(position: Any) -> Any:
    return np.ceil(position - ON_NODE).astype(int)


def node_below(position: Any) -> Any:
    return np.floor(position + ON_NODE).astype(int)


def on_node(position: Array) -> Array:
    return np.asarray(np.abs(position - np.round(position)) < ON_NODE)
