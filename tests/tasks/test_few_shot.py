import lightning
import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn
from torch.nn.functional import cross_entropy, normalize, one_hot

import rbo_lightning as rbo
from rbo_lightning.data import Glyphs
from rbo_lightning.models import Conv4
from rbo_lightning.tasks import FewShot

HEADS = ["ridge", "logistic"]


def vectors(tasks=3, width=6, queries=4):
    """Three classes with 4, 2 and 1 shots."""
    labels = torch.tensor([0, 0, 1, 0, 2, 1, 0]).repeat(tasks, 1)
    query_labels = torch.randint(3, (tasks, queries))
    centres = torch.randn(3, width)
    support, query = (centres[y] + torch.randn(*y.shape, width) for y in (labels, query_labels))
    return support, labels, query, query_labels


def quiet_trainer(**options):
    options = {"enable_checkpointing": False, "num_sanity_val_steps": 0, **options}
    return lightning.Trainer(
        accelerator="cpu", logger=False, enable_progress_bar=False, enable_model_summary=False, **options
    )


def small_glyphs(**options):
    return Glyphs(
        shots=2, queries=2, **{"tasks_per_batch": 2, "val_episodes": 0, "test_episodes": 7, **options}
    )


@pytest.mark.parametrize("width", [4, 12])
@pytest.mark.parametrize("head", HEADS)
def test_the_head_is_the_one_that_scikit_learn_fits(float64, head, width):
    batch = vectors(width=width)
    inner, _ = FewShot(nn.Identity(), head, 0.2, method=rbo.methods.Auto(tol=1e-10)).adapt(batch)
    for features, labels, found in zip(normalize(batch[0], dim=-1), batch[1], inner["head"], strict=True):
        weights = 1 / labels.bincount()[labels].numpy()
        if head == "ridge":
            peer = Ridge(0.2, fit_intercept=False).fit(features, one_hot(labels), weights)
        else:
            peer = LogisticRegression(C=5, fit_intercept=False, tol=1e-10).fit(features, labels, weights)
        np.testing.assert_allclose(found.T, peer.coef_, atol=1e-6)


def test_the_ridge_hypergradient_is_that_of_the_closed_form(float64):
    support, labels, query, query_labels = batch = vectors()
    task = FewShot(nn.Linear(6, 9))
    rows = normalize(task.backbone(support), dim=-1)
    weighted = rows.mT / labels[0].bincount()[labels[0]]
    head = torch.linalg.solve(weighted @ rows + 0.3 * torch.eye(9), weighted @ one_hot(labels).double())
    logits = task.log_scale.exp() * normalize(task.backbone(query), dim=-1) @ head
    cross_entropy(logits.flatten(0, 1), query_labels.flatten()).backward()
    expected = {name: x.grad.clone() for name, x in task.named_parameters()}
    torch.testing.assert_close(dict(rbo.hypergradient(task, batch, tol=1e-10)), expected)


def test_the_logistic_hypergradient_matches_differences_through_stiefel_kernels(float64):
    labels = torch.tensor([[0, 1, 2]] * 2)
    batch = torch.randn(2, 3, 1, 6, 6), labels, torch.randn(2, 3, 1, 6, 6), labels
    assert rbo.check_hypergradient(FewShot(Conv4(1, 4, stiefel=True), "logistic"), batch).ok


@pytest.mark.parametrize("width", [4, 12])
def test_the_ridge_hooks_are_exact(float64, width):
    task = FewShot(nn.Identity())
    batch = task.embed(vectors(width=width))
    start, direction = task.init_inner(batch), torch.randn(3, width, 3)
    solution = task.solve_inner(start, batch)["head"].requires_grad_()
    (gradient,) = torch.autograd.grad(
        task.inner_loss({"head": solution}, batch).sum(), solution, create_graph=True
    )
    assert gradient.abs().max() < 1e-12
    (product,) = torch.autograd.grad(gradient, solution, direction)
    torch.testing.assert_close(task.inverse_hessian(start, batch)({"head": product})["head"], direction)


def test_a_logistic_head_is_left_to_the_methods_own_solver():
    batch, method = vectors(), rbo.methods.RHGD(inner_lr=1e-3, inner_steps=1)
    assert FewShot(nn.Identity(), "logistic", method=method).adapt(batch)[0]["head"].abs().max() < 1e-2


@pytest.mark.parametrize("head", HEADS)
def test_a_prediction_ignores_other_queries_and_tasks_even_with_batch_norm(float64, head):
    support, labels, query, _ = vectors()
    task = FewShot(nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8)), head)
    together = task.predict_probabilities(support, labels, query)
    alone = task.predict_probabilities(support[1:2], labels[1:2], query[1:2, 2:3])
    torch.testing.assert_close(alone[0, 0], together[1, 2])
    assert task.training and task.backbone[1].training


def test_accuracy_and_its_interval_are_those_of_the_predictions():
    task, data = FewShot(Conv4(1, 4)), small_glyphs(eval_tasks_per_batch=3)
    trainer = quiet_trainer()
    (figures,) = trainer.test(task, data, verbose=False)
    predicted = torch.cat(trainer.predict(task, data)).argmax(-1)
    accuracies = (predicted == torch.cat([batch.query_labels for batch in data.test_dataloader()])).numpy()
    assert figures["test/accuracy"] == pytest.approx(accuracies.mean())
    assert figures["test/accuracy_ci95"] == pytest.approx(
        1.96 * scipy.stats.sem(accuracies.mean(1)), rel=1e-4
    )

    other = small_glyphs(eval_ways=10).test_dataloader()
    first, second = trainer.test(task, [data.test_dataloader(), other], verbose=False)
    both = first | second
    assert both["test/accuracy/dataloader_idx_0"] == pytest.approx(accuracies.mean())
    assert both["test/accuracy/dataloader_idx_1"] < accuracies.mean()


def test_training_helps_on_unseen_classes_and_a_checkpoint_rebuilds_the_task(tmp_path):
    method = rbo.Method(outer=rbo.optim.Adam(0.01))
    task = FewShot(Conv4(1, 16, stiefel=True), penalty=0.2, decay_steps=60, bfloat16=True, method=method)
    data = small_glyphs(ways=12, tasks_per_batch=1, test_episodes=20)
    trainer = quiet_trainer(max_steps=60)
    before = trainer.test(task, data, verbose=False)[0]["test/accuracy"]
    trainer.fit(task, data)
    after = trainer.test(task, data, verbose=False)[0]["test/accuracy"]
    assert after > before + 0.1
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-4)

    trainer.save_checkpoint(tmp_path / "task.ckpt")
    rebuilt = FewShot.load_from_checkpoint(tmp_path / "task.ckpt", weights_only=True)
    assert trainer.test(rebuilt, data, verbose=False)[0]["test/accuracy"] == after
    kernel = rebuilt.backbone.blocks[1].kernel
    assert kernel.manifold.check_point_on_manifold(kernel)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda batch: [part[0] for part in batch], "FewShot needs"),
        (lambda batch: batch[:2], "FewShot needs"),
        (lambda batch: (*batch[:3], batch[3] + 3), "from 0"),
        (lambda batch: (batch[0], batch[1] * 50, *batch[2:]), "from 0"),
        (lambda batch: (batch[0], batch[1] - 1, *batch[2:]), "from 0"),
    ],
)
def test_a_malformed_batch_is_explained(change, message):
    with pytest.raises(rbo.ProblemError, match=message):
        FewShot(nn.Identity()).adapt(change(vectors()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "svm"}, "ridge or logistic"),
        ({"penalty": 0}, "penalty"),
        ({"backbone": nn.BatchNorm1d(3, track_running_stats=False)}, "other queries"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(rbo.ConfigurationError, match=message):
        FewShot(**options)
