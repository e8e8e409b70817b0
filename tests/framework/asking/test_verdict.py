"""Accuracy is judged on the final answer, whichever route led to it."""

import mpmath
import numpy as np
import pytest

import ruinlab as rl
from helpers import classical, classical_transform, value
from ruinlab.toolkit import Accuracy

BOOK = classical(rate=1000, loading=0.02, size={"law": "exponential", "mean": 1e4})
SMOOTH = BOOK | {"size": {"law": "gamma", "mean": 1e4, "cv": 1.0000001}}


def earning(model):
    return {"kind": "credit_interest", "base": model, "rate": 0.03}


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (BOOK, "doubling"),
        (earning(BOOK), "strata"),
        (SMOOTH, "transform"),
        pytest.param(earning(SMOOTH), "galerkin", marks=pytest.mark.long),
    ],
)
def test_the_deficit_of_a_rare_ruin_is_still_exponential(model, solver):
    asked = {"u": [1e6, 2.8e6], "t": 0.25, "solver": solver}
    mean = rl.evaluate(model, "deficit_moment", given_ruin=True, **asked)
    assert mean.values == pytest.approx(1e4, rel=2e-5)
    assert mean.attrs["error_estimate"] < 0.2
    assert value(model, "deficit_survival", y=1e4, given_ruin=True, **asked) == pytest.approx(np.exp(-1), rel=2e-5)


def test_the_capital_for_a_tiny_probability_within_a_horizon():
    capital = rl.evaluate(classical(), "required_capital", probability=1e-18, t=10)
    with mpmath.workdps(60):
        reached = mpmath.invertlaplace(lambda delta: classical_transform(1.2, float(capital), delta) / delta, 10)
    assert float(reached) == pytest.approx(1e-18, rel=1e-4, abs=0)


def test_a_ruin_too_rare_for_doubles_is_refused_and_not_guessed():
    with pytest.raises((rl.AccuracyError, rl.UndefinedError)):
        value(BOOK, "deficit_moment", u=3e7, t=0.25, given_ruin=True)


class Rough(rl.Solver):
    """exp(-u), with an error of `share` of that plus `floor`."""

    solver = "rough"
    quantities = frozenset({"ruin_probability", "deficit_survival"})
    later_arguments = ("t",)
    tolerance: float | None = None
    share: float = 0.0
    floor: float = 0.0

    def refusal(self, problem):
        return None

    def accuracy(self):
        return Accuracy(self.tolerance)

    def solve(self, problem):
        values = np.exp(-problem.quantity.u - getattr(problem.quantity, "y", 0.0)) + np.zeros(problem.shape)
        error = self.share * values + self.floor
        met = error <= np.maximum(self.accuracy().in_time * values, 1e-9)
        return self.accuracy().judged(self.solver, rl.Solution(values, error), met)


def test_a_near_miss_is_given_with_one_warning_unless_a_tolerance_is_named():
    with pytest.warns(rl.RuinlabWarning, match="miss the usual accuracy") as caught:
        found = rl.evaluate(classical(), "ruin_probability", u=[1, 2, 3], solver=Rough(share=5e-5))
    assert len(caught) == 1
    assert found.error_estimate.values == pytest.approx(5e-5 * found.values)
    for solver in (Rough(share=5e-5, tolerance=1e-5), Rough(share=2e-4)):
        with pytest.raises(rl.AccuracyError, match="the value reached"):
            value(classical(), u=1, solver=solver)


def test_a_cube_keeps_a_near_miss(tmp_path):
    rl.register(Rough)
    study = {"model": classical(), "outputs": {"psi": {"quantity": "ruin_probability", "u": 1, "solver": "rough"}}}
    study["outputs"]["psi"]["share"] = 5e-5
    with pytest.warns(rl.RuinlabWarning, match="psi: some values miss"):
        cube = rl.run(study, tmp_path / "cube.zarr")
    assert (int(cube.psi_status), float(cube.psi)) == (rl.Status.DONE, pytest.approx(np.exp(-1)))
    assert float(cube.psi_error) == pytest.approx(5e-5 * np.exp(-1))


def test_a_search_is_judged_by_its_own_error_and_not_by_its_probes():
    found = rl.evaluate(classical(), "required_capital", probability=np.exp(-20), solver=Rough(share=1e-4))
    assert float(found) == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("u", [15, 25])
def test_no_route_returns_what_a_floor_hides(u):
    solver = Rough(floor=1e-9)
    assert value(classical(), u=u, solver=solver) == pytest.approx(np.exp(-u))
    with pytest.raises(rl.AccuracyError):
        value(classical(), "deficit_survival", u=u, y=1, given_ruin=True, solver=solver)
    with pytest.raises(rl.AccuracyError, match=r"the amount reached is 2\.3|reached no deficit_quantile"):
        value(classical(), "deficit_quantile", u=u, probability=0.9, solver=solver)
