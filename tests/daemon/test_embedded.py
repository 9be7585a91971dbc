"""The embedded broker: with real clients, with nodes that vanish, and with clients that ask too much."""

import asyncio
import gc
import random
import socket
import subprocess
import sys
import threading
from contextlib import suppress

import paho.mqtt.client as paho
import psutil
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from fusiond.config.schema import Embedded
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.mqtt.embedded import server
from fusiond.daemon.mqtt.embedded.exchange import MAX_UNREAD
from tests.daemon.rigs import stated
from tests.services import Daemon, Listener, free_port, program, wait_for, write_config

ACCEPTED, RESUMED = b"\x20\x02\x00\x00", b"\x20\x02\x01\x00"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("embedded")
    with Daemon(write_config(folder, {"g": stated()}, embedded={"listen": f"127.0.0.1:{port}"})) as daemon:
        yield daemon, port
        assert daemon.metric("fusiond_broker_connections_total") == 1
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def packet(first, *fields):
    body = b"".join(len(f).to_bytes(2) + f.encode() if isinstance(f, str) else f for f in fields)
    return bytes([first, len(body)]) + body


def greeting(name="", keepalive=0, clean=True, will=None, account=()):
    flags = 2 * clean | 4 * bool(will) | 0xC0 * bool(account)
    return packet(
        0x10, "MQTT", bytes([4, flags, 0, keepalive]), name, *([will, "gone"] * bool(will)), *account
    )


def connected(port, answer=ACCEPTED, **options):
    sock = socket.create_connection(("127.0.0.1", port), timeout=60)
    sock.sendall(greeting(**options))
    assert sock.recv(4) == answer
    return sock


def receives(sock, expected):
    data = b""
    while len(data) < len(expected) and (more := sock.recv(len(expected) - len(data))):
        data += more
    return data == expected


def beside_a_broker(scenario, **settings):
    """Run `scenario(port)` in a thread, with the broker in this process."""
    port = free_port()

    async def both():
        async with embedded.serve(Embedded(listen=f"127.0.0.1:{port}", **settings)):
            await asyncio.to_thread(scenario, port)

    asyncio.run(both())


@pytest.mark.parametrize("qos", "012")
@pytest.mark.parametrize(("sender", "receiver"), [("311", "5"), ("5", "311")])
def test_mosquittos_clients_exchange_a_retained_message_across_versions(site, sender, receiver, qos):
    where = ["-h", "127.0.0.1", "-p", str(site[1]), "-q", qos, "-t", f"versions/{sender}/{qos}"]
    subprocess.run([program("mosquitto_pub"), *where, "-V", sender, "-r", "-m", "küche"], check=True)
    command = [program("mosquitto_sub"), *where, "-V", receiver, "-C", "1", "-W", "30", "-F", "%r %q %p"]
    assert subprocess.check_output(command, text=True) == f"1 {min(qos, '1')} küche\n"


def test_an_older_mqtt_version_is_refused_at_once(site):
    command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(site[1]), "-t", "t", "-m", "1"]
    result = subprocess.run([*command, "-V", "31"], capture_output=True, text=True, timeout=30)
    assert "protocol version" in result.stderr.lower()


def test_mqtt_5_labels_subscriptions_and_passes_properties_on(site):
    client, heard = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5), []
    client.on_message = lambda _, __, message: heard.append(message)
    client.connect("127.0.0.1", site[1])
    for label, name, no_local in ((7, "five/+", False), (300, "five/#", False), (9, "own", True)):
        properties = Properties(PacketTypes.SUBSCRIBE)
        properties.SubscriptionIdentifier = label
        client.subscribe(name, options=SubscribeOptions(noLocal=no_local), properties=properties)
    properties = Properties(PacketTypes.PUBLISH)
    properties.ContentType, properties.UserProperty = "text/plain", ("unit", "°C")
    client.publish("own", "not for the sender")
    client.publish("five/a", "1", properties=properties)
    wait_for(lambda: client.loop() or heard)
    client.disconnect()
    assert (heard[0].topic, sorted(heard[0].properties.SubscriptionIdentifier)) == ("five/a", [7, 300])
    assert (heard[0].properties.ContentType, heard[0].properties.UserProperty) == (
        "text/plain",
        [("unit", "°C")],
    )


def test_a_silent_connection_is_closed_and_its_will_sent(site):
    with Listener(site[1], "wills/#") as heard, connected(site[1], keepalive=1, will="wills/asleep") as sock:
        assert sock.recv(1) == b""
        assert wait_for(lambda: heard.payloads("wills/asleep")) == [b"gone"]


def test_a_connection_that_is_taken_over_is_closed_and_its_will_sent(site):
    node = {"name": "node", "will": "wills/node"}
    with Listener(site[1], "wills/#") as heard, connected(site[1], **node) as old:
        with connected(site[1], **node) as new:
            assert old.recv(1) == b""
            new.sendall(packet(0x30, "wills/node", b"back") * 100 + packet(0xE0))  # and it leaves at once
            assert new.recv(1) == b""
        heard.publish("wills/node", "end")
        wait_for(lambda: b"end" in heard.payloads("wills/node"))
    assert heard.payloads("wills/node") == [b"gone", *[b"back"] * 100, b"end"]


def test_a_wrong_password_takes_nothing_over():
    def scenario(port):
        with connected(port, name="node", account=("me", "right")) as sock:
            connected(port, b"\x20\x02\x00\x04", name="node", account=("me", "wrong")).close()
            sock.sendall(packet(0xC0))
            assert receives(sock, packet(0xD0))

    beside_a_broker(scenario, username="me", password="right")


def test_a_persistent_session_gets_what_it_missed_until_it_acknowledges(site):
    port, session = site[1], {"name": "sleeper", "clean": False}
    with connected(port, **session) as sock:
        sock.sendall(packet(0x82, b"\0\1", "orders", b"\1") + packet(0xE0))
        assert receives(sock, packet(0x90, b"\0\1\1"))
    with connected(port) as sender:  # at QoS 2, a repeat counts once
        sender.sendall(packet(0x34, "orders", b"\0\5", b"wake") * 2 + packet(0x62, b"\0\5"))
        assert receives(sender, packet(0x50, b"\0\5") * 2 + packet(0x70, b"\0\5"))
    with connected(port, RESUMED, **session) as sock:
        assert receives(sock, packet(0x32, "orders", b"\0\1", b"wake"))
    with connected(port, RESUMED, **session) as sock:
        sock.sendall(packet(0x40, b"\0\1") + packet(0xC0))
        assert receives(sock, packet(0x3A, "orders", b"\0\1", b"wake") + packet(0xD0))
    with connected(port, RESUMED, **session) as sock:
        sock.sendall(packet(0xC0))
        assert receives(sock, packet(0xD0))


@pytest.mark.parametrize("returning", [True, False], ids=["one node that returns", "each another"])
def test_five_thousand_abandoned_connections_leave_descriptors_and_memory_flat(monkeypatch, returning):
    monkeypatch.setattr(server, "MAX_CLIENTS", 50)  # no keep-alive ends these, so the limit must

    def abandon(port, numbers):
        for number in numbers:
            sock = connected(port, name="node" if returning else f"node{number}", will="wills/x")
            sock.sendall(packet(0x82, b"\0\1", f"orders/{number}/#", b"\1"))
            assert receives(sock, packet(0x90, b"\0\1\1"))
            held.append(sock)
            if len(held) > 60:  # the broker has closed its end, though this one never said a word
                with held.pop(0) as oldest:
                    assert oldest.recv(1) == b""
        gc.collect()
        return psutil.Process().num_fds(), sys.getallocatedblocks()

    def scenario(port):
        descriptors, memory = abandon(port, range(200))
        later = abandon(port, range(200, 5200))
        assert later[0] <= descriptors + 2
        assert later[1] < memory + 1000  # Python objects: a fifth of one for each connection

    held = []
    monkeypatch.setattr(server.log, "disabled", True)  # pytest would keep each line
    try:
        beside_a_broker(scenario)
    finally:
        for sock in held:
            sock.close()


def test_damaged_packets_end_only_their_own_connection(site):
    draw = random.Random(0)
    five = packet(0x10, "MQTT", b"\5\6\0\0", b"\5\x11\0\0\0\1", "fuzz", b"\2\1\1", "w", "gone")
    talks = [
        greeting("fuzz", will="w") + packet(0x82, b"\0\1", "f/+", b"\1") + packet(0x33, "f/a", b"\0\1", b"x"),
        five + packet(0x82, b"\0\1\2\x0b\1", "f/#", b"\1") + packet(0x30, "f/a", b"\4\3", "t", b"x"),
    ]
    for _ in range(400):
        talk = bytearray(draw.choice(talks) + packet(0xA2, b"\0\2", "f/+"))
        for _ in range(draw.randint(1, 3)):
            talk[draw.randrange(len(talk))] = draw.randrange(256)
        with socket.create_connection(("127.0.0.1", site[1]), timeout=60) as sock, suppress(OSError):
            sock.sendall(talk)
            sock.shutdown(socket.SHUT_WR)
            while sock.recv(4096):
                pass
    connected(site[1]).close()
    assert "Traceback" not in site[0].log


def test_a_new_client_gets_the_retained_messages_of_its_own_subscriptions_only(site):
    with Listener(site[1], "fusiond/g/availability", "theirs") as other:
        other.publish("theirs", "1", retain=True)
        wait_for(lambda: other.payloads("theirs"))
        with Listener(site[1], "fusiond/g/availability") as newcomer:
            wait_for(lambda: newcomer.payloads("fusiond/g/availability"))
    assert {topic for _, topic, _ in newcomer.messages} == {"fusiond/g/availability"}


def test_an_oversized_packet_ends_its_connection_unread(caplog):
    def scenario(port):
        with connected(port) as sock:
            sock.sendall(b"\x30\xff\xff\xff\x7f")
            assert sock.recv(1) == b""

    beside_a_broker(scenario)
    assert f"the limit is {server.MAX_PACKET}" in caplog.text


def test_a_subscriber_that_does_not_read_is_dropped(site):
    with connected(site[1]) as sock, Listener(site[1]) as sender:
        sock.sendall(b"\x82\x06\x00\x01\x00\x01t\x00")
        sock.recv(5)
        for _ in range(2 * MAX_UNREAD >> 20):
            sender.publish("t", bytes(1 << 20))
        site[0].wait_for_log("it does not read")


def test_a_flood_waits_behind_a_quiet_sensor(site):
    daemon, port = site
    topic, count = b"fusiond/g/sensor/b", 300_000
    packet = bytes([0x30, len(topic) + 3, 0, len(topic)]) + topic + b"1"

    def flood():
        with suppress(OSError):
            sock.sendall(packet * count)

    with connected(port) as sock, Listener(port) as quiet:
        threading.Thread(target=flood, daemon=True).start()
        wait_for(lambda: daemon.metric("fusiond_readings_total", sensor="b") > 500)
        quiet.publish("fusiond/g/sensor/a", "2")
        wait_for(lambda: daemon.metric("fusiond_readings_total", sensor="a"))
        assert daemon.metric("fusiond_readings_total", sensor="b") < count / 10
