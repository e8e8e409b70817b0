"""The transform of the year's loss under layers with annual terms.

The loss is N + the sum of kept_i(Z_i) + the premiums, where N has the claims outside those layers and Z_i is the total
in layer i. The book gives the joint transform E[exp(-s N - sum of v_i Z_i)], since a claim's is known:

    1 - E[exp(-s n - v z)] = s T_below(s) + exp(-s a) (1 - E[exp(-v z)]) + s T_above(s) exp(-v w)

for one layer of width w above a, where T transforms the survival function of a piece of n. In a tower, a claim that
reaches a layer has passed those below, and so gains their factors exp(-v w).

Each layer is a `LayerRule` in its v, and a tower is their product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ruinlab.plugins._laplace.claims import Claims
from ruinlab.plugins._laplace.laplace import Split
from ruinlab.plugins._loss.allocation import by_line
from ruinlab.plugins._loss.book import Book, Logarithm, Over, Points, Read
from ruinlab.plugins._loss.exponent import Losses
from ruinlab.plugins._loss.steps import common_span
from ruinlab.plugins._shared import polar
from ruinlab.plugins._treaty.layer import WRAPPED, Layer
from ruinlab.plugins._treaty.rule import LayerRule
from ruinlab.plugins.laws import Layer as PlainLayer
from ruinlab.plugins.laws import Retained
from ruinlab.toolkit import Array, cached_property, pulse, richardson

_MOST_ENTRIES, _ENTRIES_AT_ONCE = 2e7, 30_000
_MOST_ALIGNED, _NUDGE = 40, 2.0**-12
# A line, and the share by which its own s is larger.
Tilt = tuple[int, float]
_LATTICE = ("lattice", 0)


def _once(by_row: Array) -> Array:
    """Just the first row if all are alike, as they are under a factor on the rates."""
    return by_row[:1] if (by_row == by_row[:1]).all() else by_row


@dataclass
class Net(Book):
    """The `gross` book under these `layers`, for which `cost` is paid at the outset, with an expected `gain` in all.

    Cells of the same `kind` differ only in what is asked of them. Without `bound` the layers keep their annual terms.
    """

    gross: Book
    layers: Sequence[Layer]
    cost: float
    gain: Callable[[], Array]
    kind: Array
    bound: bool = False
    level: int = 0
    # The entries of the last transform, and the pieces, readings and transforms that are worth keeping.
    entries: float = 0
    kept: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def _annual(self) -> list[Layer]:
        return sorted((each for each in self.layers if each.last_kink), key=lambda each: each.terms.attachment)

    @cached_property
    def _alignments(self) -> list[tuple[int, bool, bool]]:
        return [each.alignment(self.gross, _MOST_ALIGNED // len(self._annual) ** 2) for each in self._annual]

    @property
    def _head_start(self) -> int:
        """One small lattice costs less than a round of refinement. Atoms between its points need a finer one."""
        if len(self._annual) != 1:
            return 0
        cells, _, regular = self._alignments[0]
        return (cells <= 2) * (1 if regular else 2)

    def _rules(self, level: int, period: float) -> list[LayerRule]:
        cells = (max(each[0], 2) * 2**level for each in self._alignments)
        return [LayerRule.of(*each, period) for each in zip(self._annual, cells, strict=True)]

    def affords(self, terms: int) -> bool:
        nodes = math.prod(each.count for each in self._rules(self.level + self._head_start + 2, np.inf))
        return nodes * terms <= 1.5 * _MOST_ENTRIES

    def net_span(self, span: float) -> float:
        if not span or not all(regular for *_, regular in self._alignments):
            return 0.0
        amounts = np.array(
            [
                span,
                *(
                    x
                    for each in self.layers
                    for x in (each.terms.attachment, each.width, each.last_kink, each.terms.aggregate_deductible)
                ),
            ]
        )
        span = common_span(amounts[np.isfinite(amounts)][None])[0]
        # What the insurer pays for each unit in a layer.
        slopes = [each.terms.share for each in self.layers]
        slopes += [
            each.premium * rate / each.terms.width for each in self.layers for rate in each.terms.reinstatements or ()
        ]
        return float(span * common_span(np.array([[1.0, *slopes]]))[0])

    def parts(self) -> Iterator[Book]:
        yield self.gross

    def total(self, amount: Callable[[Losses], Array], lines: Any = np.add, draws: Over = "mean") -> Array:
        return self.gross.total(amount, lines, draws)

    def ceded(self, lines: int = 0) -> tuple[Any, Any]:
        gain, error = (self.gain() @ self._owners(lines))[..., None] if lines else self.gain().sum(axis=1)
        return gain, error

    def _owners(self, lines: int) -> Array:
        """[layer, line]: whether the layer is that line's own."""
        return np.array([[each.treaty.line_of(each.terms) == at for at in range(lines)] for each in self.layers])

    @cached_property
    def _line_costs(self) -> Array:
        lines = len(self.layers[0].treaty.labels_along("line"))
        return np.asarray(np.array([each.premium for each in self.layers]) @ self._owners(lines))

    def _slopes(self, row: int, points: Points, level: int, readings: dict[Any, Any]) -> dict[int, Array]:
        """By central differences in each line's own s, for lines whose income is fixed."""
        fixed = self._line_costs - by_line(self.gross, len(self._line_costs), "income")[0][:, row]
        slopes = {}
        for line, amount in enumerate(fixed):
            below, above = (
                self._on_lattice(row, points, level, readings, (line, step))[0].value for step in (-_NUDGE, _NUDGE)
            )
            change = below - above + 2 * _NUDGE * points.s * amount
            slopes[line] = (change.real + 1j * np.angle(np.exp(1j * change.imag))) / (2 * _NUDGE * points.s)
        return slopes

    @cached_property
    def most_income(self) -> Array:
        return self.gross.most_income - self.cost

    @cached_property
    def has_fixed_income(self) -> Array:
        return self.gross.has_fixed_income

    @cached_property
    def lower_bound(self) -> Book:
        return self if self.bound else replace(self, bound=True)

    def refined(self, rule: Any = None) -> bool:
        if rule != _LATTICE:
            self.kept.pop("transforms", None)
            return self.gross.refined(rule)
        finer = bool(self.entries * 2 ** len(self._annual) <= _MOST_ENTRIES)
        self.level += finer
        return finer

    def _pieces(self, line: Losses, claims: Claims) -> list[tuple[Layer | None, float, Claims | None]]:
        """Each annual layer that covers this law, and then None; with what N has of a claim below it, and its law."""
        key = "pieces", id(claims), self.bound
        if key not in self.kept:
            own = [each for each in self.layers if each.treaty.covers(each.terms, line.line)]
            taken = tuple(
                PlainLayer.model_construct(
                    attachment=each.terms.attachment,
                    width=each.width,
                    share=1.0 if each.last_kink and not self.bound else each.terms.share,
                )
                for each in own
            )
            net = Retained.model_construct(base=claims.law, layers=taken)
            pieces: list[tuple[Layer | None, float, Claims | None]] = []
            for layer in [*(each for each in self._annual if any(each is one for one in own) and not self.bound), None]:
                below = np.inf if layer is None else float(np.ravel(net._layered(layer.terms.attachment))[0])
                law = net.replace_bound(limit=below) if taken else claims.law
                same = pieces and below <= pieces[-1][1]
                empty = below == 0 or not np.any(law.survival(np.zeros(1)))
                pieces.append((layer, below, None if same or empty else replace(claims, law=law)))
            self.kept[key] = claims, pieces
        return list(self.kept[key][1])

    def logarithm(self, rows: Array, points: Points) -> Logarithm:
        if self.bound or not self._annual:

            def read(line: Losses, claims: Claims, *rest: Any) -> Read:
                piece, nothing = self._pieces(line, claims)[-1][2], np.zeros((1, 1))
                return Read(Split(nothing, nothing, nothing)) if piece is None else points.read(line, piece, *rest)

            found = self.gross.logarithm(rows, replace(points, read=read))
            slopes = {line: each + self._line_costs[line] for line, each in found.slopes.items()}
            return replace(found, value=found.value - points.s * self.cost * (not points.claims_only), slopes=slopes)
        pairs, which = np.unique(self.kind[rows] + 1j * points.length, return_inverse=True)
        # A longer period has lower frequencies, which a coarser lattice serves as well. A shorter one hardly reaches
        # the layers.
        finest = np.clip(self._annual[-1].terms.attachment + self._annual[-1].width, pairs.imag.min(), pairs.imag.max())
        drops, self.entries = np.minimum(np.abs(np.log2(pairs.imag / finest)).astype(int), self.level + 1), 0
        each = [
            self._extrapolated(int(pair.real), replace(points, length=np.array([pair.imag])), self.level - drop)
            for pair, drop in zip(pairs, drops.tolist(), strict=True)
        ]
        value, size, shift, noise = (
            np.concatenate([getattr(one, name) for one in each])[which] for name in ("value", "size", "shift", "noise")
        )
        doubts = {key: np.concatenate([one.doubts[key] for one in each])[which] for key in each[0].doubts}
        slopes = {line: np.concatenate([one.slopes[line] for one in each])[which] for line in each[0].slopes}
        return Logarithm(value - points.s * self.cost * (not points.claims_only), size, shift, noise, doubts, slopes)

    def _extrapolated(self, row: int, points: Points, level: int) -> Logarithm:
        """From three lattices, by Richardson's method. The one before it says how good that is."""
        first = max(0, level + self._head_start)
        known, levels = self.kept.setdefault("transforms", {}), range(first, first + 3)
        keys = [(row, points.length[0], len(points.unit), points.nudge, points.claims_only, level) for level in levels]
        readings = self.kept["transforms"].setdefault(keys[0][:-1], {})
        for key in (each for each in keys if each not in known):
            known[key] = self._on_lattice(row, points, key[-1], readings)
        coarse, middle, fine = (known[key][0] for key in keys)
        assert isinstance(fine, Logarithm)
        self.entries = max(self.entries, known[keys[-1]][1])
        coarser, finer = (np.exp(each.value - fine.value) for each in (coarse, middle))
        worse, best = richardson([coarser, finer, np.ones(1)], 4)
        doubt = (best - worse) / 6
        if not all(kinks for _, kinks, _ in self._alignments):
            # The error is then a series only on average, and the two extrapolations may agree by luck.
            doubt = 6 * doubt + (1 - finer) / 6
        elif not all(atoms for *_, atoms in self._alignments):
            # An atom close to an end of a layer leaves an error of the first order.
            doubt = 12 * doubt
        doubts = {key: each / best for key, each in (fine.doubts | {_LATTICE: doubt}).items()}
        before, after = (self._slopes(row, points, each, readings) if points.nudge else {} for each in levels[1:])
        slopes = {line: richardson([finer * before[line], after[line]], 4)[0] / best for line in after}
        size = 2 * fine.size / np.abs(best)
        return replace(fine, value=fine.value + np.log(best), size=size, doubts=doubts, slopes=slopes)

    def _on_lattice(
        self, row: int, points: Points, level: int, readings: dict[Any, Any], tilt: Tilt = (-1, 0.0)
    ) -> tuple[Logarithm, int]:
        """Also the entries that it took."""
        period = float(points.length[0])
        rules = self._rules(level, period)
        nodes = math.prod(each.count + 1 for each in rules)
        most, parts = max(1, _ENTRIES_AT_ONCE // nodes), []
        for first in range(0, len(points.unit), most):
            pulse()
            parts.append(self._at(row, points, slice(first, first + most), rules, readings, tilt))
        value, size = (np.hstack([getattr(each, name) for each in parts]) for name in ("value", "size"))
        doubts = {key: np.hstack([each.doubts[key] for each in parts]) for key in parts[0].doubts}
        zero = np.zeros(1)
        # What wraps round is added in one place, and is missing from the years that use up the cover.
        found = Logarithm(value, size, parts[0].shift + zero, parts[0].noise + zero + 2 * WRAPPED, doubts)
        return found, nodes * len(points.unit)

    def _at(
        self, row: int, points: Points, some: slice, rules: Sequence[LayerRule], readings: dict[Any, Any], tilt: Tilt
    ) -> Logarithm:
        """At `some` of the points. Arrays are [row, k, a node for each layer]."""
        s, shape = points.s[0, some], tuple(each.count + 1 for each in rules)
        wide = s.reshape(-1, *[1] * len(rules))

        def along(array: Array, axis: int) -> Array:
            return array.reshape(*array.shape[:-1], *(size if at == axis else 1 for at, size in enumerate(shape)))

        def read(line: Losses, claims: Claims, count: Array, rows: Array, length: Array) -> Read:
            # For each piece from the lowest up: what it adds, and the factor that it gives to all above it.
            stages: list[tuple[Any, Any]] = []
            step = tilt[1] * (line.line == tilt[0])
            before: Any = 0.0
            shift = noise = 0 * before
            for at, (layer, below, piece) in enumerate(self._pieces(line, claims)):
                added: Any = 0.0
                passed: Any = 0.0
                if piece is not None:
                    if (key := (id(claims), at, rows.tobytes())) not in readings:
                        readings[key] = points.read(line, piece, count, rows, length)
                    found = readings[key]
                    base, rest, slope = found.transform
                    whole = (base + rest + step * points.s * slope) * (1 + step) if step else base + rest
                    so_far = _once(whole[:, some]).reshape(-1, *wide.shape)
                    added, before, shift, noise = so_far - before, so_far, shift + found.shift, noise + found.noise
                if layer is not None:
                    axis = next(axis for axis, each in enumerate(rules) if each.layer is layer)
                    if (tails := (id(claims), at, rules[axis].cells)) not in self.kept:
                        self.kept[tails] = layer.tails(
                            claims, np.arange(claims.count), rules[axis].cells, not self._alignments[axis][2]
                        )
                    inside, through = rules[axis].of_claims(self.kept[tails][_once(claims.owner[rows])], s * (1 + step))
                    added = added + along(inside, axis) * (np.exp(-wide * (1 + step) * below) / wide)
                    passed = along(through, axis)
                stages.append((added, passed))
            # By Horner's rule, only the last step has the size of all the lattices together.
            joint = stages.pop()[0]
            for added, passed in reversed(stages):
                joint = added + passed * joint
            joint = np.broadcast_to(joint, np.broadcast_shapes(np.shape(joint), (1, len(s), *shape)))
            joint = joint.reshape(len(joint), -1)
            return Read(Split(np.zeros((1, 1)), joint, joint), shift, noise)

        found = self.gross.logarithm(
            np.array([row]), Points(points.unit[some].repeat(math.prod(shape)), points.length, read, points.claims_only)
        )
        logs = found.value.reshape(len(s), -1)
        top = logs.real.max(axis=1)
        terms = polar.exp(logs - top[:, None]).reshape(len(s), *shape)
        for axis, rule in enumerate(rules):
            is_tilted = tilt[1] and rule.layer.treaty.line_of(rule.layer.terms) == tilt[0]
            terms *= along(rule.weights(s * (1 + tilt[1] * is_tilted)), axis)
        terms = terms.reshape(len(s), -1)
        total = terms.sum(axis=1)
        total = np.where(np.abs(total) < 1e-200, 1e-200, total)
        size = np.linalg.norm(np.abs(terms) * (found.size.reshape(terms.shape) + 8), axis=1) / np.abs(total)
        doubts = {
            key: ((terms * each.reshape(terms.shape)).sum(axis=1) / total)[None] for key, each in found.doubts.items()
        }
        return Logarithm((top + np.log(total))[None], size[None], found.shift, found.noise, doubts)
