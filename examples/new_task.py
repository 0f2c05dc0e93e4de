"""A new task: learn which features a ridge regression should penalise.

Run it as a script, or from this folder with `rbo run --config new_task.yaml`.
"""

import torch

import rbo_lightning as rbo


class FeaturePenalties(rbo.BilevelModule):
    def __init__(self, features: int = 10, method: rbo.Method | None = None):
        super().__init__(method=method)
        self.log_penalty = torch.nn.Parameter(torch.zeros(features))

    def init_inner(self, batch):
        return {"w": torch.zeros_like(self.log_penalty)}

    def inner_loss(self, inner, batch):
        x, y = batch["train"]
        return (x @ inner["w"] - y).square().mean() + (self.log_penalty.exp() * inner["w"].square()).sum()

    def outer_loss(self, inner, batch):
        x, y = batch["validation"]
        return (x @ inner["w"] - y).square().mean() + 1e-3 * self.log_penalty.square().sum()


class TwoUsefulFeatures(rbo.data.FullBatchDataModule):
    def batch(self, stage):
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(420, 10, generator=generator)
        y = x[:, 0] - 2 * x[:, 1] + 0.3 * torch.randn(420, generator=generator)
        held_out = slice(20, 220) if stage == "train" else slice(220, 420)
        return {"train": (x[:20], y[:20]), "validation": (x[held_out], y[held_out])}


if __name__ == "__main__":
    task, batch = FeaturePenalties(), TwoUsefulFeatures().batch("train")
    print(rbo.check_hypergradient(task, batch))
    result = rbo.solve(task, batch)
    print(f"{result.status} after {result.steps} steps; penalties {task.log_penalty.detach().exp()}")
    assert result.converged and task.log_penalty[:2].max() < task.log_penalty[2:].min()
