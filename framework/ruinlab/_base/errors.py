"""Refusals, and the status codes that stand for them in a cube."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from enum import IntEnum
from typing import ClassVar


class Status(IntEnum):
    """What became of one cell. The numbers are part of the cube format.

    >>> rl.Status(5).name
    'INACCURATE'
    """

    PENDING = 0
    DONE = 1
    INVALID = 2
    UNSUPPORTED = 3
    UNDEFINED = 4
    INACCURATE = 5
    OVERFLOW = 6
    CRASHED = 7


class RuinlabError(Exception):
    """Base of every refusal."""

    status: ClassVar[Status] = Status.CRASHED


class InputError(RuinlabError, ValueError):
    """A description, argument or file is wrong. `field` is the path to the wrong part."""

    status = Status.INVALID

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field, self.problem = field, problem

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}" if self.field else self.problem

    def within(self, parent: str) -> InputError:
        """The same error, seen from the description that holds `parent`."""
        return InputError(join_path(parent, self.field), self.problem)


class UnsupportedError(RuinlabError):
    """No solver, or not the one asked for, can answer this question about this model."""

    status = Status.UNSUPPORTED


class UndefinedError(RuinlabError):
    """The quantity does not exist for this model."""

    status = Status.UNDEFINED


class AccuracyError(RuinlabError):
    """The method could not reach its stated accuracy."""

    status = Status.INACCURATE


class RangeError(RuinlabError):
    """The value is beyond double precision."""

    status = Status.OVERFLOW


class PluginError(RuinlabError):
    """A plugin is missing, broken or in conflict with another."""


class CubeError(RuinlabError):
    """A cube cannot be opened, written or resumed."""


class ClusterLost(CubeError):
    """The cluster stopped serving a run, which can be resumed."""


class RuinlabWarning(UserWarning):
    """The work goes on, but not as you may expect."""


def join_path(parent: str, child: str) -> str:
    if not parent or not child:
        return parent or child
    return parent + child if child.startswith("[") else f"{parent}.{child}"


def unknown(what: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is not a known `what`, with the nearest name and the choices.

    >>> unknown("line", "fier", ["fire", "motor"])
    "unknown line 'fier'. Did you mean 'fire'? Choose from: fire, motor"
    """
    names = [str(each) for each in known]
    folded = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"unknown {what} {name!r}.{hint} Choose from: {choices or '(there are none)'}"
