"""Clients for a server of ours on loopback."""

import asyncio
import json
import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from typing import NamedTuple

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from tests.support.commands import wait_for

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}
"""Headers with which `get` opens a WebSocket: status 101."""


class Answer(NamedTuple):
    status: int
    text: str = ""
    headers: object = None


def get(port, path, **headers):
    """Status 0 means that nothing listens."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        try:
            connection.request("GET", path, headers=headers)
            response = connection.getresponse()
        except ConnectionError:
            return Answer(0)
        return Answer(response.status, response.read().decode(errors="replace"), response.headers)


def metrics(port):
    """Each sample's value, by its name and the values of its labels."""
    families = text_string_to_metric_families(get(port, "/metrics").text)
    return {
        " ".join([sample.name.removeprefix("bci_online_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


@contextmanager
def in_background(work):
    """Run a coroutine on a thread of its own for as long as the block lasts; give its loop."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)

    def run():
        with closing(loop), suppress(asyncio.CancelledError):
            loop.run_until_complete(task)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        with suppress(RuntimeError):  # It has ended by itself.
            loop.call_soon_threadsafe(task.cancel)
        thread.join()


@contextmanager
def websocket(port, path):
    """Give a dictionary that fills with each topic's messages, once the first has come."""
    messages = {}

    async def collect():
        address = f"ws://127.0.0.1:{port}{path}"
        async with aiohttp.ClientSession() as session, session.ws_connect(address) as socket:
            async for message in socket:
                topic, _, text = message.data.partition(" ")
                messages.setdefault(topic, []).append(json.loads(text))

    with in_background(collect()):
        wait_for(lambda: messages, f"a message on {path}")
        yield messages
