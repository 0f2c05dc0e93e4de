"""What the episodes' loader does for a GPU, as far as a CPU can show it; then the GPU itself."""

import multiprocessing
import pickle
from types import SimpleNamespace

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

from rbo_lightning.data import DatasetEpisodes
from rbo_lightning.tasks import FewShot
from rbo_lightning.tasks.few_shot import _backbone
from tests.data.numbered import Numbered
from tests.data.test_episodes import AUGMENTED, fit, images_of


def beside(task, data):
    data.trainer = SimpleNamespace(global_rank=0, world_size=1, lightning_module=task, datamodule=data)
    return data


def linear_task():
    torch.manual_seed(0)
    return FewShot(nn.Sequential(nn.Flatten(), nn.Linear(48, 6)))


def predict(task, *loaders, **options):
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    return trainer.predict(task, *loaders, **options)


def children():
    return {x.pid for x in multiprocessing.active_children()}


@pytest.mark.parametrize("workers", [0, 1])
def test_the_host_gathers_bytes_and_the_device_does_the_rest(workers):
    """Nothing can be read from the meta device, and its tensors do not mix with the host's."""
    loader = beside(linear_task().to("meta"), Numbered(**AUGMENTED, num_workers=workers)).train_dataloader()
    assert loader.episodes.draw(range(2)).examples.dtype == torch.uint8
    batch = next(iter(loader))
    assert [x.is_meta for x in batch] == [True, False, True, False]  # the task checks the labels on the host
    assert (batch.support.dtype, batch.support.shape) == (torch.float32, (2, 6, 3, 4, 4))


def test_a_hook_that_expects_the_host_gets_finished_images_there():
    class Hooked(Numbered):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch

    loader = beside(linear_task().to("meta"), Hooked(**AUGMENTED)).train_dataloader()
    assert images_of(loader).equal(images_of(Numbered(**AUGMENTED).train_dataloader()))


def test_workers_stay_for_a_whole_fit_and_no_longer():
    before, seen = children(), []
    watch = LambdaCallback(on_train_batch_end=lambda *_: seen.append(children() - before))
    data = Numbered(**AUGMENTED, num_workers=1)
    assert fit(data, watch).equal(fit(Numbered(**AUGMENTED)))
    assert len(seen[0]) == 2 and all(x == seen[0] for x in seen)  # one for training, one for validation
    assert children() <= before


def test_a_loader_with_workers_can_be_read_twice_at_once_and_pickled():
    loader, expected = (Numbered(eval_tasks_per_batch=2, num_workers=n).test_dataloader() for n in (1, 0))
    next(iter(loader))
    for first, second, right in zip(loader, loader, expected, strict=True):
        torch.testing.assert_close((first, second), (right, right))
    assert len(pickle.loads(pickle.dumps(loader))) == 4


@pytest.mark.parametrize("options", [{}, {"eval_rotations": True}, {"num_workers": 1}])
def test_evaluation_knows_stored_images_without_reading_them(monkeypatch, options):
    task, data = linear_task(), Numbered(eval_tasks_per_batch=2, **options)
    loaders = [data.val_dataloader(), data.test_dataloader()]  # whose rows have the same numbers
    expected = [[task.predict_probabilities(*batch[:3]) for batch in loader] for loader in loaders]
    distinct = sum(len(images_of(x).flatten(0, 1).unique(dim=0)) for x in loaders)
    embedded = []
    task.backbone.register_forward_hook(lambda _, inputs, output: embedded.append(len(output)))
    monkeypatch.delattr(_backbone, "_digests")
    torch.testing.assert_close(predict(task, loaders), expected)
    assert sum(embedded) == distinct


class Noisy(Numbered):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        batch.query.add_(torch.linspace(0, 9, batch.query.numel()).view_as(batch.query).sin())
        return batch


class Jittered(list):
    def __getitem__(self, row):
        image, label = super().__getitem__(row)
        return image + torch.randint(100, image.shape, dtype=torch.uint8), label


def jittered():
    items = [(torch.full((3, 4, 4), 20 * (n % 6), dtype=torch.uint8), n % 6) for n in range(24)]
    return DatasetEpisodes(
        Jittered(items), test=Jittered(items), image_size=4, eval_shots=1, eval_queries=2, test_episodes=6
    )


@pytest.mark.parametrize("make", [Noisy, jittered])
def test_an_image_that_was_changed_is_not_known_by_its_index(make):
    task, data = linear_task(), make()
    batches = [data.on_after_batch_transfer(x, 0) for x in data.test_dataloader()]
    expected = [task.predict_probabilities(*batch[:3]) for batch in batches]
    torch.testing.assert_close(predict(task, datamodule=data), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("workers", [0, 1])
def test_a_gpu_makes_the_images_of_the_cpu(workers):
    loader = beside(linear_task().cuda(), Numbered(**AUGMENTED, num_workers=workers)).train_dataloader()
    images, expected = images_of(loader), images_of(Numbered(**AUGMENTED).train_dataloader())
    assert images.is_cuda
    torch.testing.assert_close(images.cpu(), expected, atol=1e-4, rtol=0)
