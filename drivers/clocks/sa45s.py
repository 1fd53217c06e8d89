"""Microchip SA.45s chip-scale atomic clock.

Only `!6`, `!M?`, `!^`, `!FA` and `!S` are sent. None writes non-volatile memory; each is safe to repeat.

Replies carry no sequence number, but they keep their order. So after an exchange that did not end cleanly,
the driver asks a marker question and discards everything up to its answer. Two markers take turns, so that
the late answer to one cannot pass for the next.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from clockchoir.catalog import CLOCK_MODELS
from clockchoir.errors import DeviceError, DeviceSetupError
from drivers.clocks import sa45s_protocol as protocol
from drivers.clocks.limits import check_steer
from drivers.clocks.sa45s_protocol import Telemetry
from drivers.interfaces import ClockState, Port
from drivers.lines import LineSplitter
from drivers.ports import PortSettings

SETTINGS = PortSettings(baud=57600)
REPLY_TIMEOUT_S = 0.5
SYNC_TIMEOUT_S = 4.0
ATTEMPTS = 3
ALARM_DEBOUNCE_S = 2
"""A healthy unit can show an alarm for a second."""

_MODEL = CLOCK_MODELS["sa45s"]
_MARKERS = (("6", protocol.parse_header), ("M?", protocol.parse_mode))
_Reply = TypeVar("_Reply")


class Sa45s:
    def __init__(self, port: Port, reply_timeout_s: float = REPLY_TIMEOUT_S) -> None:
        self.dropped_lines = 0
        self._port = port
        self._reply_timeout_s = reply_timeout_s
        self._splitter = LineSplitter()
        self._lines: deque[str] = deque()
        self._turn = asyncio.Lock()
        self._checksummed = False
        self._in_step = False
        self._markers_answered = 0
        self._last: Telemetry | None = None
        self._steer_steps: int | None = None
        self._alarm_since_s: dict[int, int] = {}

    async def start(self) -> str:
        async with self._turn:
            self._last = found = await self._read_state()
        return f"SA.45s {found.serial}, firmware {found.firmware}"

    async def poll(self) -> ClockState:
        async with self._turn:
            steer_before = self._steer_steps
            now = await self._read_state()
            restarted = self._last is not None and _restarted(self._last, steer_before, now)
            self._last = now
        return ClockState(
            locked=now.locked,
            steer=now.steer_steps * _MODEL.steer_step,
            restarted=restarted,
            alarms=self._lasting_alarms(now),
            health=now.health | {"locked_for_s": float(now.locked_for_s)},
        )

    async def steer(self, frequency: float) -> float:
        async with self._turn:
            if self._steer_steps is None:
                check_steer(frequency, None, _MODEL)
                await self._read_state()
            steps = check_steer(frequency, self._steer_steps, _MODEL)
            command = protocol.steer_command(steps)
            self._steer_steps = None
            answers: list[int] = []
            for _ in range(ATTEMPTS):
                # Another value means a garbled command or reply, unless the clock insists on it.
                answer = await self._ask(command, protocol.parse_steer)
                if answer == steps or answer in answers:
                    self._steer_steps = answer
                    return answer * _MODEL.steer_step
                self.dropped_lines += 1
                answers.append(answer)
        raise self._unreliable()

    async def align_pps(self) -> bool:
        async with self._turn:
            return await self._ask("S", protocol.parse_sync, SYNC_TIMEOUT_S)

    async def _read_state(self) -> Telemetry:
        """One wrong digit can make a valid line, so news is believed only when a second line agrees."""
        before, steer_before = self._last, self._steer_steps
        for _ in range(ATTEMPTS + 1):
            now = await self._ask("^", protocol.parse_telemetry)
            if (
                before is not None
                and (now.locked, now.mode, now.serial) == (before.locked, before.mode, before.serial)
                and now.time_of_day_s >= before.time_of_day_s
                # A clock that disciplines itself changes its steer all the time.
                and (now.steer_steps == steer_before or _conflicts(now))
            ):
                self._steer_steps = None
                self._check_modes(now)
                self._steer_steps = now.steer_steps
                return now
            before, steer_before = now, now.steer_steps
        raise self._unreliable()

    def _check_modes(self, now: Telemetry) -> None:
        if conflicts := _conflicts(now):
            names = " and ".join(name for name, _ in conflicts)
            commands = " and ".join(protocol.frame(body, self._checksummed) for _, body in conflicts)
            raise DeviceSetupError(
                f"{self._port.name}: the SA.45s has {names} on, which would fight the steering. To turn "
                f"it off, send {commands} from a terminal (57600 8N1, lines ending in CR LF). "
                "The clock stores the change, so once is enough"
            )

    def _lasting_alarms(self, now: Telemetry) -> tuple[str, ...]:
        raised = [1 << bit for bit in range(16) if now.alarms >> bit & 1]
        self._alarm_since_s = {
            bit: min(self._alarm_since_s.get(bit, now.time_of_day_s), now.time_of_day_s) for bit in raised
        }
        return tuple(
            protocol.ALARMS.get(bit, f"alarm 0x{bit:04X}")
            for bit, since_s in self._alarm_since_s.items()
            if not now.locked or now.time_of_day_s - since_s >= ALARM_DEBOUNCE_S
        )

    def _unreliable(self) -> DeviceError:
        return DeviceError(
            f"{self._port.name}: the SA.45s's replies contradict each other; "
            "check the cable, and that no other program uses the port"
        )

    async def _ask(
        self, body: str, parse: Callable[[str], _Reply | None], timeout_s: float | None = None
    ) -> _Reply:
        dropped_before = self.dropped_lines
        for _ in range(ATTEMPTS):
            try:
                if not self._in_step or self._lines:
                    async with asyncio.timeout(self._reply_timeout_s):
                        await self._catch_up()
                # Stays false if this exchange times out, is garbled or is cancelled.
                self._in_step = False
                self._send(body)
                async with asyncio.timeout(timeout_s or self._reply_timeout_s):
                    text = await self._next_reply()
            except TimeoutError:
                continue
            if text is not None and (reply := parse(text)) is not None:
                self._in_step = True
                return reply
            self.dropped_lines += 1
        symptom = "no reply" if self.dropped_lines == dropped_before else "no valid reply"
        raise DeviceError(
            f"{self._port.name}: {symptom} to !{body}; "
            "check that an SA.45s is on this port and has power (57600 8N1, CMOS levels)"
        )

    async def _catch_up(self) -> None:
        body, parse = _MARKERS[self._markers_answered % 2]
        self._in_step = False
        self._splitter.discard_partial()
        self._send(body)
        while True:
            line = await self._next_line()
            # Each mode has its own way to reject the other's framing.
            if line == ("?" if self._checksummed else "*"):
                self._checksummed = not self._checksummed
                self._send(body)
            elif parse(protocol.unframe(line, self._checksummed) or "") is not None:
                self._markers_answered += 1
                return
            else:
                self.dropped_lines += 1

    async def _next_reply(self) -> str | None:
        while True:
            text = protocol.unframe(await self._next_line(), self._checksummed)
            # A marker that had to be repeated may be answered twice.
            if text is None or all(parse(text) is None for _, parse in _MARKERS):
                return text

    async def _next_line(self) -> str:
        while not self._lines:
            lines = self._splitter.feed(await self._port.read())
            self._lines.extend(line for line in lines if not line.startswith("!"))  # An echo.
        return self._lines.popleft()

    def _send(self, body: str) -> None:
        self._port.write(f"{protocol.frame(body, self._checksummed)}\r\n".encode())


def _conflicts(now: Telemetry) -> list[tuple[str, str]]:
    return [conflict for bit, conflict in protocol.CONFLICTING_MODES.items() if now.mode & bit]


def _restarted(before: Telemetry, steer_before: int | None, now: Telemetry) -> bool:
    """Takes two signs together, since either alone may come from a garbled number in the earlier line."""
    lock_broken = now.locked_for_s < before.locked_for_s or not (before.locked and now.locked)
    count_reset = now.time_of_day_s < before.time_of_day_s
    steer_reset = bool(steer_before) and now.steer_steps == 0
    return now.serial != before.serial or (lock_broken and (count_reset or steer_reset))
