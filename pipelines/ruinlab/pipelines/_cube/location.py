"""Where a cube lives: a local folder, or any fsspec URL. Keys are always literal, never patterns."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruinlab._base.errors import CubeError
from ruinlab._base.files import path_of_url, rename

LEASE = ".ruinlab-lease"
# What file managers leave in any folder that they have shown.
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.ruinlab-.*|zarr\..*\.partial")
_STORAGE_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3", "s3fs", "gcsfs", "google", "azure", "adlfs")


def is_storage_error(error: BaseException) -> bool:
    """Each storage library has errors of its own for credentials and connections, which are no OSError."""
    if isinstance(error, BrokenPipeError):  # whoever reads our output has stopped
        return False
    return isinstance(error, OSError) or type(error).__module__.partition(".")[0] in _STORAGE_LIBRARIES


@dataclass(frozen=True)
class Location:
    """`address` is a URL or an absolute path, so it means the same on a worker."""

    address: str
    options: Mapping[str, Any]

    @classmethod
    def of(cls, cube: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        address = os.fspath(cube)
        address = path_of_url(address) if address.startswith("file://") else address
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

    @contextmanager
    def reporting(self, verb: str) -> Iterator[None]:
        """Tell a fault of the storage as one of this cube."""
        try:
            yield
        except Exception as error:
            if not is_storage_error(error):
                raise
            advice = ". What is done is kept; mend that and run again" * (verb == "written")
            raise CubeError(f"{self} cannot be {verb}: {error}{advice}") from None

    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        try:
            system, root = fsspec.core.url_to_fs(self.address, **self.options)
        except (ImportError, ValueError) as error:
            raise CubeError(f"{self} cannot be reached: {error}") from None
        system.invalidate_cache()
        return system, root.rstrip("/")

    def store(self) -> Any:
        """For reading only: zarr's own removals expand patterns in a URL, so it never writes here."""
        from zarr.storage import FsspecStore, LocalStore

        if self.folder:
            return LocalStore(self.folder, read_only=True)
        store = FsspecStore.from_url(self.address, dict(self.options), read_only=True)
        store.fs.invalidate_cache()
        return store

    def read(self, key: str) -> bytes:
        if self.folder:
            return (self.folder / key).read_bytes()
        system, root = self.filesystem()
        return bytes(system.cat_file(f"{root}/{key}"))

    def exists(self, key: str) -> bool:
        if self.folder:
            return os.path.lexists(self.folder / key)
        system, root = self.filesystem()
        return bool(system.exists(f"{root}/{key}"))

    def names(self, key: str = "") -> list[str]:
        """What lies directly in a folder."""
        if self.folder:
            return [each.name for each in (self.folder / key).iterdir()] if (self.folder / key).is_dir() else []
        system, root = self.filesystem()
        folder = f"{root}/{key}".rstrip("/")
        found = system.ls(folder, detail=False) if system.exists(folder) else []
        return [each.rstrip("/").rpartition("/")[2] for each in found]

    def write(self, key: str, *pieces: bytes, through: str = "") -> None:
        """Whole or not at all. Locally the file is made in the folder `through`, and so fails once that is gone."""
        if self.folder is None:
            system, root = self.filesystem()
            system.pipe_file(f"{root}/{key}", b"".join(pieces))
            return
        path, temporary = self.folder / key, self.folder / through / f"zarr.{uuid.uuid4().hex}.partial"
        try:
            with temporary.open("wb") as file:
                file.writelines(pieces)
            path.parent.mkdir(parents=True, exist_ok=True)
            rename(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def _files(self, key: str) -> list[str]:
        """The keys at and below a remote one, with an array's metadata last."""
        system, root = self.filesystem()
        found = (f"/{each.lstrip('/')}".removeprefix(f"/{root.lstrip('/')}/") for each in system.find(f"{root}/{key}"))
        inside = (each for each in found if each == key or each.startswith(f"{key}/"))
        return sorted(inside, key=lambda each: each.endswith("zarr.json"))

    def remove(self, key: str) -> None:
        if self.folder is None:
            system, root = self.filesystem()
            for each in self._files(key):
                system.rm_file(f"{root}/{each}")
        elif (path := self.folder / key).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def move_array(self, source: str, target: str) -> None:
        """In place of whatever is there. After a kill it can be repeated for as long as the source has its metadata."""
        self.remove(target)
        if self.folder:
            rename(self.folder / source, self.folder / target)
            return
        for each in self._files(source):
            self.write(target + each.removeprefix(source), self.read(each))
        self.remove(f"{source}/zarr.json")

    def is_vacant(self) -> bool:
        """Whether nothing is there but what a file manager, or a writer killed at its very start, may leave."""
        if self.folder and not self.folder.is_dir():
            return not self.folder.exists()
        return all(_LITTER.fullmatch(name) for name in self.names())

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
