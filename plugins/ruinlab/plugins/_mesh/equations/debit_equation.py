"""The integro-differential equation below 0 under debit interest, as a boundary-value problem.

With x = u + premium / rate, the paper's condition at x = 0 holds for a whole family of solutions, so marching its
Volterra equation upwards gives an arbitrary one. The family is fixed by the renewal equation at u = 0. The box scheme
for both is solved by GMRES with FFT convolutions, preconditioned by the same scheme for exponential claims.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ruinlab.plugins._kernels.products import product
from ruinlab.plugins._mesh.equations.convolution import Fourier, at_end, at_nodes, hat_weights
from ruinlab.plugins._mesh.equations.ladder import Ladder
from ruinlab.plugins._mesh.equations.renewal_equation import SourceTerms
from ruinlab.plugins._mesh.equations.sources import Source, cell_moments
from ruinlab.plugins._shared.grid import node_above
from ruinlab.toolkit import Array

# The last relative change of a solution that has settled, and the rounding that it keeps.
_SETTLED, _ROUNDING = 1e-11, 1e-15


def claim_moments(tail: Source, width: float, cells: int) -> Array:
    """The cell moments of a claim law itself, from its survival function."""
    assert tail.function is not None
    survival = tail.function(np.arange(cells + 1) * width * (1 + 1e-14))
    survival[0] = 1
    return np.array(
        [-np.diff(survival), tail.moments(0.0, width, cells)[0] / width - (survival[1:] + survival[:-1]) / 2]
    )


def claim_kernel(ladder: Ladder, width: float, cells: int) -> Array:
    """The cell moments of all claims, from rising phase to the phase that they lead to."""
    laws = np.array([claim_moments(tail, width, cells) for tail in ladder.tails])
    return np.asarray(np.einsum("is,sj,spn->pijn", ladder.claim_rates, ladder.entries, laws))


@dataclass(frozen=True)
class DebtSolution:
    """By regime, the values at even nodes from -depth to 0, and their error apart from the mesh."""

    nodes: Array
    depth: float
    noise: Array

    @property
    def width(self) -> float:
        return self.depth / int(self.nodes.shape[-1] - 1)

    def falls_into_debt(self, ladder: Ladder, width: float, cells: int, growth: float) -> Array:
        """At the nodes of a mesh above 0, what the first fall below the start brings when it ends in debt."""
        below = int(node_above(self.depth / width))
        levels = np.linspace(below * width - self.depth, below * width, self.nodes.shape[-1])
        edges = (
            levels
            if self.width > width / 4
            else np.concatenate([levels[:200], np.linspace(levels[0], levels[-1], 200)])
        )

        def moments(values: Array) -> Array:
            total = cell_moments(lambda x: np.interp(x, levels, values.real, left=0), edges, width, below)
            return total + 1j * moments(values.imag) if np.iscomplexobj(values) else total

        means, tilts = np.swapaxes([moments(each) for each in self.nodes[:, 0]], 0, 1)[:, :, None] / width
        return at_nodes(ladder.kernel(width, below + cells), means, 12 * tilts, growth * width)[..., below:]


def solve_in_debt(ladder: Ladder, forcing: SourceTerms, cells: int) -> DebtSolution:
    from scipy.sparse.linalg import LinearOperator, gmres

    depth, m = forcing.offset, len(ladder.rates)
    width, speeds = depth / cells, np.arange(cells) + 0.5
    claims, ladder_kernel = hat_weights(claim_kernel(ladder, width, cells)), ladder.kernel(width, cells)
    fourier = Fourier.at_least(2 * cells, claims, ladder.rates)
    transformed = fourier.forward(claims)

    def equations(flat: Array) -> Array:
        nodes = flat.reshape(cells + 1, m).T[:, None]
        means = (nodes[..., 1:] + nodes[..., :-1]) / 2
        jumps = fourier.back(product(transformed, fourier.forward(means)))[..., :cells]
        balance = speeds / depth * np.diff(nodes) + product(ladder.rates, means) + jumps
        return np.append(balance[:, 0].T, nodes[:, 0, -1] - at_end(ladder_kernel, means)[:, 0])

    paid = np.zeros((cells + 1, m), dtype=ladder.rates.dtype)
    relative = 0.0
    for source, columns in forcing.terms:
        paid[:-1] -= np.outer(source.moments(0.0, width, cells)[0] / width, columns)
        beyond, error = ladder.beyond(source, depth)
        paid[-1] += beyond @ columns[:, 0]
        relative = max(relative, error)
    approximate = _exponential_solver(ladder, width, speeds / depth)
    operator = LinearOperator((paid.size,) * 2, lambda flat: approximate(equations(flat)), dtype=paid.dtype)
    solution = np.zeros(paid.size, dtype=paid.dtype)
    # Each round corrects the last. The final correction shows how far rounding reaches at each level.
    for accuracy in (1e-8, 1e-6, 1e-2, 1e-6, 1e-6, 1e-2):
        change, _ = gmres(
            operator, approximate(paid.ravel() - equations(solution)), rtol=accuracy, restart=80, maxiter=3
        )
        solution = solution + change
        if np.abs(change).max() <= _SETTLED * np.abs(solution).max():
            break
    nodes, doubt = solution.reshape(cells + 1, m), np.abs(change).reshape(cells + 1, m).max(axis=1)
    noise = 2 * np.maximum.accumulate(doubt[::-1])[::-1] + (_ROUNDING + relative) * np.abs(nodes).max(axis=1)
    return DebtSolution(nodes.T[:, None], depth, noise)


def _exponential_solver(ladder: Ladder, width: float, speeds: Array) -> Callable[[Array], Array]:
    """The inverse of the scheme for exponential claims of the same means: banded, with an unknown for each stream."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    m, cells, streams = len(ladder.rates), len(speeds), len(ladder.tails)
    steps = np.array([width / max(tail.moments(0.0, width, cells)[0].sum(), 1e-9 * width) for tail in ladder.tails])
    kept = -np.expm1(-steps) / steps
    local = ladder.rates + ladder.claim_rates * (1 - kept) @ ladder.entries

    def block(rows: Any, columns: Any, memory: Any, memory_rates: Any) -> Array:
        return np.block(
            [
                [rows + np.zeros((m, m)), columns + np.zeros((m, streams))],
                [memory + np.zeros((streams, m)), memory_rates + np.zeros((streams, streams))],
            ]
        )

    size, inner = cells + 1, np.append(np.ones(cells), 0.0)
    own, following = sparse.diags(inner), sparse.eye(size, k=1)
    transport = sparse.diags(np.append(speeds, 0.0)) @ (following - own) + sparse.diags(1 - inner)
    matrix = (
        sparse.kron(transport, block(np.eye(m), 0, 0, 0))
        + sparse.kron((own + following) / 2, block(local, 0, 0, 0))
        + sparse.kron(own, block(0, ladder.claim_rates * kept * -np.expm1(-steps), 0, 0))
        + sparse.kron(sparse.eye(size), block(0, 0, 0, np.eye(streams)))
        - sparse.kron(sparse.eye(size, k=-1), block(0, 0, ladder.entries / 2, np.diag(np.exp(-steps))))
        - sparse.kron(sparse.diags(inner[::-1]), block(0, 0, ladder.entries / 2, 0))
    )
    factors = splu(sparse.csc_matrix(matrix), permc_spec="NATURAL")

    def solve(flat: Array) -> Array:
        padded = np.hstack([flat.reshape(size, m), np.zeros((size, streams))])
        return np.asarray(factors.solve(padded.ravel()).reshape(size, -1)[:, :m].ravel())

    return solve
