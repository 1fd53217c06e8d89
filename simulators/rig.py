"""Emulated devices on pseudo-terminals, and a site file that points real services at them."""

import asyncio
import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import tomli_w

from clockchoir.config import refusal
from clockchoir.errors import UnavailableError
from clockchoir.site_file import parse_site, require_devices
from clockchoir.timebase import Timebase
from simulators.bench import Bench
from simulators.emulators.interfaces import ClockEmulator, Emulator
from simulators.emulators.line import EmulatedLine
from simulators.emulators.registry import make_clock_emulator, make_counter_emulator
from simulators.noise import stream
from simulators.run import Run
from simulators.scenario import FAULTS, Fault, Scenario

MAX_SPEED = 200.0
MAX_EPOCHS = 2_000_000
DEVICE_FAULTS = [kind for kind in FAULTS if kind.startswith(("clock_", "counter_", "gnss_", "outliers"))]

Action = Callable[[], object]


class Rig:
    def __init__(
        self, scenario: Scenario, folder: Path, speed: float, also_playing: Iterable[str] = ()
    ) -> None:
        """`also_playing` names the kinds of fault that the caller will schedule itself."""
        self.scenario, self.folder, self.speed = scenario, folder.resolve(), speed
        self.site_path = self.folder / "site.toml"
        self._check(DEVICE_FAULTS + list(also_playing))
        self.bench = Bench(scenario)
        self.clocks: dict[str, ClockEmulator] = {}
        self.counters: dict[str, Emulator] = {}
        self.lines: dict[str, EmulatedLine] = {}
        """By clock name or link label."""
        self._timebase: Timebase | None = None
        self._schedule: list[tuple[float, Action]] = []
        site = scenario.site
        for name, clock in site.clocks.items():
            truth = scenario.clock(name)
            assert clock.model and clock.device
            warm_up_s = clock.device.warm_up_s if truth.warm_up_s is None else truth.warm_up_s
            self.clocks[name] = self._build(
                f"clocks.{name}",
                make_clock_emulator,
                clock.model,
                self.bench.clocks[name],
                warm_up_s=warm_up_s,
                **truth.emulator,
            )
            self._add_line(name, self.clocks[name])
        for link in site.links:
            switches = scenario.link(link).emulator
            rng = stream(scenario.truth.seed, f"link {link.at} {link.to}")
            self.counters[link.label] = self._build(
                f"links.{link.label}", make_counter_emulator, link, *self.bench.signals(link), rng, **switches
            )
            self._add_line(link.label, self.counters[link.label])
        self._schedule_device_faults()

    def _check(self, playable: list[str]) -> None:
        scenario = self.scenario
        require_devices(scenario.site, scenario.site_path, ports=False)
        problems = [
            f"faults[{index}]: {fault.kind} cannot be played here; use `clockchoir simulate`"
            for index, fault in enumerate(scenario.truth.faults)
            if fault.kind not in playable
        ]
        if scenario.epochs > MAX_EPOCHS:
            problems.append(f"duration_s: a rig runs at most {MAX_EPOCHS} epochs; use `clockchoir simulate`")
        if self.site_path == scenario.site_path.resolve():
            problems.append(f"site is {self.site_path}, which the rig would overwrite; choose another --out")
        if problems:
            raise refusal(scenario.path, problems)

    def _build(self, key: str, make: Callable[..., Any], *arguments: Any, **switches: Any) -> Any:
        try:
            return make(*arguments, **switches)
        except (TypeError, ValueError) as error:
            raise refusal(self.scenario.path, [f"{key}.emulator: {error}; see docs/hardware.md"]) from None

    def _add_line(self, name: str, emulator: Emulator) -> None:
        self.lines[name] = EmulatedLine(emulator, self.folder / "ports" / name, self.now_s, self.speed)

    def _schedule_device_faults(self) -> None:
        site = self.scenario.site
        for fault in self.scenario.faults("counter_outage"):
            for link in site.links:
                if fault.hits_link(link, site):
                    self.schedule(fault, self.lines[link.label].unplug, self.lines[link.label].plug)
        for fault in self.scenario.faults("clock_power_cycle"):
            for name, clock in self.clocks.items():
                if fault.hits(name):
                    self.schedule(fault, self._at_once(clock.power_off), self._at_once(clock.power_on))

    def _at_once(self, action: Callable[[float], None]) -> Action:
        return lambda: action(self.now_s())

    def schedule(self, fault: Fault, start: Action, end: Action) -> None:
        self._schedule += [(fault.start_s, start), (fault.end_s, end)]

    def now_s(self) -> float:
        timebase = self._timebase
        return (timebase.epochs() - timebase.origin_epoch) * timebase.interval_s if timebase else 0.0

    @property
    def nonvolatile_writes(self) -> int:
        return sum(device.nonvolatile_writes for device in [*self.clocks.values(), *self.counters.values()])

    def start(self, broker_url: str | None = None) -> None:
        """Plugs everything in, writes the site file, and starts simulated time."""
        site = self.scenario.site
        document = site.model_dump(exclude_none=True, exclude_unset=True)
        if broker_url:
            document["mqtt"] = {**document.get("mqtt", {}), "url": broker_url}
        document["storage"] = {**document.get("storage", {}), "directory": "rig-state"}
        try:
            # What services learnt of an earlier rig's clocks does not hold for these.
            shutil.rmtree(self.folder / "rig-state", ignore_errors=True)
            (self.folder / "ports").mkdir(parents=True, exist_ok=True)
            for line in self.lines.values():
                line.plug()
            for name, clock in document["clocks"].items():
                clock["port"] = self.lines[name].address
            for link, entry in zip(site.links, document.get("links", []), strict=True):
                entry["port"] = self.lines[link.label].address
            document["rig"] = {"speed": float(self.speed), "start_unix_s": time.time()}
            self.site = parse_site(document, self.site_path)
            draft = self.site_path.with_suffix(".new")
            draft.write_text(
                "# Written by the rig; its ports exist while it runs.\n" + tomli_w.dumps(document)
            )
            draft.replace(self.site_path)
        except OSError as error:
            raise UnavailableError(f"cannot set up the rig in {self.folder}: {error.strerror}") from None
        self._timebase = Timebase(self.site)

    async def serve(self) -> None:
        """Until cancelled."""
        await asyncio.gather(self._play_faults(), *(line.run() for line in self.lines.values()))

    async def wait_until(self, time_s: float) -> None:
        await asyncio.sleep(max(0.0, time_s - self.now_s()) / self.speed)

    async def _play_faults(self) -> None:
        for time_s, action in sorted(self._schedule, key=lambda entry: entry[0]):
            if time_s < self.scenario.truth.duration_s:
                await self.wait_until(time_s)
                action()

    def truth(self) -> Run:
        """Of the run so far."""
        epochs = int(self.now_s() / self.scenario.site.interval_s) + 1
        return self.bench.truth(min(epochs, self.scenario.epochs))
