"""Three independent ways to the first-passage matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab.plugins._fluid.free import FirstPassage
from ruinlab.plugins._kernels import layers
from ruinlab.plugins._kernels.exponential import exponential, norm, sandwich
from ruinlab.plugins._kernels.products import batch_first, batch_last, finite, inverse, product, with_leak
from ruinlab.plugins._kernels.tuning import SMALL_STEP
from ruinlab.toolkit import EPSILON, TINY, Array, diagonal, identity, join, stationary_law, with_diagonal

_ROUNDING = EPSILON / 2
_LARGEST_ERROR = 1e-10
# The rounding of the share of time that is spent rising, and the last correction of an iteration that has settled.
_BALANCED, _SETTLED = 2e-15, 1e-12


@dataclass(frozen=True)
class DoublingMethod:
    def first_passage(self, generator: Array, rising: int) -> FirstPassage:
        return FirstPassage(generator, layers.doubling(generator, rising))

    def layer(self, generator: Array, rising: int, thickness: Any) -> Array:
        return layers.layer(generator, rising, thickness)

    def returns_below(self, generator: Array, thickness: Any, returns: Array) -> Array:
        return layers.returns_below(generator, thickness, returns)

    def blur(self, events: Array) -> Array:
        """As much as rounding the drift does, where that is 0."""
        return np.asarray(np.sqrt(events))


def surely_returns(generator: Array, rising: int) -> Array:
    """Where nothing is killed and the fluid does not drift upwards."""
    if np.iscomplexobj(generator) or (generator[:, -1] != 0).any(axis=0).all():
        return np.zeros(generator.shape[2:], dtype=bool)
    weights = stationary_law(generator[:, :-1])
    return np.asarray((weights[:rising].sum(axis=0) <= 0.5 + _BALANCED) & (generator[:, -1] == 0).all(axis=0))


class _CheckedMethod(ABC):
    """A method whose answer is kept only if its residual bounds its error."""

    @abstractmethod
    def returns(self, generator: Array, rising: int, certain: Array) -> Array: ...

    def first_passage(self, generator: Array, rising: int) -> FirstPassage:
        certain = surely_returns(generator, rising)
        passage = _completed(generator, self.returns(generator, rising, certain), certain)
        correction, rounding = _newton_step(passage, certain)
        bound = 2 * np.abs(correction) + rounding
        usable = bound.max(axis=(0, 1)) <= _LARGEST_ERROR
        slack = np.where(usable, norm(product(np.abs(passage.turns), bound)), np.inf)
        return FirstPassage(generator, np.where(usable, passage.law, np.nan), slack)

    def layer(self, generator: Array, rising: int, thickness: Any) -> Array:
        """From the solutions that decay downwards from the top and upwards from the bottom."""
        n, r, ndim = len(generator), rising, generator.ndim - 2
        turned = np.r_[r:n, :r]
        down = self.first_passage(generator, r)
        up = self.first_passage(generator[np.ix_(turned, np.r_[turned, n])], n - r)
        falls, rises = (each.trusted(exponential(each.descent, thickness), thickness) for each in (down, up))
        far_down, far_up = product(down.returns, falls), product(up.returns, rises)
        echo = inverse(identity(r, ndim) - product(far_down, far_up))
        top = product(join([rises - product(down.returns, far_up), up.returns - product(falls, far_up)], 0, 2), echo)
        bottom = join([down.returns, falls], 0, 2) - product(top, far_down)
        killed = 1 - top.sum(axis=1, keepdims=True) - bottom.sum(axis=1, keepdims=True)
        kills = (generator[:, -1] != 0).any(axis=0)
        # Near zero drift the two families of solutions merge, and a faint discount is lost in the subtraction.
        usable = (norm(echo) < 1e4) & ~(
            kills & (np.abs(killed).max(axis=(0, 1)) < 1e-6 * np.minimum(1, norm(generator) * thickness))
        )
        result = np.where(usable, join([top, bottom, killed * kills], 1, 2), np.nan)
        thin = norm(generator) * thickness <= SMALL_STEP
        return (
            np.where(thin, layers.layer(generator, r, np.where(thin, thickness, 0.0)), result) if thin.any() else result
        )

    def returns_below(self, generator: Array, thickness: Any, returns: Array) -> Array:
        return layers.capped(self.layer(generator, len(returns), thickness), returns)[0]

    def blur(self, events: Array) -> Array:
        """The discount is added to the rate of events, which leaves it only the last digits."""
        return events / 4


def _completed(generator: Array, returns: Array, certain: Array) -> FirstPassage:
    sums = returns.sum(axis=1, keepdims=True)
    return FirstPassage(generator, join([returns / np.where(certain, sums, 1), np.where(certain, 0, 1 - sums)], 1, 2))


def _newton_step(passage: FirstPassage, certain: Array) -> tuple[Array, Array]:
    """The first-order error of the returns, and what rounding may hide of it; NaN unless they are minimal."""
    r, generator, returns = passage.rising, passage.generator, passage.returns
    descent = passage.descent[:, :-1]
    terms = [generator[:r, r:-1], product(generator[:r, :r], returns), product(returns, descent)]
    # Where the rows are known to sum to 1, the residual has no part along the zero eigenvalue: move that away.
    shifted = with_leak(descent - certain * norm(generator[r:]) / len(descent))
    sizes = np.abs(terms[0]) + np.abs(terms[1]) + np.abs(terms[2])
    step, hidden = (sandwich(passage.ascent, each, shifted) for each in (terms[0] + terms[1] + terms[2], sizes))
    return step, _ROUNDING * np.abs(hidden)


@dataclass(frozen=True)
class SuccessiveApproximation(_CheckedMethod):
    """Breuer's iteration. A small step proves nothing here, so it runs until rounding stops it, and is then checked."""

    most_iterations: int

    def returns(self, generator: Array, rising: int, certain: Array) -> Array:
        r, n = rising, len(generator)
        rates = batch_first(generator[:, :n]).reshape(-1, n, n)
        sure = np.broadcast_to(certain, generator.shape[2:]).reshape(-1, 1, 1)
        result = np.zeros_like(rates[:, :r, r:]) + sure / (n - r)
        going = np.flatnonzero(finite(generator).ravel())
        for _ in range(0, self.most_iterations, 25):
            before, result[going] = self._iterate(rates[going], result[going], sure[going])
            moved = np.abs(result[going] - before) > 2 * _ROUNDING * np.abs(result[going]).max(axis=2, keepdims=True)
            stalled = np.abs(result[going] - before).max(axis=(1, 2)) < 16 * _ROUNDING
            going = going[moved.any(axis=(1, 2)) & ~(stalled & self._at_rounding(before, result[going]))]
            if not len(going):
                break
        return batch_last(result.reshape(*generator.shape[2:], r, n - r))

    @staticmethod
    def _at_rounding(before: Array, after: Array) -> Array:
        """Real iterates only grow until rounding takes over."""
        return np.asarray((after.real < before.real).any(axis=(1, 2)) | np.iscomplexobj(after))

    @staticmethod
    def _iterate(rates: Array, returns: Array, sure: Array) -> tuple[Array, Array]:
        r, f = returns.shape[1:]
        leaving = -np.diagonal(rates, axis1=1, axis2=2)[:, :r, None, None] * np.eye(f)
        moves = batch_first(with_diagonal(batch_last(rates[:, :r, :r]), 0.0))
        leaving = leaving + TINY * np.eye(f)
        for _ in range(25):
            before = returns
            descent = rates[:, r:, r:] + rates[:, r:, :r] @ returns
            sources = rates[:, :r, r:] + moves @ returns
            returns = np.linalg.solve(leaving - np.swapaxes(descent, 1, 2)[:, None], sources[..., None])[..., 0]
            if sure.any():
                returns = returns / np.where(sure, returns.sum(axis=2, keepdims=True), 1)
        return before, returns


def level_flow(generator: Array, rising: int) -> Array:
    """The matrix whose eigenvalues are the roots of the generalised Lundberg equation."""
    return layers.flow_of(generator[:, :-1], rising)


def sorted_roots(flow: Array) -> tuple[Array, Array]:
    """Eigenvalues by increasing real part, and their vectors in columns."""
    roots, vectors = np.linalg.eig(batch_first(np.where(finite(flow), flow, 0.0)))
    order = np.argsort(roots.real, axis=-1, kind="stable")
    return np.moveaxis(np.take_along_axis(roots, order, -1), -1, 0), batch_last(
        np.take_along_axis(vectors, order[..., None, :], -1)
    )


@dataclass(frozen=True)
class LundbergRoots(_CheckedMethod):
    """The vectors of the roots in the left half plane. Clustered roots blur them, which Newton steps undo."""

    def returns(self, generator: Array, rising: int, certain: Array) -> Array:
        n, r = len(generator), rising
        # A root at 0 that belongs on the left is moved there, so that at zero drift it is no longer double.
        flow = level_flow(generator, r) - certain * np.abs(diagonal(generator)).mean(axis=0) / n
        vectors = sorted_roots(flow)[1][:, : n - r]
        returns = product(vectors[:r], inverse(vectors[r:]))
        returns = returns if np.iscomplexobj(generator) else returns.real
        for _ in range(3):
            passage = _completed(generator, returns, certain)
            correction, rounding = _newton_step(passage, certain)
            returns = passage.returns + correction
            if not np.any(np.abs(correction) > _SETTLED + rounding):
                break
        return returns
