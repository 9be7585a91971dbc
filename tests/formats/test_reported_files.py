"""Layouts that were once misread, with invented values."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from fusiond.errors import InputError
from fusiond.formats.tables import track
from fusiond.formats.tables.options import Options
from fusiond.formats.tables.recording import Catalogue, Recording
from fusiond.formats.tables.table import Table
from fusiond.replay import inputs
from fusiond.replay.job import Job
from tests.formats.tables import meaning, table
from tests.formats.test_exports import rows, wide


def catalogue(*paths, warn=pytest.fail):
    texts = []
    for path in paths:
        with inputs.read(path, None, None, warn) as file:
            texts.append(path.with_suffix(".text"))
            texts[-1].write_bytes(file.path.read_bytes())
    return Catalogue(
        [Table(text.open, path.name, Options()) for text, path in zip(texts, paths, strict=True)]
    )


def saved(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        (
            "                  Temp     Hi    Out     In\n  Date    Time     Out   Temp    Hum   Temp\n"
            + "-" * 43,
            "   {}",
        ),
        ("\t\tTemp\tHi\tOut\tIn\nDate\tTime\tOut\tTemp\tHum\tTemp", "\t{}"),
    ],
    ids=["aligned", "tabs"],
)
def test_a_header_on_two_lines_gives_whole_names(header, cell):
    def row(i, t):
        return f"{t:%d/%m/%Y}" + "".join(map(cell.format, [f"{t:%H:%M}", 15.5, 15.9, 80, 21.5]))

    assert table(rows(header, row), quantity="temp").names == ["Temp Out", "In Temp"]
    assert meaning(rows(header, row), columns=["Temp Out"])[1][0] == [15.5]


def test_a_merged_cell_above_the_header_names_each_column_under_it():
    text = ",Cellar,,Attic,\n" + wide("Temp,Hum,Temp,Hum", 20, 50, 20, 50)
    assert table(text, quantity="hum").names == ["Cellar Hum", "Attic Hum"]


def test_a_devices_other_columns_of_one_unit_are_other_quantities():
    names = "CH1 Temp(℃),CH1 Kühle(℃),CH1 Luftfeuchte(%),CH2 Temp(℃),CH2 Kühle(℃),Bodenfeuchte1(%)"
    text = wide(names, 20, 21, 50, 20, 21, 48)
    assert table(text, quantity="temp").names == ["CH1 Temp(℃)", "CH2 Temp(℃)"]
    assert table(text, quantity="hum").names == ["CH1 Luftfeuchte(%)"]
    assert len(table(wide("Probe 1 (°C),Probe 2 (°C),Bath Temp (°C)", 20, 20, 20)).names) == 3


@pytest.mark.parametrize("cells", ["27,15,27,21,,", "27,15,4,,"], ids=["two split", "one split"])
def test_decimal_commas_that_push_empty_cells_out_are_refused(cells):
    with pytest.raises(InputError, match=r"data.csv:2: has \d cells, but the header has 5.*decimal comma"):
        table(rows("time,a,b,elevation,status", lambda i, t: f"{t:%FT%TZ},{cells}"))


def test_a_spare_comma_after_whole_numbers_is_no_decimal_comma():
    assert meaning(rows("time,a,b", lambda i, t: f"{t:%FT%TZ},27,28,"))[1][0] == [27, 28]


@pytest.mark.parametrize(
    ("levels", "noise", "warned"),
    [
        ([21, 17], 0.05, True),
        ([1013, 981], 0.1, True),
        ([21, 21, 15, 15], 0.1, True),
        ([21.3, 20.8, 20.9], 0.05, False),
    ],
)
@pytest.mark.parametrize("form", ["wide", "long"])
def test_columns_that_differ_far_more_than_their_noise_get_a_warning(levels, noise, warned, form):
    values = np.random.default_rng(0).normal(levels, noise, (60, len(levels))) + np.arange(60)[:, None] / 50
    if form == "wide":
        lines = [
            ",".join(f"s{i}" for i in range(len(levels))),
            *(",".join(map("{:.2f}".format, v)) for v in values),
        ]
        text = "\n".join(f"{t - 1 if t else 'time'},{line}" for t, line in enumerate(lines))
    else:
        text = "time,sensor,value\n" + "".join(
            f"{10 * t + i},s{i},{v:.2f}\n" for (t, i), v in np.ndenumerate(values)
        )
    assert any("their noise" in note and "--columns" in note for note in table(text).notes) == warned


@pytest.mark.parametrize("column", ["sensor", "tag"])
def test_a_long_table_with_too_many_names_is_told_the_limit(column):
    text = f"time,{column},value\n" + "".join(f"{t},s{i},20.5\n" for t in range(2) for i in range(1001))
    with pytest.raises(InputError, match="1,000 sensors, which is the limit"):
        table(text)


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_rows_that_come_faster_than_their_stamps_are_all_used(tmp_path, capsys, order):
    lines = [f"2026-03-13 22:00:{i // 5:02},{20 + i / 100:.2f},{20.1 + i / 100:.2f}" for i in range(60)]
    text = "\n".join(["Time,a,b", *lines[::order]])
    assert [row.values[0] for row in table(text).rows()] == pytest.approx(20 + np.arange(60) / 100)
    Job(saved(tmp_path, "in.csv", text), output=tmp_path / "out.csv").run()
    said = capsys.readouterr().err
    assert "period 0.2 s" in said and "duplicate" not in said


def test_rows_that_were_written_twice_are_not_spread():
    text = "time,a\n" + "".join(f"{t},{20 + t / 10}\n" * 2 for t in range(20))
    assert {row.t % 1 for row in table(text).rows()} == {0}


def opendocument(path):
    def cell(kind, attribute, value):
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{value}"/>'

    lines = ["".join(cell("string", "string-value", name) for name in ("time", "a", "b"))] + [
        cell("date", "date-value", f"2026-03-13T22:{i}0:00") + cell("float", "value", 20.5 + i)
        + cell("float", "value", 20.25 + i)
        for i in range(3)
    ]  # fmt: skip
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table")
    )
    body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="log">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


@pytest.mark.parametrize("ending", ["xls", "ods"])
def test_older_and_open_workbooks_are_read(tmp_path, ending):
    path = tmp_path / f"log.{ending}"
    if ending == "ods":
        opendocument(path)
    else:
        path.write_bytes(Path(__file__).with_name("log.xls").read_bytes())
    read = catalogue(path)
    found = list(Recording(read, read.series).rows())
    assert [row.values for row in found] == [[20.5 + i, 20.25 + i] for i in range(3)]
    assert [round(row.t) for row in found] == [1773439200 + 600 * i for i in range(3)]


def gpx(timed=range(12)):
    points = "".join(
        f'<trkpt lon="9.{i:04}" lat="47.{2 * i:04}"><ele>500</ele>'
        + f"<time>2026-07-14T09:00:{5 * i:02}Z</time>" * (i in timed)
        + "</trkpt>"
        for i in range(12)
    )
    return (
        '<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">'
        '<wpt lat="1" lon="2"><time>2020-01-01T00:00:00Z</time></wpt>'
        f"<trk><trkseg>{points}</trkseg></trk></gpx>"
    )


def fixes(more="", cells=lambda i: ""):
    return rows(f"time,lat,lon{more}", lambda i, t: f"{t:%FT%TZ},47.{2 * i:04},9.{i:04}{cells(i)}")


def test_gpx_and_a_table_of_fixes_are_receivers_of_one_location(tmp_path):
    phone = saved(
        tmp_path, "phone.csv", fixes(",elevation,speed,accuracy", lambda i: f",500,{i % 3},{5 + i % 2}")
    )
    read = catalogue(saved(tmp_path, "watch.gpx", gpx()), phone)
    found = track.find(read, Options())
    assert found.sensors == {
        "watch": {"value": ["watch.latitude", "watch.longitude"]},
        "phone": {"value": ["phone.lat", "phone.lon"], "accuracy": "phone.accuracy"},
    }
    watch = Recording(read, list(found.columns.values())[:2]).each_source()[0]
    assert [row.values for row in watch][-1] == [47.0022, 9.0011]


def test_sensors_that_were_carried_along_are_fused_unless_the_location_is_asked_for(tmp_path):
    read = catalogue(saved(tmp_path, "bike.csv", fixes(",pm25", lambda i: f",{7 + i % 3}")))
    assert track.find(read, Options()) is None and "--quantity location" in read.notes[0]
    for options in (Options(quantity="location"), Options(columns=["lat", "lon"])):
        assert track.find(read, options).sensors == {"gps": {"value": ["lat", "lon"]}}


def test_the_tracks_of_several_devices_are_not_fused_unasked(tmp_path):
    text = rows("time,device,lat,lon", lambda i, t: f"{t:%FT%TZ},van{i % 2},47.{2 * i:04},9.{i:04}")
    read = catalogue(saved(tmp_path, "vans.csv", text))
    with pytest.raises(InputError, match="several devices: van0, van1"):
        track.find(read, Options())
    assert list(track.find(read, Options(columns=["van1"])).sensors) == ["van1"]


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("route.gpx", gpx(timed=()), "no track point with a time"),
        ("cut.gpx", gpx()[:400], "cannot be read as a GPX file"),
        ("nmea.csv", fixes().replace(",47.", ",4700."), "no latitude in degrees"),
    ],
    ids=["no times", "cut short", "not degrees"],
)
def test_a_track_that_cannot_be_used_is_refused_with_the_cause(tmp_path, name, text, said):
    with pytest.raises(InputError, match=said):
        track.find(catalogue(saved(tmp_path, name, text)), Options())
