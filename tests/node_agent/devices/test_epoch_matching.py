import pytest

from clockchoir.model import wrap
from clockchoir.runtime.timebase import Timebase
from drivers import Measurement
from node_agent.devices.counter_reader import CounterReader
from node_agent.devices.link_inputs import LinkInputs
from tests.benches import DMTD, bench


def reader(interval_s=1, **link):
    site = bench(interval_s=interval_s, link=link)
    return CounterReader(site.links[0], Timebase(site))


def test_a_reading_that_comes_late_still_belongs_to_its_own_epoch():
    counter = reader(delay_s=5e-9)
    counter.add(Measurement(1e-9, 7.0), 100.01)
    assert counter.take(100).offset_s == pytest.approx(6e-9, abs=1e-18)
    assert counter.take(101) is None
    counter.add(Measurement(2e-9, 8.0), 102.3)
    counter.add(Measurement(3e-9, 9.0), 102.3)
    assert counter.take(102)[:2] == pytest.approx((8e-9, -0.01), rel=1e-6, abs=1e-18)
    assert counter.take(103) is None


def test_a_counter_that_reboots_is_timed_afresh():
    counter = reader()
    counter.add(Measurement(1e-9, 5000.0), 100.0)
    counter.add(Measurement(2e-9, 2.0), 115.0)
    assert counter.take(115).offset_s == 2e-9


def test_a_long_interval_takes_the_pulse_nearest_its_start():
    counter = reader(interval_s=10)
    for second in range(91, 106):
        counter.add(Measurement(second * 1e-9, float(second)), second + 0.7)
    assert counter.take(10)[:2] == pytest.approx((99e-9, 0.3), rel=1e-6, abs=1e-18)


def beats(counter, start_s, end_s, offset_s, beat_hz=10):
    for beat in range(round(start_s * beat_hz), round(end_s * beat_hz)):
        time_s = beat / beat_hz
        counter.add(Measurement(wrap(offset_s(time_s), 100e-9), time_s), time_s)


@pytest.mark.parametrize(("interval_s", "beat_hz"), [(60, 100), (300, 10), (1200, 10), (3600, 1)])
def test_a_dmtd_keeps_each_epochs_reading_and_counts_the_cycles_between(interval_s, beat_hz):
    counter = reader(interval_s, dmtd=DMTD["dmtd"] | {"beat_hz": beat_hz})
    for epoch in (1, 2):
        beats(counter, (epoch - 0.5) * interval_s, (epoch + 0.5) * interval_s, lambda t: t * 1.01e-9, beat_hz)
        offset_s, age_s, (run, turns) = counter.take(epoch)
        assert (age_s, run) == (pytest.approx(0, abs=1e-6), 1)
        whole_s = round(interval_s / 2 * 1.01e-9 / 100e-9) * 100e-9
        assert offset_s + turns * 100e-9 + whole_s == pytest.approx(epoch * interval_s * 1.01e-9, abs=1e-15)


def test_a_wild_reading_adds_no_cycle_and_a_gap_ends_the_count():
    counter = reader(10, **DMTD)
    beats(counter, 5, 15, lambda time_s: {7.0: 35e-9, 7.1: 70e-9}.get(time_s, 0.0))
    assert counter.take(1).cycles == (1, 0)
    beats(counter, 18, 25, lambda _: 0.0)
    assert counter.take(2).cycles == (2, 0)


@pytest.mark.parametrize("link", [{}, DMTD])
def test_a_new_delay_applies_to_a_measurement_that_waits_and_loses_no_cycle(link):
    site = bench(link=link | {"sign": -1})
    inputs = LinkInputs(site, "a", Timebase(site))
    inputs.counters["b"].add(Measurement(1e-9), 100.0)
    before = inputs.take(100)["b"]
    inputs.counters["b"].add(Measurement(2e-9), 101.0)
    inputs.take_site(bench(link=link | {"sign": -1, "delay_s": 70e-9}))
    inputs.counters["b"].add(Measurement(3e-9), 102.0)
    readings = [inputs.take(epoch)["b"] for epoch in (101, 102)]
    assert [reading.offset_s for reading in readings] == pytest.approx([68e-9, 67e-9], abs=1e-18)
    assert {reading.cycles for reading in readings} == {before.cycles}
