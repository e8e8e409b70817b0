"""The solver for the deficit of a ruin that is too rare for the others to see."""

from __future__ import annotations

import numpy as np

from ruinlab import AccuracyError, Cost, OneModelSolver, Problem, SizeLaw, Solution
from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.claims import Detail
from ruinlab.plugins._shared.groups import groups
from ruinlab.plugins._shared.levels import Levels
from ruinlab.plugins._transform.saddle import Occupation, Saddle
from ruinlab.plugins.solvers._common import Tolerant
from ruinlab.toolkit import Array, Extent, integrate_beyond, money_scale

_FEWEST_CLAIMS = 1000
# It goes before the solvers for rules by level where u is about so many standard deviations beyond any steady loss.
_FAR = 8
# The relative error of the integrals over a claim, and the share of a claim over which a density is taken.
_AIM, _STEP = 1e-9, 1e-4


class Saddlepoint(Tolerant, OneModelSolver):
    """The deficit of a large book with light tails, given a ruin that is all but impossible within the horizon.

    It takes regimes, and credit interest on the whole surplus. `tolerance` is relative, and by default 1e-5.
    """

    solver = "saddlepoint"
    priority = 65
    splits_regimes = True
    handles = frozenset({"bands"})
    later_arguments = ("t",)
    quantities = frozenset({"deficit_quantile"})

    def refusal(self, problem: Problem) -> str | None:
        process, t = problem.process, problem.quantity.t
        if not np.any(np.isfinite(t) & (sum(each.rates for each in process.claims) * t >= _FEWEST_CLAIMS)):
            return f"it needs a horizon with {_FEWEST_CLAIMS:,} claims or more"
        if not all(np.any(each.size.tail_rate()) for each in process.claims):
            return "the claims have a heavy tail"
        return None

    def is_slow_for(self, problem: Problem) -> bool:
        """It is tried last unless ruin looks rare everywhere."""
        process, asked = problem.process, problem.quantity
        outgo = sum(each.rates * each.size.mean_size() for each in process.claims) * asked.t
        spread = np.sqrt(2 * outgo * money_scale(process))
        return not np.all(asked.u > outgo - process.premium * asked.t + _FAR * spread)

    def cost(self, problem: Problem) -> Cost:
        return Cost(0.01, 0.1, 1e4, 100)

    def solve_one(self, problem: Problem) -> Solution:
        book = Book.of(problem.process, (1,), Detail(deep=True))
        tail_rate = min(float(each.size.tail_rate()) for each in problem.process.claims)
        interest, found = _interest(problem, book), np.full((2, *problem.shape), np.nan)
        for index, part in groups(problem):
            asked, starts = part.quantity, part.start_law + np.zeros(len(index))
            for at, start in zip(index, starts.T, strict=True) if tail_rate and 0 < asked.t < np.inf else ():
                if occupation := Saddle(book, start, asked.u, asked.t, interest, tail_rate).occupation():
                    found[:, at] = _quantile(book, occupation, asked.probability)
        values, error = found
        return self.accuracy().judged(self.solver, Solution(values, error), error <= self.accuracy().in_time * values)


def _interest(problem: Problem, book: Book) -> float:
    """The one rate of interest on a positive surplus. Any other rule by level is refused."""
    levels = Levels.of(problem.process)
    rule, is_one_band = levels.rule, levels.edges[-1] == levels.floor == 0
    is_plain = (rule.constant[:, -1] == book.premium[0]).all() and not rule.ruin_rate[:, -1].any()
    if not (is_one_band and is_plain and np.ptp(rule.slope[:, -1]) == 0 and book.rising.all()) or book.rough[0]:
        raise AccuracyError("solver: saddlepoint needs positive premiums, and no rule but interest on all the surplus")
    return float(rule.slope[0, -1])


def _beyond(book: Book, occupation: Occupation, y: float) -> Array:
    """[rule]: the rate of the claims that leave a deficit above y, up to a factor."""
    total = np.zeros(2)
    for claims in (each for each in book.claims if each.rates.any()):
        rates, law, reach = claims.rates[0].sum(axis=1), claims.law, 2.0 ** claims.profile.span.top[0]

        def integrand(_: Array, x: Array, rates: Array = rates, law: SizeLaw = law) -> Array:
            survival = law.survival(x + y)
            return np.asarray(occupation(x * (survival > 0)) @ rates * survival[:, None])

        breaks = claims.atoms[0][0] - y
        total += integrate_beyond(integrand, 1, Extent(book.typical[0], reach), _AIM, breaks[breaks > 0])[0][0]
    return total


def _quantile(book: Book, occupation: Occupation, probability: float) -> tuple[float, float]:
    """With its error."""
    from scipy.optimize import brentq

    whole, typical = _beyond(book, occupation, 0.0), float(book.typical[0])
    if not np.isfinite(whole).all():
        return np.nan, np.nan

    def gap(y: float) -> Array:
        return np.asarray(_beyond(book, occupation, y) / whole / (1 - probability) - 1)

    high = typical
    while gap(high)[0] > 0:
        high *= 4
    y = brentq(lambda y: gap(y)[0], 0, high, xtol=_AIM * typical, rtol=_AIM)
    (fine, coarse), step = gap(y), _STEP * typical
    return y, (abs(fine) + abs(fine - coarse) + occupation.doubt + 2 * _AIM) * step / (fine - gap(y + step)[0])
