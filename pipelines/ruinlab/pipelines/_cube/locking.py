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
    """A lease, which other hosts see too; and on a local folder the kernel's lock, which leaves no room for a race."""
    descriptor = _lock_folder(location)
    try:
        with _lease(location, contested=descriptor is None):
            yield
    finally:
        if descriptor is not None:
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
def _lease(location: Location, contested: bool) -> Iterator[None]:
    import psutil

    system, root = location.filesystem()
    mine = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "id": uuid.uuid4().hex,
    }

    def write(mode: str = "overwrite") -> None:
        text = json.dumps(mine | {"renewed": time.time()}).encode()
        if mode == "create":
            system.pipe_file(f"{root}/{LEASE}", text, mode=mode)
        else:
            location.write(LEASE, text)

    def is_mine() -> bool:
        try:
            return bool(json.loads(location.read(LEASE))["id"] == mine["id"])
        except (FileNotFoundError, ValueError, KeyError):
            return False

    def keep_renewing() -> None:
        while not finished.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # whatever the storage raises, the next renewal may succeed
                if not is_mine():
                    return
                write()

    if (holder := _holder(location)) is None:
        if location.exists(LEASE):
            location.remove(LEASE)
        with suppress(FileExistsError):
            write("create")
        time.sleep(0.2 * contested)  # of two that took over a dead lease together, only the later still finds its own
        holder = _holder(location)
    if holder is None or holder.get("id") != mine["id"]:
        raise _busy(location, f" (process {holder['pid']} on {holder['host']})" if holder else "")
    finished = threading.Event()
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        with suppress(Exception):  # a lease that is left behind expires
            if is_mine():
                location.remove(LEASE)
