"""Datamodules. The plain readers are in this package's modules, one for each data set."""

from .domains import DomainArrays, DomainPair, OfficeCaltech
from .episodes import ClassImages, Episodes, EpisodicDataModule, Preprocessing
from .fc100 import FC100
from .folder import ImageFolder
from .full_batch import FullBatchDataModule
from .glyphs import Glyphs
from .learn2learn import Learn2Learn
from .mini_imagenet import MiniImageNet
from .omniglot import Omniglot
from .random_matrices import RandomGaussian, RandomMatrixPair, RandomSPD, RandomSPDRegression
from .spd import AFEW, ETH80, SPDArrays, SPDBatch

__all__ = [
    "AFEW",
    "ETH80",
    "FC100",
    "ClassImages",
    "DomainArrays",
    "DomainPair",
    "Episodes",
    "EpisodicDataModule",
    "FullBatchDataModule",
    "Glyphs",
    "ImageFolder",
    "Learn2Learn",
    "MiniImageNet",
    "OfficeCaltech",
    "Omniglot",
    "Preprocessing",
    "RandomGaussian",
    "RandomMatrixPair",
    "RandomSPD",
    "RandomSPDRegression",
    "SPDArrays",
    "SPDBatch",
]
