"""Rows that are repeated measurements, and rows that only seem to be of one unit."""

import pytest

import egpjax as egp
from egpjax._tables.columns import Options, columns_of
from egpjax._tables.files import read_rows
from egpjax._tables.table import table_of
from tests.io.files import lines, read, triples

METRICS = "unit,time,metric,value 1,1,play,.2 1,1,power,3 1,2,play,.5 1,2,power,7"
ROADS = "state,section,year,rut 1,7,1,.2 1,7,2,.3 2,7,3,.1 2,7,4,.2"
POTENCY = "batch,month,potency a,0,100.1 a,0,100.5 a,3,99.2 a,3,99.6"


def passed_on(folder, text, **options):
    """The rows and the names of the covariates that the reader hands to `Inspections`."""
    (folder / "file").write_text(lines(text))
    table = table_of(read_rows(folder / "file", None, None, None)[0], "Line", False)
    found = columns_of(table, Options(**dict.fromkeys(Options._fields) | options), False)
    rows = zip(found.row_unit.tolist(), found.time, found.value, strict=True)
    return sorted(rows), list(found.covariates)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (METRICS, "metric"),
        (METRICS.replace("metric", "what"), "what"),
        (METRICS.replace("metric,value", "measurement,result"), "measurement"),
        (METRICS.replace(",3", ",3kW").replace(",7", ",7kW"), "metric"),
        ("unit,time,variable,value 1,1,play,.2 1,2,play,.5 1,3,power,3 1,4,power,7", "variable"),
        ("unit,time,what,value 1,1,play,.2 1,1.5,power,3 1,2,play,.5 1,2.5,power,7", "what"),
        ("time,metric,value 1,play,.2 1,power,3 2,play,.5 2,power,7", "metric"),
        ("unit,time,metric,value 1,1,power,3 ,1,play,.2 ,2,power,7 ,2,play,.5", "metric"),
        ("id,time,metric,value,unit 1,1,play,.2,mm 1,1,power,3,kW 1,2,play,.5,mm", "metric"),
        ("unit,metric,1,2 1,play,.2,.5 1,power,3,7", "metric"),
    ],
)
def test_which_quantity_is_asked_and_can_be_answered(text, name, tmp_path):
    with pytest.raises(ValueError, match=rf"where={{'{name}': 'p") as error:
        read(tmp_path, lines(text))
    assert "their mean" not in str(error.value)
    found = read(tmp_path, lines(text), where={name: "play"})
    assert (triples(found), found.covariates) == ([(1, 1, 0.2), (1, 2, 0.5)], {})


def test_quantities_stacked_in_a_wide_table(tmp_path):
    text = lines("time,metric,A,B 1,play,.2,.3 2,play,.5,.6 1,power,3,4 2,power,7,8")
    with pytest.raises(ValueError, match="Which metric"):
        read(tmp_path, text)
    assert read(tmp_path, text, where={"metric": "power"}).value.tolist() == [3, 7, 4, 8]


def test_where_compares_numbers_and_names_what_a_column_holds(tmp_path):
    text = lines("unit,time,value,load a,1,1,80.0 b,1,2,800.0 c,1,3,8.0")
    for entry in (80, 80.0, "80", "80.0"):
        assert triples(read(tmp_path, text, where={"load": entry})) == [("a", 1, 1)]
    with pytest.raises(ValueError, match=r"leaves no rows.*\['play', 'power'\]"):
        read(tmp_path, lines(METRICS), where={"metric": "wear"})


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        (None, None),
        ("rep", "1 2 1 2"),
        ("Replicate", "A B A B"),
        ("trial_no", "1 2 1 2"),
        ("reading_no", "1 2 1 2"),
        ("index", "0 1 2 3"),
        ("row", "7 8 9 10"),
        ("", "0 1 2 3"),
        ("analyst", "Jo Jo Jo Jo"),
    ],
)
def test_repeated_measurements_are_passed_on(name, entries, tmp_path):
    text = POTENCY
    if entries:
        cells = zip([name, *entries.split()], POTENCY.split(), strict=True)
        text = " ".join(map(",".join, cells))
    expected = [("a", 0, 100.1), ("a", 0, 100.5), ("a", 3, 99.2), ("a", 3, 99.6)]
    assert passed_on(tmp_path, text) == (expected, [])


def test_repeated_measurements_may_agree(tmp_path):
    assert len(passed_on(tmp_path, POTENCY.replace("100.5", "100.1"))[0]) == 4
    numbered = "lot,rep,month,potency a,1,0,100 a,2,0,100 a,1,3,99 a,2,3,99"
    assert len(passed_on(tmp_path, numbered)[0]) == 4


def test_a_batch_is_the_unit_only_if_nothing_else_is(tmp_path):
    found = read(tmp_path, lines("specimen,batch,time,value a,1,1,.2 b,1,1,.3"))
    assert found.labels == ("a", "b")
    assert read(tmp_path, lines("batch,month,potency a,0,100 a,3,99")).labels == ("a",)


@pytest.mark.parametrize(
    "text",
    [
        "unit,time,value a,1,.2 a,2,.3 a,2,.3",
        "unit,time,value a,1,.2 a,2,.3 b,1,.1 a,1,.2 a,2,.3",
        "index,unit,time,value 1,a,1,.2 2,a,2,.3 3,a,2,.3",
        POTENCY + " a,0,100.5 a,3,99.2 a,3,99.6",
        POTENCY + " a,3,99.2 a,3,99.6",
        "batch,month,potency a,0,100.1 a,0,100.1 a,0,100.5 a,0,100.5",
    ],
)
def test_rows_pasted_twice_are_refused(text, tmp_path):
    with pytest.raises(ValueError, match=r"Line \d.* is a duplicate of line \d"):
        read(tmp_path, lines(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ROADS, {}),
        (ROADS, {"unit": "section"}),
        (ROADS, {"value": "rut"}),
        (ROADS, {"unit": "section", "value": "rut", "covariates": []}),
        (ROADS.replace("3,.1", "3,.4").replace("4,.2", "4,.5"), {"unit": "section"}),
        (ROADS.replace(",3,", ",1,").replace(",4,", ",2,"), {"unit": "section"}),
        (ROADS.replace("state", "owner"), {"unit": "section", "value": "rut"}),
        ("state,section,1,2 1,7,.2,.3 2,7,.1,.2", {"unit": "section"}),
    ],
)
def test_two_roads_are_not_merged(text, options, tmp_path):
    names = text.split(",")[:2]
    with pytest.raises(ValueError, match="unit=") as error:
        read(tmp_path, lines(text), **options)
    assert f"unit={names}" in str(error.value)
    assert read(tmp_path, lines(text), **options | {"unit": names}).labels == ("1|7", "2|7")


@pytest.mark.parametrize("text", [ROADS, "state,section,year,rut 1,7,1,.2 ,,2,.3 2,7,3,.1 ,,4,.2"])
def test_a_unit_named_by_several_columns(text, tmp_path):
    found = read(tmp_path, lines(text), unit=["state", "section"])
    assert triples(found) == [("1|7", 1, 0.2), ("1|7", 2, 0.3), ("2|7", 3, 0.1), ("2|7", 4, 0.2)]
    assert found.covariates == {}


@pytest.mark.filterwarnings("ignore:.*read as different units")
def test_joined_names_stay_distinct_and_whole(tmp_path):
    text = lines("site,id,time,value a/b,c,1,1 a,b/c,2,2")
    assert len(read(tmp_path, text, unit=["site", "id"]).labels) == 2
    with pytest.raises(ValueError, match=r"Line 4.*names no unit"):
        read(tmp_path, text + "z,,3,3\n", unit=["site", "id"])


@pytest.mark.parametrize("times", [(1, 3), (2, 4)])
@pytest.mark.parametrize("covariates", [None, ["temp"]])
def test_unit_numbers_that_start_again_at_each_stress(times, covariates, tmp_path):
    text = lines("unit,temp,time,value 1,40,1,.1 1,40,3,.3 1,80,{},.2 1,80,{},.4".format(*times))
    with pytest.raises(ValueError, match=r"unit=\['temp', 'unit'\]"):
        read(tmp_path, text, covariates=covariates)
    found = read(tmp_path, text, unit=["temp", "unit"], covariates=covariates)
    assert (found.labels, found.covariates["temp"].tolist()) == (("40|1", "80|1"), [40, 40, 80, 80])


@pytest.mark.parametrize(
    ("name", "entries", "values"),
    [
        ("load", "10 10 20 20", "1 2 4 6"),
        ("load", "1 2 3 4", "1 2 4 6"),
        ("run", "1 2 3 4", "1 2 4 6"),
        ("position", "1.5 1.5 2.5 2.5", "1 2 4 6"),
        ("operator", "Jo Al Jo Al", "1 2 4 6"),
        ("state", "ok ok worn worn", "1 2 4 6"),
        ("quality", "good bad good good", "1 9 4 6"),
        ("note", "- - replaced -", "4 6 1 2"),
    ],
)
def test_columns_that_change_within_one_series_need_no_option(name, entries, values, tmp_path):
    rows = zip(values.split(), entries.split(), strict=True)
    text = f"unit,time,value,{name} " + " ".join(f"a,{t},{x},{e}" for t, (x, e) in enumerate(rows))
    found = read(tmp_path, lines(text))
    assert (found.labels, list(found.covariates)) == (("a",), [name] * entries[0].isdigit())


def test_a_column_can_be_declared_harmless(tmp_path):
    text = "batch,month,potency,analyst a,0,100.1,Jo a,0,100.5,Al"
    with pytest.raises(ValueError, match=r"ignore=\['analyst'\]"):
        passed_on(tmp_path, text)
    assert len(passed_on(tmp_path, text, ignore=["analyst"])[0]) == 2
    found = read(tmp_path, lines(ROADS), unit="section", covariates=["state"])
    assert found.covariates["state"].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("unit,time,value a,1,.2 a,2,.3 b,1,.1 b,2,.4", {"unit": False}, 'unit="unit"'),
        ("unit,time,value a,1,.2 a,2,.3 b,3,.4 b,4,.5", {"unit": False}, 'unit="unit"'),
        ("time,value 1,.2 2,.3 1,.1 2,.4", {"unit": False}, "start again"),
        ("time,value 1,.2 1,.1 2,.3 2,.4", {}, "unit=False"),
        ("temp,time,value 40,1,.2 40,1,.1 80,1,.3 80,1,.4", {}, 'Add one.*unit="temp"'),
        ("temp,1,2 40,.2,.3 40,.1,.4", {"layout": "unit_rows"}, 'Add one.*unit="temp"'),
        ("time,value,unit 1,.2,mm 1,3,kW", {}, "where={'unit': 'mm'}"),
        ("unit,time,what,value a,1,power,3 a,1,,.2", {}, "differs in column 'what'"),
        ("batch,cell,time,value a,1,1,.2 a,2,1,.3", {}, r"unit=\['cell', 'batch'\]"),
        ("id,batch,month,potency 1,a,0,100 2,a,3,99", {"value": "potency"}, "Which column"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is taken for the unit")
def test_a_doubtful_unit_does_not_make_repeated_measurements(text, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, lines(text), **options)


def test_one_unit_with_repeated_measurements(tmp_path):
    assert len(passed_on(tmp_path, "time,value 1,.2 1,.1 2,.3 2,.4", unit=False)[0]) == 4
    with pytest.warns(egp.ReadingWarning, match="start again"):
        assert len(passed_on(tmp_path, "unit,time,value a,1,.2 a,2,.3 a,1,.1 a,2,.4")[0]) == 4
