"""Handing books of one state to the kernel for their roots."""

from __future__ import annotations

import numpy as np

from ruinlab.plugins._kernels.compiled_roots import Books, one_state_roots
from ruinlab.plugins._kernels.tiles import Tiles
from ruinlab.plugins._laplace.book import Book
from ruinlab.plugins._laplace.in_lanes import space_for
from ruinlab.toolkit import Array

# Enough for the longest series. A root that needs more is left to NumPy.
MOST_CELLS = 2**13


def books_of(book: Book, model: Array) -> Books:
    (claims,), premium = book.claims, book.premium[model, 0]
    law, rate = claims.owner[model], claims.rates[model, 0, 0]
    net, largest = premium - rate * claims.laplace.total(law), 2.0 ** claims.profile.span.top[law]
    return Books(law.astype(np.int64), premium, rate, net, book.variance[model, 0] / 2, largest)


def roots_of(book: Book, model: Array, start: Array, delta: Array) -> tuple[Array, Array]:
    """[row, node] for the discounts `delta`, and [row, node, 2] for the `base` and `rest` of the transform there."""
    tiles, profiles = Tiles(delta.shape[1:], np.dtype(complex)), book.claims[0].laplace.profiles
    roots, splits = tiles.empty(len(model), 1), tiles.empty(len(model), 3)
    one_state_roots(profiles, books_of(book, model), start.copy(), delta.copy(), roots, splits, space_for(MOST_CELLS))
    return tiles.unpack(roots)[:, 0], tiles.unpack(splits)[:, :2].mT
