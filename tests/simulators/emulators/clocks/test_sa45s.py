import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulators.emulators.registry import make_clock_emulator
from tests.drivers.bench import FakeOscillator


def make(oscillator=None, **switches):
    return make_clock_emulator("sa45s", oscillator or FakeOscillator(), warm_up_s=50, **switches)


def ask(clock, data, now_s=100.0):
    clock.receive(data, now_s)
    return clock.output(now_s)


def test_the_exchanges_of_the_manual_and_their_cost_in_writes():
    clock = make()
    for command, reply, writes in [
        (b"!FA-123000", b"Steer = -123", 0),
        (b"!FD-123000", b"Steer = -246", 0),
        (b"!F?", b"Steer = -246", 0),
        (b"!FL", b"Steer Latched \r\nSteer = 0", 1),
        (b"!FD99000000", b"Steer = 20000", 0),
        (b"!FA-9000000000", b"Steer = -2000000", 0),
        (b"!fa1", b"?", 0),
        (b"!MD\x1b!M?", b"0x0000", 0),
        (b"!MD", b"0x0010", 1),
        (b"!MD", b"0x0010", 0),
        (b"!MM", b"0x0004", 1),
        (b"!Mm", b"0x0000", 1),
        (b"!D80", b"80", 1),
        (b"!D80", b"80", 0),
        (b"!DC150", b"150", 0),
        (b"!DCL", b"Phase comp latched", 1),
        (b"!m20", b"20", 1),
        (b"!TA1221578499", b"TimeOfDay = 1221578499", 0),
        (b"!MC", b"0x0040*4C", 1),
        (b"!MA*0C", b"0x0041*4D", 1),
        (b"^!Mc*2D", b"*", 0),
        (b"!Mc*2E", b"0x0001", 1),
    ]:
        before = clock.nonvolatile_writes
        assert (ask(clock, command + b"\r\n"), clock.nonvolatile_writes - before) == (reply + b"\r\n", writes)


def test_bare_letters_act_at_once():
    oscillator = FakeOscillator(phase_s=0.25, pulse_s=1.03e-6)
    clock = make(oscillator)
    assert len(ask(clock, b"6").split(b",")) == len(ask(clock, b"^").split(b",")) == 17
    assert ask(clock, b"SF") == b""
    assert clock.output(clock.next_output_s()) == b"S\r\nSteer = 0\r\n"
    assert oscillator.phase == pytest.approx(1e-6)


def test_a_sync_without_a_pulse_fails_after_three_seconds():
    clock = make()
    assert ask(clock, b"!S\r\n") + clock.output(102.9) == b""
    assert clock.output(clock.next_output_s()) == b"E\r\n"


def test_a_steer_waits_for_lock_and_dies_with_the_power():
    oscillator = FakeOscillator()
    clock = make(oscillator)
    assert ask(clock, b"!FA5400\r\n^", 1).startswith(b"Steer = 5\r\n8,")
    assert ask(clock, b"^", 49).startswith(b"1,")
    assert ask(clock, b"^", clock.next_output_s()).startswith(b"0,")
    clock.power_off(60)
    assert ask(clock, b"^", 61) == b""
    clock.power_on(70)
    assert ask(clock, b"^", 125).endswith(b",0,---,---,---,55,5,1.09\r\n")
    assert oscillator.steers == [(5e-12, 50), (0, 60)]


@pytest.mark.parametrize(
    ("switches", "reply", "steer"),
    [
        ({}, b"Steer = -2\r\n", -2e-12),
        ({"truncates_steer": True}, b"Steer = -1\r\n", -1e-12),
        ({"applies_fine_steer": True}, b"Steer = -2\r\n", -1.7e-12),
        ({"steer_sign": -1}, b"Steer = -2\r\n", 2e-12),
        ({"ignores_steer": True}, b"Steer = 0\r\n", 0),
        ({"echoes": True}, b"!FA-1700\r\nSteer = -2\r\n", -2e-12),
        ({"reply_delay_s": 0.1}, b"", -2e-12),
    ],
)
def test_switches(switches, reply, steer):
    oscillator = FakeOscillator()
    assert (ask(make(oscillator, **switches), b"!FA-1700\r\n"), oscillator.steer) == (reply, steer)


def test_disciplining_overwrites_the_steer():
    oscillator = FakeOscillator(phase_s=10e-9, pulse_s=0.0)
    clock = make(oscillator, modes="D")
    ask(clock, b"!FA5000\r\n")
    clock.output(clock.next_output_s())
    assert [steer for steer, _ in oscillator.steers] == [-1e-9, 5e-12, -1e-9]


@given(st.binary() | st.text("!FADMCSTLUm>?^6-019*\r\n").map(str.encode))
def test_it_answers_after_any_bytes(junk):
    clock = make()
    ask(clock, junk)
    clock.power_off(101)
    clock.power_on(102)
    assert b"Status,Alarm" in ask(clock, b"!6\r\n!6*36\r\n", 103)
