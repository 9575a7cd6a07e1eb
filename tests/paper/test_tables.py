"""Tables 1-10 against print."""

import functools

import numpy as np
import pytest

import tfpde_lab as lab
from tfpde_lab import paper

EXAMPLES = {1: paper.linear_1d, 2: paper.nonlinear_1d, 3: paper.linear_2d, 4: paper.nonlinear_2d}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def example(number):
    fom, rom = paper.models(EXAMPLES[number]())
    return {"fom": fom, "rom": rom}, fom.solve(0.75)


@functools.cache
def sensitivity(number):
    """Return the change of the least-squares order for a unit change of each measurement.

    A change δy of the data moves the order by Jᵀδy / JᵀJ, where J = ∂u/∂β. No search and no reduced
    model takes part.
    """
    models, _ = example(number)
    low, high = (models["fom"].solve(0.75 + step).observe().values for step in (-0.01, 0.01))
    slope = (high - low) / 0.02
    return slope / np.sum(slope**2)


def spread(number):
    """Return the standard deviation of the order found, if each value has a noise of 1 %."""
    _, truth = example(number)
    return 0.01 * np.linalg.norm(sensitivity(number) * truth.observe().values)


def off_print(both, column):
    """Return the orders at which a printed cell is more than 0.5 % from ours."""
    printed = both.dropna(subset=f"{column}_paper")
    close = abs(printed[column] / printed[f"{column}_paper"] - 1) <= 0.005
    return list(printed.beta[~close])


@pytest.mark.parametrize(
    ("number", "problem", "exact", "r", "t_final"),
    [
        (1, paper.linear_1d, paper.linear_1d_exact, 2, 1),
        (2, paper.linear_1d, paper.linear_1d_exact, 2, 10),
        (3, paper.nonlinear_1d, paper.nonlinear_1d_exact, 4, 1),
        slow(4, paper.nonlinear_1d, paper.nonlinear_1d_exact, 4, 10),
    ],
)
def test_error_tables(number, problem, exact, r, t_final):
    study = paper.error_study(*paper.models(problem(), r=r, t_final=t_final), exact)
    both = paper.beside_printed(study, number)
    assert (both.fom_error_paper.count(), both.rom_error_paper.count()) == (4, 9)
    assert off_print(both, "fom_error") == []
    assert off_print(both, "rom_error") == ([0.3, 0.5, 0.7] if number == 3 else [])


def test_the_three_differing_cells_agree_with_the_full_model():
    models, _ = example(2)
    study = paper.error_study(*models.values(), paper.nonlinear_1d_exact, [0.3, 0.5, 0.7])
    for column in "fom_error", "rom_error":
        np.testing.assert_allclose(study[column], [6.67e-4, 6.90e-4, 8.72e-4], rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "number", "model"),
    [(5, 1, "rom"), (6, 2, "rom"), (7, 3, "rom"), (7, 3, "fom"), (9, 4, "rom"), slow(9, 4, "fom")],
)
def test_noise_free_rows(table, number, model):
    models, truth = example(number)
    printed = paper.printed_table(table).query("noise == 0 and model == @model")
    ours = paper.identification_study({model: models[model]}, truth, printed.beta0)
    assert len(ours) >= 5
    assert list(ours.iterations) == list(printed.iterations)
    np.testing.assert_allclose(ours.error, printed.error, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("number", EXAMPLES)
def test_spread_under_noise(number):
    models, truth = example(number)
    draws = 400
    expected = spread(number)
    study = lab.noise_study(models["rom"], truth.observe(), {"beta": 0.7}, noise=0.01, draws=draws)
    # Three standard errors: of a standard deviation, 1/√(2n) of it, and of a mean, 1/√n.
    assert study.beta.std() == pytest.approx(expected, rel=3 / np.sqrt(2 * draws))
    assert study.beta.mean() == pytest.approx(0.75, abs=3 * expected / np.sqrt(draws))


@pytest.mark.parametrize("number", EXAMPLES)
def test_each_draw_moves_the_order_as_linear_propagation_says(number):
    models, truth = example(number)
    draws = 12
    study = paper.identification_study(
        {"rom": models["rom"]}, truth, [0.7] * draws, [0.01], seed=0, redraw=True
    )
    clean = truth.observe().values
    noise = np.array([truth.observe(noise=0.01, seed=seed).values - clean for seed in range(draws)])
    expected = 0.75 + noise @ sensitivity(number)
    # The bound on the mean of 400 draws above, but here on every single one.
    np.testing.assert_allclose(study.beta, expected, rtol=0, atol=0.15 * spread(number))
    relative = noise[:, clean != 0] / clean[clean != 0]
    assert relative.std() == pytest.approx(0.01, rel=3 / np.sqrt(2 * relative.size))


@pytest.mark.parametrize(("table", "number"), [(8, 3), slow(10, 4)])
def test_one_shared_draw_gives_one_answer(table, number):
    models, truth = example(number)
    starts = paper.printed_table(table).beta0.unique()
    found = paper.identification_study(models, truth, starts, [0.01]).beta
    assert np.ptp(found) < 3e-7  # each stops within about the tolerance, 1e-7, of the minimum
    assert 1e-6 < abs(found[0] - 0.75) < 4 * spread(number)


def test_snapshots_are_those_that_reduce_uses():
    models, _ = example(2)
    snapshots = paper.snapshots(models["fom"])
    assert snapshots.shape == (65, 4 * 64)
    ours, theirs = lab.pod(snapshots).singular_values[:4], models["rom"].singular_values[:4]
    np.testing.assert_allclose(ours / ours[0], theirs / theirs[0], rtol=1e-6)


def test_an_unknown_table_is_refused():
    with pytest.raises(ValueError, match="number must be from 1 to 10"):
        paper.printed_table(11)
