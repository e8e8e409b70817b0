"""The generalised Gerber-Shiu measure and its marginals, in closed form.

The path is split at its last low z before ruin: it descends to z, turns, makes an excursion that crosses x, and a
claim from x takes it below 0. This is Theorem 1 of Breuer in its corrected form, with time reversal replaced by the
crossing counts exp(ascent x).

In the symbols of docs/mathematics.md: a is the start, A the returns, U the descent, N the ascent, W the turns, C the
rates at which phases begin claims, and (alpha, T) the claims. A star marks the discount gamma_star after the low.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Solution
from ruinlab.plugins._fluid.embedding import Fluid
from ruinlab.plugins._fluid.formulas import horizon
from ruinlab.plugins._fluid.formulas.crossings import crossings
from ruinlab.plugins._fluid.formulas.ruin import claim_outlasts, ending_weights
from ruinlab.plugins._fluid.free import Free
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance, advance_and_sum
from ruinlab.plugins._kernels.products import apply, dot, product, with_leak
from ruinlab.toolkit import Array, join


def claim_weights(fluid: Fluid, end: Array, size: Any, density: bool) -> Array:
    """For each stream, the chance of a claim above `size`, or its density, weighted by the regime it leads to."""
    values = [(each.size.density if density else each.size.survival)(np.asarray(size)) for each in fluid.claims]
    return join([(value * weight)[None] for value, weight in zip(values, fluid.claim_endings(end), strict=True)], 0, 1)


def excursion_claims(free: Free) -> Array:
    """C+ + A C-: the claims begun at a level, for each upcrossing of it, on the way up and on the way back."""
    r, rates = free.fluid.rising, free.fluid.claim_rates
    return np.asarray(rates[:r] + product(free.passage.returns, rates[r:]))


def _ruinous_starts(free: Free) -> Array:
    """W A + C- alpha, in the columns of the claim phases: the rates at which a new low is the last but one.

    The next fall below it is then a fresh claim, after an excursion or at once.
    """
    fluid = free.fluid
    at_once = product(fluid.claim_rates[fluid.rising :], fluid.claim_law[0])
    return np.asarray(product(free.passage.turns, free.passage.returns[:, fluid.creeping :]) + at_once)


def _surplus_at(setting: Setting, size: Any, density: bool) -> Array:
    """n(u, x) C f(size): the crossings of x, each beginning claims at the rates C, of survival or density f."""
    asked, solved = setting.asked, setting.until_ruin(setting.asked.delta)
    begun = product(crossings(setting, solved, asked.u, asked.x)[None], solved.fluid.claim_rates)[0]
    return dot(begun, claim_weights(solved.fluid, setting.end, size, density))


def surplus_density(setting: Setting) -> Array:
    """n(u, x) C S(x), where S is the survival function of the claims."""
    return _surplus_at(setting, setting.asked.x, density=False)


def surplus_deficit_density(setting: Setting) -> Array:
    """n(u, x) C f(x + y), where f is the density of the claims."""
    return _surplus_at(setting, setting.asked.x + setting.asked.y, density=True)


def _begun_above(setting: Setting) -> tuple[Fluid, Array]:
    """n-(u, x) exp(T x): the claim phase at ruin when X > x. That claim crosses x going down, and lasts for x more."""
    asked, solved = setting.asked, setting.until_ruin(setting.asked.delta)
    fluid = solved.fluid
    down = crossings(setting, solved, asked.u, asked.x)[fluid.rising + fluid.creeping :]
    return fluid, advance(down[None], fluid.claim_law[1], asked.x)[0]


def surplus_deficit_survival(setting: Setting) -> Array:
    """n-(u, x) exp(T (x + y)) 1."""
    fluid, law = _begun_above(setting)
    return dot(law, claim_outlasts(fluid, setting.end, setting.asked.y))


def surplus_deficit_cdf(setting: Setting) -> Array:
    """Creeping, plus (a [A; I] exp(U u) - n-(u, x) exp(T x)) (1 - exp(T y) 1) over the claim phases."""
    fluid, above = _begun_above(setting)
    law, weights = setting.until_ruin(setting.asked.delta).ruin_law(setting.asked.u), ending_weights(fluid, setting.end)
    ended = weights[fluid.creeping :] - claim_outlasts(fluid, setting.end, setting.asked.y)
    return np.asarray(dot(law[: fluid.creeping], weights[: fluid.creeping]) + dot(law[fluid.creeping :] - above, ended))


def _excursion_density(setting: Setting, after: Free, rises: Array, z: Any) -> Array:
    """rises exp(N* (x - z)) (C+ + A* C-) f(x + y), for x >= z: the density of (X, Y) of excursions from z."""
    x, y = setting.asked.x, setting.asked.y
    begun = product(advance(rises, after.passage.ascent, np.maximum(x - z, 0)), excursion_claims(after))[0]
    return after.passage.trusted(dot(begun, claim_weights(after.fluid, setting.end, x + y, density=True)) * (x >= z), x)


def gerber_shiu_density(setting: Setting) -> Array:
    """a [A; I] exp(U (u - z)) W exp(N* (x - z)) (C+ + A* C-) f(x + y), for z <= u and x >= z.

    This is Theorem 1 of Breuer and Badescu, corrected. The factors are theirs, in order: the descent, W for their
    Delta_phi P(+,-), the crossings for their reversed process, and the claim.
    """
    asked, after = setting.asked, setting.free(setting.asked.gamma_star)
    at_low = setting.free(asked.gamma).ruin_law(np.maximum(asked.u - asked.z, 0))
    return np.asarray(
        _excursion_density(setting, after, product(at_low[None], after.passage.turns), asked.z) * (asked.z <= asked.u)
    )


def minimum_density(setting: Setting) -> Array:
    """a [A; I] exp(U (u - z)) (W A* + C- alpha) exp(T z) 1: Theorem 1 over all x and y, with the part X = Z."""
    asked, after = setting.asked, setting.free(setting.asked.gamma_star)
    weights = apply(_ruinous_starts(after), claim_outlasts(after.fluid, setting.end, asked.z))
    return np.asarray(
        setting.free(asked.gamma).at_ruin(np.maximum(asked.u - asked.z, 0), weights) * (asked.z <= asked.u)
    )


def _first_fall_ruins(setting: Setting, free: Free) -> Array:
    """a [A; I] exp(T u) 1, over the claim phases."""
    return dot(free.ladder[free.fluid.creeping :], claim_outlasts(free.fluid, setting.end, setting.asked.u))


def minimum_atom(setting: Setting) -> Array:
    """a+ exp(N* (x - u)) (C+ + A* C-) f(x + y), which is Corollary 1 of Breuer and Badescu; or its integral."""
    free = setting.free(setting.asked.gamma_star)
    if setting.asked.x is None:
        return _first_fall_ruins(setting, free)
    return _excursion_density(setting, free, free.start[None, : free.fluid.rising], setting.asked.u)


def _minimum_time_transform(setting: Setting, gamma: Any) -> Array:
    """E[exp(-gamma S)] = (a [A; I], a [A0; I]) exp([[U, B], [0, T]] u) (creeping, claims).

    B is `_ruinous_starts`, and it and A0 are undiscounted. The corner of the exponential integrates over the low.
    """
    before, after = setting.free(gamma), setting.free(0.0)
    fluid, descent, claim = after.fluid, before.passage.descent[:, :-1], after.fluid.claim_law[1][:, :-1]
    # The descent to the last low, then the claim that goes all the way from there, as one chain.
    nothing = np.zeros((len(claim), len(descent)))
    chain = join([join([descent, _ruinous_starts(after)], 1, 2), join([nothing, claim], 1, 2)], 0, 2)
    ends = ending_weights(fluid, setting.end)
    weights = join([ending_weights(fluid, setting.end, "creeping"), ends[fluid.creeping :]], 0, 1)
    start = join([before.ladder, after.ladder[fluid.creeping :]], 0, 1)
    return before.passage.trusted(advance_and_sum(start, with_leak(chain), setting.asked.u, weights), setting.asked.u)


def minimum_time_cdf(setting: Setting) -> Solution:
    """P(S <= t), by inverting E[exp(-gamma S)] / gamma."""
    at_zero = _first_fall_ruins(setting, setting.free(0.0))
    return horizon.distribution(setting, horizon.Transform(_minimum_time_transform), at_zero)
