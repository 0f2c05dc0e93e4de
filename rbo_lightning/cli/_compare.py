"""`rbo compare`: several methods on one problem, from the same start and data."""

import argparse
from typing import NoReturn

from .._experiment.arguments import split_arguments
from .._experiment.console import suggestion, tell
from ..errors import ConfigurationError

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


def _parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = _Parser(
        "rbo compare",
        usage="rbo compare --config NAME --methods METHOD [METHOD ...] [options]",
        description="Run methods from the same start and data, and write a table, a CSV and a plot.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help="NAME, 'NAME(option=value, ...)' or 'LABEL=NAME(...)'; `config` is the config's own method, and "
        "file.Class one of yours",
    )
    add(
        "--step_sizes",
        nargs="+",
        type=float,
        default=[],
        metavar="SIZE",
        help="each in turn replaces the word `step` in a method, or else sets outer_lr or initial_step",
    )
    add("--seeds", type=int, default=3, help="runs of each method, from --seed_everything up (default: 3)")
    add("--steps", type=int, help="the most outer steps of a run")
    add("--seconds", type=float, help="the most time of a run (default: 5, without --steps)")
    add("--tol", type=float, help="stop a full-batch run at this hypergradient norm (default: as rbo.solve)")
    add("--clock", choices=["wall", "cpu"], default="wall", help="cpu suits a busy machine (default: wall)")
    add(
        "--spacing",
        type=float,
        help="measure each time the steps have grown by this factor; 1 measures all (default: 1.25, "
        "or 2 with mini-batches)",
    )
    options, rest = parser.parse_known_args(words)
    for option in (word.partition("=")[0] for word in rest if word.startswith("--")):
        if option in _REFUSED:
            raise ConfigurationError(f"`rbo compare` does not take {option}. {_REFUSED[option]}")
        hint = suggestion(option, [f"--{name}" for name in vars(options)])
        if hint and "." not in option and option not in ("--model", "--data", "--seed_everything"):
            raise ConfigurationError(f"There is no option '{option}'.{hint}")
    if not split_arguments(rest).configs or not options.methods:
        raise ConfigurationError("`rbo compare` needs --config NAME and --methods A B ...")
    return options, rest


def execute(command: str, words: list[str]) -> None:
    options, rest = _parse(words)

    from ..comparison import Comparison, compare

    finished: list[Comparison] = []

    def progress(comparison: Comparison, planned: int) -> None:
        finished[:], run = [comparison], comparison.runs[-1]
        tell(f"[{len(comparison.runs)}/{planned}] {run.name}, seed {run.seed}: {run.status}")

    try:
        compare([], overrides=rest, progress=progress, **vars(options))
    finally:
        for comparison in finished:
            count = len(comparison.runs)
            print(
                f"{comparison}\nCompared {count} run{'' if count == 1 else 's'}; results in {comparison.folder}"
            )
