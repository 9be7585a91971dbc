import json

import numpy as np
import pytest
import yaml

from fusiond.config.load import load_config
from fusiond.errors import InputError
from fusiond.formats import packet_log
from fusiond.replay.job import Job
from tests.cases import BAD_LINK, case
from tests.runs import estimates, fusiond, simulate

START = 1772366400.0  # 2026-03-01T12:00:00Z


def write(folder, config, packets):
    (folder / "plant.yaml").write_text(config if isinstance(config, str) else yaml.safe_dump(config))
    (folder / "log.jsonl").write_bytes(b"".join(packet_log.line(*packet) for packet in packets))


def replay(folder, **outputs):
    Job(folder / "log.jsonl", folder / "plant.yaml", folder / "out.jsonl", **outputs).run()
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


def test_a_log_gives_one_message_for_each_of_the_engines_estimates(tmp_path):
    group = case("fading")
    for sensor in group["sensors"].values():
        sensor["link"] = BAD_LINK
    write(tmp_path, {"groups": {"g": group}}, [])
    groups = load_config(tmp_path / "plant.yaml").groups
    write(tmp_path, {"groups": {"g": group}}, packets := simulate(groups, 100))
    expected = estimates(groups, packets)
    assert len(expected) >= 95
    assert replay(tmp_path, plot=tmp_path / "out.svg") == [
        {
            "group": "g",
            "t": e.t,
            "x": e.x.tolist(),
            "P": e.P.tolist(),
            "value": e.value,
            "std": pytest.approx(e.std),
            "uncertainty": pytest.approx(1.96 * e.std),
            "sensors": e.sensors,
        }
        for e in expected
    ]
    assert "<svg" in (tmp_path / "out.svg").read_text()


@pytest.mark.parametrize("wrong", ["2099-01-01T00:00:00Z", "1970-01-01T00:00:12Z"])
@pytest.mark.parametrize("at", [0, 10])
@pytest.mark.parametrize("late", ["reorder", "newest"])
def test_after_one_absurd_stamp_the_next_reading_is_used(tmp_path, wrong, at, late):
    group = {
        "period": 1,
        "late": late,
        "guard": False,
        "model": {"process_noise": 1},
        "sensors": {"a": {"topic": "a", "noise": 1e-6}},
    }
    packets = [(START + i, "a", {"t": wrong if i == at else START + i, "y": float(i)}) for i in range(at + 2)]
    write(tmp_path, {"groups": {"g": group}}, packets)
    last = replay(tmp_path)[-1]
    assert (last["t"], last["value"]) == (START + at + 1, pytest.approx(at + 1, abs=0.01))


def test_stamps_are_read_in_the_zone_of_the_host_that_recorded_them(tmp_path, capsys):
    config = {"groups": {"g": {"period": 1, "sensors": {"a": {"topic": "a", "clock": "trust"}}}}}
    write(tmp_path, config, [(START, "a", {"t": "2026-03-01T17:45:00", "y": 5}, False, "Asia/Kathmandu")])
    assert [message["value"] for message in replay(tmp_path)] == [pytest.approx(5)]
    assert "a: 1 used" in capsys.readouterr().err


def test_learned_values_go_to_their_own_places_and_a_password_stays_out(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2")
    config = """
        broker: {url: h, username: me, password: "${SECRET}"}
        groups:
          g: {period: 1s, model: level, sensors: {a: &same {offset: 0}, b: *same}}
    """
    rng = np.random.default_rng(0)
    packets = [
        (START + i, f"fusiond/g/sensor/{name}", {"y": float(level + rng.normal(0, deviation))})
        for i, level in enumerate(np.cumsum(rng.normal(0, 0.3, 1500)))
        for name, deviation in (("a", 1), ("b", 3))
    ]
    write(tmp_path, config, packets)
    replay(tmp_path, learned=tmp_path / "learned.yaml")
    assert "hunter2" not in (tmp_path / "learned.yaml").read_text()
    learned = load_config(tmp_path / "learned.yaml")
    assert learned.broker.password.get_secret_value() == "hunter2"
    assert [sensor.noise[0][0] for sensor in learned.groups["g"].sensors.values()] == pytest.approx(
        [1, 9], rel=0.5
    )


def test_a_log_of_other_topics_is_refused_with_both(tmp_path):
    write(tmp_path, {"groups": {"g": {"period": 1, "sensors": {"a": {"topic": "a"}}}}}, [(START, "b", 1)])
    with pytest.raises(InputError, match="starts with 'b', and the first sensor listens on 'a'"):
        replay(tmp_path)


def test_a_log_without_a_configuration_says_that_it_needs_one(tmp_path):
    write(tmp_path, {}, [(START, "b", 1)])
    assert "needs --config" in fusiond("replay", tmp_path / "log.jsonl", status=2).stderr


def test_a_clock_that_is_unset_is_reported_once_and_its_sensor_is_used(tmp_path, capsys):
    config = {"groups": {"g": {"period": 1, "sensors": {"a": {"topic": "a"}}}}}
    write(tmp_path, config, [(START + i, "a", {"t": 12 + i, "y": 20 + i % 3}) for i in range(30)])
    assert replay(tmp_path)[-1]["t"] == START + 29
    assert capsys.readouterr().err.count("g/a: its clock is") == 1
