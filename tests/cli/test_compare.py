import csv
import json
import time
from pathlib import Path

import pytest
import torch

import rbo_lightning
from rbo_lightning.comparison._measure import ExactMetrics
from rbo_lightning.comparison._method_specs import parse_methods

TOY = ("--config", "synthetic/quadratic", "--data.dimension", 10)


@pytest.fixture
def compare(rbo):
    def call(*words):
        outcome = rbo("compare", "--seeds", 1, *words)
        outcome.runs = json.loads((outcome.folder / "compare.json").read_text())["runs"]
        return outcome

    return call


def figures(run):
    return [{name: x for name, x in point.items() if name != "seconds"} for point in run["points"]]


def test_every_method_can_be_named_on_the_toy(compare, plots):
    names = rbo_lightning.methods.__all__
    outcome = compare(*TOY, "--methods", *names, "--steps", 2)
    assert [run["method"] for run in outcome.runs] == names
    assert {run["status"] for run in outcome.runs} <= {"out of steps", "converged"}
    assert len({run["points"][0]["outer_loss"] for run in outcome.runs}) == 1
    assert all(run["points"][-1]["outer_loss"] < run["points"][0]["outer_loss"] for run in outcome.runs)
    assert all(f"\n{name} " in outcome.out for name in names)
    with (outcome.folder / "compare.csv").open(newline="") as file:
        lines = list(csv.DictReader(file))
    assert len(lines) == 3 * len(names) and lines[0]["format_version"] == "1"
    assert (outcome.folder / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_a_label_is_no_formula_in_the_csv(compare):
    outcome = compare(*TOY, "--methods", "+x=RHGD", "--steps", 1)
    with (outcome.folder / "compare.csv").open(newline="") as file:
        assert {line["method"] for line in csv.DictReader(file)} == {"'+x"}
    assert outcome.runs[0]["method"] == "+x"


def test_the_figures_are_the_true_ones_and_the_counts_the_methods_own(compare):
    (run,) = compare(
        *TOY, "--methods", "RHGD(inner_steps=1, estimator=neumann, linear_steps=1)", "--steps", 1
    ).runs
    A, z = rbo_lightning.data.RandomQuadratic(10).batch("train")
    x = y = torch.full_like(z, 2.0)
    for step, point in enumerate(run["points"]):
        y = y - 0.1 * (A @ y - x)
        exact, estimate = torch.linalg.solve(A, x), x - z + 0.1 * A @ y
        assert point["outer_loss"] == pytest.approx(float((x - z).square().sum() + exact @ x) / 2)
        assert point["hypergradient_norm"] == pytest.approx(float((x - z + exact).norm()))
        assert point["hypergradient_error"] == pytest.approx(float((x - z + exact - estimate).norm()))
        assert (point["inner_solves"], point["oracle_calls"]) == (step + 1, 5 * (step + 1))
        x = x - 0.1 * estimate
    assert step == 1


def test_without_a_closed_form_the_figures_come_from_exact_solves(compare):
    rough, exact = compare(
        "--config", "my.yaml", "--methods", "RHGD(inner_steps=1)", "Auto", "--steps", 1
    ).runs
    torch.manual_seed(0)
    import own_task

    model, batch = own_task.Projection(ridge=1e-3), next(iter(own_task.loader(0)))
    wanted = rbo_lightning.hypergradient(model, batch)["direction"].norm().item()
    for run in (rough, exact):
        assert run["points"][0]["hypergradient_norm"] == pytest.approx(wanted, rel=1e-3)
        assert "accuracy" in run["points"][0] and "hypergradient_error" not in run["points"][0]


def test_a_biased_method_is_not_called_converged(compare):
    biased = "RHGD(outer_lr=0.5, inner_lr=0.4, inner_steps=3, estimator=neumann, linear_steps=1)"
    runs = compare(*TOY, "--methods", "Auto", biased, "--steps", 30, "--tol", 0.01).runs
    assert [run["status"] for run in runs] == ["converged", "out of steps"]
    assert runs[0]["points"][-1]["hypergradient_norm"] <= 0.01 < runs[1]["points"][-1]["hypergradient_norm"]


@pytest.mark.parametrize("batch_size", [32, 8], ids=["solve", "Trainer"])
def test_measuring_costs_a_method_no_time_and_leaves_its_run_alone(compare, monkeypatch, batch_size):
    words = (
        "--config",
        "my.yaml",
        "--data.batch_size",
        batch_size,
        "--methods",
        "RSHGD(inner_steps=2, batch_size=4)",
    )
    (sparse,) = compare(*words, "--steps", 5, "--spacing", 100).runs
    skipped, measure, clock = [0.0], ExactMetrics.measure, time.perf_counter

    def slow(*arguments):
        skipped[0] += 1e4
        return measure(*arguments)

    monkeypatch.setattr(ExactMetrics, "measure", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + skipped[0])
    (dense,) = compare(*words, "--steps", 5, "--spacing", 1).runs
    assert [point["step"] for point in dense["points"]] == list(range(6))
    assert [point["step"] for point in sparse["points"]] == [0, 1, 5]
    assert 0 < dense["points"][-1]["seconds"] < 1e4
    assert figures(dense)[-1] == pytest.approx(figures(sparse)[-1], rel=1e-3)


def test_seeds_change_the_start_and_all_methods_share_it(compare):
    words = ("--config", "my.yaml", "--data.batch_size", 8, "--seed_everything", 4, "--steps", 2)
    runs = compare(*words, "--methods", "A=Newton", "B=Newton", "--seeds", 2).runs
    assert [(run["method"], run["seed"]) for run in runs] == [("A", 4), ("A", 5), ("B", 4), ("B", 5)]
    assert figures(runs[0]) == figures(runs[2]) != figures(runs[1])
    assert [point["step"] for point in runs[0]["points"]] == [0, 1, 2]


def test_a_method_that_diverges_or_does_not_fit_is_a_row(compare):
    outcome = compare(
        *TOY, "--methods", "RieBO", "P=RieBO(projected=true)", "Auto", "--step_sizes", 50, 0.1, "--steps", 9
    )
    statuses = [(run["method"], run["step_size"], run["status"]) for run in outcome.runs]
    assert statuses[:3] == [("RieBO", 50, "diverged"), ("RieBO", 0.1, "out of steps"), ("P", 50, "refused")]
    assert statuses[4][:2] == ("Auto", None) and len(statuses) == 5
    assert "outer_lr=50" in outcome.out and "Simplex" in outcome.out


def test_a_budget_of_time(compare):
    (run,) = compare(*TOY, "--methods", "BSG1", "--seconds", 0.02, "--spacing", 1, "--clock", "cpu").runs
    *earlier, last = (point["seconds"] for point in run["points"])
    assert run["status"] == "out of time" and max(earlier, default=0) < 0.02 <= last


def test_an_interruption_keeps_the_finished_runs(rbo, monkeypatch):
    measure = ExactMetrics.measure

    def interrupt(exact, model, seen):
        if isinstance(model.method, rbo_lightning.methods.RieBO):
            raise KeyboardInterrupt
        return measure(exact, model, seen)

    monkeypatch.setattr(ExactMetrics, "measure", interrupt)
    assert rbo("compare", *TOY, "--methods", "Auto", "RieBO", "--steps", 1, "--seeds", 1).status == 130
    (saved,) = Path("runs").rglob("compare.json")
    assert [run["method"] for run in json.loads(saved.read_text())["runs"]] == ["Auto"]


@pytest.mark.slow
def test_few_shot_methods_see_the_same_episodes(compare):
    small = ("--data.ways", 5, "--data.val_episodes", 2)
    runs = compare(
        "--config", "few_shot/glyphs", *small, "--methods", "A=config", "B=config", "BOME", "--steps", 3
    ).runs
    assert figures(runs[0]) == figures(runs[1]) and 0 < runs[0]["points"][-1]["accuracy"] <= 1
    assert runs[2]["status"] == "refused"


def test_methods_are_written_as_calls():
    word = (
        "Mix=Method(inner=QuasiNewton(update=sr1, memory=null), estimator=Implicit(linear=SharedSecants),"
        " outer=Adam(lr=step))"
    )
    first, second, third = parse_methods([word, "config"], [0.5, 1e-3], "configured")
    assert (first.label, first.method.outer.lr, second.method.outer.lr) == ("Mix", 0.5, 1e-3)
    assert first.method.inner == rbo_lightning.solvers.QuasiNewton("sr1")
    assert (third.step_size, third.method) == (None, "configured")
    ada, fixed = parse_methods(["AdaRHD", "RHGD(outer_lr=0.3)"], [2.0], None)
    assert (ada.method.outer.lr, fixed.method.outer.lr, fixed.step_size) == (2.0, 0.3, None)


@pytest.mark.parametrize(
    "words, sizes, hint",
    [
        (["adarhd"], [], "Did you mean 'AdaRHD'"),
        (["Adam"], [], "Method.outer=Adam"),
        (["RHGD(outer_rl=1)"], [], "Did you mean 'outer_lr'"),
        (["RHGD(0.1)"], [], "by name"),
        (["RHGD(outer_lr=-1)"], [], "positive"),
        (["RHGD(outer_lr=fast)"], [], "positive"),
        (["RHGD(outer_lr=1, outer_lr=2)"], [], "twice"),
        (["RHGD(exponential=no)"], [], "type bool"),
        (["PZOBO(directions=2.5)"], [], "type int"),
        (["RHGD(outer_lr=1"], [], "in quotes"),
        (["RHGD(outer_lr=step)"], [], "none were given"),
        (["RHGD(outer_lr=1 / 2)"], [], "not a number"),
        (["os.getcwd"], [], "neither a method"),
        (["absent.Mine"], [], "Cannot import"),
        (["Auto", "Auto"], [], "twice"),
        (["Auto"], [0.1], "No method takes"),
    ],
)
def test_a_wrong_method_is_explained(words, sizes, hint):
    with pytest.raises(rbo_lightning.ConfigurationError, match=hint):
        parse_methods(words, sizes, None)


@pytest.mark.parametrize(
    "words, hint",
    [
        ((), "needs --config"),
        (("--methods", "Auto", "--second", 1), "Did you mean '--seconds'"),
        (("--methods", "Auto", "--seeds", 0), "at least 1"),
        (("--methods", "Auto", "--seconds", "nan"), "positive"),
        (("--methods", "Auto", "--steps", "many"), "invalid int"),
        (("--methods", "RHGD", "--step_sizes", 0), "positive"),
        (("--methods", "Auto", "--trainer.max_steps", 3), "--steps"),
        (("--methods", "Auto", "--optimizer", "torch.optim.SGD"), "would replace"),
    ],
)
def test_a_wrong_option_is_explained(rbo, words, hint):
    assert hint in rbo("compare", *TOY, *words).error
    assert not Path("runs").exists()


SOLVED = """
from own_task import Projection

class Solved(Projection):
    def exact_inner(self, batch):
        feature = batch[0] @ self.direction
        return {"slope": ((feature * batch[1]).mean() / (feature.square().mean() + self.ridge))[None]}
"""


def test_under_a_trainer_the_error_is_taken_on_the_batches_of_the_step(compare):
    Path("solved_task.py").write_text(SOLVED)
    words = ("--model=solved_task.Solved", "--data.batch_size=8", "--trainer.accumulate_grad_batches=2")
    exact, rough = compare(
        "--config", "my.yaml", *words, "--methods", "Auto(tol=1e-5)", "RHGD(inner_steps=1)", "--steps", 2
    ).runs
    assert max(point["hypergradient_error"] for point in exact["points"]) < 1e-3
    assert min(point["hypergradient_error"] for point in rough["points"]) > 0.05


TWO_LOADERS = """
from lightning.pytorch.utilities import CombinedLoader
from own_task import Points, Projection, loader

class TwoParts(Projection):
    def embed(self, batch):
        return batch["held_out"]

class InDict(Points):
    def train_dataloader(self):
        return {"train": loader(1, self.batch_size), "held_out": loader(0, self.batch_size)}

class Combined(InDict):
    def train_dataloader(self):
        return CombinedLoader(super().train_dataloader(), "max_size_cycle")

class Alone(Points):
    def val_dataloader(self):
        return self.train_dataloader()
"""


@pytest.mark.parametrize(("data", "batch_size"), [("InDict", 32), ("InDict", 8), ("Combined", 8)])
def test_several_loaders_are_measured_on_their_combined_batches(compare, data, batch_size):
    Path("two_loaders.py").write_text(TWO_LOADERS)
    words = ("--config", "my.yaml", "--data.batch_size", batch_size, "--methods", "Auto", "--steps", 1)
    (plain,) = compare(*words, "--data=two_loaders.Alone").runs
    (several,) = compare(*words, "--model=two_loaders.TwoParts", f"--data=two_loaders.{data}").runs
    assert several["status"] == plain["status"]
    assert figures(several)[0] == pytest.approx(figures(plain)[0])
