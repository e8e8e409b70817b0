"""Compiling with numba: announced, cached where a folder allows it, and never stale."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_compiling = threading.Lock()


def helper(function: Function) -> Function:
    """A function that only kernels call. It allocates nothing, so it needs no reference counts."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)
    template = compiled.get_call_template
    # One version for all integer constants, and not one for each.
    compiled.get_call_template = lambda kinds, named: template([numba.types.unliteral(each) for each in kinds], named)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A cached function that Python calls, and that releases the GIL."""
    if numba.config.DISABLE_JIT:
        return function
    # numba notices edits to the kernel's own file only, so its neighbours go into the cached name.
    neighbours = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(path.read_bytes() for path in neighbours)).hexdigest()[:8]
    compiled = _cached(function)
    build, cache = compiled._compiler.compile, compiled._cache
    load, save = cache.load_overload, cache.save_overload

    def load_if_whole(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with suppress(Exception):
                cache.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(Exception):
            save(*arguments)

    cache.load_overload, cache.save_overload = load_if_whole, save_if_possible

    def announced(*arguments: Any) -> Any:
        print(f"ruinlab: compiling the {function.__name__} kernel; later runs reuse it", file=sys.stderr)
        return build(*arguments)

    compiled._compiler.compile = announced
    return cast(Function, compiled)


def _cached(function: Callable[..., Any]) -> Any:
    jit = functools.partial(numba.njit, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written
        pass
    with _compiling:
        configured = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = str(_private_folder())
            return jit(cache=True)(function)
        except (RuntimeError, OSError, AttributeError):
            return jit(cache=False)(function)
        finally:
            numba.config.CACHE_DIR = configured


def _private_folder() -> Path:
    """The cache holds code, so a folder in a shared place must be this user's alone."""
    folder = Path(tempfile.gettempdir()) / f"ruinlab-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    details = folder.lstat()
    if details.st_uid != os.getuid() or details.st_mode & 0o077:
        raise PermissionError(folder)
    return folder
