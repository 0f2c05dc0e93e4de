"""A new estimator: the implicit hypergradient with the inner Hessian replaced by a multiple of the identity."""

from dataclasses import dataclass

import torch

import rbo_lightning as rbo
from rbo_lightning.estimators import Estimate, Estimator


@dataclass(frozen=True)
class OneProduct(Estimator):
    """Takes the curvature along the outer gradient for the curvature everywhere."""

    def estimate(self, problem, inner, step):
        outer = problem.outer(inner.point)
        # A tangent vector has the shape (tasks, size), in coordinates where the metric is the dot product.
        rhs = outer.gradient
        curvature = (rhs * inner.evaluation.hessian(rhs)).sum(-1, keepdim=True)
        v = rhs * rhs.square().sum(-1, keepdim=True) / curvature
        return Estimate(surrogate=outer.loss.sum() - inner.evaluation.cross(v), outer=outer)


if __name__ == "__main__":
    torch.manual_seed(0)
    x, y = torch.randn(100, 8), torch.randn(100, 3)
    batch = (x / x.norm(), y / y.norm())
    task = rbo.tasks.Similarity().build(batch)
    method = rbo.Method(estimator=OneProduct(), outer=rbo.optim.Descent(lr=0.5))

    exact, cheap = rbo.hypergradient(task, batch)["W"], rbo.hypergradient(task, batch, method=method)["W"]
    error = (cheap - exact).norm() / exact.norm()
    task.method = method
    result = rbo.solve(task, batch, max_steps=20)
    print(
        f"relative error {error:.3f}; outer loss {result.history[0]['outer_loss']:.3f} -> {result.value:.3f}"
    )
    assert error < 0.5 and result.value < result.history[0]["outer_loss"]
