"""Moments to which the far tail of a law matters, against closed forms."""

import math

import pytest

import ruinlab as rl
from helpers import barrier, classical

PREMIUM, INJECTIONS, DELTA, BARRIER = 1.8, 0.4, 0.2, 5


def pareto_moment(shape, order):
    return math.gamma(order + 1) * math.gamma(shape - order) / math.gamma(shape)


def ruined_by_any_claim(injection, unit):
    base = {
        "kind": "markov_additive",
        "premium": [PREMIUM * unit],
        "switching": [[0]],
        "claims": [{"rate": 1, "size": {"law": "empirical", "values": [(BARRIER + 1) * unit]}}],
        "injections": [{"rate": INJECTIONS, "size": injection}],
    }
    return barrier(base, BARRIER * unit)


def moments_at_the_barrier(moment_of_injections, highest):
    """The surplus stays there until the first claim, and pays out the premium and each injection."""
    found = [1.0]
    for k in range(1, highest + 1):
        lumps = sum(math.comb(k, j) * moment_of_injections(j) * found[k - j] for j in range(1, k + 1))
        found.append((k * PREMIUM * found[-1] + INJECTIONS * lumps) / (k * DELTA + 1))
    return found


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize(
    ("law", "scale", "moment", "highest"),
    [
        ({"law": "lognormal", "cv": 1}, "mean", lambda j: 2 ** (j * (j - 1) / 2), 4),
        ({"law": "lognormal", "cv": 5}, "mean", lambda j: 26 ** (j * (j - 1) / 2), 4),
        ({"law": "pareto", "shape": 4.5}, "scale", lambda j: pareto_moment(4.5, j), 4),
        ({"law": "pareto", "shape": 1.5}, "scale", lambda j: pareto_moment(1.5, j), 1),
    ],
)
def test_dividends_from_heavy_injections(law, scale, moment, highest, unit):
    model, exact = ruined_by_any_claim(law | {scale: unit}, unit), moments_at_the_barrier(moment, highest)
    for order in {1, highest}:
        found = rl.evaluate(model, "dividend_moment", u=BARRIER * unit, delta=DELTA, order=order)
        assert abs(found - exact[order] * unit**order) <= found.error_estimate <= 1e-7 * found


@pytest.mark.parametrize(("shape", "order"), [(2.5, 4), (3, 3), (4, 4)])
def test_an_infinite_moment_of_dividends_is_refused(shape, order):
    model = ruined_by_any_claim({"law": "pareto", "shape": shape, "scale": 1}, 1)
    with pytest.raises(rl.UndefinedError):
        rl.evaluate(model, "dividend_moment", u=BARRIER, delta=DELTA, order=order)


def with_pareto_claims(shape):
    return classical(loading=0.2, size={"law": "pareto", "shape": shape, "scale": 1})


@pytest.mark.parametrize("solver", ["transform", "galerkin"])
@pytest.mark.parametrize(("shape", "order"), [(3, 3), (3, 4), (5, 5), (6, 10)])
def test_an_infinite_moment_of_the_deficit_is_refused(shape, order, solver):
    with pytest.raises(rl.UndefinedError):
        rl.evaluate(with_pareto_claims(shape), "deficit_moment", u=1, delta=0.1, order=order, solver=solver)


@pytest.mark.parametrize("shape", [3, 4, 5])
def test_without_a_discount_one_more_moment_of_the_claims_is_needed(shape):
    model = with_pareto_claims(shape)
    assert rl.evaluate(model, "ruin_time_moment", u=0, order=shape - 1) == math.inf
    with pytest.raises(rl.UndefinedError):
        rl.evaluate(model, "deficit_moment", u=0, order=shape - 1)


@pytest.mark.parametrize(("shape", "order"), [(3.05, 2), (4.05, 3), (11.1, 10)])
def test_a_moment_that_is_only_just_finite(shape, order):
    """From 0 the deficit is a ladder height, whose law is Pareto with a shape that is 1 less."""
    found = rl.evaluate(with_pareto_claims(shape), "deficit_moment", u=0, order=order)
    assert abs(found - pareto_moment(shape - 1, order) / 1.2) <= found.error_estimate <= 1e-7 * found
