"""Datamodules. The plain readers are in this package's modules, one for each data set."""

from .episodes import ClassImages, Episodes, EpisodicDataModule, Preprocessing
from .fc100 import FC100
from .folder import ImageFolder
from .full_batch import FullBatchDataModule
from .glyphs import Glyphs
from .learn2learn import Learn2Learn
from .mini_imagenet import MiniImageNet
from .omniglot import Omniglot
from .random_matrices import RandomMatrixPair

__all__ = [
    "FC100",
    "ClassImages",
    "Episodes",
    "EpisodicDataModule",
    "FullBatchDataModule",
    "Glyphs",
    "ImageFolder",
    "Learn2Learn",
    "MiniImageNet",
    "Omniglot",
    "Preprocessing",
    "RandomMatrixPair",
]
