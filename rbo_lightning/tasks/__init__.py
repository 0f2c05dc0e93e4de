"""The papers' tasks. Each is also an example of subclassing."""

from .full_batch import ClosedFormTask, FullBatchTask
from .similarity import Similarity

__all__ = [
    "ClosedFormTask",
    "FullBatchTask",
    "Similarity",
]
