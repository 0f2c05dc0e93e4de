import errno
import os
import sys
from pathlib import Path

import lightning
import pytest
import torch

from rbo_lightning._experiment.build import build
from rbo_lightning.module._checkpoint_io import AtomicCheckpointIO
from tests.systems import KILL, KILLED, posix_only

LAST = Path("runs/my/version_0/checkpoints/last.ckpt")
# The worst validation loss comes first, so the monitored checkpoint is not the final one.
KEEP_WORST = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.monitor=val/outer_loss"]
KEEP_WORST += ["--trainer.callbacks.mode=max"]


def mishap(kind):
    return ["--trainer.callbacks+=own_task.Mishap", f"--trainer.callbacks.kind={kind}"]


def test_checkpoint_alone_is_enough_to_evaluate_and_to_rebuild(run, rbo):
    trained = run("--model.ridge", "0.5", "--model.method", "AdaRHD")
    for command, name in [("test", "test/outer_loss"), ("validate", "val/outer_loss")]:
        metrics = rbo(command, "--ckpt_path", trained.checkpoint).result["metrics"]
        assert metrics[name] == pytest.approx(trained.result["metrics"][name], rel=1e-3)

    predicted = rbo("predict", "--config", trained.folder / "config.yaml", "--ckpt_path", trained.checkpoint)
    (inner,) = torch.load(predicted.folder / "predictions.pt", weights_only=True)
    assert inner["slope"].abs().item() > 0

    model = sys.modules["own_task"].Projection.load_from_checkpoint(trained.checkpoint, weights_only=True)
    assert (model.ridge, type(model.method).__name__) == (0.5, "AdaRHD")
    assert torch.equal(model.direction, trained.weights)


def test_overrides_win_over_the_checkpoint_and_are_pointed_out(run, rbo):
    trained = run()
    tested = rbo("test", "--model.ridge", "0.5", "--ckpt_path", trained.checkpoint)
    assert "ridge: 0.5" in (tested.folder / "config.yaml").read_text()
    assert tested.result["metrics"]["test/inner_loss"] > trained.result["metrics"]["test/inner_loss"]
    assert "model.ridge is 0.5 (was 0.001)" in tested.err


def test_checkpoint_of_a_plain_trainer_needs_a_config(rbo):
    experiment = build("my.yaml", ["--model.ridge=0.5"])
    trainer = lightning.Trainer(max_steps=1, barebones=True, accelerator="cpu")
    trainer.fit(experiment.model, experiment.datamodule)
    trainer.save_checkpoint("plain.ckpt")
    assert "Give --config" in rbo("test", "--ckpt_path", "plain.ckpt").error
    tested = rbo("test", "--ckpt_path", "plain.ckpt", "--config", "my.yaml")
    assert "test/accuracy" in tested.result["metrics"]
    assert "model.ridge is 0.001 (was 0.5)" in tested.err


@pytest.mark.parametrize(
    ("kind", "status"), [("interrupt", 130), pytest.param("SIGTERM", 143, marks=posix_only)]
)
def test_stopped_run_resumes_to_the_same_weights(run, rbo, kind, status):
    stopped = run(*mishap(kind))
    assert stopped.status == status
    assert f"rbo run --ckpt_path {LAST}" in stopped.err
    resumed = rbo("run", "--ckpt_path", LAST, "--trainer.callbacks=[]")
    assert resumed.result["steps"] == 6
    assert torch.equal(resumed.weights, run().weights)


@posix_only
def test_a_sigterm_between_steps_is_saved_with_the_next(run):
    stopped = run(*mishap("late SIGTERM"))
    assert stopped.status == 143 and "from step 5" in stopped.err
    assert torch.load(LAST, weights_only=True)["global_step"] == 5


def test_finished_run_goes_on_for_more_steps(run):
    longer = run("--ckpt_path", run("--trainer.max_steps=3").checkpoint)
    assert torch.equal(longer.weights, run().weights)


@pytest.mark.slow
def test_killed_run_resumes_to_the_same_weights(run, python):
    killed = python(
        "-m", "rbo_lightning", "run", "-c", "my.yaml", "--checkpoint_seconds=0", *mishap(KILL.name)
    )
    assert killed.status == KILLED
    assert torch.load(LAST, weights_only=True)["global_step"] == 3
    assert torch.equal(run("--ckpt_path", LAST, "--trainer.callbacks=[]").weights, run().weights)


def test_short_epochs_are_not_saved_one_by_one(run, monkeypatch):
    saved = []
    monkeypatch.setattr(
        AtomicCheckpointIO, "save_checkpoint", lambda _, c, *a, **k: saved.append(c["global_step"])
    )
    run("--checkpoint_seconds=1000")
    assert saved == [1, 6]


def test_monitored_checkpoint_is_the_one_tested_even_after_resuming(run, rbo):
    whole = run(*KEEP_WORST)
    assert whole.result["checkpoint"].endswith("step=1.ckpt")
    resumed = run("--ckpt_path", run(*KEEP_WORST, "--trainer.max_steps=3").checkpoint)
    assert resumed.result["checkpoint"].endswith("step=1.ckpt")
    first_step = run("--trainer.max_steps=1").result["metrics"]["test/outer_loss"]
    assert whole.result["metrics"]["test/outer_loss"] == pytest.approx(first_step)
    assert resumed.result["metrics"]["test/outer_loss"] == pytest.approx(first_step)


def test_full_disk_during_a_save_keeps_the_previous_checkpoint(run, monkeypatch):
    def fsync(descriptor):
        if LAST.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    assert "No space left on device. Free some space" in run("--checkpoint_seconds=0").error
    assert torch.load(LAST, weights_only=True)["global_step"] == 1
    assert list(LAST.parent.iterdir()) == [LAST]


def test_unusable_checkpoints_are_named(run, rbo):
    good = run("--trainer.max_steps=1").checkpoint
    content = torch.load(good, weights_only=True)
    Path("cut.ckpt").write_bytes(good.read_bytes()[:-200])
    Path("page.ckpt").write_text("<!DOCTYPE html><html>Not found</html>")
    Path("empty.ckpt").touch()
    torch.save(content["state_dict"], "bare.ckpt")
    torch.save({**content, "extra": Path("x")}, "objects.ckpt")
    torch.save({**content, "rbo_run": {"format_version": 99}}, "newer.ckpt")
    torch.save({key: value for key, value in content.items() if key != "optimizer_states"}, "weights.ckpt")
    for path, cause in {
        "missing.ckpt": "There is no checkpoint file 'missing.ckpt'",
        "runs": f"Did you mean '{good}'?",
        "cut.ckpt": "cut short",
        "page.ckpt": "is not a checkpoint",
        "empty.ckpt": "is not a checkpoint",
        "bare.ckpt": "not written by a Trainer",
        "objects.ckpt": "holds Python objects",
        "newer.ckpt": "newer rbo-lightning",
        "weights.ckpt": "cannot resume",
    }.items():
        assert cause in run("--ckpt_path", path).error
    assert "task Projection" in rbo("test", "--ckpt_path", good, "--config=synthetic/quadratic").error
    assert rbo("test", "--ckpt_path", good, "--model=own_task.SelfFed").status == 0  # a subclass fits
    assert "direction" in rbo("test", "--ckpt_path", good, "--model.size=5").error
