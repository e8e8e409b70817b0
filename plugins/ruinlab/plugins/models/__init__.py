"""The built-in models."""

from ruinlab.plugins.models._annual import AnnualLayer, AnnualTreaty, StopLoss
from ruinlab.plugins.models._controls import (
    Bailout,
    CreditInterest,
    DebitInterest,
    DividendBarrier,
    DividendLayers,
    GracePeriod,
)
from ruinlab.plugins.models._draws import Factor
from ruinlab.plugins.models._modulated import MarkovAdditive, MarkovianArrivals, MarkovModulated, Mmbm, Stream
from ruinlab.plugins.models._plan import Plan
from ruinlab.plugins.models._portfolio import Portfolio
from ruinlab.plugins.models._renewal import CramerLundberg, SparreAndersen
from ruinlab.plugins.models._uncertain import Uncertain

__all__ = [
    "AnnualLayer",
    "AnnualTreaty",
    "Bailout",
    "CramerLundberg",
    "CreditInterest",
    "DebitInterest",
    "DividendBarrier",
    "DividendLayers",
    "Factor",
    "GracePeriod",
    "MarkovAdditive",
    "MarkovModulated",
    "MarkovianArrivals",
    "Mmbm",
    "Plan",
    "Portfolio",
    "SparreAndersen",
    "StopLoss",
    "Stream",
    "Uncertain",
]
