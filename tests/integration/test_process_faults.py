"""Real signals, a real Mosquitto, and ports that really go away."""

import asyncio
import signal

import numpy as np

from simulators.rig.processes import Child, python_module
from tests.benches import NS, bench

OFF_FREQUENCY = {"a": {"frequency": 5e-10}, "b": {"frequency": -4e-10}, "c": {"frequency": 2e-10}}


def moved_ns(play, since_s, columns=(0, 1, 2)):
    clocks_s = play.rig.truth().clocks[int(since_s) :, list(columns)]
    return np.abs(clocks_s - clocks_s[0]).max() / NS


async def test_a_killed_and_a_frozen_broker(stage, mosquitto):
    play = stage(bench(beside="a"), mosquitto.url, clocks=OFF_FREQUENCY)
    async with play.running():
        await play.until(play.is_locked)
        await play.lasts(120)
        since_s = play.rig.now_s()

        mosquitto.kill()
        await play.rig.wait_until(since_s + 50)
        mosquitto.start()
        await play.until(lambda: all(agent.counts.get("broker_losses") for agent in play.agents.values()))
        await play.until(play.is_locked)

        mosquitto.process.send_signal(signal.SIGSTOP)
        epochs, frozen_s = play.agents["a"].counts["epochs"], play.rig.now_s()
        await play.rig.wait_until(frozen_s + 80)
        mosquitto.process.send_signal(signal.SIGCONT)
        await play.until(lambda: play.log("a").count("a: holdover") == 2 and play.is_locked())
        await play.lasts(30)
        assert play.agents["a"].counts["epochs"] - epochs > 0.7 * (play.rig.now_s() - frozen_s)
        assert moved_ns(play, since_s) < 20
        assert np.ptp(play.errors_s()) < 2 * NS
    assert "no connection to the broker" in play.log("a")


async def test_killed_services_resume_and_a_stopped_agent_parks_its_clock(stage, mosquitto):
    play = stage(bench(beside="a"), mosquitto.url, clocks=OFF_FREQUENCY)
    state = play.rig.folder / "rig-state"
    async with play.running():
        await play.until(lambda: play.is_locked() and (state / "supervisor.json").exists())
        since_s = play.rig.now_s()
        for name in ("b", "supervisor"):
            play.services[name].kill()
        await play.until(lambda: not play.agents["b"].online and not play.supervisor.online)
        assert "died" in play.agents["b"].reason
        (state / "b.json").write_text('{"version": 1, "clock": "b", "hold_st')
        for name in ("b", "supervisor"):
            play.services[name].start()
        await play.until(play.is_locked)
        assert "restarted from saved state" in play.log("supervisor")
        assert "b.json is damaged" in play.log("b")
        assert (state / "b.unreadable").read_text().endswith("hold_st")
        assert moved_ns(play, since_s, (0, 2)) < 15

        assert await play.services["c"].stop() == 0
        await play.until(lambda: play.agents["c"].reason == "it was stopped")
        clock, now_s = play.rig.bench.clocks["c"], play.rig.now_s()
        assert abs(clock.steered_s(now_s + 1) - clock.steered_s(now_s) + 2e-10) < 1e-10
    assert play.rig.nonvolatile_writes == 0


async def test_unplugged_devices_a_power_cycle_and_a_full_disk(stage, mosquitto):
    play = stage(bench(beside="a"), mosquitto.url, clocks=OFF_FREQUENCY)
    lines = play.rig.lines
    async with play.running():
        (play.rig.folder / "rig-state").mkdir(exist_ok=True)
        (play.rig.folder / "rig-state/a.new").symlink_to("/dev/full")
        await play.until(lambda: play.is_locked() and "No space left" in play.alarms("a"))
        await play.lasts(60)
        since_s = play.rig.now_s()

        lines["c"].unplug()
        lines["a-b"].unplug()
        await play.until(lambda: "counter a-b" in play.alarms("a") and play.agents["c"].mode == "excluded")
        assert "clock c" in play.alarms("c")
        lines["c"].plug()
        lines["a-b"].plug()
        await play.until(lambda: play.is_locked() and "counter" not in play.alarms("a"))

        play.rig.clocks["c"].power_off(play.rig.now_s())
        await play.until(lambda: play.agents["c"].mode == "excluded")
        play.rig.bench.clocks["c"].shift_phase(200e-9, play.rig.now_s())
        play.rig.clocks["c"].power_on(play.rig.now_s())
        await play.until(lambda: "c: following" in play.log("c").partition("power-cycled")[2])
        assert np.ptp(play.errors_s()) < 3 * NS
        assert moved_ns(play, since_s, (0,)) < 20


async def test_twins_stand_down_and_differing_site_files_keep_time_together(stage, mosquitto, tmp_path):
    play = stage(bench(beside="a"), mosquitto.url)

    def twin(name, *arguments):
        return Child(name, python_module("clockchoir_cli", *arguments), tmp_path)

    async def refusal(child):
        child.start()
        try:
            assert await asyncio.to_thread(child.process.wait, 60) == 69
        finally:
            child.kill()
        return child.log_path.read_text()

    async with play.running():
        await play.until(play.is_locked)
        site, elsewhere = play.rig.site_path, ("--set", "storage.directory=other-host")
        assert "a is already running on this host" in await refusal(twin("same-host", "agent", site, "a"))
        assert "another a is already" in await refusal(twin("other-host", "agent", site, "a", *elsewhere))
        assert "another supervisor is already" in await refusal(twin("other", "supervisor", site, *elsewhere))
        await play.until(play.is_locked)

        await play.services["b"].stop()
        play.services["b"] = twin("b", "agent", site, "b", "--set", "sync.gain=[0.05, 0.2]")
        play.services["b"].start()
        await play.until(
            lambda: play.agents["b"].site not in ("", play.agents["a"].site) and play.is_locked()
        )
        assert np.ptp(play.errors_s()) < 3 * NS


# The agent, with a host clock that is stepped by an hour at each SIGUSR1 and back at each SIGUSR2.
WITH_STEPPABLE_CLOCK = """
import signal, sys, time
from clockchoir_cli.main import main
real, step = time.time, [float(sys.argv.pop(1))]
time.time = lambda: real() + step[0]
signal.signal(signal.SIGUSR1, lambda *_: step.__setitem__(0, step[0] + 3600))
signal.signal(signal.SIGUSR2, lambda *_: step.__setitem__(0, step[0] - 3600))
sys.exit(main())
"""


async def test_a_host_with_the_wrong_time_recovers_and_a_wrong_step_is_ignored(stage, mosquitto, tmp_path):
    play = stage(bench(beside="a"), mosquitto.url)
    command = [python_module()[0], "-c", WITH_STEPPABLE_CLOCK, "3600", "agent", str(play.rig.site_path), "b"]
    play.services["b"] = agent = Child("b", command, tmp_path)
    async with play.running():
        await play.until(lambda: "check NTP" in play.alarms("a") and "check NTP" in play.alarms("b"))
        agent.process.send_signal(signal.SIGUSR2)
        await play.until(play.is_locked)
        assert "took up the host clock's step of -3600" in play.log("b")

        agent.process.send_signal(signal.SIGUSR1)
        await play.until(lambda: "host clock was stepped by +3600" in play.alarms("b"))
        await play.lasts(80)
        assert play.is_locked()
        assert play.log("b").count("took up") == 1


async def test_an_operator_ends_a_standoff(stage, mosquitto, cli):
    step = {"kind": "gnss_step", "start_s": 300, "size_s": 300e-9}
    play = stage(bench("ab", beside="a"), mosquitto.url, faults=[step])
    async with play.running():
        await play.until(lambda: "accept-gnss" in play.alarms("supervisor"))
        assert max(play.errors_s()) < 30 * NS
        assert (await asyncio.to_thread(cli, "accept-gnss", play.rig.site_path)).code == 0
        await play.until(lambda: min(play.errors_s()) > 270 * NS and play.is_locked())
