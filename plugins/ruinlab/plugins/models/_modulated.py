"""Models driven by a Markov chain of regimes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ruinlab import Condition, Description, InputError, Jumps, Law, Matrix, NonNegative, SizeLaw, Vector, load_law
from ruinlab.plugins._shared.checks import ROUNDING, check_length, rates_off_diagonal
from ruinlab.plugins.models._base import AdditiveModel, Dynamics, Initial, Regime
from ruinlab.toolkit import FINITE, NON_NEGATIVE, Array, as_generator, diagonal, is_sequence, lift


class Stream(Description):
    """While in `regime`, jumps of law `size` come at `rate` and move the regime `to` another, or leave it."""

    units = {"rate": (0, -1)}
    meanings = {
        "regime": "The regime in which the jumps come",
        "to": "The regime that a jump leads to; by default the same",
        "rate": "The mean number of jumps per unit time",
        "size": "The law of a jump",
    }
    regime: Regime = 0
    to: Regime | None = None
    rate: NonNegative
    size: Law


class _Switching(AdditiveModel):
    """`switching` is the generator of regime changes without a jump; a diagonal left at 0 is filled in.

    `initial` is a vector or a regime, by default the stationary law.
    """

    meanings = {"switching": "The rates of the changes of regime that bring no jump; a diagonal left at 0 is filled in"}
    switching: Annotated[Matrix, FINITE] | None = None
    initial: Initial | None = None

    def _regime_count(self) -> int:
        fields = (self.switching, self.regimes, getattr(self, "rates", None), self.initial)
        return next((len(each) for each in fields if isinstance(each, tuple)), 0) or self._implied_count()

    def _implied_count(self) -> int:
        return 1

    def _switching(self) -> Array:
        if self.switching is None:
            return np.zeros((self._regime_count(),) * 2)
        return as_generator(self.array(self.switching))

    def conditions(self) -> Iterator[Condition]:
        if self.switching is not None:
            matrix = self.array(self.switching)
            yield from rates_off_diagonal("switching", matrix)
            sums, own = matrix.sum(axis=1), diagonal(matrix)
            balanced = (own == 0) | (np.abs(sums) <= ROUNDING * np.abs(own))
            yield Condition("switching", balanced, "must sum to 0 (or leave its diagonal entry at 0)", sums, leading=1)
        yield from super().conditions()

    def _merged(self, streams: list[tuple[Array, int, SizeLaw]]) -> list[Jumps]:
        """Streams with the same law and destination become one, and share their phases."""
        merged: dict[int, list[tuple[Array, SizeLaw]]] = {}
        for rates, to, size in streams:
            known = merged.setdefault(to, [])
            at = next((at for at, (_, law) in enumerate(known) if law == size), None)
            if at is None:
                known.append((rates, size))
            else:
                known[at] = (known[at][0] + rates, size)
        return [Jumps(rates, self._only(to), size) for to, known in merged.items() for rates, size in known]

    def _leaving(self, regime: str | int, rate: Any, ndim: int) -> Array:
        return np.asarray(lift(self._only(regime), 1, ndim) * rate)


class MarkovAdditive(_Switching):
    """The general model: regimes with their own premium and volatility, and streams of `claims` and `injections`."""

    kind = "markov_additive"
    example = {
        "premium": [1.5, 1],
        "volatility": [0, 0.5],
        "switching": [[-0.5, 0.5], [1, -1]],
        "claims": [{"rate": 1, "to": 1, "size": {"law": "exponential", "mean": 1}}],
        "injections": [{"regime": 1, "rate": 0.2, "size": {"law": "exponential", "mean": 1}}],
    }
    meanings = {
        "claims": "A list of streams {regime, to, rate, size} of downward jumps",
        "injections": "A list of such streams of upward jumps",
    }
    claims: tuple[Stream, ...] = ()
    injections: tuple[Stream, ...] = ()

    def _implied_count(self) -> int:
        return max(len(each) if isinstance(each, tuple) else 1 for each in (self.premium, self.volatility))

    def check_structure(self) -> None:
        super().check_structure()
        for field in ("claims", "injections"):
            for at, stream in enumerate(getattr(self, field)):
                self._position(stream.regime, f"{field}[{at}].regime")
                if stream.to is not None:
                    self._position(stream.to, f"{field}[{at}].to")

    def _dynamics(self) -> Dynamics:
        ndim = self.batch_ndim

        def jumps(streams: tuple[Stream, ...]) -> list[Jumps]:
            ends = [self._position(each.regime if each.to is None else each.to) for each in streams]
            rates = [self._leaving(each.regime, each.rate, ndim) for each in streams]
            return self._merged(list(zip(rates, ends, (each.size for each in streams), strict=True)))

        return self._switching(), jumps(self.claims), jumps(self.injections)


class MarkovModulated(_Switching):
    """In regime i, claims of law `sizes[i]` arrive at `rates[i]`."""

    kind = "markov_modulated"
    example = {
        "premium": 1.5,
        "switching": [[-0.5, 0.5], [1, -1]],
        "rates": [0.5, 2],
        "sizes": [{"law": "exponential", "mean": 1}] * 2,
    }
    meanings = {
        "rates": "The mean number of claims per unit time in each regime",
        "sizes": "The law of a claim in each regime",
    }
    rates: Annotated[Vector, NON_NEGATIVE]
    sizes: tuple[Law, ...]

    def check_structure(self) -> None:
        super().check_structure()
        for field in ("rates", "sizes"):
            check_length(field, getattr(self, field), self._regime_count(), "regime")

    def _dynamics(self) -> Dynamics:
        ndim = self.batch_ndim
        streams = [(self._leaving(at, self.rates[at], ndim), at, size) for at, size in enumerate(self.sizes)]
        return self._switching(), self._merged(streams), []


class Mmbm(_Switching):
    """Markov-modulated Brownian motion: a drift and a volatility in each regime, and no jumps."""

    kind = "mmbm"
    example = {"premium": [1, -0.3], "volatility": [1, 2], "switching": [[-0.5, 0.5], [1, -1]]}

    def _dynamics(self) -> Dynamics:
        return self._switching(), [], []


def _to_laws(value: Any) -> Any:
    if not is_sequence(value):
        return load_law(value)

    def entry(row: int, column: int, law: Any) -> SizeLaw | None:
        try:
            return None if law is None or law == {} else load_law(law)
        except InputError as error:
            raise error.within(f"[{row}][{column}]") from None

    if not all(is_sequence(row) and len(row) == len(value) for row in value):
        raise InputError("", "must be one law, or a square matrix of laws")
    return tuple(tuple(entry(i, j, law) for j, law in enumerate(row)) for i, row in enumerate(value))


class MarkovianArrivals(AdditiveModel):
    """A Markovian arrival process: `d0` holds the rates of regime changes without a claim, `d1` those with one.

    `size` is one law, or a matrix of laws by the regimes before and after; an unused entry may be empty.
    """

    kind = "markovian_arrivals"
    example = {
        "premium": 1.6,
        "d0": [[-3, 0.2], [0.1, -0.6]],
        "d1": [[2.5, 0.3], [0.1, 0.4]],
        "size": {"law": "exponential", "mean": 0.8},
    }
    meanings = {
        "d0": "The rates of the changes of regime without a claim",
        "d1": "The rates of those with a claim",
        "size": "The law of a claim, or a matrix of laws in which an unused entry may be {}",
    }
    d0: Annotated[Matrix, FINITE]
    d1: Annotated[Matrix, NON_NEGATIVE]
    size: Annotated[Any, PlainValidator(_to_laws)]
    initial: Initial | None = None

    def _regime_count(self) -> int:
        return len(self.d0)

    def _is_used(self, row: int, column: int) -> bool:
        return not isinstance(self.d1[row][column], float) or self.d1[row][column] != 0

    def check_structure(self) -> None:
        super().check_structure()
        check_length("d1", self.d1, len(self.d0), "row of d0")
        if isinstance(self.size, tuple):
            check_length("size", self.size, len(self.d0), "row of d0")
            for row, column in np.ndindex(len(self.d0), len(self.d0)):
                if self.size[row][column] is None and self._is_used(row, column):
                    raise InputError(f"size[{row}][{column}]", "needs a law, since d1 has a rate there")

    def conditions(self) -> Iterator[Condition]:
        d0 = self.array(self.d0)
        yield from rates_off_diagonal("d0", d0)
        sums = d0.sum(axis=1) + self.array(self.d1).sum(axis=1)
        balanced = np.abs(sums) <= ROUNDING * np.abs(diagonal(d0))
        yield Condition("d0", balanced, "and the same row of d1 must together sum to 0", sums, leading=1)
        yield from super().conditions()

    def _dynamics(self) -> Dynamics:
        d1, count = self.array(self.d1), len(self.d0)
        claims = []
        for to in range(count):
            sources = [row for row in range(count) if self._is_used(row, to)]
            while sources:
                law = self.size[sources[0]][to] if isinstance(self.size, tuple) else self.size
                alike = [row for row in sources if law is self.size or self.size[row][to] == law]
                claims.append(
                    Jumps(d1[:, to] * lift(np.isin(range(count), alike), 1, d1.ndim - 2), self._only(to), law)
                )
                sources = [row for row in sources if row not in alike]
        return as_generator(self.array(self.d0)), claims, []
