"""Keeping freed memory for the next array.

General claim laws make and drop arrays of a few megabytes thousands of times. glibc hands such blocks back to the
system, and every page of the next one then costs a fault, which can double the time.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

# mallopt's names for its two thresholds. The second cannot be raised beyond 32 MiB.
_TRIM, _MMAP = -1, -3
_KEPT_BYTES, _LARGEST_REUSED, _USUAL_MMAP = 256 * 2**20, 31 * 2**20, 128 * 2**10
_lock, _users = threading.Lock(), 0


@cache
def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones, unless its thresholds have been set."""
    np.empty(_LARGEST_REUSED, np.uint8)


@cache
def _glibc() -> Any:
    try:
        library = ctypes.CDLL("libc.so.6")
    except OSError:
        return None
    return library if hasattr(library, "mallopt") and hasattr(library, "malloc_trim") else None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For a Dask worker, whose nanny sets a low threshold. It is put back, and the memory returned, after the task."""
    global _users
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not setting.isdecimal() or int(setting) >= _KEPT_BYTES or (library := _glibc()) is None:
        yield
        return
    with _lock:
        _users += 1
        library.mallopt(_TRIM, _KEPT_BYTES)
        library.mallopt(_MMAP, _LARGEST_REUSED)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                library.mallopt(_TRIM, int(setting))
                library.mallopt(_MMAP, _USUAL_MMAP)
                library.malloc_trim(0)
