"""The MAC-SA5X's C3 protocol, always with sequence numbers and checksums."""

import asyncio
import contextlib
import re

from clockchoir.errors import DeviceError
from drivers.dialogue import ATTEMPTS, contradiction
from drivers.interfaces import Port
from drivers.lines import LineReader, xor_checksum

ALARMS = {
    0: "FPGA fault",
    1: "PLL fault",
    2: "flash fault",
    3: "lock attempt failed",
    4: "external oscillator missing",
    5: "cell heater fault",
    6: "wrong firmware",
    16: "temperature not held",
    17: "disciplining without an input pulse",
    18: "disciplining out of range",
}

_REPLY = re.compile(
    r"\[(?P<checked>#(?P<sequence>[0-9A-Fa-f]{2})(?P<answer>[=!][^|\[]*))\|(?P<sum>[0-9A-Fa-f]{2})\]$"
)
_BANNER = re.compile(r"\[>(?:Loading|(?P<ready>Microchip))")
_NUMBER = re.compile(r"[-+]?\d{1,10}(?:\.\d+)?")
_TEXT = re.compile(r"[ -~]+")


def frame(command: str, sequence: int) -> bytes:
    """The backslash ends the legacy mode, into which one stray letter puts the clock."""
    name, comma, arguments = command.partition(",")
    checked = f"{name}#{sequence:02X}{comma}{arguments}"
    return f"\\{{{checked}|{xor_checksum(checked)}}}".encode()


def parse_reply(line: str) -> tuple[int, str] | None:
    """The sequence number, and `=value` or `!code`."""
    match = _REPLY.search(line)
    if match is None or match["sum"].upper() != xor_checksum(match["checked"]):
        return None
    return int(match["sequence"], 16), match["answer"]


class RefusedError(DeviceError):
    """The clock understood a command and will not carry it out."""


class C3Dialogue:
    """Every command must be safe to repeat."""

    def __init__(self, port: Port, timeout_s: float) -> None:
        self.dropped_lines = 0
        self.heard_banner = False
        self._port, self._timeout_s = port, timeout_s
        self._reader = LineReader(port)
        self._sequence = 0

    def tell(self, command: str) -> None:
        self._sequence = self._sequence % 255 + 1
        self._port.write(frame(command, self._sequence))

    async def ask(self, command: str, form: re.Pattern[str] = _TEXT) -> str:
        dropped_before = self.dropped_lines
        for _ in range(ATTEMPTS):
            self._reader.splitter.discard_partial()
            self.tell(command)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._timeout_s):
                    answer = await self._answer()
                if answer.startswith("=") and form.fullmatch(answer[1:]):
                    return answer[1:]
                if re.fullmatch(r"!\d{3}", answer):
                    raise RefusedError(
                        f"{self._port.name}: the SA5X refuses {{{command}}} with error {answer[1:]}; "
                        "check that its firmware has this parameter"
                    )
                # Errors 1 to 3 mean that the command was garbled on its way.
                self.dropped_lines += bool(answer)
        symptom = "no reply" if self.dropped_lines == dropped_before else "no valid reply"
        raise DeviceError(
            f"{self._port.name}: {symptom} to {{{command}}}; "
            "check that an SA5X is on this port and has power (57600 8N1)"
        )

    async def number(self, command: str) -> float:
        return float(await self.ask(command, _NUMBER))

    async def whole_surely(self, command: str, expected: int | None) -> int:
        """Two equal digits, lost together, pass the checksum. So an unexpected value must come twice."""
        for _ in range(ATTEMPTS + 1):
            if (value := round(await self.number(command))) == expected:
                return value
            expected = value
        raise contradiction(self._port)

    async def _answer(self) -> str:
        """Empty if the command must be sent again."""
        while True:
            line = await self._reader.next_line()
            if banner := _BANNER.search(line):
                self.heard_banner = True
                if banner["ready"]:
                    return ""
            elif (reply := parse_reply(line)) and reply[0] == self._sequence:
                return reply[1]
            elif reply is None:
                self.dropped_lines += 1
                # Anything else is noise, and the reply may still come.
                if line.endswith("]") and not self._reader.waiting:
                    return ""
