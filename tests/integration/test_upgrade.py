"""A running site goes from each earlier release to this one, as docs/install.md describes."""

import json
import os
import signal

import numpy as np
import pytest

from simulators.rig.processes import Child
from tests.benches import NS, bench
from tests.integration.conftest import eventually
from tests.releases import RELEASES, ROOT, NoHistoryError, python_in, unpack

OFF_FREQUENCY = {"a": {"frequency": 5e-10}, "b": {"frequency": -4e-10}, "c": {"frequency": 2e-10}}

# The command, which at its end tells where all the project's modules came from. It waits for SIGUSR1
# once it has imported them, as a second spent on that would be twenty of the rig's epochs.
SERVICE = """
import importlib, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
from clockchoir_cli.main import main
importlib.import_module(f"clockchoir_cli.{sys.argv[1]}")
print("standing by", flush=True)
signal.sigwait([signal.SIGUSR1])
code = main()
ours = ("clockchoir", "clockchoir_cli", "drivers", "node_agent", "supervisor")
files = [(name.partition(".")[0], module) for name, module in sys.modules.items()]
print("ran from", *{module.__file__.rpartition(f"/{top}/")[0] for top, module in files if top in ours})
sys.exit(code)
"""


class Service(Child):
    def __init__(self, name, code, site_path, folder):
        arguments = ["supervisor", site_path] if name == "supervisor" else ["agent", site_path, name]
        folder.mkdir(exist_ok=True)
        super().__init__(name, python_in(code, "-c", SERVICE, *arguments), folder)
        self.code = code

    def says(self, words):
        return words in self.log_path.read_text()

    async def stand_by(self):
        self.start()
        await eventually(lambda: self.says("standing by") or self.has_failed)
        assert not self.has_failed, self.log_path.read_text()

    async def go(self):
        await self.stand_by()
        self.process.send_signal(signal.SIGUSR1)

    async def retire(self):
        assert await self.stop() == 0
        assert self.says(f"ran from {self.code}\n")


@pytest.fixture(params=RELEASES)
def old_code(request, tmp_path):
    try:
        return unpack(request.param, tmp_path)
    except NoHistoryError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.mark.long
async def test_a_locked_site_is_upgraded_service_by_service(stage, mosquitto, old_code, tmp_path, request):
    play = stage(bench(beside="a"), mosquitto.url, clocks=OFF_FREQUENCY)
    names, state, started_s = ["b", "supervisor", "a", "c"], tmp_path / "rig-state", {}
    old = {name: Service(name, old_code, play.rig.site_path, tmp_path / "old") for name in names}
    new = {name: Service(name, ROOT, play.rig.site_path, tmp_path / "new") for name in names}
    for service in new.values():
        request.addfinalizer(service.kill)

    def is_calm():
        return play.is_locked() and not any(map(play.alarms, names)) and len(play.supervisor.members) == 3

    play.services = dict(old)
    async with play.running():
        for service in old.values():
            await service.go()
        await play.until(lambda: is_calm() and all((state / f"{name}.json").exists() for name in names))
        since_s, timescale = play.rig.now_s(), play.broadcast.timescale

        for name in names:
            await new[name].stand_by()
            await old[name].retire()
            await play.until(lambda name=name: not play.modes()[name])
            play.services[name], started_s[name] = new[name], play.rig.now_s()
            await new[name].go()
            await play.until(is_calm)
            await play.lasts(20)
            await play.until(is_calm)
            assert np.ptp(play.errors_s()) < 3 * NS
            for status in [*play.agents.values(), play.supervisor]:
                assert status.site == play.rig.site.fingerprint
                assert not status.counts.get("malformed_messages")

        # On a busy machine the rig may stall. Every clock then seems lost, and a new timescale is right.
        rig_stalled = any(service.says("does not answer") for service in [*old.values(), *new.values()])
        assert play.broadcast.timescale == timescale or rig_stalled
        clocks_s = play.rig.truth().clocks[int(since_s) :]
        for service in new.values():
            await service.retire()
        ended_s = play.rig.now_s()

    assert np.ptp(clocks_s, axis=1).max() < 10 * NS
    assert np.abs(clocks_s).max() < 30 * NS
    assert play.rig.nonvolatile_writes == 0
    assert new["supervisor"].says("restarted from saved state")
    for name in "abc":
        assert not new[name].says("starting without it")
    # Only from the old release's file can it have a record longer than its own life. The agents that were
    # upgraded earlier have since lost readings to their neighbours' restarts.
    links = json.loads((state / "c.json").read_text())["links"]
    assert min(learnt_s for _, learnt_s in links.values()) > ended_s - started_s["c"]
