"""`rbo compare`: several methods on one problem, from the same start and data."""

import argparse
import math
from typing import NoReturn

from ..errors import ConfigurationError
from ._arguments import Arguments, split_arguments
from ._console import suggestion, tell

_DEFAULT_SECONDS = 5.0
_REFUSED = {
    "--trainer.max_steps": "Give the budget as --steps.",
    "--trainer.max_epochs": "Give the budget as --steps.",
    "--trainer.max_time": "Give the budget as --seconds.",
    "--trainer.devices": "Each run takes one process.",
}
_EPILOG = """\
Other options override the config, as for `rbo run`.

examples:
  rbo compare --config synthetic/quadratic --methods Auto AdaRHD QNBO "SR1=QNBO(update=sr1)"
  rbo compare --config synthetic/similarity --steps 100 --step_sizes 1 0.1 \\
      --methods AdaRHD "RHGD(outer_lr=step, inner_lr=step)" "Adam=Method(outer=Adam(lr=step))"
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ConfigurationError(f"{message[0].upper()}{message[1:]}. See `rbo compare --help`.")


def _parse(words: list[str]) -> tuple[argparse.Namespace, Arguments]:
    parser = _Parser(
        "rbo compare",
        usage="rbo compare --config NAME --methods METHOD [METHOD ...] [options]",
        description="Run methods from the same start and data, and write a table, a CSV and a plot.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    actions = [
        parser.add_argument(
            "--methods",
            nargs="+",
            action="extend",
            metavar="METHOD",
            help="NAME, 'NAME(option=value, ...)' or 'LABEL=NAME(...)'; `config` is the config's own method",
        ),
        parser.add_argument(
            "--step_sizes",
            nargs="+",
            type=float,
            default=[],
            metavar="SIZE",
            help="each in turn replaces the word `step` in a method, or else sets outer_lr or initial_step",
        ),
        parser.add_argument("--seeds", type=int, default=3, help="how many runs of each method (default: 3)"),
        parser.add_argument("--steps", type=int, help="the most outer steps of a run"),
        parser.add_argument(
            "--seconds",
            type=float,
            help=f"the most time of a run (default: {_DEFAULT_SECONDS:g}, without --steps)",
        ),
        parser.add_argument(
            "--tol",
            type=float,
            help="stop a full-batch run at this hypergradient norm (default: as rbo.solve)",
        ),
        parser.add_argument(
            "--clock",
            choices=["wall", "cpu"],
            default="wall",
            help="cpu suits a busy machine (default: wall)",
        ),
        parser.add_argument(
            "--spacing",
            type=float,
            help="measure each time the steps have grown by this factor; 1 measures all (default: 1.25, "
            "or 2 with mini-batches)",
        ),
    ]
    options, rest = parser.parse_known_args(words)
    for option in (word.partition("=")[0] for word in rest if word.startswith("--")):
        if option in _REFUSED:
            raise ConfigurationError(f"`rbo compare` does not take {option}. {_REFUSED[option]}")
        hint = suggestion(option, [action.option_strings[0] for action in actions])
        if hint and "." not in option and option not in ("--model", "--data", "--seed_everything"):
            raise ConfigurationError(f"There is no option '{option}'.{hint}")
    arguments = split_arguments(rest)
    if not arguments.configs or not options.methods:
        raise ConfigurationError("`rbo compare` needs --config NAME and --methods A B ...")
    if arguments.checkpoint:
        raise ConfigurationError("`rbo compare` starts every run afresh. Drop --ckpt_path.")
    for name, least in (("seeds", 1), ("steps", 1), ("seconds", 1e-3), ("tol", 0), ("spacing", 1)):
        if (value := getattr(options, name)) is not None and not least <= value < math.inf:
            raise ConfigurationError(f"--{name} is {value}. Give a number of at least {least}.")
    if not all(0 < size < math.inf for size in options.step_sizes):
        raise ConfigurationError(f"--step_sizes are {options.step_sizes}. Give positive numbers.")
    if options.steps is None and options.seconds is None:
        options.seconds = _DEFAULT_SECONDS
    return options, arguments


def execute(command: str, words: list[str]) -> None:
    options, arguments = _parse(words)

    from ..report._comparison import Run, format_table, write_comparison
    from ._arena import Arena
    from ._contenders import contenders
    from ._experiment import Experiment
    from ._log import RunLog
    from ._race import Rules, race
    from ._run import root_folder

    experiment = Experiment(arguments, command)
    field = contenders(options.methods, options.step_sizes, getattr(experiment.model, "method", None))
    arena = Arena(experiment)
    options.spacing = options.spacing or (1.25 if arena.is_full_batch else 2.0)
    rules = Rules(options.steps, options.seconds, options.tol, options.clock, options.spacing)
    log = RunLog(root_folder(experiment), f"{experiment.name}-compare")
    log.claim_folder()
    first_seed = int(experiment.settings["seed_everything"] or 0)
    runs: list[Run] = []
    try:
        # What loads on first use must not be charged to whichever method comes first.
        for contender in {contender.label: contender for contender in field}.values():
            race(arena, contender, first_seed, Rules(steps=1), measure=False)
        for contender in field:
            for seed in range(first_seed, first_seed + options.seeds):
                runs.append(race(arena, contender, seed, rules))
                tell(
                    f"[{len(runs)}/{len(field) * options.seeds}] {runs[-1].name}, seed {seed}: {runs[-1].status}"
                )
    finally:
        # After an interruption the finished runs are kept.
        if runs:
            print(format_table(runs))
            write_comparison(log.folder, experiment.name, runs, vars(options), experiment.settings)
            print(f"Compared {len(runs)} run{'' if len(runs) == 1 else 's'}; results in {log.folder}")
        else:
            log.folder.rmdir()
