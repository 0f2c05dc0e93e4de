from pathlib import Path

import pytest
import yaml

import rbo_lightning

MIXED = """
class_path: rbo_lightning.Method
init_args:
  inner: {class_path: OuterAwareQuasiNewton, init_args: {steps: {class_path: Growing, init_args: {by: 2}}}}
  estimator: {class_path: Implicit, init_args: {linear: {class_path: LinearDescent, init_args: {steps: 3}}}}
  outer: {class_path: Adam, init_args: {lr: 0.25}}
"""


@pytest.mark.parametrize("name", [*rbo_lightning.methods.__all__, "mixed"])
def test_each_method_trains_from_yaml(rbo, name):
    config = {
        "model": {
            "class_path": "rbo_lightning.tasks.Quadratic",
            "init_args": {"method": yaml.safe_load(MIXED) if name == "mixed" else name},
        },
        "data": {"class_path": "RandomQuadratic", "init_args": {"dimension": 4}},
        "trainer": {"max_steps": 2, "accelerator": "cpu", "enable_progress_bar": False},
    }
    Path("method.yaml").write_text(yaml.safe_dump(config))
    task = rbo_lightning.tasks.Quadratic.load_from_checkpoint(
        rbo("fit", "--config", "method.yaml").checkpoint
    )
    assert type(task.method).__name__ == name.replace("mixed", "Method")
    assert name != "mixed" or task.method.inner.steps == rbo_lightning.solvers.Growing(2)
    batch = rbo_lightning.data.RandomQuadratic(4).batch("train")
    assert task.true_gradient_norm(batch) < rbo_lightning.tasks.Quadratic().build(batch).true_gradient_norm(
        batch
    )
