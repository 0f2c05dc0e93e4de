import zipfile

import numpy as np
import pytest

from rbo_lightning import DataError
from rbo_lightning.data.eth80 import read_eth80
from tests.data.files import encoded, flat, write

OBJECTS = {"tomato1": "8/1", "car11": "2/4", "car2": "2/2"}


def tree(mirror, side):
    files = {}
    for number, (name, place) in enumerate(OBJECTS.items()):
        folder = f"ETH-80-master/{place}" if mirror else f"eth80-cropped-close128/{name}"
        for view in range(2):
            files[f"{folder}/{name}-0{view}0-000.png"] = flat(50 * number + view, (side, side, 3))
            files[f"{folder}/maps/{name}-0{view}0-000-map.png"] = flat(255)
    return files


@pytest.mark.parametrize(("name", "mirror", "side"), [("set.tgz", False, 128), ("set", True, 256)])
def test_both_layouts_without_masks(tmp_path, name, mirror, side):
    write(tmp_path / name, tree(mirror, side))
    with pytest.warns(UserWarning, match="3 objects in 2 views"):
        data = read_eth80(tmp_path, size=7)
    assert (data.names, data.labels.tolist()) == (["car2", "car11", "tomato1"], [1, 1, 7])
    assert data.views.shape == (3, 2, 7, 7)
    np.testing.assert_allclose(data.views[..., 3, 3] * 255, [[100, 101], [50, 51], [0, 1]], atol=1e-3)


def test_pixels_are_area_means(tmp_path):
    image = np.random.default_rng(0).integers(256, size=(32, 32), dtype="u1")
    write(tmp_path, {"cow1/cow1-000-000.png": encoded(image)})
    with pytest.warns(UserWarning):
        view = read_eth80(tmp_path).views[0, 0]
    expected = np.kron(image / 255, np.ones((10, 10))).reshape(10, 32, 10, 32).mean((1, 3))
    np.testing.assert_allclose(view, expected, atol=1e-6)


def test_a_missing_view_is_named(tmp_path):
    files = tree(True, 8)
    del files["ETH-80-master/2/4/car11-000-000.png"]
    with pytest.raises(DataError, match="car11 has 1"):
        read_eth80(write(tmp_path, files))


def test_real_views_agree_between_the_small_and_the_original_images(real_data, tmp_path):
    data = read_eth80(real_data)
    assert data.views.shape == (80, 41, 10, 10)
    assert np.bincount(data.labels).tolist() == [10] * 8
    with zipfile.ZipFile(real_data / "eth80/eth80_original_sample.zip") as archive:
        write(tmp_path, {name: archive.read(name) for name in archive.namelist() if name.startswith("1/1/")})
    with pytest.warns(UserWarning, match="1 objects in 41 views"):
        np.testing.assert_allclose(read_eth80(tmp_path).views[0], data.views[0], atol=0.03)
