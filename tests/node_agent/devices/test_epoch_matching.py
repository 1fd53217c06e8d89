import pytest

from clockchoir.runtime.timebase import Timebase
from drivers import Measurement
from node_agent.devices.counter_reader import CounterReader
from tests.benches import bench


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
    assert counter.take(102) == pytest.approx((8e-9, -0.01), rel=1e-6, abs=1e-18)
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
    assert counter.take(10) == pytest.approx((99e-9, 0.3), rel=1e-6, abs=1e-18)
