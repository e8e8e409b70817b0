"""The roots of det K(s) with a positive real part, and their null vectors.

Newton's method runs on the matrix equation that has them as eigenvalues, so roots that meet or cross do no harm. In
the basis of the current left vectors l_i, its step for row j is

    sum over i of step[j, i] l_i K[rho_j, rho_i] + change_j K(rho_j) = -l_j K(rho_j),

where K[., .] is a divided difference, and change_j is 0 in the rising states. There are as many roots as rising
states, so a solution whose roots all lie on the right is the one wanted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab.plugins._kernels.tuning import LAST_STEP, LEAST_KEPT, SLIGHT
from ruinlab.plugins._laplace.book import Book, unsummed
from ruinlab.plugins._laplace.laplace import Laplace, Split
from ruinlab.plugins._laplace.rows import inverse, times
from ruinlab.toolkit import TINY, Array, cached_property

_MOST_STEPS = 200
# Roots closer than this share take a derivative for their divided difference.
_CLOSE = 1e-5


@dataclass(frozen=True)
class Roots:
    """`values[row, node, j]` and `left[row, node, j, state]`, for the discounts `delta[row, node]`; NaN if not found.

    With a `degree`, the discounts surround 0, and the root near 0 sees the claims through that many moments.
    `carried[row, node, j, law]` holds the `base` and `rest` of each law's transform, if the search has left them.
    """

    book: Book
    model: Array
    delta: Array
    values: Array
    left: Array
    degree: int = 0
    roughly: bool = False
    carried: Array | None = None

    def take(self, rows: Array, roughly: bool) -> Roots:
        arrays = self.model[rows], self.delta[rows], self.values[rows], self.left[rows]
        return Roots(self.book, *arrays, self.degree, roughly)

    def transform(self, laplace: Laplace, owner: Array, unseen: Array | None = None) -> Split:
        """A transform at the roots. `unseen` is added to it at a root at 0."""
        rows, nodes, count = self.values.shape
        s, owners = np.swapaxes(self.values, 1, 2).reshape(-1, nodes), np.repeat(owner, count)
        base, rest, slope = laplace.at(owners, s, self.roughly)
        if self.degree:
            near = np.flatnonzero(self.book.profitable[self.model]) * count
            base[near], rest[near], slope[near] = laplace.near_zero(owners[near], s[near], self.degree)
        elif unseen is not None:
            rest = rest + (s == 0) * unseen[owners, None]
        return Split(*(np.swapaxes(each.reshape(rows, count, nodes), 1, 2) for each in (base, rest, slope)))

    @cached_property
    def claims(self) -> Sequence[Split]:
        at_zero = bool((self.values == 0).any())
        return [
            self.transform(each.laplace, each.owner[self.model], each.unseen_mean if at_zero else None)
            for each in self.book.claims
        ]

    @property
    def claims_without_slopes(self) -> Sequence[Split]:
        if self.carried is None or np.isnan(self.carried).any():
            return self.claims
        return [Split(base, rest, np.array(np.nan)) for base, rest in np.moveaxis(self.carried, (3, 4), (0, 1))]

    def carried_to(self, roots: Array) -> Array:
        """The transforms one last step away, where their slopes give them to rounding; NaN further off."""
        step = roots - self.values
        step = np.where(np.abs(step) <= 2 * LAST_STEP * np.abs(roots), step, np.nan)
        moved = np.array([(each.base, each.rest + each.slope * step) for each in self.claims])
        return np.moveaxis(moved, (0, 1), (3, 4))

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """For each root, the residual l_j K(rho_j), and the inverse of the matrix of its step."""
        book, roots, left = self.book, self.values, self.left
        shape, rows = (*roots.shape, book.size, book.size), len(roots)
        claims = [Split(*(part.reshape(rows, -1) for part in each)) for each in self.claims]
        exponent = book.exponent(self.model, roots.reshape(rows, -1), claims)
        matrix = exponent.value.reshape(shape) - self.delta[..., None, None, None] * book.discounted
        residual = times(left[..., None, :], matrix)[..., 0, :]
        differences = times(left[:, :, None], exponent.derivative.reshape(shape))
        if roots.shape[-1] > 1:
            gap = (roots[..., :, None] - roots[..., None, :])[..., None]
            own = np.moveaxis(np.diagonal(differences, axis1=2, axis2=3), -1, -2)[:, :, None]
            apart = np.abs(gap) > _CLOSE * np.abs(roots)[..., None, None]
            divided = (times(left[:, :, None], matrix) - residual[:, :, None]) / gap
            differences = np.where(apart, divided, (differences + own) / 2)
        return residual, inverse(np.concatenate([differences, matrix[..., ~book.rising, :]], axis=-2))

    @cached_property
    def right(self) -> Array:
        """[row, node, state, j]: the vectors r_j for which the inverse of K has the residue r_j l_j at root j."""
        count = self.values.shape[-1]
        return unsummed(np.diagonal(self._linearised[1][..., :count], axis1=2, axis2=4))

    @cached_property
    def from_left(self) -> Array:
        """The inverse of the left vectors' entries in the rising states."""
        return inverse(self.left[..., self.book.rising])

    def stepped(self) -> tuple[Array, Array, Array]:
        """The roots and vectors after one step, and its relative size in each row."""
        residual, solver = self._linearised
        roots, count = self.values, self.values.shape[-1]
        change = np.where((roots == 0)[..., None], 0, -times(residual[..., None, :], solver)[..., 0, :])
        left, step = self.left.copy(), change[..., :count]
        left[..., ~self.book.rising] += change[..., count:]
        scale = np.maximum(np.abs(roots)[..., None], np.abs(roots)[..., None, :]) + TINY
        size = np.maximum(
            (np.abs(step) / scale).max(axis=(1, 2, 3)), np.abs(change[..., count:]).max(axis=(1, 2, 3), initial=0)
        )
        if self.book.size == 1 and not self.degree:
            straight = _in_logarithms(roots, step[..., 0], residual[..., 0] / self.delta[..., None])[..., None]
            step = np.where(self.book.profitable[self.model, None, None, None], straight, step)
        if count == 1:
            return roots + step[..., 0], left / np.abs(left).max(axis=-1, keepdims=True), size
        roots, back = _diagonalised(step + roots[..., None] * np.eye(count))
        order = np.argsort(np.abs(roots), axis=-1)
        left = np.take_along_axis(times(back, left), order[..., None], -2)
        return np.take_along_axis(roots, order, -1), left / np.abs(left).max(axis=-1, keepdims=True), size


def _diagonalised(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the left vectors in rows, with the digits of small roots beside a large one.

    LAPACK's are good only beside the largest. So its vectors serve to make the matrix nearly diagonal, and what is left
    off the diagonal corrects them to first order.
    """
    vectors = np.linalg.eig(np.where(np.isfinite(matrix), matrix, 0))[1]
    back = inverse(vectors)
    nearly = times(back, times(matrix, vectors))
    roots = np.diagonal(nearly, axis1=-2, axis2=-1)
    turn = nearly / (roots[..., :, None] - roots[..., None, :])
    return roots, back + times(np.where(np.abs(turn) < LAST_STEP, turn, 0), back)


def _in_logarithms(root: Array, step: Array, excess: Array) -> Array:
    """Newton's step for log k(s) against log s, from the plain `step` and `excess` = k(s) / delta - 1.

    With one state, k = K + delta goes from a line to a parabola, so it is nearly a power and this step nearly exact.
    That needs a profit. Without one k first falls, and a step that lands there leads to the root on the left.
    """
    ratio = 1 + excess
    straight = root * (np.exp(step / root * ratio * np.log(ratio) / excess) - 1)
    return np.where((np.abs(excess) > SLIGHT) & (ratio.real > 0) & np.isfinite(straight), straight, step)


def _from_afar(book: Book, model: Array, delta: Array) -> Roots:
    """The roots if every event ended the process. From here Newton's method closes in from the right."""
    premium, variance = (each[model][:, None, book.rising] for each in (book.premium, book.variance))
    leaving = (book.outflow[model, None] + delta[..., None] * book.timed)[..., book.rising] + 0j
    # Any start further right serves too, so a state without events gets one.
    leaving = np.where(
        leaving == 0,
        (np.abs(premium) + variance / book.typical[model, None, None]) / book.typical[model, None, None],
        leaving,
    )
    larger = np.sqrt(premium**2 + 2 * variance * leaving) + np.abs(premium)
    values = np.where(premium > 0, 2 * leaving / larger, larger / variance)
    if book.size == 1 and not np.iscomplexobj(delta):
        # K is convex, so the root of its tangent at 0 lies to the right too, and for a real book much nearer.
        tangent = (delta / book.drift[model, None])[..., None]
        values = np.where((tangent > 0) & (tangent < values.real), tangent, values)
    return Roots(book, model, delta, values, np.eye(book.size)[book.rising] + np.zeros((*values.shape, 1), complex))


def _settled(start: Roots, last_step: float, most_steps: int, rough_steps: int = 0) -> Roots:
    """The first `rough_steps` are far from the roots anyway, and take the transforms to a few digits only."""
    book, values, left = start.book, start.values.copy(), start.left.copy()
    carried = np.full((*values.shape, len(book.claims), 2), np.nan, dtype=complex)
    result = Roots(book, start.model, start.delta, values, left, start.degree, carried=carried)
    at_zero = (start.delta == 0).all(axis=1)
    if at_zero.any():
        at_zero &= book.profitable[start.model]
    going = np.arange(len(values))
    for step in range(most_steps):
        if at_zero.any():
            # A root on its way to 0 is put there, with the stationary law as its vector.
            sizes = np.abs(values[:, 0])
            arrived = at_zero & (sizes[:, 0] < 1e-2 * sizes[:, 1] if sizes.shape[1] > 1 else True)
            values[arrived, :, 0], left[arrived, :, 0] = 0, book.stationary[start.model[arrived], None]
        if not len(going):
            return result
        before = result.take(going, roughly := step < rough_steps)
        roots, left[going], size = before.stepped()
        if not roughly and (size <= LAST_STEP).any():
            carried[going] = before.carried_to(roots)
        values[going] = (
            roots
            if start.degree
            else np.maximum(roots.real, LEAST_KEPT * before.values.real.min(axis=-1, keepdims=True)) + 1j * roots.imag
        )
        # A root that is held on the right while it heads left would underflow, and then stand still.
        has_vanished = ((values[going] == 0) & (before.delta != 0)[..., None]).any(axis=(1, 2))
        values[going[np.isnan(size) | has_vanished]] = np.nan
        going = going[size > (-1 if roughly else last_step)]
    values[going] = np.nan
    return result


def find_roots(book: Book, model: Array, delta: Array, degree: int = 0) -> Roots:
    """Complex discounts start from the roots for their real part; those around 0 from the roots for 0."""
    if not book.rising.any():
        return Roots(book, model, delta, np.zeros((*delta.shape, 0)), np.zeros((*delta.shape, 0, book.size)))
    if not np.iscomplexobj(delta):
        return _settled(_from_afar(book, model, delta), LAST_STEP, _MOST_STEPS)
    if degree:
        values, left = _near(book, model, 0 * delta, LAST_STEP)
        return _settled(Roots(book, model, delta, _off_zero(book, model, delta, values), left, degree), LAST_STEP, 30)
    if book.is_many_of_one_state:
        found = _compiled(book, model, delta)
    else:
        found = _settled(Roots(book, model, delta, *_near(book, model, delta, 0.1)), LAST_STEP, 25, rough_steps=2)
    if len(lost := np.flatnonzero(np.isnan(found.values).any(axis=(1, 2)))):
        again = _settled(_from_afar(book, model[lost], delta[lost]), LAST_STEP, _MOST_STEPS)
        for whole, part in zip(_arrays(found), _arrays(again), strict=True):
            whole[lost] = part
    return found


def _near(book: Book, model: Array, delta: Array, last_step: float) -> tuple[Array, Array]:
    """The roots and vectors for the real part of each row's discounts, repeated for all of them."""
    real = delta[:, :1].real
    values, left, _ = book.memo(
        "first roots",
        [model, real[:, 0]],
        lambda at: _arrays(_settled(_from_afar(book, model[at], real[at]), last_step, _MOST_STEPS)),
    )
    return np.repeat(values, delta.shape[1], axis=1), np.repeat(left, delta.shape[1], axis=1)


def _compiled(book: Book, model: Array, delta: Array) -> Roots:
    from ruinlab.plugins._transform.one_state import roots_of

    values, carried = roots_of(book, model, _from_afar(book, model, delta[:, :1].real).values[:, 0, 0], delta)
    left = np.ones((*delta.shape, 1, 1), complex)
    return Roots(book, model, delta, values[..., None], left, carried=carried[:, :, None, None])


def _off_zero(book: Book, model: Array, delta: Array, values: Array) -> Array:
    """A root at 0 moves to about delta / drift."""
    return np.where(values == 0, (delta / book.drift[model, None])[..., None], values)


def _arrays(roots: Roots) -> tuple[Array, Array, Array]:
    unknown = (*roots.values.shape, len(roots.book.claims), 2)
    return roots.values, roots.left, np.full(unknown, np.nan) if roots.carried is None else roots.carried


def known_roots(book: Book, model: Array, delta: Array, degree: int = 0) -> Roots:
    """As `find_roots`, remembered for the searches and refinements that come back to the same models."""
    values, left, carried = book.memo(
        ("roots", delta.shape[1], degree),
        [model, delta[:, 0]],
        lambda at: _arrays(find_roots(book, model[at], delta[at], degree)),
    )
    return Roots(book, model, delta, values, left, degree, carried=carried)
