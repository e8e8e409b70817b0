"""`functools.cached_property` as Python 3.12 has it. In 3.11 all instances share one lock, so threads take turns."""

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class _Unlocked(functools.cached_property):
        # By this pydantic tells it from a field.
        __module__ = "functools"

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            known = instance.__dict__
            if self.attrname not in known:
                known[self.attrname] = self.func(instance)
            return known[self.attrname]

    def cached_property(function: Callable[[Any], Any]) -> Any:
        return _Unlocked(function)


__all__ = ["cached_property"]
