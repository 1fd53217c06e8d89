import pytest

from clockchoir.errors import DeviceError, DeviceSetupError
from drivers.clocks import prs10_protocol as protocol
from drivers.clocks.prs10 import Prs10
from tests.drivers.bench import ClockBench, FakePort


@pytest.mark.parametrize("chunk", [1, 5, 4096])
@pytest.mark.parametrize(
    ("unit", "identity", "steps", "phase_ns", "temperature_c"),
    [(1, "PRS10 0001, firmware 3.20", -245, 10, 72.8), (2, "PRS10 00002, firmware 3.24", -22, -13, 80.2)],
)
async def test_real_readings(shared, chunk, unit, identity, steps, phase_ns, temperature_c):
    rows = (shared / "captures/oscillators/prs10_readings.tsv").read_text().splitlines()
    replies = {row.split("\t")[0]: row.split("\t")[unit] for row in rows}

    def answer(data):
        command = data.decode().strip()
        if command == "PL0" and obeys:
            replies["PL?"] = "0"
        return f"{replies[command]}\r".encode() if command.endswith("?") else b""

    clock, obeys = Prs10(FakePort(answer, chunk), phase_meter=True), False
    with pytest.raises(DeviceSetupError, match="stays on after PL0"):
        await clock.start()
    obeys = True
    assert await clock.start() == identity
    state = await clock.poll()
    assert (state.locked, state.restarted, state.alarms, clock.dropped_lines) == (True, False, (), 0)
    assert (state.steer * 1e12, state.phase_s * 1e9) == pytest.approx((steps, phase_ns))
    assert state.health == {"temperature_c": temperature_c}


def test_the_status_at_power_on():
    status = protocol.parse_status("16,3,21,1,2,129")
    assert (status.was_reset, status.lock_off, status.pps_loop_off, status.no_input) == (
        True,
        True,
        False,
        False,
    )
    assert {"lamp light low", "synthesiser unlocked", "cell temperature low"} < set(status.alarms)
    assert protocol.parse_status("16,3,21,1,2,329") is None


async def test_a_cycle_asks_three_questions():
    bench = await ClockBench("prs10", phase_meter=True, pulse_s=0.0).started()
    await bench.clock.poll()
    bench.port.written.clear()
    await bench.clock.steer(-123e-12)
    await bench.clock.poll()
    assert bench.port.written == [b"SF-123\r", b"SF?\r", b"ST?\r", b"TT?\r"]


async def test_a_clock_found_following_its_input_is_taken_over_at_its_frequency():
    bench = ClockBench("prs10", pulse_s=0.0)
    bench.emulator.output(400)
    bench.oscillator.phase, bench.port.now_s = 50e-9, 401
    assert bench.port.answer(b"sf 7\rSF?\r") == b"-50\r"
    await bench.clock.start()
    state = await bench.poll_at(1000)
    assert (state.steer * 1e12, state.restarted) == (pytest.approx(-50), False)
    assert "1PPS loop off" in state.notes[0]
    assert await bench.clock.steer(7e-12) == bench.oscillator.steer == 7e-12


@pytest.mark.parametrize("sign", ["banner", "status", "loop"])
async def test_each_sign_of_a_reset_is_enough(sign):
    bench = await ClockBench("prs10", pps_loop=sign == "loop").started()
    bench.cycle_power()
    if sign != "banner":
        bench.emulator.output(100)
    if sign != "status":
        bench.emulator.status = [0] * 6
    assert [(await bench.clock.poll()).restarted for _ in range(2)] == [True, False]
    assert not bench.emulator.loop_on


async def test_half_a_command_is_not_completed_into_an_eeprom_write():
    bench = ClockBench("prs10")
    bench.emulator.receive(b"PL!", 100)
    await bench.clock.start()
    assert bench.emulator.nonvolatile_writes == 0
    bench.port.answer(b"PL!\r")
    assert bench.emulator.nonvolatile_writes == 1


async def test_a_late_number_is_not_taken_for_another():
    bench = await ClockBench("prs10").started()
    held = []
    bench.port.faults = [lambda reply: held.append(reply) or b""] * 3
    with pytest.raises(DeviceError, match="no reply"):
        await bench.clock.steer(5e-12)
    bench.port.faults = [lambda reply: b"".join(held) + reply]
    assert await bench.clock.steer(6e-12) == 6e-12


async def test_a_tag_from_before_the_input_was_lost_is_not_given():
    bench = await ClockBench("prs10", phase_meter=True, pulse_s=1e-8).started()
    bench.emulator.output(101)
    bench.oscillator.pulse = None
    assert (await bench.poll_at(105)).phase_s is None


@pytest.mark.parametrize(("phase_s", "command"), [(-0.25, b"PP250000000\r"), (1e-6, b"PP999999000\r")])
async def test_the_pulse_is_moved_once_by_what_two_tags_agree_on(phase_s, command):
    bench = await ClockBench("prs10", pulse_s=0.0).started()
    bench.oscillator.phase, bench.port.write_takes_s = phase_s, 1.0
    bench.port.faults = [lambda reply: reply] * 2 + [lambda reply: b"777\r"]
    assert await bench.clock.align_pps()
    assert [each for each in bench.port.written if each.startswith(b"PP")] == [command]
    assert bench.oscillator.phase == pytest.approx(0, abs=1e-12)


async def test_without_dither_the_frequency_moves_in_coarser_steps():
    bench = await ClockBench("prs10", dithers=False).started()
    for steps in range(100, 120):
        assert await bench.clock.steer(steps * 1e-12) == steps * 1e-12
        assert -4e-12 < bench.oscillator.steer - steps * 1e-12 <= 1e-20
    assert 5 <= len(bench.oscillator.steers) <= 7
