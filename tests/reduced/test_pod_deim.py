import numpy as np
import pytest
from scipy.linalg import lu

import tfpde_lab as lab


def with_spectrum(shape, values, seed=0):
    generator = np.random.default_rng(seed)
    left, right = (np.linalg.qr(generator.standard_normal((n, len(values))))[0] for n in shape)
    return left * values @ right.T


@pytest.mark.parametrize("shape", [(60, 40), (900, 200), (150, 700)])
def test_the_spectrum_is_accurate_down_to_rounding(shape):
    exact = np.logspace(0, -15, 31)
    basis, values = lab.pod(with_spectrum(shape, exact))
    assert len(values) == min(shape) and basis.shape[1] >= 29
    np.testing.assert_allclose(values[:31], exact, atol=1e-15, rtol=1e-13)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-13)


@pytest.mark.parametrize("decay", [0.5, 0.99])
def test_the_truncation_identity_and_tol(decay):
    exact = decay ** np.arange(200.0)
    matrix = with_spectrum((500, 200), exact)
    basis = lab.pod(matrix, r=7).basis
    assert np.linalg.norm(matrix - basis @ (basis.T @ matrix)) == pytest.approx(
        np.linalg.norm(exact[7:])
    )
    r = lab.pod(matrix, tol=0.2).basis.shape[1]
    assert np.linalg.norm(exact[r:]) <= 0.2 * np.linalg.norm(exact) < np.linalg.norm(exact[r - 1 :])


@pytest.mark.parametrize(
    ("matrix", "rank"),
    [
        (with_spectrum((50, 20), [3, 2, 1]), 3),
        (with_spectrum((2000, 300), [3e200, 2e200]), 2),
        (np.ones((1000, 100)), 1),
        (np.zeros((9, 4)), 0),
    ],
)
def test_more_modes_than_the_rank_give_the_rank(matrix, rank):
    with pytest.warns(UserWarning, match="rank"):
        basis, values = lab.pod(matrix, r=10)
    assert basis.shape == (len(matrix), rank) and np.isfinite(values).all()
    assert len(lab.deim(basis)) == rank


def test_signs_do_not_depend_on_the_snapshots_signs():
    matrix = with_spectrum((40, 30), [4, 3, 2, 1])
    np.testing.assert_allclose(lab.pod(matrix).basis, lab.pod(-matrix[:, ::-1]).basis, atol=1e-13)


BASIS = lab.pod(with_spectrum((80, 12), np.arange(12, 0, -1))).basis


def test_greedy_points_are_the_pivots_of_gaussian_elimination():
    pivots = lu(BASIS)[0].argmax(axis=0)[:12]
    np.testing.assert_array_equal(lab.deim(BASIS), pivots)


@pytest.mark.parametrize("method", ["greedy", "qdeim"])
def test_oversampling_adds_points_that_steady_the_fit(method):
    plain, more = lab.deim(BASIS, method=method), lab.deim(BASIS, method=method, oversample=6)
    assert len(set(more)) == 18 and list(more[:12]) == list(plain)
    assert np.linalg.norm(np.linalg.pinv(BASIS[more]), 2) < 0.8 * np.linalg.norm(
        np.linalg.inv(BASIS[plain]), 2
    )


def test_a_dependent_column_gets_no_point():
    with pytest.warns(UserWarning, match="rank 3"):
        points = lab.deim(BASIS[:, [0, 1, 0, 2]])
    np.testing.assert_array_equal(points, lab.deim(BASIS[:, :3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lab.pod(np.ones(5)), "snapshots must be a 2D"),
        (lambda: lab.pod([[np.nan]]), "snapshots holds NaN"),
        (lambda: lab.pod(BASIS, r=0), "r must"),
        (lambda: lab.pod(BASIS, tol=-1), "tol must"),
        (lambda: lab.deim(np.ones(5)), "basis must be a 2D"),
        (lambda: lab.deim(BASIS, method="qr"), "method"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
