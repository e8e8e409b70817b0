"""Users type round numbers, which fall on each other and on the edges of every grid."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import barrier, classical, value

ROUND = [1e4, 2.5e4, 5e4, 65536, 1e5, 2.5e5, 5e5, 1e6]


def book(rng, nudge=1.0, unit=1.0):
    """A treaty, a rule and a question whose amounts are round, and often equal."""
    low, level = (unit * rng.choice(ROUND) for _ in range(2))
    u = rng.choice([low, level, 2 * low, 0.0])
    low *= nudge
    terms = [
        {"limit": low},
        {"limit": low, "share": 0.5},
        {"deductible": low / 10, "limit": low},
        {"layers": [{"attachment": low, "width": 19 * low}]},
        {"layers": [{"attachment": low, "width": low}, {"attachment": 2 * low, "width": 2 * low}]},
    ][rng.integers(5)]
    size = {"law": "retained", "base": {"law": "lognormal", "mean": 1e4 * unit, "cv": 2}, **terms}
    base = classical(rate=rng.choice([100, 1000]), loading=0.1, size=size)
    return [
        (base, "value_at_risk", {"confidence": 0.995}),
        (base, "deficit_survival", {"u": u, "y": low / nudge / 2, "t": 1}),
        ({"kind": "credit_interest", "base": base, "rate": 0.03}, "deficit_moment", {"u": u, "t": 1}),
        ({"kind": "bailout", "base": base}, "expected_bailouts", {"u": u, "delta": 0.1}),
        (barrier(base, level), "expected_dividends", {"u": u, "delta": 0.1}),
        ({"kind": "grace_period", "base": base, "period": 0.25}, "ruin_probability", {"u": u, "t": 1}),
    ][rng.integers(6)]


@pytest.mark.filterwarnings("ignore:some values miss")
@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(each, marks=pytest.mark.long) for each in range(12, 200))])
def test_round_amounts_give_what_nudged_and_rescaled_ones_do(seed):
    found = []
    # Downwards: from a barrier, a claim of just its height leaves 0, and any larger one ruins.
    for nudge, unit in ((1, 1), (1 - 3e-9, 0.37)):
        model, quantity, arguments = book(np.random.default_rng(seed), nudge, unit)
        answer = rl.evaluate(model, quantity, **arguments)
        scale = 1 if quantity in ("ruin_probability", "deficit_survival") else unit
        found.append((float(answer) / scale, answer.attrs["error_estimate"] / scale))
    (one, error), (other, other_error) = found
    assert abs(one - other) <= error + other_error + 1e-6 * abs(one)


def test_a_quantile_of_few_fixed_amounts_is_one_of_their_sums():
    size = {"law": "empirical", "values": [170110, 350230, 680070, 1330190, 3400000], "weights": [30, 35, 20, 12, 3]}
    found = value(classical(rate=0.4, premium=0, size=size), "value_at_risk", probability=[0.1, 0.02, 0.01])
    assert found == pytest.approx([680070, 1330190 + 350230, 3400000], rel=1e-12)


def apart(size):
    rates, premium = [50, 100], [70.0, 90.0]
    model = {"kind": "markov_modulated", "rates": rates, "premium": premium, "sizes": [size] * 2, "initial": [0.3, 0.7]}
    return model, [classical(rate=rate, premium=each, size=size) for rate, each in zip(rates, premium, strict=True)]


@pytest.mark.parametrize(
    ("quantity", "rule"),
    [("ruin_probability", {}), ("deficit_moment", {}), ("ruin_probability", {"kind": "credit_interest", "rate": 0.05})],
)
def test_regimes_that_never_switch_are_a_mixture_of_their_own_models(quantity, rule):
    whole, parts = apart({"law": "lognormal", "mean": 1, "cv": 1})
    found, *each = (value(rule | {"base": one} if rule else one, quantity, u=8) for one in (whole, *parts))
    assert found == pytest.approx(0.3 * each[0] + 0.7 * each[1], rel=3e-7)


def test_a_regime_that_is_left_for_good_is_solved_without_simulation():
    def model(size):
        switching = [[0, 1, 2], [0, 0, 0], [0, 0, 0]]
        return {"kind": "markov_modulated", "rates": [1, 0.5, 2], "premium": 1.5, "sizes": [size] * 3} | {
            "switching": switching,
            "initial": 0,
        }

    exact = value(model({"law": "exponential", "mean": 1}), u=3)
    assert value(model({"law": "weibull", "shape": 1, "scale": 1}), u=3) == pytest.approx(exact, rel=1e-7)


def test_the_best_barrier_with_general_injections_is_not_simulated():
    def model(size):
        streams = {"claims": [{"rate": 1, "size": {"law": "exponential", "mean": 1}}]}
        streams["injections"] = [{"rate": 0.2, "size": size}]
        return barrier({"kind": "markov_additive", "premium": 1.3, **streams}, 3)

    exact = value(model({"law": "exponential", "mean": 1}), "optimal_barrier", u=1, delta=0.05)
    found = rl.evaluate(model({"law": "weibull", "shape": 1, "scale": 1}), "optimal_barrier", u=1, delta=0.05)
    assert found.attrs["solver"] == "galerkin"
    assert abs(float(found) - exact) <= found.attrs["error_estimate"] < 0.01
