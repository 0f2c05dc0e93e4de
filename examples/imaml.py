"""iMAML: a whole network is the inner variable, pulled towards a starting point that all tasks share."""

import lightning
import torch
from torch import nn

import rbo_lightning as rbo


class IMAML(rbo.BilevelModule):
    per_task = True

    def __init__(self, pull: float = 1.0):
        super().__init__()
        network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        self.model, self.pull = rbo.models.Adaptable(network), pull

    def init_inner(self, batch):
        return self.model.initial(tasks=len(batch["x"]))

    def inner_loss(self, inner, batch):
        error = (self.model(inner, batch["x"]) - batch["y"]).square().mean((1, 2))
        return error + self.pull * self.model.squared_distance(inner)

    def outer_loss(self, inner, batch):
        # Any BatchNorm layer takes its statistics from `support`, so the queries do not see each other.
        prediction = self.model(inner, batch["query_x"], support=batch["x"])
        return (prediction - batch["query_y"]).square().mean((1, 2))


def parabolas(batches, tasks=8):
    """Each task is x² plus an offset of its own."""
    x = 2 * torch.rand(batches, tasks, 40, 1) - 1
    y = 2 * x.square() + 0.5 * torch.randn(batches, tasks, 1, 1)
    episodes = [
        {"x": a[:, :20], "y": b[:, :20], "query_x": a[:, 20:], "query_y": b[:, 20:]}
        for a, b in zip(x, y, strict=True)
    ]
    return torch.utils.data.DataLoader(episodes, batch_size=None)


if __name__ == "__main__":
    torch.manual_seed(0)
    model, unseen = IMAML(), parabolas(1, tasks=32)
    trainer = lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    before = trainer.test(model, unseen, verbose=False)[0]["test/outer_loss"]
    trainer.fit(model, parabolas(40))
    after = trainer.test(model, unseen, verbose=False)[0]["test/outer_loss"]
    print(f"query error on unseen tasks: {before:.3f} -> {after:.3f}")
    assert after < 0.7 * before
