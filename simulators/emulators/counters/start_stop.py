"""The measuring part of a counter that times one interval, from an edge on input A to one on input B."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import dataclass

from simulators.emulators.counters.edges import PICO, EdgeTrain, Wiring
from simulators.emulators.interfaces import Emulator

_START, _STOP = 0, 1
_REARM_S = 0.005
_MAX_INPUT_BYTES = 256


@dataclass(frozen=True)
class StartStopSwitches:
    follows_at: bool = True
    """Its timebase is the 10 MHz of the clock `at`. Otherwise it is true time, but for `timebase_error`."""
    timebase_error: float = 0.0
    beat_error: float = 0.0
    most_negative_s: float = -1e-9
    """A stop edge that is earlier than this is missed, and the next one is waited for."""


class IntervalMeter:
    def __init__(self, wiring: Wiring, switches: StartStopSwitches) -> None:
        link, at, to, rng = wiring
        self._at, self._switches = at, switches
        signals = (at, to) if link.at_starts else (to, at)
        self._trains = [
            EdgeTrain(signal, link, stream, switches.beat_error)
            for signal, stream in zip(signals, rng.spawn(2), strict=True)
        ]
        self._edges: deque[tuple[int, int]] = deque()
        self._either_starts = False
        self.disarm()

    def arm(self, now_s: float, *, either_starts: bool = False, skipped_edges: int = 0) -> None:
        """With `either_starts` the first edge on either input opens the interval, which has a sign."""
        self._either_starts, self._to_skip = either_starts, skipped_edges
        self._latest_ps: list[int | None] = [None, None]
        self._armed_ps = 0
        self._edges.clear()
        for train in self._trains:
            train.restart(now_s)

    def disarm(self) -> None:
        self.arm(math.inf)

    @property
    def next_s(self) -> float:
        return min(train.next_s for train in self._trains)

    def interval_s(self, now_s: float) -> float | None:
        """The next interval that has ended by now. The meter arms itself again a moment after each."""
        self._edges += sorted(
            (ps, side) for side, train in enumerate(self._trains) for ps in train.until(now_s)
        )
        while self._edges:
            edge_ps, side = self._edges.popleft()
            if edge_ps < self._armed_ps:
                continue
            if self._to_skip:
                self._to_skip -= 1
            elif side == _STOP or self._latest_ps[_START] is None:
                self._latest_ps[side] = edge_ps
            start_ps, stop_ps = self._latest_ps
            if start_ps is None or stop_ps is None:
                continue
            if self._either_starts or stop_ps - start_ps >= self._switches.most_negative_s * PICO:
                self._latest_ps, self._armed_ps = [None, None], edge_ps + round(_REARM_S * PICO)
                return self._counted_s(start_ps, stop_ps)
        return None

    def _counted_s(self, start_ps: int, stop_ps: int) -> float:
        span_s = (stop_ps - start_ps) / PICO
        gained_s = span_s * self._switches.timebase_error
        if self._switches.follows_at and abs(span_s) < 2:
            before_s, after_s = self._at(start_ps / PICO), self._at(stop_ps / PICO)
            gained_s += 0.0 if before_s is None or after_s is None else after_s - before_s
        return span_s + gained_s


class CommandedCounter(Emulator):
    """Takes lines of commands joined by `;`, and holds later ones back while it measures."""

    def __init__(self, meter: IntervalMeter, echoes: bool, line_end: str) -> None:
        super().__init__()
        self._meter, self._echoes, self._line_end = meter, echoes, line_end
        self._clear()

    def _clear(self) -> None:
        self._input = ""
        self._commands: deque[str] = deque()
        self._replies: list[str] = []
        self._measuring = False
        self._deadline_s = math.inf
        self._meter.disarm()

    def receive(self, data: bytes, now_s: float) -> None:
        self._advance(now_s)
        if self._echoes:
            self._outbox.put(data, now_s)
        for character in data.decode("latin-1").replace("\r", "\n"):
            # A full buffer is emptied.
            self._input = (self._input if len(self._input) < _MAX_INPUT_BYTES else "") + character
            if character == "\n":
                self._advance(now_s)

    def next_output_s(self) -> float:
        return min(self._outbox.next_s, self._meter.next_s, self._deadline_s)

    def _advance(self, now_s: float) -> None:
        while True:
            if self._measuring:
                interval_s = self._meter.interval_s(now_s)
                if interval_s is None and now_s < self._deadline_s:
                    return
                self._measuring, self._deadline_s = False, math.inf
                self._meter.disarm()
                self._replies.append(self._format(interval_s))
            elif self._commands:
                if (reply := self._execute(self._commands.popleft().strip().upper(), now_s)) is not None:
                    self._replies.append(reply)
            elif self._replies:
                self._outbox.put((";".join(self._replies) + self._line_end).encode(), now_s)
                self._replies = []
            elif "\n" in self._input:
                line, _, self._input = self._input.partition("\n")
                self._commands.extend(command for command in line.split(";") if command.strip())
            else:
                return

    @abstractmethod
    def _execute(self, command: str, now_s: float) -> str | None: ...

    @abstractmethod
    def _format(self, interval_s: float | None) -> str:
        """None stands for a time-out."""
