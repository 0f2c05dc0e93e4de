from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, OnExceptionCheckpoint
from PIL import Image

from rbo_lightning.data._episodes.augmentation import Augmentation
from rbo_lightning.data.episodes import EpisodicDataModule, Preprocessing
from rbo_lightning.errors import CheckpointError, ConfigurationError, DataError
from tests.data.numbered import Numbered

AUGMENTED = {
    "augment_shift": 0.1,
    "augment_warp": 0.1,
    "augment_flip": True,
    "augment_colour": 0.2,
    "rotations": True,
}


def images_of(loader):
    return torch.cat([torch.cat([batch.support, batch.query], 1) for batch in loader])


def on_rank(rank, size, **options):
    data = Numbered(**options)
    data.trainer = SimpleNamespace(global_rank=rank, world_size=size)
    return data


@pytest.mark.parametrize(("split", "first", "ways", "shots"), [("train", 0, 3, 2), ("test", 200, 4, 1)])
def test_an_episode_holds_distinct_images_of_distinct_classes_under_their_labels(split, first, ways, shots):
    data = Numbered()
    for batch in getattr(data, f"{split}_dataloader")():
        assert batch.support.shape[1:] == (ways * shots, 3, 4, 4)
        classes, numbers, _ = data.decode(torch.cat([batch.support, batch.query], 1))
        labels = torch.cat([batch.support_labels, batch.query_labels], 1)
        assert first <= classes.min() and classes.max() < first + 12
        for task in zip(classes.tolist(), numbers.tolist(), labels.tolist(), strict=True):
            assert len(set(zip(task[0], task[1], strict=True))) == ways * 4
            assert len(set(zip(task[0], task[2], strict=True))) == len(set(task[0])) == ways
            assert set(task[2][: ways * shots]) == set(range(ways))


def test_ways_and_shots_vary_as_far_as_each_group_and_class_allows():
    sizes = [4, 5, 8, 8, 8, 8, 8, 8]  # in groups of five and three
    data = Numbered(
        8, sizes, ways=2, shots=1, max_ways=4, max_shots=5, within_group=True, tasks_per_batch=300
    )
    batch = next(iter(data.train_dataloader()))
    assert (batch.support.shape[1], batch.query.shape[1]) == (20, 8)
    classes, numbers, _ = data.decode(images_of([batch]))
    labels = torch.cat([batch.support_labels, batch.query_labels], 1)
    ways, shots, uneven = set(), set(), False
    for kinds, rows, marks in zip(classes, numbers, labels, strict=True):
        real, count = marks >= 0, int(marks.max()) + 1
        assert len(torch.stack([kinds, rows], 1)[real].unique(dim=0)) == real.sum()
        assert len(torch.stack([kinds, marks], 1)[real].unique(dim=0)) == len(kinds.unique()) == count
        assert marks[20:][real[20:]].bincount().tolist() == [2] * count and marks.min() == -1
        own = marks[:20][real[:20]].bincount().tolist()
        ways.add((int(kinds[0]) // 5, count))
        shots.update(zip(kinds[:count].tolist(), own, strict=True))
        uneven |= len(set(own)) > 1
    assert uneven and ways == {(0, 2), (0, 3), (0, 4), (1, 2), (1, 3)}
    assert shots == {(kind, n) for kind, size in enumerate(sizes) for n in range(1, min(5, size - 2) + 1)}


def test_evaluation_episodes_do_not_vary():
    varying = Numbered(max_ways=6, max_shots=4)
    torch.testing.assert_close(list(varying.test_dataloader()), list(Numbered().test_dataloader()))


def test_maxima_shrink_to_a_small_split_and_say_so():
    with pytest.warns(UserWarning, match="gets 3 to 12 ways, 2 to 6 shots"):
        loader = Numbered(max_ways=50, max_shots=50, shrink_episodes=True).train_dataloader()
    assert next(iter(loader)).support_labels.shape == (2, 72)


def test_episodes_are_those_of_the_release():
    data = Numbered(**AUGMENTED)
    assert images_of(data.train_dataloader())[5, 7, :, 1, 2].tolist() == pytest.approx(
        [0.146134, 0.000314, -0.160392], abs=1e-5
    )


@pytest.mark.parametrize("varying", [{}, {"max_ways": 5, "max_shots": 4}])
def test_episodes_depend_on_seed_and_index_alone(varying):
    reference = images_of(Numbered(**AUGMENTED, **varying).train_dataloader())
    torch.manual_seed(5)
    state = torch.get_rng_state()
    for options in ({"tasks_per_batch": 1}, {"tasks_per_batch": 4, "num_workers": 2}):
        assert torch.equal(
            images_of(Numbered(**AUGMENTED, **varying, **options).train_dataloader()), reference
        )
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(images_of(Numbered(**AUGMENTED, **varying, seed=1).train_dataloader()), reference)


def test_training_goes_on_while_evaluation_repeats_unaugmented():
    data = Numbered(**AUGMENTED)
    train = data.train_dataloader()
    assert len(torch.cat([images_of(train), images_of(train)]).unique(dim=0)) == 16
    assert torch.equal(images_of(data.test_dataloader()), images_of(Numbered().test_dataloader()))


def test_ranks_share_each_step_of_one_process():
    ranks = [on_rank(rank, 3, **AUGMENTED).train_dataloader() for rank in range(3)]
    whole = Numbered(tasks_per_batch=6, **AUGMENTED).train_dataloader()
    for _ in range(2):
        for batch, *parts in zip(whole, *ranks, strict=True):
            assert torch.equal(images_of([batch]), images_of(parts))


@pytest.mark.parametrize(("size", "batch"), [(2, 1), (2, 3), (3, 2), (7, 16)])
def test_uneven_test_episodes_come_once_in_equally_many_batches(size, batch):
    loaders = [on_rank(rank, size, eval_tasks_per_batch=batch).test_dataloader() for rank in range(size)]
    assert {len(list(loader)) for loader in loaders} == {len(loaders[0])}
    seen = torch.cat([images_of(loader) for loader in loaders])
    assert len(seen) == 7
    assert torch.equal(seen.unique(dim=0), images_of(Numbered().test_dataloader()).unique(dim=0))


@pytest.mark.parametrize(("options", "poses"), [({}, 1), ({"rotations": True}, 4), ({"mirrors": True}, 2)])
def test_poses_are_classes_of_their_own(options, poses):
    data = Numbered(classes=3, ways=3 * poses, **options)
    classes, _, marks = data.decode(images_of(data.train_dataloader())[0].unflatten(0, (4, -1)))
    assert (marks == marks[0]).all()
    assert len(set(zip(classes[0].tolist(), marks[0].tolist(), strict=True))) == 3 * poses


def test_episodes_within_a_group():
    data = Numbered(eval_within_group=True, test_episodes=30)
    groups = (data.decode(images_of(data.test_dataloader()))[0] - 200) // 5
    assert (groups == groups[:, :1]).all()
    assert set(groups[:, 0].tolist()) == {0, 1}  # the third has two classes only


class Recorder(lightning.LightningModule):
    def __init__(self, fail_at=None):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.fail_at, self.seen = fail_at, []

    def training_step(self, batch):
        if self.global_step == self.fail_at:
            raise InterruptedError
        self.seen.append(batch)
        return self.weight**2

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def fit(data, callback=None, checkpoint=None, fail_at=None, steps=10):
    model = Recorder(fail_at)
    lightning.Trainer(
        max_steps=steps,
        accelerator="cpu",
        callbacks=callback,
        enable_checkpointing=isinstance(callback, Checkpoint),
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model, data, ckpt_path=checkpoint, weights_only=True)
    return images_of(model.seen)


@pytest.mark.filterwarnings("error:.*not resumable")
@pytest.mark.parametrize(("every", "step"), [(1, 2), (1, 4), (1, 5), (None, 4)])
@pytest.mark.parametrize("tasks", [2, 4])
def test_a_resumed_run_goes_on_with_the_next_episode(tmp_path, every, step, tasks):
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=every)
    fit(Numbered(root=tmp_path), saver, steps=6)
    resumed = fit(Numbered(tasks_per_batch=tasks), checkpoint=tmp_path / f"step={step}.ckpt")
    stream = images_of(Numbered(episodes_per_epoch=40).train_dataloader())
    assert torch.equal(resumed, stream[2 * step :][: (10 - step) * tasks])


def test_an_unfinished_step_and_prefetched_batches_are_not_counted(tmp_path):
    with pytest.raises(InterruptedError):
        fit(Numbered(num_workers=1, val_episodes=0), OnExceptionCheckpoint(tmp_path, "stop"), fail_at=2)
    assert torch.equal(fit(Numbered(), checkpoint=tmp_path / "stop.ckpt"), fit(Numbered())[4:])


def test_a_new_trainer_starts_from_the_first_episode():
    data = Numbered()
    assert torch.equal(fit(data, steps=3), fit(data, steps=3))


def test_the_checkpoint_holds_arguments_and_preprocessing(tmp_path):
    data = Numbered(root=tmp_path, seed=3)
    fit(data, ModelCheckpoint(tmp_path, "one"), steps=4)
    checkpoint = torch.load(tmp_path / "one.ckpt", weights_only=True)
    assert EpisodicDataModule.saved_preprocessing(checkpoint) == data.preprocessing
    rebuilt = Numbered.load_from_checkpoint(tmp_path / "one.ckpt", weights_only=True)
    assert (rebuilt.seed, rebuilt.hparams.root) == (3, str(tmp_path))

    other = Numbered(classes=30)
    other.setup()
    other.load_state_dict(checkpoint["Numbered"])
    assert other.preprocessing == data.preprocessing
    with pytest.raises(CheckpointError, match="newer"):
        other.load_state_dict({**checkpoint["Numbered"], "episodes_format_version": 2})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"classes": 4, "sizes": [8, 3, 8, 1]}, DataError, r"train-1 \(3\), train-3 \(1\)"),
        ({"ways": 13}, DataError, "needs 13 classes.*offers 12"),
        ({"ways": 6, "within_group": True}, DataError, "largest group.*offers 5"),
        ({"max_ways": 2}, ConfigurationError, "max_ways=2.*at least 3"),
        ({"max_shots": 1}, ConfigurationError, "max_shots=1.*at least 2"),
        ({"max_ways": 13}, DataError, "3 to 13 ways.*Lower max_ways to 12"),
        ({"max_shots": 7}, DataError, "2 to 7 shots.*Lower max_shots to 6"),
        ({"shots": 0}, ConfigurationError, "shots=0"),
        ({"augment_warp": float("nan")}, ConfigurationError, "augment_warp"),
        ({"mirrors": True, "augment_flip": True}, ConfigurationError, "Choose one"),
    ],
)
def test_impossible_episodes_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        Numbered(**options).train_dataloader()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: {"names": ["cat", *data.names[1:]]}, "train and val splits share classes: cat"),
        (lambda data: {"images": data.images / 255}, "must give uint8"),
        (lambda data: {"labels": data.labels + 1}, "from 0 to 11"),
    ],
)
def test_a_faulty_split_is_explained(change, message):
    class Faulty(Numbered):
        def load_split(self, split):
            data = super().load_split(split)
            return data._replace(**change(data))

    with pytest.raises(DataError, match=message):
        Faulty().setup()


def test_episodes_shrink_to_a_small_split_and_say_so():
    data = Numbered(classes=4, sizes=[3, 3, 1, 9], ways=20, shrink_episodes=True)
    with pytest.warns(UserWarning) as caught:
        batch = next(iter(data.train_dataloader()))
    assert "train-2 (1)" in str(caught[0].message)
    assert "gets 3 ways, 2 shots and 1 queries" in str(caught[1].message)
    assert set(data.decode(batch.query)[0].flatten().tolist()) == {0, 1, 3}


def test_a_shift_moves_images_by_at_most_its_share():
    images = torch.zeros(200, 1, 20, 20)
    images[:, :, 9:11, 9:11] = 0.25
    moved = Augmentation(shift=0.1)(images, np.random.default_rng(0))
    offsets = (moved * (torch.arange(20) - 9.5)).sum((1, 2, 3))
    assert 1.8 < offsets.max() <= 2 and -2 <= offsets.min() < -1.8


def test_preprocessing_scales_crops_and_inverts():
    image = Image.new("RGB", (90, 30), "red")
    image.paste("white", (15, 0, 75, 30))
    assert (Preprocessing(6, 3, invert=True, crop=True)(image) <= 1).all()
    squeezed = Preprocessing(30, 3)(image)
    assert squeezed.shape == (3, 30, 30)
    assert squeezed[:, 0, 0].tolist() == [255, 0, 0]
