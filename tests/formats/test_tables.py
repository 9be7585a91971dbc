import csv
import io
from datetime import UTC, datetime, timedelta

import pytest

from fusiond.errors import InputError
from fusiond.formats.tables.output import TableWriter
from tests.formats.tables import meaning, table

CLEAN = """time,Küche,b
2026-03-13T23:58:00Z,21.5,20
2026-03-13T23:59:00Z,-0.25,
2026-03-14T00:00:00Z,1021.75,22.5
"""
HEADER, *ROWS = CLEAN.splitlines()
MEANT = (["Küche", "b"], {0: [21.5, 20], 60: [-0.25, None], 120: [1021.75, 22.5]})
TIMES = [datetime(2026, 3, 13, 23, 58, tzinfo=UTC) + timedelta(minutes=i) for i in range(3)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*rows):
    return "\n".join(rows) + "\n"


def timed(spell):
    return lines(
        HEADER, *(f'"{spell(t)}",{row.partition(",")[2]}' for t, row in zip(TIMES, ROWS, strict=True))
    )


SAVED_AS = {
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1021", "1.021"),
    "thousands spaces": GERMAN.replace("1021", "1\u202f021"),
    "thousands commas": CLEAN.replace("1021.75", '"1,021.75"'),
    "quoted decimal commas": lines(*('"' + row.replace(";", '","') + '"' for row in GERMAN.splitlines())),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "serial dates": timed(lambda t: 25569 + t.timestamp() / 86400).replace("time", "Date"),
    "serial times": timed(lambda t: 25569 + t.timestamp() / 86400),
    "minus sign": CLEAN.replace("-0.25", "−0.25"),
    "units in cells": CLEAN.replace("21.5", "21.5 °C").replace("-0.25", "-0.25 °C").replace(".75", ".75 °C"),
    "title": 'Room "A", March\n\n' + CLEAN,
    "export details": "Exported,2026-03-15\nInterval,60\nRange,0,100\n,,\n" + CLEAN,
    "comments": lines('# a 5" probe', HEADER, ROWS[0], "# restarted", *ROWS[1:]),
    "commented header": "# " + CLEAN,
    "units row": lines(HEADER, "UTC,°C,°F", *ROWS),
    "group row": ",Inside,Outside\n" + CLEAN,
    "empty rows": lines("", HEADER, "", ROWS[0], ",,", "  ", *ROWS[1:], ""),
    "header again": lines(HEADER, ROWS[0], HEADER, *ROWS[1:]),
    "totals": CLEAN + "Total,1043,42.5\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "short row": CLEAN.replace("-0.25,", "-0.25"),
    "missing word": CLEAN.replace("-0.25,", "-0.25,N/A"),
    "text column": lines(HEADER + ",note", ROWS[0] + ",ok", ROWS[1] + ',"door,\nopen"', ROWS[2] + ",ok"),
    "the time twice": lines(HEADER + ",epoch", *(f"{row},{i}" for i, row in enumerate(ROWS))),
    "pandas index": lines("," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "time last": lines(*(f"{rest},{t}" for t, _, rest in (row.partition(",") for row in [HEADER, *ROWS]))),
    "newest first": lines(HEADER, *reversed(ROWS)),
    "shuffled": lines(HEADER, ROWS[1], ROWS[0], ROWS[2]),
    "date and time apart": CLEAN.replace("time", "Date,Time")
    .replace("T2", ",2")
    .replace("T0", ",0")
    .replace("Z", ""),
    "long form": lines(
        "time,sensor,value",
        *(
            f"{row.split(',')[0]},{name},{row.split(',')[i]}"
            for row in ROWS
            for i, name in ((1, "Küche"), (2, "b"))
        ),
    ),
    "Home Assistant history": lines(
        "entity_id,state,last_changed",
        *(
            f"{name},{row.split(',')[i] or 'unavailable'},{row.split(',')[0]}"
            for i, name in ((1, "Küche"), (2, "b"))
            for row in ROWS
        ),
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_means_the_same_however_it_was_saved(form):
    assert meaning(SAVED_AS[form]) == MEANT


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M:%S", "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M", "%d-%b-%Y %H:%M:%S", "%b %d, %Y %I:%M %p", "%d %B %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d %H:%M:%S UTC", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ",
        "%Y-%m-%d %H:%M:%S,000", "%Y-%m-%dT%H:%M:%S.000000000Z", "%Y-%m-%d %H.%M.%S",
    ],
)  # fmt: skip
def test_common_date_spellings_give_the_same_instants(pattern):
    assert [row.t for row in table(timed(lambda t: t.strftime(pattern))).rows()] == [
        t.timestamp() for t in TIMES
    ]


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_the_unit_of_an_epoch_is_told_from_its_size(per_second):
    assert meaning(timed(lambda t: int(t.timestamp()) * per_second)) == MEANT


def test_times_of_day_run_on_through_midnight():
    assert meaning(timed(lambda t: t.strftime("%H:%M:%S"))) == MEANT


def test_a_unit_in_the_time_columns_name_is_used():
    assert meaning("time (ms),a\n0,1\n500,2\n")[1] == {0: [1], 0.5: [2]}


def test_sensors_may_be_named_by_numbers():
    assert meaning("time,1,2\n0,5,6\n1,7,8\n") == (["1", "2"], {0: [5, 6], 1: [7, 8]})


def test_a_table_with_no_header_loses_no_row():
    assert meaning("0,5,6\n1,7,8\n") == (["column2", "column3"], {0: [5, 6], 1: [7, 8]})


def test_a_column_named_T_is_a_temperature_and_not_the_time():
    assert meaning("n,T,b\n1,20.5,20\n2,20.1,21\n")[0] == ["T", "b"]


def test_a_column_that_starts_late_is_still_a_sensor():
    text = lines("time,a,b", *(f"{i},1," for i in range(500)), "500,1,2.5")
    assert meaning(text)[1][500] == [1, 2.5]


def test_a_cell_that_is_no_number_is_missing_and_reported_with_its_line():
    text = CLEAN.replace("21.5", "#DIV/0!").replace("22.5", "inf")
    assert meaning(text)[1] == {0: [None, 20], 60: [-0.25, None], 120: [1021.75, None]}
    assert "data.csv:2: '#DIV/0!' in `Küche`" in table(text).notes[0]


def test_another_code_page_is_read_by_option():
    assert table("time,温度\n0,1\n".encode("shift_jis"), encoding="shift_jis").names == ["温度"]


@pytest.mark.parametrize("encoding", ["klingon", "hex", "utf-16", "idna"])
def test_an_encoding_that_cannot_apply_is_refused(encoding):
    with pytest.raises(InputError, match="--encoding"):
        table(CLEAN, encoding=encoding)


AUTUMN = lines(
    "time,a", *(f"2026-10-25 {t},{i}" for i, t in enumerate(["01:40", "02:00", "02:20", "02:40", "02:00"]))
)


@pytest.mark.parametrize(
    ("text", "flag", "options", "meant"),
    [
        ("time,a\n03/04/2026,1\n04/04/2026,2\n", "--date-order", {"date_order": "dmy"}, {0: [1], 86400: [2]}),
        (
            "time,a\n03/04/2026,1\n04/04/2026,2\n",
            "--date-order",
            {"date_order": "mdy"},
            {0: [1], 31 * 86400: [2]},
        ),
        ("time,a\n19-08-02,1\n19-08-03,2\n", "--date-order", {"date_order": "ymd"}, {0: [1], 86400: [2]}),
        ('time,a\n0,"1,234"\n', "--decimal", {"decimal": "comma"}, {0: [1.234]}),
        ('time,a\n0,"1,234"\n', "--decimal", {"decimal": "point"}, {0: [1234]}),
        ("time;a\n0;998\n1;1.002\n", "--decimal", {"decimal": "comma"}, {0: [998], 1: [1002]}),
        (AUTUMN, "--timezone", {"timezone": "Europe/Berlin"}, {1200 * i: [i] for i in range(5)}),
        ("a,b\n5,1\n3,2\n4,3\n", "--time-column", {"time_column": "none"}, {0: [5, 1], 1: [3, 2], 2: [4, 3]}),
        ("time,a\nday 1,5\nday 2,6\n", "--time-format", {"time_format": "day %j"}, {0: [5], 86400: [6]}),
        (
            "time,device,temp,rh\n0,a,20,50\n0,b,21,51\n1,a,22,52\n",
            "--value-column",
            {"value_column": "temp"},
            {0: [20, 21], 1: [22, None]},
        ),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_option_that_settles_it(text, flag, options, meant):
    with pytest.raises(InputError, match=flag):
        table(text)
    assert meaning(text, **options)[1] == meant


def test_one_late_date_settles_the_order_of_all():
    text = lines(
        "time,a", *(f"03/04/2026 {i // 60:02}:{i % 60:02},1" for i in range(300)), "03/14/2026 00:00,2"
    )
    assert meaning(text)[1][10 * 86400] == [2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,a\n", "no rows"),
        ("time,note\n0,x\n1,y\n", "no column of numbers"),
        (CLEAN + "yesterday,1,2\n", "data.csv:5: cannot read 'yesterday'"),
        (CLEAN.replace("2026-03-13T23:58:00Z", "oops"), "data.csv:2: cannot read 'oops'"),
        (CLEAN + ",1,2\n", "data.csv:5: the row has values but no time"),
        (CLEAN.replace(".", ","), "data.csv:2: has 4 cells, but the header has 3"),
        (CLEAN.replace("-0.25", '"-0.25'), "data.csv:3: the quotes do not pair up"),
        (b"PK\x03\x04...", "save it as CSV"),
        pytest.param("time,a\n0," + "1" * 2**21, "longer than", id="long line"),
    ],
)
def test_a_broken_table_is_refused_with_the_line_and_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        table(content)


def test_an_unknown_column_is_answered_with_those_that_exist():
    with pytest.raises(InputError, match="`c`, but the table has Küche, b"):
        table(CLEAN, columns=["B", "c"])


def test_no_name_becomes_a_formula_or_a_second_value_column():
    out = io.BytesIO()
    TableWriter(out.write, ["=1+1", "@x", "-a", "<script>", 'a,"b"', "x;=1", "value"], None).add(
        0, "-5", None
    )
    header, row = csv.reader(out.getvalue().decode().splitlines())
    assert header == [
        "time",
        "value",
        "std",
        "'=1+1",
        "'@x",
        "'-a",
        "<script>",
        'a,"b"',
        "x;=1",
        "value status",
        "uncertainty",
    ]
    assert row[0] == "-5"
