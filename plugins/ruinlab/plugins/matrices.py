"""The first-passage matrices and Lundberg roots of phase-type models, labelled by phase, to build on."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ruinlab import AccuracyError, Solver, SurplusProcess, UnsupportedError
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.levels.rewards import Rewards
from ruinlab.plugins._fluid.methods import level_flow, sorted_roots
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.products import product
from ruinlab.plugins._shared.motions import motions
from ruinlab.plugins._shared.rules import Rules
from ruinlab.plugins.quantities import RuinBeforeReach, RuinTimeTransform
from ruinlab.plugins.solvers._first_passage import FirstPassageSolver
from ruinlab.toolkit import Array, ModelSource, Posed

__all__ = ["barrier_probabilities", "first_passage_matrices", "lundberg_roots"]


def _posed(
    model: ModelSource, asked: Any, solver: str | Solver, by_regime: bool = False
) -> tuple[Posed, SurplusProcess, Any, FirstPassageSolver]:
    question = Posed.of(model, asked, solver, by_regime)
    problem, chosen = question.problem, question.solver
    if not isinstance(chosen, FirstPassageSolver):
        raise UnsupportedError(
            f"solver: {chosen.solver} has no first-passage matrices; use doubling, breuer or lundberg"
        )
    if problem.process.barrier is not None:
        raise UnsupportedError("model: these belong to a process without a barrier; pass its base")
    moves = motions(problem.process).reshape(problem.process.regime_count, -1)
    if (moves != moves[:, :1]).any():
        raise UnsupportedError(
            "model: the phases differ over this batch, as a premium changes sign or a volatility is 0; split it"
        )
    return question, problem.process, problem.quantity.delta, chosen


def _labelled(question: Posed, array: Array, **axes: list[Any]) -> xr.DataArray:
    """Entries whose label is None are left out."""
    kept = [[at for at, label in enumerate(labels) if label is not None] for labels in axes.values()]
    coords = {
        dim: np.array([labels[at] for at in index], dtype=object)
        for (dim, labels), index in zip(axes.items(), kept, strict=True)
    }
    return question.labelled(array[np.ix_(*kept)], **coords)


def first_passage_matrices(
    model: ModelSource, delta: Any = 0.0, *, solver: str | Solver = "doubling", time_reversed: bool = False
) -> xr.Dataset:
    """The matrices of first passage at the discount `delta`, for the model or for its time reversal.

    Downwards, as in Breuer's papers: exp(U x) gives the phase at a fall by x from a falling phase, and A exp(U x)
    from a rising one. Upwards, as in Ren and Li: exp(-K x) gives the phase at a rise by x, and A_up exp(-K x) starts
    in a falling phase. exp(-P x) counts the upcrossings of x before the first fall below the start, as in Zhang,
    Yang and Yang.

    In Ng and Yang, pi+ is A, Q is -K, and the reversed K is -P. Breuer's U* and A* are -K and A_up of the reversal.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> first_passage_matrices(model)["U"].values.round(6)
    array([[-0.2]])
    """
    question, process, delta, chosen = _posed(model, RuinTimeTransform(u=0, delta=delta), solver)
    if time_reversed and not process.irreducible.all():
        raise UnsupportedError("time_reversed: needs regimes that all reach each other")
    process = process.time_reversed() if time_reversed else process
    regimes = question.problem.model.regime_labels()
    down, up = Fluid(process, delta), Fluid(process.mirrored(), delta)
    fall, rise = (chosen.method().first_passage(each.generator, each.rising) for each in (down, up))
    if np.isnan(fall.law).any() or np.isnan(rise.law).any():
        raise AccuracyError(f"solver: {chosen.solver} cannot reach its accuracy on this model; use doubling")
    below, above = down.phase_labels(regimes), up.phase_labels(regimes, "injection", "claim")
    # The second half of a diffusion is no state of the papers' process.
    rising, sinking = (
        [None if at in each.diffusive_rises else names[at] for at in range(each.rising)]
        for each, names in ((down, below), (up, above))
    )
    falling, climbing, crossing = below[down.rising :], above[up.rising :], below[: down.rising]
    matrices = {
        "A": _labelled(question, fall.returns, rising=rising, to_falling=falling),
        "U": _labelled(question, fall.descent, falling=falling, to_falling=falling),
        "A_up": _labelled(question, rise.returns, sinking=sinking, to_climbing=climbing),
        "K": _labelled(question, -rise.descent, climbing=climbing, to_climbing=climbing),
        "P": _labelled(question, -fall.ascent, crossing=crossing, to_crossing=crossing),
    }
    return xr.Dataset(matrices, attrs={"solver": chosen.solver})


def barrier_probabilities(model: ModelSource, u: Any, b: Any, delta: Any = 0.0) -> xr.DataArray:
    """E[exp(-delta T); ruin comes before the level `b` is reached], by starting `regime` and `falling` phase at ruin.

    Their sum over the phases is `ruin_before_reach`. Ng and Yang's p+(x, y) is this for u = x and b = x + y, and their
    p-(y) is `reach_before_ruin` for u = 0 and b = y, by regime and end regime.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> barrier_probabilities(model, u=0, b=5).values.round(4)
    array([[0.7166]])
    """
    question, process, delta, chosen = _posed(model, RuinBeforeReach(u=u, b=b, delta=delta), "doubling", by_regime=True)
    setting = Setting(question.problem, chosen.method())
    asked, solved = setting.asked, setting.multilayer(delta, Rewards(), Rules.of(setting.process, setting.asked.b))
    law = np.where(asked.u < asked.b, solved.ruin_law(np.minimum(asked.u, asked.b)), 0.0)
    fluid = Fluid(process, delta)
    labels = fluid.phase_labels(question.problem.model.regime_labels())[fluid.rising :]
    return _labelled(question, law[:, 0], falling=labels)


def lundberg_roots(model: ModelSource, delta: Any = 0.0) -> xr.Dataset:
    """The roots s of the generalised Lundberg equation det L(s) = 0 by increasing real part, and their null vectors.

    `vector` is scaled to a largest entry of 1. It is 0 for a root that only stands for a redundant phase. Roots that
    nearly coincide keep only a part of their digits.

    >>> model = {"kind": "cramer_lundberg", "premium": 1.25, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    >>> lundberg_roots(model, delta=0.1).root.real.values.round(4)
    array([-0.3491,  0.2291])
    """
    question, process, delta, _ = _posed(model, RuinTimeTransform(u=0, delta=delta), "doubling")
    fluid, regimes = Fluid(process, delta), question.problem.model.regime_labels()
    real = np.flatnonzero([label is not None for label in fluid.phase_labels(regimes)])
    roots, vectors = sorted_roots(level_flow(fluid.generator, fluid.rising)[np.ix_(real, real)])
    vectors = product(fluid.entries[:, real], vectors)
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], 0)
    vectors = vectors / np.where(np.abs(largest) > 1e-10, largest, np.inf)
    index = list(range(len(real)))
    found = {
        "root": _labelled(question, roots, index=index),
        "vector": _labelled(question, vectors, regime=list(regimes), index=index),
    }
    return xr.Dataset(found).astype(complex).drop_vars("index")
