"""A user's program, written against the second release. Never adapt it: it must keep running as it is."""

import math

import numpy as np
import ruinlab_threshold

import ruinlab as rl
from ruinlab import testing, toolkit
from ruinlab.plugins.laws import Exponential, Layer, Lognormal, Retained
from ruinlab.plugins.models import Bailout, CramerLundberg, CreditInterest, DividendLayers
from ruinlab.plugins.quantities import RuinProbability
from ruinlab.plugins.solvers import Galerkin, Strata

rl.register(ruinlab_threshold)
base = CramerLundberg(premium=1.25, rate=1, size=Exponential(mean=1))


def close(found, expected, within=1e-6):
    np.testing.assert_allclose(found, expected, rtol=within)


@rl.register
class Subsidy(rl.RiskModel):
    kind = "subsidy"
    base: rl.Model
    amount: rl.Positive

    def process(self):
        return self.base.process().with_bands(rl.Band(drift=self.amount))


@rl.register
class Survival(rl.Quantity):
    quantity = "survival"
    bounds = (0, 1)
    has_end_regime = False
    u: rl.Argument

    def parts(self):
        return [rl.Part(RuinProbability(u=self.u))]

    def combine(self, ruin):
        return 1 - ruin


@rl.register
class InTransforms(rl.Solver):
    solver = "in_transforms"
    automatic = "never"
    complex_discounts = True
    quantities = frozenset({"ruin_time_transform"})

    def refusal(self, problem):
        return None if problem.process.is_free else "it has rules"

    def solve(self, problem):
        c, delta = problem.process.premium[0], problem.quantity.delta
        radical = np.sqrt(delta + (np.sqrt(c) - 1) ** 2) * np.sqrt(delta + (np.sqrt(c) + 1) ** 2)
        root = (c - 1 - delta + radical) / (2 * c)
        return rl.Solution((1 - root) * np.exp(-root * problem.quantity.u))


close(rl.evaluate(Subsidy(base=base, amount=0.75), "ruin_probability", u=2), 0.5 / math.e)
close(rl.evaluate(base, "survival", u=5), 1 - 0.8 / math.e)
asked = {"u": 2, "t": 5}
close(
    rl.evaluate(base, "ruin_probability", solver="in_transforms", **asked), rl.evaluate(base, RuinProbability(**asked))
)
earning = CreditInterest(base=DividendLayers(base=base, levels=[2], rates=[0.1]), rate=0.02)
close(*(rl.evaluate(earning, "expected_dividends", u=1, delta=0.05, solver=each()) for each in (Strata, Galerkin)))
assert rl.evaluate(Bailout(base=base), "expected_bailouts", u=1, delta=0.05) > 0
close(rl.seek(base, "ruin_probability", u=0, vary={"premium": (1.1, 3)}, target=0.5), 2)
close(rl.sensitivity(base, "ruin_probability", u=0, to="premium"), -0.64)
close(rl.seek(earning, "ruin_probability", u=0, vary={"base.base.premium": (1.1, 9)}, target=0.2), 5, 0.01)
size = Retained(base=Lognormal(mean=1, cv=1), layers=[Layer(attachment=2, width=3, loading=0.5)])
book = CramerLundberg(loading=0.2, rate=50, size=size)
assert rl.evaluate(book, "tail_value_at_risk", confidence=0.99) > rl.evaluate(book, "value_at_risk", confidence=0.99)
testing.check_law(ruinlab_threshold.Lindley)
series = toolkit.Series(40, 21.0)
close(toolkit.settle((series.weights(True) @ (1 / (1 + series.nodes(np.ones(1))))).real)[0], 1 - 1 / math.e)

with open("claims.csv", "w") as file:  # noqa: PTH123
    file.write("amount\n" + "\n".join(map(str, range(1, 100))))
assert toolkit.read_table("claims.csv", toolkit.TableOptions()).columns["amount"][:2] == ["1", "2"]
fitted = rl.fit("claims.csv", law="exponential", rate=10, retention=100)
close([fitted.model.rate, fitted.model.size.limit], [10, 100])
