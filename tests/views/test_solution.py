import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab import views

X, Y, Z = np.linspace(0, 1, 9) ** 2, np.linspace(0, 2, 7), np.linspace(0, 1, 5)


def solve(*axes, geometry="cartesian"):
    problem = lab.Problem(lab.Grid(*axes, geometry=geometry), source=lambda x: 1 + x)
    return lab.FullModel(problem, t_final=1.0, steps=8).solve(0.5)


def test_1d_shows_profiles_on_the_given_axes():
    solution, (_, ax) = solve(X), plt.subplots()
    assert solution.plot(ax) is ax
    assert [line.get_label() for line in ax.lines] == [f"t = {t:g}" for t in np.arange(5) / 4]
    np.testing.assert_array_equal(ax.lines[-1].get_xydata().T, [X, solution.final])


def test_times_and_line_options_can_be_chosen():
    solution = solve(X)
    (line,) = solution.plot(t=0.26, color="red").lines
    np.testing.assert_array_equal(line.get_ydata(), solution.u[2])
    assert line.get_color() == "red"
    with pytest.raises(ValueError, match="t must lie within"):
        solution.plot(t=2.0)


def test_a_radius_is_called_so_and_decades_get_a_log_axis():
    ax = solve(np.geomspace(0.1, 1e4, 20), geometry="cylindrical").plot()
    assert "radius" in ax.get_xlabel()
    assert ax.get_xscale() == "log"


def test_2d_has_x_across_and_ends_at_the_boundary():
    solution = solve(X, Y)
    ax = solution.plot()
    np.testing.assert_array_equal(ax.collections[0].get_array(), solution.final.T)
    assert ax.axis() == (0, 1, 0, 2)
    with pytest.raises(ValueError, match="single time"):
        solution.plot(t=[0.5, 1.0])


def test_3d_shows_three_planes_or_one_on_flat_axes():
    solution = solve(X, Y, Z)
    ax = solution.plot()
    ax.figure.savefig(io.BytesIO())
    assert ax.collections[0].get_array().size == 8 * 6 + 8 * 4 + 6 * 4
    flat = solution.plot(plt.subplots()[1])
    np.testing.assert_array_equal(flat.collections[0].get_array(), solution.final[:, :, 2].T)
    assert flat.get_title() == "t = 1, z = 0.5"


@pytest.mark.parametrize(("shift", "limits"), [(0.25, (-0.75, 0.75)), (0.0, (0.0, 1.0))])
def test_only_signed_fields_are_centred_on_zero(shift, limits):
    grid = lab.Grid(X, Y)
    assert views.plot_field(grid, grid.mesh[0] - shift).collections[0].get_clim() == limits


def without_grid(unknowns, times=9):
    problem = lab.MatrixProblem(
        np.eye(unknowns), np.eye(unknowns), initial=np.arange(unknowns) + 1.0
    )
    model = lab.FullModel(problem, t_final=1.0, steps=8)
    return model.solve(0.5, t_eval=np.linspace(0, 1, times))


def test_without_a_grid_profiles_run_over_the_unknowns():
    solution = without_grid(30)
    ax = solution.plot()
    assert len(ax.lines) == 5 and "unknown" in ax.get_xlabel()
    np.testing.assert_array_equal(ax.lines[-1].get_xydata().T, [range(30), solution.final])


def test_a_few_unknowns_are_drawn_against_time():
    problem = lab.MatrixProblem(np.eye(2), np.diag([1.0, 3.0]), initial=np.array([1.0, 2.0]))
    solution = lab.FullModel(problem, t_final=1.0, steps=8).solve(0.5)
    _, second = solution.plot().lines
    np.testing.assert_array_equal(second.get_xydata().T, [solution.t, solution.u[:, 1]])
    (profile,) = solution.plot(t=0).lines
    np.testing.assert_array_equal(profile.get_ydata(), [1, 2])


@pytest.mark.parametrize("make", [lambda: solve(X), lambda: without_grid(30)])
def test_an_animation_shows_each_time_within_its_axes(make):
    solution = make()
    solution.u = solution.u.copy()
    solution.u[1] *= 50  # between the profiles that stand behind
    panel = solution.animate()
    assert panel.values == {"t": 0.5}
    assert "image/png" in panel._repr_mimebundle_()
    (ax,) = panel.axes
    for row in 0, 1, 8:
        panel.sliders["t"].index = row
        np.testing.assert_array_equal(ax.lines[-1].get_ydata(), solution.u[row])
    assert ax.get_ylim()[0] <= solution.u.min() and solution.u.max() <= ax.get_ylim()[1]


@pytest.mark.parametrize("axes", [(X, Y), (X, Y, Z)], ids=["2D", "3D"])
def test_an_animated_map_keeps_its_colour_scale(axes):
    solution = solve(*axes)
    panel = solution.animate(t=1.0)
    panel.sliders["t"].value = 0.125
    (image,) = panel.axes[0].collections
    plane = solution.u[1] if len(axes) == 2 else solution.u[1, :, :, 2]
    np.testing.assert_array_equal(image.get_array(), plane.T)
    assert image.get_clim() == (solution.u.min(), solution.u.max())


def test_a_long_run_is_thinned_but_keeps_its_ends_and_the_start():
    panel = without_grid(30, times=10_001).animate(t=0.1234)
    times = [t for _, t in panel.sliders["t"].options]
    assert len(times) < 110 and (times[0], panel.values["t"], times[-1]) == (0, 0.1234, 1)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"values must have shape \(9, 7\)"):
        views.plot_field(lab.Grid(X, Y), np.zeros((7, 9)))
