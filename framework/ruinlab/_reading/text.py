"""Reading a user's text file, however it was saved."""

from __future__ import annotations

import codecs
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ruinlab._base.errors import InputError, RuinlabWarning

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Text:
    content: str
    guessed: bool

    def warn_if_guess_matters(self, source: str, used: str, advice: str) -> None:
        """Numbers read the same in every Windows code page, so only labels can be misread."""
        if self.guessed and not used.isascii():
            warnings.warn(f"{source} is not UTF-8; its labels were read as Windows-1252. {advice}", RuinlabWarning, 2)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if path.stat().st_size <= most:
            with path.open("rb") as file:
                if len(content := file.read(most + 1)) <= most:
                    return content
    except (OSError, ValueError) as error:
        raise InputError(str(path), f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    raise InputError(str(path), f"is larger than the limit of {most // 2**20} MiB")


def decode(content: bytes, source: str, encoding: str | None = None) -> Text:
    """The text, with Unix line ends and without a byte-order mark or a DOS end-of-file mark."""
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not known and head.count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError("encoding", f"{encoding!r} is not a known encoding; try utf-8 or cp1252") from None
    except UnicodeError as error:
        if known:
            raise InputError(source, f"is not valid {known} ({error}); save it as UTF-8") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(source, "is not a text file; save it as UTF-8 text")
    return Text(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed)


def lines_of(text: str) -> Iterator[str]:
    """A megabyte at a time, since `io.StringIO` would copy the whole text at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end
