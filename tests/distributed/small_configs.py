"""Options that shrink any shipped config to a moment's work, and generated files for it to read."""

import inspect
import pickle
import pkgutil

import numpy as np
import yaml

from tests.data.files import encoded, mat, npy, write
from tests.data.test_fc100 import MEMBERS
from tests.data.test_mnist import sample
from tests.photos import pictures, save_backbone

_EPISODES = {"ways": 2, "shots": 1, "queries": 2, "eval_ways": 2, "eval_shots": 1, "eval_queries": 2}
_EPISODES |= {"val_episodes": 3, "test_episodes": 3, "eval_tasks_per_batch": 2}
_PIXELS = {"inner_samples": 41, "outer_samples": 21, "pooling": 4}

# By the class that a config names, or one of its bases. A relative path is one that `write_data` makes.
_SMALL = {
    "AFEW": {"root": "afew", "share": 0.5},
    "ArrayEpisodes": _EPISODES | {"root": "grouped.npz", "groups_key": "subject"},
    "CIFARFS": {"root": "cifar_fs", "image_size": 16},
    "DomainArrays": {"source": "rows.npz", "target": "target.npy", "dimension": 4},
    "EpisodicDataModule": _EPISODES,
    "ETH80": {"root": "eth80", "image_size": 5, "splits": 2},
    "FC100": {"root": "fc100", "image_size": 16, "within_group": False},
    "ImageFolder": {"root": "photos", "image_size": 16, "val_share": 0.25, "test_share": 0.25},
    "LabelledArrays": {"root": "rows.npz"},
    "MiniImageNet": {"root": "mini", "image_size": 16},
    "MNIST": _PIXELS | {"root": "mnist", "val_samples": 11},
    "FashionMNIST": {"root": "fashion"},
    "MNISTBatches": {"root": "mnist", "train_samples": 60, "val_samples": 20, "eval_batch_size": 20},
    "OfficeCaltech": {"root": "office", "source": "dslr", "target": "webcam", "dimension": 4},
    "Omniglot": {"root": "omniglot"},
    "RandomGaussian": {"samples": 12, "dimension": 3},
    "RandomMatrixPair": {"samples": 12, "dimension": 4, "rank": 2},
    "RandomQuadratic": {"dimension": 5},
    "RandomSPD": {"samples": 5, "dimension": 3},
    "RandomSPDRegression": {"samples": 41, "dimension": 12},
    "RegressionArrays": {"root": "linear.npz"},
    "Slalom": {"steps": 8},
    "SparseBinary": {"root": "news"},
    "SPDArrays": {"matrices": "matrices.npz", "splits": 2, "folds": 2},
    # Dropout and bfloat16 would hide whether two runs take the same steps.
    "Conv4": {"width": 4},
    "ConvClassifier": {"width": 4, "classes": 2},
    "FewShot": {"bfloat16": False},
    # So would a frozen BatchNorm, whose statistics are those of rank zero. test_stages.py covers freezing.
    "TwoStageFewShot": {"supervised": {"steps": 1, "batch_size": 6}, "freeze_backbone": False},
    "Pretrained": {"name": "./backbone", "image_size": 16, "bfloat16": False},
    "ResNet12": {"widths": [4, 4, 4, 4], "dropout": 0.0},
}


def shrunk(path, ranks):
    """The config for two steps, each of which takes the same samples on one rank or two."""
    config = yaml.safe_load(path.read_text(encoding="utf-8"))
    _shrink(config, {"tasks_per_batch": 2 // ranks, "batch_size": 20 // ranks})
    config["trainer"] |= {"max_steps": 2, "val_check_interval": 2, "check_val_every_n_epoch": None}
    return config


def _shrink(node, batch_sizes):
    for child in node.values():
        if isinstance(child, dict):
            _shrink(child, batch_sizes)
    if "class_path" in node:
        arguments = node.setdefault("init_args", {})
        for base in reversed(pkgutil.resolve_name(node["class_path"]).__mro__):
            arguments |= _SMALL.get(base.__name__, {})
            if base.__module__.startswith("rbo_lightning.data"):
                taken = inspect.signature(base.__init__).parameters
                arguments |= {name: size for name, size in batch_sizes.items() if name in taken}


def write_data(folder):
    """Each data set in its published layout, filled with noise."""
    random = np.random.default_rng(0)

    def pixels(*shape):
        return random.integers(256, size=shape, dtype="u1")

    def covariances(count, side):
        signals = random.normal(size=(count, side, 2 * side))
        return signals @ signals.swapaxes(1, 2) / side

    def labelled_pickle(classes):
        return pickle.dumps({"data": pixels(3 * len(classes), 16, 16, 3), "labels": [*classes] * 3})

    def features(key, width):
        return mat(**{key: random.integers(1, 9, (20, width))}, labels=np.arange(20) % 10 + 1)

    rows, drawings = np.arange(41), [encoded(pixels(8, 8)) for _ in range(97)]
    np.savez(folder / "rows.npz", X=random.normal(size=(41, 6)), y=rows % 3)
    # On noise alone a lasso soon keeps no column, and its hypergradient is zero.
    inputs = np.random.default_rng(1).normal(size=(41, 7))
    np.savez(folder / "linear.npz", X=inputs[:, :6], y=inputs[:, 4:].sum(1))
    np.save(folder / "target.npy", random.normal(size=(15, 6)))
    np.savez(folder / "matrices.npz", X=covariances(41, 3), y=rows % 2)
    np.savez(folder / "grouped.npz", X=covariances(41, 3), y=rows % 2, subject=rows // 14)
    save_backbone(folder / "backbone")
    mini = {"train_phase_train": range(64), "val": range(64, 80), "test": range(80, 100)}
    sets = {
        "afew": {
            f"{'train' if n < 14 else 'val'}/{n}_{n % 7}.npy": npy(x)
            for n, x in enumerate(covariances(21, 100))
        },
        "cifar_fs": {f"CIFAR_FS_{split}.pickle": labelled_pickle(x) for split, x in MEMBERS.items()},
        "eth80": {
            f"{kind}{n}/{kind}{n}-0{view}0-000.png": encoded(pixels(5, 5))
            for kind in ("apple", "car")
            for n in range(1, 11)
            for view in range(4)
        },
        "fashion": sample(1, 100, 21)[1],
        "fc100": {f"FC100_{split}.pickle": labelled_pickle(x) for split, x in MEMBERS.items()},
        "mini": {f"miniImageNet_category_split_{x}.pickle": labelled_pickle(y) for x, y in mini.items()},
        "mnist": sample(0, 1100, 40)[1],
        "news": {
            f"20news-bydate-{part}/group{n:02}/1": " ".join(random.choice(["aa", "bb", "cc"], 5)).encode()
            for part in ("train", "test")
            for n in range(20)
        },
        "office": {
            f"{key}/{domain}.mat": features(key, width)
            for domain in ("dslr", "webcam")
            for key, width in (("fts", 800), ("feas", 4096))
        },
        "omniglot/images_background.zip": {
            f"A{n // 40}/character{n % 40:02}/{n:04}_{k:02}.png": drawings[(3 * n + k) % len(drawings)]
            for n in range(1623)
            for k in range(3)
        },
        "photos": pictures(dict.fromkeys("abcdefgh", 3)),
    }
    for name, files in sets.items():
        write(folder / name, files)
