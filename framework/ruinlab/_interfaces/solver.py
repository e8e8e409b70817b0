"""The interface of solvers."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import RuinlabError
from ruinlab._base.progress import pulse
from ruinlab._interfaces.accuracy import Accuracy
from ruinlab._interfaces.description import Description
from ruinlab._interfaces.problem import Problem, Solution

# The fields of one model -> the values of all the cells, in a row; or None where the solver must do its usual work.
Shortcut = Callable[[Mapping[str, Any]], Array | None]
# (problem, step) -> the values of a series that is longer with each step, however far it is from settled, and their
# other errors. Along a first axis follow two pairs of signed parts, whose moduli are the errors of ending the series.
Truncated = Callable[[Problem, int], tuple[Array, Array]]


@dataclass(frozen=True)
class Cost:
    """Rough needs, right to a factor of ten, from which blocks and chunks are sized.

    >>> rl.Cost(seconds_per_model=0.2).seconds_per_cell
    1e-06
    """

    seconds_per_model: float = 1e-3
    seconds_per_cell: float = 1e-6
    bytes_per_model: float = 1e3
    bytes_per_cell: float = 100


@dataclass(frozen=True)
class Correction:
    """A wrong result that a solver's `revision` put right. `affects(problem)` marks the cells that may have been wrong.

    The problem is the question as the user put it. `fault` says what was wrong, for the warning that a cube gives.

    >>> Correction(1, "discounts were ignored", lambda problem: problem.quantity.delta > 0).revision
    1
    """

    revision: int
    fault: str
    affects: Callable[[Problem], Any] = lambda _: True


class Solver(Description):
    """A method. Its fields are its options.

    >>> class FromZero(rl.Solver):
    ...     solver, quantities = "from_zero", frozenset({"ruin_probability"})
    ...
    ...     def refusal(self, problem):
    ...         return None if problem.quantity.u == 0 and problem.quantity.t == float("inf") else "only u = 0"
    ...
    ...     def solve(self, problem):
    ...         return rl.Solution(1 - problem.process.drift / problem.process.premium[0])
    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> round(float(rl.evaluate(model, "ruin_probability", u=0, solver=FromZero())), 6)
    0.8
    """

    tag_field = "solver"
    _category: ClassVar[str] = "solver"
    solver: ClassVar[str]
    # The names of the quantities that it answers.
    quantities: ClassVar[frozenset[str]]
    # solver="auto" takes the highest priority that applies, as `automatic` allows.
    priority: ClassVar[int] = 0
    automatic: ClassVar[Literal["yes", "with a warning", "never"]] = "yes"
    # Whether "auto" turns to it for the cells in which a better solver misses its accuracy.
    stands_in: ClassVar[bool] = True
    # Whether it honours `Problem.start` and `Problem.end`.
    splits_regimes: ClassVar[bool] = False
    # The `features` of a process that it honours. One with any other is refused by name, and never handed to it.
    # Left at None, they are those of release 0.1, and with `knows_bands` those of the rules by level too.
    handles: ClassVar[frozenset[str] | None] = None
    knows_bands: ClassVar[bool] = False
    # Whether it is offered models as they are, with their draws and lines. If not, or if it refuses one, the framework
    # averages its answers for certain models. It must then check the `features` of each process itself.
    knows_draws: ClassVar[bool] = False
    # Whether `delta` may be complex, with a positive real part. It then gets finite horizons from its transforms.
    # A set names the quantities for which that holds.
    complex_discounts: ClassVar[bool | frozenset[str]] = False
    # Those of the quantities' `later_arguments` that it honours, such as "t" for the deficit.
    later_arguments: ClassVar[tuple[str, ...]] = ()
    # Its wrong results so far. A cube records the highest revision, and later ones have their cells computed again.
    corrections: ClassVar[tuple[Correction, ...]] = ()
    # Whether it hands every question on to other solvers, so that no search or formula stands before it.
    _delegates: ClassVar[bool] = False

    @classmethod
    def _example_call(cls) -> str:
        return f'rl.evaluate(model, quantity, ..., solver="{cls.solver}")'

    @abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot do this model, or None if it can. The quantity is known to be one of `quantities`."""

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """The values for a whole block of cells."""

    def is_slow_for(self, problem: Problem) -> bool:
        """Whether "auto" should try the solvers after it first, although it applies."""
        return False

    def accuracy(self) -> Accuracy | None:
        """What it owes. Answers that follow from its values, by a search or a formula, are held to that too.

        None promises nothing beyond the error estimate, as for a simulation.
        """
        return None

    def _shortcut(self, problem: Problem, compiled: bool) -> Shortcut | None:
        """Exact values for any single model of this one's kind, with no `Problem` in between.

        The numbers among its fields may be unchecked. It waits for the compiler only if `compiled`.
        """
        return None

    def _truncated(self, problem: Problem) -> Truncated | None:
        """For models like these, if a mean over many of them needs a far shorter series than each does alone."""
        return None

    def cost(self, problem: Problem) -> Cost:
        return Cost()

    def estimates_error(self, problem: Problem) -> bool:
        """Whether its solutions may carry an error estimate, which a cube then keeps beside the values."""
        return True


class OneModelSolver(Solver):
    """A solver written for one model at a time; the framework batches it.

    >>> class Lundberg(rl.OneModelSolver):
    ...     solver, quantities = "lundberg", frozenset({"ruin_probability"})
    ...
    ...     def refusal(self, problem):
    ...         plain = problem.model.kind == "cramer_lundberg" and problem.model.size.law == "exponential"
    ...         return None if plain and np.isinf(problem.quantity.t).all() else "only exponential claims, for ever"
    ...
    ...     def solve_one(self, problem):
    ...         model, u = problem.model, problem.quantity.u
    ...         share = model.rate * model.size.mean / model.premium
    ...         return share * np.exp(-(1 - share) * u / model.size.mean)
    >>> from ruinlab.plugins.models import CramerLundberg
    >>> model = CramerLundberg(premium=900, rate=4, size={"law": "exponential", "mean": 200})
    >>> round(float(rl.evaluate(model, "ruin_probability", u=1800, solver=Lundberg())), 4)
    0.327
    """

    @abstractmethod
    def solve_one(self, problem: Problem) -> Solution | Array:
        """Every number of the model is a float, and every numeric argument is an array of `problem.shape`, (n,).

        `problem.shared` is the model's own. It may have an entry "block", which all the models of a block share.
        """

    def solve(self, problem: Problem) -> Solution:
        return Solution.gather(problem.shape, self._each_model(problem))

    def _each_model(self, problem: Problem) -> Iterator[tuple[Any, Solution]]:
        varied = np.broadcast_shapes((1,) * len(problem.shape), *(array.shape for _, array in problem.model.arrays()))
        for count, position in enumerate(np.ndindex(varied)):
            pulse(f"model {count + 1:,} of {math.prod(varied):,}" * (math.prod(varied) > 1))
            index = tuple(
                slice(at, at + 1) if size > 1 else slice(None) for at, size in zip(position, varied, strict=True)
            )
            shape = tuple(1 if size > 1 else whole for size, whole in zip(varied, problem.shape, strict=True))
            try:
                result = self._solve_needed(_single(problem, index, shape))
            except RuinlabError as error:
                yield index, Solution(np.nan).failing(True, error)
            else:
                yield index, _unfolded(result, shape)

    def _solve_needed(self, problem: Problem) -> Solution:
        if problem.needed is not None and not problem.needed.all():
            index = np.flatnonzero(problem.needed)
            parts = (
                [(index, self._solve_needed(replace(problem.take(index), shared=problem.shared)))] if len(index) else []
            )
            return Solution.gather(problem.shape, parts)
        result = self.solve_one(problem)
        return result if isinstance(result, Solution) else Solution(result)


def _single(problem: Problem, index: tuple[slice, ...], shape: tuple[int, ...]) -> Problem:
    def row(array: Any) -> Array:
        leading = np.shape(array)[: max(0, np.ndim(array) - len(shape))]
        return np.broadcast_to(array, leading + problem.shape)[(slice(None),) * len(leading) + index].reshape(
            (*leading, -1)
        )

    model = problem.model.map_arrays(lambda array: float(np.broadcast_to(array, problem.shape)[index].flat[0]))
    arguments = {name: row(value) for name, value in problem.quantity if isinstance(value, float | np.ndarray)}
    hints = problem.start, problem.end, problem.needed, problem.target
    start, end, needed, target = (None if each is None else row(each) for each in hints)
    own = {"block": problem.shared.setdefault("block", {}), "position": tuple(each.start or 0 for each in index)}
    shared = problem.shared.setdefault(("model", *(each.start for each in index)), own)
    quantity = problem.quantity.replace_bound(**arguments)
    return Problem(model, quantity, (math.prod(shape),), start, end, shared, needed, target, problem.rare)


def _unfolded(solution: Solution, shape: tuple[int, ...]) -> Solution:
    return solution.reshaped(lambda values: np.broadcast_to(values, math.prod(shape)).reshape(shape))
