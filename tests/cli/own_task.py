"""A user's own file. The tests copy it to a folder of their own and name it in a config."""

import errno
import os
import signal
from pathlib import Path

import geoopt
import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import rbo_lightning as rbo


def loader(seed, batch_size=32):
    features = torch.randn(32, 4, generator=torch.Generator().manual_seed(seed))
    targets = features @ torch.tensor([1.0, -2.0, 0.5, 0.0])
    return DataLoader(TensorDataset(features, targets), batch_size=batch_size)


class Projection(rbo.BilevelModule):
    """Learns the direction along which a ridge regression fits best."""

    def __init__(self, size: int = 4, ridge: float = 0.1, method: rbo.Method | None = None):
        super().__init__(method=method)
        if ridge < 0:
            raise rbo.ConfigurationError("ridge must not be negative.")
        self.ridge = ridge
        start = torch.nn.functional.normalize(torch.randn(size), dim=0)
        self.direction = geoopt.ManifoldParameter(start, manifold=geoopt.Sphere())

    def init_inner(self, batch):
        return {"slope": batch[0].new_zeros(1)}

    def outer_loss(self, inner, batch):
        features, targets = batch
        return (features @ self.direction * inner["slope"] - targets).square().mean()

    def inner_loss(self, inner, batch):
        return self.outer_loss(inner, batch) + self.ridge * inner["slope"].square().sum()

    def compute_metrics(self, inner, batch):
        features, targets = batch
        return {"accuracy": ((features @ self.direction * inner["slope"]) * targets > 0).float().mean()}


class SelfFed(Projection):
    def train_dataloader(self):
        return loader(0)


class Points(lightning.LightningDataModule):
    def __init__(self, root: str = ".", batch_size: int = 32):
        super().__init__()
        self.root, self.batch_size = root, batch_size

    def setup(self, stage):
        if not os.path.isdir(self.root):
            raise rbo.DataError(f"There is no folder {self.root}.")

    def train_dataloader(self):
        return loader(0, self.batch_size)

    def val_dataloader(self):
        return loader(1)

    def test_dataloader(self):
        return loader(2)

    def predict_dataloader(self):
        return loader(3)


class Note(lightning.Callback):
    """Writes a file into the run's folder, as a task may."""

    def on_train_end(self, trainer, pl_module):
        optimizer = trainer.optimizers[0]
        text = f"{type(optimizer).__name__} {optimizer.param_groups[0]['lr']}"
        Path(trainer.log_dir, f"note{trainer.global_rank}.txt").write_text(text)


class Mishap(lightning.Callback):
    def __init__(self, kind: str, step: int = 3, rank: int = 0):
        if kind == "early bug":
            raise ValueError("a bug of the user's")
        self.kind, self.step, self.rank = kind, step, rank

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if (trainer.global_step, trainer.global_rank) != (self.step, self.rank):
            return
        if self.kind == "late SIGTERM":  # as the step's results are logged, after every callback's turn
            connector, update = trainer._logger_connector, trainer._logger_connector.on_batch_end
            connector.on_batch_end = lambda: (os.kill(os.getpid(), signal.SIGTERM), update())
            return
        if self.kind.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, self.kind))
            return
        raise {
            "bug": ValueError("a bug of the user's"),
            "divergence": rbo.DivergenceError("The loss is NaN."),
            "full disk": OSError(errno.ENOSPC, "No space left on device"),
            "interrupt": KeyboardInterrupt(),
        }[self.kind]
