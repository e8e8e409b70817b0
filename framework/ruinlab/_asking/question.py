"""A model and a quantity over named axes, and their way to a solver as blocks of plain arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab._arrays.grid import Grid, variable
from ruinlab._arrays.layout import Array, blocks, fill_budget
from ruinlab._asking.routes import total_cost
from ruinlab._asking.solving import conditions, solve_each_cell, solve_or_raise
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import InputError, RuinlabError, Status
from ruinlab._base.memory import keep_freed_memory
from ruinlab._base.progress import pulse
from ruinlab._interfaces.model import RiskModel
from ruinlab._interfaces.problem import Problem, Solution, joined_notes
from ruinlab._interfaces.quantity import Quantity
from ruinlab._interfaces.solver import Cost, Solver

START, END = "regime", "end_regime"
_BLOCK_BYTES = 64e6
_BLOCK_MODELS = 20480
_SAMPLE = 64
_FEWEST_CELLS, _MOST_CELLS_SAMPLED = 256, 4096
# Blocks of whole tiles reach the compiled kernels without a copy.
_TILE = 32


@dataclass
class Answer:
    """Arrays over a question's dimensions. `status` is None when every cell is done."""

    values: Array
    error: Array | None = None
    status: Array | None = None
    causes: dict[Status, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    """What is asked, for every cell of a grid. `regime_picks` keeps some of the regimes along a regime dimension."""

    model: RiskModel
    quantity: Quantity
    by_regime: bool = False
    by_end_regime: bool = False
    regime_picks: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantity", self.quantity.for_model(self.model))
        if self.quantity.is_matrix and len(self.model.regime_labels()) > 1:
            vars(self).update(by_regime=True, by_end_regime=True)
        if self.by_end_regime and not self.quantity.has_end_regime:
            raise InputError("by_end_regime", f"{self.quantity.quantity} has no ending regime; leave it out")
        if (self.by_regime or self.by_end_regime) and not self.model.regime_labels():
            raise InputError("by_regime", "the models that are compared have different regimes; leave it out")

    @cached_property
    def _regimes(self) -> dict[str, Array]:
        wanted = [dim for dim, split in ((START, self.by_regime), (END, self.by_end_regime)) if split]
        return {
            dim: np.arange(len(self.model.regime_labels()))[self.regime_picks.get(dim, slice(None))] for dim in wanted
        }

    @cached_property
    def grid(self) -> Grid:
        """The dimensions of the result: the model's, the arguments', then the regimes."""
        arguments = sorted(self.quantity.arrays(), key=lambda each: each[0] in ("line", "layer"))
        grid = Grid.spanning([*self.model.arrays(), *arguments])
        labels = self.model.regime_labels()
        for dim, picks in self._regimes.items():
            if dim in grid.sizes:
                raise InputError(dim, "this dimension is taken by the split by regime; rename your axis")
            grid.sizes[dim] = len(picks)
            grid.coords[dim] = variable(
                dim, np.array(labels, dtype=object if isinstance(labels[0], str) else int)[picks]
            )
        return grid

    @cached_property
    def model_dims(self) -> tuple[str, ...]:
        """The dimensions along which the factorisation changes."""
        dims = {dim for path, array in self.model.arrays() if path not in self.model.cheap_fields for dim in array.dims}
        return tuple(dim for dim in self.grid.sizes if dim in dims)

    @cached_property
    def _other_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.grid.sizes if dim not in self.model_dims)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        sizes = self.grid.sizes
        return (*(sizes[dim] for dim in self._other_dims), math.prod(sizes[dim] for dim in self.model_dims))

    def isel(self, indexers: Mapping[str, Any]) -> Question:
        """The question for a part of the grid; each indexer is a slice or an array of positions."""

        def cut(array: Any) -> Any:
            picks = {dim: indexers[dim] for dim in array.dims if dim in indexers}
            whole = all(isinstance(at, slice) and at == slice(0, array.sizes[dim]) for dim, at in picks.items())
            return array if whole else array.isel(picks)

        picks = {dim: picks[indexers.get(dim, slice(None))] for dim, picks in self._regimes.items()}
        return replace(
            self, model=self.model.map_arrays(cut), quantity=self.quantity.map_arrays(cut), regime_picks=picks
        )

    def problem(self, block: tuple[Any, ...] | None = None) -> Problem:
        """A block of cells, given as a slice or positions for each other dimension and for the models."""
        block = block or (slice(None),) * len(self._shape)
        positions = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else part
            for part, size in zip(block, self._shape, strict=True)
        ]
        *others, models = np.ix_(*positions)
        index = dict(zip(self._other_dims, others, strict=True))
        stride = 1
        for dim in reversed(self.model_dims):
            index[dim] = models // stride % self.grid.sizes[dim] if len(self.model_dims) > 1 else models
            stride *= self.grid.sizes[dim]

        def bind(array: Any) -> Array:
            return np.asarray(array.values[tuple(index[dim] for dim in array.dims)])

        regimes = np.eye(len(self.model.regime_labels())) if self._regimes else np.zeros(0)
        start, end = (
            regimes[:, self._regimes[dim][index[dim]]] if dim in self._regimes else None for dim in (START, END)
        )
        return Problem(
            self.model.map_arrays(bind), self.quantity.map_arrays(bind), tuple(map(len, positions)), start, end
        )

    @property
    def is_small(self) -> bool:
        """Whether it is about one model, and so few cells that it is its own `sample`."""
        return self._shape[-1] == 1 and math.prod(self._shape) <= _MOST_CELLS_SAMPLED

    @cached_property
    def _whole(self) -> Problem | None:
        """A small question about one model is its own sample, and mostly its only block, so that it is built once."""
        if not self.is_small:
            return None
        if self._regimes or self.model_dims:
            return self.problem()

        def bind(array: Any) -> Array:
            return self.grid.broadcastable(array)[..., None]

        return Problem(self.model.map_arrays(bind), self.quantity.map_arrays(bind), self._shape)

    def sample(self, per_argument: int = 2) -> Problem:
        """A few cells from all over the grid, on which to choose a solver."""
        if self._whole is not None:
            return self._whole
        counts = [*[per_argument] * len(self._other_dims), _SAMPLE]
        spread = (np.linspace(0, size - 1, min(size, count)) for size, count in zip(self._shape, counts, strict=True))
        return self.problem(tuple(np.round(each).astype(int) for each in spread))

    def valid_sample(self) -> Problem:
        problem = self.sample()
        valid = np.ones(problem.shape, dtype=bool)
        with np.errstate(all="ignore"):
            for condition in conditions(problem):
                valid &= ~condition.broken()
        return problem if valid.all() or not valid.any() else problem.cells(valid)

    def _blocks(self, cost: Cost) -> Iterator[tuple[slice, ...]]:
        *others, models = self._shape
        # Enough models to fill the compiled kernels come before whole argument axes.
        fewest = min(models, 128, max(1, _BLOCK_BYTES / cost.bytes_per_model))
        inner = fill_budget(others, max(_BLOCK_BYTES / cost.bytes_per_cell / fewest, _FEWEST_CELLS))
        per_model = cost.bytes_per_model + cost.bytes_per_cell * math.prod(inner)
        (count,) = fill_budget([models], min(_BLOCK_MODELS, 2 * _BLOCK_BYTES / per_model))
        return blocks(self._shape, (*inner, count + -count % _TILE if count > 4 * _TILE else count))

    def answer(
        self, solvers: Sequence[Solver], strict: bool, shared: dict[Any, Any] | None = None, cost: Cost | None = None
    ) -> Answer:
        """Solve every cell, by the first of the `solvers` that reaches its accuracy there.

        If `strict` the first failure is raised; otherwise it becomes that cell's status.
        """
        keep_freed_memory()
        result: Answer | None = None
        kept: dict[Any, Any] = {}
        done, cells = 0, math.prod(self._shape)
        whole = self._whole if shared is None else None
        if whole is None or cells > _FEWEST_CELLS:
            cut = list(self._blocks(cost or total_cost(solvers[0], self.sample() if strict else self.valid_sample())))
            whole = whole if len(cut) == 1 else None
        else:
            cut = list(blocks(self._shape, self._shape))
        for block in cut:
            pulse(f"{done:,} of {cells:,} cells" * (cells > 1))
            models = (block[-1].start, block[-1].stop)
            kept = shared if shared is not None else {models: kept.get(models, {})}
            problem = whole or replace(self.problem(block), shared=kept.setdefault(models, {}))
            solution = self._strictly(solvers, problem, block) if strict else solve_each_cell(solvers, problem)
            result, done = self._record(result, block, problem, solution), done + math.prod(problem.shape)
        assert result is not None
        values, error, status = (
            None if each is None else self.unfold(each) for each in (result.values, result.error, result.status)
        )
        assert values is not None
        return Answer(values, error, status, result.causes, result.notes)

    def _record(self, result: Answer | None, block: tuple[slice, ...], problem: Problem, solution: Solution) -> Answer:
        values = np.asarray(solution.values, dtype=float)
        if result is None and values.shape == self._shape and values.flags.writeable and not solution.failures:
            result = Answer(values)
        else:
            result = result or Answer(_empty_like(values, self._shape))
            result.values[block] = values
        if solution.error is not None:
            result.error = np.zeros(self._shape) if result.error is None else result.error
            result.error[block] = solution.error
        for failure in reversed(solution.failures):
            cells = np.broadcast_to(failure.cells, problem.shape)
            result.status = np.full(self._shape, Status.DONE, np.uint8) if result.status is None else result.status
            result.status[block][cells] = failure.error.status
            result.values[block][cells] = np.nan
            result.causes.setdefault(failure.error.status, str(failure.error))
        result.notes = joined_notes(result.notes, solution.notes) if solution.notes else result.notes
        return result

    def unfold(self, array: Array, leading: int = 0) -> Array:
        """From an array over all the cells of `problem` to one over the grid, with its own indices moved last."""
        dims, own = [*self._other_dims, *self.model_dims], array.shape[:leading]
        full = array if array.shape[leading:] == self._shape else np.broadcast_to(array, own + self._shape).copy()
        unfolded = full.reshape([*own, *(self.grid.sizes[dim] for dim in dims)])
        return unfolded.transpose([*(leading + dims.index(dim) for dim in self.grid.sizes), *range(leading)])

    def _strictly(self, solvers: Sequence[Solver], problem: Problem, block: tuple[slice, ...]) -> Solution:
        solution = solve_or_raise(solvers, problem)
        for failure in solution.failures:
            first = np.unravel_index(np.argmax(np.broadcast_to(failure.cells, problem.shape)), problem.shape)
            raise self._located(failure.error, [part.start + int(at) for part, at in zip(block, first, strict=True)])
        return solution

    def _located(self, error: RuinlabError, position: list[int]) -> RuinlabError:
        if isinstance(error, InputError) or not self.grid.sizes:
            return error
        within = np.unravel_index(position[-1], [self.grid.sizes[dim] for dim in self.model_dims] or [1])
        places = []
        for dim, at in zip([*self._other_dims, *self.model_dims], [*position[:-1], *within], strict=False):
            coord = self.grid.coords.get(dim)
            places.append(f"{dim}[{at}]" if coord is None else f"{dim}={coord.values[at]}")
        return type(error)(f"{error} (first at {', '.join(places)})")


def _empty_like(block: Array, shape: tuple[int, ...]) -> Array:
    """Room for all the cells, laid out as the solver's blocks are, so that copying them transposes nothing."""
    by_model = block.ndim == len(shape) and block.strides[-1] > block.itemsize
    return np.moveaxis(np.empty(shape[-1:] + shape[:-1]), 0, -1) if by_model else np.empty(shape)
