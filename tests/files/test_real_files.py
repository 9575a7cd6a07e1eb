"""Measured data and large files."""

import numpy as np
import pytest

from tfpde_lab.files import read_table, records

HEAD = ["time (min)", "head (m)"]
SORPTION = ["Time[min]", "Mass[mg]", "Temperature[degreeC]", "RH_target[%]", "RH_measured[%]"]


@pytest.mark.parametrize(
    ("name", "labels", "rows", "sep", "skip"),
    [
        ("oude-korendijk/piezometer_h30.txt", HEAD, 34, None, 1),
        ("oude-korendijk/piezometer_h90.txt", HEAD, 35, None, 1),
        ("hardinxveld/recovery.txt", ["time (d)", "head (m)"], 35, None, 1),
        ("cxtfit-columns/glendale_tritium.csv", ["pore_volumes", "c"], 36, ",", 1),
        ("cxtfit-columns/sand_step_in.csv", ["x", "t", "c"], 105, ",", 1),
        (
            "griseofulvin/expt_Griseofulvin_SLS.csv",
            ["Time (min)", "% dissolved", "SEM"],
            12,
            ",",
            1,
        ),
        ("dvs-mil100/MIL-100.csv", SORPTION, 8044, ",", 1),
        ("frap-linescan/CIBN-CRY2_231-Ch2.txt", list(range(30)), 128, None, 0),
        ("trt-ravensburg/Ravensburg.csv", ["t [s]", "Tf [degC]", "P [W]"], 5282, ";", 1),
        (
            "tma-pmma-uptake/exp_sorption_130c_8.7torr_483nm.csv",
            ["root_time", "mass_uptake"],
            125_945,
            ",",
            1,
        ),
    ],
)
def test_measured_data_need_no_options(shared_data, name, labels, rows, sep, skip):
    table = read_table(shared_data / name)
    text = (shared_data / name).read_text(encoding="utf-8")
    lines = (text.replace(",", ".") if sep == ";" else text).splitlines()
    assert (list(table), len(table)) == (labels, rows)
    np.testing.assert_array_equal(table, np.loadtxt(lines, delimiter=sep, skiprows=skip))


def test_file_over_the_limit(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_table(path)


@pytest.mark.parametrize("sep", [",", " "])
def test_wide_rows(read, sep):
    row = sep.join(map(str, range(2000))) + "\n"
    assert read(2 * row).to_numpy().tolist() == 2 * [list(range(2000))]
    with pytest.raises(ValueError, match="100,000 columns"):
        read(f"1{sep}" * 100_001)


def test_too_many_cells(read, monkeypatch):
    monkeypatch.setattr(records, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="limit of 100 cells"):
        read("1,2,3\n" * 34)


def test_long_cell(read):
    text = "9" * 200_000 + "x"
    assert read(f"t,note\n0,{text}\n1,a\n")["note"].tolist() == [text, "a"]
