import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import expm

import ruinlab as rl
from helpers import STUDIES, Refusals, axis, classical, random_model, value
from ruinlab.plugins.matrices import barrier_probabilities, first_passage_matrices, lundberg_roots

NG_YANG = STUDIES / "ng_yang_section_7.toml"


@pytest.mark.parametrize("solver", ["doubling", "breuer", "lundberg"])
def test_the_matrices_printed_by_ng_and_yang(solver):
    forward, backward = (first_passage_matrices(NG_YANG, solver=solver, time_reversed=each) for each in (False, True))
    np.testing.assert_allclose(
        -forward.K,
        [[-0.46500, 0.14747, 0.31753], [0.21378, -0.56527, 0.35149], [0.33403, 0.02722, -0.36125]],
        atol=1e-5,
    )
    np.testing.assert_allclose(-backward.K[1], [0.45329, -0.56831, 0.11502], atol=1e-5)
    np.testing.assert_allclose(forward.A.sel(rising="regime 3"), [0.06325, 0.12940, 0.59188, 0.10841], atol=1e-5)
    np.testing.assert_allclose(forward.U[0], [-0.63191, 0.23991, 0.21527, 0.02250], atol=1e-5)
    np.testing.assert_allclose(backward.U[3], [0.10722, 0.29085, 1.17816, -1.78366], atol=1e-5)


def test_section_4_of_ng_and_yang():
    study = STUDIES / "ng_yang_section_4.toml"
    np.testing.assert_allclose(
        -first_passage_matrices(study).P, [[-2.78743178, 1.23014682], [2.78743178, -1.23014682]], atol=1e-7
    )
    np.testing.assert_allclose(lundberg_roots(study).root, [-2.888313, -0.129265, 0, 4.017579], atol=1e-6)


def test_roots_and_vectors_solve_lundbergs_equation():
    sizes = [{"law": "exponential", "rate": 2}, {"law": "erlang", "shape": 2, "rate": 3}]
    model = {
        "kind": "markov_modulated",
        "premium": [1, 2],
        "volatility": [0.7, 0],
        "switching": [[-1, 1], [2, -2]],
        "rates": [1, 3],
        "sizes": sizes,
    }
    found = lundberg_roots(model, delta=0.1)
    assert found.sizes["index"] == 6
    for s, vector in zip(found.root.values, found.vector.values.T, strict=True):
        own = [0.49 * s**2 / 2 + s + (2 / (2 + s) - 1), 2 * s + 3 * (9 / (3 + s) ** 2 - 1)]
        np.testing.assert_allclose(
            (np.diag(own) + np.array(model["switching"]) - 0.1 * np.eye(2)) @ vector, 0, atol=1e-11
        )
        assert np.abs(vector).max() == pytest.approx(1)


def test_the_matrices_give_the_passage_transforms():
    model = random_model(2, "rd")
    found, common = first_passage_matrices(model, 0.1), {"delta": 0.1, "by_regime": True}
    down, up = expm(2 * found.U.values).sum(axis=1), expm(-2 * found.K.values).sum(axis=1)
    np.testing.assert_allclose(
        [found.A.sel(rising="regime 0") @ found.A[0].copy(data=down), down[0]],
        value(model, "ruin_time_transform", u=2, **common),
        rtol=1e-11,
    )
    np.testing.assert_allclose(up[:2], value(model, "passage_transform", u=1, b=3, **common), rtol=1e-11)


def test_the_matrices_broadcast():
    found = first_passage_matrices(classical(premium=axis("c", [1.25, 2])), delta=[0, 0.1])
    assert found.U.dims == ("c", "delta", "falling", "to_falling")
    np.testing.assert_allclose(found.U.sel(delta=0).squeeze(), [-0.2, -0.5])


def test_breuer_says_when_it_does_not_converge():
    with pytest.raises(rl.AccuracyError, match="did not converge"):
        value(classical(premium=1.001), u=1, solver="breuer", max_iterations=100)


def test_repeated_roots_are_handled_or_refused():
    refusals = Refusals()
    for gap in (0, 1e-14, 1e-8, 1e-4, 0.3):
        erlang = [{"law": "erlang", "shape": 4, "rate": 4 + each} for each in (0, gap, 2 * gap)]
        model = classical(size={"law": "mixture", "weights": [0.2, 0.3, 0.5], "components": erlang})
        with refusals:
            found = value(model, "deficit_survival", u=3, y=1, solver="lundberg")
            assert found == pytest.approx(value(model, "deficit_survival", u=3, y=1), rel=1e-10)
    assert refusals.count <= 3


def test_barrier_probabilities_obey_the_formula_of_ng_and_yang():
    """p+(b) = (pi+ - pi-(b) N-+) (I - N+- N-+)^-1, here in its first form: pi+ = p+(b) + p-(b) pi+ exp(U b)."""
    model, b = rl.load_model(STUDIES / "ng_yang_section_4.toml"), 1.5
    matrices = first_passage_matrices(model)
    returns, descent = matrices["A"].values, matrices["U"].values
    split = {"by_regime": True, "by_end_regime": True}
    reached = rl.evaluate(model, "reach_before_ruin", u=0, b=b, **split).values
    found = barrier_probabilities(model, u=[0, 1, 2], b=b)
    assert found.dims == ("u", "regime", "falling")
    assert found.values[0] == pytest.approx(returns - reached @ returns @ scipy.linalg.expm(descent * b), rel=1e-11)
    whole = rl.evaluate(model, "ruin_before_reach", u=[0, 1, 2], b=b, by_regime=True)
    assert found.sum("falling").values == pytest.approx(whole.values, rel=1e-12)
