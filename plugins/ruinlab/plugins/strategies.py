"""The best way to pay dividends."""

from __future__ import annotations

import warnings

from ruinlab import InputError, RuinlabWarning, UnsupportedError, load_model
from ruinlab.plugins._strategy.strategy import best_strategy, why_no_strategy
from ruinlab.plugins.models import DividendLayers
from ruinlab.plugins.quantities import OptimalDividends
from ruinlab.toolkit import Mixture, ModelSource

__all__ = ["optimal_strategy"]


def optimal_strategy(model: ModelSource, delta: float) -> DividendLayers:
    """The strategy whose dividends until ruin, discounted at the force `delta`, have the greatest mean.

    The result is the model under `dividend_layers` whose rates are `inf` where all is paid and 0 where nothing is. Any
    dividends that the model paid before are left out.

    With one regime and no injections, it has as many bands as the optimality equation asks for. Otherwise it is the
    best barrier for each regime, with a warning if those do not satisfy that equation.

    >>> size = {"law": "erlang", "shape": 2, "rate": 1}
    >>> best = optimal_strategy({"kind": "cramer_lundberg", "premium": 21.4, "rate": 10, "size": size}, delta=0.1)
    >>> [round(level, 3) for level in best.levels], best.rates
    ([0.0, 1.803, 10.216], (inf, 0.0, inf))
    """
    model, asked = load_model(model), OptimalDividends(u=0.0, delta=delta)
    if any(model.arrays()) or any(asked.arrays()):
        raise InputError("", "a strategy is for one model and one delta; sweep optimal_dividends, or loop over them")
    if Mixture.of(model).draws:
        raise UnsupportedError("with uncertain parameters the best strategy would learn them; ask the base model")
    if reason := why_no_strategy(model):
        raise UnsupportedError(reason)
    found = best_strategy(model, float(asked.delta))
    if found.doubt:
        warnings.warn(found.doubt, RuinlabWarning, stacklevel=2)
    return found.model
