"""A TAPR TICC as its USB serial port shows it."""

import math

from simulators.emulators.counters.edges import PICO, EdgeTrain, Wiring
from simulators.emulators.counters.ticc_printer import TiccPrinter, TiccSwitches
from simulators.emulators.interfaces import Emulator

_BOOTLOADER_S = 0.5
_DOTS, _DOT_S = 28, 0.25
_SILENCE_S = 2.6
_PRINT_DELAY_S = 0.002
_CLOSE_PS = 100_000_000
"""The firmware polls its inputs in turn, so edges this close print in either order."""
_EXIT_KEYS = {"2017": "Z", "2020": "3"}
_WRITE_KEYS = {"2017": "WX", "2020": "24"}


class TiccEmulator(Emulator):
    def __init__(self, wiring: Wiring, switches: TiccSwitches) -> None:
        super().__init__()
        link, at, to, rng = wiring
        self._switches = switches
        self._new = switches.firmware.startswith("2025")
        # Streams of their own keep the noise the same however the calls to `output` fall.
        self._order_rng, at_rng, to_rng = rng.spawn(3)
        trains = {
            link.at_channel: EdgeTrain(at, link, at_rng, switches.beat_error),
            link.to_channel: EdgeTrain(to, link, to_rng, switches.beat_error),
        }
        self._names = (min(trains), max(trains))
        self._trains = [trains[name] for name in self._names]
        self._typed = ""
        self._boot(0.0, switches.uptime_s)

    def opened(self, now_s: float) -> None:
        if self._switches.reboots_on_open:
            self.reset(now_s)

    def reset(self, now_s: float) -> None:
        """The reset button, or a power cycle."""
        self._advance(now_s)
        self._boot(now_s)

    def receive(self, data: bytes, now_s: float) -> None:
        super().receive(data, now_s)
        for key in data.decode("latin-1"):
            if self.in_menu:
                self._menu_key(key, now_s)
            elif key == "#" and not self._new and now_s >= self._dots_end_s:
                self.reset(now_s)
            elif now_s < self._dots_end_s or key == "#":
                self._open_menu(now_s)

    def next_output_s(self) -> float:
        return min(self._outbox.next_s, *(train.next_s + _PRINT_DELAY_S for train in self._trains))

    def _boot(self, now_s: float, uptime_s: float = 0.0) -> None:
        self.in_menu = False
        self._printer = TiccPrinter(self._switches, self._names)
        self._banner_s = now_s + _BOOTLOADER_S + (1.5 if self._new else 0)
        self._dots_end_s = self._banner_s + _DOTS * _DOT_S
        self._outbox.cancel_after(now_s)
        self._outbox.put(self._printer.banner(), self._banner_s)
        for dot in range(1, _DOTS + 1):
            self._outbox.put(b".", self._banner_s + dot * _DOT_S)
        self._start(self._dots_end_s + _SILENCE_S, uptime_s)

    def _start(self, start_s: float, uptime_s: float = 0.0) -> None:
        self._outbox.put(self._printer.header(), start_s)
        self._zero_ps = round(start_s * PICO) - round(uptime_s * PICO)
        self._to_skip = [1 if self._switches.firmware == "2025b" else 2] * 2
        for train in self._trains:
            train.restart(start_s)

    def _open_menu(self, now_s: float) -> None:
        self._advance(halt_s := max(now_s, self._banner_s))
        self._outbox.cancel_after(halt_s)
        for train in self._trains:
            train.restart(math.inf)
        self.in_menu = True
        self._outbox.put(self._printer.menu(), now_s)

    def _menu_key(self, key: str, now_s: float) -> None:
        firmware = self._switches.firmware
        self._outbox.put(key.encode("latin-1"), now_s)
        if self._new:
            leave = key in "\r\n" and self._typed == "1"
            self._typed = "" if key in "\r\n" else (self._typed + key)[:8]
        else:
            leave = key.upper() == _EXIT_KEYS[firmware]
            self.nonvolatile_writes += key.upper() in _WRITE_KEYS[firmware]
        if leave:
            self.in_menu = False
            self._dots_end_s = now_s
            self._start(now_s + _SILENCE_S)

    def _advance(self, now_s: float) -> None:
        events = sorted(
            (edge_ps, channel) for channel, train in enumerate(self._trains) for edge_ps in train.until(now_s)
        )
        if self._switches.swaps_close_lines:
            for index in range(1, len(events)):
                if events[index][0] - events[index - 1][0] < _CLOSE_PS and self._order_rng.random() < 0.5:
                    events[index - 1], events[index] = events[index], events[index - 1]
        printed = []
        for edge_ps, channel in events:
            if self._to_skip[channel]:
                self._to_skip[channel] -= 1
                continue
            elapsed_ps = edge_ps - self._zero_ps
            elapsed_ps += round(elapsed_ps * self._switches.timebase_error)
            printed.append(self._printer.event(channel, elapsed_ps))
        if printed:
            self._outbox.put(b"".join(printed), now_s)
