"""Optimal-transport baselines for `adaptation/office_caltech`, from POT: pip install ".[benchmark]".

Usage: python benchmarks/adaptation_baselines.py DATA_ROOT
"""

import argparse
from itertools import permutations

import numpy as np
import ot
from sklearn.neighbors import KNeighborsClassifier

from rbo_lightning.data import OfficeCaltech
from rbo_lightning.data.office_caltech import read_office_caltech
from rbo_lightning.tasks import Adaptation


def accuracies(X, labels, Y, truth):
    """Each target row takes the label of the nearest source row, once that has been mapped."""
    costs, masses = ot.dist(X, Y), (ot.unif(len(X)), ot.unif(len(Y)))
    # The task's own amount of entropy, where its metric is ε times the Euclidean one.
    task = Adaptation()
    own = task.entropy * (1 + task.shrinkage) * np.square(np.vstack([X, Y])).sum(1).mean()
    plans = {
        "exact OT": ot.emd(*masses, costs),
        "Sinkhorn, 0.01 of the largest cost": ot.sinkhorn(*masses, costs, 0.01 * costs.max()),
        "Sinkhorn, the task's entropy": ot.sinkhorn(*masses, costs, own),
    }
    mapped = {"no adaptation": X} | {name: len(X) * plan @ Y for name, plan in plans.items()}
    return {name: KNeighborsClassifier(1).fit(Z, labels).score(Y, truth) for name, Z in mapped.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", help="the folder with the SURF features, or its parent")
    root = parser.parse_args().root
    domains = read_office_caltech(root, features="surf").values()
    reduced = OfficeCaltech(root, features="surf").batch("test")
    for title, pairs in {
        "800 standardised features": [(*source, *target) for source, target in permutations(domains, 2)],
        "the task's 128 components": [[tensor.numpy() for tensor in pair[:4]] for pair in reduced],
    }.items():
        scores = [accuracies(*pair) for pair in pairs]
        print(f"{title}, mean of {len(scores)} pairs")
        for name in scores[0]:
            print(f"  {np.mean([score[name] for score in scores]):.4f}  {name}")


if __name__ == "__main__":
    main()
