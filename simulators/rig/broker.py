"""The embedded broker, iotcore, in a process of its own and on loopback only.

Run as a module, this file is that process.
"""

import contextlib
import importlib.util
import logging
import random
import socket
import threading
from pathlib import Path

from clockchoir.broker.intake import MAX_MESSAGE_BYTES
from clockchoir.errors import UnavailableError

# iotcore 0.3 reads this name from the working directory, and insists on a console.
_CONFIG_NAME = "mqtt.toml"
_CONFIG = """\
id = 0
[router]
id = 0
max_connections = 4096
max_outgoing_packet_count = 200
max_segment_size = 262144
max_segment_count = 4
[v4.1]
name = "v4-1"
listen = "127.0.0.1:{port}"
next_connection_delay_ms = 1
[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {max_bytes}
max_inflight_count = 100
dynamic_filters = true
"""
_CONSOLE = '[console]\nlisten = "127.0.0.1:0"\n'


def free_port() -> int:
    """Below the ephemeral range, in which a client that keeps retrying can end up connected to itself."""
    for _ in range(100):
        port = random.SystemRandom().randrange(20_000, 32_000)
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise UnavailableError("found no free port on 127.0.0.1 for a broker")


def prepare(folder: Path) -> str:
    """Writes the configuration for a broker that runs in that folder, and returns its URL."""
    if importlib.util.find_spec("iotcore") is None:
        raise UnavailableError(
            "there is no embedded broker for this machine; run Mosquitto and give --broker URL"
        )
    port = free_port()
    (folder / _CONFIG_NAME).write_text(_CONFIG.format(port=port, max_bytes=MAX_MESSAGE_BYTES) + _CONSOLE)
    return f"mqtt://127.0.0.1:{port}"


if __name__ == "__main__":
    from iotcore import IotCoreBroker

    logging.disable()  # It reports every packet as an error.
    IotCoreBroker(_CONFIG_NAME).run_forever()
    threading.Event().wait()  # In 0.3 that call returns at once.
