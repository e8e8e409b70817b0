"""The least value of a function on the unit cube, for many cells at once. It may have kinks and local minima."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ruinlab._arrays.layout import Array

# (cells, [cell, field] a point for each) -> the merit, which is never NaN
Merit = Callable[[Array, Array], Array]
_SCAN = 25
_RIVALS = 3
_GOLDEN = 0.381966011250105
_TOLERANCE, _INWARDS = 2e-8, 1e-6
# Values this close differ by rounding, which would lead the search on through many rounds.
_LEVEL = 1e-13
_MOST_GENERATIONS = 1500
# A point this near an edge is put on it, if that costs no more than this share of its value.
ON_EDGE, _PRICE_OF_EDGE = 1e-7, 1e-5


def minimum(merit: Merit, count: int, fields: int) -> tuple[Array, Array]:
    """[cell, field]: the best points, and how far the search may be from them. Several minima of a scan compete."""
    cells, points, values, doubt = (_on_line if fields == 1 else _in_cube)(merit, count, fields)
    order = np.lexsort((values, cells))
    best = order[np.searchsorted(cells[order], np.arange(count))]
    return points[best], doubt[best]


def _scanned(merit: Merit, count: int, points: Array) -> Array:
    # Point by point, so that the models of a block share what the point decides.
    return merit(np.tile(np.arange(count), len(points)), np.repeat(points, count, axis=0)).reshape(-1, count).T


def _lowest(values: Array, eligible: Array) -> tuple[Array, Array]:
    """The cells and positions of each cell's best few `eligible` points."""
    order = np.argsort(np.where(eligible, values, np.inf), axis=1, kind="stable")[:, :_RIVALS]
    cells, rank = np.nonzero(np.take_along_axis(eligible, order, 1))
    return cells, order[cells, rank]


def _on_line(merit: Merit, count: int, _: int) -> tuple[Array, Array, Array, Array]:
    """Brent's method, from each local minimum of a scan and its two neighbours."""
    grid = np.linspace(0, 1, _SCAN)
    scan = _scanned(merit, count, grid[:, None])
    padded = np.pad(scan, [(0, 0), (1, 1)], constant_values=np.inf)
    cells, at = _lowest(scan, (scan < padded[:, :-2]) & (scan <= padded[:, 2:]))
    before, after = np.maximum(at - 1, 0), np.minimum(at + 1, _SCAN - 1)
    a, x, b, fx = grid[before], grid[at], grid[after], scan[cells, at]
    w, fw, v, fv = a, scan[cells, before], b, scan[cells, after]
    rows, points, values, last, earlier = np.arange(len(x)), x.copy(), fx.copy(), b - a, b - a
    while len(rows):
        left, right = (x - w) * (fx - fv), (x - v) * (fx - fw)
        step = ((x - w) * left - (x - v) * right) / (2 * (right - left))
        wider = np.where(b - x > x - a, b - x, a - x)
        fits = (np.abs(step) < np.abs(earlier) / 2) & (x + step > a) & (x + step < b)
        step, earlier = np.where(fits, step, _GOLDEN * wider), np.where(fits, last, wider)
        # At an end of the range one small step inwards decides.
        step = np.where((x == 0) | (x == 1), _INWARDS * np.sign(wider), step)
        last = step = np.where(np.abs(step) < _TOLERANCE, _TOLERANCE * np.sign(wider), step)
        u = x + step
        fu = merit(cells[rows], u[:, None])
        better, above, stays = fu < fx, u > x, ((x == 0) | (x == 1)) & (fu >= fx)
        # A parabola through distant points may have its vertex at x by chance.
        close = fits & (np.abs(step) < 1e-6) & (np.abs((x - w) * (x - v)) < _TOLERANCE / 10)
        level = close & (np.abs(fu - fx) <= _LEVEL * np.abs(fx))
        a = np.where(better == above, np.where(better, x, u), a)
        b = np.where(better != above, np.where(better, x, u), b)
        second, third = better | (fu <= fw) | (w == x), (fu <= fv) | (v == x) | (v == w)
        v, fv = (np.where(second, *pair[:2]) for pair in ((w, np.where(third, u, v)), (fw, np.where(third, fu, fv))))
        w, fw = (np.where(better, old, np.where(second, now, same)) for old, now, same in ((x, u, w), (fx, fu, fw)))
        x, fx = np.where(better, u, x), np.where(better, fu, fx)
        points[rows], values[rows] = x, fx
        going = (np.maximum(b - x, x - a) > 2.5 * _TOLERANCE) & ~stays & ~level
        rows, a, b, x, fx, w, fw, v, fv, last, earlier = (
            each[going] for each in (rows, a, b, x, fx, w, fw, v, fv, last, earlier)
        )
    doubt = 3 * _TOLERANCE + _INWARDS / 2 * ((points == 0) | (points == 1))
    return cells, points[:, None], values, doubt[:, None]


def _folded(z: Array) -> Array:
    """The line folded smoothly onto 0 to 1, so that an optimum on an edge is an ordinary one."""
    return np.asarray(np.sin(np.pi / 2 * z) ** 2)


def _in_cube(merit: Merit, count: int, fields: int) -> tuple[Array, Array, Array, Array]:
    """Hansen's evolution strategy with covariance adaptation, from each point of a scan that beats its neighbours.

    It uses ranks only, and so follows kinks and constraints. All cells share its seeded draws.
    """
    from scipy.stats import qmc

    grid = qmc.Sobol(fields, seed=0).random_base2(min(5 + fields, 9))
    scan = _scanned(merit, count, grid)
    neighbours = np.argsort(np.linalg.norm(grid[:, None] - grid, axis=-1), axis=1)[:, 1 : 2 * fields + 3]
    cells, at = _lowest(scan, scan <= scan[:, neighbours].min(axis=-1))
    size, rng = 8 + 4 * fields, np.random.default_rng(0)
    weights = np.log(size / 2 + 0.5) - np.log(np.arange(1, size // 2 + 1))
    weights /= weights.sum()
    mass = 1 / (weights**2).sum()
    memory, learning = (
        (mass + 2) / (fields + mass + 5),
        min(0.6, 2 * (mass - 2 + 1 / mass) / ((fields + 2) ** 2 + mass)),
    )
    points, values, doubt = grid[at], scan[cells, at], np.ones((len(cells), fields))
    rows, mean, path = np.arange(len(cells)), np.arcsin(np.sqrt(points)) * 2 / np.pi, np.zeros(points.shape)
    root = 0.3 * len(grid) ** (-1 / fields) * np.eye(fields) + np.zeros((len(cells), 1, 1))
    for _ in range(_MOST_GENERATIONS):
        normal = rng.standard_normal((size, fields))
        trials = _folded(mean[:, None] + normal @ root)
        found = merit(np.repeat(cells[rows], size), trials.reshape(-1, fields)).reshape(-1, size)
        order, everyone = np.argsort(found, axis=1, kind="stable"), np.arange(len(rows))
        gained = found[everyone, order[:, 0]] < values[rows]
        points[rows[gained]], values[rows[gained]] = trials[everyone, order[:, 0]][gained], found.min(axis=1)[gained]
        chosen = normal[order[:, : size // 2]]
        mean = mean + ((weights @ chosen)[:, None] @ root)[:, 0]
        path = (1 - memory) * path + np.sqrt(memory * (2 - memory) * mass) * (weights @ chosen)
        shape = (1 - learning) * np.eye(fields) + learning * (chosen.mT * weights) @ chosen
        growth = np.exp(memory / (1 + memory) * (np.linalg.norm(path, axis=1) / np.sqrt(fields - 0.5) - 1))
        root = growth[:, None, None] * np.linalg.cholesky(shape).mT @ root
        root = root / np.maximum(1, 2 * np.abs(root).max(axis=1, keepdims=True))
        doubt[rows] = np.ptp(np.concatenate([trials, points[rows, None]], axis=1), axis=1)
        leader = np.full(count, np.inf)
        np.minimum.at(leader, cells, values)
        range_ = np.ptp(found, axis=1)
        beaten = values[rows] - leader[cells[rows]] > 30 * range_
        going = (doubt[rows].max(axis=1) > _TOLERANCE) & (range_ > 2e-15 * np.abs(values[rows])) & ~beaten
        rows, mean, path, root = (each[going] for each in (rows, mean, path, root))
        if not len(rows):
            break
    # A point next to an edge is put on it, unless it has no meaning there, as where two ranges touch.
    on_edge = np.where(np.minimum(points, 1 - points) < ON_EDGE, np.round(points), points)
    if len(moved := np.flatnonzero((on_edge != points).any(axis=1))):
        kept = moved[merit(cells[moved], on_edge[moved]) <= values[moved] + _PRICE_OF_EDGE * np.abs(values[moved])]
        points[kept] = on_edge[kept]
    return cells, points, values, 3 * doubt
