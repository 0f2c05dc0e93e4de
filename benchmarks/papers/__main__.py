"""Redo a figure or table of the four papers, and print it as a Markdown table.

Times are CPU seconds of one thread. README.md, beside this file, sets the results beside the papers' own.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import torch

from . import adarhd, landscapes, qnbo, qnbo_cleaning, qnbo_few_shot, riebo, second_order
from .report import Command, Options

COMMANDS: dict[str, Command] = {
    name: command
    for module in (adarhd, riebo, second_order, landscapes, qnbo, qnbo_cleaning, qnbo_few_shot)
    for name, command in module.COMMANDS.items()
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    add = parser.add_argument
    add("names", nargs="+", metavar="NAME", choices=COMMANDS, help=f"of {', '.join(COMMANDS)}")
    add("--data", type=Path, default=os.environ.get("RBO_DATA", "data"), help="the folder of the data sets")
    add("--runs", type=Path, default=Path("runs"), help="where the measurements and plots go")
    add("--only", nargs="+", default=(), metavar="LABEL", help="run the methods whose names begin so")
    add("--patience", type=float, default=1.0, help="multiplies every time budget")
    add("--toy", action="store_true", help="a step or two on small problems, to check that everything runs")
    options = vars(parser.parse_args(arguments))
    torch.set_num_threads(1)
    for name in options.pop("names"):
        COMMANDS[name](Options(**options | {"runs": options["runs"] / name}))


if __name__ == "__main__":
    main()
