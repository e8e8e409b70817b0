"""Horizons of very many claims near zero drift, where the discount is faint beside every other rate."""

import math

import mpmath
import numpy as np
import pytest

import ruinlab as rl
from helpers import axis, classical, value

BARELY_DRIFTING = [(1 + 6.38e-6, 3.99e5, 2.04e11), (1 + 1.07e-6, 1.5e5, 3.45e12), (1 - 1.42e-5, 1.42e5, 4.27e10)]


def exact(premium, u, t, density=False):
    """For exponential claims with rate and mean 1, E[exp(-delta T)] = (1 - R) exp(-R u); inverted with 40 digits."""
    with mpmath.workdps(40):
        c = mpmath.mpf(premium)

        def transform(delta):
            radical = math.prod(mpmath.sqrt(delta + (mpmath.sqrt(c) + sign) ** 2) for sign in (-1, 1))
            root = (c - 1 - delta + radical) / (2 * c)
            return (1 - root) * mpmath.exp(-root * u) / (1 if density else delta)

        return float(mpmath.invertlaplace(transform, t, method="dehoog", degree=20))


@pytest.mark.parametrize(("premium", "u", "t"), BARELY_DRIFTING)
def test_doubling_goes_on_until_a_faint_discount_has_told(premium, u, t):
    assert value(classical(premium=premium), u=u, t=t, solver="doubling") == pytest.approx(
        exact(premium, u, t), abs=1e-8
    )


def test_so_does_the_compiled_doubling():
    premium, u, t = BARELY_DRIFTING[0]
    premiums = premium + 1e-9 * np.arange(64)
    found = value(classical(premium=axis("premium", premiums)), u=u, t=t, solver="doubling")
    assert found[[0, -1]] == pytest.approx([exact(each, u, t) for each in premiums[[0, -1]]], abs=1e-8)
