"""`functools.cached_property` as Python 3.12 has it. In 3.11 all instances share one lock, so threads take turns."""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    def cached_property(function: Callable[[Any], Any]) -> Any:
        descriptor = functools.cached_property(function)
        descriptor.lock = nullcontext()
        return descriptor


__all__ = ["cached_property"]
