import datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest

import egpjax as egp
from tests.io import files
from tests.io.files import triples
from tests.support import shared_data

CLEAN = "unit,time,value\nMü 1,500,0.45\nMü 1,1500,1.5\nB,500,0.7\nB,1500,2.25\n"
READINGS = [("B", 500, 0.7), ("B", 1500, 2.25), ("Mü 1", 500, 0.45), ("Mü 1", 1500, 1.5)]


@pytest.fixture
def read(tmp_path):
    return partial(files.read, tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
        CLEAN.replace("1500", '"1,500"'),
        CLEAN.replace("ü", "u\u0308").replace(" ", "\u00a0", 1),
        CLEAN.replace("unit,time,value", " Specimen ID , HOURS ,Wear (mm)"),
        "Wear test, March 2024\n,,\n" + CLEAN.replace("\n", ",\n"),
        "value,unit,time\n2.25,B,1500\n0.45,Mü 1,500\n0.7,B,500\n1.5,Mü 1,1500\n",
        "Hours,Mü 1,B\n500,0.45,0.7\n1500,1.5,2.25\n",
        "Unit;500 h;1500 h\nMü 1;0,45;1,5\nB;0,7;2,25\n",
        'unit time value\n"1" "Mü 1" 500 .45\n"2" "Mü 1" 1500 1.5\n"3" B 500 .7\n"4" B 15e2 2.25\n',
    ],
)
def test_ordinary_variations_give_the_same_readings(read, content):
    assert triples(read(content)) == READINGS


def test_what_is_assumed_or_left_out_is_said(read):
    with pytest.warns(egp.ReadingWarning, match="read as cp1252"):
        assert triples(read(CLEAN.encode("cp1252"))) == READINGS
    with pytest.warns(egp.ReadingWarning, match="2 missing readings.*line 6"):
        readings = read(CLEAN + "B,2000,NA\nC,1\n")
    assert (triples(readings), readings.missing) == (READINGS, 2)


def test_workbooks_and_frames(tmp_path):
    frame = pd.DataFrame(READINGS, columns=["Unit", "Time", "Value"]).assign(load=[1, 1, 2, 2])
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["none"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    wide = frame.pivot(index="Time", columns="Unit", values="Value")
    found = [
        egp.read_inspections(tmp_path / "book.xlsx"),
        *map(egp.Inspections.from_frame, (frame, wide, wide.T)),
    ]
    assert [triples(readings) for readings in found] == [READINGS] * 4
    assert found[0].covariates["load"].tolist() == [1, 1, 2, 2]


def test_dates(read):
    text = "unit,date,value\nA,01/02/2024,0\nA,01/03/2024,1\n"
    assert read(text, dayfirst=True, origin="first").time.tolist() == [0, 29]
    assert read(text, dayfirst=False, origin="2024-01-01", time_unit="hours").time.tolist() == [
        24,
        48,
    ]
    with pytest.warns(egp.ReadingWarning, match="days since each unit's first date"):
        assert read(text.replace("01/03", "13/02").replace("/", ".")).time.tolist() == [0, 12]
    days = [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2, 12)]
    frame = pd.DataFrame({"date": days, "wear": [0, 1]})
    assert egp.Inspections.from_frame(frame, origin="first").time.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit,a,b\n1,1,2\n1,2,3\n", "Which column is the time.*time="),
        ("unit,hours,cycles,value\n1,1,2,1\n1,2,3,2\n", "time=.*hours.*cycles"),
        ('unit,time,value\n1,"1,000",2\n', "'1,000'.*decimal="),
        ("unit,date,value\nA,01/02/2024,0\n", "dayfirst="),
        ("unit,date,value\nA,45296,0\n", "spreadsheet's dates"),
        ("unit,time,value\n1,1,0,5\n", "Line 2 has 4 cells"),
        (CLEAN.replace("0.45", "#DIV/0!"), "Line 2, column 'value' holds '#DIV/0!'"),
        (CLEAN + ",2000,3\n", "Line 6, column 'unit' names no unit"),
        (CLEAN + "B,,3\n", "Line 6, column 'time' has no time"),
        (CLEAN + "Total,4000,4.9\n", "'Total', not a unit"),
        (CLEAN.replace("B,500", '"B,500'), "quote that is never closed"),
        ("1,1,0.5\n1,2,0.9\n", "not a header"),
        ("", "no table"),
        (b"PK\x03\x04junk", "not a readable"),
    ],
)
def test_ambiguous_and_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        egp.read_inspections(tmp_path / "huge.csv")


@pytest.mark.filterwarnings("ignore:.*missing readings")
@pytest.mark.parametrize(
    ("found", "clean"),
    [
        ("GaAsLaser.csv", "gaas_laser.csv"),
        ("gaalaser_SMRD.txt", "gaas_laser.csv"),
        ("Fatigue Crack Growth Data.csv", "alloy_a.csv"),
        ("wheel_Tech.txt", "train_wheel.csv"),
        ("Resistor.csv", "carbon_film_resistor.csv"),
    ],
)
def test_files_as_people_saved_them(found, clean):
    readings, table = (
        egp.read_inspections(shared_data(f"as_found/{found}")),
        pd.read_csv(shared_data(clean)),
    )
    actual = sorted((str(unit).removeprefix("R"), t, x) for unit, t, x in triples(readings))
    expected = sorted(
        (str(row.unit).removeprefix("R"), row.time, row.value) for row in table.itertuples()
    )
    assert actual == expected


def test_wide_files_with_times_in_the_header():
    alloy = egp.read_inspections(shared_data("as_found/aluminumalloy_PEM.txt"))
    assert (len(alloy.labels), len(alloy)) == (30, 210)
    np.testing.assert_array_equal(np.unique(alloy.time), np.arange(10_000, 40_001, 5000))
    leds = egp.read_inspections(shared_data("as_found/degradation_processus1.csv"))
    clean = pd.read_csv(shared_data("led_12.csv")).query("unit >= 7")
    np.testing.assert_array_equal(leds.value[leds.time > 0], clean.value)
