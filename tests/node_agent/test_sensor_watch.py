import pytest

from clockchoir.estimation.sensor import Sensor
from node_agent.sensor_watch import SensorWatch

HOUR_S = 3600


def notes(reading_c, duration_s):
    sensor, watch, found = Sensor(), SensorWatch("a"), []
    for now_s in range(0, duration_s, 8):
        now_c = reading_c(now_s)
        sensor.change_c([] if now_c is None else [now_c], 8.0)
        found.append(watch.news(now_s, now_c, is_live=sensor.is_live))
    return list(filter(None, found))


def healthy_c(now_s):
    return 40 + 0.01 * (now_s % 3)


@pytest.mark.parametrize(
    ("faulty_c", "words"),
    [
        (lambda _: None, "stopped reporting"),
        (lambda _: 40.0, "no longer changes"),
        (lambda now_s: 40 + now_s % 16, "jumps about"),
        (lambda now_s: 40 + now_s % 16 if now_s < 2 * HOUR_S else None, "jumps about"),
    ],
)
def test_a_sensor_that_fails_earns_one_note(faulty_c, words):
    (note,) = notes(lambda now_s: healthy_c(now_s) if now_s < HOUR_S else faulty_c(now_s), 50 * HOUR_S)
    assert words in note


def test_a_coarse_sensor_that_rests_for_hours_is_mentioned_once():
    assert len(notes(lambda now_s: 70 + 0.1 * (now_s // (3 * HOUR_S) % 2), 72 * HOUR_S)) == 1


def test_a_short_gap_and_a_sensor_that_never_moved_earn_none():
    assert notes(lambda now_s: None if 1000 < now_s < 1200 else healthy_c(now_s), HOUR_S) == []
    assert notes(lambda _: 40.0, HOUR_S) == []
