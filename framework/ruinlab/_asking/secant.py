"""The least x at which a falling probability p(x) meets a level, for a whole block of cells at once.

It is the secant method on gap(x) = log(p(x) / level), which is nearly straight for the tails met here, kept inside a
bracket as in Dekker's method. Each step asks the solver once, about all the cells that are still open. Every array has
the shape of the cells.

Far from the answer a rough value of p will do. Its error estimate is rough too, and if it puts a point on the wrong
side, the bracket closes on a jump that is not there. So the two sides of a jump are asked about again, in full.

A solver that has p as a curve may say where that crosses the level. While this gains, it is the next point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ruinlab._arrays.layout import Array
from ruinlab._base.errors import AccuracyError
from ruinlab._interfaces.accuracy import TELLS_APART
from ruinlab._interfaces.problem import Solution, patched

# (x, the cells that are still open, whether p need only be told from the level) -> p(x)
Probe = Callable[[Array, Array, bool], Solution]

_MOST_STEPS = 150
_TINY = 1e-305
# A difference of two gaps gives a slope only if it is this many times their noise.
_CLEAR = 8
# A gap this small is rounding; a bracket this narrow is closed; and noise counts as a gap only up to the last.
_NO_GAP, _NO_WIDTH, MOST_NOISE = 1e-13, 1e-12, 0.3
# A last step of this share of x is taken without a probe. Even past an unseen kink it keeps the usual accuracy.
_LAST_STEP = 5e-6
# The slope at a crossing serves for a point within this share of it.
_NEARBY = 1e-3
# In units of the model's scale, these are as good as 0 and infinity.
_NOTHING, _ENDLESS = 1e-30, 1e25
# Without an upper end, x grows by the first factor if the secant is of no use, and at most by the second.
_GROWTH, _MOST_GROWTH = 16, 64
# From this step on, x must grow faster and faster, since on a plateau secants go nowhere.
_PLATEAU = 15


@dataclass
class _Bracket:
    """The answer lies from `low` to `high`. `proven` says that p was seen to exceed the level at `low`."""

    low: Array
    high: Array
    proven: Array
    earlier_width: Array

    def narrow(self, x: Array, gap: Array, cells: Array) -> None:
        self.low, self.high = np.where(cells & (gap > 0), x, self.low), np.where(cells & (gap <= 0), x, self.high)
        self.proven |= cells & (gap > 0)

    def is_closed(self, scale: Any, most: Any) -> Array:
        endless = self.proven & (self.low >= np.minimum(most, _ENDLESS * scale))
        return np.asarray((self.high - self.low <= _NO_WIDTH * self.low) | (self.high <= _NOTHING * scale) | endless)

    def next_point(self, secant: Array, step: int, gaining: Array, scale: Any, most: Any) -> Array:
        """The secant's root where that is of use; else the middle, 0, or a point further out."""
        low, high, stalled = self.low, self.high, np.zeros(secant.shape, dtype=bool)
        if step % 4 == 3:
            stalled, self.earlier_width = (high - low > self.earlier_width / 2) & ~gaining, high - low
        inside = np.where((secant > low) & (secant < high) & ~stalled, secant, (low + high) / 2)
        inside = np.where(self.proven | (step < 3) | ((secant > high / 2) & (secant < high)), inside, 0.0)
        outside = np.where(secant > low, np.minimum(secant, _MOST_GROWTH * low), np.maximum(_GROWTH * low, scale))
        outside = np.maximum(outside, low * min(_MOST_GROWTH, 2.0 ** (step - _PLATEAU)))
        return np.where(np.isinf(high), np.minimum(outside, most), inside)


class _Point(NamedTuple):
    """A probe: its gap, and the error of that."""

    x: Array
    gap: Array
    noise: Array


def _slope(one: _Point, other: _Point) -> Array:
    return np.asarray((one.gap - other.gap) / (one.x - other.x))


def _secant_error(root: Array, point: _Point, last: _Point, older: _Point) -> Array:
    """The gap that may be left at the `root` of the secant through two points: by its bend, and by their noise."""
    bend = np.abs((_slope(point, last) - _slope(last, older)) / (point.x - older.x) * (root - last.x))
    return np.asarray(np.abs(root - point.x) * (bend + (point.noise + last.noise) / np.abs(point.x - last.x)))


def least_below(
    probe: Probe, level: Any, scale: Any, shape: tuple[int, ...], guess: Any = 0.0, most: Any = np.inf, whole: Any = 1.0
) -> Solution:
    """The least x >= 0 at which the probability is at most `level`; inf if none up to `most` is.

    The search begins at `guess`, and `scale` is a usual size of x. The error is in the unit of x.
    """
    search = partial(_search, probe, level, scale, guess, most, whole)
    found, jumps = search(np.ones(shape, dtype=bool), roughly=True)
    if found.error is None or not jumps.any():
        return found
    below, above = (probe(np.where(jumps, found.values, 0) * each, jumps, False) for each in (1 - 2 * _NO_WIDTH, 1))
    if not (false := jumps & ((below.values + below.error < level) | (above.values - above.error > level))).any():
        return found
    again, _ = search(false, roughly=False)
    return patched(found, false, again)


def _search(
    probe: Probe, level: Any, scale: Any, guess: Any, most: Any, whole: Any, going: Array, roughly: bool
) -> tuple[Solution, Array]:
    """For the cells `going`. It also says where the answer is at a jump of p."""
    shape, zeros, jumps = going.shape, np.zeros(going.shape), np.zeros(going.shape, dtype=bool)
    bracket = _Bracket(zeros, zeros + np.inf, jumps.copy(), zeros + np.inf)
    x, slope = np.minimum(guess, most) + zeros, zeros + np.nan
    # Until a second point is known, the probability at 0 is taken as the `whole`.
    last, older = _Point(zeros, np.where(x > 0, np.log(whole / level), np.nan), zeros), _Point(zeros, slope, zeros)
    answer, error, failed, approximate = zeros + np.nan, zeros, Solution(0), False
    for step in range(_MOST_STEPS):
        found = probe(x, going, roughly)
        doubt = zeros + (0 if found.error is None else found.error)
        # A value that is lost in its error would give a slope that is far too steep.
        chance = np.maximum(found.values, np.fmin(doubt, level / 2) + _TINY)
        point, approximate = _Point(x, np.log(chance / level), doubt / chance), approximate or found.error is not None
        # A probe that failed may still tell its side of the level.
        sure = (doubt > 0) & (np.abs(chance - level) >= TELLS_APART * doubt)
        for failure in found.failures:
            excused = sure & isinstance(failure.error, AccuracyError)
            failed = failed.failing(failure.cells & going & ~excused, failure.error)

        clear = (np.abs(point.gap - last.gap) > _CLEAR * point.noise) | np.isnan(slope)
        slope = np.where(clear, _slope(point, last), slope)
        crossing, own_slope = found._crossing or (np.nan, np.nan)
        slope = np.where((np.abs(crossing - x) <= _NEARBY * x) & (own_slope < 0), own_slope, slope)
        root = x - point.gap / slope
        bracket.narrow(x, point.gap, going)

        # A cell is close if its gap is lost in the noise, or if one more small step would leave such a gap.
        lost = np.maximum(np.minimum(point.noise, MOST_NOISE) / 2, _NO_GAP)
        close, left = np.abs(point.gap) <= lost, zeros
        if step > 1 and approximate and (small := clear & ~close & (np.abs(root - x) <= _LAST_STEP * x)).any():
            left = np.where(small, _secant_error(root, point, last, older), 0.0)
            close |= small & (left <= lost)
        close &= slope < 0
        done = going & (close | bracket.is_closed(scale, most) | np.isnan(point.gap))
        # At a jump the slope is as steep as one likes, and the bracket is all that is known.
        spread = np.nan_to_num((point.noise + left) / np.abs(slope), posinf=0.0)
        spread += np.where(close, 0.0, bracket.high - bracket.low)
        error = np.where(done & (x > 0) & np.isfinite(spread), spread, error)
        answer = np.where(done & ~np.isnan(point.gap), np.where(close, np.maximum(root, 0), bracket.high), answer)

        jumps |= done & ~close & (answer > 0) & np.isfinite(answer)
        going = going & ~done & ~failed.failed(shape)
        if not going.any():
            break
        gaining = np.abs(point.gap) <= np.abs(last.gap) / 4
        guided = (gaining | (step == 0)) & (crossing > bracket.low) & (crossing < bracket.high)
        onward = np.where(guided, np.minimum(crossing, most), bracket.next_point(root, step, gaining, scale, most))
        older, last, x = last, point, np.where(going, onward, 0.0)
    failed = failed.failing(going, AccuracyError("the search did not settle"))
    return Solution(answer, error if approximate else None, failed.failures, found.notes), jumps
