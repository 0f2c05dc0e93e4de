"""Heads, metrics and transduction on given features, and `FewShot` with a pretrained backbone."""

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.neighbors import NearestCentroid
from torch import nn
from torch.nn.functional import cross_entropy, normalize

import rbo_lightning as rbo
from rbo_lightning.data import ImageFolder
from rbo_lightning.data.fc100 import _CLASSES as FC100_CLASSES
from rbo_lightning.data.mini_imagenet import _SPLIT_OF as MINI_IMAGENET_CLASSES
from rbo_lightning.models import Conv4, Pretrained
from rbo_lightning.tasks import FewShot, classify
from tests.data.files import write
from tests.photos import count_images, pictures, save_backbone
from tests.tasks.few_shot.test_few_shot import quiet_trainer, small_glyphs, vectors
from tests.tasks.labelled import run

SIZES = {"ways": 2, "eval_ways": 2, "shots": 1, "eval_shots": 1, "queries": 2, "eval_queries": 2}
SIZES |= {"tasks_per_batch": 2, "val_episodes": 2, "test_episodes": 4}


class Given(nn.Identity):
    num_features = 6


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.setenv("RBO_CACHE", str(tmp_path / "cache"))
    return write(tmp_path / "photos", pictures(dict.fromkeys("abcdef", 3))), save_backbone(tmp_path / "model")


def test_prototypes_are_the_nearest_centroids_with_their_own_gradient(float64):
    support, labels, query, query_labels = batch = vectors(tasks=1, queries=30)
    task = FewShot(nn.Linear(6, 5), "prototype")
    known, asked = (normalize(task.backbone(x[0])) for x in (support, query))
    peer = NearestCentroid().fit(known.detach(), labels[0])
    assert (
        task.predict_probabilities(*batch[:3]).argmax(-1)[0].tolist() == peer.predict(asked.detach()).tolist()
    )
    centres = torch.stack([known[labels[0] == label].mean(0) for label in range(3)])
    cross_entropy(-task.log_scale.exp() / 2 * torch.cdist(asked, centres) ** 2, query_labels[0]).backward()
    expected = {name: x.grad.clone() for name, x in task.named_parameters()}
    torch.testing.assert_close(dict(rbo.hypergradient(task, batch, tol=1e-10)), expected)


@pytest.mark.parametrize("transductive", [False, True])
def test_a_class_that_a_task_lacks_is_never_predicted(transductive):
    support, labels, query, _ = vectors(queries=30)
    labels[0, labels[0] == 2] = 1
    task = FewShot(nn.Identity(), "prototype", transductive=transductive)
    assert task.predict_probabilities(support, labels, query)[0, :, 2].max() == 0


def clusters(tasks, query_labels, noise):
    labels = torch.arange(3).repeat(tasks, 1)
    centres, query_labels = torch.randn(tasks, 3, len(noise)), query_labels.repeat(tasks, 1)
    query = centres[torch.arange(tasks)[:, None], query_labels]
    return (
        centres + noise * torch.randn_like(centres),
        labels,
        query + noise * torch.randn_like(query),
        query_labels,
    )


def accuracy(task, batch):
    return (task.predict_probabilities(*batch[:3]).argmax(-1) == batch[3]).float().mean()


@pytest.mark.parametrize("metric", ["spd", "stiefel"])
def test_a_metric_learns_to_ignore_a_noisy_direction(metric):
    noise = torch.tensor([6.0, 0.3, 0.3, 0.3, 0.3, 0.3])
    train, test = (clusters(60, torch.arange(3).repeat(3), noise) for _ in range(2))
    task = FewShot(Given(), metric=metric)
    before = accuracy(task, test)
    rbo.solve(task, train, max_steps=15)
    assert accuracy(task, test) > 0.9 > 0.75 > before


@pytest.mark.parametrize("counts", [(20, 20, 20), (52, 6, 2)])
def test_transduction_helps_whether_or_not_the_queries_are_balanced(counts):
    batch = clusters(60, torch.arange(3).repeat_interleave(torch.tensor(counts)), torch.full((40,), 1.6))
    assert (
        accuracy(FewShot(nn.Identity(), transductive=True), batch)
        > accuracy(FewShot(nn.Identity()), batch) + 0.05
    )


def test_evaluation_embeds_each_image_once_and_forgets_when_the_weights_change():
    task, data, trainer = FewShot(Conv4(1, 4)), small_glyphs(test_episodes=40), quiet_trainer()
    batches = list(data.test_dataloader())
    distinct = len(
        torch.cat([torch.cat([x.support, x.query], 1) for x in batches]).flatten(0, 1).unique(dim=0)
    )
    sizes = count_images(task.backbone)
    for _ in range(2):
        expected = [task.predict_probabilities(*batch[:3]) for batch in batches]
        sizes.clear()
        torch.testing.assert_close(trainer.predict(task, data), expected, atol=1e-4, rtol=0)
        assert sum(sizes) == distinct
        nn.init.normal_(task.backbone.blocks[0].kernel)


def test_a_frozen_backbone_serves_the_features_of_the_same_episodes(photos):
    root, name = photos
    frozen, data = FewShot(Pretrained(name)), ImageFolder(root, rotations=True, mirrors=True, **SIZES)
    data.prepare_for(FewShot(Pretrained(name, train="all")))
    images = data.train_dataloader().episodes[range(4)].query
    assert images.shape[2:] == (3, 16, 16) and 0 <= images.min() < images.max() <= 1
    data.prepare_for(frozen)
    features = data.train_dataloader().episodes[range(4)].query
    torch.testing.assert_close(features.flatten(0, 1), frozen.backbone(images.flatten(0, 1)))


@pytest.mark.parametrize("train", ["none", "adapters", "all"])
def test_a_run_comes_back_from_its_checkpoint(photos, tmp_path, train):
    root, name = photos
    task, trainer = FewShot(Pretrained(name, train=train), metric="spd"), quiet_trainer(max_steps=3)
    sizes, before = count_images(task.backbone), task.backbone.fingerprint()
    data = ImageFolder(root, **SIZES)
    trainer.fit(task, data)
    (batch,), (expected,) = data.test_dataloader(), trainer.predict(task, data)
    assert (task.backbone.fingerprint() == before) == (train == "none") == (sum(sizes) == 18)
    trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    stored = torch.load(path, weights_only=True)["state_dict"]
    assert any(".network." in key for key in stored) == (train == "all")
    torch.testing.assert_close(FewShot.load_from_checkpoint(path).predict_probabilities(*batch[:3]), expected)
    moved = (tmp_path / "model").rename(tmp_path / "moved")
    task.transductive = train == "none"
    predictions = classify(path, root, root, backbone=moved, transductive=task.transductive)
    images = torch.tensor(np.stack([Image.open(p.path) for p in predictions])).permute(0, 3, 1, 2)[None]
    best = task.predict_probabilities(images, torch.arange(18)[None] // 3, images)[0].amax(1)
    assert [p.probability for p in predictions] == pytest.approx(best.tolist(), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("train", ["none", "adapters"])
def test_two_ranks_train_as_one_process(photos, train):
    results = []
    for ranks, options in ((2, {"strategy": "ddp_spawn"}), (1, {})):
        torch.manual_seed(0)
        task = FewShot(Pretrained(photos[1], train=train), metric="spd").double()
        data = ImageFolder(photos[0], **SIZES | {"tasks_per_batch": 2 // ranks})
        quiet_trainer(max_steps=3, precision="64-true", devices=ranks, **options).fit(task, data)
        results.append(task.state_dict())
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_the_pretrained_config_on_resnet18(real_data, tmp_path):
    small = ["--model.backbone.name=resnet18", "--model.backbone.image_size=64", "--data.test_episodes=300"]
    options = [f"--data.root={real_data / 'cifar100'}", "--data.val_episodes=0", *small]
    frozen, learned = (
        run("few_shot/fc100_pretrained", tmp_path / str(number), *options, *more)[0]["test/accuracy"]
        for number, more in enumerate(
            [["--model.metric=null", "--trainer.max_steps=1"], ["--trainer.max_steps=60"]]
        )
    )
    assert learned - 0.002 > frozen > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fc100", "mini_imagenet"])
def test_the_resnet12_configs_run_at_a_small_width(tmp_path, name):
    classes = FC100_CLASSES if name == "fc100" else MINI_IMAGENET_CLASSES
    root = write(tmp_path / "images", pictures(dict.fromkeys(classes, 2)))
    sizes = {"root": root, "image_size": 16, "val_episodes": 0, "test_episodes": 4}
    sizes |= dict.fromkeys(["shots", "queries", "eval_shots", "eval_queries"], 1)
    options = [f"--data.{key}={x}" for key, x in sizes.items()]
    options += ["--model.backbone.widths=[8,8,8,8]", "--trainer.max_steps=2"]
    options += ["--model.supervised.steps=1", "--select_by=null"]
    assert run(f"few_shot/{name}_resnet12", tmp_path / "runs", *options)[0]["test/accuracy"] > 0.4
