"""What ruin pays, as a function of the surplus x at which the ruinous claim begins."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ruinlab import AccuracyError
from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Laplace
from ruinlab.plugins._laplace.moments import Moments
from ruinlab.plugins._laplace.profile import Profile, Span
from ruinlab.plugins._shared.penalties import Penalty
from ruinlab.plugins._shared.penalty_integrals import expected_penalty
from ruinlab.plugins._transform.query import Query
from ruinlab.toolkit import Array

# The relative fit of a density's profile, and of a penalty's, which are both found less exactly than a survival
# function.
_DENSITY_FIT, _PENALTY_FIT = 1e-9, 1e-8


@dataclass(frozen=True)
class Forcing:
    """`creeping` is paid for ruin without a claim. A claim pays 1, or its deficit to the power `order`; or nothing
    without `by_claim`. With `sources`, one for each law, it pays those, and the query's `source` has their owners.
    """

    name: Hashable
    creeping: float = 0.0
    by_claim: bool = True
    order: int = 0
    sources: tuple[Laplace, ...] = ()

    @classmethod
    def of_cause(cls, cause: str) -> Forcing:
        return cls(cause, float(cause != "claim"), cause != "creeping")

    def transforms(self, query: Query) -> list[tuple[Laplace, Array]]:
        if self.sources:
            return [(each, query["source"][:, at]) for at, each in enumerate(self.sources)]
        return [(replace(each.laplace, order=self.order), each.owner[query["model"]]) for each in query.book.claims]


def _from_profiles(query: Query, y: Array, fit: Callable[[Claims, Array, Array], Profile]) -> tuple[Query, Forcing]:
    """A profile for each distinct pair of a law and a y."""
    owners, sources = [], []
    for claims in query.book.claims:
        pairs, owner = np.unique(claims.owner[query["model"]] + 1j * y, return_inverse=True)
        profile = fit(claims, pairs.real.astype(int), pairs.imag)
        if profile.rough.any():
            raise AccuracyError(f"what a claim of {claims.law!r} pays at ruin is too rough to integrate")
        owners.append(owner)
        sources.append(Laplace(Moments(profile)))
    return query.given(source=np.column_stack(owners), y=y), Forcing(object(), sources=tuple(sources))


def _shifted_span(claims: Claims, law: Array, y: Array, order: int = 0, fine: bool = False) -> Span:
    return Span.of(lambda at, x: claims.survival(law[at], x + y[at]), len(y), order, fine, deep=not order)


def exceeding(query: Query, y: Array) -> tuple[Query, Forcing]:
    """1 for a deficit above y: the survival function at x + y."""

    def fit(claims: Claims, law: Array, y: Array) -> Profile:
        sizes, masses = (each[law] for each in claims.atoms)
        span = _shifted_span(claims, law, y, fine=claims.detail.fine)
        return Profile.fit(lambda at, x: claims.survival(law[at], x + y[at]), span, sizes - y[:, None], masses)

    return _from_profiles(query, y, fit)


def deficit_at(query: Query, y: Array) -> tuple[Query, Forcing]:
    """The density of the deficit at y, for laws without atoms: their density at x + y."""

    def fit(claims: Claims, law: Array, y: Array) -> Profile:
        span, nothing = _shifted_span(claims, law, y, fine=True), np.zeros((len(y), 0))
        return Profile.fit(lambda at, x: claims.laws(law[at]).density(x + y[at]), span, nothing, nothing, _DENSITY_FIT)

    return _from_profiles(query, y, fit)


def penalised(query: Query, function: Callable[..., Any]) -> tuple[Query, Forcing]:
    """E[w(x, size - x); size > x], by quadrature for one law at a time."""
    penalty = Penalty(function)

    def fit(claims: Claims, law: Array, y: Array) -> Profile:
        singles = [claims.law.map_arrays(lambda array, at=at: float(array[at])) for at in law]  # type: ignore[misc]
        expected = [expected_penalty(each, penalty)[0] for each in singles]

        def values(owner: Array, x: Array) -> Array:
            result = np.zeros(x.shape)
            for each in np.unique(owner):
                result[:, owner == each] = expected[each](x[:, owner == each].ravel()).reshape(len(x), -1)
            return result

        span, nothing = _shifted_span(claims, law, y, order=1), np.zeros((len(y), 0))
        span = replace(span, low=np.minimum(span.low, span.typical - 40), slight=span.slight - np.inf)
        return Profile.fit(values, span, nothing, nothing, _PENALTY_FIT)

    query, payoff = _from_profiles(query, np.zeros(len(query)), fit)
    return query, replace(
        payoff, creeping=float(penalty(0.0, 0.0)) if (query.book.diffusive | query.book.falling).any() else 0.0
    )
