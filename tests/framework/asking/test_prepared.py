"""`prepare`, and the plan that `evaluate` remembers, against batches, which take neither shortcut."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ruinlab as rl
from helpers import PARETO, axis, barrier, classical, random_law, random_model, uncertain, value

U = np.linspace(0, 50, 100)
MIXED = {"law": "hyperexponential", "weights": [0.1, 0.3, 0.6], "rates": [0.2, 1, 3]}


@pytest.mark.parametrize("seed", range(6))
def test_the_fused_curve_is_that_of_a_batch(seed):
    rng = np.random.default_rng(seed)
    unit, rate, loadings = 10.0 ** rng.integers(-2, 7), 10.0 ** rng.integers(0, 6), 10 ** rng.uniform(-3, 1.9, 4)
    size = {"law": "scaled", "claim": random_law(rng), "factor": unit}
    u = [U, np.geomspace(1e-3, 300, 40), [5, 0, 5, 2], 3.0, np.arange(5.0), 0.0][seed]
    model, u = classical(loading=0.1, rate=rate, size=size), np.multiply(u, unit)
    batch = value(model | {"loading": axis("loading", loadings)}, u=u)
    curve = rl.prepare(model, "ruin_probability", vary=["loading"], u=u)
    assert curve._shortcut(dict(rl.load_model(model))) is not None
    for loading, expected in zip(loadings.tolist(), batch, strict=True):
        np.testing.assert_allclose(curve(loading), expected, rtol=2e-12)
        np.testing.assert_allclose(value(model | {"loading": loading}, u=u), expected, rtol=2e-12)
    np.testing.assert_array_equal(curve(loadings), batch)


def test_what_the_shortcut_declines_is_answered_or_refused_as_usual():
    curve = rl.prepare(classical(), "ruin_probability", vary=["premium", "rate", "volatility"], u=[0, 2])
    assert curve(2, 1, 0) == pytest.approx(0.5 * np.exp([0, -1]))
    for values in [(0.9, 1, 0), (1, 1, 0), (-1, 1, 0), (1, 0, 0), (1.2, 1, 0.5), (1e9, 1, 0)]:
        np.testing.assert_array_equal(
            curve(*values), value(classical(**dict(zip(curve.vary, values, strict=True))), u=[0, 2])
        )
    for values, field in [
        ((1, -1, 0), "rate"),
        ((np.nan, 1, 0), "premium"),
        ((np.inf, 1, 0), "premium"),
        ((2, 1, "0"), "volatility"),
        ((2, True, 0), "rate"),
        ((2, [1, -1], 0), "rate"),
    ]:
        with pytest.raises(rl.InputError, match=field):
            curve(*values)


@pytest.mark.parametrize(
    ("model", "quantity", "path", "values", "arguments"),
    [
        (classical(size=MIXED, premium=2), "ruin_probability", "size.rates.0", [0.3, 0.25], {"u": [1, 2]}),
        (
            classical(size={"law": "gamma", "shape": 2, "rate": 2.5}),
            "ruin_probability",
            "size.shape",
            [2.5, 1],
            {"u": 3},
        ),
        (classical(size=PARETO), "required_capital", "premium", [1.3, 2], {"confidence": 0.99, "t": 1}),
        (barrier(random_model(1), 3), "expected_dividends", "level", [1, 4], {"u": 1, "delta": 0.1, "by_regime": True}),
        (
            uncertain(classical(), {"of": ["rate"], "cv": 0.1}),
            "value_at_risk",
            "factors.0.cv",
            [0.2, 0.3],
            {"probability": 0.1},
        ),
    ],
)
def test_any_model_and_quantity(model, quantity, path, values, arguments):
    from ruinlab.toolkit import steps_of, with_value

    function = rl.prepare(model, quantity, vary=path, **arguments)
    expected = [
        value(with_value(rl.load_model(model), steps_of(path), float(each), True), quantity, **arguments)
        for each in values
    ]
    np.testing.assert_allclose([function(each) for each in values], expected, rtol=1e-7)
    np.testing.assert_allclose(function(values), expected, rtol=1e-5)


def test_arguments_vary_too_and_arrays_broadcast_in_front():
    function = rl.prepare(
        classical(rate=axis("rate", [0.5, 1])), "ruin_probability", vary=["u", "premium"], t=[1, 2, 3]
    )
    found = function(np.array([[0.0], [4.0]]), [1.1, 1.2, 1.3, 1.4])
    assert (found.shape, function.dims) == ((2, 4, 2, 3), ("rate", "t"))
    assert found[1, 2] == pytest.approx(value(classical(premium=1.3, rate=axis("rate", [0.5, 1])), u=4, t=[1, 2, 3]))
    assert function([], 1.2).shape == (0, 2, 3)
    capital = rl.prepare(classical(), "required_capital", vary="confidence")
    assert capital(0.99) == pytest.approx(value(classical(), "required_capital", confidence=0.99))
    with pytest.raises(rl.InputError, match="u: must not be negative"):
        function(-1, 1.2)


def test_values_that_are_valid_only_together():
    mixed = rl.prepare(
        classical(size=MIXED, premium=3), "ruin_probability", vary=["size.weights.0", "size.weights.1"], u=1
    )
    assert mixed(0.3, 0.1) == pytest.approx(value(classical(size=MIXED | {"weights": [0.3, 0.1, 0.6]}, premium=3), u=1))
    with pytest.raises(rl.InputError, match="weights"):
        mixed(0.3, 0.3)


@pytest.mark.parametrize(
    ("vary", "said"),
    [("premum", "Did you mean"), ("loading", "exactly one"), ("size", "not one number"), ([], "at least one")],
)
def test_a_bad_path_is_refused_at_once(vary, said):
    with pytest.raises(rl.InputError, match=said):
        rl.prepare(classical(), "ruin_probability", vary=vary, u=1)


def test_it_serves_threads_and_other_processes():
    curve, loadings = (
        rl.prepare(classical(loading=0.1, size=MIXED), "ruin_probability", vary="loading", u=U),
        np.linspace(0.1, 1, 2000).tolist(),
    )
    expected = [curve(each) for each in loadings]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(curve, loadings)), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(curve))(0.1), expected[0])


def test_a_remembered_plan_gives_fresh_results_and_yields_to_a_better_solver():
    first = rl.evaluate(classical(), "ruin_probability", u=[0, 1])
    kept = first.copy(deep=True)
    first.values[:], first.attrs["solver"], first["u"].attrs["units"] = 7, "mine", "EUR"
    assert rl.evaluate(classical(), "ruin_probability", u=[0, 1]).identical(kept)
    assert rl.evaluate(classical(size=PARETO), "ruin_probability", u=[0, 1]).attrs["solver"] == "transform"

    class Eager(rl.Solver):
        solver, quantities, priority = "eager", frozenset({"ruin_probability"}), 1000

        def refusal(self, problem):
            return None if np.all(problem.model.premium > 5) else "the premium is low"

        def solve(self, problem):
            return rl.Solution(0.0)

    rl.register(Eager)
    solvers = [rl.evaluate(classical(premium=each), "ruin_probability", u=[0, 1]).attrs["solver"] for each in (2, 6)]
    assert solvers == ["doubling", "eager"]
