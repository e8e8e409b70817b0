"""The built-in models."""

from ruinlab.plugins.models._controls import (
    Bailout,
    CreditInterest,
    DebitInterest,
    DividendBarrier,
    DividendLayers,
    GracePeriod,
)
from ruinlab.plugins.models._modulated import MarkovAdditive, MarkovianArrivals, MarkovModulated, Mmbm, Stream
from ruinlab.plugins.models._renewal import CramerLundberg, SparreAndersen

__all__ = [
    "Bailout",
    "CramerLundberg",
    "CreditInterest",
    "DebitInterest",
    "DividendBarrier",
    "DividendLayers",
    "GracePeriod",
    "MarkovAdditive",
    "MarkovModulated",
    "MarkovianArrivals",
    "Mmbm",
    "SparreAndersen",
    "Stream",
]
