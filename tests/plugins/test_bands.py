import itertools
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.special import gammaincc, gammaln
from threadpoolctl import threadpool_info, threadpool_limits

import ruinlab as rl
from disguised import verdict
from helpers import axis, classical, ordinary, references
from ruinlab.plugins._bands.jumps import Kernel
from ruinlab.plugins._laplace.profile import Profile
from ruinlab.plugins._shared.blas import one_blas_thread
from ruinlab.plugins.paths import sample_paths

EXPONENTIAL = {"law": "exponential", "mean": 1}
LOGNORMAL = {"law": "lognormal", "mean": 3e4, "cv": 3.5}
BOOK = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 2000, "size": LOGNORMAL}


def on(base, kind, **fields):
    return {"kind": kind, "base": base, **fields}


def values(model, quantity="ruin_probability", **arguments):
    return rl.evaluate(model, quantity, **arguments).values


@pytest.mark.parametrize(("rate", "mean", "loading"), [(1, 1, -0.2), (2000, 3e4, 0.01), (1e6, 3e4, 0.001)])
@pytest.mark.parametrize("solver", ["auto", "galerkin"])
def test_credit_interest_against_its_closed_form(rate, mean, loading, solver):
    a, z, u = rate / 0.03, (1 + loading) * rate / 0.03, np.array([0, 3, 10]) * rate**0.5
    if rate < 1e5:
        exact = gammaincc(a, z + u) / (gammaincc(a, z) + np.exp(a * np.log(z) - z - gammaln(a + 1)))
    else:
        from scipy.integrate import quad

        def tail(x):
            return quad(lambda y: np.exp((a - 1) * np.log1p(y / z) - y), x, x + 6e4, epsrel=1e-11, epsabs=0)[0]

        exact = np.array([tail(each) for each in u]) / (tail(0) + z / a)
    base = {"kind": "cramer_lundberg", "loading": loading, "rate": rate, "size": {"law": "exponential", "mean": mean}}
    found = rl.evaluate(on(base, "credit_interest", rate=0.03), "ruin_probability", u=u * mean, solver=solver)
    np.testing.assert_allclose(found, exact, rtol=1e-7)
    assert np.all(np.abs(found - exact) <= found.error_estimate + 2e-10 * exact)


@pytest.mark.parametrize(
    "size",
    [LOGNORMAL, {"law": "retained", "base": LOGNORMAL, "limit": 1e6}, {"law": "pareto", "shape": 1.9, "scale": 2e4}],
)
def test_rates_of_zero_change_nothing_in_a_real_book(size):
    base, asked = BOOK | {"size": size}, {"u": [0, 4e6, 2e7], "t": [1, np.inf]}
    model = on(on(base, "credit_interest", rate=0), "dividend_layers", levels=[1e7], rates=[0])
    found, plain = (rl.evaluate(each, "ruin_probability", **asked) for each in (model, base))
    assert np.all(np.abs(found.values - plain.values) <= found.error_estimate.values + plain.error_estimate.values)


def test_the_capital_of_a_real_book_under_interest_and_layers():
    model = on(on(BOOK, "credit_interest", rate=0.03), "dividend_layers", levels=[2e7], rates=[4e6])
    capital = rl.evaluate(model, "required_capital", confidence=0.995, t=[1, 5])
    np.testing.assert_allclose(
        values(model, u=capital.drop_vars("error_estimate"), t=capital.t.drop_vars("error_estimate")), 0.005, rtol=1e-5
    )
    simulated = rl.evaluate(model, "ruin_probability", u=3e6, t=1, solver="monte_carlo", paths=10_000)
    assert abs(values(model, u=3e6, t=1) - simulated) < 4 * simulated.error_estimate


@pytest.mark.parametrize("base", [classical(premium=1.3), classical(premium=1.3) | {"volatility": 0.5}])
def test_limits(base):
    asked, barrier = {"u": [0.5, 2, 3], "delta": 0.05}, on(base, "dividend_barrier", level=3)
    huge = on(base, "dividend_layers", levels=[3], rates=[1e6])
    np.testing.assert_allclose(
        values(huge, "expected_dividends", **asked), values(barrier, "expected_dividends", **asked), rtol=1e-5
    )
    for period, tolerance in ((0, 1e-8), (1e-10, 1e-4), ({"law": "exponential", "mean": 1e-10}, 1e-4)):
        np.testing.assert_allclose(
            values(on(base, "grace_period", period=period), u=2), values(base, u=2), rtol=tolerance
        )


@pytest.mark.parametrize("name", [pytest.param("barriers", marks=pytest.mark.long), "debit"])
def test_the_references_for_barriers_and_debit_interest(name):
    checked = 0
    for entry in references(name):
        for case in entry["cases"][:: 3 if name == "barriers" else 6]:
            try:
                found = rl.evaluate(entry["model"], case["quantity"], solver="galerkin", **case["args"])
            except (rl.UnsupportedError, rl.AccuracyError):
                continue
            assert abs(found - case["value"]) <= found.error_estimate + case["atol"] + case["rtol"] * abs(
                case["value"]
            ), case
            checked += 1
    assert checked >= 5


def random_stack(rng):
    size = [
        EXPONENTIAL,
        {"law": "lognormal", "mean": 1, "cv": 1},
        {"law": "retained", "base": EXPONENTIAL, "limit": 1.5},
    ][rng.choice(3, p=[0.6, 0.2, 0.2])]
    model = {
        "kind": "markov_additive",
        "premium": [1.8, rng.choice([1.0, 0, -0.4])],
        "volatility": [rng.choice([0, 0.7]), 0],
        "switching": [[0, 0.5], [1.5, 0]],
        "claims": [{"rate": 1, "size": size}, {"regime": 1, "to": 0, "rate": 0.5, "size": EXPONENTIAL}],
        "injections": [{"regime": 1, "rate": 0.4, "size": EXPONENTIAL}][: rng.integers(2)],
    }
    rules = [
        ("credit_interest", {"rate": 0.15, "above": rng.choice([0, 1])}),
        ("debit_interest", {"rate": 0.7}),
        ("dividend_layers", {"levels": [rng.choice([0, 1.5]), 3], "rates": [[0.3, 1.2], rng.choice([0.6, 2.5])]}),
        ("dividend_barrier", {"level": [5, 2.5]}),
        [
            ("bailout", {}),
            ("grace_period", {"period": 0.6}),
            ("grace_period", {"period": {"law": "erlang", "shape": 2, "rate": 3}}),
        ][rng.integers(3)],
    ]
    chosen = [rules[at] for at in rng.permutation(5)[: rng.integers(1, 5)]]
    for kind, fields in chosen:
        model = on(model, kind, **fields)
    kinds = {kind for kind, _ in chosen}
    questions = [("reach_before_ruin", {"b": 4.5})]
    questions += (
        [("expected_bailouts", {})]
        if "bailout" in kinds
        else [("ruin_time_transform", {}), ("deficit_survival", {"y": 0.4}), ("deficit_moment", {})]
    )
    return model, questions + [("expected_dividends", {}), ("dividend_moment", {"order": 2})] * bool(
        kinds & {"dividend_layers", "dividend_barrier"}
    )


@pytest.mark.parametrize(
    "seed", [seed if seed in (0, 2, 3) else pytest.param(seed, marks=pytest.mark.long) for seed in range(40)]
)
def test_random_stacks_agree_with_simulation(seed):
    model, questions = random_stack(np.random.default_rng(seed))
    for quantity, arguments in questions[seed % 2 :: 2]:
        asked = {"u": [0, 3], "delta": 0.3, **arguments}
        found = rl.evaluate(model, quantity, tolerance=1e-4, **asked)
        simulated = rl.evaluate(model, quantity, solver="monte_carlo", paths=10_000, **asked)
        assert np.all(np.abs(found.values - simulated.values) <= 4.5 * simulated.error_estimate.values), (
            quantity,
            found.values,
            simulated.values,
        )


def test_a_batch_of_bands_equals_its_models():
    def model(level, rate, barrier):
        return on(
            on(classical(premium=1.3), "dividend_layers", levels=[level], rates=[rate]),
            "dividend_barrier",
            level=barrier,
        )

    axes = {"level": [0, 2, 6], "rate": [0, 1.3, 2], "barrier": [2, 5]}
    asked = {"u": [1, 4], "t": 6}
    batch = rl.evaluate(
        model(*(xr.DataArray(each, {name: each}, name) for name, each in axes.items())), "ruin_probability", **asked
    )
    for cell in itertools.product(*axes.values()):
        np.testing.assert_allclose(
            batch.sel(dict(zip(axes, cell, strict=True))), values(model(*cell), **asked), rtol=1e-6
        )


def test_the_order_of_a_stack_does_not_matter():
    def stacked(*rules):
        model = classical(premium=1.3)
        for kind, fields in rules:
            model = on(model, kind, **fields)
        return values(model, "expected_dividends", u=1, delta=0.1)

    rules = [("debit_interest", {"rate": 0.5}), ("credit_interest", {"rate": 0.05}), ("dividend_barrier", {"level": 4})]
    assert stacked(*rules) == stacked(*rules[::-1])


def test_optimize_finds_a_barrier_for_each_regime():
    base = {
        "kind": "markov_modulated",
        "premium": 1.6,
        "switching": [[0, 1], [1, 0]],
        "rates": [1, 1],
        "sizes": [EXPONENTIAL] * 2,
    }
    asked = {"u": 1, "delta": 0.05}
    level = values(on(base, "dividend_barrier", level=1), "optimal_barrier", **asked)
    found = rl.optimize(
        on(base, "dividend_barrier", level=[1, 2]),
        "expected_dividends",
        vary={"level.0": (0.5, 10), "level.1": (0.5, 10)},
        goal="max",
        **asked,
    )
    np.testing.assert_allclose([found["level.0"], found["level.1"]], level, rtol=1e-4)


class Omega(rl.RiskModel):
    """Ruin comes at a rate while the surplus is negative."""

    kind = "omega"
    base: rl.Model
    rate: rl.NonNegative

    def process(self):
        return replace(self.base.process().with_bands(rl.Band(upper=0, ruin_rate=self.rate)), floor=-np.inf)


class Unaware(rl.OneModelSolver):
    solver = "unaware"
    quantities = frozenset({"ruin_probability"})

    def refusal(self, problem):
        return None

    def solve_one(self, problem):
        raise AssertionError("it was handed a model with bands")


def test_a_plugin_adds_a_model_by_its_bands():
    base = classical(premium=1.3)
    grace = values(on(base, "grace_period", period={"law": "exponential", "rate": 2}), u=1, t=[5, np.inf])
    np.testing.assert_allclose(values(Omega(base=base, rate=2), u=1, t=[5, np.inf]), grace, rtol=1e-6)
    simulated = rl.evaluate(Omega(base=base, rate=2), "ruin_probability", u=1, t=5, solver="monte_carlo")
    assert abs(simulated - grace[0]) < 4 * simulated.error_estimate
    with pytest.raises(rl.UnsupportedError, match="does not know rules that depend on the level"):
        values(Omega(base=base, rate=2), u=1, solver=Unaware())


def test_sample_paths_follow_the_bands():
    model = on(on(classical(premium=1.3), "dividend_layers", levels=[2], rates=[5]), "bailout")
    paths = sample_paths(model, u=1, t=30, paths=30)
    assert (paths.surplus.min(), paths.surplus.max(), paths.ruin_time.min()) == (pytest.approx(0, abs=0.02), 2, np.inf)


@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (
            on(classical(), "dividend_layers", levels=[3, 2], rates=[0, 0]),
            "ruin_probability",
            r"levels\[1\]: must be above",
        ),
        (on(classical(), "dividend_layers", levels=[3], rates=[[0, 1]]), "ruin_probability", "one for each regime"),
        (on(on(classical(), "bailout"), "grace_period", period=1), "ruin_probability", "keep one of bailout and grace"),
        (on(on(classical(), "grace_period", period=1), "bailout"), "ruin_probability", "keep one of bailout and grace"),
        (on(classical(), "grace_period", period=LOGNORMAL), "ruin_probability", "phase-type"),
        (on(classical(), "bailout"), "ruin_probability", "no ruin under a bailout"),
        (classical(), "expected_bailouts", "wrap it in a bailout"),
        (on(classical(), "credit_interest", rate=0.1), "expected_dividends", "pays no dividends"),
        (on(classical(), "dividend_layers", levels=[3], rates=[0.01]), "expected_dividends", "for ever"),
    ],
)
def test_what_has_no_meaning_is_refused(model, quantity, message):
    with pytest.raises(rl.RuinlabError, match=message):
        values(model, quantity, u=1)


def test_injections_that_are_not_phase_type():
    def book(size):
        streams = {"claims": [{"rate": 200, "size": EXPONENTIAL}], "injections": [{"rate": 2, "size": size}]}
        return {"kind": "markov_additive", "premium": [200], "switching": [[0]], **streams}

    asked = {"u": [5, 40], "t": [1, np.inf]}
    found = rl.evaluate(book({"law": "weibull", "shape": 1, "scale": 8}), "ruin_probability", **asked)
    assert found.attrs["solver"] == "galerkin"
    np.testing.assert_allclose(found, values(book({"law": "exponential", "mean": 8}), **asked), rtol=1e-5)


def test_a_diffusion_held_at_zero_pays_without_end():
    model = on(on(on(classical(volatility=1), "credit_interest", rate=0.1), "dividend_barrier", level=0), "bailout")
    for solver in ("auto", "galerkin"):
        with pytest.raises(rl.RangeError):
            values(model, "expected_dividends", u=0, delta=0.1, solver=solver)


def test_a_surplus_that_may_sink_for_ever():
    model, asked = Omega(base=classical(premium=0.8), rate=0), {"u": 1, "b": 3}
    assert values(model, "reach_before_ruin", **asked) == pytest.approx(np.exp(-0.25 * 2), rel=1e-12)
    with pytest.raises(rl.AccuracyError, match="sink for ever"):
        values(model, "reach_before_ruin", solver="galerkin", **asked)


def test_a_regime_that_stands_still_on_a_barrier_at_zero_is_not_in_debt():
    base = {"kind": "markov_modulated", "premium": [1.5, 0], "switching": [[0, 1], [1, 0]], "rates": [1, 1]}
    model = on(on(base | {"sizes": [EXPONENTIAL] * 2}, "dividend_barrier", level=0), "debit_interest", rate=0.5)
    model, asked = on(model, "grace_period", period=EXPONENTIAL), {"u": 0, "delta": 0.3, "by_regime": True}
    exact, other = (values(model, "ruin_time_transform", solver=each, **asked) for each in ("strata", "galerkin"))
    np.testing.assert_allclose(exact, other, rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1219, 2698, 3215, 3251])
def test_a_tiny_chance_of_absolute_ruin_in_a_large_book_is_answered(seed):
    assert verdict(seed, controls=("debit",)) == ("right", "debit")


def test_a_large_book_that_loses_steadily_under_interest_avoids_the_slow_solver():
    size = {"law": "erlang", "shape": 3, "rate": 9.68e-5}
    model = on({"kind": "cramer_lundberg", "rate": 5e4, "size": size, "loading": -0.07}, "credit_interest", rate=0.03)
    found, other = (
        rl.evaluate(model, "required_capital", confidence=0.999, t=1, solver=each) for each in ("auto", "strata")
    )
    assert found.solver == "galerkin"
    assert abs(found - other) <= found.error_estimate + other.error_estimate


@pytest.mark.long
def test_a_ruin_that_only_a_later_horizon_could_bring_is_answered():
    """A storm that lasts the whole quarter loses 6.8e10, with a deviation of 1e9 or so: far short of the surplus."""
    model, name, arguments = ordinary("1227/843")
    assert (arguments["u"], arguments["t"]) == (9.7e10, 0.25)
    found = rl.evaluate(model, name, **arguments)
    assert found.solver == "galerkin"
    assert float(found) <= found.error_estimate <= 1e-9  # the absolute error promised within a horizon


def test_the_error_under_a_distant_barrier_counts_the_rounding_of_a_faint_discount():
    assert verdict(10115, "galerkin", controls=("barrier", "debit")) == ("right", "barrier")


def test_a_surplus_beside_a_heavy_atom_is_answered():
    """The largest of 1,000 claims is 1.5% above u. Without layers, `transform` gives the same to its own error."""
    model, name, arguments = ordinary("3001/277")
    assert rl.evaluate(model, name, **arguments).error_estimate < 3e-9
    unpaid = rl.evaluate(model | {"rates": [0, 0]}, name, solver="galerkin", tolerance=1e-6, **arguments)
    free = rl.evaluate(model["base"], name, solver="transform", tolerance=1e-5, **arguments)
    assert abs(unpaid - free) <= unpaid.error_estimate + free.error_estimate


@pytest.mark.parametrize("volatility", [0, 3e4])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_moments_of_the_ruin_time_under_a_barrier(order, volatility):
    size = {"law": "erlang", "shape": 2, "rate": 1e-4}
    base = {"kind": "markov_modulated", "rates": [100, 300], "sizes": [size] * 2, "switching": [[0, 1], [6, 0]]}
    model = on(base | {"loading": 0.1, "volatility": volatility}, "dividend_barrier", level=2e6)
    found, exact = (
        rl.evaluate(model, "ruin_time_moment", u=[1e5, 2e6], order=order, solver=each)
        for each in ("galerkin", "doubling")
    )
    assert np.all(np.abs(found - exact) <= found.error_estimate)


def test_the_mean_ruin_time_where_the_barrier_is_the_limit_of_a_claim():
    model, name, arguments = ordinary("3003/486")
    assert model["level"] == model["base"]["size"]["limit"]
    found = rl.evaluate(model, name, **arguments)
    simulated = rl.evaluate(model, name, solver="monte_carlo", paths=4000, **arguments)
    assert found.error_estimate < 1e-7 * found
    assert abs(found - simulated) < 4 * simulated.error_estimate


@pytest.mark.long
def test_the_deficit_of_a_ruin_that_is_lost_in_the_rounding_of_transform():
    """Ruin has the probability 5e-9. Nine times in ten a storm brings it, and else one claim, far out in the tail."""
    model, name, arguments = ordinary("3004/503")
    found = rl.evaluate(model, name, **arguments)
    assert found.fallback == "galerkin"
    # No other solver has a digit here, so the quantile is only checked against the probability that it inverts.
    asked = {"u": arguments["u"], "t": arguments["t"], "solver": "galerkin"}
    beyond = rl.evaluate(model, "deficit_survival", y=float(found), given_ruin=True, **asked)
    assert abs(beyond - 0.1) < beyond.error_estimate < 1e-6


def test_the_limit_on_blas_threads_is_lifted_by_the_last_to_leave():
    def threads():
        return min(each["num_threads"] for each in threadpool_info())

    with threadpool_limits(2):
        usual, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == usual


@pytest.mark.long
def test_a_storm_that_must_last_nearly_the_whole_year():
    """The reference is that of a series a third shorter, whose error estimate is 0.014."""
    model, name, arguments = ordinary("5006/273")
    found = rl.evaluate(model, name, **arguments)
    assert abs(found - 114.9756) <= 0.014
    assert found.error_estimate <= 1e-5 * found


def test_a_named_tolerance_is_never_given_up(monkeypatch):
    monkeypatch.setattr("ruinlab.plugins.solvers._bands._PATIENCE", 0.0)
    size = {"law": "empirical", "values": np.round(np.random.default_rng(3).lognormal(8, 1.2, 200)).tolist()}
    model = on({"kind": "cramer_lundberg", "rate": 40, "loading": 0.05, "size": size}, "credit_interest", rate=0.03)
    asked = {"u": 90_000, "t": 0.25, "probability": 0.9}
    found, finer = (rl.evaluate(model, "deficit_quantile", **asked, **each) for each in ({}, {"tolerance": 1e-5}))
    assert "effort" in found.attrs.keys() - finer.attrs.keys()
    assert abs(found - finer) + finer.error_estimate <= found.error_estimate


@pytest.mark.long
def test_a_long_question_settles_for_a_near_miss():
    """Six claims a year, of a table. The reference took four times as long, and has the error estimate 0.033."""
    model, name, arguments = ordinary("8005/346")
    with pytest.warns(rl.RuinlabWarning, match="miss the usual accuracy"):
        found = rl.evaluate(model, name, **arguments)
    assert "effort" in found.attrs
    assert abs(found - 13023.795) + 0.033 <= found.error_estimate


@pytest.mark.filterwarnings("ignore:some values miss")
def test_a_slight_probability_is_lifted_out_of_the_rounding_of_a_grace_period():
    model, name, arguments = ordinary("8010/498")
    found = rl.evaluate(model, name, **arguments)
    rough = rl.evaluate(model, name, solver="strata", tolerance=0.1, **arguments)
    assert abs(found - rough) <= rough.error_estimate < 0.01 * found
    assert found.error_estimate < 3e-13


def test_models_of_one_law_share_its_integrals(monkeypatch):
    between, pairs, rates = Kernel._between, [], [0.01, 0.02, 0.03, 0.04]
    monkeypatch.setattr(Kernel, "_between", lambda self, *each: pairs.append(len(each[0])) or between(self, *each))
    alone = [values(on(BOOK, "credit_interest", rate=rate), u=1e7, t=1) for rate in rates]
    apart, pairs[:] = sum(pairs), []
    together = values(on(BOOK, "credit_interest", rate=xr.DataArray(rates, dims="rate")), u=1e7, t=1)
    np.testing.assert_allclose(together, alone, rtol=1e-7)
    assert sum(pairs) < apart / 2


def capped_with_interest(cv, limit, rate=0.03):
    size = {"law": "retained", "base": LOGNORMAL | {"cv": cv}, "limit": limit}
    return on(BOOK | {"size": size}, "credit_interest", rate=rate)


@pytest.mark.parametrize(("quantity", "asked"), [("ruin_probability", {"t": 1}), ("deficit_moment", {"order": 2})])
def test_neighbours_fit_their_laws_together_and_each_gets_its_own(monkeypatch, quantity, asked):
    cvs, limits, fit, counts = np.linspace(1, 4, 7), np.array([2e5, 5e5, 1e6, 2**21, 1e7]), Profile.fit, []
    monkeypatch.setattr(Profile, "fit", lambda *given: counts.append(len(given[1].low)) or fit(*given))
    asked = asked | {"u": 3e6, "solver": "galerkin"}
    together = values(capped_with_interest(axis("cv", cvs), axis("limit", limits)), quantity, **asked).reshape(7, 5)
    assert counts == [32, 3]
    for row, column in ((0, 0), (1, 3), (3, 2), (6, 1), (6, 2), (6, 4)):
        alone = values(capped_with_interest(cvs[row], limits[column]), quantity, **asked)
        assert together[row, column] == pytest.approx(alone, rel=1e-10)


def test_a_neighbours_law_that_fails_costs_no_other_model(monkeypatch):
    model, fit = capped_with_interest(3.5, axis("limit", np.array([5e5, 1e6]))), Profile.fit
    expected = values(model, u=3e6, t=1)

    def only_alone(function, span, *others):
        if len(span.low) > 1:
            raise rl.RangeError("a neighbour")
        return fit(function, span, *others)

    monkeypatch.setattr(Profile, "fit", only_alone)
    np.testing.assert_allclose(values(model, u=3e6, t=1), expected, rtol=1e-10)
