"""The temperature of a made-up office, for a scenario that has no record of a real one."""

import math

import numpy as np

from clockchoir.model import DAY_S, Array
from simulators.world.noise import Wander, stream

SAMPLE_S = 60.0
_HOUR_S = 3600.0
# Assumed, and sized to a real office's record: about 4 °C over a week, and up to 1.5 °C in an hour.
_NIGHT_C, _WORKING_RISE_C = 20.0, (1.5, 3.0)
_WORKING_HOURS, _WORKING_DAYS = (8, 18), 5
_WARMING_S = 1.5 * _HOUR_S
_WANDERS = {"weather": (0.6, 2 * DAY_S), "doors": (0.1, 1800.0)}  # Each with its rms in °C, and its time.


def office_c(seed: int, duration_s: float) -> Array:
    """From midnight on a Monday. A longer run begins with the same samples."""
    from scipy.signal import lfilter  # Slow to import, and most runs do without it.

    count = math.ceil(duration_s / SAMPLE_S) + 2
    day, second = np.divmod(np.arange(count) * SAMPLE_S, DAY_S)
    opens_s, closes_s = (hour * _HOUR_S for hour in _WORKING_HOURS)
    is_working = (day % 7 < _WORKING_DAYS) & (second >= opens_s) & (second < closes_s)
    rises_c = stream(seed, "office").uniform(*_WORKING_RISE_C, int(day[-1]) + 1)
    kept = math.exp(-SAMPLE_S / _WARMING_S)
    room_c = _NIGHT_C + lfilter([1 - kept], [1, -kept], is_working * rises_c[day.astype(int)])
    for name, (rms_c, time_s) in _WANDERS.items():
        room_c += Wander(stream(seed, f"office {name}"), rms_c, time_s / SAMPLE_S).draw(count)
    return np.asarray(room_c)
