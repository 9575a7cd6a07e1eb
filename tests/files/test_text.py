"""Encodings, separators, and where the table starts and ends."""

import pandas as pd
import pytest

CLEAN = "t,mass\n0,1.5\n60,-2.25\n120,1234.5\n"
T, MASS = [0, 60, 120], [1.5, -2.25, 1234.5]
ROWS = CLEAN.removeprefix("t,mass\n")

SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{repr(sep): CLEAN.replace(",", sep) for sep in (";", "\t", "|", " ", "   ", ", ", " \t")},
    "ctrl-z": CLEAN + "\x1a",
    "decimal comma": "t;mass\n0;1,5\n60;-2,25\n120;1.234,5",
    "decimal comma and spaces": "t mass\n0 1,5\n60 -2,25\n120 1234,5",
    "decimal comma and tabs": "t\tmass\n0\t1,5\n60\t−2,25\n120\t1\xa0234,5",
    "quoted": '"t","mass"\n"0","1.5"\n"60","-2.25"\n"120","1,234.5"\n',
    "aligned with tabs": "t\tmass\n0\t\t1.5\n60\t\t-2.25\n120\t1234.5\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in data": "t,mass\n" + ROWS.replace("\n", ",\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n  \n"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Run 3\n\n" + CLEAN,
    "padded title": "Run 3,\n,\n" + CLEAN,
    "settings": "Operator,Ann\nDate,2024-01-15\nTemperature,25\n" + CLEAN,
    "many settings": "".join(f"Key {i}: {i}\n" for i in range(30)) + CLEAN,
    "row count": "3\n" + CLEAN,
    "comments": "# a, b\n% c\nt,mass\n0,1.5\n# 30,9\n60,-2.25 # stirred\n120,1234.5\n// end",
    "remarks": "t mass\n0 1.5 # start\n60 -2.25\n120 1234.5 #end\n",
    "commented header": "# Run 3\n# t mass\n# ------\n" + ROWS.replace(",", " "),
    "commented header and units": "# t,mass\n# s,mg\n" + ROWS,
    "units": "t,mass\n[s],(mg/cm²)\n" + ROWS,
    "one unit": "t,mass\n,mg\n" + ROWS,
    "no units": "t,mass\n-,-\n" + ROWS,
    "rule": "t mass\n-------------\n" + ROWS.replace(",", " "),
    "logger": '"TOA5","CR1000"\n"t","mass"\n"RN","mg"\n"","Avg"\n' + ROWS,
    "first row commented out": "# t,mass\n#-60,9\n" + ROWS,
    "groups": "Sample A,\nt,mass\n" + ROWS,
    "footer": CLEAN + "End of data\n",
    "fenced": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_same_table_however_it_was_saved(read, content):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame({"t": T, "mass": MASS}))


def test_attrs_account_for_everything_else(read):
    table = read("Run 3\n# dry\nt;T\ns;°C\n0;1,5\n\n60;n/a\nEnd\n".encode("cp1252"))
    assert table.attrs == {
        "format": "text",
        "encoding": "cp1252",
        "sep": ";",
        "decimal": ",",
        "units": {"t": "s", "T": "°C"},
        "skipped": {1: "Run 3", 2: "# dry", 8: "End"},
        "notes": ["Empty lines left out: 1.", "Missing values in column 'T': 1 × 'n/a'."],
    }


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp850", "cp437", "mac-roman"])
def test_unit_signs_in_a_legacy_code_page(read, encoding):
    assert list(read(f"x (µm),T (°C)\n{ROWS}".encode(encoding))) == ["x (µm)", "T (°C)"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Время", "cp1251"), ("Čas", "cp1250"), ("時間", "cp932")]
)
def test_code_page_that_cannot_be_told(read, name, encoding):
    content = f"Run 3\n{name},mass\n{ROWS}".encode(encoding)
    with pytest.raises(ValueError, match=r"line 2 .*code page.*encoding="):
        read(content)
    assert read(content, encoding=encoding)[name].tolist() == T


@pytest.mark.parametrize(
    ("top", "sep", "labels"),
    [
        ("", ",", [0, 1]),
        ("Run 3\n", ",", [0, 1]),
        ("A pumping test in May\n", " ", [0, 1]),
        ("# rate: 788\n", " ", [0, 1]),
        ("# time (min), head (m)\n", " ", ["time (min)", "head (m)"]),
        ("time (min) head (m above datum)\n", " ", ["time (min)", "head (m above datum)"]),
        ("elapsed time   net mass\n", " ", ["elapsed time", "net mass"]),
        ('"elapsed time" mass\n', " ", ["elapsed time", "mass"]),
        ("#,mass\n", ",", ["#", "mass"]),
        (",mass\n", ",", ["Unnamed: 0", "mass"]),
        ("a,a\n", ",", ["a", "a.1"]),
        ("Operator,Ann\nt,h\n", ",", ["t", "h"]),
        ('"time,\nelapsed",<b>$m$</b>\n', ",", ["time, elapsed", "<b>$m$</b>"]),
    ],
)
def test_labels(read, top, sep, labels):
    table = read(top + ROWS.replace(",", sep))
    assert list(table.to_dict("list").items()) == list(zip(labels, [T, MASS], strict=True))


def test_renaming_a_duplicate_spares_other_names(read):
    assert read("a,a,a.1\n1,2,3\n").iloc[0].to_dict() == {"a": 1, "a.2": 2, "a.1": 3}


def test_whole_numbers_under_a_long_preamble_are_not_decimal_commas(read):
    assert read("remark\n" * 300 + "a,b\n1,2\n3,4\n").to_dict("list") == {"a": [1, 3], "b": [2, 4]}


def test_times_as_names_over_a_matrix(read):
    table = read("x,0,10\n0.5,7,8\n1.5,9,6\n")
    assert table.to_dict("list") == {"x": [0.5, 1.5], "0": [7, 9], "10": [8, 6]}


def test_rows_may_leave_out_a_last_column_of_remarks(read):
    table = read("t,y,note\n0,1\n1,2,pump on\n2,3\n")
    assert table["y"].tolist() == [1, 2, 3]
    assert table["note"].dropna().to_dict() == {1: "pump on"}


def test_fortran_columns_that_touch_and_exponents_without_a_letter(read):
    table = read(" 1.000E+00-2.000D-01\n 2.000-3.000\n 3.000 0.1234-100\n 4.000-0.5000+101\n")
    assert table.to_numpy().tolist() == [[1, -0.2], [2, -3], [3, 0.1234e-100], [4, -0.5e101]]
    with pytest.raises(ValueError, match="line 1 looks like data"):
        read("1.0-2.0\n2.0 3.0\n3.0 4.0\n")


def test_a_comma_before_a_space_is_no_decimal_mark(read):
    table = read("0, 1.5\n1, 2.5\n")
    pd.testing.assert_frame_equal(table, pd.DataFrame({0: [0, 1], 1: [1.5, 2.5]}))
    assert table.attrs["notes"] == []


def test_row_names_from_r_have_no_heading(read):
    table = read('"t" "m"\n"1" 0 1.5\n"2" 60 2.5\n')
    assert table.to_dict("list") == {"Unnamed: 0": [1, 2], "t": [0, 60], "m": [1.5, 2.5]}


@pytest.mark.parametrize("gap", ["#WERT!", "#VALEUR!", "#¡DIV/0!", "#N/B", "-nan(ind)", "1.#QNAN"])
def test_gaps_as_other_programs_spell_them(read, gap):
    table = read(f"t;m\n0;1,5\n{gap};{gap}\n2;3,5\n")
    assert table.fillna(-1).to_dict("list") == {"t": [0, -1, 2], "m": [1.5, -1, 3.5]}


def test_sparse_first_rows_are_data(read):
    table = read("t,a,b\n0,,\n#N/A,,\n2,3,4\n3,5,6\n")
    assert table.fillna(-1).to_numpy().tolist() == [[0, -1, -1], [-1] * 3, [2, 3, 4], [3, 5, 6]]


# The content, the start of the message, the option it names, and the last column with that option.
UNCLEAR = [
    ("t,y\n0,1\n1,2,3\n2,4\n", "line 3 has 3 cells", {"on_bad_lines": "skip"}, [1, 4]),
    ("t,y\n0,1\n1\n2,4\n", "line 3 has 1 cell", {"on_bad_lines": "pad"}, [1, -1, 4]),
    ("0 1 2\n1 2 3\n2 3", "line 3 has 2 cells", {"skipfooter": 1}, [2, 3]),
    ("t,y\n0,1\n1,2\nTotal,3\n", "line 4.*summary", {"skipfooter": 1}, [1, 2]),
    ("id,y\nA,1\nB,2\nMean,1.5\n", "line 4.*summary", {"skipfooter": 1}, [1, 2]),
    ("id,y\nAnn,1\nMax,2\n", "line 3.*summary", {"text_columns": ["id"]}, [1, 2]),
    ("id,y\nA,1\n#2,2\nC,3\n", "line 3.*comment or", {"comment": ""}, [1, 2, 3]),
    ('id,y\n"A,1\nB,2\n', "line 2 opens a quot", {"skiprows": [1]}, [2]),
    ("t,y\n0,ERR\n1,2\n2,3\n", "line 2.*not a number", {"na_values": ["ERR"]}, [-1, 2, 3]),
    ("0,ERR\n1,2\n2,3\n", "line 1.*bad cell", {"skiprows": 1}, [2, 3]),
    ("0 ERR\n1 2\n2 3\n", "line 1.*bad cell", {"skiprows": 1}, [2, 3]),
    ("ERR 1\n1 2\n2 3\n", "line 1.*bad cell", {"skiprows": 1}, [2, 3]),
    ("id,y\nA,ERR\nB,2\nC,3\n", "line 2.*bad cell", {"skiprows": 2}, [2, 3]),
    ("y\nERR\n1\n2\n", "line 2.*bad cell", {"skiprows": 2}, [1, 2]),
    (",0,1\n0,5,6\n1,7,8\n", "line 1.*header", {"header": 0}, [6, 8]),
    ("a,b\n1,2\n3,4\nc,d,e\n5,6,7\n8,9,1\n", "the file holds 2", {"table": 1}, [7, 1]),
    ("T\n19,5\n20,25\n", "line 2.*one number or two", {"sep": ";"}, [19.5, 20.25]),
    ("n\n1 250\n2 500\n", "line 2.*one number or two", {"sep": ";"}, [1250, 2500]),
    ("a,b\nx,y\n", "there are no rows of numbers", {"header": 0}, ["y"]),
]


@pytest.mark.parametrize(("content", "message", "option", "last"), UNCLEAR)
def test_message_names_line_cause_and_the_option_that_works(read, content, message, option, last):
    ((name, value),) = option.items()
    with pytest.raises(ValueError, match=f"^data.csv: {message}") as error:
        read(content)
    assert f"{name}={value!r}" in str(error.value)
    assert read(content, **option).iloc[:, -1].fillna(-1).tolist() == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff\n \n", "no data"),
        ("t,y\n", "no rows of numbers"),
        ("t,y\n0,5,1,5\n1,5,2,5\n", "line 2 has 4 cells, but the table has 2"),
        ("t,y\n0,1\n1,2\nt,y\n2,3\n", r"2 tables.*To join them, pass skiprows=\[3\]"),
        ('id,y\nA,0\n",1\nB,2\n",3\n', "line 3 opens a quotation"),
        (CLEAN + "\0\0\0", "line 5.*control character"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504), r"old \.xls.*\.xlsx"),
        (CLEAN.encode("utf-16")[:-1], "line 4 is not valid utf-16"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "option",
    [
        {"sep": "::"},
        {"decimal": "·"},
        {"encoding": "unknown"},
        {"header": True},
        {"header": 9},
        {"skiprows": -1},
        {"skipfooter": 0.5},
        {"on_bad_lines": "warn"},
        {"text_columns": "absent"},
        {"clock": "s"},
        {"sheet_name": 0},
        {"variable": "x"},
    ],
)
def test_bad_option_is_named(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CLEAN, **option)


def test_a_line_of_bare_separators_above_the_data_is_no_header(read):
    table = read(";\n01.03.2025 09.15.00\n02.03.2025 09.15.00\n03.03.2025 09.15.00\n")
    assert table[0].dt.day.tolist() == [1, 2, 3]
