"""Workbooks and MATLAB files."""

import datetime as dt
import io
import struct
import warnings
import zipfile
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from tfpde_lab.files import read_table, records

TABLE = [["t", "y"], [0, 1.234], [60, 2.5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def patched(content, old, new):
    """Change a workbook's XML, to get what other programs write."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return stream.getvalue()


def matlab(variables, **options):
    scipy.io.savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def test_workbook_with_title_margin_and_units(read):
    rows = [["Run 3"], [], [None, "t", "y"], [None, "s", "mg"], [None, 0, 1.234], [None, 60]]
    table = read(workbook(Data=[*rows, [None, 120, "2,5"]], Spare=[], Notes=[["Weighed dry"]]))
    pd.testing.assert_frame_equal(
        table, pd.DataFrame({"t": [0, 60, 120], "y": [1.234, np.nan, 2.5]})
    )
    assert table.attrs["skipped"] == {1: "Run 3"}
    assert table.attrs["units"] == {"t": "s", "y": "mg"}


def test_workbook_times(read):
    row = [dt.datetime(2024, 2, 1, 9, 30), dt.time(9, 30), dt.timedelta(hours=30, seconds=0.5)]
    table = read(workbook(Data=[["a", "b", "c"], row]))
    assert table.iloc[0].tolist() == [row[0], dt.timedelta(hours=9.5), row[2]]


def test_several_sheets(read):
    content = workbook(A=TABLE, B=[[5, 6]])
    with pytest.raises(ValueError, match=r"several sheets.*sheet_name=.*'A', 'B'"):
        read(content)
    with pytest.raises(ValueError, match="no sheet 'C'"):
        read(content, sheet_name="C")
    assert read(content, sheet_name="A")["y"].tolist() == [1.234, 2.5]
    assert read(content, sheet_name=1).to_numpy().tolist() == [[5, 6]]


def test_formulas_need_a_saved_result(read):
    content = workbook(A=[*TABLE, [120, "=B3*2"]])
    empty = b"<v></v>" if openpyxl.LXML else b"<v />"
    for stale in (content, patched(content, empty, b"<v>0</v>")):
        with pytest.raises(ValueError, match=r"line 4.*B4 has no saved result"):
            read(stale)
    assert read(patched(content, empty, b"<v>5</v>"))["y"].tolist() == [1.234, 2.5, 5]


def test_workbook_keeps_error_cells_and_every_digit(read):
    content = workbook(A=[["n", "y"], [11111, 1.5], [2, "#DIV/0!"], [3, 2.5]])
    table = read(patched(content, b"11111", b"9007199254740993"))
    assert table["n"].tolist() == [2**53 + 1, 2, 3]
    assert table.attrs["notes"] == ["Missing values in column 'y': 1 × '#DIV/0!'."]


STRICT = {
    b"schemas.openxmlformats.org/spreadsheetml/2006": b"purl.oclc.org/ooxml/spreadsheetml",
    b"schemas.openxmlformats.org/officeDocument/2006": b"purl.oclc.org/ooxml/officeDocument",
}


@pytest.mark.parametrize(
    "edits",
    [
        STRICT,
        {b'<fills count="2">': b'<fills count="3"><fill/>'},
        {b'<family val="2"': b'<family val="34"'},
        {b"<workbookView ": b'<workbookView WindowWidth="9" '},
        {b"<sheetView ": b'<sheetView synchVertical="1" '},
    ],
    ids=["strict", "empty fill", "font family", "unknown attribute", "flaw in the sheet"],
)
def test_a_workbook_that_openpyxl_cannot_open(read, edits):
    content = workbook(Notes=[["Weighed dry"]], A=TABLE)
    for old, new in edits.items():
        content = patched(content, old, new)
    table = read(content)
    assert table.to_dict("list") == {"t": [0, 60], "y": [1.234, 2.5]}
    assert table.attrs["sheet_name"] == "A"
    assert "calamine read it" in table.attrs["notes"][-1]


def test_calamine_passes_neither_damage_nor_stale_formulas(read):
    with pytest.raises(ValueError, match="damaged"):
        read(patched(workbook(A=TABLE), b"</sheetData>", b""))
    content = workbook(A=[*TABLE, [120, "=B3*2"]])
    with pytest.raises(ValueError, match="Save it again"):
        read(patched(content, b'<family val="2"', b'<family val="34"'))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning, UserWarning])
def test_a_librarys_warning_is_no_damage(read, monkeypatch, category):
    def warning_first(function):
        def call(*arguments, **options):
            warnings.warn("a default will change", category, stacklevel=2)
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(scipy.io, "loadmat", warning_first(scipy.io.loadmat))
    monkeypatch.setattr(np, "load", warning_first(np.load))
    np.savez(stream := io.BytesIO(), y=[1.5, 2.5])
    for content in matlab({"y": [1.5, 2.5]}), stream.getvalue():
        assert read(content)["y"].tolist() == [1.5, 2.5]


def test_matlab_numbers_in_vax_format_are_refused(tmp_path):
    content = matlab({"y": [1.5, 2.5]}, format="4")
    (tmp_path / "a.mat").write_bytes(struct.pack("<i", 2000) + content[4:])
    with pytest.raises(ValueError, match="byte ordering"):
        read_table(tmp_path / "a.mat")


def test_wrong_declared_size_does_not_cut_the_table(read):
    assert read(patched(workbook(A=TABLE), b"A1:B3", b"A1:A1")).shape == (2, 2)


@pytest.mark.parametrize(
    "content", [workbook(A=TABLE), matlab({"a": np.ones((50, 2))})], ids=["xlsx", "mat"]
)
def test_truncated_file(read, content):
    with pytest.raises(ValueError, match="damaged"):
        read(content[:-100])


def test_matlab_struct_without_dimensions_is_damage(read):
    flags = struct.pack("<4I", 6, 8, 2, 0)
    with pytest.raises(ValueError, match=r"damaged.*wrong parts"):
        read(matlab({}) + struct.pack("<II", 14, len(flags)) + flags)


def test_limit_applies_unpacked(read, monkeypatch):
    monkeypatch.setattr(records, "MAX_BYTES", 40_000)
    with pytest.raises(ValueError, match="unpacked workbook is larger"):
        read(workbook(A=[[1, 2]] * 1000))
    with pytest.raises(ValueError, match="unpacked MATLAB file is larger"):
        read(matlab({"a": np.zeros((5000, 2))}, do_compression=True))


@pytest.mark.parametrize("compress", [False, True])
def test_matrix(read, compress):
    matrix = np.random.default_rng(0).normal(size=(5, 3))
    table = read(matlab({"data": matrix, "rate": 788.0}, do_compression=compress))
    pd.testing.assert_frame_equal(table, pd.DataFrame(matrix))
    assert "'rate' (= 788.0)" in table.attrs["notes"][0]


def test_vectors_and_structs(read):
    t, y = [0.0, 60.0], [1.5, 2.5]
    assert read(matlab({"t": t, "y": np.c_[y]})).to_dict("list") == {"t": t, "y": y}
    assert read(matlab({"s": {"t": t, "y": y}})).to_dict("list") == {"s.t": t, "s.y": y}


def test_small_integers_do_not_overflow(read):
    assert (2 * read(matlab({"n": np.uint8([200, 250])}))["n"]).tolist() == [400, 500]


def test_several_variables(read):
    content = matlab({"a": np.eye(2), "t": [1.0, 2.0, 3.0], "y": [4.0, 5.0, 6.0]})
    with pytest.raises(ValueError, match=r"'a' \(2×2\), 't'.*variable="):
        read(content)
    with pytest.raises(ValueError, match="variable='b' is not"):
        read(content, variable="b")
    assert read(content, variable="a").to_numpy().tolist() == [[1, 0], [0, 1]]
    assert read(content, variable=["y", "t"]).to_numpy().tolist() == [[4, 1], [5, 2], [6, 3]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", {}, r"v7\.3.*'-v7'"),
        (matlab({"z": [1j, 2j]}), {}, "no array of real numbers"),
        (matlab({"cube": np.ones((2, 3, 4))}), {}, "2×3×4"),
        (matlab({"a": np.eye(2)}), {"skiprows": 1}, "only option"),
    ],
    ids=["v7.3", "complex", "cube", "option"],
)
def test_matlab_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_time_vector_beside_a_matrix_of_sensors(read):
    table = read(matlab({"t": [0.0, 1.0, 2.0], "Y": np.arange(6.0).reshape(3, 2)}))
    assert table.to_dict("list") == {"t": [0, 1, 2], "Y.0": [0, 2, 4], "Y.1": [1, 3, 5]}


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_objects_are_left_aside(read, compress):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def instance(name, kind):
        """As MATLAB saves a string, a datetime or a table: a reference to data kept elsewhere."""
        numbers = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
        reference = array(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), numbers)
        whole = array(17, element(1, name), element(1, b"MCOS"), element(1, kind), reference)
        packed = zlib.compress(whole)
        return struct.pack("<II", 15, len(packed)) + packed if compress else whole

    objects = instance(b"sample", b"string") + instance(b"start", b"datetime")
    columns = {"t": [0.0, 1.0], "y": [2.0, 3.0]}
    assert read(matlab(columns) + objects).to_dict("list") == columns
    with pytest.raises(ValueError, match=r"no array of real numbers.*writetable"):
        read(matlab({}) + objects)


def test_matlab_version_4_and_variables_of_other_types(tmp_path):
    others = {"s": scipy.sparse.eye(9).tocsc(), "z": [1j, 2j], "name": "run", "none": []}
    for version, more in [("4", {}), ("5", {"c": np.array([{"a": 1}, [], "x"], dtype=object)})]:
        scipy.io.savemat(tmp_path / "a.mat", {"y": [1.5, 2.5]} | others | more, format=version)
        assert read_table(tmp_path / "a.mat")["y"].tolist() == [1.5, 2.5]


def test_several_tables_in_a_sheet(read):
    content = workbook(A=[*TABLE, [], ["Second run"], ["t", "a", "b"], [0, 1, 2], [5, 3, 4]])
    assert read(content, table=0).to_dict("list") == {"t": [0, 60], "y": [1.234, 2.5]}
    assert read(content, table=1).to_dict("list") == {"t": [0, 5], "a": [1, 3], "b": [2, 4]}
