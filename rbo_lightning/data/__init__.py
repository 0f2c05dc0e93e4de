"""Datamodules. The plain readers are in this package's modules, one for each data set."""

from ._domains import DomainPair
from ._spd_splits import SPDBatch, SPDFolds
from .afew import AFEW
from .array_episodes import ArrayEpisodes
from .arrays import check_spd
from .datasets import DatasetEpisodes
from .domain_arrays import DomainArrays
from .episodes import ClassImages, Episodes, EpisodicDataModule, Preprocessing
from .eth80 import ETH80
from .fc100 import CIFARFS, FC100
from .features import image_features
from .folder import ImageFolder
from .full_batch import FullBatchDataModule
from .glyphs import Glyphs
from .labelled import LabelledBatch, LabelledDataModule, Provenance, Samples
from .labelled_arrays import LabelledArrays
from .learn2learn import Learn2Learn
from .mini_imagenet import MiniImageNet
from .mnist import MNIST, FashionMNIST
from .mnist_batches import MNISTBatches
from .office_caltech import OfficeCaltech
from .omniglot import Omniglot
from .random_matrices import RandomGaussian, RandomMatrixPair, RandomQuadratic, RandomSPD, RandomSPDRegression
from .regression import RegressionArrays, RegressionBatch
from .slalom import Demonstration, Slalom
from .sparse import SparseBinary
from .spd_arrays import SPDArrays

__all__ = [
    "AFEW",
    "CIFARFS",
    "ETH80",
    "FC100",
    "MNIST",
    "ArrayEpisodes",
    "ClassImages",
    "DatasetEpisodes",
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
    "MNISTBatches",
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
    "RegressionArrays",
    "RegressionBatch",
    "SPDArrays",
    "SPDBatch",
    "SPDFolds",
    "Samples",
    "Slalom",
    "SparseBinary",
    "check_spd",
    "image_features",
]
