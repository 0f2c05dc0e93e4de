"""The supervised stage of TwoStageFewShot, and the change to the bilevel one."""

import copy
import math

import lightning
import pytest
import torch

import rbo_lightning as rbo
from rbo_lightning.tasks import FewShot, Supervised, TwoStageFewShot
from tests.data.numbered import Numbered
from tests.problems import trainer
from tests.runs import SaveEverywhere
from tests.stages import Tints, assert_same_weights, two_stages


class Watch(lightning.Callback):
    def __init__(self):
        self.batches, self.weights, self.step_sizes = [], [], []

    def on_train_batch_start(self, trainer, task, batch, _):
        self.batches.append(batch)
        self.step_sizes.append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_train_batch_end(self, trainer, task, *_):
        self.weights.append(copy.deepcopy(task.backbone.state_dict()))


def watched(task, data, steps, **settings):
    trainer(max_steps=steps, callbacks=[watch := Watch()], num_sanity_val_steps=0, **settings).fit(task, data)
    return watch


def test_the_supervised_stage_takes_the_steps_of_a_plain_loop():
    task = two_stages(rbo.models.Conv4(width=4), steps=10, label_smoothing=0.2, weight_decay=0.01)
    network = torch.nn.Sequential(copy.deepcopy(task.backbone), torch.nn.Linear(4, 8))
    torch.nn.init.zeros_(network[1].weight), torch.nn.init.zeros_(network[1].bias)
    watch = watched(task, Tints(val_episodes=0), 10)
    sgd = torch.optim.SGD(network.parameters(), 1, 0.9, weight_decay=0.01, nesterov=True)
    shares = [1 / 3, *(math.cos(math.pi / 2 * n / 8.5) ** 2 for n in range(9))]
    for batch, share in zip(watch.batches, shares, strict=True):
        sgd.zero_grad()
        logits = network(batch["examples"])
        torch.nn.CrossEntropyLoss(label_smoothing=0.2)(logits, batch["classes"].flatten()).backward()
        sgd.param_groups[0]["lr"] = 0.15 * share
        sgd.step()
    assert_same_weights(task.backbone.state_dict(), network[0].state_dict(), rtol=1e-3, atol=1e-5)


def test_the_images_grow_in_equal_periods_and_the_classifier_sees_pre_logits():
    class Brightness(torch.nn.Linear):
        def forward(self, images):
            return super().forward(images.mean((2, 3)))

        def pre_logits(self, images):
            if self.training:
                seen.append(images)
            return self(images)[:, :2]

    seen, task = [], two_stages(Brightness(3, 5), steps=6, image_scales=[0.25, 0.75, 1], mixed_weight=1)
    batches = watched(task, Tints(val_episodes=0), 7).batches
    assert [x.shape[2:] for x in seen] == [(n, n) for n in (1, 1, 3, 3, 4, 4, 4)]
    torch.testing.assert_close(seen[0].mean((2, 3)), batches[0]["examples"].mean((2, 3)), atol=0.05, rtol=0)
    assert task.classifier.weight.shape == (8, 2)


def test_the_stage_ends_on_the_mean_of_its_last_weights():
    plain = watched(two_stages(steps=6), Tints(val_episodes=0), 6).weights
    averaged = watched(two_stages(steps=6, average_last=0.5), Tints(val_episodes=0), 6).weights[-1]
    for name in ("blocks.0.residual.0.weight", "blocks.1.shortcut.1.running_var"):
        torch.testing.assert_close(averaged[name], sum(x[name] for x in plain[3:]) / 3)
        assert not averaged[name].allclose(plain[-1][name])


@pytest.mark.parametrize("accumulated", [1, 2])
def test_the_bilevel_stage_is_a_run_of_its_own_from_the_supervised_weights(accumulated):
    task = two_stages(rbo.models.Conv4(width=4), steps=3, task={"decay_steps": 3})
    data, settings = {"val_episodes": 0, "episodes_per_epoch": 8}, {"accumulate_grad_batches": accumulated}
    both = watched(task, Tints(**data), 6, **settings)
    alone = FewShot(rbo.models.Conv4(width=4), decay_steps=3, method=task.method)
    alone.backbone.load_state_dict(both.weights[3 * accumulated - 1])
    assert watched(alone, Tints(**data), 3, **settings).step_sizes == both.step_sizes[3 * accumulated :]
    assert_same_weights(task.state_dict(), alone.state_dict())


def test_the_mixed_loss_adds_its_share_of_the_supervised_gradient():
    def last_step(weight):
        task = two_stages(rbo.models.Conv4(width=4), steps=3, mixed_weight=weight)
        task.method = rbo.Method(outer=rbo.optim.SGD(0.1))
        watched(task, Tints(val_episodes=0), 4)
        return torch.nn.utils.parameters_to_vector(task.backbone.parameters())

    none, once, twice = map(last_step, (0, 1, 2))
    assert (once - none).norm() > 1e-4
    torch.testing.assert_close(twice - none, 2 * (once - none), rtol=1e-2, atol=1e-6)


def test_each_pass_has_every_image_once_in_each_pose_with_its_class():
    data = Numbered(classes=4, sizes=5, mirrors=True, val_episodes=0)
    data.preprocessing = rbo.data.Preprocessing(4, 3)
    batches = watched(two_stages(steps=5, batch_size=8), data, 5).batches
    images, classes = (torch.cat([x[key] for x in batches]) for key in ("examples", "classes"))
    classes = classes.flatten()
    labels, numbers, marks = data.decode(images)
    assert classes.equal(labels + 4 * (marks == 2))
    first, second = (5 * classes + numbers).split(40)
    assert sorted(first) == sorted(second) == list(range(40)) and not first.equal(second)


@pytest.mark.parametrize(
    "options",
    [
        {"average_last": 0.75, "mixed_weight": 0.5, "image_scales": [0.75, 1], "task": {"decay_steps": 3}},
        pytest.param({"task": {"freeze_backbone": True, "metric": "spd"}}, marks=pytest.mark.slow),
    ],
)
def test_it_resumes_exactly_from_either_stage_and_across_the_change(options, tmp_path):
    def fit(checkpoint=None, **settings):
        task, data = two_stages(**options), Tints(augment_shift=0.2, augment_colour=0.2)
        trainer(max_steps=7, num_sanity_val_steps=0, **settings).fit(task, data, ckpt_path=checkpoint)
        assert all(x.requires_grad for x in task.parameters()) and task.backbone.training
        return task.state_dict()

    whole = fit(callbacks=[saves := SaveEverywhere(tmp_path)], enable_checkpointing=True)
    for name in ("2-batch", "3-validation", "3-epoch", "4-batch", "5-batch", "6-epoch"):
        assert_same_weights(fit(saves.paths[name]), whole)
    for kind in (TwoStageFewShot, FewShot):
        assert_same_weights(kind.load_from_checkpoint(saves.paths["7-batch"]).state_dict(), whole)
    with pytest.raises(rbo.CheckpointError, match="stage of 4 steps, and cannot resume with one of 5"):
        trainer(max_steps=7).fit(two_stages(**options, steps=5), Tints(), ckpt_path=saves.paths["2-batch"])
    with pytest.raises(rbo.CheckpointError, match="trained on 8 classes, and the data has 9"):
        trainer(max_steps=7).fit(two_stages(**options), Tints(9), ckpt_path=saves.paths["2-batch"])


def test_a_frozen_backbone_keeps_its_weights_and_statistics():
    weights = watched(two_stages(task={"freeze_backbone": True}), Tints(), 8).weights
    assert_same_weights(weights[3], weights[7])


def test_examples_need_not_be_images():
    class Words(torch.nn.EmbeddingBag):
        def forward(self, tokens):
            return super().forward(tokens)

    rows = [({"tokens": torch.tensor([n % 4, 4 + n % 5])}, n % 4) for n in range(40)]
    run = trainer(max_steps=41)
    run.fit(two_stages(Words(9, 4), steps=40), rbo.data.DatasetEpisodes(rows, ways=2, tasks_per_batch=2))
    assert run.callback_metrics["train/supervised_accuracy"] > 0.9
    with pytest.raises(rbo.ConfigurationError, match="image_scales needs images"):
        task = two_stages(Words(9, 4), image_scales=[0.5, 1])
        trainer(max_steps=4).fit(task, rbo.data.DatasetEpisodes(rows, ways=2))


def test_faults_are_named():
    with pytest.raises(rbo.ConfigurationError, match="EpisodicDataModule"):
        trainer(max_steps=1).fit(two_stages(), [torch.zeros(1)])
    with pytest.raises(rbo.ConfigurationError, match="frozen backbone"):
        two_stages(rbo.models.Conv4().requires_grad_(False))
    with pytest.raises(rbo.ConfigurationError, match="average_last=2"):
        Supervised(average_last=2)
    for scales in ([], [0.5], [0, 1], [2, 1], 0.5):
        with pytest.raises(rbo.ConfigurationError, match="end with 1"):
            Supervised(image_scales=scales)
    flat = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 1), torch.nn.Flatten())
    with pytest.raises(rbo.ConfigurationError, match="fewer features for them"):
        watched(two_stages(flat, image_scales=[0.5, 1]), Tints(val_episodes=0), 4)
    with pytest.raises(rbo.ConfigurationError, match=r"--model\.metric null"):
        watched(two_stages(flat, task={"metric": "spd"}), Tints(val_episodes=0), 4)
    with pytest.warns(UserWarning, match="ends after 2 steps, within a supervised stage of 4"):
        watched(two_stages(), Tints(val_episodes=0), 2)
    task = two_stages()
    task.supervised_stage = Supervised(4, 4, lr=1e30)
    with pytest.raises(rbo.DivergenceError, match=r"Lower supervised\.lr"):
        watched(task, Tints(val_episodes=0), 4)
