"""Several lines of business that share one surplus."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictBool

from ruinlab import Condition, InputError, Model, RiskModel, SurplusProcess, UnsupportedError
from ruinlab.plugins.models._controls import Controlled
from ruinlab.plugins.models._wrapper import CLASSICAL
from ruinlab.toolkit import Array, cached_property, inner_models, lift, limits

_ADDITIVE = frozenset({"diffusion", "injections"})


class Portfolio(RiskModel):
    """The `lines`, which share one surplus. They are independent, unless a factor spans them or they share regimes.

    Its regimes are the combinations of those of its lines.
    """

    kind = "portfolio"
    example = {"lines": {"motor": CLASSICAL, "fire": CLASSICAL | {"rate": 0.5, "premium": 0.8}}}
    meanings = {
        "lines": "A table of models, by name",
        "shared_regimes": "Whether the lines that have regimes all follow one chain",
    }
    lines: Annotated[dict[str, Model], Field(min_length=1, max_length=limits.LINES)]
    shared_regimes: StrictBool = False

    def labels_along(self, dimension: str) -> tuple[str | int, ...]:
        return tuple(self.lines) if dimension == "line" else ()

    def sets_prices(self) -> bool:
        return False

    @cached_property
    def modulated(self) -> list[str]:
        """The lines that have regimes."""
        return [name for name, line in self.lines.items() if len(line.regime_labels()) != 1]

    @cached_property
    def chains(self) -> list[list[str]]:
        """The lines on each chain of regimes. A line without regimes has a chain of one regime."""
        shared = self.modulated if self.shared_regimes else []
        return [each for each in (shared, *([name] for name in self.lines if name not in shared)) if each]

    def on_chain(self, at: int, weights: Array) -> Array:
        """Weights of the portfolio's regimes, summed to those of one of its `chains`."""
        counts = [len(self.lines[chain[0]].regime_labels()) for chain in self.chains]
        return np.asarray(weights.reshape(math.prod(counts[:at]), counts[at], -1, *weights.shape[1:]).sum(axis=(0, 2)))

    def regime_labels(self) -> tuple[str | int, ...]:
        """None at all, if there are too many to list."""
        chains = [self.lines[name].regime_labels() for name in self.modulated[: 1 if self.shared_regimes else None]]
        if len(chains) < 2:
            return chains[0] if chains else (0,)
        if math.prod(map(len, chains)) > limits.REGIMES:
            return ()
        return tuple(", ".join(map(str, each)) for each in itertools.product(*chains))

    def check_structure(self) -> None:
        for name, line in self.lines.items():
            if not name or set(name) & set(".[]*"):
                raise InputError("lines", f"the name {name!r} cannot be used in a path; leave out . [ ] and *")
            for inner in _all_within(line):
                if isinstance(inner, Controlled) or inner.kind in ("annual_treaty", "plan"):
                    problem = (
                        f"has a {inner.kind}, which acts on the whole surplus or year; put that round the portfolio"
                    )
                    raise InputError(f"lines.{name}", problem)
        for name in self.modulated[1:] if self.shared_regimes else ():
            first, own = (self.lines[each].regime_labels() for each in (self.modulated[0], name))
            if own != first:
                problem = f"has the regimes {list(own)}, but lines.{self.modulated[0]} has {list(first)}"
                raise InputError(f"lines.{name}", f"{problem}; shared regimes must be the same")

    def conditions(self) -> Iterator[Condition]:
        if not self.shared_regimes or len(self.modulated) < 2:
            return
        first, *_ = processes = [self._process_of(name) for name in self.modulated]
        for name, own in zip(self.modulated, processes, strict=True):
            alike = f"must be that of lines.{self.modulated[0]}, since the regimes are shared"
            yield Condition(f"lines.{name}.switching", _same(own.switching, first.switching).all(axis=(0, 1)), alike)
            yield Condition(f"lines.{name}.initial", _same(own.initial, first.initial).all(axis=0), alike)
            still = _same(own.regime_generator, own.switching).all(axis=(0, 1))
            yield Condition(f"lines.{name}", still, "changes its regime by its own claims, so it cannot share regimes")

    def _process_of(self, name: str) -> SurplusProcess:
        process: SurplusProcess | None = self.lines[name].process()
        if process is None:
            raise UnsupportedError(f"the line {name} is not a Markov-additive process")
        if other := process.features - _ADDITIVE:
            raise UnsupportedError(f"the line {name} has {' and '.join(sorted(other))}, which lines cannot have")
        return process.lifted(self.batch_ndim)

    def accounts(self) -> dict[str, Any]:
        each = [line.accounts() for line in self.lines.values()]
        names = [
            name for name in max(each, key=len) if name == "expected_injections" or all(name in own for own in each)
        ]
        return {name: sum(own.get(name, 0.0) for own in each) for name in names}

    def process(self) -> SurplusProcess:
        if not self.regime_labels():
            raise UnsupportedError(
                f"the lines' regimes make more than {limits.REGIMES:,} combinations; let them share their regimes"
            )
        chains = (_on_one_chain([self._process_of(name) for name in chain]) for chain in self.chains)
        return _merged(reduce(_independent_sum, chains))


def _all_within(model: RiskModel) -> Iterator[RiskModel]:
    yield model
    for _, inner in inner_models(model):
        yield from _all_within(inner)


def _same(left: Array, right: Array) -> Array:
    return np.asarray(np.isclose(left, right, rtol=1e-9, atol=0))


def _on_one_chain(parts: Sequence[SurplusProcess]) -> SurplusProcess:
    return SurplusProcess(
        reduce(np.add, (each.premium for each in parts)),
        np.sqrt(sum(each.volatility**2 for each in parts)),
        parts[0].switching,
        parts[0].initial,
        sum((each.claims for each in parts), ()),
        sum((each.injections for each in parts), ()),
    )


def _kron(left: Array, right: Array) -> Array:
    """The Kronecker product of two batches of vectors."""
    product = left[:, None] * right[None]
    return np.asarray(product.reshape(-1, *product.shape[2:]))


def _independent_sum(one: SurplusProcess, other: SurplusProcess) -> SurplusProcess:
    """The regime is the pair of theirs. A jump of either leaves the other's regime, so it splits into one for each."""
    units = [lift(np.eye(each.regime_count), 2, one.ndim) for each in (one, other)]

    def paired(side: int, own: Array, rest: Array) -> Array:
        return _kron(rest, own) if side else _kron(own, rest)

    def widened(side: int, part: SurplusProcess) -> SurplusProcess:
        rest = units[1 - side]
        claims, injections = (
            tuple(
                replace(each, rates=paired(side, each.rates, only), to=paired(side, each.to, only))
                for each in streams
                for only in rest
            )
            for streams in (part.claims, part.injections)
        )
        premium, volatility = (paired(side, each, rest.sum(axis=0)) for each in (part.premium, part.volatility))
        return SurplusProcess(premium, volatility, part.switching, part.initial, claims, injections)

    switching = one.switching[:, None, :, None] * units[1][None, :, None] + (
        units[0][:, None, :, None] * other.switching[None, :, None]
    )
    count, total = one.regime_count * other.regime_count, _on_one_chain([widened(0, one), widened(1, other)])
    switching = switching.reshape(count, count, *switching.shape[4:])
    return replace(total, switching=switching, initial=_kron(one.initial, other.initial))


def _merged(process: SurplusProcess) -> SurplusProcess:
    """Claims of the same law that lead to the same regime become one stream, and share their phases."""
    claims: list[Any] = []
    for new in process.claims:
        at = next(
            (at for at, old in enumerate(claims) if old.size == new.size and np.array_equal(old.to, new.to)), None
        )
        if at is None:
            claims.append(new)
        else:
            claims[at] = replace(new, rates=claims[at].rates + new.rates)
    return replace(process, claims=tuple(claims))
