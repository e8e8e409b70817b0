"""The two transforms in money from which every formula is built.

The Gerber-Shiu function phi of a payoff omega solves K(s) phi^(s) = (C + s V / 2) phi(0) + V phi'(0) / 2 - omega^(s).
The right side is unknown by one constant for each rising state. The constants follow from phi^ having no pole at the
roots: there the left vector l_j must annihilate it.

The solutions with no payoff are w_j(x) = r_j exp(rho_j x) - g_j(x), where g_j is the Gerber-Shiu function of the
penalty r_j exp(-rho_j y). Only g is inverted, since w grows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._laplace.rows import times
from ruinlab.plugins._shared.payoff import payoff_of
from ruinlab.plugins._transform.line import Image, Line
from ruinlab.plugins._transform.payoffs import Forcing
from ruinlab.plugins._transform.query import Query
from ruinlab.toolkit import Array


def claim_weights(query: Query) -> list[Array]:
    """[cell, state] for each law: the rate of its claims, each weighted by the regime that it leads to."""
    return [times(each.rates[query["model"]], query["end"][..., None])[..., 0] for each in query.book.claims]


def paid(query: Query, payoff: Forcing, transforms: Sequence[Split], offset: bool = False) -> Array:
    """[cell, node, point, state]: omega^; with `offset`, less `paid_in_all`, which keeps the digits of a far tail."""
    total = np.zeros((len(query), 1, 1, query.book.size))
    if payoff.by_claim:
        for weight, split, whole in zip(claim_weights(query), transforms, _totals(query, payoff), strict=True):
            base = split.base[..., None] - (whole[:, None, None, None] * query.book.rising if offset else 0)
            total = total + np.where(
                weight[:, None, None] != 0, weight[:, None, None] * (base + split.rest[..., None]), 0
            )
    return total


def _totals(query: Query, payoff: Forcing) -> list[Array]:
    totals = [laplace.total(owner) for laplace, owner in payoff.transforms(query)]
    return [np.where(np.isfinite(each) & (payoff.order == 0), each, 0.0) for each in totals]


def paid_in_all(query: Query, payoff: Forcing) -> Array:
    """[cell, state]: omega^(0) in the rising states, or 0 where that is infinite."""
    terms = zip(claim_weights(query), _totals(query, payoff), strict=True)
    return np.asarray(sum(weight * total[:, None] for weight, total in terms) * query.book.rising * payoff.by_claim)


def paid_at_roots(query: Query, payoff: Forcing, offset: bool = False) -> Array:
    roots = query.roots
    if not (payoff.sources or payoff.order):
        return paid(query, payoff, roots.claims_without_slopes, offset)
    unseen = [
        each.unseen_mean[each.owner[query["model"]]] if (roots.values == 0).any() else 0 for each in query.book.claims
    ]
    splits = [roots.transform(*each) for each in payoff.transforms(query)]
    if payoff.sources and not payoff.creeping and payoff_of(query.asked).above:
        splits = [
            split._replace(rest=split.rest + (roots.values == 0) * np.reshape(more, (-1, 1, 1)))
            for split, more in zip(splits, unseen, strict=True)
        ]
    return paid(query, payoff, splits, offset)


def paid_on_line(line: Line, payoff: Forcing, offset: bool = False) -> Array:
    plain = not (payoff.sources or payoff.order)
    splits = line.claims if plain else [line.transform(*each) for each in payoff.transforms(line.query)]
    return paid(line.query, payoff, splits, offset)


def gerber_shiu(payoff: Forcing) -> Image:
    """phi^. In time, the atom of a negative premium that creeps to 0 before any event is left out."""

    def on(line: Line, slope: bool) -> tuple[Array, Array]:
        query, book, roots = line.query, line.query.book, line.query.roots
        premium, variance = (each[query["model"], None, None] for each in (book.premium, book.variance))
        creeps = (payoff.creeping * query["end"] * (book.diffusive | book.falling))[:, None, None]

        def known(s: Array, claims: Array) -> Array:
            return np.asarray(
                (premium * book.falling + s[..., None] * variance / 2) * creeps - claims if creeps.any() else -claims
            )

        constants, doubt = np.zeros((2, *query["delta"].shape, 1, book.size), dtype=complex)
        if book.rising.any():
            terms = roots.left * known(roots.values, paid_at_roots(query, payoff, offset=True))
            constants[:, :, 0, book.rising] = -times(roots.from_left, terms.sum(axis=-1, keepdims=True))[..., 0]
            doubt[:, :, 0, book.rising] = times(np.abs(roots.from_left), np.abs(terms).sum(axis=-1, keepdims=True))[
                ..., 0
            ]
        if slope:
            edge, claims = constants + paid_in_all(query, payoff)[:, None, None], paid_on_line(line, payoff)
            at_zero = (creeps + edge * book.slowness[query["model"], None, None])[:, :, 0, :, None]
            forcing = (edge - premium * creeps) * book.diffusive - claims
            return line.solve_slope(at_zero, forcing[..., None], (np.abs(claims) + doubt.real)[..., None])
        given = known(line.s, paid_on_line(line, payoff, offset=True))
        constants, doubt = line.over_discounts(constants)[..., None], line.over_discounts(doubt.real)[..., None]
        values, size = line.solve((given[..., None], np.abs(given)[..., None]), (constants, doubt))
        if query.resolution.timed and book.falling.any():
            quiet = premium * line.s[..., None] - book.outflow[query["model"], None, None] - line.delta[..., None, None]
            values = values - line.summed(np.where(book.falling, premium * creeps / quiet, 0)[..., None])
        return values, size

    return Image(payoff.name, ("ending", "y") if payoff.sources else ("ending",), on)


def _decaying(line: Line, slope: bool) -> tuple[Array, Array]:
    """g^(s) = R (s - rho)^-1 - K(s)^-1 E L^-1, where E picks the rising states, and L has the left vectors there."""
    query, book, roots = line.query, line.query.book, line.query.roots
    sources = times(np.eye(book.size)[:, book.rising], roots.from_left)
    poles = (roots.right * (roots.values[:, :, None] if slope else 1))[:, :, None] / (
        line.s[..., None, None] - roots.values[:, :, None, None]
    )
    if slope:
        forcing = (sources * book.diffusive[:, None])[:, :, None]
        values, size = line.solve_slope(
            sources * book.slowness[query["model"], None, :, None], forcing, np.abs(forcing)
        )
    else:
        values, size = line.solve((sources[:, :, None], np.abs(sources[:, :, None])))
    return poles - values, size + 2 * np.abs(poles)


DECAYING = Image("decaying", (), _decaying)
