"""The embedded broker, with clients that ask too much of it."""

import socket
import subprocess
import threading
from contextlib import suppress

import pytest

from fusiond.daemon.mqtt.embedded_limits import MAX_PACKET, MAX_UNREAD
from tests.daemon.rigs import stated
from tests.services import Daemon, Listener, free_port, program, wait_for, write_config

CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("embedded")
    with Daemon(write_config(folder, {"g": stated()}, embedded={"listen": f"127.0.0.1:{port}"})) as daemon:
        yield daemon, port
        assert daemon.metric("fusiond_broker_connections_total") == 1
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def connected(port):
    sock = socket.create_connection(("127.0.0.1", port), timeout=60)
    sock.sendall(CONNECT)
    assert sock.recv(4) == b"\x20\x02\x00\x00"
    return sock


@pytest.mark.parametrize(("version", "accepted"), [("311", True), ("5", False), ("31", False)])
def test_another_mqtt_version_is_refused_at_once(site, version, accepted):
    command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(site[1]), "-t", "t", "-m", "1"]
    result = subprocess.run([*command, "-V", version], capture_output=True, text=True, timeout=30)
    assert (result.returncode == 0) == accepted
    assert accepted or "protocol version" in result.stderr.lower()


def test_a_new_client_gets_the_retained_messages_of_its_own_subscriptions_only(site):
    with Listener(site[1], "fusiond/g/availability", "theirs") as other:
        other.publish("theirs", "1", retain=True)
        wait_for(lambda: other.payloads("theirs"))
        with Listener(site[1], "fusiond/g/availability") as newcomer:
            wait_for(lambda: newcomer.payloads("fusiond/g/availability"))
    assert {topic for _, topic, _ in newcomer.messages} == {"fusiond/g/availability"}


def test_an_oversized_packet_ends_its_connection_unread(site):
    with connected(site[1]) as sock:
        sock.sendall(b"\x30\xff\xff\xff\x7f")
        assert sock.recv(1) == b""
    site[0].wait_for_log(f"the limit is {MAX_PACKET}")


def test_a_subscriber_that_does_not_read_is_dropped(site):
    with connected(site[1]) as sock, Listener(site[1]) as sender:
        sock.sendall(b"\x82\x06\x00\x01\x00\x01t\x00")
        sock.recv(5)
        for _ in range(2 * MAX_UNREAD >> 20):
            sender.publish("t", bytes(1 << 20))
        site[0].wait_for_log("a client that does not read")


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
