"""Exact values for claims that are whole numbers, each of `values` equally likely."""

import mpmath
import numpy as np


def scale_function(values, premium, u):
    """With claims at rate 1, the chance of never being ruined is (1 - mean / premium) times this finite sum."""
    with mpmath.workdps(80):
        law, total = [mpmath.mpf(1)] + [0] * int(u), 0
        for count in range(int(u) + 1):
            times = [(mpmath.mpf(u) - level) / premium for level in range(len(law))]
            total += sum(p * mpmath.exp(s) * (-s) ** count for p, s in zip(law, times, strict=True)) / mpmath.fac(count)
            law = [sum(law[k - each] for each in values if each <= k) / len(values) for k in range(len(law))]
        return total


def survival_by_regime(values, premium, u, t, d0=((-1.0,),), d1=((1.0,),)):
    """By starting and final regime: the total of the claims is followed from one whole amount of income to the next."""
    d0, d1, now, level = np.array(d0), np.array(d1), 0.0, int(u)
    law = np.eye(len(d0))[None] * (np.arange(level + 1) == 0)[:, None, None]
    while now < t:
        later, term = min(t, (level + 1 - u) / premium), law
        for order in range(1, 60):
            claims = sum(np.pad(term, [(each, 0), (0, 0), (0, 0)])[: len(term)] for each in values) / len(values)
            term = (term @ d0 + claims @ d1) * (later - now) / order
            law = law + term
            if np.abs(term).max() < 1e-17:
                break
        law, now, level = np.pad(law, [(0, 1), (0, 0), (0, 0)]), later, level + 1
    return law.sum(axis=0)
