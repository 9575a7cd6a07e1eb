import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from tfpde_lab import views
from tfpde_lab.views import export
from tfpde_lab.views.text import escape_label


@pytest.fixture
def shown(monkeypatch, tmp_path):
    bundles = []
    monkeypatch.setattr(export, "display", lambda bundle, **_: bundles.append(bundle))
    monkeypatch.setenv("TFPDE_LAB_OUT", str(tmp_path))
    return bundles


def test_a_table_is_typeset_and_its_csv_unrounded(shown, tmp_path):
    table = pd.DataFrame({"β₀": [0.1, 0.2], "error": [1.3149e-4, np.nan], "passes": [12, 8]})
    views.publish_table(table, "paper/t", "Table 1. Errors.", {"error": "{:.2e}"})
    assert shown[0]["text/plain"] == "β₀\terror\tpasses\n0.1\t1.31×10⁻⁴\t12\n0.2\t–\t8\n"
    assert "<td>1.31×10<sup>−4</sup></td>" in shown[0]["text/html"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "paper/t.csv"), table)
    latex = (tmp_path / "paper/t.tex").read_text(encoding="utf-8")
    assert r"\caption{Errors.}" in latex
    assert r"0.1 & 1.31$\times$10$^{-4}$ & 12 \\" in latex
    assert r"$\beta_{0}$ & error & passes \\" in latex


@pytest.mark.parametrize("kind", [np.array, list, tuple, pd.Series])
def test_a_cell_may_hold_several_numbers(shown, tmp_path, kind):
    table = pd.DataFrame({"interval": [kind([1 / 3, 2e-7]), None]})
    views.publish_table(table, "t", "", {"interval": "{:.1e}"})
    assert shown[0]["text/plain"] == "interval\n[3.3×10⁻¹, 2.0×10⁻⁷]\n–\n"
    assert pd.read_csv(tmp_path / "t.csv")["interval"][0] == str([1 / 3, 2e-7])


def test_a_users_names_stay_text(shown, tmp_path):
    names = ["<b>D</b>", "=1+1", r"$k_1$ & 5% \x"]
    table = pd.DataFrame({"@value": [-1.0, 2.0, 3.0]}, index=names)
    views.publish_table(table, "t", "<i>Mine</i>")
    html = shown[0]["text/html"]
    assert "<b>" not in html and "<i>" not in html and "$k_1$" not in html
    assert (tmp_path / "t.csv").read_text().splitlines()[:3] == [
        ",'@value",
        "<b>D</b>,-1.0",
        "'=1+1,2.0",
    ]
    assert r"\$k\_1\$ \& 5\% \textbackslash{}x" in (tmp_path / "t.tex").read_text()
    views.publish_table(pd.DataFrame({"m²": [1]}), "area", "An area")
    assert "m$^{2}$" in (tmp_path / "area.tex").read_text()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Γ Σ Ω ≤ ∂ √", r"$\Gamma$ $\Sigma$ $\Omega$ $\leq$ $\partial$ $\surd$"),
        ("5 \N{MICRO SIGN}m, 2 k\N{OHM SIGN}", r"5 $\mu$m, 2 k$\Omega$"),
        ("37\N{THIN SPACE}℃", r"37 \textdegree{}C"),
        ("Péclet, Erdős, Weiß", r"P\'{e}clet, Erd\H{o}s, Wei\ss{}"),
        ("β̂ ≠ 1, Ca²⁺", r"$\hat{\beta}$ $\neq$ 1, Ca$^{2+}$"),
        ("β*²", r"$\beta^*$$^{2}$"),
        ("５０％", r"50\%"),
        ("水\0", "(U+6C34)(U+0000)"),
    ],
)
def test_latex_is_ascii(shown, tmp_path, text, latex):
    views.publish_table(pd.DataFrame({text: [text]}), "t", text)
    assert (tmp_path / "t.tex").read_text(encoding="ascii").count(latex) == 3


@pytest.mark.parametrize("name", [r"$\nonsense$", "_hidden", r"cost \$ in $"])
def test_any_name_can_label_a_curve(name):
    ax = Figure().subplots()
    ax.plot([0, 1], label=escape_label(name))
    assert len(ax.legend().get_texts()) == 1
    ax.figure.savefig(io.BytesIO())


def test_nothing_is_written_unless_asked(shown, tmp_path, monkeypatch):
    monkeypatch.delenv("TFPDE_LAB_OUT")
    monkeypatch.chdir(tmp_path)
    figure = plt.figure()
    views.publish_figure(figure, "f", "Empty.")
    assert "image/png" in shown[0]
    assert not plt.fignum_exists(figure.number)
    assert not list(tmp_path.iterdir())


def test_a_text_is_written_and_not_shown(shown, tmp_path):
    views.publish_text("β = 0.5", "report/order.txt")
    assert (tmp_path / "report/order.txt").read_text(encoding="utf-8") == "β = 0.5"
    assert shown == []


@pytest.mark.parametrize("name", ["../up.txt", "/top.txt", "a b.txt", ""])
def test_names_stay_inside_the_output_folder(shown, name):
    with pytest.raises(ValueError, match="name must be a relative path"):
        views.publish_text("", name)


def test_a_misspelt_format_is_refused(shown):
    with pytest.raises(ValueError, match="eror"):
        views.publish_table(pd.DataFrame({"error": [1.0]}), "t", "", {"eror": "{}"})
