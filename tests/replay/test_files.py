"""Whole files: several at once, their units, the outputs, the summary and the report."""

import csv
import gzip
import json
from datetime import UTC, datetime, timedelta
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import yaml

from fusiond.config.load import load_config
from fusiond.errors import InputError
from fusiond.formats import packet_log
from fusiond.formats.tables.options import Options
from fusiond.replay.job import Job
from tests.runs import fusiond

START = datetime(2026, 3, 13, 10, tzinfo=UTC)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def room(minutes):
    return 21 + 2 * np.sin(np.asarray(minutes) / 60)


def noise(count, size=0.05, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def logger(name, minutes, columns, pattern="%F %T", hours=0):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        times = [f"{START + timedelta(hours=hours, minutes=float(m)):{pattern}}" for m in minutes]
        cells = [["" if v != v else f"{v:.4f}" for v in values] for values in columns.values()]
        csv.writer(file).writerows([["time", *columns], *zip(times, *cells, strict=True)])
    return Path(name)


def configured(**group):
    Path("c.yaml").write_text(yaml.safe_dump({"groups": {"g": group}}, sort_keys=False))
    return Path("c.yaml")


def replay(*inputs, options=None, **keys):
    Job(inputs, output=Path("out.csv"), options=Options(**options or {}), **keys).run()
    return list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8").splitlines()))


def column(rows, name="value"):
    return np.array([float(row[name] or "nan") for row in rows])


def test_each_file_is_a_sensor_whatever_its_clock_rate_and_unit(capsys):
    quick, slow = np.arange(0, 300, 2), np.arange(1, 300, 5)
    a = logger("a.csv", quick, {"Temp (°C)": room(quick) + noise(150), "RH": quick % 7}, "%FT%TZ")
    b = logger("b.csv", slow, {"temp_f": (room(slow) + noise(60, seed=1)) * 1.8 + 32}, "%FT%T+02:00", hours=2)
    rows = replay(a, b, options={"quantity": "temp"})
    minutes = np.union1d(quick, slow)
    assert list(rows[0]) == ["time", "value", "std", "a", "b", "uncertainty"]
    assert [row["time"] for row in rows] == [f"{START + timedelta(minutes=int(m)):%FT%TZ}" for m in minutes]
    assert column(rows) == pytest.approx(room(minutes), abs=0.3)
    said = capsys.readouterr().err
    assert "a.csv, b.csv: 210 rows of a, b; in °C, converting b from °F; period 120 s\n" in said
    assert "warning" not in said


@pytest.mark.parametrize("name", ["good", "good.csv", "GOO"])
def test_a_file_can_be_the_reference(name):
    minutes = np.arange(400)
    cheap = logger("cheap.csv", minutes + 0.5, {"temp": room(minutes + 0.5) + 1 + noise(400)})
    good = logger("good.csv", minutes[:300], {"temp": room(minutes[:300]) + noise(300, seed=1)})
    rows = replay(cheap, good, options={"reference": name})
    assert np.mean(column(rows)[-50:] - room(minutes[-50:] + 0.5)) == pytest.approx(0, abs=0.15)


def test_the_rows_of_another_quantity_change_no_estimate():
    own = [f"{60 * i},{name}_temp,{20 + i % 3 + j / 5}" for i in range(40) for j, name in enumerate("ab")]
    other = [f"{7 * i + 0.5},power,{i}" for i in range(330)]
    for name, lines in (("own.csv", own), ("all.csv", own + other)):
        Path(name).write_text("\n".join(["time,sensor,value", *lines]))
    assert replay(Path("all.csv"), options={"quantity": "temp"})[:80] == replay(Path("own.csv"))


def test_a_configuration_finds_its_sensors_by_file_and_converts_their_units():
    minutes = np.arange(30)
    a = logger("a.csv", minutes, {"temp": np.full(30, 20.0), "rh": minutes})
    b = logger("b.csv", minutes, {"temp": np.full(30, 68.0)})
    sensors = {"a": {"value": "temp", "unit": "°C"}, "b": {"unit": "°F", "range": [50, 90]}}
    assert column(replay(a, b, config=configured(period=60, sensors=sensors))) == pytest.approx(20)


def test_a_header_that_contradicts_the_configuration_is_reported(capsys):
    source = logger("in.csv", range(5), {"a (°C)": room(range(5)), "b (°F)": room(range(5))})
    replay(source, config=configured(period=60, sensors={"a (°C)": {}, "b (°F)": {}}), quiet=True)
    assert "give that sensor `unit: °F`" in capsys.readouterr().err


def test_what_was_learned_is_written_in_each_sensors_own_unit():
    minutes = np.arange(600)
    columns = {
        "a (°C)": room(minutes) + noise(600, 0.2),
        "b (°F)": (room(minutes) + noise(600, 0.2, 1)) * 1.8 + 35,
    }
    source = logger("in.csv", minutes, columns)
    first = replay(source, options={"reference": "a"}, learned=Path("learned.yaml"))
    b = load_config("learned.yaml").groups["table"].sensors["b (°F)"]
    assert (b.scale or [1])[0] * 69.8 + b.offset[0] == pytest.approx(72.8, abs=0.2)
    assert b.noise[0][0] == pytest.approx((0.2 * 1.8) ** 2, rel=0.5)
    assert column(replay(source, config=Path("learned.yaml")))[-100:] == pytest.approx(
        column(first)[-100:], abs=0.3
    )


def test_files_that_cannot_be_compared_are_refused_or_reported(capsys):
    a = logger("a.csv", range(9), {"temp": room(range(9))})
    Path("counted.csv").write_text("t,temp\n0,20\n1,21\n")
    with pytest.raises(InputError, match="cannot be put on one clock"):
        replay(a, Path("counted.csv"))
    with pytest.raises(InputError, match="named twice"):
        replay(a, Path("./a.csv"))
    replay(a, logger("b.csv", range(9), {"temp": room(range(9))}, "%FT%TZ", hours=1), quiet=True)
    said = capsys.readouterr().err
    assert "a.csv: the times name no zone" in said
    assert "b.csv: shares no time with another file" in said


def test_quiet_hides_no_loss_of_data(capsys):
    replay(logger("in.csv", [0, 1, 1, 2, 3], {"a": [20, 21, 22, 21, 20]}), quiet=True)
    assert (
        capsys.readouterr().err
        == "warning: 1 reading(s) of a had the time of an earlier row, which alone is used\n"
    )


def test_the_limit_on_sensors_is_stated():
    with pytest.raises(InputError, match=r"has 257 sensors, and the limit .* is 256"):
        replay(logger("in.csv", range(3), {f"s{i}": [20, 21, 20] for i in range(257)}))


def test_long_gaps_between_bursts_cost_no_ticks(capsys):
    minutes = [1440 * day + second / 60 for day in range(5) for second in range(10)]
    rows = replay(logger("in.csv", minutes, {name: 21 + noise(50, seed=ord(name)) for name in "abc"}))
    assert column(rows) == pytest.approx(21, abs=0.3)
    assert (
        int(capsys.readouterr().err.partition("table: ")[2].partition(" estimates")[0].rpartition(" ")[2])
        < 500
    )


def small_log():
    lines = [packet_log.line(START.timestamp() + t, "a", {"y": 20 + t % 3}) for t in range(20)]
    Path("in.jsonl").write_bytes(b"".join(lines))
    return Path("in.jsonl"), configured(period=1, sensors={"a": {"topic": "a"}})


@pytest.mark.parametrize("kind", ["log", "table"])
def test_the_outputs_format_follows_its_name(kind):
    pandas = pytest.importorskip("pandas")
    source, config = (
        small_log() if kind == "log" else (logger("in.csv", range(20), {"a": room(range(20))}), None)
    )
    for name in ("o.jsonl", "o.csv", "o.tsv", "o.csv.gz", "o.parquet"):
        Job(source, config, Path(name)).run()
    messages = [json.loads(line) for line in Path("o.jsonl").read_text().splitlines()]
    table = pandas.read_csv("o.csv", converters=dict.fromkeys(["value", "std", "uncertainty"], float))
    assert list(table) == ["time", "value", "std", "a", "uncertainty"]
    assert table[["value", "uncertainty"]].to_numpy().tolist() == [
        [m["value"], m["uncertainty"]] for m in messages
    ]
    assert [t.timestamp() for t in pandas.to_datetime(table.time, utc=True)] == [m["t"] for m in messages]
    assert Path("o.tsv").read_text() == Path("o.csv").read_text().replace(",", "\t")
    assert gzip.decompress(Path("o.csv.gz").read_bytes()) == Path("o.csv").read_bytes()
    assert pandas.read_parquet("o.parquet").equals(table)
    with pytest.raises(InputError, match="-o writes"):
        Job(source, config, Path("o.xlsx")).run()


def test_a_log_of_two_groups_gives_a_table_with_a_column_for_the_group():
    source, config = small_log()
    groups = {name: {"period": 1, "sensors": {sensor: {"topic": "a"}}} for name, sensor in ("ga", "hb")}
    config.write_text(yaml.safe_dump({"groups": groups}))
    rows = replay(source, config=config)
    assert [(row["group"], bool(row["a"]), bool(row["b"])) for row in rows[:2]] == [
        ("g", True, False),
        ("h", False, True),
    ]


CART = {
    "continuous": True,
    "states": ["position", "speed"],
    "transition": [[0, 1], [0, -0.2]],
    "noise_input": [[0], [1]],
    "process_noise": 0.3,
}


def cart(variance=0.04, **model):
    return configured(
        period=1, model=CART | model, sensors={"a": {"observation": [[1, 0]], "noise": variance}}
    )


def test_the_truth_gives_the_error_of_each_named_state_and_a_wrong_noise_is_called_wrong(capsys):
    fusiond("simulate", cart(), "--ticks", 600, "-o", "in.jsonl", "--truth", "truth.jsonl")
    rows = replay(Path("in.jsonl"), config=cart(), truth=Path("truth.jsonl"), full=True, plot=Path("p.svg"))
    truth = np.array([json.loads(line)["x"] for line in Path("truth.jsonl").read_text().splitlines()])
    errors = np.c_[column(rows, "position"), column(rows, "speed")] - truth
    position, speed = np.sqrt(np.mean(errors**2, axis=0))
    said = capsys.readouterr().err
    assert f"RMSE {position:.4g} in position, {speed:.4g} in speed" in said
    assert float(said.partition("normalised squared error ")[2].split()[0]) == pytest.approx(1, abs=0.2)
    assert float(said.partition("consistency ")[2].split()[0]) == pytest.approx(1, abs=0.3)
    assert "warning" not in said
    assert all(f"<!-- {name} -->" in Path("p.svg").read_text() for name in CART["states"])

    for factor, words in ((0.1, "too narrow"), (10, "too wide")):
        replay(Path("in.jsonl"), config=cart(0.04 * factor, process_noise=0.3 * factor), quiet=True)
        said = capsys.readouterr().err
        assert "the stated noise does not fit" in said
        assert words in said


def test_the_truth_may_be_a_table_in_another_unit(capsys):
    minutes = np.arange(50)
    source = logger("in.csv", minutes, {"a (°C)": room(minutes) + noise(50)})
    rows = replay(
        source, truth=logger("truth.csv", minutes, {"bath (°F)": room(minutes) * 1.8 + 32}), quiet=True
    )
    rmse = float(capsys.readouterr().err.partition("RMSE ")[2].split()[0])
    assert rmse == pytest.approx(np.sqrt(np.mean((column(rows) - room(minutes)) ** 2)), rel=0.01)


def test_a_transition_that_looks_continuous_is_questioned(capsys):
    replay(
        logger("in.csv", np.arange(5) / 60, {"a": room(range(5))}), config=cart(continuous=False), quiet=True
    )
    assert "add `continuous: true`" in capsys.readouterr().err


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.rows, self.pre, self._tag = set(), [], [], "", None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        elif tag == "td":
            self.rows[-1].append("")
        self._tag = self._tag if tag == "i" else tag

    def handle_endtag(self, tag):
        self._tag = self._tag if tag == "i" else None

    def handle_data(self, data):
        if self._tag == "td":
            self.rows[-1][-1] += data
        elif self._tag == "pre":
            self.pre += data


def test_the_report_compares_each_sensor_with_the_reference_and_keeps_names_as_text():
    minutes, name = np.arange(800), '<script>"{{ 7 }}" 温'
    truth = room(minutes)
    scaled, frozen = 1.1 * truth - 1.5 + noise(800), truth + noise(800, seed=1)
    scaled[np.arange(800) % 10 == 3], frozen[500:] = np.nan, frozen[499]
    source = logger(
        "in.csv",
        minutes,
        {
            name: scaled,
            "frozen": frozen,
            "fine": truth + noise(800, seed=2),
            "bath": truth + noise(800, 0.01, 3),
        },
    )
    replay(source, options={"reference": "bath"}, report=Path("r.html"))
    page = Page(Path("r.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert page.links and all(link.startswith("data:image/png") for link in page.links)

    sensor, against, *figures, missing = page.rows[1]
    gain, offset, r2, rmse = (float(figure.replace("−", "-")) for figure in figures[:4])
    assert (sensor, against, missing) == (name, "bath", "10.0%")
    assert (gain, offset, r2) == (
        pytest.approx(1.1, abs=0.01),
        pytest.approx(-1.5, abs=0.1),
        pytest.approx(1, abs=0.01),
    )
    assert rmse == pytest.approx(np.sqrt(np.nanmean((scaled - truth) ** 2)), rel=0.05)
    assert any(row[:1] == ["frozen"] and row[1] in ("stuck", "faulty") and row[4] for row in page.rows)

    Path("deployed.yaml").write_text(page.pre, encoding="utf-8")
    learned = load_config("deployed.yaml").groups["table"].sensors[name]
    assert (learned.scale or [1])[0] * 21 + learned.offset[0] == pytest.approx(21.6, abs=0.25)


def test_a_report_holds_nothing_of_the_broker():
    source, config = small_log()
    config.write_text(config.read_text() + "broker: {url: 'mqtt://me:hunter2@somewhere'}\n")
    replay(source, config=config, report=Path("r.html"))
    assert "topic: a" in (page := Path("r.html").read_text(encoding="utf-8"))
    assert "hunter2" not in page
