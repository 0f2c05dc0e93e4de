import csv
import pickle

import numpy as np
import pytest

from rbo_lightning import DataError
from rbo_lightning.data import MiniImageNet
from rbo_lightning.data.mini_imagenet import _SPLIT_OF as SPLIT_OF
from tests.data.files import HTML, flat, write

# Class n consists of two images of the grey level 2n.
MEMBERS = {"train": range(64), "val": range(64, 80), "test": range(80, 100)}


def pixels(numbers):
    return np.array(numbers, "u1")[:, None, None, None] * np.full((84, 84, 3), 2, "u1")


def caches(middle="validation", key=str):
    files = {}
    for split, members in MEMBERS.items():
        rows = {key(f"n{n:08}"): [row, row + len(members)] for row, n in enumerate(members[::-1])}
        content = {key("image_data"): pixels([*members[::-1]] * 2), key("class_dict"): rows}
        files[f"mini-imagenet-cache-{middle if split == 'val' else split}.pkl"] = pickle.dumps(content)
    return files


def category_pickles():
    return {
        f"miniImageNet_category_split_{split.replace('train', 'train_phase_train')}.pickle": pickle.dumps(
            {"data": pixels([*members] * 2), "labels": [*members] * 2}
        )
        for split, members in MEMBERS.items()
    }


def jpegs(folder):
    return {
        f"{folder.format(split=split, name=f'n{n:08}')}/n{n:08}{k}.jpg": flat(
            2 * n, (84 + 9 * k, 84, 3), "JPEG"
        )
        for split, members in MEMBERS.items()
        for n in members
        for k in range(2)
    }


def lists(save=str.encode):
    return {
        f"{split}.csv": save(
            "filename,label\n" + "".join(f"n{n:08}{k}.jpg,n{n:08}\n" for n in members for k in (0, 1))
        )
        for split, members in MEMBERS.items()
    }


def as_a_spreadsheet(text):
    return text.replace(",", ";").replace("\n", "\r\n").encode("utf-16")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("mine", caches),
        ("mini-imagenet.tar.gz", lambda: caches("val", str.encode)),
        ("mine", category_pickles),
        ("mine", lambda: lists() | jpegs("images")),
        ("mine.zip", lambda: lists(as_a_spreadsheet) | jpegs("{split}/{name}")),
        ("mine", lambda: jpegs("{split}/{name}")),
    ],
)
def test_every_layout_gives_each_class_its_images(tmp_path, name, files):
    write(tmp_path / name, files())
    data = MiniImageNet(tmp_path, shots=1, queries=1)
    for split, members in MEMBERS.items():
        images, labels, _, _ = data.load_split(split)
        assert images.shape == (2 * len(members), 3, 84, 84)
        np.testing.assert_allclose(images[:, 1, 9, 9], 2 * np.array(members)[labels], atol=1)
    assert next(iter(data.train_dataloader())).query.shape == (16, 5, 3, 84, 84)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HTML, "val.csv is an HTML page"),
        (b"filename,label\n", "val.csv lists no images"),
        (
            b"filename,label\ngone.jpg,n1\n",
            r"1 of the 169 listed images are missing, such as gone.jpg in .*val.csv",
        ),
        (
            b"filename,label\nn000000001.jpg,n1\n",
            "val.csv lists n000000001.jpg as n1, but .* train/n00000000",
        ),
    ],
    ids=range(4),
)
def test_a_bad_list_is_named(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        MiniImageNet(write(tmp_path, lists() | jpegs("images") | {"val.csv": content})).setup()


def test_a_cache_pickle_that_lists_absent_images(tmp_path):
    content = pickle.dumps({"image_data": pixels([1]), "class_dict": {"n1": [0, 1]}})
    with pytest.raises(DataError, match=r"n1 in .*cache-train.pkl lists images that are absent"):
        MiniImageNet(write(tmp_path, caches() | {"mini-imagenet-cache-train.pkl": content})).setup()


def test_the_real_lists_are_read_and_want_their_images(real_data, tmp_path):
    with pytest.raises(DataError, match=r"(?s)with the images that they list.*zenodo"):
        MiniImageNet(real_data / "miniimagenet").setup()
    (write(tmp_path, {"images/n0153282900000005.jpg": flat(0)}) / "lists").symlink_to(
        real_data / "miniimagenet"
    )
    with pytest.raises(DataError, match="59999 of the 60000 listed images are missing"):
        MiniImageNet(tmp_path).setup()


def test_lists_of_another_data_set_are_passed_over(tmp_path):
    write(tmp_path / "reviews", {f"{split}.csv": b"text,stars\n" for split in MEMBERS})
    with pytest.raises(DataError, match="MiniImageNet is missing"):
        MiniImageNet(tmp_path).setup()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("folders", [["images"] * 3, ["train", "val", "test"], ["train", "train", "test"]])
def test_class_folders_get_the_usual_split(tmp_path, folders):
    names = sorted(SPLIT_OF)
    files = {f"{top}/{x}/{k}.png": flat(n) for n, x in enumerate(names) for k, top in enumerate(folders)}
    data = MiniImageNet(write(tmp_path, files), image_size=4)
    for split, members in MEMBERS.items():
        images, labels, found, _ = data.load_split(split)
        assert found == [name for name in names if SPLIT_OF[name] == split]
        assert len(images) == 3 * len(members)
        assert [names[level] for level in images[:, 0, 0, 0]] == [found[label] for label in labels]


def test_the_shipped_ids_are_those_of_the_real_lists(real_data):
    texts = {split: (real_data / "miniimagenet" / f"{split}.csv").read_text() for split in MEMBERS}
    listed = {row["label"]: split for split in texts for row in csv.DictReader(texts[split].splitlines())}
    assert listed == SPLIT_OF
