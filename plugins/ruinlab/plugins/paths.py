"""Sample paths of the surplus, to plot."""

from __future__ import annotations

import importlib
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from ruinlab import Description, InputError, Positive, load_model
from ruinlab.plugins._simulation.simulator import Simulator
from ruinlab.plugins._simulation.state import EXPIRED, RUNNING
from ruinlab.plugins.quantities import ExpectedBailouts, RuinProbability
from ruinlab.plugins.solvers import MonteCarlo
from ruinlab.toolkit import ModelSource, Posed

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
    time, and NaN after that. `result.ruinlab.plot()` draws them.
    """
    importlib.import_module("ruinlab.pipelines.accessor")  # gives the result `.ruinlab`
    request = _Request(t=t, paths=paths, points=points, seed=seed)
    built = load_model(model)
    process = None if any(built.arrays()) else built.process()
    asked = ExpectedBailouts(u=u) if process and process.bailout else RuinProbability(u=u, t=t)
    problem = Posed.of(built, asked, MonteCarlo(paths=100, max_events=10**15)).problem
    if any(problem.model.arrays()) or any(problem.quantity.arrays()):
        raise InputError("model", "sample paths are for one model, one u and one t")
    simulator = Simulator(problem.process, np.random.default_rng(request.seed))
    rules, times = simulator.rules(), np.linspace(0, request.t, request.points)
    running = simulator.begin(
        rules, problem.quantity.u, simulator.draw_regimes(problem.start_law[:, 0], request.paths), 0.0
    )
    surplus, regimes = np.empty((request.paths, len(times))), np.empty((request.paths, len(times)), dtype=int)
    for at, time in enumerate(times):
        alive = running["fate"] == RUNNING
        running["horizon"][:] = time
        simulator.run(running, rules, 2**62)
        running["fate"][running["fate"] == EXPIRED] = RUNNING
        surplus[:, at], regimes[:, at] = np.where(alive, running["surplus"], np.nan), running["regime"]
    ruin_times = np.where(running["fate"] == RUNNING, np.inf, running["time"])
    labels = np.array(problem.model.regime_labels())[regimes]
    return xr.Dataset(
        {
            "surplus": (("path", "time"), surplus),
            "regime": (("path", "time"), labels),
            "ruin_time": ("path", ruin_times),
        },
        {"time": times},
    )
