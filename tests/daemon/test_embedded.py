"""The embedded broker: with real clients, with nodes that vanish, and with clients that ask too much."""

import asyncio
import gc
import random
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import paho.mqtt.client as paho
import psutil
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from fusiond.config.schema import Embedded
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.mqtt.embedded import connection, exchange, server
from fusiond.daemon.mqtt.embedded.exchange import MAX_UNREAD
from fusiond.daemon.mqtt.embedded.wire import Message
from tests.daemon.rigs import stated
from tests.services import Daemon, Listener, Mosquitto, free_port, program, wait_for, write_config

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


def last_words(sock):
    """All that arrives until the broker closes the connection."""
    return b"".join(iter(lambda: sock.recv(4096), b""))


def session_expiry(seconds):
    return b"\5\x11" + seconds.to_bytes(4)


def connected_5(port, name, expiry=0, keepalive=0):
    """An MQTT 5 connection that resumes its session, and whether there was one."""
    sock = socket.create_connection(("127.0.0.1", port), timeout=60)
    sock.sendall(packet(0x10, "MQTT", bytes([5, 0, 0, keepalive]), session_expiry(expiry), name))
    present, code, *_ = sock.recv(sock.recv(2)[1])
    assert code == 0
    return sock, present


def leave_a_session(port, name, expiry, farewell=b"\xe0\0", topic="readings"):
    with connected_5(port, name, expiry)[0] as sock:
        sock.sendall(packet(0x82, b"\0\1\0", topic, b"\1") + farewell)
        assert last_words(sock) == packet(0x90, b"\0\1\0\1")


def has_a_session(port, name):
    sock, present = connected_5(port, name)
    sock.close()
    return present


def send_readings(sock, count, topic="readings"):
    sock.sendall(packet(0x32, topic, b"\0\1", bytes(100)) * count)
    assert receives(sock, packet(0x40, b"\0\1") * count)


def beside_a_broker(scenario, **settings):
    """Run `scenario(port)` in a thread, with the broker in this process."""
    port = free_port()

    async def both():
        async with embedded.serve(Embedded(listen=f"127.0.0.1:{port}", **settings)):
            await asyncio.to_thread(scenario, port)

    asyncio.run(both())


@pytest.mark.parametrize("qos", "012")
@pytest.mark.parametrize(("sender", "receiver"), [("311", "5"), ("5", "311"), ("31", "31")])
def test_mosquittos_clients_exchange_a_retained_message_across_versions(site, sender, receiver, qos):
    where = ["-h", "127.0.0.1", "-p", str(site[1]), "-q", qos, "-t", f"versions/{sender}/{qos}"]
    subprocess.run([program("mosquitto_pub"), *where, "-V", sender, "-r", "-m", "küche"], check=True)
    command = [program("mosquitto_sub"), *where, "-V", receiver, "-C", "1", "-W", "30", "-F", "%r %q %p"]
    assert subprocess.check_output(command, text=True) == f"1 {min(qos, '1')} küche\n"


@pytest.mark.parametrize(
    ("protocol", "level", "clean", "name", "code"),
    [
        ("MQTT", 6, True, "a", 1),
        ("MQTT", 3, True, "a", 1),
        ("MQTT", 4, False, "", 2),
        ("MQIsdp", 3, True, "", 2),
    ],
    ids=["a later version", "a wrong name", "a lasting session with no id", "MQTT 3.1 with no id"],
)
def test_an_unusable_connect_is_refused_with_its_code(site, protocol, level, clean, name, code):
    with socket.create_connection(("127.0.0.1", site[1]), timeout=60) as sock:
        sock.sendall(packet(0x10, protocol, bytes([level, 2 * clean, 0, 0]), name))
        assert last_words(sock) == packet(0x20, bytes([0, code]))


@pytest.mark.parametrize("version", ["mqttv31", "mqttv311", "mqttv50"])
def test_a_mosquitto_bridge_connects_at_once_keeps_retained_messages_and_makes_no_loop(
    site, tmp_path, version
):
    bridge = f"connection {version}\naddress 127.0.0.1:{site[1]}\nbridge_protocol_version {version}"
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{bridge}\ntopic {version}/# both 1") as far,
        Listener(site[1], f"{version}/#") as here,
        Listener(far.port, f"{version}/#") as there,
    ):
        there.publish(f"{version}/there", "1", qos=1, retain=True)
        wait_for(lambda: here.messages, lambda: far.log)
        here.publish(f"{version}/here", "2", qos=1, retain=True)
        wait_for(lambda: there.payloads(f"{version}/here"))
        assert [payload for *_, payload in there.messages] == [b"1", b"2"]
        with Listener(far.port, f"{version}/here") as newcomer:
            wait_for(lambda: newcomer.messages, "the retained message")
    assert "Refused" not in far.log


@pytest.mark.parametrize(
    ("sent", "reason"),
    [
        (b"", 0x8D),
        (b"\x30\xff\xff\xff\x7f", 0x95),
        (packet(0x30, "a/#", b"\0"), 0x90),
        (packet(0x30, b"\0\x09a"), 0x81),
        (packet(0x20), 0x82),
        (packet(0xE0, b"\0", session_expiry(60)), 0x82),
    ],
    ids=["silence", "too large", "a wildcard", "cut short", "out of turn", "an expiry that comes too late"],
)
def test_an_mqtt_5_client_is_told_why_it_is_disconnected(site, sent, reason):
    with connected_5(site[1], "told", keepalive=0 if sent else 1)[0] as sock:
        sock.sendall(sent)
        assert last_words(sock) == packet(0xE0, bytes([reason, 0]))


def test_a_takeover_and_a_shutdown_are_given_as_reasons(tmp_path):
    port = free_port()
    with Daemon(write_config(tmp_path, {"g": stated()}, embedded={"listen": port})) as daemon:
        old, new = connected_5(port, "twin")[0], connected_5(port, "twin")[0]
    with old, new:
        assert (last_words(old), last_words(new)) == (packet(0xE0, b"\x8e\0"), packet(0xE0, b"\x8b\0"))
    assert "dropped the client twin at 127.0.0.1: it was replaced by one with the same id" in daemon.log


def test_the_session_expiry_in_disconnect_replaces_that_in_connect(site):
    leave_a_session(site[1], "shortened", 3600, packet(0xE0, b"\0", session_expiry(0)))
    leave_a_session(site[1], "lengthened", 1, packet(0xE0, b"\0", session_expiry(3600)))
    leave_a_session(site[1], "unchanged", 1)
    time.sleep(1.1)
    assert [has_a_session(site[1], name) for name in ("shortened", "lengthened", "unchanged")] == [0, 1, 0]


def test_a_session_that_expires_frees_its_queue_though_no_client_comes_or_goes(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(exchange, "time", clock)

    def queued():
        return sum(type(found) is Message and found.topic == "readings" for found in gc.get_objects())

    def scenario(port):
        with connected(port) as sender:
            leave_a_session(port, "patient", 3600)
            leave_a_session(port, "brief", 60)
            gc.collect()
            before = queued()
            send_readings(sender, 100)
            assert queued() == before + 200
            clock.monotonic = lambda: 61
            wait_for(lambda: queued() == before + 100, "one queue to be freed")

    beside_a_broker(scenario)


def test_the_queues_have_a_common_limit_which_costs_only_the_longest_their_sessions(monkeypatch, caplog):
    monkeypatch.setattr(exchange, "MAX_QUEUED", 1 << 20)  # room for three queues of 1,000 readings

    def scenario(port):
        leave_a_session(port, "modest", 3600, topic="other")
        for number in range(20):
            leave_a_session(port, f"greedy{number}", 3600)
        with connected(port) as sender:
            send_readings(sender, 10, "other")
            send_readings(sender, 1000)
        assert sum(has_a_session(port, f"greedy{number}") for number in range(20)) == 3
        assert has_a_session(port, "modest")

    beside_a_broker(scenario)
    assert caplog.text.count("queues are full") == 17


@pytest.mark.parametrize(("qos", "complaint"), [(0, "it does not read"), (1, "queues are full")])
def test_connected_clients_that_fall_behind_share_a_limit_too(monkeypatch, caplog, qos, complaint):
    monkeypatch.setattr(*((exchange, "MAX_QUEUED") if qos else (server, "MAX_UNSENT")), 4 << 20)
    count = (MAX_UNREAD >> 18) - 8  # too few to take any one client past its own limit

    def scenario(port):
        with ExitStack() as stack, Listener(port, "t") as reader:
            for _ in range(3):
                sock = stack.enter_context(connected(port))
                sock.sendall(packet(0x82, b"\0\1", "t", bytes([qos])))
                sock.recv(5)
            for _ in range(count):
                reader.publish("t", bytes(1 << 18), qos=1).wait_for_publish()
            wait_for(lambda: len(reader.messages) == count, "the client that reads to get everything")

    beside_a_broker(scenario)
    assert complaint in caplog.text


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
    monkeypatch.setattr(connection.log, "disabled", True)  # pytest would keep each line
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
    assert f"the limit is {connection.MAX_PACKET}" in caplog.text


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
