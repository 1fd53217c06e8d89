"""The link to the broker. Nothing that a control loop calls here ever waits."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiomqtt
from pydantic import ValidationError

from clockchoir.errors import UnavailableError
from clockchoir.messages import Message
from clockchoir.site import Site

MAX_MESSAGE_BYTES = 262_144
MAX_MESSAGES_PER_EPOCH = 10
"""On one topic, averaged over `_BURST` messages."""
_BURST = 100
_KEEPALIVE_S = 5
_TIMEOUT_S = 5.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0

# We report the broker's failures ourselves, once each.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)

M = TypeVar("M", bound=Message)


@contextlib.asynccontextmanager
async def connect(
    site: Site,
    name: str,
    on_message: Callable[[aiomqtt.Message], None] | None = None,
    will: aiomqtt.Will | None = None,
) -> AsyncIterator[aiomqtt.Client]:
    """One connection as `name`. Raises `UnavailableError` if it cannot be made, or breaks."""

    class Inbox(asyncio.Queue[aiomqtt.Message]):
        """Hands each message on as it arrives, so that no backlog can form."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            if site.rig:
                _acknowledge_at_once(client)
            if on_message:
                on_message(item)

    url = urlsplit(site.mqtt.url)
    is_secure = url.scheme == "mqtts"
    client = aiomqtt.Client(
        url.hostname or "",
        url.port or (8883 if is_secure else 1883),
        # Unique, or two agents of one name would throw each other off the broker for ever.
        identifier=f"clockchoir-{name}-{secrets.token_hex(4)}",
        will=will,
        keepalive=_KEEPALIVE_S,
        # aiomqtt's own time-outs can swallow a cancellation.
        timeout=math.inf,
        queue_type=Inbox,
        tls_context=ssl.create_default_context() if is_secure else None,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_QUIET,
    )
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            await client.__aenter__()
        try:
            yield client
        finally:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(1):
                    await client.__aexit__(None, None, None)
    except (aiomqtt.MqttError, TimeoutError) as error:
        cause = str(error) or "it does not answer"
        raise UnavailableError(
            f"no connection to the broker at {site.mqtt.url}: {cause}; check that it runs, and mqtt.url"
        ) from None


async def publish(
    client: aiomqtt.Client, topic: str, message: Message, *, retain: bool, qos: int = 0
) -> None:
    async with asyncio.timeout(_TIMEOUT_S):
        await client.publish(topic, message.model_dump_json(), qos=qos, retain=retain)


def _acknowledge_at_once(client: aiomqtt.Client) -> None:
    """A broker that leaves Nagle's algorithm on stalls 40 ms for a delayed ACK: a whole epoch in a rig."""
    connection = client._client.socket()
    if isinstance(connection, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


@dataclass
class _Subscription:
    model: type[Message]
    handler: Callable[[Any], None]
    allowance: float = _BURST
    checked_s: float = field(default_factory=time.monotonic)


class BrokerLink:
    """Stays connected, checks what comes in, and keeps only the newest message waiting for each topic."""

    def __init__(self, site: Site, name: str, will: tuple[str, Message] | None = None) -> None:
        self._site, self._name = site, name
        self._will = aiomqtt.Will(will[0], will[1].model_dump_json(), qos=1, retain=True) if will else None
        self._most_per_s = MAX_MESSAGES_PER_EPOCH / site.interval_s * (site.rig.speed if site.rig else 1)
        self._subscriptions: dict[str, _Subscription] = {}
        self._outbox: dict[str, tuple[Message, bool]] = {}
        self._has_mail, self._is_idle = asyncio.Event(), asyncio.Event()
        self.connected = asyncio.Event()
        self.problem: str | None = None
        """Why it is not connected."""
        self.counts: Counter[str] = Counter()

    def subscribe(self, topic: str, model: type[M], handler: Callable[[M], None]) -> None:
        """Call before `run`."""
        self._subscriptions[topic] = _Subscription(model, handler)

    def send(self, topic: str, message: Message, *, retain: bool = False) -> None:
        self.counts["unsent_messages"] += topic in self._outbox and not retain
        self._outbox[topic] = message, retain
        self._is_idle.clear()
        self._has_mail.set()

    async def flush(self) -> None:
        if self.connected.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._is_idle.wait(), 1)

    async def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                # A new client each time: one that has lost its connection cannot be trusted again.
                async with connect(self._site, self._name, self._receive, self._will) as client:
                    if self._subscriptions:
                        async with asyncio.timeout(_TIMEOUT_S):
                            await client.subscribe([(topic, 0) for topic in self._subscriptions])
                    self.problem, retry_s = None, _FIRST_RETRY_S
                    self.connected.set()
                    await self._serve(client)
            except UnavailableError as error:
                self.counts["broker_losses"] += self.connected.is_set()
                self.problem = str(error)
            finally:
                self.connected.clear()
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    async def _serve(self, client: aiomqtt.Client) -> None:
        # The inbox stays empty, so the iterator only ever reports a lost connection.
        tasks = [asyncio.ensure_future(anext(client.messages)), asyncio.create_task(self._post(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _post(self, client: aiomqtt.Client) -> None:
        while True:
            while self._outbox:
                topic = next(iter(self._outbox))
                message, retain = self._outbox.pop(topic)
                await publish(client, topic, message, retain=retain)
            self._has_mail.clear()
            self._is_idle.set()
            await self._has_mail.wait()

    def _receive(self, incoming: aiomqtt.Message) -> None:
        subscription = self._subscriptions.get(incoming.topic.value)
        payload = incoming.payload
        if not subscription or not payload:
            return
        if len(payload) > MAX_MESSAGE_BYTES:
            self.counts["oversized_messages"] += 1
            return
        try:
            message = subscription.model.model_validate_json(payload)
        except ValidationError:
            self.counts["malformed_messages"] += 1
            return
        now_s = time.monotonic()
        earned = (now_s - subscription.checked_s) * self._most_per_s
        subscription.allowance, subscription.checked_s = min(_BURST, subscription.allowance + earned), now_s
        if subscription.allowance < 1:
            self.counts["excess_messages"] += 1
            return
        subscription.allowance -= 1
        subscription.handler(message)
