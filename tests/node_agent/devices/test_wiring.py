import asyncio
from pathlib import Path

import pytest

from clockchoir.errors import ConfigError, DeviceError
from clockchoir.runtime.timebase import Timebase
from clockchoir.site.graph import Graph
from clockchoir.site.loading import parse_site, require_devices
from drivers import ClockState, Measurement
from node_agent.control.core import NodeCore
from node_agent.devices import clock_keeper, port_keeper
from node_agent.devices.counter_reader import CounterReader
from node_agent.steer_range import RangeWatch
from simulators.engines.cores import CoresEngine
from simulators.engines.linear import LinearEngine
from tests.benches import bench, scenario

METER, COUNTER = {"model": "phase_meter"}, {"model": "ticc", "port": "/dev/counter"}
GPSD = {"status": {"model": "gpsd", "port": "socket://127.0.0.1:2947"}}


def site_with(receivers, *links):
    return parse_site(
        {
            "name": "lab",
            "clocks": {name: {"model": "sa45s", "port": f"/dev/{name}"} for name in "ab"},
            "receivers": receivers,
            "links": [{"at": at, "to": to, **keys} for at, to, keys in [("a", "b", COUNTER), *links]],
        }
    )


@pytest.mark.parametrize(
    ("receivers", "links", "told"),
    [
        ({}, [("b", "a", METER)], "only a link to a receiver"),
        ({"g": {}, "h": {}}, [("a", "g", METER), ("a", "h", METER)], "only 1PPS input"),
        ({"g": {"status": {"model": "nmea"}}}, [("a", "g", METER), ("b", "g", METER)], "cannot share"),
        ({"g": {"status": {"model": "nmea", "port": "/dev/b"}}}, [("a", "g", METER)], "so is clocks.b.port"),
        ({"g": {"status": {"model": "nmea"}}}, [("a", "g", METER)], "receivers.g.status.port is missing"),
    ],
)
def test_impossible_wiring_is_refused(receivers, links, told):
    with pytest.raises(ConfigError, match=told):
        require_devices(site_with(receivers, *links), Path("site"))


def test_gpsd_is_shared_and_status_is_no_part_of_the_fingerprint():
    links = [("a", "g", METER), ("b", "g", METER), ("a", "h", COUNTER | {"port": "/dev/other"})]
    site = site_with({"g": GPSD, "h": GPSD}, *links)
    require_devices(site, Path("site"))
    assert site.fingerprint == site_with({"g": {}, "h": {}}, *links).fingerprint


@pytest.mark.parametrize("engine", [CoresEngine, LinearEngine])
def test_engines_refuse_a_receivers_switches(engine):
    site = bench(ideal=True, receiver={"status": {"model": "ublox"}})
    with pytest.raises(ConfigError, match=r"receivers\.ga\.emulator"):
        engine(scenario(site, 10, receivers={"ga": {"emulator": {"jamming": 3}}}))


def test_a_reading_is_corrected_and_dated_by_its_age():
    site = bench(link={"sign": -1, "delay_s": 5e-9})
    reader = CounterReader(site.links[0], Timebase(site))
    reader.add(Measurement(2e-9, age_s=0.75), 100.0)
    assert reader.take(100)[:2] == pytest.approx((3e-9, 0.75), abs=1e-15)
    reader.add_phase(1e-9, 101.3)
    assert reader.take(101)[:2] == pytest.approx((4e-9, 0.0), abs=1e-15)


def test_the_range_alarm_ignores_a_slew_and_does_not_flicker():
    watch = RangeWatch("a", bench().clocks["a"])
    assert watch.problem(1e-7, 9e-8, 5e-8) is None
    assert "24% of its steering range of ±1e-07 left; raise clocks.a.max_steer" in watch.problem(
        1e-7, 0, -7.6e-8
    )
    assert watch.problem(1e-7, 0, -7.2e-8)
    assert watch.problem(1e-7, 0, -6.9e-8) is None
    stuck = [watch.problem(1e-6, 1e-6, 0) for _ in range(60)]
    assert stuck[0] is None
    assert "recalibrate" in stuck[-1]


class FlakyClock:
    """Its cable is pulled during each steer. It stands in for its port too."""

    dropped_lines = 0

    def __init__(self, *steers):
        self.steers, self.polled = list(steers), asyncio.Queue()

    async def open(self, *_, **__):
        return self, self

    async def start(self):
        return "clock"

    async def poll(self):
        self.polled.put_nowait(None)
        return ClockState(locked=True, steer=self.steers.pop(0))

    async def steer(self, _):
        raise DeviceError("gone")

    async def close(self):
        pass


@pytest.mark.parametrize(
    ("found", "restarted"), [(50e-12, False), (80e-12, False), (53e-12, True), (0, True)]
)
async def test_only_an_unexplained_steer_is_a_restart(monkeypatch, found, restarted):
    site, clock = bench("a", beside=""), FlakyClock(50e-12, found)
    monkeypatch.setattr(clock_keeper, "open_clock", clock.open)
    monkeypatch.setattr(port_keeper, "REOPEN_S", 0)
    core = NodeCore(Graph(site), "a", 0, 0)
    keeper = clock_keeper.ClockKeeper(site.clocks["a"], Timebase(site), lambda _: core)
    task = asyncio.create_task(keeper.run())
    await clock.polled.get()
    keeper.order(0, 80e-12)
    await clock.polled.get()
    task.cancel()
    assert any("power-cycled" in event.text for event in core.journal.take_events()) == restarted


class SwappedClock(FlakyClock):
    """Between its first two polls it restarts, and from then on has that identity."""

    def __init__(self, identity):
        super().__init__()
        self.identities, self.polls = ("first", identity), 0

    async def start(self):
        return self.identities[self.polls > 0]

    identify = start

    async def poll(self):
        self.polls += 1
        self.polled.put_nowait(None)
        return ClockState(locked=True, steer=0.0, restarted=self.polls == 2)


@pytest.mark.parametrize("identity", ["first", "second"])
async def test_a_swap_between_two_polls_is_told_from_a_restart(monkeypatch, identity):
    site, clock = bench("a", beside=""), SwappedClock(identity)
    monkeypatch.setattr(clock_keeper, "open_clock", clock.open)
    monkeypatch.setattr(port_keeper, "REOPEN_S", 0)
    core = NodeCore(Graph(site), "a", 0, 0)
    keeper = clock_keeper.ClockKeeper(site.clocks["a"], Timebase(site), lambda _: core)
    task = asyncio.create_task(keeper.run())
    for epoch in range(3):
        await clock.polled.get()
        keeper.order(epoch, None)
    task.cancel()
    assert (keeper.identity, keeper.failure) == (identity, None)
