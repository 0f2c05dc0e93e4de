import numpy as np
import pytest

from rbo_lightning import ConfigurationError, DataError
from rbo_lightning.data.office_caltech import read_office_caltech
from tests.data.files import HTML, mat, write

LABELS = np.array([[1], [4], [10]], np.uint8)
PAIR = ["caltech", "dslr"]
VARIANTS = [
    ("surf", "Caltech10_SURF_L10 dslr_SURF_L10", "fts", 800, "u1", {"labels": LABELS}),
    ("surf", "caltech10 dslr", "fts", 800, "u1", {"labels": LABELS}),
    ("surf", "caltech dslr", "feas", 800, "f8", {"label": LABELS}),
    ("decaf6", "caltech dslr", "feas", 4096, "f8", {"labels": LABELS}),
    ("caffenet", "caltech10 dslr", "fts", 4096, "f4", {"labels": LABELS.T.astype("i8")}),
    ("googlenet", "caltech10 dslr", "fts", 1024, "f4", {"labels": LABELS.T.astype("i8")}),
]


def write_variant(folder, variant):
    _, names, key, width, dtype, labels = variant
    features = np.random.default_rng(width).integers(9, size=(3, width)).astype(dtype)
    write(folder, {f"{name}.mat": mat(**{key: features}, **labels) for name in names.split()})
    return features


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_alone_and_among_others(tmp_path, variant):
    features = write_variant(tmp_path / "mine", variant)
    alone = read_office_caltech(tmp_path, PAIR, standardize=False)
    for other in VARIANTS:
        if other[0] != variant[0]:
            write_variant(tmp_path / f"{other[0]}_{other[2]}", other)
    for domain in [
        *alone.values(),
        *read_office_caltech(tmp_path, PAIR, variant[0], standardize=False).values(),
    ]:
        np.testing.assert_array_equal(domain.features, features)
        assert domain.labels.tolist() == [0, 3, 9]


def test_only_counts_are_standardised(tmp_path):
    counts = write_variant(tmp_path / "counts", VARIANTS[0])
    shares = counts / counts.sum(1, keepdims=True)
    expected = (shares - shares.mean(0)) / np.maximum(shares.std(0), 1e-30)
    np.testing.assert_allclose(read_office_caltech(tmp_path, PAIR)["dslr"].features, expected, atol=1e-9)
    scores = write_variant(tmp_path / "scores", VARIANTS[2])
    np.testing.assert_array_equal(read_office_caltech(tmp_path / "scores", PAIR)["dslr"].features, scores)


def test_errors(tmp_path):
    write_variant(tmp_path, VARIANTS[1])
    with pytest.raises(ConfigurationError, match="amazon, caltech, dslr, webcam"):
        read_office_caltech(tmp_path, ["amzon"])
    with pytest.raises(DataError, match=r"decaf6 features in a .mat file for each of caltech, dslr"):
        read_office_caltech(tmp_path, PAIR, "decaf6")
    with pytest.raises(DataError, match=r"dslr.mat has 3 labels from 0 to 9"):
        read_office_caltech(
            write(tmp_path, {"dslr.mat": mat(fts=np.ones((3, 800)), labels=LABELS - 1)}), PAIR
        )
    with pytest.raises(DataError, match=r"dslr.mat is an HTML page"):
        read_office_caltech(write(tmp_path, {"dslr.mat": HTML}), PAIR)


def test_real_features(real_data):
    shapes = [domain.features.shape for domain in read_office_caltech(real_data).values()]
    assert shapes == [(958, 800), (1123, 800), (157, 800), (295, 800)]
    for features, width in [("decaf6", 4096), ("googlenet", 1024)]:
        assert read_office_caltech(real_data, ["dslr"], features)["dslr"].features.shape == (157, width)
