"""Which driver serves each `model` of the site file. A new instrument is one row here."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from clockchoir.errors import ConfigError
from clockchoir.site_links import Link
from drivers.clocks import sa45s
from drivers.counters import ticc
from drivers.interfaces import Clock, Counter, Port
from drivers.ports import PortSettings, open_port

CLOCK_DRIVERS: dict[str, tuple[Callable[[Port], Clock], PortSettings]] = {
    "sa45s": (sa45s.Sa45s, sa45s.SETTINGS),
}

COUNTER_DRIVERS: dict[str, tuple[Callable[[Port, Link], Counter], PortSettings]] = {
    "ticc": (ticc.Ticc, ticc.SETTINGS),
}

_Row = TypeVar("_Row")


async def open_clock(model: str, address: str) -> tuple[Clock, Port]:
    """The caller starts the driver and, in the end, closes the port."""
    build, settings = _look_up(CLOCK_DRIVERS, model, f"the clock on {address}")
    port = await open_port(address, settings)
    return build(port), port


async def open_counter(link: Link) -> tuple[Counter, Port]:
    """The caller starts the driver and, in the end, closes the port."""
    build, settings = _look_up(COUNTER_DRIVERS, link.model, f"link {link.label}")
    if not link.port:
        raise ConfigError(f"link {link.label} has no port; give the one that its counter is on")
    port = await open_port(link.port, settings)
    return build(port, link), port


def _look_up(rows: Mapping[str, _Row], model: str | None, owner: str) -> _Row:
    if model is None or model not in rows:
        raise ConfigError(f"{owner} has no model with a driver; set model to one of {', '.join(rows)}")
    return rows[model]
