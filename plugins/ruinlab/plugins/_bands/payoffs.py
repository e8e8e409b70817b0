"""What a quantity pays at ruin, as loads on a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.panels import NORMS, Panels, basis
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.plugins._transform.rows import Memo
from ruinlab.toolkit import Array

# Two rules, so that the error of the quadrature shows in the difference between the two solutions.
_POINTS = {False: 20, True: 14}


def _tested(function: Callable[[Array], Array], panels: Panels, coarse: bool) -> Array:
    nodes, weights = gauss(_POINTS[coarse])
    x = panels.faces[:-1, None] + panels.widths[:, None] * nodes
    inside = (function(x.ravel()).reshape(x.shape) * weights * panels.widths[:, None]) @ basis(nodes)
    return np.append(inside, function(panels.faces))


@dataclass(frozen=True)
class Payoff:
    """`asked` has single numbers for arguments. Ruin without a claim at the level x has X = x and Y = max(-x, 0)."""

    asked: Any
    floor: float
    memo: Memo = field(default_factory=Memo)

    @property
    def marks(self) -> list[float]:
        return [-self.asked.y] if self.asked.quantity in ("deficit_survival", "deficit_density") else []

    def penalty(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        match self.asked.quantity:
            case "deficit_survival":
                return np.asarray(1.0 * (y > self.asked.y))
            case "deficit_moment":
                return np.asarray(y**self.asked.order)
            case "gerber_shiu":
                return np.asarray(Penalty(self.asked.penalty)(x, y, 0.0) + 0.0 * y)
        return np.full(np.shape(y), float(self.asked.quantity != "deficit_density"))

    def without_claim(self, panels: Panels, coarse: bool) -> Array:
        """The payoff as a function on the mesh."""
        if getattr(self.asked, "cause", "any") == "claim":
            return np.zeros(panels.size)
        values = _tested(lambda x: self.penalty(x, np.maximum(-x, 0)), panels, coarse)
        return np.asarray(values / np.append(np.outer(panels.widths, NORMS), np.ones(len(panels.faces))))

    def of_claim(self, kernel: Kernel, panels: Panels, coarse: bool) -> Array:
        """The load of E[w(x, size - x); size > x - floor]."""
        name, law, floor = self.asked.quantity, kernel.law, self.floor
        if getattr(self.asked, "cause", "any") == "creeping":
            return np.zeros(panels.size)
        if name == "deficit_density":
            return _tested(lambda x: law.density(x + self.asked.y) * (self.asked.y >= -floor), panels, coarse)
        if name not in ("deficit_moment", "gerber_shiu"):
            return kernel.beyond(panels, max(getattr(self.asked, "y", 0.0), -floor))
        expected = expected_penalty(law, lambda v, y, _: self.penalty(v + floor, y - floor))[0]
        return _tested(lambda x: self.memo(id(kernel), [x], lambda at: [expected(x[at] - floor)])[0], panels, coarse)
