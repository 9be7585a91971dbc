import io
import json

import msgpack
import pytest

from fusiond.errors import InputError
from fusiond.formats import packet_log
from fusiond.formats.files import appending, replacing
from tests.formats.spy import NOW, Spy

GOOD = '{"received": 1.5, "topic": "x", "payload": {"y": 1}}\n'


def read(text, warn=pytest.fail):
    return list(packet_log.read(io.StringIO(text), "log.jsonl", warn))


def same_after_logging(payload, retained=False):
    """Whether a router makes the same of the payload from the wire and from a log."""
    live, replayed = Spy({"a": {"topic": "x"}}), Spy({"a": {"topic": "x"}})
    live.router.deliver("x", payload, NOW, retained)
    (packet,) = read(packet_log.line(NOW, "x", payload, retained).decode())
    deliver = (
        replayed.router.deliver if isinstance(packet.payload, bytes) else replayed.router.deliver_decoded
    )
    deliver(packet.topic, packet.payload, packet.received, packet.retained)
    return vars(live.channels["a"]) == vars(replayed.channels["a"])


@pytest.mark.parametrize("retained", [False, True])
@pytest.mark.parametrize(
    "payload",
    [
        b"21.5", b"", b"nan", b"\xff\x00", b'{"y":', b'{"y":NaN}', b'{"y":Infinity}',
        msgpack.packb({"t": NOW, "y": 2}), msgpack.packb({"y": float("inf")}),
        msgpack.packb({"y": 1, b"k": b"\xff"}), pytest.param(b"1" + b" " * 300_000, id="too large"),
    ],
)  # fmt: skip
def test_a_logged_payload_does_what_it_did_live(payload, retained):
    assert same_after_logging(payload, retained)


def test_an_ordinary_payload_is_logged_decoded_and_with_nothing_more():
    line = packet_log.line(1.5, "x", msgpack.packb({"y": 1}))
    assert json.loads(line) == json.loads(GOOD)


def test_blank_lines_comments_and_pythons_nan_are_read():
    packets = read(
        "# by hand\n\n" + GOOD + GOOD.replace("1}", "NaN}").replace("1.5", '"1970-01-01T00:00:02Z"')
    )
    assert [(packet.received, packet.payload) for packet in packets] == [(1.5, {"y": 1}), (2, {"y": "NaN"})]


def test_a_last_line_cut_short_is_left_out_with_a_warning():
    warnings = []
    assert len(read(GOOD + GOOD[:20], warnings.append)) == 1
    assert warnings == ["log.jsonl:2: the last line is incomplete, and was left out"]


@pytest.mark.parametrize(("tail", "packets"), [(GOOD[:20], 2), (GOOD.strip(), 3), ("", 2)])
def test_a_log_can_be_appended_to_after_a_crash(tmp_path, tail, packets):
    path = tmp_path / "log.jsonl"
    path.write_text(GOOD + tail)
    with appending(path) as file:
        file.write(GOOD.encode())
    assert len(read(path.read_text())) == packets


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{oops\n", "not valid JSON"),
        ("[1]\n", "one JSON object a line"),
        (GOOD.replace("received", "time"), "no 'received'"),
        (GOOD.replace("1.5", "1e308"), "'received' must be seconds"),
        (GOOD.replace('"x"', "5"), "'topic' must be text"),
        ('{"version": 2}\n', "version 2; this fusiond reads version 1"),
    ],
)
def test_a_bad_line_is_named(line, message):
    with pytest.raises(InputError, match=f"log.jsonl:2: .*{message}"):
        read(GOOD + line + GOOD)


def test_a_failed_run_leaves_the_old_output_and_no_draft(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(InputError), replacing(path) as file:
        file.write(b"new")
        raise InputError
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("out.csv", "old")]
