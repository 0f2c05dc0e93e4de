"""Each way of starting a script's processes gives the answer of one process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.distributed.ranks import LOOPBACK, free_port
from tests.distributed.script import fit

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def commands(launcher, folder):
    script = ["-m", "tests.distributed.script", str(folder)]
    if launcher != "two nodes":
        return [[*script, launcher, "2", "1"]]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", "--master-addr=127.0.0.1"]
    torchrun += ["--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [[*torchrun, f"--node-rank={node}", *script, "ddp", "1", "2"] for node in (0, 1)]


@pytest.mark.parametrize(
    ("launcher", "nodes", "problems"), [("ddp", 1, 2), ("ddp_spawn", 1, 1), ("two nodes", 2, 2)]
)
def test_a_launcher_equals_one_process(tmp_path, launcher, nodes, problems):
    environment = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen([sys.executable, *words], cwd=ROOT, env=environment)
        for words in commands(launcher, tmp_path)
    ]
    try:
        assert [process.wait(400) for process in processes] == [0] * nodes
    finally:
        for process in processes:
            process.terminate()
    assert len(list(tmp_path.glob("prepared-*"))) == nodes
    for per_task in (False, True)[:problems]:
        found = torch.load(tmp_path / f"{per_task}.pt")
        assert per_task or "u" in found
        torch.testing.assert_close(found, fit(tmp_path, per_task)[0], rtol=0, atol=1e-8)
