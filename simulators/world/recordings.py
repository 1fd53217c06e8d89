"""Reads a scenario's recordings as `stability` would, and speaks of its keys where that speaks of options."""

import logging
import re

from clockchoir.errors import DataError, UsageError
from clockchoir.records import Record, read_records
from simulators.world.scenario import Recording, Scenario

log = logging.getLogger("clockchoir")

_KEYS = {"interval": "interval_s", "unwrap": "unwrap_s"}
_OPTION = re.compile(
    r"(?<!\S)--(interval|unwrap|column|unit|time-column|time-unit|source|zeros|remove-outliers)\b"
)


def in_scenario_terms(message: object) -> str:
    return _OPTION.sub(lambda option: _KEYS.get(option[1], option[1].replace("-", "_")), str(message))


def read_recording(
    scenario: Scenario, recording: Recording, key: str, *, expects_outliers: bool = False
) -> Record:
    """Logs what was assumed or left out."""
    path = scenario.resolve(recording.file)
    try:
        record = read_records([path], frequency=False, **recording.model_dump(exclude={"file", "start_s"}))
    except UsageError as error:
        raise DataError(f"{key}: {path}: {in_scenario_terms(error)}") from None
    except DataError as error:
        raise DataError(f"{key}: {in_scenario_terms(error)}") from None
    for note in record.notes:
        if not (expects_outliers and "may dominate" in note):
            log.warning("%s: %s", key, in_scenario_terms(note))
    return record
