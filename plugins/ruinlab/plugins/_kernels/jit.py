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
from numba.core import compiler, event

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_compiling = threading.Lock()


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says when one of its `kernels` is compiled, which takes seconds."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()

    def on_start(self, started: Any) -> None:
        if (compiled := started.data["dispatcher"]) in self.kernels:
            print(f"ruinlab: compiling the {compiled.__name__} kernel; later runs reuse it", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _announcer := _Announcer())


class _HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    """Leaves a helper's optimisation and machine code to the kernel that links it.

    numba would make both for each helper, and again for each of its callers, which doubles the wait. It has no public
    way to leave them out. If its internals change, helpers are compiled in the usual way.
    """

    def define_pipelines(self) -> Any:
        with suppress(AttributeError):
            library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
            if all(hasattr(library, name) for name in ("_finalized", "_final_module", "_shared_module")):
                library._optimize_final_module = functools.partial(_set_aside, library, library._get_module_for_linking)
                self.state.library = library
        return super().define_pipelines()


def _set_aside(library: Any, copy_for_linking: Callable[[], Any]) -> None:
    """Keeps a copy of the functions for kernels to link, and tells LLVM to emit none of its own."""
    library._finalized = True
    copy_for_linking()
    library._finalized = False
    for function in library._final_module.functions:
        if not function.is_declaration:
            function.linkage = "available_externally"


def inlined(function: Function) -> Function:
    """A `helper` that becomes part of its callers. That takes longer to compile, but it learns the sizes they know."""
    return helper(function, inline=True)


def helper(function: Function, inline: bool = False) -> Function:
    """A function that only kernels call. It allocates nothing, so it needs no reference counts."""
    if numba.config.DISABLE_JIT:
        return function
    jit = numba.njit(no_cpython_wrapper=True, pipeline_class=_HelperCompiler, forceinline=inline, **_OPTIONS)
    compiled = jit(function)
    if template := getattr(compiled, "get_call_template", None):
        # One version for all integer constants, and not one for each.
        compiled.get_call_template = lambda kinds, named: template(list(map(numba.types.unliteral, kinds)), named)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """A cached function that Python calls, and that releases the GIL."""
    if numba.config.DISABLE_JIT:
        return function
    # numba notices edits to the kernel's own file only, so its neighbours go into the cached name.
    neighbours = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(path.read_bytes() for path in neighbours)).hexdigest()[:8]
    compiled = _cached(function)
    _announcer.kernels.add(compiled)
    # numba has no public way to survive a damaged cache. Without this, such a cache raises its own error.
    with suppress(AttributeError):
        _make_forgiving(compiled._cache)
    return cast(Function, compiled)


def _make_forgiving(cache: Any) -> None:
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


def _cached(function: Callable[..., Any]) -> Any:
    jit = functools.partial(numba.njit, **_OPTIONS)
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
