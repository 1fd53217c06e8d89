"""Against the simulator's rooms, whose lags and sensors share no code with the fit."""

from dataclasses import replace

import numpy as np
import pytest

from clockchoir.characterize import FreeLink, characterize
from clockchoir.characterize.cleaning import clean
from clockchoir.characterize.free_running import Temperatures
from clockchoir.characterize.responses import fit_responses
from clockchoir.characterize.warming import follow
from simulators.world.room import ClockRoom, read_room
from tests.benches import CSAC, bench, scenario

PER_C = {"a": 1.0e-11, "b": -0.8e-11, "c": 0.4e-11}
PER_C2 = 6e-13
INTERVAL_S, EPOCHS = 40.0, 4320


def record(seed=1, beside="a", swing_c=3.0, faults=(), without_sensor=""):
    """Two days of a daily swing, with a quicker one on top."""
    site, rng = bench(beside=beside, interval_s=INTERVAL_S), np.random.default_rng(seed)
    epochs = np.arange(EPOCHS)
    time_s = epochs * INTERVAL_S
    room_c = 22 + swing_c * (np.sin(2 * np.pi * time_s / 86_400) + 0.2 * np.sin(2 * np.pi * time_s / 9000))
    room = {"file": "room", "interval_s": INTERVAL_S, "per_c2": PER_C2, "lag_s": 900, "sensor_lag_s": 200}
    clocks = {name: {"room": room | {"per_c": per_c}} for name, per_c in PER_C.items()}
    truth = scenario(site, EPOCHS * INTERVAL_S, seed, faults, {"room": room_c.tolist()}, clocks=clocks)
    phases_s, temperatures, offsets_c = {}, {}, {}
    for name in site.clocks:
        keys = truth.truth.clocks[name].room
        its = ClockRoom(truth, name, keys, read_room(truth, keys, name))
        white, walk = rng.standard_normal((2, EPOCHS))
        frequency = CSAC["white_fm"] * white / INTERVAL_S**0.5
        frequency += np.cumsum(CSAC["random_walk_fm"] * walk * INTERVAL_S**0.5)
        phases_s[name] = its.phase_s()[:EPOCHS] + np.cumsum(frequency) * INTERVAL_S
        known = ~np.isnan(its.reported_c[:EPOCHS])
        offsets_c[name] = its.reported_c[0]
        if name not in without_sensor:
            temperatures[name] = Temperatures(epochs[known] * 1.0, its.reported_c[:EPOCHS][known])
    for name in site.receivers:
        kept = np.exp(-INTERVAL_S / 10_000)
        steps_s = 5e-9 * (1 - kept**2) ** 0.5 * rng.standard_normal(EPOCHS)
        phases_s[name] = np.convolve(steps_s, kept**epochs)[:EPOCHS] + 3.6e-9 * rng.standard_normal(EPOCHS)
    links = [
        FreeLink(
            k, epochs, phases_s[k.to] - phases_s[k.at] + 6e-11 * rng.standard_normal(EPOCHS), (), temperatures
        )
        for k in site.links
    ]
    return site, links, offsets_c


def misses(seed, **keys):
    """Of each slope, in its own σ."""
    site, links, start_c = record(seed, **keys)
    warmings = {name: follow(site, name, each) for name, each in links[0].temperatures.items()}
    spans = [span for free in links for span in clean(free, INTERVAL_S).spans]
    return [
        (found.shown[0] - PER_C[name] - 2 * PER_C2 * (warmings[name].at_c - start_c[name])) / found.sigmas[0]
        for name, found in fit_responses(site, spans, warmings).items()
    ]


def test_coefficients_of_both_signs_are_found_and_the_room_is_not_called_random_walk():
    site, links, _ = record()
    result = characterize(site, links)
    blind = characterize(site, [replace(free, temperatures={}) for free in links])
    assert blind.temperature == {}
    for name, per_c in PER_C.items():
        found = result.temperature[name]
        assert found["per_c"].value == pytest.approx(per_c, abs=1e-12)
        assert found["per_c2"].value == pytest.approx(PER_C2, abs=3e-13)
        assert result.clocks[name]["random_walk_fm"].high < 4 * CSAC["random_walk_fm"]
    assert blind.clocks["b"]["random_walk_fm"].low > 10 * CSAC["random_walk_fm"]


def test_intervals_are_about_as_wide_as_the_errors():
    assert 0.5 < np.sqrt(np.mean(np.square([misses(seed) for seed in range(8)]))) < 1.3


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "sensor_stuck"},
        {"kind": "sensor_missing"},
        {"kind": "sensor_wild", "share": 0.2, "size_c": 30},
    ],
    ids=lambda fault: fault["kind"],
)
def test_a_spell_of_sensor_trouble_misleads_no_coefficient(fault):
    faults = [fault | {"target": "b", "start_s": 50_000, "duration_s": 15_000}]
    assert np.abs(misses(1, faults=faults)).max() < 3


def test_a_clock_without_a_sensor_is_not_blamed_on_the_others():
    assert np.abs(misses(1, without_sensor="a")).max() < 3


def test_without_a_receiver_only_differences_are_given():
    found = characterize(*record(beside="")[:2]).temperature
    assert [figures["per_c"].value for figures in found.values()] == [None] * 3
    words, _, difference = found["b"]["per_c"].remark.partition("; less that of a it is ")
    assert words == "without a receiver only differences between clocks show"
    assert float(difference.split()[0]) == pytest.approx(PER_C["b"] - PER_C["a"], abs=1e-12)


def test_a_steady_room_shows_nothing_and_changes_nothing():
    site, links, _ = record(beside="", swing_c=0.05)
    result = characterize(site, links)
    assert "too little" in result.temperature["a"]["per_c"].remark
    assert result.clocks == characterize(site, [replace(free, temperatures={}) for free in links]).clocks
