"""What each stage of a `TwoStageFewShot` run adds, on the same episodes and with 95% intervals.

python -m benchmarks.two_stages RUN [--baseline RUN] [--split val] [--episodes 2000]
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import lightning
import torch

import rbo_lightning as rbo
from benchmarks.pretrained_few_shot import with_interval
from rbo_lightning._experiment.build import build
from rbo_lightning._experiment.job import quiet_trainer

SHOTS = (1, 5)


class Accuracies(lightning.Callback):
    """Of each episode, by loader."""

    def __init__(self):
        self.parts = defaultdict(list)

    def on_predict_batch_end(self, trainer, task, probabilities, batch, batch_idx, dataloader_idx=0):
        right = probabilities.argmax(-1) == batch.query_labels
        self.parts[dataloader_idx].append(right.float().mean(1).cpu())


def accuracies(task, loaders):
    """One row for each loader. A single call embeds each image once for them all."""
    trainer = quiet_trainer(devices=1, callbacks=[found := Accuracies()])
    trainer.predict(task, loaders, return_predictions=False)
    return torch.stack([torch.cat(parts) for parts in found.parts.values()])


def evaluation_loaders(run, split, episodes):
    """The run's task before training, and a loader for each number of shots."""
    loaders = []
    for shots in SHOTS:
        options = [f"--data.eval_shots={shots}", f"--data.{split}_episodes={episodes}"]
        experiment = build(str(run / "config.yaml"), options)
        experiment.datamodule.prepare_for(experiment.model)
        loaders.append(getattr(experiment.datamodule, f"{split}_dataloader")())
    return experiment.model, loaders


def plain(path):
    """What a user would try first: a ridge head on the features that the supervised classifier saw."""
    backbone = rbo.tasks.FewShot.load_from_checkpoint(path, "cpu").backbone
    backbone.forward = getattr(backbone, "pre_logits", backbone.forward)
    return rbo.tasks.FewShot(backbone)


def history(run):
    """The run's folder, and those of the runs that it resumed, as far as they finished and say so."""
    result = run / "result.json"
    earlier = json.loads(result.read_text())["resumed_from"] if result.is_file() else None
    return [run, *(history(Path(earlier).parents[1]) if earlier else [])]


def checkpoint(run, name):
    for folder in history(run):
        if (path := folder / "checkpoints" / f"{name}.ckpt").is_file():
            return path
    if name == "best":  # as `rbo run` does without validation
        return checkpoint(run, "last")
    raise SystemExit(f"{run} has no checkpoints/{name}.ckpt. Copy it there from the run that wrote it.")


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a finished run")
    parser.add_argument(
        "--baseline", type=Path, help="a run that spent all that time on the supervised stage"
    )
    parser.add_argument("--split", choices=["val", "test"], default="test")
    parser.add_argument("--episodes", type=int, default=2000)
    given = parser.parse_args(words)

    untrained, loaders = evaluation_loaders(given.run, given.split, given.episodes)
    paths = {
        "Supervised stage alone": checkpoint(given.run, "supervised"),
        "Both stages": checkpoint(given.run, "last"),
        "Best by validation": checkpoint(given.run, "best"),
    }
    gains = {"Gain of the bilevel stage": ("Both stages", "Supervised stage alone")}
    if given.baseline:
        paths["Supervised for the whole time"] = checkpoint(given.baseline, "best")
        gains["Gain at equal time"] = ("Best by validation", "Supervised for the whole time")
    rows, by_step = {"Untrained": accuracies(untrained, loaders)}, {}
    rows["Supervised, last block alone"] = accuracies(plain(paths["Supervised stage alone"]), loaders)
    for name, path in paths.items():
        key = (
            name == "Supervised for the whole time",
            torch.load(path, "cpu", weights_only=True)["global_step"],
        )
        if key not in by_step:
            by_step[key] = accuracies(rbo.tasks.FewShot.load_from_checkpoint(path, "cpu"), loaders)
        rows[name] = by_step[key]
    rows |= {name: rows[after] - rows[before] for name, (after, before) in gains.items()}

    print(f"| Accuracy on {given.episodes} {given.split} episodes, % |", *(f"{n}-shot |" for n in SHOTS))
    print("|---" * (1 + len(SHOTS)) + "|")
    for name, values in rows.items():
        print(f"| {name} |", *(f"{with_interval(x)} |" for x in values))
    for run in filter(None, [given.run, given.baseline]):
        if (result := run / "result.json").is_file():
            print(f"{run} took {json.loads(result.read_text())['seconds'] / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
