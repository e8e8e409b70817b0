"""The lowest surplus before ruin. The path is split at its last low z: a descent to z, and a fall from there.

With G = L^-1 rho L and A = L^-1 times the left vectors, a start at z in the rising states brings
H(z) = the integral over x > 0 of exp(-G x) A omega(z + x), before it first falls below z. Such starts have the measure
M, with the transform K^-1 E (s - G). A falling state can also begin a claim at the low itself, with the measure N,
whose transform is K^-1 (E A - I). So phi = M * H + N * omega, and each factor may have its own discount.
"""

from __future__ import annotations

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._laplace.rows import times
from ruinlab.plugins._transform import images, payoffs
from ruinlab.plugins._transform.formulas.ruin import at_once, by_cases, by_time, ruin_time_transform
from ruinlab.plugins._transform.line import Image, Line
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import ROUNDED, Query
from ruinlab.plugins._transform.task import Task
from ruinlab.plugins._transform.until_ruin import decay, recovering, rising
from ruinlab.toolkit import Accuracy, Array

_ROUNDED = 1 + 1e-12 * (np.arange(ROUNDED + 1) == ROUNDED)[:, None, None]
# The absolute error that is accepted in a density, in units of a typical claim.
_FLOOR = 1e-15


def _after(query: Query) -> Query:
    return query.given(delta=query.cells.get("gamma_star", np.zeros(len(query)))[:, None])


def _first_fall(query: Query, payoff: Forcing) -> Array:
    """H, for a payoff that is already shifted by the low."""
    after = _after(query)
    return times(
        after.roots.from_left, (after.roots.left * images.paid_at_roots(after, payoff)).sum(axis=-1, keepdims=True)
    )


def _claims_of(query: Query, size: Array, density: bool) -> Array:
    """[cell, 1, state, 1]: the rate of claims above `size`, or its density."""
    laws = [each.laws(each.owner[query["model"]]) for each in query.book.claims]
    terms = zip(images.claim_weights(query), laws, strict=True)
    rates = sum(weight * (law.density if density else law.survival)(size)[:, None] for weight, law in terms)
    return np.asarray(rates)[:, None, :, None]


def _first_fall_density(query: Query, low: Array) -> Array:
    """H for a claim of size x + y from the surplus x."""
    after, height = _after(query), query["x"] - low
    reaching = times(after.roots.from_left * decay(after, np.maximum(height, 0)), after.roots.left)
    return np.asarray(
        times(reaching, _claims_of(query, query["x"] + query["y"], True)) * (height >= 0)[:, None, None, None]
    )


def _starts(query: Query, depth: Array) -> Array:
    """The density of M: (g rho - g') L."""
    free, roots = recovering(query), query.roots
    return times(free(depth, False) * roots.values[:, :, None] - free(depth, True), roots.left[..., query.book.rising])


def _at_the_low(query: Query) -> Array:
    """E A - I, which is 0 in the columns of the rising states."""
    book, roots = query.book, query.roots
    return (
        np.asarray(times(np.eye(book.size)[:, book.rising], times(roots.from_left, roots.left)) - np.eye(book.size))
        * ~book.rising
    )


def _falling_lows(line: Line, _: bool) -> tuple[Array, Array]:
    columns = _at_the_low(line.query)[:, :, None][..., line.query.book.falling]
    return line.solve((columns, np.abs(columns)))


def _below_start(query: Query, task: Task) -> Solution:
    return by_cases(
        query,
        (query["z"] > query["u"], lambda _: Solution(0.0, 0.0)),
        (True, lambda part: task.discounted(part.given(discount=part["gamma"]))),
    )


def minimum_density(query: Query, accuracy: Accuracy) -> Solution:
    query, payoff = payoffs.exceeding(query, query["z"])

    def formula(part: Query) -> Array:
        depth, falling = part["u"] - part["z"], part.book.falling
        total = times(_starts(part, depth), _first_fall(part, payoff))
        if falling.any():
            lows = part.invert(Image("falling lows", (), _falling_lows), depth)
            total = total + times(lows, _claims_of(part, part["z"], False)[..., falling, :])
        return part.averaged(total)

    return _below_start(query, Task(formula, accuracy, floor=_FLOOR / query.book.typical.max()))


def gerber_shiu_density(query: Query, accuracy: Accuracy) -> Solution:
    def formula(part: Query) -> Array:
        return part.averaged(times(_starts(part, part["u"] - part["z"]), _first_fall_density(part, part["z"])))

    return _below_start(query, Task(formula, accuracy, floor=_FLOOR / query.book.typical.max() ** 3))


def minimum_atom(query: Query, accuracy: Accuracy) -> Solution:
    """M has the atom 1 / premium at 0, in the states that rise without diffusion."""
    query, payoff = (query, None) if "x" in query.cells else payoffs.exceeding(query, query["u"])

    def formula(part: Query) -> Array:
        fall = _first_fall_density(part, part["u"]) if payoff is None else _first_fall(part, payoff)
        start = rising(part, (part["start"] * part.book.slowness[part["model"]])[:, None, :, None])
        return np.asarray((start * fall).sum(axis=(-1, -2)) * _ROUNDED)

    return Task(formula, accuracy).discounted(query, "gamma_star")


def _time_of_low(line: Line, _: bool) -> tuple[Array, Array]:
    """M^ H^ + N^ omega^, with H undiscounted: H^(s) = L^-1 [l_j (omega^(rho_j) - omega^(s)) / (s - rho_j)]."""
    query, book, plain, s = line.query, line.query.book, Forcing.of_cause("claim"), line.s[..., None, None]
    before, after = query.roots, _after(query)
    at_roots = (after.roots.left * images.paid_at_roots(after, plain, offset=True)).sum(axis=-1)[:, :, None, :, None]
    on_line = times(after.roots.left[:, :, None], images.paid_on_line(line, plain, offset=True)[..., None])
    falls = times(
        after.roots.from_left[:, :, None], (at_roots - on_line) / (s - after.roots.values[:, :, None, :, None])
    )
    ascent = times(before.from_left * before.values[:, :, None], before.left[..., book.rising])[:, :, None]
    terms = [
        times(np.eye(book.size)[:, book.rising], s * falls),
        -times(np.eye(book.size)[:, book.rising], times(ascent, falls)),
        times(_at_the_low(query)[:, :, None], images.paid_on_line(line, plain)[..., None]),
    ]
    values, size = line.solve(
        (terms[0] + terms[1] + terms[2], 2 * (np.abs(terms[0]) + np.abs(terms[1]) + np.abs(terms[2])))
    )
    crept, crept_size = images.gerber_shiu(Forcing.of_cause("creeping")).on(line, False)
    return values + crept, size + crept_size


def minimum_time_cdf(query: Query, accuracy: Accuracy) -> Solution:
    def at_start(part: Query) -> Solution:
        atom = minimum_atom(part, accuracy)
        return Solution(atom.values + at_once(part, 1.0), atom.error, atom.failures)

    image = Image("time of the low", ("ending",), _time_of_low)
    task = Task(lambda part: part.averaged(part.invert(image, part["u"])), accuracy)
    return by_cases(
        query,
        (query["t"] == 0, at_start),
        (True, lambda rest: by_time(rest, task, 1.0, lambda part: ruin_time_transform(part, accuracy))),
    )
