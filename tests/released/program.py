"""A user's program, written against the first release. Never adapt it: it must keep running as it is."""

import dataclasses
import math

import numpy as np
import ruinlab_threshold
import xarray as xr

import ruinlab as rl
from ruinlab import testing
from ruinlab.plugins.laws import Exponential, Pareto, Retained
from ruinlab.plugins.matrices import first_passage_matrices
from ruinlab.plugins.models import CramerLundberg, DebitInterest, DividendBarrier
from ruinlab.plugins.paths import sample_paths
from ruinlab.plugins.quantities import DeficitSurvival, RequiredCapital, RuinProbability
from ruinlab.plugins.solvers import Renewal, Volterra

rl.register(ruinlab_threshold)
base = CramerLundberg(premium=1.25, rate=1, size=Exponential(mean=1))


def close(found, expected, within=1e-6):
    np.testing.assert_allclose(found, expected, rtol=within)


@rl.register
class Capped(rl.RiskModel):
    kind = "capped"
    base: rl.Model
    at: rl.Positive

    def process(self):
        return dataclasses.replace(self.base.process(), barrier=self.at)


@rl.register
class Formula(rl.OneModelSolver):
    solver = "formula"
    automatic = "never"
    quantities = frozenset({"ruin_probability"})

    def refusal(self, problem):
        plain = problem.process.barrier is None and problem.process.debit_rate is None
        return None if plain and problem.model.kind == "cramer_lundberg" else "not classical"

    def solve_one(self, problem):
        ratio = problem.model.rate / problem.model.premium
        return rl.Solution(ratio * np.exp((ratio - 1) * problem.quantity.u))


close(rl.evaluate(base, RuinProbability(u=[0, 5])), [0.8, 0.8 / math.e])
close(rl.evaluate(base, "ruin_probability", u=5, solver="formula"), 0.8 / math.e)
close(rl.evaluate(base, RequiredCapital(probability=0.005), solver=Renewal(tolerance=1e-8)), 5 * math.log(160))
close(rl.evaluate(base, DeficitSurvival(u=0, y=1, given_ruin=True)), 1 / math.e)
close(rl.compare(base, "ruin_probability", u=0, paths=1000).value.sel(solver="renewal"), 0.8)
close(first_passage_matrices(base)["A"], [[0.8]])
assert sample_paths(base, u=5, t=10, paths=3).surplus.shape == (3, 501)

barred, indebted = DividendBarrier(base=base, level=3), DebitInterest(base=base, rate=0.5)
assert (barred.process().barrier, indebted.process().debit_rate) == (3, 0.5)
close(
    rl.evaluate(Capped(base=base, at=3), "expected_dividends", u=3),
    (1 - 0.8 * math.exp(-0.6)) / (0.16 * math.exp(-0.6)),
)
close(rl.evaluate(indebted, "ruin_probability", u=1, solver=Volterra(tolerance=1e-6)), 0.48314115, 1e-5)
threshold = {"kind": "threshold_dividends", "base": base, "level": 3, "rate": 0.1}
close(rl.evaluate(threshold, "shareholder_value", u=1, delta=0.05), 0.11342171, 1e-5)
testing.check_law(ruinlab_threshold.Lindley)

heavy = Retained(base=Pareto(shape=2.5, scale=1.5), share=xr.DataArray([0.5, 1], dims="share"))
close(rl.evaluate(CramerLundberg(premium=1.25, rate=1, size=heavy), "ruin_probability", u=0), [0.4, 0.8])

study = {
    "parameters": {"c": [1.25, 2]},
    "model": {"kind": "cramer_lundberg", "premium": "$c", "rate": 1, "size": {"law": "exponential", "mean": 1}},
    "outputs": {"psi": {"quantity": "ruin_probability", "u": [0, 5, 10]}},
}
rl.run(study, "cube.zarr", workers=1)
cube = rl.open_cube("cube.zarr")
close(cube.psi.ruinlab.sel(c=2, u=0), 0.5)
close(cube.psi.ruinlab.sensitivity("c").sel(u=0), [-0.4, -0.4])

with open("claims.csv", "w") as file:  # noqa: PTH123
    file.write("amount\n" + "\n".join(map(str, range(1, 100))))
fitted = rl.fit("claims.csv", "model.toml", law="exponential", rate=10, loading=0.25)
close(rl.evaluate(fitted.model, "ruin_probability", u=250), 0.8 / math.e, 1e-4)
close(rl.evaluate("model.toml", "ruin_probability", u=0), 0.8)
