"""Keeps one counter's port open, and sorts a link's measurements into epochs."""

import math
from collections import deque
from typing import NamedTuple

from clockchoir.model import wrap
from clockchoir.protocol.messages import STALE_EPOCHS
from clockchoir.runtime.timebase import Timebase
from clockchoir.site.links import Link
from drivers import Counter, Measurement, Port, open_counter
from node_agent.control.links import Cycles, Reading
from node_agent.devices.cycle_follower import CycleFollower
from node_agent.devices.least_lag import LeastLag
from node_agent.devices.port_keeper import PortKeeper

PHASE_POLL_S = 0.3
"""How long after the second a clock's phase meter is read, which gives it time to show the new value."""
_SILENT_S = 30.0
_OLDEST_S = 2.0
_LATEST_EPOCHS = 0.4
_MOST_WAITING = 1000  # Half as many hold all that the fastest beat gives within _OLDEST_S of an epoch.


class _Dated(NamedTuple):
    time_s: float
    offset_s: float
    cycles: Cycles | None


class CounterReader(PortKeeper[Counter]):
    """Owns one link's measurements, dated on our timescale, until an epoch takes them."""

    def __init__(self, link: Link, timebase: Timebase) -> None:
        super().__init__()
        self.link, self._timebase = link, timebase
        self._heard_s = self._timebase.now_s()
        self._device_time_s = 0.0
        self._lag = LeastLag()
        self._waiting: deque[_Dated] = deque()
        self._follower = CycleFollower(link.cycle_s) if link.cycle_s else None

    @property
    def identity(self) -> str:
        return self._driver.identity if self._driver else ""

    @property
    def problem(self) -> str | None:
        problem = self.failure or (self._driver.problem if self._driver else None)
        silent_s = self._timebase.now_s() - self._heard_s
        if not problem and silent_s > max(_SILENT_S, STALE_EPOCHS * self._timebase.interval_s):
            problem = self.silence
        return f"counter {self.link.label}: {problem}" if problem else None

    @property
    def silence(self) -> str:
        """What to say if no reading comes and nothing shows why."""
        link = self.link
        if link.is_phase_meter:
            return f"{link.at} measures no pulse; check the cable from {link.to} to its 1PPS input"
        return f"{link.port} gives no readings; check the signals at both inputs"

    async def _open(self) -> tuple[Counter, Port]:
        return await open_counter(self.link)

    async def _use(self, counter: Counter) -> None:
        self.restart()
        await counter.start()
        self.failure = None
        while True:
            self.add(await counter.read(), self._timebase.now_s())

    def add(self, measurement: Measurement, arrival_s: float) -> None:
        self._heard_s, time_s = arrival_s, arrival_s - measurement.age_s
        if measurement.device_time_s is not None:
            if measurement.device_time_s < self._device_time_s:
                self._lag = LeastLag()
            self._device_time_s = measurement.device_time_s
            self._lag.add(measurement.device_time_s, arrival_s)
            time_s = measurement.device_time_s + self._lag.lag_s
        if len(self._waiting) >= _MOST_WAITING:
            # An epoch is served half an interval after it begins, so the oldest may be the ones it needs.
            near = [m for m in self._waiting if abs(wrap(m.time_s, self._timebase.interval_s)) <= _OLDEST_S]
            self._waiting = deque(near[-_MOST_WAITING // 2 :])
        offset_s = self.link.corrected_s(measurement.offset_s)
        cycles = self._follower.add(time_s, offset_s) if self._follower else None
        self._waiting.append(_Dated(time_s, offset_s, cycles))

    def add_phase(self, phase_s: float | None, asked_epochs: float) -> None:
        """From a poll of the clock's own meter, which shows the pulse of the last whole second."""
        if phase_s is not None:
            asked_s = asked_epochs * self._timebase.interval_s
            self.add(Measurement(phase_s), math.floor(asked_s))

    def take(self, epoch: int) -> Reading | None:
        """The measurement nearest to that epoch. None is used twice."""
        oldest_s = min(_OLDEST_S, 1.5 * self._timebase.interval_s)
        readings = [r for r in self.take_all(epoch, epoch + _LATEST_EPOCHS) if r.age_s <= oldest_s]
        return min(readings, key=lambda reading: abs(reading.age_s), default=None)

    def take_all(self, epoch: int, until_epochs: float) -> list[Reading]:
        """Every measurement up to that time, with its age at `epoch`."""
        interval_s, readings = self._timebase.interval_s, []
        while self._waiting and self._waiting[0].time_s <= until_epochs * interval_s:
            time_s, offset_s, cycles = self._waiting.popleft()
            readings.append(Reading(offset_s, epoch * interval_s - time_s, cycles))
        return readings

    def restart(self) -> None:
        """The counter's time, or our own, has jumped."""
        self._lag = LeastLag()
        self._waiting.clear()
        if self._follower:
            self._follower.restart()
        self._heard_s = self._timebase.now_s()
