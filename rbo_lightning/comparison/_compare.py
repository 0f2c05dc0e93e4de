"""Running a comparison, and writing its files."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._experiment import curves
from .._experiment.arguments import split_arguments
from .._experiment.build import Experiment
from .._experiment.logger import RunLog
from .._experiment.result import write_json
from .._storage.spreadsheet import write_records
from .._validation import require_between, require_choice, require_count, require_positive
from ..errors import ConfigurationError
from ..methods._method import Method
from ._method_specs import parse_methods
from ._plot import draw_comparison
from ._problem import ComparedProblem
from ._run import Budget, run_method
from ._table import Run, format_table

FORMAT_VERSION = 1
_DEFAULT_SECONDS = 5.0


@dataclass
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        runs: One for each method, step size and seed.
        folder: Holds compare.json, compare.csv and compare.png.
    """

    runs: list[Run]
    folder: Path

    def __str__(self) -> str:
        return format_table(self.runs)


def compare(
    config: str | Path | Sequence[str | Path],
    methods: Sequence[str] | Mapping[str, Method],
    *,
    overrides: Mapping[str, Any] | Sequence[str] = (),
    step_sizes: Sequence[float] = (),
    seeds: int = 3,
    steps: int | None = None,
    seconds: float | None = None,
    tol: float | None = None,
    clock: str = "wall",
    spacing: float | None = None,
    progress: Callable[[Comparison, int], None] | None = None,
) -> Comparison:
    """Run methods on the problem of a config, as `rbo compare` does.

    Args:
        config: A config's name or path, or several to lay over each other.
        methods: Methods by label, or words such as "SR1=QNBO(update=sr1)".
        overrides: Settings such as `{"data.root": folder}`, or the same as command-line words.
        step_sizes: Each in turn replaces the word `step` in a method, or else sets its outer step size.
        seeds: The number of runs of each method.
        steps: The most outer steps in a run.
        seconds: The most time for a run. Without either budget, it is 5.
        tol: Ends a full-batch run at this hypergradient norm. None means the default of `rbo.solve`.
        clock: "wall", or "cpu" for a busy machine.
        spacing: A run is measured each time its steps have grown by this factor.
        progress: Called after each run, with the comparison so far and the number of runs planned.
    """
    require_count("compare", 1, seeds=seeds, steps=steps)
    require_between("compare", 1, math.inf, spacing=spacing)
    require_positive("compare", or_zero=True, tol=tol)
    require_choice("compare", "clock", clock, "wall", "cpu")
    for size in (None, *step_sizes):
        require_positive("compare", seconds=seconds, step_sizes=size)
    if isinstance(overrides, Mapping):
        overrides = [
            f"--{key}={x if isinstance(x, str | Path) else json.dumps(x)}" for key, x in overrides.items()
        ]
    configs = [config] if isinstance(config, str | Path) else config
    if not isinstance(configs, Iterable):
        raise ConfigurationError(
            f"compare takes a config's name or path, not a {type(config).__name__}. Name your module and its "
            "datamodule in a YAML file, as for `rbo run`, so that every run can build them afresh."
        )
    arguments = split_arguments([*(f"--config={name}" for name in configs), *overrides])
    if arguments.checkpoint:
        raise ConfigurationError("`rbo compare` starts every run afresh. Drop --ckpt_path.")
    experiment = Experiment(arguments, "compare")
    specs = parse_methods(methods, step_sizes, getattr(experiment.model, "method", None))
    problem = ComparedProblem(experiment)
    seconds = _DEFAULT_SECONDS if steps is None and seconds is None else seconds
    budget = Budget(steps, seconds, tol, clock, spacing or (1.25 if problem.is_full_batch else 2.0))
    log = RunLog(experiment.trainer_settings["default_root_dir"], f"{experiment.name}-compare")
    log.claim_folder()
    first_seed, comparison = int(experiment.settings["seed_everything"] or 0), Comparison([], log.folder)
    try:
        # What loads on first use must not be charged to whichever method comes first.
        for spec in {spec.label: spec for spec in specs}.values():
            run_method(problem, spec, first_seed, Budget(steps=1), measure=False)
        log.report_tables()
        for spec in specs:
            for seed in range(first_seed, first_seed + seeds):
                comparison.runs.append(run_method(problem, spec, seed, budget))
                if progress is not None:
                    progress(comparison, len(specs) * seeds)
    finally:
        # After an interruption the finished runs are kept.
        options = {"methods": list(methods), "step_sizes": list(step_sizes), "seeds": seeds, **asdict(budget)}
        if comparison.runs:
            _write(comparison, experiment, options)
        log.drop_empty_folder()
    return comparison


def _write(comparison: Comparison, experiment: Experiment, options: Mapping[str, Any]) -> None:
    """compare.csv has a line for each measurement, and compare.json those too, with all the settings."""
    runs, folder, name = comparison.runs, comparison.folder, experiment.name
    lines = [
        {
            "format_version": FORMAT_VERSION,
            **{key: getattr(run, key) for key in ("method", "step_size", "seed", "status")},
            **point,
        }
        for run in runs
        for point in run.points or [{}]
    ]
    write_records(folder / "compare.csv", list(dict.fromkeys(key for line in lines for key in line)), lines)
    about = {"name": name, "options": options, "settings": experiment.settings}
    write_json(folder / "compare.json", format_version=FORMAT_VERSION, **about, runs=list(map(asdict, runs)))
    if any(run.points for run in runs):
        curves.save_figure(draw_comparison(runs, name, clock=options["clock"]), folder / "compare.png")
