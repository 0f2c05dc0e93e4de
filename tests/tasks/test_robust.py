import numpy as np
import pytest
import scipy.optimize
import torch

import rbo_lightning as rbo
from rbo_lightning.data import RandomGaussian, RandomSPD
from rbo_lightning.tasks import RobustCovariance, RobustKarcherMean
from tests.tasks.manifold_runs import run


def solved(kind, batch, lr):
    method = rbo.Method(estimator=rbo.estimators.Envelope(), outer=rbo.optim.ProjectedDescent(lr))
    task = kind(method=method).build(batch)
    result = rbo.solve(task, batch, tol=1e-6)
    assert result.converged
    return task, result


def best_weights(least_loss, n):
    return scipy.optimize.minimize(
        lambda p: np.square(p - 1 / n).sum() - least_loss(p),
        np.full(n, 1 / n),
        bounds=[(0, 1)] * n,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        tol=1e-13,
    ).x


@pytest.mark.parametrize("unit", [1, 1e-27])
def test_the_karcher_mean_of_commuting_matrices(unit):
    """Their mean is that of the logarithms of their eigenvalues."""
    logs = np.random.default_rng(0).normal(size=(6, 3))
    expected = best_weights(lambda p: p @ np.square(logs - p @ logs).sum(1), 6)
    rotation = rbo.manifolds.Stiefel().random(3, 3, dtype=torch.float64)

    def matrices(logs):
        return rotation @ torch.tensor(logs).exp().diag_embed() @ rotation.T

    task, result = solved(RobustKarcherMean, unit * matrices(logs), 0.08)
    np.testing.assert_allclose(task.p.detach(), expected, atol=1e-5)
    np.testing.assert_allclose(result.inner["S"] / unit, matrices(expected @ logs), atol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-14])
def test_the_covariance_drops_central_samples(unit):
    X = RandomGaussian(10, 2).batch("train").numpy()
    expected = best_weights(lambda p: np.linalg.slogdet((X.T * p) @ X)[1] / 2, 10)
    task, result = solved(RobustCovariance, unit * torch.tensor(X), 0.15)
    assert (task.p == 0).any()
    np.testing.assert_allclose(task.p.detach(), expected, atol=1e-5)
    np.testing.assert_allclose(result.inner["S"] / unit**2, (X.T * expected) @ X, atol=1e-4)


def test_the_gradient_mapping_does_not_trust_the_methods_inner_solution():
    batch = RandomSPD(4, 3).batch("train")
    task = RobustKarcherMean(method=rbo.Method(outer=rbo.optim.ProjectedDescent(0.01))).build(batch)
    expected = rbo.solve(task, batch, tol=1e9).grad_norm
    task.stage = "test"
    with torch.no_grad():
        figure = task.compute_metrics({"S": batch[0]}, task.embed(batch))["gradient_mapping"]
    assert expected > 0.1
    assert float(figure) == pytest.approx(expected, rel=1e-7)


def test_bad_data_is_named():
    matrices = RandomSPD(3, 2).batch("train")
    matrices[1] = 1
    with pytest.raises(rbo.DataError, match=r"Matrix 1 .* singular"):
        RobustKarcherMean().build(matrices)
    with pytest.raises(rbo.DataError, match="n ≥ d"):
        RobustCovariance().build(torch.randn(2, 3))


@pytest.mark.parametrize(
    ("config", "options"),
    [
        ("karcher", "--data.samples=4 --data.dimension=10 --model.method.outer.lr=0.08"),
        ("covariance", "--data.samples=6 --data.dimension=5 --model.method.outer.lr=0.04"),
        pytest.param("karcher", "", marks=pytest.mark.slow),
        pytest.param("covariance", "", marks=pytest.mark.slow),
    ],
)
def test_the_configs_reach_a_small_gradient_mapping(tmp_path, config, options):
    metrics, _ = run(tmp_path, f"robust/{config}", *options.split())
    assert metrics["test/gradient_mapping"] < 1e-4
