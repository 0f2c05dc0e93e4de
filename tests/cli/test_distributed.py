"""Each way of starting two processes, with a class from the user's own file."""

import socket
from pathlib import Path

import pytest
import torch

from tests.systems import posix_only

pytestmark = pytest.mark.slow

OPTIONS = ["--optimizer=geoopt.optim.RiemannianSGD", "--optimizer.lr=0.05", "--trainer.precision=32"]


def launch(python, launcher, *words):
    start = ["-m", "rbo_lightning"]
    if launcher == "torchrun":
        with socket.create_server(("127.0.0.1", 0)) as server:
            port = server.getsockname()[1]
        place = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
        start = ["-m", "torch.distributed.run", *place, *start]
    strategy = "ddp" if launcher == "torchrun" else launcher
    return python(
        *start, "run", "-c", "my.yaml", "--trainer.devices=2", f"--trainer.strategy={strategy}", *words
    )


@pytest.mark.parametrize("launcher", ["ddp", "ddp_spawn", "torchrun"])
def test_two_processes_write_one_run_equal_to_a_single_one(python, run, rbo, launcher):
    double = launch(python, launcher, *OPTIONS, "--trainer.callbacks+=own_task.Note")
    assert list(Path("runs/my").iterdir()) == [double.folder]
    assert double.out.count("results in") == 1
    assert (double.folder / "note1.txt").read_text() == "RiemannianSGD 0.05"
    assert (double.result["processes"], double.result["steps"]) == (2, 6)
    log = (double.folder / "metrics.csv").read_text()
    assert "train/outer_loss" in log and "test/outer_loss" in log

    single = run(*OPTIONS)
    torch.testing.assert_close(double.weights, single.weights, atol=1e-4, rtol=0)
    loss = single.result["metrics"]["test/outer_loss"]
    assert double.result["metrics"]["test/outer_loss"] == pytest.approx(loss, rel=1e-3)
    alone = rbo("test", "--ckpt_path", double.checkpoint).result
    assert alone["processes"] == 1
    assert alone["metrics"]["test/outer_loss"] == pytest.approx(loss, rel=1e-3)


@pytest.mark.parametrize("launcher", ["ddp", "ddp_spawn"])
def test_error_on_one_process_ends_both_with_a_plain_message(python, launcher):
    mishap = ["+=own_task.Mishap", ".kind=divergence", ".rank=1"]
    failed = launch(python, launcher, *(f"--trainer.callbacks{option}" for option in mishap))
    assert "error: The loss is NaN.\n" in failed.error


@posix_only
@pytest.mark.parametrize(
    ("kind", "rank", "step"), [("SIGTERM", 0, 4), ("late SIGTERM", 0, 5), ("SIGTERM", 1, 4)]
)
def test_sigterm_saves_the_step_in_hand_on_two_processes(python, run, kind, rank, step):
    mishap = [f"--trainer.callbacks.kind={kind}", f"--trainer.callbacks.rank={rank}"]
    stopped = launch(python, "ddp", "--trainer.callbacks+=own_task.Mishap", *mishap)
    assert stopped.status == 143 and "error" not in stopped.err
    (checkpoint,) = Path("runs").rglob("last.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] == step
    resumed = run("--ckpt_path", checkpoint, "--trainer.callbacks=[]")
    torch.testing.assert_close(resumed.weights, run().weights, atol=1e-3, rtol=0)
