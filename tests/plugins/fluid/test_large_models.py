"""Many phases, on each path that their number selects. A chain with one exit rate is exponential, however it moves."""

import numpy as np
import pytest

from helpers import axis, barrier, classical, value


def disguised_exponential(phases, seed, decades=1):
    rng = np.random.default_rng(seed)
    rates = rng.random((phases, phases)) * 2.0 ** rng.integers(3 * decades + 1, size=(phases, 1)) / phases
    rates = np.round(rates * 2**20) / 2**20 * (1 - np.eye(phases))  # few bits, so that the exit rates are exactly 1
    generator = rates - np.diag(rates.sum(axis=1) + 1)
    return {"law": "phase_type", "initial": rng.dirichlet(np.ones(phases)), "generator": generator}


def disguised(phases, premium, decades=1, **more):
    waits, size = (disguised_exponential(phases, seed, decades) for seed in (0, 1))
    return {"kind": "sparre_andersen", "waits": waits, "size": size, "premium": premium, **more}


@pytest.mark.parametrize("phases", [7, 30, 51, 110])
@pytest.mark.parametrize(
    ("premium", "decades"), [(1.25, 1), (1.25, 6), (1 + 2**-26, 1)], ids=["usual", "stiff", "flat"]
)
def test_the_closed_form_holds_into_the_far_tail(phases, premium, decades):
    rate = (premium - 1) / premium
    for u in (np.arange(20.0), np.array([0.1, 3, 2000])):
        got = value(disguised(phases, premium, decades), u=u)
        np.testing.assert_allclose(got, np.exp(-rate * u) / premium, rtol=1e-11)


@pytest.mark.parametrize(("phases", "count"), [(12, 20), (12, 500), (24, 130), (30, 40)])
def test_batches_on_both_sides_of_the_compiled_path(phases, count):
    c, u = np.linspace(1.01, 2, count)[:, None], np.arange(9.0)
    got = value(disguised(phases, axis("c", c[:, 0])), u=u)
    np.testing.assert_allclose(got, np.exp(-(1 - 1 / c) * u) / c, rtol=1e-12)


@pytest.mark.parametrize("phases", [14, 55])
def test_horizons_diffusion_and_barriers_match_the_small_model(phases):
    large, small = disguised(phases, 1.25, volatility=0.5), classical(premium=1.25, volatility=0.5)
    assert value(large, u=2, t=10) == pytest.approx(value(small, u=2, t=10), abs=1e-9)
    dividends = [value(barrier(each, 6), "expected_dividends", u=2, delta=0.05) for each in (large, small)]
    assert dividends[0] == pytest.approx(dividends[1], rel=1e-11)
