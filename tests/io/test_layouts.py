"""Tables that were once misread or refused."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import egpjax as egp
from tests.io.files import read, triples
from tests.support import shared_data

TWO_UNITS = [("A", 1, 0.5), ("A", 2, 1.1), ("B", 1, 0.7), ("B", 2, 1.2)]


@pytest.mark.parametrize(
    "header",
    [
        "cycle,capacity,resistance,temperature",
        "cycle,Kapazität,Widerstand,Wärme",
        "cycle,q (Ah),r (ohm),z (K)",
    ],
)
def test_several_quantities_are_not_taken_for_units(header, tmp_path):
    text = f"{header}\n1,1.10,0.091,24.5\n2,1.09,0.093,24.9\n"
    if "(" in header:
        text = text.replace("0.09", "1.09").replace("24.", "2.")
    with pytest.raises(ValueError, match=r"Which is the value\? Name it with value="):
        read(tmp_path, text)
    answered = read(tmp_path, text, value=header.split(",")[1])
    assert triples(answered) == [(1, 1, 1.1), (1, 2, 1.09)]
    assert len(read(tmp_path, text, layout="unit_columns").labels) == 3


@pytest.mark.parametrize("names", ["North,South", "wear left,wear right", "T1,T2", "A,B"])
def test_units_with_names_of_their_own_need_no_option(names, tmp_path):
    assert read(tmp_path, f"time,{names}\n1,.5,.7\n2,1.1,1.2\n").labels == tuple(names.split(","))


@pytest.mark.parametrize("form", ["Jan-{:02}", "Jan '{:02}", "20{}-01", "01/20{}", "January 20{}"])
@pytest.mark.filterwarnings("ignore:Dates such as")
def test_months_and_years(form, tmp_path):
    rows = "".join(f"a,{form.format(year)},{year}\n" for year in (24, 25, 26))
    assert read(tmp_path, "unit,date,value\n" + rows, origin="first").time.tolist() == [0, 366, 731]


@pytest.mark.parametrize("date", ["Jan 24", "24-Jan", "24 January", "Jan 24 12:30"])
def test_a_date_without_a_year_is_refused(date, tmp_path):
    with pytest.raises(ValueError, match=r"Line 2.*has no year"):
        read(tmp_path, f"unit,date,value\na,{date},1\n")


@pytest.mark.parametrize(
    "origin",
    [
        "2020-01-15",
        datetime.date(2020, 1, 15),
        np.datetime64("2020-01-15"),
        "2020-01-15T05:00Z",
        pd.Timestamp("2020-01-15", tz="America/New_York"),
    ],
)
def test_an_origin_is_on_the_clock_of_the_dates(origin, tmp_path):
    expected, options = [12, 182 * 24 + 11], {"origin": origin, "time_unit": "hours"}
    dates = pd.to_datetime(["2020-01-15 12:00", "2020-07-15 12:00"]).tz_localize("America/New_York")
    frame = pd.DataFrame({"date": dates, "wear": [1, 2]})
    assert egp.Inspections.from_frame(frame, **options).time.tolist() == expected
    for winter, summer in [
        ("2020-01-15T12:00:00-05:00", "2020-07-15T12:00:00-04:00"),
        (
            "Wed Jan 15 2020 12:00:00 GMT-0500 (Eastern Standard Time)",
            "Wed Jul 15 2020 12:00:00 GMT-0400 (Eastern Daylight Time)",
        ),
    ]:
        text = f"unit,date,value\na,{winter},1\na,{summer},2\n"
        assert read(tmp_path, text, **options).time.tolist() == expected


def test_dates_with_and_without_a_zone(tmp_path):
    text = "unit,date,value\na,2020-01-15 12:00,1\n"
    found = read(tmp_path, text, origin="2020-01-15T00:00+09:00", time_unit="hours")
    assert found.time.tolist() == [12]
    with pytest.raises(ValueError, match=r"Line 2.*no time zone"):
        read(tmp_path, text + "a,2020-01-16 12:00Z,2\n")


@pytest.mark.parametrize(
    ("usual", "slip"),
    [("North", "NORTH"), ("North", "North."), ("North", "Ｎｏｒｔｈ"), ("P-1", "P 01")],
)
def test_a_slip_in_a_name_is_pointed_out(usual, slip, tmp_path):
    with pytest.warns(egp.ReadingWarning, match="different units") as caught:
        read(tmp_path, f"unit,time,value\n{usual},1,1\n{slip},2,2\n{usual},3,3\n")
    assert repr(usual) in str(caught[0].message) and repr(slip) in str(caught[0].message)


def test_names_that_differ_in_their_numbers_are_not_slips(tmp_path):
    assert len(read(tmp_path, "unit,time,value\n1-11,1,1\n11-1,1,2\nA+,1,1\nA,1,1\n").labels) == 4


@pytest.mark.parametrize(
    "blocks", [("20C", "20C", "40C", "40C"), ("20", "20", "40", "40"), ("20C", "", "40C", "")]
)
def test_wide_tables_stacked_by_a_stress(blocks, tmp_path):
    rows = ["1,.5,.6,.4", "2,.9,1.1,1", "1,1.5,1.2,1.4", "2,2.9,2.5,3"]
    text = "time,1,2,3,sample\n" + "".join(f"{a},{b}\n" for a, b in zip(rows, blocks, strict=True))
    readings = read(tmp_path, text)
    assert len(readings.labels) == 6
    assert readings.value.tolist() == [0.5, 0.9, 0.6, 1.1, 0.4, 1, 1.5, 2.9, 1.2, 2.5, 1.4, 3]
    assert readings.covariates["sample"].tolist() == [20] * 6 + [40] * 6


def test_columns_of_one_name_are_different_units(tmp_path):
    readings = read(tmp_path, "time,wear,wear,wear\n1,.5,.7,.4\n2,1.1,1.2,.9\n")
    assert readings.labels == ("wear (1)", "wear (2)", "wear (3)")
    assert readings.value.tolist() == [0.5, 1.1, 0.7, 1.2, 0.4, 0.9]


@pytest.mark.parametrize("header", ["0,10,20,30", "0h,10h,20h,30h"])
@pytest.mark.parametrize("layout", [None, "unit_rows"])
def test_a_header_of_times_alone(header, layout, tmp_path):
    readings = read(tmp_path, f"{header}\n0,.4,.9,1.5\n0,.6,1.1,1.4\n", layout=layout)
    assert readings.labels == (1, 2)
    assert readings.time.tolist() == [0, 10, 20, 30] * 2
    assert readings.value.tolist() == [0, 0.4, 0.9, 1.5, 0, 0.6, 1.1, 1.4]


@pytest.mark.parametrize("text", ["0,.4,.9,1.5\n0,.6,1.1,1.4\n", "1,10,20.5,80\n1,20,22,80\n"])
def test_a_first_row_of_readings_is_not_taken_for_times(text, tmp_path):
    with pytest.raises(ValueError, match="not a header"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "unit,time,wear\n,h,mm\nA,1,.5\nA,2,1.1\nB,1,.7\nB,2,1.2\n",
        "unit,time,wear\n-,[h],[µm]\nA,1,.5\nA,2,1.1\nB,1,.7\nB,2,1.2\n",
        "Rig 4\ntime,A,B\nh,mm,mm\n1,.5,.7\n2,1.1,1.2\n",
        "unit,time,wear\nA,1,.5\n,2,1.1\nB,1,.7\n,2,1.2\n",
        "unit,time,wear\nA,１,０．５\nA,２,１．１\nB,1,.7\nB,2,1.2\n",
        "unit,time,wear\nA,24:00,.5\nA,48:00:00,1.1\nB,24:00,.7\nB,48:00,1.2\n",
    ],
)
@pytest.mark.filterwarnings("ignore:Times such as")
def test_habits_of_spreadsheets(text, tmp_path):
    assert triples(read(tmp_path, text)) == TWO_UNITS


def test_a_covariate_in_merged_cells(tmp_path):
    text = "unit,load,time,wear\nA,5,1,.5\n,,2,1.1\nB,5,1,.7\n,,2,1.2\n"
    assert read(tmp_path, text).covariates["load"].tolist() == [5] * 4


def test_cells_from_databases_and_workbooks():
    frame = pd.DataFrame(
        {
            "time": [datetime.time(1, 30), datetime.timedelta(hours=26)],
            "wear": [Decimal("0.25"), Fraction(1, 2)],
        }
    )
    found = egp.Inspections.from_frame(frame, time_unit="hours")
    assert triples(found) == [(1, 1.5, 0.25), (1, 26, 0.5)]


@pytest.mark.filterwarnings("ignore:.*missing readings", "ignore:.*not kept as a covariate")
def test_the_files_that_showed_these_layouts():
    def found(name, **options):
        return egp.read_inspections(shared_data(f"as_found/{name}"), **options)

    stress, clean = found("Stress.csv"), pd.read_csv(shared_data("stress_relaxation.csv"))
    clean = clean.sort_values(["unit", "time"])
    assert triples(stress) == list(zip(clean.unit, clean.time, clean.value, strict=True))
    assert stress.covariates["Sample"].tolist() == clean.celsius.tolist()
    assert len(found("DegradLevel_2.csv").labels) == 10
    lasers = found("gaaslasers_data.txt")
    assert (len(lasers.labels), len(lasers), lasers.time.max()) == (15, 255, 4000)
    with pytest.raises(ValueError, match="Which is the value"):
        found("CS2_35.csv")
    assert len(found("CS2_35.csv", value="capacity")) == 846


@pytest.mark.parametrize("names", ["A,B", "S1,S2"])
def test_stacked_blocks_of_specimens_that_are_named_in_order(names, tmp_path):
    rows = "1,.5,.6,10 kg\n2,.9,1.1,10 kg\n1,1.5,1.2,30 kg\n2,2.9,2.5,30 kg"
    (tmp_path / "wear.csv").write_text(f"hours,{names},load\n{rows}")
    readings = egp.read_inspections(tmp_path / "wear.csv")
    assert len(readings.labels) == 4
    assert readings.covariates["load"].tolist() == [10] * 4 + [30] * 4


@pytest.mark.parametrize("head", ["", "n/a"])
def test_readings_under_no_time_are_not_lost_in_silence(head, tmp_path):
    with pytest.warns(egp.ReadingWarning, match="Column 2 has no time"):
        found = read(tmp_path, f"unit,{head},1,2\nA,.1,.5,1.1\nB,.2,.7,1.2\n")
    assert (triples(found), found.covariates) == (TWO_UNITS, {})


def test_a_stray_text_in_a_wide_table_is_named(tmp_path):
    with pytest.raises(ValueError, match="Line 3, column 'A' holds '#DIV/0!'"):
        read(tmp_path, "time,A,B\n1,.5,.7\n2,#DIV/0!,1.2\n3,1.5,1.6\n")
