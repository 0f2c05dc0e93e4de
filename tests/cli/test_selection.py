"""The best checkpoint, the end of the supervised stage, and starting from saved weights."""

import csv
from pathlib import Path

import pytest
import torch

from benchmarks import bilevel_stage, two_stages
from rbo_lightning._experiment.build import build
from rbo_lightning.models import ResNet12
from rbo_lightning.tasks import FewShot
from tests.stages import assert_same_weights

STAGES = """\
model:
  class_path: TwoStageFewShot
  init_args:
    backbone: {class_path: rbo_lightning.models.ResNet12, init_args: {widths: [4, 8]}}
    supervised: {steps: 4, batch_size: 12}
data: {class_path: tests.stages.Tints, init_args: {test_episodes: 4}}
select_by: accuracy
trainer: {max_steps: 8, accelerator: cpu, num_sanity_val_steps: 0}
"""


def saved(outcome, name):
    return torch.load(outcome.folder / "checkpoints" / f"{name}.ckpt", weights_only=True)


def validations(outcome, column):
    with (outcome.folder / "metrics.csv").open() as file:
        return {int(row["step"]) + 1: float(row[column]) for row in csv.DictReader(file) if row[column]}


@pytest.fixture
def stages(rbo):
    Path("stages.yaml").write_text(STAGES)
    return lambda *words: rbo("run", "-c", "stages.yaml", *words)


@pytest.mark.parametrize(
    ("criterion", "column", "best"), [("accuracy", "val/accuracy", max), ("loss", "val/outer_loss", min)]
)
def test_the_best_validation_is_kept_and_tested(stages, rbo, criterion, column, best):
    done = stages(f"--select_by={criterion}")
    scores = validations(done, column)
    assert list(scores) == [3, 6, 8]  # the last step too, though it ends no epoch
    assert saved(done, "best")["global_step"] == best(scores, key=scores.get)
    assert Path(done.result["checkpoint"]).samefile(done.folder / "checkpoints" / "best.ckpt")
    again = rbo("test", "--ckpt_path", done.result["checkpoint"]).result["metrics"]
    assert again["test/outer_loss"] == done.result["metrics"]["test/outer_loss"]


def test_a_resumed_run_has_the_best_checkpoint_in_its_own_folder(stages, rbo):
    # Only the third step is validated.
    whole = stages("--trainer.max_steps=3")
    resumed = rbo(
        "run", "--ckpt_path", whole.checkpoint, "--trainer.max_steps=6", "--trainer.check_val_every_n_epoch=9"
    )
    assert Path(resumed.result["checkpoint"]).samefile(resumed.folder / "checkpoints" / "best.ckpt")
    assert [saved(resumed, name)["global_step"] for name in ("best", "supervised", "last")] == [3, 4, 6]
    assert_same_weights(saved(resumed, "best")["state_dict"], saved(whole, "best")["state_dict"])
    again = rbo("run", "--ckpt_path", resumed.folder / "checkpoints" / "supervised.ckpt")
    assert_same_weights(saved(again, "last")["state_dict"], saved(resumed, "last")["state_dict"])


def test_a_later_best_of_the_earlier_run_is_not_taken_over(stages, rbo):
    whole = stages("--select_by=loss")
    assert saved(whole, "best")["global_step"] > 5
    start = whole.folder / "checkpoints" / "supervised.ckpt"
    other = rbo("run", "--ckpt_path", start, "--trainer.max_steps=5", "--model.penalty=1000")
    assert saved(other, "best")["global_step"] == 5


@pytest.mark.parametrize("change", ["--model.penalty=1000", "--model.head=prototype", "--data.eval_shots=2"])
def test_the_best_of_other_settings_is_not_taken_over(stages, rbo, change):
    whole = stages("--trainer.max_steps=3")
    rest = ["--trainer.max_steps=6", "--trainer.check_val_every_n_epoch=9"]
    other = rbo("run", "--ckpt_path", whole.checkpoint, *rest, change)
    assert not (other.folder / "checkpoints" / "best.ckpt").exists()
    assert other.result["checkpoint"].endswith("last.ckpt")


def test_without_validation_the_last_weights_are_tested(stages):
    done = stages("--trainer.limit_val_batches=0")
    assert "select_by has no effect" in done.err and done.result["checkpoint"].endswith("last.ckpt")


def test_a_backbone_starts_from_another_run(stages, run, rbo):
    done = stages()
    started = build("stages.yaml", [f"--backbone_weights={done.folder}"]).model.backbone.state_dict()
    best = saved(done, "best")["state_dict"]
    assert_same_weights(started, {name: best[f"backbone.{name}"] for name in started})
    wider = stages(f"--backbone_weights={done.folder}", "--model.backbone.widths=[4,9]")
    assert "blocks.1.residual.0.weight has the shape (8, 4, 3, 3), not (9, 4, 3, 3)" in wider.error
    assert f"Did you mean '{done.folder}'?" in stages(f"--backbone_weights={done.folder.parent}").error
    assert "Projection has no backbone" in run(f"--backbone_weights={done.folder}").error
    assert rbo("test", "--ckpt_path", done.checkpoint, "--backbone_weights=gone.pt").status == 0


def test_a_checkpoint_of_the_one_stage_recipe_keeps_that_config(stages):
    checkpoint = stages(
        "--model:discard=FewShot",
        "--model.backbone=rbo_lightning.models.ResNet12",
        "--model.backbone.widths=[4]",
    ).checkpoint
    content = torch.load(checkpoint, weights_only=True)
    del content["rbo_run"]
    torch.save(content, checkpoint)
    model = build("few_shot/fc100_resnet12", [f"--ckpt_path={checkpoint}"]).model
    assert type(model) is FewShot and isinstance(model.backbone, ResNet12) and model.decay_steps == 30000


def test_the_benchmark_of_the_stages_agrees_with_the_run(stages, capsys):
    done, baseline = stages(), stages("--model.supervised.steps=8")
    two_stages.main([str(done.folder), f"--baseline={baseline.folder}", "--episodes=4"])
    table = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:-2]]
    one_shot = {name: float(cell.split()[0]) for name, cell, _ in table}
    tested = [100 * x.result["metrics"]["test/accuracy"] for x in (done, baseline)]
    assert one_shot["Best by validation"] == pytest.approx(tested[0], abs=0.01)
    assert one_shot["Gain at equal time"] == pytest.approx(tested[0] - tested[1], abs=0.01)


def test_the_benchmark_of_other_bilevel_stages_repeats_the_run_s_own(stages):
    options = ["--model.metric=spd", "--model.freeze_backbone=true", "--model.decay_steps=4"]
    done = stages(*options, "--model.method.outer=rbo_lightning.optim.Adam", "--model.method.outer.lr=0.1")
    frozen = bilevel_stage.Remembered(
        FewShot.load_from_checkpoint(done.folder / "checkpoints/last.ckpt").backbone
    )
    again = bilevel_stage.trained(done.folder, frozen, bilevel_stage.VARIANTS["ridge-spd"])
    torch.testing.assert_close(
        again.metric.damping.data, saved(done, "last")["state_dict"]["metric.damping"].data
    )


def test_a_comparison_leaves_the_supervised_stage_out(stages, rbo):
    done = rbo("compare", "-c", "stages.yaml", "--methods", "Auto", "--steps=2")
    assert done.status == 0, done.err
    (table,) = Path("runs").rglob("compare.csv")
    with table.open(encoding="utf-8-sig") as file:
        assert float(list(csv.DictReader(file))[-1]["inner_solves"]) >= 2
