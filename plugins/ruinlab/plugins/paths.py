"""Sample paths of the surplus, to plot."""

from __future__ import annotations

import importlib
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from ruinlab import Description, InputError, Positive, Problem, RiskModel, UnsupportedError, load_model
from ruinlab.plugins._simulation.events import drawn
from ruinlab.plugins._simulation.simulator import Simulator
from ruinlab.plugins._simulation.state import EXPIRED, RUNNING
from ruinlab.plugins.models import Plan
from ruinlab.plugins.quantities import ExpectedBailouts, RuinProbability
from ruinlab.plugins.solvers import MonteCarlo
from ruinlab.plugins.solvers._book_refusals import why_not
from ruinlab.plugins.solvers._simulated_books import Books, surpluses
from ruinlab.toolkit import SAME, Array, Mixture, ModelSource, Posed

__all__ = ["sample_paths"]


class _Request(Description):
    t: Positive
    paths: Annotated[int, Field(ge=1, le=10**6)]
    points: Annotated[int, Field(ge=2, le=10**6)]
    seed: Annotated[int, Field(ge=0)]


def sample_paths(
    model: ModelSource, u: float, t: float, *, paths: int = 10, points: int = 501, seed: int = 0
) -> xr.Dataset:
    """`surplus` and `regime` at even times up to `t`, and each path's `ruin_time` (inf if it survives).

    The values are exact at those times, and ruin between them is found. A ruined path shows its deficit at the next
    time, and NaN after that. Each path has its own draw of uncertain parameters. A plan's surplus moves only at its
    closes, and under a plan or an annual treaty there is no `regime`. `result.ruinlab.plot()` draws them.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> sample_paths(model, u=5, t=50, paths=20, seed=1).surplus.shape
    (20, 501)
    """
    importlib.import_module("ruinlab.pipelines.accessor")  # gives the result `.ruinlab`
    request = _Request(t=t, paths=paths, points=points, seed=seed)
    built = load_model(model)
    if any(built.arrays()) or any(RuinProbability(u=u, t=t).arrays()):
        raise InputError("model", "sample paths are for one model, one u and one t")
    rng, times = np.random.default_rng(request.seed), np.linspace(0, request.t, request.points)
    if isinstance(Mixture.of(built).model, Plan) or built.labels_along("layer"):
        surplus, ruin_times = _of_book(built, RuinProbability(u=u, t=t), times, request)
        return xr.Dataset({"surplus": (("path", "time"), surplus), "ruin_time": ("path", ruin_times)}, {"time": times})
    counts = [1] * request.paths if Mixture.of(built).draws else [request.paths]
    parts = (
        _of_process(drawn(built, rng, 1).map_arrays(lambda array: float(array[0])), u, times, count, rng)
        for count in counts
    )
    surplus, regimes, ruin_times = map(np.concatenate, zip(*parts, strict=True))
    labels = np.array(built.regime_labels())[regimes]
    return xr.Dataset(
        {
            "surplus": (("path", "time"), surplus),
            "regime": (("path", "time"), labels),
            "ruin_time": ("path", ruin_times),
        },
        {"time": times},
    )


def _of_process(model: RiskModel, u: float, times: Array, count: int, rng: np.random.Generator) -> tuple[Array, ...]:
    process = model.process()
    asked = ExpectedBailouts(u=u) if process and process.bailout else RuinProbability(u=u, t=times[-1])
    problem = Posed.of(model, asked, MonteCarlo(paths=100, max_events=10**15)).problem
    simulator = Simulator(problem.process, rng)
    rules = simulator.rules()
    running = simulator.begin(rules, problem.quantity.u, simulator.draw_regimes(problem.start_law[:, 0], count), 0.0)
    surplus, regimes = np.empty((count, len(times))), np.empty((count, len(times)), dtype=int)
    for at, time in enumerate(times):
        alive = running["fate"] == RUNNING
        running["horizon"][:] = time
        simulator.run(running, rules, 2**62)
        running["fate"][running["fate"] == EXPIRED] = RUNNING
        surplus[:, at], regimes[:, at] = np.where(alive, running["surplus"], np.nan), running["regime"]
    return surplus, regimes, np.where(running["fate"] == RUNNING, np.inf, running["time"])


def _of_book(model: RiskModel, asked: RuinProbability, times: Array, request: _Request) -> tuple[Array, Array]:
    for condition in model.surplus_conditions(asked.u):
        if condition.broken().any():
            raise condition.error()
    if reason := why_not(Problem(model, asked, (1,)), np.inf, request.paths):
        raise UnsupportedError(f"there are no sample paths, since {reason}")
    books, plan = Books(model, request.paths, request.seed, None), Mixture.of(model).model
    if isinstance(plan, Plan):
        closes = plan.closes(times).astype(int)
        after = surpluses(books.closes(closes[-1])[0], plan, asked.u)[0]
        surplus, ruin_times = after[closes].T, np.where(after[-1] < 0, (after < 0).argmax(axis=0) * plan.period, np.inf)
    else:
        found = books.years(times[-1], lambda years: years.at_marks(times, asked.u))
        surplus, ruin_times = found[1:].T, found[0]
    return np.where(np.append(-1.0, times[:-1]) < ruin_times[:, None] * (1 - SAME), surplus, np.nan), ruin_times
