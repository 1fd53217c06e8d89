"""The procedures of docs/operations.md, on real processes."""

import asyncio
import copy
import tomllib

import numpy as np
import tomli_w

from simulators.rig.processes import Child, python_module
from tests.benches import NS, bench

ON_TIME = ("following", "tracking")
OFF_FREQUENCY = {"a": {"frequency": 5e-10}, "b": {"frequency": -4e-10}, "c": {"frequency": 2e-10}}


def worst_ns(play, since_s, columns):
    return np.abs(play.rig.truth().clocks[int(since_s) :, columns]).max() / NS


async def test_a_clock_stays_out_through_restarts_and_comes_back_without_a_kick(stage, mosquitto, cli):
    play = stage(bench(beside="a"), mosquitto.url, clocks=OFF_FREQUENCY)

    async def service(*arguments):
        return await asyncio.to_thread(cli, "service", play.rig.site_path, *arguments)

    async with play.running():
        await play.until(play.is_locked)
        since_s = play.rig.now_s()
        refused = await service("a", "out")
        assert refused.code == 64
        assert "no receiver would be read" in refused.err

        assert (await service("c", "out")).code == 0
        await play.until(lambda: set(play.supervisor.members) == {"a", "b"})
        play.rig.bench.clocks["c"].shift_phase(150e-9, play.rig.now_s())

        # The broker forgets the order, and the agent gets no chance to save anything more.
        play.services["c"].kill()
        mosquitto.kill()
        mosquitto.start()
        play.services["c"].start()
        await play.until(lambda: play.log("c").count("c: out_of_service") == 2)
        await play.until(lambda: play.agents["c"].device and play.modes()["a"] == "tracking")
        await play.lasts(15)
        assert play.modes()["c"] == "out_of_service"
        assert play.errors_s()[2] > 100 * NS

        await play.services["c"].stop()
        unheard = await service("c", "in")
        assert unheard.code == 69
        assert "is not running (it was stopped)" in unheard.err
        play.services["c"].start()
        await play.until(lambda: play.modes()["c"] in ON_TIME)
        assert (await service("c", "in")).code == 0
        assert np.ptp(play.errors_s()) < 5 * NS
        assert worst_ns(play, since_s, [0, 1]) < 30
    assert play.rig.nonvolatile_writes == 0


def without(document, name):
    document = copy.deepcopy(document)
    del document["clocks"][name]
    document["links"] = [link for link in document["links"] if name not in (link["at"], link["to"])]
    return document


async def test_one_clock_is_removed_and_another_added_host_by_host(stage, mosquitto, cli, tmp_path):
    pairs = ["ab", "bc", "ca", "dc", "ad", ("a", "ga")]
    site = bench("abcd", beside="a", links=[{"at": at, "to": to, "model": "ticc"} for at, to in pairs])
    play = stage(site, mosquitto.url, clocks=OFF_FREQUENCY | {"d": {"phase_s": 2e-7, "frequency": 3e-10}})
    old, new = tmp_path / "old.toml", tmp_path / "new.toml"
    play.services.clear()

    async def start(name, path):
        if name in play.services:
            assert await play.services[name].stop() == 0
            await play.until(lambda: not play.modes()[name])
        arguments = ["supervisor", path] if name == "supervisor" else ["agent", path, name]
        play.services[name] = Child(name, python_module("clockchoir_cli", *arguments), tmp_path)
        play.services[name].start()

    async with play.running():
        whole = tomllib.loads(play.rig.site_path.read_text())
        old.write_text(tomli_w.dumps(without(whole, "d")))
        new.write_text(tomli_w.dumps(without(whole, "b")))
        for name in [*"abc", "supervisor"]:
            await start(name, old)
        await play.until(lambda: play.is_locked() and (tmp_path / "rig-state/supervisor.json").exists())
        since_s = play.rig.now_s()

        assert (await asyncio.to_thread(cli, "service", old, "b", "out")).code == 0
        await play.services.pop("b").stop()
        for name in ["supervisor", "c", "a"]:
            await start(name, new)
            # The last need not have its say back before the newcomer starts.
            await play.until(play.is_locked if name != "a" else lambda: play.modes()["a"] in ON_TIME)
            if name == "c":
                assert play.agents["c"].site != play.agents["a"].site
        await start("d", new)
        await play.until(lambda: set(play.supervisor.members) == set("acd"))
        await play.until(lambda: not any("site files" in play.alarms(name) for name in play.services))
        assert np.ptp(np.array(play.errors_s())[[0, 2, 3]]) < 5 * NS
        assert worst_ns(play, since_s, [0, 2]) < 30
        assert "restarted from saved state" in play.log("supervisor")
