"""What any solver gets from the framework, and what any model is spared."""

import dataclasses

import numpy as np
import pytest

import ruinlab as rl
from helpers import EXPONENTIAL, axis, classical, random_model, value

BATCH = classical(premium=axis("c", [1.2, 2]))


class Closed(rl.OneModelSolver):
    """Poisson arrivals at rate 1, and exponential claims of mean 1."""

    solver = "closed"
    automatic = "never"
    quantities = frozenset({"ruin_time_transform", "deficit_survival"})

    def refusal(self, problem):
        return None

    def solve_one(self, problem):
        asked, c = problem.quantity, problem.model.premium
        middle = c + 1 + asked.delta
        at_zero = 2 / (middle * (1 + np.sqrt(1 - 4 * c / middle**2)))
        return at_zero * np.exp((at_zero - 1) * asked.u - getattr(asked, "y", 0))


class Complex(Closed):
    complex_discounts = True


@pytest.mark.parametrize(
    ("solver", "quantity", "arguments"),
    [
        (Closed, "ruin_probability", {"u": [0, 3]}),
        (Closed, "required_capital", {"probability": [0.9, 0.01]}),
        (Closed, "deficit_quantile", {"u": 2, "probability": [0.5, 0.99]}),
        (Complex, "ruin_probability", {"u": [0, 3], "t": [0, 0.5, 20, np.inf]}),
        (Complex, "ruin_time_density", {"u": [0, 3], "t": [0.5, 20]}),
        (Complex, "required_capital", {"probability": 0.01, "t": [1, 10]}),
    ],
)
def test_what_follows_from_a_plugins_quantities(solver, quantity, arguments):
    found = value(BATCH, quantity, solver=solver(), **arguments)
    np.testing.assert_allclose(found, value(BATCH, quantity, **arguments), rtol=2e-7, atol=2e-9)


def test_a_horizon_needs_complex_discounts():
    with pytest.raises(rl.UnsupportedError, match="no complex discounts"):
        value(BATCH, "required_capital", probability=0.01, t=1, solver=Closed())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda _: {"barrier": np.array([3.0, 4.0])}, "barrier"),
        (lambda _: {"premium": np.ones(3)}, "premium"),
        (lambda _: {"premium": np.ones((2, 5))}, "premium"),
        (lambda claims: {"claims": (rl.Jumps(claims.rates, np.eye(2), claims.size),)}, r"claims\[0\].to"),
        (lambda claims: {"claims": (rl.Jumps(np.ones(3), claims.to, claims.size),)}, r"claims\[0\].rates"),
    ],
)
def test_a_process_of_the_wrong_shape_is_refused_by_name(change, named):
    class Bent(rl.RiskModel):
        kind = "bent"

        def process(self):
            process = rl.load_model(random_model(0, "rr")).process()
            return dataclasses.replace(process, **change(process.claims[0]))

    with pytest.raises(rl.UnsupportedError, match=f"the {named} of the bent process"):
        value(Bent(), u=[1, 2])


def test_a_field_is_stacked_by_its_value_or_its_name():
    law = rl.load_law({"law": "hyperexponential", "weights": [0.5, 0.5], "rates": [1, 3]})
    assert law.array("rates").tolist() == law.array(law.rates).tolist() == [1, 3]


def test_a_price_for_reinsurance_that_cedes_nothing_brings_a_warning():
    with pytest.warns(rl.RuinlabWarning, match="nothing is ceded.*gross_mean_size"):
        rl.load_model(classical(reinsurer_loading=0.3))
    rl.load_model(
        classical(reinsurer_loading=0.3, size={"law": "retained", "base": EXPONENTIAL, "share": axis("s", [0.5, 1])})
    )


class Hasty(Closed):
    """Where it need only tell a value from a target, it gives one that is far too large below u = 40."""

    def solve_one(self, problem):
        hasty = (problem.target is not None) & (problem.quantity.u < 40)
        exact = super().solve_one(problem)
        return rl.Solution(np.where(hasty, 0.5, exact), 1e-10 * exact)


def test_a_search_does_not_close_on_a_jump_between_rough_values():
    model, asked = classical(premium=1.2), {"probability": [0.01, 1e-6]}
    exact = 6 * np.log(1 / 1.2 / np.array(asked["probability"]))
    assert exact[0] < 40 < exact[1]
    assert value(model, "required_capital", solver=Hasty(), **asked) == pytest.approx(exact, rel=1e-8)
