"""The built-in quantities.

T is the ruin time, X the surplus just before it, Y the deficit, Z the lowest surplus before T, S the time of that
low, and T_b the first time at or above b. Expectations are restricted to T < inf, not conditioned on it.
"""

from ruinlab.plugins.quantities._dividends import (
    DividendMoment,
    ExpectedBailouts,
    ExpectedDividends,
    OptimalBarrier,
    OptimalDividends,
    TotalDividendsCdf,
    TotalDividendsMgf,
)
from ruinlab.plugins.quantities._gerber_shiu import (
    DeficitDensity,
    DeficitMoment,
    DeficitQuantile,
    DeficitSurvival,
    GerberShiu,
    GerberShiuDensity,
    MinimumAtom,
    MinimumDensity,
    MinimumTimeCdf,
    SurplusDeficitCdf,
    SurplusDeficitDensity,
    SurplusDeficitSurvival,
    SurplusDensity,
)
from ruinlab.plugins.quantities._loss import (
    ExpectedProfit,
    LargestClaimQuantile,
    LargestClaimSurvival,
    LossSurvival,
    TailValueAtRisk,
    ValueAtRisk,
)
from ruinlab.plugins.quantities._passage import (
    ExpectedTimeInRed,
    MaxSeverityCdf,
    PassageTransform,
    ReachBeforeRuin,
    RecoveryTransform,
    RuinBeforeReach,
)
from ruinlab.plugins.quantities._ruin import (
    AdjustmentCoefficient,
    RequiredCapital,
    RuinProbability,
    RuinTimeDensity,
    RuinTimeMoment,
    RuinTimeTransform,
)
from ruinlab.plugins.quantities._scale import ScaleFunction, SecondScaleFunction
from ruinlab.plugins.quantities._surplus import SurplusQuantile, SurplusSurvival
from ruinlab.plugins.quantities._treaty import ExhaustionProbability, ExpectedRecoveries, TreatyPremium

__all__ = [
    "AdjustmentCoefficient",
    "DeficitDensity",
    "DeficitMoment",
    "DeficitQuantile",
    "DeficitSurvival",
    "DividendMoment",
    "ExhaustionProbability",
    "ExpectedBailouts",
    "ExpectedDividends",
    "ExpectedProfit",
    "ExpectedRecoveries",
    "ExpectedTimeInRed",
    "GerberShiu",
    "GerberShiuDensity",
    "LargestClaimQuantile",
    "LargestClaimSurvival",
    "LossSurvival",
    "MaxSeverityCdf",
    "MinimumAtom",
    "MinimumDensity",
    "MinimumTimeCdf",
    "OptimalBarrier",
    "OptimalDividends",
    "PassageTransform",
    "ReachBeforeRuin",
    "RecoveryTransform",
    "RequiredCapital",
    "RuinBeforeReach",
    "RuinProbability",
    "RuinTimeDensity",
    "RuinTimeMoment",
    "RuinTimeTransform",
    "ScaleFunction",
    "SecondScaleFunction",
    "SurplusDeficitCdf",
    "SurplusDeficitDensity",
    "SurplusDeficitSurvival",
    "SurplusDensity",
    "SurplusQuantile",
    "SurplusSurvival",
    "TailValueAtRisk",
    "TotalDividendsCdf",
    "TotalDividendsMgf",
    "TreatyPremium",
    "ValueAtRisk",
]
