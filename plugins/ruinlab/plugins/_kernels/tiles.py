"""Handing batches to the compiled kernels, and taking their results back."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ruinlab.plugins._kernels import tuning
from ruinlab.toolkit import Array

_TILE_BYTES = 256
# The size of a complex number, but no such type to a kernel, which therefore keeps the parts of a tile apart.
SPLIT = np.dtype([("parts", float, 2)])
_MOST_REMEMBERED = 4096
# Points that are even to this share of their size are taken as even.
_EVEN = 1e-15


def worth_compiling(matrix: Array, points: Array | None = None, sized: bool = False) -> bool:
    """The last axis counts models. The choice depends on shapes alone, so equal chunks give equal bits.

    A `sized` kernel is compiled anew for each number of phases.
    """
    most = tuning.MOST_SIZED_PHASES if sized else tuning.MOST_COMPILED_PHASES
    if matrix.ndim < 3 or matrix.shape[-1] < tuning.FEWEST_COMPILED_MODELS or len(matrix) > most:
        return False
    cells = math.prod(np.broadcast_shapes(matrix.shape[2:], () if points is None else points.shape))
    # A block holds fewer large models, and each is more work.
    weight = max(1, len(matrix) / 16) ** 2 / (tuning.MARGIN_IF_SIZED if sized else 1)
    return _pays(weight * (math.prod(matrix.shape[2:]) + cells / 16))


def are_many(laws: int = 0, meshes: int = 0, models: int = 0) -> bool:
    """As `worth_compiling`, for general claims: distinct `laws`, `meshes` of levels, or `models` that share laws."""
    return _pays(max(tuning.WORK_OF_A_LAW * laws, tuning.WORK_OF_A_MESH * meshes, models))


def is_long(seconds: float) -> bool:
    """The same for one step of a single question, for which NumPy would take about so long."""
    return _pays(tuning.LEAST_COMPILED_WORK * seconds / tuning.LONG_STEP)


@dataclass
class Work:
    """The `seconds` that one question has taken, as reckoned from sizes, so that every machine decides alike.

    After one long step or many short ones, the rest of it is `compiled`.
    """

    compiled: bool = False
    seconds: float = 0.0

    def compiles(self, step: float) -> bool:
        """Counts a step for which NumPy would take so many seconds."""
        self.compiled = self.compiled or is_long(max(step, self.seconds / tuning.STEPS_AS_LONG))
        self.seconds += step / tuning.GAIN if self.compiled else step
        return self.compiled


def _pays(work: float) -> bool:
    return work >= tuning.LEAST_COMPILED_WORK and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


def overlap(left: tuple[int, ...], right: tuple[int, ...]) -> bool:
    return any(one > 1 and other > 1 for one, other in zip(left, right, strict=True))


@dataclass(frozen=True)
class Tiles:
    """A batch of this `shape`, flattened and padded to whole tiles."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        return _TILE_BYTES // self.dtype.itemsize

    @property
    def padded(self) -> int:
        return -(-math.prod(self.shape) // self.width) * self.width

    def pack(self, array: Array) -> Array:
        leading, count = array.shape[: array.ndim - len(self.shape)], math.prod(self.shape)
        if array.size == math.prod(leading) * self.padded == math.prod(leading) * count and array.flags.writeable:
            return np.ascontiguousarray(array, self.dtype).reshape((*leading, count))
        packed = self.empty(*leading)
        packed[..., :count].reshape(leading + self.shape, copy=False)[...] = array
        packed[..., count:] = packed[..., count - 1 : count]
        return packed

    def empty(self, *leading: int) -> Array:
        return _aligned((*leading, self.padded), self.dtype)

    def scratch(self, *leading: int) -> Array:
        """Work space for one tile. If that is complex, only the lanes can read it."""
        return _aligned((*leading, self.width), SPLIT if self.dtype.kind == "c" else self.dtype)

    def unpack(self, packed: Array, points: tuple[int, ...] | None = None) -> Array:
        """With `points`, the axis before the models is spread over those axes, which the models do not use."""
        values = packed[..., : math.prod(self.shape)]
        if points is None:
            return values.reshape(packed.shape[:-1] + self.shape)
        leading, ndim = packed.shape[:-2], len(self.shape)
        paired = [len(leading) + axis + shift for axis in range(ndim) for shift in (0, ndim)]
        spread = values.reshape(leading + points + self.shape).transpose([*range(len(leading)), *paired])
        return spread.reshape(leading + np.broadcast_shapes(points, self.shape))


ONE_TILE, COMPLEX_TILE = Tiles((1,), np.dtype(float)), Tiles((1,), np.dtype(complex))


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Vector loads that straddle cache lines cost twice as much."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, dtype=np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + len(raw) - 64].view(dtype).reshape(shape)


def increments(points: Array) -> tuple[Array, float, Array | slice]:
    """Steps that visit the distinct points in order, the usual step, and where each point is among them."""
    return (
        _increments(points.astype(float, copy=False).tobytes())
        if points.size <= _MOST_REMEMBERED
        else _steps(points.ravel().astype(float))
    )


@lru_cache(maxsize=8)
def _increments(points: bytes) -> tuple[Array, float, Array | slice]:
    """Each block of a sweep, and each call in a loop, asks about the same points."""
    return _steps(np.frombuffer(points))


def _steps(flat: Array) -> tuple[Array, float, Array | slice]:
    distinct, order = np.unique(flat, return_inverse=True)
    steps = np.diff(distinct, prepend=0.0)
    unit = steps.max()
    if len(distinct) > 2:
        even = (distinct[-1] - distinct[0]) / (len(distinct) - 1)
        if np.abs(distinct[0] + even * np.arange(len(distinct)) - distinct).max() <= _EVEN * distinct[-1]:
            steps[1:] = unit = even
        elif np.sum(np.abs(steps - np.median(steps)) <= _EVEN * distinct) > len(steps) / 2 and np.median(steps) > 0:
            unit = np.median(steps)
            steps[np.abs(steps - unit) <= _EVEN * distinct] = unit
    # With few bits, small multiples of the unit are exact. The points move by far less than their rounding allows.
    mantissa, exponent = math.frexp(unit)
    short = math.ldexp(round(mantissa * 2**51) / 2**51, exponent)
    return np.where(steps == unit, short, steps), short or 1.0, slice(None) if np.array_equal(distinct, flat) else order
