"""The largest claim up to a horizon. P(no claim exceeds x) is the transform of their number, at infinity."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.book import Book, Points, Read, refined
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.toolkit import EPSILON, Array


def largest_claim_survival(book: Book, x: Array, tolerance: float) -> tuple[Array, Array]:
    """P(some claim exceeds x), and its error."""

    def read(line: Losses, claims: Claims, _: Array, rows: Array, __: Array) -> Read:
        beyond = claims.laws(claims.owner[rows]).survival(np.resize(x, len(line.t))[rows])[:, None]
        return Read(Split(np.zeros((1, 1)), beyond, beyond))

    while True:
        found = book.logarithm(np.arange(len(x)), Points(np.ones(1), np.ones(len(x)), read, claims_only=True))
        value = -np.expm1(found.value[:, 0].real)
        doubts = {key: np.abs(each[:, 0]) * (1 - value) for key, each in found.doubts.items()}
        rounding = 4 * EPSILON * found.size[:, 0] * (1 - value)
        if not doubts or not refined(book, doubts, tolerance * value + rounding):
            return value, sum(doubts.values(), rounding)
