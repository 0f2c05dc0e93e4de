import numpy as np
import pytest
import torch

import rbo_lightning as rbo
from rbo_lightning.data import AFEW, ETH80, SPDArrays
from rbo_lightning.data.eth80 import read_eth80
from tests.data.files import encoded, npy, write


def numbered(tmp_path, targets, **settings):
    """Matrix k is k + 1 times the identity."""
    np.savez(tmp_path / "a.npz", X=np.arange(1, len(targets) + 1)[:, None, None] * np.eye(2), y=targets)
    return SPDArrays(tmp_path / "a.npz", **settings)


def rows(matrices):
    return matrices[..., 0, 0].long() - 1


def test_splits_are_stratified_and_keep_held_out_matrices_from_both_levels(tmp_path):
    labels = torch.arange(30) % 3
    data = numbered(tmp_path, labels, splits=4, test_share=0.3, val_share=0.2)
    train, val, test = map(data.batch, ("train", "val", "test"))
    assert torch.equal(train.inner_targets, labels[rows(train.inner)])
    assert (train.inner.shape[1], train.outer.shape[1]) == (8, 7)
    for k in range(4):
        parts = [rows(x[k]).tolist() for x in (train.inner, train.outer, val.outer, test.outer)]
        assert sorted(row for part in parts for row in part) == list(range(30))
        assert rows(test.inner[k]).tolist() == rows(val.inner[k]).tolist() == parts[0] + parts[1]
        assert test.outer_targets[k].bincount().tolist() == [3, 3, 3]
    assert len({frozenset(split) for split in rows(test.outer).tolist()}) == 4


@pytest.mark.parametrize(
    ("targets", "settings", "message"),
    [
        (["a"] * 6 + ["b"] * 2, {}, "Class 'b' has 2 matrices"),
        ([1] * 6, {}, "nothing to learn"),
        ([0.5, 1, 2, 3], {"regression": True}, "The data has 4 matrices"),
        (np.ones((9, 2)), {"regression": True}, "one number for each"),
    ],
)
def test_unusable_targets_are_named(tmp_path, targets, settings, message):
    with pytest.raises(rbo.DataError, match=message):
        numbered(tmp_path, targets, **settings).batch("train")


@pytest.mark.filterwarnings("ignore:.*all of ETH-80")
def test_an_eth80_object_is_the_covariance_of_its_views(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(4, 3, 2, 2), dtype=np.uint8)
    write(
        tmp_path, {f"cow{n}/cow{n}-00{v}-000.png": encoded(images[n, v]) for n in range(4) for v in range(3)}
    )
    assert read_eth80(tmp_path, 2).views.shape == images.shape
    batch = ETH80(tmp_path, image_size=2, splits=1).batch("test")
    found = torch.cat([batch.inner[0], batch.outer[0]]).numpy()
    expected = np.array([np.cov(views.reshape(3, 4).T / 255) + 1e-3 * np.eye(4) for views in images])
    np.testing.assert_allclose(*(x[x[:, 0, 0].argsort()] for x in (found, expected)), atol=1e-6)


def test_afew_keeps_a_clips_pieces_on_one_level(tmp_path):
    names = {f"train/{clip}_{piece}_{clip % 2}.npy": clip for clip in range(1, 11) for piece in (1, 2)}
    write(tmp_path, {name: npy(clip * np.eye(2)) for name, clip in (names | {"val/1_1_0.npy": 99}).items()})
    data = AFEW(tmp_path, share=0.5)
    inner, outer = (rows(x).tolist() for x in data.batch("train")[::2])
    assert not set(inner) & set(outer)
    assert sorted(inner + outer) == sorted(2 * list(range(10)))
    assert rows(data.batch("test").outer).tolist() == [98]
