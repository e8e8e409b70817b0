"""The example package's mathematics. Its installation is tested with the packaging."""

import importlib

import numpy as np
import pytest

import ruinlab as rl
from helpers import ROOT, classical, value
from ruinlab import testing

PREMIUM, PAID, LEVEL, DELTA = 1.6, 0.3, 3.0, 0.05
MODEL = {"kind": "threshold_dividends", "base": classical(premium=PREMIUM), "level": LEVEL, "rate": PAID}


@pytest.fixture(autouse=True)
def plugin(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "ruinlab-threshold")
    return rl.register(importlib.import_module("ruinlab_threshold"))


def closed_form(u):
    """Gerber and Shiu's dividends for exponential claims."""
    (down, up), (above, _) = (sorted(np.roots([c, c - 1 - DELTA, -DELTA])) for c in (PREMIUM, PREMIUM - PAID))
    divisor = (up - above) * np.exp(up * LEVEL) - (down - above) * np.exp(down * LEVEL)

    def below(x):
        return -above * PAID / DELTA * ((1 + up) * np.exp(up * x) - (1 + down) * np.exp(down * x)) / divisor

    return below(u) if u <= LEVEL else PAID / DELTA + (below(LEVEL) - PAID / DELTA) * np.exp(above * (u - LEVEL))


def test_threshold_dividends_against_the_closed_form():
    u = [0, 2, 3, 7]
    np.testing.assert_allclose(
        value(MODEL, "expected_dividends", u=u, delta=DELTA), [closed_form(each) for each in u], rtol=1e-9
    )


def simulate(model, quantity):
    if quantity.cause != "any":
        return None
    rng, count = np.random.default_rng(0), 20_000
    surplus, time, discount = np.full(count, quantity.u), np.zeros(count), np.zeros(count)
    for _ in range(300):
        wait = rng.exponential(size=count)
        slow = np.maximum(wait - np.maximum(LEVEL - surplus, 0) / PREMIUM, 0)
        surplus, time = surplus + PREMIUM * wait - PAID * slow - rng.exponential(size=count), time + wait
        discount = np.where((discount == 0) & (surplus < 0), np.exp(-quantity.delta * time), discount)
    return discount.mean(), discount.std() / count**0.5


def test_the_example_passes_the_conformance_kit(plugin):
    from ruinlab.plugins.quantities import RuinTimeTransform

    testing.check_model(plugin.ThresholdDividends, [RuinTimeTransform(u=2, delta=DELTA)], simulate=simulate)
    testing.check_law(plugin.Lindley)
    with pytest.warns(rl.RuinlabWarning, match="compared with nothing independent"):
        testing.check_quantity(plugin.ShareholderValue, [{"kind": "dividend_barrier", "base": classical(), "level": 3}])
    testing.check_penalty("guarantee_fund")


def test_tax_against_a_simulation():
    rng, count, tax = np.random.default_rng(0), 20_000, 0.3
    surplus, record, ruined = np.full(count, 2.0), np.full(count, 2.0), np.zeros(count, dtype=bool)
    for _ in range(300):
        untaxed = surplus + PREMIUM * rng.exponential(size=count)
        surplus = untaxed - tax * np.maximum(untaxed - record, 0)
        record, surplus = np.maximum(record, surplus), surplus - rng.exponential(size=count)
        ruined |= surplus < 0
    model = {"kind": "loss_carry_forward_tax", "base": classical(premium=PREMIUM), "rate": tax}
    assert value(model, "ruin_probability", u=2) == pytest.approx(ruined.mean(), abs=4 * ruined.std() / count**0.5)
