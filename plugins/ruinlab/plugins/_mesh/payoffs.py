"""What each quantity pays at ruin, as sources for the renewal equation.

A source is a function of v, the height above the ruin level at which a claim begins. `depth` is how far that level
lies below 0, so that X = v - depth and Y = claim - X.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import SizeLaw
from ruinlab.plugins._mesh.equations.sources import Source
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.toolkit import Array


@dataclass(frozen=True)
class Payoff:
    """The source for a claim law with the given survival source, what creeping pays, and levels worth a node."""

    source: Callable[[SizeLaw, Source], Source]
    creeping: float = 0.0
    marks: tuple[float, ...] = ()


def _windowed(tail: Source, function: Callable[[Array], Array], shift: float, *breaks: float) -> Source:
    return Source(function, tail.extent, np.concatenate([tail.breaks, tail.breaks - shift, breaks]))


def _at(tail: Source, level: float, mass: Any) -> Source:
    return Source(None, tail.extent, points=np.array([level]), masses=np.atleast_1d(mass))


def _penalised(penalty: Callable[..., Array], depth: float) -> Payoff:
    def source(law: SizeLaw, tail: Source) -> Source:
        expected, breaks = expected_penalty(law, lambda v, y, _: penalty(v - depth, y + depth))
        return Source(expected, tail.extent, np.concatenate([tail.breaks, breaks]), envelope=law.survival)

    return Payoff(source)


def payoff(asked: Any, depth: float) -> Payoff:
    """`asked` is a quantity whose arguments, apart from u, are single numbers."""
    name, cause = asked.quantity, cause_of(asked)
    x, y = getattr(asked, "x", 0.0) + depth, getattr(asked, "y", 0.0) - depth
    more = max(y, 0.0)
    if name == "deficit_survival":
        return Payoff(lambda law, tail: _windowed(tail, lambda v: law.survival(v + more), more))
    if name == "deficit_density":

        def density(law: SizeLaw, tail: Source) -> Source:
            sizes, masses = law.atoms()
            smooth = _windowed(tail, lambda v: law.density(v + more) * (y >= 0), more)
            return replace(smooth, points=sizes - more, masses=masses * (y >= 0))

        return Payoff(density)
    if name == "surplus_density":
        return Payoff(lambda law, tail: _at(tail, x, law.survival(np.asarray(x))), marks=(x,))
    if name == "surplus_deficit_density":
        return Payoff(lambda law, tail: _at(tail, x, law.density(np.asarray(x + y))), marks=(x,))
    if name == "surplus_deficit_survival":
        return Payoff(
            lambda law, tail: _windowed(tail, lambda v: law.survival(v + more) * (v > x), more, x), marks=(x,)
        )
    if name == "surplus_deficit_cdf":

        def cdf(law: SizeLaw, tail: Source) -> Source:
            return _windowed(tail, lambda v: (law.survival(v) - law.survival(v + more)) * (v <= x), more, x)

        return Payoff(cdf, 1.0, (x,))
    if name == "deficit_moment" and asked.order > 0:
        return _penalised(Penalty(lambda _, deficit: deficit**asked.order), depth)
    if name == "gerber_shiu":
        return _penalised(Penalty(asked.penalty), depth)
    if cause == "creeping":
        return Payoff(lambda _, tail: _at(tail, 0.0, 0.0), 1.0)
    return Payoff(lambda _, tail: tail, float(cause == "any"))


def creeping_payoff(asked: Any, paid: Payoff) -> float:
    return float(Penalty(asked.penalty)(0.0, 0.0)) if asked.quantity == "gerber_shiu" else paid.creeping
