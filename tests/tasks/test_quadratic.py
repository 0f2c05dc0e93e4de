import numpy as np
import pytest

import rbo_lightning as rbo
from rbo_lightning.data import RandomQuadratic
from rbo_lightning.tasks import Quadratic
from tests.tasks.labelled import run


@pytest.mark.parametrize("method", [rbo.methods.Auto(), rbo.methods.RSHGD(0.3, 0.3, 10, batch_size=3)])
def test_reaches_the_closed_form_optimum(method):
    batch = RandomQuadratic(dimension=12, condition=4).batch("train")
    task = Quadratic(method).build(batch)
    result = rbo.solve(task, batch, tol=1e-7)
    A, z = (x.numpy() for x in batch)
    optimum = np.linalg.solve(np.linalg.inv(A) + np.eye(12), z)
    assert result.converged
    np.testing.assert_allclose(task.x.detach(), optimum, atol=1e-6)
    np.testing.assert_allclose(task.exact_inner(batch)["y"].detach(), np.linalg.solve(A, optimum), atol=1e-6)


def test_eigenvalues_surround_one():
    eigenvalues = np.linalg.eigvalsh(RandomQuadratic(dimension=9, condition=100).batch("train")[0])
    np.testing.assert_allclose(eigenvalues[[0, 4, 8]], [0.1, 1, 10])
    with pytest.raises(rbo.ConfigurationError, match="condition"):
        RandomQuadratic(condition=0.5)


def test_config(tmp_path):
    metrics, _ = run("synthetic/quadratic", tmp_path, "--data.dimension=30")
    assert metrics["test/distance"] < 1e-6
    assert metrics["test/true_gradient_norm"] < 1e-5
