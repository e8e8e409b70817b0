"""The built-in size laws."""

from ruinlab.plugins.laws._composite import Mixture, Retained
from ruinlab.plugins.laws._empirical import Empirical
from ruinlab.plugins.laws._parametric import Erlang, Gamma, Lognormal, Pareto, Weibull
from ruinlab.plugins.laws._phase_type import Exponential, Hyperexponential, PhaseType
from ruinlab.plugins.laws._scipy import Scipy

__all__ = [
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Mixture",
    "Pareto",
    "PhaseType",
    "Retained",
    "Scipy",
    "Weibull",
]
