"""Questions and answers with an instrument whose replies carry no sequence number.

Replies keep their order. So at first, and after an exchange that did not end cleanly, a marker question is
asked and everything up to its answer is discarded. Where there are two markers they take turns, so that the
late answer to one cannot pass for the next. Nothing but the first marker is sent until it has been
answered, so a different instrument on the port hears only that.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from clockchoir.errors import DeviceError
from drivers.interfaces import Port
from drivers.lines import LineReader

ATTEMPTS = 3

Reply = TypeVar("Reply")
Parser = Callable[[str], Reply | None]
"""Returns None for a line that is not the reply it reads."""
Markers = Sequence[tuple[str, Parser[object]]]


def contradiction(port: Port) -> DeviceError:
    return DeviceError(
        f"{port.name}: the replies contradict each other; "
        "check the cable, and that no other program uses the port"
    )


class Dialogue:
    """Every command must be safe to repeat, except those given to `tell`."""

    def __init__(self, port: Port, markers: Markers, line_end: str, timeout_s: float, remedy: str) -> None:
        self.dropped_lines = 0
        self.greeting = ""
        """The answer to the first marker."""
        self._port, self._markers, self._line_end = port, markers, line_end
        self._timeout_s, self._remedy = timeout_s, remedy
        self._reader = LineReader(port)
        self._sent: deque[str] = deque(maxlen=32)
        self._in_step = False
        self._markers_answered = 0

    def tell(self, body: str) -> None:
        """Sends a command that draws no reply."""
        self._sent.append(self.frame(body))
        self._port.write(f"{self._sent[-1]}{self._line_end}".encode())

    async def ask(
        self, body: str, parse: Parser[Reply], *, first: Sequence[str] = (), timeout_s: float | None = None
    ) -> Reply:
        """The commands `first` draw no reply, and go before each attempt."""
        dropped_before = self.dropped_lines
        for _ in range(ATTEMPTS):
            try:
                if not self._in_step or any(map(self._clean, self._reader.waiting)):
                    async with asyncio.timeout(self._timeout_s):
                        await self._catch_up()
                # Stays false if this exchange times out, is garbled or is cancelled.
                self._in_step = False
                for command in (*first, body):
                    self.tell(command)
                async with asyncio.timeout(timeout_s or self._timeout_s):
                    text = await self._next_reply(parse)
            except TimeoutError:
                continue
            if text is not None and (reply := parse(text)) is not None:
                self._in_step = True
                return reply
            self.dropped_lines += 1
        symptom = "no reply" if self.dropped_lines == dropped_before else "no valid reply"
        raise DeviceError(f"{self._port.name}: {symptom} to {self.frame(body)}; {self._remedy}")

    async def ask_surely(
        self, body: str, parse: Parser[Reply], expected: Reply | None = None, *, first: Sequence[str] = ()
    ) -> Reply:
        """One wrong digit can make a valid reply, so one that is not expected must come twice."""
        answers: list[Reply] = []
        for _ in range(ATTEMPTS + 1):
            answer = await self.ask(body, parse, first=first)
            if answer == expected or answer in answers:
                self.dropped_lines += sum(each != answer for each in answers)
                return answer
            answers.append(answer)
        raise contradiction(self._port)

    def frame(self, body: str) -> str:
        return body

    def _unframe(self, line: str) -> str | None:
        return line

    def _clean(self, line: str) -> str:
        """Empty for a line that answers nothing, such as an echo."""
        return "" if line in self._sent else line

    def _reframes(self, line: str) -> bool:
        """Takes up another framing if this answer to a marker rejects the present one."""
        return False

    async def _catch_up(self) -> None:
        body, parse = self._markers[self._markers_answered % len(self._markers)]
        self._in_step = False
        self._reader.splitter.discard_partial()
        self.tell(body)
        while True:
            line = await self._next_line()
            if self._reframes(line):
                self.tell(body)
            elif parse(self._unframe(line) or "") is not None:
                self.greeting = self.greeting or line
                self._markers_answered += 1
                return
            else:
                self.dropped_lines += 1

    async def _next_reply(self, wanted: Parser[object]) -> str | None:
        while True:
            text = self._unframe(await self._next_line())
            # A marker that had to be repeated may be answered twice.
            if text is None or all(parse is wanted or parse(text) is None for _, parse in self._markers):
                return text

    async def _next_line(self) -> str:
        while not (line := self._clean(await self._reader.next_line())):
            pass
        return line
