"""What a claim that causes ruin pays, as a source for the renewal equation.

A source is a function of v, the height above the ruin level at which a claim begins. `depth` is how far that level
lies below 0, so that X = v - depth and Y = claim - X.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.payoff import paid_at_ruin, payoff_of
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.toolkit import Array


def _windowed(tail: Source, function: Callable[[Array], Array], shift: float, *breaks: float) -> Source:
    return Source(function, tail.extent, np.concatenate([tail.breaks, tail.breaks - shift, breaks]))


def _at(tail: Source, level: float, mass: Any) -> Source:
    return Source(None, tail.extent, points=np.array([level]), masses=np.atleast_1d(mass))


def marks_of(asked: Any, depth: float) -> tuple[float, ...]:
    """The heights at which the source has a jump or a mass of the quantity's own making."""
    return (asked.x + depth,) if "x" in payoff_of(asked).variables else ()


def creeping_payoff(asked: Any, depth: float) -> float:
    return float(paid_at_ruin(asked, False, x=-depth, y=depth))


def source_of(asked: Any, depth: float, law: SizeLaw, tail: Source) -> Source:
    """For claims of a law whose survival function is `tail`. The arguments of `asked`, u apart, are single numbers."""
    payoff, marks = payoff_of(asked), marks_of(asked, depth)
    x, y = getattr(asked, "x", 0.0) + depth, getattr(asked, "y", 0.0) - depth
    more = max(y, 0.0)
    if payoff.above:
        return _windowed(tail, lambda v: law.survival(v + more) * (v > x if marks else 1), more, *marks)
    if payoff.at_most:
        return _windowed(tail, lambda v: (law.survival(v) - law.survival(v + more)) * (v <= x), more, x)
    if "x" in payoff.density:
        return _at(tail, x, law.density(np.asarray(x + y)) if payoff.sees_deficit else law.survival(np.asarray(x)))
    if "y" in payoff.density:
        sizes, masses = law.atoms()
        smooth = _windowed(tail, lambda v: law.density(v + more) * (y >= 0), more)
        return replace(smooth, points=sizes - more, masses=masses * (y >= 0))
    if payoff.penalised or (payoff.power and asked.order > 0):
        penalty = Penalty(asked.penalty if payoff.penalised else lambda _, deficit: deficit**asked.order)
        expected, breaks = expected_penalty(law, lambda v, y, _: penalty(v - depth, y + depth))
        return Source(expected, tail.extent, np.concatenate([tail.breaks, breaks]), envelope=law.survival)
    return _at(tail, 0.0, 0.0) if cause_of(asked) == "creeping" else tail
