"""Simulated periods of a book with lines, draws and a treaty: their results, and their worst moments.

A treaty's first premiums are paid evenly over its year. Recoveries and reinstatement premiums fall due with the claim.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinlab import RiskModel
from ruinlab.plugins._simulation.events import Chain, Hits, Stays, drawn
from ruinlab.plugins.models import AnnualTreaty, Portfolio
from ruinlab.plugins.models._annual import treaty_of
from ruinlab.toolkit import Array, cached_property


def chains_of(model: RiskModel, whole: bool) -> list[dict[int, RiskModel]]:
    """The lines on each chain of regimes, by position. If `whole`, a portfolio is taken as one process."""
    if whole or not isinstance(model, Portfolio):
        return [{0: model}]
    return [{list(model.lines).index(name): model.lines[name] for name in chain} for chain in model.chains]


@dataclass(frozen=True)
class Years:
    """`count` paths up to `t`. `premiums` are those of the treaty's covers, and `regimes` the last on each chain."""

    count: int
    t: float
    stays: Stays
    hits: Sequence[Hits]
    regimes: list[Array]
    treaty: AnnualTreaty | None
    premiums: Array
    rng: np.random.Generator

    @classmethod
    def of(
        cls,
        model: RiskModel,
        count: int,
        t: float,
        rng: np.random.Generator,
        premiums: Array,
        regimes: list[Array] | None,
        whole: bool,
    ) -> Years:
        model = drawn(model, rng, count)
        treaty = None if (found := treaty_of(model)) is None else found[0]
        chains = [Chain.of(each, count, rng) for each in chains_of(model if treaty is None else treaty.base, whole)]
        regimes = [each.first_regimes() for each in chains] if regimes is None else [each.copy() for each in regimes]
        events = [event for chain, own in zip(chains, regimes, strict=True) for event in chain.run(own, t)]
        stays = Stays(*map(np.concatenate, zip(*(each for each in events if isinstance(each, Stays)), strict=True)))
        return cls(count, t, stays, [each for each in events if isinstance(each, Hits)], regimes, treaty, premiums, rng)

    def _sum(self, path: Array, amounts: Array) -> Array:
        return np.bincount(path, amounts, self.count)

    def by_line(self, lines: int) -> Array:
        """[line, path]: the losses before any treaty."""
        stays = self.stays
        noise = np.sqrt(stays.variance * stays.length) * self.rng.standard_normal(len(stays.path))
        found = np.bincount(
            stays.line * self.count + stays.path, noise - stays.premium * stays.length, lines * self.count
        )
        found = found.reshape(lines, self.count)
        for each in self.hits:
            found[each.line] += self._sum(each.path, each.amount)
        return found

    def largest(self) -> Array:
        found = np.zeros(self.count)
        for each in self.hits:
            np.maximum.at(found, each.path, each.amount)
        return found

    def _in_layers(self, hits: Hits) -> list[Array]:
        """Each claim, and its part in each layer."""
        parts = [np.maximum(hits.amount, 0)]
        if self.treaty is not None:
            own = self.treaty.map_arrays(lambda array: array[hits.path])
            parts += [each.part_of(hits.amount) * own.covers(each, hits.line) for each in own.layers]
        return parts

    @cached_property
    def totals(self) -> Array:
        """[row, path]: the claims, and then their total in each layer."""
        found = np.zeros((1 + len(self.treaty.layers if self.treaty else ()), self.count))
        for each in self.hits:
            found += [self._sum(each.path, part) for part in self._in_layers(each)]
        return found

    def recoveries(self, totals: Array, treaty: AnnualTreaty) -> list[Array]:
        """Of each cover, before its share."""
        found = [each.recovered(total) for each, total in zip(treaty.layers, totals[1:], strict=True)]
        left = totals[0] - sum(each.share * own for each, own in zip(treaty.layers, found, strict=True))
        return found + ([treaty.stop_loss.part_of(left)] if treaty.stop_loss else [])

    def _gain(self, totals: Array, treaty: AnnualTreaty) -> Array:
        """The recoveries less the reinstatement premiums."""
        covers = zip([*treaty.layers, treaty.stop_loss], self.recoveries(totals, treaty), strict=False)
        paid = (
            price * each.reinstated(total)
            for each, price, total in zip(treaty.layers, self.premiums, totals[1:], strict=False)
        )
        return np.asarray(sum(each.share * own for each, own in covers if each) - sum(paid))

    def net_by_line(self, lines: int) -> Array:
        """As `by_line`, after layers that each cover one line."""
        found = self.by_line(lines)
        if self.treaty is not None:
            for each, price, total in zip(self.treaty.layers, self.premiums, self.totals[1:], strict=True):
                found[self.treaty.line_of(each)] += price * (1 + each.reinstated(total)) - each.share * each.recovered(
                    total
                )
        return found

    def loss(self) -> Array:
        gross = self.by_line(int(self.stays.line.max()) + 1).sum(axis=0)
        return np.asarray(
            gross
            if self.treaty is None
            else gross + self.t * self.premiums.sum() - self._gain(self.totals, self.treaty)
        )

    def course(self, marks: Array) -> tuple[Array, Array, Array, Array]:
        """In the order of the paths and of time: path, time, the loss so far, and its peak since the event before.

        Besides the hits and the changes of regime, each of the `marks` is an event.
        """
        stays, everyone = self.stays, np.arange(self.count)
        times = [
            each.begin[each.within] + each.length[each.within] * self.rng.random(len(each.path)) for each in self.hits
        ]
        path = np.concatenate([*(each.path for each in self.hits), stays.path, stays.path, everyone.repeat(len(marks))])
        time = np.concatenate(
            [*times, stays.begin, np.minimum(stays.begin + stays.length, self.t), np.tile(marks, self.count)]
        )
        order = np.argsort(path + time / (2 * self.t), kind="stable")
        path, time, struck = path[order], time[order], sum(map(len, times))
        first = np.searchsorted(path, everyone)

        def running(values: Array) -> Array:
            """The sums within each path."""
            values = values.copy()
            values[first[1:]] -= np.add.reduceat(values, first)[:-1]
            return np.cumsum(values)

        def placed(values: Array, begin: int) -> Array:
            return np.pad(values, (begin, len(order) - begin - len(values)))[order]

        def over_time(rate: Array) -> Array:
            """What a rate of the stays adds up to since the event before."""
            return np.asarray(np.roll(running(placed(np.append(rate, -rate), struck)), 1) * waits)

        waits = np.maximum(np.diff(time, prepend=0.0), 0)
        waits[first] = 0.0
        moved, variance = (
            self.premiums.sum() * waits - over_time(stays.premium),
            np.maximum(over_time(stays.variance), 0),
        )
        peak = np.maximum(moved, 0)
        if stays.variance.any():
            # The maximum of a Brownian bridge.
            moved += np.sqrt(variance) * self.rng.standard_normal(len(order))
            peak = (moved + np.sqrt(moved**2 + 2 * variance * self.rng.standard_exponential(len(order)))) / 2
        jumps = placed(np.concatenate([np.zeros(0), *(each.amount for each in self.hits)]), 0)
        if self.treaty is not None and self.hits:
            totals = np.array(
                [
                    running(placed(np.concatenate(each), 0))
                    for each in zip(*map(self._in_layers, self.hits), strict=True)
                ]
            )
            gain = self._gain(totals, self.treaty.map_arrays(lambda array: array[path])) + np.zeros(len(order))
            jumps -= np.where(np.diff(path, prepend=-1) > 0, gain, np.diff(gain, prepend=0.0))
        loss = running(moved + jumps)
        return path, time, loss, np.maximum(loss - jumps - moved + peak, loss)

    def worst(self) -> Array:
        """The largest loss up to the horizon."""
        path, _, _, peak = self.course(np.zeros(0))
        return np.asarray(np.maximum.reduceat(peak, np.searchsorted(path, np.arange(self.count))))

    def at_marks(self, marks: Array, u: float) -> Array:
        """[row, path]: the time of ruin, and then the surplus at each mark, which stays as it is once ruined."""
        path, time, loss, peak = self.course(marks)
        ruin = np.minimum.reduceat(
            np.where(peak > u, np.arange(len(path)), len(path)), path.searchsorted(np.arange(self.count))
        )
        wanted = np.arange(self.count) + marks[:, None] / (2 * self.t)
        last = np.minimum(np.searchsorted(path + time / (2 * self.t), wanted, side="right") - 1, ruin)
        return np.vstack(
            [np.append(time, np.inf)[ruin], np.where(last == ruin, np.minimum(u - loss[last], 0), u - loss[last])]
        )
