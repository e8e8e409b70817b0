"""One run's permission to write a cube, which travels with its tasks."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cube.location import Location
from ruinlab.pipelines._cube.locking import sole_writer

_PREFIX = ".ruinlab-run-"


@dataclass(frozen=True)
class Writer:
    """It writes only while its folder `token` is in the cube. The end of its run, or the next run, removes that.

    So a task that outlives its run, or a worker that sees another cube at the same path, writes nothing.
    """

    location: Location
    token: str

    def check(self) -> None:
        if not self.location.exists(f"{self.token}/alive"):
            raise CubeError(
                f"{self.location} is not the cube of this run here: another run has taken it over, "
                "or a worker sees another folder at that path. Use a shared folder or a URL"
            )

    def write(self, key: str, *pieces: bytes) -> None:
        """Locally the check is part of the write. A URL has no such step, so a write found late is taken back."""
        try:
            if self.location.folder is None:
                self.check()
            self.location.write(key, *pieces, through=self.token)
        except FileNotFoundError:
            self.check()
            raise
        if self.location.folder is None and "/c" in key and not self.location.exists(f"{self.token}/alive"):
            self.location.remove(key)
            self.check()

    def remove(self, key: str) -> None:
        self.check()
        self.location.remove(key)


def _revoke(location: Location, token: str) -> None:
    location.remove(f"{token}/alive")
    for _ in range(3):  # a late task may put a file there meanwhile
        with suppress(OSError):
            return location.remove(token)
    return location.remove(token)


@contextmanager
def writing(location: Location) -> Iterator[Writer]:
    """Become the cube's only writer."""
    with sole_writer(location):
        for name in location.names():
            if name.startswith(_PREFIX):
                _revoke(location, name)
            elif name.startswith("zarr.") and name.endswith(".partial"):
                location.remove(name)
        token = _PREFIX + uuid.uuid4().hex
        location.write(f"{token}/alive", b"1")
        try:
            yield Writer(location, token)
        finally:
            with suppress(Exception):  # the cause of a failed run matters more, and the next run tidies up
                _revoke(location, token)
