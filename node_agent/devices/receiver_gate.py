"""Lets a receiver's pulse through only while the receiver vouches for it, and takes its sawtooth out.

`ReceiverGate` and its parts do no I/O. All times are seconds on the agent's own timescale, whose origin and
offset from the receiver's do not matter. docs/gnss.md states the rules.
"""

import asyncio
import math
from collections import Counter, deque
from typing import NamedTuple

from clockchoir.errors import DeviceError
from clockchoir.runtime.timebase import Timebase
from clockchoir.site.gnss import ReceiverStatus
from drivers.gnss import Fix, Interference, Level, PulseError, Report, StatusLink, open_status
from node_agent.control.links import Reading
from node_agent.devices.counter_reader import REOPEN_S

_UNRENEWED_S = 120.0
"""A fault lapses if the message that told of it is not sent for this long."""
_ALARM_AFTER_S = 5.0
_PULSES_KEPT = 2000
"""A reading is judged half an interval after its pulse, and an interval may be an hour."""
_LAG_WINDOW = 64
_FORGET_AFTER_S = 10.0
_USUAL_DELAY_S = 0.05
"""How much longer a report takes to reach us than a counter's reading."""
_MATCH_S = 0.45
_RECENT_READINGS, _MANY_MISSING, _FEW_MISSING = 20, 10, 2
_BENDS = 60
_WORSE, _BETTER = 1.5, 0.75
_HARMLESS_BEND_S = 3e-9
"""While the sawtooth stands still, the bare pulse is smoother than the solution that qErr brings in."""
_REOPEN_SILENT_S = 30.0


class _PulseErrors:
    """Finds a pulse's qErr by the second that its report names.

    The quickest recent report ties the receiver's count of seconds to our timescale, however late the others
    are. That needs neither leap seconds nor a true host clock.
    """

    def __init__(self) -> None:
        self._reports: deque[PulseError] = deque(maxlen=_PULSES_KEPT)
        self._lags_s: deque[float] = deque(maxlen=_LAG_WINDOW)
        self._heard_s = -math.inf

    def add(self, report: PulseError, arrival_s: float) -> None:
        lag_s = arrival_s - (report.second - report.lead_s)
        if self._reports:
            if report == self._reports[-1]:
                return
            # A leap second, another time base or the end of a backlog: the old names no longer hold.
            renamed = report.second <= self._reports[-1].second or lag_s < min(self._lags_s) - 0.5
            if renamed or arrival_s - self._heard_s > _FORGET_AFTER_S:
                self._reports.clear()
                self._lags_s.clear()
        self._heard_s = arrival_s
        self._reports.append(report)
        self._lags_s.append(lag_s)

    def find(self, pulse_s: float) -> PulseError | None:
        # A lone report may have lain in a buffer for any time.
        if len(self._reports) < 2:
            return None
        second = pulse_s - min(self._lags_s) + _USUAL_DELAY_S
        return next((r for r in reversed(self._reports) if abs(r.second - second) <= _MATCH_S), None)


class _Sawtooth:
    """Applies qErr, and watches that it comes and that it helps."""

    def __init__(self, status: ReceiverStatus, counts: Counter[str]) -> None:
        self.errors = _PulseErrors()
        self._limit_s, self._counts = status.max_qerr_s, counts
        self._missing: deque[bool] = deque(maxlen=_RECENT_READINGS)
        self._points: deque[tuple[float, float, float]] = deque(maxlen=3)
        self._bends_s: deque[tuple[float, float]] = deque(maxlen=_BENDS)
        self._is_scarce = self._is_harmful = False
        self._lack = ""
        if status.model == "gpsd":
            self._remedy = "give gpsd the pulse too, and put the receiver's pulse on UTC"
        else:
            self._remedy = "turn on TIM-TP (status.enable_messages) and check status.baud"

    @property
    def problem(self) -> str | None:
        if self._is_harmful:
            return (
                "qErr makes its pulse noisier and is not applied; "
                "set status.sawtooth = false for a GPSDO, or else raise the baud rate"
            )
        if self._is_scarce:
            return f"{self._lack}, or set status.sawtooth = false; pulses are used uncorrected meanwhile"
        return None

    def correct(self, offset_s: float, pulse_s: float) -> float | None:
        early_s = self._early_s(pulse_s)
        self._missing.append(early_s is None)
        self._is_scarce = sum(self._missing) >= (_FEW_MISSING if self._is_scarce else _MANY_MISSING)
        if early_s is not None:
            # x_receiver is ahead by early_s.
            corrected_s = offset_s - early_s
            self._compare(pulse_s, offset_s, corrected_s)
            if not self._is_harmful:
                return corrected_s
        elif not (self._is_scarce or self._is_harmful):
            return None
        self._counts["pulses_uncorrected"] += 1
        return offset_s

    def _early_s(self, pulse_s: float) -> float | None:
        report = self.errors.find(pulse_s)
        if report is None:
            kind, self._lack = "missing", f"no qErr comes for its pulses; {self._remedy}"
        elif report.early_s is None:
            kind, self._lack = "invalid", "it marks its qErr invalid; use a timing receiver"
        elif abs(report.early_s) > self._limit_s:
            kind, self._lack = "implausible", f"its qErr exceeds {self._limit_s:g} s; raise status.max_qerr_s"
        else:
            return report.early_s
        self._counts[f"qerr_{kind}"] += 1
        return None

    def _compare(self, pulse_s: float, raw_s: float, corrected_s: float) -> None:
        """By second differences, which the clock's offset and frequency do not enter."""
        self._points.append((pulse_s, raw_s, corrected_s))
        if len(self._points) < 3:
            return
        unevenness_s, raw_bend_s, bend_s = (a - 2 * b + c for a, b, c in zip(*self._points, strict=True))
        if abs(unevenness_s) < 0.5:
            self._bends_s.append((raw_bend_s, bend_s))
        if len(self._bends_s) == _BENDS:
            before, after = (sum(x * x for x in column) for column in zip(*self._bends_s, strict=True))
            worse = before * _WORSE + _BENDS * _HARMLESS_BEND_S**2
            self._is_harmful = after > (before * _BETTER if self._is_harmful else worse)


class _Fault(NamedTuple):
    text: str
    until_s: float


class ReceiverGate:
    def __init__(self, status: ReceiverStatus, now_s: float) -> None:
        self.counts: Counter[str] = Counter()
        self._status = status
        self._sawtooth = _Sawtooth(status, self.counts) if status.sawtooth else None
        self._faults: dict[str, _Fault] = {}
        self._started_s = self._latest_s = self._faulty_since_s = now_s
        self._fix_s = self._heard_s = self._spoofed_until_s = -math.inf
        self._vouched_from_s = math.inf
        self._jammed_until_s: dict[str, float] = {}

    def hear(self, report: Report, arrival_s: float) -> None:
        self._latest_s = self._heard_s = arrival_s
        if isinstance(report, Fix):
            self._hear_fix(report, arrival_s)
        elif isinstance(report, Interference):
            self._hear_interference(report, arrival_s)
        elif self._sawtooth:
            self._sawtooth.errors.add(report, arrival_s)

    def judge(self, offset_s: float, pulse_s: float) -> float | None:
        """Takes x_receiver - x_clock and when its pulse came. Returns it corrected, or None to drop it."""
        self._latest_s = max(self._latest_s, pulse_s)
        if pulse_s < self._spoofed_until_s:
            self.counts["pulses_spoofed"] += 1
        elif self._fault(pulse_s):
            self.counts["pulses_without_fix"] += 1
        elif not self._vouched_from_s <= pulse_s <= self._fix_s + self._status.timeout_s:
            self.counts["pulses_without_status"] += 1
        else:
            return self._sawtooth.correct(offset_s, pulse_s) if self._sawtooth else offset_s
        return None

    def problem(self, now_s: float) -> str | None:
        status, fault = self._status, self._fault(now_s)
        if now_s < self._spoofed_until_s:
            return (
                f"it reported spoofing, so its pulse is not used until {status.spoofing_hold_s:g} s after "
                "the last such report; compare it with another source, and restart the agent to use it sooner"
            )
        is_unvouched = now_s - max(self._fix_s, self._started_s) > status.timeout_s
        if is_unvouched and (not fault or now_s - self._heard_s > status.timeout_s):
            return (
                f"{status.port} tells nothing of its fix, so its pulse is not used; check the cable, and "
                + ("status.device" if status.model == "gpsd" else "status.baud, and that RMC is turned on")
            )
        if fault and now_s - self._faulty_since_s > status.settle_s + _ALARM_AFTER_S:
            return fault
        if any(now_s < until_s for until_s in self._jammed_until_s.values()):
            return "it warns of jamming, though its pulse is still used; look for a transmitter nearby"
        return self._sawtooth.problem if self._sawtooth else None

    def restart(self, now_s: float) -> None:
        """Our own time has jumped. What the receiver has said of itself still stands."""
        jump_s, self._latest_s = now_s - self._latest_s, now_s
        self._faults = {key: _Fault(f.text, f.until_s + jump_s) for key, f in self._faults.items()}
        self._spoofed_until_s += jump_s
        self._started_s = self._faulty_since_s = now_s
        self._fix_s = self._heard_s = -math.inf
        self._jammed_until_s.clear()
        if self._sawtooth:
            self._sawtooth.errors = _PulseErrors()

    def _hear_fix(self, fix: Fix, arrival_s: float) -> None:
        fault, remedy = fix.fault, "check the antenna and its view of the sky"
        if not fault and (fix.accuracy_s or 0) > self._status.max_tacc_s:
            fault = f"a time accuracy of only {fix.accuracy_s:.3g} s"
            remedy += ", or raise status.max_tacc_s"
        text = fault and f"it reports {fault} ({fix.source}), so its pulse is not used; {remedy}"
        self._set_fault(fix.source, text, arrival_s)
        if fix.valid:
            if arrival_s - self._fix_s > self._status.timeout_s:
                # It speaks of the second just past, and not of the silence before.
                self._vouched_from_s = arrival_s - 1
            self._fix_s = arrival_s

    def _hear_interference(self, report: Interference, arrival_s: float) -> None:
        if report.spoofing >= Level.SEEN:
            # The flag shows mostly at the onset, so its clearing proves nothing.
            self._spoofed_until_s = arrival_s + self._status.spoofing_hold_s
        if report.jamming is not Level.UNKNOWN:
            text = "it reports critical jamming, so its pulse is not used; look for a transmitter nearby"
            self._set_fault(report.source, text if report.jamming is Level.SEVERE else "", arrival_s)
            warns = report.jamming is Level.SEEN
            self._jammed_until_s[report.source] = arrival_s + _UNRENEWED_S if warns else -math.inf

    def _set_fault(self, source: str, text: str, arrival_s: float) -> None:
        """Only the message that told of a fault can clear it."""
        settle_s = self._status.settle_s
        if text:
            if not self._fault(arrival_s):
                self._faulty_since_s = arrival_s
            self._faults[source] = _Fault(text, arrival_s + _UNRENEWED_S + settle_s)
        elif fault := self._faults.get(source):
            self._faults[source] = _Fault(fault.text, min(fault.until_s, arrival_s + settle_s))

    def _fault(self, time_s: float) -> str | None:
        return next((fault.text for fault in self._faults.values() if time_s < fault.until_s), None)


class ReceiverReader:
    """Keeps one receiver's status port open, and passes its counter's readings through the gate."""

    def __init__(self, name: str, status: ReceiverStatus, timebase: Timebase) -> None:
        self.name, self._status, self._timebase = name, status, timebase
        self._gate = ReceiverGate(status, self._now_s())
        self.counts = self._gate.counts
        self._link: StatusLink | None = None
        self.failure: DeviceError | None = None
        self._dropped_before = 0

    @property
    def has_tried(self) -> bool:
        """To open its port."""
        return bool(self._link or self.failure)

    @property
    def dropped_lines(self) -> int:
        return self._dropped_before + (self._link.dropped_lines if self._link else 0)

    @property
    def problem(self) -> str | None:
        problem = self.failure or self._gate.problem(self._now_s())
        return f"receiver {self.name}: {problem}" if problem else None

    async def run(self) -> None:
        while True:
            try:
                link, port = await open_status(self.name, self._status)
                try:
                    self._dropped_before, self._link = self.dropped_lines, link
                    link.start()
                    self.failure = None
                    await self._listen(link)
                finally:
                    await port.close()
            except DeviceError as error:
                self.failure = error
            await asyncio.sleep(REOPEN_S)

    async def _listen(self, link: StatusLink) -> None:
        """Until it falls silent: opening it afresh repeats our request."""
        while True:
            try:
                async with asyncio.timeout(_REOPEN_SILENT_S):
                    reports = await link.read()
            except TimeoutError:
                return
            arrival_s = self._now_s()
            for report in reports:
                self._gate.hear(report, arrival_s)

    def admit(self, epoch: int, reading: Reading | None) -> Reading | None:
        """The reading as it is to be used, or None."""
        if reading is None:
            return None
        offset_s = self._gate.judge(reading.offset_s, epoch * self._timebase.interval_s - reading.age_s)
        return None if offset_s is None else reading._replace(offset_s=offset_s)

    def restart(self) -> None:
        """Our own time has jumped."""
        self._gate.restart(self._now_s())

    def _now_s(self) -> float:
        return self._timebase.epochs() * self._timebase.interval_s
