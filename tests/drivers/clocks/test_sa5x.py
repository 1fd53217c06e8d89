import asyncio

import pytest

from clockchoir.errors import DeviceError
from drivers.clocks import sa5x_protocol as protocol
from tests.drivers.bench import ClockBench


def test_the_worked_frames():
    assert protocol.frame("get,Locked", 1) == b"\\{get#01,Locked|52}"
    assert protocol.frame("set,DigitalTuning,-123000", 2) == b"\\{set#02,DigitalTuning,-123000|1B}"
    assert protocol.parse_reply("[#01=1|2E]") == (1, "=1")
    assert protocol.parse_reply("[#02=-123000|31]") == (2, "=-123000")
    assert protocol.parse_reply("[#02=-128000|31]") is None
    assert protocol.parse_reply("[=1]") is None


def test_the_emulator_gives_the_worked_replies_and_counts_writes():
    port = ClockBench("sa5x").port
    for command, reply, writes in [
        (b"{device?|27}", b"[=sa5x|62]\r\n", 0),
        (b"{get#01,Locked|52}", b"[#01=1|2E]\r\n", 0),
        (b"{set#02,DigitalTuning,-123000|1B}", b"[#02=-123000|31]\r\n", 0),
        (b"{add,DigitalTuning,-99000000}", b"[=-20000000]\r\n", 0),
        (b"{get,Colour}{set,Locked,1}{set,Locked}", b"[!100]\r\n[!102]\r\n[!2]\r\n", 0),
        (b"{device?|28}", b"[!3|12]\r\n", 0),
        (b"A{get,PpsWidth}", b"?\r\n", 0),
        (b"\\{get,AnalogTuningEnabled}", b"[=1]\r\n", 0),
        (b"{store}", b"[=1]\r\n", 1),
        (b"{latch}{get,DigitalTuning}", b"[=1]\r\n[=0]\r\n", 2),
        (b"{reset}", b"[>Loading...]\r\n", 2),
    ]:
        assert (port.answer(command), port.emulator.nonvolatile_writes) == (reply, writes)


async def test_a_time_cards_clock_is_taken_over_after_every_boot():
    bench = await ClockBench("sa5x", disciplining=True, pulse_s=0.0).started()
    for restarted in (False, True):
        state = await bench.clock.poll()
        assert state.restarted == restarted
        assert state.notes == ("turned the SA5X's own disciplining off until its next restart",)
        assert bench.emulator.settings["Disciplining"] == 0
        assert (await bench.clock.poll()).notes == ()
        bench.cycle_power()
    assert bench.emulator.nonvolatile_writes == 0


async def test_a_restart_is_seen_without_its_banner():
    bench = await ClockBench("sa5x").started()
    bench.cycle_power()
    bench.emulator.output(110)
    assert (await bench.poll_at(110)).restarted


async def test_a_late_reply_is_not_taken_for_the_next_and_sequence_numbers_wrap():
    bench = await ClockBench("sa5x").started()
    held = []
    bench.port.faults = [lambda reply: held.append(reply) or b""] * 3
    with pytest.raises(DeviceError, match="/dev/fake: no reply"):
        await bench.clock.steer(1e-12)
    bench.port.faults = [lambda reply: b"".join(held) + reply] * 2
    for steps in range(300):
        assert await bench.clock.steer(steps * 1e-14) == steps * 1e-14
    assert not any(b"#00" in each for each in bench.port.written)


@pytest.mark.parametrize("spared", range(7))
async def test_damage_that_passes_the_checksum_is_not_believed(spared):
    bench = await ClockBench("sa5x").started()
    bench.port.faults = [lambda reply: reply] * spared + [lambda reply: reply.replace(b"00|", b"|")]
    assert await bench.clock.steer(1e-10) == 1e-10
    state = await bench.clock.poll()
    assert (state.steer, state.restarted, bench.port.faults) == (1e-10, False, [])


async def test_a_cancelled_alignment_leaves_disciplining_off():
    bench = await ClockBench("sa5x", pulse_s=0.2, phase_meter=True).started()
    await bench.clock.steer(5e-12)
    before = dict(bench.emulator.settings)
    task = asyncio.create_task(bench.clock.align_pps())
    await asyncio.sleep(0)
    assert bench.emulator.settings["Disciplining"] == 1
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert bench.emulator.settings == before
    assert not (await bench.clock.poll()).restarted


async def test_health_and_alarms():
    bench = await ClockBench("sa5x").started()
    bench.emulator.alarms = 1 << 5 | 1 << 16 | 1 << 20
    state = await bench.clock.poll()
    assert state.alarms == ("cell heater fault", "temperature not held", "alarm bit 20")
    assert state.health == {"temperature_c": 48.25, "supply_v": 5.02, "lock_progress": 1}


async def test_another_clock_behind_the_same_adapter_is_noticed():
    bench = await ClockBench("sa5x").started()
    bench.port.emulator = ClockBench("sa5x", unit=2).emulator
    bench.port.emulator.receive(b"{reset}", 100)
    with pytest.raises(DeviceError, match=r"00002.*has taken the place of.*00001"):
        await bench.clock.poll()
