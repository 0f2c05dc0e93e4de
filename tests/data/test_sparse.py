import numpy as np
import pytest
import torch

from rbo_lightning import ConfigurationError, DataError
from rbo_lightning.data import SparseBinary
from tests.data.files import write


def numbered(labels):
    """Sample i has the value i + 1 in its last feature."""
    return "".join(f"{label} 3:{i + 1}\n" for i, label in enumerate(labels)).encode()


@pytest.mark.parametrize(
    ("count", "sizes"), [(18846, [16961, 943, 942]), (270, [170, 50, 50]), (10, [6, 2, 2])]
)
def test_parts_are_disjoint_and_keep_their_labels(count, sizes, tmp_path):
    write(tmp_path, {"sets/own": numbered(np.where(np.arange(count) % 2, 1, -1))})
    data = SparseBinary(tmp_path, "own")
    train, test = data.batch("train"), data.batch("test")
    parts = [train.inputs, train.held_inputs, test.held_inputs]
    assert all(part.is_sparse for part in parts) and list(map(len, parts)) == sizes
    numbers = torch.cat(parts).to_dense()[:, 2].long() - 1
    assert sorted(numbers.tolist()) == list(range(count))
    assert torch.equal(torch.cat([train.labels, train.held_labels, test.held_labels]), numbers % 2)


def test_more_classes_need_a_choice(tmp_path):
    file = write(tmp_path, {"own": numbered([1, 2, 3] * 5)}) / "own"
    for positive in (None, [4], [1, 2, 3]):
        with pytest.raises(DataError, match=r"are 1, 2, 3.*--data\.positive"):
            SparseBinary(file, positive=positive).batch("train")
    batch = SparseBinary(file, positive=[1, 2]).batch("train")
    assert torch.equal(batch.labels.bool(), batch.inputs.values() % 3 != 0)


def test_newsgroups_are_halved(tmp_path):
    files = {
        f"20news-bydate-{part}/group{group:02}/1": b"late" if group >= 10 else b"early"
        for part in ("train", "test")
        for group in range(20)
    }
    batch = SparseBinary(write(tmp_path, files)).batch("train")
    assert batch.inputs.shape == (24, 2)
    assert torch.equal(batch.inputs.to_dense().argmax(1), batch.labels)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match="no file 'heart'"):
        SparseBinary(tmp_path, "heart").batch("train")


def test_a_lone_array_asks_for_its_labels(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(10))
    with pytest.raises(ConfigurationError, match=r"--data\.labels FILE"):
        SparseBinary(tmp_path / "x.npy").batch("train")
