import pickle

import numpy as np
import pytest
import xarray as xr

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, axis, classical, random_model, value
from ruinlab._asking import question
from ruinlab.plugins.laws import Erlang, Exponential
from ruinlab.plugins.models import CramerLundberg, MarkovAdditive, Stream
from ruinlab.plugins.quantities import RuinProbability
from ruinlab.plugins.solvers import Lundberg


def test_dimensions_come_from_sequences_and_named_arrays():
    premium = xr.DataArray([[1.2, 1.5, 2], [3, 4, 5]], {"row": ["a", "b"]}, ("row", "column"))
    result = rl.evaluate(
        classical(premium=premium), "ruin_probability", u=xr.DataArray([0, 1, 2], dims="column"), t=[np.inf]
    )
    assert result.dims == ("row", "column", "t")
    assert result.name == "ruin_probability"
    assert result.attrs == {"solver": "doubling"}
    np.testing.assert_allclose(result.sel(row="b", t=np.inf), np.exp(-(1 - 1 / premium[1]) * [0, 1, 2]) / premium[1])
    assert rl.evaluate(classical(), "ruin_probability", u=1).dims == ()


def test_blocks_do_not_change_the_values(monkeypatch):
    model = classical(premium=axis("c", np.linspace(1.1, 2, 7)), rate=axis("rate", [0.5, 1]))
    arguments = {"u": np.linspace(0, 5, 40), "y": np.linspace(0, 2, 30)}
    whole = value(model, "deficit_survival", **arguments)
    monkeypatch.setattr(question, "_BLOCK_BYTES", 1e4)
    np.testing.assert_allclose(value(model, "deficit_survival", **arguments), whole, rtol=1e-13)


def test_regimes_split_and_add_up():
    model = random_model(0, "rd") | {"regimes": ["calm", "storm"]}
    matrix = rl.evaluate(model, "ruin_probability", u=[1, 2], by_regime=True, by_end_regime=True)
    assert matrix.dims == ("u", "regime", "end_regime")
    assert matrix.regime.values.tolist() == ["calm", "storm"]
    np.testing.assert_allclose(matrix.sum("end_regime").values @ model["initial"], value(model, u=[1, 2]))
    np.testing.assert_allclose(
        matrix.sel(regime="storm").sum("end_regime"), value(model | {"initial": "storm"}, u=[1, 2])
    )
    given = rl.evaluate(model, "ruin_probability", u=1, given_ruin=True, by_regime=True, by_end_regime=True)
    np.testing.assert_allclose(given.sum("end_regime"), 1)


def test_the_kinds_describe_the_same_process():
    other = {"law": "erlang", "shape": 2, "rate": 3}
    streams = [{"regime": 0, "rate": 1, "size": EXPONENTIAL}, {"regime": 1, "rate": 3, "size": other}]
    models = [
        {"kind": "markov_additive", "switching": [[0, 1], [2, 0]], "claims": streams},
        {"kind": "markov_modulated", "switching": [[-1, 1], [2, -2]], "rates": [1, 3], "sizes": [EXPONENTIAL, other]},
        {
            "kind": "markovian_arrivals",
            "d0": [[-2, 1], [2, -5]],
            "d1": [[1, 0], [0, 3]],
            "size": [[EXPONENTIAL, {}], [None, other]],
        },
    ]
    # From the stationary law, ruin without capital has the chance 1 / (1 + loading).
    values = [value(model | {"loading": 0.25}, u=[0, 4]) for model in models]
    np.testing.assert_allclose(values, [[0.8, values[0][1]]] * 3, rtol=1e-13)


def test_classes_are_typed_immutable_and_readable():
    model = CramerLundberg(premium=1.2, rate=1, size=Erlang(shape=2, rate=2))
    assert repr(model) == "CramerLundberg(premium=1.2, rate=1, size=Erlang(shape=2, rate=2))"
    assert repr(RuinProbability(u=[0, 1], t=5)) == "RuinProbability(u=<u: 2>, t=5)"
    assert rl.load_model(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert rl.evaluate(model, RuinProbability(u=0), solver=Lundberg()) == pytest.approx(1 / 1.2)
    assert value(model.model_copy(update={"premium": 2}), u=0) == pytest.approx(0.5)
    assert value(MarkovAdditive(premium=2, claims=[Stream(rate=1, size=Exponential(mean=1))]), u=0) == pytest.approx(
        0.5
    )
    with pytest.raises(ValueError, match="frozen"):
        model.rate = 2


def test_a_model_keeps_its_own_copy_of_an_array():
    premium = axis("c", [1.25, 2])
    model = rl.load_model(classical(premium=premium))
    premium[0] = 100
    np.testing.assert_allclose(value(model, u=0), [0.8, 0.5])


def test_a_refusal_gives_the_reason_and_the_way_out():
    with pytest.raises(rl.UnsupportedError, match=r"pareto law is not phase-type\. Use one of: transform, renewal"):
        value(classical(size=PARETO), u=1, solver="doubling")
    with pytest.raises(rl.UndefinedError, match=r"first at c=0\.9"):
        value(classical(premium=axis("c", [1.2, 0.9])), "adjustment_coefficient")


def test_compare_asks_every_solver_that_applies():
    table = rl.compare(classical(), "ruin_probability", u=[1, 5], paths=5000)
    assert table.solver.values.tolist() == [
        "doubling",
        "lundberg",
        "breuer",
        "transform",
        "renewal",
        "galerkin",
        "asymptotic",
        "monte_carlo",
    ]
    assert abs(table.difference.drop_sel(solver="monte_carlo")).max() < 1e-7
    assert (abs(table.difference) < 4 * table.error_estimate).sel(solver="monte_carlo").all()
    assert (table.seconds > 0).all()
    assert "volterra: the model has no debit interest" in table.attrs["refused"]
