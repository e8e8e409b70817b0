"""What a solver is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab._arrays.layout import Array, lift
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import RuinlabError, UnsupportedError
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.process import SurplusProcess
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.shapes import checked

# A note of a `Solution` under this name reaches the user as a warning.
CAVEAT_NOTE = "caveat"


@dataclass(frozen=True)
class Problem:
    """A block of cells. Every array in `model` and `quantity` broadcasts against `shape`.

    Models vary along the last axis only, apart from their `cheap_fields`. `start[i]` is the chance of starting in
    regime i, and `end[j]` the weight of ending in j; None means the model's own initial law, and any ending.
    `shared` is a place to keep work that other questions about the same models can use.

    The probes of a search come with two hints, which a solver may ignore: only the cells `needed` are looked at, and a
    value has only to be told from its `target`. A third, `rare`, asks for relative accuracy however small the values
    are, since they will be divided by.

    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> from ruinlab.plugins.quantities import RuinProbability
    >>> rl.Problem(model, RuinProbability(u=500), shape=(1,)).process.drift.tolist()
    [100.0]
    """

    model: RiskModel
    quantity: Any
    shape: tuple[int, ...]
    start: Array | None = None
    end: Array | None = None
    shared: dict[Any, Any] = field(default_factory=dict)
    needed: Array | None = None
    target: Array | None = None
    rare: bool = False

    @cached_property
    def process(self) -> SurplusProcess:
        """The model's process, with an axis for each axis of the cells."""
        process = self.model.process()
        if process is None:
            raise UnsupportedError(f"{self.model.kind} is not a Markov-additive process")
        models = np.broadcast_shapes(*(array.shape for _, array in self.model.arrays()))
        return checked(process, len(self.shape), models, self.model.kind)

    @property
    def start_law(self) -> Array:
        return self.process.initial if self.start is None else self.start

    @property
    def end_weights(self) -> Array:
        return lift(np.ones(self.process.regime_count), 1, len(self.shape)) if self.end is None else self.end

    def asking(self, quantity: Quantity, by_end_regime: bool = True) -> Problem:
        """Another question about the same cells."""
        other = replace(self, quantity=quantity, end=self.end if by_end_regime else None)
        if "process" in self.__dict__:
            other.__dict__["process"] = self.process
        return other

    def probing(self, quantity: Quantity, needed: Array, target: Any) -> Problem:
        """As `asking`, for a step of a search."""
        other = self.asking(quantity)
        other.__dict__.update(needed=needed, target=None if target is None else np.broadcast_to(target, self.shape))
        return other

    def with_first_axis(self, length: int) -> Problem:
        """The same cells this many times, along a new first axis."""
        start, end = (None if each is None else each[:, None] for each in (self.start, self.end))
        model, quantity = (each.map_arrays(lambda array: array[None]) for each in (self.model, self.quantity))
        needed = None if self.needed is None else np.broadcast_to(self.needed, (length, *self.shape))
        shared = {} if needed is None else self.shared.setdefault(("first axis", length), {})
        return Problem(model, quantity, (length, *self.shape), start, end, shared, needed, None, self.rare)

    def take(self, index: Array) -> Problem:
        """The models at `index` along the last axis."""
        return self._mapped(
            lambda array: array if array.shape[-1] == 1 else array[..., index], (*self.shape[:-1], len(index))
        )

    def cells(self, mask: Array) -> Problem:
        """The cells where `mask` holds, in a row. Nothing is shared between them any more."""
        index: Any = (..., *np.nonzero(np.broadcast_to(mask, self.shape)))

        def pick(array: Array) -> Array:
            leading = array.shape[: array.ndim - len(self.shape)]
            if array.size == np.prod(leading):
                return array.reshape((*leading, 1))
            return np.asarray(np.broadcast_to(array, leading + self.shape)[index])

        return self._mapped(pick, (len(index[1]),))

    def _mapped(self, change: Callable[[Array], Array], shape: tuple[int, ...]) -> Problem:
        arrays = self.start, self.end, self.needed, self.target
        start, end, needed, target = (None if each is None else change(each) for each in arrays)
        model, quantity = self.model.map_arrays(change), self.quantity.map_arrays(change)
        return Problem(model, quantity, shape, start, end, {}, needed, target, self.rare)


@dataclass(frozen=True)
class Failure:
    """The cells, as a mask that broadcasts against them, that have no value, and why."""

    cells: Any
    error: RuinlabError


def joined_notes(*notes: Mapping[str, str]) -> dict[str, str]:
    """The later note stands, but those that name solvers name them all: a cube must know who computed its cells."""
    joined = {name: note for each in notes for name, note in each.items()}
    for name in joined.keys() & {"solver", "fallback"}:
        joined[name] = ", ".join(
            sorted({solver for each in notes if name in each for solver in each[name].split(", ")})
        )
    return joined


@dataclass(frozen=True)
class Solution:
    """Values that broadcast against a problem's cells. `error` estimates the absolute error of an approximation.

    >>> import numpy as np
    >>> found = rl.Solution(np.array([0.5, 0.2]), error=1e-9)
    >>> found.failing(np.array([False, True]), rl.AccuracyError("too rough")).failed((2,))
    array([False,  True])
    """

    values: Any
    error: Any = None
    failures: tuple[Failure, ...] = ()
    notes: dict[str, str] = field(default_factory=dict)
    # For a probe: the u at which the value would meet its target, and its slope there over the target; NaN if unknown.
    _crossing: tuple[Array, ...] = field(default=(), repr=False, compare=False)

    def failing(self, cells: Any, error: RuinlabError) -> Solution:
        """The same, with `cells` failed. An earlier failure of a cell stands."""
        return replace(self, failures=(*self.failures, Failure(cells, error))) if np.count_nonzero(cells) else self

    def reshaped(self, change: Callable[[Any], Array]) -> Solution:
        """The same, with `change` applied to the values, the errors and the masks of the failures."""
        failures = tuple(Failure(change(each.cells), each.error) for each in self.failures)
        error, crossing = None if self.error is None else change(self.error), tuple(map(change, self._crossing))
        return Solution(change(self.values), error, failures, self.notes, crossing)

    def failed(self, shape: tuple[int, ...]) -> Array:
        mask = np.zeros(shape, dtype=bool)
        for failure in self.failures:
            mask |= failure.cells
        return mask

    @classmethod
    def gather(cls, shape: tuple[int, ...], parts: Iterable[tuple[Any, Solution]]) -> Solution:
        """One solution from pieces, each with the NumPy index of its cells."""
        values: Array = np.full(shape, np.nan)
        error = None
        crossing: tuple[Array, ...] = ()
        failures: dict[tuple[type, str], Failure] = {}
        notes: dict[str, str] = {}
        for index, part in parts:
            values = values.astype(complex, copy=False) if np.iscomplexobj(part.values) else values
            values[index] = part.values
            if part.error is not None:
                error = np.zeros(shape) if error is None else error
                error[index] = part.error
            crossing = crossing or tuple(np.full(shape, np.nan) for _ in part._crossing)
            for whole, each in zip(crossing, part._crossing, strict=False):
                whole[index] = each
            for failure in part.failures:
                # Beyond a few messages, cells join an earlier failure of their kind, to bound the masks kept.
                key = (type(failure.error), str(failure.error) if len(failures) < 16 else "")
                if key not in failures:
                    failures[key] = Failure(np.zeros(shape, dtype=bool), failure.error)
                failures[key].cells[index] |= failure.cells
            notes = joined_notes(notes, part.notes) if part.notes else notes
        return cls(values, error, tuple(failures.values()), notes, crossing)


def patched(solution: Solution, cells: Array, other: Solution) -> Solution:
    """The solution, but in the mask `cells` the `other`, with its errors and failures."""
    before, after = (0.0 if each.error is None else each.error for each in (solution, other))
    notes = joined_notes(solution.notes, other.notes)
    result = Solution(np.where(cells, other.values, solution.values), np.where(cells, after, before), (), notes)
    for source, kept in ((solution, ~cells), (other, cells)):
        for failure in source.failures:
            result = result.failing(failure.cells & kept, failure.error)
    return result
