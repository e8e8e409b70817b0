import math

import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, barrier, classical, random_model, value

U = 1.5
MODELS = [random_model(seed, motions) for seed, motions in enumerate(["rr", "rd", "rf", "rs", "dd", "rdfs"])]
each_model = pytest.mark.parametrize("model", MODELS, ids=["rr", "rd", "rf", "rs", "dd", "rdfs"])


def gauss(name, *edges):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    left, half = np.array(edges[:-1])[:, None], np.diff(edges)[:, None] / 2
    points = axis(name, (left + half * (nodes + 1)).ravel())
    return points, points.copy(data=(half * weights).ravel())


@each_model
def test_the_parts_of_the_measure_add_up(model):
    z, weights = gauss("z", 0, U)
    split = {"by_regime": True, "by_end_regime": True, "u": U}
    lows = (rl.evaluate(model, "minimum_density", z=z, gamma=0.1, gamma_star=0.1, **split) * weights).sum("z")
    atom = value(model, "minimum_atom", gamma_star=0.1, **split)
    creeping = value(model, "ruin_time_transform", delta=0.1, cause="creeping", **split)
    np.testing.assert_allclose(
        lows + atom + creeping, value(model, "ruin_time_transform", delta=0.1, **split), rtol=1e-11
    )


@each_model
def test_marginals_match_their_joint_laws(model):
    x, dx = gauss("x", 2, 6, 20, 70)
    y, dy = gauss("y", 0.5, 4, 20, 70)
    common = {"u": U, "delta": 0.05}
    joint = rl.evaluate(model, "surplus_deficit_density", x=x, y=y, **common)
    assert (joint * dx * dy).sum() == pytest.approx(
        value(model, "surplus_deficit_survival", x=2, y=0.5, **common), rel=1e-10
    )
    assert (rl.evaluate(model, "surplus_density", x=x, **common) * dx).sum() == pytest.approx(
        value(model, "surplus_deficit_survival", x=2, y=0, **common), rel=1e-10
    )
    assert (rl.evaluate(model, "deficit_density", y=y, **common) * dy).sum() == pytest.approx(
        value(model, "deficit_survival", y=0.5, **common), rel=1e-10
    )
    y, dy = gauss("y", 0, 4, 20, 90)
    second = (rl.evaluate(model, "deficit_density", y=y, **common) * y**2 * dy).sum()
    assert second == pytest.approx(value(model, "deficit_moment", order=2, **common), rel=1e-10)
    quantile = value(model, "deficit_quantile", u=U, probability=0.95)
    assert value(model, "deficit_survival", u=U, y=quantile, given_ruin=True) == pytest.approx(0.05, rel=1e-10)


@each_model
def test_the_triple_density_and_the_atom_give_the_joint_density(model):
    z, dz = gauss("z", 0, U)
    point = {"u": U, "x": 2.5, "y": 0.4}
    lows = (rl.evaluate(model, "gerber_shiu_density", z=z, gamma=0.1, gamma_star=0.1, **point) * dz).sum()
    total = lows + value(model, "minimum_atom", gamma_star=0.1, **point)
    assert total == pytest.approx(value(model, "surplus_deficit_density", delta=0.1, **point), rel=1e-11)


@each_model
@pytest.mark.parametrize("capped", [False, True])
def test_discontinuous_penalties_against_closed_forms(model, capped):
    model, common = barrier(model, 2.5) if capped else model, {"u": [0, U, 3], "delta": [0, 0.05]}
    result = rl.evaluate(model, "gerber_shiu", penalty=lambda x, y: (x <= 1.1) & (y <= 0.7), **common)
    exact = value(model, "surplus_deficit_cdf", x=1.1, y=0.7, **common)
    np.testing.assert_allclose(result, exact, rtol=1e-9)
    assert result.attrs["error_estimate"] < 1e-8
    np.testing.assert_allclose(
        value(model, "gerber_shiu", penalty="deficit", **common),
        value(model, "deficit_moment", **common),
        rtol=1e-9,
        atol=1e-15,
    )


@pytest.mark.parametrize("model", [MODELS[0], MODELS[-1]], ids=["rr", "rdfs"])
def test_a_discontinuous_penalty_on_the_low(model):
    z, dz = gauss("z", 0.6, U)
    exact = (rl.evaluate(model, "minimum_density", u=U, z=z) * dz).sum() + value(model, "minimum_atom", u=U)
    result = rl.evaluate(model, "gerber_shiu", u=U, penalty=lambda x, y, z: z > 0.6)
    assert abs(result - exact) <= result.attrs["error_estimate"] + 1e-12 < 1e-6


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x, y: math.exp(-y),
        lambda x, y: math.exp(-y) if x >= 0 else 0,
        lambda x, y: np.exp(-np.max([y, 0 * x])),
        lambda x, y, z=3: np.exp(-y),
    ],
    ids=["math", "branch", "reduction", "default"],
)
def test_penalties_need_not_be_written_for_arrays(penalty):
    assert value(classical(), "gerber_shiu", u=2, penalty=penalty) == pytest.approx(
        value(classical(), u=2) / 2, rel=1e-9
    )


def test_hard_penalties():
    psi = value(classical(), u=2)
    assert value(classical(), "gerber_shiu", u=2, penalty=lambda x, y: y**-0.5) == pytest.approx(
        psi * math.sqrt(math.pi), rel=1e-8
    )
    assert value(classical(), "gerber_shiu", u=2, penalty=lambda x, y: y - 1) == pytest.approx(0, abs=1e-10)
    assert value(classical(), "gerber_shiu", u=2, penalty=lambda x, y: np.floor(y)) == pytest.approx(
        psi / (math.e - 1), rel=1e-8
    )
    assert value(classical(), "gerber_shiu", u=2, penalty=lambda x, y: y > 40) == pytest.approx(
        psi * math.exp(-40), rel=1e-8, abs=0
    )
    assert value(classical(), "gerber_shiu", u=2, penalty=lambda x, y: (y > 1) & (y < 1.03)) == pytest.approx(
        psi * (math.exp(-1) - math.exp(-1.03)), rel=1e-8
    )


@pytest.mark.parametrize("penalty", [lambda x, y: 1 / y, lambda x, y: np.exp(y), lambda x, y: np.exp(1.5 * y)])
def test_a_divergent_penalty_is_refused(penalty):
    with pytest.raises(rl.RuinlabError, match="penalty"):
        value(classical(), "gerber_shiu", u=2, penalty=penalty)


@pytest.mark.parametrize(
    ("penalty", "message"), [(lambda x: x, "must take"), (lambda x, y: np.log(y - 1), "NaN"), ("defict", "deficit")]
)
def test_a_faulty_penalty_is_named(penalty, message):
    with pytest.raises(rl.InputError, match=message):
        value(classical(), "gerber_shiu", u=2, penalty=penalty)
