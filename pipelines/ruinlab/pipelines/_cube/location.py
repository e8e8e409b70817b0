"""Where a cube lives: a local folder, or any fsspec URL."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruinlab._base.errors import CubeError

LEASE = ".ruinlab-lease"


@dataclass(frozen=True)
class Location:
    """`address` is a URL or an absolute path, so it means the same on a worker."""

    address: str
    options: Mapping[str, Any]

    @classmethod
    def of(cls, cube: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        address = os.fspath(cube).removeprefix("file://")
        if not address:
            raise CubeError("the cube needs a path or a URL, such as cube.zarr")
        return cls(
            address.rstrip("/") if "://" in address else str(Path(address).expanduser().absolute()), options or {}
        )

    def __str__(self) -> str:
        return self.address

    @property
    def folder(self) -> Path | None:
        return None if "://" in self.address else Path(self.address)

    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        try:
            system, root = fsspec.core.url_to_fs(self.address, **self.options)
        except (ImportError, ValueError) as error:
            raise CubeError(f"{self} cannot be reached: {error}") from None
        system.invalidate_cache()
        return system, root.rstrip("/")

    def store(self, read_only: bool) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.folder:
            return LocalStore(self.folder, read_only=read_only)
        store = FsspecStore.from_url(self.address, dict(self.options), read_only=read_only)
        store.fs.invalidate_cache()
        return store

    def read(self, key: str) -> bytes:
        if self.folder:
            return (self.folder / key).read_bytes()
        system, root = self.filesystem()
        try:
            return bytes(system.cat_file(f"{root}/{key}"))
        except OSError:
            raise
        except Exception as error:  # each storage library has its own errors for credentials and connections
            raise CubeError(f"{self} cannot be reached: {error}") from None

    def write(self, key: str, *pieces: bytes) -> None:
        """Whole or not at all."""
        if self.folder is None:
            system, root = self.filesystem()
            system.pipe_file(f"{root}/{key}", b"".join(pieces))
            return
        path = self.folder / key
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            with temporary.open("wb") as file:
                file.writelines(pieces)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def remove(self, key: str) -> None:
        if self.folder is None:
            system, root = self.filesystem()
            if system.exists(f"{root}/{key}"):
                system.rm(f"{root}/{key}", recursive=True)
        elif (path := self.folder / key).is_dir() and not path.is_symlink():
            # The metadata goes last, so that a half-removed array is still recognised as one of ours.
            shutil.rmtree(path / "c", ignore_errors=True)
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def is_vacant(self) -> bool:
        """Whether nothing is there but what a writer killed at its very start may leave."""
        if self.folder:
            if not self.folder.is_dir():
                return not self.folder.exists()
            names = [each.name for each in self.folder.iterdir()]
        else:
            system, root = self.filesystem()
            names = (
                [each.rstrip("/").rpartition("/")[2] for each in system.ls(root, detail=False)]
                if system.exists(root)
                else []
            )
        return all(name == LEASE or (name.startswith("zarr.") and name.endswith(".partial")) for name in names)

    def sweep_leftovers(self, arrays: list[str]) -> None:
        """Remove the temporary files of a killed writer."""
        if self.folder:
            inside = (each for name in arrays for each in (self.folder / name).rglob("*.partial"))
            for leftover in [*self.folder.glob("zarr.*.partial"), *inside]:
                leftover.unlink(missing_ok=True)

    def room(self) -> float:
        """The bytes that the cube may come to take: the free space, and what it holds already."""
        if self.folder is None:
            return float("inf")
        existing = next(each for each in (self.folder, *self.folder.parents) if each.exists())
        return shutil.disk_usage(existing).free + (self.size() if (self.folder / "zarr.json").exists() else 0)

    def size(self) -> int:
        system, root = self.filesystem()
        try:
            return int(system.du(root))
        except FileNotFoundError:  # a writer renamed a file under way
            return 0
