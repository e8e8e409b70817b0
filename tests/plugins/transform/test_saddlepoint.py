"""The deficit of a ruin that is all but impossible within the horizon."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, barrier, ordinary

GAMMA = {"law": "gamma", "mean": 20_000, "cv": 1.5}
CAPPED = {"law": "retained", "base": {"law": "lognormal", "mean": 20_000, "cv": 2}, "limit": 100_000}


def book(size, rate=100_000):
    return {"kind": "cramer_lundberg", "rate": rate, "size": size, "loading": -0.02}


def with_interest(base):
    return {"kind": "credit_interest", "base": base, "rate": 0.03}


def quantile(model, solver="saddlepoint", **arguments):
    return rl.evaluate(model, "deficit_quantile", solver=solver, **{"t": 1, "probability": 0.9} | arguments)


@pytest.mark.parametrize(("wrap", "u"), [(dict, 2e8), (dict, 3e9), (with_interest, 3e9)])
def test_an_exponential_claim_forgets_how_ruin_came(wrap, u):
    probability = np.array([0.5, 0.9, 0.999])
    found = quantile(wrap(book({"law": "exponential", "mean": 20_000})), u=u, probability=probability)
    assert np.all(np.abs(found + 20_000 * np.log1p(-probability)) <= found.error_estimate)


@pytest.mark.parametrize("size", [GAMMA, CAPPED])
def test_it_agrees_with_transform_where_that_still_sees_the_ruin(size):
    found, other = (quantile(book(size), each, u=1.2e8) for each in ("saddlepoint", "transform"))
    assert abs(found - other) <= found.error_estimate + other.error_estimate < 2e-5 * other
    # The horizon matters, so this is more than the deficit of any distant ruin.
    assert abs(quantile(book(size), u=1e9) - found) > 100 * found.error_estimate


def test_it_agrees_with_galerkin_under_interest():
    """At seven standard deviations, where its own estimate is 5e-5."""
    model = with_interest(book(GAMMA))
    found, other = quantile(model, u=1.1e8, tolerance=1e-4), quantile(model, "galerkin", u=1.1e8)
    assert abs(found - other) <= other.error_estimate < 1e-6 * other


@pytest.mark.parametrize("initial", [0, 1])
def test_it_agrees_with_doubling_in_a_storm_that_must_last(initial):
    sizes = [{"law": "erlang", "shape": 3, "rate": 3 / mean} for mean in (10_000, 20_000)]
    storms = {"kind": "markov_modulated", "rates": [20_000, 60_000], "sizes": sizes, "switching": [[0, 1], [6, 0]]}
    model = storms | {"initial": initial, "premium": 4e8}
    found, other = (quantile(model, each, u=2.2e8, t=0.25) for each in ("saddlepoint", "doubling"))
    assert abs(found - other) <= found.error_estimate + other.error_estimate < 2e-5 * other


def test_a_batch_may_hold_ruins_that_are_common_and_impossible():
    model, levels = book(GAMMA, axis("rate", [100_000, 120_000])), [1e7, 5e8]
    found = quantile(model, "auto", u=levels)
    for u, solver in zip(levels, ("transform", "saddlepoint"), strict=True):
        np.testing.assert_allclose(found.sel(u=u), quantile(model, solver, u=u), rtol=1e-5)


@pytest.mark.parametrize("key", ["5005/662", "5002/260", "7003/685", "7011/487", "7020/480"])
def test_ordinary_questions_that_no_other_solver_sees(key):
    model, name, arguments = ordinary(key)
    found = rl.evaluate(model, name, **arguments)
    assert "saddlepoint" in (found.solver, found.attrs.get("fallback"))
    assert 0 < found.error_estimate < 1e-5 * found


@pytest.mark.parametrize(
    ("model", "u", "reason"),
    [
        (book(GAMMA), 1e7, "saddlepoint"),
        (book({"law": "empirical", "values": [10_000, 20_000]}), 3e8, "saddlepoint"),
        (book({"law": "pareto", "shape": 3, "scale": 40_000}), 1e9, "heavy tail"),
        (book(GAMMA, rate=100), 1e8, "1,000 claims"),
        (barrier(book(GAMMA), 2e9), 1e9, "barrier"),
        ({"kind": "dividend_layers", "base": book(GAMMA), "levels": [1e8], "rates": [1e7]}, 1e9, "no rule but"),
    ],
    ids=["common ruin", "lattice", "heavy", "few claims", "barrier", "layers"],
)
def test_what_it_cannot_do_is_refused(model, u, reason):
    with pytest.raises(rl.RuinlabError, match=reason):
        quantile(model, u=u)
