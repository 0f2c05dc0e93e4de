import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import rbo_lightning as rbo
from rbo_lightning.data import ImageFolder
from rbo_lightning.models import Conv4
from rbo_lightning.tasks import FewShot, classify
from rbo_lightning.tasks.few_shot import _classify
from tests.tasks.few_shot.test_few_shot import quiet_trainer


def write(path, pattern, variant=0):
    """A noisy copy of one random pattern, in a size that depends on the variant."""
    pixels = np.random.default_rng(pattern).integers(0, 230, (4, 6, 3))
    pixels += np.random.default_rng(100 + variant).integers(0, 25, pixels.shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels.astype(np.uint8)).resize((18 + 3 * variant, 12 + 2 * variant)).save(path)


def train(task, folder):
    for pattern in range(3):
        for variant in range(2):
            write(folder / "images" / str(pattern) / f"{variant}.png", pattern, variant)
    sizes = {"ways": 3, "shots": 1, "queries": 1, "tasks_per_batch": 1, "val_episodes": 0, "test_episodes": 0}
    data = ImageFolder(folder / "images", image_size=8, channels=1, invert=True, crop=True, **sizes)
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(task, data)
    trainer.save_checkpoint(folder / "last.ckpt")
    return data.preprocessing


@pytest.fixture
def run(tmp_path):
    for pattern, label, shots in ((10, "007", 1), (11, "bär", 4), (12, "cat", 2)):
        for variant in range(shots):
            write(tmp_path / "support" / label / f"{variant}.PNG", pattern, variant)
        write(tmp_path / "query" / "deep" / f"{pattern}.png", pattern, 5)
    (tmp_path / "support" / ".DS_Store").write_bytes(b"x")
    task = FewShot(Conv4(1, 16))
    return task, train(task, tmp_path), [tmp_path / name for name in ("last.ckpt", "support", "query")]


def test_queries_get_their_labels_under_the_preprocessing_of_training(run, monkeypatch):
    task, preprocessing, (checkpoint, support, query) = run
    monkeypatch.setattr(_classify.function, "_QUERIES_AT_ONCE", 2)
    predictions = classify(checkpoint, support, query)
    assert [(p.path.name, p.label) for p in predictions] == [
        ("10.png", "007"),
        ("11.png", "bär"),
        ("12.png", "cat"),
    ]

    def load(paths):
        return preprocessing.normalise(torch.tensor(np.stack([preprocessing(Image.open(p)) for p in paths])))[
            None
        ]

    labels = torch.tensor([[0, 1, 1, 1, 1, 2, 2]])
    expected = task.predict_probabilities(
        load(sorted(support.glob("*/*"))), labels, load(p.path for p in predictions)
    )
    assert [p.probability for p in predictions] == pytest.approx(expected[0].diag().tolist(), abs=1e-4)
    (alone,) = classify(checkpoint, support, predictions[1].path)
    assert alone.probability == pytest.approx(predictions[1].probability, abs=1e-4)


def test_faulty_folders_are_named(run):
    checkpoint, support, query = run[2]
    (support / "dog").mkdir()
    with pytest.raises(rbo.DataError, match="no images"), pytest.warns(match="dog/"):
        classify(checkpoint, support, support / "dog")
    shutil.rmtree(support / "dog")
    with pytest.raises(rbo.DataError, match="only one label, deep"):
        classify(checkpoint, query, query)
    (query / "broken.jpg").write_text("<html>")
    with pytest.warns(match=r"broken\.jpg"):
        assert [p.label for p in classify(checkpoint, support, query)] == ["007", "bär", "cat"]
    with pytest.raises(rbo.DataError, match=r"broken\.jpg"):
        classify(checkpoint, support, query / "broken.jpg")


def test_unsuitable_checkpoints_are_explained(run):
    checkpoint, support, query = run[2]
    content = torch.load(checkpoint, weights_only=True)
    other_task = content | {"rbo_lightning": content["rbo_lightning"] | {"class_path": "mine.Other"}}
    no_data = {key: value for key, value in content.items() if key != "ImageFolder"}
    for faulty, message in (
        (other_task, "needs the class mine.Other"),
        (no_data, "prepared"),
        ([1], "not written by a Trainer"),
    ):
        torch.save(faulty, checkpoint)
        with pytest.raises(rbo.CheckpointError, match=message):
            classify(checkpoint, support, query)
    with pytest.raises(rbo.CheckpointError, match="no checkpoint file"):
        classify(support, support, query)


def test_a_backbone_that_cannot_be_rebuilt_is_passed_again(run):
    paths = run[2]
    train(FewShot(torch.nn.Flatten()), paths[0].parent)
    with pytest.raises(rbo.CheckpointError, match="backbone"):
        classify(*paths)
    assert [p.label for p in classify(*paths, backbone=torch.nn.Flatten())] == ["007", "bär", "cat"]
