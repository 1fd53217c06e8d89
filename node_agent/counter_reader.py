"""Keeps one counter's port open, and sorts its measurements into epochs."""

import asyncio
from collections import deque

from clockchoir.errors import DeviceError
from clockchoir.messages import STALE_EPOCHS
from clockchoir.site_links import Link
from clockchoir.timebase import Timebase
from drivers import Counter, Measurement, open_counter
from node_agent.links import Reading

REOPEN_S = 1.0
_SILENT_S = 30.0
_LAG_WINDOW = 64
_OLDEST_S = 2.0
_LATEST_EPOCHS = 0.4


class CounterReader:
    def __init__(self, link: Link, timebase: Timebase) -> None:
        self.link, self._timebase = link, timebase
        self._counter: Counter | None = None
        self._failure: str | None = None
        self._dropped_before = 0
        self._heard_s = self._now_s()
        self._device_time_s = 0.0
        self._lags_s: deque[float] = deque(maxlen=_LAG_WINDOW)
        self._waiting: deque[tuple[float, float]] = deque(maxlen=1000)

    @property
    def dropped_lines(self) -> int:
        return self._dropped_before + (self._counter.dropped_lines if self._counter else 0)

    @property
    def problem(self) -> str | None:
        problem = self._failure or (self._counter.problem if self._counter else None)
        silent_s = self._now_s() - self._heard_s
        if not problem and silent_s > max(_SILENT_S, STALE_EPOCHS * self._timebase.interval_s):
            problem = f"{self.link.port} gives no readings; check the signals at both inputs"
        return problem and f"counter {self.link.label}: {problem}"

    async def run(self) -> None:
        while True:
            try:
                counter, port = await open_counter(self.link)
                try:
                    self._dropped_before, self._counter = self.dropped_lines, counter
                    self.restart()
                    await counter.start()
                    self._failure = None
                    while True:
                        self.add(await counter.read(), self._now_s())
                finally:
                    await port.close()
            except DeviceError as error:
                self._failure = str(error)
            await asyncio.sleep(REOPEN_S)

    def add(self, measurement: Measurement, arrival_s: float) -> None:
        self._heard_s = time_s = arrival_s
        if measurement.device_time_s is not None:
            # The quickest recent delivery ties the counter's timescale to ours, however late this one is.
            if measurement.device_time_s < self._device_time_s:
                self._lags_s.clear()
            self._device_time_s = measurement.device_time_s
            self._lags_s.append(arrival_s - measurement.device_time_s)
            time_s = measurement.device_time_s + min(self._lags_s)
        self._waiting.append((time_s, measurement.offset_s + self.link.delay_s))

    def take(self, epoch: int) -> Reading | None:
        """The measurement nearest to that epoch. None is used twice."""
        interval_s = self._timebase.interval_s
        epoch_s, readings = epoch * interval_s, []
        while self._waiting and self._waiting[0][0] <= epoch_s + _LATEST_EPOCHS * interval_s:
            time_s, offset_s = self._waiting.popleft()
            if epoch_s - time_s <= min(_OLDEST_S, 1.5 * interval_s):
                readings.append(Reading(offset_s, epoch_s - time_s))
        return min(readings, key=lambda reading: abs(reading.age_s), default=None)

    def restart(self) -> None:
        """The counter's time, or our own, has jumped."""
        self._lags_s.clear()
        self._waiting.clear()
        self._heard_s = self._now_s()

    def _now_s(self) -> float:
        return self._timebase.epochs() * self._timebase.interval_s
