"""Publishes a message on a bare connection, as a service that the test stands in for would."""

import asyncio


async def publish(client, topic, message, *, retain, qos=0):
    async with asyncio.timeout(5):
        await client.publish(topic, message.model_dump_json(), qos=qos, retain=retain)
