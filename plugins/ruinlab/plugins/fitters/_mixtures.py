"""Mixtures of exponential and of Erlang laws, whose EM steps have closed forms."""

from __future__ import annotations

from functools import partial

import numpy as np

from ruinlab import Estimate, SizeData, SizeFitter
from ruinlab.plugins.fitters._em import Maximum, best_climb
from ruinlab.plugins.fitters._sample import Sample, estimate
from ruinlab.toolkit import TINY, Array

_GROUPS = 2000
_MOST_COMPONENTS = 6


def _step(sample: Sample, phases: int, table: Array) -> tuple[Array, float]:
    """`table` has the components' weights, means and shapes in its rows. The shapes share `phases` between them."""
    from scipy.special import gammaincc, gammaln, logsumexp

    x, shapes = sample.points, np.maximum(np.round(table[2]), 1)[:, None]
    chances, rates = (table[0] / table[0].sum())[:, None], shapes / table[1][:, None]
    joint = (
        np.log(np.maximum(chances, TINY))
        + shapes * np.log(rates)
        + (shapes - 1) * np.log(x)
        - rates * x
        - gammaln(shapes)
    )
    total = logsumexp(joint, axis=0)
    weights, value = sample.completed(total, float((chances * gammaincc(shapes, rates * sample.threshold)).sum()))
    shares = np.exp(joint - total) * weights + TINY
    masses = shares.sum(axis=1)
    means = shares @ x / masses
    spare = phases - len(means)
    # The expected log-likelihood is concave in each shape, so spare phases go where they gain the most.
    k, spread = np.arange(1, spare + 2), np.log(means) - shares @ np.log(x) / masses
    gains = masses[:, None] * np.diff(k * np.log(k) - k - gammaln(k) - k * spread[:, None], axis=1)
    given = np.argsort(-gains, axis=None, kind="stable")[: min(spare, int((gains > 0).sum()))] // max(spare, 1)
    return np.array(
        [masses / masses.sum(), means, 1 + np.bincount(given, minlength=len(means))]
    ), value if shapes.sum() <= phases else -np.inf


def _maximise(sample: Sample, components: int, phases: int, near: Array | None) -> Maximum:
    ends = [(0.1, 0.9), (0.3, 1.0), (0.02, 0.99)]
    means = [np.geomspace(sample.quantile(low), 1.01 * sample.quantile(high), components) for low, high in ends]
    # Shapes move in whole steps and easily stick, so the spare phases start out with each component in turn.
    shapes = [np.full(components, phases // components), *(1 + (phases - components) * np.eye(components))]
    shapes += [each + np.eye(components)[at] * (phases % components) for each in shapes[:1] for at in range(components)]
    starts = [np.array([np.ones(components), each, shape]) for each in means for shape in np.unique(shapes, axis=0)]
    found = best_climb(partial(_step, sample, phases), starts if near is None else [near], cycles=1000, tolerance=1e-9)
    return Maximum(found.parameters[:, np.argsort(found.parameters[1])], found.value, found.converged)


class HyperexponentialFitter(SizeFitter):
    """A mixture of exponential laws, by EM."""

    fitter = "hyperexponential"
    has_order = takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        sample = Sample.of(data, _GROUPS)
        start = near and [
            near.description["weights"],
            1 / (np.array(near.description["rates"]) * sample.unit),
            np.ones(order),
        ]
        found = _maximise(sample, order, order, np.array(start) if start else None)
        weights, means, _ = found.parameters
        law = {
            "law": "hyperexponential",
            "weights": (weights / weights.sum()).tolist(),
            "rates": (1 / (means * sample.unit)).tolist(),
        }
        return estimate(law, data, 2 * order - 1, found.converged)


class ErlangMixtureFitter(SizeFitter):
    """A mixture of Erlang laws with at most the given number of phases in all, by EM. BIC picks the components."""

    fitter = "erlang_mixture"
    has_order = takes_censored = True

    def fit(self, data: SizeData, order: int, rng: np.random.Generator, near: Estimate | None = None) -> Estimate:
        sample, count = Sample.of(data, _GROUPS), data.weights.sum()
        if near is None:
            trials = [
                _maximise(sample, components, order, None) for components in range(1, min(order, _MOST_COMPONENTS) + 1)
            ]
        else:
            parts = [
                (each["shape"] / each["rate"] / sample.unit, each["shape"]) for each in near.description["components"]
            ]
            trials = [
                _maximise(sample, len(parts), order, np.vstack([near.description["weights"], np.transpose(parts)]))
            ]
        found = min(trials, key=lambda each: each.parameters.size * np.log(count) - 2 * count * each.value)
        weights, means, shapes = found.parameters
        components = [
            {"law": "erlang", "shape": round(shape), "rate": float(round(shape) / (mean * sample.unit))}
            for mean, shape in zip(means, shapes, strict=True)
        ]
        law = {"law": "mixture", "weights": (weights / weights.sum()).tolist(), "components": components}
        return estimate(law, data, found.parameters.size - 1, found.converged)
