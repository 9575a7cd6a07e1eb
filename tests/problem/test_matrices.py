"""Problems on the user's own matrices."""

import pickle

import numpy as np
import pytest
import skfem
from pymittagleffler import mittag_leffler
from scipy import linalg, sparse
from skfem.models.poisson import laplace, mass

import tfpde_lab as lab

SCHEMES = pytest.mark.parametrize("scheme", ["bdf2", "laplace"])


def disc(refinements):
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[inner][:, inner] for form in (mass, laplace))
    return M, K, np.hypot(*basis.doflocs[:, inner])


def modal(M, K, start, beta, t):
    """The exact solution of the semi-discrete equations."""
    rates, modes = linalg.eig(*(a.toarray() if sparse.issparse(a) else a for a in (K, M)))
    return (
        modes @ (mittag_leffler(-rates * t**beta, beta, 1.0) * np.linalg.solve(modes, start))
    ).real


@SCHEMES
def test_finite_elements_on_a_disc_converge_to_bessels_mode(scheme):
    from scipy.special import j0, jn_zeros

    root, errors = jn_zeros(0, 1)[0], []
    for refinements in (3, 4):
        M, K, r = disc(refinements)
        problem = lab.MatrixProblem(
            M, [(lambda D: D, K)], initial=j0(root * r), parameters={"D": 1}
        )
        solution = lab.FullModel(problem, t_final=1.0, steps=200, scheme=scheme).solve(0.7, D=0.2)
        miss = solution.final - mittag_leffler(-0.2 * root**2, 0.7, 1.0).real * j0(root * r)
        errors.append(np.sqrt(miss @ M @ miss))
    assert solution.u.shape == (201, len(r)) and solution.grid is None
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def second_difference(n):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


@SCHEMES
@pytest.mark.parametrize("kind", ["space-fractional", "fourth-order", "rotating", "growing"])
def test_any_stiffness_agrees_with_its_eigenvectors(kind, scheme):
    n, x = 30, np.linspace(0, 1, 32)[1:-1]
    L = second_difference(n)
    M = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
    K = {
        "space-fractional": linalg.fractional_matrix_power(L.toarray(), 0.7).real,
        "fourth-order": 0.01 * L @ L,
        "rotating": 0.1 * L + sparse.diags_array([-9.0, 9.0], offsets=[-1, 1], shape=(n, n)),
        "growing": 0.1 * L - 2 * M,
    }[kind]
    problem = lab.MatrixProblem(M, K, initial=x * (1 - x))
    u = lab.FullModel(problem, t_final=1.0, steps=400, scheme=scheme).solve(0.8).final
    exact = modal(M, K, x * (1 - x), 0.8, 1.0)
    np.testing.assert_allclose(u, exact, atol=1e-9 if scheme == "laplace" else 1e-5)


def test_a_nonlinear_step_converges_on_an_ill_conditioned_beam():
    n = 400
    x, L = np.linspace(0, 1, n + 2)[1:-1], second_difference(n)
    mode, rate = np.sin(np.pi * x), (2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 4
    loads = [(lambda t: 1 + rate * t, mode), (lambda t: t**3, mode**3)]
    problem = lab.MatrixProblem(sparse.eye_array(n), L @ L, load=loads, reaction=lambda u: u**3)
    u = lab.FullModel(problem, t_final=1.0, steps=10).solve(1.0).final
    np.testing.assert_allclose(u, mode, atol=1e-6)


def test_the_reaction_is_weighted_by_the_mass_and_a_coefficient_may_ask_for_t():
    M, K, r = disc(2)
    shape = 1 - r**2
    problem = lab.MatrixProblem(
        M,
        [(lambda t: 1 + t, K), (2.0, M)],
        reaction=np.sin,
        load=lambda t: M @ (shape + 2 * t * shape + np.sin(t * shape)) + (1 + t) * t * (K @ shape),
    )
    solution = lab.FullModel(problem, t_final=1.0, steps=5).solve(1.0)
    np.testing.assert_allclose(solution.u, np.outer(solution.t, shape), atol=1e-12)


def test_the_order_is_found_from_weighted_sensors():
    M, K, r = disc(2)
    problem = lab.MatrixProblem(M, [(lambda D: D, K)], initial=1 - r**2, parameters={"D": 1.0})
    model = lab.FullModel(problem, t_final=1.0, steps=8, scheme="laplace")
    t, sensors = np.geomspace(0.01, 1, 9), np.random.default_rng(0).random((2, len(r)))
    data = [sensors @ modal(M, 0.3 * K, 1 - r**2, 0.6, time) for time in t]
    for seen in (
        lab.Observations(data, t=t[:, None], weights=sensors),
        lab.Observations(np.array(data)[:, 0], t=t, weights=sensors[0]),
        model.solve(0.6, D=0.3).observe(t=[0.25, 1.0]),
    ):
        fit = lab.identify(model, seen, {"beta": 0.9, "D": 1.0})
        assert fit.values == pytest.approx({"beta": 0.6, "D": 0.3}, rel=1e-6)
    with pytest.raises(ValueError, match=r"no coordinates.*weights"):
        lab.identify(model, lab.Observations([1, 2], t=[0.1, 1], x=0.5), {"beta": 0.9})
    with pytest.raises(ValueError, match="weights has 3 entries"):
        lab.identify(model, lab.Observations([1, 2], t=[0.1, 1], weights=[1, 2, 3]), {"beta": 0.9})


def test_weights_on_a_grid_read_held_and_periodic_nodes_too():
    grid = lab.Grid(np.linspace(0, 1, 6), np.linspace(0, 1, 5))
    sides = {"x-": lab.Periodic(), "x+": lab.Periodic(), "y-": lab.Dirichlet(lambda t: 1 + t)}
    model = lab.FullModel(lab.Problem(grid, source=lambda x: x, boundary=sides), t_final=1, steps=4)
    weights = np.random.default_rng(0).random(grid.size)
    data = model.solve(0.6).u.reshape(5, -1) @ weights
    fit = lab.identify(model, lab.Observations(data, t=model.times, weights=weights), {"beta": 0.9})
    assert fit.values["beta"] == pytest.approx(0.6, rel=1e-6) and fit.rmse < 1e-8


def test_a_problem_keeps_its_own_copy_and_can_be_replaced_and_pickled():
    M, K, r = disc(1)
    problem = lab.MatrixProblem(M, K, initial=1 - r**2)
    before = lab.FullModel(problem, t_final=1.0, steps=4).solve(0.5).final
    K.data[:] = 0
    twin = pickle.loads(pickle.dumps(problem)).replace(initial=2 - 2 * r**2)
    np.testing.assert_allclose(lab.FullModel(twin, t_final=1, steps=4).solve(0.5).final, 2 * before)
    assert "MatrixProblem" in repr(twin)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": np.ones((2, 3))}, r"mass has shape \(2, 3\)"),
        ({"mass": np.diag([1.0, 0.0])}, "mass is singular"),
        ({"mass": sparse.csr_array([[0.1, 0.3], [0.3, 0.9]])}, "mass is singular"),
        ({"mass": [[1.0, 2.0], [2.0, 1.0]]}, "not positive definite"),
        ({"mass": [[1.0, 0.2], [0.0, 1.0]]}, "mass is not symmetric"),
        ({"mass": sparse.csr_array([[np.nan, 0], [0, 1]])}, "mass holds NaN"),
        ({"stiffness": np.eye(3)}, r"stiffness has shape \(3, 3\).*2 × 2"),
        ({"stiffness": [(1.0, np.full((2, 2), np.inf))]}, "stiffness holds NaN"),
        ({"stiffness": [(np.nan, np.eye(2))]}, "stiffness coefficient 0"),
        ({"stiffness": [(lambda x: x, np.eye(2))]}, "unknown argument 'x'"),
        ({"load": np.ones(3)}, r"load has shape \(3,\)"),
        ({"load": [(1.0, [1.0, np.nan])]}, "load holds NaN"),
        ({"initial": np.ones((2, 2))}, "initial has shape"),
    ],
)
def test_bad_matrices_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        lab.MatrixProblem(**{"mass": np.eye(2), "stiffness": [[2, -1], [-1, 2]]} | changes)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_a_mode_that_outgrows_the_step_is_not_damped_in_silence(kind):
    problem = lab.MatrixProblem(np.eye(2), kind(np.diag([1.0, -100.0])), initial=[1.0, 1e-6])
    with pytest.raises(lab.ConvergenceError, match="grows too fast"):
        lab.FullModel(problem, t_final=1.0, steps=10).solve(1.0)


def test_a_uniform_load_term_fits_replaced_matrices_of_another_size():
    pair = lab.MatrixProblem(np.eye(2), np.zeros((2, 2)), load=[(3.0, 2.0)])
    triple = pair.replace(mass=np.eye(3), stiffness=np.zeros((3, 3)))
    np.testing.assert_allclose(lab.FullModel(triple, t_final=1, steps=1).solve(1).final, [6, 6, 6])


def penalised_rod(scheme, lumped, as_term=False, penalty=1.0):
    """A model with u(0) = 1/2 by a penalty, and the exact final state beyond that node."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 21)), skfem.ElementLineP1())
    M, K = (sparse.csr_array(form.assemble(basis)) for form in (mass, laplace))
    if lumped:
        M = sparse.diags_array(M.sum(axis=1), format="csr")
    end = np.eye(21)[0]
    on_end = sparse.diags_array(end)
    start = 0.5 + np.sin(np.pi * basis.doflocs[0] / 2)
    stiffness = [(1.0, K), (lambda p: p, on_end)] if as_term else K + penalty * on_end
    problem = lab.MatrixProblem(
        M, stiffness, load=[(lambda p: p / 2, end)], initial=start, parameters={"p": penalty}
    )
    exact = 0.5 + modal(M[1:, 1:], K[1:, 1:], start[1:] - 0.5, 0.7, 0.1)
    return lab.FullModel(problem, t_final=0.1, steps=32, scheme=scheme), exact


@SCHEMES
@pytest.mark.usefixtures("both_ways")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("lumped", "penalty"), [(False, 1e8), (True, 1e8), (True, 1e30)])
def test_a_penalty_that_rounding_does_not_spoil_gives_no_warning(scheme, lumped, penalty):
    model, exact = penalised_rod(scheme, lumped, penalty=penalty)
    accuracy = 1e-7 if scheme == "laplace" else 1e-4
    np.testing.assert_allclose(model.solve(0.7).final[1:], exact, atol=accuracy)


@SCHEMES
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_a_large_penalty_beside_a_consistent_mass_is_warned_of(scheme, penalty):
    in_matrix, _ = penalised_rod(scheme, lumped=False, penalty=penalty)
    with pytest.warns(RuntimeWarning, match="Row 0 of the stiffness.*Eliminate"):
        in_matrix.solve(0.7)
    in_term, _ = penalised_rod(scheme, lumped=False, as_term=True)
    with pytest.warns(RuntimeWarning, match="Row 0 of the stiffness.*Case 2"):
        in_term.solve_many(0.7, p=[1e3, 1e6, penalty])


def test_reducing_a_large_penalty_is_warned_of_with_any_mass():
    model, _ = penalised_rod("l1", lumped=True, penalty=1e12)
    with pytest.warns(RuntimeWarning, match="Row 0 of the stiffness"):
        lab.reduce(model, [0.5, 0.9], r=2)


@pytest.mark.filterwarnings("error")
def test_a_steeply_graded_mesh_is_no_penalty():
    basis = skfem.Basis(skfem.MeshLine(np.geomspace(1e-7, 1, 41)), skfem.ElementLineP1())
    problem = lab.MatrixProblem(mass.assemble(basis), laplace.assemble(basis), initial=1.0)
    np.testing.assert_allclose(lab.FullModel(problem, t_final=1, steps=4).solve(0.7).u, 1, 1e-6)
