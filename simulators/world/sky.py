"""The error that all of a site's receivers share, and that none of them can show."""

import math

import numpy as np

from clockchoir.model import DAY_S, Array
from clockchoir.records import Record
from clockchoir.site.document import refusal
from simulators.world.noise import mirrored, stream
from simulators.world.recordings import read_recording
from simulators.world.scenario import Recording, Scenario, Storm

_CALMEST_DAY = 1 / 3  # Of the largest swing.
_RISING, _FALLING = 1 / 6, 1 / 3  # Shares of a storm: the ionosphere recovers more slowly than it is upset.
_BRIDGED_S = 3600.0  # A shorter gap in a record is a missed track, and no outage.
_USUAL_SHARE = (
    0.9  # Of a record's samples, those nearest its line. The rest may be bursts, and must not tilt it.
)
_MOST_ERROR_S = 1e-3  # A record that strays further was read in the wrong unit.


def sky_error_s(scenario: Scenario) -> Array:
    """A value for each epoch of the run; NaN in an outage."""
    sky, time_s = scenario.truth.sky, np.arange(scenario.epochs) * scenario.site.interval_s
    error_s = np.zeros(scenario.epochs)
    if sky.daily_swing_s:
        days = np.arange(math.ceil(time_s[-1] / DAY_S) + 1)
        shares = stream(scenario.truth.seed, "sky").uniform(_CALMEST_DAY, 1, len(days))
        amplitude_s = sky.daily_swing_s * np.interp(time_s / DAY_S, days, shares)
        error_s += amplitude_s * np.sin(2 * np.pi * time_s / DAY_S)
    if sky.storm:
        error_s += _storm_s(sky.storm, time_s)
    if sky.recording:
        error_s += _replayed_s(read_sky(scenario, sky.recording), sky.recording.start_s + time_s)
    return error_s


def _storm_s(storm: Storm, time_s: Array) -> Array:
    share = (time_s - storm.start_s) / storm.duration_s
    return np.asarray(storm.size_s * np.interp(share, (0, _RISING, 1 - _FALLING, 1), (0, 1, 1, 0)))


def read_sky(scenario: Scenario, recording: Recording) -> Record:
    """Less its straight line, which belongs to the clock that it was measured against."""
    record = read_recording(scenario, recording, "sky.recording", expects_outliers=True)
    known = np.flatnonzero(~np.isnan(record.values))
    if len(known) < 3:
        raise refusal(scenario.path, [f"sky.recording has {len(known)} samples; it needs 3 or more"])
    rows, fitted = np.arange(len(record.values)), known
    for _ in range(3):
        errors_s = record.values - np.polyval(np.polyfit(fitted, record.values[fitted], 1), rows)
        misses_s = np.abs(errors_s[known])
        fitted = known[misses_s <= np.quantile(misses_s, _USUAL_SHARE)]
    if misses_s.max() > _MOST_ERROR_S:
        problem = f"sky.recording strays {misses_s.max():g} s from its line"
        raise refusal(scenario.path, [f"{problem}; give its unit, or check its column"])
    return Record(errors_s[known[0] : known[-1] + 1], record.interval_s)


def _replayed_s(record: Record, time_s: Array) -> Array:
    known = np.flatnonzero(~np.isnan(record.values))
    knots_s = known * record.interval_s
    place_s = mirrored(time_s, knots_s[-1])
    before = np.searchsorted(knots_s, place_s, "right") - 1
    is_long_gap = np.append(np.diff(knots_s) > max(_BRIDGED_S, 1.5 * record.interval_s), False)
    is_out = is_long_gap[before] & (place_s > knots_s[before])
    return np.where(is_out, np.nan, np.interp(place_s, knots_s, record.values[known]))
