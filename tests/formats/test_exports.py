"""Files in the layouts of real loggers and archives, with invented values."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from fusiond.errors import InputError
from fusiond.formats import packet_log
from fusiond.formats.tables import quantities, unpack
from tests.formats.tables import meaning, table

START = datetime(2026, 3, 13, 22, tzinfo=UTC)


def rows(header, spell, count=12, step=3600):
    """`spell` gives a row from its number and its time."""
    return "\n".join([header, *(spell(i, START + timedelta(seconds=step * i)) for i in range(count))]) + "\n"


def wide(names, *levels):
    """Columns that wobble about these levels."""
    return rows(
        f"time,{names}", lambda i, t: ",".join([f"{t:%FT%TZ}", *(f"{x + i % 3 / 10:.1f}" for x in levels)])
    )


def times(read):
    return [row.t for row in read.rows()]


HOURS = [START.timestamp() + 3600 * i for i in range(12)]


@pytest.mark.parametrize(
    ("name", "quantity", "unit"),
    [
        ("Temp, °C (LGR S/N: 1, SEN S/N: 1)", "temperature", "°C"),
        ("Temperature_Fahrenheit", "temperature", "°F"),
        ("door（°F）", "temperature", "°F"),
        ("temp_f", "temperature", "°F"),
        ("door [deg F]", "temperature", "°F"),
        ("PM2.5(µg/m³)", "PM2.5", "µg/m³"),
        ("pm10_atm", "PM10", ""),
        ("pm1_0", "PM1", ""),
        ("sensor.thermo_humidity_sensor_battery", "battery", ""),
        ("sensor.power_strip_temperature", "temperature", ""),
        ("AirTC_Max", "temperature (highest)", ""),
        ("Dew Point (°C)", "dew point", "°C"),
        ("baro (inHg)", "pressure", "inHg"),
        ("flow_in", "flow", ""),
        ("probe_f", "", ""),
        ("probe (left)", "", ""),
        ("bmp280_1", "", ""),
        ("max31865", "", ""),
    ],
)
def test_a_name_gives_its_quantity_and_unit(name, quantity, unit):
    assert quantities.meaning(name) == (quantity, unit)


def test_sensors_that_are_lettered_have_no_units():
    read = table(wide("temp_a,temp_b,temp_c,temp_f", 20, 20, 20, 20))
    assert [series.unit for series in read.series] == [""] * 4


INFLUX = """#group,false,false,false,false,true,true,true,true
#datatype,string,long,dateTime:RFC3339,double,string,string,string,string
,result,table,_time,_value,_field,_measurement,device_id,position
"""


def influx(*series):
    """Each series is a field, a device, a position and a level."""
    return INFLUX + "".join(
        f",,{n},2026-03-13T10:0{i}:0{n}Z,{level + i / 10},{field},air,{device},{position}\n"
        for n, (field, device, position, level) in enumerate(series)
        for i in range(4)
    )


def history(header, *entities):
    return header + "".join(
        f"\n{name},{state},2026-03-13T10:0{i}:0{n}Z{rest}"
        for n, (name, state, rest) in enumerate(entities)
        for i in range(4)
    )


ARCHIVE = rows(
    "sensor_id;sensor_type;location;lat;lon;timestamp;temperature;humidity",
    lambda i, t: f"4001;DHT22;2002;10.000;20.000;{t:%FT%T};15.{i}5;69.{i}5",
)
MIXED = {
    "named columns": (
        wide("PM2.5(µg/m³),Temperature_Fahrenheit,Relative_Humidity", 2, 68, 41),
        "TEMP",
        ["Temperature_Fahrenheit"],
    ),
    "like values": (wide("temp1,temp2,rh1,rh2", 21, 21, 22, 22), "hum", ["rh1", "rh2"]),
    "a part of a column's name": (
        wide("temp1,Relative_Humidity,rh2", 21, 40, 41),
        "relative",
        ["Relative_Humidity", "rh2"],
    ),
    "units alone": (wide("a (°C),b (%),c (°C)", 21, 22, 21), "temp", ["a (°C)", "c (°C)"]),
    "values alone": (wide("foo,bar", 21, 1013), "bar", ["bar"]),
    "a maximum": (wide("AirTC_Avg,AirTC_Max,RH", 21, 22, 50), "temp", ["AirTC_Avg"]),
    "ids and coordinates": (ARCHIVE, "temp", ["temperature"]),
    "Home Assistant": (
        history(
            "entity_id,state,last_changed",
            ("sensor.a_temperature", 21, ""),
            ("sensor.a_humidity", 48, ""),
            ("sensor.b_temperature", 22, ""),
        ),
        "temperature",
        ["sensor.a_temperature", "sensor.b_temperature"],
    ),
    "InfluxDB": (
        influx(*[(f, d, "x", 21) for f in ("humidity", "temperature") for d in ("A1", "A2")]),
        "temp",
        ["A1", "A2"],
    ),
    "unheard-of fields": (
        influx(("foo", "A1", "x", 21), ("bar", "A1", "x", 21), ("foo", "A2", "x", 21)),
        "foo",
        ["A1", "A2"],
    ),
    "long form with two columns": (
        "time,device,temp,rh\n0,a,20,50\n0,b,21,51\n1,a,22,52\n",
        "temp",
        ["a", "b"],
    ),
}


@pytest.mark.parametrize("form", MIXED)
def test_several_quantities_are_listed_and_one_is_chosen_by_a_part_of_its_name(form):
    text, quantity, names = MIXED[form]
    with pytest.raises(InputError, match=r"several quantities(.|\n)*--quantity"):
        table(text)
    assert table(text, quantity=quantity).names == names


def test_a_part_that_fits_two_quantities_or_none_is_refused():
    text = wide("PM2.5,PM10,temp", 5, 6, 7)
    with pytest.raises(InputError, match=r"fits several quantities:\n  PM2.5: PM2.5\n  PM10: PM10$"):
        table(text, quantity="pm")
    with pytest.raises(InputError, match="fits none"):
        table(text, quantity="ozone")


@pytest.mark.parametrize(
    ("names", "levels"),
    [
        ("temp_a,temp_b,reference", (21, 22, 21)),
        ("shelf,desk,door", (21, 22, 3300)),
        ("a,b", (-0.4, 0.5)),
        ("ch_a,ch_b", (20, 3300)),
    ],
)
def test_sensors_of_one_quantity_are_all_taken_and_a_far_one_is_mentioned(names, levels):
    read = table(wide(names, *levels))
    assert read.names == names.split(",")
    assert any("near 3300" in note for note in read.notes) == (3300 in levels)


def test_columns_with_no_names_on_unlike_levels_are_not_fused():
    with pytest.raises(InputError, match="several quantities"):
        table(wide("", 6, 30, 29, 0, 1500).partition("\n")[2])


def test_counts_and_constants_are_left_out_aloud_and_can_be_asked_for():
    text = rows("time,n,height,shelf,desk", lambda i, t: f"{t:%FT%T},{5000 + i},120,21.{i},21.{i % 5}")
    read = table(text)
    assert read.names == ["shelf", "desk"]
    assert "left out: n (an id, a count or a coordinate); height (a constant)" in read.notes[0]
    assert table(text, columns=["n"]).names == ["n"]


def test_a_series_that_a_quantity_leaves_in_doubt_is_not_dropped_silently():
    read = table(wide("temp,humidity,shelf", 21, 50, 21), quantity="temp")
    assert read.names == ["temp"]
    assert "shelf" in read.notes[0]


def test_a_campbell_table_loses_its_record_number_and_keeps_Ts():
    header = (
        '"TOA5","Site","CR1000"\n"TIMESTAMP","RECORD","Ta","Ts"\n"TS","RN","Deg C","Deg F"\n"","","Smp","Smp"'
    )
    read = table(rows(header, lambda i, t: f'"{t:%F %T}",{7 * i},21.{i},70.{i}'))
    assert [(series.name, series.unit) for series in read.series] == [("Ta", "°C"), ("Ts", "°F")]


def test_a_T_with_a_unit_of_temperature_is_no_time():
    assert table("Time (sec),T (deg C)\n0,7.5\n600,7.4\n").names == ["T (deg C)"]


HOBO = (
    '"Plot Title: demo"\n"#","Date Time, GMT-05:00",'
    '"Temp, °C (S/N: 1, LBL: a)","Temp, °C (S/N: 1, LBL: b)","RH, % (S/N: 1)"'
)


def hobo(pattern):
    return rows(HOBO, lambda i, t: f"{i},{t - timedelta(hours=5):{pattern}},12.{i},12.{i % 4},60")


@pytest.mark.parametrize(
    "pattern", ["%y/%m/%d %T", "%d/%m/%y %T", "%m/%d/%y %r", "%y-%m-%d %T", "%y.%m.%d %T"]
)
def test_short_dates_take_the_order_in_which_one_day_follows_another_and_the_headers_zone(pattern):
    assert times(table(hobo(pattern), quantity="temp")) == HOURS


def test_short_dates_with_a_row_a_day_are_not_guessed():
    with pytest.raises(InputError, match="--date-order"):
        table("date,a\n25/06/14,1\n25/06/15,2\n25/06/16,3\n")


@pytest.mark.parametrize(
    ("columns", "taken"),
    [
        ("Temp, °C (S/N: 1, LBL: b)", [1]),
        ("Temp, °C (S/N: 1, LBL: b),Temp, °C (S/N: 1, LBL: a)", [1, 0]),
        ("lbl: a", [0]),
        ("RH", [2]),
    ],
)
def test_a_name_with_commas_is_chosen_whole_or_by_a_part(columns, taken):
    names = ["Temp, °C (S/N: 1, LBL: a)", "Temp, °C (S/N: 1, LBL: b)", "RH, % (S/N: 1)"]
    assert table(hobo("%F %T"), columns=columns.split(",")).names == [names[i] for i in taken]


def test_a_part_that_fits_two_columns_is_refused():
    with pytest.raises(InputError, match="fits several"):
        table(hobo("%F %T"), columns=["Temp"])


def test_series_that_differ_in_a_second_tag_stay_apart():
    assert meaning(influx(("temperature", "n1", "shelf", 20), ("temperature", "n1", "desk", 21)))[0] == [
        "shelf",
        "desk",
    ]
    text = "time,device,probe,value\n" + "".join(
        f"{t},{d},{p},2{t}.5\n" for t in range(3) for d in "ab" for p in "xy"
    )
    assert meaning(text)[0] == ["a.x", "a.y", "b.x", "b.y"]


def test_a_column_of_remarks_does_not_split_a_sensor():
    text = "time,sensor,value,remark\n" + "".join(
        f"{t},{s},2{t}.5,{'ok' if t % 2 else 'hm'}\n" for t in range(6) for s in "ab"
    )
    assert meaning(text)[0] == ["a", "b"]


def test_a_slip_in_a_sensors_name_makes_no_new_sensor_unless_both_report_together():
    text = "time,sensor,value\n0,shelf,20.5\n1,Shelf.,20.6\n2,shelf,20.7\n0,T,21.5\n0,t,22.5\n"
    assert meaning(text) == (
        ["shelf", "T", "t"],
        {0: [20.5, 21.5, 22.5], 1: [20.6, None, None], 2: [20.7, None, None]},
    )


def test_a_long_table_may_state_each_sensors_unit_in_a_column():
    text = "time,sensor,value,unit\n0,a,20.5,°C\n0,b,68.5,°F\n1,a,20.6,°C\n1,b,68.6,°F\n"
    assert [(series.name, series.unit) for series in table(text).series] == [("a", "°C"), ("b", "°F")]


def test_a_thermostats_reading_is_fused_and_its_setpoint_is_not():
    header = "entity_id,state,last_changed,current_temperature,hvac_action,temperature"
    read = table(
        history(header, ("sensor.room_temperature", 20.5, ""), ("climate.room", "heat", ",20.7,idle,23"))
    )
    assert read.names == ["sensor.room_temperature", "climate.room"]
    assert {value for row in read.rows() for value in row.values if value == value} == {20.5, 20.7}
    assert "climate.room.temperature" in read.notes[0]


def test_text_among_one_sensors_values_is_reported_beside_a_sensor_of_words():
    text = "time,sensor,value\n0,a,20.5\n0,door,open\n1,a,fault\n1,door,shut\n2,a,20.6\n"
    assert table(text).notes == [
        "data.csv: left out: door (text)",
        "data.csv:4: 'fault' in `a` is not a number, so it is missing",
    ]


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("#YY  MM DD hh mm  a  b\n#yr  mo dy hr mn  degC  degC", "%Y %m %d %H %M  "),
        ("Year,Month,Day,Hour,a,b", "%Y,%m,%d,%H,"),
        (
            "Source,Id,Lat,Lon,Zone,Height,Unit\nX,1,40.5,8.5,-7,20,c\nYear,Month,Day,Hour,Minute,a,b",
            "%Y,%b,%d,%H,%M,",
        ),
        ("day,month,year,time,a,b", "%d,%m,%y,%H:%M,"),
        ("Year,DOY,MST,a,b", "%Y,%j,%H%M,"),
        ("YYYYMMDD,HH,a,b", "%Y%m%d,%H,"),
        ("Date,Hour,a,b", "%d.%m.%Y,%H,"),
    ],
)
def test_a_date_in_several_columns_is_joined(header, pattern):
    read = table(rows(header, lambda i, t: f"{t:{pattern}}15.{i}{pattern[-1]}15.{i % 3}"))
    assert (read.names, times(read)) == (["a", "b"], HOURS)


LABVIEW = (
    "LabVIEW Measurement\t\nDate\t2026/03/13\nTime\t10:00:00.5\n***End_of_Header***\t\n\nChannels\t2\t\t\n"
    "Date\t2026/03/13\t2026/03/13\t\nY_Unit_Label\tDeg C\tDeg C\t\n"
    "X_Dimension\tTime\tTime\t\nDelta_X\t1.0\t1.0\t\n"
    "***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n0.0\t21.5\t21.25\n60.0\t21.75\t21.5\n"
)
TINYTAG = (
    ",Time,a,b\nS/N,,111111,222222\nType,,TGU-4017,TGU-4017\n"
    "1,2026-03-13 10:00:00,21.5 °C,21.25 °C\n2,2026-03-13 10:01:00,21.75 °C,21.5 °C\n"
)


@pytest.mark.parametrize("text", [LABVIEW, TINYTAG], ids=["above", "below"])
def test_details_around_the_header_are_not_rows(text):
    assert meaning(text) == (["a", "b"], {0: [21.5, 21.25], 60: [21.75, 21.5]})
    assert [series.unit for series in table(text).series] == ["°C", "°C"]


@pytest.mark.parametrize(
    ("stray", "words"),
    [("2000-01-01T00:00:00Z", "26 years before"), ("2026-09-13T00:00:00Z", "183 days after")],
)
def test_a_stray_date_is_reported_with_its_line_and_left_out_of_the_span(stray, words):
    read = table(wide("a", 21).replace("2026-03-14T01:00:00Z", stray))
    assert f"data.csv:5: the time {stray} lies {words} the rest" in read.notes[0]
    assert read.span == (HOURS[0], HOURS[-1])


def test_joined_files_are_two_sensors_unless_they_continue_or_repeat_each_other():
    first, second = wide("temp", 20), wide("temp", 21)
    joined = table(first + second)
    assert joined.names == ["temp", "temp (2)"]
    assert "data.csv:15: the header comes again" in joined.notes[0]
    assert meaning(first + second)[1][0] == [20, 21]
    assert table(first + first).names == table(first + second.replace("2026-03", "2026-04")).names == ["temp"]
    assert "give them apart" in table(first + second.partition("\n")[2]).notes[0]
    with pytest.raises(InputError, match="a second header"):
        table(first + wide("rh", 50))


def test_the_lines_of_mosquitto_sub_are_a_packet_log():
    entries = [
        {"tst": "2026-03-13T23:00:00.500000Z+0100", "topic": "a", "retain": 0, "payload": {"y": 1}},
        {"tst": 1773439201, "topic": "a", "retain": 1, "payload": '{"y": 2}'},
    ]
    packets = packet_log.read(io.StringIO("\n".join(map(json.dumps, entries))), "log", pytest.fail)
    assert [packet[:4] for packet in packets] == [
        (HOURS[0] + 0.5, "a", {"y": 1}, False),
        (HOURS[0] + 1, "a", b'{"y": 2}', True),
    ]


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for (row, column), value in cells.items():
            sheet.cell(row + 1, column + 1, value)
    book.save(data := io.BytesIO())
    return data.getvalue()


def parquet(**columns):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    arrays = {
        name: pa.array(values, pa.float32() if name == "a" else None) for name, values in columns.items()
    }
    pq.write_table(pa.table(arrays), data := io.BytesIO(), compression="zstd")
    return data.getvalue()


@pytest.fixture
def unpacked(tmp_path):
    def read(content, sheet=None, warn=pytest.fail):
        (tmp_path / "file").write_bytes(content)
        with unpack.as_text(tmp_path / "file", "file", sheet, warn) as (path, _):
            return path.read_bytes()

    return read


PLAIN = b"time,a,b\n2026-03-13 00:00:00,21.1,\n2026-03-13 00:01:00,21.2,22\n"
COLUMNS = {"time": [datetime(2026, 3, 13), datetime(2026, 3, 13, 0, 1)], "a": [21.1, 21.2], "b": [None, 22]}
CELLS = {
    (r, c): value
    for c, (name, values) in enumerate(COLUMNS.items())
    for r, value in enumerate([name, *values])
}
PACKED = {
    "gzip": lambda: gzip.compress(PLAIN),
    "bzip2": lambda: bz2.compress(PLAIN),
    "xz": lambda: lzma.compress(PLAIN),
    "zip": lambda: zipped({"a.csv": PLAIN}),
    "workbook": lambda: workbook(about={(0, 0): "Notes"}, data=CELLS),
    "parquet": lambda: parquet(**COLUMNS),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_packed_table_means_what_its_text_does_and_a_cut_one_is_refused(unpacked, kind):
    content = PACKED[kind]()
    assert meaning(unpacked(content)) == meaning(PLAIN)
    with pytest.raises(InputError, match=r"file: (cannot be|is a damaged)"):
        unpacked(content[:-20])


def test_a_sheet_that_is_not_read_is_named_and_can_be_chosen(unpacked):
    content, warnings = workbook(one=CELLS, two=CELLS | {(0, 1): "c"}), []
    assert meaning(unpacked(content, warn=warnings.append))[0] == ["a", "b"]
    assert "not two; --sheet" in warnings[0]
    assert meaning(unpacked(content, "TWO"))[0] == ["c", "b"]


BOMBS = {
    "gzip": (lambda: gzip.compress(b"0,1\n" * 2**18) * 4000, "unpacks to more than"),
    "gzip twice": (lambda: gzip.compress(gzip.compress(PLAIN)), "packed more than once"),
    "two files": (lambda: zipped({"a.csv": PLAIN, "b.csv": PLAIN}), "holds a.csv, b.csv"),
    "a far cell": (lambda: workbook(data=CELLS | {(90_000, 1000): 1}), "within 768 MiB of memory"),
    "a repeated text": (lambda: parquet(note=["x" * 2**20] * 10), "unpacks to more than 8 MiB"),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_unpacks_past_the_limits_is_refused(unpacked, kind, monkeypatch):
    monkeypatch.setattr(unpack, "MAX_UNPACKED", 16 << 20)
    make, words = BOMBS[kind]
    with pytest.raises(InputError, match=words):
        unpacked(make())


def test_parquet_without_its_library_names_the_extra(unpacked, monkeypatch):
    monkeypatch.setattr(unpack, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"fusiond\[parquet\]"):
        unpacked(b"PAR1\x15\x04")
