import math
import random
import subprocess
import sys

import msgpack
import numpy as np
import pytest

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.pipeline import Pipeline
from fusiond.formats import packets
from fusiond.records import LocalPacket
from sensors_sim import Simulation
from tests.cases import BAD_LINK, case
from tests.formats.mutations import COUNT, mutate_bytes, mutate_value

PACKET = LocalPacket(
    group="küche",
    sensor="a",
    fingerprint="f",
    worker="w",
    tick=12,
    start=3,
    held=None,
    settled=10,
    mean=[0.1],
    covariance=[2.0],
    readings=[(11, [1.5, math.nan], 0.0)],
)


def test_a_packet_survives_the_wire_exactly():
    assert repr(packets.decode(packets.encode(PACKET))) == repr(PACKET)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "is not a msgpack array"),
        (b'{"t": 1}', "is not a msgpack array"),
        (msgpack.packb([True]), "does not start with a version"),
        (msgpack.packb([3, "later"]), "has version 3, but this fusiond reads version 2"),
        (packets.encode(PACKET._replace(tick=1.5)), "mistyped"),
        (packets.encode(PACKET._replace(mean=["1"])), "mistyped"),
        (msgpack.packb([1, *PACKET[:-1]]), "missing"),
    ],
)
def test_an_unreadable_packet_gets_its_reason(data, reason):
    with pytest.raises(packets.PacketError, match=reason):
        packets.decode(data)


BOMBS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
from fusiond.formats import checkpoints, packets
nested = b"\\xdd\\x00\\x20\\x00\\x00" * 500_000  # arrays in arrays, each claiming two million items
for data in (nested, b"\\x91" * 1_000_000, b"\\xdd\\xff\\xff\\xff\\xff", bytes(packets.MAX_BYTES + 1)):
    for parse, content in ((packets.decode, data), (checkpoints.decode, b"".join(checkpoints.seal(data)))):
        try:
            parse(content)
        except (packets.PacketError, checkpoints.DamagedError):
            print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_bombs_are_refused_under_a_one_gigabyte_cap(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    result = subprocess.run([sys.executable, "-c", BOMBS], capture_output=True, text=True, timeout=60)
    assert result.stdout.split() == ["refused"] * 8, result.stderr


def test_no_packet_crashes_the_centre_or_makes_it_publish_a_non_number():
    links = {"link": BAD_LINK}
    groups = {
        "matrix": case("fading", every_sensor=links, period=1, guard=True),
        "blind": case("tracking", every_sensor=links, fusion="diagonal", lag=1),
        "offline": case("delay", period=1),
        "learning": {"period": 1, "sensors": dict.fromkeys("abc", links)},
    }
    config, draw = Config.model_validate({"groups": groups}), random.Random(0)
    tried = refused = published = 0
    while tried < COUNT:
        worker, centre = (Pipeline(config, Assignment(role), role) for role in ("worker", "centre"))
        for step in Simulation(config.groups, seed=tried, ticks=60):
            now, received = step.truth[0][1], []
            readings = [(topic, msgpack.packb(payload), False) for _, topic, payload in step.packets]
            for topic, data, _, _ in worker.process(readings, now).messages:
                damaged = [mutate_bytes(data, draw) for _ in range(16)]
                damaged += [msgpack.packb(mutate_value(msgpack.unpackb(data), draw)) for _ in range(4)]
                tried += len(damaged)
                received += [(topic, payload, False) for payload in (data, *damaged)]
            draw.shuffle(received)
            for block in centre.process(received, now + 0.01).blocks:
                assert np.isfinite(block.x).all() and np.isfinite(block.P).all()
                assert (np.diagonal(block.P, axis1=1, axis2=2) >= 0).all()
                published += len(block.groups)
        refused += centre.bad_packets
    assert 0.1 * tried < refused < 0.9 * tried  # both the parser and the engine were reached
    assert published > tried / 500


def test_a_packet_of_version_1_is_read_and_still_written_where_it_is_enough():
    data = bytes.fromhex(
        "9c01a6737461746564a161b066623163303137663039343936363732a177ce6b49d200ce6b49d200c0ce6b49d1f891cb40347fff"
        "ffffffff91cb40d548b7cb7cb7cc9193ce6b49d20091cb4034800000000000cb0000000000000000"
    )
    packet = packets.decode(data)
    assert (packet.sensor, packet.readings, packet.version) == ("a", [(1_800_000_000, [20.5], 0.0)], 0)
    assert packets.encode(packet) == data
    newer = packet._replace(version=7, offline=True)
    assert packets.decode(packets.encode(newer)) == newer
