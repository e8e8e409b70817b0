"""A solver that has the probability as a curve tells the search for a capital where to look."""

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis
from ruinlab._asking.secant import least_below
from ruinlab.plugins._kernels import tuning
from ruinlab.plugins.solvers import Galerkin, Transform

ERLANG = {"law": "erlang", "shape": 2, "rate": axis("rate", np.array([1.8e-4, 2.2e-4]))}
BOOK = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 200, "size": ERLANG}


@pytest.mark.parametrize(
    ("solver", "model", "t"),
    [
        (Galerkin, {"kind": "credit_interest", "base": BOOK, "rate": 0.03}, 1),
        (Galerkin, {"kind": "credit_interest", "base": BOOK, "rate": 0.03}, np.inf),
        (Galerkin, {"kind": "debit_interest", "base": BOOK, "rate": 5}, 1),
        (Transform, BOOK, 1),
        (Transform, BOOK | {"rate": 1e6, "loading": 0.001}, 1),
    ],
)
def test_the_capital_is_right_after_few_probes(monkeypatch, solver, model, t):
    monkeypatch.setattr(tuning, "WORK_OF_A_LAW", tuning.LEAST_COMPILED_WORK)
    solve, probes, asked = solver.solve, [], {"probability": [0.05, 0.005], "t": t}
    monkeypatch.setattr(solver, "solve", lambda self, problem: probes.append(1) or solve(self, problem))
    found = rl.evaluate(model, "required_capital", solver=solver.solver, **asked)
    assert len(probes) <= 4
    exact = rl.evaluate(model, "required_capital", **asked)
    assert exact.solver in ("doubling", "strata")
    assert np.abs(found - exact).max() <= found.attrs["error_estimate"] + exact.attrs["error_estimate"]
    np.testing.assert_allclose(found.values, exact.values, rtol=1e-5)


@pytest.mark.parametrize("crossing", [np.nan, -1.0, 0.01, 5.0, 5.31, 1e9])
def test_a_wrong_crossing_only_costs_steps(crossing):
    def probe(x, going, roughly):
        return rl.Solution(np.exp(-x), 1e-9 * np.exp(-x), _crossing=(np.full(1, crossing), np.full(1, -1.0)))

    with np.errstate(all="ignore"):
        found = least_below(probe, 0.005, 1.0, (1,), guess=2.0)
    assert abs(found.values[0] + np.log(0.005)) <= found.error[0] < 1e-7
