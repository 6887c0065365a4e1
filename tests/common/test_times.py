"""Times are understood in full, or refused with the real cause."""

import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from banditfleet.agent import InputError
from banditfleet.common.tables.column import Spelling
from banditfleet.common.tables.dates import read_times
from banditfleet.common.tables.sources import Source
from banditfleet.common.tables.table import NAMED, Table


def read(cells, header="time", **spelling):
    """`cells` has | between rows and ; between columns."""
    text = f"{header}\n{cells.replace('|', chr(10))}\n"
    table = Table(Source("t.csv", text, ";"), lambda _: NAMED, lambda _: True)
    columns = list(table.columns(range(table.width)).values())
    times = read_times(columns, Spelling(**spelling), 0 * columns[0].codes)
    assert (
        times.names == sorted(times.names) or "(again)" in str(times.names) or "#" in times.names[0]
    )
    return (
        "|".join(times.names[rank] for rank in times.ranks).replace(":00|", "|").removesuffix(":00")
    )


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31 7:00",
        "20240131 7:00",
        "2024013107",
        "2024-01-31-07",
        "2024-1-31 7:0:0",
        "2024-01-31T07",
        "20240131T070000Z",
        "31.1.2024 7.00 Uhr",
        "31/01/2024 07h00",
        "1/31/24 7 AM",
        "31JAN2024:07:00:00",
        "Wednesday, January 31st, 2024 at 7:00 a.m.",
        "Wed Jan 31 07:00:00 UTC 2024",
        "Wed, 31 Jan 2024 08:00:00 +0100",
        "Wed Jan 31 2024 08:00:00 GMT+0100 (Central European Standard Time)",
        "07Z 31 Jan 2024",
        "2024-W05-3 07:00",
        "2024-031T07:00",
        "2024-01-31 09:00 UTC+02:00",
        "2024-01-31 02:00 GMT-5",
        "2024-01-31 02:00 −05:00",
        "2024-01-31T02:00-05:00",
        "2024-01-31 12:30+0530",
        "2024-01-31 08:00:00 CET",
        "2024-01-31 08:00:00 +0100 CET",
        "2024-01-30 23:00 PST",
        "2024-01-31 08:00 Europe/Berlin",
        "2024-01-31T08:00+01:00[Europe/Paris]",
        "2024-01-31 07:00 - 08:00",
        "2024-01-31 07:00–08:00",
        "2024-01-31 7:00-8:00",
        "2024-01-31 07-08",
        "2024-01-31 08:00-09:00 CET",
        "31.01.2024 07:00 - 31.01.2024 08:00",
        "31.01.2024 08:00 - 31.01.2024 09:00 (CET/CEST)",
        "31/01/2024 08:00:00 (CET) - 31/01/2024 08:15:00 (CET)",
        "2024-01-31T07:00Z/2024-01-31T08:00Z",
        "2024-01-31T07:00/PT1H",
        "[2024-01-31 07:00, 2024-01-31 08:00)",
    ],
)
def test_one_moment_in_many_spellings(cell):
    assert read(cell) == "2024-01-31 07:00"


@pytest.mark.parametrize(
    ("header", "cells", "right"),
    [
        ("time", "2024-01-31 24:00|2024013124", None),
        ("time", "2024-12-31 24:00", "2025-01-01"),
        ("time", "2024013123|2024013124", "2024-01-31 23:00|2024-02-01"),
        ("date;hour", "2024-01-31;24|2024-02-01;1", "2024-02-01|2024-02-01 01:00"),
        ("date;HE", "2024-01-31 00:00:00;HE01", "2024-01-31 01:00"),
        (
            "date;t",
            "2024-01-31;0|2024-01-31;30|2024-01-31;2400",
            "2024-01-31|2024-01-31 00:30|2024-02-01",
        ),
        ("date;hour;minute", "31.01.2024;7;5", "2024-01-31 07:05"),
        ("date;hours", "2024-01-31;23-24|2024-01-31;00 - 01", "2024-01-31 23:00|2024-01-31"),
        ("date;period", "2024-01-31;07:00-08:00", "2024-01-31 07:00"),
        (
            "date;period",
            "2024-01-31;23:00-00:00|2024-01-31;07:00-08:00",
            "2024-01-31 23:00|2024-01-31 07:00",
        ),
        ("date;period", "2024-01-31;48|2024-01-31;5", "2024-01-31 #48|2024-01-31 #5"),
        ("date;time;tz", "2024-07-31;9:00;CEST", "2024-07-31 07:00"),
        (
            "time",
            "2024-01-31 07:00-08:00|2024-01-31 08:00-09:00",
            "2024-01-31 07:00|2024-01-31 08:00",
        ),
        (
            "time",
            "2024-01-31 07:00-08:00|2024-01-31 08:00-08:00",
            "2024-01-31 15:00|2024-01-31 16:00",
        ),
        ("time", "2024-01-01 to 2024-01-07|2024-01-08/2024-01-14", "2024-01-01|2024-01-08"),
        ("day;month;year", "2;Mar;2024|1;april;2024", "2024-03-02|2024-04-01"),
        ("yy;mm;dd", "3;2;1", "2003-02-01"),
        ("year;doy", "2024;366", "2024-12-31"),
        ("year;week", "2024;1|2024;2|2020;53", "2024-01-01|2024-01-08|2020-12-28"),
        ("WEEK;YEAR", "53;2014|1;2015", "2014-12-28|2015-01-04"),
        ("year;epiweek", "2024;1", "2023-12-31"),
        ("year;week", "2023;0|2023;1", "2023-01-01|2023-01-02"),
        (
            "date;hour",
            "2023-11-05;02|2023-11-05;02X",
            "2023-11-05 02:00|2023-11-05 02:00:00 (again)",
        ),
        (
            "time",
            "2023-11-05 02:00|2023-11-05 02:00 DST",
            "2023-11-05 02:00|2023-11-05 02:00:00 (again)",
        ),
        (
            "date;hour",
            "2023-10-29;23|2023-10-29;24|2023-10-29;25",
            "2023-10-29 #23|2023-10-29 #24|2023-10-29 #25",
        ),
        ("time", "45292|45299|45293", "45292|45299|45293"),
        ("year_week", "2024-02", "2024-01-08"),
        ("time", "2024W2|2024-W10", "2024-01-08|2024-03-04"),
        ("time", "2024Q2|2024M05|Jun 2024|07/2024", "2024-04-01|2024-05-01|2024-06-01|2024-07-01"),
        ("time", "01-Jan-74|01-Jan-77|01-Jan-05", "1974-01-01|1977-01-01|2005-01-01"),
        ("time", "2024-01-31 07:00 GMT|2024-07-31 08:00 BST", "2024-01-31 07:00|2024-07-31 07:00"),
        ("time", "2024-10-27 02:30 CEST|2024-10-27 02:15 CET", "2024-10-27 00:30|2024-10-27 01:15"),
        (
            "time",
            "2024-10-27 02:00|2024-10-27 02:30|2024-10-27 02:00|2024-10-27 03:00",
            "2024-10-27 02:00|2024-10-27 02:30|2024-10-27 02:00:00 (again)|2024-10-27 03:00",
        ),
    ],
)
def test_columns_of_times(header, cells, right):
    if right is None:
        with pytest.raises(InputError, match="line 3"):
            read(cells, header)
    else:
        assert read(cells, header) == right


def test_a_range_that_may_be_an_offset_says_how_it_was_read(caplog):
    assert read("2024-01-01 07:00-08:00") == "2024-01-01 15:00"
    assert "It is taken as an offset" in caplog.text


def test_options_settle_what_is_unclear():
    assert read("01-Jan-02", date_order="ymd") == "2001-01-02"
    assert read("991231|000101", date_order="ymd") == "1999-12-31|2000-01-01"
    assert read("311223|100124", date_order="dmy") == "2023-12-31|2024-01-10"
    assert read("12312010 23:00|1012011 0:00", date_order="mdy") == "2010-12-31 23:00|2011-01-01"
    assert read("311223;7", "date;hour", date_order="dmy") == "2023-12-31 07:00"
    assert read("201011|201012", date_order="ymd") == "201011|201012"
    assert read("Jan-24", date_order="mdy") == "2024-01-01"
    assert read("2024-01-31 15:00 CST", time_zone="Asia/Shanghai") == "2024-01-31 07:00"
    assert read("2024-01-31 01:00 CST", time_zone="-06:00") == "2024-01-31 07:00"
    twice = "2024-11-03 01:00|2024-11-03 01:00"
    assert read(twice, time_zone="America/New_York") == "2024-11-03 05:00|2024-11-03 06:00"


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("time", "2024-01-31 07:00 IST", "ambiguous zone name IST"),
        ("time", "2024-01-31 07:00 XYZ", "unknown time zone 'XYZ'"),
        ("time", "2024-01-31 07:00 Mars/Olympus", "unknown time zone"),
        ("time", "2024-01-31 07:00+25:00", "no offset from UTC"),
        ("time", "2024-01-31 07:00Z|2024-01-31 08:00", "line 3.*no time zone"),
        ("time", "2024-03-31 02:30 Europe/Berlin", "clock change"),
        ("time", "2024-01-31 24:30", "24:30 is no time of day"),
        ("date;hour", "2024-01-31;25", "25:00 is no time of day"),
        ("time", "2024-01-31 13:00 PM", "12-hour clock"),
        ("time", "2024-01-31 11:00 - 1:00 PM", "AM or PM at only one end"),
        ("time", "Monday, 31 Jan 2024", "was a Wednesday"),
        ("time", "991230|991231|000101", "give --date-order"),
        ("time", "301223|311223|100124", "give --date-order"),
        ("date;lead_days", "2024-01-31;1", "lead_days as nothing"),
        ("time", "31 Jan", "no year"),
        ("time", "Jan-24", "--date-order"),
        ("time", "07:00", "only a time of day"),
        ("time", "2024-01-31 07:00 or thereabouts", "not a date"),
        ("time", "2024-02-01 - 2024-01-01", "ends before it starts"),
        ("time", "2024-01-31 00:00-07:00|2024-01-31 07:00-12:00", "a range or in an offset"),
        ("time", "31-Dec-68|01-Jan-69", "write four digits"),
        ("time", "2024-W54", "no week 54"),
        ("year;n", "2024;13", "month must be in 1..12"),
        ("month;day", "1;31", "make no time: month as month, day as day"),
    ],
)
def test_what_is_not_understood_is_refused(header, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(cells, header)


@given(
    st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2050, 1, 1)),
    st.sampled_from(["%F %T", "%d.%m.%Y %T", "%d-%b-%y %I:%M:%S %p", "%c", "%G-W%V-%u %T"]),
)
def test_what_strftime_writes_is_read_back(time, form):
    assert read(time.strftime(form)) == read(time.isoformat(timespec="seconds"))


@given(st.lists(st.sampled_from([*"012-/:.TZ+W ", "24", "2024", "Jan", "CET", "PM"]), min_size=1))
def test_no_cell_causes_a_traceback(parts):
    try:
        assert read("".join(parts))
    except InputError as error:
        refusal = str(error)
    else:
        return
    assert refusal.startswith("t.csv")
