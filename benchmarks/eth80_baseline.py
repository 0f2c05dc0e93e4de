"""Logistic regression on the matrix logarithms, from scikit-learn, on the splits of `spd/eth80`.

Usage: python benchmarks/eth80_baseline.py DATA_ROOT
"""

import argparse

import numpy as np
from sklearn.linear_model import LogisticRegression

from rbo_lightning import linalg
from rbo_lightning.data import ETH80


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", help="the folder of ETH-80, or its parent")
    scores = []
    for train, labels, test, truth in zip(
        *ETH80(parser.parse_args().root, splits=20).batch("test"), strict=True
    ):
        train, test = (linalg.logm(matrices).flatten(1).numpy() for matrices in (train, test))
        scores.append(LogisticRegression(max_iter=1000).fit(train, labels).score(test, truth))
    print(f"{np.mean(scores):.4f}, with a standard deviation of {np.std(scores, ddof=1):.4f} between splits")


if __name__ == "__main__":
    main()
