import asyncio
import itertools
import math
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from clockchoir.errors import DeviceError, DeviceSetupError
from drivers.clocks import sa45s_protocol as protocol
from drivers.clocks.sa45s import Sa45s
from simulators.emulators.registry import make_clock_emulator
from tests.drivers.bench import FakeOscillator, FakePort


class Bench:
    """A driver wired to an emulator. Each of `faults` in turn changes one reply."""

    def __init__(self, chunk=4096, **switches):
        self.oscillator = FakeOscillator()
        self.emulator = make_clock_emulator("sa45s", self.oscillator, warm_up_s=50, **switches)
        self.now_s = 100.0
        self.faults = []
        self.port = FakePort(self.answer, chunk)
        self.clock = Sa45s(self.port, timeout_s=0.005)

    def answer(self, data):
        self.emulator.receive(data, self.now_s)
        reply = self.emulator.output(self.now_s)
        return self.faults.pop(0)(reply) if self.faults else reply


async def started(**options):
    bench = Bench(**options)
    await bench.clock.start()
    bench.port.written.clear()
    return bench


async def test_exact_bytes():
    bench = Bench()
    assert await bench.clock.start() == "SA.45s 2401CS00001, firmware 1.09"
    await bench.clock.steer(-1.23e-10)
    await bench.clock.poll()
    assert bench.port.written == [b"!6\r\n", b"!^\r\n", b"!^\r\n", b"!FA-123000\r\n", b"!^\r\n"]


async def test_exact_bytes_in_checksum_mode():
    bench = await started(modes="C")
    await bench.clock.steer(-1.23e-10)
    await bench.clock.poll()
    assert bench.port.written == [b"!FA-123000*2A\r\n", b"!^*5E\r\n"]
    assert protocol.checked("Steer = -123*75") == "Steer = -123"
    assert protocol.checked("Steer = -128*75") is None


@pytest.mark.parametrize("frequency", [math.nan, math.inf, 1e300, 2.0001e-8, -1.000001e-6])
async def test_a_bad_steer_sends_nothing(frequency):
    bench = await started()
    with pytest.raises(ValueError, match="a steer of"):
        await bench.clock.steer(frequency)
    assert bench.port.written == []


async def test_the_whole_range_is_reached_in_the_largest_steps():
    bench = await started(jump_breaks_lock=True)
    for step in range(1, 51):
        await bench.clock.steer(step * 2e-8)
    assert bench.oscillator.steer == 1e-6
    with pytest.raises(ValueError, match="range"):
        await bench.clock.steer(1.000001e-6)


@pytest.mark.parametrize(
    "switches",
    [
        {"echoes": True},
        {"pads_with_nul": True, "modes": "C"},
        {"truncates_steer": True, "applies_fine_steer": True, "answers_blank_line": True},
        {"modes": "M"},
    ],
)
async def test_open_points_of_the_manual_do_not_matter(switches):
    bench = await started(chunk=3, **switches)
    await bench.clock.steer(-41.7e-12)
    assert (await bench.clock.poll()).steer * 1e12 == pytest.approx(-42)
    assert bench.oscillator.steer == -42e-12
    assert bench.clock.dropped_lines == 0


@pytest.mark.parametrize(
    ("modes", "remedy"),
    [
        ("D", "disciplining on.*send !Md from"),
        ("AU", "analog tuning and ultra-low-power.*!Ma and !Mu"),
        ("S", "auto-sync.*!Ms"),
        ("DC", r"!Md\*29"),
    ],
)
async def test_a_clock_that_steers_itself_is_refused_and_left_alone(modes, remedy):
    bench = Bench(modes=modes)
    with pytest.raises(DeviceSetupError, match=remedy):
        await bench.clock.start()
    with pytest.raises(DeviceSetupError):
        await bench.clock.steer(1e-12)
    assert (bench.emulator.nonvolatile_writes, bench.oscillator.steers) == (0, [])


@pytest.mark.parametrize(
    ("modes", "phase_meter", "commands", "words"),
    [
        ("", False, [], ""),
        ("M", False, [], ""),
        ("M", True, [], ""),
        ("", True, [b"!MM"], "turn phase measurement on"),
        ("DA", False, [b"!Ma", b"!Md"], "turn analog tuning off; turn disciplining off"),
        ("D", True, [b"!MM"], "turn disciplining off and turn phase measurement on"),
        ("DC", False, [b"!Md*29"], "turn disciplining off"),
    ],
)
async def test_only_a_difference_in_stored_modes_is_written(modes, phase_meter, commands, words):
    bench = Bench(modes=modes)
    clock = Sa45s(bench.port, phase_meter=phase_meter)
    if commands:
        with pytest.raises(DeviceSetupError, match=re.escape(commands[-1].decode())):
            await clock.start()
    assert "2401CS00001" in await clock.identify()
    assert "; ".join(await clock.stored_mode_changes(phase_meter)) == words
    assert bench.emulator.nonvolatile_writes == 0
    assert "; ".join(await clock.apply_stored_modes(phase_meter)) == words
    assert await clock.apply_stored_modes(phase_meter) == []
    assert [each.strip() for each in bench.port.written if re.match(rb"!M\w", each)] == commands
    assert bench.emulator.nonvolatile_writes == len(commands)
    assert await clock.start()


async def test_old_firmware_has_no_phase_meter():
    bench = Bench(firmware="1.03")
    clock = Sa45s(bench.port, phase_meter=True)
    for attempt in (clock.start(), clock.apply_stored_modes(True)):
        with pytest.raises(DeviceSetupError, match=r"needs 1\.08 or later"):
            await attempt
    assert bench.emulator.nonvolatile_writes == 0


async def test_a_clock_that_ignores_steering_says_so():
    bench = await started(ignores_steer=True)
    assert await bench.clock.steer(5e-11) == 0


async def test_a_late_reply_is_not_taken_for_the_next():
    bench = await started()
    held = []
    bench.faults = [lambda reply: held.append(reply) or b""] * 3
    with pytest.raises(DeviceError, match="/dev/fake: no reply"):
        await bench.clock.poll()
    bench.emulator.lose_lock(bench.now_s)
    bench.faults = [lambda reply: b"".join(held) + reply]
    assert not (await bench.clock.poll()).locked


async def test_a_cancelled_steer_is_read_back_before_the_next_is_checked():
    bench = await started()
    bench.faults = [lambda reply: b""]
    task = asyncio.create_task(bench.clock.steer(2e-8))
    await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(ValueError, match="from the present 2e-08"):
        await bench.clock.steer(-1e-8)


async def test_half_a_command_left_by_another_program_does_no_harm():
    bench = Bench()
    bench.emulator.receive(b"!MD", 0)
    await bench.clock.start()
    assert bench.emulator.nonvolatile_writes == 0


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (b"1,0x0000", b"1,0x0010"),
        (b",42,", b",49,"),
        (b",100,50,", b",10,5,"),
        (b"0,0x0000,2", b"8,0x0000,2"),
    ],
)
async def test_one_wrong_digit_in_telemetry_is_not_believed(right, wrong):
    bench = await started()
    await bench.clock.steer(42e-12)
    expected = await bench.clock.poll()
    assert right in bench.answer(b"!^\r\n")
    bench.faults = [lambda reply: reply.replace(right, wrong)]
    assert await bench.clock.poll() == expected


async def test_a_restart_is_seen_even_if_the_clock_has_since_run_longer_than_before():
    bench = await started()
    await bench.clock.steer(1e-11)
    bench.emulator.power_off(100)
    bench.emulator.power_on(100)
    bench.now_s = 110
    assert (await bench.clock.poll()).restarted
    await bench.clock.steer(1e-11)
    bench.emulator.power_off(110)
    bench.emulator.power_on(110)
    bench.now_s = 200
    assert (await bench.clock.poll()).restarted


async def test_alarms_must_last_unless_lock_is_lost():
    bench = await started()
    bench.emulator.alarms = 0x8010
    seen = []
    for bench.now_s in (101, 102, 103):
        seen.append((await bench.clock.poll()).alarms)
    assert seen == [(), (), ("light level low", "alarm 0x8000")]
    bench.emulator.lose_lock(103, alarms=0x0001)
    state = await bench.clock.poll()
    assert (state.alarms, state.locked, state.restarted) == (("signal contrast low",), False, False)


@given(junk=st.binary(max_size=600), cut=st.integers(0, 100), keep_rest=st.booleans(), steering=st.booleans())
@example(junk=b"*\r", cut=100, keep_rest=False, steering=False)
def test_one_damaged_reply_changes_no_result(junk, cut, keep_rest, steering):
    async def run():
        bench = await started(chunk=7)
        bench.faults = [lambda reply: reply[:cut] + junk + (reply[cut:] if keep_rest else b"")]
        if not steering:
            state = await bench.clock.poll()
            assert (state.locked, state.steer, state.restarted) == (True, 0, False)
        assert await bench.clock.steer(-123e-12) * 1e12 == pytest.approx(-123)
        assert [frequency for frequency, _ in bench.oscillator.steers] == [-123e-12]

    asyncio.run(run())


@pytest.fixture
def capture(shared):
    lines = (shared / "captures/oscillators/sa45s_fw1.03_telemetry.csv").read_text().splitlines()
    return [line.split(",", 1)[1] for line in lines]


def test_real_telemetry_parses(shared, capture):
    singles = (shared / "captures/oscillators/sa45s_single_lines.txt").read_text().splitlines()
    for line in capture + singles:
        fields, parsed = line.split(","), protocol.parse_telemetry(line)
        assert (parsed.steer_steps, parsed.time_of_day_s) == (int(fields[10]), int(fields[14]))
        assert (parsed.mode, parsed.firmware, parsed.locked) == (int(fields[3], 16), fields[16], True)
    assert protocol.parse_telemetry(capture[0]).health == pytest.approx(
        {
            "contrast": 3285,
            "laser_current_a": 0.97e-3,
            "tcxo_tuning_v": 1.497,
            "heater_power_w": 13.12e-3,
            "signal_v": 0.996,
            "temperature_c": 27.22,
        }
    )


def test_a_real_clock_slows_down_after_it_reads_a_positive_phase(capture):
    """So Phase is x_clock - x_input, if a positive steer raises the frequency."""
    by_second = {now.time_of_day_s: now for now in map(protocol.parse_telemetry, capture[5:100])}
    pairs = [
        (now.phase_ns, by_second[s + 2].steer_steps) for s, now in by_second.items() if s + 2 in by_second
    ]
    assert len(pairs) > 30
    assert np.corrcoef(np.transpose(pairs))[0, 1] < -0.7


async def test_no_real_phase_is_given_twice(capture):
    def answer(data):
        fields = line.split(",")
        fields[3] = "0x0004"
        return (",".join(fields) if data == b"!^\r\n" else "Status,Alarm,SN").encode() + b"\r\n"

    clock, lines = Sa45s(FakePort(answer), phase_meter=True), capture[5:100]
    given_ns = []
    for line in lines:  # noqa: B007
        if (phase_s := (await clock.poll()).phase_s) is not None:
            given_ns.append(round(-phase_s * 1e9))
    shown_ns = [int(each) for each, _ in itertools.groupby(line.split(",")[12] for line in lines)]
    assert given_ns == shown_ns[1:]
    assert len(given_ns) < 0.6 * len(lines)


@pytest.mark.parametrize("chunk", [1, 13, 4096])
async def test_a_real_clock_is_refused_exactly_while_it_disciplines(capture, chunk):
    def answer(data):
        return (line if data == b"!^\r\n" else "Status, Alarm,SN,Mode").encode() + b"\r\n"

    clock, free_running = Sa45s(FakePort(answer, chunk)), 0
    for line in capture:
        fields = line.split(",")
        if fields[3] == "0x0010":
            with pytest.raises(DeviceSetupError):
                await clock.poll()
        else:
            free_running += 1
            assert (await clock.poll()).steer * 1e12 == pytest.approx(int(fields[10]))
    assert (free_running, clock.dropped_lines) == (45, 0)


async def test_a_real_passing_alarm_is_no_alarm_and_no_restart(capture):
    def answer(data):
        fields = line.split(",")
        fields[3] = "0x0000"
        return (",".join(fields) if data == b"!^\r\n" else "Status,Alarm,SN").encode() + b"\r\n"

    clock = Sa45s(FakePort(answer))
    assert sum(line.startswith("0,0x0010") for line in capture) == 2
    for line in capture:  # noqa: B007
        state = await clock.poll()
        assert (state.alarms, state.restarted) == ((), False)
