"""A portfolio from the claims of several lines."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

from ruinlab._base.errors import InputError
from ruinlab._reading.loading import load_model
from ruinlab.pipelines._fitting.claims import Claims
from ruinlab.pipelines._fitting.line import fit_line
from ruinlab.pipelines._fitting.models import (
    Builder,
    Wrapped,
    one_year_capital,
    rate_path,
)
from ruinlab.pipelines._fitting.options import Options
from ruinlab.pipelines._fitting.result import Fit
from ruinlab.pipelines._fitting.years import common_cv


def fit_lines(lines: dict[str, Claims], options: Options) -> tuple[Builder, Fit]:
    """A portfolio of the lines' own fits, with one factor for what their years have in common."""
    found = {}
    for name, claims in lines.items():
        with warnings.catch_warnings(record=True) as caught:
            found[re.sub(r"[.\[\]*]", "_", name)] = fit_line(claims, options)
        for each in caught:
            warnings.warn(f"line {name}: {each.message}", each.category, stacklevel=1)
    if len(found) < len(lines):
        raise InputError("line", "two names differ only in . [ ] or *, which a path cannot hold; rename one")
    common = 0.0 if options.regimes or options.rate_cv is not None else common_cv([each[2] for each in found.values()])
    models, factors = {}, list[dict[str, Any]]()
    for name, (_, own, _) in found.items():
        models[name] = own.description.get("base", own.description)
        for factor in own.description.get("factors", ()):
            shared = common if factor["of"] == [rate_path(models[name])] else 0.0
            if (left := (1 + factor["cv"] ** 2) / (1 + shared**2) - 1) > 0:
                factors.append({"of": [f"lines.{name}.{factor['of'][0]}"], "cv": float(f"{left**0.5:.4g}")})
    if common:
        factors.append(
            {"of": [f"lines.{name}.{rate_path(each)}" for name, each in models.items()], "cv": float(f"{common:.4g}")}
        )
    whole: dict[str, Any] = {"kind": "portfolio", "lines": models}
    whole = Wrapped(kind="uncertain", factors=factors, base=whole) if factors else whole
    builder, largest, _ = max(found.values(), key=lambda each: each[0].claims.sizes.amounts.sum())
    fitted = replace(largest, model=load_model(whole), description=whole, template=whole, notes=())
    capitals = {"value at risk of all the lines": one_year_capital(whole, "value_at_risk")}
    notes = (f"the lines' rates have a common factor, with a cv of {common:.3g}",) * bool(common)
    return builder, replace(
        fitted, capitals=capitals, notes=notes, lines={name: each[1] for name, each in found.items()}
    )
