"""What the supervisor records of each epoch."""

from clockchoir.protocol.messages import Broadcast
from clockchoir.runtime.recording import Row
from supervisor.core import SupervisorCore


def supervisor_row(core: SupervisorCore, broadcast: Broadcast) -> Row:
    """Dated as the broadcast; the receivers' readings are of the epoch before."""
    row: dict[str, float | int | str | None] = {
        "time_s": broadcast.epoch * core.site.interval_s,
        "epoch": broadcast.epoch,
        "mode": broadcast.mode.value,
        "members": len(core.roster.weights),
        "tracking_error_s": broadcast.tracking_error_s,
        "frequency_error": broadcast.frequency_error,
        "correction": broadcast.correction,
        "bound_s": broadcast.bound_s,
    }
    for source in core.gnss.sources:
        is_new = source.read_epoch == broadcast.epoch - 1
        row[f"offset_{source.name}_s"] = source.offset_s if is_new else None
        row[f"receiver_{source.name}"] = source.state.value
    return row
