"""What a quantity pays at ruin, as loads on a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._bands.mesh import Mesh, basis
from ruinlab.plugins._laplace.rows import Memo
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.legendre import gauss
from ruinlab.plugins._shared.moments import shifted_moment
from ruinlab.plugins._shared.payoff import paid_at_ruin, payoff_of
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.toolkit import Array

# Two rules, so that the error of the quadrature shows in the difference between the two solutions.
_POINTS = {False: 20, True: 14}


def _tested(function: Callable[[Array], Array], mesh: Mesh, coarse: bool) -> Array:
    nodes, weights = gauss(_POINTS[coarse])
    x = mesh.faces[:-1, None] + mesh.widths[:, None] * nodes
    inside = (function(x.ravel()).reshape(x.shape) * weights * mesh.widths[:, None]) @ basis(nodes)
    return mesh.joined(inside, function(mesh.faces))


@dataclass(frozen=True, eq=False)
class Loads:
    """`asked` has single numbers for arguments. Ruin without a claim at the level x has X = x and Y = max(-x, 0)."""

    asked: Any
    floor: float
    memo: Memo = field(default_factory=Memo)

    @property
    def marks(self) -> list[float]:
        payoff = payoff_of(self.asked)
        return [-self.asked.y] if "y" in payoff.above + payoff.density else []

    def penalty(self, x: Array, y: Array, by_claim: bool = False) -> Array:
        x, y = np.broadcast_arrays(x, y)
        return paid_at_ruin(self.asked, by_claim, x=x, y=y, t=1.0)

    def without_claim(self, mesh: Mesh, coarse: bool) -> Array:
        """The payoff as a function on the mesh."""
        if payoff_of(self.asked).is_plain_ruin:
            return np.asarray(self.penalty(np.zeros(1), np.zeros(1)) * mesh.one)
        values = _tested(lambda x: self.penalty(x, np.maximum(-x, 0)), mesh, coarse)
        return np.asarray(values / np.where(mesh.mass > 0, mesh.mass, 1))

    def of_claim(self, kernel: Kernel, mesh: Mesh, coarse: bool) -> Array:
        """The load of E[w(x, size - x); size > x - floor]."""
        payoff, law, floor = payoff_of(self.asked), kernel.law, self.floor
        if cause_of(self.asked) == "creeping":
            return np.zeros(mesh.size)
        if "y" in payoff.density:
            return _tested(lambda x: law.density(x + self.asked.y) * (self.asked.y >= -floor), mesh, coarse)
        if payoff.power == "y":
            excesses = kernel.excesses(mesh, -floor, int(self.asked.order))
            return shifted_moment(self.asked.order, -floor, excesses.__getitem__)
        if not payoff.penalised:
            return kernel.beyond(mesh, max(getattr(self.asked, "y", 0.0), -floor))
        expected = expected_penalty(law, lambda v, y, _: self.penalty(v + floor, y - floor, True))[0]
        return _tested(lambda x: self.memo(id(kernel), [x], lambda at: [expected(x[at] - floor)])[0], mesh, coarse)
