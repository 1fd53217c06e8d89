import asyncio
import os
import signal
import sys

import numpy as np
import pytest

from clockchoir import read_record
from clockchoir.broker.connection import connect
from clockchoir.protocol.messages import Estimate, Topics
from tests.benches import DMTD, NS, bench

APART = {
    "a": {"phase_s": 40e-9, "frequency": 1e-10},
    "b": {"phase_s": 55e-9},
    "c": {"phase_s": 25e-9, "frequency": -1e-10},
}


@pytest.mark.parametrize("link", [{"delay_s": 12e-9}, DMTD], ids=["ticc", "dmtd"])
@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
async def test_clocks_are_steered_together_and_on_to_gnss(stage, mosquitto, broker, link):
    site = bench(beside="a", link=link, receiver={"jitter_s": 2e-9, "offset_s": 276e-9})
    play = stage(site, mosquitto.url if broker == "mosquitto" else None, clocks=APART)
    async with play.running():
        await play.until(play.is_locked)
        await play.lasts(40)
        errors_s = play.rig.truth().clocks[-20:]
        bound_s = play.broadcast.bound_s
    assert np.ptp(errors_s, axis=1).mean() < 1.5 * NS
    assert np.abs(errors_s).max() < min(10 * NS, bound_s)
    assert play.rig.nonvolatile_writes == 0
    assert all(counter.bytes_received == 0 for counter in play.rig.counters.values())
    recording = next((play.rig.folder / "rig-state/recordings").glob("a.*.csv"))
    assert np.nanmean(read_record(recording, column="reading_ga_s").values[-20:]) == pytest.approx(
        276e-9, abs=10e-9
    )


async def test_bad_messages_are_counted_and_never_reach_a_clock(stage):
    play, topics = stage(bench(beside="a")), Topics("bench")
    async with play.running():
        await play.until(play.is_locked)
        heard = asyncio.Queue()
        async with connect(play.rig.site, "test", heard.put_nowait) as client:
            await client.subscribe(topics.estimate("b"))
            good = Estimate.model_validate_json((await heard.get()).payload)
            wild = good.model_copy(update={"steered_s": 1e-3, "flows": {"a": 1e-6}})
            broadcast = play.broadcast.model_copy(
                update={"plan": play.broadcast.plan.model_copy(update={"total": 1e-7})}
            )
            for topic, payload in [
                (topics.estimate("b"), b"\xff\x00 not json"),
                (topics.estimate("b"), wild.model_dump_json().replace('"version":1', '"version":2')),
                (topics.estimate("b"), wild.model_dump_json().replace("0.001", "NaN")),
                (topics.estimate("b"), wild.model_copy(update={"epoch": good.epoch - 500}).model_dump_json()),
                (
                    topics.estimate("b"),
                    wild.model_copy(update={"epoch": good.epoch + 10**6}).model_dump_json(),
                ),
                (topics.estimate("c"), wild.model_dump_json()),
                (topics.broadcast, broadcast.model_dump_json().replace("1e-7", "1e999")),
                (
                    topics.broadcast,
                    broadcast.model_copy(update={"epoch": good.epoch + 10**6}).model_dump_json(),
                ),
            ]:
                await client.publish(topic, payload, qos=1)
        await play.until(lambda: play.agents["a"].counts.get("stale_messages", 0) >= 3)
        await play.lasts(20)
        assert play.agents["a"].counts["malformed_messages"] == 4
        assert play.agents["a"].counts["foreign_messages"] == 1
        assert np.abs(play.rig.truth().clocks[-40:]).max() < 25 * NS
        assert play.is_locked()


async def start(*arguments):
    return await asyncio.create_subprocess_exec(
        sys.executable, "-m", "clockchoir_cli", *map(str, arguments),
        stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE, start_new_session=True,
    )  # fmt: skip


async def test_the_demo_stops_cleanly_on_ctrl_c(tmp_path):
    demo = await start("demo", "--out", tmp_path, "--speed", 30)
    try:
        async with asyncio.timeout(90):
            while b"tracking" not in (line := await demo.stdout.readline()):
                assert line, await demo.stderr.read()
            os.killpg(demo.pid, signal.SIGINT)
            out, err = await demo.communicate()
    finally:
        if demo.returncode is None:
            demo.kill()
    assert (demo.returncode, err) == (0, b"")
    assert b"clocks from true time" in out
    assert "left the clock at its long-term steer" in (tmp_path / "logs/a.log").read_text()
    run = np.load(tmp_path / "run.npz")
    assert run["clocks"].shape == run["free"].shape == (len(run["time_s"]), 3)
    assert np.abs(run["clocks"][-1]).max() < 20 * NS < np.abs(run["free"][-1]).min()


async def test_an_agent_started_by_hand_refuses_a_clock_that_disciplines_itself(tmp_path):
    (tmp_path / "one.toml").write_text(
        'name = "one"\n[mqtt]\nurl = "mqtt://127.0.0.1:1"\n[clocks.a]\nmodel = "sa45s"\n'
    )
    (tmp_path / "scenario.toml").write_text(
        'site = "one.toml"\nduration_s = 600\n[clocks.a.emulator]\nmodes = "D"\n'
    )
    rig = await start("rig", tmp_path / "scenario.toml", "--out", tmp_path / "rig")
    try:
        assert b"devices are running" in await rig.stdout.readline()
        agent = await start("agent", tmp_path / "rig/site.toml", "a")
        _, err = await asyncio.wait_for(agent.communicate(), 60)
    finally:
        rig.terminate()
        out, _ = await rig.communicate()
    assert agent.returncode == 78
    assert b"!Md" in err
    assert b"Traceback" not in err
    assert out.split(b"non-volatile writes")[1].split()[0] == b"0"
    assert np.load(tmp_path / "rig/run.npz")["receivers"].shape[1] == 0
