"""That a law's methods agree with its survival function."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab._arrays.quadrature import integrate_beyond
from ruinlab._interfaces.law import SizeLaw, extent_of, load_law
from ruinlab.testing._answers import PATHS, agree


def check_functions(law: SizeLaw, x: Any) -> None:
    survival, (sizes, masses) = law.survival(x), law.atoms()
    agree("bounds: survival at 0", law.survival(np.zeros(1)), 1 - masses[sizes == 0].sum(), 1e-12)
    agree("bounds: survival must fall from 1 to 0", survival, np.clip(np.minimum.accumulate(survival), 0, 1), 1e-12)
    mean = law.mean_size()
    agree("mean_size against the integral of survival", mean, SizeLaw.mean_size(law), 1e-7 * mean)
    beyond = integrate_beyond(lambda at, y: law.density(x[at] + y), len(x), extent_of(law), 1e-9)[0]
    agree("density and atoms against survival", beyond + (sizes > x[:, None]) @ masses, survival, 1e-6)
    levels = np.array([0.9013, 0.5017, 0.0107]) * (1 - masses[sizes == 0].sum())
    expected = SizeLaw.inverse_survival(law, levels)
    agree("inverse_survival against survival", law.inverse_survival(levels), expected, 1e-7 * expected)
    drawn = law.sample(np.random.default_rng(0), PATHS)
    agree("simulation: sample against survival", (drawn > x[:, None]).mean(axis=1), survival, 2.5 / np.sqrt(PATHS))
    if (phases := law.phases()) is not None:
        phased = load_law({"law": "phase_type", "initial": phases.initial, "generator": phases.generator})
        agree("phases against survival", phased.survival(x), survival, 1e-9)
