import asyncio
import socket

import pytest

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.connection import connect
from fusiond.errors import RunError
from tests.services import free_port


def settings(*urls, **keys):
    return Broker.model_validate({"urls": list(urls), **keys})


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, 60))


async def take(client, count):
    heard = []
    async for message in client.messages():
        heard.append(message)
        if len(heard) == count:
            break
    return heard


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize("qos", [0, 1])
def test_a_burst_arrives_whole_and_in_order(mosquitto, library, protocol, qos):
    sent = [(f"küche/{i % 7}", b"%d" % i, False) for i in range(1500)]

    async def scenario():
        async with connect(settings(mosquitto.url, client=library, protocol=protocol, qos=qos)) as client:
            assert await client.subscribe([f"küche/{i}" for i in range(450)]) == []
            for topic, payload, _ in sent:
                await client.publish(topic, payload, qos)
            return await take(client, len(sent))

    assert run(scenario()) == sent


def test_what_is_published_just_before_closing_is_kept_and_marked_retained(mosquitto, library):
    large = bytes(range(256)) * 40_000  # more than the socket's buffer

    async def scenario():
        async with connect(settings(mosquitto.url, client=library)) as client:
            await client.publish("kept", large, qos=1, retain=True)
        async with connect(settings(mosquitto.url, client=library)) as client:
            await client.subscribe(["kept"])
            return await take(client, 1)

    assert run(scenario()) == [("kept", large, True)]


def test_an_unsubscribed_topic_is_no_longer_heard(mosquitto, library):
    async def scenario():
        async with connect(settings(mosquitto.url, client=library)) as client:
            await client.subscribe(["büro", "hall"])
            await client.unsubscribe(["büro"])
            await client.publish("büro", b"1")
            await client.publish("hall", b"2")
            return await take(client, 1)

    assert run(scenario()) == [("hall", b"2", False)]


def test_nagles_algorithm_is_off(mosquitto, library):
    async def scenario():
        async with connect(settings(mosquitto.url, client=library)) as client:
            return client._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

    assert run(scenario())


def test_the_next_url_is_tried_when_one_is_down(mosquitto, library):
    async def scenario():
        urls = f"mqtt://127.0.0.1:{free_port()}", mosquitto.url
        async with connect(settings(*urls, client=library)) as client:
            return str(client.endpoint)

    assert run(scenario()) == mosquitto.url


def test_an_unreachable_broker_is_named_without_its_password(library):
    port = free_port()

    async def scenario():
        async with connect(settings(f"mqtt://me:hunter2@127.0.0.1:{port}", client=library)):
            pass

    with pytest.raises(RunError, match=f"mqtt://127.0.0.1:{port}: connection refused") as caught:
        run(scenario())
    assert "hunter2" not in str(caught.value)


def test_a_lost_connection_ends_the_messages_with_an_error(mosquitto, library):
    async def scenario():
        async with connect(settings(mosquitto.url, client=library)) as client:
            mosquitto.kill()
            await take(client, 1)

    with pytest.raises(RunError, match=f"lost the broker at {mosquitto.url}"):
        run(scenario())
