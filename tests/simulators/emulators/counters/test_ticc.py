import math
import re
from decimal import Decimal

import numpy as np
import pytest

from simulators.emulators.counters.ticc_printer import TiccPrinter, TiccSwitches
from simulators.emulators.registry import make_counter_emulator
from tests.drivers.bench import ABOVE, BELOW, make_link


def make(at=lambda t: 0.0, to=lambda t: 0.0, keys=None, **switches):
    link = make_link(**{"noise_s": 0.0} | (keys or {}))
    return make_counter_emulator(link, at, to, np.random.default_rng(5), **switches)


def stamps(data, name):
    return [Decimal(each.decode()) for each in re.findall(rb"([\d.]+) ch" + name, data)]


@pytest.mark.parametrize(
    ("switches", "time_ps", "printed"),
    [
        ({"firmware": "2017"}, 439584593247, b"0.439584593247 chA\r\n"),
        ({}, 439584593247, b"0.43958459324 chA\r\n"),
        ({"wrap": 2}, 100_439584593247, b"00.43958459324 chA\r\n"),
        ({"firmware": "2025a", "places": 0}, 12_439584593247, b"12. chA\r\n"),
        (
            {"firmware": "2025b", "mode": "binary"},
            7324_017700023026,
            bytes.fromhex("55AA41728E5D040E87F5058A"),
        ),
        (
            {"firmware": "2017", "mode": "debug"},
            7324_017700023026,
            b" 73240178 0.000099976974 7324.017700023026 chA\r\n",
        ),
    ],
)
def test_exact_lines(switches, time_ps, printed):
    assert TiccPrinter(TiccSwitches(**switches), ("A", "B")).event(0, time_ps).endswith(printed)


def test_the_borrow_bug():
    data = make(to=lambda t: 5e-9, firmware="2025a", mode="interval", borrow_bug=True).output(15)
    assert data.endswith(b"\r\n-0.00000100500 TI(A->B)\r\n")


def test_boot_and_reboot_on_opening():
    counter = make()
    boot = counter.output(12.5)
    assert boot.startswith(b"\r\n# TAPR TICC Timestamping Counter\r\n")
    assert boot.endswith(b"# " + b"." * 28 + b"\r\n\r\n# timestamp (seconds with 11 decimal places)\r\n")
    first = stamps(counter.output(50), b"A")[0]
    counter.opened(50)
    assert counter.output(62.5) == boot
    assert stamps(counter.output(70), b"A")[0] == first < 3

    jumpered = make(reboots_on_open=False)
    jumpered.output(50)
    jumpered.opened(50)
    assert stamps(jumpered.output(51), b"A") == [Decimal("40.9")]


@pytest.mark.parametrize(
    ("firmware", "keys", "writes"), [("2017", b"XZ", 1), ("2020", b"243", 2), ("2025b", b"1\r", 0)]
)
def test_one_byte_during_the_boot_traps_it_in_the_menu(firmware, keys, writes):
    counter = make(firmware=firmware)
    counter.receive(b"*", 3)
    assert stamps(counter.output(1000), b"A") == []
    assert counter.next_output_s() == math.inf
    counter.receive(keys, 1000)
    assert stamps(counter.output(1010), b"A")
    assert counter.nonvolatile_writes == writes


@pytest.mark.parametrize(
    ("firmware", "effect"), [("2020", b"TAPR TICC"), ("2025a", b"== TICC Configuration")]
)
def test_only_a_hash_disturbs_it_once_running(firmware, effect):
    counter = make(firmware=firmware)
    counter.output(20)
    counter.receive(b"*IDN?\r\n", 20)
    assert len(stamps(counter.output(25), b"A")) == 5
    counter.receive(b"#", 25)
    assert effect in counter.output(30)


@pytest.mark.parametrize(("dmtd", "interval_ms"), [(BELOW, 25), (ABOVE, 75)])
def test_the_worked_dmtd_example(dmtd, interval_ms):
    data = make(at=lambda t: 25e-9, keys={"dmtd": dmtd}).output(12)
    assert (stamps(data, b"B")[-1] - stamps(data, b"A")[0]) * 1000 % 100 == interval_ms


@pytest.mark.parametrize(("dmtd", "gain"), [(None, 1), (BELOW, 1e6)])
def test_noise_is_the_links_however_late_output_is_collected(dmtd, gain):
    keys = {"noise_s": 2e-10, "dmtd": dmtd}
    prompt, late = (make(to=lambda t: 1e-8, keys=keys) for _ in range(2))
    end_s = 100 if dmtd else 1000
    data = b""
    while (now_s := prompt.next_output_s()) < end_s + 0.05:
        data += prompt.output(now_s)
    late_data = b"".join(late.output(now_s + 0.05) for now_s in range(0, end_s + 1, 50))
    a, b = stamps(data, b"A"), stamps(data, b"B")
    assert (a, b) == (stamps(late_data, b"A"), stamps(late_data, b"B"))
    assert np.std([float(x - y) for x, y in zip(a, b, strict=False)]) / gain == pytest.approx(2e-10, rel=0.1)
    if not dmtd:
        assert re.search(rb"chA\r\n\S+ chA", data)


def test_signals_are_asked_only_about_the_last_minute():
    asked = []
    make(at=lambda t: asked.append(t) or 0.4).output(1e6)
    assert 1e6 - 60 <= min(asked) < max(asked) <= 1e6
