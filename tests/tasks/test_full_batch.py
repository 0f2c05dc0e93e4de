import lightning
import pytest
import torch

import rbo_lightning as rbo
from rbo_lightning.data import RandomMatrixPair
from rbo_lightning.tasks import Similarity


def trainer(**settings):
    return lightning.Trainer(
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **settings,
    )


def test_a_loader_yields_the_one_batch_without_copying():
    data = RandomMatrixPair(8, 4, 2)
    (first,), (second,) = data.train_dataloader(), data.train_dataloader()
    assert first is second
    assert torch.equal(first[0], data.batch("train")[0])


def test_parameters_follow_the_data_and_come_back_from_a_checkpoint(tmp_path):
    task, fitter = Similarity(0.5), trainer(max_steps=2)
    fitter.fit(task, datamodule=RandomMatrixPair(8, 4, 3))
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    loaded = Similarity.load_from_checkpoint(tmp_path / "a.ckpt")
    assert (loaded.W.shape, loaded.W.dtype, loaded.regularization) == ((4, 3), torch.float64, 0.5)
    assert torch.equal(loaded.W, task.W)
    assert isinstance(loaded.W.manifold, rbo.manifolds.Stiefel)
    with pytest.raises(rbo.CheckpointError, match=r"\(4, 3\).*\(5, 3\)"):
        trainer().test(Similarity(), datamodule=RandomMatrixPair(8, 5, 3), ckpt_path=tmp_path / "a.ckpt")


def test_building_twice_keeps_what_was_learned():
    batch = RandomMatrixPair(8, 4, 2).batch("train")
    task = Similarity().build(batch)
    before = task.W
    assert task.build(batch).W is before


def test_plain_loaders_need_a_built_task():
    data = RandomMatrixPair(8, 4, 2)
    with pytest.raises(rbo.ConfigurationError, match=r"build\(batch\)"):
        trainer(max_steps=1).fit(Similarity(), data.train_dataloader())
    fitter = trainer(max_steps=1)
    fitter.fit(Similarity().build(data.batch("train")), data.train_dataloader())
    assert fitter.global_step == 1


def test_a_subclass_may_have_parameters_of_its_own():
    task = Similarity()
    task.extra = torch.nn.Parameter(torch.ones(()))
    task.build(RandomMatrixPair(8, 4, 2).batch("train"))
    assert {name: x.dtype for name, x in task.named_parameters()} == dict.fromkeys(
        ["extra", "W"], torch.float64
    )


@pytest.mark.slow
def test_two_ranks_get_the_whole_batch_and_hand_the_parameters_back():
    results = []
    for settings in ({}, {"devices": 2, "strategy": "ddp_spawn"}):
        task = rbo.tasks.RobustCovariance(method=rbo.Method(outer=rbo.optim.ProjectedDescent(0.02)))
        trainer(max_steps=5, accelerator="cpu", **settings).fit(
            task, datamodule=rbo.data.RandomGaussian(9, 3)
        )
        results.append(task.p.detach())
    assert results[0].std() > 0.01
    torch.testing.assert_close(*results)
