"""Other bilevel stages after the supervised stage of one run, judged on the validation classes.

python -m benchmarks.bilevel_stage RUN [NAME ...]
"""

import argparse
import json
from pathlib import Path

import torch

import rbo_lightning as rbo
from benchmarks.pretrained_few_shot import with_interval
from benchmarks.two_stages import accuracies, checkpoint, evaluation_loaders
from rbo_lightning._experiment.build import build
from rbo_lightning._experiment.job import quiet_trainer
from rbo_lightning.tasks.few_shot._backbone import DistinctFeatures

_SGD = {"class_path": "rbo_lightning.optim.SGD", "init_args": {"lr": 0.003, "momentum": 0.9}}
_ALL_WEIGHTS = ["--model.metric=null", "--model.freeze_backbone=false"]
_ALL_WEIGHTS += [f"--model.method.outer:discard={json.dumps(_SGD)}"]
VARIANTS = {
    "ridge-spd": ["--model.head=ridge", "--model.metric=spd"],
    "logistic-spd": ["--model.head=logistic", "--model.metric=spd"],
    "prototype-spd": ["--model.head=prototype", "--model.metric=spd"],
    "ridge-stiefel": ["--model.head=ridge", "--model.metric=stiefel", "--model.method.outer.lr=0.03"],
    "all-weights": _ALL_WEIGHTS,
    "mixed-loss": [*_ALL_WEIGHTS, "--model.supervised.mixed_weight=1"],
    # No bilevel stage: the same time goes into a second, gentle cycle of the supervised one.
    "more-supervised": [
        *_ALL_WEIGHTS,
        *(f"--model.supervised.{setting}" for setting in ("steps=150", "lr=0.01", "image_scales=[1]")),
    ],
}


class Remembered(torch.nn.Module):
    """The backbone after the supervised stage. All frozen variants see the same images, so they share its features."""

    def __init__(self, backbone):
        super().__init__()
        self.backbone, self.features = backbone, DistinctFeatures()

    @torch.no_grad()
    def forward(self, images):
        return self.features(self.backbone.eval(), images, 64, None)


def trained(run, frozen, options):
    experiment = build(str(run / "config.yaml"), ["--model.supervised.steps=0", *options])
    task = experiment.model
    if task.freeze_backbone:
        task.backbone = frozen
    else:
        rbo.models.load_weights(task.backbone, start := checkpoint(run, "supervised"))
        classifier = torch.load(start, "cpu", weights_only=True)["rbo_supervised"]["classifier"]
        task.classifier.weight.data, task.classifier.bias.data = classifier
    trainer = quiet_trainer(
        max_steps=task.supervised_stage.steps or task.decay_steps, limit_val_batches=0, devices=1
    )
    trainer.fit(task, experiment.datamodule)
    return task


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a run that has finished its supervised stage")
    parser.add_argument("names", nargs="*", default=VARIANTS, help=f"of {', '.join(VARIANTS)}")
    parser.add_argument("--episodes", type=int, default=1000)
    given = parser.parse_args(words)

    _, loaders = evaluation_loaders(given.run, "val", given.episodes)
    supervised = rbo.tasks.FewShot.load_from_checkpoint(checkpoint(given.run, "supervised"), "cpu")
    supervised.backbone = frozen = Remembered(supervised.backbone)
    before = accuracies(supervised, loaders)
    print("| Validation accuracy, % | 1-shot | 5-shot |\n|---|---|---|")
    print("| Supervised stage alone |", *(f"{with_interval(x)} |" for x in before))
    for name in given.names:
        gain = accuracies(trained(given.run, frozen, VARIANTS[name]), loaders) - before
        print(f"| Gain of {name} |", *(f"{with_interval(x)} |" for x in gain), flush=True)


if __name__ == "__main__":
    main()
