"""A solver is handed only what it handles, and a quantity from outside gets the best solver for each part."""

import dataclasses

import numpy as np
import pytest

import ruinlab as rl
from helpers import EXPONENTIAL, classical, value
from ruinlab import testing
from ruinlab.plugins.quantities import ExpectedProfit, RuinProbability


@dataclasses.dataclass(frozen=True)
class Growing(rl.SurplusProcess):
    growth: float = 0.0


class Book(rl.RiskModel):
    kind = "growing"
    base: rl.Model
    growth: rl.Real

    def process(self):
        base = self.base.process()
        return Growing(**{each.name: getattr(base, each.name) for each in dataclasses.fields(base)}, growth=self.growth)


class Old(rl.Solver):
    solver, automatic, quantities = "old", "never", frozenset({"ruin_probability"})

    def refusal(self, problem):
        return None

    def solve(self, problem):
        return rl.Solution(problem.process.growth)


def test_a_field_that_a_process_adds_is_refused_by_name_and_never_ignored():
    with pytest.raises(rl.UnsupportedError, match=r"doubling, .*: it does not handle the growth of this growing"):
        value(Book(base=classical(), growth=0.1), u=0)
    assert value(Book(base=classical(), growth=0), u=0) == pytest.approx(1 / 1.2)


def test_a_solver_handles_what_it_declares_or_what_its_own_plugin_brings():
    model = Book(base=classical(), growth=0.25)
    stranger = type("Stranger", (Old,), {"__module__": "elsewhere"})
    declared = type("Declared", (Old,), {"__module__": "elsewhere", "handles": frozenset({"growth"})})
    assert value(model, u=0, solver=Old()) == value(model, u=0, solver=declared()) == 0.25
    with pytest.raises(rl.UnsupportedError, match="does not handle the growth"):
        value(model, u=0, solver=stranger())


class Outlook(rl.Quantity):
    """The profit of a year if there is no ruin, in premiums."""

    quantity, has_end_regime = "outlook", False
    u: rl.Argument

    def parts(self, model):
        if model.kind != "cramer_lundberg":
            raise rl.UnsupportedError("it needs one premium")
        return [rl.Part(RuinProbability(u=self.u)), rl.Part(ExpectedProfit())]

    def combine(self, ruin, profit, model):
        return (1 - ruin) * profit / model.premium


def test_each_part_of_a_formula_goes_to_its_own_solver_and_sees_the_model():
    found = rl.evaluate(classical(), Outlook(u=6))
    assert found.attrs["solver"] == "doubling, loss"
    assert float(found) == pytest.approx((1 - np.exp(-1) / 1.2) * 0.2 / 1.2, rel=1e-12)
    with pytest.raises(rl.UnsupportedError, match="it needs one premium"):
        value({"kind": "sparre_andersen", "premium": 2, "waits": EXPONENTIAL, "size": EXPONENTIAL}, Outlook(u=6))


class Sevenfold(rl.Quantity):
    quantity, has_end_regime = "sevenfold", False
    u: rl.Argument

    def parts(self):
        return [rl.Part(RuinProbability(u=self.u))]

    def combine(self, ruin):
        return 7 * ruin


def test_the_kit_does_not_pass_a_formula_in_silence():
    with pytest.warns(rl.RuinlabWarning, match="values are unchecked"):
        testing.check_quantity(Sevenfold, [classical()])
    with pytest.raises(AssertionError, match="simulation"):
        testing.check_quantity(Sevenfold, [classical()], simulate=lambda model, asked: (value(model, u=asked.u), 1e-3))
