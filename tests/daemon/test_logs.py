import json
import logging

from fusiond.daemon import logs


def record(text="said", line=1, **about):
    return logging.makeLogRecord({"msg": text, "lineno": line, "levelname": "WARNING", **about})


def test_a_chatty_sensor_is_limited_and_its_next_line_says_by_how_much():
    now = 0.0
    limit = logs.RateLimit(lambda: now)
    assert sum(limit.filter(record(group="g", sensor="a")) for _ in range(100)) == logs.SUBJECT_BURST
    assert limit.filter(record(group="g", sensor="b"))
    now += 1 / logs.SUBJECT_RATE
    later = record(group="g", sensor="a")
    assert limit.filter(later)
    assert logs.TextLines().format(later).endswith("g/a: said (90 such lines left out)")


def test_many_groups_together_are_limited_but_hide_no_line_about_the_process():
    limit = logs.RateLimit(lambda: 0.0)
    assert sum(limit.filter(record(group=f"g{i}")) for i in range(5000)) == logs.TOTAL_BURST
    assert limit.filter(record("lost the broker", line=2))


def test_a_devices_text_cannot_forge_a_line_or_drive_the_terminal():
    entry = record("x\n2026-01-01 error forged\x1b[2J", group="g", sensor="s", event="reading")
    assert logs.TextLines().format(entry).endswith(r"g/s: x\n2026-01-01 error forged\x1b[2J")
    line = logs.JsonLines().format(entry)
    assert "\n" not in line
    assert json.loads(line).items() >= {"level": "warning", "group": "g", "event": "reading"}.items()
