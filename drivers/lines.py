"""Splits a stream of bytes into lines, in bounded memory."""

import re

MAX_LINE_BYTES = 256
GARBLED = "\ufffd"
"""Stands in for a byte that is not ASCII and for an overlong line, so that no parser accepts either."""

_LINE_END = re.compile(rb"[\r\n]")


class LineSplitter:
    """Takes CR, LF or both as a line's end. Removes NULs, outer blanks and empty lines."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = _LINE_END.split(self._partial + data.replace(b"\0", b""))
        self._partial = rest[: MAX_LINE_BYTES + 1]
        return [text for line in lines if (text := _decode(line))]

    @property
    def partial(self) -> str:
        """The line that has not ended yet, such as a prompt."""
        return _decode(self._partial)

    def discard_partial(self) -> None:
        self._partial = b""


def _decode(line: bytes) -> str:
    return GARBLED if len(line) > MAX_LINE_BYTES else line.decode("ascii", "replace").strip(" \t")
