import pytest
import torch

import rbo_lightning as rbo
from rbo_lightning.methods import RHGD, AdaRHD


def solve(method, tol=1e-3):
    torch.manual_seed(0)
    batch = rbo.data.RandomMatrixPair(samples=10, dimension=4, rank=2).batch("train")
    task = rbo.tasks.Similarity(method=method).build(batch)
    return rbo.solve(task, batch, tol=tol, max_steps=5000), task.true_gradient_norm(batch)


@pytest.mark.parametrize("step", [5, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.5, 0.1, 0.05))])
def test_adarhd_solves_matrix_similarity_from_every_initial_step(step):
    result, true_norm = solve(AdaRHD(initial_step=step))
    assert result.converged and true_norm <= 1e-3
    assert result.value == pytest.approx(solve(None, tol=1e-6)[0].value, abs=1e-4)


def test_rhgd_diverges_at_the_longest_of_those_steps():
    with pytest.raises(rbo.DivergenceError, match="inner_lr=5"):
        solve(RHGD(outer_lr=5, inner_lr=5))
