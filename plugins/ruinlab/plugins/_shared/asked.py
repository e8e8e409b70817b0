"""The arguments that only some quantities have, each with the value that its absence stands for."""

from __future__ import annotations

from typing import Any

import numpy as np

from ruinlab import Quantity


def horizon_of(asked: Quantity) -> Any:
    return getattr(asked, "t", np.inf)


def has_horizon(asked: Quantity) -> bool:
    """Whether any cell has a finite one."""
    return bool(np.any(np.isfinite(horizon_of(asked))))


def discount_of(asked: Quantity) -> Any:
    return getattr(asked, "delta", 0.0)


def cause_of(asked: Quantity) -> str:
    return getattr(asked, "cause", "any")


def is_by_line(asked: Quantity) -> bool:
    return getattr(asked, "by_line", False)
