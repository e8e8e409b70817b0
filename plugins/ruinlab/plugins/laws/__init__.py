"""The built-in size laws."""

from ruinlab.plugins.laws._composite import Mixture
from ruinlab.plugins.laws._empirical import Empirical
from ruinlab.plugins.laws._parametric import Erlang, Gamma, GeneralizedPareto, Lognormal, Pareto, Weibull
from ruinlab.plugins.laws._phase_type import Exponential, Hyperexponential, PhaseType
from ruinlab.plugins.laws._retained import Layer, Retained
from ruinlab.plugins.laws._scaled import Scaled
from ruinlab.plugins.laws._scipy import Scipy
from ruinlab.plugins.laws._spliced import Spliced

__all__ = [
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "Hyperexponential",
    "Layer",
    "Lognormal",
    "Mixture",
    "Pareto",
    "PhaseType",
    "Retained",
    "Scaled",
    "Scipy",
    "Spliced",
    "Weibull",
]
