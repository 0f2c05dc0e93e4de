"""The papers' tasks. Each is also an example of subclassing."""

from ._classify import Prediction, classify
from .adaptation import Adaptation
from .few_shot import FewShot
from .full_batch import ClosedFormTask, FullBatchTask
from .robust import RobustCovariance, RobustKarcherMean
from .similarity import Similarity
from .spd import SPDClassification, SPDRegression

__all__ = [
    "Adaptation",
    "ClosedFormTask",
    "FewShot",
    "FullBatchTask",
    "Prediction",
    "RobustCovariance",
    "RobustKarcherMean",
    "SPDClassification",
    "SPDRegression",
    "Similarity",
    "classify",
]
