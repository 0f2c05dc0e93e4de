"""The rules of the two Krylov recursions, each on a diagonal or small system."""

import numpy as np
import pytest
import torch

from rbo_lightning.errors import DivergenceError
from rbo_lightning.solvers._krylov import Goal, conjugate_gradient, gmres
from tests.problems import fixed

SPECTRUM = torch.logspace(-2, 0, 60, dtype=torch.float64)[None]
ONES = torch.ones_like(SPECTRUM)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-6])
def test_a_known_least_eigenvalue_bounds_the_error_and_no_more_is_spent(accuracy):
    run = conjugate_gradient(SPECTRUM.mul, ONES, Goal(accuracy=accuracy, least=1e-2), 500)
    error = (run.solution - 1 / SPECTRUM).norm() / (1 / SPECTRUM).norm()
    assert accuracy / 100 < error <= accuracy


def test_a_start_that_is_good_enough_still_improves():
    start = (1 + 1e-6) / SPECTRUM
    residual = ONES - SPECTRUM * start
    run = conjugate_gradient(SPECTRUM.mul, ONES, Goal(accuracy=0.1, least=1e-2), 500, start=(start, residual))
    assert 0.01 < run.residual.norm() / residual.norm() <= 0.3


def test_a_task_without_curvature_is_blocked_and_leaves_the_others_alone():
    spectra = torch.tensor([[1.0, 2], [1, 0], [1, -3]], dtype=torch.float64)
    run = conjugate_gradient(spectra.mul, torch.ones_like(spectra), Goal(residual=1e-12), 10)
    assert run.blocked.tolist() == [False, True, True] and run.negative.tolist() == [False, False, True]
    assert run.solution[0].tolist() == pytest.approx([1, 0.5])
    assert (spectra * run.direction.square()).sum(-1)[1:].tolist() == pytest.approx(
        run.curvature[1:].tolist()
    )


@pytest.mark.parametrize(("unit", "size"), [(1e-10, 1e-16), (1e12, 1e15), (1.0, 1e-30)])
def test_float32_neither_underflows_nor_overflows(unit, size):
    spectrum = (unit * SPECTRUM).float()
    run = conjugate_gradient(spectrum.mul, size * ONES.float(), Goal(reduction=1e-6), 500)
    assert not run.blocked.any()
    torch.testing.assert_close(run.solution.double() * unit / size, 1 / SPECTRUM, rtol=1e-4, atol=0)


def test_a_product_that_is_not_finite_names_its_task():
    factors = torch.tensor([[1.0], [torch.nan]])
    with pytest.raises(DivergenceError, match="In task 1 of the batch: The second derivative"):
        conjugate_gradient(factors.mul, torch.ones(2, 3), Goal(residual=1e-6), 10)


def test_gmres_solves_indefinite_systems_and_knows_a_singular_one():
    matrices, rhs = fixed(0, 3, 8, 8), fixed(1, 3, 8)
    matrices[1], matrices[2, :, 0] = 2 * torch.eye(8), matrices[2, :, 1]
    with np.errstate(all="ignore"):
        run = gmres(lambda v: (matrices @ v[..., None])[..., 0], rhs, 1e-12, 20)
    torch.testing.assert_close(run.solution[:2], torch.linalg.solve(matrices[:2], rhs[:2]))
    assert run.singular.tolist() == [False, False, True]
    assert run.least[:2].tolist() == pytest.approx(torch.linalg.svdvals(matrices[:2])[:, -1].tolist())
