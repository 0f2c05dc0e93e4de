"""The small runs that a release is pinned by. They use public names only, so that any later version runs them."""

import contextlib
import io
import json
import os
import re
import signal
import sys
from pathlib import Path
from unittest import mock

import geoopt
import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

import rbo_lightning as rbo
from rbo_lightning import data, estimators, methods, models, optim, solvers, tasks
from rbo_lightning.cli import main
from tests.release import own_parts

HERE = Path(__file__).resolve().parent
QUIET = ("--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false")


class Projection(rbo.BilevelModule):
    """A Stiefel projection and a penalty outside, and a shared head inside whose loss is not quadratic."""

    def __init__(self, method=None):
        super().__init__(method)
        basis = torch.eye(5, 3, dtype=torch.float64)
        self.basis = geoopt.ManifoldParameter(basis, manifold=rbo.manifolds.Stiefel())
        self.log_penalty = torch.nn.Parameter(basis.new_full((3,), -1.0))

    def init_inner(self, batch):
        return {"head": batch[0].new_zeros(3)}

    def inner_loss(self, inner, batch):
        penalty = (self.log_penalty.exp() * inner["head"].square()).sum() / 2
        return self._error(inner, *batch[:2]).cosh().log().mean() + penalty

    def outer_loss(self, inner, batch):
        return self._error(inner, *batch[2:]).square().mean()

    def compute_metrics(self, inner, batch):
        return {"error": self._error(inner, *batch[2:]).abs().mean()}

    def _error(self, inner, inputs, targets):
        return inputs @ self.basis @ inner["head"] - targets


class Wide(rbo.BilevelModule):
    """So many inner entries, in such different units, that the solvers keep a diagonal scaling."""

    def __init__(self, method=None):
        super().__init__(method)
        self.centre = torch.nn.Parameter(torch.ones(5))

    def init_inner(self, batch):
        return {"y": torch.zeros(205, 5)}

    def inner_loss(self, inner, batch):
        errors = inner["y"] - self.centre - batch[0].mean(0).float()
        return (torch.logspace(0, 4, 1025).view(205, 5) * errors.square()).mean()

    def outer_loss(self, inner, batch):
        return (inner["y"] - batch[2].mean(0).float()).square().mean()


class Steps(lightning.Callback):
    """Notes the restored state and the steps in files, which also works from the command line."""

    def on_train_start(self, trainer, pl_module):
        self.taken = []
        restored = {
            "optimizer_states": [x.state_dict() for x in trainer.optimizers],
            "lr_schedulers": [x.scheduler.state_dict() for x in trainer.lr_scheduler_configs],
        }
        pl_module.on_save_checkpoint(restored)
        torch.save(restored, "restored.pt")

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.taken.append(trainer.global_step)
        Path("steps.json").write_text(json.dumps(self.taken))


def samples(batch_size=24):
    # NumPy keeps the stream of RandomState the same in all versions.
    random = np.random.RandomState(0)
    inputs = random.randn(2, 24, 5)
    targets = inputs @ np.linspace(0.2, 0.6, 5) + 0.3 * random.randn(2, 24)
    tensors = map(torch.from_numpy, (inputs[0], targets[0], inputs[1], targets[1]))
    return DataLoader(TensorDataset(*tensors), batch_size, shuffle=batch_size < 24)


def episodes(shape=(4,)):
    """Three batches of two tasks, each with three classes."""
    random, labels = np.random.RandomState(0), np.tile(np.arange(3), (6, 2))
    centres = np.tile(random.randn(6, 3, *shape), (1, 2, *[1] * len(shape)))
    support, query = torch.tensor(centres + random.randn(2, *centres.shape)).float()
    labels = torch.tensor(labels).long()
    return DataLoader(TensorDataset(support, labels, query, labels), 2)


def pairs():
    inputs, labels = episodes().dataset.tensors[:2]
    return DataLoader(TensorDataset(inputs[:3].flatten(0, 1), labels[:3].flatten()), 6)


def two_levels():
    return {"train": pairs(), "held_out": DataLoader(pairs().dataset, 6, sampler=range(17, -1, -1))}


def write_data():
    """The files that the runs read, in the current folder."""
    random = np.random.RandomState(0)
    labels = np.arange(48) % 2
    signals = random.randn(48, 5, 12)
    signals[:, 3] += labels[:, None] * signals[:, 0]
    np.savez("spd.npz", X=signals @ signals.swapaxes(1, 2) / 12, y=labels)
    np.savez("images.npz", X=random.randn(48, 4, 4) + labels[:, None, None], y=labels)
    for name, shift in (("source", 0), ("target", 1)):
        np.savez(f"{name}.npz", X=random.randn(12, 3) + labels[:12, None] + shift, y=labels[:12])
    rows = random.randn(60, 6)
    signs = np.sign(rows.sum(1) + random.randn(60))
    lines = (
        f"{sign:+.0f} " + " ".join(f"{index}:{x:.3f}" for index, x in enumerate(row, 1))
        for sign, row in zip(signs, rows, strict=True)
    )
    signals = random.randn(72, 3, 12)
    signals[:, 1] += (np.arange(72) % 2)[:, None] * signals[:, 0]
    matrices, index = signals @ signals.swapaxes(1, 2) / 12, np.arange(72)
    np.savez("people.npz", X=matrices, y=index % 2, person=index // 24)
    noisy = np.where(np.arange(48) % 12, labels, 1 - labels)
    np.savez("noisy.npz", X=random.randn(48, 3) + 3 * labels[:, None], y=noisy)
    Path("binary.txt").write_text("\n".join(lines) + "\n")


def command(*words):
    """What `rbo` prints. The process is left as it was found."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    with (
        mock.patch.dict(os.environ),
        mock.patch.object(sys, "path", list(sys.path)),
        mock.patch.object(sys, "argv", ["rbo"]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        status = main([str(word) for word in words])
    for number, handler in handlers.items():
        signal.signal(number, handler)
    assert status == 0, f"rbo {words} failed"
    return printed.getvalue()


def run_folder(*words):
    return Path(command(*words).splitlines()[-1].partition("results in ")[2])


def trainer(steps=1, **options):
    return lightning.Trainer(
        max_steps=steps,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **options,
    )


# A run's `slack` is how far its continuation may end from the recorded one, as a share of the way travelled.
EXACT = 0  # the method's settings fix every step
SOLVED = 0.2  # each of two releases may be 10% from the true hypergradient, as docs/methods.md says
SINGLE_LOOP = 0.9  # it promises no accuracy for a step, but has to come nearer than standing still


class PythonRun:
    def __init__(self, module, steps=3, loader=samples, test_loader=None, slack=SOLVED):
        self.module, self.steps, self.slack = module, steps, slack
        self.loader, self.test_loader = loader, test_loader or loader

    @property
    def task(self):
        return type(self.module())

    def start(self):
        lightning.seed_everything(0, verbose=False)
        return self._fit(self.module(), trainer(self.steps), None)

    def resume(self, path, steps):
        return self._fit(self.module(), trainer(steps, callbacks=Steps()), path)

    def test(self, path):
        module = self.module()
        torch.manual_seed(0)
        return trainer().test(module, self.test_loader(), ckpt_path=path, weights_only=True, verbose=False)[0]

    def _fit(self, module, fitter, path):
        fitter.fit(module, self.loader(), ckpt_path=path, weights_only=True)
        fitter.save_checkpoint("last.ckpt", weights_only=False)
        return Path("last.ckpt")


class CommandRun:
    slack = SOLVED

    def __init__(self, task, config, steps, options):
        self.task, self.config, self.steps, self.options = task, config, steps, options.split()

    def start(self):
        folder = run_folder(
            "fit", "-c", self.config, f"--trainer.max_steps={self.steps}", *QUIET, *self.options
        )
        return folder / "checkpoints" / "last.ckpt"

    def resume(self, path, steps):
        folder = run_folder(
            "fit",
            f"--ckpt_path={path}",
            f"--trainer.max_steps={steps}",
            f"--trainer.callbacks+={__name__}.Steps",
            "--trainer.log_every_n_steps=1000",  # without a log there is no plot to wait for
        )
        return folder / "checkpoints" / "last.ckpt"

    def test(self, path):
        folder = run_folder("test", f"--ckpt_path={path}", "--trainer.accelerator=cpu")
        return json.loads((folder / "result.json").read_text())["metrics"]


def projection(method, steps=3, batch_size=24, slack=SOLVED):
    return PythonRun(lambda: Projection(method()), steps, lambda: samples(batch_size), samples, slack)


def fixed(method, **settings):
    return projection(lambda: method(**settings), slack=EXACT)


# One for each kind of state that a solver, an estimator, an optimiser or a task keeps.
RUNS = {
    # These two stop within their second epoch.
    "auto_mini_batch": projection(methods.Auto, 4, batch_size=8, slack=SINGLE_LOOP),
    "adam": projection(lambda: rbo.Method(outer=optim.Adam(lr=0.05)), 4, batch_size=8),
    "auto_full_batch": projection(lambda: methods.Auto(full_batch=True)),
    "auto_repeated_batch": projection(methods.Auto),
    "auto_per_task": PythonRun(own_parts.Directions, 4, episodes),
    "newton": projection(methods.Newton, 2),
    "auto_diagonal": PythonRun(Wide, 2),
    "auto_diagonal_mini_batch": PythonRun(Wide, 4, lambda: samples(8), samples, SINGLE_LOOP),
    "adarhd": fixed(methods.AdaRHD, linear="gd", total_steps=100),
    "bsa": fixed(methods.BSA, linear_steps=4, batch_size=12),
    "pzobo": fixed(methods.PZOBO, inner_steps=2, directions=2),
    "qnbo": fixed(methods.QNBO, outer_lr=0.2, inner_steps=2, linear_steps=2),
    "shine": fixed(methods.SHINE, outer_lr=0.2, inner_steps=2),
    "shine_kept_pairs": fixed(methods.SHINE, outer_lr=0.2, inner_steps=2, memory=3, keep_pairs=True),
    "saba": fixed(methods.SABA, batches=3),
    "stable": fixed(methods.STABLE, batch_size=12),
    "stfbo": fixed(methods.STFBO),
    "f2sa": fixed(methods.F2SA, inner_lr=0.02, inner_steps=2),
    "inner_adam": fixed(
        rbo.Method,
        inner=solvers.Adam(0.05, 2),
        estimator=estimators.Unrolled(),
        outer=optim.SGD(0.1, momentum=0.5),
    ),
    "inner_momentum": fixed(methods.LookAhead, inner=solvers.SGD(0.1, momentum=0.5)),
    "min_max": PythonRun(
        lambda: tasks.RobustKarcherMean(method=_projected()), loader=lambda: data.RandomSPD(4, 3)
    ),
    "own_solvers": fixed(
        rbo.Method,
        inner=own_parts.HeavyBall(batch_size=12),
        estimator=estimators.Implicit(own_parts.Richardson()),
        outer=own_parts.AMSGrad(),
    ),
    "own_unrolled": fixed(
        rbo.Method,
        inner=own_parts.Smoothed(steps=own_parts.Rising()),
        estimator=estimators.Unrolled(),
        outer=optim.Descent(0.1),
    ),
    "own_estimator": fixed(
        rbo.Method, inner=own_parts.Smoothed(), estimator=own_parts.OneProduct(), outer=optim.Descent(0.1)
    ),
    "own_per_task": PythonRun(
        lambda: own_parts.Directions(
            rbo.Method(
                own_parts.HeavyBall(), estimators.Implicit(own_parts.Richardson()), own_parts.AMSGrad()
            )
        ),
        loader=episodes,
        slack=EXACT,
    ),
    "reweighting": PythonRun(
        lambda: tasks.Reweighting(models.MLP([4, 4, 3]), models.MLP([1, 3, 1])), 4, two_levels, pairs
    ),
    "weight_decay": PythonRun(
        lambda: tasks.WeightDecayTuning(models.MLP([4, 4, 3]), 0.1), 4, two_levels, pairs
    ),
    "distillation": PythonRun(lambda: tasks.Distillation(models.MLP([4, 3]), (4,), 3), 2, pairs),
    "meta_sgd": PythonRun(
        lambda: tasks.FewShotMAML(models.MLP([4, 4, 3]), "meta_sgd", decay_steps=20), loader=episodes
    ),
    "few_shot_stiefel": PythonRun(
        lambda: tasks.FewShot(models.Conv4(1, 4, stiefel=True), "logistic"),
        loader=lambda: episodes((1, 16, 16)),
    ),
    "few_shot_covariances": CommandRun(
        tasks.CovarianceFewShot,
        "few_shot/covariances",
        2,
        "--data.root=people.npz --data.groups_key=person --data.val_episodes=2 --data.test_episodes=2",
    ),
    "spd_network": CommandRun(
        tasks.SPDClassification,
        "spd/arrays",
        2,
        "--data.matrices=spd.npz --data.splits=1 --data.folds=null --model.widths=[3] --model.tangent=false "
        "--model.regularization=0.01",
    ),
    "few_shot_glyphs": CommandRun(
        tasks.FewShot,
        "few_shot/glyphs",
        3,
        # Whether bfloat16 is used depends on the processor.
        "--model.backbone.width=4 --model.bfloat16=false --model.decay_steps=20 --data.ways=5 "
        "--data.val_episodes=2 --data.test_episodes=4",
    ),
    "spd_arrays": CommandRun(
        tasks.SPDClassification, "spd/arrays", 3, "--data.matrices=spd.npz --data.splits=2 --model.widths=[3]"
    ),
    "spd_regression": CommandRun(
        tasks.SPDRegression,
        "spd/regression",
        3,
        "--data.samples=40 --data.dimension=5 --data.rank=2 --model.widths=[2]",
    ),
    "tuning_logistic": CommandRun(tasks.LogisticTuning, "tuning/logistic", 1, "--data.root=binary.txt"),
}


def contents(module):
    """What a module holds, as plain data."""
    checkpoint = {}
    module.on_save_checkpoint(checkpoint)
    return {
        # As separate words, so that a method may gain arguments.
        "method": re.findall(r"\w+\(|\w+=[^,()]+(?=[,)])", repr(module.method)),
        "weights": torch.cat([x.flatten().double() for _, x in sorted(module.state_dict().items())]).tolist(),
        "inner": {name: x.flatten().tolist() for name, x in (module.inner_solution or {}).items()},
        "counts": checkpoint["rbo_lightning"]["state"]["counts"],
    }


def _projected():
    return rbo.Method(estimator=rbo.estimators.Envelope(), outer=rbo.optim.ProjectedDescent(lr=0.01))


def _images():
    return data.LabelledArrays("images.npz", corruption=0.2, dtype="float64")


def _descent():
    return rbo.Method(outer=rbo.optim.Descent(lr=0.01))


# A module and its data, for each set of logged keys.
LOGGERS = {
    "BilevelModule": lambda: (Projection(), None),
    "Adaptation": lambda: (
        tasks.Adaptation(method=_descent()),
        data.DomainArrays("source.npz", "target.npz", target_labels="target.npz"),
    ),
    "ConstrainedInverseControl": lambda: (tasks.ConstrainedInverseControl(), data.Slalom(4, limit=0.25)),
    "ConvolutionTuning": lambda: (tasks.ConvolutionTuning(), _images()),
    "FewShot": lambda: (
        tasks.FewShot(rbo.models.Conv4(1, 4)),
        data.Glyphs(tasks_per_batch=1, episodes_per_epoch=1, val_episodes=2, test_episodes=2),
    ),
    "HyperCleaning": lambda: (tasks.HyperCleaning(), _images()),
    "InverseControl": lambda: (tasks.InverseControl(), data.Slalom(4)),
    "LogisticTuning": lambda: (tasks.LogisticTuning(), data.SparseBinary("binary.txt")),
    "PerWeightTuning": lambda: (tasks.PerWeightTuning(), _images()),
    "Quadratic": lambda: (tasks.Quadratic(), data.RandomQuadratic(4)),
    "RidgeTuning": lambda: (tasks.RidgeTuning(), _images()),
    "RobustCovariance": lambda: (tasks.RobustCovariance(method=_projected()), data.RandomGaussian(12, 3)),
    "RobustKarcherMean": lambda: (tasks.RobustKarcherMean(method=_projected()), data.RandomSPD(4, 3)),
    "SPDClassification": lambda: (
        tasks.SPDClassification(widths=[3]),
        data.SPDArrays("spd.npz", splits=2, val_share=0.2),
    ),
    "SPDRegression": lambda: (tasks.SPDRegression(widths=[2]), data.RandomSPDRegression(20, 4, 2)),
    "SVMTuning": lambda: (tasks.SVMTuning(), _images()),
    "Similarity": lambda: (tasks.Similarity(), data.RandomMatrixPair(12, 4, 2)),
}


def logged_keys(name):
    """Of one training step, a validation if the data has one, and a test."""
    torch.manual_seed(0)
    module, datamodule = LOGGERS[name]()
    runner = trainer()
    runner.fit(module, *([datamodule] if datamodule else [samples(), samples()]))
    keys = set(runner.callback_metrics)
    return sorted(keys.union(*runner.test(module, datamodule or samples(), verbose=False)))
