"""A stay below 0 that ends in ruin when it outlasts a grace period.

What a stay gives is linear in the survival function of the period, and that is a mixture of exp(-q t) over complex q:
Bromwich's series for a fixed period, and Cauchy's integral round the rates of a phase-type one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import AccuracyError, Band, Phases, SizeLaw, SurplusProcess
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.levels.rewards import RewardProcess
from ruinlab.plugins._fluid.levels.straight import returns_from_below
from ruinlab.plugins._kernels.products import batch_first, inverse, product
from ruinlab.toolkit import Array, Series, identity, lift

_MOST_RATES = 600


def rates_for_grace(process: SurplusProcess) -> SurplusProcess:
    """An exponential grace period is a rate of ruin below 0."""
    phases = process.grace.phases() if isinstance(process.grace, SizeLaw) else None
    if phases is None or len(phases.exits) > 1:
        return process
    return replace(process.with_bands(Band(upper=0.0, ruin_rate=phases.exits[0])), grace=None, floor=process.ruin_level)


def _fixed(period: Array, rough: bool) -> tuple[Array, Array]:
    series = Series(*((34, 21.5) if rough else (40, 24.0)))
    rates, weights = series.nodes(period[None]), lift(series.weights(cumulative=True)[0] / 2, 1, period.ndim)
    return np.concatenate([rates, rates.conj()]), np.concatenate([weights, weights.conj()])


def _round_the_rates(phases: Phases, rough: bool) -> tuple[Array, Array]:
    """On a circle in z = (q - c) / (q + c), which maps the right half plane onto the unit disc."""
    count, roots = len(phases.exits), -np.linalg.eigvals(batch_first(phases.generator))
    centre = np.sqrt(np.abs(roots).min(axis=-1) * np.abs(roots).max(axis=-1))
    inner = np.abs((roots - centre[..., None]) / (roots + centre[..., None])).max()
    radius = max(np.sqrt(inner), np.exp(-(1.0 if count < 4 else 3.0) / count))
    if (points := count + int((26 if rough else 32) / -np.log(radius))) > _MOST_RATES:
        raise AccuracyError("solver: the phases of the grace period are too many or too far apart to go round them")
    z = lift(radius * np.exp(2j * np.pi * (np.arange(points) + 0.5) / points), 1, centre.ndim)
    rates = centre * (1 + z) / (1 - z)
    shifted = phases.generator[:, :, None] + identity(count, rates.ndim) * rates
    resolvent = (phases.initial[:, None] * inverse(shifted).sum(axis=1)).sum(axis=0)
    return rates, resolvent * 2 * centre * z / (1 - z) ** 2 / points


def _exchanged(law: Array, rows: Array, columns: Array) -> Array:
    """The same equations, with these rows as given and these columns as results."""
    pivot = inverse(law[np.ix_(rows, columns)])
    solved = -product(pivot, law[rows])
    solved[:, columns] = pivot
    result = law.copy()
    result[:, columns] = 0
    result += product(law[:, columns], solved)
    result[rows] = solved
    return result


def grace_returns(rewarded: RewardProcess, plain: Fluid, rough: bool) -> Array:
    """The law of returning from below 0. A diffusion's part is linear only as a map from its value to its slope."""
    rules, period = rewarded.rules, rewarded.rules.process.grace
    phases: Any = period.phases() if isinstance(period, SizeLaw) else None
    rates, weights = (
        _round_the_rates(phases.lifted(plain.ndim), rough) if phases else _fixed(lift(period, 0, plain.ndim), rough)
    )
    rule = replace(rules.between[0], ruin_rate=rules.between[0].ruin_rate[:, None] + rates)
    fluid = replace(rewarded, rules=replace(rules, between=[rule])).fluid(0, rules.edges[0][None])
    rises, falls = fluid.diffusive_rises, fluid.diffusive_falls - fluid.rising
    law = returns_from_below(fluid, rewarded.payoff.by_depth)
    if len(rises):
        law = _exchanged(law, falls, rises)
        law[falls, rises] -= 1
        law[falls] *= (fluid.fall_rates / plain.fall_rates[:, None])[:, None]
        law[falls, rises] += 1
    law = (law * weights).sum(axis=2) / weights.sum(axis=0)
    law = law if np.iscomplexobj(rewarded.delta) else law.real
    return _exchanged(law, falls, rises) if len(rises) else law
