"""Distributions and densities in time, by inverting a transform with as many terms as each model needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ruinlab import AccuracyError, Solution
from ruinlab.plugins._fluid.setting import Setting
from ruinlab.plugins._kernels.exponential import advance_and_sum
from ruinlab.plugins._kernels.products import batch_first
from ruinlab.plugins._shared.asked import cause_of
from ruinlab.plugins._shared.motions import FALLING, motions
from ruinlab.plugins._shared.rules import Rule, ceilings_of, earliest_ruin, stays_up
from ruinlab.toolkit import (
    EPSILON,
    SAME,
    SMALL_PROBABILITY,
    TELLS_APART,
    Array,
    ErrorBudget,
    Series,
    as_generator,
    damping_for,
    join,
    lift,
    pace,
    refine_along,
    settle,
    with_diagonal,
)


class Transform(NamedTuple):
    """A transform in time `at` some discounts. It may know a faster way to have them `summed` by rows of factors."""

    at: Callable[[Setting, Any], Array]
    summed: Callable[[Setting, Array, Array], Array | None] = lambda *_: None


# The relative rounding of a transform at one discount, and of a term of the series. Fitted to their scatter.
_NODE_NOISE, _TERM_NOISE = 4.5 * EPSILON, 2 * EPSILON
_DAMPING = damping_for(_NODE_NOISE)
# Where ruin is certain by 3t the alias is the whole error, so its bound leaves room for rounding.
_ALIAS = 1.01 * math.exp(-_DAMPING)
_TERMS, _LONGEST_BY_LEVEL = (40, 96, 384, 1536, 6144), 384
# The error that is aimed at, the one that is accepted, and the most noise that is.
_TARGET, _ACCEPTED, _MOST_NOISE = 1e-9, 1e-8, 1e-5
_LONGEST_QUIET_CYCLE = 12
_CELLS_AT_ONCE = 2_000_000


class _Inverse(NamedTuple):
    """`noise` is the part of `error` that comes from a faint discount, and that more terms do not lessen."""

    values: Array
    error: Array
    noise: Array


def _surplus(setting: Setting) -> Any:
    return setting.asked.u if setting.process.barrier is None else np.minimum(setting.asked.u, setting.process.barrier)


def _creeping_atoms(setting: Setting) -> list[tuple[Array, Array]]:
    """The times and chances of ruin by a negative premium, before any event changes the slope."""
    process = setting.process
    if cause_of(setting.asked) == "claim" or not setting.is_plain:
        return []
    falling, rates = motions(process) == FALLING, with_diagonal(process.switching, 0.0)
    atoms = []
    for regime in np.flatnonzero(falling.reshape(len(falling), -1)[:, 0]):
        alike = falling & (process.premium == process.premium[regime])
        changes = sum((each.rates for each in process.streams), (rates * ~alike[None]).sum(axis=1))
        generator = as_generator(join([rates * alike[None], changes[:, None]], 1, 2))
        time = _surplus(setting) / -process.premium[regime]
        start = setting.start * lift(np.arange(len(falling)) == regime, 1, setting.ndim)
        atoms.append((time, advance_and_sum(start, generator, time, setting.end)))
    return atoms


def _at_once(setting: Setting) -> Any:
    """The chance of ruin at time 0."""
    process, floor = setting.process, setting.process.ruin_level
    if cause_of(setting.asked) == "claim" or process.bailout or np.all(floor < 0):
        return 0.0
    below, above = (Rule.above(process, each).drift(0.0) for each in (np.nextafter(0, -1), 0.0))
    ceilings = ceilings_of(process)
    creeps = (process.volatility > 0) | ((below < 0) & ((above <= 0) | (ceilings == 0)))
    return (setting.start * creeps * setting.end * (np.minimum(setting.asked.u, ceilings) == floor)).sum(axis=0)


def distribution(setting: Setting, transform: Transform, at_zero: Any = 0.0) -> Solution:
    """P(time <= t). `at_zero` is the time's atom at 0, apart from ruin at once."""
    t = setting.asked.t
    whole = transform.at(setting, 0.0)
    if np.isinf(t).all():
        return Solution(whole)
    inverted = _inverted(setting, transform, cumulative=True)
    values = np.minimum(inverted.values, np.where(np.isnan(whole), np.inf, whole))
    found = _Inverse(values, inverted.error + _ALIAS * np.fmin(whole, 1.0), inverted.noise)
    if not np.all(timed := (t > 0) & np.isfinite(t)):
        values = np.where(timed, values, np.where(t == 0, at_zero + _at_once(setting), whole))
        found = _Inverse(values, np.where(timed, found.error, 0.0), np.where(timed, found.noise, 0.0))
    return _judged(setting, found, 1.0)


def density(setting: Setting, transform: Transform) -> Solution:
    inverted = _inverted(setting, transform, cumulative=False)
    error = inverted.error + _ALIAS * np.fmin(transform.at(setting, 0.0), 1.0)
    t = setting.asked.t
    found = _Inverse(inverted.values / t, error / t, inverted.noise / t)
    return _judged(setting, found, np.maximum(1, inverted.values) / t)


def noise_at_nodes(setting: Setting, values: Array, delta: Any) -> Array:
    """The rounding in a transform at the nodes `delta` along the first axis: their blur, times |delta * slope|."""
    slope = np.diff(values, axis=0) / np.diff(delta, axis=0)
    events = pace(setting.problem.process) * _DAMPING / (2 * delta.real)
    return np.asarray(_NODE_NOISE * setting.method.blur(events) * np.abs(delta * np.concatenate([slope, slope[-1:]])))


def _judged(setting: Setting, found: _Inverse, scale: Any) -> Solution:
    solution = Solution(found.values, found.error)
    # Under rules by level the solver adds the error of its panels first.
    if not setting.is_plain or np.all(found.error <= _ACCEPTED * scale):
        return solution
    noisy = found.noise > _MOST_NOISE * scale
    # The noise shows in the differences between the sums too.
    kinked = ~noisy & (found.error > _ACCEPTED * scale + 2 * found.noise)
    for missed, reason in (
        (noisy, "so many events come before t that rounding blurs the discount"),
        (kinked, "the law of the time has a kink or a jump close to t; move t a little"),
    ):
        reached = np.max(found.error, initial=0, where=missed)
        message = f"t: the Laplace inversion reached an error of {reached:.1e} only, since {reason}"
        solution = solution.failing(missed, AccuracyError(message))
    return solution


def _over_nodes(setting: Setting, transform: Transform, delta: Array, factors: Array) -> Array:
    """The real parts of the transform's sums over the first axis of `delta`, by each row of `factors`."""
    if (sums := transform.summed(setting, delta, factors)) is not None:
        return sums
    total: Any = 0.0
    step = max(2, _CELLS_AT_ONCE // math.prod(setting.problem.shape))
    for part in (slice(first, first + step) for first in range(0, len(delta), step)):
        values = np.broadcast_to(transform.at(setting, delta[part]), (len(delta[part]), *setting.problem.shape))
        # One matrix product, in whatever order the values lie.
        order = [0, *sorted(range(1, values.ndim), key=lambda axis: -values.strides[axis])]
        total = total + np.tensordot(factors[:, part], values.transpose(order), 1).real.transpose(np.argsort(order))
    return np.asarray(total[:, None])


def _fewest_terms(setting: Setting) -> int:
    """Nearly constant waits or sizes put a ripple on the law. A series that ends below its frequency looks settled."""
    process, t = setting.process, lift(setting.asked.t, 0, setting.ndim)
    cycles: list[tuple[Array, Any]] = []
    if process.regime_count > _LONGEST_QUIET_CYCLE:
        cycles.append((process.regime_generator, 1.0))
    for stream in process.streams:
        if stream.phases is not None and len(stream.phases.exits) > _LONGEST_QUIET_CYCLE:
            phases = stream.phases.lifted(setting.ndim)
            repeated = phases.generator + phases.exits[:, None] * phases.initial[None]
            cycles.append((repeated, np.abs(process.premium).max(axis=0)))
    terms = _TERMS[0]
    for generator, speed in cycles:
        roots = np.moveaxis(np.linalg.eigvals(batch_first(generator)), -1, 0)
        exponents = roots * speed * np.where(np.isfinite(t), t, 0)
        terms = max(terms, int(np.max(exponents.imag / 2, initial=0, where=exponents.real > -_DAMPING)))
    return min(terms, _TERMS[-1])


def _allowed(setting: Setting, value: Array, size: Array) -> Array:
    """Under rules by level a term is dear and a little noisy, so the series stops well within the solver's accuracy."""
    if setting.is_plain:
        return np.asarray(_TARGET * np.maximum(np.abs(value), size))
    problem, aim = setting.problem, setting.effort.aim
    allowed = aim * np.maximum(np.abs(value) / SMALL_PROBABILITY, 1)
    if problem.target is not None:
        allowed = np.maximum(allowed, np.abs(value - problem.target) / (2 * TELLS_APART))
    return np.asarray(allowed if problem.needed is None else np.where(problem.needed, allowed, np.inf))


def _is_too_soon(setting: Setting, cumulative: bool) -> Any:
    """Whether no ruin can come by t. Unless a stay below 0 begins at once, none comes as a grace period ends."""
    t, earliest = setting.asked.t, earliest_ruin(setting.process)
    if not (cumulative and np.any(earliest)):
        return t < earliest
    return (t < earliest) | ((t == earliest) & stays_up(setting.process, setting.asked.u))


def _summed(setting: Setting, transform: Transform, cumulative: bool, terms: int) -> tuple[_Inverse, Array]:
    """By a series of this length; and for each model, whether a longer one is wanted."""
    series, shape = Series(terms, _DAMPING), (1, *setting.problem.shape)
    too_soon = _is_too_soon(setting, cumulative)
    needed = lift((setting.asked.t > 0) & np.isfinite(setting.asked.t) & ~np.asarray(too_soon), 0, setting.ndim)
    times = np.broadcast_to(setting.asked.t, needed.shape)
    t = np.where(needed, times, times[needed].max(initial=0) or 1.0)
    atoms, weights = _creeping_atoms(setting), series.weights(cumulative)

    # The other sums differ from the first in their last terms only. Then come the first node, and the step to the next.
    first, second = np.eye(2, terms)
    factors = np.vstack([weights[0], weights[1:] - weights[0], first, second - first, 1j * second])
    delta = series.nodes(t)
    rows, size, at_kink = _over_nodes(setting, transform, delta, factors), np.zeros(()), False
    for time, chance in atoms:
        atom = chance * np.exp(-delta * time)
        rows, size = rows - np.tensordot(factors, atom, 1).real[:, None], size + atom[:1].real
        at_kink = at_kink | (np.abs(time - t) <= SAME * t)
    rows = np.broadcast_to(rows, (len(rows), *shape))
    sums, size, change = rows[:-3].copy(), size + np.abs(rows[-3]), np.sqrt(rows[-2] ** 2 + rows[-1] ** 2)
    sums[1:] += sums[0]

    value, cut = settle(sums, at_kink)
    for time, chance in atoms if cumulative else ():
        value = value + chance * (time <= t * (1 + SAME))
    # A blurred discount tells by the slope of the transform, and most at the first nodes.
    blur = setting.method.blur(pace(setting.process) * t)
    noise = _TERM_NOISE * np.abs(weights[0, : _TERMS[0]]).sum() * blur * change
    rounding = _TERM_NOISE * np.abs(weights[0]).sum() * size + noise
    unsettled = needed & (cut > _allowed(setting, value, size) + rounding)
    if cumulative and np.any(earliest := earliest_ruin(setting.process)):
        # A stay that begins at once puts a jump at the end of a grace period, of which a series finds half.
        cut = cut + np.abs(value) * (t == earliest)
    found = _Inverse(np.maximum(value, 0), cut + rounding, noise)
    if np.any(too_soon):
        found = _Inverse(*(np.where(too_soon, 0.0, each) for each in found))
    return found, unsettled.reshape(-1, shape[-1]).any(axis=0)


def _inverted(setting: Setting, transform: Transform, cumulative: bool) -> _Inverse:
    if np.all(_is_too_soon(setting, cumulative)):
        return _Inverse(*np.zeros((3, 1, *setting.problem.shape)))
    fewest, longest = _fewest_terms(setting), _TERMS[-1] if setting.is_plain else _LONGEST_BY_LEVEL
    found, unsettled = _summed(setting, transform, cumulative, fewest)
    if not (unsettled.any() and (lengths := [each for each in _TERMS if longest >= each > 1.5 * fewest])):
        return found
    # On panels a long series takes too much memory for more than one model.
    singly, count = any(rule.slope.any() for rule in setting.rules.between), len(unsettled)

    def measure(terms: int, rows: Array) -> tuple[Array, ErrorBudget]:
        models = np.unique(rows % count)
        for some in models[:, None] if singly else [models]:
            longer, unsettled[some] = _summed(setting.take(some), transform, cumulative, terms)
            found.values[..., some], found.error[..., some] = longer.values, longer.error
        return found.values.ravel()[rows], ErrorBudget(time=found.error.ravel()[rows])

    cells = np.broadcast_to(unsettled, found.values.shape).flatten()
    values, error = refine_along(lengths, cells, measure, lambda _, rows, *__: unsettled[rows % count])
    found.values.flat[cells], found.error.flat[cells] = values[cells], error[cells]
    return found
