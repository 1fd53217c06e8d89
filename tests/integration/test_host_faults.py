"""Hosts that freeze, restart or have their clocks stepped, judged against the rig's truth."""

import os
from pathlib import Path

import numpy as np
import pytest

from clockchoir.protocol.messages import UNKNOWN_BOUND_S
from tests.benches import NS, bench

OFF_FREQUENCY = {"a": {"frequency": 5e-10}, "b": {"frequency": -4e-10}}
SPEED = 20
HOURS_S = 5 * 3600 + 0.013
# One second of the rig's time, and so one epoch.
LEAP_S = -1 / SPEED


class Hosts:
    """Gives each service a host clock of its own, and checks every bound that is broadcast."""

    def __init__(self, play, monkeypatch):
        self.play, self._steps_s = play, dict.fromkeys(play.services, 0.0)
        self._folder = play.rig.folder / "logs"
        monkeypatch.setenv("HOST_STEPS", str(self._folder))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "stepped_host"), prepend=os.pathsep)
        self.step(0.0)

    def step(self, by_s, *names):
        for name in names or self._steps_s:
            self._steps_s[name] += by_s
            (draft := self._folder / "step.new").write_text(repr(self._steps_s[name]))
            draft.replace(self._folder / f"{name}.step")

    def has_date_of(self, host):
        """Every service's status bears it, give or take the status's age."""
        play = self.play
        date_s = play.rig.site.pace.start_unix_s + play.rig.now_s() + self._steps_s[host] * SPEED
        return all(abs(status.time_s - date_s) < 60 for status in [*play.agents.values(), play.supervisor])

    def is_calm(self):
        return self.is_locked() and not any(map(self.play.alarms, self.play.services))

    def is_locked(self):
        """A clock that came back as a newcomer keeps the time while it waits for its vote."""
        return set(self.play.modes().values()) <= {"tracking", "following"}

    async def until(self, condition):
        """Meanwhile the bound must be known, and true."""
        play = self.play

        def checked():
            assert max(map(abs, play.errors_s())) < play.broadcast.bound_s < UNKNOWN_BOUND_S, self.logs()
            return condition()

        await play.until(checked)

    async def lasts(self, duration_s):
        end_s = self.play.rig.now_s() + duration_s
        await self.until(lambda: self.play.rig.now_s() >= end_s)

    async def take_up(self, by_s, *names):
        """No clock or supervisor may start again."""
        play, era = self.play, self.play.broadcast.era
        jumped = play.broadcast.dating.jumped_epochs + round(by_s * SPEED)
        self.step(by_s, *names)
        await self.until(lambda: play.broadcast.dating.jumped_epochs == jumped and self.has_date_of("a"))
        await self.lasts(25)
        assert play.broadcast.era == era

    async def restart(self, *names):
        play = self.play
        for name in names:
            assert await play.services[name].stop() == 0
        await play.until(lambda: not any(play.modes()[name] for name in names))
        for name in names:
            play.services[name].start()
        await self.until(lambda: all(play.modes().values()))

    def logs(self):
        return "".join(map(self.play.log, self.play.services))

    def moved_ns(self, since_s):
        clocks_s = self.play.rig.truth().clocks[int(since_s) :]
        return np.abs(clocks_s - clocks_s[0]).max() / NS


@pytest.mark.long
async def test_stepped_and_frozen_hosts_keep_the_time_and_the_lock(stage, mosquitto, monkeypatch):
    stall = {"kind": "host_stall", "start_s": 260, "duration_s": 12, "target": "b"}
    play = stage(bench("ab", beside="a"), mosquitto.url, SPEED, OFF_FREQUENCY, faults=[stall])
    hosts = Hosts(play, monkeypatch)
    async with play.running():
        await play.until(lambda: hosts.is_calm() and play.rig.now_s() > 250)
        since_s, timescale = play.rig.now_s(), play.broadcast.timescale
        await hosts.until(lambda: play.agents["b"].counts.get("missed_epochs", 0) >= 10 and hosts.is_calm())

        for service in play.services.values():
            service.freeze()
        await play.rig.wait_until(play.rig.now_s() + 12)
        for service in play.services.values():
            service.thaw()
        await hosts.lasts(25)
        await hosts.until(hosts.is_calm)
        assert "host clock" not in hosts.logs()

        for step_s in (HOURS_S, LEAP_S):
            await hosts.take_up(step_s)
            await hosts.until(hosts.is_calm)

        hosts.step(-2 * HOURS_S, "b")
        await hosts.restart("b")
        await hosts.until(lambda: "host clock was stepped" in play.alarms("b") and hosts.is_locked())
        assert hosts.has_date_of("a")
        await hosts.take_up(-2 * HOURS_S, "a", "supervisor")
        await hosts.until(hosts.is_calm)

        assert play.broadcast.timescale == timescale
        assert hosts.moved_ns(since_s) < 20
    for words in ("check its cable", "jumped against", "check NTP", "disagrees", "Traceback"):
        assert words not in hosts.logs()


@pytest.mark.long
async def test_a_standoff_outlasts_a_step_of_the_host_clock_and_a_restart_of_everything(
    stage, mosquitto, monkeypatch
):
    # The clocks can speak against the receiver only once the supervisor has read it for 120 epochs.
    spoof = {"kind": "gnss_step", "start_s": 500, "size_s": 300e-9}
    play = stage(bench("ab", beside="a"), mosquitto.url, SPEED, OFF_FREQUENCY, faults=[spoof])
    hosts = Hosts(play, monkeypatch)

    def stands_off():
        modes = {"a": "tracking", "b": "tracking", "supervisor": "holdover"}
        return play.modes() == modes and "accept-gnss" in play.alarms("supervisor")

    async with play.running():
        await play.until(stands_off)
        since_s = play.rig.now_s()
        await hosts.take_up(-HOURS_S)
        await hosts.until(stands_off)

        # The restart comes before this step can be taken up.
        hosts.step(HOURS_S)
        await hosts.restart(*play.services)
        await hosts.until(lambda: stands_off() and hosts.has_date_of("a"))
        await hosts.lasts(60)
        assert stands_off()
        assert hosts.moved_ns(since_s) < 20
    assert "check NTP" not in hosts.logs()
