"""Encodings, files that are no tables, and tables with stray cells."""

import bz2
import gzip
import io
import lzma
import random
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import egpjax as egp
from tests.io.files import read, triples, workbook

TEXT = "unit,time,value\na,1,0.5\na,2,1.5\n"
ROWS = [["unit", "time", "value"], ["a", 1, 0.5], ["a", 2, 1.5]]
READINGS = [("a", 1, 0.5), ("a", 2, 1.5)]
WESTERN = ["Pièce", "Größe", "Peña", "Ø1", "20 °C", "5 µm"]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def matlab():
    content = io.BytesIO()
    savemat(content, {"wear": np.arange(20.0)})
    return content.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", [*WESTERN, "Łódź", "Насос", "軸受", "펌프", "éé°"])
def test_unicode_is_read_exactly(name, encoding, tmp_path):
    text = f"unit,time,wear (µm)\n{name},1,0.5\n{name},2,1.5\n"
    assert read(tmp_path, text.encode(encoding)).labels == (name,)


@pytest.mark.parametrize("name", WESTERN)
def test_windows_text_is_read_with_a_warning(name, tmp_path):
    with pytest.warns(egp.ReadingWarning, match="read as cp1252"):
        assert read(tmp_path, TEXT.replace("\na", f"\n{name}").encode("cp1252")).labels == (name,)


def test_a_given_encoding_is_honoured(tmp_path):
    content = TEXT.replace("\na", "\nНасос").encode("cp1251")
    assert read(tmp_path, content, encoding="cp1251").labels == ("Насос",)
    with pytest.raises(ValueError, match="not valid utf-8"):
        read(tmp_path, content, encoding="utf-8")


BINARY = {
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "rda": b"RDX3\nX\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8\0\0\4\2\0",
    "mat": matlab(),
    "zip": zipped({"wear.csv": TEXT}),
    "pdf": b"%PDF-1.4\n1 0 obj\n<< /Type /Catalog /Pages 2 0 R >>\nendobj\n",
    "png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1\0\0\0\1\x08\6\0\0\0\x1f\x15\xc4\x89\0",
    "parquet": b"PAR1\x15\4\x15\x20\x15\x24L\x15\4\x15\0\x12\0\0\x10<\1\0\0\0\0\0\0\0PAR1",
    **{f"random {n}": random.Random(n).randbytes(n) for n in (64, 100, 500, 5000)},
}


@pytest.mark.parametrize("kind", BINARY)
def test_binary_files_are_called_so(kind, tmp_path):
    with pytest.raises(ValueError, match="not a text file"):
        read(tmp_path, BINARY[kind])


@pytest.mark.parametrize(("count", "ending"), [(20, r"'qt'\]\."), (500, "500 in all")])
@pytest.mark.parametrize("options", [{}, {"value": "absent"}])
def test_a_list_of_columns_is_whole_or_counted(count, ending, options, tmp_path):
    names = ["q" * (1 + i // 26) + chr(97 + i % 26) for i in range(count)]
    with pytest.raises(ValueError, match=ending):
        read(tmp_path, ",".join(names) + "\n" + ",".join("1" * count), **options)


def test_the_choice_of_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, value in (("first", 1), ("second", 2)):
            pd.DataFrame({"time": [1], "wear": [value]}).to_excel(
                book, sheet_name=name, index=False
            )
    content = (tmp_path / "book.xlsx").read_bytes()
    for sheet in (1, "second"):
        assert triples(read(tmp_path, content, sheet=sheet)) == [(1, 1, 2)]
    for sheet in (None, 2, "third"):
        with pytest.raises(ValueError, match=r"\['first', 'second'\].*sheet="):
            read(tmp_path, content, sheet=sheet)
    with pytest.raises(ValueError, match="no sheet of the workbook holds numbers"):
        read(tmp_path, workbook(ROWS[:1]))


def test_truth_values_are_not_readings(tmp_path):
    with pytest.raises(ValueError, match="Row 3, column 'value' holds True"):
        read(tmp_path, workbook(ROWS, C2=1, C3=True))
    for values in ([1.0, True], [False, True], pd.array([None, True], "boolean")):
        with pytest.raises(ValueError, match=r"holds (True|False)"):
            egp.Inspections.from_frame(pd.DataFrame({"time": [1, 2], "value": values}))


def test_errors_and_formulas_without_a_value_are_missing(tmp_path):
    with pytest.warns(egp.ReadingWarning, match="2 missing"):
        found = read(tmp_path, workbook([*ROWS, ["a", 3, "#DIV/0!"], ["a", 4, "=1+1"]]))
    assert triples(found) == READINGS


@pytest.fixture
def little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("row", [2000, 1048576])
def test_a_stray_cell_is_named(row, tmp_path, little_memory):
    with pytest.raises(ValueError, match=f"Row {row} has 4 cells.*Remove 'x'"):
        read(tmp_path, workbook(ROWS, **{f"XFD{row}": "x"}))


def test_a_stray_space_or_format_is_harmless(tmp_path, little_memory):
    content = workbook(ROWS, {"XFD3000:XFD3000": "0.0"}, XFD2000=" ")
    assert triples(read(tmp_path, content)) == READINGS


def with_sheet_changed(old, new):
    with zipfile.ZipFile(io.BytesIO(workbook(ROWS))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    assert old in members[sheet]
    return zipped(members | {sheet: members[sheet].replace(old, new)})


@pytest.mark.parametrize("declared", [b"A1:XFD1048576", b"A1:B2"])
def test_a_false_dimension_is_ignored(declared, tmp_path, little_memory):
    assert triples(read(tmp_path, with_sheet_changed(b"A1:C3", declared))) == READINGS


def test_a_row_beyond_the_last_is_refused(tmp_path):
    with pytest.raises(ValueError, match="stray cells"):
        read(tmp_path, with_sheet_changed(b'<row r="3"', b'<row r="4000000000"'))


@pytest.mark.parametrize(
    ("header", "message"), [(0, "Line 3002 has 20003 cells"), (20_000, "header has 20003 cells")]
)
def test_one_very_wide_row_of_text(header, message, tmp_path, little_memory):
    rows = [f"a,{time},1" for time in range(3000)]
    text = "\n".join(["unit,time,value" + ",x" * header, *rows, "b,1,1" + ",1" * 20_000])
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
