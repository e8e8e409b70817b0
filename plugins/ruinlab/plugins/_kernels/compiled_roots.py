"""The root of Lundberg's equation for books of one state, compiled. It follows `_transform.roots` step for step."""

from __future__ import annotations

import math
from typing import NamedTuple

from ruinlab.plugins._kernels.compiled_taylor import Profiles, Space, expand, level_for, split_at
from ruinlab.plugins._kernels.jit import helper, kernel
from ruinlab.plugins._kernels.lanes import DOUBLES
from ruinlab.plugins._kernels.tuning import FADED, LAST_STEP, LEAST_KEPT, SLIGHT
from ruinlab.toolkit import Array

_LANES = DOUBLES // 2
_MOST_STEPS, _NEAR = 30, 0.1


class Books(NamedTuple):
    """A row for each. `net` is the premium less the `rate` times the mean claim, and no claim is above `largest`."""

    law: Array
    premium: Array
    rate: Array
    net: Array
    half_variance: Array
    largest: Array


@helper
def _stepped(books: Books, row: int, root: complex, delta: complex, split: Array, k: int) -> complex:
    """The root after one step, from the transform split[0, :, k] there."""
    rate, curved = books.rate[row], root * books.half_variance[row]
    gain = (books.net[row] if split[0, 0, k] else books.premium[row]) - rate * split[0, 1, k] + curved
    residual, slope = root * gain - delta, gain + curved - root * rate * split[0, 2, k]
    step, excess = -_ratio(residual, slope), _ratio(residual, delta)
    if books.net[row] >= 0 and _square(excess) > SLIGHT**2 and excess.real > -1:
        ratio = 1 + excess
        power = _ratio(step * ratio, root * excess) * complex(
            math.log(_square(ratio)) / 2, math.atan(ratio.imag / ratio.real)
        )
        straight = root * (math.exp(power.real) * complex(math.cos(power.imag), math.sin(power.imag)) - 1)
        step = straight if math.isfinite(straight.real + straight.imag) else step
    return complex(max((root + step).real, LEAST_KEPT * root.real), (root + step).imag)


@helper
def _square(z: complex) -> float:
    return z.real**2 + z.imag**2


@helper
def _ratio(top: complex, bottom: complex) -> complex:
    """numba's own division raises an error at 0."""
    return top * bottom.conjugate() * (1 / _square(bottom))


@kernel
def one_state_roots(
    profiles: Profiles, books: Books, start: Array, delta: Array, roots: Array, out: Array, space: Space
) -> None:
    """roots[row, 0, k] for delta[row, k], and the transform there in out[row, :2, k]; NaN where a row does not settle.

    Newton's method first goes from `start` to near the root for the real part of the discounts. Those steps and the
    next are rough, and need only a few digits of the transform.
    """
    for row in range(len(start)):
        s, split, count, is_rough, expanded, used = roots[row:], out[row:], 1, True, (0, 0), 0
        s[0, 0, 0], is_real, settled = start[row], True, False
        for _ in range(_MOST_STEPS):
            largest, least = 0.0, math.inf
            for k in range(s.shape[2]):
                s[0, 0, k], split[0, 1, k], split[0, 2, k] = s[0, 0, min(k, count - 1)], 0, 0
                largest, least = max(largest, _square(s[0, 0, k])), min(least, s[0, 0, k].real)
            level = level_for(math.sqrt(largest))
            cells = math.ldexp(min(FADED / least, books.largest[row]), -level)
            if not (settled := 0 < cells < space.work.shape[1]):
                break
            if level != expanded[0] or cells >= expanded[1]:
                expanded = level, min(int(1.25 * cells) + 2, space.work.shape[1])
                used = expand(profiles, books.law[row], level, expanded[1], space)
            reach = min(used, int(math.ldexp(FADED / 4 / least, -level)) + 2) if is_rough else used
            for at in range(0, count, _LANES):
                split_at(profiles, books.law[row], level, reach, s, at, split, space)
            if is_real:
                before, settled = s[0, 0, 0], False
                s[0, 0, 0] = _stepped(books, row, before, complex(delta[row, 0].real), split, 0)
                if _square(s[0, 0, 0] - before) <= _NEAR**2 * _square(before):
                    is_real, count = False, delta.shape[1]
                    for k in range(count):
                        s[0, 0, k] = _stepped(books, row, before, delta[row, k], split, 0)
                continue
            settled, is_rough = not is_rough, False
            for k in range(count):
                change = _stepped(books, row, s[0, 0, k], delta[row, k], split, k) - s[0, 0, k]
                settled &= _square(change) <= LAST_STEP**2 * _square(s[0, 0, k])
                s[0, 0, k] += change
                split[0, 1, k] += change * split[0, 2, k]
            if settled:
                break
        for k in range(0 if settled else s.shape[2]):
            s[0, 0, k] = math.nan
