import functools
import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import tfpde_lab as lab

X = np.linspace(0, 1, 9)
LINE = lab.Grid(X)
SQUARE = lab.Grid(X, X)


def final(grid=LINE, **fields):
    return lab.FullModel(lab.Problem(grid, **fields), t_final=1.0, steps=8).solve(0.6).final


@pytest.mark.parametrize(
    ("axes", "geometry", "volume"),
    [
        ([X**2, 3 * X], "cartesian", 3.0),
        ([2 * X**2], "cylindrical", 4 * np.pi),
        ([1 + X, 5 * X], "cylindrical", 15 * np.pi),
        ([1 + X**3], "spherical", 28 / 3 * np.pi),
    ],
)
def test_cells_fill_the_domain(axes, geometry, volume):
    grid = lab.Grid(*axes, geometry=geometry)
    assert grid.volumes.sum() == pytest.approx(volume, rel=1e-14)
    assert grid.norm(np.ones(grid.shape)) == pytest.approx(volume**0.5, rel=1e-14)


@pytest.mark.parametrize(
    ("axes", "geometry", "message"),
    [
        ([], "cartesian", "1 to 3 axes"),
        ([X, X], "spherical", "1 axis"),
        ([X], "polar", "geometry"),
        ([X[::-1]], "cartesian", "axis x must be strictly increasing"),
        ([X, [0, np.nan, 1]], "cartesian", "axis y holds NaN"),
        ([64], "cartesian", "axis x must be a 1D array"),
        ([X - 1], "spherical", "radius"),
    ],
)
def test_bad_grids_are_refused(axes, geometry, message):
    with pytest.raises(ValueError, match=message):
        lab.Grid(*axes, geometry=geometry)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"diffusivity": 0.0}, "diffusivity must be positive"),
        ({"diffusivity": X - 0.5}, "diffusivity must be positive"),
        ({"diffusivity": lambda x: x - 0.5}, "diffusivity must be positive"),
        ({"diffusivity": lambda t: 0.5 - t}, "diffusivity must be positive.*t = 0.625"),
        ({"diffusivity": lambda x: np.sqrt(x - 0.5)}, "diffusivity.*NaN"),
        ({"diffusivity": (1.0, 2.0)}, "diffusivity.*one entry per axis"),
        ({"initial": np.ones(7)}, r"initial has shape \(7,\)"),
        ({"initial": lambda x: x[1:]}, r"initial returned shape \(8,\)"),
        ({"initial": lambda x: 1j * x}, "initial must return real"),
        ({"initial": lambda x: None}, "initial must return real"),
        ({"initial": "hot"}, "initial must hold real numbers"),
        ({"source": np.nan}, "source holds NaN"),
        ({"source": lambda x, t: np.log(0.5 - t) * x}, "source returned -inf.*t = 0.5"),
        ({"source": lambda x, k: k * x}, "source asks for an unknown argument 'k'"),
        ({"source": lambda y: y}, "unknown argument 'y'"),
        ({"source": lambda u: u}, "Only the reaction"),
        ({"source": np.sin}, "source.*does not name its arguments"),
        ({"reaction": 2.0}, "reaction must be a function of u"),
        ({"reaction": lambda x, u: u}, "must take u as its first"),
        ({"reaction": lambda k: k, "parameters": {"k": 1}}, "must take u as its first"),
        ({"reaction": np.log}, "reaction returned -inf"),
        ({"reaction": lambda u: u * np.nan}, "reaction returned nan"),
        ({"reaction": lambda u: u[1:]}, "reaction returned shape"),
        ({"reaction": lambda u, rate: u}, "reaction asks for an unknown argument 'rate'"),
        ({"reaction": np.cos, "reaction_derivative": lambda u: u * np.nan}, "reaction_derivative"),
        ({"reaction_derivative": np.cos}, "without a reaction"),
        ({"boundary": 0.0}, "boundary must be Dirichlet"),
        ({"boundary": {"left": lab.Dirichlet(1)}}, "unknown side 'left'"),
        ({"boundary": {"y+": lab.Dirichlet(1)}}, "unknown side"),
        ({"boundary": lab.Robin(-1, 0)}, "transfer.*negative"),
        ({"boundary": lab.Robin(lambda t: -t, 0)}, "transfer.*negative"),
        ({"boundary": lab.Neumann(lambda t: np.nan * t)}, "flux on x- returned nan"),
        ({"diffusivity": lambda f: f, "schedules": {"f": ([0], [1])}}, "the schedule 'f'"),
        ({"parameters": {"beta": 0.5}}, "parameters cannot have the name 'beta'"),
        ({"parameters": {"D": np.inf}}, "parameter 'D' must be a finite"),
    ],
)
@pytest.mark.usefixtures("both_ways")
def test_bad_fields_are_named(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        final(**fields)


def test_a_bad_derivative_is_named_even_if_the_solution_stays_at_zero():
    # Plain Newton has no residual here, and so never calls it.
    with pytest.raises(ValueError, match="reaction_derivative"):
        final(reaction=np.sin, reaction_derivative=lambda u: u * np.nan)


def test_an_error_in_a_function_says_which_function():
    with pytest.raises(TypeError) as caught:
        final(initial=lambda x: math.sin(x))
    assert "initial" in caught.value.__notes__[0]


def test_a_radius_of_zero_takes_no_condition():
    ball = lab.Grid(X, geometry="spherical")
    assert list(lab.Problem(ball, boundary=lab.Dirichlet(1.0)).boundary) == ["x+"]
    assert list(lab.Problem(ball, boundary={"x-": lab.Neumann(0)}).boundary) == ["x+"]
    with pytest.raises(ValueError, match="radius of 0"):
        lab.Problem(ball, boundary={"x-": lab.Dirichlet(1.0)})


def test_a_problem_is_immutable_and_owns_its_data():
    initial, parameters = X.copy(), {"D": 1.0}
    problem = lab.Problem(LINE, initial=initial, parameters=parameters)
    initial[:], parameters["D"] = 7, 7
    assert np.array_equal(problem.initial, X) and problem.parameters == {"D": 1.0}
    with pytest.raises(AttributeError, match="replace"):
        problem.source = 1.0
    with pytest.raises(TypeError):
        problem.parameters["D"] = 2.0
    changed = problem.replace(source=1.0)
    assert (changed.source, problem.source) == (1.0, 0.0) and changed.parameters == {"D": 1.0}


def masked(x, y, t):
    result = np.zeros_like(x)
    result[(x > -1) & (y > -1)] = 1.0
    return result * x * y * (t + 1)


def in_place(t, x, y):
    t += 1
    return x * y * t


@pytest.mark.parametrize(
    "source",
    [
        lambda t, y, x: x * y * (t + 1),
        lambda x, y, *, t: x * y * (math.fabs(t) + 1),
        lambda x, y, t: x * y * (t + 1 if t >= 0 else 0),
        lambda x, y, t: x * y * np.sum(np.array([0.25, 0.75]) * t + 0.5),
        lambda x, y, t: x * y * (t + 1) * t / np.max(t),
        lambda t: np.outer(X, X) * (t + 1),
        lambda x, y, t, unrelated=1: x * y * (t + unrelated),
        lambda x, /, y, t: x * y * (t + 1),
        lambda **given: given["x"] * given["y"] * (given["t"] + 1),
        functools.partial(lambda x, y, t, beta: x * y * (t + beta), beta=1),
        np.vectorize(lambda x, y, t: x * y * (t + 1)),
        masked,
        in_place,
    ],
)
@pytest.mark.usefixtures("both_ways")
def test_every_way_to_write_a_function_gives_the_same_answer(source):
    expected = final(SQUARE, source=lambda x, y, t: x * y * (t + 1))
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(final(SQUARE, source=source), expected, atol=1e-15)


def test_a_function_may_be_singular_on_a_dirichlet_side():
    guarded = final(source=lambda x: 1 / np.where(x > 0, x, 1.0))
    np.testing.assert_array_equal(final(source=lambda x: 1 / x), guarded)


def test_summaries_keep_names_as_text():
    problem = lab.Problem(LINE, parameters={"<b>": 1.0}, boundary=lab.Robin(2.0, lambda t: t))
    assert "&lt;b&gt; = 1" in problem._repr_html_()
    assert "Robin(2, function of t)" in repr(problem)


def test_a_pulse_that_sums_over_its_arguments():
    def pulse(x, y, t):
        return (abs(t - 0.3) < 0.1) * (x + 1) / (x + 1).sum()

    expected = final(SQUARE, source=lambda x, t: (abs(t - 0.3) < 0.1) * (x + 1) / (81 * 1.5))
    np.testing.assert_allclose(final(SQUARE, source=pulse), expected, rtol=1e-12)


def test_an_interpolant_must_say_whether_it_is_of_x_or_t():
    spline = CubicSpline(X, X**2)
    np.testing.assert_allclose(final(initial=spline), final(initial=X**2))
    with pytest.raises(ValueError, match="lambda t"):
        final(boundary=lab.Dirichlet(spline))


def test_a_list_of_diffusivities_is_one_per_axis():
    assert lab.Problem(SQUARE, diffusivity=[1, 2]).diffusivity == (1.0, 2.0)


ANNULUS = lab.Grid(1 + X, geometry="cylindrical")
DISC = lab.Grid(X, geometry="cylindrical")
SEALED = lab.Neumann(0.0)


@pytest.mark.parametrize(
    ("old", "new", "boundary"),
    [
        (LINE, SQUARE, SEALED),
        (SQUARE, LINE, lab.Periodic()),
        (SQUARE, LINE, {"x+": SEALED}),
        (LINE, SQUARE, {"x-": SEALED, "x+": SEALED}),
        (LINE, DISC, {"x+": lab.Robin(1.0, 2.0)}),
        (DISC, ANNULUS, lab.Dirichlet(1.0)),
        (DISC, ANNULUS, {"x-": SEALED}),
        (ANNULUS, DISC, lab.Dirichlet(1.0)),
    ],
)
def test_replace_gives_another_grid_the_boundary_that_the_constructor_does(old, new, boundary):
    replaced = lab.Problem(old, boundary=boundary).replace(source=1.0).replace(grid=new)
    assert replaced.boundary == lab.Problem(new, boundary=boundary).boundary


def test_replace_does_not_see_later_changes_to_the_given_boundary():
    values = X.copy()
    boundary = {"x-": lab.Dirichlet(values)}
    problem = lab.Problem(SQUARE, boundary=boundary)
    values[:] = 7
    boundary["x+"] = SEALED
    replaced = problem.replace(source=1.0)
    assert np.array_equal(replaced.boundary["x-"].value, X)
    assert replaced.boundary["x+"] == lab.Dirichlet(0.0)
