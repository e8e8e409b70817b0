"""The first mesh: its range of levels, and panels that widen away from each level at which the solution may bend."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ruinlab import Phases
from ruinlab.plugins._bands.equations import Equation
from ruinlab.plugins._bands.mesh import Mesh
from ruinlab.toolkit import TINY, Array

# A book is large if it has this many claims while interest changes a drift by its own size.
_LARGE_BOOK = 1000
# At most so many atoms of a law get faces from the start, and only those with over this share of all its atoms' mass.
_HEAVIEST_ATOMS, _HEAVY = 4, 0.02


def _claims_per_interest(equation: Equation) -> float:
    """The claims that the quietest regime has while interest changes a drift by its own size."""
    rates, slope = sum(each.rates for each in equation.process.claims), np.abs(equation.levels.rule.slope).max()
    return float(np.min(rates) / slope) if slope else 0.0


def _fronts(equation: Equation) -> tuple[Array, Array]:
    """In a large book the solution turns sharply where interest balances a regime's profit: there, and how sharply."""
    levels, claims = equation.levels, equation.process.claims
    if _claims_per_interest(equation) < _LARGE_BOOK:
        return np.zeros(0), np.zeros(0)
    means = [each.size.mean_size().item() for each in claims]
    outgo, squares = (
        sum(each.rates.reshape(-1, 1) * mean**power for each, mean in zip(claims, means, strict=True))
        for power in (1, 2)
    )
    rule, (lows, highs) = levels.rule, levels.bounds
    fronts, widths = (outgo - rule.constant) / rule.slope, 3 * np.sqrt(squares / np.abs(rule.slope))
    within = (fronts - widths > lows) & (fronts + widths < highs)
    return fronts[within], widths[within]


def _finest_at(equation: Equation, marks: Array, finest: float) -> Array:
    """A large book hardly feels a mark at which only the interest changes, or its floor if it has no other use."""
    levels, size = equation.levels, _claims_per_interest(equation)
    if size < _LARGE_BOOK or levels.grace is not None or levels.bailout or equation.payoff.stops_at_b:
        return np.full(len(marks), finest)
    below, above, drifts = levels.at(marks, below=True), levels.at(marks), levels.drift(marks)
    same = [below.dividends == above.dividends, below.ruin_rate == above.ruin_rate, drifts == levels.drift(marks, True)]
    smooth = np.all([*same, ~below.capped, ~above.capped], axis=(0, 1))
    inner = (marks > levels.floor) & np.isin(marks, levels.edges) & (drifts != 0).all(axis=0)
    sure = (marks == levels.floor) & (drifts <= 0).all(axis=0) & equation.payoff.is_plain_ruin
    return np.asarray(finest * np.where(smooth & inner, np.sqrt(size), np.where(sure, size / 30, 1.0)))


def _has_point_of_no_return(equation: Equation) -> bool:
    """Whether all depths beyond the premium of a fixed grace period are alike."""
    process, levels = equation.process, equation.levels
    steady = not (process.injections or process.volatility.any() or levels.rule.slope.any() or np.any(levels.edges < 0))
    blind = not equation.payoff.sees_deficit
    return isinstance(levels.grace, float) and steady and blind and bool(levels.rule.constant.any())


def first_mesh(equation: Equation, largest_u: float) -> Mesh:
    process, levels, kernels = equation.process, equation.levels, equation.kernels
    claims, injections = (
        [kernels[at] for at in part] for part in np.split(np.arange(len(kernels)), [len(process.claims)])
    )
    typical = [2.0 ** each.profile.span.typical[0] / (1 if each.law.phases() else 8) for each in kernels.values()]
    speed, variance = np.abs(levels.rule.constant).max(), process.volatility.ravel() ** 2
    layers = variance[variance > 0] / max(speed, TINY)
    finest = min([*(2 * np.array(typical)), *(2 * layers), equation.money_scale / 2])
    marks = np.concatenate(
        [levels.edges, levels.ceilings, [levels.floor], levels.rule.turning_points(*levels.bounds).ravel()]
    )
    low = levels.floor
    if low < 0 and not equation.payoff.is_sum:
        marks = np.append(marks, equation.loads.marks)
    period = levels.grace.mean().item() * 40 if isinstance(levels.grace, Phases) else levels.grace or 0.0
    if isinstance(levels.grace, float):
        # From deeper than the premium of a period there is no way back. That shows only if it may pass without a claim.
        quiet = equation.has_quiet_stays
        marks = np.append(
            marks, -levels.rule.constant[quiet & (variance == 0) & (levels.rule.slope[:, 0] == 0), 0].clip(0) * period
        )
    if equation.payoff.stops_at_b:
        marks = np.append(marks, equation.asked.b)
    marks = marks[np.isfinite(marks)]
    bulk = max(np.abs(marks).max(), largest_u, equation.money_scale, speed * period + np.sqrt(variance.max() * period))
    if levels.bailout:
        low = (
            -max([finest, *(each.matters_up_to(bulk, 1) for each in claims)])
            if equation.payoff.of == "bailouts"
            else -finest
        )
    elif np.isinf(low) and _has_point_of_no_return(equation):
        low = -2 * speed * period
    elif np.isinf(low):
        order = 0 if equation.payoff.is_sum else equation.order + equation.payoff.penalised
        low = -max([1e3 * bulk, *(each.matters_up_to(bulk, order) for each in claims if order)])
    if equation.payoff.stops_at_b:
        high = equation.asked.b
    elif np.isfinite(levels.ceilings).all():
        high = max(
            largest_u,
            levels.ceilings.max() + max([finest, *(each.reach for each in injections if equation.payoff.is_sum)]),
        )
    else:
        high = bulk * (1e5 if levels.escapes or equation.open_top.any() else 1e9)
    fronts, widths = _fronts(equation)
    mesh = Mesh.graded(
        np.append(marks, fronts), low, high, np.append(_finest_at(equation, marks, finest), widths), 10 * bulk
    )
    # An atom bends the solution at its own distance above each mark.
    bends = [
        sizes[np.argsort(-masses)[: min(_HEAVIEST_ATOMS, np.count_nonzero(masses > _HEAVY * masses.sum()))]]
        for sizes, masses in (each.law.atoms() for each in claims)
    ]
    extra = (np.unique(marks[(marks >= low) & (marks <= high)])[:, None] + np.concatenate([[0.0], *bends])).ravel()
    apart = np.abs(extra[:, None] - mesh.faces).min(axis=1) > 1e-6 * finest
    return replace(mesh, faces=np.union1d(mesh.faces, extra[apart & (extra > low) & (extra < high)]))
