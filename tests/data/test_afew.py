import numpy as np
import pytest
from scipy.io import loadmat

from rbo_lightning import DataError
from rbo_lightning.data.afew import read_afew
from tests.data.files import HTML, mat, npy, write

INDEX = "spddb_afew_train_spd400_int_histeq.mat"
PIECES = ["train/1/10_1", "train/1/10_2", "train/1/11_1", "train/7/10_1", "val/1/10_1"]


def tree(side):
    return {
        f"spdface_400_inter_histeq/{name}.mat": mat(Y1=np.eye(side) * (n + 1))
        for n, name in enumerate(PIECES)
    }


def index(names):
    names = np.array([name.replace("/", "\\") + ".mat" for name in names], object)
    return {INDEX: mat(spd_train={"spdDir": ".", "spd": {"name": names}})}


@pytest.mark.parametrize("name", ["afew", "AFEW_SPD_data.zip"])
def test_spdnets_tree(tmp_path, name):
    write(tmp_path / name, tree(400))
    data = read_afew(tmp_path)
    assert (data.matrices.shape, data.matrices.dtype) == ((5, 400, 400), np.float32)
    assert data.matrices[:, 9, 9].tolist() == [1, 2, 3, 4, 5]
    assert data.labels.tolist() == [0, 0, 0, 6, 0]
    assert data.clips.tolist() == [0, 0, 1, 2, 3]
    assert data.is_val.tolist() == [False] * 4 + [True]


def test_npy_files(tmp_path):
    names = ["train/10_1_0", "train/10_2_0", "train/clip_3_6", "train/clip_4_6", "val/5_2"]
    write(tmp_path, {f"afew/{name}.npy": npy(np.eye(400) + 1e-15j) for name in names})
    data = read_afew(tmp_path, "float64")
    np.testing.assert_array_equal(data.matrices[4], np.eye(400), strict=True)
    assert (data.labels.tolist(), data.clips.tolist()) == ([0, 0, 6, 6, 2], [0, 0, 1, 2, 3])


def test_the_index_says_which_files_belong(tmp_path):
    assert read_afew(write(tmp_path, tree(3) | index(PIECES[1:]))).matrices[:, 0, 0].tolist() == [2, 3, 4, 5]
    with pytest.raises(DataError, match=r"1 of the 6 files .* val/2/9_1.mat"):
        read_afew(write(tmp_path, index([*PIECES, "val/2/9_1"])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HTML, "HTML page"),
        (mat(Y1=np.eye(3))[:-9], "truncated"),
        (mat(Y1=np.eye(4)), r"\(4, 4\), but others have \(3, 3\)"),
        (mat(Y1=np.tri(3)), "not symmetric"),
        (mat(Y1=np.eye(3) * np.nan), "nan"),
        (mat(Y1=np.eye(3) * 1e-50), "Use float64"),
        (mat(A=1, B=2), "no Y1; it has A, B"),
    ],
    ids=range(7),
)
def test_a_bad_matrix_is_named(tmp_path, content, message):
    with pytest.raises(DataError, match=f"11_1.mat .*{message}"):
        read_afew(write(tmp_path, tree(3) | {"spdface_400_inter_histeq/train/1/11_1.mat": content}))


def test_the_real_index(real_data, tmp_path):
    path = real_data / "afew" / INDEX
    table = loadmat(path, simplify_cells=True)["spd_train"]["spd"]
    write(tmp_path / "afew.zip", dict.fromkeys(table["name"], mat(Y1=np.eye(2))) | {INDEX: path.read_bytes()})
    data = read_afew(tmp_path)
    assert np.bincount(data.labels[~data.is_val]).tolist() == [267, 235, 173, 292, 342, 288, 150]
    assert (len(set(data.clips[~data.is_val])), len(set(data.clips[data.is_val]))) == (557, 371)
