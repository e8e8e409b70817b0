"""Features that a mesh or a series can step over while it looks settled: atoms, narrow peaks and thin layers."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, agrees_with_simulation, barrier, classical, debit, value
from lattice_claims import scale_function, survival_by_regime

D0, D1 = [[-1.5, 0.3], [0.1, -0.8]], [[1.0, 0.2], [0.0, 0.7]]


def empirical(values, unit=1):
    return {"law": "empirical", "values": [unit * each for each in values]}


def erlang(shape):
    return {"law": "erlang", "shape": shape, "rate": shape}


def test_a_surplus_on_an_atom_just_short_of_a_node():
    values, premium, u = [8, 9, 9, 1, 6, 1, 2], 10.0, [8, 8.0003]
    exact = [float(1 - (1 - np.mean(values) / premium) * scale_function(values, premium, each)) for each in u]
    np.testing.assert_allclose(value(classical(premium=premium, size=empirical(values)), u=u), exact, rtol=1e-7)


def test_an_atom_close_to_a_node_under_debit_interest():
    model, u = debit(classical(loading=0.05, size=empirical([2.361759])), 0.1), 9.434157
    on_a_mesh_with_a_node_on_the_atom = value(model, u=[u, 5 * 2.361759])[0]
    assert value(model, u=u) == pytest.approx(on_a_mesh_with_a_node_on_the_atom, rel=2e-7)


@pytest.mark.parametrize("seed", range(6))
def test_finite_horizons_for_claims_on_a_lattice(seed):
    rng = np.random.default_rng(seed)
    values, t, unit = rng.integers(1, 12, 1 + seed).tolist(), rng.uniform(0.2, 15), 10 ** rng.uniform(-3, 5)
    premium, u = np.mean(values) * rng.uniform(0.9, 1.5), np.array([0, values[0], rng.uniform(0, 20)])
    exact = [1 - survival_by_regime(values, premium, each, t).item() for each in u]
    got = value(classical(premium=premium * unit, size=empirical(values, unit)), u=u * unit, t=t)
    np.testing.assert_allclose(got, exact, rtol=0, atol=1e-9)


def test_a_lattice_by_starting_and_ending_regime():
    model = {"kind": "markovian_arrivals", "d0": D0, "d1": D1, "premium": 2.6, "size": empirical([2, 3])}
    got = value(model, u=1.3, t=4, by_regime=True, by_end_regime=True)
    exact = 1 - survival_by_regime([2, 3], 2.6, 1.3, 4, D0, D1).sum(axis=1)
    np.testing.assert_allclose(got.sum(axis=1), exact, rtol=0, atol=1e-9)
    simulated = rl.evaluate(
        model, "ruin_probability", u=1.3, t=4, by_regime=True, by_end_regime=True, solver="monte_carlo"
    )
    assert (abs(simulated.values - got) <= 4.5 * simulated.error_estimate.values).all()


def test_atoms_between_the_nodes_of_the_lattice():
    moved = {"law": "empirical", "values": [2, 3 + 1e-7, 7]}
    exact = [1 - survival_by_regime([2, 3, 7], 4.5, each, 1.9).item() for each in (0, 1.234)]
    np.testing.assert_allclose(value(classical(premium=4.5, size=moved), u=[0, 1.234], t=1.9), exact, atol=3e-6)


def test_capped_claims_at_a_short_horizon_against_simulation():
    model = classical(loading=0.2, size={"law": "retained", "base": PARETO, "limit": 1})
    simulated = rl.evaluate(model, "ruin_probability", u=[0, 1], t=1, solver="monte_carlo", paths=400_000)
    assert (abs(simulated.values - value(model, u=[0, 1], t=1)) <= 4.5 * simulated.error_estimate.values).all()


def test_kinks_that_only_inversion_can_reach():
    agrees_with_simulation(barrier(classical(size=empirical([1])), 4), "ruin_probability", 400_000, u=0.5, t=12)


@pytest.mark.long
def test_a_narrow_peak_against_its_phases():
    narrow = {"law": "scipy", "name": "gamma", "parameters": {"a": 100, "scale": 0.01}}
    got, exact = (value(classical(size=size), u=[0, 0.5], t=14.2) for size in (narrow, erlang(100)))
    np.testing.assert_allclose(got, exact, rtol=0, atol=1e-6)


@pytest.mark.long
def test_nearly_constant_waits_and_claims_ripple_beyond_a_short_series():
    model = {"kind": "sparre_andersen", "premium": 1.02, "waits": erlang(50), "size": erlang(50)}
    # From a series of 300 terms, which one of 600 confirms.
    assert value(model, u=0.5, t=40.3) == pytest.approx(0.4390319317, abs=1e-9)


def test_a_curve_that_hardly_falls_meets_a_tight_tolerance():
    model, asked = classical(premium=1.05), {"u": [1, 5.6], "x": 1.1, "y": 0.4}
    got = value(model, "surplus_deficit_cdf", solver="renewal", tolerance=1e-9, **asked)
    np.testing.assert_allclose(got, value(model, "surplus_deficit_cdf", **asked), rtol=1e-9)


@pytest.mark.parametrize("volatility", [4e-5, 1.3e-4, 0.007, 0.026, 0.08])
def test_a_small_volatility(volatility):
    u = [0.03, 1.7, 23.1]
    for size in (EXPONENTIAL, erlang(3)):
        model = classical(size=size, volatility=volatility)
        got = value(model, "ruin_time_transform", u=u, delta=0.05, solver="renewal")
        np.testing.assert_allclose(got, value(model, "ruin_time_transform", u=u, delta=0.05), rtol=1e-7)
