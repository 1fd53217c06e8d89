"""Splits a stream of bytes into lines, in bounded memory, and checks what they hold."""

import re
from collections import deque
from collections.abc import Callable
from functools import reduce
from operator import xor

from drivers.interfaces import Port

MAX_LINE_BYTES = 256
GARBLED = "\ufffd"
"""Stands in for a byte that is not ASCII and for an overlong line, so that no parser accepts either."""

_PADDING = b"\0\x11\x13"
_LINE_END = re.compile(rb"[\r\n]")


class LineSplitter:
    """Takes CR, LF or both as a line's end. Removes NUL, XON, XOFF, outer blanks and empty lines."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = _LINE_END.split(self._partial + data.translate(None, _PADDING))
        self._partial = rest[: MAX_LINE_BYTES + 1]
        return [text for line in lines if (text := _decode(line))]

    @property
    def partial(self) -> str:
        """The line that has not ended yet, such as a prompt."""
        return _decode(self._partial)

    def discard_partial(self) -> None:
        self._partial = b""


class LineReader:
    def __init__(self, port: Port) -> None:
        self.splitter = LineSplitter()
        self.waiting: deque[str] = deque()
        self._port = port

    async def next_line(self) -> str:
        while not self.waiting:
            self.waiting.extend(self.splitter.feed(await self._port.read()))
        return self.waiting.popleft()


class UsualCount:
    """Of the digits or columns in a line. Another count becomes the usual one by coming twice running."""

    _usual = _last = -1

    def admits(self, count: int) -> bool:
        if self._usual < 0 or count == self._last:
            self._usual = count
        self._last = count
        return count == self._usual


def xor_checksum(text: str) -> str:
    """That of NMEA, and of Microchip's clocks."""
    return f"{reduce(xor, map(ord, text), 0):02X}"


def text_parser(pattern: str) -> Callable[[str], str | None]:
    """For a line that holds the pattern anywhere."""
    return lambda line: line if re.search(pattern, line) else None


def integer_parser(pattern: str) -> Callable[[str], int | None]:
    return lambda line: int(line) if re.fullmatch(pattern, line) else None


def _decode(line: bytes) -> str:
    return GARBLED if len(line) > MAX_LINE_BYTES else line.decode("ascii", "replace").strip(" \t")
