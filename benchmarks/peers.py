"""What a careful user would write with SciPy, one model at a time."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array = NDArray[np.float64]

CONTAGION = np.array(
    [[-1.02, 0.02, 1, 0, 0], [1, -12, 0, 1, 10], [5, 0, -5, 0, 0], [0, 5, 0, -5, 0], [0, 1 / 3, 0, 0, -1 / 3]]
)


def schur_ruin(generator: Array, premiums: Array, start: Array, u: Array, delta: complex = 0.0) -> Array:
    """An ordered Schur form, then one eigendecomposition for all u. The regimes come first in `generator`."""
    m, n = len(premiums), len(generator)
    flow = generator.astype(type(delta))
    flow[range(m), range(m)] -= delta
    flow[:m] /= -premiums[:, None]
    form, basis, _ = linalg.schur(flow, sort=lambda root, _=None: root.real < -1e-10, check_finite=False)
    roots, vectors = linalg.eig(form[: n - m, : n - m], check_finite=False)
    solutions = basis[:, : n - m] @ vectors
    weights = start @ solutions[:m] * linalg.solve(solutions[m:], np.ones(n - m), check_finite=False)
    values = np.exp(np.outer(u, roots if roots.imag.any() else roots.real)) @ weights
    return values if isinstance(delta, complex) else values.real


def schur_horizon(generator: Array, premiums: Array, start: Array, u: Array, t: float) -> Array:
    """Euler summation with 31 nodes."""
    nodes = (23 + 2j * np.pi * np.arange(31)) / (2 * t)
    terms = np.array([(schur_ruin(generator, premiums, start, u, complex(node)) / node).real for node in nodes])
    terms[0] /= 2
    sums = np.cumsum(terms * (-1.0) ** np.arange(31)[:, None], axis=0)[15:]
    return np.array([math.comb(15, k) for k in range(16)]) @ sums / 2**15 * math.exp(11.5) / t


def perturbed_dividends(
    rates: Array, premiums: Array, variances: Array, delta: float, u: float, levels: Array, stacked: bool
) -> Array:
    """Two diffusive regimes with exponential claims: one eigendecomposition, then a linear system for each barrier."""
    flow = np.zeros((6, 6))
    flow[:2, 4:] = np.eye(2)
    flow[2:4, :4] = rates[2:]
    flow[4:, :4] = -2 * (rates[:2] - delta * np.eye(2, 4)) / variances[:, None]
    flow[4:, 4:] = np.diag(-2 * premiums / variances)
    roots, vectors = linalg.eig(flow, check_finite=False)
    roots = roots if roots.imag.any() else roots.real
    anchors = levels[:, None] * (roots.real > 0)
    at_zero, at_barrier = np.exp(-roots * anchors), np.exp(roots * (levels[:, None] - anchors))
    systems = np.concatenate([vectors[:4] * at_zero[:, None], vectors[4:] * at_barrier[:, None]], axis=1)
    slopes = np.array([0, 0, 0, 0, 1.0, 1.0])
    if stacked:
        weights = np.linalg.solve(systems, slopes)
    else:
        weights = np.array([linalg.solve(system, slopes, check_finite=False) for system in systems])
    return ((weights * np.exp(roots * (u - anchors))) @ vectors[0]).real


def panjer_pareto(shape: float, scale: float, ratio: float, u: Array, width: float) -> Array:
    """Panjer's recursion for the tail of the geometric sum of ladder heights, rounded to a lattice."""
    count = round(u.max() / width) + 1
    tail = (1 + (np.arange(count) + 0.5) * width / scale) ** (1 - shape)
    masses = -np.diff(tail, prepend=1.0)
    backwards, factor, survival = masses[::-1].copy(), ratio / (1 - ratio * masses[0]), np.empty(count)
    for k in range(count):
        survival[k] = factor * (tail[k] + backwards[count - 1 - k : count - 1] @ survival[:k])
    at = np.round(u / width).astype(int)
    return (survival[at] + survival[at - 1]) / 2


def extrapolated_panjer(shape: float, scale: float, ratio: float, u: Array, coarsest: float, levels: int) -> Array:
    column = [panjer_pareto(shape, scale, ratio, u, coarsest / 2**level) for level in range(levels)]
    for power in range(1, levels):
        column = [fine + (fine - coarse) / (4**power - 1) for coarse, fine in pairwise(column)]
    return column[0]
