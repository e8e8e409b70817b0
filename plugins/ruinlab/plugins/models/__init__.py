"""The built-in models."""

from ruinlab.plugins.models._controls import DebitInterest, DividendBarrier
from ruinlab.plugins.models._modulated import MarkovAdditive, MarkovianArrivals, MarkovModulated, Mmbm, Stream
from ruinlab.plugins.models._renewal import CramerLundberg, SparreAndersen

__all__ = [
    "CramerLundberg",
    "DebitInterest",
    "DividendBarrier",
    "MarkovAdditive",
    "MarkovModulated",
    "MarkovianArrivals",
    "Mmbm",
    "SparreAndersen",
    "Stream",
]
