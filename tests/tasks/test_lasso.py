import csv

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, LassoCV
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import rbo_lightning as rbo
from rbo_lightning.data import RegressionArrays, RegressionBatch
from rbo_lightning.tasks import LassoTuning
from tests.tasks.labelled import run


def sparse(rows=40, columns=60, noise=0.5):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    y = x[:, :3] @ [2, -1.5, 1] + noise * random.normal(size=rows)
    return (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()


def batch_of(x, y):
    return RegressionBatch(torch.tensor(x), torch.tensor(y))


@pytest.mark.parametrize("elastic_net", [False, True])
def test_the_loss_and_the_model_are_scikit_learns_in_any_units(elastic_net):
    (x, y), units = sparse(), np.logspace(-6, 6, 60)
    batch = batch_of(np.column_stack([(x + 30) * units, np.full(40, 0.1)]), 1e3 * y + 1e6)
    task = LassoTuning(folds=4, elastic_net=elastic_net).build(batch)
    l1, l2 = task.penalty.item(), 1e-6 + 0.01 * elastic_net
    peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**5)
    guesses = cross_val_predict(peer, x, y, cv=PredefinedSplit(np.arange(40) % 4))
    assert task.outer_loss(*task.adapt(batch)).exp().item() == pytest.approx(
        np.mean((guesses - y) ** 2) + 1e-6
    )
    model, right = task.refit(batch), peer.fit(x, y).coef_
    assert list(model.kept) == [str(i) for i in np.argsort(-abs(right)) if right[i]]
    found = batch.inputs @ model.coefficients + model.intercept
    np.testing.assert_allclose((found - 1e6) / 1e3, peer.predict(x), atol=1e-7)


def test_the_hypergradient_of_every_penalty():
    batch = batch_of(*sparse(30, 8))
    report = rbo.check_hypergradient(LassoTuning(elastic_net=True, per_feature=True).build(batch), batch)
    assert report.ok and set(report.errors) == {"log_factor", "log_ridge"}


def test_tuning_from_a_poor_start_matches_a_grid_search():
    x, y = sparse()
    least = LassoCV(cv=PredefinedSplit(np.arange(40) % 5)).fit(x, y).mse_path_.mean(1).min()
    task = LassoTuning().build(batch := batch_of(x, y))
    task.first_penalty.fill_(0.4)
    result = rbo.solve(task, batch, max_steps=8)
    assert np.exp(result.value) < 1.01 * least < np.exp(result.history[0]["outer_loss"]) / 2


def test_a_saved_task_keeps_its_penalty():
    task, other = LassoTuning().build(batch_of(*sparse())), LassoTuning()
    task.log_factor.data.fill_(0.3)
    other.load_state_dict(task.state_dict())
    assert other.penalty.equal(task.penalty)


def test_the_config_names_the_columns_of_a_table_in_their_units(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(80, 12)), columns=[f"noise {i}" for i in range(12)])
    table["area"], table["soil"] = random.normal(900, 200, 80), random.choice(["clay", "sand"], 80)
    table["price"] = 50 + 0.1 * table["area"] + 8 * (table["soil"] == "sand") + random.normal(size=80)
    table.to_csv(tmp_path / "plots.csv", index=False)
    options = f"--data.root={tmp_path / 'plots.csv'}", "--data.targets_key=price"
    metrics, folder = run("tuning/lasso", tmp_path, *options)
    with (folder / "columns.csv").open(encoding="utf-8-sig") as file:
        kept = {row["column"]: float(row["coefficient"]) for row in csv.DictReader(file)}
    assert next(iter(kept)) == "area" and kept["area"] == pytest.approx(0.1, rel=0.03)
    assert kept["soil=sand"] - kept["soil=clay"] == pytest.approx(8, rel=0.1)
    assert metrics["test/r2"] > 0.99 and metrics["test/kept"] == len(kept) - 1 < 14


def test_the_config_leaves_a_poor_first_guess(tmp_path):
    x, y = (array[:200] for array in load_diabetes(return_X_y=True))
    np.savez(tmp_path / "rows.npz", X=x, y=y)
    metrics, _ = run("tuning/lasso", tmp_path, f"--data.root={tmp_path / 'rows.npz'}", "--data.test_share=0")
    batch = RegressionArrays(tmp_path / "rows.npz", test_share=0).batch("train")
    x, y = ((x - x.mean(0)) / x.std(0) for x in (batch.inputs.numpy(), batch.targets.numpy()))
    least = LassoCV(cv=PredefinedSplit(np.arange(200) % 5), max_iter=10**4).fit(x, y).mse_path_.mean(1).min()
    untuned = LassoTuning().build(batch)
    first = untuned.outer_loss(*untuned.adapt(batch)).exp().item()
    assert 1 - metrics["test/out_of_fold_r2"] < 1.01 * least < first / 1.01


def test_the_tests_rows_are_kept_from_training(tmp_path):
    np.savez(tmp_path / "rows.npz", X=np.arange(20).reshape(10, 2), y=np.arange(10))
    train, test = map(RegressionArrays(tmp_path / "rows.npz").batch, ("train", "test"))
    assert train.test_inputs is None and train.inputs[:, 0].equal(2 * train.targets)
    assert sorted([*train.targets, *test.test_targets]) == list(range(10)) and len(test.test_targets) == 2


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (np.eye(3), np.arange(3.0), "too few"),
        (np.eye(6), np.ones(6), "same in every row"),
        (np.eye(6), np.ones((6, 1)), "shape"),
    ],
)
def test_unusable_data_is_named(x, y, message):
    with pytest.raises(rbo.DataError, match=message):
        LassoTuning().build(batch_of(x, y))
