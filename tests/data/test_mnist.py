import gzip
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbo_lightning import DataError
from rbo_lightning.data.mnist import read_fashion_mnist, read_mnist
from tests.data.files import HTML, write

FASHION = Path("/usr/share/datasets/fashion-mnist")


def idx(array):
    return struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


def sample(seed=0, train=5, test=3):
    rng = np.random.default_rng(seed)
    arrays, files = [], {}
    for part, count in (("train", train), ("t10k", test)):
        arrays += [
            rng.integers(256, size=(count, 28, 28), dtype="u1"),
            rng.integers(10, size=count, dtype="u1"),
        ]
        files |= {f"{part}-images-idx3-ubyte": idx(arrays[-2]), f"{part}-labels-idx1-ubyte": idx(arrays[-1])}
    return arrays, files


@given(
    st.integers(0, 99), st.integers(1, 9), st.booleans(), st.sampled_from(["mnist", "MNIST/raw", "mnist.zip"])
)
def test_any_content_in_any_layout(tmp_path_factory, seed, count, compress, place):
    arrays, files = sample(seed, count)
    if compress:
        files = {f"{name}.gz": gzip.compress(data, 1) for name, data in files.items()}
    parent = tmp_path_factory.mktemp("parent")
    for root in (write(parent / place, files), parent):
        np.testing.assert_equal(list(read_mnist(root)), arrays)


def test_sets_with_the_same_file_names_are_told_apart(tmp_path):
    for seed, name in enumerate(["KMNIST", "FashionMNIST", "MNIST"]):
        write(tmp_path / name / "raw", sample(seed)[1])
    np.testing.assert_equal(list(read_fashion_mnist(tmp_path)), sample(1)[0])
    np.testing.assert_equal(list(read_mnist(tmp_path)), sample(2)[0])
    (tmp_path / "MNIST/raw/t10k-labels-idx1-ubyte").unlink()
    with pytest.raises(DataError, match=r"MNIST is missing or incomplete.*t10k-labels-idx1-ubyte"):
        read_mnist(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HTML, "HTML page"),
        (sample()[1]["train-images-idx3-ubyte"][:-1], "truncated"),
        (sample()[1]["train-labels-idx1-ubyte"], "is an IDX file of labels, not an IDX file of images"),
        (sample()[1]["t10k-images-idx3-ubyte"], "has 3 images, but .* has 5 labels"),
    ],
    ids=range(4),
)
def test_a_bad_file_is_named(tmp_path, content, message):
    write(tmp_path, sample()[1] | {"train-images-idx3-ubyte": content})
    with pytest.raises(DataError, match=f"train-images-idx3-ubyte .*{message}"):
        read_mnist(tmp_path)


def test_real_mnist(real_data):
    data = read_mnist(real_data)
    assert data.train_images.shape == (60000, 28, 28)
    assert data.test_labels[:5].tolist() == [7, 2, 1, 0, 4]
    assert data.train_images.mean() / 255 == pytest.approx(0.1307, abs=1e-4)
    with pytest.raises(DataError, match="belongs to MNIST, not to Fashion-MNIST"):
        read_fashion_mnist(real_data / "mnist")


@pytest.mark.skipif(not FASHION.exists(), reason="dataset-fashion-mnist is not installed")
def test_real_fashion_mnist():
    data = read_fashion_mnist(FASHION)
    assert np.bincount(data.train_labels).tolist() == [6000] * 10
    assert data.train_images.mean() / 255 == pytest.approx(0.2860, abs=1e-4)
    with pytest.raises(DataError, match="belongs to Fashion-MNIST"):
        read_mnist(FASHION)
