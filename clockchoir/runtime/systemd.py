"""systemd's notification protocol: readiness, a status line and the watchdog."""

import contextlib
import os
import socket

_LONGEST_FEED_S = 5.0
_MAX_CHARACTERS = 500


def notify(*assignments: str) -> None:
    """Does nothing outside systemd, and never blocks."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] not in ("/", "@"):
        return
    text = "\n".join(" ".join(assignment.split())[:_MAX_CHARACTERS] for assignment in assignments)
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(text.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def feed_every_s() -> float:
    """How often the watchdog must be fed: a third of its time-out, so that one late feed does no harm."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    if timeout_us.isdecimal() and int(timeout_us):
        return min(_LONGEST_FEED_S, int(timeout_us) / 3e6)
    return _LONGEST_FEED_S
