"""The `rbo` command. Nothing imports torch until a command needs it."""

import argparse
import importlib.util
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from .._experiment.arguments import split_arguments
from .._experiment.configs import DEFAULT_CONFIG, shipped_configs
from .._experiment.console import exit_status, suggestion
from ..errors import ConfigurationError
from . import _check, _classify, _compare

__all__ = ["main"]


_HELP = """\
usage: rbo COMMAND [options]

Bilevel optimisation on Riemannian manifolds.

commands:
{commands}

examples:
  rbo run                      ({default}, which needs no download)
  rbo run --config few_shot/omniglot --data.root DIR
  rbo run --config my.yaml --model.method AdaRHD --trainer.max_steps 100
  rbo test --ckpt_path FILE

`rbo COMMAND --help` lists a command's options, and `rbo --version` prints the version."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `rbo` with `arguments` (by default the process's own) and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="replace")  # a narrow locale must not fail a finished run
    if arguments is None:
        _prepare_process()
    with warnings.catch_warnings():
        return exit_status(lambda: _dispatch(*words))


def _prepare_process() -> None:
    # On Apple's GPUs, operations that have no kernel then run on the CPU. torch reads this when it is imported.
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")
    # Lightning starts further processes with `python -m <main module>`, and that of rbo.exe has no name of its own.
    main_module = sys.modules["__main__"]
    if getattr(main_module.__spec__, "name", None) == "__main__":
        main_module.__spec__ = importlib.util.find_spec("..__main__", __name__)


def _train(command: str, words: list[str]) -> None:
    arguments = split_arguments(words)
    names_model = any(word.split("=")[0] in ("--model", "--model.class_path") for word in words)
    if not (arguments.configs or arguments.checkpoint or names_model or arguments.wants_help):
        if command != "run":
            raise ConfigurationError(f"`rbo {command}` needs --config NAME, --ckpt_path FILE or both.")
        arguments.add_config(DEFAULT_CONFIG)

    from .._experiment.job import run

    run(command, arguments)


def _list_configs(command: str, words: list[str]) -> None:
    argparse.ArgumentParser(f"rbo {command}", description="List the shipped configs.").parse_args(words)
    configs = shipped_configs()
    width = max(map(len, configs), default=0)
    for name, path in configs.items():
        first_line = path.read_text(encoding="utf-8").partition("\n")[0]
        print(f"{name:{width}}  {first_line.lstrip('# ') if first_line.startswith('#') else ''}".rstrip())


_COMMANDS = {
    "run": (_train, "fit, test, then write result.json and a plot"),
    "configs": (_list_configs, "list the shipped configs"),
    "classify": (_classify.execute, "label images from a few examples of each class"),
    "compare": (_compare.execute, "run several methods on one problem, for a table and a plot"),
    "check": (_check.execute, "check the library on this machine's GPUs against the CPU"),
    "fit": (_train, "train without testing"),
    "validate": (_train, "evaluate a checkpoint on the validation data"),
    "test": (_train, "evaluate a checkpoint on the test data"),
    "predict": (_train, "save a checkpoint's predictions"),
}


def _dispatch(command: str = "--help", *arguments: str) -> None:
    if command in ("-h", "--help", "help"):
        commands = "\n".join(f"  {name:10}{summary}" for name, (_, summary) in _COMMANDS.items())
        print(_HELP.format(commands=commands, default=DEFAULT_CONFIG))
    elif command == "--version":
        print(f"rbo-lightning {__version__}")
    elif command in _COMMANDS:
        execute, _ = _COMMANDS[command]
        execute(command, list(arguments))
    elif command.startswith("-"):
        raise ConfigurationError(f"The command comes before its options, as in `rbo run {command} ...`.")
    else:
        hint = suggestion(command, _COMMANDS)
        raise ConfigurationError(f"There is no command '{command}'.{hint} `rbo --help` lists them.")
