import numpy as np
import pytest

import ruinlab as rl
from helpers import EXPONENTIAL, PARETO, classical, debit, random_model, value

HEAVY = {
    "kind": "markovian_arrivals",
    "premium": 3,
    "d0": [[-3, 0.2], [0.1, -0.6]],
    "d1": [[2.5, 0.3], [0.1, 0.4]],
    "size": [[PARETO, PARETO | {"scale": 3}], [PARETO | {"scale": 1}, PARETO]],
}


@pytest.mark.parametrize("delta", [0, 0.2])
@pytest.mark.parametrize("model", [HEAVY, debit(HEAVY, 0.8)], ids=["ordinary", "absolute"])
def test_theorem_3_for_every_pair_of_regimes(model, delta):
    common = {"u": [100, 400, 1600], "y": 6, "delta": delta, "by_regime": True, "by_end_regime": True}
    ratio = value(model, "deficit_survival", solver="asymptotic", **common) / value(
        model, "deficit_survival", tolerance=1e-4, **common
    )
    gaps = np.abs(ratio - 1).max(axis=(1, 2))
    assert gaps[2] < gaps[1] / 2.5 < gaps[0] / 6
    assert gaps[2] < 0.03


@pytest.mark.parametrize("delta", [0, 0.1])
@pytest.mark.parametrize("model", [random_model(1, "rd"), classical(size={"law": "gamma", "shape": 2.5, "rate": 2.5})])
def test_the_cramer_lundberg_approximation(model, delta):
    common = {"u": [60, 90], "delta": delta, "by_regime": True}
    ratio = value(model, "ruin_time_transform", solver="asymptotic", **common) / value(
        model, "ruin_time_transform", **common
    )
    np.testing.assert_allclose(ratio[1], 1, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (classical(premium=0.9, size=PARETO), {"penalty": "one"}),
        (debit(classical(size=EXPONENTIAL), 0.1), {"penalty": "one"}),
        (classical(size=PARETO), {"penalty": "deficit"}),
        (classical(size=PARETO), {"penalty": lambda x, y: y < 1}),
    ],
    ids=["no profit", "light tail in debt", "unbounded penalty", "kappa is 0"],
)
def test_assumptions_are_checked(model, arguments):
    with pytest.raises(rl.UnsupportedError, match="assumes"):
        value(model, "gerber_shiu", u=100, solver="asymptotic", **arguments)
