"""Books whose claims are a few whole amounts, against a plain FFT that holds the whole law."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import ruinlab as rl
from helpers import classical, portfolio

TABLES = [[1], [1, 2], [1, 1, 1, 5, 20], [7, 100, 100, 100], [10, 25, 50], [3, 50, 50], [2, 4, 40]]


def lumps(amounts, unit=1):
    return {"law": "empirical", "values": [unit * each for each in amounts]}


def waves(amounts, count):
    return np.fft.rfft(np.bincount(amounts, minlength=count) / len(amounts))


def law_of(rates, tables):
    """P(claims = n), and for each line E[its claims; claims = n], by Mecke's formula."""
    mean, square = (
        sum(rate * np.mean(np.power(each, k)) for rate, each in zip(rates, tables, strict=True)) for k in (1, 2)
    )
    count = 2 ** int(mean + 14 * square**0.5 + 3000).bit_length()
    exponent = sum(rate * (waves(each, count) - 1) for rate, each in zip(rates, tables, strict=True))
    masses = np.fft.irfft(np.exp(exponent))
    own = [rate * np.mean([x * np.roll(masses, x) for x in each], 0) for rate, each in zip(rates, tables, strict=True)]
    return masses, np.array(own)


def check(expected, model, quantity, **arguments):
    found = rl.evaluate(model, quantity, **arguments)
    assert np.all(np.abs(found.values - expected) <= found.error_estimate.values + 1e-8 * np.abs(expected).max())


def check_book(rates, tables, unit, probability):
    masses, own = law_of(rates, tables)
    incomes = np.array([round(1.1 * rate * np.mean(each)) for rate, each in zip(rates, tables, strict=True)])
    lines = {
        f"line{at}": classical(rate=rate, premium=unit * incomes[at], size=lumps(tables[at], unit))
        for at, rate in enumerate(rates)
    }
    model, beyond = portfolio(**lines), 1 - masses.cumsum()
    n = np.argmax(beyond <= probability)
    at_risk = own[:, n] / masses[n]
    tail = (own[:, n + 1 :].sum(axis=1) + (probability - beyond[n]) * at_risk) / probability
    for name, claims in (("value_at_risk", at_risk), ("tail_value_at_risk", tail)):
        check(unit * (claims - incomes).sum(), model, name, probability=probability)
        check(unit * (claims - incomes), model, name, probability=probability, by_line=True)
    check(beyond[n], model, "loss_survival", x=unit * (n - incomes.sum()))


def random_book(seed):
    rng = np.random.default_rng(seed)
    tables = [TABLES[at] for at in rng.integers(len(TABLES), size=2)]
    return rng.choice([2, 10, 50, 300, 2000], 2), tables, rng.choice([1, 1000, 25_000]), rng.choice([0.05, 0.005])


@pytest.mark.parametrize("seed", range(6))
def test_risk_measures_and_their_shares(seed):
    check_book(*random_book(seed))


@pytest.mark.parametrize("small", [7, 7.0123])
def test_steps_of_amounts_that_are_nearly_multiples_of_one(small):
    """Their harmonics die away, so that a short series looks settled, and come back later."""
    few, many = np.arange(60)[:, None], np.arange(130)
    losses, chances = (
        np.ravel(small * few + 100 * many - 4000),
        np.ravel(poisson.pmf(few, 12.5) * poisson.pmf(many, 37.5)),
    )
    order = np.argsort(losses)
    x = losses[order][np.argmax(chances[order].cumsum() >= 0.995)]
    model = classical(rate=50, premium=4000, size=lumps([small, 100, 100, 100]))
    check(x + chances @ np.maximum(losses - x, 0) / 0.005, model, "tail_value_at_risk", probability=0.005)


def test_many_claims_that_are_rounded_down_do_not_sink_below_their_lattice():
    amounts, rates, switching = [1, 1, 1, 5, 20], np.array([20_000, 40_000]), np.array([[0, 1.0], [3, 0]])
    generator = switching - np.diag(switching.sum(axis=1))
    exponents = generator + (waves(amounts, 2**18) - 1)[:, None, None] * np.diag(rates)
    beyond = 1 - np.fft.irfft(expm(exponents).sum(axis=2) @ [0.75, 0.25]).cumsum()
    model = {
        "kind": "markov_modulated",
        "switching": switching,
        "rates": rates,
        "sizes": [lumps(amounts)] * 2,
        "premium": [150_000] * 2,
    }
    for probability in (0.05, 0.0075):
        n = np.argmax(beyond <= probability)
        check(beyond[n], model, "loss_survival", x=n - 150_000)
