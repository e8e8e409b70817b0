"""The built-in fitters. `ruinlab.fit` takes them by name, as `law=` and `arrivals=`."""

from ruinlab.plugins.fitters._arrivals import ModulatedPoissonFitter
from ruinlab.plugins.fitters._likelihood import (
    EmpiricalFitter,
    ExponentialFitter,
    GammaFitter,
    LognormalFitter,
    ParetoFitter,
    WeibullFitter,
)
from ruinlab.plugins.fitters._mixtures import ErlangMixtureFitter, HyperexponentialFitter
from ruinlab.plugins.fitters._phase_type import CoxianFitter, PhaseTypeFitter
from ruinlab.plugins.fitters._tails import GeneralizedParetoFitter, SplicedFitter

__all__ = [
    "CoxianFitter",
    "EmpiricalFitter",
    "ErlangMixtureFitter",
    "ExponentialFitter",
    "GammaFitter",
    "GeneralizedParetoFitter",
    "HyperexponentialFitter",
    "LognormalFitter",
    "ModulatedPoissonFitter",
    "ParetoFitter",
    "PhaseTypeFitter",
    "SplicedFitter",
    "WeibullFitter",
]
