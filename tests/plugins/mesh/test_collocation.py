import numpy as np
import pytest

import ruinlab as rl
from helpers import PARETO, classical, value
from ruinlab.plugins._mesh.collocation import collocate
from ruinlab.plugins._mesh.question import MeshQuestion
from ruinlab.plugins._mesh.solving import solve_on_mesh
from ruinlab.plugins.quantities import RuinProbability


def collocated(model, u, tolerance=1e-7):
    model = rl.load_model(model)
    return collocate(model.size, 1 / model.process().premium.item(), np.asarray(u, float), tolerance)


@pytest.mark.parametrize(
    ("size", "reach"),
    [
        (PARETO, 1000),
        ({"law": "pareto", "shape": 1.3, "scale": 1e6}, 1e9),
        ({"law": "lognormal", "mu": 0, "sigma": 1.5}, 300),
        ({"law": "weibull", "shape": 0.5, "scale": 1}, 40),
        ({"law": "gamma", "shape": 0.5, "rate": 1}, 10),
    ],
)
def test_it_agrees_with_the_mesh_within_both_estimates(size, reach):
    model, u = classical(loading=0.1, size=size), np.linspace(0, reach, 11)
    problem = rl.Problem(rl.load_model(model), RuinProbability(u=0).replace_bound(u=u), u.shape)
    exact = solve_on_mesh(MeshQuestion(problem, 1e-8))[0]
    found = collocated(model, u)
    assert (np.abs(found.values - exact.values) <= found.error + exact.error + 1e-13).all()
    assert (found.error <= 1e-7 * found.values).all()


@pytest.mark.parametrize("seed", range(12))
def test_what_it_accepts_is_right_for_phase_type_claims(seed):
    rng = np.random.default_rng(seed)
    size = {"law": "hyperexponential", "weights": rng.dirichlet(np.ones(3)), "rates": 10 ** rng.uniform(-2, 2, 3)}
    model = classical(loading=10 ** rng.uniform(-6, 0), size=size)
    u = np.linspace(0, 3 / size["rates"].min(), 7)
    exact = value(model, u=u, solver="doubling")
    found = rl.evaluate(model, "ruin_probability", u=u, solver="renewal")
    assert (np.abs(found.values - exact) <= 2 * found.error_estimate.values + 1e-11 * exact).all()


class HiddenStep(rl.SizeLaw):
    law = "hidden_step"

    def survival(self, x):
        return 0.999 * (1 + x / 1.5) ** -2.5 + 0.001 * (x < 7)


def test_an_undeclared_atom_is_left_to_the_mesh():
    assert collocated(classical(size=HiddenStep()), [20]) is None
    parts = {"law": "mixture", "weights": [0.999, 0.001], "components": [PARETO, {"law": "empirical", "values": [7]}]}
    expected = value(classical(size=parts), u=20)
    assert value(classical(size=HiddenStep()), u=20) == pytest.approx(expected, rel=2e-7)


def test_a_far_light_tail_is_left_to_the_mesh():
    assert collocated(classical(), [400]) is None
    assert value(classical(), u=400, solver="renewal") == pytest.approx(np.exp(-400 / 6) / 1.2, rel=1e-7)
