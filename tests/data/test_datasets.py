import gc
import os
import pickle
from collections import UserDict

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset

import rbo_lightning as rbo
from rbo_lightning.data import DatasetEpisodes
from tests.data.numbered import Numbered

SMALL = {"ways": 2, "shots": 1, "queries": 2, "tasks_per_batch": 2}


class Huge(Dataset):
    """150 GB of images, each as grey as its label."""

    def __init__(self):
        self.targets, self.reads = np.arange(1_000_000) % 200, 0

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        self.reads += 1
        return np.full((224, 224, 3), self.targets[row], np.uint8), self.targets[row]


class Jittered(TensorDataset):
    def __getitem__(self, row):
        vector, label = super().__getitem__(row)
        return {"image": vector + torch.rand(1) / 2, "label": label}


def vectors(labels, kind=TensorDataset):
    return kind(torch.tensor(labels).float()[:, None], torch.tensor(labels))


def first(data):
    return data.train_dataloader().episodes[range(2)]


def test_only_the_images_of_an_episode_are_read():
    dataset = Huge()
    loader = DatasetEpisodes(dataset, image_size=224, **SMALL).train_dataloader()
    assert dataset.reads < 50
    dataset.reads = 0
    support, _, query, query_labels = next(iter(loader))
    assert (dataset.reads, query.shape) == (12, (2, 4, 3, 224, 224))
    assert query[..., 0, 0, 0].equal(support[..., 0, 0, 0].gather(1, query_labels))


def test_labels_are_the_items_own_and_random_transforms_repeat():
    dataset = vectors([3, 7, 9] * 4, Jittered)
    dataset.targets = [0, 1] * 6  # out of date
    data = DatasetEpisodes(ConcatDataset([Subset(dataset, range(6)), dataset]), **SMALL)
    state = torch.get_rng_state()
    support, _, query, query_labels = batch = first(data)
    assert torch.get_rng_state().equal(state)
    assert query[..., 0].floor().equal(support[..., 0].floor().gather(1, query_labels))
    torch.manual_seed(1)
    torch.testing.assert_close(first(data), batch)


def test_subsets_of_one_data_set_must_not_share_classes():
    whole = vectors([0, 1, 2, 3] * 5)
    DatasetEpisodes(whole, test=vectors([0, 1] * 5)).setup()
    with pytest.raises(rbo.DataError, match="share classes"):
        DatasetEpisodes(Subset(whole, range(10)), test=Subset(whole, range(10, 20))).setup()


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([], "is empty"),
        ([torch.zeros(2)] * 6, r"not \(example, label\)"),
        ([("a.png", n % 2) for n in range(6)], "Give 8-bit images"),
        ([(torch.zeros(n + 1), n % 2) for n in range(6)], "makes them alike"),
        ([(torch.arange(n + 1), n % 2) for n in range(6)], "Examples differ.*collate_fn that pads"),
        ([{"ids": [1] * (n + 1), "label": n % 2} for n in range(6)], "'ids' differ.*collate_fn that pads"),
        ([{f"key {n}": 1, "label": n % 2} for n in range(6)], "differ: one is a dict of"),
        ([{"text": "a", "label": n % 2} for n in range(6)], "'text' include a str.*collate_fn"),
    ],
)
def test_unsuitable_items_are_explained(items, message):
    with pytest.raises(rbo.DataError, match=message):
        first(DatasetEpisodes(items, **SMALL))


@pytest.mark.parametrize(
    ("item", "reach", "dtype"),
    [
        (lambda n: (torch.full((3,), n), n), lambda x: x, torch.int64),
        (lambda n: (np.full(3, n, np.int32), n), lambda x: x, torch.int32),
        (lambda n: (np.full(3, n, np.uint8), n), lambda x: x, torch.uint8),
        (lambda n: (torch.full((3,), n, dtype=torch.bfloat16), n), lambda x: x, torch.bfloat16),
        (lambda n: ({"ids": torch.full((3,), n), "mask": torch.ones(5)}, n), lambda x: x["ids"], torch.int64),
        (lambda n: ((torch.ones(5), torch.full((3,), n)), n), lambda x: x[1], torch.int64),
        (
            lambda n: {"ids": [n] * 3, "labels": n},
            lambda x: x.pop("ids") if len(x) == 1 else None,
            torch.int64,
        ),
    ],
)
def test_examples_are_served_as_the_data_set_gives_them(item, reach, dtype):
    support, labels, query, query_labels = first(
        DatasetEpisodes([item(n % 4) for n in range(20)], max_shots=3, **SMALL)
    )
    support, query = reach(support), reach(query)
    assert (support.dtype, support.shape, query.shape) == (dtype, (2, 6, 3), (2, 4, 3))
    assert (labels < 0).any() and support[:, 0].ne(support[:, 1]).all()
    assert query[..., 0].equal(support[..., 0].gather(1, query_labels))
    assert support[..., 0].equal(query[..., 0].gather(1, labels.clamp_min(0)))


TEXTS = [("ab"[n % 2] * (n + 1), n % 2) for n in range(10)]


def tokenize(texts):
    ids = pad_sequence([torch.tensor(list(text.encode())) for text in texts], batch_first=True)
    return UserDict(ids=ids, mask=ids > 0)


def test_a_collate_fn_pads_the_support_and_the_queries_alike():
    support, _, query, query_labels = batch = first(DatasetEpisodes(TEXTS, collate_fn=tokenize, **SMALL))
    assert type(support) is dict and support["mask"].shape[2] == query["ids"].shape[2]
    assert query["ids"][..., 0].equal(support["ids"][..., 0].gather(1, query_labels))
    assert (query["mask"].sum(2) % 2).equal(query["ids"][..., 0] % 2)  # "a" is odd, as its lengths are
    loader = DatasetEpisodes(TEXTS, collate_fn=tokenize, num_workers=1, **SMALL).train_dataloader()
    torch.testing.assert_close(next(iter(loader)), batch)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"collate_fn": lambda items: [x[1] for x in items]},
            rbo.DataError,
            "IndexError.*without their labels",
        ),
        ({"collate_fn": lambda texts: tokenize(texts)["ids"].T}, rbo.DataError, "along the first axis"),
        ({"collate_fn": lambda texts: {"text": texts}}, rbo.DataError, "made a list of 1 examples"),
        ({"collate_fn": tokenize, "mirrors": True}, rbo.ConfigurationError, "need images"),
        ({"collate_fn": tokenize, "augment_flip": True}, rbo.ConfigurationError, "need images"),
    ],
)
def test_what_does_not_suit_a_collate_fn_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        first(DatasetEpisodes(TEXTS, **SMALL, **options))


def test_spawned_workers_map_one_file_instead_of_getting_the_images():
    sampler = Numbered(sizes=80).train_dataloader().episodes
    sent = pickle.dumps(sampler)
    assert len(sent) < sampler.source.examples._array.nbytes / 4
    assert pickle.dumps(sampler) == sent
    torch.testing.assert_close(pickle.loads(sent)[range(2)], sampler[range(2)])
    path = sampler.source.examples._path
    del sampler
    gc.collect()
    assert not os.path.exists(path)
