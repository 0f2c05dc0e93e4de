import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# The problems are small, and the test processes already share the cores.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _isolated(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("RBO_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets that RBO_DATA names."""
    if "RBO_DATA" not in os.environ:
        pytest.skip("RBO_DATA is not set")
    return Path(os.environ["RBO_DATA"]).resolve()
