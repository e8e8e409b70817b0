"""What differs between file systems."""

from __future__ import annotations

import os
import re
import sys
import time
from pathlib import Path
from urllib.parse import unquote, urlsplit

_DEVICES = frozenset({"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10))})
_PATIENCE = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 2.0)


def on_windows() -> bool:
    return sys.platform == "win32"


def rename(source: Path, target: Path) -> None:
    """Atomically. On Windows a reader or a virus scanner that has either file open blocks this for a moment."""
    for seconds in _PATIENCE:
        try:
            os.replace(source, target)  # noqa: PTH105
            return
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)  # noqa: PTH105


def path_of_url(url: str) -> str:
    """The path that a file:// URL names."""
    parts = urlsplit(url.replace("#", "%23").replace("?", "%3F"))
    path = unquote(parts.path)
    if re.match(r"/[A-Za-z]:[/\\]", path):
        return path[1:]
    if parts.netloc in ("", "localhost"):
        return path
    is_share = on_windows() and not re.match(r"[A-Za-z]:|\.|~", parts.netloc)
    return "//" * is_share + unquote(parts.netloc) + path


def is_device_name(name: str) -> bool:
    """Whether Windows cannot have a folder of this name."""
    return name.lower() in _DEVICES
