"""Both stages of TwoStageFewShot on two ranks."""

import pytest
import torch

import rbo_lightning as rbo
from tests.distributed.ranks import on_ranks, ranks_trainer
from tests.runs import SaveEverywhere
from tests.stages import Tints, assert_same_weights, two_stages

VARIANTS = [{"mixed_weight": 0.5, "average_last": 0.5}, {"task": {"freeze_backbone": True, "metric": "spd"}}]


def plain_tensors(pairs):
    return {name: x.detach().as_subclass(torch.Tensor) for name, x in pairs}


def fits(tasks_per_batch, folder):
    def fit(options, backbone, checkpoint=None, **settings):
        task = two_stages(**options, backbone=backbone)
        data = Tints(tasks_per_batch=tasks_per_batch, augment_shift=0.2, augment_flip=True)
        ranks_trainer(max_steps=6, precision="64-true", **settings).fit(task, data, ckpt_path=checkpoint)
        return task

    for options in VARIANTS:
        saves = SaveEverywhere(folder)
        whole = fit(options, None, callbacks=[saves], enable_checkpointing=True).state_dict()
        for name in ("3-epoch", "4-batch", "5-batch") if tasks_per_batch == 1 else ():
            assert_same_weights(fit(options, None, saves.paths[name]).state_dict(), whole)
    # Dropout draws other numbers on each rank, and a frozen BatchNorm uses the statistics of rank zero.
    torch.manual_seed(0)
    plain = fit(VARIANTS[0], rbo.models.ResNet12(widths=(4, 8), dropout=0.0))
    (linear := torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(48, 6))).num_features = 6
    frozen = fit(VARIANTS[1], linear)
    return plain_tensors(torch.nn.ModuleList([plain, frozen]).named_parameters()), plain_tensors(
        whole.items()
    )


@pytest.mark.slow
def test_two_ranks_resume_exactly_and_take_the_steps_of_one(tmp_path):
    (alone,), (first, second) = on_ranks(fits, 2, tmp_path, size=1), on_ranks(fits, 1, tmp_path)
    assert_same_weights(first[0], second[0])
    assert_same_weights(first[1], second[1])  # with the frozen BatchNorm's statistics
    assert_same_weights(first[0], alone[0], rtol=1e-6, atol=1e-8)
