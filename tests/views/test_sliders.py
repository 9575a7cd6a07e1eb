import gc
import io
import warnings

import numpy as np
import pytest
from PIL import Image

import tfpde_lab as lab
from tfpde_lab import views

X = np.linspace(0, 1, 20)


def curves(ax, beta):
    ax.plot(X, X**beta, label=f"power {beta}")
    ax.errorbar([0.5], [beta], yerr=0.1)
    ax.set(title=f"Power {beta}", xlabel="x", ylim=(0, 3))
    ax.legend(loc="upper left")


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), dtype=int)


def test_a_moved_panel_equals_one_started_there():
    moved = views.explore(curves, beta=(1, [1, 2]))
    first = moved.image.value
    assert moved.figure.get_suptitle() == "β = 1"
    moved.sliders["beta"].value = 2
    assert moved.image.value == views.explore(curves, beta=(2, [1, 2])).image.value != first
    assert moved.figure.get_suptitle() == "β = 2"


def test_the_painted_picture_equals_a_full_redraw():
    def two(left, right, beta):
        left.plot(X[1:-1], X[1:-1] ** beta)
        left.set(title="Left", xlim=(0, 1), ylim=(-1, 2))
        left.set_title(f"a {beta}", loc="left")
        left.set_title(f"b {beta}", loc="right")
        right.semilogy([0.2, 0.8], [beta, 10], "o")
        right.set(title=f"Right {beta}", ylim=(0.1, 100))

    panel = views.explore(two, beta=(1, [1, 2]))
    panel.sliders["beta"].value = 2
    full = io.BytesIO()
    panel.figure.savefig(full, dpi=100)
    np.testing.assert_array_equal(pixels(panel.image.value), pixels(full.getvalue()))


def test_a_title_that_is_no_longer_set_goes():
    def draw(ax, n):
        ax.plot(X)
        if n == 1:
            ax.set_title("only here", loc="right")

    panel = views.explore(draw, n=(1, [1, 2]))
    panel.sliders["n"].value = 2
    assert panel.axes[0].get_title(loc="right") == ""


def test_labels_say_what_sliders_are_and_the_title_stays_short():
    panel = views.explore(
        lambda ax, beta, r, k: None, beta=(1, [1, 2]), r=(2, [2, 3], "POD modes r"), k=(0, [0, 1])
    )
    assert [s.description for s in panel.sliders.values()] == ["order β", "POD modes r", "k"]
    assert panel.figure.get_suptitle() == "β = 1,  r = 2,  k = 0"


def test_close_choices_can_each_be_reached():
    panel = views.explore(lambda ax, t: None, t=(1e6, [1e6, 1e6 + 0.25, 1e6 + 0.5]))
    panel.sliders["t"].index = 2
    assert panel.values == {"t": 1e6 + 0.5}


def test_axes_do_not_jump():
    panel = views.explore(lambda ax, top: ax.plot([0, top], [0, top]), top=(1, [1, 100]))
    (ax,) = panel.axes
    before = ax.axis(), ax.get_position().bounds
    panel.sliders["top"].value = 100
    assert (ax.axis(), ax.get_position().bounds) == before


@pytest.mark.slow
def test_many_moves_leave_nothing_behind():
    panel = views.explore(curves, beta=(1, [1, 2]))

    def objects_after(moves):
        for move in range(moves):
            panel.sliders["beta"].index = 1 - move % 2
        gc.collect()
        return len(gc.get_objects())

    settled = objects_after(20)
    assert objects_after(60) - settled < 30  # less than one object for every other move


def test_a_map_and_its_colour_bar_are_replaced():
    grid = lab.Grid(X, X)
    panel = views.explore(
        lambda ax, k: views.plot_field(grid, np.sin(k * grid.mesh[0]), ax), k=(1, [1, 9])
    )
    first = panel.image.value
    panel.sliders["k"].value = 9
    assert len(panel.axes[0].collections) == len(panel.axes[0].child_axes) == 1
    panel.sliders["k"].value = 1
    assert panel.image.value == first


def test_the_start_is_the_given_value_even_off_the_choices():
    panel = views.explore(curves, beta=(0.333, np.linspace(0.1, 0.5, 5)))
    assert panel.values == {"beta": 0.333}
    assert [v for _, v in panel.sliders["beta"].options] == [0.1, 0.2, 0.3, 0.333, 0.4, 0.5]
    assert panel._repr_mimebundle_().keys() == {"image/png", "text/plain"}


def test_warnings_and_failures_become_sentences():
    def draw(ax, case):
        ax.plot(X)
        if case == "warn":
            warnings.warn("r > rank", stacklevel=1)
        if case == "diverge":
            raise lab.ConvergenceError("take more steps")
        if case == "bug":
            raise KeyError("mistake")

    panel = views.explore(draw, case=("fine", ["fine", "warn", "diverge", "bug"]))
    slider = panel.sliders["case"]
    slider.value = "warn"
    assert panel.message.value == "r &gt; rank"
    slider.value = "diverge"
    assert "take more steps" in panel.message.value and not panel.axes[0].lines
    with pytest.raises(KeyError):
        slider.value = "bug"
    slider.value = "fine"
    assert panel.message.value == "" and len(panel.axes[0].lines) == 1


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax, order: None, "no argument for the sliders"),
        (lambda beta: None, "argument for its Axes"),
        (lambda ax, beta: ax.twinx(), "must not add Axes"),
    ],
)
def test_misuse_is_explained(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        views.explore(draw, beta=(1, [1, 2]))
