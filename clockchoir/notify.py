"""systemd's notification protocol: readiness, a status line and the watchdog."""

import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    """Does nothing outside systemd, and never blocks."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] not in ("/", "@"):
        return
    text = "\n".join(" ".join(assignment.split()) for assignment in assignments)
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(text.encode(), "\0" + address[1:] if address[0] == "@" else address)
