import math

import numpy as np
import pytest
from scipy import optimize, stats

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, axis, barrier, classical, random_model, usual, value
from lattice_claims import scale_function
from ruinlab._asking.question import Question
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.ways.free import measure_free
from ruinlab.plugins.quantities import RuinProbability
from ruinlab.plugins.solvers import Renewal

UNIT_CLAIMS = {"law": "empirical", "values": [1]}


def within_its_estimate(model, quantity, **arguments):
    found = rl.evaluate(model, quantity, solver="renewal", **arguments)
    exact = rl.evaluate(model, quantity, solver="doubling", **arguments)
    assert (
        abs(found.values - exact.values)
        <= 2 * found.error_estimate.values + 1e-9 * exact.values + exact.attrs.get("error_estimate", 0)
    ).all(), (found.values, exact.values)
    np.testing.assert_allclose(
        found.values, exact.values, rtol=1e-5 if "t" in arguments else 3e-7, atol=1e-6 * ("t" in arguments)
    )


@pytest.mark.parametrize("motions", ["rr", "rd"])
@pytest.mark.parametrize("quantity", sorted(Renewal.quantities))
def test_renewal_agrees_with_doubling(quantity, motions):
    model = random_model(3, motions, injections=motions == "rr" and quantity != "ruin_time_density")
    within_its_estimate(barrier(model, 3) if quantity == "expected_dividends" else model, quantity, **usual(quantity))


@pytest.mark.parametrize(
    "quantity",
    ["ruin_time_transform", "surplus_deficit_cdf", "surplus_density", "reach_before_ruin", "ruin_before_reach"],
)
def test_renewal_by_regime_and_on_awkward_surpluses(quantity):
    arguments = usual(quantity) | {"u": [0, 1e-3, math.pi, 2.5, 30], "by_regime": True, "by_end_regime": True}
    within_its_estimate(random_model(8, "rd", injections=False), quantity, **arguments)


@pytest.mark.parametrize("premium", [0.7, 1, 1.0001, 3])
def test_renewal_at_any_drift(premium):
    model = {
        "kind": "sparre_andersen",
        "premium": premium,
        "waits": {"law": "erlang", "shape": 3, "rate": 3},
        "size": EXPONENTIAL,
    }
    within_its_estimate(model, "deficit_survival", u=[0, 5, 200], y=1)
    within_its_estimate(model, "reach_before_ruin", u=[0, 5], b=20)


def test_renewal_under_a_barrier_and_in_finite_time():
    within_its_estimate(barrier(classical(volatility=0.6), 4), "deficit_survival", u=[1, 6], y=0.5, delta=0.05)
    within_its_estimate(classical(volatility=0.6), "ruin_probability", u=[0, 1, 8], t=[0, 5])
    within_its_estimate(classical(volatility=0.01), "ruin_probability", u=[1, 8])


def test_the_order_of_convergence_is_two():
    question = MeshQuestion(
        Question(
            rl.load_model(classical(size={"law": "erlang", "shape": 2, "rate": 2})), RuinProbability(u=5)
        ).problem(),
        1e-7,
    )
    measure = measure_free(question, np.arange(1), 5.0, 16, 0.0)
    errors = np.array([measure(level).values[0] for level in range(2, 6)]) - value(question.problem.model, u=5)
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.03)
    extrapolated = (4 * errors[1:] - errors[:-1]) / 3
    np.testing.assert_allclose(np.log2(extrapolated[:-1] / extrapolated[1:]), 4, atol=0.3)


@pytest.mark.parametrize("u", [0.5, 1, 2, math.e, 10])
def test_claims_of_one_size_against_erlangs_formula(u):
    exact = 1 - (1 - 1 / 1.2) * scale_function([1], 1.2, u)
    assert value(classical(size=UNIT_CLAIMS), u=u) == pytest.approx(float(exact), rel=1e-7)


def test_a_capped_claim_at_its_own_limit():
    limit = math.sqrt(2)
    model = classical(size={"law": "retained", "base": EXPONENTIAL, "limit": limit})
    # Below the limit, a capped claim ruins exactly when the whole one does: only the mean differs.
    u = np.array([0.3, 1.0, limit])
    ratio = (1 - (1 - math.exp(-limit)) / 1.2) / (1 - 1 / 1.2)
    np.testing.assert_allclose(1 - value(model, u=u), ratio * (1 - value(classical(), u=u)), rtol=3e-7)


class Bare(rl.SizeLaw):
    law = "bare"
    scale: rl.Positive

    def survival(self, x):
        return (1 + x / self.scale) ** -2.5


@pytest.mark.parametrize(
    "size",
    [
        Bare(scale=1.5),
        stats.lomax(2.5, scale=1.5),
        {"law": "scipy", "name": "lomax", "parameters": {"c": 2.5, "scale": 1.5}},
    ],
)
def test_a_survival_function_is_enough(size):
    for quantity, arguments in {
        "ruin_probability": {"u": 10},
        "deficit_density": {"u": 2, "y": 1},
        "deficit_moment": {"u": 2},
    }.items():
        expected = value(classical(loading=0.1, size=PARETO), quantity, **arguments)
        assert value(classical(loading=0.1, size=size), quantity, **arguments) == pytest.approx(expected, rel=2e-7)
    with pytest.raises(rl.UndefinedError, match="heavy tail"):
        value(classical(size=size), "adjustment_coefficient")


def test_pareto_from_no_surplus_has_closed_forms():
    model = classical(size=PARETO)
    assert value(model, "deficit_moment", u=0) == pytest.approx(3 / 1.2, rel=1e-7)
    assert value(model, "surplus_deficit_survival", u=0, x=1, y=2) == pytest.approx(3**-1.5 / 1.2, rel=1e-7)
    assert value(model, "deficit_quantile", u=0, probability=0.875) == pytest.approx(4.5, rel=1e-6)
    for order in (2, 3):
        with pytest.raises(rl.UndefinedError, match="infinite"):
            value(model, "deficit_moment", u=0, order=order)


def test_finite_horizon_against_the_ballot_theorem():
    size, t, c = {"law": "gamma", "shape": 0.4, "rate": 0.4}, 6.0, 1.2
    n = np.arange(1, 80)
    short = stats.gamma.cdf(c * t, 0.4 * n, scale=2.5) - n * stats.gamma.cdf(c * t, 0.4 * n + 1, scale=2.5) / (c * t)
    assert value(classical(size=size), u=0, t=t) == pytest.approx(
        1 - math.exp(-t) - stats.poisson.pmf(n, t) @ short, abs=2e-6
    )


@pytest.mark.parametrize(
    ("size", "moment", "premium"),
    [
        ({"law": "gamma", "shape": 0.3, "rate": 0.3}, lambda r: (1 - r / 0.3) ** -0.3, 6),
        (UNIT_CLAIMS, math.exp, 1.2),
        (stats.uniform(0, 2), lambda r: math.expm1(2 * r) / (2 * r), 1.2),
    ],
)
def test_the_adjustment_coefficient_of_light_tails(size, moment, premium):
    expected = optimize.brentq(
        lambda r: moment(r) - 1 - premium * r, 1e-3, 0.2999999 if premium == 6 else 5, xtol=1e-15
    )
    assert value(classical(premium=premium, size=size), "adjustment_coefficient") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "size",
    [
        PARETO,
        {"law": "lognormal", "mu": -1, "sigma": 0.2},
        {"law": "weibull", "shape": 0.9, "scale": 0.5},
        stats.lognorm(0.3, scale=0.5),
        stats.fisk(4, scale=0.5),
    ],
)
def test_a_heavy_tail_has_no_adjustment_coefficient(size):
    with pytest.raises(rl.UndefinedError, match="heavy tail"):
        value(classical(size=size), "adjustment_coefficient")


@pytest.mark.parametrize(
    "size", [{"law": "pareto", "shape": 0.8, "scale": 1}, {"law": "pareto", "shape": 1, "scale": 1}, stats.levy()]
)
def test_infinite_mean_claims_give_certain_ruin(size):
    assert value(classical(size=size), u=[0, 1e6]).tolist() == [1, 1]
    assert value(classical(size=size), "required_capital", probability=0.1) == np.inf
    assert value(classical(size=size), "deficit_survival", u=3, y=0) == pytest.approx(1, rel=1e-7)
    with pytest.raises(rl.InputError, match="infinite mean"):
        rl.load_model(classical(loading=0.1, size=size))


def test_a_tolerance_that_cannot_be_met_is_said_with_the_error_reached():
    with pytest.raises(rl.AccuracyError, match=r"tolerance: 1e-16 cannot be met.*error of \d"):
        value(classical(size=PARETO), u=10, tolerance=1e-16)


def test_general_laws_do_not_depend_on_units_or_on_the_batch():
    small = value(classical(premium=axis("c", [1.1, 1.4]), size=PARETO), "ruin_time_transform", u=[1, 50], delta=0.02)
    large = value(
        classical(premium=1.4e11, rate=1e3, size=PARETO | {"scale": 1.5e8}),
        "ruin_time_transform",
        u=[1e8, 5e9],
        delta=20,
    )
    np.testing.assert_allclose(small[1], large, rtol=1e-7)
