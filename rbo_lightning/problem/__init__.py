"""From a module's hooks to counted oracles that agree between processes."""

from ._oracles import Counts, Evaluation, Problem

__all__ = ["Counts", "Evaluation", "Problem"]
