"""Phase-type laws by the EM algorithm of Asmussen, Nerman and Olsson."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

import numpy as np

from ruinlab import Estimate, SizeData, SizeFitter
from ruinlab.plugins._kernels.exponential import advance
from ruinlab.plugins._kernels.products import with_leak
from ruinlab.plugins.fitters._em import best_climb
from ruinlab.plugins.fitters._sample import Sample, estimate
from ruinlab.toolkit import TINY, Array, as_generator

_GROUPS = 400


def _step(sample: Sample, table: Array) -> tuple[Array, float]:
    """`table` has the rates between phases and of exit in its first rows, and the initial law in its last."""
    size = len(table) - 1
    initial, full = table[-1, :-1] / table[-1].sum(), as_generator(table[:-1])
    generator, exits = full[:, :-1], full[:, -1]
    # The upper right block of this exponential is the convolution that every expected count needs.
    chain = with_leak(np.block([[generator, np.outer(exits, initial)], [np.zeros((size, size)), generator]]))
    blocks = advance(np.eye(size, 2 * size), chain, np.append(sample.points, sample.threshold))
    in_phase = np.tensordot(initial, blocks[:, :size], 1)
    densities = np.maximum(exits @ in_phase[:, :-1], TINY)
    weights, value = sample.completed(np.log(densities), in_phase[:, -1].sum())
    passed, convolved = np.hsplit(blocks[..., :-1] @ (weights / densities), 2)
    counts = np.column_stack([table[:-1, :-1] * convolved.T, initial @ passed * exits])
    begun = initial * (passed @ exits)
    return np.vstack(
        [counts / np.maximum(np.diagonal(convolved), TINY)[:, None], np.append(begun / begun.sum(), 0)]
    ), value


def _start(sample: Sample, size: int, body: int, dense: bool, rng: np.random.Generator) -> Array:
    """A chain whose first `body` phases reach the median, and whose others slow down towards the largest claim."""
    median = float(sample.quantile(0.5))
    means = np.append(
        np.full(body, median / body), np.geomspace(median, max(sample.amounts[-1] / 4, 2 * median), size - body + 1)[1:]
    )
    if body == 1:
        means = np.geomspace(min(float(sample.quantile(0.15)), 1.0), means[-1], size)
    onward = np.append(np.where(np.arange(1, size) < body, 0.95, 0.35), 0)
    table = np.zeros((size + 1, size + 1))
    table[:-1, :-1], table[:-1, -1], table[-1, 0] = np.diag(onward[:-1], 1), 1 - onward, 1
    if dense:
        table[:, :-1] += 0.1 * rng.random((size + 1, size)) / size * (1 - np.eye(size + 1, size))
    table[:-1] *= (
        rng.uniform(0.9, 1.1, size) / np.maximum(means, sample.amounts[-1] / 300 * (np.arange(size) == size - 1))
    )[:, None]
    return table


class PhaseTypeFitter(SizeFitter):
    """A phase-type law of any structure, by EM from several starts."""

    fitter = "phase_type"
    has_order = takes_censored = True
    _dense: ClassVar[bool] = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        sample = Sample.of(data, _GROUPS)
        if near is None:
            bodies = sorted({1, (order + 1) // 2, max(1, order - 2), max(1, order - 1), order})
            starts = [_start(sample, order, body, self._dense, rng) for body in bodies]
        else:
            rates = with_leak(np.array(near.description["generator"]) * sample.unit)
            starts = [np.maximum(np.vstack([rates, [*near.description["initial"], 0]]), 0)]
        found = best_climb(partial(_step, sample), starts, cycles=300, tolerance=1e-6)
        table = np.where(found.parameters > 1e-12 * found.parameters.max(axis=1, keepdims=True), found.parameters, 0)
        law = {
            "law": "phase_type",
            "initial": (table[-1, :-1] / table[-1].sum()).tolist(),
            "generator": (as_generator(table[:-1])[:, :-1] / sample.unit).tolist(),
        }
        # However many rates it has, a phase-type law is fixed by 2 * order - 1 numbers.
        return estimate(law, data, 2 * order - 1, found.converged)


class CoxianFitter(PhaseTypeFitter):
    """A Coxian law by EM: phases in a row, with an exit from each."""

    fitter = "coxian"
    _dense = False
