"""A sign on standard error while a command works for long."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ruinlab._base.progress import watched_by

QUIET_SECONDS = 2.0


@contextmanager
def showing_progress(work: str) -> Iterator[None]:
    """One line that is kept up to date on a terminal; elsewhere new lines, ever more rarely."""
    stream, began, finished, stage = sys.stderr, time.monotonic(), threading.Event(), [""]

    def note(text: str) -> None:
        stage[0] = text or stage[0]

    def show() -> None:
        wait, width = QUIET_SECONDS, 0
        while not finished.wait(wait):
            line = f"{work}: {time.monotonic() - began:.0f} s" + f", {stage[0]}" * bool(stage[0])
            width, wait = max(width, len(line)), 0.5 if stream.isatty() else min(1.5 * wait, 60)
            print(line.ljust(width), end="\r" if stream.isatty() else "\n", file=stream, flush=True)
        if width and stream.isatty():
            print(" " * width, end="\r", file=stream, flush=True)

    watcher = threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        with watched_by(note):
            yield
    finally:
        finished.set()
        watcher.join()
