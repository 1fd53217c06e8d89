"""What an agent records of each epoch."""

from collections.abc import Mapping

from clockchoir.runtime.recording import Row
from node_agent.control.core import NodeCore
from node_agent.control.links import Reading


def agent_row(
    core: NodeCore, epoch: int, readings: Mapping[str, Reading], steer_delay_s: float | None
) -> Row:
    """Call after `finish`."""
    row: dict[str, float | int | str | None] = {
        "time_s": epoch * core.site.interval_s,
        "epoch": epoch,
        "mode": core.membership.mode.value,
        "era": core.era,
        "steer": core.steering.steer,
        "steered_s": core.steering.whole_s,
        "steer_delay_s": steer_delay_s,
        "locked": int(core.fitness.locked),
        "miswired": int(core.fitness.miswired),
        "temperature_c": None if core.temperature_c is None else round(core.temperature_c, 4),
    }
    for to in core.links.far_ends:
        reading = readings.get(to)
        row[f"reading_{to}_s"], row[f"age_{to}_s"] = reading[:2] if reading else (None, None)
    for name, (state, offset_s) in core.link_states().items():
        row[f"offset_{name}_s"], row[f"link_{name}"] = offset_s, state.value
    return row
