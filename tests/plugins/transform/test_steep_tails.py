"""Laws that fall off a cliff, wherever that lies on the binary grid. From u = 0, the deficit has a closed form."""

import numpy as np
import pytest
from scipy.integrate import quad

import ruinlab as rl
from helpers import classical, value
from ruinlab.plugins.solvers import Transform

LOADING = 0.1
UNITS = 1000 * 2 ** np.linspace(0, 2, 9)[:-1]


def layered(base, attachment, width):
    return {"law": "retained", "base": base, "layers": [{"attachment": attachment, "width": width}]}


STEEP = {
    "lognormal": lambda unit: {"law": "lognormal", "mean": unit, "cv": 0.05},
    "gamma": lambda unit: {"law": "gamma", "mean": unit, "cv": 0.105},
    "weibull": lambda unit: {"law": "weibull", "shape": 5, "scale": unit},
    "high layer": lambda unit: layered({"law": "gamma", "mean": unit, "cv": 1.1}, 10 * unit, 100 * unit),
    "low layer": lambda unit: layered({"law": "exponential", "mean": unit}, 2 * unit, 100 * unit),
}


def integral(size, power=0, start=0.0):
    law, breaks = rl.load_law(size), [each for each in (1, 2, 10) if each > start]
    return quad(lambda x: x**power * float(law.survival(np.array(x))), start, 20, points=breaks, epsabs=0)[0]


@pytest.mark.parametrize("name", STEEP)
def test_the_deficit_does_not_depend_on_the_unit_of_money(name):
    whole = (1 + LOADING) * integral(STEEP[name](1))
    for unit in UNITS:
        model = classical(loading=LOADING, rate=3000, size=STEEP[name](unit))
        moments = value(model, "deficit_moment", u=0, order=[1, 2], solver="transform")
        beyond = value(model, "deficit_survival", u=0, y=unit / 3, solver="transform")
        expected = integral(STEEP[name](1), 1), integral(STEEP[name](1), 2), integral(STEEP[name](1), start=1 / 3)
        assert [moments[0] / unit, moments[1] / unit**2, beyond] == pytest.approx(np.divide(expected, whole), rel=1e-7)


@pytest.mark.parametrize("y", [2, 2.7, 3, 3.6])
def test_a_deficit_far_out_in_a_light_tail_keeps_its_digits(y):
    size = {"law": "weibull", "shape": 3.5, "scale": 1}
    found = value(classical(loading=LOADING, size=size), "deficit_survival", u=0, y=y, solver="transform")
    assert found == pytest.approx(integral(size, start=y) / (1 + LOADING) / integral(size), rel=1e-7, abs=0)


def test_stored_cubes_learn_of_the_steep_laws_alone(tmp_path, monkeypatch):
    def stored(name, size):
        outputs = {"deficit": {"quantity": "deficit_moment", "u": 0, "solver": "transform"}}
        with monkeypatch.context() as earlier:
            earlier.setattr(Transform, "corrections", Transform.corrections[:1])
            rl.run({"model": classical(loading=LOADING, size=size), "outputs": outputs}, tmp_path / name)
        return tmp_path / name

    for name, size in STEEP.items():
        with pytest.warns(rl.RuinlabWarning, match="falls steeply"):
            rl.open_cube(stored(name, size(1000)))
    for law, cv in [("gamma", 0.9), ("gamma", 3), ("lognormal", 1)]:
        assert rl.open_cube(stored(f"{law} {cv}", {"law": law, "mean": 1000, "cv": cv})).deficit > 0
