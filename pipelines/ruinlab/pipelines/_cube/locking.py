"""One writer to a cube. A dead writer's lock does not block the next."""

from __future__ import annotations

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ruinlab._base.errors import CubeError
from ruinlab.pipelines._cube.location import LEASE, Location

_RENEWAL_SECONDS = 10
_EXPIRY_SECONDS = 60


def _busy(location: Location, who: str = "") -> CubeError:
    return CubeError(
        f"{location} is locked: another run{who} is writing it; wait for that to end, or write another cube"
    )


@contextmanager
def sole_writer(location: Location) -> Iterator[None]:
    """The kernel's lock on a local folder, which ends with its process; a lease where there is no such lock."""
    descriptor = _lock_folder(location)
    if descriptor is None:
        with _lease(location):
            yield
        return
    try:
        yield
    finally:
        os.close(descriptor)


def _lock_folder(location: Location) -> int | None:
    if location.folder is None:
        return None
    location.folder.mkdir(parents=True, exist_ok=True)
    if os.name != "posix":
        return None
    import fcntl

    descriptor = os.open(location.folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(location) from None
        return None
    return descriptor


def _holder(location: Location) -> dict[str, Any] | None:
    """The living holder of the lease. On this host we can ask the system; elsewhere we go by its last renewal."""
    import psutil

    try:
        lease: dict[str, Any] = json.loads(location.read(LEASE))
        if lease["host"] != socket.gethostname():
            return lease if time.time() - lease["renewed"] < _EXPIRY_SECONDS else None
        process = psutil.Process(lease["pid"])
        return (
            lease
            if process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - lease["born"]) < 2
            else None
        )
    except (FileNotFoundError, ValueError, KeyError, psutil.NoSuchProcess):
        return None


@contextmanager
def _lease(location: Location) -> Iterator[None]:
    import psutil

    system, root = location.filesystem()
    mine = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "id": uuid.uuid4().hex,
    }

    def write(mode: str = "overwrite") -> None:
        system.pipe_file(f"{root}/{LEASE}", json.dumps(mine | {"renewed": time.time()}).encode(), mode=mode)

    def keep_renewing() -> None:
        while not finished.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                write()

    if (holder := _holder(location)) is None:
        location.remove(LEASE)
        with suppress(FileExistsError):
            write("create")
        time.sleep(0.2)  # of two that took over a dead lease together, only the later still finds its own
        holder = _holder(location)
    if holder is None or holder["id"] != mine["id"]:
        raise _busy(location, f" (process {holder['pid']} on {holder['host']})" if holder else "")
    finished = threading.Event()
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        location.remove(LEASE)
