"""The effect of one jump on a function of the level, from the survival function S of its size Y alone:

    E f(x - Y) - f(x) = -(the integral over y > 0 of S(y) df(x - y)),

where df holds the steps of f at the faces. That form keeps its digits on panels a billion claims wide.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ruinlab import SizeLaw
from ruinlab.plugins._bands.mesh import BLOCK, DERIVATIVE, SIGNS, TERMS, Mesh, basis
from ruinlab.plugins._kernels.tiles import ONE_TILE, Work
from ruinlab.plugins._kernels.tuning import POINTS
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.profile import TO_COEFFICIENTS, Profile
from ruinlab.plugins._laplace.rows import Memo, paired, ragged
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.toolkit import Array, cached_property, pulse

_DEGREES = 2 * TERMS
_NEGLIGIBLE = 1e-12
# Exact for a panel of the law's profile times a polynomial of those degrees.
_NODES = (POINTS + _DEGREES) // 2
_ROWS_AT_ONCE, _PAIRS_AT_ONCE = 1500, 512
# For the block of two panels, and for each entry of a whole matrix. Fitted to timings.
_SECONDS_A_PAIR, _SECONDS_AN_ENTRY = 2e-5, 2e-8


def _ragged(first: Array, last: Array) -> list[tuple[Array, Array]]:
    """Each row with each position from its `first` up to its `last`, in portions."""
    row, position = ragged(first, np.maximum(last - first, 0))
    return [
        (row[at : at + _ROWS_AT_ONCE], position[at : at + _ROWS_AT_ONCE]) for at in range(0, len(row), _ROWS_AT_ONCE)
    ]


def _add_rows(table: Array, row: Array, pieces: Array) -> None:
    firsts = np.flatnonzero(np.diff(row, prepend=-1))
    table[row[firsts]] += np.add.reduceat(pieces, firsts)


@cache
def _rule_in_lanes() -> Array:
    rule = ONE_TILE.scratch(1, 2)
    rule[:], rule[0, :, :_NODES] = 0, gauss(_NODES)
    return rule


@cache
def _basis_at_nodes() -> Array:
    return basis(gauss(_NODES)[0], _DEGREES)


@cache
def _slopes() -> Array:
    """The Legendre coefficients of P_k' / (k (k + 1)), for k from 1."""
    degree = np.arange(1, _DEGREES)
    return np.asarray(legendre.legder(np.eye(_DEGREES))[:, 1:] / (degree * (degree + 1)))


@cache
def _to_weights() -> Array:
    """From Legendre moments to weights at the Gauss nodes."""
    nodes, weights = gauss(_DEGREES)
    return np.asarray((basis(nodes, _DEGREES) * weights[:, None] * (2 * np.arange(_DEGREES) + 1)).T)


@cache
def _within_a_panel() -> Array:
    """[node, a, b]: the integral of P_a(z + y) P_b'(z) over a unit panel, for y at each Gauss node."""
    y, (nodes, weights) = gauss(_DEGREES)[0][:, None], gauss(TERMS)
    z = (1 - y) * nodes
    return np.asarray((basis(z + y) * ((1 - y) * weights)[..., None]).mT @ (2 * basis(z) @ DERIVATIVE))


@cache
def _overlaps() -> Array:
    """[stretch, node and k; a and b]: the integral of P_a on a short panel times P_b on a long one, y apart.

    As y grows, the part of the short panel that takes part grows, is all of it, and shrinks: three stretches. y is
    at the Gauss nodes of each. The integral is a polynomial in the ratio of the widths, with the terms P_k.
    """
    y, (nodes, weights) = gauss(_DEGREES)[0][:, None, None], gauss(TERMS)
    ratio, tables = nodes[:, None], []
    to_terms = basis(nodes).T * weights * (2 * np.arange(TERMS) + 1)[:, None]
    for first, last, distance in ((0, y, ratio * y), (0, 1 + 0 * y, ratio + (1 - ratio) * y), (y, 1, 1 + ratio * y)):
        in_short = first + (last - first) * nodes
        sums = (basis(in_short) * ((last - first) * weights)[..., None]).mT @ basis(distance - ratio * in_short)
        tables.append((to_terms @ sums.reshape(_DEGREES, TERMS, -1)).reshape(_DEGREES * TERMS, -1))
    return np.concatenate(tables)


def _blocks(moments: Array, ends: Array, upper: Array, lower: Array) -> Array:
    """For `Kernel._between`: from the `moments` of its six intervals, and S at the two `ends` of the lower panel."""
    short, long = np.minimum(upper, lower), np.maximum(upper, lower)
    # With the pairs last, NumPy has long loops and each product is one call.
    overlaps, ratios = (_to_weights().T @ moments[:3].mT).reshape(-1, 1, len(short)), basis(short / long).T * short
    inner = (_overlaps().T @ (overlaps * ratios).reshape(-1, len(short))).reshape(TERMS, TERMS, -1)
    inner = np.where(upper <= lower, inner, inner.swapaxes(0, 1))
    slopes = (DERIVATIVE.T * SIGNS) @ np.concatenate([moments[5, None, :, :TERMS].mT, inner]) * (2 / lower)
    top, bottom = np.concatenate([ends[:, None], moments[3:5, :, :TERMS].mT], axis=1)[:, :, None]
    return np.asarray(top - bottom * SIGNS[:, None] - slopes).transpose(2, 0, 1)


@dataclass(frozen=True)
class Kernel:
    """The `claims` of one law, the `work` of the question that uses them, and a `memo` of their integrals."""

    claims: Claims
    work: Work
    memo: Memo = field(default_factory=Memo)

    @property
    def law(self) -> SizeLaw:
        return self.claims.law

    @property
    def profile(self) -> Profile:
        return self.claims.profile

    @property
    def reach(self) -> float:
        return float(2.0 ** self.profile.span.top[0])

    def moments(self, low: Array, width: Array) -> Array:
        """[interval, degree]: the integrals of S times each Legendre polynomial of the interval."""
        steps, result = self.profile.steps, np.zeros((len(low), _DEGREES))
        (starts, ends), sizes = self._edges, steps.keys.imag[:-1]
        panels = np.searchsorted(ends, low, side="right"), np.searchsorted(starts, low + width, side="right")
        if self.work.compiled:
            from ruinlab.plugins._kernels.compiled_panels import legendre_moments

            intervals, work = np.array([low, width, *panels]), ONE_TILE.scratch(1, _DEGREES)
            legendre_moments(self._edges, self._coefficients, _rule_in_lanes(), intervals, result, work)
        else:
            for row, panel in _ragged(*panels):
                _add_rows(result, row, self._of_panels(panel, low[row], width[row]))
        inside = np.searchsorted(sizes, low, side="right"), np.searchsorted(sizes, low + width, side="right")
        result[:, 0] += width * np.append(np.cumsum(steps.height[::-1])[::-1], 0.0)[inside[1]]
        for row, step in _ragged(*inside):
            length = np.minimum(sizes[step] - low[row], width[row])
            share = length / width[row]
            # The integral of P_k from the left end, in a form that keeps its digits near that end.
            higher = 2 * (share[:, None] - 1) * (basis(share, _DEGREES - 1) @ _slopes())
            _add_rows(
                result, row, np.column_stack([np.ones(len(row)), higher]) * (steps.height[step] * length)[:, None]
            )
        return result

    def _of_panels(self, panel: Array, low: Array, width: Array) -> Array:
        """The `moments` of one panel of the profile in each interval."""
        (starts, ends), (nodes, weights) = self._edges[:, panel], gauss(_NODES)
        begin, end = (np.clip(each - low, 0, width)[:, None] for each in (starts, ends))
        offset, span = begin + (end - begin) * nodes, (ends - starts)[:, None]
        # Mostly one of the two lies within the other, and then its own values at the nodes are known.
        smooth, part = self._at_nodes[panel], np.flatnonzero(end - begin < span)
        in_panel = ((low - starts)[part, None] + offset[part]) / span[part]
        smooth[part] = (basis(in_panel, POINTS) @ self._coefficients[panel[part], :, None])[..., 0]
        smooth *= weights * (end - begin)
        pieces, part = smooth @ _basis_at_nodes(), np.flatnonzero((end - begin)[:, 0] < width)
        pieces[part] = (smooth[part, None] @ basis(offset[part] / width[part, None], _DEGREES))[:, 0]
        return np.asarray(pieces)

    @cached_property
    def _edges(self) -> Array:
        """Where the profile's panels begin and end."""
        return np.array([self.profile.keys.imag, self.profile.keys.imag + 2.0**self.profile.level])

    def _known_moments(self, low: Array, width: Array) -> Array:
        return self.memo("moments", [low, width], lambda at: [self.moments(low[at], width[at])])[0]

    @cached_property
    def _coefficients(self) -> Array:
        return np.asarray(self.profile.values @ TO_COEFFICIENTS.T)

    @cached_property
    def _at_nodes(self) -> Array:
        return np.asarray(self._coefficients @ _basis_at_nodes()[:, :POINTS].T)

    def matters_up_to(self, start: float, order: int) -> float:
        """The size beyond which a moment of this order gains nothing, beside what lies beyond `start`."""
        sizes = np.minimum(start * 2.0 ** np.arange(max(1, np.log2(self.reach / start) + 1)), self.reach)
        weights = sizes**order * self.law.survival(sizes)
        return float(min(2 * sizes[weights >= _NEGLIGIBLE * weights.max()].max(), self.reach))

    def _between(self, gap: Array, across: Array, upper: Array, lower: Array) -> Array:
        """[pair, row, column]: the block of `downwards` from a face and its `upper` panel to a `lower` panel.

        The lower panel lies from `across` to `gap` below the face. Its coefficient b brings the integral of
        P_a(x) S(x - z) P_b'(z), for x in the upper panel and z in the lower, and the steps at its two ends.
        """
        pulse()
        short, long = np.minimum(upper, lower), np.maximum(upper, lower)
        passed = np.where(upper <= lower, across, gap + long)
        lows, widths = (gap, gap + short, passed, gap, across, gap), (short, long - short, short, upper, upper, lower)
        intervals, which = np.unique(paired(np.array(lows), np.array(widths)), return_inverse=True)
        used, moments = (intervals.imag > 0) & (intervals.real < self.reach), np.zeros((len(intervals), _DEGREES))
        moments[used] = self.moments(intervals.real[used], intervals.imag[used])
        self.work.seconds += _SECONDS_A_PAIR * len(gap)
        blocks, ends = np.zeros((len(gap), BLOCK, BLOCK)), self.law.survival(np.array([gap, across]))
        for some in (slice(at, at + _PAIRS_AT_ONCE) for at in range(0, len(gap), _PAIRS_AT_ONCE)):
            blocks[some, :, 1:] = _blocks(moments[which[:, some]], ends[:, some], upper[some], lower[some])
        return blocks

    def beyond(self, mesh: Mesh, shift: float) -> Array:
        """The load of the function S(x + shift)."""
        tested = self._known_moments(np.maximum(mesh.faces[:-1] + shift, 0), mesh.widths)[:, :TERMS]
        return mesh.joined(tested, self.law.survival(np.maximum(mesh.faces + shift, 0)))

    def excesses(self, mesh: Mesh, shift: float, order: int) -> list[Array]:
        """The loads of E[max(Y - x - shift, 0) ** k] for k up to `order`. Each is k times the last one's integral."""
        faces, loads = np.maximum(mesh.faces + shift, 0), [self.beyond(mesh, shift)]
        faces = np.append(faces, faces[-1] * 4.0 ** np.arange(1, np.log2(self.reach / faces[-1]) / 2 + 1))
        widths, degree = np.diff(faces)[:, None], np.arange(_DEGREES)
        terms = self.moments(faces[:-1], widths[:, 0]) * (2 * degree + 1) / widths
        for power in range(1, order + 1):
            at_faces = np.append(np.cumsum(power * (widths * terms)[::-1, 0])[::-1], 0.0)
            terms = -power * widths / 2 * legendre.legint(terms, lbnd=1, axis=1)[:, :-1]
            terms[:, 0] += at_faces[1:]
            tested = (terms * widths / (2 * degree + 1))[: mesh.count, :TERMS]
            loads.append(mesh.joined(tested, at_faces[: mesh.count + 1]))
        return loads

    def downwards(self, mesh: Mesh, absorbing: bool) -> Array:
        """The matrix of E f(x - Y) - f(x), tested on each panel and face.

        Below the mesh f is 0 if that is `absorbing`, and otherwise has its value at the lowest face.
        """
        faces, widths, panels = mesh.faces, np.append(mesh.widths, mesh.widths[-1]), np.arange(mesh.count)
        matrix, distance = np.zeros((mesh.size, mesh.size)), faces[:, None] - faces
        self.work.seconds += _SECONDS_AN_ENTRY * matrix.size
        by_face = matrix.reshape(len(faces), BLOCK, len(faces), BLOCK)
        upper, lower = np.nonzero((distance[:, 1:] >= 0) & (distance[:, 1:] < self.reach))
        pairs = [distance[upper, lower + 1], distance[upper, lower], widths[upper], widths[lower]]
        (blocks,) = self.memo("pairs", pairs, lambda at: [self._between(*(each[at] for each in pairs))])
        by_face[upper, :, lower] = blocks

        own = self._known_moments(0 * mesh.widths, mesh.widths)
        within = np.tensordot(own @ _to_weights(), _within_a_panel(), 1)
        by_face[panels, 1:, panels, 1:] = -(within + own[:, :TERMS, None] * SIGNS)
        matrix.flat[:: BLOCK * (mesh.size + 1)] = -self.law.survival(np.zeros(1))
        if not absorbing:
            matrix[:, 0] += self.beyond(mesh, -faces[0])
        return matrix

    def upwards(self, mesh: Mesh) -> Array:
        """The matrix of E f(x + Y) - f(x). Above the mesh f has its value at the highest face."""
        mirror, order, signs = mesh.mirrored()
        return np.asarray(self.downwards(mirror, False)[np.ix_(order, order)] * signs * signs[:, None])
