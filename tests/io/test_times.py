"""Durations and their units, and dates that versions of pandas read differently."""

import pandas as pd
import pytest

import egpjax as egp
from tests.io.files import read, triples, workbook


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hours", [12, 120, 240]),
        ("Time (h)", [12, 120, 240]),
        ("time_hrs", [12, 120, 240]),
        ("time [h]:mm", [12, 120, 240]),
        ("Stunden", [12, 120, 240]),
        ("minutes", [720, 7200, 14400]),
        ("t/s", [43200, 432000, 864000]),
        ("days", [0.5, 5, 10]),
        ("weeks", [0.5 / 7, 5 / 7, 10 / 7]),
    ],
)
@pytest.mark.parametrize("form", ["[h]:mm", "[mm]:ss", "h:mm", "d hh:mm"])
def test_a_workbooks_durations_are_in_the_unit_of_their_header(name, expected, form, tmp_path):
    rows = [["unit", name, "wear"], ["a", 0.5, 1], ["a", 5, 2], ["a", 10, 3]]
    assert read(tmp_path, workbook(rows, {"B2:B4": form})).time.tolist() == expected


@pytest.mark.parametrize(
    ("head", "cells", "expected"),
    [
        ("hours", ["120:00", "240:30"], [120, 240.5]),
        ("hours", ["5 days 00:00:00", '"10 days, 0:30:00"'], [120, 240.5]),
        ("hours", ["5 days", "10 days"], [120, 240]),
        ("time", ["5 days", "10 days"], [5, 10]),
        ("minutes", ["0:12:30", "1:00:00"], [12.5, 60]),
        ("time (mm:ss)", ["12:30", "60:00"], [12.5, 60]),
        ("minutes (h:mm)", ["2:30", "10:00"], [150, 600]),
        ("time (dd:hh:mm)", ["1:12:00", "2:06:00"], [1.5, 2.25]),
    ],
)
def test_durations_as_text(head, cells, expected, tmp_path):
    text = f"unit,{head},wear\na,{cells[0]},1\na,{cells[1]},2\n"
    assert read(tmp_path, text).time.tolist() == expected


def test_the_unit_of_durations_may_stand_under_the_header_or_in_its_corner(tmp_path):
    expected = [("a", 120, 1), ("a", 240, 2)]
    assert triples(read(tmp_path, "unit,time,wear\n,h,mm\na,120:00,1\na,240:00,2\n")) == expected
    for corner in ("unit / hours", "hours"):
        book = workbook([[corner, 5, 10], ["a", 1, 2]], {"B1:C1": "[h]:mm"})
        assert triples(read(tmp_path, book)) == expected


def test_time_unit_overrides_the_header(tmp_path):
    text = "unit,hours,wear\na,120:00,1\na,240:00,2\n"
    assert read(tmp_path, text, time_unit="days").time.tolist() == [5, 10]
    assert read(tmp_path, text, time_unit="minutes").time.tolist() == [7200, 14400]


@pytest.mark.parametrize(
    "rows", [[["time", "wear"], [5, 1], [10, 2]], [["S/N", 5, 10], ["a", 1, 2]]]
)
def test_durations_with_no_unit_become_days_with_a_warning(rows, tmp_path):
    span = "A2:A3" if len(rows) == 3 else "B1:C1"
    with pytest.warns(egp.ReadingWarning, match="turned into days.*time_unit="):
        assert read(tmp_path, workbook(rows, {span: "[h]:mm"})).time.tolist() == [5, 10]


@pytest.mark.parametrize(("name", "expected"), [("hours", [120, 240]), ("time", [5, 10])])
def test_a_frames_durations(name, expected):
    frame = pd.DataFrame({name: pd.to_timedelta([5, 10], unit="D"), "wear": [1, 2]})
    assert egp.Inspections.from_frame(frame, time_unit=None).time.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("minutes,wear\n12:30,1\n14:00,2\n", r"\(h:mm\) or \(mm:ss\)"),
        ("unit,date,time,wear\na,2024-01-01,22:00,1\na,2024-01-02,06:00,2\n", "times of day"),
        ("date,wear\n2020-01-01 10:00 CET,1\n", "abbreviation"),
        ("date,wear\n2020-01-01 10:00 PM CEST,1\n", "abbreviation"),
        ("date,wear\n2020-01-01 10 AM EST,1\n", "abbreviation"),
        ("date,wear\nWed Jan 15 12:00:00 EST 2020,1\n", "abbreviation"),
        ("date,wear\n2020-01-01,1\n9999-12-31,2\n", "Line 3.*not a date"),
    ],
)
def test_doubtful_times_are_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_an_origin_with_an_abbreviated_zone_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"origin.*offset"):
        read(tmp_path, "date,wear\n2020-01-02 10:00Z,1\n", origin="2020-01-01 10:00 CET")


@pytest.mark.parametrize(
    ("date", "expected"),
    [
        ("2020-01-01 10:00 UTC", 36000),
        ("2020-01-01 10:00 PM", 79200),
        ("10:00 01 JAN 2020", 36000),
        ('"2020-01-01T10:00:00,5"', 36000.5),
    ],
)
def test_capitals_and_commas_that_are_part_of_a_date(date, expected, tmp_path):
    found = read(tmp_path, f"date,wear\n{date},1\n", origin="2020-01-01", time_unit="seconds")
    assert found.time.tolist() == [expected]
