"""Any continuous law of `scipy.stats` on the positive numbers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from ruinlab import Condition, InputError, Number, SizeLaw
from ruinlab.plugins.laws._arguments import for_any_numbers
from ruinlab.toolkit import SAME, Array, unknown


class Scipy(SizeLaw):
    """The law `name` of `scipy.stats`, with `parameters` by name: its shapes, `loc` and `scale`."""

    law = "scipy"
    example = {"name": "invgauss", "parameters": {"mu": 0.5, "scale": 2}}
    meanings = {
        "name": "A continuous law of scipy.stats on the positive numbers",
        "parameters": "Its parameters by name",
    }
    name: str
    parameters: Mapping[str, Number] = Field(default_factory=dict)

    @property
    def _family(self) -> Any:
        import scipy.stats

        family = vars(scipy.stats).get(self.name)
        if not isinstance(family, scipy.stats.rv_continuous):
            names = [name for name, each in vars(scipy.stats).items() if isinstance(each, scipy.stats.rv_continuous)]
            raise InputError("name", unknown("continuous law of scipy.stats", self.name, names))
        return family

    def check_structure(self) -> None:
        shapes = (self._family.shapes or "").replace(",", " ").split()
        for name in self.parameters.keys() - {*shapes, "loc", "scale"}:
            raise InputError("parameters", unknown(f"parameter of {self.name}", name, [*shapes, "loc", "scale"]))
        for name in set(shapes) - self.parameters.keys():
            raise InputError(f"parameters.{name}", f"is required by {self.name}")

    def conditions(self) -> Iterator[Condition]:
        lowest = self._family.support(**self.parameters)[0]
        yield Condition("parameters", ~np.isnan(lowest), f"are outside the range that {self.name} allows")
        yield Condition(
            "parameters", lowest >= 0, "must give a law on the positive numbers; its lower end is not", lowest
        )

    @for_any_numbers(1.0)
    def survival(self, x: Array) -> Array:
        return np.asarray(np.clip(np.nan_to_num(self._family.sf(x, **self.parameters)), 0, 1))

    @for_any_numbers(0.0)
    def density(self, x: Array) -> Array:
        return np.asarray(np.nan_to_num(self._family.pdf(x, **self.parameters), posinf=np.inf))

    def mean_size(self) -> Array:
        """SciPy's formulas give a finite or negative number for some infinite means, so the tail is checked too."""
        family, far = self._family, np.asarray(self.parameters.get("scale", 1.0))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mean = np.nan_to_num(family.mean(**self.parameters), nan=np.inf, posinf=np.inf)
            # A density that falls no faster than x ** -2, over two wide ranges, has no mean.
            logs = [family.logpdf(far * 10.0**power, **self.parameters) for power in (40, 70, 100)]
            slowest = np.maximum(logs[0] - logs[1], logs[1] - logs[2]) / np.log(1e30)
        return np.where((mean <= 0) | (slowest <= 2 + SAME), np.inf, mean)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self._family.rvs(size=count, random_state=rng, **self.parameters))
