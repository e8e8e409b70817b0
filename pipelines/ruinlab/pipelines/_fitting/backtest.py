"""The history's years against the model's intervals."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._arrays.bisection import bisect
from ruinlab._arrays.layout import Array
from ruinlab._asking.evaluation import evaluate
from ruinlab._base.errors import RuinlabError, RuinlabWarning
from ruinlab.pipelines._fitting.models import with_factors, with_laws, with_rates
from ruinlab.pipelines._fitting.years import Years

_CHANCES = np.array([0.95, 0.05])
# So many years outside their intervals would come by chance less often than this.
_RARE, _MOST_ROWS = 0.01, 40


@dataclass(frozen=True)
class BackTest:
    """For each year from its first day: `counts` and `totals`, each as [observed, low, high], for 90% intervals."""

    starts: Array
    counts: Array
    totals: Array

    def outside(self) -> dict[str, int]:
        both = {"counts": self.counts, "totals": self.totals}
        return {
            name: int(np.sum((seen < low * (1 - 1e-3)) | (seen > high * (1 + 1e-3))))
            for name, (seen, low, high) in both.items()
        }

    def warn(self) -> None:
        from scipy.special import bdtrc

        for name, count in self.outside().items():
            if bdtrc(count - 1, len(self.starts), 0.1) < _RARE:
                message = (
                    f"the model disagrees with the history: in {count} of {len(self.starts):,} years the {name} lie "
                    "outside its 90% interval, so its capital is not to be trusted. Leave out regimes, rate_cv and "
                    "size_cv, or give the exposure, the inflation, or next_year"
                )
                warnings.warn(message, RuinlabWarning, stacklevel=1)

    def as_record(self) -> dict[str, Any]:
        """For a model file. A long history keeps only its counts."""
        outside = {f"{name}_outside": count for name, count in self.outside().items()}
        shown = len(self.starts) <= _MOST_ROWS and np.isfinite(self.totals).all()
        totals = [
            {
                "year": str(start),
                **{name: float(f"{each:.4g}") for name, each in zip(("seen", "low", "high"), row, strict=True)},
            }
            for start, row in zip(self.starts, self.totals.T, strict=True)
            if shown
        ]
        return {"years": len(self.starts), **outside, "totals": totals}

    def lines(self) -> Iterator[str]:
        counts, totals = self.outside().values()
        yield f"back-test: of {len(self.starts):,} years, {counts} counts and {totals} totals miss their 90% intervals"
        if len(self.starts) <= _MOST_ROWS:
            yield f"  {'year from':12}{'claims':>10}{'interval':>22}{'total':>16}{'interval':>34}"
            for start, *both in zip(self.starts, self.counts.T, self.totals.T, strict=True):
                count, total = ([f"{float(f'{each:.4g}'):,.10g}" for each in row] for row in both)
                within = " to ".join(count[1:]), " to ".join(total[1:])
                yield f"  {start!s:12}{count[0]:>10}{within[0]:>22}{total[0]:>16}{within[1]:>34}"


def _count_quantiles(mean: Array, shape: float) -> Array:
    """[chance, year]: the least k with P(N > k) <= chance, for a negative binomial N, by bisection."""
    from scipy.special import betainc

    def is_exceeded(k: Array) -> Array:
        return np.asarray(betainc(k + 1, shape, mean / (shape + mean)) > _CHANCES[:, None])

    low, high = np.full((len(_CHANCES), len(mean)), -1.0), np.ceil(mean / _CHANCES[:, None])
    return bisect(is_exceeded, low, high, int(high.max() + 1).bit_length(), lambda *ends: np.ceil(sum(ends) / 2))[1]


def back_test(
    years: Years,
    model: dict[str, Any],
    volume: Array,
    mean: float,
    rate_variance: float,
    size_cv: float,
    rate_cv: float,
) -> BackTest:
    """`model` has the reported claims alone, `mean` of them a year, and each year is `volume` times its size.

    The counts are taken as negative binomial, with the `rate_variance` of the regimes and the factor together.
    """
    assert years.claims.period_starts is not None
    counts = _count_quantiles(mean * volume, 1 / max(rate_variance, 1e-9))
    levels, which = np.unique(np.exp(np.round(np.log(volume), 2)), return_inverse=True)
    threshold, free = years.claims.sizes.threshold, {key: each for key, each in model.items() if key != "loading"}
    free = with_laws(free, lambda law: {"law": "retained", "base": law, "franchise": threshold * (1 - 1e-12)})
    free = with_factors(with_rates(free, xr.DataArray(levels, dims="volume")) | {"premium": 0.0}, rate_cv, size_cv)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = evaluate(free, "value_at_risk", probability=_CHANCES, tolerance=3e-3)
        totals = found.transpose("probability", ...).values.reshape(2, -1)[:, which]
    except (RuinlabError, IndexError):
        totals = np.full(counts.shape, np.nan)
    starts = years.claims.period_starts[np.searchsorted(years.of_period, np.arange(len(years)))]
    return BackTest(
        starts, np.vstack([years.counts, counts]), np.vstack([years.totals, np.maximum(totals, 0).round(9)])
    )
