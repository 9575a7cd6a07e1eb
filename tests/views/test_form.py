from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from tfpde_lab.views.form import ExperimentForm


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def form():
    return ExperimentForm(
        "", "uptake", {}, shape="slab", size=None, rate=None, time_column="", value_column=1
    )


def upload(form, name, content):
    details = {"type": "", "size": len(content), "last_modified": datetime.now(UTC)}
    form.picker.value = ({"name": name, "content": memoryview(content), **details},)


def test_untouched_it_hands_on_the_parameters(form):
    assert (form.data_file, form.experiment) == ("", "uptake")
    assert form.columns == {"time_column": "", "value_column": 1}
    assert form.apparatus == {"shape": "slab", "size": None, "rate": None}


def test_an_upload_offers_its_columns(form):
    upload(form, "../run.csv", b"a;b\n1;2,5\n2;3,5\n")
    assert Path(form.data_file).parts[-1] == "run.csv"
    assert ".." not in Path(form.data_file).parts
    assert [value for _, value in form.fields["time_column"].options] == ["", "a", "b"]
    form.fields["time_column"].value = "b"
    assert form.columns == {"time_column": "b", "value_column": ""}


def test_a_file_that_cannot_be_read_gives_a_sentence(form):
    form.fields["data_file"].value = "<no such file>"
    assert "cannot be read" in form.message.value
    assert "<no" not in form.message.value


def test_a_mistyped_number_is_not_passed_on(form):
    form.fields["size"].value = "0,5"
    with pytest.raises(ValueError, match="size must be a number"):
        _ = form.apparatus
    form.fields["size"].value = "0.5"
    assert form.apparatus["size"] == 0.5


def test_only_the_experiment_s_fields_are_shown(form):
    form.fields["experiment"].value = "pumping"
    assert [form.fields[name].layout.display for name in ("shape", "rate")] == ["none", None]


def test_an_upload_is_kept_and_overwrites_no_other(form):
    for content in (b"t,m\n1,2\n2,3\n", b"t,m\n1,5\n2,6\n", b"t,m\n1,2\n2,3\n"):
        upload(form, "run.csv", content)
    assert len(list(Path("uploads").rglob("run.csv"))) == 2
    assert Path(form.data_file).read_bytes().endswith(b"2,3\n")


def test_a_live_form_outlives_its_cell_until_the_parameters_change(monkeypatch):
    # Only a client with a person behind it lets the kernel ask for input.
    request = {"allow_stdin": True}
    shell = SimpleNamespace(kernel=SimpleNamespace(get_parent=lambda: {"content": request}))
    monkeypatch.setattr("tfpde_lab.views.live.get_ipython", lambda: shell)
    ExperimentForm("", "uptake", {}, size=None).fields["size"].value = "2"
    assert ExperimentForm("", "uptake", {}, size=None).apparatus == {"size": 2}
    assert ExperimentForm("", "release", {}, size=None).apparatus == {"size": None}
    request["allow_stdin"] = False
    assert ExperimentForm("", "uptake", {}, size=None).apparatus == {"size": None}
