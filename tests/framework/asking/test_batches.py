"""The compiled kernels against single evaluations, which take the NumPy path."""

import subprocess
import sys

import numpy as np
import pytest

import ruinlab as rl
from helpers import DIVIDENDS, axis, barrier, classical, quantity_names, random_model, references, usual, value
from ruinlab.plugins._kernels import tuning

FACTORS = np.linspace(1, 1.2, 1100)


def with_premium_scaled(model, factor):
    premium = model["premium"]
    return model | {"premium": [each * factor for each in premium] if isinstance(premium, list) else premium * factor}


def test_these_batches_are_large_enough_to_be_compiled():
    assert len(FACTORS) >= max(tuning.LEAST_COMPILED_WORK, tuning.FEWEST_COMPILED_MODELS)


@pytest.mark.parametrize("entry", references("ruin"), ids=lambda entry: entry["name"])
def test_a_large_batch_gives_the_reference_values(entry):
    batch = with_premium_scaled(entry["model"], axis("factor", FACTORS))
    timed = [case for case in entry["cases"] if "t" in case["args"]]
    for case in [case for case in entry["cases"] if case not in timed] + timed[-1:]:
        got = value(batch, case["quantity"], **case["args"])
        assert abs(got[0] - case["value"]) <= case["atol"] + case["rtol"] * case["value"], case
        last = value(with_premium_scaled(entry["model"], FACTORS[-1]), case["quantity"], **case["args"])
        assert got[-1] == pytest.approx(last, rel=1e-11, abs=case["atol"] / 10)


@pytest.mark.parametrize(
    "quantity", [name for name in quantity_names() if name not in ("gerber_shiu", "optimal_dividends")]
)
def test_every_quantity_in_a_large_batch(quantity):
    def model(factor):
        base = random_model(1, "rd", injections=False) if "scale" in quantity else random_model(1, "rdfs")
        base = with_premium_scaled(base, factor)
        base = {"kind": "bailout", "base": base} if quantity == "expected_bailouts" else base
        return barrier(base, 4) if quantity in DIVIDENDS else base

    # The loss has no compiled kernel for a large batch to reach.
    factors = FACTORS[::100] if quantity in ("loss_survival", "value_at_risk", "tail_value_at_risk") else FACTORS
    got = value(model(axis("factor", factors)), quantity, **usual(quantity))
    for at in (0, len(factors) // 2 + 1, -1):
        expected = value(model(factors[at]), quantity, **usual(quantity))
        assert got[at] == pytest.approx(expected, rel=1e-6 if quantity == "optimal_barrier" else 1e-8)


@pytest.mark.parametrize(
    "u",
    [
        np.arange(23.0),
        np.linspace(0.3, 7.7, 101),
        np.geomspace(1e-3, 300, 40),
        [5, 0, 5, 1e-9, 2],
        [0, 1, 2, 3, 4, 5, 6, 50.5],
    ],
    ids=["whole", "even", "logarithmic", "unsorted", "even with an outlier"],
)
def test_any_grid_of_u_matches_the_closed_form(u):
    for premiums in (1.1 * FACTORS, [1.1, 1.3]):
        c = np.array(premiums)[:, None]
        got = value(
            classical(
                premium=axis("c", premiums),
                size={"law": "phase_type", "initial": [0.5, 0.5], "generator": [[-2, 1], [3, -4]]},
            ),
            u=u,
        )
        np.testing.assert_allclose(got, np.exp(-(1 - 1 / c) * np.array(u)) / c, rtol=1e-12)


def test_barriers_and_surpluses_swept_together():
    levels, u = [0, 0.5, 3, 9], [0, 1, 4]
    got = value(
        barrier(classical(premium=axis("c", 1.2 * FACTORS), volatility=0.5), axis("b", levels)),
        "ruin_time_transform",
        u=u,
        delta=0.1,
    )
    expected = [
        [value(barrier(classical(volatility=0.5), b), "ruin_time_transform", u=each, delta=0.1) for each in u]
        for b in levels
    ]
    np.testing.assert_allclose(got[0], expected, rtol=1e-11)


def test_a_batch_may_mix_signs_of_premium_and_zero_volatility():
    premiums, volatilities = [-0.5, 0, 1.5], [0, 0.7]
    model = classical(premium=axis("c", premiums), volatility=axis("sigma", volatilities))
    got = value(model, "ruin_time_transform", u=2, delta=0.1)
    expected = [
        [value(classical(premium=c, volatility=s), "ruin_time_transform", u=2, delta=0.1) for s in volatilities]
        for c in premiums
    ]
    np.testing.assert_allclose(got, expected, rtol=1e-13)


def test_swept_erlang_shapes():
    def model(shape):
        return {
            "kind": "sparre_andersen",
            "premium": 1.3,
            "waits": {"law": "erlang", "shape": shape, "rate": shape},
            "size": {"law": "erlang", "shape": shape, "rate": shape},
        }

    np.testing.assert_allclose(
        value(model(axis("k", [1, 4, 2])), u=1), [value(model(k), u=1) for k in (1, 4, 2)], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("quantity", "arguments"),
    [
        ("required_capital", {"probability": 0.005, "t": 1}),
        ("deficit_moment", {"u": 3e5, "order": 2, "t": 1}),
    ],
)
@pytest.mark.parametrize("regimes", [1, 2])
def test_many_general_laws_against_each_alone(quantity, arguments, regimes):
    def model(sigma):
        size = {"law": "retained", "limit": 1e6, "base": {"law": "lognormal", "mu": 9, "sigma": sigma}}
        book = {"kind": "markov_modulated", "loading": 0.1, "rates": [2000, 3000][:regimes], "sizes": [size] * regimes}
        book["switching"] = [[0, 0.2], [12, 0]] if regimes == 2 else [[0]]
        return book

    sigmas = np.linspace(1, 1.8, 1 + tuning.LEAST_COMPILED_WORK // tuning.WORK_OF_A_LAW)
    got = value(model(axis("sigma", sigmas)), quantity, **arguments)
    for at in (0, 85, -1):
        alone = rl.evaluate(model(sigmas[at]), quantity, **arguments)
        assert abs(got[at] - alone) <= alone.attrs["error_estimate"] <= 1e-4 * alone


@pytest.mark.parametrize(
    ("kind", "fields", "regimes"),
    [
        ("credit_interest", {"rate": 0.03}, 1),
        ("credit_interest", {"rate": 0.03}, 2),
        ("debit_interest", {"rate": 0.1}, 1),
        ("grace_period", {"period": {"law": "exponential", "mean": 0.05}}, 1),
    ],
)
def test_many_meshes_against_the_exact_solver(kind, fields, regimes):
    count = tuning.LEAST_COMPILED_WORK // tuning.WORK_OF_A_MESH
    size = {"law": "erlang", "shape": 2, "rate": axis("rate", np.linspace(1.8e-4, 2.2e-4, count))}
    book = {"kind": "markov_modulated", "loading": 0.1, "rates": [20, 60][:regimes], "sizes": [size] * regimes}
    book["switching"] = [[0, 1], [6, 0]] if regimes == 2 else [[0]]
    model = {"kind": kind, "base": book, **fields}
    got, exact = (rl.evaluate(model, "ruin_probability", u=1e5, t=2, solver=each) for each in ("galerkin", "strata"))
    assert np.abs(got - exact).max() <= got.attrs["error_estimate"] + exact.attrs["error_estimate"] < 1e-5


def test_a_single_question_never_loads_the_compiler():
    question = f"rl.evaluate({classical()}, 'ruin_probability', u=range(5000), t=[1, 9])"
    factors = [{"of": ["rate"], "cv": 0.1}, {"of": ["size"], "cv": 0.05}]
    drawn = {"kind": "uncertain", "base": classical(size={"law": "lognormal", "mean": 1, "cv": 2}), "factors": factors}
    question += f"; rl.evaluate({drawn}, 'ruin_probability', u=5, t=1)"
    script = f"import sys, ruinlab as rl; {question}; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
