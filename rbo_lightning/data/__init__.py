"""Datamodules. The plain readers are in this package's modules, one for each data set."""

from .arrays import check_spd
from .domains import DomainArrays, DomainPair, OfficeCaltech
from .episodes import ClassImages, Episodes, EpisodicDataModule, Preprocessing
from .fc100 import FC100
from .folder import ImageFolder
from .full_batch import FullBatchDataModule
from .glyphs import Glyphs
from .labelled import LabelledBatch, LabelledDataModule, Provenance, Samples
from .labelled_arrays import LabelledArrays
from .labelled_mnist import MNIST, FashionMNIST
from .learn2learn import Learn2Learn
from .mini_imagenet import MiniImageNet
from .omniglot import Omniglot
from .random_matrices import RandomGaussian, RandomMatrixPair, RandomSPD, RandomSPDRegression
from .random_quadratic import RandomQuadratic
from .slalom import Demonstration, Slalom
from .sparse import SparseBinary
from .spd import AFEW, ETH80, SPDArrays, SPDBatch

__all__ = [
    "AFEW",
    "ETH80",
    "FC100",
    "MNIST",
    "ClassImages",
    "Demonstration",
    "DomainArrays",
    "DomainPair",
    "Episodes",
    "EpisodicDataModule",
    "FashionMNIST",
    "FullBatchDataModule",
    "Glyphs",
    "ImageFolder",
    "LabelledArrays",
    "LabelledBatch",
    "LabelledDataModule",
    "Learn2Learn",
    "MiniImageNet",
    "OfficeCaltech",
    "Omniglot",
    "Preprocessing",
    "Provenance",
    "RandomGaussian",
    "RandomMatrixPair",
    "RandomQuadratic",
    "RandomSPD",
    "RandomSPDRegression",
    "SPDArrays",
    "SPDBatch",
    "Samples",
    "Slalom",
    "SparseBinary",
    "check_spd",
]
