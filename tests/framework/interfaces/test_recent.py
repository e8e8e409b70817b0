"""A loop reuses descriptions that it has just made. That must never show in a result."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import classical, value


def test_an_array_that_is_changed_in_place_is_read_again():
    u, rates = np.array([1.0, 2.0]), [1.0, 1.0]
    model = classical(size={"law": "hyperexponential", "weights": [0.5, 0.5], "rates": rates})
    for rate in (1.0, 2.0, 1.0):
        u[1], rates[:] = 3 * rate, [rate, rate]
        np.testing.assert_allclose(value(model, u=u), np.exp((1 / 1.2 - rate) * u) / (1.2 * rate), rtol=1e-12)


def test_equal_values_of_another_type_are_checked_again():
    rl.load_law({"law": "exponential", "mean": 1})
    with pytest.raises(rl.InputError, match="expected a number"):
        rl.load_law({"law": "exponential", "mean": True})


def test_a_warning_comes_each_time():
    for _ in range(2):
        with pytest.warns(rl.RuinlabWarning, match="confidence"):
            value(classical(), "required_capital", probability=0.995)


def test_a_file_is_read_each_time(tmp_path):
    for amount in (1, 2):
        (tmp_path / "claims.csv").write_text(f"amount\n{amount}\n{amount}\n")
        assert rl.load_law({"law": "empirical", "path": str(tmp_path / "claims.csv")}).mean_size() == amount


def test_results_do_not_share_their_labels():
    first = rl.evaluate(classical(), "ruin_probability", u=[1, 2])
    first.u.attrs["units"], first.indexes["u"].name = "euros", "changed"
    second = rl.evaluate(classical(), "ruin_probability", u=[1, 2])
    assert (second.u.attrs, second.indexes["u"].name) == ({}, "u")
