"""A user's own head, and a user's own episodic task."""

import inspect
import sys

import pandas as pd
import pytest
import scipy.stats
import torch
from torch import nn
from torch.nn.functional import cross_entropy, normalize, one_hot

import rbo_lightning as rbo
from rbo_lightning.cli import main
from rbo_lightning.tasks import EpisodicTask, FewShot, Head
from tests.problems import loader
from tests.tasks.few_shot.test_classify import write
from tests.tasks.few_shot.test_few_shot import quiet_trainer, vectors


class Matching(Head):
    def __init__(self, sharpness: float = 2.0):
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor(sharpness))

    def solution(self, batch, penalty):
        return batch.support

    def scores(self, head, batch):
        return (self.sharpness * batch.query @ head.mT).exp() @ batch.targets


class LeastSquares(Head):
    default_penalty, initial_scale = 0.3, 15.0

    def errors(self, head, batch):
        return (batch.support @ head - batch.targets).square().sum(-1) / 2


def test_a_formula_gets_the_gradient_of_plain_autograd(float64):
    support, labels, query, query_labels = batch = vectors()
    task = FewShot(nn.Linear(6, 5), Matching())
    known, asked = (normalize(task.backbone(x), dim=-1) for x in (support, query))
    logits = 10 * (task.head.sharpness * asked @ known.mT).exp() @ one_hot(labels).double()
    cross_entropy(logits.mT, query_labels).backward()
    expected = {name: x.grad.clone() for name, x in task.named_parameters() if x.grad is not None}
    found = rbo.hypergradient(task, batch)
    torch.testing.assert_close({name: found[name] for name in expected}, expected)
    assert "head.sharpness" in expected


def test_errors_alone_give_the_hypergradient_of_the_closed_form(float64):
    backbone, batch = nn.Linear(6, 5), vectors()
    own, shipped = (
        rbo.hypergradient(FewShot(backbone, x), batch, tol=1e-10) for x in (LeastSquares(), "ridge")
    )
    torch.testing.assert_close(own, shipped)


def test_a_head_is_trained_and_comes_back_from_a_checkpoint(tmp_path):
    task, trainer, batch = (
        FewShot(rbo.models.MLP([6, 5]), Matching(1.0)),
        quiet_trainer(max_steps=2),
        vectors(),
    )
    trainer.fit(task, loader(batch))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = FewShot.load_from_checkpoint(tmp_path / "last.ckpt")
    assert loaded.head.sharpness == task.head.sharpness != 1
    torch.testing.assert_close(loaded.predict_step(batch), task.predict_step(batch))


def test_a_head_goes_from_a_config_to_the_classify_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = inspect.getsource(Matching).replace("Matching", "Attending")
    imports = "import torch\nfrom torch import nn\nfrom rbo_lightning.tasks import Head\n"
    (tmp_path / "my_heads.py").write_text(imports + source)
    (tmp_path / "head.yaml").write_text(
        "model: {init_args: {head: {class_path: my_heads.Attending, init_args: {sharpness: 3.0}}}}"
    )
    words = ["run", "--config=few_shot/glyphs", "--config=head.yaml", "--model.backbone.width=8"]
    sizes = ["--data.tasks_per_batch=1", "--data.val_episodes=0", "--data.test_episodes=2"]
    assert main([*words, *sizes, "--trainer.max_steps=1"]) == 0
    (checkpoint,) = tmp_path.rglob("last.ckpt")
    assert FewShot.load_from_checkpoint(checkpoint).head.sharpness.item() == pytest.approx(3, abs=0.2)

    for label in range(2):
        write(tmp_path / "support" / str(label) / "a.png", label)
    words = [
        "classify",
        f"--ckpt_path={checkpoint}",
        "--support=support",
        "--query=support",
        "--output=a.csv",
    ]
    assert main([*words, "--import=my_hats"]) != 0 and "my_hats" in capsys.readouterr().err
    monkeypatch.delitem(sys.modules, "my_heads")
    assert main([*words, "--import=my_heads"]) == 0 and "my_heads" in sys.modules
    assert pd.read_csv("a.csv")["label"].tolist() == [0, 1]


def test_a_head_s_mistakes_name_the_method():
    class Unsummed(Head):
        def errors(self, head, batch):
            return (batch.support @ head - batch.targets).square()

    class Unscored(Head):
        def solution(self, batch, penalty):
            return batch.targets.sum(1)

    for head, message in ((Unsummed(), r"Unsummed\.errors returned"), (Unscored(), "Override scores")):
        with pytest.raises(rbo.ProblemError, match=message):
            FewShot(nn.Identity(), head).predict_probabilities(*vectors()[:3])
    with pytest.raises(rbo.ConfigurationError, match=r"instance: Unscored\(\)"):
        FewShot(head=Unscored)


def test_a_head_that_fits_nothing_is_explained():
    with pytest.raises(rbo.ConfigurationError, match="Override errors, loss or solution"):
        FewShot(nn.Identity(), Head()).adapt(vectors())


class Level(EpisodicTask):
    """Regression on nothing: the targets are floats, and may be negative."""

    def init_inner(self, batch):
        return {"level": torch.zeros(len(batch[1]), 1)}

    def inner_loss(self, inner, batch):
        return (inner["level"] - batch[1]).square().mean(1)

    def outer_loss(self, inner, batch):
        return (inner["level"] - batch[3]).square().mean(1)

    def episode_metrics(self, inner, batch):
        return {"error": (inner["level"] - batch[3]).abs().mean(1)}


def test_any_figure_of_an_own_task_gets_its_interval():
    batches = [torch.randn(4, tasks, 5).unbind() for tasks in (3, 2)]
    errors = torch.cat([(batch[1].mean(1, keepdim=True) - batch[3]).abs().mean(1) for batch in batches])
    (figures,) = quiet_trainer().test(Level(), loader(*batches), verbose=False)
    assert figures["test/error"] == pytest.approx(errors.mean().item(), rel=1e-4)
    assert figures["test/error_ci95"] == pytest.approx(1.96 * scipy.stats.sem(errors), rel=1e-3)
    assert Level().predict_step(batches[0]).keys() == {"level"}
