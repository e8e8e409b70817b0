"""The phase-type engine for rules by level, against the Galerkin solver, which shares no numerics with it."""

import mpmath
import numpy as np
import pytest
from scipy.special import ndtr

import ruinlab as rl
from helpers import EXPONENTIAL, axis, classical, value
from ruinlab.plugins.solvers import Strata

QUICK = (0, 7, 17, 26, 29)
# Stacks of which `strata` takes no question, mostly for a grace period with several rules below 0.
BEYOND_STRATA = (4, 11, 14, 16, 19, 20, 22, 23, 25, 32, 38, 46, 47)
# `galerkin` refuses their third moment of dividends: under interest it cannot bound what the top of its mesh changes
# beside a diffusion, and in 35 the value is 0.
NO_MOMENT_BY_GALERKIN = (1, 35, 41, 45)
ERLANG = {"law": "erlang", "shape": 2, "rate": 2}


def on(base, kind, **fields):
    return {"kind": kind, "base": base, **fields}


def penalty(x, y):
    return np.exp(-0.1 * x**2) * (1 + y)


def random_stack(seed):
    rng = np.random.default_rng(seed)
    model = {
        "kind": "markov_additive",
        "premium": [1.8, rng.choice([1.0, 0, -0.4])],
        "volatility": [rng.choice([0, 0.7]), rng.choice([0, 0, 0.3])],
        "switching": [[0, 0.5], [1.5, 0]],
        "claims": [{"rate": 1, "to": rng.integers(2), "size": ERLANG}],
        "injections": [{"regime": 1, "rate": 0.4, "size": EXPONENTIAL}][: rng.integers(2)],
    }
    layers = {"levels": [rng.choice([0, 1.5]), 3], "rates": [[rng.choice([0.3, 2]), 1], rng.choice([0.6, 2.5])]}
    rules = [
        ("credit_interest", {"rate": 0.15, "above": rng.choice([0, 1])}),
        ("debit_interest", {"rate": 0.7}),
        ("dividend_layers", layers),
        ("dividend_barrier", {"level": [[5, 2.5], [3, 0.5], 3][rng.integers(3)]}),
        ("grace_period", {"period": [0.6, ERLANG, EXPONENTIAL][rng.integers(3)]}) if seed % 3 else ("bailout", {}),
    ]
    chosen = dict(rules[at] for at in rng.permutation(5)[: rng.integers(1, 5)])
    for kind, fields in chosen.items():
        model = on(model, kind, **fields)
    questions = [("reach_before_ruin", {"b": 4.5}), ("expected_bailouts", {}), ("expected_dividends", {})]
    questions += [("dividend_moment", {"order": 3}), ("ruin_time_transform", {"by_end_regime": True})]
    questions += [("deficit_survival", {"y": 0.4}), ("deficit_moment", {"order": 2}), ("ruin_before_reach", {"b": 2})]
    questions += [("gerber_shiu", {"penalty": penalty})]
    timed = [("ruin_probability", {"t": np.inf})] + [("ruin_probability", {"t": 3.3})] * (seed not in QUICK)
    return model, [(name, {"delta": 0.2} | more) for name, more in questions] + timed


@pytest.mark.parametrize(
    "seed", [each if each in QUICK else pytest.param(each, marks=pytest.mark.long) for each in range(48)]
)
def test_random_stacks_agree_with_galerkin(seed):
    model, questions = random_stack(seed)
    compared = 0
    for name, more in questions[seed % 2 :: 2]:
        asked = {"u": [0, 1, 3, 6], "by_regime": True, **more}
        try:
            found = rl.evaluate(model, name, solver="strata", tolerance=1e-5 if "t" in more else 1e-7, **asked)
            other = rl.evaluate(model, name, solver="galerkin", tolerance=1e-4 if "t" in more else 1e-6, **asked)
        except rl.UnsupportedError:
            continue
        except rl.AccuracyError:
            # A falling regime puts jumps in the law of the time.
            assert more.get("t") == 3.3 or (name == "dividend_moment" and seed in NO_MOMENT_BY_GALERKIN), name
            continue
        allowed = found.error_estimate + other.error_estimate + 1e-12
        assert np.all(np.abs(found.values - other.values) <= allowed.values), (name, found.values, other.values)
        compared += 1
    assert bool(compared) == (seed not in BEYOND_STRATA)


@pytest.mark.parametrize("seed", [154, 155, 156])
def test_the_fourth_moment_of_dividends_with_injections_agrees_with_galerkin(seed):
    asked = {"u": [0, 1, 3, 6], "by_regime": True, "delta": 0.2, "order": 4, "tolerance": 1e-6}
    found, other = (
        rl.evaluate(random_stack(seed)[0], "dividend_moment", solver=each, **asked) for each in ("strata", "galerkin")
    )
    assert np.all(np.abs(found - other) <= found.error_estimate + other.error_estimate)


@pytest.mark.parametrize(
    ("kind", "fields", "quantity"),
    [
        ("debit_interest", {"rate": 0.3}, "ruin_time_transform"),
        ("credit_interest", {"rate": 0.05}, "deficit_moment"),
        ("grace_period", {"period": 0.5}, "ruin_time_transform"),
        ("dividend_layers", {"levels": [1, 3], "rates": [0.2, 1.4]}, "expected_dividends"),
    ],
)
def test_a_compiled_batch_equals_its_models(kind, fields, quantity):
    premiums, asked = np.linspace(0.9, 1.9, 1100), {"u": [0, 2, 5], "delta": 0.1, "solver": "strata"}
    batch = value(on(classical(premium=axis("c", premiums), size=ERLANG), kind, **fields), quantity, **asked)
    for at in (0, 549, -1):
        alone = value(on(classical(premium=premiums[at], size=ERLANG), kind, **fields), quantity, **asked)
        np.testing.assert_allclose(batch[at], alone, rtol=1e-9)


@pytest.mark.parametrize("drift", [0.7, -0.7])
def test_a_diffusion_under_interest_against_its_closed_form(drift):
    model = on(
        {"kind": "mmbm", "premium": [drift], "volatility": [1.3], "switching": [[0]]}, "credit_interest", rate=0.1
    )
    u, spread = np.array([0, 0.5, 9, 40]), 1.3 / np.sqrt(0.2)
    exact = ndtr(-(u + drift / 0.1) / spread) / ndtr(-drift / 0.1 / spread)
    np.testing.assert_allclose(value(model, u=u, solver="strata"), exact, rtol=1e-8)


def test_ruin_below_a_layer_that_is_all_but_never_left():
    """Dividends above the premium hold the surplus down, so ruin is certain, however rare it is on each round."""
    model = on(classical(premium=2), "dividend_layers", levels=[axis("level", [10, 100, 1e4])], rates=[1.5])
    np.testing.assert_allclose(value(model, u=[1, 6000, 2e4], solver="strata"), 1, rtol=1e-10)
    np.testing.assert_allclose(value(model, "deficit_survival", u=5, y=1, solver="strata"), np.exp(-1), rtol=1e-10)


def test_the_deficit_after_an_exponential_grace_period_is_exponential():
    """For exponential claims, ruin at the rate q leaves a deficit whose rate is minus Lundberg's lower root."""
    model, c, q = on(classical(), "grace_period", period={"law": "exponential", "rate": 2}), 1.2, 2
    root = -min(np.roots([c, c - 1 - q, -q]))
    asked = {"u": 1, "given_ruin": True, "solver": "strata"}
    assert value(model, "deficit_survival", y=0.7, **asked) == pytest.approx(np.exp(-0.7 * root), rel=1e-12)
    assert value(model, "deficit_density", y=0.7, **asked) == pytest.approx(root * np.exp(-0.7 * root), rel=1e-12)
    assert value(model, "deficit_moment", order=2, **asked) == pytest.approx(2 / root**2, rel=1e-12)


@pytest.mark.parametrize("solver", ["strata", "galerkin"])
def test_no_ruin_comes_within_a_fixed_grace_period(solver):
    model = on(classical(volatility=0.5), "grace_period", period=0.5)
    assert value(model, u=0, t=0.3, solver=solver) == 0


@pytest.mark.parametrize("solver", ["strata", "galerkin"])
def test_nor_at_its_very_end(solver):
    model = on(classical(), "grace_period", period=0.5)
    found = value(model, u=[0.1, 2], t=[0.5, 3], solver=solver)
    assert (found == 0).sum() == 2
    assert not value(model, u=[0.1, 2], t=0.5, solver=solver).any()


@pytest.mark.parametrize("solver", ["strata", "galerkin"])
@pytest.mark.parametrize("volatility", [0, 0.5])
def test_nor_from_no_surplus_if_that_rises_or_diffuses(solver, volatility):
    model = on(classical(volatility=volatility), "grace_period", period=0.5)
    assert not value(model, u=[0, 2], t=0.5, solver=solver).any()


@pytest.mark.parametrize("solver", ["strata", "galerkin"])
def test_the_jump_of_a_stay_that_begins_at_once_is_not_halved(solver):
    model = on(classical(premium=-0.3), "grace_period", period=0.25)
    assert value(model, u=1, t=0.25, solver=solver) == 0
    # Ruin is certain, and a series would say 0.5.
    with pytest.raises(rl.AccuracyError):
        value(model, u=0, t=0.25, solver=solver, tolerance=0.1)


@pytest.mark.parametrize("rule", [("grace_period", {"period": EXPONENTIAL}), ("credit_interest", {"rate": 1e-6})])
def test_ruin_is_certain_under_a_distant_barrier_whatever_else_holds(rule):
    model = on(on(classical(premium=2), rule[0], **rule[1]), "dividend_barrier", level=1e5)
    np.testing.assert_allclose(value(model, u=[1, 5e4]), 1, rtol=1e-9)


@pytest.mark.parametrize("kind", ["credit_interest", "debit_interest"])
def test_error_estimates_hold_over_twelve_decades_of_interest(kind):
    """For exponential claims the slope of the survival probability is (c + r x) ** (1 / r - 1) exp(-x)."""
    c, rates = mpmath.mpf(1.25), np.geomspace(1e-4, 1e8, 13)
    shares = np.array([0, 1e-6, 0.3, 30] if kind == "credit_interest" else [-1 + 1e-6, -0.4, -1e-3, 0])
    u = axis("share", shares) * (1 if kind == "credit_interest" else 1.25 / axis("rate", rates))
    found = rl.evaluate(on(classical(premium=1.25), kind, rate=axis("rate", rates)), "ruin_probability", u=u)
    assert "fallback" not in found.attrs
    with mpmath.workdps(60):
        for cell in (each for row in found.assign_coords(u=u) for each in row):
            a = 1 / mpmath.mpf(float(cell.rate))
            z, x = c * a, c * a + float(cell.u)
            slope = mpmath.exp((a - 1) * mpmath.log(z) - z)
            if kind == "credit_interest":
                exact = mpmath.gammainc(a, x) / (mpmath.gammainc(a, z) + c * slope)
            else:
                above = slope / (1 - 1 / c)
                exact = (mpmath.gammainc(a, x) - mpmath.gammainc(a, z) + above) / (mpmath.gammainc(a, 0, z) + above)
            assert abs(float(cell) - exact) <= cell.error_estimate + 1e-290, (float(cell.rate), float(cell.u))


def test_a_quantile_on_an_atom_is_within_its_error():
    base = {"kind": "markov_additive", "premium": 0.9, "volatility": 3, "claims": [{"rate": 0.1, "size": ERLANG}]}
    # Most ruin creeps through the level -premium / rate.
    found = rl.evaluate(on(base, "debit_interest", rate=0.1), "deficit_quantile", probability=0.5, u=1.5)
    assert abs(found - 9) <= found.error_estimate < 1e-9


def test_an_infinite_capital_has_no_error():
    base = {"kind": "markov_modulated", "premium": [1.2, 1], "rates": [1, 1.5], "switching": [[0, 0.01], [1.5, 0]]}
    losing = on(base | {"sizes": [ERLANG, ERLANG]}, "dividend_layers", levels=[1.5, 3], rates=[1.2, 0.6])
    losing = on(on(losing, "grace_period", period=EXPONENTIAL), "debit_interest", rate=0.1)
    found = rl.evaluate(losing, "required_capital", probability=0.05)
    assert (found.item(), found.error_estimate.item()) == (np.inf, 0)


def test_a_capital_under_barriers_is_sought_no_higher_than_they_are():
    asked = []

    class Watched(Strata):
        def solve(self, problem):
            asked.append(np.max(problem.quantity.u))
            return super().solve(problem)

    base = {"kind": "markov_modulated", "premium": 2, "rates": [1, 1.5], "switching": [[0, 1], [1, 0]]}
    model = on(base | {"sizes": [ERLANG, ERLANG]}, "dividend_barrier", level=[5, 3])
    least = value(model, "ruin_probability", u=5, t=2)
    found = rl.evaluate(model, "required_capital", probability=[0.99 * least, 1.01 * least], t=2, solver=Watched())
    assert found[0] == np.inf
    assert value(model, "ruin_probability", u=found[1].item(), t=2) == pytest.approx(1.01 * least, rel=1e-6)
    assert max(asked) == 5


@pytest.mark.parametrize("loading", [0.1, 0.115])
def test_a_slight_ruin_after_a_fixed_grace_period_is_not_drowned_in_rounding(loading):
    """For exponential claims, by Dassios and Wu (2008): the stay is the busy period of a queue."""
    from scipy import integrate, special

    rate, period, u = 360_000, 0.02, 15.0
    premium = rate * (1 + loading)
    pace, fading = 2 * np.sqrt(rate * premium), (np.sqrt(premium) - np.sqrt(rate)) ** 2

    def density(t):
        return np.sqrt(premium / rate) * np.exp(-fading * t) * special.ive(1, pace * t) / t

    longer = integrate.quad(density, period, period + 50 / fading, epsabs=0)[0]
    exact = np.exp(-loading / (1 + loading) * u) * longer / (loading + longer)
    model = on(classical(rate=rate, premium=premium), "grace_period", period=period)
    found = rl.evaluate(model, "ruin_probability", u=u, solver="galerkin")
    assert abs(found - exact) <= found.error_estimate <= 1e-13
