"""Choosing the mesh: graded towards each change of rule, then split where the solution asks for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ruinlab import Phases, Solution
from ruinlab.plugins._bands.equations import DAMPING, PAYMENTS, TARGETS, Course
from ruinlab.plugins._bands.panels import TERMS, Panels
from ruinlab.toolkit import Array, money_scale, settle

_MOST_UNKNOWNS = 6000
_LARGE_BOOK = 1000
_MOST_ROUNDS = 14
_TIME_TERMS = (20, 32, 64, 128, 256)
_MOST_WORK = 1.5e11
# Values below this share of the largest are held to an absolute error.
_SLIGHT = 1e-7
_HEAVIEST_ATOMS = 4
_ROUNDING = 5e-11


def _claims_per_interest(course: Course) -> float:
    """The claims that the quietest regime has while interest changes a drift by its own size."""
    rates, slope = sum(each.rates for each in course.process.claims), np.abs(course.levels.slope).max()
    return float(np.min(rates) / slope) if slope else 0.0


def _fronts(course: Course) -> tuple[Array, Array]:
    """In a large book the solution turns sharply where interest balances a regime's profit: there, and how sharply."""
    levels, claims = course.levels, course.process.claims
    if _claims_per_interest(course) < _LARGE_BOOK:
        return np.zeros(0), np.zeros(0)
    means = [each.size.mean_size().item() for each in claims]
    outgo, squares = (
        sum(each.rates.ravel() * mean**power for each, mean in zip(claims, means, strict=True)) for power in (1, 2)
    )
    fronts, bounds = (outgo - levels.constant) / levels.slope, np.concatenate([[-np.inf], levels.edges, [np.inf]])
    widths = 3 * np.sqrt(squares / np.abs(levels.slope))
    within = (fronts - widths > bounds[:-1, None]) & (fronts + widths < bounds[1:, None])
    return fronts[within], widths[within]


def _finest_at(course: Course, marks: Array, finest: float) -> Array:
    """A large book hardly feels a mark at which only the interest changes, or its floor if it has no other use."""
    levels, size = course.levels, _claims_per_interest(course)
    if size < _LARGE_BOOK or levels.grace is not None or levels.bailout or course.name in TARGETS:
        return np.full(len(marks), finest)
    (below, above), drifts = (levels.band(marks, each) for each in (True, False)), levels.drift(marks)
    same = [each[below] == each[above] for each in (levels.dividends, levels.ruin_rate)]
    smooth = np.all([*same, drifts == levels.drift(marks, True), marks[:, None] < levels.ceilings], axis=(0, 2))
    inner = (marks > levels.floor) & np.isin(marks, levels.edges) & (drifts != 0).all(axis=1)
    sure = (
        (marks == levels.floor)
        & (drifts <= 0).all(axis=1)
        & (course.name in ("ruin_probability", "ruin_time_transform"))
    )
    return np.asarray(finest * np.where(smooth & inner, np.sqrt(size), np.where(sure, size / 30, 1.0)))


def first_mesh(course: Course, largest_u: float) -> Panels:
    process, levels, kernels = course.process, course.levels, course.kernels
    claims, injections = (
        [kernels[at] for at in part] for part in np.split(np.arange(len(kernels)), [len(process.claims)])
    )
    typical = [2.0 ** each.profile.span.typical[0] / (1 if each.law.phases() else 8) for each in kernels.values()]
    speed, variance = np.abs(levels.constant).max(), process.volatility.ravel() ** 2
    layers = variance[variance > 0] / max(speed, 1e-300)
    finest = min([*typical, *(4 * layers), money_scale(process).item()]) / 2
    marks = np.concatenate([levels.edges, levels.ceilings, [levels.floor], levels.turning_points()])
    low = levels.floor
    if low < 0 and course.name not in PAYMENTS:
        marks = np.append(marks, course.payoff.marks)
    period = levels.grace.mean().item() * 40 if isinstance(levels.grace, Phases) else levels.grace or 0.0
    if isinstance(levels.grace, float):
        marks = np.append(marks, -levels.constant[0][(variance == 0) & (levels.slope[0] == 0)].clip(0) * period)
    if course.name in TARGETS:
        marks = np.append(marks, course.asked.b)
    marks = marks[np.isfinite(marks)]
    bulk = max(
        np.abs(marks).max(), largest_u, money_scale(process).item(), speed * period + np.sqrt(variance.max() * period)
    )
    if levels.bailout:
        low = -max([finest, *(each.reach for each in claims)]) if course.name == "expected_bailouts" else -finest
    elif np.isinf(low):
        low = -max([1e3 * bulk, *(each.reach for each in claims if course.order and course.name not in PAYMENTS)])
    if course.name in TARGETS:
        high = course.asked.b
    elif np.isfinite(levels.ceilings).all():
        high = max(
            largest_u,
            levels.ceilings.max() + max([finest, *(each.reach for each in injections if course.name in PAYMENTS)]),
        )
    else:
        high = bulk * (1e5 if levels.escapes or course.open_top else 1e9)
    fronts, widths = _fronts(course)
    mesh = Panels.graded(
        np.append(marks, fronts), low, high, np.append(_finest_at(course, marks, finest), widths), 10 * bulk
    )
    # An atom bends the solution at its own distance above each mark.
    bends = [
        sizes[np.argsort(-masses)[:_HEAVIEST_ATOMS]]
        for sizes, masses in (each.law.atoms() for each in claims)
        if len(sizes) < 50
    ]
    extra = (np.unique(marks[(marks >= low) & (marks <= high)])[:, None] + np.concatenate([[0.0], *bends])).ravel()
    apart = np.abs(extra[:, None] - mesh.faces).min(axis=1) > 1e-6 * finest
    return replace(mesh, faces=np.union1d(mesh.faces, extra[apart & (extra > low) & (extra < high)]))


@dataclass
class Refiner:
    """It keeps its mesh and solution for the next step of a search. `aim` is tried for while that is cheap."""

    course: Course
    tolerance: float
    aim: float
    floor_in_time: float
    panels: Panels | None = None
    terms: int = _TIME_TERMS[0]
    solution: tuple[Array, Array, Array, Array] | None = None

    def values(self, u: Array, start: Array, target: Array | None) -> tuple[Solution, Array]:
        """At each u with its law `start` over the regimes; and where the tolerance is met."""
        course = self.course
        if self.panels is None or u.max() > self.panels.faces[-1] / (1 if self._is_bounded else 1e3):
            self.panels, self.solution = first_mesh(course, float(u.max()) * (1 if target is None else 4)), None
        best, met = Solution(np.full(len(u), np.nan), np.full(len(u), np.inf)), np.zeros(len(u), dtype=bool)
        for _ in range(_MOST_ROUNDS):
            panels = self.panels
            fine, coarse, later, sums = self.solution = self.solution or course.solve(panels, self.terms)
            value, other, alias, *in_time = (
                (panels.evaluate(each, u) * start).sum(axis=0) for each in (fine, coarse, later, *sums)
            )
            blocks = np.abs(fine[:, : panels.count * TERMS]).reshape(len(fine), -1, TERMS)
            tails, sizes = blocks[..., -2:].sum(axis=-1).max(axis=0), blocks[..., 0].max(axis=0)
            scale = sizes[(panels.faces[1:] > min(0, u.min())) & (panels.faces[:-1] <= u.max())].max(initial=0.0)
            timed = np.isfinite(course.t)
            least = (self.floor_in_time / self.tolerance if timed else _SLIGHT) * (
                max(scale, 1.0) if course.name == "ruin_probability" else scale
            )
            alias = np.minimum(np.abs(alias), np.exp(-DAMPING) if course.name == "ruin_probability" else np.inf)
            cut = settle(np.array(in_time))[1] + np.maximum(alias, np.exp(-DAMPING) * scale) if timed else 0.0
            own = np.clip(np.searchsorted(panels.faces, u, side="right") - 1, 0, panels.count - 1)
            far = self._truncation(fine)
            in_space = np.abs(value - other) + tails[own] + self._rounding(u, value, scale)
            error, size = (
                in_space + cut + far + (3 * course.ripple * np.abs(value) if timed else 0.0),
                np.maximum(np.abs(value), least),
            )
            # Sums that have not settled on a first digit may be nothing but the ringing of a later ruin.
            error = np.where(timed & (4 * cut > np.abs(value)), np.maximum(error, np.abs(value)), error)
            better = error < best.error
            best = Solution(np.where(better, value, best.values), np.where(better, error, best.error))
            met |= error <= self.tolerance * size
            cheap = len(fine) * panels.size < 1500 and not timed
            allowed = size * (self.aim if cheap else self.tolerance)
            if target is not None:
                allowed = np.maximum(allowed, np.abs(value - target) / 25)
            if np.all(error <= allowed) or not np.isfinite(error).all():
                break
            wanting = error > allowed
            if not self._improved(
                tails / np.maximum(sizes, size[wanting].min()),
                [np.max(each / allowed) for each in (in_space, cut, far)],
                float((allowed / size)[wanting].min()),
            ):
                break
        return best, met

    def _rounding(self, u: Array, value: Array, scale: float) -> Array:
        """An error in the mean claim counts for more, the thinner the margin and the more claims the surplus holds."""
        process = self.course.process
        thinness = (
            np.abs(process.premium).max() / np.abs(process.drift).item() * (1 + np.abs(np.log(np.abs(value) / scale)))
        )
        return np.asarray(
            np.abs(value) * (_ROUNDING + 2e-13 * np.fmin(thinness, 30 * np.abs(u) / money_scale(process).item()))
        )

    @property
    def _is_bounded(self) -> bool:
        return self.course.name in TARGETS or bool(np.isfinite(self.course.levels.ceilings).all())

    def _truncation(self, fine: Array) -> float:
        """What the top of the mesh may change: the value near it, less any that the surplus would keep there."""
        assert self.panels is not None
        if self._is_bounded or not (self.course.open_top or self.course.levels.escapes):
            return 0.0
        near, top = self.panels.evaluate(fine, self.panels.faces[-1] / np.array([30, 1])).T
        return float(np.abs(near - top).max())

    def _improved(self, roughness: Array, shares: list[float], tolerance: float) -> bool:
        """Mend each of the errors, in space, in time and from the top, that takes a large share of what is allowed."""
        panels, terms, (in_space, in_time, far) = self.panels, self.terms, (each > 0.3 for each in shares)
        assert panels is not None
        if in_space:
            panels = panels.split(roughness > min(tolerance / 8, roughness.max() / 3))
        if in_time:
            terms = next((each for each in _TIME_TERMS if each > terms), terms)
        if far and panels.faces[-1] < 1e80:
            more = int(np.clip(1.5 * np.log10(shares[2]) + 2, 3, 16))
            panels = replace(panels, faces=np.append(panels.faces, panels.faces[-1] * 10.0 ** np.arange(1, more + 1)))
        unknowns = panels.size * self.course.process.regime_count
        dense = self.course.process.injections or self.course.levels.grace is not None
        work = unknowns**2 * (unknowns if dense else 800) * (4 * terms if np.isfinite(self.course.t) else 1) / 4
        if isinstance(self.course.levels.grace, float):
            # A fixed period takes five solves with many columns, and six squarings, over the levels below 0.
            below = unknowns * np.mean(panels.faces < 0)
            work = max(work, 20 * below**3 * (terms if np.isfinite(self.course.t) else 4))
        if unknowns > _MOST_UNKNOWNS or work > _MOST_WORK or (panels.count, terms) == (len(roughness), self.terms):
            return False
        self.panels, self.terms, self.solution = panels, terms, None
        return True
