"""Mutated files give a right result or a ValueError. FUZZ=50 tries fifty times as many."""

import io
import os
import random
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from tfpde_lab.files import read_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

SCALE = int(os.environ.get("FUZZ", "1"))
DATA = Path(__file__).with_name("data")
TABLE = pd.DataFrame({"t": 10.0 + 5 * np.arange(8), "m": 0.25 + 1.5 * np.arange(8)})
COLUMNS = TABLE.to_dict("list")


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def mutate(content, rng):
    """Change, insert or delete one byte, or cut the file short."""
    at = rng.randrange(len(content))
    byte = bytes([rng.choice([rng.randrange(256), rng.choice(b'\0\x7f\xff\n\t ,;.:"#%-e9')])])
    changed = content[:at] + byte + content[at + 1 :]
    others = [content[:at] + byte + content[at:], content[:at] + content[at + 1 :], content[:at]]
    return rng.choice([changed] * 3 + others)


def mutate_inside(content, rng):
    """Mutate the largest parts of an archive most often, and give it right checksums."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as target:
        parts = {name: source.read(name) for name in source.namelist() if "theme" not in name}
        (chosen,) = rng.choices(list(parts), list(map(len, parts.values())))
        for name, part in parts.items():
            target.writestr(name, mutate(part, rng) if name == chosen else part)
    return stream.getvalue()


def accepted(path, content, count, change=mutate):
    """Yield the mutants that are read, with their tables."""
    for seed in range(count * SCALE):
        path.write_bytes(mutant := change(content, random.Random(seed)))
        try:
            yield mutant, read_table(path)
        except ValueError as error:
            assert str(error).startswith(f"{path.name}: ")


TEXTS = {
    "csv": TABLE.to_csv(index=False),
    "decimal comma": "Run 3\nt;m\ns;mg\n"
    + TABLE.to_csv(index=False, header=False, sep=";", decimal=","),
    "spaces": "# t m\n" + TABLE.to_csv(index=False, header=False, sep=" ") + "End of data\n",
    "quoted": TABLE.to_csv(index=False, sep="\t", quoting=1),
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text_keeps_every_row_that_was_not_touched(tmp_path, text):
    lines = [line for line in text.encode().splitlines() if b"0" in line or b"5" in line]
    rows = dict(zip(lines, TABLE.to_numpy().tolist(), strict=True))
    for mutant, table in accepted(tmp_path / "a.csv", text.encode(), 400):
        whole = [rows[line] for line in mutant.splitlines() if line in rows]
        found = table.iloc[:, :2].to_numpy().tolist()
        assert [row for row in whole if row not in found] == [], mutant


BINARIES = {
    "a.xlsx": saved(lambda file: TABLE.to_excel(file, index=False, engine="openpyxl")),
    "a.npz": saved(lambda file: np.savez(file, **COLUMNS)),
    "a.ods": (DATA / "calc.ods").read_bytes(),
    "packed.mat": saved(lambda file: scipy.io.savemat(file, {"s": COLUMNS}, do_compression=True)),
    "a.mat": saved(
        lambda file: scipy.io.savemat(file, {"s": COLUMNS | {"c": np.array(["a", 1], "O")}})
    ),
    "v4.mat": saved(lambda file: scipy.io.savemat(file, COLUMNS, format="4")),
    "a.npy": saved(lambda file: np.save(file, TABLE.to_numpy())),
    "a.xls": (DATA / "old_excel.xls").read_bytes(),
}
CHECKSUMS = ("a.xlsx", "a.npz", "a.ods", "packed.mat")


@pytest.mark.parametrize("name", CHECKSUMS)
def test_files_with_checksums_are_right_or_refused(tmp_path, name):
    (path := tmp_path / name).write_bytes(BINARIES[name])
    original = read_table(path)
    for _, table in accepted(path, BINARIES[name], 60 if name == "a.ods" else 200):
        pd.testing.assert_frame_equal(table, original)


@pytest.mark.parametrize("name", [name for name in BINARIES if name != "packed.mat"])
def test_damage_that_no_checksum_shows_raises_nothing_else(tmp_path, name):
    change = mutate_inside if name in CHECKSUMS else mutate
    # An .ods or .xls file starts a process, and an .xlsx file is slow to open.
    count = {"a.ods": 20, "a.xls": 20, "a.xlsx": 100}.get(name, 200)
    tables = [table for _, table in accepted(tmp_path / name, BINARIES[name], count, change)]
    assert 0 < len(tables) < count * SCALE
    assert all(0 < table.size <= 1000 for table in tables)


@pytest.mark.parametrize("path", sorted(DATA.glob("*.[cdlmt][sotvx][vnamt]")), ids=lambda p: p.name)
def test_instrument_files_raise_nothing_else(tmp_path, path):
    for _, table in accepted(tmp_path / path.name, path.read_bytes(), 150):
        assert 0 < len(table) <= path.read_bytes().count(b"\n")
