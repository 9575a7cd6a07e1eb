import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import interp1d

import tfpde_lab as lab

# The files beside this one were saved for this problem. Never change or regenerate them.
FIXTURES = Path(__file__).parent / "data"
X = np.linspace(0, 1, 17)
PROBLEM = lab.Problem(
    lab.Grid(X**1.5, X[:5], geometry="cylindrical"),
    diffusivity=(lambda x, D: D * np.exp(D * x), 0.3),
    reaction=lambda u, k: k * u**3,
    source=lambda x, t: x * t,
    initial=lambda x: 1 - x**2,
    boundary={"x+": lab.Dirichlet(lambda t: t), "y-": lab.Robin(2.0, 1.0), "y+": lab.Neumann(0.1)},
    parameters={"D": 0.5, "k": 1.0},
)

FLOWING = PROBLEM.replace(
    diffusivity=(lambda u, D: D * (1 + u**2), 0.3),
    velocity=(0.0, lambda k: k),
    source=lambda x, pump: x * pump,
    memory=lambda s, beta: s + s**beta,
    schedules={"pump": ([0, 0.4], [1.0, 0.0])},
)


def train(problem=PROBLEM):
    fom = lab.FullModel(problem, t_final=1.0, steps=12, grading=2)
    return lab.reduce(
        fom, [{"beta": 0.3, "D": 0.2}, {"beta": 0.8, "D": 0.9}], r=6, s=7, oversample=2
    )


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "model"
    train().save(path)
    return path.read_bytes()


@pytest.fixture
def saved(content, tmp_path):
    (tmp_path / "model").write_bytes(content)
    return tmp_path / "model"


def rewrite(path, arrays=(), **changes):
    with np.load(path) as file:
        members = dict(file)
    members["metadata"] = json.dumps(json.loads(members["metadata"].item()) | changes)
    with open(path, "wb") as file:
        np.savez(file, **members | dict(arrays))


def test_a_loaded_model_is_the_saved_one(saved):
    rom, loaded = train(), lab.load(saved, PROBLEM)
    np.testing.assert_array_equal(loaded.solve(0.5, D=0.4).u, rom.solve(0.5, D=0.4).u)
    np.testing.assert_array_equal(loaded.truncate(s=5).solve(0.5).u, rom.truncate(s=5).solve(0.5).u)
    assert loaded.estimate_error(0.5) == rom.estimate_error(0.5)
    assert (loaded.ranges, loaded.samples) == (rom.ranges, rom.samples)


def test_files_open_with_and_without_shortcuts(saved, tmp_path, monkeypatch):
    expected = lab.load(saved, PROBLEM).solve(0.5).u
    with monkeypatch.context() as patch:
        patch.setenv("TFPDE_LAB_PLAIN", "1")
        problem = PROBLEM.replace()
        np.testing.assert_allclose(lab.load(saved, problem).solve(0.5).u, expected, atol=1e-10)
        with pytest.raises(ValueError, match=r"another problem.*reaction"):
            lab.load(saved, problem.replace(reaction=lambda u, k: k * u**2))
        train(problem).save(tmp_path / "plain")
    loaded = lab.load(tmp_path / "plain", PROBLEM)
    np.testing.assert_allclose(loaded.solve(0.5).u, expected, atol=1e-10)


def test_a_version_1_file_opens():
    loaded = lab.load(FIXTURES / "version1.npz", PROBLEM)
    assert (loaded.r, loaded.s, len(loaded.deim_points), loaded.grading) == (6, 7, 9, 2)
    then = np.loadtxt(FIXTURES / "version1_final.txt")
    np.testing.assert_allclose(loaded.solve(0.5, D=0.4).final, then, atol=1e-10)


def test_overwriting_must_be_asked_for(saved):
    smaller = train().truncate(r=5)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        smaller.save(saved)
    assert lab.load(saved, PROBLEM).r == 6
    smaller.save(saved, overwrite=True)
    assert lab.load(saved, PROBLEM).r == 5


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        train().save(saved, overwrite=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_damaged_files_are_refused_by_name(saved):
    whole = saved.read_bytes()
    flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
    for content in (b"", b"text", whole[:100], whole[:-30], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="model is truncated, damaged"):
            lab.load(saved, PROBLEM)


@pytest.mark.parametrize(
    "arrays", [{"modes": np.array([{}])}, {"modes": np.ones((3, 2))}, {"points": [999]}]
)
def test_pickled_or_misshapen_arrays_are_refused(saved, arrays):
    rewrite(saved, arrays)
    with pytest.raises(ValueError, match="damaged"):
        lab.load(saved, PROBLEM)


@pytest.mark.parametrize(
    "changes",
    [
        {"arrays": {"points": [999]}},
        {"arrays": {"points": [0.5]}},
        {"arrays": {"modes": np.ones((3, 2))}},
        {"arrays": {"grid x": X.astype(str)}},
        {"samples": []},
        {"samples": [{"beta": 0.3}]},
        {"ranges": {"beta": [0.3, 0.8]}},
        {"time": {"scheme": "l1", "steps": 12}},
        {"problem": None},
        {"deim": ["best", 0]},
    ],
)
def test_wrong_entries_are_refused_in_a_file_that_has_no_checksum(saved, changes):
    saved.write_bytes((FIXTURES / "version1.npz").read_bytes())
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match="damaged"):
        lab.load(saved, PROBLEM)


def test_an_error_in_the_computing_is_not_blamed_on_the_file(saved, monkeypatch):
    def bug(matrix):
        raise IndexError("a bug")

    monkeypatch.setattr(np.linalg, "pinv", bug)
    with pytest.raises(IndexError, match="a bug"):
        lab.load(saved, PROBLEM)


def test_a_newer_version_is_refused(saved):
    rewrite(saved, version=3)
    with pytest.raises(ValueError, match=r"version 3, newer.*Upgrade"):
        lab.load(saved, PROBLEM)


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"grid": lab.Grid(X, X[:5], geometry="cylindrical")}, "grid x"),
        ({"grid": lab.Grid(X**1.5, X[:6], geometry="cylindrical")}, "grid shape"),
        ({"diffusivity": (PROBLEM.diffusivity[0], 0.30001)}, "diffusivity along y"),
        ({"reaction": lambda u, k: k * u**2}, "reaction"),
        ({"reaction": lambda u, k: k**2 * u**3}, "reaction"),
        ({"reaction": None}, "reaction"),
        ({"source": lambda x, t: x * t**2}, "source"),
        ({"source": lambda x, t: x * t + (abs(t - 0.25) < 0.01)}, "source"),
        (
            {"diffusivity": (PROBLEM.diffusivity[0], lambda y: 0.3 + (abs(y - 0.03) < 0.01))},
            "diffusivity",
        ),
        ({"initial": lambda x: 1 - x**2 + 1e-5 * (x == X[3] ** 1.5)}, "initial"),
        ({"boundary": {**PROBLEM.boundary, "y-": lab.Robin(2.0, 1.1)}}, "ambient on y-"),
        ({"boundary": lab.Dirichlet(0.0)}, "boundary conditions"),
        ({"parameters": {"D": 0.5, "k": 1.0, "new": 1.0}}, "parameter names"),
        ({"velocity": 1e-3}, "velocity"),
        ({"memory": lambda s, beta: s**beta + 1}, "memory"),
        ({"schedules": {"pump": ([0], [1.0])}}, "schedules"),
        ({"diffusivity": (PROBLEM.diffusivity[0], lambda u: 0.3 + u**2)}, "diffusivity"),
    ],
)
@pytest.mark.parametrize("version", [1, 2])
def test_another_problem_is_refused_by_what_differs(saved, version, change, what):
    with pytest.raises(ValueError, match=f"another problem.*{what}"):
        lab.load(FIXTURES / "version1.npz" if version == 1 else saved, PROBLEM.replace(**change))


def test_the_same_problem_written_differently_is_accepted(saved):
    same = PROBLEM.replace(
        reaction=lambda v, k: v * v * v * k, initial=1 - PROBLEM.grid.mesh[0] ** 2
    )
    np.testing.assert_allclose(lab.load(saved, same).solve(0.5).u, train().solve(0.5).u, atol=1e-11)


def test_a_version_2_file_opens():
    loaded = lab.load(FIXTURES / "version2.npz", FLOWING)
    assert (loaded.r, loaded.s, len(loaded.deim_points), loaded.grading) == (6, 7, 9, 2)
    then = np.loadtxt(FIXTURES / "version2_final.txt")
    np.testing.assert_allclose(loaded.solve(0.5, D=0.4).final, then, atol=1e-10)


def test_a_version_1_model_can_be_saved_again(tmp_path):
    old = lab.load(FIXTURES / "version1.npz", PROBLEM)
    old.save(tmp_path / "new.npz")
    new = lab.load(tmp_path / "new.npz", PROBLEM)
    np.testing.assert_array_equal(new.solve(0.5).u, old.solve(0.5).u)


def test_a_version_1_file_warns_of_a_reaction_that_differs_between_its_probes():
    other = PROBLEM.replace(
        reaction=lambda u, k: k * u**3 + 300 * np.maximum((u - 0.4) * (0.8 - u), 0)
    )
    with pytest.warns(UserWarning, match="problem may not be the one"):
        lab.load(FIXTURES / "version1.npz", other)


def table(scale):
    return lambda u: interp1d([280, 320, 400], [0, scale, 3])(u)


@pytest.mark.parametrize(
    ("start", "edge", "one", "other"),
    [
        (300, 600, lambda u: np.maximum(u - 550, 0), lambda u: np.maximum(u - 350, 0)),
        (300, 400, lambda u: np.maximum(u - 550, 0), lambda u: np.maximum(u - 450, 0)),
        (0, 1e23, lambda u: u + 1e-25 * u * u, lambda u: u + 1e-21 * u * u),
        (2e-12, 0, lambda u: 5e-12 * u / (1e-13 + abs(u)), lambda u: 5e-12 * u / (1e-12 + abs(u))),
        (350, 300, table(1.0), table(1.01)),
        (1, 0, lambda u, k: u**3, lambda u, k: u**3 * (1 + (abs(k - 0.613) < 0.001))),
    ],
)
def test_another_reaction_is_noticed_in_any_units(tmp_path, start, edge, one, other):
    problem = lab.Problem(
        lab.Grid(X), reaction=one, initial=start, boundary=lab.Dirichlet(edge), parameters={"k": 0}
    )
    fom = lab.FullModel(problem, t_final=1, steps=8)
    lab.reduce(fom, [{"beta": 0.5, "k": k} for k in (0, 1)], tol=1e-3).save(tmp_path / "model")
    assert lab.load(tmp_path / "model", problem).r > 1
    with pytest.raises(ValueError, match=r"another problem.*reaction"):
        lab.load(tmp_path / "model", problem.replace(reaction=other))


@pytest.mark.parametrize("name", ["mass", "stiffness", "load", "initial", "memory"])
def test_other_matrices_are_noticed(tmp_path, name):
    def problem(**more):
        factor = dict.fromkeys(["mass", "stiffness", "load", "initial", "memory"], 1.0) | more
        mass, stiffness = np.eye(4) + 0.1, np.arange(16.0).reshape(4, 4) + 20 * np.eye(4)
        mass[1, 1] *= factor["mass"]
        stiffness[0, 3] *= factor["stiffness"]
        return lab.MatrixProblem(
            mass,
            stiffness,
            load=[(lambda t: t, [0, 1, factor["load"], 0])],
            initial=[factor["initial"], 0, 0, 0],
            memory=lambda s, beta: factor["memory"] * s**beta,
        )

    lab.reduce(lab.FullModel(problem(), t_final=1, steps=8), [0.5], r=3).save(tmp_path / "model")
    assert lab.load(tmp_path / "model", problem()).r == 3
    with pytest.raises(ValueError, match=f"another problem.*{name}"):
        lab.load(tmp_path / "model", problem(**{name: 1 + 1e-6}))


def test_a_file_whose_numbers_were_edited_is_refused(saved):
    rewrite(saved, ranges={"beta": [0.1, 0.9], "D": [0.2, 0.9], "k": [1, 1]})
    with pytest.raises(ValueError, match="checksum"):
        lab.load(saved, PROBLEM)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "problem"), [("version1", PROBLEM), ("version2", FLOWING)])
def test_a_mutated_file_gives_the_same_model_or_a_value_error(tmp_path, name, problem):
    generator, path = np.random.default_rng(0), tmp_path / "model"
    whole = (FIXTURES / f"{name}.npz").read_bytes()
    right, refused = lab.load(FIXTURES / f"{name}.npz", problem).solve(0.5).u, 0
    headers = [k for k in range(len(whole)) if whole[k : k + 2] == b"PK"]
    for _ in range(count := 4 * int(os.environ.get("TFPDE_LAB_CASES", "40"))):
        in_header = min(generator.choice(headers) + generator.integers(160), len(whole) - 1)
        at = generator.choice([in_header, in_header, generator.integers(len(whole))])
        flipped = bytes([whole[at] ^ 1 << int(generator.integers(8))])
        options = [flipped, flipped, generator.bytes(4), b"\xff" * 4, b"\0" * 64]
        new = options[generator.integers(len(options))]
        path.write_bytes(whole[:at] + new + whole[at + generator.choice([len(new)] * 5 + [9999]) :])
        try:
            loaded = lab.load(path, problem)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(loaded.solve(0.5).u, right)
    assert refused > count / 2
