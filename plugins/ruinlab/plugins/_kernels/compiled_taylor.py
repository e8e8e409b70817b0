"""The Laplace transform of many profiles, compiled. `_laplace.moments` explains the method, and has its NumPy form.

One law at a time is expanded over its cells and summed at once, so its moments never leave the cache. They fill one
row of `work` for each cell, with the degrees in the lanes. The row of cell 0 has the moments about 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ruinlab.plugins._kernels.jit import helper, inlined, kernel
from ruinlab.plugins._kernels.lanes import DOUBLES, constant, load, scaled, size, store, where_below
from ruinlab.plugins._kernels.tuning import CELL_TERMS, HEAD_TERMS, POINTS, WIDEST
from ruinlab.toolkit import Array

_NEGLIGIBLE = 1e-17
# The planes of `maps`. They take a panel's values to those of its two halves; to its moments as a whole octave, or as
# the lower or upper half of one; and to its moments as a cell. The last has single rows.
HALVES, IN_OCTAVE, AS_CELL, ROWS = 0, 1, 4, 5
NODES, WEIGHTS, HALVING, INVERSES, FLAT_HEAD, FLAT_CELL = range(6)


class Pieces(NamedTuple):
    """The panels or the steps of all the laws, each law's from its entry in `starts`, sorted by their `place`.

    A panel has its width as `size` and its `values`. A step has its height, and the total of those from it on.
    """

    starts: Array
    place: Array
    size: Array
    values: Array


class Profiles(NamedTuple):
    """`beyond`[law, j] is the integral from 2 ** (`lowest` + j - 1) on, and `first` that over the lowest octave."""

    panels: Pieces
    steps: Pieces
    beyond: Array
    first: Array
    lowest: int


class Space(NamedTuple):
    """The fixed `maps`, and work space."""

    maps: Array
    work: Array
    powers: Array
    waves: Array


@inlined
def _mapped(maps: Array, plane: int, values: Array, row: int) -> Array:
    total = constant(maps, 0.0)
    for node in range(POINTS):
        total += scaled(load(maps, plane, node, 0), values[row, node])
    return total  # type: ignore[no-any-return]


@helper
def _add_powers(moments: Array, weight: float, x: float, first: int, terms: int, maps: Array) -> None:
    """Adds weight * x ** n / n! for n from `first`, which is 0 or 1."""
    term = weight * x if first else weight
    for n in range(terms):
        moments[n] += term
        term *= x * maps[ROWS, INVERSES, n + first]


@helper
def _add_narrow(moments: Array, panels: Pieces, at: int, h: float, middle: float, terms: int, maps: Array) -> None:
    for node in range(POINTS):
        x = (panels.place[at] + panels.size[at] * maps[ROWS, NODES, node]) / h - middle
        _add_powers(moments, panels.values[at, node] * maps[ROWS, WEIGHTS, node] * panels.size[at], x, 0, terms, maps)


@helper
def _expand_panels(panels: Pieces, law: int, h: float, count: int, maps: Array, work: Array) -> int:
    """Fills the rows that the panels reach, and gives their number."""
    table, used, edge = work[0], 1, 0.0
    store(work, 0, 0, 0, constant(work, 0.0))
    for at in range(panels.starts[law], panels.starts[law + 1]):
        left, width = panels.place[at], panels.size[at]
        if left >= h * count:
            break
        # The moments about 0 are kept in units of the `edge` of the octave so far.
        edge = edge or min(width, h)
        while edge <= left and edge < h:
            store(work, 0, 0, 0, load(work, 0, 0, 0) * load(maps, ROWS, HALVING, 0))
            edge *= 2
        cell, cells = int(left / h), max(int(width / h), 1)
        for empty in range(used, cell + cells):
            store(work, 0, empty, 0, constant(work, 0.0))
        used = cell + cells
        if left < h and left < 4 * width:
            moments = scaled(_mapped(maps, IN_OCTAVE + int(left / width) - 1, panels.values, at), width)
            store(work, 0, 0, 0, load(work, 0, 0, 0) + moments)
        elif width < h:
            unit, middle, terms = (h, cell + 0.5, CELL_TERMS) if cell else (edge, 0.0, HEAD_TERMS)
            _add_narrow(table[cell], panels, at, unit, middle, terms, maps)
        else:
            _spread(panels.values, at, cell, cells, h, maps, work)
    while 0 < edge < h:
        store(work, 0, 0, 0, load(work, 0, 0, 0) * load(maps, ROWS, HALVING, 0))
        edge *= 2
    return used


@helper
def _spread(values: Array, at: int, first: int, cells: int, h: float, maps: Array, work: Array) -> None:
    """A panel over so many cells is halved in their own rows, until each has its part."""
    for node in range(POINTS):
        work[0, first, node] = values[at, node]
    stride = cells
    while stride > 1:
        for cell in range(first, first + cells, stride):
            store(work, 0, cell, 0, _mapped(maps, HALVES, work[0], cell))
            for node in range(POINTS):
                work[0, cell + stride // 2, node] = work[0, cell, POINTS + node]
        stride //= 2
    for cell in range(first, first + cells):
        store(work, 0, cell, 0, scaled(_mapped(maps, AS_CELL, work[0], cell), h))


@helper
def _add_steps(steps: Pieces, law: int, h: float, count: int, used: int, maps: Array, work: Array) -> int:
    """The same for the steps, given that `used` rows are filled. A step adds the integral up to its place."""
    at, end = steps.starts[law], steps.starts[law + 1]
    for cell in range(count):
        if at == end:
            return max(used, cell)
        if cell >= used:
            store(work, 0, cell, 0, constant(work, 0.0))
        middle, terms, inside = (cell + 0.5, CELL_TERMS, 0.0) if cell else (0.0, HEAD_TERMS, 0.0)
        while at < end and steps.place[at] < (cell + 1) * h:
            _add_powers(work[0, cell], steps.size[at] * h, steps.place[at] / h - middle, 1, terms, maps)
            inside, at = inside + steps.size[at], at + 1
        if cell and inside:
            _add_powers(work[0, cell], -inside * h, -0.5, 1, terms, maps)
        if at < end:
            flat = scaled(load(maps, ROWS, FLAT_CELL if cell else FLAT_HEAD, 0), steps.values[at, 0] * h)
            store(work, 0, cell, 0, load(work, 0, cell, 0) + flat)
    return count


@inlined
def _series(work: Array, cell: int, first: int, terms: int, powers: Array, kind: int) -> Array:
    """A cell's moments from the `first` on, times the powers of z (`kind` 0) or their derivatives (1)."""
    total = constant(powers, 0.0)
    for n in range(first, terms):
        total += scaled(load(powers, kind, terms - 1 + first - n, 0), work[0, cell, np.uint64(terms - 1 + first - n)])
    return total  # type: ignore[no-any-return]


@helper
def _waves(z: complex) -> tuple[complex, complex]:
    """exp(z / 2), and exp(z) - 1, whose rounding does not grow with the number of cells as that of exp(z) would."""
    more, sine, cosine = math.expm1(z.real / 2), math.sin(z.imag / 2), math.cos(z.imag / 2)
    real, imaginary = (1 + more) * cosine, (1 + more) * sine
    return complex(real, imaginary), complex(more * (2 + more) - 2 * imaginary**2, 2 * real * imaginary)


@helper
def level_for(largest: float) -> int:
    """The widest cells, as a power of two, that points s of this size allow."""
    return math.frexp(WIDEST / largest)[1] - 1


@helper
def expand(profiles: Profiles, law: int, level: int, count: int, space: Space) -> int:
    """Takes the moments of a law over at most `count` cells of width 2 ** `level`, and gives their number."""
    width = math.ldexp(1.0, level)
    used = _expand_panels(profiles.panels, law, width, count, space.maps, space.work)
    return _add_steps(profiles.steps, law, width, count, used, space.maps, space.work)


@helper
def _beyond(profiles: Profiles, law: int, level: int) -> float:
    at = level - profiles.lowest
    beyond: float = profiles.beyond[law, min(max(at + 1, 0), profiles.beyond.shape[1] - 1)]
    return beyond - math.ldexp(profiles.first[law], at) if at < 0 else beyond


@helper
def split_at(profiles: Profiles, law: int, level: int, used: int, s: Array, at: int, out: Array, space: Space) -> None:
    """The `Split` of an expanded law's transform at the tile s[0, 0, at:], into out[0, :, at:].

    Its slope is left out if there is no room for it. Its `rest` and `slope` begin as the sums over any further cells.
    """
    maps, work, powers, waves = space
    width, with_slope, zero = math.ldexp(1.0, level), out.shape[1] > 2, constant(s, 0.0)
    power, z = constant(s, 1.0), scaled(load(s, 0, 0, at), -width)
    for n in range(HEAD_TERMS):
        store(powers, 0, n, 0, power)
        store(powers, 1, n + 1, 0, scaled(power, n + 1))
        power *= z
    reach, damping = 0.0, -math.inf
    for lane in range(DOUBLES // 2):
        point = -width * s[0, 0, at + lane]
        waves[0, 0, lane], waves[0, 1, lane] = _waves(point)
        reach, damping = max(reach, point.real**2 + point.imag**2), max(damping, point.real)
    # Far cells have faded, and need fewer terms or none.
    end = int(min(used, 1 + math.log(_NEGLIGIBLE) / damping)) if damping < 0 else used
    terms, left_out, unfading = 0, math.exp(damping * end), math.exp(-damping)
    far, slope, growth = zero, zero, load(waves, 0, 1, 0)
    for cell in range(end - 1, 0, -1):
        left_out *= unfading
        while terms < CELL_TERMS and left_out > _NEGLIGIBLE:
            terms, left_out = terms + 1, left_out * math.sqrt(reach) / 2 * maps[ROWS, INVERSES, terms]
        value = _series(work, cell, 0, terms, powers, 0)
        far += value
        far += far * growth
        if with_slope:
            slope += scaled(value, cell + 0.5) + _series(work, cell, 1, terms, powers, 1)
            slope += slope * growth
    if with_slope:
        slope = _series(work, 0, 1, HEAD_TERMS, powers, 1) + (slope * load(waves, 0, 0, 0) + load(out, 0, 2, at))
        store(out, 0, 2, at, scaled(slope, -width))
    near, far = _series(work, 0, 1, HEAD_TERMS, powers, 0), far * load(waves, 0, 0, 0) + load(out, 0, 1, at)
    whole, change = constant(s, work[0, 0, 0]) + near + far, near + (far + constant(s, -_beyond(profiles, law, level)))
    excess = size(change) + scaled(size(whole), -1.0)
    store(out, 0, 0, at, where_below(excess, 0.0, constant(s, profiles.beyond[law, 0]), zero))
    store(out, 0, 1, at, where_below(excess, 0.0, change, whole))


@kernel
def transforms(
    profiles: Profiles, laws: Array, levels: Array, counts: Array, s: Array, out: Array, space: Space
) -> None:
    """`split_at` for each row of `s` and `out`, with its own law, level and count of cells."""
    for row in range(len(laws)):
        used = expand(profiles, laws[row], levels[row], counts[row], space)
        for at in range(0, s.shape[2], DOUBLES // 2):
            split_at(profiles, laws[row], levels[row], used, s[row:], at, out[row:], space)
