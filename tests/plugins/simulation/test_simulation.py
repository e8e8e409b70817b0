import numpy as np
import pytest

import ruinlab as rl
from helpers import DIVIDENDS, PARETO, axis, barrier, classical, debit, quantity_names, random_model, usual, value
from ruinlab.plugins.paths import sample_paths
from ruinlab.plugins.solvers._common import LOSSES

NOT_SIMULATED = {"adjustment_coefficient", "scale_function", "second_scale_function", "expected_time_in_red"}
NOT_SIMULATED |= {"optimal_dividends", "total_dividends_mgf"}
SIMULATED = [name for name in quantity_names() if name not in NOT_SIMULATED]
LOWS = ("gerber_shiu_density", "minimum_density", "minimum_atom", "minimum_time_cdf")


def agrees(model, quantity, paths=20_000, precision=0.25, **arguments):
    exact = rl.evaluate(model, quantity, **arguments)
    simulated = rl.evaluate(model, quantity, solver="monte_carlo", paths=paths, **arguments)
    assert exact.attrs["solver"] != "monte_carlo"
    assert (
        abs(simulated.values - exact.values) <= 4.5 * simulated.error_estimate.values + 1e-9 * exact.values
    ).all(), (simulated.values, exact.values)
    assert simulated.attrs["error_estimate"] <= precision * float(exact.max())


@pytest.mark.parametrize("motions", ["rr", "rdfs"])
@pytest.mark.parametrize("quantity", [name for name in SIMULATED if name != "expected_bailouts"])
def test_every_quantity_on_the_free_process(quantity, motions):
    model = random_model(2, motions)
    paths, precision = (
        (300_000, 0.6) if quantity == "gerber_shiu_density" else (30_000, 1 if quantity == "optimal_barrier" else 0.3)
    )
    agrees(barrier(model, 3) if quantity in DIVIDENDS else model, quantity, paths, precision, **usual(quantity))


@pytest.mark.parametrize(
    "quantity",
    [name for name in SIMULATED if name not in (*LOWS, *DIVIDENDS, *LOSSES, "required_capital", "expected_bailouts")],
)
def test_every_quantity_under_a_barrier(quantity):
    agrees(barrier(random_model(4, "rdfs"), 4.5), quantity, precision=0.4, **usual(quantity))


@pytest.mark.parametrize(
    "quantity",
    [
        "ruin_time_transform",
        "passage_transform",
        "reach_before_ruin",
        "ruin_before_reach",
        "recovery_transform",
        "max_severity_cdf",
    ],
)
def test_the_matrices_by_regime(quantity):
    agrees(random_model(5, "rdfs"), quantity, by_regime=True, by_end_regime=True, **usual(quantity))


@pytest.mark.parametrize("quantity", ["ruin_probability", "minimum_time_cdf"])
def test_finite_horizons(quantity):
    agrees(random_model(6, "rdf"), quantity, u=1, t=[0.3, 5], precision=0.03)


@pytest.mark.parametrize(
    "size",
    [
        {"law": "erlang", "shape": 3, "rate": 3},
        {"law": "weibull", "shape": 1.5, "scale": 1},
        {"law": "empirical", "values": [0.2, 0.7, 2]},
    ],
)
def test_tilting_gives_tiny_probabilities_a_small_relative_error(size):
    model = classical(premium=1.6, size=size, volatility=0.4)
    assert value(model, u=70) < 1e-12
    agrees(model, "ruin_probability", paths=5000, precision=0.02, u=70)


def test_without_an_adjustment_coefficient_the_truncation_is_stated():
    result = rl.evaluate(classical(premium=2, size=PARETO), "ruin_probability", u=3, solver="monte_carlo", paths=10_000)
    assert "cut short" in result.attrs["truncation"]
    assert abs(result - value(classical(premium=2, size=PARETO), u=3)) < 4 * result.attrs["error_estimate"] < 0.03


def test_too_small_a_budget_is_refused():
    with pytest.raises(rl.AccuracyError, match="max_events"):
        value(barrier(classical(), 60), u=50, solver="monte_carlo", paths=1000, max_events=100_000)


@pytest.mark.parametrize("size", [PARETO, {"law": "erlang", "shape": 2, "rate": 2}])
def test_debit_interest(size):
    model = debit(classical(size=size), 0.4)
    agrees(model, "ruin_probability", u=[-2, 1], t=8)
    agrees(model, "gerber_shiu", u=[-2, 1], delta=0.1, penalty=lambda x, y: (x < -1) * np.minimum(y, 5))


def test_a_cell_does_not_depend_on_the_grid_around_it():
    common = {"solver": "monte_carlo", "paths": 2000, "seed": 7}
    grid = value(classical(premium=axis("c", [1.2, 1.5])), u=[0, 2], t=[3, 9], **common)
    assert grid[1, 1, 0] == value(classical(premium=1.5), u=2, t=3, **common)
    assert grid[1, 1, 0] != value(classical(premium=1.5), u=2, t=3, **common | {"seed": 8})


def test_auto_simulates_only_with_a_warning():
    with pytest.warns(rl.RuinlabWarning, match="monte_carlo"):
        assert (
            rl.evaluate(classical(size=PARETO), "gerber_shiu", u=1, penalty="minimum", delta=0.1, paths=500).attrs[
                "solver"
            ]
            == "monte_carlo"
        )


def test_sample_paths_follow_the_law_of_the_process():
    model = classical(volatility=0.5)
    paths = sample_paths(model, u=2, t=5, paths=20_000, points=11)
    assert float((paths.ruin_time <= 5).mean()) == pytest.approx(value(model, u=2, t=5), abs=0.014)
    assert (paths.surplus.isel(time=0) == 2).all()
    assert paths.surplus.where(paths.time < paths.ruin_time).min() >= 0
    assert float(sample_paths(model, u=500, t=5, paths=20_000, points=3).surplus[:, -1].mean()) == pytest.approx(
        501, abs=0.1
    )
